"""Free our derived communicators, and PETSc's garbage, when the user's communicator is freed.

Ranks drop their Python objects in different orders. So in parallel petsc4py does not destroy a
dropped PETSc object, but only marks it as garbage; version 3.18 does so on one rank too. The
garbage is freed by a collective call on the communicator of the objects.

An object that becomes garbage during that call is never freed. So the attributes and the Python
context of a PETSc object must not hold the last reference to another PETSc object.
"""

import atexit
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from vem_petsc.parallel.runtime import MPI, PETSc


@dataclass
class _Resources:
    """The communicators that we keep for as long as one of the user's communicators lives.

    Attributes:
        inner: PETSc's duplicate of the user's communicator, which holds the garbage.
        derived: The communicators that we have made from the user's, by their purpose.
    """

    inner: PETSc.Comm | None = None
    derived: dict[Hashable, MPI.Comm] = field(default_factory=dict)


# PETSc's duplicates of communicators that have been freed. Destroying a duplicate deletes an MPI
# attribute of its original. That must not happen in `_release`, while MPI is going through those
# attributes, so it is left to `free_garbage`.
_stale_duplicates: list[PETSc.Comm] = []

# If PETSc has started MPI, it also finalises MPI at exit. `_release` then runs while PETSc is half
# shut down and `isFinalized` is still false, so `_release` checks this flag too.
_exit = threading.Event()
atexit.register(_exit.set)


def _release(comm: MPI.Comm, keyval: int, resources: _Resources) -> None:
    """Free our resources. MPI calls this on all ranks when their communicator is freed."""
    if resources.inner is not None:
        _stale_duplicates.append(resources.inner)
    if _exit.is_set() or PETSc.Sys.isFinalized():
        return
    if resources.inner is not None:
        PETSc.garbage_cleanup(resources.inner)
    for derived in resources.derived.values():
        derived.Free()


_KEY = MPI.Comm.Create_keyval(delete_fn=_release)


def _resources_of(comm: MPI.Comm) -> _Resources:
    if comm.Get_attr(_KEY) is None:
        comm.Set_attr(_KEY, _Resources())
    return comm.Get_attr(_KEY)  # type: ignore[return-value]


def derived_comm(comm: MPI.Comm, purpose: Hashable, make: Callable[[], MPI.Comm]) -> MPI.Comm:
    """A communicator for some purpose, which `make` derives from `comm` at the first call.

    MPI allows only a limited number of communicators. A new one at each call would exhaust them.
    """
    derived = _resources_of(comm).derived
    if purpose not in derived:
        derived[purpose] = make()
    return derived[purpose]


def free_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped, also on derived communicators."""
    while _stale_duplicates:
        _stale_duplicates.pop(0).destroy()

    resources = _resources_of(comm)
    if resources.inner is None:
        resources.inner = PETSc.Comm(comm).duplicate()
    PETSc.garbage_cleanup(resources.inner)

    for derived in resources.derived.values():
        if derived.Get_attr(_KEY) is not None:
            free_garbage(derived)
