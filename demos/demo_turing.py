"""Turing's spots on a sphere, or on the surface in a mesh file.

Two species react, and one diffuses faster than the other (Barrio et al. 1999):

    ∂u/∂t = 0.516 δ Δu + αu (1 - τ₁v²) + v (1 - τ₂u)
    ∂v/∂t =       δ Δv + βv + ατ₁uv² + u (τ₂v - α)

Zero is stable against uniform disturbances, but waves of a length near 10 √δ grow into spots.
The table has the root mean square of u at the start and at the end, and its extremes.

    python demo_turing.py
    mpirun -n 4 python demo_turing.py --delta 0.001 --cells 3000 --t-end 1000
    python demo_turing.py surface.obj --order 1
"""

import math

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import dx, grad, inner

from vem_petsc import fem, io, mesh
from vem_petsc.fem.petsc import TransientProblem

ALPHA = 0.899
BETA = -0.91
TAU_1 = 0.02
TAU_2 = 0.2


def solve(msh, k, delta, t_end, dt):
    """The two species are the components of one vector."""
    V = fem.functionspace(msh, ("VEM", k, (2,)))
    w = fem.Function(V)
    w_t = fem.Function(V)
    test = ufl.TestFunction(V)
    u, v = w
    area = integral(1 * dx(msh))
    delta *= area / (4 * math.pi)  # So any surface gets as many spots as the unit sphere.
    w.sub(0).interpolate(runner.random_waves(0.1, 0.35 / math.sqrt(delta)))

    diffusion = delta * ufl.as_matrix([[0.516, 0], [0, 1]])
    exchange = ALPHA * TAU_1 * u * v**2 + TAU_2 * u * v
    reaction = ufl.as_vector([ALPHA * u + v - exchange, BETA * v - ALPHA * u + exchange])
    F = (inner(w_t - reaction, test) + inner(diffusion * grad(w), grad(test))) * dx

    first = integral(u**2 * dx)
    snapshots = runner.Snapshots(w.sub(0), t_end, name="u")
    # The spots form suddenly and then hardly move, so the step adapts.
    options = {"ts_adapt_type": "basic", "ts_rtol": 0.02, "ts_atol": 0.02}
    TransientProblem(F, w, w_t, petsc_options=options).solve(t_end, dt, callback=snapshots)
    values = w.x.array[0::2]  # The components alternate.
    return snapshots, {
        "dofs": runner.dofs(V),
        "first": math.sqrt(first / area),
        "last": math.sqrt(integral(u**2 * dx) / area),
        "least": comm.allreduce(values.min(initial=np.inf), min),
        "greatest": comm.allreduce(values.max(initial=-np.inf), max),
    }


def surfaces(options):
    """The mesh of each level."""
    if options.file is None:
        return [mesh.create_sphere(comm, options.cells * 4**i) for i in range(options.levels)]
    with runner.plain_errors():
        return runner.refinements(io.read_mesh(options.file, comm).mesh, options.levels)


def main():
    """Solve for each order on each level, and write the last solution."""
    flags = (
        runner.flag("file", nargs="?", metavar="FILE", help="a mesh, in place of the sphere"),
        runner.flag("--delta", type=runner.positive, default=0.004, help="on a unit sphere"),
    )
    options = runner.parse(
        __doc__, *runner.stepping(300, 120.0, 1.0), *flags, orders=(2,), levels=1
    )
    meshes = surfaces(options)
    delta = options.delta
    title = f"Turing's system, δ = {delta:g}"
    columns = ("first", "last", "least", "greatest")
    study = runner.Study(options, title, dict.fromkeys(columns, ".4f"), norms={}, delta=delta)
    snapshots = study.run(
        lambda level: meshes[level],
        lambda msh, k, _: solve(msh, k, delta, options.t_end, options.dt),
    )
    runner.save(options, "turing", snapshots.frames, snapshots.panels([0, 0.25, 1]))


if __name__ == "__main__":
    main()
