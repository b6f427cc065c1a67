"""The estimate sees data that the mesh does not resolve, however that data is given."""

import numpy as np
import pytest
import ufl
from adaptive_problems import total
from support import boundary_condition, integral, interpolated, mass, stiffness
from ufl import cos, div, dot, ds, dx, exp, grad, pi, sin

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem, adapt, estimate


def squares(comm):
    return mesh.create_unit_square(comm, 4, 4, mesh.CellType.quadrilateral)


def effectivity(problem, exact):
    error = grad(problem.solve() - exact)
    true_error = np.sqrt(integral(ufl.inner(error, error) * dx(degree=30)))
    return total(estimate(problem)) / true_error


def fast_load(msh, k=1):
    """A problem whose load has a whole period in each of 4 by 4 squares, and its solution."""
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    exact = sin(8 * pi * x[0]) * sin(8 * pi * x[1])
    L = -div(grad(exact)) * ufl.TestFunction(V) * dx
    return LinearProblem(stiffness(V), L, bcs=[boundary_condition(V, 0.0)]), exact


@pytest.mark.parametrize("k", [pytest.param(1, marks=pytest.mark.parallel), 2])
@pytest.mark.parametrize("data", ["load", "residual", "divergence", "dirichlet", "neumann"])
def test_data_with_whole_periods_in_each_cell(comm, data, k):
    msh = squares(comm)
    problem, exact = fast_load(msh, k)
    V = problem.u.function_space
    x = ufl.SpatialCoordinate(msh)
    v = ufl.TestFunction(V)
    if data == "residual":
        u = fem.Function(V)
        F = (dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx
        problem = NonlinearProblem(F, u, bcs=problem.bcs)
    elif data == "divergence":
        problem = LinearProblem(stiffness(V), dot(grad(exact), grad(v)) * dx, bcs=problem.bcs)
    elif data == "dirichlet":
        exact = sin(8 * pi * x[0]) * exp(-8 * pi * x[1])
        L = fem.Constant(msh, 0.0) * v * dx
        problem = LinearProblem(stiffness(V), L, bcs=[boundary_condition(V, exact)])
    elif data == "neumann":
        exact = cos(16 * pi * x[0]) * exp(-16 * pi * x[1])
        L = exact * v * dx + dot(grad(exact), ufl.FacetNormal(msh)) * v * ds
        problem = LinearProblem(stiffness(V) + mass(V), L)
    assert 0.4 < effectivity(problem, exact) < 2.5


def test_adapt_resolves_a_load_with_whole_periods_in_each_cell(comm):
    result = adapt(lambda msh: fast_load(msh)[0], squares(comm), tolerance=8.0)
    _, exact = fast_load(result.mesh)
    assert fem.errornorm(result.u, exact, "H1") < 9.0


@pytest.mark.parallel
@pytest.mark.parametrize("how", ["part", "function", "halves", "collapsed", "copy"])
def test_the_formula_of_a_boundary_value_is_kept(comm, how):
    msh = squares(comm)
    V = fem.functionspace(msh, ("VEM", 1, (2,)))
    x = ufl.SpatialCoordinate(msh)
    exact = sin(4 * pi * x[0]) * exp(-4 * pi * x[1])
    g = fem.Function(V)
    edges = mesh.exterior_facet_indices(msh.topology)
    if how == "function":
        g.interpolate(lambda x: np.stack([0 * x[0], np.sin(4 * pi * x[0]) / np.exp(4 * pi * x[1])]))
    elif how == "halves":
        for marker in lambda x: x[1] <= 0.5, lambda x: x[1] >= 0.5:
            g.sub(1).interpolate(exact, mesh.locate_entities(msh, 2, marker))
    else:
        g.sub(1).interpolate(exact)
    if how == "copy":
        g = g.copy()

    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, edges))]
    if how == "collapsed":
        Q = V.sub(1).collapse()[0]
        dofs = fem.locate_dofs_topological((V.sub(1), Q), 1, edges)
        bcs = [
            boundary_condition(V, (0, 0)),
            fem.dirichletbc(interpolated(Q, exact), dofs, V.sub(1)),
        ]

    L = fem.Constant(msh, 0.0) * ufl.TestFunction(V)[0] * dx
    problem = LinearProblem(stiffness(V), L, bcs=bcs)
    assert 0.8 < effectivity(problem, ufl.as_vector([0, exact])) < 1.2


@pytest.mark.parallel
def test_adapt_follows_the_boundary_value_of_one_component(comm):
    """On three ranks, the second mesh also tests the elimination of moments from a matrix."""

    def exact(msh):
        x = ufl.SpatialCoordinate(msh)
        return sin(4 * pi * x[0]) * exp(-4 * pi * x[1])

    def setup(msh):
        V = fem.functionspace(msh, ("VEM", 1, (2,)))
        bc = boundary_condition(V, (0.0, 0.0))
        bc.g.sub(0).interpolate(exact(msh))
        L = fem.Constant(msh, 0.0) * ufl.TestFunction(V)[0] * dx
        return LinearProblem(stiffness(V), L, bcs=[bc])

    result = adapt(setup, squares(comm), tolerance=0.8)
    assert fem.errornorm(result.u.sub(0), exact(result.mesh), "H1") < 0.9
