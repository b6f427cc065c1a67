"""What every shallow flow must keep, and the model's data, checkpoints and refusals."""

import numpy as np
import pytest
import ufl
from floods import DOWN, box, largest
from support import integral, interpolated
from ufl import conditional, dx

from vem_petsc import FormError, fem, io, mesh, surface
from vem_petsc.models import Discharge, Manning, Outflow, ShallowWater, Voellmy

pytestmark = pytest.mark.parallel


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_flow_does_not_depend_on_the_ranks(comm, order):
    """With six cells, some ranks have none."""

    def depths(comm):
        msh = box(comm, (0, 0), (3, 2), (3, 2))
        x = ufl.SpatialCoordinate(msh)
        flow = ShallowWater(
            msh, order, bed=0.2 * x[0], friction=Voellmy(0.05, 300), boundaries=Outflow()
        )
        flow.set_state(depth=conditional(x[0] + 0.3 * x[1] < 1.4, 1.0, 0.0))
        flow.solve(0.4)
        return [*fem.evaluate(flow.depth, [(0.3, 0.4), (2.2, 1.5)]).ravel(), flow.budget.outflow]

    alone = comm.Split(comm.rank)
    assert depths(comm) == pytest.approx(depths(alone), rel=1e-9)


def test_rain_on_a_slope_counts_by_the_area_of_the_map(comm):
    chart = surface.Chart(lambda s: ufl.as_vector([s[0], s[1], s[0] ** 2]))
    msh = box(comm, (0, 0), (1, 1), (3, 3), chart=chart)
    flow = ShallowWater(msh, 1, gravity=DOWN, source=1e-3, friction=Manning(0.03))
    flow.solve(2)
    assert integral(flow.depth * dx) == pytest.approx(2e-3, rel=1e-9)


def test_a_rain_series_gives_its_exact_total(comm):
    msh = box(comm, (0, 0), (100, 100), (2, 2))
    flow = ShallowWater(msh, 1, source=io.Rain(msh, [30, 47.5, 61, 90], [1e-4, 0, 3e-4]))
    flow.solve(70)
    assert largest(flow.depth) == pytest.approx(17.5e-4 + 9 * 3e-4, rel=1e-13)
    flow.solve(1000)
    assert largest(flow.depth) == pytest.approx(17.5e-4 + 29 * 3e-4, rel=1e-13)


def test_a_shower_that_starts_late_on_dry_land_is_not_missed(comm):
    msh = box(comm, (0, 0), (10, 10), (2, 2))
    t = fem.Constant(msh, 0.0)
    flow = ShallowWater(msh, source=1e-5 * ufl.exp(-(((t - 600) / 60) ** 2)), time=t)
    flow.solve(1000)
    assert largest(flow.depth) == pytest.approx(1e-5 * 60 * np.sqrt(np.pi), rel=1e-3)


def test_a_sink_takes_only_the_water_that_is_there(comm):
    flow = ShallowWater(box(comm, (0, 0), (1, 1), (2, 2)), source=-0.1)
    flow.set_state(depth=0.05)
    flow.solve(0.25)
    assert largest(flow.depth) == pytest.approx(0.025)
    flow.solve(60)
    assert flow.budget.sink == pytest.approx(0.05, rel=1e-9)
    assert largest(flow.max_depth) == pytest.approx(0.05)


def test_a_form_of_the_depth_follows_the_flow_and_the_flow_follows_its_bed(comm):
    msh = box(comm, (0, 0), (1, 1), (4, 1))
    x = ufl.SpatialCoordinate(msh)
    slope = fem.Constant(msh, 0.0)
    flow = ShallowWater(msh, 1, bed=slope * x[0], friction=Voellmy(0, 1e-2))
    flow.set_state(depth=lambda x: 0.5 + 0 * x[0])
    moment = fem.form(flow.depth * (0.5 - x[0]) * dx)
    moments = []

    def record(t):
        moments.append(comm.allreduce(fem.assemble_scalar(moment)))
        slope.value = 0.1

    flow.solve(4, callback=record)
    assert moments[0] == pytest.approx(0, abs=1e-15)
    # The level becomes flat again, so the depth falls by 0.1 over the box.
    assert moments[-1] == pytest.approx(0.1 / 12, rel=0.02)


def test_a_flow_goes_on_from_a_checkpoint_on_other_ranks(comm, folder):
    def flow_on(msh):
        bed = 0.1 * ufl.SpatialCoordinate(msh)[0]
        return ShallowWater(msh, bed=bed, friction=Manning(0.03), source=0.01, boundaries=Outflow())

    flow = flow_on(box(comm, (0, 0), (2, 1), (6, 3), "polygons"))
    flow.set_state(level=0.1, time=5)
    flow.solve(5.5)
    with io.Checkpoint(comm, folder / "flood.h5", "w") as checkpoint:
        flow.write_checkpoint(checkpoint)
    flow.solve(6)

    with io.Checkpoint(comm.Split(comm.rank), folder / "flood.h5") as checkpoint:
        again = flow_on(checkpoint.read_mesh().mesh)
        again.read_checkpoint(checkpoint)
    assert again.time == 5.5
    again.solve(6)
    assert vars(again.budget) == pytest.approx(vars(flow.budget), rel=1e-9)
    assert integral(again.max_depth * dx) == pytest.approx(integral(flow.max_depth * dx))


def test_the_progress_bar_shows_the_time(comm, capsys):
    ShallowWater(box(comm, (0, 0), (1, 1), (2, 2)), progress=True).solve(1)
    assert ("t = " in capsys.readouterr().err) == (comm.rank == 0)


def test_wrong_data_are_refused_before_the_run(comm):
    msh = box(comm, (0, 0), (1, 1), (4, 4))
    x = ufl.SpatialCoordinate(msh)
    left = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] == 0)
    tags = mesh.meshtags(msh, 1, left, 3)
    negative_in_corner = conditional(x[0] + x[1] > 1.9, -0.01, 0.03)

    wrong_models = {
        r"Manning's n .* negative, as in the cell at \(0.875, 0.875\)": {
            "friction": Manning(negative_in_corner)
        },
        "Voellmy's mu": {"friction": Voellmy(-0.1)},
        "Voellmy's xi": {"friction": Voellmy(0.1, 0)},
        r"has the tag 4; its tags are \[3\]": {"boundaries": {4: Outflow()}, "facet_tags": tags},
        "needs facet_tags": {"boundaries": {3: Outflow()}},
        "must not be negative": {"boundaries": Discharge(-1)},
        "gravity must be a positive number": {"gravity": -9.81},
        "must press the water": {"gravity": (1, 0, 0)},
        "NaN": {"bed": ufl.sqrt(x[0] - 0.5)},
        "must have the shape": {"rotation": 1e-4},
    }
    for message, keywords in wrong_models.items():
        with pytest.raises(FormError, match=message):
            ShallowWater(msh, **keywords)
    with pytest.raises(FormError, match="overhangs"):
        ShallowWater(mesh.create_sphere(comm, 10), gravity=DOWN)

    roughness = fem.Constant(msh, 0.03)
    flow = ShallowWater(msh, friction=Manning(roughness))
    flow.set_state(depth=1)
    for depth in -1, negative_in_corner, interpolated(flow.depth.function_space, x[0] - 0.5):
        with pytest.raises(FormError, match="depth must not be negative"):
            flow.set_state(depth=depth)
    with pytest.raises(FormError, match="not both"):
        flow.set_state(depth=1, level=1)
    assert flow.budget.volume == pytest.approx(1)

    roughness.value = -0.03
    with pytest.raises(FormError, match="Manning's n"):
        flow.solve(1)
