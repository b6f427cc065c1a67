"""The spectrum of a scanned surface: -Δu = λu.

A scan is a mesh of flat triangles, whose eigenvalues are wrong by O(h²) at any order. With
`smooth=True` the problem is solved on the smooth surface through the scan's vertices. The table has
the first three eigenvalues after 0, and the area. A level splits each cell into four, and keeps the
surface as it is.

    python demo_scan.py
    python demo_scan.py --flat
    mpirun -n 4 python demo_scan.py bone.stl --order 2 --crease-angle 60
"""

from pathlib import Path

import runner
import ufl
from runner import comm, integral
from ufl import dot, dx, grad

from vem_petsc import fem, io
from vem_petsc.fem.petsc import EigenProblem

SHOWN = 1, 4, 9, 16, 25, 36  # The numbers of the modes in the picture.


def solve(scan, k):
    """Find λ and u with a(u, v) = λ m(u, v)."""
    V = fem.functionspace(scan, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, modes = EigenProblem(dot(grad(u), grad(v)) * dx, u * v * dx).solve(SHOWN[-1] + 1)
    return modes, {
        "dofs": runner.dofs(V),
        **{f"λ{i}": values[i] for i in (1, 2, 3)},
        "area": integral(1 * dx(scan)),
        "eigenvalues": values.tolist(),
    }


def main():
    """Solve for each order on each level, and write the last modes."""
    pebble = runner.MESHES / "pebble.stl"
    flags = (
        runner.flag("file", nargs="?", type=Path, default=pebble, metavar="FILE", help="a scan"),
        runner.flag("--flat", action="store_true", help="keep the flat triangles"),
        runner.flag("--crease-angle", type=float, default=45, help="sharper edges stay sharp"),
    )
    options = runner.parse(__doc__, *flags, orders=(1, 2, 3), levels=1)
    smoothing = {} if options.flat else {"smooth": True, "crease_angle": options.crease_angle}
    with runner.plain_errors():
        scan = io.read_mesh(options.file, comm, **smoothing).mesh
    meshes = runner.refinements(scan, options.levels)

    title = f"The spectrum of {options.file.name}, {'flat' if options.flat else 'smooth'}"
    columns = dict.fromkeys(["λ1", "λ2", "λ3", "area"], ".8g")
    study = runner.Study(options, title, columns, norms={})
    with runner.plain_errors():
        modes = study.run(lambda level: meshes[level], lambda msh, k, _: solve(msh, k))
    panels = [(f"λ = {study.runs[-1]['eigenvalues'][i]:.6g}", modes[i]) for i in SHOWN]
    runner.save(options, "scan", [(0.0, [modes[i] for i in SHOWN])], panels)


if __name__ == "__main__":
    main()
