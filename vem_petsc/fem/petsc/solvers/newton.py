"""What the problems on SNES and TS share: their options, and errors inside PETSc's callbacks."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.solvers.linear import Options, Solver, default_options, reason_name
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.options import temporary_options
from vem_petsc.parallel.runtime import PETSc


class Newton(Solver):
    """Gives a SNES our linear solver, and watches over its callbacks.

    An exception that passed through PETSc would leave vectors locked. So a callback notes it and
    returns an infinite residual, on which the solver backs off or stops, and `check` raises it.

    Args:
        snes: The SNES.
        A: Its Jacobian.
        options: The user's dictionary, for the SNES and all around and inside it.
        prefix: The prefix of them all.
    """

    def __init__(
        self, snes: PETSc.SNES, A: PETSc.Mat, options: Options | None, prefix: str
    ) -> None:
        super().__init__(A, default_options(A, symmetric=False), options, prefix)
        self.snes, self._A, self._comm = snes, A, snes.comm.tompi4py()
        snes.setKSP(self.ksp)
        self.ksp.incrementTabLevel(1, snes)
        self.ksp.pc.incrementTabLevel(1, snes)
        self._error: Exception | None = None
        self._fault: FormError | None = None
        self._has_warned = False

    def is_chosen(self, *names: str) -> bool:
        """Whether the user gave one of these options."""
        return not self._chosen.isdisjoint(names)

    def value(self, name: str, default: str) -> str:
        """What the user gave for an option."""
        with self.options():
            return PETSc.Options(self._prefix or None).getString(name, default)

    @property
    def has_error(self) -> bool:
        """Whether a callback has raised an error that must end the solve."""
        return self._error is not None

    @contextlib.contextmanager
    def options(self, **defaults: Any) -> Iterator[None]:
        """Put all the options, over some more defaults, into PETSc's database for a block."""
        with temporary_options(defaults | self._defaults | self._users, self._prefix):
            yield

    def prepare(self, properties: OperatorProperties) -> None:
        """Begin a solve with an operator like this."""
        self._error = self._fault = None
        self.ksp.setOperators(self._A)  # A change of TS's type takes it away.
        if self.ksp.getType() == "preonly" or self._comm.allreduce(properties.is_advective):
            self.avoid_multigrid()

    def finish(self, properties: OperatorProperties) -> None:
        """End a solve that has converged."""
        self._has_warned = self._has_warned or properties.warn_of_oscillations(self._comm)

    def should_retry(self) -> bool:
        """If our multigrid has failed in the last solve, change to LU and say so."""
        has_failed = self.snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        is_ours = not (self.has_error or self._fault or self.is_chosen("ksp_max_it"))
        return has_failed and is_ours and self.avoid_multigrid()

    @contextlib.contextmanager
    def guard(self, out: PETSc.Vec | None = None) -> Iterator[None]:
        """Run the body of a callback, whose result, if it is a vector, is `out`."""
        try:
            yield
        except FormError as fault:  # At a trial point; a shorter step may yet succeed.
            self._fault = fault
        except Exception as error:
            self._error = self._error or error
        else:
            if not self.has_error:
                return
        if out is not None:
            out.set(np.inf)

    def guard_jacobian(self, assemble: Callable[[], object]) -> None:
        """Run the body of a Jacobian's callback. If it fails, the iteration cannot go on."""
        with self.guard():
            assemble()
            return
        self._error = self._error or self._failure("the Jacobian could not be assembled")

    def call(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call the user's code, and note any error at all as one that ends the solve."""
        try:
            if not self.has_error:
                with collective(self._comm):
                    function(*arguments)
        except Exception as error:
            self._error = error

    def check(self, failure: str | None) -> None:
        """Raise what a callback has raised, or else `ConvergenceError` if there is a failure."""
        error, self._error = self._error, None
        if error is not None:
            raise error
        if failure is not None:
            raise self._failure(failure) from self._fault

    def _failure(self, what: str) -> ConvergenceError:
        snes, prefix, causes = self.snes, self._prefix, [what]
        if snes.reason < 0:
            causes.append(f"SNES stopped with {reason_name(snes)} after {snes.its} iterations")
        if snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            causes.append(f"KSP with {reason_name(self.ksp)}")
        if self._fault is not None:
            causes.append(f"on the way, {str(self._fault).rstrip('.')}")
        return ConvergenceError(
            f"{'; '.join(causes)}. See -{prefix}snes_monitor and -{prefix}ksp_converged_reason."
        )
