"""The border between Python and PETSc's solvers: callbacks going in, and errors coming out.

The few functions of PETSc's C interface that petsc4py lacks are called here too, through ctypes.
"""

import contextlib
import copy
import ctypes
import re
import traceback
import weakref
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import TypeVar, cast

from vem_petsc.errors import MethodError
from vem_petsc.parallel.runtime import PETSc

_Solver = TypeVar("_Solver", bound=PETSc.Object)
_Result = TypeVar("_Result")

_CALLBACK_FAILED = 83  # PETSc's error code PETSC_ERR_USER.
_STACK_FRAME_OR_LINK = re.compile(r"\(\) at |https?://")  # In a line of PETSc's error text.


def weakly(method: Callable[..., _Result]) -> Callable[..., _Result]:
    """A callback that calls a bound method, but does not keep the method's object alive.

    Python cannot see a reference cycle that passes through PETSc, and would never free it. Once
    the object is gone, the callback does nothing and returns None.
    """
    reference = weakref.WeakMethod(method)

    def call(*arguments: object, **keywords: object) -> _Result | None:
        bound = reference()
        return None if bound is None else bound(*arguments, **keywords)

    return cast(Callable[..., _Result], call)


class SNES(PETSc.SNES):
    """A SNES that takes Python attributes, so that `owning` can attach a problem to it."""

    def setVariableBounds(self, xl: PETSc.Vec, xu: PETSc.Vec) -> None:
        """Set the bounds and store them, since older versions of petsc4py cannot return them."""
        super().setVariableBounds(xl, xu)
        self.setAttr("bounds", (xl, xu))


class TS(PETSc.TS):
    """A TS that takes Python attributes, so that `owning` can attach a problem to it."""


def owning(solver: _Solver, problem: object) -> _Solver:
    """A second handle on a solver, for the user, which keeps the solver's problem alive.

    The solver's callbacks hold the problem weakly, and would stop working once it was freed.
    """
    handle = copy.copy(solver)
    handle.problem = problem
    return handle


def after_each_solve(ksp: PETSc.KSP, method: Callable[[], None]) -> None:
    """Call a bound method at the end of each solve of a KSP, whoever starts the solve."""
    callback = weakly(method)
    if hasattr(ksp, "setPostSolve"):
        ksp.setPostSolve(lambda *_: callback())
    else:  # Older versions of petsc4py do not wrap KSPSetPostSolve.
        function = _as_c_function(callback)
        ksp.setAttr("PostSolve", function)  # The KSP must keep the function alive.
        call_petsc("KSPSetPostSolve", ksp, function, None)


def _as_c_function(callback: Callable[[], None]) -> Callable[[], int]:
    """A C function that runs a callback. An exception is printed, and becomes an error code."""

    def hook() -> int:
        try:
            callback()
        except BaseException:
            traceback.print_exc()
            return _CALLBACK_FAILED
        return 0

    return ctypes.PYFUNCTYPE(ctypes.c_int)(hook)


def call_petsc(name: str, solver: PETSc.Object, *arguments: object) -> None:
    """Call a function of PETSc's C interface, whose first argument is a solver's handle."""
    function = getattr(ctypes.PyDLL(PETSc.__file__), name)
    error_code = function(ctypes.c_void_p(solver.handle), *arguments)
    if error_code:
        raise PETSc.Error(error_code)


def has_failed(pc: PETSc.PC) -> bool:
    """Whether a PC's set-up has failed on any rank. Collective.

    The failure of a factorisation may be known only to the rank that holds the factors.
    """
    reason = ctypes.c_int()
    call_petsc("PCGetFailedReason", pc, ctypes.byref(reason))
    return bool(pc.comm.tompi4py().allreduce(reason.value > 0))


def replace_line_search(snes: PETSc.SNES, old: bytes, new: bytes) -> bool:
    """Give a line search of the type `old` the type `new`, and return whether it was changed."""
    pointer = ctypes.c_void_p()
    call_petsc("SNESGetLineSearch", snes, ctypes.byref(pointer))
    line_search = SimpleNamespace(handle=pointer.value)

    present_type = ctypes.c_char_p()
    call_petsc("SNESLineSearchGetType", line_search, ctypes.byref(present_type))
    if present_type.value != old:
        return False
    call_petsc("SNESLineSearchSetType", line_search, new)
    return True


_TransientVariable = ctypes.PYFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)


def set_transient_variable(
    ts: PETSc.TS, evaluate: Callable[[PETSc.Vec, PETSc.Vec], None], like: PETSc.Vec
) -> object:
    """Let a BDF stepper difference the result of `evaluate(x, out)`, which must not raise.

    Returns:
        The callback, which the caller must keep alive.
    """
    x = like.duplicate()
    out = like.duplicate()

    def call(_: int, their_x: int, their_out: int, context: int) -> int:
        call_petsc("VecCopy", SimpleNamespace(handle=their_x), ctypes.c_void_p(x.handle))
        evaluate(x, out)
        call_petsc("VecCopy", out, ctypes.c_void_p(their_out))
        return 0

    callback = _TransientVariable(call)
    call_petsc("TSSetTransientVariable", ts, callback, None)
    return callback


def root_cause(error: BaseException) -> BaseException:
    """The exception that was raised first, before petsc4py wrapped it on its way through PETSc."""
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__ is not None:
        error = error.__cause__
    return error


@contextlib.contextmanager
def explained(methods: Callable[[], str]) -> Iterator[None]:
    """Turn an error of PETSc in a block into a `MethodError` that names the methods in use.

    An exception from a Python callback, such as `KeyboardInterrupt`, is raised unchanged.

    Args:
        methods: Returns the methods in use, spelled as options.
    """
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        cause = root_cause(error)
        if not isinstance(cause, PETSc.Error):
            raise cause from None
        raise MethodError(
            f"PETSc cannot solve this problem with {methods()}: {_message_of(cause)}. Choose "
            "another method."
        ) from error


def _message_of(error: PETSc.Error) -> str:
    """The text of a PETSc error on one line, without rank numbers, stack frames and links."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    informative = [line for line in lines if line and not _STACK_FRAME_OR_LINK.search(line)]
    message = " ".join(informative) or str(error)
    return message.rstrip(".")


def reason_name(solver: PETSc.Object) -> str:
    """PETSc's name for the reason why a KSP, SNES, TS or EPS stopped."""
    reason = solver.getConvergedReason()
    for name, value in vars(type(solver).ConvergedReason).items():
        if value == reason:
            return name
    return str(reason)
