"""Boundary conditions and materials, against exact solutions and closed-form integrals."""

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from support import integral, interpolated, mass, orders
from systems import everywhere
from ufl import div, dot, grad

from vem_petsc import FormError, MeshError, fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem, assemble_matrix, assemble_vector

pytestmark = pytest.mark.parallel


def tagged(msh, dim, *markers):
    """A measure and its tags, with the id 1 where the first marker holds, 2 for the next, etc."""
    locate = mesh.locate_entities_boundary if dim == 1 else mesh.locate_entities
    groups = [locate(msh, dim, marker) for marker in markers]
    values = np.repeat(1 + np.arange(len(groups)), [len(group) for group in groups])
    tags = mesh.meshtags(msh, dim, np.concatenate(groups), values)
    return ufl.Measure("ds" if dim == 1 else "dx", domain=msh, subdomain_data=tags), tags


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def solve_mixed(msh, k, exact):
    """Dirichlet on x = 0, Robin on y = 0, and Neumann on the rest of the boundary."""
    V = fem.functionspace(msh, ("VEM", k))
    n = ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds, tags = tagged(msh, 1, at(0, 0), at(1, 0))
    a = dot(grad(u), grad(v)) * ufl.dx + 3 * u * v * ds(2)
    L = -div(grad(exact)) * v * ufl.dx + dot(grad(exact), n) * v * ds + 3 * exact * v * ds(2)
    bc = fem.dirichletbc(interpolated(V, exact), fem.locate_dofs_topological(V, 1, tags.find(1)))
    return LinearProblem(a, L, bcs=[bc]).solve(), ds


@pytest.mark.parametrize("k", [1, 2, 4])
def test_dirichlet_neumann_and_robin_conditions_reproduce_a_polynomial(comm, k):
    msh = samples.horseshoe(comm)
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    exact = ((x[0] + 2 * x[1]) / 9) ** k
    uh, ds = solve_mixed(msh, k, exact)
    assert fem.errornorm(uh, exact) < 1e-11

    # These are the exact flux through the side x = 0, and the exact integral over y = 0.
    assert integral(dot(grad(uh), n) * ds(1)) == pytest.approx(-((2 / 3) ** k) / 2)
    assert integral(uh * ds(2)) == pytest.approx(3 ** (1 - k) / (k + 1))


@pytest.mark.parametrize("k", [1, 3])
def test_full_order_on_an_octant_of_the_sphere(comm, k):
    errors = []
    chart = surface.stereographic("north")
    for count in (16, 64):
        msh = mesh.create_voronoi(comm, mesh.Sector(np.pi / 2), count, chart=chart)
        x = ufl.SpatialCoordinate(msh)
        exact = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[2])
        uh, _ = solve_mixed(msh, k, exact)
        errors.append(fem.errornorm(uh, exact))
    assert orders(errors)[0] > k + 0.6


def test_the_conormal_on_curved_boundaries(comm):
    disk = mesh.create_voronoi(comm, mesh.Disk(2.0), 7)
    error = ufl.FacetNormal(disk) - ufl.SpatialCoordinate(disk) / 2
    assert integral(dot(error, error) * ufl.ds) < 1e-22
    assert integral(1 * ufl.ds(disk)) == pytest.approx(4 * np.pi)

    for pole, outward in (("north", -1), ("south", 1)):
        half = mesh.create_voronoi(comm, mesh.Disk(), 7, chart=surface.stereographic(pole))
        assert integral(ufl.FacetNormal(half)[2] * ufl.ds) == pytest.approx(outward * 2 * np.pi)

    # Gauss's theorem, in a chart that is not conformal and in map coordinates.
    hill = samples.hill(comm)
    g = ufl.SpatialCoordinate(hill)[2]
    flux = integral(dot(grad(g), ufl.FacetNormal(hill)) * ufl.ds(degree=30))
    assert flux == pytest.approx(integral(div(grad(g)) * ufl.dx(degree=30)), rel=1e-7)


def test_robin_alone_fixes_the_constant(comm):
    """-Δu = 4 with ∂u/∂n + u = 0 on the unit circle has u = 3 - r²."""
    V = fem.functionspace(mesh.create_voronoi(comm, mesh.Disk(), 30), ("VEM", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    uh = LinearProblem(dot(grad(u), grad(v)) * ufl.dx + u * v * ufl.ds, 4 * v * ufl.dx).solve()
    assert fem.errornorm(uh, 3 - dot(x, x)) < 1e-7
    assert integral(uh * ufl.ds) == pytest.approx(4 * np.pi, rel=1e-10)


@pytest.mark.parametrize("how", ["dx", "array", "interpolate"])
def test_two_materials_in_series(comm, how):
    msh = mesh.create_unit_square(comm, 4, 3)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx, tags = tagged(msh, 2, lambda x: x[0] < 0.26, lambda x: x[0] > 0.24)
    kappa = interpolated(fem.functionspace(msh, ("DG", 0)), 1.0)
    if how == "interpolate":
        kappa.interpolate(lambda x: np.full(x.shape[1], 1e4), tags.find(2))
    else:
        kappa.x.array[tags.find(2)] = 1e4

    energy = dot(grad(u), grad(v))
    a = energy * dx(1) + 1e4 * energy * dx(2) if how == "dx" else kappa * energy * dx
    ds, _ = tagged(msh, 1, at(0, 0), at(0, 1))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, at(0, 0)), V)
    uh = LinearProblem(a, v * ds(2), bcs=[bc]).solve()
    assert fem.errornorm(uh, ufl.min_value(x[0], 0.25 + (x[0] - 0.25) / 1e4)) < 1e-10

    flux = kappa * dot(grad(uh), ufl.FacetNormal(msh))
    assert [integral(flux * ds(i)) for i in (1, 2)] == pytest.approx([-1, 1])
    assert integral(kappa * dx((1, 2))) == pytest.approx(0.25 + 0.75 * 1e4)


def test_an_edge_may_be_in_two_groups(comm):
    ds, _ = tagged(samples.horseshoe(comm), 1, at(0, 0), everywhere)
    assert [integral(1 * ds(i)) for i in (1, 2)] == pytest.approx([3, 12])


def test_ids_that_no_tag_has_are_refused(comm):
    msh = samples.single_cell(comm)
    for dim in (1, 2):
        measure, _ = tagged(msh, dim, everywhere)
        with pytest.raises(FormError, match=r"\(7\): no tag has this id; the tags are \[1\]"):
            fem.form(1 * measure((1, 7)))

    _, cell_tags = tagged(msh, 2, everywhere)
    with pytest.raises(FormError, match="needs tags of dimension 1"):
        fem.form(1 * ufl.ds(1, domain=msh, subdomain_data=cell_tags))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_coefficient_that_is_not_finite_in_one_cell(comm, bad):
    msh = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = interpolated(fem.functionspace(msh, ("DG", 0)), 1.0)
    kappa.x.array[mesh.locate_entities(msh, 2, lambda x: x[0] - x[1] > 0.7)] = bad
    for c in (kappa, ufl.sqrt(0.8 - x[0] + x[1])):
        for assemble, form in [
            (assemble_matrix, c * dot(grad(u), grad(v)) * ufl.dx),
            (assemble_matrix, c * u * v * ufl.ds),
            (assemble_vector, c * v * ufl.dx),
            (fem.assemble_scalar, c * ufl.ds),
        ]:
            with pytest.raises(FormError, match=r"NaN or infinite at x = \((0\.[789]|1,)"):
                assemble(fem.form(form))

    bc = fem.dirichletbc(bad, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] == 0), V)
    with pytest.raises(FormError, match="Dirichlet value is NaN"):
        LinearProblem(u * v * ufl.dx, v * ufl.dx, bcs=[bc]).solve()


def test_a_function_that_raises_on_one_rank(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 2))
    u = interpolated(V, 1.0)

    def faulty(x):
        if (x[0] - x[1] == 1).any():
            raise KeyError("in the corner")
        return x[0] > 0

    with pytest.raises(KeyError, match="in the corner"):
        mesh.locate_entities_boundary(V.mesh, 1, faulty)
    with pytest.raises(KeyError, match="in the corner"):
        u.interpolate(faulty)
    with pytest.raises(FormError, match=r"NaN or infinite at x = \(1, 0\)"):
        u.interpolate(lambda x: np.where(x[0] - x[1] == 1, np.nan, 0))
    assert u.x.array == pytest.approx(1)


def test_functions_that_return_the_wrong_thing(comm):
    V = fem.functionspace(samples.single_cell(comm), ("VEM", 1))
    for marker in (lambda x: x > 0, lambda x: None, lambda x: x[0] - 0.5):
        with pytest.raises(MeshError, match="one truth value for each"):
            mesh.locate_entities_boundary(V.mesh, 0, marker)
    for function in (lambda x: x, lambda x: None):
        with pytest.raises(ValueError, match="a real number for each"):
            interpolated(V, function)


def test_a_condition_on_no_dofs_is_pointed_out(comm):
    V = fem.functionspace(samples.single_cell(comm), ("VEM", 1))
    with pytest.warns(UserWarning, match="fixes no dofs"):
        bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, at(0, 7)), V)
        assemble_matrix(mass(V), bcs=[bc])  # On several ranks, the warning comes only here.


def test_complex_values_are_cut_to_their_real_parts(comm):
    V = fem.functionspace(samples.single_cell(comm), ("VEM", 2))
    with pytest.warns(UserWarning, match="only their real parts"):
        u = interpolated(V, lambda x: (x[0] + 1j * x[1]) ** 2)
    x = ufl.SpatialCoordinate(V.mesh)
    assert fem.errornorm(u, x[0] ** 2 - x[1] ** 2) < 1e-14
