"""Voronoi cells that are even on the surface, or of a given width."""

import numpy as np
import pytest
import shapely
import ufl
from meshing import SHAPES, check_mesh_of, check_round_mesh, least_cells, random_shape
from support import area

from vem_petsc import MeshError, fem, mesh, surface
from vem_petsc.fem.petsc import assemble_vector
from vem_petsc.mesh.mesh import metric_of
from vem_petsc.meshing.regions import region_from_shapely
from vem_petsc.meshing.voronoi.create import voronoi_cells
from vem_petsc.meshing.voronoi.sizing import Sizing

SQUARE = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
WAVES = surface.monge(lambda s: 0.5 * ufl.sin(2 * ufl.pi * s[0]) * ufl.cos(2 * ufl.pi * s[1]))
HILL = surface.monge(lambda s: 1.5 * ufl.exp(-20 * ((s[0] - 0.5) ** 2 + (s[1] - 0.5) ** 2)))


def by_cell(msh, integrand):
    """The integral over each cell, from all ranks."""
    v = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    local_values = assemble_vector(integrand * v * ufl.dx(degree=8)).array
    return np.concatenate(msh.comm.allgather(local_values))


def spread(values):
    """The ratio of the 95th percentile to the 5th."""
    high, low = np.percentile(values, [95, 5])
    return high / low


def elongations(msh):
    """Each cell's diameter squared over its area: 2 for a square, 1.54 for a regular hexagon."""
    return by_cell(msh, (ufl.CellDiameter(msh) / ufl.CellVolume(msh)) ** 2)


SURFACES = {
    "sphere": lambda comm: mesh.create_sphere(comm, 150, size="even"),
    "cubed sphere": lambda comm: mesh.create_cubed_sphere(comm, 50, size="even"),
    "torus": lambda comm: mesh.create_torus(comm, 1.5, 1.0, 300, size="even"),
    "waves": lambda comm: mesh.create_voronoi(comm, SQUARE, 600, chart=WAVES, size="even"),
    "hill": lambda comm: mesh.create_voronoi(comm, SQUARE, 1200, chart=HILL, size="even"),
    "slope": lambda comm: mesh.create_atlas(
        comm, [(surface.monge(lambda s: 8 * s[0] + 5 * s[1]), SQUARE, 300)], size="even"
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", SURFACES)
def test_cells_are_round_and_of_one_size_on_the_surface(comm, name):
    msh = SURFACES[name](comm)
    assert spread(by_cell(msh, 1)) < 1.35
    assert np.percentile(elongations(msh), 95) < 2.7
    if name in ("sphere", "cubed sphere"):
        assert area(msh) == pytest.approx(4 * np.pi, 1e-10)
        assert msh.comm.allreduce(len(mesh.exterior_facet_indices(msh.topology))) == 0


def test_the_hemispheres_get_one_mesh_unless_the_size_differs(comm):
    def is_mirrored(size):
        z = mesh.create_sphere(comm, 40, size=size).geometry.x[:, 2]
        return np.allclose(np.sort(z), np.sort(-z))

    assert is_mirrored("even")
    assert not is_mirrored(lambda x: 2 + x[2])


@pytest.mark.parametrize("chart", [None, surface.monge(lambda s: s[0] ** 2)])
def test_a_function_gives_the_relative_width(comm, chart):
    def width(x, functions=np):
        return 0.05 + functions.sqrt(x[0] ** 2 + x[1] ** 2)

    msh = mesh.create_voronoi(comm, SQUARE, 800, chart=chart, size=lambda x: 7 * width(x))
    assert spread(by_cell(msh, width(ufl.SpatialCoordinate(msh), ufl) ** -2)) < 1.35
    assert spread(by_cell(msh, 1)) > 30
    assert np.percentile(elongations(msh), 95) < 2.7


def test_islands_share_the_cells_by_their_sizes():
    islands = region_from_shapely(shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 3, 1))
    sizing = Sizing(metric_of(None), lambda x: np.where(x[0] < 1.5, 1, 2))
    cells = voronoi_cells(islands, 100, 0, sizing=sizing)
    is_left = cells.polygons.origins[:, 0] < 1.5
    assert is_left.sum() == 80  # Cells of half the width are four times as many.


def awkward_sizing(shape):
    """A wavy chart over the shape, with cells that grow away from its lower left corner."""
    x, y = shape.bounds[:2]
    length = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    chart = surface.monge(lambda s: length * ufl.sin(4 * (s[0] - x) / length + (s[1] - y) / length))
    return Sizing(metric_of(chart), lambda p: 0.2 + np.hypot(p[0] - x, p[1] - y) / length)


@pytest.mark.parametrize("shape", [*SHAPES.values(), *map(random_shape, range(6))])
def test_any_region_is_tiled_with_the_exact_count(shape):
    region = region_from_shapely(shape)
    for count in least_cells(shape) + 3, least_cells(shape) + 90:
        cells = voronoi_cells(region, count, 1, sizing=awkward_sizing(shape))
        assert len(cells) == count
        check_mesh_of(shape, cells)


@pytest.mark.parametrize("region", [mesh.Disk(2.0), mesh.Sector(1.0), mesh.Sector(2 * np.pi)])
@pytest.mark.parametrize("count", [1, 2, 3, 70])
def test_round_regions(region, count):
    cells = voronoi_cells(region, count, 0, sizing=awkward_sizing(shapely.box(-2, -2, 2, 2)))
    assert len(cells) == count
    check_round_mesh(region, cells)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("size", "message"),
    [
        ("uniform", "size must be"),
        (0.1, "size must be"),
        (lambda x: x[0] - 0.5, r"positive and finite, but is -0\.\d+ at x = \(0\.[0-4]"),
        (lambda x: np.nan, "positive and finite"),
        (lambda x: x, r"shape \(3, \d+\) and must return a real number for each"),
        (lambda x: None, "real number"),
    ],
)
def test_a_wrong_size_is_named(comm, size, message):
    with pytest.raises(MeshError, match=message):
        mesh.create_voronoi(comm, SQUARE, 20, size=size)
    with pytest.raises(MeshError, match=message):
        mesh.create_atlas(comm, [(None, SQUARE, 20)], size=size)
