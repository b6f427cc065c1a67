"""The equation -Δu + u = f on a torus, from a chart that is glued to itself.

One chart takes a rectangle onto the whole torus. `create_atlas` finds that opposite sides of the
rectangle meet in space and joins them, though their polygons differ. Any other surface is made in
the same way, from its own charts; `mesh.create_torus` is this one, ready made.

    python demo_torus.py
    mpirun -n 3 python demo_torus.py --order 3 --subdomains 24 -ksp_monitor
"""

import math

import numpy as np
import runner
import ufl
from runner import comm, integral

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem

R = 1.0
r = 0.4


def create_torus(cells):
    """The coordinates are lengths, round the axis and round the tube, for well-shaped cells."""

    def position(s):
        around = s[0] / R
        tube = s[1] / r
        distance = R + r * ufl.cos(tube)
        return distance * ufl.cos(around), distance * ufl.sin(around), r * ufl.sin(tube)

    width = 2 * math.pi * R
    height = 2 * math.pi * r
    rectangle = mesh.Polygon([(0, 0), (width, 0), (width, height), (0, height)])
    return mesh.create_atlas(comm, [(surface.Chart(position), rectangle, cells)])


def slices(torus, count):
    """Cell tags that cut the torus like a cake."""
    x, y, _ = fem.functionspace(torus, ("DG", 0)).tabulate_dof_coordinates().T
    numbers = np.floor(count * np.arctan2(y, x) / (2 * np.pi)).astype(int) % count
    return mesh.meshtags(torus, 2, np.arange(len(numbers)), numbers)


def solve(torus, k, subdomains):
    """Solve with the load of a known solution, as one system or subdomain by subdomain."""
    x = ufl.SpatialCoordinate(torus)
    exact = ufl.sin(3 * x[0]) * ufl.cos(2 * x[1]) + 2 * x[2]
    V = fem.functionspace(torus, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    L = (-ufl.div(ufl.grad(exact)) + exact) * v * ufl.dx
    if subdomains > 1:
        problem = JacobiProblem(a, L, subdomains=slices(torus, subdomains))
    else:
        problem = LinearProblem(a, L)
    uh = problem.solve()
    return uh, runner.errors(uh, exact) | {"sweeps": getattr(problem, "sweeps", 0)}


def main():
    """Solve for each order on each level, and write the last solution."""
    cuts = runner.flag(
        "--subdomains", type=runner.count, default=1, metavar="N", help="for JacobiProblem"
    )
    options = runner.parse(__doc__, cuts)
    count = options.subdomains
    columns = {"sweeps": "d"} if options.subdomains > 1 else {}
    study = runner.Study(
        options, "A torus", columns, major_radius=R, minor_radius=r, subdomains=count
    )
    uh = study.run(
        lambda level: create_torus(150 * 4**level), lambda torus, k, _: solve(torus, k, count)
    )
    uh.name = "u"
    area = integral(1 * ufl.dx(uh.function_space.mesh, degree=8))
    runner.say(f"The torus has area {area:.10f}; 4π²Rr is {4 * math.pi**2 * R * r:.10f}.")
    study.save("torus", [uh], "u", view=(40, -20))


if __name__ == "__main__":
    main()
