"""An avalanche on a terrain's own surface, from its release until it stands still.

The depth h is measured along the normal n, and the velocity u is tangent. With the projection P
onto the tangent plane, and the part gₙ = -g·n of gravity that presses the snow onto the ground,

    ∂h/∂t + div(h u) = 0,
    ∂(h u)/∂t + P div(h u ⊗ u) + ∇(gₙ h²/2) = h P g - (μ h (gₙ + κ |u|²) + |g| |u|²/ξ) u/|u|.

The last term is Voellmy's friction. Its first part is Coulomb's, which can hold snow on a slope
below atan μ, and grows in a hollow, where the curvature κ along the flow is positive. Its second
part limits the speed. A round slab is released at rest. Without a FILE, it is on a hill of a
generated landscape.

A film on a steep slope drains for ever, since Coulomb's friction cannot hold it there. So the
avalanche counts as `stopped`, and the run ends, at the first whole second at which its momentum
∫ h |u| is at most 2% of its peak. --standstill sets that share.

The table has the `released` volume in m³, and the shares of it that are exactly `resting` at the
end, that have `left` over the mesh's edge, and that are `lost` from the budget. The `runout` is the
distance on the map from the middle of the release to the farthest cell that was ever 10 cm deep.
The centre of mass has gone the distance `travel` on the map. Both are in m.

    python demo_avalanche.py
    python demo_avalanche.py --mu 0.4 --xi inf
    mpirun -n 4 python demo_avalanche.py valley.tif --release 612000 5160000 --outline slope.gpkg
"""

import math

import landscape
import maps
import numpy as np
import runner
import shapely
import ufl
from matplotlib.patches import Circle
from runner import comm, integral
from ufl import dot, dx

from vem_petsc import MeshError, fem, io, mesh
from vem_petsc.models import Outflow, ShallowWater, Voellmy

GRAVITY = (0, 0, -9.81)
THINNEST = 0.1  # Snow below this depth in m is not on the map, and does not count for the runout.

# The release and the meshed part of the generated landscape.
RELEASE = landscape.WEST + 720, landscape.SOUTH + 1500
SLOPE = shapely.box(RELEASE[0] - 300, RELEASE[1] - 540, RELEASE[0] + 540, RELEASE[1] + 120)


def release(options, msh, k, middle):
    """The flow at order k, with the slab at rest."""
    friction = Voellmy(options.mu, options.xi)
    flow = ShallowWater(
        msh, k, gravity=GRAVITY, friction=friction, boundaries=Outflow(), progress=False
    )
    x = ufl.SpatialCoordinate(msh)
    distance = ufl.sqrt((x[0] - middle[0]) ** 2 + (x[1] - middle[1]) ** 2)
    # The slab thins out over the outer quarter of its radius.
    share = ufl.max_value(ufl.min_value(4 * (1 - distance / options.radius), 1), 0)
    flow.set_state(depth=options.depth * share)
    if flow.budget.initial == 0:
        raise MeshError("the release is off the mesh, or much smaller than a cell.")
    return flow


def solve(options, msh, k, middle):
    """The frames, the readings and the greatest depth at order k, and a row of the table."""
    flow = release(options, msh, k, middle)
    h = flow.depth
    u = flow.velocity
    momentum = fem.form(h * ufl.sqrt(dot(u, u)) * dx(degree=2 * k))
    east, north, _ = ufl.SpatialCoordinate(msh)
    moments = [fem.form(h * x * dx) for x in (east, north)]

    frames = []
    readings = []  # The time, the momentum over the released volume, and the centre's x and y.
    peak = 0.0
    for t in runner.progress([*np.arange(0, options.t_end, 1.0), options.t_end]):
        flow.solve(t)
        budget = flow.budget
        speed = integral(momentum) / budget.initial
        centre = [integral(moment) / (budget.volume or math.nan) for moment in moments]
        readings.append((t, speed, *centre))

        peak = max(peak, speed)
        has_stopped = t > 0 and speed <= options.standstill * peak
        if has_stopped or t * options.frames >= len(frames) * options.t_end:
            frames.append((t, [h.copy(), u.copy()]))
        if has_stopped:
            break

    x, y, _ = flow.max_depth.function_space.tabulate_dof_coordinates().T
    distances = np.hypot(x - middle[0], y - middle[1])
    resting = ufl.conditional(ufl.gt(dot(u, u), 0), 0, h) * dx(degree=2 * k)
    return (frames, np.array(readings), flow.max_depth), {
        "dofs": runner.dofs(h.function_space) + runner.dofs(u.function_space),
        "released": budget.initial,
        "resting": integral(resting) / budget.initial,
        "left": budget.outflow / budget.initial,
        "lost": abs(budget.imbalance) / budget.initial,
        "runout": runner.largest(distances * (flow.max_depth.x.array >= THINNEST)),
        "travel": math.dist(readings[0][2:], centre),
        "stopped": t if has_stopped else None,
    }


def write_map(options, terrain, bounds, middle, frames, readings, max_depth):
    """Draw the greatest depth beside the speed, and animate the depth."""
    x, y = maps.pixel_centres(options, bounds)
    greatest, *depths = maps.sample([max_depth, *(h for _, (h, _) in frames)], x, y)
    times, speeds, east, north = readings.T

    def draw():
        figure, left, right = maps.map_and_curves()
        maps.draw_relief(left, terrain, bounds, x, y)
        snow = maps.draw_depth(left, greatest, THINNEST, maps.SNOW)
        corner = np.array(bounds[:2])
        left.add_patch(Circle(middle - corner, options.radius, fill=False))
        left.plot(east - corner[0], north - corner[1], "k--", linewidth=1, label="centre of mass")
        left.set_title("The greatest depth, and the release")
        left.legend(loc="upper right")

        right.plot(times, speeds, color="C3")
        right.set(xlabel="seconds", ylabel="m/s", title="The mean speed", xlim=(0, times[-1]))
        (marker,) = right.plot([], [], "o", color="C3")

        def show(i):
            t, _ = frames[i]
            snow.set_data(depths[i])
            marker.set_data([t], [np.interp(t, times, speeds)])
            left.set_title(f"The depth after {t:g} seconds")

        return figure, show

    maps.save(options, "avalanche", draw, len(frames))


def read(options):
    """The terrain's path, the terrain, the outline if there is one, and the release's middle."""
    path, terrain = landscape.read(options)
    outline = None if options.file else SLOPE
    if options.outline is not None:
        outline = io.read_outline(options.outline, crs=terrain)

    if options.release is not None:
        return path, terrain, outline, landscape.place(path, terrain, options.release, "release")
    if options.file:
        raise MeshError(f"give the middle of the release on {path}, as --release X Y.")
    return path, terrain, outline, RELEASE


FLAGS = (
    landscape.FILE,
    landscape.OUTLINE,
    landscape.smoothing(0.0),
    landscape.point("--release"),
    runner.flag("--radius", type=runner.positive, default=70.0, metavar="M", help="of the slab"),
    runner.flag("--depth", type=runner.positive, default=2.0, metavar="M", help="of the slab"),
    runner.flag("--mu", type=float, default=0.25, help="the tangent of the friction angle"),
    runner.flag("--xi", type=float, default=2000.0, help="in m/s², or inf for Coulomb's friction"),
    runner.flag("--standstill", type=float, default=0.02, metavar="SHARE", help="of the momentum"),
)


def main():
    """Run the avalanche for each order on each level, and write the last one."""
    flags = *runner.filming(5000, 120.0, "S", frames=60), *FLAGS
    options = runner.parse(__doc__, *flags, orders=(1,), levels=1, lowest_order=0)
    with runner.plain_errors():
        path, terrain, outline, middle = read(options)

        def create_mesh(level):
            region = terrain.region if outline is None else outline
            msh = mesh.create_voronoi(comm, region, options.cells * 4**level, chart=terrain.chart)
            if outline is not None:
                landscape.check_data(path, terrain, msh)
            return msh

        columns = {"released": ".5g", "resting": ".3f", "left": ".1e", "lost": ".1e"}
        columns |= dict.fromkeys(("runout", "travel", "stopped"), ".1f")
        title = f"An avalanche with μ = {options.mu:g} and ξ = {options.xi:g} m/s²"
        study = runner.Study(options, title, columns, norms={})
        results = study.run(create_mesh, lambda msh, k, level: solve(options, msh, k, middle))

    frames, *_ = results
    runner.say(f"Wrote {runner.save_series(options, 'avalanche', frames)}.")
    bounds = terrain.bounds if outline is None else outline.bounds
    write_map(options, terrain, bounds, middle, *results)


if __name__ == "__main__":
    main()
