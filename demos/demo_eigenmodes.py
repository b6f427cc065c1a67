"""The spectrum of the unit sphere: -Δu = λu.

The eigenvalues are l(l+1), each 2l+1 times, and the eigenfunctions are the spherical harmonics.
`λ error` is the largest relative error of the first 49, those up to l = 6, and falls as h^(2k).
The other errors are those of the harmonic xyz, expanded in the seven computed modes of l = 3.

    python demo_eigenmodes.py
    mpirun -n 4 python demo_eigenmodes.py --order 4 --levels 2 -eps_monitor_conv
"""

import numpy as np
import runner
import ufl
from runner import comm, integral

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem

EXACT = np.array([l * (l + 1) for l in range(7) for _ in range(2 * l + 1)])


def solve(sphere, k):
    """Find λ and u with a(u, v) = λ m(u, v). The modes come orthonormal in m."""
    V = fem.functionspace(sphere, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    m = u * v * ufl.dx
    values, modes = EigenProblem(a, m).solve(len(EXACT))

    x = ufl.SpatialCoordinate(sphere)
    expansion = fem.Function(V)
    harmonic = x[0] * x[1] * x[2]
    for mode in modes[9:16]:
        expansion.x.array[:] += integral(harmonic * mode * ufl.dx) * mode.x.array
    return modes, {
        **runner.errors(expansion, harmonic),
        "λ error": np.abs(values[1:] / EXACT[1:] - 1).max(),
        "eigenvalues": values.tolist(),
    }


def main():
    """Solve for each order on each level, and write the last modes."""
    options = runner.parse(__doc__, orders=(1, 2, 3))
    title = f"The first {len(EXACT)} eigenvalues of the unit sphere"
    study = runner.Study(options, title, {"λ error": ".2e", "λ order": ".2f"})

    def row(sphere, k, level):
        modes, run = solve(sphere, k)
        run |= {"order": k, "cells": 100 * 4**level}  # Of one hemisphere.
        return modes, run | {"λ order": study.order(run, "λ error")}

    with runner.plain_errors():
        modes = study.run(lambda level: mesh.create_sphere(comm, 100 * 4**level), row)
    shown = [l * (l + 1) for l in range(1, 7)]  # The middle one of each multiple eigenvalue.
    panels = [(f"λ = {study.runs[-1]['eigenvalues'][i]:.8g}", modes[i]) for i in shown]
    runner.save(options, "eigenmodes", [(0.0, [modes[i] for i in shown])], panels)


if __name__ == "__main__":
    main()
