"""The spectrum of the unit sphere: -Δu = λu.

The eigenvalues are l(l+1), each 2l+1 times, and the eigenfunctions are the spherical harmonics.
`λ error` is the largest relative error of the first 49, those up to l = 6, and falls as h^(2k).
The other errors are those of the harmonic xyz, expanded in the seven computed modes of l = 3.

    python demo_eigenmodes.py
    mpirun -n 4 python demo_eigenmodes.py --order 4 --levels 2 -eps_monitor_conv
"""

import sys
import time

import common
import evolution
import numpy as np
import ufl
from common import comm
from evolution import integral

from vem_petsc import fem, io, mesh
from vem_petsc.fem.petsc import EigenProblem

EXACT = np.array([l * (l + 1) for l in range(7) for _ in range(2 * l + 1)])


def solve(sphere, k):
    """Find λ and u with a(u, v) = λ m(u, v). The modes come orthonormal in m."""
    V = fem.functionspace(sphere, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
    values, modes = EigenProblem(a, m).solve(len(EXACT))

    x, expansion = ufl.SpatialCoordinate(sphere), fem.Function(V)
    harmonic = x[0] * x[1] * x[2]
    for mode in modes[9:16]:
        expansion.x.array[:] += integral(harmonic * mode * ufl.dx) * mode.x.array
    return modes, {
        "dofs": V.dofmap.index_map.size_global,
        "l2": fem.errornorm(expansion, harmonic, "L2"),
        "h1": fem.errornorm(expansion, harmonic, "H1"),
        "λ error": np.abs(values[1:] / EXACT[1:] - 1).max(),
        "eigenvalues": values.tolist(),
    }


def main():
    """Solve for each order on each level, and write the last modes."""
    options = common.parse(common.parser(__doc__, orders=(1, 2, 3)))
    common.say(f"The first {len(EXACT)} eigenvalues of the unit sphere, {comm.size} rank(s).")
    table, meshes = common.Table({"λ error": ".2e", "λ order": ".2f"}), {}
    for k in options.order:
        for level in range(options.levels):
            cells = 100 * 4**level
            if level not in meshes:
                meshes[level] = mesh.create_sphere(comm, cells)
            start = time.perf_counter()
            try:
                modes, run = solve(meshes[level], k)
            except ImportError as error:
                sys.exit(str(error) if comm.rank == 0 else 1)
            if level:
                run["λ order"] = np.log2(table.runs[-1]["λ error"] / run["λ error"])
            table.add(order=k, level=level, cells=cells, seconds=time.perf_counter() - start, **run)
    common.save_json(options.json, table.runs)

    series, picture = options.output / "eigenmodes.pvd", options.output / "eigenmodes.png"
    shown = [l * (l + 1) for l in range(1, 7)]  # The middle one of each multiple eigenvalue.
    with io.VTKFile(comm, series, "w") as file:
        file.write_function([modes[i] for i in shown])
    evolution.gallery(picture, [(f"λ = {run['eigenvalues'][i]:.8g}", modes[i]) for i in shown])
    common.say(f"Wrote {series} and {picture}.")


if __name__ == "__main__":
    main()
