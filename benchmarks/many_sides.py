"""The cost of one cell as its sides grow, up to the limit of 512.

Run `python benchmarks/many_sides.py --order 2 8 --shape star`. Times are the processor's, in
seconds. The last column is the greatest growth for four times the sides; 16 is quadratic.
"""

import argparse
import time

import numpy as np
import ufl
from mpi4py import MPI

from vem_petsc import fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.forms.jacobian import derivative

SIDES = (8, 32, 128, 512)
SHAPES = ("convex", "star", "comb", "curved", "curved-star")


def one_cell(shape, sides):
    """A mesh of one cell. Curved sides are those of a cell that is lifted onto a surface."""
    turns = np.exp(2j * np.pi * np.arange(sides) / sides)
    corners = turns * (1 - 0.3 * (np.arange(sides) % 2) * shape.endswith("star"))
    if shape == "comb":
        teeth = np.arange(sides - 2)
        top = (teeth // 2 + teeth % 2) / sides * 2 + 1j * (1 - 0.7 * (teeth // 2 % 2))
        corners = np.r_[0, top[-1].real, top[::-1]]
    points = np.column_stack([corners.real, corners.imag])
    surface = (lambda x: x[2] - 0.1 * x[0] ** 2) if shape.startswith("curved") else None
    return mesh.create_mesh(MPI.COMM_SELF, [range(sides)], points, level_set=surface)


def measure(shape, sides, k):
    """The seconds for each step."""
    seconds = {}

    def timed(name, work):
        start = time.process_time()
        result = work()
        seconds[name] = time.process_time() - start
        return result

    msh = timed("mesh", lambda: one_cell(shape, sides))
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = fem.Function(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    timed("interpolation", lambda: w.interpolate(x[0] * x[1]))
    timed("action", lambda: petsc.assemble_vector(ufl.action(a, w))).destroy()
    timed("matrix", lambda: petsc.assemble_matrix(a)).destroy()
    timed("boundary", lambda: petsc.assemble_matrix(u * v * ufl.ds)).destroy()
    residual = fem.form((1 + w**2) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx)
    jacobian = derivative(residual, w)
    timed("Jacobian", lambda: petsc.assemble_matrix(jacobian)).destroy()
    problem = petsc.LinearProblem(a, v * ufl.dx)
    timed("assembly and solve", problem.solve)
    return seconds


def main():
    """Print a table for each shape and order."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, nargs="+", default=[1, 4, 8])
    parser.add_argument("--shape", choices=SHAPES, nargs="+", default=["convex"])
    arguments = parser.parse_known_args()[0]
    measure(arguments.shape[0], SIDES[0], 2)  # Loads the kernels.
    for shape in arguments.shape:
        for k in arguments.order:
            runs = [measure(shape, sides, k) for sides in SIDES]
            print(f"\n{f'{shape}, k = {k}':20}" + "".join(f"{sides:9}" for sides in SIDES))
            for step in runs[0]:
                row = np.array([run[step] for run in runs])
                growth = (row[1:] / row[:-1]).max()
                print(f"{step:20}" + "".join(f"{t:9.3f}" for t in row) + f"{growth:9.1f}")


if __name__ == "__main__":
    main()
