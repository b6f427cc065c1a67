"""The computation that a tape records. `pipeline` gathers its inputs, and names them."""

import dataclasses
from collections.abc import Hashable, Sequence

from vem_petsc.batches.batch import Batch, HasDofs
from vem_petsc.element.cell.frames import IDENTITY, Frames
from vem_petsc.element.projectors import Element
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.integrands.integrand import GEOMETRY_ON_TAPE
from vem_petsc.forms.regions import EntityBatch
from vem_petsc.forms.rules import PointRule
from vem_petsc.integration.integrator import Integrator, KernelSpec
from vem_petsc.kernels import linalg
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.kernels.tape import Arrays
from vem_petsc.symbolic.graph import Source
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.identity import is_among

MOMENTS = "enhanced moments"
"""With an element's two degrees, this names an input or a result that one form hands to another."""


def num_lanes(specs: Sequence[KernelSpec], entities: EntityBatch) -> int:
    """The lanes that a tape fills. Only large matrices may have fewer than `WIDTH`."""
    count = entities.batches[0].count
    if count >= WIDTH:
        return WIDTH

    num_sides = max(batch.shapes.num_sides for batch in entities.batches)
    for spec in specs:
        sizes = [max(family.num_dofs(num_sides) for family in space) for space in spec.families]
        if len(sizes) == 2 and linalg.is_large(*sizes):
            return count
    return WIDTH


def is_sampled_on_tape(source: Source) -> bool:
    """Whether a tape evaluates a source itself. The values of other sources are its inputs."""
    return is_among(source, GEOMETRY_ON_TAPE) or isinstance(source, DiscreteFunction)


class _TracedBatch(Batch):
    """A batch on which a tape is recorded. Its arrays are the tape's inputs.

    It lacks all data of particular cells, which would otherwise become constants of the tape.

    Attributes:
        gathered: The dofs that the current integrand reads, keyed by function and component.
    """

    def __init__(self, model: Batch, inputs: Arrays, side: int, count: int) -> None:
        self.count = count
        self._inputs = inputs
        self.metric = self.parameters = None  # type: ignore[assignment]
        self.shapes = dataclasses.replace(
            model.shapes, sides=inputs["sides", side], patches=inputs["patches", side]
        )
        self.frames = IDENTITY
        if not model.frames.is_identity:
            self.frames = Frames(inputs["scale", side], inputs["shear", side])
        self.origins = inputs["origins", side].swapaxes(0, 1)
        self.side_positions = inputs.get(("positions", side))
        self.gathered: dict[tuple[HasDofs, int], Array] = {}
        self._quadratures = {}
        self._elements = {}

    def element(self, degree: int, gradient_degree: int) -> Element:
        element = super().element(degree, gradient_degree)
        name = MOMENTS, (degree, gradient_degree)
        if name in self._inputs:
            element.enhanced_moments = self._inputs[name]
        return element

    def enhanced_moments(self) -> Arrays:
        """The enhanced moments of each element that has computed Π∇, named as a tape's results."""
        return {
            (MOMENTS, degrees): element.enhanced_moments
            for degrees, element in self._elements.items()
            if element.has_elliptic_projector
        }

    def dofs(self, function: HasDofs, component: int) -> Array:
        return self.gathered[function, component]


def integrate_traced(
    specs: Sequence[KernelSpec], entities: EntityBatch, measure: str, hands_on: bool, inputs: Arrays
) -> Arrays:
    """The computation that a tape records."""
    count = num_lanes(specs, entities)
    batches = [
        _TracedBatch(model, inputs, side, count) for side, model in enumerate(entities.batches)
    ]
    rule = entities.rule
    if isinstance(rule, PointRule):
        rule = PointRule(inputs["points"], inputs["t"], rule.inside)

    outputs: dict[Hashable, Array] = {}
    for number, spec in enumerate(specs):
        integrand = spec.integrand
        for i, (function, component, side) in enumerate(integrand.operands):
            dofs = inputs[number, "dofs", i]
            function.families[component].from_stored(dofs, batches[side].shapes)
            batches[side].gathered[function, component] = dofs

        points, weights = rule(batches, spec.degrees)
        samples = integrand.program.sample(points, is_sampled_on_tape)
        leaves = [
            samples[leaf] if leaf in samples else inputs[number, "leaf", i]
            for i, leaf in enumerate(integrand.program.leaves)
        ]
        stages = integrand.stages
        steps = [inputs[number, "steps", stage] for stage in range(len(stages.steps))]
        coefficients = stages.run(steps, weights, leaves)

        results = Integrator(spec, measure, points, coefficients)(entities.is_own)
        for name, array in results.items():
            outputs[number, name] = array

    if hands_on:
        outputs |= batches[0].enhanced_moments()
    return outputs
