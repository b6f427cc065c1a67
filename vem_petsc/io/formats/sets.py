"""Named sets of nodes, sides and elements, as Abaqus and Exodus have them.

A `FileMesh` has tags only on elements. So the nodes and the sides in a set become new elements of
dimension 0 and 1.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.io.file_mesh import FileMesh, Group
from vem_petsc.utilities.arrays import Array


class EntitySet(NamedTuple):
    """A set of a file.

    Attributes:
        name: Its name, or "".
        elements: The members that the mesh has as elements already.
        new_elements: The other members: points (n, 1), or sides (n, 2) by their ends.
        tag: Its number in the file, or None if it has none.
    """

    name: str
    elements: Array = np.zeros(0, np.int64)
    new_elements: Array = np.zeros((0, 1), np.int64)
    tag: int | None = None


def with_entity_sets(mesh: FileMesh, sets: list[EntitySet]) -> FileMesh:
    """A copy of a mesh with the new elements of some sets, and with a group for each set."""
    mesh, appended_by_set = mesh.with_sets([entity_set.new_elements for entity_set in sets])
    groups = []
    for entity_set, appended in zip(sets, appended_by_set, strict=True):
        members = np.concatenate([entity_set.elements, appended])
        groups.append(Group(entity_set.name, members, entity_set.tag))
    return mesh.with_groups(groups)
