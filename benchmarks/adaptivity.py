"""The rates and the costs of adaptive refinement. Run it on a quiet machine.

The part `corner` is for any number of ranks, and the others are for one.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import statistics
import sys
import time
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dx, grad, inner

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import demo_adaptive
import demo_implicit
import model
import paper_cases
import scaling
import with_vem_petsc as ours

from vem_petsc import fem, mesh, surface
from vem_petsc.fem import petsc

comm = MPI.COMM_WORLD
QUADRILATERAL = mesh.CellType.quadrilateral


def spot(center, sharpness):
    """A solution with a peak."""

    def solution(msh):
        offset = ufl.SpatialCoordinate(msh) - ufl.as_vector(center)
        return ufl.exp(-sharpness * inner(offset, offset))

    return solution


def kellogg(msh):
    """The solution on Kellogg's checkerboard, which is like r^0.1 (Mitchell 2013)."""
    x, y = ufl.SpatialCoordinate(msh)
    pi = np.pi
    sigma = -14.92256510455152
    angle = ufl.atan2(-y, -x) + pi
    profile = 0
    pieces = (
        (pi / 2 - sigma, pi / 4),
        (pi / 4, pi - sigma),
        (sigma, 1.25 * pi),
        (pi / 4, 1.5 * pi + sigma),
    )
    for quadrant, (size, shift) in enumerate(pieces):
        piece = np.cos(0.1 * size) * ufl.cos(0.1 * (angle - shift))
        profile = ufl.conditional(angle > quadrant * pi / 2, piece, profile) if quadrant else piece
    return (x**2 + y**2) ** 0.05 * profile


def conductivity(msh, solution):
    """It is 1 but on the checkerboard."""
    x = ufl.SpatialCoordinate(msh)
    return ufl.conditional(x[0] * x[1] > 0, 161.4476387975881, 1) if solution is kellogg else 1


def pose(msh, k, solution):
    """Diffusion, with the solution on the boundary; on a closed surface, with reaction."""
    V = fem.functionspace(msh, ("VEM", k))
    exact = solution(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    g = fem.Function(V)
    a = conductivity(msh, solution) * inner(grad(u), grad(v)) * dx
    is_harmonic = solution in (kellogg, demo_adaptive.corner)
    f = fem.Constant(msh, 0.0) if is_harmonic else -div(grad(exact))
    edges = mesh.exterior_facet_indices(msh.topology)
    if not comm.allreduce(len(edges)):
        return petsc.LinearProblem(a + u * v * dx, (f + exact) * v * dx)
    g.interpolate(exact)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, edges))
    return petsc.LinearProblem(a, f * v * dx, bcs=[bc])


def at_origin(msh):
    """The cells that touch it."""
    links = msh.topology.connectivity(2, 0)
    corners = np.flatnonzero(~msh.geometry.x[links.array].any(axis=1))
    return np.searchsorted(links.offsets, corners, "right") - 1


def true_error(uh, k, solution):
    """That of Π⁰u. At a singular origin it is integrated on cells that shrink to 1e-28."""
    msh = uh.function_space.mesh
    w = fem.Function(fem.functionspace(msh, ("DG", k)))
    w.interpolate(uh)
    if solution in (kellogg, demo_adaptive.corner):
        least = np.linalg.norm(msh.geometry.x, axis=1)
        for _ in range(
            int(np.log2(least[least > 0].min() / (1e-28 if solution is kellogg else 1e-14)))
        ):
            msh = mesh.refine(msh, cells=at_origin(msh))
    fine = fem.Function(fem.functionspace(msh, ("DG", k)))
    fine.interpolate(w)
    slope = grad(fine - solution(msh))
    energy = conductivity(msh, solution) * inner(slope, slope) * dx(degree=2 * k + 6)
    return np.sqrt(fem.assemble_scalar(fem.form(energy)))


def steep_cap():
    """The paper's first case, in the chart of a graph that is nearly vertical at the rim."""
    cap = surface.monge(paper_cases.height(1.001))
    return paper_cases.create_mesh("voronoi", 0, paper_cases.region(), cap)


def cases():
    """Each problem's name, first mesh, solution and orders."""
    dziuk = mesh.create_mesh(comm, *demo_implicit.triangles(0), level_set=demo_implicit.dziuk)
    board = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (4, 4), QUADRILATERAL)
    return [
        ("corner", demo_adaptive.l_shape(), demo_adaptive.corner, (1, 2, 4)),
        ("peak", mesh.create_unit_square(comm, 8, 8, QUADRILATERAL), spot((0.5, 0.5), 1000), (2,)),
        ("cap", steep_cap(), paper_cases.exact_solution, (4,)),
        ("equator", mesh.create_sphere(comm, 25), spot((1, 0, 0), 1000), (3,)),
        ("Dziuk", dziuk, spot((1, 0, 1), 1000), (2,)),
        ("Kellogg", board, kellogg, (1, 2, 4)),
    ]


def run(first, k, solution, max_dofs):
    """An adaptive run, each of its solutions, and its seconds."""
    solutions = []
    start = time.perf_counter()

    def setup(msh):
        problem = pose(msh, k, solution)
        solutions.append(problem.u)
        return problem

    return petsc.adapt(setup, first, max_dofs=max_dofs), solutions, time.perf_counter() - start


def seconds(problem):
    """Those of a first solve, and of its estimate."""
    times = {}
    with model.timed(times, "solve"):
        problem.solve()
    with model.timed(times, "estimate"):
        petsc.estimate(problem)
    return times["solve"], times["estimate"]


def rates():
    """To 100,000 unknowns. From 3,000 on: the slope, error × N^(k/2), and estimate over error."""
    for name, first, solution, orders in cases():
        for k in orders:
            run(first, k, solution, 3000)
            result, solutions, whole = run(first, k, solution, 100_000)
            solve, estimate = seconds(pose(result.mesh, k, solution))
            rows = zip(result.history, solutions, strict=True)
            dofs, estimates, errors = np.transpose(
                [(*row, true_error(uh, k, solution)) for row, uh in rows if row[0] > 3000]
            )
            slope = np.polyfit(np.log(dofs), np.log(errors), 1)[0]
            ratios = estimates / errors
            print(
                f"{name:8} k = {k}: {slope:.2f}, {errors[-1] * dofs[-1] ** (k / 2):.3g}, "
                f"{ratios.min():.2f}-{ratios.max():.2f}; over a solve of {solve:.2f} s, the "
                f"estimate {estimate / solve:.1f}, and {len(solutions)} rounds {whole / solve:.1f}",
                flush=True,
            )


def estimates():
    """The time of `estimate` over that of `solve` for k = 1 to 4, as the median of three."""
    meshes = {f"{n} polygons": ours.create_mesh(comm, n) for n in (6400, 25_600)}
    meshes["20000 triangles"] = mesh.create_unit_square(comm, 100, 100)
    for name, msh in meshes.items():
        runs = (
            [seconds(ours.create_problem(ours.renewed(msh), k)) for _ in range(3)]
            for k in (1, 2, 3, 4)
        )
        print(
            name, [round(statistics.median(b / a for a, b in each), 1) for each in runs], flush=True
        )


def refinement():
    """The seconds to split a hundred of a million squares, and to split all."""
    msh = mesh.create_unit_square(comm, 1000, 1000, QUADRILATERAL)
    times = {}
    for name, cells in ("a hundred", 9001 * np.arange(100)), ("all", None):
        with model.timed(times, name):
            mesh.refine(msh, cells=cells)
    print({name: round(value, 1) for name, value in times.items()})


def corner():
    """After 25 rounds of `estimate` and `mark`: the iterations, and the largest share of cells."""
    problems = {
        "corner": (demo_adaptive.l_shape(), demo_adaptive.corner),
        "cap": (steep_cap(), paper_cases.exact_solution),
    }
    runs = ("corner", 1, 0.3), ("corner", 2, 0.5), ("corner", 4, 0.7), ("cap", 4, 0.5)
    for name, k, fraction in runs:
        msh, solution = problems[name]
        for _ in range(25):
            (problem := pose(msh, k, solution)).solve()
            msh = mesh.refine(msh, cells=fem.mark(petsc.estimate(problem), fraction))
        (problem := pose(msh, k, solution)).solve()
        cells = msh.topology.index_map(2)
        count = problem.solver.getIterationNumber()
        share = comm.allreduce(cells.size_local, MPI.MAX) * comm.size / cells.size_global
        if comm.rank == 0:
            print(
                f"{name:6} k = {k}: {problem.b.size} unknowns, {count} iterations, {share:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    scaling.main(__doc__, (rates, estimates, refinement, corner), None)
