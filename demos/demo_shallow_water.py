"""Linear waves in a shallow ocean on a rotating unit sphere, with gravity and depth 1.

The velocity u and the height h obey ∂u/∂t + 2Ωz n × u + ∇h = 0 and ∂h/∂t + div u = 0. The velocity
is a flux, so it is tangent to the sphere, and the implicit midpoint rule keeps mass and energy.

The table has three checks. The flow u = e_z × x with h = -Ωz² is steady, and the L² errors are its
distance from that at the final time. Without rotation, a harmonic of degree l swings at
√(l (l + 1)), and `frequency` is the worst relative error for l = 1 to 4. Last, a mound of water
collapses, and `mass` and `energy` are how much those have changed.

    python demo_shallow_water.py
    mpirun -n 4 python demo_shallow_water.py --rotation 8 --cells 1600 --order 3 --levels 1
"""

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import cross, div, dot, dx

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, TransientProblem

MIDPOINT = {"ts_type": "theta", "ts_theta_theta": 0.5}
DEGREES = np.repeat([1, 2, 3, 4], [3, 5, 7, 9])


def advance(w, rotation, t_end, dt, callback=None):
    """Let the velocity and the height in w evolve."""
    W = w.function_space
    w_t = fem.Function(W)
    u, h = ufl.split(w)
    u_t, h_t = ufl.split(w_t)
    v, q = ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(W.mesh)
    n = ufl.CellNormal(W.mesh)
    F = (dot(u_t + 2 * rotation * x[2] * cross(n, u), v) - h * div(v)) * dx
    F += (h_t + div(u)) * q * dx
    TransientProblem(F, w, w_t, petsc_options=MIDPOINT).solve(t_end, dt, callback=callback)


def frequency_error(W):
    """The largest relative error of a frequency. Each eigenvalue is the square of a frequency."""
    (u, h), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (h * div(v) + q * div(u) - dot(u, v)) * dx
    eigenvalues, _ = EigenProblem(a, h * q * dx).solve(1 + len(DEGREES))
    squares = eigenvalues[1:]  # The first mode is the constant.
    return np.abs(np.sqrt(squares / (DEGREES * (DEGREES + 1))) - 1).max()


def solve(msh, k, rotation, t_end, dt):
    """The mound's snapshots, and a row of the table."""
    W = fem.functionspace(msh, [("VEM-RT", k), ("DG", k - 1)])
    w = fem.Function(W)
    x = ufl.SpatialCoordinate(msh)
    u, h = w.split()
    run = {"dofs": runner.dofs(W), "frequency": frequency_error(W)}

    velocity = ufl.as_vector([-x[1], x[0], 0])
    height = -rotation * x[2] ** 2
    u.interpolate(velocity)
    h.interpolate(height)
    advance(w, rotation, t_end, dt)
    run |= {"velocity": fem.errornorm(u, velocity), "height": fem.errornorm(h, height)}

    w.x.array[:] = 0
    h.interpolate(ufl.exp(20 * (dot(x, ufl.as_vector([0.72, 0.48, 0.5])) - 1)))
    kept = {"mass": h * dx, "energy": (dot(u, u) + h**2) * dx(metadata={"stabilization": 1})}
    before = {name: integral(functional) for name, functional in kept.items()}
    snapshots = runner.Snapshots(h, t_end, "height")
    advance(w, rotation, t_end, dt, snapshots)
    return snapshots, run | {name: abs(integral(kept[name]) / before[name] - 1) for name in kept}


def main():
    """Solve for each order on each level, and write the last waves."""
    rate = runner.flag("--rotation", type=float, default=2.0, metavar="OMEGA", help="the rate Ω")
    options = runner.parse(
        __doc__, *runner.stepping(100, 1.5, 0.05), rate, orders=(1, 2, 3), levels=2
    )
    rotation = options.rotation
    columns = dict.fromkeys(("frequency", "mass", "energy"), ".1e")
    title = f"Shallow water with Ω = {rotation:g}"
    norms = {"velocity": "u", "height": "h"}
    snapshots = runner.Study(options, title, columns, norms, rotation=rotation).run(
        lambda level: mesh.create_sphere(comm, options.cells * 4**level),
        lambda msh, k, level: solve(msh, k, rotation, options.t_end, options.dt / 2**level),
    )
    runner.save(options, "shallow_water", snapshots.frames, snapshots.panels(np.linspace(0, 1, 6)))


if __name__ == "__main__":
    main()
