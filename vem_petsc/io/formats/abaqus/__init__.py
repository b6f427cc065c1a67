"""Abaqus input decks: lines of keywords, each followed by lines of data.

    ** A comment.
    *NODE
    1, 0.0, 1.0, 0.5                    A node's label, and its coordinates.
    *ELEMENT, TYPE=S3, ELSET=plate
    1, 1, 2, 3                          An element's label, and the labels of its nodes.
    *NSET, NSET=fixed
    1, 2, corners                       Members, by label or by the name of an earlier set.
    *SURFACE, NAME=rim
    plate, S2                           Elements, and one of their sides.

`sections` splits a deck at its keywords, `parts` picks the sections that describe the mesh,
`blocks` reads the nodes and the elements, and `sets` turns the sets and surfaces into groups.
"""

import dataclasses
from pathlib import Path

import numpy as np

from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.abaqus.blocks import (
    LabelledElements,
    LabelledNodes,
    read_elements,
    read_nodes,
)
from vem_petsc.io.formats.abaqus.parts import mesh_sections
from vem_petsc.io.formats.abaqus.sections import read_sections
from vem_petsc.io.formats.abaqus.sets import DeckSets
from vem_petsc.io.formats.sets import with_entity_sets
from vem_petsc.io.parsing.includes import DeckFile
from vem_petsc.io.parsing.labels import resolve_labels
from vem_petsc.utilities.arrays import Array

_NO_LABELS = np.zeros(0, np.int64)


def read(path: Path, folder: Path) -> FileMesh:
    """The mesh in a deck with one part. The deck's sets and surfaces become groups."""
    sections, notes = mesh_sections(read_sections(DeckFile(path, folder)))
    node_blocks = [read_nodes(section) for section in sections if section.keyword == "NODE"]
    element_blocks = [
        read_elements(section) for section in sections if section.keyword == "ELEMENT"
    ]
    nodes = _join_nodes(node_blocks)
    element_labels = np.concatenate([_NO_LABELS, *(block.labels for block in element_blocks)])
    mesh = _mesh(nodes, element_blocks, element_labels)

    # A set may contain earlier sets, so the sections are taken in the order of the deck.
    sets = DeckSets(mesh, nodes.labels, element_labels)
    remaining_nodes = iter(node_blocks)
    remaining_elements = iter(element_blocks)
    for section in sections:
        match section.keyword:
            case "NODE":
                sets.add_block("NSET", section, next(remaining_nodes).labels)
            case "ELEMENT":
                sets.add_block("ELSET", section, next(remaining_elements).labels)
            case "NSET" | "ELSET":
                sets.add_set(section)

    entity_sets = sets.named_sets()
    entity_sets += [sets.surface(section) for section in sections if section.keyword == "SURFACE"]
    return with_entity_sets(mesh, entity_sets).with_notes([*notes, *sets.notes])


def _join_nodes(blocks: list[LabelledNodes]) -> LabelledNodes:
    """The nodes of all blocks. Of several nodes with one label, only the last is kept."""
    labels = np.concatenate([_NO_LABELS, *(block.labels for block in blocks)])
    points = np.concatenate([np.zeros((0, 3)), *(block.points for block in blocks)])

    _, positions_from_end = np.unique(labels[::-1], return_index=True)
    is_last = np.zeros(len(labels), bool)
    is_last[len(labels) - 1 - positions_from_end] = True
    return LabelledNodes(labels[is_last], points[is_last])


def _mesh(nodes: LabelledNodes, blocks: list[LabelledElements], element_labels: Array) -> FileMesh:
    mesh = FileMesh.of_cells(nodes.points, [block.elements for block in blocks])
    rows = resolve_labels(nodes.labels, nodes.points, mesh.nodes, mesh.offsets, element_labels)
    mesh = dataclasses.replace(mesh, nodes=rows)
    mesh.put_ends_first()
    return mesh
