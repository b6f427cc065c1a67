"""Williamson's test 5: a zonal flow meets a mountain, and sheds Rossby waves around the Earth.

A layer of depth h covers a sphere with the normal n that turns at the rate Ω. Its velocity u is
tangent, and P projects onto the tangent plane. Over a bed of height z,

    ∂h/∂t + div(h u) = 0,
    ∂(h u)/∂t + P div(h u ⊗ u) + g h ∇(h + z) = -2 (Ω·n) n × h u.

At first the wind blows east at u₀ cos θ, where θ is the latitude, and the layer's level is
h + z = h₀ - (a Ω u₀ + u₀²/2) sin²θ / g. That would be steady, but for a cone 2,000 m high at 30° N,
90° W. The test is from Williamson, Drake, Hack, Jakob and Swarztrauber, J. Comput. Phys. 102
(1992), 211-224.

No exact solution is known, but the equations keep the mass ∫ h and the energy
∫ h |u|²/2 + g h (h/2 + z). The table has the relative change of the `mass`, which is rounding, and
of the `energy`, which the fluxes and the limiter dissipate. It also has the `lowest` and the
`highest` mean level of a cell at the end, in m.

    python demo_williamson.py
    mpirun -n 4 python demo_williamson.py --levels 2
"""

import math

import maps
import numpy as np
import runner
import ufl
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import Circle
from runner import comm, integral, largest
from ufl import dot, dx

from vem_petsc import fem, mesh
from vem_petsc.models import ShallowWater

RADIUS = 6.37122e6  # a, in m.
ROTATION = 7.292e-5  # Ω, in 1/s.
GRAVITY = 9.80616  # g, in m/s².
WIND = 20.0  # u₀, in m/s.
LEVEL = 5960.0  # h₀, in m.
DAY = 86400.0  # In s.

SUMMIT_HEIGHT = 2000.0
SUMMIT_LONGITUDE = -math.pi / 2
SUMMIT_LATITUDE = math.pi / 6
MOUNTAIN_RADIUS = math.pi / 9  # The cone is round in longitude and latitude.


def create_mesh(cells):
    """Voronoi polygons of equal size on the Earth."""
    return mesh.create_sphere(comm, math.ceil(cells / 2), radius=RADIUS, size="even")


def mountain(msh):
    """The height of the bed."""
    x, y, z = ufl.SpatialCoordinate(msh)
    longitude = ufl.atan2(y, x)
    latitude = ufl.atan2(z, ufl.sqrt(x**2 + y**2))
    distance = ufl.sqrt((longitude - SUMMIT_LONGITUDE) ** 2 + (latitude - SUMMIT_LATITUDE) ** 2)
    return SUMMIT_HEIGHT * ufl.max_value(1 - distance / MOUNTAIN_RADIUS, 0)


def projected(expression, msh, degree, name):
    """An expression's projection onto the polynomials of some degree in each cell."""
    function = fem.Function(fem.functionspace(msh, ("DG", degree)), name=name)
    fem.Projection(expression, function)()
    return function


def solve(msh, k, days, num_frames):
    """The frames and the drifts at order k, and a row of the table."""
    # The cone has kinks. As a polynomial in each cell, it is the same bed in every integral.
    bed = projected(mountain(msh), msh, max(k, 1), "bed")
    flow = ShallowWater(msh, k, bed=bed, gravity=GRAVITY, rotation=(0, 0, ROTATION), progress=False)
    x, y, z = ufl.SpatialCoordinate(msh) / RADIUS
    dip = (RADIUS * ROTATION * WIND + WIND**2 / 2) / GRAVITY
    flow.set_state(level=LEVEL - dip * z**2, velocity=(-WIND * y, WIND * x, 0))

    h = flow.depth
    u = flow.velocity
    energy = fem.form(h * (dot(u, u) / 2 + GRAVITY * (h / 2 + bed)) * dx)
    frames = []
    totals = []
    for t in runner.progress(np.linspace(0, days * DAY, num_frames + 1)):
        flow.solve(t)
        frames.append((t, [projected(h + bed, msh, k, "level"), u.copy()]))
        totals.append((flow.budget.volume, integral(energy)))

    drifts = np.array(totals) / totals[0] - 1
    mean_levels = projected(h + bed, msh, 0, "level").x.array
    return (frames, drifts), {
        "dofs": runner.dofs(h.function_space) + runner.dofs(u.function_space),
        "mass": drifts[-1, 0],
        "energy": drifts[-1, 1],
        "lowest": -largest(-mean_levels),
        "highest": largest(mean_levels),
        "volume": flow.budget.volume,
    }


def write_map(options, frames, drifts):
    """Draw the last level by longitude and latitude beside the drifts, and animate it."""
    east, north = maps.pixel_centres(options, (-180, -90, 180, 90))
    longitude, latitude = np.radians([east, north])
    x = RADIUS * np.cos(latitude) * np.cos(longitude)
    y = RADIUS * np.cos(latitude) * np.sin(longitude)
    z = RADIUS * np.sin(latitude)
    levels = maps.sample([level for _, (level, _) in frames], x, y, z)
    days = [t / DAY for t, _ in frames]

    def draw():
        figure, left, right = maps.map_and_curves()
        bands = BoundaryNorm(np.arange(5000, 5951, 50), 256, extend="both")
        extent = -180, 180, -90, 90
        image = left.imshow(levels[-1], "RdYlBu_r", bands, origin="lower", extent=extent)
        figure.colorbar(image, label="level, m", location="bottom", shrink=0.7, aspect=40)
        summit = np.degrees([SUMMIT_LONGITUDE, SUMMIT_LATITUDE])
        left.add_patch(Circle(summit, np.degrees(MOUNTAIN_RADIUS), fill=False, linestyle="--"))
        left.set(xlabel="longitude", xticks=range(-180, 181, 60))
        left.set(ylabel="latitude", yticks=range(-90, 91, 30))

        right.plot(days, drifts, label=["mass", "energy"])
        right.set(xlabel="days", title="The relative drift", xlim=(0, days[-1]))
        right.ticklabel_format(axis="y", scilimits=(0, 0))
        right.legend(loc="lower left")
        (marker,) = right.plot([], [], "o", color="C1")

        def show(i):
            image.set_data(levels[i])
            marker.set_data([days[i]], [drifts[i, 1]])
            left.set_title(f"The level on day {days[i]:.3g}, and the mountain's foot")

        show(-1)
        return figure, show

    maps.save(options, "williamson", draw, len(frames))


def main():
    """Run the test for each order on each level, and write the last one."""
    flags = runner.filming(1500, 15.0, "DAYS")
    options = runner.parse(__doc__, *flags, orders=(1,), levels=1, lowest_order=0)
    columns = {"mass": ".1e", "energy": ".2e", "lowest": ".1f", "highest": ".1f"}
    study = runner.Study(options, f"Williamson's test 5, {options.t_end:g} days", columns, norms={})
    with runner.plain_errors():
        frames, drifts = study.run(
            lambda level: create_mesh(options.cells * 4**level),
            lambda msh, k, level: solve(msh, k, options.t_end, options.frames),
        )
    runner.say(f"Wrote {runner.save_series(options, 'williamson', frames)}.")
    write_map(options, frames, drifts)


if __name__ == "__main__":
    main()
