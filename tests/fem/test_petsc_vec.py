"""The PETSc vector that shares a function's memory never keeps a stale norm."""

import pytest
from pytest import approx

from vem_petsc import fem, mesh
from vem_petsc.parallel.runtime import PETSc

pytestmark = pytest.mark.parallel


def sixteen_zeros(comm):
    """A function with 16 dofs. Once they are all 2, the norm of its vector is 8."""
    return fem.Function(fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("VEM", 1)))


def write_in_place(u, array):
    u.x.array[:] = 2


def write_to_a_kept_array(u, array):
    array[:] = 2


@pytest.mark.parametrize(
    "write", [lambda u, _: u.interpolate(2.0), write_in_place, write_to_a_kept_array]
)
def test_norms_are_never_stale(comm, write):
    u = sixteen_zeros(comm)
    vec = u.x.petsc_vec
    array = u.x.array
    zero = u.x.petsc_vec.duplicate()
    zero.set(0)

    def zero_locally():
        with vec.localForm() as local:
            local.set(0)

    ways_to_clear = [lambda: vec.set(0), vec.zeroEntries, lambda: zero.copy(vec), zero_locally]
    ways_to_measure = [vec.norm, lambda: vec.copy().norm(), vec.normalize]
    for clear in ways_to_clear:
        for measure in ways_to_measure:
            clear()
            assert not array[: vec.getLocalSize()].any()
            write(u, array)
            assert measure() == approx(8)


@pytest.mark.parametrize("way", ["interpolate", "scatter_forward", "petsc_vec"])
def test_the_methods_of_the_plain_petsc_class_see_a_change(comm, way):
    u = sixteen_zeros(comm)
    vec = u.x.petsc_vec
    PETSc.Vec.set(vec, 0)
    u.x.array[:] = 2
    if way == "interpolate":
        u.interpolate(2.0)
    elif way == "scatter_forward":
        u.x.scatter_forward()
    else:
        vec = u.x.petsc_vec
    assert PETSc.Vec.norm(vec) == approx(8)

    if comm.rank == 0:  # Reading on one rank must not make it compute a norm alone.
        assert u.x.array[0] == 2
    assert PETSc.Vec.norm(vec) == approx(8)
