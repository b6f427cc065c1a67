"""Domain decomposition by JacobiProblem, against the monolithic solution."""

import dataclasses

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import boundary_condition, difference, integral, mass, stiffness

from vem_petsc import ConvergenceError, MeshError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem
from vem_petsc.mesh.mesh import build_mesh


def sphere_forms(sphere, k):
    """The forms of -Δu + u = xyz, whose solution is xyz / 13, and the coordinates."""
    V = fem.functionspace(sphere, ("VEM", k))
    x = ufl.SpatialCoordinate(sphere)
    a = stiffness(V) + mass(V)
    L = x[0] * x[1] * x[2] * ufl.TestFunction(V) * ufl.dx
    return a, L, x


@pytest.mark.parallel(2, 3, 8)
def test_closed_form_load_gives_the_same_solution_on_any_ranks(comm):
    results = []
    for ranks in (comm, MPI.COMM_SELF):
        a, L, x = sphere_forms(mesh.create_sphere(ranks, (60, 45)), 3)
        uh = JacobiProblem(a, L).solve()
        error = fem.errornorm(uh, x[0] * x[1] * x[2] / 13)
        moment = integral(uh * ufl.exp(x[0] + x[1] + x[2]) * ufl.dx)
        assert error < 2e-4
        results.append([error, moment])
    assert results[0] == pytest.approx(results[1], rel=1e-8)


@pytest.mark.parallel(3, 8)
def test_four_cells(comm):
    a, L, _ = sphere_forms(mesh.create_sphere(comm, 2), 4)
    assert difference(JacobiProblem(a, L).solve(), LinearProblem(a, L).solve()) < 1e-9


@pytest.mark.parametrize("k", [1, pytest.param(2, marks=pytest.mark.parallel), 4])
@pytest.mark.parametrize(("kind", "limit"), [("fgmres", 15), ("richardson", 40)])
def test_sweeps_on_the_closed_sphere(comm, k, kind, limit):
    sphere = mesh.create_sphere(comm, (50, 30))
    V = fem.functionspace(sphere, ("VEM", k))
    x = ufl.SpatialCoordinate(sphere)
    L = -ufl.div(ufl.grad(ufl.exp(x[0] + x[2]))) * ufl.TestFunction(V) * ufl.dx
    problem = JacobiProblem(stiffness(V), L, petsc_options={"ksp_type": kind})
    uh = problem.solve()
    assert 2 < problem.sweeps <= limit
    assert abs(integral(uh * ufl.dx)) < 1e-10
    assert difference(uh, LinearProblem(stiffness(V), L).solve()) < 1e-8


@pytest.mark.parametrize("radius", [1e-6, 6.4e6])
def test_jumping_diffusion_and_advection_at_any_scale(comm, radius):
    sphere = mesh.create_sphere(comm, (80, 33), radius=radius)
    V = fem.functionspace(sphere, ("VEM", 2))
    x = ufl.SpatialCoordinate(sphere) / radius
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = ufl.conditional(x[2] > 0, 1000, 1) * (2 + x[0])
    flow = ufl.as_vector([0, -x[2], x[1]]) * radius
    a = stiffness(V, kappa * radius**2) + (ufl.dot(flow, ufl.grad(u)) + u) * v * ufl.dx
    L = ufl.exp(x[1]) * v * ufl.dx
    problem = JacobiProblem(a, L)
    assert difference(problem.solve(), LinearProblem(a, L).solve()) < 1e-8
    assert problem.sweeps <= 20


def with_tiny_equator_edges(comm, num_cells):
    """A sphere in which each edge of the equator has lost a piece of length 2e-7 to 1e-3."""
    sphere = mesh.create_sphere(MPI.COMM_SELF, num_cells)
    cells = sphere.geometry.cells
    topology = sphere.topology
    sides = cells.polygons.curved  # These are the sides on the equator.
    _, edges = np.unique(topology.side_edges[sides], return_inverse=True)

    # The two sides of an edge are split at the same point, by the same new vertex.
    piece_lengths = np.geomspace(2e-7, 1e-3, edges.max() + 1)
    _, tangents = cells.polygons.trace(sides, np.zeros(1))
    t = piece_lengths[edges] / np.linalg.norm(tangents[:, 0], axis=1)
    t = np.where(topology.is_reversed[sides], 1 - t, t)
    new_vertices = cells.vertices.max() + 1 + edges
    cells = cells.split(sides, t, new_vertices)

    count = len(cells) if comm.rank == 0 else 0
    return build_mesh(comm, sphere.geometry.metrics, cells.take(np.arange(count)))


@pytest.mark.parametrize("k", [1, pytest.param(2, marks=pytest.mark.parallel), 4])
def test_unequal_hemispheres_with_tiny_edges_and_variable_diffusion(comm, k):
    sphere = with_tiny_equator_edges(comm, (120, 45))
    V = fem.functionspace(sphere, ("VEM", k))
    x = ufl.SpatialCoordinate(sphere)
    kappa = ufl.conditional(x[2] > 0, 10, 1) * ufl.exp(2 * x[0])
    a = stiffness(V, kappa) + mass(V)
    L = ufl.exp(x[1]) * ufl.TestFunction(V) * ufl.dx
    problem = JacobiProblem(a, L)
    assert difference(problem.solve(), LinearProblem(a, L).solve()) < 1e-8
    assert problem.sweeps <= 20


def test_plain_jacobi_converges_past_the_error_of_its_inner_solves(comm):
    a, L, _ = sphere_forms(mesh.create_sphere(comm, (40, 25)), 1)
    options = {"ksp_type": "richardson", "sub_pc_type": "jacobi", "sub_ksp_rtol": 1e-8}
    problem = JacobiProblem(a, L, petsc_options=options)
    assert difference(problem.solve(), LinearProblem(a, L).solve()) < 1e-7
    assert problem.sweeps <= 15


@pytest.mark.parallel
def test_tagged_subdomains_with_a_cross_point_and_a_boundary(comm):
    square = mesh.create_unit_square(comm, 6, 6)
    V = fem.functionspace(square, ("VEM", 2))
    x = ufl.SpatialCoordinate(square)
    centres = fem.functionspace(square, ("DG", 0)).tabulate_dof_coordinates()
    values = 7 * (centres[:, 0] > 0.5) + 2 * (centres[:, 1] > 0.5)
    tags = mesh.meshtags(square, 2, np.arange(len(values)), values)
    exact = x[0] ** 2 + x[0] * x[1]
    L = -2 * ufl.TestFunction(V) * ufl.dx
    problem = JacobiProblem(stiffness(V), L, bcs=[boundary_condition(V, exact)], subdomains=tags)
    assert fem.errornorm(problem.solve(), exact) < 1e-9
    assert 0 < problem.sweeps < 20

    partial = dataclasses.replace(tags, indices=tags.indices[1:], values=tags.values[1:])
    with pytest.raises(MeshError, match="0 subdomain tags"):
        JacobiProblem(stiffness(V), L, subdomains=partial)


@pytest.mark.parallel
def test_one_floating_subdomain_needs_no_sweep(comm):
    square = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(square, ("VEM", 3))
    x = ufl.SpatialCoordinate(square)
    problem = JacobiProblem(stiffness(V), (12 * x[0] - 6) * ufl.TestFunction(V) * ufl.dx)
    assert fem.errornorm(problem.solve(), 3 * x[0] ** 2 - 2 * x[0] ** 3 - 0.5) < 1e-10
    assert problem.sweeps == 0


@pytest.mark.parallel
def test_the_glued_matrix_is_the_monolithic_one(comm):
    a, L, _ = sphere_forms(mesh.create_sphere(comm, 12), 2)
    glued = JacobiProblem(a, L)
    glued.solve()
    monolithic = LinearProblem(a, L)
    monolithic.solve()
    assert (glued.A - monolithic.A).norm() < 1e-12 * monolithic.A.norm()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_max_it": 2}, "DIVERGED_(MAX_IT|ITS)"),
        ({"sub_pc_type": "none", "sub_ksp_max_it": 2}, "in subdomain 0.*DIVERGED_(MAX_IT|ITS)"),
    ],
)
def test_a_failure_is_raised_on_every_rank(comm, options, message):
    a, L, _ = sphere_forms(mesh.create_sphere(comm, 20), 2)
    with pytest.raises(ConvergenceError, match=message):
        JacobiProblem(a, L, petsc_options=options).solve()
