"""Read the Gateaux derivatives that `ufl.derivative` has left unexpanded in a form.

UFL would differentiate the integrand, which knows nothing of the stabilisation. So the form under
the derivatives is compiled first, and is differentiated afterwards. One derivative is a `Step`, and
the nested derivatives of an integral are a `Chain`.
"""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms import measures
from vem_petsc.forms.derivatives import directions
from vem_petsc.forms.derivatives.multilinear import Direction, Multilinear
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.forms.integrands.blocks import depends_on, nodes_in
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.forms.integrands.weights import stabilized_terms
from vem_petsc.symbolic.translation import signature

SINGULAR_HESSIAN = (
    "a functional is not stabilised by default, so its second derivative may be singular. For an "
    'energy, write dx(metadata={"stabilization": 1}), or give its derivative to a problem. With '
    '{"stabilization": 0} this warning is not given.'
)


@dataclass(frozen=True)
class Step:
    """A constant times one derivative of an expression.

    Attributes:
        scale: The constant.
        derivative: UFL's node, whose four operands are the differentiated expression, the list of
            variables, the list of directions, and the user's `coefficient_derivatives`.
    """

    scale: Expr
    derivative: classes.CoefficientDerivative

    @property
    def operand(self) -> Expr:
        """The expression that is differentiated."""
        return self.derivative.ufl_operands[0]

    @property
    def variables(self) -> tuple[ufl.Coefficient, ...]:
        """The functions by which the operand is differentiated."""
        return self.derivative.ufl_operands[1].ufl_operands

    @property
    def directions(self) -> tuple[Expr, ...]:
        """The direction of each variable."""
        return self.derivative.ufl_operands[2].ufl_operands

    @property
    def dependents(self) -> tuple[ufl.Coefficient, ...]:
        """Further functions, whose derivatives the user has given as `coefficient_derivatives`."""
        functions_and_derivatives = self.derivative.ufl_operands[3].ufl_operands
        return functions_and_derivatives[::2]

    @property
    def pairs(self) -> list[tuple[ufl.Coefficient, Expr]]:
        """Each variable with its direction."""
        return list(zip(self.variables, self.directions, strict=True))

    @property
    def arguments(self) -> list[ufl.Argument]:
        """The test and trial functions in the directions."""
        return extract_arguments(self.derivative.ufl_operands[2])

    @property
    def is_zero(self) -> bool:
        """Whether all directions are zero. `ufl.extract_blocks` produces such steps."""
        return all(isinstance(direction, classes.Zero) for direction in self.directions)

    @property
    def key(self) -> Hashable:
        """A key that is equal for steps that differ only in their operands."""
        _, *settings = self.derivative.ufl_operands
        return tuple(map(signature, (self.scale, *settings)))

    def of(self, operand: Expr) -> Expr:
        """Apply this step's derivative and scale to another expression."""
        _, *settings = self.derivative.ufl_operands
        return self.scale * classes.CoefficientDerivative(operand, *settings)

    def __str__(self) -> str:
        variables = ", ".join(map(str, self.variables))
        changes = ", ".join(map(str, self.directions))
        return f"the derivative of {self.operand} by {variables} along {changes}"


class Chain:
    """The derivatives that some integrals share. Calling a chain differentiates an integrand.

    Attributes:
        steps: The derivatives, the innermost first.
    """

    def __init__(self, integrals: Sequence[ufl.Integral]) -> None:
        self._integrals = integrals
        self.steps = steps_of(integrals[0].integrand())

        # The compiled form numbers its arguments in the order in which they appear. This list has
        # UFL's number for each. If the two orders differ, the form is transposed at the end.
        innermost_arguments = extract_arguments(self.steps[0].operand)
        self._ufl_numbers = [argument.number() for argument in innermost_arguments]
        self._is_of_functional = not innermost_arguments

        self._directions: list[Direction | None] = []
        for step in self.steps:
            direction = directions.read(step.pairs, step.arguments, len(self._ufl_numbers))
            self._directions.append(None if step.dependents else direction)
            self._ufl_numbers += [argument.number() for argument in step.arguments]

    def __call__(self, integrand: Multilinear) -> Multilinear:
        for step, direction in zip(self.steps, self._directions, strict=True):
            assert direction is not None
            derivative = integrand.along(direction)
            (scale,) = directions.entries(step.scale)
            integrand = derivative.scaled(scale)
        return integrand.transposed() if self._ufl_numbers == [1, 0] else integrand

    @property
    def first_step_for_ufl(self) -> int | None:
        """The index of the first step whose direction cannot be written as a change of dofs.

        Only UFL can take such a derivative. The result is None if there is no such step.
        """
        return self._directions.index(None) if None in self._directions else None

    @property
    def is_unstabilized_hessian(self) -> bool:
        """Whether the chain gives the Hessian of a functional that is unstabilised by default."""
        integral = self._integrals[0]
        is_default = integral.integral_type() == "cell" and measures.stabilization(integral) is None
        return is_default and self._is_of_functional and len(self._ufl_numbers) == 2

    def check_arguments(self, rank: int) -> None:
        """Raise `FormError` unless the integrals hold each of their form's arguments once."""
        if sorted(self._ufl_numbers) != list(range(rank)):
            raise FormError(
                f"{self.steps[-1]} lacks a test or trial function of its form, or is not linear "
                "in one; ufl.lhs and ufl.rhs part the bilinear terms from the linear."
            )

    def operand_of(self, index: int) -> ufl.Form:
        """The form that one step differentiates. A lone trial function becomes a test function."""
        integrals = []
        for integral in self._integrals:
            step = steps_of(integral.integrand())[index]
            integrals.append(integral.reconstruct(step.operand))
        form = ufl.Form(integrals)

        if [argument.number() for argument in form.arguments()] == [1]:
            (trial,) = form.arguments()
            return replace(form, {trial: ufl.TestFunction(trial.ufl_function_space())})
        return form

    def expanded_through(self, index: int) -> ufl.Form:
        """The integrals, after UFL has taken the step `index` and all the steps before it."""
        return ufl.Form([_expanded(integral, index + 1) for integral in self._integrals])


def steps_of(integrand: Expr) -> list[Step]:
    """The derivatives that were taken of a whole integrand, the innermost first."""
    steps: list[Step] = []
    step = _outermost_step(integrand)
    while step is not None:
        steps.insert(0, step)
        step = _outermost_step(step.operand)
    return steps


def as_equation(form: ufl.Form, is_symmetric: bool) -> ufl.Form:
    """Prepare a problem's form, so that the variation of an energy is stabilised as a residual.

    The derivatives of functionals are expanded by UFL. With `is_symmetric`, all derivatives are
    expanded. If there is nothing to expand, `form` itself is returned.
    """

    def num_steps_for_ufl(integral: ufl.Integral) -> int:
        steps = steps_of(integral.integrand())
        if is_symmetric:
            return len(steps)
        return sum(not extract_arguments(step.operand) for step in steps)

    counts = [num_steps_for_ufl(integral) for integral in form.integrals()]
    if not any(counts):
        return form
    return ufl.Form(list(map(_expanded, form.integrals(), counts)))


def replace(form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
    """Like `ufl.replace`, but the derivatives of whole integrands stay unexpanded."""
    if not any(_outermost_step(integral.integrand()) for integral in form.integrals()):
        return ufl.replace(form, mapping)

    integrals = []
    for integral in form.integrals():
        integrand = _replaced(integral.integrand(), mapping)
        integrals.append(integral.reconstruct(integrand))
    return ufl.Form(integrals)


def check_unstabilized(step: Step, integrands: Iterable[Integrand]) -> None:
    """Raise `FormError` if the stabilisation of some integrands reads a variable of a step."""
    variables = []
    for function in (*step.variables, *step.dependents):
        if isinstance(function, DiscreteFunction):
            whole, _ = function.origin
            variables.append(whole)

    for integrand, variable in itertools.product(integrands, variables):
        if _stabilization_reads(integrand, variable):
            raise FormError(
                f"{step} cannot be exact, because the stabilisation reads the dofs of {variable}. "
                "The direction must be made of functions of that space, without "
                "coefficient_derivatives. To differentiate the integrand alone, use "
                "ufl.algorithms.expand_derivatives."
            )


def needs_stabilization(integrand: Integrand) -> bool:
    """Whether a bilinear form has terms, other than a scalar's mass, that need stabilising."""
    blocks = stabilized_terms(integrand.blocks, *integrand.spaces)
    return any(key != (VALUE, VALUE) for terms in blocks.values() for key in terms)


def _stabilization_reads(integrand: Integrand, function: DiscreteFunction) -> bool:
    """Whether a function is a factor of an integrand's stabilisation, or enters its weights."""
    weights = list(nodes_in(integrand.weights))
    for correction in integrand.corrections:
        if any(factor.source is function for factor in correction.factors):
            return True
        if correction.weights is not None:
            weights += correction.weights.values()
    return depends_on(weights, function)


def _replaced(integrand: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
    """Replace terminals under the derivatives of an integrand, and in their variables too."""
    step = _outermost_step(integrand)
    if step is None or step.dependents:
        return ufl.replace(integrand, mapping)

    # A variable may become a part of a mixed function, so it is given to UFL entry by entry.
    variables = []
    changes = []
    for old_variable, old_change in step.pairs:
        variable = ufl.replace(old_variable, mapping)
        change = ufl.replace(old_change, mapping)
        for index in np.ndindex(variable.ufl_shape):
            variables.append(variable[index] if index else variable)
            changes.append(change[index] if index else change)
    return step.scale * ufl.derivative(_replaced(step.operand, mapping), variables, changes)


def _expanded(integral: ufl.Integral, count: int) -> ufl.Integral:
    """An integral whose `count` innermost derivatives have been taken by UFL."""
    if count == 0:
        return integral
    steps = steps_of(integral.integrand())
    last = steps[count - 1]
    integrand = expand_derivatives(last.of(last.operand))
    for step in steps[count:]:
        integrand = step.of(integrand)
    return integral.reconstruct(integrand)


def _outermost_step(expression: Expr) -> Step | None:
    """Write an expression as a constant times a derivative; None if that is not possible."""
    if isinstance(expression, classes.CoordinateDerivative):
        raise FormError(
            "a shape derivative, which is one by the SpatialCoordinate, is not supported."
        )
    if isinstance(expression, classes.CoefficientDerivative):
        return Step(ufl.as_ufl(1), expression)

    # The derivative may be the numerator of a quotient, or either factor of a product.
    if isinstance(expression, classes.Division):
        candidates = [expression.ufl_operands]
    elif isinstance(expression, classes.Product) and not expression.ufl_free_indices:
        candidates = list(itertools.permutations(expression.ufl_operands))
    else:
        return None

    for candidate, other_operand in candidates:
        step = _outermost_step(candidate)
        if step is not None and _is_constant(other_operand):
            operation = type(expression)
            return dataclasses.replace(step, scale=operation(step.scale, other_operand))
    return None


def _is_constant(expression: Expr) -> bool:
    kinds = Parameter, classes.ConstantValue, classes.MultiIndex
    return all(isinstance(terminal, kinds) for terminal in traverse_unique_terminals(expression))
