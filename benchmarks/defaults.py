"""Time the default solver against plain choices of PETSc's, on problems that multigrid fails on.

Each run is a new process on one core. Its time covers the problem's assembly and solve, and its
memory is the peak of the whole process. Run it on a quiet machine.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import math
import subprocess
import sys
import time
import warnings

import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dot, dS, ds, dx, grad, inner, jump, sym

# isort: split
import fields
import scaling
import with_vem_petsc as ours

from vem_petsc import fem
from vem_petsc.fem.petsc import LinearProblem, TransientProblem

_MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
CHOICES = {
    "default": {},
    "lu": _MUMPS | {"pc_type": "lu", "mat_mumps_icntl_14": 100},
    "cholesky": _MUMPS | {"pc_type": "cholesky", "mat_mumps_icntl_14": 100},
    "cholmod": _MUMPS | {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
    "ilu": {"ksp_type": "gmres", "pc_type": "bjacobi"},
    "sor": {"ksp_type": "gmres", "pc_type": "sor"},
    "icc": {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"},
}


def helmholtz(msh, options):
    """Waves at k = 2, with about ten cells to a wavelength."""
    V, bcs = ours.create_space(msh, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wavenumber = fem.Constant(msh, 0.6 * math.sqrt(len(msh.geometry.cells)))
    a = (inner(grad(u), grad(v)) - wavenumber**2 * u * v) * dx
    return LinearProblem(a, bump(msh) * v * dx, bcs=bcs, petsc_options=options).solve()


def rubber(msh, options):
    """A square with ν = 0.499 that hangs from one side, at k = 2."""
    V = fem.functionspace(msh, ("VEM", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + 499 * div(u) * div(v)) * dx
    bcs = fields.held(V, lambda x: x[0] < 1e-9)
    return LinearProblem(a, -v[1] * dx, bcs=bcs, petsc_options=options).solve()


def flow(msh, options):
    """Oseen's equations for an eddy at Re = 200, in a square with one open side, at k = 2."""
    W = fem.functionspace(msh, [("VEM", 2, (2,)), ("DG", 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    viscous = inner(grad(u), grad(v)) / 200
    a = (viscous + inner(grad(u) * eddy(msh), v) - p * div(v) - q * div(u)) * dx
    bcs = fields.held(W.sub(0), lambda x: x[1] < 1 - 1e-9)
    return LinearProblem(a, bump(msh) * v[0] * dx, bcs=bcs, petsc_options=options).solve()


def advection(msh, options):
    """Ten implicit steps of upwind DG 2, each of which carries u over half a cell at most."""
    V = fem.functionspace(msh, ("DG", 2))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    w = eddy(msh)
    w_n = dot(w, ufl.FacetNormal(msh))
    outflow = (w_n + abs(w_n)) / 2 * u
    F = (u_t * v - u * dot(w, grad(v))) * dx + jump(outflow) * jump(v) * dS + outflow * v * ds
    return march(F, u, u_t, 0.5 / math.sqrt(len(msh.geometry.cells)), options)


def heat(msh, options):
    """Ten implicit steps at k = 2, in each of which heat spreads over a third of a cell."""
    V = fem.functionspace(msh, ("VEM", 2))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (u_t * v + inner(grad(u), grad(v))) * dx
    return march(F, u, u_t, 0.1 / len(msh.geometry.cells), options)


def bump(msh):
    """A narrow bell, off the centre."""
    x = ufl.SpatialCoordinate(msh)
    return ufl.exp(-200 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))


def eddy(msh):
    """A velocity without divergence, which follows the square's sides at a speed of up to 1."""
    x, y = math.pi * ufl.SpatialCoordinate(msh)
    return ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)])


def march(F, u, u_t, dt, options):
    """Take ten steps of the default stepper, from a bell."""
    u.interpolate(bump(u.function_space.mesh))
    TransientProblem(F, u, u_t, petsc_options=options).solve(10 * dt, dt)
    return u


PROBLEMS = {
    "helmholtz": (helmholtz, 6, ["cholesky", "lu"]),
    "rubber": (rubber, 12, ["cholesky", "cholmod"]),
    "flow": (flow, 15, ["lu"]),
    "advection": (advection, 6, ["ilu", "sor"]),
    "heat": (heat, 6, ["cholesky", "cholmod", "icc"]),
}
"""What solves each problem, its unknowns for each cell, and the plain choices that suit it."""


def solve_once(name, choice, unknowns):
    """Solve in this process, and print the cost. A first, small solve loads the kernels."""
    solve, per_cell, _ = PROBLEMS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # This mesh is too coarse for the flow.
        solve(ours.create_mesh(MPI.COMM_SELF, 100), CHOICES[choice])
    msh = ours.create_mesh(MPI.COMM_SELF, unknowns // per_cell)
    start = time.perf_counter()
    u = solve(msh, CHOICES[choice])
    seconds = time.perf_counter() - start
    norm = np.linalg.norm(u.x.array)
    print(json.dumps({"seconds": seconds, "megabytes": scaling.megabytes(), "norm": norm}))


def compare(name, unknowns):
    """Print the cost of each choice, and the default's over that of the fastest plain choice."""
    costs = {}
    for choice in "default", *PROBLEMS[name][2]:
        command = [sys.executable, __file__, "--job", name, choice, "--unknowns", str(unknowns)]
        job = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        if job.returncode != 0:
            print(f"{name:11}{choice:10} failed", flush=True)
            continue
        cost = costs[choice] = json.loads(job.stdout)
        print(
            f"{name:11}{choice:10}{cost['seconds']:7.2f} s{cost['megabytes']:7.0f} MB", flush=True
        )
        if not math.isclose(cost["norm"], costs["default"]["norm"], rel_tol=1e-6):
            raise SystemExit(f"{name}: the solution with {choice} differs from the default's.")

    default = costs.pop("default")
    best = min(costs.values(), key=lambda cost: cost["seconds"])
    time_ratio, memory_ratio = (default[key] / best[key] for key in ("seconds", "megabytes"))
    print(f"{name:11}{'ratio':10}{time_ratio:7.2f}  {memory_ratio:7.2f}\n", flush=True)


def main():
    """Compare on the chosen problems."""
    flags = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    flags.add_argument("--part", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    flags.add_argument("--unknowns", type=int, default=500_000)
    flags.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = flags.parse_known_args()[0]
    if options.job:
        solve_once(*options.job, options.unknowns)
        return
    for name in options.part:
        compare(name, options.unknowns)


if __name__ == "__main__":
    main()
