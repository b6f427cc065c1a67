"""The time steps of an array are read one at a time, and the last is among the file's arrays."""

import gzip

import h5py
import mesh_files as files
import meshio
import netCDF4
import numpy as np
import pytest
from mesh_files import POINTS, TRIANGLES, read
from pytest import approx

from vem_petsc import MeshError, fem, io, mesh

TIMES = [0.0, 0.5, 2.0]
X = np.array(POINTS)[:, 0]
CELLS = np.arange(len(TRIANGLES))


def assert_steps(data, times=TIMES):
    """At the time t, u is x + t, and k is t times the cell's number."""
    x = data.mesh.geometry.x[:, 0]
    cells = data.mesh.topology.original_cell_index
    assert data.series["u"].times == approx(times)
    assert data.repairs == ()
    for t, u, k in zip(times, data.series["u"], data.series["k"], strict=True):
        assert u.x.array == approx(x + t)
        assert k.x.array == approx(t * cells)
    assert data.point_data["u"].x.array == approx(x + times[-1])
    assert data.cell_data["k"].x.array == approx(times[-1] * cells)


def write_ugrid(comm, path, steps):
    """Write u for each of 365 days. The variable k has `steps` steps, but only the last is set."""
    if comm.rank == 0:
        with netCDF4.Dataset(path, "w") as file:
            sizes = {"node": len(X), "face": len(CELLS), "three": 3, "day": 365, "time": steps}
            for name, size in sizes.items():
                file.createDimension(name, size)
            roles = {"cf_role": "mesh_topology", "node_coordinates": "x y"}
            file.createVariable("mesh", "i4").setncatts(roles | {"face_node_connectivity": "c"})
            for name, values in zip("xy", np.transpose(POINTS), strict=True):
                file.createVariable(name, "f8", "node")[:] = values
            file.createVariable("c", "i4", ("face", "three"))[:] = TRIANGLES
            file.createVariable("day", "f8", "day")[:] = np.arange(365) + 0.5
            file.createVariable("u", "f8", ("node", "day"))[:] = X[:, None] + np.arange(365)
            k = file.createVariable("k", "f4", ("time", "face", "three"), chunksizes=(1, 8, 3))
            k[-1] = np.outer(CELLS, [1, 2, 3])
    return path


@pytest.mark.parallel
def test_a_year_of_days_and_a_million_steps(comm, folder):
    data = read(comm, write_ugrid(comm, folder / "a.nc", 10**6))
    x = data.mesh.geometry.x[:, 0]
    cells = data.mesh.topology.original_cell_index
    assert data.repairs == ()
    assert data.point_data["u"].ufl_shape == (365,)
    assert data.series["u"].times[200] == 200.5
    assert data.series["u"][200].x.array == approx(x + 200)

    k = data.series["k"]
    assert len(k) == 10**6
    assert k[-1].x.array == approx(np.outer(cells, [1, 2, 3]).ravel())
    assert np.isnan(k[5].x.array).all()
    assert k[5].function_space is k[6].function_space

    with pytest.raises(KeyError, match=r"series\["):
        data.cell_data["k"]
    with pytest.raises(IndexError, match="has 1000000"):
        k[10**6]
    if comm.rank == 0:
        (folder / "a.nc").unlink()
    with pytest.raises(MeshError, match="a.nc: step 0 of 'k': there is no such file"):
        k[0]


def test_the_steps_of_a_gzipped_file(comm, folder):
    packed = gzip.compress(write_ugrid(comm, folder / "a.nc", 2).read_bytes())
    data = read(comm, folder / "b.nc.gz", packed)
    assert data.series["u"][7].x.array == approx(data.mesh.geometry.x[:, 0] + 7)


def item(values):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}">{" ".join(map(str, np.ravel(values)))}</DataItem>'


def grid(t, names="uk", cells=slice(None), has_mesh=True):
    """An XDMF grid at the time t. Without a mesh, it refers to that of the first step."""
    text = f'<Grid><Time Value="{t}"/>'
    if has_mesh:
        text += f'<Topology TopologyType="Triangle">{item(TRIANGLES[cells])}</Topology>'
        text += f'<Geometry GeometryType="XY">{item(POINTS)}</Geometry>'
    else:
        text += (
            '<xi:include xpointer="xpointer(//Grid/Grid[1]/*[self::Topology or self::Geometry])"/>'
        )
    if "u" in names:
        text += f'<Attribute Name="u">{item(X + t)}</Attribute>'
    if "k" in names:
        text += f'<Attribute Name="k" Center="Cell">{item(t * CELLS[cells])}</Attribute>'
    return text + "</Grid>"


def collection(grids, kind="Temporal"):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def xdmf(grids):
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{grids}</Domain></Xdmf>'


@pytest.mark.parametrize(
    "grids",
    [
        collection(grid(t) for t in TIMES),
        collection(grid(t, has_mesh=t == 0) for t in TIMES),
        "".join(collection(grid(t, name) for t in TIMES) for name in "uk"),
    ],
    ids=["a mesh in each step", "a mesh in the first", "a series for each array"],
)
def test_xdmf(comm, folder, grids):
    assert_steps(read(comm, folder / "a.xdmf", xdmf(grids)))


def test_xdmf_with_pieces_in_each_step(comm, folder):
    steps = []
    for t in TIMES:
        pieces = [grid(t, cells=slice(3)), grid(t, cells=slice(3, 8))]
        steps.append(collection(pieces, "Spatial"))
    data = read(comm, folder / "a.xdmf", xdmf(collection(steps)))
    data.repairs = ()  # The pieces repeat their points.
    assert_steps(data)


def test_xdmf_whose_mesh_changes(comm, folder):
    data = read(comm, folder / "a.xdmf", xdmf(collection([grid(0, cells=slice(3)), grid(1)])))
    assert data.series["k"][1].x.array == approx(data.mesh.topology.original_cell_index)
    assert data.mesh.topology.index_map(2).size_global == len(CELLS)
    with pytest.raises(MeshError, match="step 0 of 'u': it lies on another mesh"):
        data.series["u"][0]


def test_xdmf_with_slabs_of_one_dataset_and_an_array_that_is_not_read(comm, folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["u"] = X + np.c_[TIMES]
    dataset = '<DataItem Format="HDF" Dimensions="3 9">a.h5:/u</DataItem>'
    steps = []
    for row, t in enumerate(TIMES):
        start_stride_count = item([[row, 0], [1, 1], [1, 9]])
        slab = f'<DataItem ItemType="HyperSlab" Dimensions="9">{start_stride_count}{dataset}'
        attribute = f'<Attribute Name="u">{slab}</DataItem></Attribute>'
        steps.append(grid(t, "k").replace("</Grid>", f"{attribute}</Grid>"))
    text = xdmf(collection(steps))
    assert_steps(read(comm, folder / "a.xdmf", text))

    data = read(comm, folder / "a.xdmf", text.replace('"Cell"', '"Edge"'))
    assert data.repairs == ("left out the array 'k', whose Center=Edge is not supported",)


@pytest.mark.parallel
def test_our_own_xdmf(comm, folder):
    u = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("VEM", 1)), name="u")
    with io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
        for t in TIMES:
            u.interpolate(lambda x, t=t: x[0] + t)
            file.write_function(u, t)
    data = read(comm, folder / "a.xdmf")
    assert data.series["u"].times == approx(TIMES)
    assert data.series["u"][1].x.array == approx(data.mesh.geometry.x[:, 0] + 0.5)


def test_exodus(comm, folder):
    blocks = [("triangle", TRIANGLES[:3]), ("triangle", TRIANGLES[3:])]
    meshio.Mesh(files.in_space(POINTS), blocks, {"u": X}).write(folder / "a.exo")
    with netCDF4.Dataset(folder / "a.exo", "a") as file:
        file["time_whole"][:] = TIMES
        file["vals_nod_var1"][:] = X + np.c_[TIMES]
        file.createDimension("num_elem_var", 1)
        file.createVariable("name_elem_var", "S1", ("num_elem_var", "len_string"))[0, 0] = b"k"
        for block, cells in (1, CELLS[:3]), (2, CELLS[3:]):
            dimensions = "time_step", f"num_el_in_blk{block}"
            variable = file.createVariable(f"vals_elem_var1eb{block}", "f8", dimensions)
            variable[:] = np.outer(TIMES, cells)
    assert_steps(read(comm, folder / "a.exo"))


def test_med(comm, folder):
    source = meshio.Mesh(POINTS, {"triangle": TRIANGLES}, {"u": X}, {"k": [0.0 * CELLS]})
    source.write(folder / "a.med")
    with h5py.File(folder / "a.med", "a") as file:
        for name, support, rate in ("u", "NOE", 1), ("k", "MAI.TR3", CELLS):
            field = file["CHA"][name]
            first = next(iter(field))
            for step, t in enumerate(TIMES[1:], 2):
                key = f"{step:020}{1:020}"
                field.copy(first, key)
                field[key].attrs["PDT"] = t
                field[key][support]["MED_NO_PROFILE_INTERNAL/CO"][:] += t * rate
    assert_steps(read(comm, folder / "a.med"))


def test_gmsh(comm, folder):
    text = files.msh2(POINTS, TRIANGLES, [])
    for step, t in enumerate(TIMES):
        for kind, name, values in ("NodeData", "u", X + t), ("ElementData", "k", t * CELLS):
            text += f'${kind}\n1\n"{name}"\n1\n{t}\n3\n{step}\n1\n{len(values)}\n'
            text += f"{files.rows(enumerate(values.tolist(), 1))}$End{kind}\n"
    assert_steps(read(comm, folder / "a.msh", text))
