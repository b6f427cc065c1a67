"""A storm on an elevation model: where the water goes, how deep it gets, and when it leaves.

The depth h and the velocity u obey the shallow water equations over a bed of height z,

    ∂h/∂t + div(h u) = R,
    ∂(h u)/∂t + div(h u ⊗ u) + g h ∇(h + z) = -g n² |u| u / h^(1/3),

with the rain R and Manning's roughness n. The land starts dry, and none of the rain seeps in. Water
leaves freely over the edge of the map, and into gaps in the data, such as the lake of the generated
landscape that is used without a FILE. With --surface the equations hold on the terrain's own
surface in place of the map, and h is measured along the normal. That matters on steep slopes.

The rain has one --intensity for some --duration, unless --rain gives a file of a radar or a gauge.

The table has the budget in m³: the `rain` that fell, the `outflow`, and what is still `stored`. The
share of the rain that is `lost` from it is rounding. `peak` is the greatest discharge in m³/s, and
`deepest` is the greatest mean depth of a cell in m.

Beside the map and the animation, the demo writes the hydrograph to storm.csv, the greatest depth to
storm.tif, and the series to storm.nc in the UGRID convention.

    python demo_storm.py
    python demo_storm.py valley.tif --intensity 80 --duration 900 --surface
    python demo_storm.py valley.tif --outline catchment.gpkg --rivers rivers.shp
    mpirun -n 4 python demo_storm.py valley.tif --rain radar.nc --manning roughness.tif
"""

import argparse

import landscape
import maps
import numpy as np
import runner
import shapely
from runner import comm

from vem_petsc import MeshError, io, mesh
from vem_petsc.models import Manning, Outflow, ShallowWater

GRAVITY = 9.81
MM_PER_HOUR = 1 / 3.6e6  # In m/s.
READINGS_PER_FRAME = 4  # Of the hydrograph.
THINNEST = 0.01  # The map shows no water below this depth, in m.


def read_vectors(options, terrain):
    """The outline, and the parts of the rivers that lie in it. Either may be None."""
    outline = None if options.outline is None else io.read_outline(options.outline, crs=terrain)
    if options.rivers is None:
        return outline, None

    within = terrain.outline if outline is None else outline
    parts = shapely.get_parts(io.read_lines(options.rivers, crs=terrain) & within)
    reaches = parts[shapely.length(parts) > 0]  # A river that touches the outline leaves a point.
    if len(reaches) == 0:
        raise MeshError(f"no river of {options.rivers} lies in the area that is meshed.")
    return outline, shapely.multilinestrings(reaches)


def create_mesh(options, terrain, outline, rivers, level):
    """Voronoi polygons whose edges follow the rivers, on the map or on the terrain's surface."""
    region = terrain.region if outline is None else outline
    chart = terrain.chart if options.surface else None
    return mesh.create_voronoi(comm, region, options.cells * 4**level, chart=chart, lines=rivers)


def pose(options, terrain, msh, k):
    """The flow at order k, before the rain."""
    if options.rain is None:
        rain = io.Rain(msh, [0, options.duration], [options.intensity * MM_PER_HOUR])
    else:
        rain = io.read_rain(
            options.rain,
            msh,
            crs=terrain,
            variable=options.rain_variable,
            units=options.rain_units,
            stamps=options.stamps,
            cumulative=options.cumulative,
        )

    n = options.manning
    if isinstance(n, str):
        n = io.read_raster(n, msh, crs=terrain)

    if options.surface:  # The mesh has the heights, and gravity is a vector.
        ground = {"gravity": (0, 0, -GRAVITY)}
    else:
        ground = {"gravity": GRAVITY, "bed": terrain.elevation(msh)}
    return ShallowWater(
        msh, k, friction=Manning(n), source=rain, boundaries=Outflow(), progress=False, **ground
    )


def solve(flow, t_end, num_frames):
    """Let it rain. Return the frames, the hydrograph and the greatest depth, and a table's row."""
    frames = []
    readings = []
    times = np.linspace(0, t_end, READINGS_PER_FRAME * num_frames + 1)
    for i, t in enumerate(runner.progress(times)):
        flow.solve(t)
        budget = flow.budget
        readings.append((t, flow.discharge(), budget.source, budget.outflow, budget.volume))
        if i % READINGS_PER_FRAME == 0:
            frames.append((t, [flow.depth.copy(), flow.velocity.copy()]))

    hydrograph = np.array(readings)
    return (frames, hydrograph, flow.max_depth), {
        "dofs": runner.dofs(flow.depth.function_space) + runner.dofs(flow.velocity.function_space),
        "rain": budget.source,
        "outflow": budget.outflow,
        "stored": budget.volume,
        "lost": abs(budget.imbalance) / (budget.source or 1),
        "peak": hydrograph[:, 1].max(),
        "deepest": runner.largest(flow.max_depth.x.array),
    }


def write_gis_files(options, terrain, frames, hydrograph, max_depth):
    """Write the results for a spreadsheet and for a GIS program."""
    table, raster, series = (options.output / f"storm.{end}" for end in ("csv", "tif", "nc"))
    header = "time (s),discharge (m3/s),rain (m3),outflow (m3),stored (m3)"
    runner.on_root(lambda: np.savetxt(table, hydrograph, "%.10g", ",", header=header, comments=""))

    io.write_raster(raster, max_depth, like=terrain)
    with io.UGRIDFile(comm, series, crs=terrain) as file:
        for t, functions in frames:
            file.write_function(functions, t)
    runner.say(f"Wrote {table}, {raster} and {series}.")


def write_map(options, terrain, outline, rivers, frames, hydrograph, max_depth):
    """Draw the greatest depth beside the hydrograph, and animate the depth."""
    bounds = terrain.bounds if outline is None else outline.bounds
    x, y = maps.pixel_centres(options, bounds)
    greatest, *depths = maps.sample([max_depth, *(h for _, (h, _) in frames)], x, y)
    seconds, discharge, rain, _, _ = hydrograph.T

    def draw():
        figure, left, right = maps.map_and_curves()
        maps.draw_relief(left, terrain, bounds, x, y)
        water = maps.draw_depth(left, greatest, THINNEST, maps.WATER)
        for river in shapely.get_parts(rivers):
            left.plot(*(shapely.get_coordinates(river) - bounds[:2]).T, "k:", linewidth=0.8)
        left.set_title("The greatest depth")

        minutes = seconds / 60
        rain_rates = np.diff(rain) / np.diff(seconds)
        right.stairs(rain_rates, minutes, fill=True, color="0.85", label="rain")
        right.plot(minutes, discharge, label="outflow")
        right.set(xlabel="minutes", ylabel="m³/s", title="The hydrograph", xlim=(0, minutes[-1]))
        right.legend(loc="upper right")
        (marker,) = right.plot([], [], "o", color="C0")

        def show(i):
            reading = i * READINGS_PER_FRAME
            water.set_data(depths[i])
            marker.set_data([minutes[reading]], [discharge[reading]])
            left.set_title(f"The depth after {minutes[reading]:.3g} minutes")

        return figure, show

    maps.save(options, "storm", draw, len(frames))


def number_or_path(text):
    """An argparse type for a number, or else the name of a file."""
    try:
        return float(text)
    except ValueError:
        return text


FLAGS = (
    landscape.FILE,
    landscape.OUTLINE,
    runner.flag("--rivers", metavar="FILE", help="GIS lines that the cells' edges follow"),
    landscape.smoothing(0.0),
    runner.flag("--surface", action="store_true", help="solve on the slopes, and not on the map"),
    runner.flag("--manning", type=number_or_path, default=0.05, metavar="N", help="or a raster"),
    runner.flag("--intensity", type=runner.positive, default=60.0, metavar="MM/H", help="of rain"),
    runner.flag("--duration", type=runner.positive, default=1800.0, metavar="S", help="of rain"),
    runner.flag("--rain", metavar="FILE", help="a netCDF grid or a gauge's CSV table"),
    runner.flag("--stamps", choices=("start", "middle", "end"), help="of the rain's intervals"),
    runner.flag("--rain-units", metavar="UNITS", help="such as mm/h, if the file does not say"),
    runner.flag("--rain-variable", metavar="NAME", help="if the file has several"),
    runner.flag("--cumulative", action=argparse.BooleanOptionalAction, help="rain amounts add up"),
)


def main():
    """Run the storm for each order on each level, and write the last one."""
    flags = *runner.filming(8000, 3600.0, "S"), *FLAGS
    options = runner.parse(__doc__, *flags, orders=(0,), levels=1, lowest_order=0)
    with runner.plain_errors():
        path, terrain = landscape.read(options)
        outline, rivers = read_vectors(options, terrain)

        def run(msh, k, level):
            if outline is not None:
                landscape.check_data(path, terrain, msh)
            return solve(pose(options, terrain, msh, k), options.t_end, options.frames)

        columns = dict.fromkeys(("rain", "outflow", "stored"), ".5g")
        columns |= {"lost": ".1e", "peak": ".4g", "deepest": ".3f"}
        study = runner.Study(options, f"A storm on {path}", columns, norms={})
        results = study.run(
            lambda level: create_mesh(options, terrain, outline, rivers, level), run
        )

        frames, _, _ = results
        runner.say(f"Wrote {runner.save_series(options, 'storm', frames)}.")
        write_gis_files(options, terrain, *results)
        write_map(options, terrain, outline, rivers, *results)


if __name__ == "__main__":
    main()
