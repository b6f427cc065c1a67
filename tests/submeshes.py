"""Meshes and submeshes that the tests of submeshes share."""

import numpy as np
import ufl

from vem_petsc import mesh, surface


def boundary_curve(msh):
    return mesh.create_submesh(msh, 1, mesh.exterior_facet_indices(msh.topology))[0]


def edges_where(msh, marker):
    return mesh.create_submesh(msh, 1, mesh.locate_entities(msh, 1, marker))[0]


def cells_where(msh, marker):
    return mesh.create_submesh(msh, 2, mesh.locate_entities(msh, 2, marker))[0]


def cap(comm, num_cells):
    """The unit sphere within the angle 1 of its north pole."""

    def stereographic(s):
        denominator = 1 + s[0] ** 2 + s[1] ** 2
        return [x / denominator for x in (2 * s[0], 2 * s[1], 1 - s[0] ** 2 - s[1] ** 2)]

    disk = mesh.Disk(np.tan(0.5))
    return mesh.create_voronoi(comm, disk, num_cells, chart=surface.Chart(stereographic))


def star(comm):
    """Three arms from the origin, to (1, 0), (0, -1/2) and (-1, 1), inside a square."""
    msh = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], (8, 8), diagonal=mesh.DiagonalType.left)
    markers = [
        lambda x: np.isclose(x[1], 0) & (x[0] > -1e-9),
        lambda x: np.isclose(x[0], 0) & (abs(x[1] + 0.25) < 0.26),
        lambda x: np.isclose(x[0], -x[1]) & (x[0] < 1e-9),
    ]
    edges = np.concatenate([mesh.locate_entities(msh, 1, marker) for marker in markers])
    return mesh.create_submesh(msh, 1, edges)[0]


def halves(comm, cell_type=mesh.CellType.quadrilateral, n=4):
    """The unit square, its left and right halves, and the measure dS of the line between them."""
    msh = mesh.create_unit_square(comm, n, n, cell_type)
    left = cells_where(msh, lambda x: x[0] < 0.5 + 1e-9)
    right = cells_where(msh, lambda x: x[0] > 0.5 - 1e-9)
    middle = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    interface = ufl.dS(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, middle, 1))
    return msh, left, right, interface
