"""Heat in a sheet-metal part from a CAD file: ∂T/∂t = κΔT - T/τ + q.

The source q is 1 K/s on some faces of the part, and 0 on the others. The air takes the heat away
within a time τ. Lengths are millimetres. The default part is a copper mug on a hot plate.

The stored heat ∫T is Aτ (1 - exp(-t/τ)), where A is the heated area. `stored` is our result over
that value. `python -m vem_petsc mesh FILE` lists the faces of a part.

    python demo_cad.py
    mpirun -n 4 python demo_cad.py bracket.step --heated 3 7 --size 5
"""

import math
from pathlib import Path

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import dot, dx, grad

from vem_petsc import MeshError, fem, io, mesh
from vem_petsc.fem.petsc import TransientProblem

KAPPA = 110.0  # The diffusivity of copper, in mm²/s.
TAU = 100.0  # In seconds.


def solve(part, faces, k, heated, t_end, dt):
    """The cell tags `faces` are the numbers of the CAD faces."""
    V = fem.functionspace(part, ("VEM", k))
    T = fem.Function(V, name="temperature")
    T_t = fem.Function(V)
    v = ufl.TestFunction(V)
    dx_heated = dx(tuple(heated), domain=part, subdomain_data=faces)
    F = ((T_t + T / TAU) * v + KAPPA * dot(grad(T), grad(v))) * dx - v * dx_heated

    snapshots = runner.Snapshots(T, t_end)
    TransientProblem(F, T, T_t).solve(t_end, dt, callback=snapshots)
    stored = integral(1 * dx_heated) * TAU * (1 - math.exp(-t_end / TAU))
    return snapshots, {
        "dofs": runner.dofs(V),
        "area": integral(1 * dx(part)),
        "stored": integral(T * dx) / stored,
        "rms": math.sqrt(integral(T**2 * dx) / integral(1 * dx(part))),
    }


def check_faces(faces, heated):
    """Raise an error if the part lacks one of the heated faces."""
    values = np.zeros(0, int) if faces is None else faces.values
    known = np.unique(np.concatenate(comm.allgather(values)))
    if not np.isin(heated, known).all():
        raise MeshError(f"--heated must be among the part's faces, {known.tolist()}.")


def main():
    """Solve for each order on each level, and write the last solution."""
    mug = runner.MESHES / "mug.step"
    flags = (
        runner.flag("file", nargs="?", type=Path, default=mug, metavar="FILE", help="STEP or IGES"),
        runner.flag("--heated", type=int, nargs="+", default=[5], metavar="FACE", help="faces"),
        runner.flag("--size", type=runner.positive, help="the cells' width on level 0, in mm"),
        runner.flag("--t-end", type=runner.positive, default=60.0, metavar="T", help="in seconds"),
        runner.flag("--dt", type=runner.positive, default=1.0, help="the step"),
    )
    options = runner.parse(__doc__, *flags, orders=(1, 2, 3), levels=1)
    with runner.plain_errors():
        data = io.read_mesh(options.file, comm, size=options.size)
        check_faces(data.cell_tags, options.heated)
    levels = [(data.mesh, data.cell_tags)]
    while len(levels) < options.levels:
        levels.append(mesh.refine(*levels[-1]))

    title = f"Heat in {options.file.name} after {options.t_end:g} s"
    columns = {"area": ".8g", "stored": ".6f", "rms": ".6f"}
    study = runner.Study(options, title, columns, norms={})
    snapshots = study.run(
        lambda level: levels[level][0],
        lambda _, k, level: solve(*levels[level], k, options.heated, options.t_end, options.dt),
    )
    panels = snapshots.panels([0.1, 1], unit=" s")
    runner.save(options, "cad", snapshots.frames, panels, view=(20, -60), cmap="inferno")


if __name__ == "__main__":
    main()
