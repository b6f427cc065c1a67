"""A DOLFINx script runs here once its imports are changed."""

import contextlib
import re

import pytest
import ufl
from porting_scripts import HEAD, SCRIPTS
from support import import_dolfinx

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import assemble_vector, create_vector
from vem_petsc.parallel.runtime import PETSc

POISSON = """
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io, mesh, plot
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

msh = mesh.create_rectangle(
    comm=MPI.COMM_WORLD,
    points=((0.0, 0.0), (2.0, 1.0)),
    n=(16, 8),
    cell_type=mesh.CellType.triangle,
)
V = fem.functionspace(msh, ("Lagrange", 2))
fdim = msh.topology.dim - 1
msh.topology.create_connectivity(fdim, msh.topology.dim)
sides = [lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[1], 0), lambda x: x[1] > 0.99]
facets = [mesh.locate_entities_boundary(msh, dim=fdim, marker=side) for side in sides]
indices = np.hstack(facets)
values = np.hstack([np.full_like(side, i) for i, side in enumerate(facets, start=1)])
order = np.argsort(indices)
tags = mesh.meshtags(msh, fdim, indices[order], values[order])
ds = ufl.Measure("ds", domain=msh, subdomain_data=tags)

x = ufl.SpatialCoordinate(msh)
n = ufl.FacetNormal(msh)
exact = ufl.sin(2 * x[0] + x[1]) + x[1] ** 2
kappa = 1 + x[0] * x[1]
alpha = fem.Constant(msh, default_scalar_type(2))
flux = kappa * ufl.dot(ufl.grad(exact), n)
g = fem.Function(V)
g.interpolate(fem.Expression(exact, V.element.interpolation_points))
left = fem.locate_dofs_topological(V=V, entity_dim=fdim, entities=tags.find(1))
right = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 2))
bcs = [fem.dirichletbc(value=g, dofs=left), fem.dirichletbc(g, right)]

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
F += ufl.div(kappa * ufl.grad(exact)) * v * ufl.dx
F += -flux * v * ds(2) + (alpha * (u - exact) - flux) * v * ds(3)
problem = LinearProblem(
    ufl.lhs(F),
    ufl.rhs(F),
    bcs=bcs,
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    petsc_options_prefix="poisson_",
)
uh = problem.solve()
uh.name = "u"

square = fem.assemble_scalar(fem.form((uh - exact) ** 2 * ufl.dx))
error = np.sqrt(msh.comm.allreduce(square, op=MPI.SUM))
with io.VTKFile(msh.comm, "u.pvd", "w") as file:
    file.write_function(uh, 0.0)
cells, types, points = plot.vtk_mesh(V)
"""

CHANNEL = """
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

msh = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
velocity = element("Lagrange", msh.basix_cell(), 2, shape=(msh.geometry.dim,))
W = fem.functionspace(msh, mixed_element([velocity, element("Lagrange", msh.basix_cell(), 1)]))
V, _ = W.sub(0).collapse()
inflow = fem.Function(V)
inflow.interpolate(lambda x: np.stack([np.sin(np.pi * x[1] / 2), 0 * x[1]]) * (x[0] < 0.01))
held = mesh.locate_entities_boundary(msh, 1, lambda x: (x[0] < 0.01) | (x[1] < 0.01))
top = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 0.99)
vertical = W.sub(0).sub(1)
bcs = [
    fem.dirichletbc(inflow, fem.locate_dofs_topological((W.sub(0), V), 1, held), W.sub(0)),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(vertical, 1, top), vertical),
]

w = fem.Function(W)
u, p = ufl.split(w)
v, q = ufl.TestFunctions(W)
F = 0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.dot(u, ufl.nabla_grad(u)), v)
F = (F - p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_type": "preonly"}
NonlinearProblem(F, w, bcs=bcs, petsc_options=options, petsc_options_prefix="flow_").solve()

uh, ph = w.sub(0).collapse(), w.sub(1).collapse()
forms = fem.form([ufl.dot(uh, uh) * ufl.dx, ph * ufl.dx, uh[1] * ufl.dx])
figures = [msh.comm.allreduce(fem.assemble_scalar(form)) for form in forms]
"""


@contextlib.contextmanager
def both_ways(script):
    """The variables of a script, run with DOLFINx and with vem-petsc."""
    import_dolfinx()
    theirs = {}
    ours = {}
    options = PETSc.Options()
    before = set(options.getAll())
    exec(script, theirs)
    for name in set(options.getAll()) - before:
        del options[name]  # DOLFINx leaves them behind.
    exec(re.sub("(?m)^from dolfinx", "from vem_petsc", script), ours)
    yield theirs, ours
    # DOLFINx's problem destroys its solver collectively. Left to the garbage collector, which
    # runs at another moment on each rank, that would hang a later test.
    theirs.clear()


@pytest.mark.parallel
def test_poisson_with_mixed_conditions(comm, folder, monkeypatch):
    monkeypatch.chdir(folder)
    with both_ways(POISSON) as (theirs, ours):
        assert theirs["error"] < 2e-4
        assert ours["error"] < 2 * theirs["error"]
        values = ours["fem"].evaluate(ours["uh"], theirs["points"])
        assert values == pytest.approx(theirs["uh"].x.array, abs=2e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("name", SCRIPTS)
def test_what_the_demos_of_dolfinx_do(comm, folder, monkeypatch, name):
    monkeypatch.chdir(folder)
    script, tolerance = SCRIPTS[name]
    with both_ways(HEAD + script) as (theirs, ours):
        assert ours["figures"] == pytest.approx(theirs["figures"], rel=tolerance)


def test_navier_stokes_with_the_elements_of_basix():
    with both_ways(CHANNEL) as (theirs, ours):
        assert ours["figures"] == pytest.approx(theirs["figures"], rel=1e-3)


@pytest.mark.parallel
def test_the_vector_of_a_time_loop(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 2))
    L = fem.form(ufl.TestFunction(V) * ufl.dx)
    for spaces in (fem.extract_function_spaces(L), fem.extract_function_spaces([L])):
        b = assemble_vector(create_vector(spaces), L)
        b.ghostUpdate(addv=True, mode=True)
        assert b.sum() == pytest.approx(1)
