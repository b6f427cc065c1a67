"""STL, and gzipped files."""

import gzip
import json

import mesh_files as files
import meshio
import numpy as np
import pytest
from mesh_files import POINTS, TRIANGLES, as_bytes, binary_stl, measures, read, stl, tagged
from pytest import approx

from vem_petsc import MeshError

CORNERS = np.array(files.in_space(POINTS))[TRIANGLES]
TEXT = stl(CORNERS)
BYTES = binary_stl(CORNERS)
VARIANTS = {
    "text": TEXT,
    "capitals": TEXT.upper().replace("\n", "\r\n"),
    "utf-16": TEXT.encode("utf-16"),
    "one line": TEXT.replace("\n", " "),
    "no normals": TEXT.replace("normal 0 0 1", "normal -nan(ind) 1.#QNAN 0"),
    "keywords as a name": stl(CORNERS, "solid vertex #1").replace("endsolid", "endsolid solid"),
    "binary": BYTES,
    "binary without words": binary_stl(CORNERS, bytes(80)),
    "binary without a count": BYTES[:80] + bytes(4) + BYTES[84:],
    "padded": BYTES + b"\0\0\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_one_mesh_without_repairs(comm, folder, name):
    data = read(comm, folder / "a.STL", VARIANTS[name])
    assert measures(data.mesh) == approx((8, 3, 8))
    assert data.repairs == ()
    assert data.cell_tags is None


@pytest.mark.parallel
def test_solids_become_groups(comm, folder):
    parts = stl(CORNERS[:2], "left é"), stl(CORNERS[2:3], ""), stl(CORNERS[3:], "left é")
    data = read(comm, folder / "a.stl", "".join(parts))
    assert measures(data.mesh) == approx((8, 3, 8))
    assert data.physical_groups == {"left é": (2, 1)}
    assert [tagged(data, 2, tag) for tag in (1, 2)] == approx([2.5, 0.5])


@pytest.mark.parametrize(
    "content, reason",
    [
        (TEXT.removesuffix("endsolid\n"), "cut off"),
        (TEXT + TEXT[:200], "cut off"),
        (TEXT.replace("vertex 1.0 0.0 0.0\n", "", 1), "three vertices"),
        (TEXT.replace("2.5", "2,5"), r"line \d+: '2,5'.*decimal"),
        (TEXT.replace("2.5", "nan"), "not finite"),
        (BYTES[:-20], "8 triangles should follow, and there is room for 7"),
        (BYTES + BYTES[-50:], "more than the 8 triangles"),
        ("solid\nendsolid\n", "no cells"),
        ("words", "no STL file"),
    ],
    ids=range(9),
)
def test_faults(comm, folder, content, reason):
    with pytest.raises(MeshError, match=f"a.stl: .*{reason}"):
        read(comm, folder / "a.stl", content)


def test_gzipped_files_open(comm, folder):
    for name in "text.obj", "packed.vtu", "binary4.msh", "plain.mat":
        packed = gzip.compress(as_bytes(files.WRITERS[name]()))
        assert measures(read(comm, folder / f"{name}.gz", packed).mesh)[1:] == approx((3, 8))
    with pytest.raises(MeshError, match="a.mat.GZ: .*cut off"):
        read(comm, folder / "a.mat.GZ", packed[:-30])

    if comm.rank == 0:  # The XDMF file's arrays stay in an HDF5 file, which is not gzipped.
        meshio.write_points_cells(folder / "b.xdmf", np.array(POINTS), {"quad": [[0, 3, 4, 7]]})
    packed = gzip.compress((folder / "b.xdmf").read_bytes()) if comm.rank == 0 else None
    assert measures(read(comm, folder / "b.xdmf.gz", packed).mesh) == approx((1, 3, 8))


def test_public_files(comm, public_data):
    for name, facts in json.loads((public_data / "wild" / "expected.json").read_text()).items():
        cells, area, boundary = measures(read(comm, public_data / "wild" / name).mesh)
        assert (cells, boundary) == (facts["cells"], 0), name
        assert area == approx(facts.get("area") or facts["unit_area"], rel=1e-7), name
