"""Orient the parts of a surface alike, given which neighbours agree and which disagree.

The parts are the faces of a surface mesh, or the patches of an atlas. They meet at *joints*, such
as edges. The method is to build the orientable double cover: a graph in which each part and each
joint has two nodes, a front and a back. A connected surface is orientable if its cover has two
components, and each component is then one of its two orientations.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.parallel.components import component_labels
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.utilities.arrays import Array

_FRONT_AND_BACK = np.array([0, 1])


class Orientation(NamedTuple):
    """Consistent signs for the parts of some surfaces. Each array has an entry for each part.

    Attributes:
        signs: 1 or -1, such that neighbours agree. The first part of each surface has the sign 1.
        surfaces: A label that is equal for the parts of a connected surface, on any rank.
        is_one_sided: Whether the part's surface has no orientation. Its signs then mean nothing.
    """

    signs: Array
    surfaces: Array
    is_one_sided: Array


def orient_alike(
    joint_map: IndexMap, num_parts: int, parts: Array, joints: Array, is_flipped: Array
) -> Orientation:
    """Orient parts that may be spread over the ranks. Collective.

    Two parts that meet at a joint agree if both are flipped there, or if neither is.

    Args:
        joint_map: How the joints are spread over the ranks.
        num_parts: The number of parts on this rank.
        parts: (n,), the part in each of n meetings between a part and a joint.
        joints: (n,), the local joint in each meeting.
        is_flipped: (n,), whether the part's front meets the joint's back.
    """
    ghost_nodes = (2 * joint_map.ghosts[:, None] + _FRONT_AND_BACK).ravel()
    joint_node_map = IndexMap(joint_map.comm, 2 * joint_map.size_local, ghost_nodes)
    part_nodes = 2 * parts[:, None] + _FRONT_AND_BACK
    joint_nodes = 2 * joints[:, None] + (is_flipped[:, None] ^ _FRONT_AND_BACK)

    labels = component_labels(
        joint_node_map, 2 * num_parts, part_nodes.ravel(), joint_nodes.ravel()
    )
    fronts, backs = labels.reshape(-1, 2).T
    return Orientation(
        signs=np.where(fronts < backs, 1.0, -1.0),
        surfaces=np.minimum(fronts, backs),
        is_one_sided=fronts == backs,
    )
