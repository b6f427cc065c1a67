"""Stokes flow along a sphere: -2P div E(u) + u + ∇p = f, and div u = 0.

P = I - nnᵀ projects onto the surface, and E(u) = P sym(∇u) P is the rate of strain. The velocity
has three Cartesian components; every term takes its tangential part Pu, and one more keeps the
normal part small. The pressure is discontinuous, one order lower, and gets zero mean by itself.

The exact solution is that of Brandner et al. (2022). The errors are those of Pu, and the
`pressure` column has the L² error of p.

    python demo_stokes.py
    mpirun -n 4 python demo_stokes.py --order 2 --levels 4 -ksp_converged_reason
"""

import runner
import ufl
from runner import comm, integral
from ufl import div, dot, dx, grad, inner, sym

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem


def solve(sphere, k):
    """The velocity and the pressure, and a row of the table."""
    n = ufl.CellNormal(sphere)
    x, y, z = ufl.SpatialCoordinate(sphere)
    P = ufl.Identity(3) - ufl.outer(n, n)

    def strain(w):
        return P * sym(grad(w)) * P

    velocity = ufl.cross(n, grad(x**2 * y - 5 * z**3))
    pressure = x**3 + x * y * z
    f = -2 * P * div(strain(velocity)) + velocity + grad(pressure)

    W = fem.functionspace(sphere, [("VEM", k, (3,)), ("DG", k - 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (2 * inner(strain(P * u), strain(P * v)) + dot(P * u, P * v)) * dx
    a -= (p * div(P * v) + q * div(P * u)) * dx
    a += dot(u, n) * dot(v, n) / ufl.CellVolume(sphere) * dx
    uh, ph = LinearProblem(a, dot(f, P * v) * dx).solve().split()

    error = P * uh - velocity
    run = {
        "dofs": runner.dofs(W),
        "l2": integral(inner(error, error) * dx) ** 0.5,
        "h1": integral(inner(grad(error), grad(error)) * dx) ** 0.5,
        "pressure": fem.errornorm(ph, pressure),
    }
    uh.name = "velocity"
    ph.name = "pressure"
    return [uh, ph], run


def main():
    """Solve for each order on each level, and write the last solution."""
    options = runner.parse(__doc__, orders=(2, 3), levels=2, lowest_order=2)
    study = runner.Study(options, "Stokes flow on a sphere", {"pressure": ".2e"})
    fields = study.run(
        lambda level: mesh.create_sphere(comm, 100 * 4**level),
        lambda sphere, k, level: solve(sphere, k),
    )
    study.save("stokes", fields, "Velocity")


if __name__ == "__main__":
    main()
