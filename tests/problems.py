"""One linear equation, posed to each class of problem."""

import numpy as np
import ufl

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem, NonlinearProblem, TransientProblem

KINDS = ["linear", "jacobi", "nonlinear", "transient"]


def halves(msh):
    """Tags for the cells on each side of x = 0.5."""
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < np.inf)
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    return mesh.meshtags(msh, 2, cells, np.isin(cells, left).astype(np.int32))


def posed(kind, a, L, bcs=(), options=None):
    """A problem for a = L, and its `solve`. In time, that takes one endless implicit step."""
    V = a.arguments()[0].ufl_function_space()
    given = {"bcs": bcs, "petsc_options": options or {}}
    u, u_t = fem.Function(V), fem.Function(V)
    if kind == "transient":
        given["petsc_options"] = {"ts_type": "beuler"} | given["petsc_options"]
        F = 1e-100 * ufl.inner(u_t, ufl.TestFunction(V)) * ufl.dx + ufl.action(a, u) - L
        problem = TransientProblem(F, u, u_t, **given)
        return problem, lambda: problem.solve(float(problem.time) + 1, 1)
    if kind == "nonlinear":
        problem = NonlinearProblem(ufl.action(a, u) - L, u, **given)
    elif kind == "jacobi":
        problem = JacobiProblem(a, L, subdomains=halves(V.mesh), **given)
    else:
        problem = LinearProblem(a, L, **given)
    return problem, problem.solve


def solved(kind, a, L, bcs=(), options=None):
    return posed(kind, a, L, bcs, options)[1]()
