"""Convert between the element's dofs on the sides of a cell and the links that a vector stores.

A link is an independent flux or circulation on an edge; see `mesh.links`. The stored dofs of a
cell come in three parts:

1. The link of each side, which equals the side's dofs up to a sign.
2. Further links, which only occur where three or more cells meet at an edge. Each flows into one
   of the cell's sides, its *receiver*.
3. The moments.

A scalar family has no links, and needs no conversion.
"""

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array


def from_links(stored: Array, batch: Batch, family: Family) -> Array:
    """The element's dofs, given the stored dofs (groups, n, lanes), which are overwritten."""
    if family.transformation is Transformation.VALUES:
        return stored
    signs = signs_of(batch, family)
    receivers = _receivers(batch, family)
    num_on_sides = signs.shape[1]
    num_further = receivers.shape[1]

    stored[:, :num_on_sides] *= signs
    if num_further == 0:
        return stored

    dofs = linalg.empty(len(stored), stored.shape[1] - num_further)
    dofs[:, :num_on_sides] = stored[:, :num_on_sides]
    dofs[:, num_on_sides:] = stored[:, num_on_sides + num_further :]

    groups, rows, lanes = np.nonzero(receivers >= 0)
    inflows = stored[groups, num_on_sides + rows, lanes]
    np.subtract.at(dofs, (groups, receivers[groups, rows, lanes], lanes), inflows)
    return dofs


def to_links(tensors: Array, batch: Batch, family: Family, axis: int) -> Array:
    """Make one axis of element tensors refer to the stored dofs. `tensors` is overwritten.

    This applies the transpose of `from_links`.
    """
    if family.transformation is Transformation.VALUES:
        return tensors
    signs = signs_of(batch, family)
    receivers = _receivers(batch, family)
    num_on_sides = signs.shape[1]
    num_further = receivers.shape[1]

    is_matrix = tensors.ndim == 4
    if is_matrix:
        num_lanes = tensors.shape[-1]
        signs = signs[:, :, None, :num_lanes]
        receivers = receivers[:, :, None, :num_lanes]

    # The row of a further link is minus the row of its receiver, before the signs are applied.
    rows = tensors.swapaxes(1, axis)
    further_signs = np.where(receivers < 0, 0, -1)
    further_rows = np.take_along_axis(rows, receivers.clip(0), axis=1) * further_signs
    rows[:, :num_on_sides] *= signs
    if num_further == 0:
        return tensors

    shape = list(tensors.shape[1:-1])
    shape[axis - 1] += num_further
    if is_matrix:
        widened = linalg.cell_matrices(batch.count, *shape)
    else:
        widened = linalg.empty(len(rows), *shape)
    parts = [rows[:, :num_on_sides], further_rows, rows[:, num_on_sides:]]
    widened.swapaxes(1, axis)[...] = np.concatenate(parts, axis=1)[..., : widened.shape[-1]]
    return widened


def has_further_links(batch: Batch, family: Family) -> bool:
    """Whether the stored dofs differ from the element's by more than their signs."""
    if family.transformation is Transformation.VALUES:
        return False
    return batch.geometry.side_links(family.transformation).receivers.shape[1] > 0


def signs_of(batch: Batch, family: Family) -> Array:
    """The factors (groups, dofs on sides, lanes), 1 or -1, that take each link to its side."""
    first_sides = batch.geometry.cells.polygons.offsets[batch.cells, None]
    sides = first_sides + np.arange(batch.shapes.num_sides)
    signs = batch.geometry.side_links(family.transformation).signs[sides]
    dofs_per_side = family.dof_counts[1]
    return linalg.to_lanes(signs).repeat(dofs_per_side, axis=1)


def _receivers(batch: Batch, family: Family) -> Array:
    """For each dof of the further links, the element's dof that it flows into.

    The shape is (groups, n, lanes). A cell with fewer further links has negative entries.
    """
    sides = batch.geometry.side_links(family.transformation).receivers[batch.cells]
    dofs_per_side = family.dof_counts[1]
    dofs = dofs_per_side * sides[:, :, None] + np.arange(dofs_per_side)
    return linalg.to_lanes(dofs.reshape(len(sides), sides.shape[1] * dofs_per_side))
