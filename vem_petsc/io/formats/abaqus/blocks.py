"""The data of Abaqus's keywords *NODE and *ELEMENT."""

import re
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import ElementBlock, volume_mesh
from vem_petsc.io.formats.abaqus.sections import Section, data_rows, data_table
from vem_petsc.io.formats.coordinates import from_cylindrical, from_geographic
from vem_petsc.io.formats.element_types import (
    ElementType,
    line,
    quadrilateral,
    serendipity,
    triangle,
)
from vem_petsc.io.parsing.text import integers
from vem_petsc.utilities.arrays import Array, offsets_of

# The name of a type starts with its family. For faces and trusses the number of nodes follows,
# as in CPS4R, S8R5 and T3D2.
_FACE_NAME = re.compile(r"(?:CPS|CPEG?|(?:D?C|CG)AX|[AD]C2D|(?:SFM|M|R)3D|STRI|D?S)([34689])")
_TRUSS_NAME = re.compile(r"(?:[TR][23]D|RB[23]D|DC1D)([23])")
# A beam's name, such as B32, ends with the order of its interpolation. Cubic beams have two nodes.
_BEAM_NAME = re.compile(r"B[23]([123])")
_SOLID_NAME = re.compile(r"[AD]?C3D|SC")
_FACES_BY_NUM_NODES = {
    3: triangle(1),
    6: triangle(2),
    4: quadrilateral(1),
    8: serendipity(num_corners=4, order=2),
    9: quadrilateral(2),
}


class LabelledNodes(NamedTuple):
    """Nodes: their labels (n,) and their points (n, 3)."""

    labels: Array
    points: Array


class LabelledElements(NamedTuple):
    """Elements of one type, and their labels (n,). Their nodes are given by labels too."""

    labels: Array
    elements: ElementBlock


def read_nodes(section: Section) -> LabelledNodes:
    """The nodes of a *NODE, whose coordinates may be rectangular, cylindrical or spherical."""
    rows = data_rows(section.body, 4)
    labels = integers(rows[:, 0], "labels")
    coordinates = rows[:, 1:]
    match section.options.get("SYSTEM", "R").upper():
        case "R":
            return LabelledNodes(labels, coordinates)
        case "C":
            return LabelledNodes(labels, from_cylindrical(*coordinates.T))
        case "S":
            return LabelledNodes(labels, from_geographic(*coordinates.T))
        case system:
            raise MeshError(f"*NODE, SYSTEM={system} is not supported; use R, C or S.")


def read_elements(section: Section) -> LabelledElements:
    """The elements of an *ELEMENT."""
    if "FILE" in section.options:
        raise MeshError("*ELEMENT, FILE= is not supported; list the elements.")
    type_name = section.options.get("TYPE", "").upper()
    element_type = _element_type(type_name)
    num_nodes = element_type.num_nodes
    width = 1 + num_nodes

    table = data_table(section.body)
    if element_type.dim == 1 and (table.sizes >= width).all():
        # A beam may have one more node, which orients it.
        values = table.columns(0, width)
    else:
        # An element may continue on the next line, but must end where a line ends.
        values = table.values
        ends = offsets_of(np.full(len(values) // width, width))
        if ends[-1] != len(values) or not np.isin(ends, table.offsets).all():
            raise MeshError(
                f"each element of the type {type_name} must have {num_nodes} nodes; the file is "
                "cut off, or its elements are of an order that Abaqus does not have."
            )

    rows = integers(values, "labels").reshape(-1, width)
    return LabelledElements(rows[:, 0], element_type.block(rows[:, 1:]))


def _element_type(name: str) -> ElementType:
    if face := _FACE_NAME.match(name):
        return _FACES_BY_NUM_NODES[int(face[1])]
    if truss := _TRUSS_NAME.match(name):
        num_nodes = int(truss[1])
        return line(order=num_nodes - 1)
    if beam := _BEAM_NAME.match(name):
        is_quadratic = beam[1] == "2"
        return line(order=2 if is_quadratic else 1)
    if _SOLID_NAME.match(name):
        raise volume_mesh(f"it has elements of the type {name}")
    raise MeshError(f"elements of the type {name!r} are not supported; remove them.")
