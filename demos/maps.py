"""Maps and animations of flows: a function's values in pixels, over a terrain's shaded relief."""

import math

import numpy as np
import runner
import ufl
from matplotlib import animation, colors, ticker
from matplotlib.figure import Figure

from vem_petsc import fem

FIGURE_SIZE = 11.0, 4.8  # In inches.
MAP_WIDTH = 4.0  # A map is sampled as finely as if it were so many inches wide.
ANIMATION_SCALE = 0.6  # An animation has this share of a picture's pixels to an inch.
FRAMES_PER_SECOND = 6

GROUND = colors.LinearSegmentedColormap.from_list("ground", ["#8a8272", "#fbf8f0"])
WATER = colors.LinearSegmentedColormap.from_list("water", ["#bfe6f2", "#2f8fd0", "#081d58"])
SNOW = colors.LinearSegmentedColormap.from_list("snow", ["#ffe9a0", "#f0752f", "#6a0a3c"])


def pixel_centres(options, bounds):
    """The x and the y of a grid of pixels in a box (west, south, east, north), with y rising."""
    west, south, east, north = bounds
    size = max(east - west, north - south) / (MAP_WIDTH * options.dpi)
    x = np.linspace(west, east, 2 * max(math.ceil((east - west) / size), 2) + 1)[1::2]
    y = np.linspace(south, north, 2 * max(math.ceil((north - south) / size), 2) + 1)[1::2]
    return np.meshgrid(x, y)


def sample(functions, *coordinates):
    """An image of each of some scalar DG functions on one mesh. It is NaN off the mesh."""
    msh = functions[0].function_space.mesh
    degree = max(u.function_space.ufl_element().degree for u in functions)
    # As the components of one vector, the functions share the search for the pixels' cells.
    together = fem.Function(fem.functionspace(msh, ("DG", degree, (len(functions),))))
    together.interpolate(ufl.as_vector(functions))
    points = np.column_stack([x.ravel() for x in coordinates])
    return fem.evaluate(together, points).T.reshape(-1, *coordinates[0].shape)


def map_and_curves():
    """A figure, with axes for a map on the left and for curves on the right."""
    figure = Figure(figsize=FIGURE_SIZE, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    right.grid(alpha=0.3)
    return figure, left, right


def draw_relief(axes, terrain, bounds, x, y):
    """Shade the ground and draw its contours, in metres from the map's south-west corner."""
    west, south, east, north = bounds
    extent = 0, east - west, 0, north - south
    heights = terrain.height(x, y)
    rows, columns = heights.shape
    # The rows run from south to north, so a negative dy keeps the light in the north-west.
    steps = {"dx": (east - west) / columns, "dy": (south - north) / rows}
    light = colors.LightSource(azdeg=315).hillshade(np.ma.masked_invalid(heights), **steps)
    axes.imshow(light, GROUND, origin="lower", extent=extent)
    if np.nanmax(heights) > np.nanmin(heights):
        axes.contour(heights, 14, origin="lower", extent=extent, colors="#0003", linewidths=0.5)
    left, bottom = np.divide((west, south), terrain.scale)  # In the map's own unit.
    axes.set(xlabel=f"metres east of {left:.7g}", ylabel=f"metres north of {bottom:.7g}")


def draw_depth(axes, depths, thinnest, cmap):
    """Lay depths over the relief, on a logarithmic scale, and return the image.

    A layer below the `thinnest` depth is not shown.
    """
    scale = colors.LogNorm(thinnest, max(np.nanmax(depths), 10 * thinnest))
    cmap = cmap.with_extremes(under="none")
    extent = axes.images[0].get_extent()
    image = axes.imshow(depths, cmap, scale, origin="lower", extent=extent, interpolation="nearest")
    ticks = ticker.LogLocator(subs=(1, 3))
    bar = axes.figure.colorbar(image, shrink=0.8, pad=0.02, ticks=ticks, format="%g")
    bar.minorticks_off()
    bar.ax.set_title("m")
    return image


def save(options, name, draw, num_frames):
    """Write a map to NAME.png, and its animation to NAME.gif.

    `draw()` is called on rank 0. It returns the map's figure, and a function `show(i)` that changes
    the figure to the frame i.
    """
    picture = options.output / f"{name}.png"
    movie = options.output / f"{name}.gif"

    def write():
        figure, show = draw()
        figure.savefig(picture, dpi=options.dpi)
        figure.set_layout_engine("none")  # The axes must not move between the frames.
        writer = animation.PillowWriter(FRAMES_PER_SECOND)
        with writer.saving(figure, movie, ANIMATION_SCALE * options.dpi):
            for i in range(num_frames):
                show(i)
                writer.grab_frame()

    runner.on_root(write)
    runner.say(f"Wrote {picture} and {movie}.")
