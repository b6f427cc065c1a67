"""Cell integrals as one tape, which leads from the cells' corners to the tensors of all forms.

A tape is a recording of the kernel calls that `Integrator` makes; see `kernels.tape`. It depends on
the shape of the cells and on the structure of the integrands. The expressions of the coefficients
reach it as bytecode, among its inputs. So one tape serves many forms, on any mesh.

The inputs and outputs of a tape have names. For the n-th integrand, each name is a tuple that
starts with n.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np

from vem_petsc.batches.batch import Batch, HasDofs
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.cell.frames import IDENTITY, Frames
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.forms.regions import EntityBatch
from vem_petsc.integration.integrator import Integrator, KernelSpec
from vem_petsc.kernels import linalg
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.kernels.tape import Arrays, Tape
from vem_petsc.symbolic.calculus import COORDINATE
from vem_petsc.symbolic.graph import Source
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache

_TAPES: Cache[Tape] = Cache(512)


def run(specs: Sequence[KernelSpec], entities: EntityBatch) -> Sequence[Arrays] | None:
    """The results of `Integrator` for each spec, or None in the few cases that have no tape."""
    (batch,) = entities.batches
    if not all(_suits_a_tape(spec, batch.shapes) for spec in specs):
        return None

    inputs = _geometry_inputs(batch)
    for number, spec in enumerate(specs):
        inputs |= _integrand_inputs(number, spec, batch)

    def record() -> Tape:
        return Tape(functools.partial(_integrate, specs, entities), inputs)

    tape = _TAPES.get(_tape_key(specs, entities, inputs), record)
    outputs = tape(inputs, len(batch.cells) // WIDTH)

    results: list[dict[Hashable, Array]] = [{} for _ in specs]
    for key, array in outputs.items():
        number, name = cast(tuple[int, Hashable], key)
        results[number][name] = array
    return results


def _suits_a_tape(spec: KernelSpec, shapes: Shapes) -> bool:
    """A tape cannot call LAPACK (bent cells), BLAS (large matrices) or SciPy (Bessel functions)."""
    families = {family for components in spec.families for family in components}
    for function, _ in spec.integrand.operands:
        families.update(function.space.families)
    size = max((family.num_dofs(shapes.num_sides) for family in families), default=0)

    if shapes.is_bent or linalg.is_large(size, size):
        return False
    return spec.integrand.bytecode is not None


def _tape_key(
    specs: Sequence[KernelSpec], entities: EntityBatch, inputs: Arrays
) -> tuple[object, ...]:
    """All that a recording depends on. The key keeps no function and no mesh alive."""
    (batch,) = entities.batches
    input_shapes = tuple((name, array.shape[1:]) for name, array in inputs.items())
    return input_shapes, batch.shapes.is_thin, entities.inside, tuple(map(_spec_key, specs))


def _spec_key(spec: KernelSpec) -> Hashable:
    """The part of a tape's key that describes one integrand."""
    bytecode = spec.integrand.bytecode
    assert bytecode is not None
    return (
        spec.integrand.structure,
        bytecode.num_registers,
        spec.degrees.quadrature,
        tuple(spec.degrees.gradients.items()),
        tuple(map(tuple, spec.families)),
    )


def _geometry_inputs(batch: Batch) -> dict[Hashable, Array]:
    """The inputs of a tape that describe the cells."""
    inputs: dict[Hashable, Array] = {
        "sides": batch.shapes.sides,
        "patches": batch.shapes.patches,
        "origins": batch.origins.swapaxes(0, 1),
    }
    if not batch.frames.is_identity:
        inputs["scale"] = cast(Array, batch.frames.scale)
        inputs["shear"] = cast(Array, batch.frames.shear)
    return inputs


def _is_sampled_on_tape(source: Source) -> bool:
    """Whether a tape evaluates a source itself. The values of other sources are its inputs."""
    return source is COORDINATE or isinstance(source, DiscreteFunction)


def _integrand_inputs(number: int, spec: KernelSpec, batch: Batch) -> dict[Hashable, Array]:
    """The inputs for one integrand: its functions' dofs, its other leaves, and its bytecode."""
    integrand = spec.integrand
    program = integrand.program
    assert integrand.bytecode is not None

    inputs: dict[Hashable, Array] = {}
    for i, (function, component) in enumerate(integrand.operands):
        inputs[number, "dofs", i] = batch.dofs(function, component)

    # Constants can be sampled without points, so most forms need no points outside the tape.
    other_sources = [source for source in program.inputs if not _is_sampled_on_tape(source)]
    points = None
    if not all(isinstance(source, Parameter) for source in other_sources):
        relative, _ = batch.shapes.quadrature(spec.degrees.quadrature)
        points = CellPoints(batch, relative)

    samples = program.sample([points], lambda source: not _is_sampled_on_tape(source))
    for i, leaf in enumerate(program.leaves):
        if leaf in samples:
            inputs[number, "leaf", i] = samples[leaf] + np.zeros((1, 1, WIDTH))

    inputs[number, "steps"] = integrand.bytecode.steps
    return inputs


class _TracedBatch(Batch):
    """The batch on which a tape is recorded. Its arrays are the tape's inputs.

    It lacks all data of particular cells, which would otherwise become constants of the tape.

    Attributes:
        gathered: The dofs that the current integrand reads, keyed by function and component.
    """

    def __init__(self, model: Batch, inputs: Arrays) -> None:
        self.count = WIDTH
        self.metric = self.parameters = None  # type: ignore[assignment]
        self.shapes = Shapes(inputs["sides"], inputs["patches"], model.shapes.is_thin)
        self.frames = Frames(inputs["scale"], inputs["shear"]) if "scale" in inputs else IDENTITY
        self.origins = inputs["origins"].swapaxes(0, 1)
        self.gathered: dict[tuple[HasDofs, int], Array] = {}
        self._quadratures = {}
        self._elements = {}

    def dofs(self, function: HasDofs, component: int) -> Array:
        return self.gathered[function, component]


def _integrate(specs: Sequence[KernelSpec], entities: EntityBatch, inputs: Arrays) -> Arrays:
    """The computation that a tape records."""
    batch = _TracedBatch(entities.batches[0], inputs)
    outputs: dict[Hashable, Array] = {}
    for number, spec in enumerate(specs):
        integrand = spec.integrand
        assert integrand.bytecode is not None
        batch.gathered = {
            operand: inputs[number, "dofs", i] for i, operand in enumerate(integrand.operands)
        }

        relative, weights = batch.quadrature(spec.degrees.quadrature)
        points = entities.inside(batch, relative, spec.degrees.gradients)
        samples = integrand.program.sample([points], _is_sampled_on_tape)
        leaves = [
            samples[leaf] if leaf in samples else inputs[number, "leaf", i]
            for i, leaf in enumerate(integrand.program.leaves)
        ]
        coefficients = integrand.bytecode.run(inputs[number, "steps"], weights, leaves)

        results = Integrator(spec, "dx", [points], coefficients)()
        for name, array in results.items():
            outputs[number, name] = array
    return outputs
