"""The arrays of a mesh file become functions."""

import warnings

import mesh_files as files
import meshio
import numpy as np
import pytest
import ufl
from mesh_files import read
from pytest import approx
from support import integral

from vem_petsc import fem, io, mesh

pytestmark = pytest.mark.parallel

# An unused point comes first, point 7 repeats point 2, and the second cell is clockwise.
POINTS = np.array([(9, 9), (0, 0), (1, 0), (1, 1), (0, 1), (3, 0), (3, 1), (1, 0)], float)
POINTS = np.pad(POINTS, ((0, 0), (0, 1)))
CELLS = np.array([[1, 2, 3], [1, 4, 3], [7, 5, 6], [7, 6, 3]])
CELL_AREAS = [0.5, 0.5, 1, 1]
K_VALUES = np.array([1.0, 2, 4, 8])
FORMATS = {
    "a.vtu": {},
    "text.vtu": {"binary": False},
    "a.vtk": {},
    "text.vtk": {"binary": False, "file_format": "vtk42"},
    "a.xdmf": {},
    "a.ply": {},
    "a.med": {},
    "a.dat": {},
    "a.avs": {},
    "2.msh": {"file_format": "gmsh22"},
    "4.msh": {"file_format": "gmsh"},
}


def assert_fields(data, point_name="Head", cell_name="K"):
    head = data.point_data[point_name]
    K = data.cell_data[cell_name]
    x, y = ufl.SpatialCoordinate(data.mesh)
    assert (head.name, head.ufl_shape, K.ufl_shape) == (point_name, (), ())
    assert fem.errornorm(head, x + 2 * y, "L2") < 1e-12
    assert integral(K * ufl.dx) == approx(np.dot(CELL_AREAS, K_VALUES))


@pytest.mark.parametrize("name", FORMATS)
def test_arrays_follow_repairs_and_distribution(comm, folder, name):
    has_vectors = not name.endswith(("ply", "dat"))
    if comm.rank == 0:
        point_data = {"Head": POINTS @ [1, 2, 0]}
        if has_vectors:
            point_data["wind"] = POINTS[:, ::-1]
        source = meshio.Mesh(POINTS, {"triangle": CELLS}, point_data, {"K": [K_VALUES]})
        with warnings.catch_warnings(action="ignore"):
            source.write(folder / name, **FORMATS[name])

    data = read(comm, folder / name)
    if name.endswith("ply"):  # meshio leaves its cell data out.
        assert list(data.point_data) == ["Head"]
    else:
        assert_fields(data)
    if has_vectors:
        x, y = ufl.SpatialCoordinate(data.mesh)
        assert fem.errornorm(data.point_data["wind"], ufl.as_vector([0, y, x]), "L2") < 1e-12
    assert len(tuple(data)) == 6  # It still unpacks like DOLFINx's MeshData.


def test_the_properties_of_ply(comm, folder):
    data = read(comm, folder / "a.ply", files.ply(order=">"))
    assert (data.point_data["red"].x.array == 9).all()
    assert integral(data.cell_data["quality"] * ufl.dx) == approx(7 * 3)  # It is 7 on an area of 3.


def test_gmsh_views_are_matched_by_label_and_give_their_last_step(comm, folder):
    def view(kind, name, step, rows):
        head = f'${kind}\n1\n"{name}"\n1\n0.5\n3\n{step}\n1\n{len(rows)}\n'
        return f"{head}{files.rows(rows)}$End{kind}\n"

    labels = [30, 10, 70, 20, 40, 90, 50, 80]
    marked = [(5, [1, 4]), (6, CELLS[0]), (7, CELLS[0])]
    text = files.msh2(POINTS, CELLS[1:], marked, labels)
    heads = sorted(zip(labels, (POINTS @ [1, 2, 0]).tolist(), strict=True))
    text += view("NodeData", "Head", 0, [(10, 99)])
    text += view("NodeData", "Head", 1, heads[:3])  # The last step comes in two parts.
    text += view("NodeData", "Head", 1, heads[3:])
    text += view("NodeData", "short", 0, [(10, "x")])
    text += view("ElementData", "K", 0, [(6, 8), (5, 4), (4, 2), (3, 1), (1, 99)])
    text += view("ElementData", "some", 0, [(4, 1)])

    data = read(comm, folder / "a.msh", text)
    assert_fields(data)
    cells = data.mesh.topology.original_cell_index
    assert (np.isnan(data.cell_data["some"].x.array) == (cells != 1)).all()
    assert "left out the damaged array 'short'" in data.repairs


def test_the_pieces_of_a_series_give_their_arrays_back(comm, folder):
    msh = mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), 12)
    x, y = ufl.SpatialCoordinate(msh)
    u = fem.Function(fem.functionspace(msh, ("VEM", 2)))
    w = fem.Function(fem.functionspace(msh, ("DG", 0)))
    for function, name in (u, "u"), (w, "w"):
        function.interpolate(x + 2 * y)
        function.name = name
    with io.VTKFile(comm, folder / "a.pvd") as file:
        file.write_mesh(msh, data=[u, w])

    data = read(comm, folder / "a_000000.pvtu")
    x, y = ufl.SpatialCoordinate(data.mesh)
    assert fem.errornorm(data.point_data["u"], x + 2 * y, "L2") < 1e-12
    assert integral(data.cell_data["w"] * ufl.dx) == approx(1.5)


def test_a_damaged_array_is_left_out_and_the_mesh_is_read(comm, folder):
    array = '<PointData><DataArray Name="u" type="Float64">1 2</DataArray></PointData><Cells>'
    data = read(comm, folder / "a.vtu", files.vtu().replace("<Cells>", array))
    assert data.point_data == {}
    assert data.repairs == ("left out the damaged array 'u'",)
