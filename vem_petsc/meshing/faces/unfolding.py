"""Keep curved faces from folding, by flattening those that would."""

import numpy as np

from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.meshing.faces import curved
from vem_petsc.meshing.faces.curved import FaceShapes
from vem_petsc.meshing.faces.edges import Edges
from vem_petsc.meshing.faces.planes import Planes, face_sums
from vem_petsc.surface.lattice import Lattice
from vem_petsc.utilities.arrays import Array, chunks

_AT_ONCE = 1024


def unfold(planes: Planes, edges: Edges, shapes: FaceShapes, margin: float) -> Array:
    """Flatten, in place, the faces that may fold. Their neighbours get straight sides there too.

    A face must keep the fraction `margin` of the flat face's Jacobian everywhere.

    Returns:
        Whether each face has been flattened.
    """
    polygons = planes.polygons
    is_flattened = np.zeros(len(polygons), bool)
    suspects = np.arange(len(polygons))
    while len(suspects):
        folded = suspects[~_is_regular(planes, shapes, suspects, margin)]
        is_flattened[folded] = True
        shapes.bubbles[folded] = 0
        shapes.is_graph[folded] = False

        is_straightened = np.zeros(len(edges.ends), bool)
        is_straightened[edges.of_sides[polygons.sides(folded)]] = True
        is_straightened = is_straightened[edges.of_sides]
        shapes.bends[is_straightened] = 0
        suspects = np.flatnonzero((face_sums(polygons, is_straightened) > 0) & ~is_flattened)
    return is_flattened


def _is_regular(planes: Planes, shapes: FaceShapes, faces: Array, margin: float) -> Array:
    """Whether each of some faces is proved not to fold."""
    polygons = planes.polygons
    is_regular = np.ones(len(faces), bool)
    is_graph = shapes.is_graph[faces]
    for num_corners in 3, 4:
        rows = np.flatnonzero((polygons.sizes[faces] == num_corners) & ~is_graph)
        for chunk in chunks(rows, _AT_ONCE):
            mapped = faces[chunk]
            sides = polygons.offsets[mapped, None] + np.arange(num_corners)
            tangents = planes.axes[mapped, :2].swapaxes(1, 2)
            lattice = Lattice(num_corners, shapes.degree)
            bends = shapes.bends[sides] @ tangents[:, None]
            bubbles = shapes.bubbles[mapped] @ tangents
            positions = lattice.positions(planes.local[sides, :2], bends, bubbles)
            is_regular[chunk] = lattice.is_regular(positions, margin)

    # A graph cannot fold, but its curved sides may cross each other in the chart.
    if is_graph.any():
        is_chosen = np.zeros(len(polygons), bool)
        is_chosen[faces[is_graph]] = True
        outlines = curved.chart_polygons(planes, shapes.bends, is_chosen).take(faces[is_graph])
        _, patch_offsets = cut_into_patches(outlines)
        is_regular[is_graph] = np.diff(patch_offsets) > 0
    return is_regular
