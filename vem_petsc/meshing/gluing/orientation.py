"""Which way the patches of an atlas face."""

import math

import numpy as np

from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.gluing.glue import Glued
from vem_petsc.meshing.gluing.rim import Charts, dot
from vem_petsc.utilities.arrays import Array, cross, rows_of
from vem_petsc.utilities.graphs import components

# Only the sign of a volume is needed. About so many Gauss points do, or one on each quadrilateral.
_VOLUME_POINTS = 4000


def orientation_signs(charts: Charts, apart: Cells, glued: Glued) -> Array:
    """Signs that make the normals agree across seams, and point out of a closed surface.

    Otherwise the first patch keeps its normal. A one-sided surface keeps a seam where they flip.
    """
    old = apart.polygons
    cells = glued.cells
    owners = glued.cells.polygons.owners
    ends = apart.vertices, apart.vertices[old.following]
    count, pieces = components(apart.vertices.max() + 1, *ends)
    pieces = pieces[apart.vertices[old.offsets[:-1]]]

    # Neighbours that face the same way run along their edge in opposite directions.
    turns = np.where(np.equal(*cells.vertices[glued.seams]), -1, 1)
    links = np.unique(np.vstack([pieces[owners[glued.seams]], turns]), axis=1)
    links = np.hstack([links, links[[1, 0, 2]]])
    surfaces = components(count, *links[:2])[1]
    signs = np.zeros(count)
    signs[np.unique(surfaces, return_index=True)[1]] = 1
    while not signs.all():
        known, new, turns = links[:, (signs[links[0]] != 0) & (signs[links[1]] == 0)]
        signs[new] = signs[known] * turns

    is_closed = ~np.isin(surfaces, surfaces[pieces[owners[glued.boundary.sides]]])
    if is_closed.any():
        volumes = np.bincount(surfaces[pieces], signs[pieces] * _cones(charts, apart))
        signs[is_closed & (volumes[surfaces] < 0)] *= -1
    return signs[pieces]


def _cones(charts: Charts, cells: Cells) -> Array:
    """Three times the signed volume of the cone from one point to each cell."""
    quadrilaterals, offsets = cut_into_patches(cells.polygons)
    owners = rows_of(offsets)
    count = len(quadrilaterals)
    t, weights = gauss(min(math.isqrt(_VOLUME_POINTS // max(count, 1)) + 1, 24))
    (bottom, along_bottom), (top, along_top) = (
        [a[:, :, None] for a in quadrilaterals.trace(4 * np.arange(count) + side, u)]
        for side, u in ((0, t), (2, 1 - t))
    )
    height = t[:, None]
    coordinates = cells.polygons.origins[owners, None, None] + bottom + height * (top - bottom)
    areas = cross((1 - height) * along_bottom - height * along_top, top - bottom)
    points, jacobians = charts(cells, owners, coordinates)
    cones = dot(
        points - points.mean(axis=(0, 1, 2)), np.cross(jacobians[..., 0], jacobians[..., 1])
    )
    return np.bincount(owners, (cones * areas) @ weights @ weights, len(cells))
