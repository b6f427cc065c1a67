"""Pictures of functions, without a display."""

import os
from pathlib import Path

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.function import Function
from vem_petsc.fem.tessellation import tessellate
from vem_petsc.io.files import replacing
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective

__all__ = ["save"]

_FACETS = 60_000  # About as many as a picture can show.
_MAX_CELLS_WITH_EDGES = 20_000


def save(
    uh: Function,
    path: str | os.PathLike[str],
    *,
    title: str = "",
    view: tuple[float, float] = (25.0, 30.0),
) -> None:
    """Draw a function on its surface, with the polygons, into an image file such as a PNG.

    Args:
        uh: The function.
        path: The file.
        title: Plain text above the picture.
        view: The elevation and the azimuth in degrees. A plane mesh is seen from above.
    """
    msh = uh.function_space.mesh
    count = msh.topology.index_map(2).size_global
    subdivisions = int(np.clip(np.sqrt(_FACETS / (2 * count)), 1, 24))
    with collective(msh.comm):
        shown = tessellate(msh, [uh], subdivisions)
        facets = shown.points[shown.quadrilaterals]
        values = shown.values[0][shown.quadrilaterals].mean(axis=1)
        lines = _edges(msh, subdivisions) if count <= _MAX_CELLS_WITH_EDGES else facets[:0]
    parts = msh.comm.gather((facets, values, lines))
    with collective(msh.comm):
        if parts is not None:
            facets, values, lines = (np.concatenate(each) for each in zip(*parts, strict=True))
            camera = _camera(*view) if msh.geometry.dim == 3 else np.eye(3)
            _draw(facets @ camera, values, lines @ camera, title, msh.geometry.dim == 2, Path(path))


def _edges(msh: Mesh, subdivisions: int) -> Array:
    """Short pieces of the owned edges, as flat quadrilaterals that sort among the facets."""
    polygons = msh.geometry.cells.polygons
    sides = msh.topology.edge_sides[: msh.topology.index_map(1).size_local]
    coordinates = polygons.trace(sides, np.linspace(0, 1, subdivisions + 1))[0]
    x = msh.geometry.locate(polygons.owners[sides], coordinates)
    return np.stack([x[:, :-1], x[:, 1:], x[:, 1:], x[:, :-1]], axis=2).reshape(-1, 4, 3)


def _camera(elevation: float, azimuth: float) -> Array:
    """The columns point right, up, and at the viewer."""
    up, around = np.radians([elevation, azimuth])
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    right = np.array([-np.sin(around), np.cos(around), 0])
    return np.stack([right, np.cross(eye, right), eye], axis=1)


def _draw(facets: Array, values: Array, lines: Array, title: str, flat: bool, path: Path) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    scale = ScalarMappable(cmap="RdYlBu_r")
    colors = scale.to_rgba(values)
    normals = np.cross(facets[:, 2] - facets[:, 0], facets[:, 3] - facets[:, 1])
    doubled_areas = np.linalg.norm(normals, axis=1)
    if not flat:
        light = np.abs(normals @ [-0.3, 0.4, 0.866]) / np.maximum(doubled_areas, 1e-300)
        colors[:, :3] *= 0.6 + 0.4 * light[:, None]

    # Painted from back to front, with the edges lifted just above the facets beside them.
    lift = 2 * np.sqrt(np.percentile(doubled_areas, 95))
    order = np.argsort(np.concatenate([facets[..., 2].mean(1), lines[..., 2].mean(1) + lift]))
    colors = np.vstack([colors, np.tile([0.15, 0.15, 0.15, 1], (len(lines), 1))])[order]
    shapes = np.concatenate([facets, lines])[order, :, :2]

    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(
        PolyCollection(list(shapes), facecolors=colors, edgecolors=colors, linewidths=0.35)
    )
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.axis("on" if flat else "off")
    axes.set_title(title, parse_math=False)
    figure.colorbar(scale, ax=axes, shrink=0.75)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)
