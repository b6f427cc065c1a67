"""Interpolation from another mesh."""

import numpy as np
import pytest
import ufl
from adaptive_problems import cells_at, dziuk, squares
from meshing import REGIONS
from mpi4py import MPI
from sample_meshes import hill, single_cell
from support import difference, integral, interpolated
from systems import polygons, random_function

from vem_petsc import FormError, fem, mesh


def graded(msh, point, rounds):
    """The mesh after some rounds of refinement at a point."""
    for _ in range(rounds):
        msh = mesh.refine(msh, cells=cells_at(msh, point))
    return msh


def polynomial(k):
    return lambda x: (0.3 + x[0] - 0.7 * x[1]) ** k + x[0] * x[1] ** (k - 1)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("VEM", 1), ("VEM", 2), ("VEM", 5), ("DG", 2)])
def test_polynomials_are_carried_exactly(comm, element):
    coarse = polygons(comm, 7)
    f = polynomial(element[1])
    fine = graded(coarse, (0.4, 0.5, 0), 5)
    finest = mesh.refine(fine)
    unrelated = squares(comm, 5)
    one_cell = single_cell(comm)

    meshes = coarse, fine, finest, unrelated, one_cell
    exact = {msh: interpolated(fem.functionspace(msh, element), f) for msh in meshes}
    for source, target in [
        (coarse, fine),
        (coarse, finest),
        (fine, finest),
        (finest, coarse),
        (fine, unrelated),
        (unrelated, fine),
        (one_cell, coarse),
        (coarse, one_cell),
    ]:
        carried = interpolated(exact[target].function_space, exact[source])
        assert difference(carried, exact[target]) < 1e-11


@pytest.mark.parallel
def test_tiny_cells_keep_their_digits(comm):
    coarse = graded(squares(comm, 2), (0, 0, 0), 36)
    fine = graded(coarse, (0, 0, 0), 2)

    def f(x):
        return x[0] * x[1] + x[0] ** 2

    u = interpolated(fem.functionspace(coarse, ("VEM", 2)), f)
    expected = interpolated(fem.functionspace(fine, ("VEM", 2)), f)
    carried = interpolated(expected.function_space, u)
    assert carried.x.array == pytest.approx(expected.x.array, rel=1e-11, abs=1e-36)


@pytest.mark.parallel
def test_any_function_keeps_its_values_on_the_edges_and_its_means(comm):
    coarse = mesh.create_voronoi(comm, mesh.Sector(4.0), 9)
    fine = graded(coarse, (0, 1, 0), 3)
    for element in ("DG", 1), ("VEM", 3):
        u = random_function(fem.functionspace(coarse, element))
        w = interpolated(fem.functionspace(fine, element), u)
        assert integral(w * ufl.dx) == pytest.approx(integral(u * ufl.dx), abs=1e-7)
    # The last of the two functions is continuous, so it keeps its trace too.
    assert integral(w**2 * ufl.ds(degree=20)) == pytest.approx(integral(u**2 * ufl.ds(degree=20)))


@pytest.mark.parallel
def test_the_two_sides_of_a_slit_keep_their_own_values(comm):
    coarse = mesh.create_voronoi(comm, mesh.Sector(2 * np.pi), 12)
    V = fem.functionspace(coarse, ("VEM", 1))
    u = interpolated(V, interpolated(fem.functionspace(coarse, ("DG", 0)), lambda x: x[1]))
    fine = mesh.refine(mesh.refine(coarse))
    w = interpolated(fem.functionspace(fine, ("VEM", 1)), u)
    assert integral(w**2 * ufl.ds) == pytest.approx(integral(u**2 * ufl.ds))


@pytest.mark.parallel
def test_systems_and_their_parts(comm):
    coarse = polygons(comm, 8)
    element = [("VEM", 2, (2,)), ("DG", 1)]

    def values(x):
        return x[0] ** 2, x[0] * x[1], x[1]

    u = interpolated(fem.functionspace(coarse, element), values)
    for msh in graded(coarse, (0, 0, 0), 2), squares(comm, 3):
        expected = interpolated(fem.functionspace(msh, element), values)
        assert difference(interpolated(expected.function_space, u), expected) < 1e-12

        w = fem.Function(expected.function_space)
        for i in 0, 1:
            w.sub(i).interpolate(u.sub(i))
        assert difference(w, expected) < 1e-12
        with pytest.raises(FormError, match="must have the shape"):
            w.sub(1).interpolate(u)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["sphere", "level set", "map"])
@pytest.mark.filterwarnings("ignore:repaired the mesh")
def test_other_meshes_of_a_surface(comm, name):
    if name == "sphere":
        source = mesh.create_sphere(comm, 60)
        target = mesh.create_cubed_sphere(comm, 9)
    elif name == "level set":
        source = dziuk(comm, 300)
        target = dziuk(comm, 120)
    else:
        source = mesh.refine(hill(comm))
        target = hill(comm)
    scale = 0.1 if name == "map" else 1

    def f(x):
        return np.sin(scale * x[0]) * np.cos(scale * x[1]) + np.sin(scale * x[2])

    u = interpolated(fem.functionspace(source, ("VEM", 4)), f)
    every_third_cell = np.arange(0, len(source.geometry.cells), 3)
    for msh in target, mesh.refine(source, cells=every_third_cell):
        V = fem.functionspace(msh, ("VEM", 2))
        assert difference(interpolated(V, u), interpolated(V, f)) < 2e-3


@pytest.mark.parallel
def test_a_point_without_a_cell_is_named(comm):
    u = interpolated(fem.functionspace(squares(comm, 3), ("VEM", 1)), lambda x: x[0])
    larger = mesh.create_rectangle(comm, [(0, 0), (1.001, 1)], (2, 1))
    w = fem.Function(fem.functionspace(larger, ("VEM", 1)))
    with pytest.raises(FormError, match=r"the point \(1\.001, [01]\) is in no cell"):
        w.interpolate(u)
    assert not w.x.array.any()

    # Either a choice of cells or a tolerance avoids the error.
    w.interpolate(u, mesh.locate_entities(larger, 2, lambda x: x[0] < 0.6))
    x = larger.geometry.x[:, 0]
    assert w.x.array == pytest.approx(x * (x < 0.6))
    w.interpolate(u, tolerance=0.01)
    assert w.x.array == pytest.approx(x.clip(0, 1))

    with pytest.raises(FormError, match="interpolate it onto that mesh first"):
        w.interpolate(2 * u)


@pytest.mark.parallel
def test_values_that_are_not_finite_and_other_ranks_are_refused(comm):
    coarse = mesh.create_voronoi(comm, REGIONS["L"], 5)
    u = fem.Function(fem.functionspace(coarse, ("VEM", 1)))
    u.x.array[:] = np.nan
    for msh in mesh.refine(coarse), squares(comm, 2):
        with pytest.raises(FormError, match="NaN or infinite at x"):
            interpolated(fem.functionspace(msh, ("VEM", 1)), u)
    if comm.size > 1:
        with pytest.raises(FormError, match="the same ranks"):
            interpolated(fem.functionspace(squares(MPI.COMM_SELF, 2), ("VEM", 1)), u)
