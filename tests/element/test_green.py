"""The discrete derivatives in a cell and the discrete values on its sides obey Green's formula.

The identities hold in the chart. So the tests write the chart's derivatives, area and normal in
terms of the surface's, from the formula of a chart that is neither conformal nor orthogonal.
"""

import itertools

import numpy as np
import pytest
import ufl
from support import mesh_from_root
from systems import vector
from ufl import as_vector, dot, dS, ds, dx, grad, inner

from vem_petsc import fem, surface
from vem_petsc.fem.petsc import assemble_matrix, assemble_vector
from vem_petsc.parallel.runtime import PETSc

FAMILIES = "VEM", "VEM-RT", "VEM-N"


def saddle(s):
    return s[0] + s[1] / 2, s[1], s[0] * s[1] + s[0] ** 2 / 3


def saddle_tangents(s):
    return as_vector([1, 0, s[1] + 2 * s[0] / 3]), as_vector([0.5, 1, s[0]])


def random_polygons(comm, seed, **options):
    """Three cells round the origin, which are not convex, and have sides of any length."""
    random = np.random.default_rng(seed)
    counts = random.integers(2, 6, 3)
    thirds = [(i + np.linspace(0, 1, count, endpoint=False)) / 3 for i, count in enumerate(counts)]
    turns = np.concatenate(thirds)
    turns += random.uniform(0, 0.06, len(turns))
    rim = random.uniform(0.3, 1, len(turns)) * np.exp(2j * np.pi * turns)

    origin = len(rim)
    starts = np.r_[0, np.cumsum(counts)]
    cells = [[origin, *np.arange(a, b + 1) % len(rim)] for a, b in itertools.pairwise(starts)]
    points = np.c_[np.r_[rim.real, 0], np.r_[rim.imag, 0]]
    return mesh_from_root(comm, cells, points, **options)


class Calculus:
    """The calculus of the chart, on a random mesh."""

    def __init__(self, comm, seed, is_curved):
        options = {"chart": surface.Chart(saddle)} if is_curved else {}
        self.mesh = random_polygons(comm, seed, **options)
        self.s = surface.chart_coordinate(self.mesh)
        self.tangents = saddle_tangents(self.s) if is_curved else ufl.unit_vectors(2)
        first, second = self.tangents
        self.density = ufl.sqrt(dot(first, first) * dot(second, second) - dot(first, second) ** 2)
        self.random = np.random.default_rng([seed, comm.rank])

    def random_function(self, element):
        u = fem.Function(fem.functionspace(self.mesh, element))
        u.x.array[:] = self.random.normal(size=len(u.x.array))
        u.x.scatter_forward()
        return u

    def polynomials(self, degree):
        """A test function for the polynomials of each cell."""
        return ufl.TestFunction(fem.functionspace(self.mesh, ("DG", degree)))

    def components(self, u, family):
        """The components of a tangent field that are polynomials in the chart."""
        if family == "VEM-N":
            return [dot(u, tangent) for tangent in self.tangents]
        return [self.density * dot(u, grad(self.s[axis])) for axis in (0, 1)]

    def slope(self, f, axis):
        """The partial derivative by a coordinate of the chart."""
        return dot(grad(f), self.tangents[axis])

    def defect(self, f, q, axis):
        """∫ ∂(f q) - ∮ f q n over each cell, as a form."""
        inside = (self.slope(f, axis) * q + f * self.slope(q, axis)) / self.density
        outflow = f * q * dot(self.tangents[axis], ufl.FacetNormal(self.mesh)) / self.density
        around = outflow * ds(degree=12) + (outflow("+") + outflow("-")) * dS(degree=12)
        return inside * dx(degree=12) - around


def norm(form):
    return vector(form).norm()


def cases(*families):
    """Each family at each order in the plane, and at two of them on the saddle."""
    plane = [(family, k, False) for family in families for k in (1, 2, 3, 4)]
    return plane + [(family, k, True) for family in families for k in (2, 3)]


@pytest.mark.parametrize(("family", "k", "is_curved"), cases(*FAMILIES))
def test_first_derivatives(comm, family, k, is_curved):
    seed = 10 * k + 1 if is_curved else 10 * k
    chart = Calculus(comm, seed, is_curved)
    u = chart.random_function((family, k))
    q = chart.polynomials(k - 1)
    scalars = [u] if family == "VEM" else chart.components(u, family)
    for f in scalars:
        for axis in (0, 1):
            assert norm(chart.defect(f, q, axis)) < 1e-10 * norm(chart.slope(f, axis) * q * dx)


@pytest.mark.parametrize(("k", "is_curved"), [(2, False), (3, False), (5, False), (3, True)])
def test_second_derivatives(comm, k, is_curved):
    chart = Calculus(comm, k, is_curved)
    u = chart.random_function(("VEM", k))
    q = chart.polynomials(k - 2)
    for a, b in (0, 0), (0, 1), (1, 1):
        defect = chart.defect(chart.slope(u, a), q, b) + chart.defect(chart.slope(u, b), q, a)
        assert norm(defect) < 1e-10 * norm(chart.slope(chart.slope(u, a), b) * q * dx)


@pytest.mark.parallel
@pytest.mark.parametrize("is_curved", [False, True])
def test_a_derivative_along_the_boundary_is_that_of_the_trace(comm, is_curved):
    chart = Calculus(comm, 5, is_curved)
    u = chart.random_function(("VEM", 3))
    n = ufl.FacetNormal(chart.mesh)
    v = ufl.TestFunction(u.function_space)
    t = ufl.cross(ufl.CellNormal(chart.mesh), n) if is_curved else ufl.perp(n)
    along = ds(degree=12)
    assert norm(dot(grad(u * v), t) * along) < 1e-12 * norm(dot(grad(u), t) * v * along)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_advection_changes_the_energy_only_through_the_sides(comm, family, k):
    msh = random_polygons(comm, k)
    V = fem.functionspace(msh, (family, k))
    wind = as_vector([0.3, -1.1])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    outflow = dot(wind, ufl.FacetNormal(msh)) * inner(u, v)
    around = assemble_matrix(outflow * ds + (outflow("+") + outflow("-")) * dS)
    convective = assemble_matrix(inner(dot(grad(u), wind), v) * dx)
    conservative = assemble_matrix(inner(u, dot(grad(v), wind)) * dx)
    for matrix in around, convective, conservative:
        matrix.assemble()

    assert (conservative - convective.transpose(PETSc.Mat())).norm() < 1e-12 * convective.norm()
    assert (around - convective - conservative).norm() < 1e-12 * convective.norm()


@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_nonlinear_flux_of_degree_k_is_tested_exactly(comm, k):
    """∫ f ∂v is known by parts for such a flux, whatever the virtual function v is."""
    chart = Calculus(comm, k, is_curved=False)
    x = ufl.SpatialCoordinate(chart.mesh)
    n = ufl.FacetNormal(chart.mesh)
    u = chart.random_function(("VEM", k))
    u.interpolate(1 + x[0] - x[1] / 2)
    v = ufl.TestFunction(u.function_space)
    flux = u**k
    by_parts = assemble_vector(flux * v * n[0] * ds - flux.dx(0) * v * dx)
    assert (assemble_vector(flux * v.dx(0) * dx) - by_parts).norm() < 1e-12 * by_parts.norm()
