"""Nastran's bulk data: GRID cards in their coordinate systems, and a card for each element."""

import dataclasses
from pathlib import Path

import numpy as np
from scipy.special import cosdg, sindg

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.msh.blocks import positions
from vem_petsc.io.formats.nastran.cards import Cards, bulk_data
from vem_petsc.io.parsing.limits import check_depth
from vem_petsc.io.raw_mesh import ElementBlock, RawMesh, volume_mesh
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, offsets_of

_LINES = "CBAR", "CBEAM", "CBEND", "CBUSH", "CBUSH1D", "CGAP", "CROD", "CTUBE"
# For each card: the dimension, the corners, and the most nodes.
_SHAPES = {
    **dict.fromkeys(_LINES, (1, 2, 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"], (2, 3, 3)),
    **dict.fromkeys(["CTRIA6", "CTRIAX", "CTRAX6", "CTRIAX6", "CPLSTN6", "CPLSTS6"], (2, 3, 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CQUADX4", "CPLSTN4", "CPLSTS4"], (2, 4, 4)),
    **dict.fromkeys(["CQUAD8", "CQUADX8", "CPLSTN8", "CPLSTS8"], (2, 4, 8)),
    **dict.fromkeys(["CQUAD9", "CQUAD", "CQUADX"], (2, 4, 9)),
}
_AROUND = "CTRIAX6"  # This card lists its nodes in their order around it.
_SOLIDS = "CTETRA", "CPENTA", "CHEX", "CPYRA", "CWEDGE"
# Any other card that starts so makes faces or points, or repeats the card before it.
_UNSUPPORTED = "CTR", "CQ", "CPLST", "CTAXI", "CAABSF", "EGRID", "GRIDG", "CGEN", "="
_SYSTEMS = "CORD2R", "CORD2C", "CORD2S"
_TAGS = "nastran:ref"


def read(path: Path, folder: Path) -> RawMesh:
    """The elements of a deck, with the numbers of their properties as tags."""
    cards = Cards.parse(bulk_data(path, folder))
    for name in (name.decode() for name in np.unique(cards.names) if name.isascii()):
        if name.startswith(_SOLIDS):
            raise volume_mesh(f"it has {name} cards")
        if name.startswith(_UNSUPPORTED) and name not in _SHAPES:
            raise MeshError(f"the card {name} is not supported; use GRID, CTRIA3 and CQUAD4.")
    grids = cards.named("GRID")
    if len(grids) == 0:
        raise MeshError("there are no GRID cards, so this is no Nastran deck, or it is cut off.")
    default = cards.labels(cards.named("GRDSET"), 1, 1).max(initial=0)
    systems = cards.labels(grids, 1, 1, default)[:, 0]
    points = cards.reals(grids, 2, 3)
    point_data = {}
    if _is_from_meshio(path):  # meshio keeps the references of points in the field of the system.
        point_data = {_TAGS: systems} if systems.any() else {}
    else:
        frames = _Systems(cards)
        for rows in group_rows(systems[:, None]):
            points[rows] = frames.to_basic(int(systems[rows[0]]), points[rows])

    elements, owners = _elements(cards, points)
    labels = cards.labels(grids, 0, 1)[:, 0]
    own_labels = cards.labels(owners, 0, 1)[:, 0]
    nodes = positions(labels, points, elements.nodes, elements.offsets, own_labels)
    elements = dataclasses.replace(elements, nodes=nodes, point_data=dict(point_data))
    properties = cards.labels(owners, 1, 1)[:, 0]
    return elements.with_tag_array(_TAGS, properties) if properties.any() else elements


def _is_from_meshio(path: Path) -> bool:
    with path.open("rb") as file:
        return b"written by meshio" in file.read(80)


def _elements(cards: Cards, points: Array) -> tuple[RawMesh, Array]:
    """The elements in the file's order, with the labels of their nodes; and the card of each."""
    blocks = []
    owners = [np.zeros(0, np.int64)]
    for name, (dim, corners, size) in _SHAPES.items():
        own = cards.named(name)
        nodes = cards.labels(own, 2, size)
        nodes = nodes[:, [0, 2, 4, 1, 3, 5]] if name == _AROUND else nodes
        counts = np.count_nonzero(nodes, axis=1)
        if dim == 1:  # A spring to the ground has one node, and is no line.
            own = own[counts == 2]
            nodes = nodes[counts == 2]
            counts = counts[counts == 2]
        is_whole = np.isin(counts, [corners, 2 * corners, size])
        is_whole &= ((nodes != 0) == (np.arange(size) < counts[:, None])).all(axis=1)
        if not is_whole.all():
            label = cards.labels(own[~is_whole], 0, 1)[0, 0]
            raise MeshError(
                f"{name} {label} lacks nodes: the file is cut off, or only some of its sides have "
                "a middle node, which is not supported."
            )
        for count in np.unique(counts).tolist():
            blocks.append(ElementBlock(dim, corners, nodes[counts == count, :count]))
            owners.append(own[counts == count])
    by_kind = RawMesh.of_cells(points, blocks)
    order = np.argsort(np.concatenate(owners))
    offsets = offsets_of(np.diff(by_kind.offsets)[order])
    nodes = by_kind.nodes[entries_of(by_kind.offsets, order)]
    return RawMesh(points, offsets, nodes, by_kind.shapes[order]), np.concatenate(owners)[order]


class _Systems:
    """The coordinate systems of a deck, each of which is given in another one."""

    def __init__(self, cards: Cards) -> None:
        own = cards.named(*_SYSTEMS)
        labels, parents = cards.labels(own, 0, 2).T.tolist()
        marks = cards.reals(own, 2, 9).reshape(-1, 3, 3)
        definitions = zip(cards.names[own], parents, marks, strict=True)
        self._definitions = dict(zip(labels, definitions, strict=True))

    def to_basic(self, label: int, points: Array, depth: int = 0) -> Array:
        """The Cartesian coordinates of points that are given in a system."""
        if label == 0:
            return points
        check_depth(depth, "its coordinate systems")
        if label not in self._definitions:
            raise MeshError(
                f"the coordinate system {label} is no {', '.join(_SYSTEMS)}; others, such as "
                "CORD1R, are not supported."
            )
        name, parent, marks = self._definitions[label]
        a, b, c = points.T
        if name == b"CORD2C":
            points = np.column_stack([a * cosdg(b), a * sindg(b), c])
        elif name == b"CORD2S":  # The first angle is measured from the z axis.
            across = a * sindg(b)
            points = np.column_stack([across * cosdg(c), across * sindg(c), a * cosdg(b)])
        origin, on_z, in_xz = self.to_basic(parent, marks, depth + 1)
        z = on_z - origin
        y = np.cross(z, in_xz - origin)
        if not y.any():
            raise MeshError(f"the three points of the coordinate system {label} are on one line.")
        axes = np.stack([np.cross(y, z), y, z])
        return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
