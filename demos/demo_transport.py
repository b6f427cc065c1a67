"""A spill of solute, carried downhill over a landscape: ∂c/∂t + div(wc) - κΔc = 0.

The water runs down the steepest slope, w = -V ∇z, where ∇z is the gradient of the height on the
surface. c is the solute on a unit of area, and gathers in the valleys. It crosses a cell sooner
than it diffuses through it, so SUPG adds the equation's residual, tested with τ w·∇v, to keep it
from oscillating. Without a FILE, the landscape is a generated one. Times are in seconds.

No exact solution is known. The table follows the plume's centre, which must
descend, the share of the solute that is still on the map, and the least c, which starts at 0.

    python demo_transport.py
    mpirun -n 4 python demo_transport.py valley.tif --spill 612000 5160000 --smoothing 100
"""

import math

import landscape
import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import div, dot, dx, grad

from vem_petsc import fem
from vem_petsc.fem.petsc import TransientProblem

SPEED = 1.0  # V, in m/s down a vertical wall.
DIFFUSIVITY = 1.0  # κ, in m²/s.


def solve(msh, k, spill, radius, t_end, dt):
    """Solve at order k, from a round spill."""
    V = fem.functionspace(msh, ("VEM", k))
    c = fem.Function(V, name="c")
    c_t = fem.Function(V)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    c.interpolate(ufl.exp(-((x[0] - spill[0]) ** 2 + (x[1] - spill[1]) ** 2) / radius**2))

    w = -SPEED * grad(x[2])
    flux = w * c - DIFFUSIVITY * grad(c)
    tau = fem.supg_parameter(V, w, DIFFUSIVITY)
    F = (c_t * v - dot(flux, grad(v))) * dx
    F += tau * (c_t + div(flux)) * dot(w, grad(v)) * dx
    F += ufl.max_value(dot(w, ufl.FacetNormal(msh)), 0) * c * v * ufl.ds  # Outflow at the edges.

    snapshots = runner.Snapshots(c, t_end)
    TransientProblem(F, c, c_t).solve(t_end, dt, callback=snapshots)

    nodes = c.x.array[: V.dofmap.index_map.size_local]
    start = snapshots.frames[0][1]
    first, last = (integral(x[2] * f * dx) / integral(f * dx) for f in (start, c))
    return snapshots, {
        "dofs": runner.dofs(V),
        "descent": first - last,
        "least": min(comm.allgather(nodes.min(initial=np.inf))),
        "remaining": integral(c * dx) / integral(start * dx),
    }


def read(options):
    """The user's terrain or the generated one, and the place of the spill in metres."""
    path, terrain = landscape.read(options)
    if options.spill is not None:
        return terrain, landscape.place(path, terrain, options.spill, "spill")

    # The spill is at the highest point that is well away from the map's edges.
    west, south, east, north = terrain.bounds
    middle_half = slice(25, 76)
    eastings = np.linspace(west, east, 101)[middle_half]
    northings = np.linspace(south, north, 101)[middle_half]
    x, y = np.meshgrid(eastings, northings)
    highest = np.nan_to_num(terrain.height(x, y), nan=-np.inf).argmax()
    return terrain, (x.flat[highest], y.flat[highest])


def main():
    """Solve for each order on each level, and write the last solution."""
    flags = landscape.FILE, landscape.point("--spill"), landscape.smoothing(60.0)
    options = runner.parse(
        __doc__, *runner.stepping(2000, 8000.0, 50.0), *flags, orders=(2,), levels=1
    )
    with runner.plain_errors():
        terrain, spill = read(options)

    radius = 0.05 * math.sqrt(terrain.region.area)
    title = f"A spill at ({spill[0]:.7g}, {spill[1]:.7g})"
    columns = {"descent": ".2f", "least": ".4f", "remaining": ".6f"}
    snapshots = runner.Study(options, title, columns, norms={}, spill=list(spill)).run(
        lambda level: landscape.create_mesh(terrain, options.cells * 4**level),
        lambda msh, k, level: solve(msh, k, spill, radius, options.t_end, options.dt / 2**level),
    )
    panels = snapshots.panels([0, 0.1, 1], " s")
    runner.save(options, "transport", snapshots.frames, panels, view=(55, -80))


if __name__ == "__main__":
    main()
