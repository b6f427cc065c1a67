"""The conservative form, in which the term M u_t of a residual means d/dt (M u).

On a moving surface the mass matrix M changes with the time. PETSc's BDF steppers can difference a
*transient variable* in place of u, which here is the vector M u. The sum of that vector is the
mass, so the steps keep the mass to rounding.
"""

from collections.abc import Callable

from vem_petsc.element.derivatives import order_of
from vem_petsc.errors import FormError
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.identity import is_among


class Conservation:
    """The vector M u of an equation.

    Args:
        equation: The equation.
        move_to: Sets the problem's data to a time.
    """

    def __init__(self, equation: Equation, move_to: Callable[[float], None]) -> None:
        self._equation = equation
        self._mass = equation.operators[1]
        self._move_to = move_to
        _check(equation)
        equation.conserved_rate = equation.jacobian.createVecLeft()

        # The last step that was completed: its time, its u and its M u.
        self._time: float | None = None
        self._solution = equation.jacobian.createVecRight()
        self._conserved = equation.jacobian.createVecLeft()
        self._attempt: tuple[int, int] | None = None

    def begin_stage(self, ts: PETSc.TS) -> None:
        """Note that the data are now set for a stage of the present attempt at a step."""
        self._attempt = _attempt_of(ts)

    def complete_step(self, t: float, x: PETSc.Vec) -> None:
        """Keep M u of a finished step. It holds even if the user's callback then moves the mesh."""
        self._time = t
        self._attempt = None
        x.copy(self._solution)
        self._product(self._conserved)

    def forget_attempt(self) -> None:
        """Prepare for a new run of the TS, whose counts may repeat those of a failed run."""
        self._attempt = None

    def evaluate(self, ts: PETSc.TS, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Write M u into `out`.

        PETSc does not say for which time. Before an attempt's first stage, it asks for the start of
        the step. After that, it asks for the latest stage.
        """
        if self._attempt != _attempt_of(ts):
            if self._time == ts.getTime() and x.equal(self._solution):
                self._conserved.copy(out)
                return
            self._move_to(ts.getTime())
        self._equation.assign(x)
        self._product(out)

    def _product(self, out: PETSc.Vec) -> None:
        self._mass.assemble().mult(self._equation.unknowns[0].x.petsc_vec, out)


def _attempt_of(ts: PETSc.TS) -> tuple[int, int]:
    """What identifies an attempt at a step."""
    return ts.getStepNumber(), ts.getStepRejections()


def _check(equation: Equation) -> None:
    """Refuse an equation whose terms with u_t are not the derivative of M u."""
    mass = equation.operators[1].form
    if any(is_among(unknown, mass.inputs) for unknown in equation.unknowns):
        raise FormError("with conservative=True, the coefficient of u_t must not read u or u_t.")
    for integrand in mass.integrands:
        for terms in integrand.blocks.values():
            if any(order_of(of_test) > order_of(of_trial) for of_test, of_trial in terms):
                raise FormError(
                    "with conservative=True, u_t must not multiply a derivative of the test "
                    "function, as in SUPG: that term is no derivative of a conserved quantity."
                )
