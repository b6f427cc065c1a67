"""Output, pictures and checkpoints of functions on submeshes, and of real unknowns."""

import xml.etree.ElementTree

import meshio
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from pytest import approx
from submeshes import boundary_curve, cap, cells_where, edges_where
from support import integral, interpolated

from vem_petsc import MeshError, fem, io, mesh, plot

pytestmark = pytest.mark.parallel(3)


def functions_on(msh):
    """Functions of many kinds, on a sphere's northern half, on its equator, and on all of it."""
    north = cells_where(msh, lambda x: x[2] > -1e-9)
    equator = edges_where(msh, lambda x: abs(x[2]) < 1e-9)
    cases = {
        "whole": (msh, ("VEM", 2)),
        "north": (north, ("VEM", 3, (3,))),
        "flux": (north, [("VEM-N", 2), ("DG", 1)]),
        "equator": (equator, ("VEM", 3)),
        "broken": (equator, ("DG", 2, (3,))),
        "number": (equator, ("Real", 0)),
        "numbers": (msh, ("Real", 0, (3,))),
    }
    return [fem.Function(fem.functionspace(*case), name=name) for name, case in cases.items()]


def fill(u):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    num_entries = np.prod(u.ufl_shape, dtype=int)
    entries = [2 + ufl.sin(x[0] + i * x[1]) for i in range(num_entries)]
    u.interpolate(ufl.as_vector(entries) if u.ufl_shape else entries[0])


def moment(u):
    """A number by which to compare functions on meshes that are distributed differently."""
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    return integral(ufl.inner(u, u) * ufl.exp(x[1]) * ufl.dx)


def polyline_lengths(points):
    """The length of each polyline in an array (lines, points, 3)."""
    return np.linalg.norm(np.diff(points, axis=1), axis=2).sum(axis=1)


def test_a_checkpoint_comes_back_on_one_rank(comm, folder):
    functions = functions_on(mesh.create_sphere(comm, 5))
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        for u in functions[::-1]:
            fill(u)
            file.write_function(u)
    expected = [moment(u) for u in functions]

    for ranks in comm, MPI.COMM_SELF:
        with io.Checkpoint(ranks, folder / "run.h5", "r") as file:
            sphere = file.read_mesh().mesh
            again = functions_on(sphere)
            for u in again:
                file.read_function(u)
            assert [moment(u) for u in again] == approx(expected, rel=1e-10)

            south = cells_where(sphere, lambda x: x[2] < 1e-9)
            for msh, message in (south, "another submesh"), (sphere, "on a submesh"):
                u = fem.Function(fem.functionspace(msh, ("VEM", 3, (3,))), name="north")
                with pytest.raises(MeshError, match=message):
                    file.read_function(u)


def test_a_checkpoint_of_a_subdomain_alone(comm, folder):
    u = functions_on(mesh.create_sphere(comm, 5))[1]
    fill(u)
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        file.write_mesh(u.function_space.mesh)
        file.write_function(u)
        north = file.read_mesh().mesh
        again = fem.Function(fem.functionspace(north, ("VEM", 3, (3,))), name="north")
        file.read_function(again)
    assert moment(again) == approx(moment(u), rel=1e-10)
    assert integral(1 * ufl.dx(mesh.refine(north), degree=12)) == approx(2 * np.pi)


def test_each_submesh_is_a_part_of_a_step(comm, folder):
    functions = functions_on(mesh.create_sphere(comm, 20))
    for u in functions:
        fill(u)
    with io.VTKFile(comm, folder / "run.pvd", "w") as file:
        file.write_function(functions, 0.5)
    parts = xml.etree.ElementTree.parse(folder / "run.pvd").findall(".//DataSet")
    assert len({part.get("part") for part in parts}) == 3

    # The third part is the equator. Each rank has written a piece of it, which may be empty.
    equator = xml.etree.ElementTree.parse(folder / parts[2].get("file"))
    length = 0.0
    for piece in equator.findall(".//Piece"):
        path = folder / piece.get("Source")
        if 'NumberOfCells="0"' in path.read_text():
            continue
        grid = meshio.read(path)
        assert grid.point_data["equator"] == approx(2 + np.sin(grid.points[:, 0]), abs=1e-3)
        length += polyline_lengths(grid.points[grid.cells_dict["line"]]).sum()
    assert length == approx(2 * np.pi, rel=1e-3)


def test_a_curve_in_xdmf_and_vtu(comm, folder):
    rim = boundary_curve(mesh.create_unit_square(comm, 2, 2))
    u = interpolated(fem.functionspace(rim, ("VEM", 2)), lambda x: x[0])
    w = interpolated(fem.functionspace(rim, ("DG", 1)), lambda x: x[1])
    u.name = "u"
    w.name = "w"
    tags = mesh.meshtags(rim, 1, mesh.locate_entities(rim, 1, lambda x: x[0] < 1e-9), 7)
    with io.XDMFFile(comm, folder / "rim.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_function(u)
        file.write_function(w)
        file.write_meshtags(tags)
    with io.VTKFile(comm, folder / "rim.pvd", "w") as file:
        file.write_mesh(rim, data=[u, w, tags])
    io.write_mesh(folder / "rim.vtu", rim)

    grid = meshio.read(folder / "rim.vtu")
    root = xml.etree.ElementTree.parse(folder / "rim.xdmf")
    stored = {}
    for attribute in root.iter("Attribute"):
        stored[attribute.get("Name")] = np.array(attribute[0].text.split(), float)
    assert {topology.get("TopologyType") for topology in root.iter("Topology")} == {"Polyline"}
    assert stored["u"] == approx(grid.points[:, 0])
    assert stored["w"] == approx(grid.points[grid.cells_dict["line"], 1].mean(axis=1))
    assert stored["mesh_tags"] == approx([7, 7])


def test_pictures_of_a_curve(comm, folder):
    from matplotlib.image import imread

    rim = boundary_curve(cap(comm, 10))
    V = fem.functionspace(rim, ("VEM", 3))
    plot.save(interpolated(V, lambda x: x[1]), folder / "rim.png", cmap="bwr", view=(90, 0))
    image = imread(folder / "rim.png")[:, :700]  # This leaves out the colour bar.
    red, green, blue = np.moveaxis(image[..., :3], -1, 0)
    _, blue_columns = np.nonzero(blue - green > 0.5)
    _, red_columns = np.nonzero(red - green > 0.5)
    assert blue_columns.mean() + 200 < red_columns.mean()

    cells, types, points = plot.vtk_mesh(V)
    nodes = points[cells.reshape(-1, 5)[:, 1:]]  # Each row is a count, and then four nodes.
    assert polyline_lengths(nodes) == approx(rim.h(1, np.arange(len(types))), rel=0.05)
