"""Small meshes with one difficulty each, for the tests of output and of point values."""

import numpy as np
import pytest
import ufl
from support import mesh_from_root

from vem_petsc import mesh, surface

EAST = 5e5
NORTH = 5e6


def horseshoe(comm, scale=1.0, origin=(0.0, 0.0)):
    """On [0, 3]²: a U whose centroid is outside it, and in its notch three more cells."""
    points = [[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3], [1.7, 1.5]]
    cells = [[0, 1, 2, 3, 4, 5, 6, 7], [5, 4, 8], [4, 3, 8], [8, 3, 6, 5]]
    return mesh_from_root(comm, cells, scale * np.array(points) + origin)


def single_cell(comm):
    """The unit square as one cell, so all ranks but one are empty."""
    return mesh_from_root(comm, [[0, 1, 2, 3]], [[0, 0], [1, 0], [1, 1], [0, 1]])


def hill_height(x, y, library=np):
    return 1500 + 4 * library.sin((x - EAST) / 5) * library.cos((y - NORTH) / 7)


def hill(comm):
    """Terrain of 20 m by 20 m, in map coordinates."""
    chart = surface.monge(lambda s: hill_height(s[0], s[1], ufl))
    corners = [[EAST, NORTH], [EAST + 20, NORTH + 20]]
    return mesh.create_rectangle(comm, corners, [5, 4], chart=chart)


def ring_point(a, b, library=np):
    radius = 2 + library.cos(b) / 2
    return radius * library.cos(a), radius * library.sin(a), library.sin(b) / 2


def coarse_ring(comm):
    """A torus of four cells, each of which bends by half a turn both ways."""
    chart = surface.Chart(lambda s: ring_point(s[0], s[1], ufl))
    corners = [[0, 0], [2 * np.pi, 2 * np.pi]]
    kind = mesh.CellType.quadrilateral
    with pytest.warns(UserWarning, match="meets itself"):
        return mesh.create_rectangle(comm, corners, [2, 2], kind, chart=chart)
