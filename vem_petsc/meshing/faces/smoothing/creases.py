"""Find the sharp edges of a mesh, and cut the mesh open along them.

An edge is *sharp* if it is on a rim or a junction, if its faces meet at more than the crease angle,
or if a flat face of a machined part ends there. The sharp edges divide the faces round a vertex
into *sectors*. Each sector has a tangent plane of its own.

Nothing here needs the faces to be oriented alike, so one-sided surfaces are no special case.
"""

import math
from dataclasses import dataclass

import numpy as np

from vem_petsc.meshing.faces.edges import Edges
from vem_petsc.meshing.faces.planes import Planes
from vem_petsc.utilities.arrays import Array, unique_rows
from vem_petsc.utilities.graphs import components

COPLANAR = math.radians(0.02)
"""Two faces are coplanar below this angle, which allows for coordinates of five or six digits."""

# A flat facet is a face of the part if it is this many times wider than the facet beside it. The
# facets of a curved face are about as wide as their neighbours.
_WIDER = 3.0


@dataclass(frozen=True)
class Sectors:
    """The vertices of the mesh that has been cut open along its sharp edges.

    Attributes:
        of_corners: (corners,), the sector of each corner.
        signs: (corners,), 1 if the corner's face has the orientation of its sector, and else -1.
        vertices: (sectors,), the vertex of the uncut mesh.
        normals: (sectors, 3), the mean of the faces' normals, weighted by their angles.
        is_tip: (sectors,), whether the sector has no tangent plane, like the tip of a cone.
    """

    of_corners: Array
    signs: Array
    vertices: Array
    normals: Array
    is_tip: Array


def dihedral_angles(planes: Planes, edges: Edges) -> Array:
    """The angle by which the surface bends at each edge that has two faces."""
    first, second = planes.axes[planes.polygons.owners[edges.pairs.T], 2]
    second = np.where(edges.is_opposed[:, None], second, -second)
    sines = np.linalg.norm(np.cross(first, second), axis=1)
    return np.arctan2(sines, (first * second).sum(axis=1))


def sharp_edges(
    planes: Planes, corners: Array, edges: Edges, crease_angle: float, noise: float
) -> Array:
    """Whether each edge is sharp. `corners` (corners, 3) are the points, with the error `noise`."""
    angles = dihedral_angles(planes, edges)
    inradii = np.linalg.norm(planes.areas, axis=1) / planes.sizes
    angle_errors = (noise / inradii[planes.polygons.owners[edges.pairs]]).sum(axis=1)
    is_sharp = np.ones(len(edges.ends), bool)
    is_sharp[edges.paired] = angles > crease_angle + np.minimum(angle_errors, crease_angle)

    is_border = np.zeros(len(edges.ends), bool)
    is_border[edges.paired] = _ends_flat_face(planes, corners, edges, angles < COPLANAR)
    return _without_loose_ends(edges.ends, is_sharp | is_border, may_go=~is_sharp)


def is_loose(ends: Array, is_sharp: Array) -> Array:
    """Whether each edge is sharp, and has an end that no other sharp edge reaches."""
    counts = np.bincount(ends[is_sharp].ravel(), minlength=ends.max() + 1)
    return is_sharp & (counts[ends] == 1).any(axis=1)


def _without_loose_ends(ends: Array, is_sharp: Array, may_go: Array) -> Array:
    """Unmark the chains of edges that `may_go` and that end in the middle of the surface.

    A flat face is enclosed by its border. A loose piece of border comes from two faces of a curved
    surface that are coplanar by chance.
    """
    sharp = np.flatnonzero(is_sharp)
    _, sharp_ends = np.unique(ends[sharp], return_inverse=True)
    sharp_ends = sharp_ends.reshape(-1, 2)
    is_kept = np.ones(len(sharp), bool)
    while len(sharp):
        is_dropped = is_loose(sharp_ends, is_kept) & may_go[sharp]
        if not is_dropped.any():
            break
        is_kept &= ~is_dropped

    is_sharp = is_sharp.copy()
    is_sharp[sharp] = is_kept
    return is_sharp


def _ends_flat_face(planes: Planes, corners: Array, edges: Edges, is_coplanar: Array) -> Array:
    """Whether each pair of sides lies between a flat face and the much narrower facets of a fillet.

    A *facet* is a largest set of coplanar faces. Such an edge need not bend at all, but a fit
    across it would make the flat face bulge.
    """
    polygons = planes.polygons
    faces = polygons.owners[edges.pairs]
    num_facets, facets = components(len(polygons), *faces[is_coplanar].T)

    # A single triangle is flat whatever the surface is, and so proves nothing.
    heights = np.maximum.reduceat(np.abs(planes.local[:, 2]), polygons.offsets[:-1])
    is_warped = np.bincount(facets, heights > COPLANAR * planes.sizes) > 0
    is_flat = (np.bincount(facets, polygons.sizes - 2) > 1) & ~is_warped

    candidates = np.flatnonzero(is_flat[facets[faces]].any(axis=1) & ~is_coplanar)
    sides = edges.pairs[candidates]
    faces = faces[candidates]
    across = np.cross(planes.axes[faces, 2], corners[polygons.following[sides]] - corners[sides])
    covariances = _covariances(planes, corners, facets, num_facets)[facets[faces]]
    squared_widths = np.einsum("psi,psij,psj->ps", across, covariances, across)
    is_wider = is_flat[facets[faces]] & (squared_widths > _WIDER**2 * squared_widths[:, ::-1])

    ends_flat_face = np.zeros(len(edges.pairs), bool)
    ends_flat_face[candidates] = is_wider.any(axis=1)
    return ends_flat_face


def _covariances(planes: Planes, corners: Array, facets: Array, num_facets: int) -> Array:
    """The covariance (facets, 3, 3) of the points of each facet, which measures its widths."""
    polygons = planes.polygons
    facet_origins = np.empty((num_facets, 3))
    facet_origins[facets] = planes.origins
    side_facets = facets[polygons.owners]

    # Each side forms a triangle with the first corner of its face.
    triangles = np.stack([planes.origins[polygons.owners], corners, corners[polygons.following]])
    triangles -= facet_origins[side_facets]
    x, y, _ = planes.local.T
    areas = x * y[polygons.following] - y * x[polygons.following]
    areas /= np.bincount(side_facets, areas)[side_facets]

    sums = triangles.sum(axis=0)
    means = np.column_stack([np.bincount(side_facets, areas * total / 3) for total in sums.T])
    second_moments = np.empty((num_facets, 3, 3))
    for i, j in np.ndindex(3, 3):
        products = (triangles[..., i] * triangles[..., j]).sum(axis=0) + sums[:, i] * sums[:, j]
        second_moments[:, i, j] = np.bincount(side_facets, areas * products / 12)
    return second_moments - means[:, :, None] * means[:, None]


def cut_open(
    planes: Planes, vertices: Array, edges: Edges, is_sharp: Array, crease_angle: float
) -> Sectors:
    """Divide the corners, which lie at `vertices`, into sectors."""
    polygons = planes.polygons
    is_smooth = ~is_sharp[edges.paired]
    first, second = edges.pairs[is_smooth].T
    is_opposed = edges.is_opposed[is_smooth]

    # Each smooth edge joins two pairs of corners.
    starts = np.concatenate([first, polygons.following[first]])
    ends = np.concatenate([second, polygons.following[second]])
    ends = np.where(np.tile(is_opposed, 2), np.roll(ends, len(second)), ends)

    # The graph has a node for each corner in either orientation, and so two copies of each sector.
    flips = np.tile(~is_opposed, 2)
    _, labels = components(
        2 * len(vertices),
        np.concatenate([2 * starts, 2 * starts + 1]),
        np.concatenate([2 * ends + flips, 2 * ends + 1 - flips]),
    )
    labels = labels.reshape(-1, 2)
    signs = np.where(labels[:, 0] < labels[:, 1], 1, -1)
    first_corners, of_corners = unique_rows(labels.min(axis=1, keepdims=True))

    face_normals = signs[:, None] * planes.axes[polygons.owners, 2]
    weighted = _interior_angles(planes)[:, None] * face_normals
    normals = np.column_stack([np.bincount(of_corners, column) for column in weighted.T])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals = np.divide(normals, lengths, out=face_normals[first_corners], where=lengths > 0)

    cosines = (face_normals * normals[of_corners]).sum(axis=1)
    is_tip = np.bincount(of_corners, cosines < math.cos(crease_angle)) > 0
    return Sectors(of_corners, signs, vertices[first_corners], normals, is_tip)


def _interior_angles(planes: Planes) -> Array:
    """The angle inside its face at each corner, from 0 to 2π."""
    polygons = planes.polygons
    outgoing = (planes.local[polygons.following] - planes.local)[:, :2] @ [1, 1j]
    return np.pi - np.angle(outgoing * outgoing[polygons.preceding].conj())
