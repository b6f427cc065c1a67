"""Bad files are refused on every rank, with the cause and the place."""

import gzip
import random
import tracemalloc

import mesh_files as files
import numpy as np
import pytest
from mesh_files import POINTS, SIMPLE_CELLS, WRITERS, ReaderCrash, as_bytes, measures, read

from vem_petsc import MeshError

pytestmark = pytest.mark.timeout(120)
NAMES = [*files.TEXT_NAMES, "little.ply", "binary.vtk", "little2.msh", "binary4.msh", "plain.mat"]
TETRAHEDRON = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], [[0, 1, 2, 3]]
HUGE = "900000000"


def assert_refused(comm, path, content, pattern):
    with pytest.raises(MeshError, match=pattern) as caught:
        read(comm, path, content)
    assert str(caught.value).startswith(f"{path}: ")
    assert len(set(comm.allgather(str(caught.value)))) == 1


@pytest.mark.parallel
def test_what_is_no_mesh_file(comm, folder):
    assert_refused(comm, folder / "a.msh", None, "no such file")
    assert_refused(comm, folder, None, "folder")
    assert_refused(comm, folder / "a.docx", "words", r"suffix '.docx' is not known; use \.msh")
    assert_refused(
        comm, folder / "a.off", "version https://git-lfs.github.com/spec/v1", "git lfs pull"
    )
    assert_refused(
        comm, folder / "a.off", files.off().replace("2.5", "2,5"), "line 11: '2,5'.*decimal"
    )
    assert_refused(
        comm, folder / "a.msh", files.msh4().replace("4.1", "4"), "save it as 4.1 or 2.2"
    )


@pytest.mark.parallel
@pytest.mark.parametrize("name", NAMES)
def test_faults_in_every_format(comm, folder, name):
    path = folder / name
    write = WRITERS[name]
    whole = as_bytes(write())
    assert_refused(comm, path, "", "empty")
    truncated = whole[:-8] if name.endswith("obj") else whole[:-30]
    assert_refused(comm, path, truncated, "cut off|fewer than three")

    beyond = [*SIMPLE_CELLS, [3, 9, 4]]
    assert_refused(comm, path, write(POINTS, beyond), "(cell 5|element 6) names .* out of range")

    with_nan = [*POINTS[:8], (np.nan, 0.5)]
    assert_refused(
        comm, path, write(with_nan, SIMPLE_CELLS), r"(point|node) [89] is not finite: \(nan, 0.5"
    )

    crossed = [[0, 1, 7, 6], *SIMPLE_CELLS[1:]]
    assert_refused(comm, path, write(POINTS, crossed), r"cell 0 crosses itself near \(0.5, 0.5\)")
    assert_refused(comm, path, write(POINTS, [[0, 1, 2]]), r"cell 0 has no area near \(1, 0")


@pytest.mark.parallel
def test_too_many_vertices(comm, folder):
    angles = np.linspace(0, 2 * np.pi, 513, endpoint=False)
    text = files.off(np.c_[np.cos(angles), np.sin(angles)], [range(513)])
    assert_refused(comm, folder / "a.off", text, "cell 0 has 513 vertices.*the limit is 512")


VOLUMES = {
    "a.vtu": files.vtu(*TETRAHEDRON, 10),
    "a.vtk": files.vtk(*TETRAHEDRON, 10),
    "2.msh": files.msh2(*TETRAHEDRON).replace("\n1 3 2 ", "\n1 4 2 "),
    "4.msh": files.msh4(*TETRAHEDRON).replace("\n2 1 3 1\n", "\n3 1 4 1\n"),
    "a.xdmf": files.xdmf(*TETRAHEDRON).replace("Mixed", "Tetrahedron"),
    "a.mat": files.mat(*TETRAHEDRON),
}


@pytest.mark.parametrize("name", VOLUMES)
def test_volume_meshes(comm, folder, name):
    assert_refused(comm, folder / name, VOLUMES[name], "volume mesh")


@pytest.mark.parametrize(
    "name, claim",
    [
        ("text.off", "OFF\n9"),
        ("text.off", "9 4"),
        ("text.typ2", "Vertices\n9"),
        ("text.typ2", "cells\n4"),
        ("text.ply", "vertex 9"),
        ("little.ply", "face 4"),
        ("text.vtk", "POINTS 9"),
        ("binary.vtk", "CELLS 4"),
        ("text.vtu", 'Points="9'),
        ("packed.vtu", 'Cells="4'),
        ("text.xdmf", 'Dimensions="9'),
        ("text2.msh", "$Nodes\n9"),
        ("little2.msh", "$Nodes\n9"),
        ("little2.msh", "$Elements\n5"),
        ("text4.msh", "2 1 0 9"),
        ("text4.msh", "$Elements\n5"),
    ],
)
def test_headers_that_claim_too_much(comm, folder, name, claim):
    """The last digit of `claim` is a count in the file's header, and becomes huge."""
    huge_claim = claim[:-1] + HUGE
    content = as_bytes(WRITERS[name]()).replace(claim.encode(), huge_claim.encode(), 1)
    tracemalloc.start()
    try:
        assert_refused(comm, folder / name, content, "claims more than it holds")
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_a_failure_of_the_reader_is_not_called_damage(comm, folder, monkeypatch):
    monkeypatch.setattr("vem_petsc.io.formats.off.plain", lambda text: {}["key"])
    with pytest.raises(ReaderCrash, match="not expect .KeyError: 'key', in io/test_ref") as caught:
        read(comm, folder / "a.off", files.off())
    assert "damaged" not in str(caught.value)

    assert_refused(
        comm, folder / "a.obj.gz", gzip.compress(files.obj().encode())[:-20], "damaged or cut"
    )


@pytest.mark.parametrize(
    "name, content, feature",
    [
        ("a.obj", files.obj() + "surf 0 1 0 1 1 2 3 4\n", "surf"),
        ("a.xdmf", files.xdmf().replace("<DataItem", '<DataItem ItemType="Function"'), "Function"),
        ("a.xml", '<dolfin><mesh celltype="interval" dim="1"></mesh></dolfin>', "interval"),
        ("a.mesh", "Dimension 2\nVertices 0\nTrianglesP2Ordering 1\n2 0 0\n", "ordering"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.su2", "NZONE= 2\nNDIME= 2\n", "NZONE"),
        ("a.dat", 'VARIABLES = X, Y\nZONE T="a", I=2, J=2\n0 0 1 0 0 1 1 1\n', "I="),
        ("a.vol", "mesh3d\ncurvedelements\n", "curvedelements"),
    ],
    ids=lambda value: value[:12],
)
def test_features_are_refused_by_name(comm, folder, name, content, feature):
    assert_refused(comm, folder / name, content, f"{feature}.* not supported")


WORDS = [b"-1", b"0", b"3", b"7", b"1e308", b"1e-320", b"nan", b"9" * 19, b"2147483647", b"x", b""]


def damaged(content, draw):
    """The content with one random fault."""
    lines = content.split(b"\n")
    at = draw.randrange(len(content))
    line = draw.randrange(len(lines))
    match draw.randrange(7):
        case 0:  # The end is lost.
            return content[:at]
        case 1:  # Some bytes are lost.
            return content[:at] + content[at + draw.randint(1, 9) :]
        case 2:  # One byte changes.
            return content[:at] + draw.randbytes(1) + content[at + 1 :]
        case 3:  # Four bytes become -1 or the largest integer.
            extreme = draw.choice([b"\xff" * 4, b"\xff\xff\xff\x7f"])
            return content[:at] + extreme + content[at + 4 :]
        case 4:  # A line is lost or doubled.
            lines[line : line + 1] = [lines[line]] * draw.choice([0, 2])
        case _:  # A word changes.
            words = lines[line].split(b" ")
            words[draw.randrange(len(words))] = draw.choice(WORDS)
            lines[line] = b" ".join(words)
    return b"\n".join(lines)


# Some damage to these files gives a `MeshError` that does not name the cause.
MAY_CRASH = {"text.vtk", "binary.vtk", "packed.vtu", "little2.msh", "plain.mat"}


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_a_mesh_or_a_mesh_error(comm, folder, name, trials=60):
    draw = random.Random(name)
    whole = as_bytes(WRITERS[name]())
    refusals = 0
    for _ in range(trials):
        try:
            msh = read(comm, folder / name, damaged(whole, draw)).mesh
        except MeshError:
            refusals += 1
        except ReaderCrash:
            if name not in MAY_CRASH:
                raise
        else:
            assert all(0 < value < np.inf for value in measures(msh))
    assert refusals > trials / 4
