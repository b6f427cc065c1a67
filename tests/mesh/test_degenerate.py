"""Cells of no height are absorbed, and repeated ones dropped."""

import json

import numpy as np
import pytest
import ufl
from flawed_meshes import euler, grid, halved, repaired, soup, turned
from mesh_files import measures, rings, stl_corners
from mpi4py import MPI
from pytest import approx
from support import solve_dirichlet

from vem_petsc import fem

pytestmark = pytest.mark.timeout(120)


def with_caps(cells, points, count, seed, height=0.0):
    """Split random triangles into three at a point on a side, so that one part has no height.

    Such a part is a cap, or a needle if the point is a corner. New triangles are often split again.
    """
    random = np.random.default_rng(seed)
    cells = list(cells)
    points = list(points)
    for _ in range(count):
        chosen = -random.integers(1, 4) if random.random() < 0.6 else random.integers(len(cells))
        a, b, c = np.roll(cells.pop(chosen), random.integers(3))
        t = random.choice([0, 0.5, random.uniform(0.1, 0.9)], p=[0.1, 0.2, 0.7])
        new = len(points)
        points.append((1 - height) * ((1 - t) * points[a] + t * points[b]) + height * points[c])
        cells += [[b, c, new], [c, a, new], [a, b, new]]
    return cells, np.array(points)


def quadratic_error(msh):
    x = ufl.SpatialCoordinate(msh)
    exact = x[0] ** 2 + 3 * x[0] * x[1]
    return fem.errornorm(solve_dirichlet(fem.functionspace(msh, ("VEM", 3)), exact), exact, "L2")


SQUARE = halved(grid(3)[0]), grid(3)[1]


@pytest.mark.parallel
def test_a_cap_becomes_a_hanging_node(comm):
    squares, points = grid(16)
    cells = halved(squares)
    a, b, c = cells.pop(200)
    middle = len(points)
    cells += [[b, c, middle], [c, a, middle], [a, b, middle]]
    msh, warning = repaired(comm, cells, [*points, (points[a] + points[b]) / 2])
    assert warning == "repaired the mesh: absorbed 1 cell of no height."
    assert measures(msh) == approx((513, 1, 4))
    assert quadratic_error(msh) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(6))
def test_chains_and_fans_of_caps_and_needles(comm, seed):
    cells, points = with_caps(SQUARE[0], turned(SQUARE[1]), 25, seed)
    if seed % 2:
        cells, points = soup(cells, points)
    msh, _ = repaired(comm, cells, points)
    assert measures(msh)[1:] == approx((1, 4))
    assert euler(msh) == 1
    assert quadratic_error(msh) < 1e-9
    assert rings(msh) == rings(repaired(MPI.COMM_SELF, cells, points)[0])


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(3))
def test_caps_on_the_creases_of_a_surface(comm, seed):
    octahedron = [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)]
    msh, _ = repaired(comm, *with_caps(octahedron, np.r_[np.eye(3), -np.eye(3)], 25, seed))
    assert measures(msh)[1:] == approx((4 * np.sqrt(3), 0))
    assert euler(msh) == 2


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(3))
def test_caps_that_rounding_has_turned_over(comm, seed):
    cells, points = with_caps(SQUARE[0], turned(SQUARE[1]), 25, seed)
    msh, _ = repaired(comm, cells, np.float32(points))
    assert measures(msh)[1:] == approx((1, 4), rel=1e-5)
    assert euler(msh) == 1


@pytest.mark.parallel
def test_a_short_edge_that_rounding_has_turned_round(comm):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5 - 3e-7, 0.5), (0.5 + 3e-7, 0.5)]
    msh, warning = repaired(comm, [[0, 1, 4, 5], [1, 2, 4], [2, 3, 5, 4], [3, 0, 5]], points)
    assert "collapsed 1 edge" in warning
    assert measures(msh) == approx((4, 1, 4))


@pytest.mark.parallel
def test_a_thin_cap_with_some_height_is_kept(comm):
    cells = [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.3, 1e-9)])
    msh, warning = repaired(comm, cells, turned(points))
    assert warning == ""
    assert measures(msh) == approx((4, 1, 4))


@pytest.mark.parallel
@pytest.mark.parametrize("in_space", [False, True])
def test_repeated_faces_are_dropped(comm, in_space):
    cells, points = grid(3)
    points = np.c_[points, np.abs(points[:, 0] - 1 / 3)] if in_space else points
    # Four cells are repeated: as it is, reversed, rotated, and with new points. A fifth collapses.
    copies = [cells[0], cells[4][::-1], np.roll(cells[4], 1), range(16, 20), [1, 2, 2]]
    msh, warning = repaired(comm, [*cells, *copies], [*points, *points[cells[8]]])
    assert "dropped 4 duplicate cells" in warning
    assert "dropped 1 cell that collapsed" in warning
    assert measures(msh) == approx(measures(repaired(comm, cells, points)[0]))
    assert sorted(sum(comm.allgather(list(msh.topology.original_cell_index)), [])) == [*range(9)]


@pytest.mark.parallel
def test_a_mirror_image_is_no_duplicate(comm):
    """These two cells of a torus in single precision would collide under a weak hash."""
    a = (-3.0827677e-2, 4.2430658e-2)
    b = (-4.2430658e-2, 3.0827675e-2)
    shared = [
        (-4.0450849e-2, 2.9389262e-2, -4.371139e-9),
        (-2.9389262e-2, 4.0450849e-2, -4.371139e-9),
    ]
    above = 1.5450852e-2
    below = -1.5450848e-2
    points = [*shared, (*a, above), (*b, above), (*a, below), (*b, below)]
    msh, warning = repaired(comm, [[2, 3, 0, 1], [1, 0, 5, 4]], np.float32(points))
    assert warning == ""
    assert measures(msh)[0] == 2


@pytest.mark.parallel
@pytest.mark.parametrize("is_merged", [False, True])
def test_public_stl_files_as_arrays(comm, public_data, is_merged):
    expected = json.loads((public_data / "wild" / "expected.json").read_text())
    names = [name for name in expected if name.lower().endswith(".stl")]
    assert names
    for name in names:
        points = stl_corners(public_data / "wild" / name)
        cells = np.arange(len(points))
        if is_merged:
            points, cells = np.unique(points, axis=0, return_inverse=True)
        msh, _ = repaired(comm, cells.reshape(-1, 3), points)
        wanted = [expected[name][key] for key in ("cells", "area", "boundary_length")]
        assert measures(msh) == approx(wanted, rel=1e-6), name
