"""From the labels of nodes to their positions.

Gmsh, Abaqus and Nastran give each node a *label*: an integer by which elements refer to it. Labels
may come in any order, and may have gaps.
"""

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.utilities.arrays import Array, rows_of


def resolve_labels(
    node_labels: Array, points: Array, connectivity: Array, offsets: Array, element_labels: Array
) -> Array:
    """Replace each label in a connectivity by the row of its node in `points`.

    Args:
        node_labels: (nodes,). A label may be repeated, if its point is the same each time.
        points: (nodes, 3).
        connectivity: The labels of the nodes of all elements, end to end.
        offsets: (elements + 1,), where each element starts in `connectivity`.
        element_labels: (elements,), by which an error names an element.
    """
    is_finite = np.isfinite(points).all(axis=1)
    if not is_finite.all():
        row = is_finite.argmin()
        raise MeshError(f"node {node_labels[row]} is not finite: {format_point(points[row])}.")

    order = np.argsort(node_labels, kind="stable")
    sorted_labels = node_labels[order]
    repeats = np.flatnonzero(sorted_labels[1:] == sorted_labels[:-1])
    is_moved = (points[order[repeats]] != points[order[repeats + 1]]).any(axis=1)
    if is_moved.any():
        label = sorted_labels[repeats[is_moved.argmax()]]
        raise MeshError(f"node {label} is given twice, at different places.")
    if len(node_labels) == 0:
        raise MeshError("there are no nodes; mesh the model first.")

    are_consecutive = (np.diff(sorted_labels) == 1).all()
    if are_consecutive:
        sorted_rows = connectivity - sorted_labels[0]
    else:
        sorted_rows = np.searchsorted(sorted_labels, connectivity)
    sorted_rows = sorted_rows.clip(0, len(node_labels) - 1)

    is_unknown = sorted_labels[sorted_rows] != connectivity
    if is_unknown.any():
        entry = is_unknown.argmax()
        element = element_labels[rows_of(offsets)[entry]]
        raise MeshError(
            f"element {element} names node {connectivity[entry]}, which is out of "
            f"range: none of the {len(node_labels)} nodes has that number."
        )
    return order[sorted_rows]
