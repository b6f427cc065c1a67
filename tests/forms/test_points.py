"""Sums over vertices with dP, and over any points with `fem.point_measure`."""

import numpy as np
import pytest
import ufl
from support import integral, interpolated, stiffness
from systems import dense, on_one_rank_too, polygons, random_function, vector

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem, assemble_matrix


@pytest.mark.parallel(2, 3, 8)
def test_every_vertex_counts_once(comm):
    msh = mesh.create_unit_square(comm, 4, 4)
    x = ufl.SpatialCoordinate(msh)
    assert integral(x[0] * ufl.dP) == pytest.approx(25 * 0.5)  # 25 vertices, with a mean x of 0.5.

    tags = mesh.meshtags(msh, 0, mesh.locate_entities(msh, 0, lambda x: x[0] == 0.5), 3)
    dP = ufl.Measure("dP", domain=msh, subdomain_data=tags)
    V = fem.functionspace(msh, ("VEM", 3))
    b = vector((1 + x[1]) * ufl.TestFunction(V) * dP(3))
    nonzero_entries = np.linspace(1, 2, 5)
    assert b.sum() == pytest.approx(nonzero_entries.sum())
    assert b.norm() ** 2 == pytest.approx((nonzero_entries**2).sum())

    with pytest.raises(FormError, match=r"dP\(4\): no tag"):
        fem.form(1 * dP(4))


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("element", [("VEM", 3), ("DG", 2), ("VEM", 1, (2,))])
def test_a_sum_over_points_has_the_values_of_evaluate(comm, element):
    msh = mesh.create_unit_square(comm, 4, 4, mesh.CellType.quadrilateral)
    points = [[0.3, 0.4], [0.31, 0.41], [0.3, 0.4], [0.5, 0.6], [0.5, 0.5], [1, 0.1], [0.6, 0.25]]
    V = fem.functionspace(msh, element)
    wells = fem.point_measure(msh, points)
    w = random_function(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    expected = (fem.evaluate(w, points) ** 2).sum()
    assert integral(ufl.inner(w, w) * wells) == pytest.approx(expected)
    assert vector(ufl.inner(w, v) * wells).dot(w.x.petsc_vec) == pytest.approx(expected)
    A = assemble_matrix(ufl.inner(u, v) * wells)
    assert (A * w.x.petsc_vec).dot(w.x.petsc_vec) == pytest.approx(expected)


def test_two_sets_of_points_and_a_gradient(comm):
    msh = polygons(comm)
    V = fem.functionspace(msh, ("VEM", 2))
    u = interpolated(V, lambda x: x[0] ** 2)
    one = fem.point_measure(msh, [0.2, 0.3])
    other = fem.point_measure(msh, [[0.7, 0.1]])
    assert integral(u * one + u.dx(0) * other) == pytest.approx(0.2**2 + 2 * 0.7)
    assert integral(u * fem.point_measure(msh, [])) == 0
    assert np.linalg.matrix_rank(dense(ufl.TrialFunction(V) * ufl.TestFunction(V) * one)) == 1


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("source", [(0.48, 0.6, 0.64), (0.6, 0.8, 0.0)])
def test_a_point_source_gives_greens_function_on_the_sphere(comm, source):
    places = np.array([(0, 0, -1), (-0.6, 0, 0.8), (0, -1, 0), (-0.48, -0.6, -0.64)])

    def solve(comm):
        sphere = mesh.create_sphere(comm, 100)
        V = fem.functionspace(sphere, ("VEM", 3))
        v = ufl.TestFunction(V)
        L = v * fem.point_measure(sphere, [source]) - v / (4 * np.pi) * ufl.dx
        return fem.evaluate(LinearProblem(stiffness(V), L).solve(), places)

    # This is the Green's function whose mean is zero.
    expected = (np.log(2) - 1 - np.log(1 - places @ source)) / (4 * np.pi)
    assert on_one_rank_too(comm, solve) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parallel
def test_bad_points_are_refused_on_every_rank(comm):
    msh = polygons(comm)
    with pytest.raises(FormError, match=r"\(1.5, 0.5\) is not on the mesh"):
        fem.point_measure(msh, [[0.5, 0.5], [1.5, 0.5]])
    assert integral(1 * fem.point_measure(msh, [[1.001, 0.5]], tolerance=0.01)) == 1
    if comm.size > 1:
        with pytest.raises(FormError, match="same points"):
            fem.point_measure(msh, [[0.1 * comm.rank, 0.5]])
