"""The Scordelis–Lo roof: a thin cylindrical shell that sags under its own weight.

The shell is Kirchhoff and Love's. Its unknown is the displacement u of the middle surface, which
has the unit normal N and the tangent projection P = I - N Nᵀ. The strains and the stresses are

    ε(u) = sym(P ∇u)        S(u) = t C ε(u)         for stretching,
    κ(u) = P Σ Nᵢ ∇²uᵢ      M(u) = t³/12 C κ(u)     for bending,

where t is the thickness and C is Hooke's law in plane stress. The displacement obeys
∫ S(u):ε(v) + M(u):κ(v) = ∫ f·v for all v.

A virtual function is continuous, but it has a kink [θ] at each edge, where θ(u) = N·∂u/∂n is the
angle by which the shell turns. The C⁰ interior penalty method holds the kinks, by the terms

    -∫ {Mₙₙ(u)} [θ(v)] - ∫ {Mₙₙ(v)} [θ(u)] + ∫ 5k²D/h [θ(u)] [θ(v)]

on the interior edges. Here D is the bending stiffness, and h is the cells' diameter.

The curved ends of the roof rest on walls, which let it slide along its axis. The straight sides are
free. The table has the `sag` in the middle of one, and its `ratio` to the converged value 0.3006.
At k = 2 the shell locks: on a coarse mesh it is far too stiff.

    python demo_shell.py
    mpirun -n 3 python demo_shell.py --order 4 --levels 3
"""

import math

import numpy as np
import runner
import ufl
from runner import comm
from ufl import avg, dot, dS, dx, grad, inner, jump, sym, tr

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem

RADIUS = 25.0
LENGTH = 50.0
HALF_ANGLE = math.radians(40)
THICKNESS = 0.25
YOUNG = 4.32e8
POISSON = 0.0
MODULUS = YOUNG / (1 - POISSON**2)
WEIGHT = 90.0  # For each unit of area.
SAG = 0.3005924566


def create_roof(cells):
    """The chart's coordinates are the lengths across the roof and along its axis."""

    def position(s):
        angle = s[0] / RADIUS
        return RADIUS * ufl.sin(angle), s[1], RADIUS * ufl.cos(angle)

    half_width = RADIUS * HALF_ANGLE
    corners = [(-half_width, 0), (half_width, 0), (half_width, LENGTH), (-half_width, LENGTH)]
    return mesh.create_voronoi(comm, mesh.Polygon(corners), cells, chart=surface.Chart(position))


def tangent_projection(N):
    """The tensor P."""
    return ufl.Identity(3) - ufl.outer(N, N)


def hooke(strain, N):
    """The stress of a tangent strain, in plane stress."""
    return MODULUS * ((1 - POISSON) * strain + POISSON * tr(strain) * tangent_projection(N))


def stretching(u, N):
    """The strain ε(u)."""
    return sym(tangent_projection(N) * grad(u))


def bending(u, N):
    """The change of curvature κ(u)."""
    return tangent_projection(N) * dot(N, grad(grad(u)))


def moment(u, N):
    """The bending moment M(u)."""
    return THICKNESS**3 / 12 * hooke(bending(u, N), N)


def stiffness(V, k):
    """The bilinear form of the shell, with the interior penalty."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    N = ufl.CellNormal(V.mesh)
    n = ufl.FacetNormal(V.mesh)
    h = ufl.CellDiameter(V.mesh)
    D = MODULUS * THICKNESS**3 / 12

    def edge_moment(u):
        return avg(dot(n, moment(u, N) * n))

    def kink(u):
        return jump(dot(N, grad(u)), n)

    a = THICKNESS * inner(hooke(stretching(u, N), N), stretching(v, N)) * dx
    a += inner(moment(u, N), bending(v, N)) * dx
    a -= (edge_moment(u) * kink(v) + edge_moment(v) * kink(u)) * dS
    return a + 5 * k**2 * D / avg(h) * kink(u) * kink(v) * dS


def walls(V):
    """The walls hold x and z. The solver finds that the roof is free to slide, and centres it."""
    ends = mesh.locate_entities_boundary(
        V.mesh, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], LENGTH)
    )
    held = V.sub(0), V.sub(2)
    return [fem.dirichletbc(0.0, fem.locate_dofs_topological(W, 1, ends), W) for W in held]


def solve(roof, k):
    """The displacement at order k, and a row of the table."""
    V = fem.functionspace(roof, ("VEM", k, (3,)))
    L = -WEIGHT * ufl.TestFunction(V)[2] * dx
    uh = fem.Function(V, name="displacement")
    LinearProblem(stiffness(V, k), L, bcs=walls(V), u=uh).solve()

    middle_of_side = RADIUS * math.sin(HALF_ANGLE), LENGTH / 2, RADIUS * math.cos(HALF_ANGLE)
    sag = -fem.evaluate(uh, [middle_of_side])[0, 2]
    return uh, {"dofs": runner.dofs(V), "sag": sag, "ratio": sag / SAG}


def arch_moment(uh, k):
    """The moment that bends the roof's arch, as a function that can be drawn."""
    roof = uh.function_space.mesh
    N = ufl.CellNormal(roof)
    across = ufl.cross(ufl.as_vector([0, 1, 0]), N)
    arch = fem.Function(fem.functionspace(roof, ("DG", k - 2)), name="moment")
    arch.interpolate(dot(across, moment(uh, N) * across))
    return arch


def main():
    """Solve for each order on each level, and write the last solution."""
    cells = runner.flag("--cells", type=runner.count, default=32, metavar="N", help="on level 0")
    options = runner.parse(__doc__, cells, orders=(2, 3, 4), levels=2, lowest_order=2)
    columns = {"sag": ".5f", "ratio": ".5f"}
    study = runner.Study(options, "The Scordelis–Lo roof", columns, norms={})
    uh = study.run(
        lambda level: create_roof(options.cells * 4**level), lambda roof, k, _: solve(roof, k)
    )
    arch = arch_moment(uh, options.order[-1])
    panels = [("Displacement", uh), ("Bending moment across the roof", arch)]
    runner.save(options, "shell", [(0.0, [uh, arch])], panels, view=(30, -55))


if __name__ == "__main__":
    main()
