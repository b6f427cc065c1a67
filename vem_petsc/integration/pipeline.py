"""Integrals over cells as one tape, from the corners to the tensors of all the forms.

A tape depends on the shape of the cells and on the structure of the integrands, but not on their
expressions, which reach it as bytecode. So it serves many forms, on any mesh.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from vem_petsc.batches.batch import Batch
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


def run(tasks: Sequence[KernelSpec], visit: EntityBatch) -> list[Arrays] | None:
    """What `Integrator` gives for each task, or None for the few cases that have no tape."""
    (batch,) = visit.batches
    if not all(_suits_a_tape(task, batch.shapes) for task in tasks):
        return None
    inputs = _geometry(batch)
    for number, task in enumerate(tasks):
        inputs |= {(number, *name): array for name, array in _data(task, batch).items()}

    shapes = tuple((name, array.shape[1:]) for name, array in inputs.items())
    key: Any = shapes, batch.shapes.is_thin, visit.inside, *map(_structure, tasks)
    tape = _TAPES.get(key, lambda: Tape(functools.partial(_integrate, tasks, visit), inputs))

    results: list[Any] = [{} for _ in tasks]
    outputs: Any = tape(inputs, len(batch.cells) // WIDTH)
    for (number, name), array in outputs.items():
        results[number][name] = array
    return results


def _suits_a_tape(task: KernelSpec, shapes: Shapes) -> bool:
    """A tape cannot call LAPACK (bent cells), BLAS (large matrices) or SciPy (Bessel functions)."""
    functions = [function.space.families for function, _ in task.integrand.operands]
    families = {family for each in (*task.families, *functions) for family in each}
    size = max((family.num_dofs(shapes.num_sides) for family in families), default=0)
    return not (shapes.is_bent or linalg.is_large(size, size) or task.integrand.bytecode is None)


def _structure(task: KernelSpec) -> Hashable:
    assert task.integrand.bytecode is not None
    degrees = task.degrees.quadrature, *task.degrees.gradients.items()
    families = map(tuple, task.families)
    return task.integrand.structure, task.integrand.bytecode.num_registers, degrees, *families


def _geometry(batch: Batch) -> dict[Hashable, Array]:
    shapes = batch.shapes
    frames = batch.frames
    origins = batch.origins.swapaxes(0, 1)
    stretching = {} if frames.is_identity else {"scale": frames.scale, "shear": frames.shear}
    return {"sides": shapes.sides, "patches": shapes.patches, "origins": origins, **stretching}  # type: ignore[dict-item]


def _is_on_tape(source: Source) -> bool:
    return source is COORDINATE or isinstance(source, DiscreteFunction)


def _data(task: KernelSpec, batch: Batch) -> dict[tuple[str, int], Array]:
    """A task's bytecode, its functions' dofs, and the values of its other sources."""
    integrand = task.integrand
    program = task.integrand.program
    assert integrand.bytecode is not None
    data = {("dofs", i): batch.dofs(*operand) for i, operand in enumerate(integrand.operands)}
    points = None
    if not all(_is_on_tape(each) or isinstance(each, Parameter) for each in program.inputs):
        points = CellPoints(batch, batch.shapes.quadrature(task.degrees.quadrature)[0])
    samples = program.sample([points], lambda source: not _is_on_tape(source))
    for i, leaf in enumerate(program.leaves):
        if leaf in samples:
            data["leaf", i] = samples[leaf] + np.zeros((1, 1, WIDTH))
    return data | {("steps", 0): integrand.bytecode.steps}


class _TracedBatch(Batch):
    """Stands for any batch of some shape while a tape is recorded.

    It lacks the data of particular cells, which would otherwise become constants of the tape.
    """

    def __init__(self, like: Batch, arrays: Arrays) -> None:
        self.count, self.metric, self.parameters = WIDTH, None, None  # type: ignore[assignment]
        self.shapes = Shapes(arrays["sides"], arrays["patches"], like.shapes.is_thin)
        self.frames = Frames(arrays["scale"], arrays["shear"]) if "scale" in arrays else IDENTITY
        self.origins = arrays["origins"].swapaxes(0, 1)
        self.known = dict[Any, Array]()
        self._rules = {}
        self._elements = {}

    def dofs(self, function: Any, component: int) -> Array:
        return self.known[function, component]


def _integrate(tasks: Sequence[KernelSpec], visit: EntityBatch, arrays: Arrays) -> Arrays:
    batch = _TracedBatch(visit.batches[0], arrays)
    results = dict[Hashable, Array]()
    for number, task in enumerate(tasks):
        integrand = task.integrand
        program = task.integrand.program
        assert integrand.bytecode is not None
        batch.known = {each: arrays[number, "dofs", i] for i, each in enumerate(integrand.operands)}
        relative, weights = batch.quadrature(task.degrees.quadrature)
        points = visit.inside(batch, relative, task.degrees.gradients)
        samples = program.sample([points], _is_on_tape)
        leaves = [
            samples[leaf] if leaf in samples else arrays[number, "leaf", i]
            for i, leaf in enumerate(program.leaves)
        ]
        coefficients = integrand.bytecode.run(arrays[number, "steps", 0], weights, leaves)
        own = Integrator(task, "dx", [points], coefficients)()
        results |= {(number, name): array for name, array in own.items()}
    return results
