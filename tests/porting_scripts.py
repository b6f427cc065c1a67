"""Scripts for DOLFINx that do what its best-known demos do.

Each script follows `HEAD`, and ends with a list `figures` of the results that are compared.
"""

HEAD = """
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import common, default_real_type, fem, geometry, has_adios2, io, la, log, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dx, grad, inner

comm = MPI.COMM_WORLD
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

def total(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form, entity_maps=None)))

def boundary(V, marker):
    msh = (V[0] if isinstance(V, tuple) else V).mesh
    return fem.locate_dofs_topological(V, 1, mesh.locate_entities_boundary(msh, 1, marker))

def probe(u, point):
    msh = u.function_space.mesh
    x = np.array([[*point, 0.0]])
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), x)
    cells = geometry.compute_colliding_cells(msh, near, x).links(0)
    local_value = u.eval(x, cells[:1]) if len(cells) else []
    return max(comm.allgather(local_value), key=len)
"""

HEAT = """
msh = mesh.create_rectangle(comm, [[-2, -2], [2, 2]], [24, 24], mesh.CellType.quadrilateral)
V = fem.functionspace(msh, element("Q", msh.topology.cell_name(), 2, dtype=default_real_type))
uh = fem.Function(V, name="u")
uh.interpolate(lambda x: np.exp(-3 * (x[0] ** 2 + x[1] ** 2)))
bc = fem.dirichletbc(PETSc.ScalarType(0.1), boundary(V, lambda x: x[0] > -9), V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

a = fem.form((u * v + 0.05 * inner(grad(u), grad(v))) * dx)
L = fem.form(uh * v * dx)
A = petsc.assemble_matrix(a, bcs=[bc], constants=None)
A.assemble()
solver = PETSc.KSP().create(comm)
solver.setOperators(A)
solver.setTolerances(rtol=1e-10)

with io.XDMFFile(comm, "heat.xdmf", "w") as file, common.Timer("steps"):
    file.write_mesh(msh)
    linear = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    for step in range(5):
        b = fem.assemble_vector(L)
        fem.apply_lifting(b.array, [a], [[bc]])
        b.scatter_reverse(la.InsertMode.add)
        bc.set(b.array)
        solver.solve(b.petsc_vec, uh.x.petsc_vec)
        uh.x.scatter_forward()
        linear.interpolate(uh)
        file.write_function(linear, 0.05 * step)
solver.destroy()
figures = [total(uh * dx), *probe(uh, (0.1, 0.2)), common.timing("steps")[0] > 0]
"""

CAHN_HILLIARD = """
log.set_log_level(log.LogLevel.WARNING)
msh = mesh.create_unit_square(comm, 24, 24, mesh.CellType.triangle)
linear = element("Lagrange", msh.basix_cell(), 1)
W = fem.functionspace(msh, mixed_element([linear, linear]))
new, old = fem.Function(W), fem.Function(W)
new.sub(0).interpolate(lambda x: 0.6 + 0.05 * np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[1]))
new.x.scatter_forward()

c, mu = ufl.split(new)
q, v = ufl.TestFunctions(W)
c = ufl.variable(c)
F = (c - ufl.split(old)[0]) * q * dx + 2e-4 * inner(grad(mu), grad(q)) * dx
F += (mu - ufl.diff(10 * c**2 * (1 - c) ** 2, c)) * v * dx - 0.05 * inner(grad(c), grad(v)) * dx
options = {"snes_linesearch_type": "none", "snes_stol": 1e-9, "snes_rtol": 0, "snes_atol": 0} | LU
problem = petsc.NonlinearProblem(
    F, new, petsc_options_prefix="ch_", petsc_options=options, entity_maps=None
)

file = io.XDMFFile(comm, "ch/phase.xdmf", "w")
file.write_mesh(msh)
for step in range(4):
    old.x.array[:] = new.x.array
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    file.write_function(new.sub(0), step)
file.close()
figures = [total(c * dx), total((c - 0.6) ** 2 * dx)]
"""

ELASTICITY = """
msh = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [16, 8], ghost_mode=mesh.GhostMode.shared_facet)
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stress = lambda w: 2 * ufl.sym(grad(w)) + 1.5 * div(w) * ufl.Identity(2)
cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
E = fem.Function(fem.functionspace(msh, ("DG", 0)))
E.x.array[:] = np.where(mesh.compute_midpoints(msh, 2, cells)[:, 0] < 1, 3, 1)

a = fem.form(E * inner(stress(u), grad(v)) * dx)
L = fem.form(-v[1] * dx)
bc = fem.dirichletbc(np.zeros(2, E.dtype), boundary(V, lambda x: x[0] < 1e-9), V=V)
A = petsc.assemble_matrix(a, bcs=[bc])
A.assemble()
b = petsc.assemble_vector(L)
petsc.apply_lifting(b, [a], bcs=[[bc]])
b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
bc.set(b.array_w)

motions = [la.vector(V.dofmap.index_map, bs=V.dofmap.index_map_bs, dtype=E.dtype) for _ in range(3)]
dofs = [V.sub(i).dofmap.list.flatten() for i in range(2)]
points = V.tabulate_dof_coordinates()[V.dofmap.list.flatten()]
for i in range(2):
    motions[i].array[dofs[i]] = 1
    motions[2].array[dofs[i]] = (-1) ** i * points[:, 1 - i]
la.orthonormalize(motions)
assert la.is_orthonormal(motions)
A.setNearNullSpace(PETSc.NullSpace().create(vectors=[motion.petsc_vec for motion in motions]))

uh = fem.Function(V)
solver = PETSc.KSP().create(comm)
solver.setOperators(A)
solver.setTolerances(rtol=1e-10)
solver.getPC().setType("gamg")
solver.solve(b, uh.x.petsc_vec)
solver.destroy()
uh.x.scatter_forward()

Q = E.function_space
size = fem.Function(Q)
length = ufl.sqrt(inner(stress(uh), stress(uh)))
size.interpolate(fem.Expression(length, Q.element.interpolation_points))
with io.XDMFFile(comm, "stress.xdmf", "w") as file:
    file.write_mesh(msh)
    file.write_function(size)
figures = [la.norm(uh.x), la.norm(uh.x, la.Norm.linf), total(size * dx), *probe(uh, (1.9, 0.3))]
figures.append(comm.allreduce(msh.h(2, cells).max(initial=0), MPI.MAX))
"""

STOKES = """
msh = mesh.create_unit_square(comm, 16, 16)
V = fem.functionspace(msh, element("Lagrange", msh.basix_cell(), 2, shape=(2,)))
Q = fem.functionspace(msh, element("Lagrange", msh.basix_cell(), 1))
lid = fem.Function(V)
lid.interpolate(lambda x: np.stack([np.sin(np.pi * x[0]) ** 2 * (x[1] > 0.999), 0 * x[1]]))
bcs = [fem.dirichletbc(lid, boundary(V, lambda x: x[0] > -1))]

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
a = [[inner(grad(u), grad(v)) * dx, p * div(v) * dx], [div(u) * q * dx, None]]
L = [inner(fem.Constant(msh, np.zeros(2)), v) * dx, ufl.ZeroBaseForm((q,))]
uh, ph = fem.Function(V), fem.Function(Q)
options = {"ksp_type": "minres", "ksp_rtol": 1e-9, "pc_type": "fieldsplit"}
problem = petsc.LinearProblem(
    a, L, u=[uh, ph], P=[[a[0][0], None], [None, p * q * dx]], kind="nest", bcs=bcs,
    petsc_options_prefix="stokes_", petsc_options=options | {"pc_fieldsplit_type": "additive"},
)

constant = petsc.create_vector(fem.extract_function_spaces(problem.L), "nest")
constant.getNestSubVecs()[0].set(0.0)
constant.getNestSubVecs()[1].set(1.0)
constant.normalize()
problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[constant]))
problem.A.getNestSubMatrix(0, 0).setOption(PETSc.Mat.Option.SPD, True)
problem.solve()
assert problem.solver.getConvergedReason() > 0
if has_adios2:
    with io.VTXWriter(comm, "flow.bp", [uh], engine="BP4") as file:
        file.write(0.0)
figures = [total(inner(uh, uh) * dx), total((ph - total(ph * dx)) ** 2 * dx)]
figures.append(probe(uh, (0.5, 0.6))[0])
"""

MIXED_POISSON = """
msh = mesh.create_unit_square(comm, 24, 24, mesh.CellType.quadrilateral, dtype=default_real_type)
V = fem.functionspace(msh, element("RTCF", msh.basix_cell(), 1))
Q = fem.functionspace(msh, element("DQ", msh.basix_cell(), 0))
W = ufl.MixedFunctionSpace(V, Q)
x = ufl.SpatialCoordinate(msh)
(sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = ufl.extract_blocks((inner(sigma, tau) + u * div(tau) + div(sigma) * v) * dx)
L = [ufl.ZeroBaseForm((tau,)), -8 * ufl.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)) * v * dx]
P = ufl.extract_blocks((inner(sigma, tau) + div(sigma) * div(tau) + u * v) * dx)

msh.topology.create_connectivity(1, 2)
top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
inflow = fem.Function(V)
cells = mesh.compute_incident_entities(msh.topology, top, 1, 2)
inflow.interpolate(lambda x: np.vstack([0 * x[0], np.sin(4 * x[0])]), cells)
bcs = [fem.dirichletbc(inflow, fem.locate_dofs_topological(V, 1, top))]

flux = fem.Function(V, name="flux")
uh = fem.Function(Q, name="u")
options = {"ksp_type": "gmres", "ksp_rtol": 1e-9, "pc_type": "fieldsplit"}
problem = petsc.LinearProblem(
    a, L, u=[flux, uh], P=P, kind="nest", bcs=bcs, petsc_options_prefix="mixed_",
    petsc_options=options | {"pc_fieldsplit_type": "additive"},
)
inner_solver = problem.solver.getPC().getFieldSplitSubKSP()[0]
inner_solver.getPC().setType("lu")
inner_solver.getPC().setFactorSolverType("mumps")
problem.solve()
with io.VTXWriter(comm, "mixed.bp", uh) as file:
    file.write(0.0)
figures = [total(uh * dx), total(inner(flux, flux) * dx), *probe(uh, (0.41, 0.52))]
"""

SCRIPTS = {
    "heat": (HEAT, 2e-3),
    "Cahn-Hilliard": (CAHN_HILLIARD, 1e-3),
    "elasticity": (ELASTICITY, 1e-7),
    "Stokes": (STOKES, 1e-2),
    "mixed Poisson": (MIXED_POISSON, 3e-2),
}
"""Each script, with the relative difference that the two discretisations may leave."""
