"""The border between Python and PETSc's solvers: callbacks going in, and errors coming out."""

import contextlib
import copy
import ctypes
import re
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from vem_petsc.errors import MethodError
from vem_petsc.parallel.runtime import PETSc

SETS_UP_FIRST = PETSc.Sys.getVersion() >= (3, 26)
"""Whether a KSP sets itself up before it calls the method that starts each solve."""

_CALLBACK_FAILED = 83  # PETSC_ERR_USER
_WITHOUT_VECTORS = re.compile(
    r"__\w+|its|reason|norm|[ard]tol|max_it|is_\w+|history|prefix|comm|handle|view|destroy|[gs]et"
    r"(IterationNumber|ConvergedReason|ResidualNorm|Tolerances|ConvergenceHistory|Type|NormType"
    r"|OptionsPrefix|InitialGuessNonzero|ErrorIfNotConverged|Comm)"
).fullmatch


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A callback that does not keep the method's object alive, and does nothing once it is gone.

    Python cannot see a cycle that passes through PETSc, and would never free it.
    """
    reference = weakref.WeakMethod(method)

    def call(*arguments: Any) -> Any:
        bound = reference()
        return None if bound is None else bound(*arguments)

    return call


class SNES(PETSc.SNES):
    """A SNES that can keep its problem alive."""


class TS(PETSc.TS):
    """A TS that can keep its problem alive."""


def owning(solver: SNES | TS, problem: object) -> Any:
    """Another handle on a solver, for users, whose callbacks live as long as the handle does."""
    handle = copy.copy(solver)
    handle.problem = problem
    return handle


class KSP(PETSc.KSP):
    """A KSP that calls `before_use` ahead of all that could involve its matrix or its vectors."""

    def __getattribute__(self, name: str) -> Any:
        own = super().__getattribute__("__dict__")
        if name in ("pc", "getPC") and own.get("guarded_pc") == PETSc.KSP.getPC(self):
            return own["guarded_pc"] if name == "pc" else lambda: own["guarded_pc"]
        if not _WITHOUT_VECTORS(name):
            own.get("before_use", lambda: None)()
        return super().__getattribute__(name)


class PC(PETSc.PC):
    """A PC that calls `before_use` unless it is only asked for its type."""

    def __getattribute__(self, name: str) -> Any:
        if not re.fullmatch(r"__\w+|getType|type|handle|comm", name):
            super().__getattribute__("__dict__").get("before_use", lambda: None)()
        return super().__getattribute__(name)


def guarded(ksp: KSP, pc: PC, before_use: Callable[[], None]) -> KSP:
    """Other handles on a KSP and on its PC, for users."""
    handle, inner = copy.copy(ksp), copy.copy(pc)
    handle.guarded_pc, handle.before_use, inner.before_use = inner, before_use, before_use
    return handle


def around_each_solve(
    ksp: PETSc.KSP, before: Callable[[], None], after: Callable[[], None]
) -> None:
    """Call two methods at the start and the end of each solve, whoever asks for it."""
    for name, method in (("PreSolve", weakly(before)), ("PostSolve", weakly(after))):
        if hasattr(ksp, f"set{name}"):
            getattr(ksp, f"set{name}")(lambda *_, method=method: method())
        else:  # Older versions of petsc4py lack what their PETSc has.
            ksp.setAttr(name, function := _for_c(method))
            call_petsc(f"KSPSet{name}", ksp, function, None)


def _for_c(method: Callable[[], None]) -> Any:
    """A C function that calls the method. An exception cannot pass it, and becomes a code."""

    def hook() -> int:
        try:
            method()
        except BaseException:
            traceback.print_exc()
            return _CALLBACK_FAILED
        return 0

    return ctypes.PYFUNCTYPE(ctypes.c_int)(hook)


def call_petsc(name: str, solver: PETSc.Object, *arguments: Any) -> None:
    """Call a function of PETSc's C interface that petsc4py does not wrap."""
    function = getattr(ctypes.PyDLL(PETSc.__file__), name)
    if code := function(ctypes.c_void_p(solver.handle), *arguments):
        raise PETSc.Error(code)


def origin(error: BaseException) -> BaseException:
    """What was first raised, in Python or in PETSc, before it passed through the other."""
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__ is not None:
        error = error.__cause__
    return error


@contextlib.contextmanager
def explained(methods: Callable[[], str]) -> Iterator[None]:
    """Turn PETSc's errors in a block into a refusal of the methods that the user chose.

    What our own callbacks raised, such as `KeyboardInterrupt`, comes out as itself.
    """
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        first = origin(error)
        if not isinstance(first, PETSc.Error):
            raise first from None
        lines = [line.partition("] ")[2] for line in str(first).splitlines()]
        is_noise = re.compile(r"\(\) at |https?://").search
        cause = " ".join(line for line in lines if line and not is_noise(line)) or str(first)
        raise MethodError(
            f"PETSc cannot solve this problem with {methods()}: {cause.rstrip('.')}. Choose "
            "another method, or leave these options out to get the default."
        ) from error


def reason_name(solver: Any) -> str:
    """PETSc's name for the reason why a KSP, SNES, TS or EPS stopped."""
    reason, names = solver.getConvergedReason(), vars(type(solver).ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))
