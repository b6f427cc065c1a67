"""Pictures of functions without a display, and arrays for PyVista."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array, entries_of, offsets_of, ranges
from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.fem.point_values import values_at
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.fem.tessellation import bounds, smooth_subdivisions, tessellate
from vem_petsc.io import grids
from vem_petsc.io.files import replacing
from vem_petsc.mesh.mesh import Mesh, corner_points
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange

__all__ = ["save", "vtk_mesh"]

_PIXELS = 1400  # Along the longer side: twice as many as are shown, which smooths the lines.
_FACETS = 40_000  # About as many as a picture can show.
_ARROWS = 26  # Along the longer side.
_LIGHT = np.array([-0.5, 0.55, 0.67])  # From the viewer's upper left.


def vtk_mesh(
    V: FunctionSpace | Mesh, dim: int | None = None, entities: npt.ArrayLike | None = None
) -> tuple[Array, Array, Array]:
    """This rank's cells, as the arguments of `pyvista.UnstructuredGrid`.

    For a space there is a point for each dof, so that `uh.x.array` is point data, and each
    polygon passes through the nodes on its edges. For ("DG", 0), `uh.x.array` is cell data. For a
    vector, take `uh.x.array.reshape(-1, V.dofmap.bs)`.

    Args:
        V: A space or a mesh.
        dim: For a mesh, 1 gives its edges and 0 its vertices. For a space, as in DOLFINx, this
            place may take `entities`.
        entities: Which of the entities; all by default.

    Returns:
        The topology, the cell types and the points.
    """
    if not isinstance(V, FunctionSpace | Mesh):
        raise TypeError(f"vtk_mesh takes a function space or a mesh, not {type(V).__name__}.")
    if isinstance(V, FunctionSpace) and (V.whole is not V or len(V.fields) > 1):
        raise TypeError("vtk_mesh takes no mixed space or subspace; collapse one of its parts.")
    msh, k = (V, 0) if isinstance(V, Mesh) else (V.mesh, V.families[0].degree)
    if isinstance(V, FunctionSpace) and np.ndim(dim):  # type: ignore[arg-type]
        dim, entities = None, dim
    dim = 2 if dim is None or isinstance(V, FunctionSpace) else dim
    if isinstance(V, FunctionSpace) and k:
        if not V.families[0].is_continuous:
            raise TypeError(
                f'the dofs of ("DG", {k}) are moments, and no grid has a point for each; use '
                "io.VTKFile or plot.save."
            )
        if msh.is_periodic:
            raise MeshError(
                "a dof on a periodic seam lies at several places, so no grid has one point for "
                "each; use io.VTKFile or plot.save, or give vtk_mesh the mesh."
            )
        nodes = V.dofmap.array[ranges(V.dofmap.offsets[:-1], k * msh.topology.polygons.sizes)]
        grid = grids.polygon_grid(msh.geometry, V.tabulate_dof_coordinates(), nodes, k)
    elif dim == 2:
        grid = grids.mesh_grid(msh)[0]
    else:
        links = msh.topology.connectivity(dim, 0)
        types = np.full(links.num_nodes, grids.LINE if dim else grids.VERTEX)
        grid = grids.Grid(msh.geometry.x.copy(), links.offsets, links.array, types)
        if msh.is_periodic and dim == 1:
            topology, sides = msh.topology, msh.topology.edge_sides
            ends = np.stack([sides, topology.polygons.following[sides]], axis=1)
            ends = np.where(topology.is_reversed[sides, None], ends[:, ::-1], ends)
            grid = grids.unglued(grid, corner_points(msh)[ends.ravel()])[0]
    if entities is not None:
        chosen = checked_entities(msh, dim, entities)
        offsets, rows = offsets_of(np.diff(grid.offsets)[chosen]), entries_of(grid.offsets, chosen)
        grid = grids.Grid(grid.points, offsets, grid.connectivity[rows], grid.types[chosen])
    return grid.counted_rows().astype(np.int64), grid.types.astype(np.uint8), grid.points


def save(
    uh: Function,
    path: str | os.PathLike[str],
    *,
    title: str = "",
    view: tuple[float, float] = (25.0, 30.0),
) -> None:
    """Draw a function on its surface, with the polygons, into an image file such as a PNG.

    All three axes have the same scale: heights are not exaggerated. The colours of a vector or a
    tensor show its size, and a vector in space also gets arrows.

    Args:
        uh: The function.
        path: The file.
        title: Plain text above the picture.
        view: The elevation and the azimuth in degrees. A plane mesh is seen from above.
    """
    if not isinstance(uh, Function):
        raise TypeError(f"save takes a fem.Function and a path, not {type(uh).__name__}.")
    if len(uh.space.fields) > 1:
        raise TypeError("save draws one field; give it a part of a mixed function, as uh.sub(0).")
    msh = uh.function_space.mesh
    is_flat, count = msh.geometry.dim == 2, msh.topology.index_map(2).size_global
    fineness = int(np.clip(math.sqrt(_FACETS / (2 * count)), 1, 24))
    subdivisions = np.maximum(smooth_subdivisions(msh), fineness)
    with collective(msh.comm):
        shown = tessellate(msh.geometry, subdivisions)
        values = values_at(uh, shown.located(msh.geometry))
        values[~np.isfinite(values)] = np.nan
        camera = np.eye(3) if is_flat else _camera(*view)
        x, arrows = shown.points @ camera, np.zeros((len(values), 0))
        if values.shape[1:] == (msh.geometry.dim,):
            arrows = values @ camera[: msh.geometry.dim, :2]
        if values.ndim > 1:
            values = np.sqrt((values**2).sum(axis=tuple(range(1, values.ndim))))
    low, high = bounds(msh.comm, x)
    limits = _color_limits(*np.ravel(bounds(msh.comm, values[np.isfinite(values), None])))

    # A long strip fills the picture's width only if its axes are scaled apart.
    extent = np.maximum((high - low)[:2], 1e-9 * (high - low).max())
    sides = np.maximum(extent, extent.max() / 10) if is_flat else extent
    pixels = np.maximum(np.rint(_PIXELS * sides / sides.max()), 1).astype(int)
    scales = np.append(pixels / extent, _PIXELS / extent.max())
    with collective(msh.comm):
        cells = msh.topology.index_map(2).local_range[0] + shown.cells
        fractions = (values - limits[0]) / (limits[1] - limits[0])
        arrows = arrows / limits[1] * (scales[:2] / scales[:2].max())[: arrows.shape[1]]
        points = np.column_stack([(x - low) * scales, fractions, arrows])
        seen = _render(points, shown.facets, cells, pixels)
    layers = Exchange(msh.comm, np.zeros(seen.shape[1], np.int8)).send(seen.T)
    with collective(msh.comm):
        if msh.comm.rank == 0:
            image = _nearest(layers.T, pixels)
            box = (low[0], high[0], low[1], high[1]) if is_flat else None
            _draw(image, limits, box, str(title), Path(path))


def _camera(elevation: float, azimuth: float) -> Array:
    """The columns point right, up, and at the viewer."""
    if not math.isfinite(elevation + azimuth):
        raise ValueError(f"the view must be two finite angles, not {(elevation, azimuth)}.")
    up, around = np.radians([elevation, azimuth])
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    right = np.array([-np.sin(around), np.cos(around), 0])
    return np.stack([right, np.cross(eye, right), eye], axis=1)


def _render(points: Array, facets: Array, cells: Array, pixels: Array) -> Array:
    """The pixels that some facets cover.

    Args:
        points: (n, 3 + m), the place in pixels, the height towards the viewer, and m values.
        facets: (facets, 4).
        cells: The cell of each point.
        pixels: The width and the height of the image.

    Returns:
        (4 + m, n), each pixel's index, height, values, light and cell.
    """
    triangles = np.vstack([facets[:, :3], facets[facets[:, 2] != facets[:, 3]][:, [0, 2, 3]]])
    corners = points[triangles]
    normals = np.cross(corners[:, 1, :3] - corners[:, 0, :3], corners[:, 2, :3] - corners[:, 0, :3])
    is_seen = np.abs(normals[:, 2]) > 1e-12
    triangles, corners, normals = triangles[is_seen], corners[is_seen], normals[is_seen]
    light = normals @ _LIGHT * np.sign(normals[:, 2]) / np.linalg.norm(normals, axis=1)

    # Each triangle is cut into its rows of pixels, and each row into the pixels between two edges.
    corners = np.take_along_axis(corners, np.argsort(corners[..., 1], axis=1)[..., None], axis=1)
    owners, y = _centers(corners[:, 0, 1], corners[:, 2, 1], pixels[1])
    a, b, c = corners[owners].swapaxes(0, 1)
    is_lower = (y + 0.5 < b[:, 1])[:, None]
    one = _between(a, c, y + 0.5)
    other = _between(np.where(is_lower, a, b), np.where(is_lower, b, c), y + 0.5)
    left, right = np.minimum(one[:, 0], other[:, 0]), np.maximum(one[:, 0], other[:, 0])
    rows, x = _centers(left, right, pixels[0])
    widths = other[:, 0] - one[:, 0]
    t = np.clip((x + 0.5 - one[:, 0][rows]) / np.where(widths == 0, 1, widths)[rows], 0, 1)
    seen = np.empty((points.shape[1] + 1, len(x)), np.float32)  # Its integers are exact up to 2²⁴.
    seen[0] = y[rows] * pixels[0] + x
    for row, start, end in zip(seen[1:-2], one.T[2:], other.T[2:], strict=True):
        row[:] = start[rows] + t * (end - start)[rows]
    seen[-2], seen[-1] = light[owners][rows], (cells[triangles[owners, 0]] % 2**24)[rows]
    return seen


def _centers(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Each interval with each pixel whose centre it holds. A little overlap closes seams."""
    first, end = (np.clip(np.ceil(x), 0, count).astype(int) for x in (low - 0.501, high - 0.499))
    return np.repeat(np.arange(len(first)), end - first), ranges(first, end - first)


def _between(a: Array, b: Array, y: Array) -> Array:
    """The points of the segments from a to b whose second coordinate is y."""
    lengths = b[:, 1] - a[:, 1]
    t = np.clip((y - a[:, 1]) / np.where(lengths == 0, 1, lengths), 0, 1)
    return a + t[:, None] * (b - a)


def _nearest(seen: Array, pixels: Array) -> Array:
    """Images of the values, the light and the cell (or -1) that is nearest to the viewer."""
    indices, heights = seen[0].astype(int), np.full(pixels.prod(), -np.inf, seen.dtype)
    np.maximum.at(heights, indices, seen[1])
    is_front = seen[1] == heights[indices]
    image = np.full((len(seen) - 2, pixels.prod()), -1, seen.dtype)
    for plane, row in zip(image, seen[2:], strict=True):
        plane[indices[is_front]] = row[is_front]
    return image.reshape(-1, pixels[1], pixels[0])


def _color_limits(low: float, high: float) -> tuple[float, float]:
    """A constant is drawn in one colour, whatever its rounding errors."""
    if not low <= high:
        return 0.0, 1.0
    margin = 0.0 if high - low > 1e-11 * abs(high) else 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def _shades(light: Array, cells: Array) -> Array:
    """A factor for the colour of each pixel, which shows the relief and the cells' edges."""
    is_covered = cells >= 0
    dark, bright = np.percentile(light[is_covered][::16], [1, 99]) if is_covered.any() else (0, 1)
    shades = 1 - 0.45 * np.clip((float(bright) - light) / max(float(bright - dark), 0.1), 0, 1)

    padded = np.pad(cells, 1, constant_values=-1)
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    is_edge = np.any([each != cells for each in neighbours], axis=0) & is_covered
    # The edges fade as the cells shrink, so that they never hide the function.
    crowding = int(is_edge.sum()) / max(int(is_covered.sum()), 1)
    shades[is_edge] *= 1 - np.interp(crowding, [0.05, 0.2, 0.6], [0.7, 0.4, 0.0])
    return shades


def _add_arrows(axes: Any, arrows: Array, is_covered: Array) -> None:
    """Draw images (2, ...) of vectors, whose lengths are up to 1, at evenly spread pixels."""
    (height, width), step = is_covered.shape, max(is_covered.shape) // _ARROWS
    y, x = np.mgrid[step // 2 : height : step, step // 2 : width : step].reshape(2, -1)
    y, x = (each[is_covered[y, x] & np.isfinite(arrows[:, y, x]).all(axis=0)] for each in (y, x))
    if len(x):
        style = {"pivot": "middle", "width": 0.003, "color": "0.1", "minlength": 0}
        places = (x + 0.5) / width, (y + 0.5) / height
        lengths = {"scale": width / (1.2 * step), "scale_units": "width"}
        limits = axes.axis()
        axes.quiver(*places, *arrows[:, y, x], transform=axes.transAxes, **lengths, **style)
        axes.axis(limits)


def _draw(
    image: Array,
    limits: tuple[float, float],
    box: tuple[float, float, float, float] | None,
    title: str,
    path: Path,
) -> None:
    from matplotlib import cm, colormaps, colors
    from matplotlib.figure import Figure

    fractions, *arrows, light, cells = image
    palette = colormaps["RdYlBu_r"].with_extremes(bad="0.6")
    scale = cm.ScalarMappable(colors.Normalize(*limits), palette)
    rgba = palette(fractions, bytes=True)
    shaded = (rgba[..., :3] * _shades(light, cells)[..., None]).astype(np.uint8)
    shaded[cells < 0] = 255

    figure = Figure(figsize=(6.4, 5.4), layout="compressed")
    axes = figure.subplots()
    axes.imshow(shaded, origin="lower", extent=box, aspect="auto")
    if arrows:
        _add_arrows(axes, np.array(arrows), cells >= 0)
    axes.set_box_aspect(cells.shape[0] / cells.shape[1])
    axes.axis("on" if box else "off")
    axes.set_title(title, parse_math=False)
    figure.colorbar(scale, ax=axes, shrink=0.75)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150, format=path.suffix[1:].lower() or "png")
