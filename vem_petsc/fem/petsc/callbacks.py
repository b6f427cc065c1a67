"""The border between Python and PETSc's solvers: callbacks going in, and errors coming out."""

import contextlib
import copy
import ctypes
import re
import traceback
import weakref
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, TypeVar

from vem_petsc.errors import MethodError
from vem_petsc.parallel.runtime import PETSc

_Solver = TypeVar("_Solver", bound=PETSc.Object)
_CALLBACK_FAILED = 83  # PETSC_ERR_USER


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A callback that does not keep the method's object alive, and does nothing once it is gone.

    Python cannot see a cycle that passes through PETSc, and would never free it.
    """
    reference = weakref.WeakMethod(method)

    def call(*arguments: Any, **keywords: Any) -> Any:
        bound = reference()
        return None if bound is None else bound(*arguments, **keywords)

    return call


class SNES(PETSc.SNES):
    """A SNES that can keep its problem alive."""

    def setVariableBounds(self, xl: PETSc.Vec, xu: PETSc.Vec) -> None:
        """Set the bounds, and note them, since older versions of petsc4py cannot give them back."""
        super().setVariableBounds(xl, xu)
        self.setAttr("bounds", (xl, xu))


class TS(PETSc.TS):
    """A TS that can keep its problem alive."""


def owning(solver: _Solver, problem: object) -> _Solver:
    """Another handle on a solver, for users, whose callbacks live as long as the handle does."""
    handle = copy.copy(solver)
    handle.problem = problem
    return handle


def after_each_solve(ksp: PETSc.KSP, method: Callable[[], None]) -> None:
    """Call a method at the end of each solve, whoever asks for it."""
    call = weakly(method)
    if hasattr(ksp, "setPostSolve"):
        ksp.setPostSolve(lambda *_: call())
    else:  # Older versions of petsc4py lack what their PETSc has.
        ksp.setAttr("PostSolve", function := _for_c(call))
        call_petsc("KSPSetPostSolve", ksp, function, None)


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


def has_failed(pc: PETSc.PC) -> bool:
    """Whether a PC's set-up has failed, which only the rank with a factorisation may know."""
    reason = ctypes.c_int()
    call_petsc("PCGetFailedReason", pc, ctypes.byref(reason))
    return bool(pc.comm.tompi4py().allreduce(reason.value > 0))


def replace_line_search(snes: PETSc.SNES, old: bytes, new: bytes) -> bool:
    """Change the type of a line search if it is `old`, and say whether it was."""
    search = ctypes.c_void_p()
    name = ctypes.c_char_p()
    call_petsc("SNESGetLineSearch", snes, ctypes.byref(search))
    handle = SimpleNamespace(handle=search.value)
    call_petsc("SNESLineSearchGetType", handle, ctypes.byref(name))
    if is_old := name.value == old:
        call_petsc("SNESLineSearchSetType", handle, new)
    return is_old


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
            "another method."
        ) from error


def reason_name(solver: Any) -> str:
    """PETSc's name for the reason why a KSP, SNES, TS or EPS stopped."""
    reason = solver.getConvergedReason()
    names = vars(type(solver).ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))
