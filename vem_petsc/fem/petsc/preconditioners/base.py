"""A description of a preconditioner, and the base class of those that are written in Python."""

import abc
import builtins
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vem_petsc.fem.petsc.callbacks import call_petsc, root_cause
from vem_petsc.fem.petsc.options import Options, ProblemOptions, with_prefix
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.runtime import PETSc

SystemGetter = Callable[[], System]
"""Returns the system whose matrix a PC has at present."""


@dataclass(frozen=True)
class Preconditioner:
    """A description of a preconditioner, which can be compared with others and installed in a PC.

    Attributes:
        type: The type of the PC.
        options: Further options of the PC. They must be active whenever the PC is set up.
        is_exact: Whether the preconditioner is a direct solver.
        context: For the type "python", the class that implements the preconditioner.
        inner: The preconditioner that the context applies to a reduced system, if it has one.
    """

    type: str
    options: Options = dataclasses.field(default_factory=dict)
    is_exact: bool = False
    context: "builtins.type[Context] | None" = None
    inner: "Preconditioner | None" = None

    def install(
        self, pc: PETSc.PC, options: ProblemOptions, get_system: SystemGetter | None = None
    ) -> None:
        """Turn a PC into this preconditioner. Only a direct solver can do without `get_system`."""
        pc.setType("none")  # An LU that has been set up would otherwise keep its package.
        call_petsc("PCSetFailedReason", pc, 0)  # PETSc would remember the last method's failure.
        pc.setType(self.type)
        if self.context is not None:
            pc.setPythonContext(self.context(options, get_system, self.inner))
        with options.active():
            pc.setFromOptions()

    def as_options(self, prefix: str) -> Options:
        """The options that choose this preconditioner for an inner solver with a prefix."""
        return with_prefix(prefix, {"pc_type": self.type, **self.options})


class _Destroyable(Protocol):
    def destroy(self) -> object: ...


class Context(abc.ABC):
    """The implementation of a PC of the type "python".

    A subclass builds an inner PC, `_inner_pc`, which does the main work, and lists in `_owned` the
    objects that `reset` must destroy.

    Attributes:
        has_failed: Whether the last set-up failed. The preconditioner then returns NaN, which stops
            the iteration on every rank.
    """

    def __init__(
        self,
        options: ProblemOptions,
        get_system: SystemGetter | None,
        inner: Preconditioner | None = None,
    ) -> None:
        self.has_failed = False
        self._options = options
        self._get_system = get_system
        self._inner_preconditioner = inner
        self._inner_pc: PETSc.PC = None
        self._transposed_pc: PETSc.PC | None = None
        self._owned: list[_Destroyable] = []

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this method whenever the matrix has changed."""
        self._drop_transposed_pc()
        self.has_failed = False
        try:
            with self._options.active():
                _, A = pc.getOperators()
                self._build(pc, A)
        except PETSc.Error as error:  # GAMG raises an error on all ranks for a singular matrix.
            if not isinstance(root_cause(error), PETSc.Error):
                raise
            self.reset(pc)
            self.has_failed = True

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this method for x ≈ A⁻¹ b."""
        if self.has_failed:
            x.array[:] = np.nan
        else:
            self._apply(b, x)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this method for x ≈ A⁻ᵀ b. SOR has no transpose, so Aᵀ gets its own PC."""
        if self._get_system is not None and self._system.is_symmetric:
            self.apply(pc, b, x)
            return

        if self._transposed_pc is None:
            _, A = pc.getOperators()
            transposed = A.transpose(PETSc.Mat())
            context = type(self)(self._options, self._get_system, self._inner_preconditioner)
            self._transposed_pc = nested_pc(pc, transposed, context)
            transposed.destroy()  # The new PC holds a reference.
        self._transposed_pc.apply(b, x)

    def reset(self, pc: PETSc.PC) -> None:
        """Free the matrices now, which Python would leave to PETSc's next garbage collection."""
        self._drop_transposed_pc()
        self._inner_pc = None
        while self._owned:
            self._owned.pop().destroy()

    destroy = reset  # PETSc does not reset a Python PC when it destroys one.

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc calls this method for -ksp_view."""
        if self._inner_pc is not None:
            self._inner_pc.view(viewer)

    @property
    def _system(self) -> System:
        assert self._get_system is not None
        return self._get_system()

    @abc.abstractmethod
    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """Set the preconditioner up for a matrix, whose rows are those of `_system`."""

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._inner_pc.apply(b, x)

    def _drop_transposed_pc(self) -> None:
        if self._transposed_pc is not None:
            self._transposed_pc.destroy()
            self._transposed_pc = None


def nested_pc(
    outer: PETSc.PC, A: PETSc.Mat, context: Context | None = None, prefix: str = ""
) -> PETSc.PC:
    """A new PC for a matrix. It works inside an outer PC, to whose prefix it appends `prefix`."""
    full_prefix = (outer.getOptionsPrefix() or "") + prefix
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(full_prefix or None)
    pc.incrementTabLevel(1, outer)
    pc.setOperators(A)
    if context is not None:
        pc.setType("python")
        pc.setPythonContext(context)
    return pc
