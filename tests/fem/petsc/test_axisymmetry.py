"""Axisymmetric elasticity: the hoop strain causes locking, which a discontinuous pressure cures.

The body is a cylinder about the y axis. Its exact displacement x / |x|³ is that around a spherical
cavity under pressure. It preserves volume and needs no body force, whatever Poisson's ratio is.
"""

import numpy as np
import pytest
import ufl
from support import integral, interpolated, orders
from ufl import dot, dx, grad, inner, sym, tr

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem, estimate

pytestmark = pytest.mark.parallel

SECTION = mesh.Polygon([(0, 0.5), (1, 0.5), (1, 1.5), (0, 1.5)])
# Poisson's ratios.
STEEL = 0.3
RUBBER = 0.49999


def exact(msh):
    x = ufl.SpatialCoordinate(msh)
    return x / dot(x, x) ** 1.5


def strain(u, r):
    e = sym(grad(u))
    return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, u[0] / r]])


def on_line(axis, value):
    return lambda x: np.isclose(x[axis], value)


def boundary(msh, *lines):
    """The edges on some lines, each of which is given by an axis and a value on it."""
    edges = [mesh.locate_entities_boundary(msh, 1, on_line(*line)) for line in lines]
    return np.sort(np.concatenate(edges))


def pose(msh, k, poisson, with_pressure):
    """The shear modulus is 1. The axis and the base are held, and the other sides are loaded."""
    r = ufl.SpatialCoordinate(msh)[0]
    lame = 2 * poisson / (1 - 2 * poisson)
    V = fem.functionspace(msh, ("VEM", k, (2,)))
    held = boundary(msh, (0, 0.0), (1, 0.5))
    prescribed = interpolated(V, exact(msh))

    if with_pressure:
        W = fem.functionspace(msh, [("VEM", k, (2,)), ("DG", k - 1)])
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        volume_term = -p * tr(strain(v, r)) - q * tr(strain(u, r)) - p * q / lame
        dofs = fem.locate_dofs_topological((W.sub(0), V), 1, held)
        condition = fem.dirichletbc(prescribed, dofs, W.sub(0))
    else:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        volume_term = lame * tr(strain(u, r)) * tr(strain(v, r))
        condition = fem.dirichletbc(prescribed, fem.locate_dofs_topological(V, 1, held))

    loaded = mesh.meshtags(msh, 1, boundary(msh, (0, 1.0), (1, 1.5)), 1)
    traction = 2 * sym(grad(exact(msh))) * ufl.FacetNormal(msh)
    a = (2 * inner(strain(u, r), strain(v, r)) + volume_term) * r * dx
    L = dot(traction, v) * r * ufl.ds(1, domain=msh, subdomain_data=loaded)
    return LinearProblem(a, L, bcs=[condition])


def displacement(msh, k, poisson, with_pressure):
    solution = pose(msh, k, poisson, with_pressure).solve()
    return solution.sub(0) if with_pressure else solution


def shear_norm(msh, u):
    r = ufl.SpatialCoordinate(msh)[0]
    return np.sqrt(integral(inner(strain(u, r), strain(u, r)) * r * dx(degree=10)))


def error(msh, k, poisson, with_pressure):
    return shear_norm(msh, displacement(msh, k, poisson, with_pressure) - exact(msh))


@pytest.mark.parametrize("k", [2, 3])
def test_rubber_locks_unless_it_has_a_pressure(comm, k):
    coarse, fine = (mesh.create_voronoi(comm, SECTION, cells) for cells in (25, 100))
    steel = error(coarse, k, STEEL, with_pressure=False)
    assert error(coarse, k, RUBBER, with_pressure=False) > 5 * steel

    errors = [error(msh, k, RUBBER, with_pressure=True) for msh in (coarse, fine)]
    assert errors[0] < 1.1 * steel
    assert orders(errors) > k - 0.3


def test_with_a_pressure_estimate_refuses_but_the_next_order_measures_the_error(comm):
    msh = mesh.create_voronoi(comm, SECTION, 25)
    problem = pose(msh, 2, RUBBER, with_pressure=True)
    uh = problem.solve().sub(0)
    with pytest.raises(FormError, match="DG"):
        estimate(problem)

    better = displacement(msh, 3, RUBBER, with_pressure=True)
    assert shear_norm(msh, uh - better) == pytest.approx(shear_norm(msh, uh - exact(msh)), rel=0.1)
