"""`create_mesh` mends what it can, in the same way however the input is shared."""

import numpy as np
import pytest
import ufl
from flawed_meshes import boxes, grid, halved, repaired, soup, turned
from mesh_files import measures, rings
from mpi4py import MPI
from pytest import approx
from support import mesh_from_root, solve_dirichlet

from vem_petsc import MeshError, fem

pytestmark = pytest.mark.timeout(120)


def patch_error(msh, order=3, origin=(0, 0), size=1):
    """The L² error of the patch test, whose solution is a polynomial of the space's order."""
    x, y = ((ufl.SpatialCoordinate(msh)[i] - origin[i]) / size for i in range(2))
    exact = (x + 0.5 * y) ** order + x * y
    uh = solve_dirichlet(fem.functionspace(msh, ("VEM", order)), exact)
    return fem.errornorm(uh, exact, "L2") / size


QUADTREE = boxes(
    (0, 0.5, 0, 1), (0.5, 1, 0.5, 1), (0.5, 1, 0.25, 0.5), (0.5, 0.75, 0, 0.25), (0.75, 1, 0, 0.25)
)
BRICKS = boxes((0, 0.5, 0, 0.3), (0, 0.5, 0.3, 1), (0.5, 1, 0, 0.6), (0.5, 1, 0.6, 1))
CELLS, POINTS = grid(3)
# The grid with a further point 16 on the edge between its first two cells.
NICK = [[0, 1, 16, 5, 4], *CELLS[1:]]
NICK[1] = [1, 2, 6, 5, 16]
# Each case has its cells, its points, and a part of the warning.
CASES = {
    "all clockwise": ([c[::-1] for c in CELLS], POINTS, "reversed 9 clockwise cells."),
    "one clockwise": ([CELLS[0][::-1], *CELLS[1:]], POINTS, "reversed 1 clockwise cell."),
    "closed rings": ([c + c[:1] for c in CELLS], POINTS, "removed repeated vertices from 9 cells."),
    "unused": (CELLS, [*POINTS, (0.5, 0.5), (1e9, 0)], "dropped 2 unused points."),
    "soup": (*soup(CELLS, POINTS), "merged 20 duplicate points (keep_slits=True"),
    "tiny edge": (NICK, [*POINTS, POINTS[5] - (0, 2e-13)], "collapsed 1 edge of almost no length."),
    "two levels": (*QUADTREE, "inserted 3 hanging nodes"),
    "bricks": (*BRICKS, "inserted 2 hanging nodes"),
    "hanging soup": (*soup(*QUADTREE), "inserted 3 hanging nodes"),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_repairs(comm, name):
    cells, points, phrase = CASES[name]
    msh, warning = repaired(comm, cells, points)
    assert phrase in warning
    assert measures(msh) == approx((len(cells), 1, 4))
    assert rings(msh) == rings(repaired(MPI.COMM_SELF, cells, points)[0])
    assert patch_error(msh) < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize("origin, size", [((5e5, 5e6), 3.0), ((0, 0), 1e-6), ((0, 0), 1e9)])
def test_tolerances_follow_the_mesh(comm, origin, size):
    cells, points = soup(*QUADTREE)
    msh, warning = repaired(comm, cells, origin + size * turned(points))
    assert "merged 8 duplicate points" in warning
    assert "inserted 3 hanging nodes" in warning
    assert measures(msh) == approx((5, size**2, 4 * size), rel=1e-8, abs=0)
    assert patch_error(msh, 2, origin, size) < 1e-8


@pytest.mark.parallel(2, 3, 8)
def test_random_quadtree_with_every_fault(comm):
    random = np.random.default_rng(0)
    bounds = [(0, 1, 0, 1)]
    for _ in range(30):
        x0, x1, y0, y1 = bounds.pop(random.integers(len(bounds)))
        x = (x0 + x1) / 2
        y = (y0 + y1) / 2
        bounds += [(x0, x, y0, y), (x, x1, y0, y), (x0, x, y, y1), (x, x1, y, y1)]

    cells, points = soup(*boxes(*bounds))
    cells = [cell[:: random.choice([1, -1])] for cell in cells]
    points = turned(points) + random.normal(0, 1e-12, points.shape)
    msh = repaired(comm, cells, points)[0]
    assert measures(msh) == approx((91, 1, 4))
    assert rings(msh) == rings(repaired(MPI.COMM_SELF, cells, points)[0])


def test_a_fault_in_the_last_of_many_cells(comm):
    cells, points = grid(100)
    cells[-1] = np.array(cells[-1])[[0, 1, 3, 2]]
    with pytest.raises(MeshError, match=r"cell 9999 crosses itself near \(0.995, 0.995\)"):
        repaired(comm, cells, points)


def test_hanging_nodes_with_few_digits(comm):
    cells, points = QUADTREE
    msh, _ = repaired(comm, cells, turned(points).round(4))
    assert measures(msh) == approx((5, 1, 4), rel=1e-3)


@pytest.mark.parallel
def test_needles_collapse(comm):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5), (0.5 + 2e-13, 0.5)]
    cells = [[0, 1, 4], [1, 5, 4], [1, 2, 5], [2, 3, 5], [3, 4, 5], [3, 0, 4]]
    msh, warning = repaired(comm, cells, points)
    assert "dropped 2 cells that collapsed" in warning
    assert measures(msh) == approx((4, 1, 4))
    assert patch_error(msh) < 1e-11


@pytest.mark.parallel
def test_a_slit_can_be_kept(comm):
    cells, points = grid(2)
    cells[2][0] = 9  # The cell gets its own copy of point 3.
    points = [*points, points[3]]
    closed, warning = repaired(comm, cells, points)
    assert measures(closed) == approx((4, 1, 4))
    assert "keep_slits=True" in warning

    kept, warning = repaired(comm, cells, points, keep_slits=True)
    assert measures(kept) == approx((4, 1, 5))
    assert warning == ""
    assert measures(repaired(comm, *QUADTREE, keep_slits=True)[0]) == approx((5, 1, 4))
    assert measures(repaired(comm, *soup(*BRICKS), keep_slits=True)[0])[2] == approx(8)


def test_a_slit_that_ends_inside_a_cell(comm):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0.5), (0.5, 0.5), (0, 0.5)]
    assert measures(repaired(comm, [range(7)], points)[0]) == approx((1, 1, 4))
    assert measures(repaired(comm, [range(7)], points, keep_slits=True)[0]) == approx((1, 1, 5))


def star(count):
    """A star with `count` corners as one cell, and triangles between its tips."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    radii = np.where(np.arange(count) % 2, 0.2, 0.45)[:, None]
    points = 0.5 + radii * np.c_[np.cos(angles), np.sin(angles)]
    rim = [[i, (i + 2) % count, i + 1] for i in range(0, count, 2)]
    return [range(count), *rim], points


def kershaw(n):
    """Kershaw's mesh of strongly sheared quadrilaterals."""
    cells, points = grid(n)
    x, y = points.T
    middle = np.interp(x, [0, 0.25, 0.5, 0.75, 1], [0.05, 0.05, 0.95, 0.05, 0.95])
    return cells, np.c_[x, np.where(y < 0.5, 2 * y * middle, 1 - 2 * (1 - y) * (1 - middle))]


U = [(0, 0), (1, 0), (1, 1), (0.9, 1), (0.9, 0.1), (0.1, 0.1), (0.1, 1), (0, 1)]
GRADED = 10.0 ** -np.arange(14)
SOUND = {
    "centroid outside": ([range(8), [6, 5, 4, 3]], U),
    "42-gon": star(42),
    "kershaw": kershaw(8),
    "pieces": boxes((0, 0.4, 0, 0.4), (0.4, 0.5, 0.4, 0.5), (0.6, 1, 0, 1)),
    "thin layers": boxes((0, 1, 0, 1e-7), (0, 1, 1e-7, 2e-7), (0, 1, 2e-7, 1)),
    "short edge": ([range(5)], [(0, 0), (1e-8, 0), (1, 0), (1, 1), (0, 1)]),
    "graded": (
        [[i, i + 14, i + 15, i + 1] for i in range(13)],
        np.r_[np.c_[GRADED, 0 * GRADED], np.c_[0 * GRADED, GRADED]],
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", SOUND)
def test_hard_meshes_that_need_no_repair(comm, name):
    assert patch_error(mesh_from_root(comm, *SOUND[name]), 4) < 1e-9


@pytest.mark.parallel
def test_surfaces_are_repaired_and_lifted(comm):
    points = np.r_[np.eye(3), -np.eye(3)]
    faces = soup([[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)], points)
    msh, warning = repaired(comm, *faces)
    assert "merged 18 duplicate points" in warning
    assert "clockwise" not in warning
    assert measures(msh) == approx((8, 4 * np.sqrt(3), 0))
    msh, _ = repaired(comm, *faces, level_set=lambda x: ufl.dot(x, x) - 1)
    assert measures(msh) == approx((8, 4 * np.pi, 0), rel=1e-2)


ANGLES = 4 * np.pi * np.arange(5) / 5
FOLDED = POINTS.copy()
FOLDED[5] = (0.9, 0.5)
# The message of each refusal, with the cells and the points that cause it.
REFUSALS = {
    "cell 9 names point 16, which is out of range": ([*CELLS, [0, 1, 16]], POINTS),
    "cell 9 names point -1": ([*CELLS, [0, 1, -1]], POINTS),
    "point 16 is not finite": (CELLS, [*POINTS, (np.inf, 0)]),
    "cell 9 has fewer than three": ([*CELLS, [0, 1]], POINTS),
    "cell 0 has no area": ([[0, 1, 2]], [(0.1, 0.7), (0.2, 1.4), (0.3, 2.1)]),
    "cell 0 has no area near .1, 1": ([[0, 1, 2]], [(1, 1)] * 3),
    "cell 0 crosses itself": ([range(5)], np.c_[np.cos(ANGLES), np.sin(ANGLES)]),
    "cell 0 crosses itself near .1.25": ([range(4)], [(0, 0), (4, 0), (0, 1), (1, 1)]),
    "cell 0 crosses itself near .0.5": ([range(4)], [(0, 0, 0), (1, 0, 0), (0, 1, 1), (1, 1, 1)]),
    "overlaps cell": (halved(CELLS), FOLDED),
    "integer indices": ([[0.0, 1.0, 4.0]], POINTS),
    "list of lists": ([0, 1, 4], POINTS),
    r"shape \(n, 2\) or \(n, 3\)": (CELLS, POINTS.T),
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(comm, message):
    with pytest.raises(MeshError, match=message):
        repaired(comm, *REFUSALS[message])
