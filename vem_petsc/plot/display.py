"""Showing a rendered picture in the axes of Matplotlib, with its colours and its arrows."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vem_petsc.plot.rasteriser import Image, brightness
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Colormap

_NUM_ARROWS = 26  # Along the picture's longer side.
_ARROW_LENGTH = 1.2  # The length of the longest arrow, over the distance between arrows.
_GREY = "0.6"  # The colour where the function is not finite.
_WHITE = 255


class Picture(NamedTuple):
    """A rendered function.

    Attributes:
        image: The first value in each pixel is a position on the colour map, from 0 to 1. For a
            vector, two more values are the components of an arrow, whose length is at most 1.
        color_limits: The values of the function at the two ends of the colour map.
        extent: The least and greatest x, and the least and greatest y, of a plane mesh. It is None
            for a surface, which is shown without axes.
    """

    image: Image
    color_limits: tuple[float, float]
    extent: tuple[float, float, float, float] | None


def show(
    picture: Picture, axes: Axes, title: str, cmap: Colormap | str, has_colorbar: bool
) -> ScalarMappable:
    """Put a picture into axes, and return the scale of its colours."""
    from matplotlib import cm, colormaps, colors

    if axes.name == "3d":
        raise TypeError('the picture is rendered already; give ordinary axes, not projection="3d".')
    image = picture.image
    color_positions = image.values[0]
    arrows = image.values[1:]
    is_covered = image.cells >= 0

    colormap = colormaps.get_cmap(cmap).with_extremes(bad=_GREY)
    color_scale = cm.ScalarMappable(colors.Normalize(*picture.color_limits), colormap)
    unshaded = colormap(color_positions, bytes=True)[..., :3]
    rgb = (unshaded * brightness(image)[..., None]).astype(np.uint8)
    rgb[~is_covered] = _WHITE

    axes.imshow(rgb, origin="lower", extent=picture.extent, aspect="auto")
    if len(arrows):
        _add_arrows(axes, arrows, is_covered)
    height, width = is_covered.shape
    axes.set_box_aspect(height / width)
    axes.axis("off" if picture.extent is None else "on")
    if title:
        axes.set_title(title, parse_math=False)
    if has_colorbar:
        axes.figure.colorbar(color_scale, ax=axes, shrink=0.75)
    return color_scale


def _add_arrows(axes: Axes, arrows: Array, is_covered: Array) -> None:
    """Draw a field of arrows (2, height, width) at the covered pixels of a coarse lattice."""
    height, width = is_covered.shape
    spacing = max(height, width) // _NUM_ARROWS
    margin = spacing // 2
    y, x = np.mgrid[margin:height:spacing, margin:width:spacing].reshape(2, -1)

    has_arrow = is_covered[y, x] & np.isfinite(arrows[:, y, x]).all(axis=0)
    if not has_arrow.any():
        return
    x = x[has_arrow]
    y = y[has_arrow]

    axis_limits = axes.axis()  # `quiver` would change these.
    axes.quiver(
        (x + 0.5) / width,
        (y + 0.5) / height,
        arrows[0, y, x],
        arrows[1, y, x],
        transform=axes.transAxes,
        scale=width / (_ARROW_LENGTH * spacing),
        scale_units="width",
        pivot="middle",
        width=0.003,
        color="0.1",
        minlength=0,
    )
    axes.axis(axis_limits)
