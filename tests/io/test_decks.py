"""The decks of Abaqus and Nastran are read rightly, or refused for a feature that is named."""

import numpy as np
import pytest
from mesh_files import measures, read, tagged
from pytest import approx

from vem_petsc import MeshError

NODES = "1, 0, 0\n2, 2., 0\n3, 2, 1,\n4, , 1\n"
QUAD = "*Element, type=S4R, elset=plate\n1, 1, 2, 3, 4\n"
SQUARE = f"*Node\n{NODES}{QUAD}"
ASSEMBLY = f"""*Part, name=Unused
*Node
1, 7, 7
*End Part
*Part, name=P
{SQUARE}*End Part
*Assembly, name=A
*Instance, name=P-1, part=P
*End Instance
*Node
1, -0.5, -0.5, 0
*Nset, nset=handle
1,
*Nset, nset=corner, instance=P-1
1,
*Nset, nset=far
P-1.3
*Elset, elset=_right, internal,
 instance=P-1
1,
*Surface, type=ELEMENT, name=right
_right, E2
*End Assembly
"""


def points_of(data, name):
    vertices = data.ridge_tags.find(data.physical_groups[name].tag)
    return sorted(data.mesh.geometry.x[vertices, :2].tolist())


def test_an_assembly_with_a_reference_point(comm, folder):
    data = read(comm, folder / "a.inp", ASSEMBLY)
    assert measures(data.mesh) == approx((1, 2, 6))
    assert points_of(data, "corner") == [[0, 0]]
    assert points_of(data, "far") == [[2, 1]]
    assert "handle" not in data.physical_groups
    assert tagged(data, *data.physical_groups["right"]) == approx(1)
    assert data.repairs == ("left out the reference points of the *ASSEMBLY",)


def test_the_part_and_the_assembly_each_have_a_set_of_one_name(comm, folder):
    text = ASSEMBLY.replace(QUAD, QUAD + "*Nset, nset=corner\n2\n")
    text = text.replace("*End Assembly", "*Nset, nset=both\ncorner, P-1.corner\n*End Assembly")
    data = read(comm, folder / "a.inp", text)
    assert points_of(data, "corner") == [[2, 0]]
    assert points_of(data, "corner (assembly)") == [[0, 0]]
    assert points_of(data, "both") == [[0, 0], [2, 0]]


@pytest.mark.parametrize("system", "CS")
def test_nodes_in_polar_coordinates(comm, folder, system):
    text = f"*NODE, SYSTEM={system}\n1,1,0,0\n2,2,0,0\n3,2,90,0\n4,1,90,0\n{QUAD}"
    assert measures(read(comm, folder / "a.inp", text).mesh)[1] == approx(1.5)


def test_data_in_other_files_and_sets_from_sets(comm, folder):
    (folder / "parts").mkdir()
    (folder / "parts" / "nodes.txt").write_text(NODES, "utf-16")
    text = f"*Node, input=parts\\nodes.txt\n{QUAD}*Nset, nset=all, elset=Plate\n"
    text += "*Nset, nset=odd, generate\n1, 2000000001, 2\n"
    data = read(comm, folder / "a.inp", text)
    assert measures(data.mesh) == approx((1, 2, 6))
    assert len(points_of(data, "all")) == 4
    assert points_of(data, "odd") == [[0, 0], [2, 1]]


# Four points, whose coordinate system is left open.
GRIDS = "GRID,1,{0},1.,0.,0.\nGRID,2,{0},2.,0.,0.\nGRID,3,{0},2.,90.,0.\nGRID,4,{0},1.,90.,0.\n"
CARD = "CQUAD4,1,5,1,2,3,4\n"
PLAIN = GRIDS.format("") + CARD


def test_the_fields_of_nastran(comm, folder):
    (folder / "more.blk").write_text("grid\t3\t\t.2+1\t10.-1\n")
    text = """SOL 101
CEND
BEGIN BULK
$ A comment, with a comma.
GRID           1              0.      0.      0.
GRID*                  2                          2.0D+0             0.0+G2
*G2                  0.0
INCLUDE 'more.blk'
GRID, 4, , , 1.  $ The last corner.
GRID,5,,3.,.5
CTRIA3         2       6       2       5       3
CQUAD4         1       5       1       2       3       4     30.     0.1
                              .1      .1      .1      .1
CBAR,3,7,4,1,0.,0.,1.
PSHELL,5,1,.1
ENDDATA
"""
    data = read(comm, folder / "a.bdf", text)
    assert [tagged(data, 2, 5), tagged(data, 2, 6), tagged(data, 1, 7)] == approx([2, 0.5, 1])
    is_first = data.mesh.topology.original_cell_index == 0
    assert data.cell_data["nastran:ref"].x.array[is_first] == [6]


@pytest.mark.parametrize("grids", [GRIDS.format(2), "GRDSET,,2\n" + GRIDS.format("")])
def test_the_coordinate_systems_of_nastran(comm, folder, grids):
    """A cylindrical system lies in one that is moved to (10, 0), and turned by a right angle."""
    systems = "CORD2R,1,,10.,0.,0.,10.,0.,1.\n,10.,1.,0.\nCORD2C,2,1,0.,0.,0.,0.,0.,1.,+A\n+A,1.\n"
    x = read(comm, folder / "a.bdf", grids + systems + CARD).mesh.geometry.x[:, :2]
    expected = np.array([[8, 0], [9, 0], [10, 1], [10, 2]])
    assert np.array(sorted(x.round(9).tolist())) == approx(expected)


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("a.inp", SQUARE + "*NGEN\n1, 4\n", r"\*NGEN is not supported"),
        ("a.inp", "*System\n1, 0, 0\n" + SQUARE, r"\*SYSTEM"),
        ("a.inp", ASSEMBLY.replace("*End Instance", "1, 0, 0\n*End Instance"), "moved parts"),
        ("a.inp", ASSEMBLY.replace("*End Assembly", QUAD), r"\*ELEMENT of the \*ASSEMBLY"),
        ("a.inp", "*Node, input=b.txt\n" + QUAD, "b.txt, which is missing"),
        ("a.inp", SQUARE + "*Elset, elset=a\nb\n", "'B' is used before it is defined"),
        ("a.bdf", GRIDS.format(3) + "CORD1R,3,1,2,3\n" + CARD, "CORD1R, are not supported"),
        ("a.bdf", PLAIN + "=,*1,=,*1\n", "card = is not supported"),
        ("a.bdf", PLAIN + "GRID,*1,,=,*1.\n", "replication"),
        ("a.bdf", PLAIN + "CQUADX9,2,5\n", "CQUADX9 is not supported"),
        ("a.bdf", PLAIN + "CTRIA6,2,5,1,2,3,4\n", "only some of its sides"),
        ("a.bdf", PLAIN + "BEGIN SUPER=2\n", "BEGIN SUPER=2 is not supported"),
        ("a.bdf", PLAIN + "CHEXA,2,5\n", "volume mesh"),
        ("a.bdf", PLAIN + "INCLUDE a.bdf\n", "includes itself"),
    ],
    ids=lambda value: value[-12:],
)
def test_refusals(comm, folder, name, text, cause):
    with pytest.raises(MeshError, match=f"{name}: .*{cause}"):
        read(comm, folder / name, text)
