"""Read the derivatives that `ufl.derivative` has left unexpanded in a form.

UFL would differentiate the integrand, which knows nothing of the stabilisation. So the form under
the derivatives is compiled first, and differentiated afterwards.
"""

import dataclasses
import functools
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
    """A constant `scale` times the `derivative` of an expression."""

    scale: Expr
    derivative: classes.CoefficientDerivative

    @property
    def operand(self) -> Expr:
        """What is differentiated."""
        return self.derivative.ufl_operands[0]

    @property
    def pairs(self) -> list[tuple[ufl.Coefficient, Expr]]:
        """Each variable and its direction."""
        variables, changes = (each.ufl_operands for each in self.derivative.ufl_operands[1:3])
        return list(zip(variables, changes, strict=True))

    @property
    def arguments(self) -> list[ufl.Argument]:
        """The test and trial functions in its directions."""
        return extract_arguments(self.derivative.ufl_operands[2])

    @property
    def has_rules(self) -> bool:
        """Whether the user has given the derivatives of other functions."""
        return bool(self.derivative.ufl_operands[3].ufl_operands)

    @property
    def is_zero(self) -> bool:
        """Whether it has no direction, as `ufl.extract_blocks` leaves it in the other blocks."""
        return all(isinstance(change, classes.Zero) for _, change in self.pairs)

    @property
    def key(self) -> Hashable:
        """Equal for steps that do the same to their operands."""
        return tuple(map(signature, (self.scale, *self.derivative.ufl_operands[1:])))

    def of(self, operand: Expr) -> Expr:
        """The same step, taken of another expression."""
        rest = self.derivative.ufl_operands[1:]
        return self.scale * classes.CoefficientDerivative(operand, *rest)

    def __str__(self) -> str:
        variables, changes = (", ".join(map(str, each)) for each in zip(*self.pairs, strict=True))
        return f"the derivative of {self.operand} by {variables} along {changes}"


class Chain:
    """The derivatives that some integrals share. Calling it takes them of a compiled integrand.

    Attributes:
        steps: The derivatives, the innermost first.
    """

    def __init__(self, parts: Sequence[ufl.Integral]) -> None:
        self._parts = parts
        self.steps = steps_of(parts[0].integrand())
        # Arguments are numbered as they appear, and exchanged at the end if need be.
        self._given = extract_arguments(self.steps[0].operand)
        self._numbers = [each.number() for each in self._given]
        self._directions: list[Direction | None] = []
        for step in self.steps:
            found = directions.read(step.pairs, step.arguments, len(self._numbers))
            self._directions.append(None if step.has_rules else found)
            self._numbers += [each.number() for each in step.arguments]

    @property
    def first_indiscrete(self) -> int | None:
        """The first step whose direction is no change of its variables' dofs."""
        return self._directions.index(None) if None in self._directions else None

    @property
    def is_unstabilized_hessian(self) -> bool:
        """Whether it takes a functional with the default stabilisation to a matrix."""
        part = self._parts[0]
        is_default = part.integral_type() == "cell" and measures.stabilization(part, None) is None
        return is_default and not self._given and len(self._numbers) == 2

    def check_arguments(self, rank: int) -> None:
        """Raise `FormError` unless the integrals hold each of their form's arguments once."""
        if sorted(self._numbers) != list(range(rank)):
            raise FormError(
                f"{self.steps[-1]} lacks a test or trial function of its form, or is not linear "
                "in one; ufl.lhs and ufl.rhs part the bilinear terms from the linear."
            )

    def before(self, step: int) -> ufl.Form:
        """The form that a step differentiates. A lone trial function becomes a test function."""
        operands = (steps_of(part.integrand())[step].operand for part in self._parts)
        form = ufl.Form(list(map(ufl.Integral.reconstruct, self._parts, operands)))
        if [each.number() for each in form.arguments()] == [1]:
            (trial,) = form.arguments()
            return replace(form, {trial: ufl.TestFunction(trial.ufl_function_space())})
        return form

    def expanded(self, step: int) -> ufl.Form:
        """The integrals, with the derivatives up to a step taken by UFL."""
        return ufl.Form([_expanded(part, step + 1) for part in self._parts])

    def __call__(self, form: Multilinear) -> Multilinear:
        for step, direction in zip(self.steps, self._directions, strict=True):
            assert direction is not None
            form = form.along(direction).scaled(directions.entries(step.scale)[0])
        return form.transposed() if self._numbers == [1, 0] else form


def steps_of(integrand: Expr) -> list[Step]:
    """The derivatives that were taken of a whole integrand, in that order."""
    steps: list[Step] = []
    while (step := _last_step(integrand)) is not None:
        steps.insert(0, step)
        integrand = step.operand
    return steps


def as_equation(form: ufl.Form, is_symmetric: bool) -> ufl.Form:
    """A problem's form, in which the variation of an energy is stabilised as any residual is.

    If it `is_symmetric`, UFL takes all the derivatives. A form that needs no change is returned.
    """

    def count(part: ufl.Integral) -> int:
        """How many derivatives UFL is to take."""
        steps = steps_of(part.integrand())
        if is_symmetric:
            return len(steps)
        return sum(not extract_arguments(step.operand) for step in steps)

    counts = list(map(count, form.integrals()))
    return ufl.Form(list(map(_expanded, form.integrals(), counts))) if any(counts) else form


def replace(form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
    """`ufl.replace`, but without expanding the derivatives of whole integrands."""

    def replaced(integrand: Expr) -> Expr:
        step = _last_step(integrand)
        if step is None or step.has_rules:
            return ufl.replace(integrand, mapping)
        variables = []
        changes = []
        for pair in step.pairs:
            variable, change = (ufl.replace(each, mapping) for each in pair)
            for index in np.ndindex(variable.ufl_shape):
                variables.append(variable[index] if index else variable)
                changes.append(change[index] if index else change)
        return step.scale * ufl.derivative(replaced(step.operand), variables, changes)

    if not any(_last_step(part.integrand()) for part in form.integrals()):
        return ufl.replace(form, mapping)
    return ufl.Form([part.reconstruct(replaced(part.integrand())) for part in form.integrals()])


def check_unstabilized(step: Step, integrands: Iterable[Integrand]) -> None:
    """Raise `FormError` if the stabilisation of some integrands reads a variable of a step."""
    given = [*step.derivative.ufl_operands[1].ufl_operands]
    given += step.derivative.ufl_operands[3].ufl_operands[::2]
    variables = [each.origin[0] for each in given if isinstance(each, DiscreteFunction)]
    for integrand, variable in itertools.product(integrands, variables):
        corrections = integrand.corrections
        nodes = [node for each in corrections for node in (each.weights or {}).values()]
        is_factor = any(f.source is variable for each in corrections for f in each.factors)
        if is_factor or depends_on([*nodes, *nodes_in(integrand.weights)], variable):
            raise FormError(
                f"{step} cannot be exact, because the stabilisation reads the dofs of {variable}. "
                "The direction must be made of functions of that space, without "
                "coefficient_derivatives. To differentiate the integrand alone, use "
                "ufl.algorithms.expand_derivatives."
            )


def lacks_stiffness(integrand: Integrand) -> bool:
    """Whether a bilinear form has terms, other than a scalar's mass, that need stabilising."""
    needed = stabilized_terms(integrand.blocks, *integrand.spaces)
    return any(key != (VALUE, VALUE) for terms in needed.values() for key in terms)


def _expanded(part: ufl.Integral, count: int) -> ufl.Integral:
    """An integral whose first derivatives, so many, are taken by UFL."""
    if not count:
        return part
    steps = steps_of(part.integrand())
    integrand = expand_derivatives(steps[count - 1].of(steps[count - 1].operand))
    return part.reconstruct(functools.reduce(lambda e, step: step.of(e), steps[count:], integrand))


def _last_step(expression: Expr) -> Step | None:
    """An expression as a constant times a derivative, if it is one."""
    if isinstance(expression, classes.CoordinateDerivative):
        raise FormError(
            "a shape derivative, which is one by the SpatialCoordinate, is not supported."
        )
    if isinstance(expression, classes.CoefficientDerivative):
        return Step(ufl.as_ufl(1), expression)
    if isinstance(expression, classes.Division):
        orders = [expression.ufl_operands]
    elif isinstance(expression, classes.Product) and not expression.ufl_free_indices:
        orders = list(itertools.permutations(expression.ufl_operands))
    else:
        return None
    for inner, other in orders:
        if (step := _last_step(inner)) is not None and _is_constant(other):
            return dataclasses.replace(step, scale=type(expression)(step.scale, other))
    return None


def _is_constant(expression: Expr) -> bool:
    kinds = Parameter, classes.ConstantValue, classes.MultiIndex
    return all(isinstance(each, kinds) for each in traverse_unique_terminals(expression))
