"""The model problems in vem-petsc. Each timing gets a mesh that is new to the library."""

import time

import model
import numpy as np
import shallow_water
import ufl
from mpi4py import MPI

from vem_petsc import fem, mesh, surface
from vem_petsc.element.cell.frames import FramedCells
from vem_petsc.fem import petsc


def create_mesh(comm, cells):
    """Voronoi polygons on the unit square."""
    return mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), cells)


def renewed(msh):
    """The same polygons as a mesh that is new to the library, which has then cached nothing."""
    rings = msh.topology.connectivity(2, 0)
    cells = np.split(rings.array, rings.offsets[1:-1])
    return mesh.create_mesh(msh.comm, cells, msh.geometry.x[:, :2])


def create_space(msh, k, shape=()):
    """The space and its boundary condition."""
    V = fem.functionspace(msh, ("VEM", k, shape))
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    return V, [fem.dirichletbc(np.zeros(shape), dofs, V)]


def create_problem(msh, k, times=None, forms=model.forms, shape=(), **options):
    """The problem. As for DOLFINx, the seconds in `times` leave `fem.form` out."""
    times = {} if times is None else times
    with model.timed(times, "seconds"):
        V, bcs = create_space(msh, k, shape)
    a, L = fem.form(forms(V, k))
    with model.timed(times, "seconds"):
        return petsc.LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_rtol": 1e-10} | options)


def assemble(msh, k):
    """All the way from the polygons to the matrix and the vector, as pypolydim goes."""
    result = {}
    msh = renewed(msh)
    with model.timed(result, "seconds"):
        FramedCells(msh.geometry.cells.polygons)  # These are the patches; it pays for its own.
    problem = create_problem(msh, k, result)
    with model.timed(result, "seconds"):
        problem.assemble()
    return result | _error(problem.solve())


def matrix_and_vector(msh, k):
    """The dof map, `assemble_matrix` and `assemble_vector`."""
    result = {}
    msh = renewed(msh)
    with model.timed(result, "seconds"):
        V, bcs = create_space(msh, k)
    a, L = fem.form(model.forms(V, k))
    with model.timed(result, "seconds"):
        A = petsc.assemble_matrix(a, bcs=bcs)
        b = petsc.assemble_vector(L)
        A.assemble()
        petsc.set_bc(b, bcs)
    uh = fem.Function(V)
    model.solve_exactly(A, b, uh)
    return result | _error(uh)


def solve(msh, k, forms=model.forms, shape=()):
    """Assemble and solve."""
    result = {}
    problem = create_problem(renewed(msh), k, result, forms, shape)
    with model.timed(result, "seconds"):
        uh = problem.solve()
    return result | _error(uh)


def system(msh, k):
    """The same for elasticity."""
    return solve(msh, k, model.elasticity, (2,))


def step(msh, k):
    """A time step's vector."""
    w = fem.Function(create_space(renewed(msh), k)[0])
    w.interpolate(lambda x: model.exact(x[0], x[1], np))
    L = fem.form(model.step(w, k))
    b = petsc.create_vector(L)
    return model.time_steps(b, w, lambda: petsc.assemble_vector(b, L))


def water(n, k, on_sphere=False, comm=MPI.COMM_SELF):
    """A state of shallow water on 2 n² triangles, in the plane or on a part of the sphere."""
    chart = surface.stereographic("north") if on_sphere else None
    msh = mesh.create_unit_square(comm, n, n, chart=chart)
    dim = msh.geometry.dim
    w = fem.Function(fem.functionspace(msh, ("DG", k, (1 + dim,))))
    w.interpolate(lambda x: shallow_water.initial_state(x, dim))
    return w


def water_residual(n, k, on_sphere=False):
    """The residual of shallow water."""
    w = water(n, k, on_sphere)
    F = fem.form(shallow_water.residual(w, k))
    b = petsc.create_vector(F)
    return shallow_water.time_residuals(b, w, lambda: petsc.assemble_vector(b, F))


def curved_water_residual(n, k):
    """The same on a part of the sphere."""
    return water_residual(n, k, on_sphere=True)


def water_step(n, k, comm=MPI.COMM_SELF, count=20):
    """The mean seconds of a step of Euler's explicit method, with all that a problem does in it.

    In place of an error, the result has the first slope's product with the state, as a residual's.
    """
    w = water(n, k, comm=comm)
    w_t = fem.Function(w.function_space)
    mass = ufl.dot(w_t, ufl.TestFunction(w.function_space)) * ufl.dx
    F = mass + shallow_water.residual(w, k)
    problem = petsc.TransientProblem(F, w, w_t, petsc_options={"ts_type": "euler"})

    first = w.copy()
    dt = 1e-4 / n
    problem.solve(dt, dt)
    change = fem.assemble_scalar(fem.form(ufl.dot(w - first, first) * ufl.dx))

    ends = []
    problem.solve(
        (shallow_water.WARM_UP + count) * dt, dt, lambda t: ends.append(time.perf_counter())
    )
    return {"seconds": (ends[-1] - ends[-1 - count]) / count, "error": abs(change) / dt}


def newton(msh, k):
    """Newton's method from zero."""
    result = {}
    V, bcs = create_space(renewed(msh), k)
    uh = fem.Function(V)
    F = model.residual(uh, k)
    with model.timed(result, "seconds"):
        petsc.NonlinearProblem(F, uh, bcs=bcs).solve()
    return result | _error(uh)


def _error(uh):
    return {"error": fem.errornorm(uh, model.solution(uh.function_space)), "dofs": len(uh.x.array)}
