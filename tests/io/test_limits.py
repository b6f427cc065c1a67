"""A small file that would take much memory or time is refused quickly, by a limit that is named."""

import base64
import contextlib
import gzip
import struct
import sys
import time
import zlib
from pathlib import Path

import h5py
import mesh_files as files
import meshio
import netCDF4
import numpy as np
import pytest
from mesh_files import POINTS, TRIANGLES, measures, read

from vem_petsc import MeshError, io

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
EXPANSION = "beyond the limit on expansion"
NESTING = "beyond the limit of 64 levels"
CLAIM = "claims more than it holds"
ZEROS = bytes(1 << 22)


@contextlib.contextmanager
def capped():
    """Allow 1 GB of further memory, and 10 s."""
    import resource

    old = resource.getrlimit(resource.RLIMIT_AS)
    start = time.process_time()
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, old)
    assert time.process_time() - start < 10


def sparse_netcdf(path, sizes, variables):
    """Write a file whose variables have huge dimensions, but no stored values."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, dimensions in variables.items():
            file.createVariable(name, "i4", dimensions.split(), zlib=True).units = "degrees"
        roles = {"cf_role": "mesh_topology", "node_coordinates": "x y"}
        if "c" in variables:
            file.createVariable("mesh", "i4").setncatts(roles | {"face_node_connectivity": "c"})


def ugrid(cells, corners=3, points=3):
    sizes = {"n": points, "f": cells, "k": corners}
    return lambda path: sparse_netcdf(path, sizes, {"x": "n", "y": "n", "c": "f k"})


def netcdf(**variables):
    sizes = {"f": 10**8, "k": 4, "two": 2}
    return lambda path: sparse_netcdf(path, sizes, variables)


def gzipped(line):
    """A writer of a file that unpacks to 2 GB of one line."""
    return lambda path: gzip.compress(line * ((1 << 22) // len(line))) * 500


def packed_vtu(path):
    block = zlib.compress(ZEROS)
    count = 600
    head = struct.pack(f"<{3 + count}I", count, len(ZEROS), 0, *[len(block)] * count)
    data = (base64.b64encode(head) + base64.b64encode(block * count)).decode()
    return f"""<VTKFile type="UnstructuredGrid" compressor="vtkZLibDataCompressor">
    <UnstructuredGrid><Piece NumberOfPoints="{count * len(ZEROS) // 12}"><Points>
    <DataArray type="Float32" format="binary">{data}</DataArray>
    </Points></Piece></UnstructuredGrid></VTKFile>"""


def repeated_piece(path):
    (path.parent / "b.vtu").write_text(files.vtu() + " " * 10**5)
    pieces = '<Piece Source="b.vtu"/>' * 5000
    return f'<VTKFile type="PUnstructuredGrid"><G>{pieces}</G></VTKFile>'


def huge_matrix(name):
    """A variable of a .mat file, whose header claims 2 GB. Only its first bytes are present."""
    head = struct.pack("<10I2H", 14, 2**31, 6, 8, 6, 0, 5, 8, 2**27, 2, 1, 4)
    packed = zlib.compress(head + name + struct.pack("<II", 9, 2**31 - 48) + ZEROS)
    return struct.pack("<II", 15, len(packed)) + packed


def packed_mat(path):
    return files.mat(variables={"elem": np.array([[1, 2, 3]])}) + huge_matrix(b"node")


def nested_mat(path):
    variables = {"x": 1}
    for _ in range(70):
        variables = {"inner": variables}
    return files.mat(variables=variables)


def sparse_hdf5(key):
    def write(path):
        meshio.Mesh(files.in_space(POINTS), {"triangle": TRIANGLES}).write(path)
        with h5py.File(path.with_suffix(".h5") if path.suffix == ".xdmf" else path, "a") as file:
            name = file.visit(lambda name: name if name.endswith(key) else None)
            del file[name]
            file.create_dataset(name, (10**8, 3), "f8", compression="gzip")
        if path.suffix == ".xdmf":
            return path.read_text().replace('"9 3"', f'"{10**8} 3"')

    return write


def includes(line, depth, copies):
    """A writer of `depth` files, each of which includes the next one `copies` times."""

    def write(path):
        for i in range(depth):
            (path.parent / f"{i}.txt").write_text(line.format(f"{i + 1}.txt") * copies)
        (path.parent / f"{depth}.txt").write_text("\n")
        return line.format("0.txt")

    return write


def wide_view(path):
    """A file of Gmsh with a view of 100 million components."""
    return files.msh2() + '$NodeData\n1\n"u"\n0\n3\n0\n100000000\n0\n$EndNodeData\n'


def entities(path):
    """XML whose nested entities expand a billion times."""
    levels = "".join(f'<!ENTITY e{i + 1} "' + f"&e{i};" * 10 + '">' for i in range(9))
    return f'<!DOCTYPE Xdmf [<!ENTITY e0 "0 0 0 0 0 ">{levels}]><Xdmf>&e9;</Xdmf>'


def text(content):
    return lambda path: content


DOLFIN = '<dolfin><mesh celltype="triangle" dim="2"><vertices size="900000000"/></mesh></dolfin>'
# For each file: a function that writes it or returns its content, and the cause of its refusal.
CASES = {
    "cells.nc": (ugrid(10**9), "the limit is 100,000,000"),
    "faces.nc": (ugrid(10**8), EXPANSION),
    "few faces.nc": (ugrid(5 * 10**6), "cell 0 has fewer than three"),
    "sides.nc": (ugrid(1, 10**9), EXPANSION),
    "points.nc": (ugrid(1, 3, 10**9), EXPANSION),
    "mpas.nc": (netcdf(verticesOnCell="f k"), EXPANSION),
    "esmf.nc": (netcdf(nodeCoords="k two", elementConn="f k"), EXPANSION),
    "scrip.nc": (netcdf(grid_corner_lon="f k", grid_corner_lat="f k"), EXPANSION),
    "a.exo": (netcdf(coord="two k", connect1="f k"), EXPANSION),
    "points.obj.gz": (gzipped(b"v 0 0 0\n"), EXPANSION),
    "copies.obj": (text("v 0 0\nv 1 0\nv 0 1\n" + "f 1 2 3\n" * 1000), "100 for each point"),
    "keywords.inp.gz": (text(gzip.compress(b"*NODE\n" * 10**5)), EXPANSION),
    "cards.bdf.gz": (text(gzip.compress(b"GRID\n" * 10**6)), EXPANSION),
    "a.vtu": (packed_vtu, EXPANSION),
    "a.pvtu": (repeated_piece, EXPANSION),
    "a.mat": (packed_mat, EXPANSION),
    "nested.mat": (nested_mat, NESTING),
    "a.xdmf": (sparse_hdf5("data0"), EXPANSION),
    "a.med": (sparse_hdf5("COO"), EXPANSION),
    "a.h5m": (sparse_hdf5("coordinates"), EXPANSION),
    "nested.xdmf": (text("<Grid>" * 10**5 + "</Grid>" * 10**5), NESTING),
    "entities.xdmf": (entities, "entities expand beyond"),
    "wide.inp": (includes("*Include, input={}\n", 12, 10), EXPANSION),
    "deep.bdf": (includes("INCLUDE '{}'\n", 70, 1), NESTING),
    "a.msh": (wide_view, EXPANSION),
    "a.xml": (text(DOLFIN), CLAIM),
    "a.mesh": (text("Dimension 2\nVertices\n900000000\n0 0 1\n"), CLAIM),
    "a.su2": (text("NDIME= 2\nNPOIN= 900000000\n0 0\n"), CLAIM),
    "a.avs": (text("900000000 1 0 0 0\n1 0 0 0\n"), CLAIM),
    "a.vol": (text("mesh3d\ndimension\n3\npoints\n900000000\n0 0 0\n"), CLAIM),
    "a.ugrid": (text("900000000 1 0 0 0 0 0\n0 0 0\n"), CLAIM),
    "ansys.msh": (text("(10 (1 1 35a4e900 1 3)(\n0 0 0\n))\n"), CLAIM),
}


@pytest.mark.parametrize("name", CASES)
def test_a_mesh_file_beyond_a_limit_is_refused(comm, folder, name):
    write, cause = CASES[name]
    content = write(folder / name)
    with capped(), pytest.raises(MeshError, match=f"{name}: .*{cause}"):
        read(comm, folder / name, content)


@pytest.mark.parametrize("size, cause", [(20_000, EXPANSION), (40_000, "limit is 1,000,000,000")])
def test_an_elevation_model_beyond_a_limit_is_refused(tmp_path, size, cause):
    rasterio = pytest.importorskip("rasterio")
    options = {"count": 1, "dtype": "float32", "transform": rasterio.Affine(1, 0, 0, 0, -1, 9)}
    options |= {"sparse_ok": True, "tiled": True}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", size, size, **options).close()
    with capped(), pytest.raises(MeshError, match=cause):
        io.read_terrain(tmp_path / "a.tif")


def test_a_huge_variable_that_the_mesh_does_not_need_is_not_unpacked(comm, folder):
    content = files.mat() + huge_matrix(b"flow")
    with capped():
        assert measures(read(comm, folder / "a.mat", content).mesh)[0] == 4


def test_an_array_with_too_many_components_is_left_out(comm, folder):
    array = f'<DataArray Name="u" NumberOfComponents="5000">{"0 " * 45000}</DataArray>'
    content = files.vtu().replace("<Cells>", f"<PointData>{array}</PointData><Cells>")
    data = read(comm, folder / "a.vtu", content)
    assert "5,000 components are beyond the limit" in data.repairs[0]
