"""Nastran's bulk data: a *card* for each node, element and coordinate system.

    BEGIN BULK
    GRID    1       0       0.0     1.0     0.5     A label, a coordinate system, and coordinates.
    CTRIA3  1       7       1       2       3       A label, a property, and the labels of nodes.
    ENDDATA

`cards` splits the text into cards and fields, and `systems` converts coordinates. The properties of
the elements become their tags.
"""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import Arrays, FileMesh, volume_mesh
from vem_petsc.io.formats.element_types import (
    ElementType,
    line,
    quadrilateral,
    serendipity,
    triangle,
)
from vem_petsc.io.formats.nastran.cards import Cards, bulk_data
from vem_petsc.io.formats.nastran.systems import CoordinateSystems
from vem_petsc.io.parsing.includes import DeckFile
from vem_petsc.io.parsing.labels import resolve_labels
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, offsets_of

# The element type of each card, assuming that all its nodes are given. A card may leave out the
# middle nodes of its sides, or the node in its centre.
_TYPES = {
    **dict.fromkeys(["CBAR", "CBEAM", "CBEND", "CROD", "CTUBE"], line()),
    **dict.fromkeys(["CBUSH", "CBUSH1D", "CGAP"], line()),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"], triangle(1)),
    **dict.fromkeys(["CTRIA6", "CTRIAX", "CTRAX6", "CTRIAX6", "CPLSTN6", "CPLSTS6"], triangle(2)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CQUADX4"], quadrilateral(1)),
    **dict.fromkeys(["CPLSTN4", "CPLSTS4"], quadrilateral(1)),
    **dict.fromkeys(["CQUAD8", "CQUADX8", "CPLSTN8", "CPLSTS8"], serendipity(4, order=2)),
    **dict.fromkeys(["CQUAD9", "CQUAD", "CQUADX"], quadrilateral(2)),
}
_SOLID_PREFIXES = ("CTETRA", "CPENTA", "CHEX", "CPYRA", "CWEDGE")
# An unknown card that starts like this makes faces or points, or repeats the card before it.
# Skipping it would give a wrong mesh.
_UNSUPPORTED_PREFIXES = ("CTR", "CQ", "CPLST", "CTAXI", "CAABSF", "EGRID", "GRIDG", "CGEN", "=")
_TAG_ARRAY = "nastran:ref"

# The positions of fields within a card.
_LABEL = 0
_SYSTEM = 1  # In GRID, and in GRDSET, which gives the default for all GRID cards.
_COORDINATES = 2  # In GRID.
_PROPERTY = 1  # In an element's card.
_NODES = 2  # In an element's card.


class _ElementCards(NamedTuple):
    """The positions of some cards, and a row of node labels for each, with 0 for a blank."""

    positions: Array
    nodes: Array


def read(path: Path, folder: Path) -> FileMesh:
    """The mesh in a deck."""
    cards = Cards.parse(bulk_data(DeckFile(path, folder)))
    _check_supported(cards)
    grids = cards.named("GRID")
    if len(grids) == 0:
        raise MeshError("there are no GRID cards, so this is no Nastran deck, or it is cut off.")

    points, point_data = _points(cards, grids, _is_from_meshio(path))
    mesh, element_cards = _elements(cards, points)
    node_labels = cards.integer_field(grids, _LABEL)
    element_labels = cards.integer_field(element_cards, _LABEL)
    nodes = resolve_labels(node_labels, points, mesh.nodes, mesh.offsets, element_labels)
    mesh = dataclasses.replace(mesh, nodes=nodes, point_data=point_data)

    properties = cards.integer_field(element_cards, _PROPERTY)
    return mesh.with_tag_array(_TAG_ARRAY, properties) if properties.any() else mesh


def _check_supported(cards: Cards) -> None:
    names = [name.decode() for name in np.unique(cards.names) if name.isascii()]
    for name in names:
        if name.startswith(_SOLID_PREFIXES):
            raise volume_mesh(f"it has {name} cards")
        if name.startswith(_UNSUPPORTED_PREFIXES) and name not in _TYPES:
            raise MeshError(f"the card {name} is not supported; use GRID, CTRIA3 and CQUAD4.")


def _is_from_meshio(path: Path) -> bool:
    with path.open("rb") as file:
        return b"written by meshio" in file.read(80)


def _points(cards: Cards, grids: Array, is_from_meshio: bool) -> tuple[Array, Arrays]:
    """The Cartesian coordinates (points, 3) of the GRID cards, and the arrays on the points."""
    default_system = cards.integer_field(cards.named("GRDSET"), _SYSTEM).max(initial=0)
    system_labels = cards.integer_field(grids, _SYSTEM, default=default_system)
    points = cards.real_fields(grids, _COORDINATES, 3)

    if is_from_meshio:  # meshio stores the tags of points in the field of the coordinate system.
        point_data = Arrays()
        if system_labels.any():
            point_data[_TAG_ARRAY] = system_labels
        return points, point_data

    systems = CoordinateSystems(cards)
    for rows in group_rows(system_labels[:, None]):
        label = int(system_labels[rows[0]])
        points[rows] = systems.to_basic(label, points[rows])
    return points, {}


def _elements(cards: Cards, points: Array) -> tuple[FileMesh, Array]:
    """The elements in the deck's order, and the positions of their cards. Nodes stay as labels."""
    blocks = []
    positions_by_block = [np.zeros(0, np.int64)]
    for name, element_type in _TYPES.items():
        positions, nodes = _element_cards(cards, name, element_type)
        counts = np.count_nonzero(nodes, axis=1)
        for count in np.unique(counts).tolist():
            has_count = counts == count
            blocks.append(element_type.block(nodes[has_count, :count]))
            positions_by_block.append(positions[has_count])

    by_block = FileMesh.of_cells(points, blocks)
    positions = np.concatenate(positions_by_block)
    order = np.argsort(positions)
    offsets = offsets_of(np.diff(by_block.offsets)[order])
    nodes = by_block.nodes[entries_of(by_block.offsets, order)]
    return FileMesh(points, offsets, nodes, by_block.shapes[order]), positions[order]


def _element_cards(cards: Cards, name: str, element_type: ElementType) -> _ElementCards:
    """The cards of one name, with their corners first, and any blank nodes last."""
    dim, num_corners, _, max_nodes = element_type
    positions = cards.named(name)
    nodes = cards.integer_fields(positions, _NODES, max_nodes)
    if name == "CTRIAX6":  # This card alternates between corners and middle nodes.
        nodes = nodes[:, [0, 2, 4, 1, 3, 5]]
    if dim == 1:  # A spring to the ground has only one node, and is not a line.
        is_line = (nodes != 0).all(axis=1)
        positions = positions[is_line]
        nodes = nodes[is_line]

    counts = np.count_nonzero(nodes, axis=1)
    has_valid_count = np.isin(counts, [num_corners, 2 * num_corners, max_nodes])
    has_blanks_last = ((nodes != 0) == (np.arange(max_nodes) < counts[:, None])).all(axis=1)
    is_valid = has_valid_count & has_blanks_last
    if not is_valid.all():
        label = cards.integer_field(positions[~is_valid], _LABEL)[0]
        raise MeshError(
            f"{name} {label} lacks nodes: the file is cut off, or only some of its sides have "
            "a middle node, which is not supported."
        )
    return _ElementCards(positions, nodes)
