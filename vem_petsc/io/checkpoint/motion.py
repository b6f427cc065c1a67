"""Store a deformation with its mesh, and a moving mesh's position with each step of a function.

A mesh that is read follows the file. Reading a function moves it to where it was at that step.
"""

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.forms.fields import Parameter
from vem_petsc.io.checkpoint.arrays import Addition, Reader, as_damage
from vem_petsc.io.checkpoint.charts import height_of
from vem_petsc.io.checkpoint.formulas import Decoder, encoded
from vem_petsc.io.checkpoint.order import file_order
from vem_petsc.mesh.embedding import FieldState, Motion
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.surface.deformed import DeformedMetric
from vem_petsc.surface.polynomial import Polynomial
from vem_petsc.utilities.arrays import Array

_GROUP = "mesh/deformation"


class StoredConstant(Parameter):
    """A constant in the position of a mesh that was read."""

    def __init__(self, size: int) -> None:
        self._value = np.zeros(size)

    @property
    def value(self) -> Array:
        return self._value


class StoredField(Parameter):
    """A function in the position of a mesh that was read. Its `value` is its whole state."""

    def __init__(self, polynomial: Polynomial) -> None:
        self.polynomial = polynomial
        self._value = np.zeros(0)
        self._num_cells = 0

    @property
    def value(self) -> Array:
        return self._value

    def set_state(self, state: FieldState) -> None:
        """Take the state of some step."""
        self._num_cells = len(state.parameters)
        self._value = np.append(state.parameters, state.at_corners)

    def state(self) -> FieldState:
        """The state that was last set."""
        parameters, at_corners = np.split(self._value, [self._num_cells * self.polynomial.width])
        return FieldState(
            parameters.reshape(-1, self.polynomial.width),
            at_corners.reshape(-1, self.polynomial.size),
        )


def describe(motion: Motion) -> dict[str, list[list[int]]]:
    """The size of each constant, and the first parameter, the degree and the size of each field."""
    polynomials = [field.polynomial for field in motion.fields]
    return {
        "constants": [[constant.value.size] for constant in motion.constants],
        "fields": [[p.first, p.degree, p.size] for p in polynomials],
    }


def add_deformation(addition: Addition, msh: Mesh) -> None:
    """Add the deformed position in each chart, and the present values that it reads. Collective."""
    motion = msh.geometry.embedding.motion
    addition.attributes[_GROUP] = describe(motion)
    for number, metric in enumerate(msh.geometry.metrics):
        formula = encoded(metric.position, motion.constants)
        addition.arrays[f"{_GROUP}/{number}"] = formula if msh.comm.rank == 0 else formula[:0]
    add_position(addition, _GROUP, msh)


def read_deformation(reader: Reader, original: Mesh, decode: Decoder) -> Mesh:
    """The file's deformed mesh, given the mesh before the deformation. Collective."""
    description = reader.attributes(_GROUP)
    originals = original.geometry.metrics
    formulas = [reader.whole(f"{_GROUP}/{number}") for number in range(len(originals))]
    with collective(reader.comm), as_damage():
        constants = [StoredConstant(*size) for size in description["constants"]]
        polynomials = [decode.polynomial(*field) for field in description["fields"]]
        decode.constants = constants
        metrics = []
        for metric, formula in zip(originals, formulas, strict=True):
            decode.height = height_of(metric)
            metrics.append(DeformedMetric(decode(formula), metric, polynomials))

    motion = Motion(constants, [StoredField(polynomial) for polynomial in polynomials])
    read_position(reader, _GROUP, original, motion)
    return original.deformed(metrics, original.geometry.cells.parameters.copy(), motion)


def check_motion(reader: Reader, msh: Mesh, subject: str) -> None:
    """Refuse to add to a file from a moving mesh, unless the file's mesh moves alike."""
    embedding = msh.geometry.embedding
    if not embedding.is_moving:
        return
    is_deformed = reader.attributes("mesh").get("is_deformed")
    if not is_deformed or reader.attributes(_GROUP) != describe(embedding.motion):
        raise MeshError(
            f"{subject} is a moving mesh, and the file's does not move like it. Begin a new "
            "checkpoint with write_mesh of the moving mesh."
        )


def add_position(addition: Addition, group: str, msh: Mesh) -> None:
    """Add the present values of all that a mesh's position reads, if it moves. Collective."""
    embedding = msh.geometry.embedding
    if not embedding.is_moving:
        return
    msh.geometry.follow_motion()
    order = file_order(msh)
    group = f"{group}/position"
    addition.attributes[group] = {}
    for number, constant in enumerate(embedding.motion.constants):
        entries = constant.value.ravel()
        addition.arrays[f"{group}/constant {number}"] = entries[: None if msh.comm.rank == 0 else 0]
    for number, state in enumerate(embedding.states):
        addition.arrays[f"{group}/cells {number}"] = order.cells.to_file(state.parameters)
        addition.arrays[f"{group}/sides {number}"] = order.sides.to_file(state.at_corners)


def read_position(reader: Reader, group: str, msh: Mesh, motion: Motion) -> None:
    """Set a motion to a stored position, if it was read from a checkpoint itself. Collective.

    A mesh of the user's own follows the user's constants and functions, which stay as they are.
    """
    group = f"{group}/position"
    is_stored = all(isinstance(source, StoredConstant | StoredField) for source in motion.inputs)
    if not (motion.inputs and is_stored and reader.on_root(lambda file: group in file)):
        return

    order = file_order(msh)
    for number, constant in enumerate(motion.constants):
        constant.value[:] = reader.whole(f"{group}/constant {number}")
    for number, field in enumerate(motion.fields):
        assert isinstance(field, StoredField)
        parameters = reader.share(f"{group}/cells {number}", order.cells.count)
        at_corners = reader.share(f"{group}/sides {number}", order.sides.count)
        field.set_state(
            FieldState(order.cells.from_file(parameters), order.sides.from_file(at_corners))
        )
