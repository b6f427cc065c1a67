"""Convert between the dofs on a cell's sides and the links that a vector stores.

A link is an independent flux or circulation on an edge; see `mesh.links`. A cell's stored dofs are
those of its sides' links, then those of any further links where three or more cells meet, then its
moments. A family whose dofs are plain values needs no conversion.
"""

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array


def from_links(stored: Array, batch: Batch, family: Family) -> Array:
    """The element's dofs. The stored ones are overwritten."""
    if family.transformation is Transformation.VALUES:
        return stored
    signs = signs_of(batch, family)
    receivers = _receivers(batch, family)
    first = signs.shape[1]
    stop = signs.shape[1] + receivers.shape[1]
    stored[:, :first] *= signs
    if stop == first:
        return stored
    dofs = linalg.empty(len(stored), stored.shape[1] - receivers.shape[1])
    dofs[:, :first] = stored[:, :first]
    dofs[:, first:] = stored[:, stop:]
    groups, rows, lanes = np.nonzero(receivers >= 0)
    inflows = stored[groups, first + rows, lanes]
    np.subtract.at(dofs, (groups, receivers[groups, rows, lanes], lanes), inflows)
    return dofs


def to_links(tensors: Array, batch: Batch, family: Family, axis: int) -> Array:
    """Change one axis of element tensors to the stored dofs. The given tensors are overwritten."""
    if family.transformation is Transformation.VALUES:
        return tensors
    lanes = tensors.shape[-1]
    view = tensors.swapaxes(1, axis)
    spread = np.s_[:, :, None, :lanes] if view.ndim == 4 else np.s_[:]
    signs = signs_of(batch, family)[spread]
    receivers = _receivers(batch, family)[spread]
    first = signs.shape[1]
    stop = signs.shape[1] + receivers.shape[1]
    further = np.take_along_axis(view, receivers.clip(0), axis=1) * np.where(receivers < 0, 0, -1)
    view[:, :first] *= signs
    if stop == first:
        return tensors
    shape = list(tensors.shape[1:-1])
    shape[axis - 1] += stop - first
    is_matrix = len(shape) == 2
    wider = (
        linalg.cell_matrices(batch.count, *shape) if is_matrix else linalg.empty(len(view), *shape)
    )
    whole = np.concatenate([view[:, :first], further, view[:, first:]], axis=1)
    wider.swapaxes(1, axis)[...] = whole[..., : wider.shape[-1]]
    return wider


def signs_of(batch: Batch, family: Family) -> Array:
    """For each of the element's dofs on the sides, the factor that takes its link to it."""
    firsts = batch.geometry.cells.polygons.offsets[batch.cells, None]
    sides = firsts + np.arange(batch.shapes.num_sides)
    signs = batch.geometry.side_links(family.transformation).signs[sides]
    return linalg.to_lanes(signs).repeat(family.dof_counts[1], axis=1)


def _receivers(batch: Batch, family: Family) -> Array:
    """For each dof of the further links, the element's dof that it flows into, or less than 0."""
    sides = batch.geometry.side_links(family.transformation).receivers[batch.cells]
    count = family.dof_counts[1]
    dofs = count * sides[:, :, None] + np.arange(count)
    return linalg.to_lanes(dofs.reshape(len(sides), sides.shape[1] * count))
