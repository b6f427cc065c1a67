"""An integral as one tape, which leads from the cells' corners to the tensors of all forms.

A tape is a recording of the kernel calls that `Integrator` makes; see `kernels.tape`. It depends on
the shape of the cells and on the structure of the integrands. The expressions of the coefficients
reach it as bytecode, among its inputs. So one tape serves many forms, on any mesh.

The inputs and outputs of a tape have names. For the n-th integrand, each name is a tuple that
starts with n.
"""

import enum
import functools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.forms.fields import Parameter, is_variable
from vem_petsc.forms.integrands.blocks import Slot
from vem_petsc.forms.integrands.integrand import Integrand, Operand
from vem_petsc.forms.regions import EntityBatch
from vem_petsc.forms.rules import PointRule
from vem_petsc.integration.integrator import KernelSpec
from vem_petsc.integration.traced import MOMENTS, integrate_traced, is_sampled_on_tape, num_lanes
from vem_petsc.kernels import linalg
from vem_petsc.kernels.replay.split import Replay, split
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.kernels.tape import Arrays, Tape
from vem_petsc.symbolic.graph import Source, Symbol
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache

_TAPES: Cache[Tape] = Cache(512)


class Outlook(enum.Enum):
    """What is expected to follow an assembly on the same cells. It decides what a batch keeps."""

    NOTHING = enum.auto()
    LOAD = enum.auto()  # The first assembly of some linear form.
    REPETITION = enum.auto()  # The same forms again.


def run(
    specs: Sequence[KernelSpec], entities: EntityBatch, measure: str, outlook: Outlook
) -> Sequence[Arrays]:
    """The results of `Integrator` for each spec."""
    batch = entities.batches[0]
    inputs = _fixed_inputs(specs, entities)
    for number, spec in enumerate(specs):
        dofs = {
            operand: operand.function.gather(entities.batches[operand.side], operand.component)
            for operand in spec.integrand.operands
        }
        inputs |= _variable_inputs(number, spec.integrand, dofs, constants_of(spec.integrand))

    if all(len(spec.families) == 1 for spec in specs):
        inputs |= {(MOMENTS, degrees): rows for degrees, rows in batch.handed_on.items()}
        if outlook is not Outlook.LOAD:
            batch.handed_on.clear()

    hands_on = outlook is Outlook.LOAD and measure == "dx" and not batch.handed_on
    tape = _tape(specs, entities, measure, inputs, hands_on)
    if outlook is Outlook.REPETITION and tape.calls_python:
        outputs = _run_with_kept_projectors(tape, inputs, entities.batches)
    else:
        outputs = tape(inputs, batch.num_groups)

    results: list[dict[Hashable, Array]] = [{} for _ in specs]
    for key, array in outputs.items():
        match key:
            case int(number), name:
                results[number][name] = array
            case _, (int(degree), int(gradient_degree)):
                batch.handed_on[degree, gradient_degree] = array
    return results


def replay(
    spec: KernelSpec,
    entities: EntityBatch,
    measure: str,
    dofs: Mapping[Operand, Array],
    constants: Mapping[Symbol, Array],
    vectors: Mapping[Slot, Array],
) -> Replay:
    """A linear form's tape, with all that depends only on the geometry computed in advance.

    Each call of the result reads the arrays `dofs` and `constants`, and overwrites `vectors`.
    """
    fixed = _fixed_inputs([spec], entities)
    variable = _variable_inputs(0, spec.integrand, dofs, constants)
    results: Arrays = {(0, (slot,)): array for slot, array in vectors.items()}

    tape = _tape([spec], entities, measure, fixed | variable, hands_on=False)
    parts = split(tape, tuple(variable), tuple(results))
    return Replay(parts, fixed, variable, results, entities.batches[0].num_groups)


def constants_of(integrand: Integrand) -> dict[Symbol, Array]:
    """The present value in lanes of each entry of a constant that an integrand reads."""
    symbols = (leaf.value for leaf in integrand.program.leaves)
    return {
        symbol: np.full((1, 1, WIDTH), value_of(symbol))
        for symbol in symbols
        if isinstance(symbol.source, Parameter)
    }


def value_of(symbol: Symbol) -> float:
    """The present value of an entry of a constant."""
    assert isinstance(symbol.source, Parameter)
    return float(symbol.source.value.flat[symbol.component])


def _run_with_kept_projectors(tape: Tape, inputs: Arrays, batches: Sequence[Batch]) -> Arrays:
    """Run a tape, but let the first batch keep all that follows from the cells' shapes alone.

    This pays for a tape that calls Python, as that of a bent or a huge cell does. Any other tape
    computes its projectors in the processor's cache, about as fast as it could read them.
    """
    first, *others = batches
    groups = first.num_groups
    shapes = _shape_inputs(batches)
    variable = {name: linalg.contiguous(inputs[name]) for name in inputs if name not in shapes}
    results = tape.new_results(groups)
    parts = split(tape, tuple(variable), tuple(results))

    key = tape, *(batch.key for batch in others)
    if key not in first.prepared:
        first.prepared[key] = parts.prepare(shapes, groups)
    parts.repeated.bind([*results.values(), *variable.values(), *first.prepared[key]], groups)()
    return results


def _tape(
    specs: Sequence[KernelSpec], entities: EntityBatch, measure: str, inputs: Arrays, hands_on: bool
) -> Tape:
    """The tape for some inputs, which is recorded if no earlier tape serves.

    If `hands_on`, the enhanced moments of the elements are among its results.
    """
    # The points of a `PointRule` are among the inputs.
    rule: object = entities.rule
    if isinstance(rule, PointRule):
        rule = rule.inside

    # The key has all that a recording depends on. It keeps no function and no mesh alive.
    key = (
        tuple((name, array.shape[1:]) for name, array in inputs.items()),
        tuple((batch.shapes.is_thin, batch.shapes.is_bent) for batch in entities.batches),
        rule,
        num_lanes(specs, entities),
        entities.is_own,
        hands_on,
        tuple(map(_spec_key, specs)),
    )

    def record() -> Tape:
        is_one_vector = [len(spec.families) for spec in specs] == [1]
        function = functools.partial(integrate_traced, specs, entities, measure, hands_on)
        return Tape(function, inputs, keeps_recording=is_one_vector)

    return _TAPES.get(key, record)


def _spec_key(spec: KernelSpec) -> Hashable:
    """The part of a tape's key that describes one integrand."""
    return (
        spec.integrand.structure,
        spec.integrand.stages.structure,
        spec.degrees.quadrature,
        spec.degrees.side_points,
        tuple(spec.degrees.gradients.items()),
        tuple(map(tuple, spec.families)),
    )


def _is_fixed_input(source: Source) -> bool:
    """Whether a source, such as the cells' size, is sampled outside the tape and never changes."""
    return not is_sampled_on_tape(source) and not is_variable(source)


def _shape_inputs(batches: Sequence[Batch]) -> dict[Hashable, Array]:
    """The inputs that describe the cells in their charts."""
    inputs: dict[Hashable, Array] = {}
    for side, batch in enumerate(batches):
        inputs["sides", side] = batch.shapes.sides
        inputs["patches", side] = batch.shapes.patches
        inputs["origins", side] = batch.origins.swapaxes(0, 1)
        if batch.side_positions is not None:
            inputs["positions", side] = batch.side_positions
        if not batch.frames.is_identity:
            inputs["scale", side] = batch.frames.scale
            inputs["shear", side] = batch.frames.shear
    return inputs


def _fixed_inputs(specs: Sequence[KernelSpec], entities: EntityBatch) -> dict[Hashable, Array]:
    """The inputs that are the same in every assembly: the geometry, and the bytecode."""
    inputs = _shape_inputs(entities.batches)
    if isinstance(entities.rule, PointRule):
        inputs["points"] = entities.rule.relative
        inputs["t"] = entities.rule.t

    for number, spec in enumerate(specs):
        for stage, steps in enumerate(spec.integrand.stages.steps):
            inputs[number, "steps", stage] = steps

        # Most forms have no such source, and so need no points outside the tape.
        program = spec.integrand.program
        if any(map(_is_fixed_input, program.inputs)):
            points, _ = entities.rule(entities.batches, spec.degrees)
            samples = program.sample(points, _is_fixed_input)
            for i, leaf in enumerate(program.leaves):
                if leaf in samples:
                    inputs[number, "leaf", i] = samples[leaf] + np.zeros((1, 1, WIDTH))
    return inputs


def _variable_inputs(
    number: int,
    integrand: Integrand,
    dofs: Mapping[Operand, Array],
    constants: Mapping[Symbol, Array],
) -> dict[Hashable, Array]:
    """The inputs of one integrand that may change between assemblies."""
    inputs: dict[Hashable, Array] = {}
    for i, operand in enumerate(integrand.operands):
        inputs[number, "dofs", i] = dofs[operand]
    for i, leaf in enumerate(integrand.program.leaves):
        if isinstance(leaf.value.source, Parameter):
            inputs[number, "leaf", i] = constants[leaf.value]
    return inputs
