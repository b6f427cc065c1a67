"""A made-up landscape for the demos: a winding valley between hills, with a lake that has no data.

The grid covers 3 km by 2 km in map coordinates. The valley falls from west to east.
"""

from pathlib import Path

import numpy as np
import runner

from vem_petsc import MeshError, fem, io, mesh

WEST = 500_000.0
SOUTH = 5_100_000.0
PIXEL = 20.0
COLUMNS = 150
ROWS = 100
NO_DATA = -9999

# The east, north, radius and height of each hill, in metres from the south-west corner.
HILLS = [(650, 1650, 330, 330), (1750, 300, 300, 300), (2500, 1700, 380, 260), (350, 250, 260, 170)]
LAKE = (2350, 620, 230, 130)  # Its middle and its half axes.


FILE = runner.flag("file", nargs="?", metavar="FILE", help="a GeoTIFF or an ESRI ASCII grid")
OUTLINE = runner.flag("--outline", metavar="FILE", help="GIS polygons; only they are meshed")


def heights(x, y):
    """The height at points that are measured from the south-west corner."""
    river = 1000 + 220 * np.sin(x / 420)
    z = 900 - 0.07 * x + 130 * (1 - np.exp(-(((y - river) / 380) ** 2)))
    for east, north, radius, height in HILLS:
        z += height * np.exp(-((x - east) ** 2 + (y - north) ** 2) / radius**2)
    return z + 12 * np.sin(x / 110 + np.cos(y / 170)) * np.cos(y / 130)


def write_landscape(path):
    """Write the landscape as an ESRI ASCII grid. Call it on one rank."""
    x, y = np.meshgrid(PIXEL * (np.arange(COLUMNS) + 0.5), PIXEL * (np.arange(ROWS)[::-1] + 0.5))
    is_lake = np.hypot((x - LAKE[0]) / LAKE[2], (y - LAKE[1]) / LAKE[3]) < 1
    header = (
        f"ncols {COLUMNS}\nnrows {ROWS}\nxllcorner {WEST}\nyllcorner {SOUTH}\n"
        f"cellsize {PIXEL}\nNODATA_value {NO_DATA}"
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.where(is_lake, NO_DATA, heights(x, y)), "%.3f", header=header, comments="")


def read(options, **more):
    """The terrain of the user's FILE, or else this landscape, with the chosen smoothing."""
    path = options.file or options.output / "landscape.asc"
    if not options.file:
        runner.on_root(lambda: write_landscape(path))
    return path, io.read_terrain(path, smoothing=options.smoothing, **more)


def place(path, terrain, given, what):
    """A point of the map in metres, which must have data."""
    point = np.multiply(given, terrain.scale)
    if np.isnan(terrain.height(*point)):
        raise MeshError(f"{path} has no data at the {what} {tuple(given)}.")
    return point


def near(terrain, east, north):
    """The point with data that is nearest to these fractions of the map's width and height."""
    west, south, right, top = terrain.bounds
    i, j = np.meshgrid(*[np.linspace(0, 1, 401)] * 2)
    x = west + i * (right - west)
    y = south + j * (top - south)
    distances = np.hypot((i - east) * (right - west), (j - north) * (top - south))
    nearest = np.where(np.isnan(terrain.height(x, y)), np.inf, distances).argmin()
    return x.flat[nearest], y.flat[nearest]


def smoothing(default):
    """The flag for the width of the filter."""
    return runner.flag(
        "--smoothing", type=float, default=default, metavar="METRES", help="of a Gaussian filter"
    )


def point(name):
    """A flag for a place."""
    return runner.flag(
        name, type=float, nargs=2, metavar=("X", "Y"), help="in the map's coordinates"
    )


def create_mesh(terrain, cells):
    """Voronoi polygons on the slopes."""
    return mesh.create_voronoi(runner.comm, terrain.region, cells, chart=terrain.chart)


def check_data(path, terrain, msh):
    """Refuse a mesh of an outline if a cell's middle is in a gap, where the heights are made up."""
    x, y, _ = fem.functionspace(msh, ("DG", 0)).tabulate_dof_coordinates().T
    num_in_gaps = runner.comm.allreduce(int(np.isnan(terrain.height(x, y)).sum()))
    if num_in_gaps > 0:
        raise MeshError(f"{path} has no data under {num_in_gaps} cells inside the outline.")
