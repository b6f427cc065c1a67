"""Steady diffusion with decay from a source on a landscape: -Δu + u/L² = f, with no flux outward.

The elevation model becomes a chart and a region, and the region is meshed with Voronoi polygons.
Distances and areas are those on the slopes, not on the map. Without a FILE, the landscape is a
generated one, with a lake that has no data.

No exact solution is known, so the table's errors are those of a second problem with the same
matrix, whose solution is a wave across the map. They show whether the mesh resolves the terrain.

    python demo_terrain.py
    mpirun -n 4 python demo_terrain.py valley.tif --smoothing 100 --source 612000 5160000
"""

import math
import sys
import time

import common
import landscape
import numpy as np
import ufl
from common import comm

from vem_petsc import MeshError, fem, io, mesh, plot
from vem_petsc.fem.petsc import LinearProblem


def integral(functional):
    """The value of a functional, on all ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(functional)))


def default_source(terrain):
    """A point that has data, near the middle of the map."""
    west, south, east, north = terrain.bounds
    x, y = np.meshgrid(np.linspace(west, east, 401), np.linspace(south, north, 401))
    distances = np.hypot(x - x.mean(), y - y.mean())
    nearest = np.where(np.isnan(terrain.height(x, y)), np.inf, distances).argmin()
    return x.flat[nearest], y.flat[nearest]


def solve(msh, k, source, size):
    """Solve at order k. The source's width and the decay length L follow the map's `size`."""
    V = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    east, north = (x[0] - source[0]) / size, (x[1] - source[1]) / size
    decay = 1 / (0.3 * size) ** 2

    def operator(w):
        return (ufl.inner(ufl.grad(w), ufl.grad(v)) + decay * w * v) * ufl.dx

    f = ufl.exp(-(east**2 + north**2) / 0.05**2)
    f /= integral(f * ufl.dx(degree=12))  # One unit enters, so one unit must decay.
    uh = LinearProblem(operator(u), f * v * ufl.dx).solve()

    wave = ufl.sin(2 * ufl.pi * east) * ufl.cos(2 * ufl.pi * north)
    wave_h = LinearProblem(operator(u), operator(wave)).solve()
    area = integral(1 * ufl.dx(msh, degree=12))
    return uh, {
        "dofs": V.dofmap.index_map.size_global,
        "l2": fem.errornorm(wave_h, wave, "L2") / math.sqrt(area),
        "h1": fem.errornorm(wave_h, wave, "H1"),
        "area": area,
        "decayed": integral(decay * uh * ufl.dx),
    }


def read(options):
    """The user's terrain or the generated one, and the source's place in metres."""
    path = options.file or options.output / "landscape.asc"
    if not options.file:
        common.on_root(lambda: landscape.write_landscape(path))
    terrain = io.read_terrain(
        path,
        smoothing=options.smoothing,
        simplify=options.simplify,
        units=options.units,
        height_units=options.height_units,
        nodata=options.nodata,
        band=options.band,
    )
    common.say(f"{path}: {terrain.region.area:.7g} m² on the map, {comm.size} rank(s).")
    if options.source is None:
        return terrain, default_source(terrain)
    source = np.multiply(options.source, terrain.scale)
    if np.isnan(terrain.height(*source)):
        raise MeshError(f"{path} has no data at the source {tuple(options.source)}.")
    return terrain, source


def main():
    """Solve for each order on each level, and write the last solution."""
    flags = common.parser(__doc__, orders=(2,), levels=2)
    add = flags.add_argument
    add("file", nargs="?", metavar="FILE", help="a GeoTIFF or an ESRI ASCII grid")
    add("--source", type=float, nargs=2, metavar=("X", "Y"), help="in the map's coordinates")
    add("--smoothing", type=float, default=0.0, metavar="METRES", help="of a Gaussian filter")
    add("--simplify", type=float, default=0.0, metavar="METRES", help="the outline by so much")
    add("--units", help="of the map, such as metre or degree, if the file does not say")
    add("--height-units", metavar="UNITS", help="of the heights, such as metre or foot")
    add("--nodata", type=float, metavar="VALUE", help="marks gaps, if the file does not say")
    add("--band", type=common.positive, metavar="N", help="of a GeoTIFF with several")
    options = common.parse(flags)
    try:
        terrain, source = read(options)
    except (MeshError, OSError) as error:
        sys.exit(str(error) if comm.rank == 0 else 1)

    size = math.sqrt(terrain.region.area)
    table, meshes = common.Table({"area": ".4e", "decayed": ".6f"}, source=list(source)), {}
    for k in options.order:
        for level in range(options.levels):
            if level not in meshes:
                count = 800 * 4**level
                meshes[level] = mesh.create_voronoi(
                    comm, terrain.region, count, chart=terrain.chart
                )
            start, cells = time.perf_counter(), meshes[level].topology.index_map(2).size_global
            uh, run = solve(meshes[level], k, source, size)
            table.add(order=k, level=level, cells=cells, seconds=time.perf_counter() - start, **run)
    common.save_json(options.json, table.runs)

    uh.name = "u"
    series, picture = options.output / "terrain.pvd", options.output / "terrain.png"
    with io.VTKFile(comm, series, "w") as file:
        file.write_function(uh)
    plot.save(uh, picture, title=f"k = {k}, {cells} polygons", view=(35, -70))
    common.say(f"Wrote {series} and {picture}.")


if __name__ == "__main__":
    main()
