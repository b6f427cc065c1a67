"""Pictures of functions without a display, and arrays for PyVista."""

import importlib
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.fem.interpolation.interpolate import interpolate
from vem_petsc.fem.points.tessellation import bounds, smooth_subdivisions, tessellate
from vem_petsc.fem.points.values import values_at
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.io.formats.vtk import grids
from vem_petsc.io.storage.files import replacing
from vem_petsc.mesh.mesh import Mesh, corner_points
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.plot import rasteriser as rendering
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges

_PALETTE = "RdYlBu_r"
_PIXELS = 1400  # Along the longer side. That is twice as many as are shown, to smooth the lines.
_FACETS = 40_000  # About as many as a picture can show.
_ARROWS = 26  # Along the longer side.


def vtk_mesh(
    V: FunctionSpace | Mesh, dim: int | None = None, entities: npt.ArrayLike | None = None
) -> tuple[Array, Array, Array]:
    """This rank's cells, as the arguments of `pyvista.UnstructuredGrid`.

    For a space there is a point for each dof, so that `uh.x.array` is point data, and each
    polygon passes through the nodes on its edges. For ("DG", 0), `uh.x.array` is cell data. For a
    vector, take `uh.x.array.reshape(-1, V.dofmap.bs)`.

    The dofs of ("DG", k) are moments, so for k ≥ 1 each cell is a set of points inside it, and is
    not filled. The dofs are the values there for k = 1 in the plane, and otherwise to second order.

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
    if isinstance(V, FunctionSpace) and V.has_tangent_fields:
        raise TypeError(
            f'the dofs of ("{V.families[0].name}", {k}) are moments, and no grid has a point for '
            'each; interpolate into ("DG", k, shape), or use io.VTKFile or plot.save.'
        )
    if isinstance(V, FunctionSpace) and k and not V.families[0].is_continuous:
        grid = _points_of_moments(V)
    elif isinstance(V, FunctionSpace) and k:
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
            topology = msh.topology
            sides = msh.topology.edge_sides
            ends = np.stack([sides, topology.polygons.following[sides]], axis=1)
            ends = np.where(topology.is_reversed[sides, None], ends[:, ::-1], ends)
            grid = grids.unglued(grid, corner_points(msh)[ends.ravel()])[0]
    if entities is not None:
        chosen = checked_entities(msh.topology, dim, entities)
        offsets = offsets_of(np.diff(grid.offsets)[chosen])
        rows = entries_of(grid.offsets, chosen)
        grid = grids.Grid(grid.points, offsets, grid.connectivity[rows], grid.types[chosen])
    return grid.counted_rows().astype(np.int64), grid.types.astype(np.uint8), grid.points


def _points_of_moments(V: FunctionSpace) -> grids.Grid:
    """A point for each dof of a discontinuous space, at which a linear function has that dof.

    Those points are the dofs of x itself.
    """
    msh = V.mesh
    dim = V.mesh.geometry.dim
    points = np.zeros((len(V.dofmap.array), 3))
    scalars = V.sub(0) if V.num_sub_spaces else V
    for axis in range(dim):
        dofs = np.zeros(len(V.layout))
        interpolate(dofs, scalars, ufl.SpatialCoordinate(msh)[axis], None, is_local=True)
        points[:, axis] = dofs[:: V.block_size]
    types = np.full(len(msh.geometry.cells), grids.POLY_VERTEX)
    return grids.Grid(points, V.dofmap.offsets, V.dofmap.array, types)


def save(
    uh: Function,
    path: str | os.PathLike[str],
    *,
    title: str = "",
    view: tuple[float, float] = (25.0, 30.0),
    cmap: Any = _PALETTE,
    vmin: float | None = None,
    vmax: float | None = None,
) -> None:
    """Draw a function into an image file such as a PNG. The other arguments are those of `draw`."""
    picture = _picture(uh, view, vmin, vmax)
    with collective(uh.function_space.mesh.comm):
        if picture is not None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(6.4, 5.4), layout="compressed")
            path = Path(path)
            _show(picture, figure.subplots(), str(title), cmap, True)
            with replacing(path) as temporary:
                figure.savefig(temporary, dpi=150, format=path.suffix[1:].lower() or "png")


def draw(
    uh: Function,
    ax: Any = None,
    *,
    title: str = "",
    view: tuple[float, float] = (25.0, 30.0),
    cmap: Any = _PALETTE,
    vmin: float | None = None,
    vmax: float | None = None,
    colorbar: bool = True,
) -> Any:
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
        vmax: The same at the upper end.
        colorbar: Whether a colour bar is put beside the axes.

    Returns:
        On rank 0, the colours' scale, which `Figure.colorbar` takes; and None on the others.
    """
    picture = _picture(uh, view, vmin, vmax)
    scale = None
    with collective(uh.function_space.mesh.comm):
        if picture is not None:
            ax = importlib.import_module("matplotlib.pyplot").gca() if ax is None else ax
            scale = _show(picture, ax, str(title), cmap, colorbar)
    return scale


class _Picture(NamedTuple):
    """The image from `rendering.nearest`, the range of the colours, and a plane mesh's extent."""

    image: Array
    limits: tuple[float, float]
    box: tuple[float, float, float, float] | None


def _picture(
    uh: Function, view: tuple[float, float], vmin: float | None, vmax: float | None
) -> _Picture | None:
    """Each rank renders its cells, and rank 0 gets the picture."""
    if not isinstance(uh, Function):
        raise TypeError(f"a picture takes a fem.Function, not {type(uh).__name__}.")
    if len(uh.space.fields) > 1:
        raise TypeError(
            "a picture has one field; give it a part of a mixed function, as uh.sub(0)."
        )
    msh = uh.function_space.mesh
    is_flat = msh.geometry.dim == 2
    count = msh.topology.index_map(2).size_global
    fineness = int(np.clip(math.sqrt(_FACETS / (2 * count)), 1, 24))
    subdivisions = np.maximum(smooth_subdivisions(msh), fineness)
    with collective(msh.comm):
        shown = tessellate(msh.geometry, subdivisions)
        values = values_at(uh.function_space, uh.dofs, shown.located(msh.geometry))
        values[~np.isfinite(values)] = np.nan
        camera = np.eye(3) if is_flat else rendering.camera_axes(*view)
        x = shown.points @ camera
        arrows = np.zeros((len(values), 0))
        if values.shape[1:] == (msh.geometry.dim,):
            arrows = values @ camera[: msh.geometry.dim, :2]
        if values.ndim > 1:
            values = np.sqrt((values**2).sum(axis=tuple(range(1, values.ndim))))
    low, high = bounds(msh.comm, x)
    least, most = _color_limits(*np.ravel(bounds(msh.comm, values[np.isfinite(values), None])))
    limits = msh.comm.bcast((least if vmin is None else vmin, most if vmax is None else vmax))
    if not -math.inf < limits[0] < limits[1] < math.inf:
        raise ValueError(
            f"the colours cannot run from {limits[0]:g} to {limits[1]:g}; give vmin < vmax."
        )

    # A long strip fills the picture's width only if its axes are scaled apart.
    extent = np.maximum((high - low)[:2], 1e-9 * (high - low).max())
    sides = np.maximum(extent, extent.max() / 10) if is_flat else extent
    pixels = np.maximum(np.rint(_PIXELS * sides / sides.max()), 1).astype(int)
    scales = np.append(pixels / extent, _PIXELS / extent.max())
    with collective(msh.comm):
        cells = msh.topology.index_map(2).local_range[0] + shown.cells
        fractions = (values - limits[0]) / (limits[1] - limits[0])
        arrows = arrows / most * (scales[:2] / scales[:2].max())[: arrows.shape[1]]
        points = np.column_stack([(x - low) * scales, fractions, arrows])
        seen = rendering.render(points, shown.facets, cells, pixels)
    layers = Exchange(msh.comm, np.zeros(seen.shape[1], np.int8)).send(seen.T)
    with collective(msh.comm):
        image = rendering.nearest(layers.T, pixels) if msh.comm.rank == 0 else None
    box = (low[0], high[0], low[1], high[1]) if is_flat else None
    return None if image is None else _Picture(image, limits, box)


def _color_limits(low: float, high: float) -> tuple[float, float]:
    """The range of the colours. It is widened for a constant, whose rounding errors would show."""
    if not low <= high:
        return 0.0, 1.0
    margin = 0.0 if high - low > 1e-11 * abs(high) else 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def _add_arrows(axes: Any, arrows: Array, is_covered: Array) -> None:
    """Draw images (2, ...) of vectors, whose lengths are up to 1, at evenly spread pixels."""
    (height, width) = is_covered.shape
    step = max(is_covered.shape) // _ARROWS
    y, x = np.mgrid[step // 2 : height : step, step // 2 : width : step].reshape(2, -1)
    y, x = (each[is_covered[y, x] & np.isfinite(arrows[:, y, x]).all(axis=0)] for each in (y, x))
    if len(x):
        style = {"pivot": "middle", "width": 0.003, "color": "0.1", "minlength": 0}
        places = (x + 0.5) / width, (y + 0.5) / height
        lengths = {"scale": width / (1.2 * step), "scale_units": "width"}
        limits = axes.axis()
        axes.quiver(*places, *arrows[:, y, x], transform=axes.transAxes, **lengths, **style)
        axes.axis(limits)


def _show(picture: _Picture, axes: Any, title: str, cmap: Any, has_bar: bool) -> Any:
    from matplotlib import cm, colormaps, colors

    if axes.name == "3d":
        raise TypeError('the picture is rendered already; give ordinary axes, not projection="3d".')
    (fractions, *arrows, light, cells), limits, box = picture
    palette = colormaps.get_cmap(cmap).with_extremes(bad="0.6")
    scale = cm.ScalarMappable(colors.Normalize(*limits), palette)
    rgba = palette(fractions, bytes=True)
    shaded = (rgba[..., :3] * rendering.shading(light, cells)[..., None]).astype(np.uint8)
    shaded[cells < 0] = 255

    axes.imshow(shaded, origin="lower", extent=box, aspect="auto")
    if arrows:
        _add_arrows(axes, np.array(arrows), cells >= 0)
    axes.set_box_aspect(cells.shape[0] / cells.shape[1])
    axes.axis("on" if box else "off")
    if title:
        axes.set_title(title, parse_math=False)
    if has_bar:
        axes.figure.colorbar(scale, ax=axes, shrink=0.75)
    return scale
