"""Conventions of DOLFINx's elements that scripts rely on without naming them."""

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from petsc4py import PETSc
from pytest import approx
from support import interpolated
from ufl import div, dot, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem import petsc

MESHES = {
    "triangles": lambda comm: mesh.create_unit_square(comm, 3, 2),
    "horseshoe": samples.horseshoe,
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("k", [1, 3])
def test_the_discrete_gradient_is_also_the_discrete_curl(comm, name, k):
    msh = MESHES[name](comm)
    V = fem.functionspace(msh, ("Lagrange", k))
    stream = fem.Function(V)
    stream.x.array[:] = np.random.default_rng(comm.rank).random(len(stream.x.array))
    stream.x.scatter_forward()

    gradient = interpolated(fem.functionspace(msh, ("N1curl", k)), grad(stream))
    rotated = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    curl = interpolated(fem.functionspace(msh, ("RT", k)), rotated)
    assert curl.x.array == approx(gradient.x.array, abs=1e-10)


@pytest.mark.parallel
def test_ams_preconditions_a_flux(comm):
    if not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("PETSc has no hypre")
    msh = mesh.create_unit_square(comm, 24, 24)
    V = fem.functionspace(msh, ("RT", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    A = petsc.assemble_matrix(fem.form((dot(u, v) + div(u) * div(v)) * dx))
    A.assemble()

    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-8, max_it=20)
    pc = ksp.getPC()
    pc.setType("hypre")
    pc.setHYPREType("ams")
    nodal = fem.functionspace(msh, ("Lagrange", 1))
    tangential = fem.functionspace(msh, ("N1curl", 1))
    pc.setHYPREDiscreteGradient(petsc.discrete_gradient(nodal, tangential))
    constants = [interpolated(V, ufl.as_vector(axis)) for axis in np.eye(2)]
    pc.setHYPRESetEdgeConstantVectors(constants[0].x.petsc_vec, constants[1].x.petsc_vec, None)

    solution, load = A.createVecs()
    load.setRandom()
    ksp.solve(load, solution)
    assert ksp.getConvergedReason() > 0


def test_only_a_joined_element_is_mixed(comm):
    msh = mesh.create_unit_square(comm, 1, 1)
    W = fem.functionspace(msh, [("Lagrange", 2, (2,)), ("RT", 1), ("DG", 0)])
    assert W.ufl_element().is_mixed
    assert not any(W.sub(i).ufl_element().is_mixed for i in range(3))
