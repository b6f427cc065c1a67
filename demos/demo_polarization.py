"""A cell polarises: a protein gathers on one side of its membrane.

The protein is active on the membrane (a), where it diffuses slowly, and inactive in the interior
(b), where it diffuses fast. The active form recruits more of itself:

    ∂a/∂t = 0.005 Δa + f    on the membrane, with f = (0.067 + a² / (1 + a²)) b - a,
    ∂b/∂t = 10 Δb           in the interior, with 10 ∂b/∂n = -f.

A patch of a spreads until it has depleted the interior, and then stays. This is the wave pinning of
Mori, Jilkine and Edelstein-Keshet (2008). The membrane is a submesh of edges. The table has the
extremes of a, the share of the membrane on which a > 0.8, and the relative drift of the total mass.

    python demo_polarization.py
    mpirun -n 3 python demo_polarization.py --order 3 --cells 600
"""

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import dot, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem


def solve(cell, k, t_end, dt):
    """The two forms of the protein before and after, and a row of the table."""
    membrane, *_ = mesh.create_submesh(cell, 1, mesh.exterior_facet_indices(cell.topology))
    A = fem.functionspace(membrane, ("VEM", k))
    B = fem.functionspace(cell, ("VEM", k))
    a = fem.Function(A, name="active")
    b = fem.Function(B, name="inactive")
    a_t = fem.Function(A)
    b_t = fem.Function(B)
    r, v = ufl.TestFunctions(ufl.MixedFunctionSpace(A, B))

    f = (0.067 + a**2 / (1 + a**2)) * b - a
    F = (a_t * r + 0.005 * dot(grad(a), grad(r))) * dx(membrane)
    F += (b_t * v + 10 * dot(grad(b), grad(v))) * dx(cell)
    F += f * (v - r) * dx(membrane)

    a.interpolate(lambda x: 0.25 + 1.5 * np.exp(20 * (x[0] - 1)))
    b.interpolate(2.1)
    first = [a.copy(), b.copy()]
    mass = a * dx(membrane) + b * dx(cell)
    first_mass = integral(mass)
    TransientProblem(F, [a, b], [a_t, b_t]).solve(t_end, dt)

    active_length = integral(ufl.conditional(a > 0.8, 1, 0) * dx(membrane, degree=20))
    return [(0.0, first), (t_end, [a, b])], {
        "dofs": runner.dofs(A) + runner.dofs(B),
        "least": comm.allreduce(a.x.array.min(initial=np.inf), min),
        "greatest": comm.allreduce(a.x.array.max(initial=-np.inf), max),
        "share": active_length / (2 * np.pi),
        "drift": integral(mass) / first_mass - 1,
    }


def main():
    """Solve for each order on each level, and write the last solution."""
    options = runner.parse(__doc__, *runner.stepping(200, 60.0, 1.0), orders=(3,), levels=1)
    columns = dict.fromkeys(("least", "greatest", "share"), ".4f") | {"drift": ".1e"}
    study = runner.Study(options, "A cell that polarises", columns, norms={})
    frames = study.run(
        lambda level: mesh.create_voronoi(comm, mesh.Disk(), options.cells * 4**level),
        lambda cell, k, _: solve(cell, k, options.t_end, options.dt),
    )
    (_, (first_a, _)), (t, (a, b)) = frames
    panels = [("a at t = 0", first_a), (f"a at t = {t:g}", a), (f"b at t = {t:g}", b)]
    runner.save(options, "polarization", frames, panels)


if __name__ == "__main__":
    main()
