"""One linear equation, posed to each class of problem."""

import numpy as np
import ufl

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem, NonlinearProblem, TransientProblem

STEADY_KINDS = ["linear", "jacobi", "nonlinear"]
KINDS = [*STEADY_KINDS, "transient"]


def halves(msh):
    """Tags for the cells on each side of x = 0.5."""
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < np.inf)
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    return mesh.meshtags(msh, 2, cells, np.isin(cells, left).astype(np.int32))


def posed(kind, a, L, bcs=(), options=None):
    """A problem for a = L, and its `solve`. A transient one takes one step, with almost no mass."""
    V = a.arguments()[0].ufl_function_space()
    keywords = {"bcs": bcs, "petsc_options": options or {}}
    u, u_t = fem.Function(V), fem.Function(V)
    if kind == "transient":
        keywords["petsc_options"] = {"ts_type": "beuler"} | keywords["petsc_options"]
        F = 1e-100 * ufl.inner(u_t, ufl.TestFunction(V)) * ufl.dx + ufl.action(a, u) - L
        problem = TransientProblem(F, u, u_t, **keywords)
        return problem, lambda: problem.solve(float(problem.time) + 1, 1)

    if kind == "nonlinear":
        problem = NonlinearProblem(ufl.action(a, u) - L, u, **keywords)
    elif kind == "jacobi":
        problem = JacobiProblem(a, L, subdomains=halves(V.mesh), **keywords)
    else:
        problem = LinearProblem(a, L, **keywords)
    return problem, problem.solve


def solved(kind, a, L, bcs=(), options=None):
    return posed(kind, a, L, bcs, options)[1]()
