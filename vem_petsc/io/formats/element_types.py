"""The element types. Each reader has a table that maps its format's names or codes to these."""

from typing import NamedTuple

from vem_petsc.io.file_mesh import ElementBlock
from vem_petsc.utilities.arrays import Array


class ElementType(NamedTuple):
    """A point, a line or a face. The first three fields are a row of `RawMesh.shapes`.

    Attributes:
        dim: 0, 1 or 2.
        num_corners: The number of vertices.
        order: The polynomial order of the sides, which is 1 if they are straight.
        num_nodes: The number of all nodes: at the corners, along the sides, and inside.
    """

    dim: int
    num_corners: int
    order: int
    num_nodes: int

    def block(self, nodes: Array) -> ElementBlock:
        """A block of elements with this dimension and corner count. `nodes` has a row for each."""
        return ElementBlock(self.dim, self.num_corners, nodes)


POINT = ElementType(dim=0, num_corners=1, order=1, num_nodes=1)

TRIANGLE_WITH_CENTER = ElementType(dim=2, num_corners=3, order=2, num_nodes=7)
"""The quadratic triangle with a seventh node in its centre."""


def line(order: int = 1) -> ElementType:
    """The Lagrange line of an order."""
    return ElementType(dim=1, num_corners=2, order=order, num_nodes=order + 1)


def triangle(order: int = 1) -> ElementType:
    """The Lagrange triangle of an order."""
    return ElementType(dim=2, num_corners=3, order=order, num_nodes=(order + 1) * (order + 2) // 2)


def quadrilateral(order: int = 1) -> ElementType:
    """The Lagrange quadrilateral of an order."""
    return ElementType(dim=2, num_corners=4, order=order, num_nodes=(order + 1) ** 2)


def serendipity(num_corners: int, order: int) -> ElementType:
    """A face that has nodes along its sides, but none inside."""
    return ElementType(dim=2, num_corners=num_corners, order=order, num_nodes=num_corners * order)
