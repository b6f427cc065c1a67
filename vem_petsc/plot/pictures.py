"""Pictures of functions, without a display.

Each rank cuts its cells into small facets, evaluates the function at their corners, and rasterises
them. Rank 0 composes the pixels of all ranks into one image, and hands that to Matplotlib.
"""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.points.on_curves import Polyline
from vem_petsc.fem.points.tessellation import bounds, smooth_subdivisions, tessellate
from vem_petsc.fem.points.values import values_at
from vem_petsc.io.storage.files import replacing
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI
from vem_petsc.plot.display import Picture, show
from vem_petsc.plot.rasteriser import Image, camera_axes, compose, rasterise
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Colormap

_COLORMAP = "RdYlBu_r"
# By default an image has twice as many pixels along its longer side as are shown, to smooth lines.
_PIXELS = 1400
_NUM_FACETS = 40_000  # About as many facets as a picture can show.
_MAX_SUBDIVISIONS = 24  # The most parts that a side is cut into to reach that number.
_MAX_ASPECT_RATIO = 10  # A plane mesh that is more slender than this is stretched across.
_CONSTANT_TOLERANCE = 1e-11  # A function counts as constant if its relative range is below this.
_RIBBON_WIDTH = 0.015  # A curve is drawn this wide, relative to its extent.


class _Samples(NamedTuple):
    """Points in the camera's coordinates, their facets, and each point's cell and value."""

    points: Array
    facets: Array
    cells: Array
    values: Array


def save(
    uh: Function,
    path: str | os.PathLike[str],
    *,
    title: str = "",
    view: tuple[float, float] = (25.0, 30.0),
    cmap: Colormap | str = _COLORMAP,
    vmin: float | None = None,
    vmax: float | None = None,
) -> None:
    """Draw a function into an image file such as a PNG. The other arguments are those of `draw`."""
    picture = _render(uh, view, vmin, vmax, _PIXELS)
    with collective(uh.function_space.mesh.comm):
        if picture is not None:
            from matplotlib.figure import Figure

            path = Path(path)
            figure = Figure(figsize=(6.4, 5.4), layout="compressed")
            show(picture, figure.subplots(), str(title), cmap, has_colorbar=True)
            file_format = path.suffix.removeprefix(".").lower() or "png"
            with replacing(path) as temporary:
                figure.savefig(temporary, dpi=150, format=file_format)


def draw(
    uh: Function,
    ax: Axes | None = None,
    *,
    title: str = "",
    view: tuple[float, float] = (25.0, 30.0),
    cmap: Colormap | str = _COLORMAP,
    vmin: float | None = None,
    vmax: float | None = None,
    colorbar: bool = True,
    pixels: int = _PIXELS,
) -> ScalarMappable | None:
    """Draw a function on its surface, with the polygons, into ordinary axes of Matplotlib.

    All three axes have the same scale: heights are not exaggerated. The colours of a vector or a
    tensor show its size, and a vector in space also gets arrows.

    Args:
        uh: The function.
        ax: The axes, on rank 0; by default pyplot's current ones.
        title: Plain text above the picture.
        view: The elevation and the azimuth in degrees. A plane mesh is seen from above.
        cmap: A colour map of Matplotlib, or its name.
        vmin: The value at the lower end of the colours; by default the function's least.
        vmax: The value at the upper end of the colours; by default the function's greatest.
        colorbar: Whether a colour bar is put beside the axes.
        pixels: The image's longer side, of at least 100. Fewer pixels take less time.

    Returns:
        On rank 0, the scale of the colours, which `Figure.colorbar` takes. On other ranks, None.
    """
    if pixels < 100:
        raise ValueError(f"a picture needs at least 100 pixels, not {pixels}.")
    picture = _render(uh, view, vmin, vmax, pixels)
    color_scale = None
    with collective(uh.function_space.mesh.comm):
        if picture is not None:
            if ax is None:
                from matplotlib import pyplot

                ax = pyplot.gca()
            color_scale = show(picture, ax, str(title), cmap, colorbar)
    return color_scale


def _render(
    uh: Function, view: tuple[float, float], vmin: float | None, vmax: float | None, pixels: int
) -> Picture | None:
    """The picture of a function on rank 0, and None on the other ranks. Collective."""
    _check_function(uh)
    msh = uh.function_space.mesh
    comm = msh.comm
    is_plane = msh.geometry.dim == 2

    # Sample the function, and rotate the points into the camera's coordinates.
    camera = np.eye(3) if is_plane else camera_axes(*view)
    sample = _on_ribbon if msh.topology.dim == 1 else _on_facets
    x, facets, cells, values = sample(uh, camera)
    with collective(comm):
        values[~np.isfinite(values)] = np.nan
        arrows = _arrows(values, camera, msh.geometry.dim)
        values = _magnitudes(values)

    # The ranks agree on the bounds of the picture, and on the range of its colours.
    low, high = bounds(comm, x)
    least, greatest = _value_range(comm, values)
    color_min, color_max = comm.bcast(
        (least if vmin is None else vmin, greatest if vmax is None else vmax)
    )
    if not -math.inf < color_min < color_max < math.inf:
        raise ValueError(
            f"the colours cannot run from {color_min:g} to {color_max:g}; give vmin < vmax."
        )
    size, pixels_per_unit = _image_size(high - low, is_plane, pixels)

    with collective(comm):
        color_positions = (values - color_min) / (color_max - color_min)
        if arrows.shape[1] > 0:  # If the picture is stretched, its arrows are too.
            stretch = pixels_per_unit[:2] / pixels_per_unit[:2].max()
            arrows = arrows / greatest * stretch
        points = np.column_stack([(x - low) * pixels_per_unit, color_positions, arrows])
        fragments = rasterise(points, facets, cells, size)

    image = _compose_on_root(comm, fragments, size)
    if image is None:
        return None
    extent = (low[0], high[0], low[1], high[1]) if is_plane else None
    return Picture(image, (color_min, color_max), extent)


def _on_facets(uh: Function, camera: Array) -> _Samples:
    """A function on its subdivided polygons. Collective."""
    msh = uh.function_space.mesh
    subdivisions = _subdivisions(msh)
    with collective(msh.comm):
        tessellation = tessellate(msh.geometry, subdivisions)
        values = values_at(uh.function_space, uh.dofs, tessellation.located(msh.geometry))
    first_cell, _ = msh.topology.index_map(2).local_range
    cells = first_cell + tessellation.cells
    return _Samples(tessellation.points @ camera, tessellation.facets, cells, values)


def _on_ribbon(uh: Function, camera: Array) -> _Samples:
    """A function on a curve, which is widened to a ribbon that faces the viewer. Collective."""
    curve = uh.function_space.mesh
    polyline = Polyline.of(curve, _MAX_SUBDIVISIONS)
    x = polyline.points @ camera
    low, high = bounds(curve.comm, x.reshape(-1, 3))
    normals = np.cross([0, 0, 1], np.gradient(x, axis=1))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True).clip(1e-300)
    offsets = _RIBBON_WIDTH / 2 * np.linalg.norm(high - low) * normals

    points = np.stack([x - offsets, x + offsets]).reshape(-1, 3)
    facets = np.hstack([polyline.segments, polyline.t.size + polyline.segments[:, ::-1]])
    values = polyline.values(uh.function_space, uh.dofs)
    return _Samples(
        points, facets, np.zeros(len(points), np.int64), np.concatenate([values, values])
    )


def _check_function(uh: object) -> None:
    if not isinstance(uh, Function):
        raise TypeError(f"a picture takes a fem.Function, not {type(uh).__name__}.")
    if len(uh.space.fields) > 1:
        raise TypeError(
            "a picture has one field; give it a part of a mixed function, as uh.sub(0)."
        )


def _subdivisions(msh: Mesh) -> Array:
    """How finely to cut each cell: enough for the surface to look smooth, and to fill the image."""
    num_cells = msh.topology.index_map(2).size_global
    to_fill_image = math.sqrt(_NUM_FACETS / (2 * num_cells))
    least = int(np.clip(to_fill_image, 1, _MAX_SUBDIVISIONS))
    return np.maximum(smooth_subdivisions(msh), least)


def _arrows(values: Array, camera: Array, gdim: int) -> Array:
    """Vectors in space projected onto the image, as (n, 2). Other values have no arrows: (n, 0)."""
    if values.shape[1:] == (gdim,):
        return values @ camera[:gdim, :2]
    return np.zeros((len(values), 0))


def _magnitudes(values: Array) -> Array:
    """The Euclidean norms (n,) of vectors or tensors. Scalars are unchanged."""
    if values.ndim == 1:
        return values
    component_axes = tuple(range(1, values.ndim))
    return np.sqrt((values**2).sum(axis=component_axes))


def _value_range(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    """The default range of the colours: that of all ranks' finite values. Collective.

    The range of a constant is widened, since the colours would otherwise show its rounding errors.
    """
    (low,), (high,) = bounds(comm, values[np.isfinite(values), None])
    if not low <= high:  # There are no finite values.
        return 0.0, 1.0
    if high - low > _CONSTANT_TOLERANCE * abs(high):
        return low, high
    margin = 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def _image_size(box: Array, is_plane: bool, pixels: int) -> tuple[Array, Array]:
    """Fit an image to the sides (3,) of a mesh's bounding box in the camera's coordinates.

    Returns:
        The width and the height in pixels, and the pixels (3,) in a unit of length along each axis.
    """
    sides = np.maximum(box[:2], 1e-9 * box.max())  # A surface that is seen edge on has no height.
    shown_sides = np.maximum(sides, sides.max() / _MAX_ASPECT_RATIO) if is_plane else sides
    size = np.maximum(np.rint(pixels * shown_sides / shown_sides.max()), 1).astype(int)
    return size, np.append(size / sides, pixels / sides.max())


def _compose_on_root(comm: MPI.Comm, fragments: Array, size: Array) -> Image | None:
    """Compose all ranks' pixels into an image on rank 0. Other ranks get None. Collective."""
    destinations = np.zeros(fragments.shape[1], np.int8)
    gathered = Exchange(comm, destinations).send(fragments.T).T
    with collective(comm):
        image = compose(gathered, size) if comm.rank == 0 else None
    return image
