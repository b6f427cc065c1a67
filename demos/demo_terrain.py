"""Steady diffusion with decay from a source on a landscape: -Δu + u/L² = f, with no flux outward.

The elevation model becomes a chart and a region, and the region is meshed with Voronoi polygons.
Distances and areas are those on the slopes, not on the map. Without a FILE, the landscape is a
generated one, with a lake that has no data.

No exact solution is known, so the table's errors are those of a second problem with the same
matrix, whose solution is a wave across the map. They show whether the mesh resolves the terrain.
With --adapt they are estimates for the first problem, on uniform meshes and on adapted ones.

    python demo_terrain.py
    python demo_terrain.py --adapt --levels 3
    mpirun -n 4 python demo_terrain.py valley.tif --smoothing 100 --source 612000 5160000
"""

import functools
import math

import landscape
import refinement
import runner
import ufl
from runner import integral

from vem_petsc import fem
from vem_petsc.fem.petsc import LinearProblem


def offsets(msh, source, size):
    """How far east and north of the source a point is, in units of the map's `size`."""
    x = ufl.SpatialCoordinate(msh)
    return (x[0] - source[0]) / size, (x[1] - source[1]) / size


def operator(w, v, size):
    """Diffusion and decay, over the length L = 0.3 size."""
    return (ufl.inner(ufl.grad(w), ufl.grad(v)) + w * v / (0.3 * size) ** 2) * ufl.dx


def pose(msh, k, source, size):
    """The problem at order k. The source's width follows the map's size too."""
    V = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    east, north = offsets(msh, source, size)
    f = ufl.exp(-(east**2 + north**2) / 0.05**2)
    f /= integral(f * ufl.dx(degree=12))  # One unit enters, so one unit must decay.
    return LinearProblem(operator(u, v, size), f * v * ufl.dx)


def solve(msh, k, source, size):
    """The solution, and a row of the table."""
    uh = pose(msh, k, source, size).solve()
    V = uh.function_space
    east, north = offsets(msh, source, size)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wave = ufl.sin(2 * ufl.pi * east) * ufl.cos(2 * ufl.pi * north)
    wave_h = LinearProblem(operator(u, v, size), operator(wave, v, size)).solve()
    area = integral(1 * ufl.dx(msh, degree=12))
    return uh, {
        "dofs": runner.dofs(V),
        "l2": fem.errornorm(wave_h, wave, "L2") / math.sqrt(area),
        "h1": fem.errornorm(wave_h, wave, "H1"),
        "area": area,
        "decayed": integral(uh * ufl.dx) / (0.3 * size) ** 2,
    }


def read(options):
    """The user's terrain or the generated one, and the source's place in metres."""
    path, terrain = landscape.read(
        options,
        simplify=options.simplify,
        units=options.units,
        height_units=options.height_units,
        nodata=options.nodata,
        band=options.band,
    )
    runner.say(f"{path}: {terrain.region.area:.7g} m² on the map.")
    if options.source is None:
        return terrain, landscape.near(terrain, 0.5, 0.5)
    return terrain, landscape.place(path, terrain, options.source, "source")


FLAGS = (
    landscape.FILE,
    landscape.point("--source"),
    landscape.smoothing(0.0),
    runner.flag(
        "--simplify", type=float, default=0.0, metavar="METRES", help="the outline by so much"
    ),
    runner.flag("--units", help="of the map, such as metre or degree, if the file does not say"),
    runner.flag("--height-units", metavar="UNITS", help="of the heights, such as metre or foot"),
    runner.flag(
        "--nodata", type=float, metavar="VALUE", help="marks gaps, if the file does not say"
    ),
    runner.flag("--band", type=runner.count, metavar="N", help="of a GeoTIFF with several"),
    runner.flag("--adapt", action="store_true", help="refine by the estimated error"),
)


def main():
    """Solve for each order on each level, and write the last solution."""
    options = runner.parse(__doc__, *FLAGS, orders=(2,), levels=2)
    with runner.plain_errors():
        terrain, source = read(options)

    size = math.sqrt(terrain.region.area)
    view = (35, -70)
    meshes = [landscape.create_mesh(terrain, 800 * 4**level) for level in range(options.levels)]
    if options.adapt:
        setup = functools.partial(pose, source=source, size=size)
        runs = refinement.compare(options, "terrain", "Terrain", setup, None, meshes, view=view)
        runner.save_json(options, [run | {"source": list(source)} for run in runs])
        return

    columns = {"area": ".4e", "decayed": ".6f"}
    study = runner.Study(options, "Diffusion with decay", columns, source=list(source))
    uh = study.run(lambda level: meshes[level], lambda msh, k, level: solve(msh, k, source, size))
    uh.name = "u"
    title = "k = {order}, {cells} polygons".format(**study.runs[-1])
    runner.save(options, "terrain", [(0.0, uh)], [(title, uh)], view=view)


if __name__ == "__main__":
    main()
