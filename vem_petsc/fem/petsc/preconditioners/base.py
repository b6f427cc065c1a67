"""A preconditioner as a value that can be compared and installed, and the base of our own."""

import abc
import builtins
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vem_petsc.fem.petsc.callbacks import call_petsc, origin
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.runtime import PETSc

Describe = Callable[[], System]
"""Gives the system whose matrix a PC has just been given."""


@dataclass(frozen=True)
class Preconditioner:
    """One of PETSc's preconditioners, or one of ours.

    Attributes:
        type: The PC's type.
        options: Its further options. They must be active whenever it is set up.
        is_exact: Whether it solves the system.
        context: For the type "python", the class of its context.
        inner: What that context applies to a smaller system, if it asks for that.
    """

    type: str
    options: Options = dataclasses.field(default_factory=dict)
    is_exact: bool = False
    context: "builtins.type[Context] | None" = None
    inner: "Preconditioner | None" = None

    def install(
        self, pc: PETSc.PC, settings: ProblemOptions, describe: Describe | None = None
    ) -> None:
        """Make a PC this preconditioner. Only a factorisation can do without `describe`."""
        pc.setType("none")  # An LU keeps its package once it has been set up.
        call_petsc("PCSetFailedReason", pc, 0)  # A failure outlasts the method.
        pc.setType(self.type)
        if self.context is not None:
            pc.setPythonContext(self.context(settings, describe, self.inner))
        with settings.active():
            pc.setFromOptions()

    def prefixed(self, prefix: str) -> Options:
        """The options that choose it for an inner solver of PETSc's."""
        options = {"pc_type": self.type, **self.options}
        return {prefix + name: value for name, value in options.items()}


class _Destroyable(Protocol):
    def destroy(self) -> object: ...


class Context(abc.ABC):
    """The context of a Python PC. If its set-up fails, it gives NaN, which stops the iteration."""

    def __init__(
        self,
        settings: ProblemOptions,
        describe: Describe | None,
        inner: Preconditioner | None = None,
    ) -> None:
        self._describe = describe
        self._settings = settings
        self._inner = inner
        self._owned: list[_Destroyable] = []
        self._cycle: PETSc.PC = None  # The inner PC that does the main work.
        self._transposed: PETSc.PC | None = None
        self._has_failed = False

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        self._drop_transposed()
        self._has_failed = False
        try:
            with self._settings.active():
                self._build(pc, pc.getOperators()[1])
        except PETSc.Error as error:  # GAMG stops at a singular matrix, on all ranks.
            if not isinstance(origin(error), PETSc.Error):
                raise
            self.reset(pc)
            self._has_failed = True

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻¹ b."""
        if self._has_failed:
            x.array[:] = np.nan
        else:
            self._apply(b, x)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻ᵀ b. SOR has no transpose, so Aᵀ gets a PC of its own."""
        if self._describe is not None and self._system.is_symmetric:
            self.apply(pc, b, x)
            return
        if self._transposed is None:
            A = pc.getOperators()[1].transpose(PETSc.Mat())
            self._transposed = nested(pc, A, type(self)(self._settings, self._describe))
            A.destroy()
        self._transposed.apply(b, x)

    def reset(self, pc: PETSc.PC) -> None:
        """Free the matrices now, which Python would leave to PETSc's next garbage collection."""
        self._drop_transposed()
        self._cycle = None
        while self._owned:
            self._owned.pop().destroy()

    destroy = reset  # PETSc does not reset a Python PC that it is destroying.

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc calls this for -ksp_view."""
        if self._cycle is not None:
            self._cycle.view(viewer)

    @property
    def _system(self) -> System:
        assert self._describe is not None
        return self._describe()

    @abc.abstractmethod
    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """Set up for a matrix, which has the rows of `_system`."""

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._cycle.apply(b, x)

    def _drop_transposed(self) -> None:
        if self._transposed is not None:
            self._transposed.destroy()
            self._transposed = None


def nested(
    pc: PETSc.PC, A: PETSc.Mat, context: Context | None = None, prefix: str = ""
) -> PETSc.PC:
    """A new PC for a matrix, which works inside another and adds a prefix to that one's."""
    inner = PETSc.PC().create(A.comm)
    inner.setOptionsPrefix((pc.getOptionsPrefix() or "") + prefix or None)
    inner.incrementTabLevel(1, pc)
    inner.setOperators(A)
    if context is not None:
        inner.setType("python")
        inner.setPythonContext(context)
    return inner
