"""Input in any usual form, and input that is odd on one rank alone."""

import numpy as np
import pytest
from flawed_meshes import grid
from mesh_files import measures, rings
from pytest import approx

from vem_petsc import MeshError, mesh, surface

pytestmark = pytest.mark.timeout(60)

POINTS = grid(2)[1]
CELLS = [[0, 1, 4, 3], [1, 2, 5], [1, 5, 4], [3, 4, 5, 8, 7, 6]]
TABLE = np.array([cell + [-1] * (6 - len(cell)) for cell in CELLS])
PADDED = {
    "-1": TABLE,
    "lists": TABLE.tolist(),
    "objects": TABLE.astype(object),
    "mask": np.ma.masked_equal(np.where(TABLE < 0, 99999, TABLE), 99999).astype(">i4"),
    "masked rows": list(np.ma.masked_array(TABLE.clip(0), TABLE < 0)),
    "NaN": np.where(TABLE < 0, np.nan, TABLE),
    "masked NaN": np.ma.masked_invalid(np.where(TABLE < 0, np.nan, TABLE).astype(np.float32)),
    "last vertex": np.array([cell + cell[-1:] * (6 - len(cell)) for cell in CELLS], np.uint8),
}


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("name", PADDED)
def test_padded_cells(comm, name):
    cells = PADDED[name]
    points = np.ma.masked_array(POINTS) if comm.rank == 0 else None
    assert rings(mesh.create_mesh(comm, cells if comm.rank == 0 else [], points)) == CELLS

    share = slice(4 * comm.rank // comm.size, 4 * (comm.rank + 1) // comm.size)
    assert rings(mesh.create_mesh(comm, cells[share], points)) == CELLS


def from_arrays(comm, cells=CELLS, points=POINTS, **options):
    is_last = comm.rank == comm.size - 1
    return mesh.create_mesh(comm, cells if is_last else [], points if is_last else [], **options)


def square(comm):
    return mesh.create_unit_square(comm, 2, 2)


def refine(comm, count=0):
    msh = square(comm)
    return mesh.refine(msh, *[mesh.meshtags(msh, 2, [], 1)] * count)


def boundary(comm, dim=1):
    return mesh.locate_entities_boundary(square(comm), dim, lambda x: x[0] < 1)


CALLS = {
    "arrays": from_arrays,
    "square": lambda comm, nx=2, **options: mesh.create_unit_square(comm, nx, 2, **options),
    "voronoi": lambda comm, **options: mesh.create_voronoi(comm, mesh.Disk(), 5, **options),
    "sphere": lambda comm, n=5, **options: mesh.create_sphere(comm, n, **options),
    "torus": lambda comm, r=1: mesh.create_torus(comm, 2, r, 9),
    "atlas": lambda comm, n=5: mesh.create_atlas(comm, [(None, mesh.Disk(), n)]),
    "periodic": lambda comm, shifts=(1, 0): mesh.make_periodic(square(comm), shifts),
    "refine": refine,
    "boundary": boundary,
}
# Each entry has a call, its wrong options, and a part of the message.
WRONG = [
    ("arrays", {"cells": [[0, 1.5, np.nan]]}, "integer indices"),
    ("arrays", {"cells": np.ma.masked_equal([[0, 1, 9, 4]], 9)}, "out of range"),
    ("arrays", {"points": np.ma.masked_equal(POINTS, 1)}, "point 2 is not finite"),
    ("arrays", {"tolerance": -1}, "tolerance must be"),
    ("arrays", {"tolerance": 0.1, "keep_slits": True}, "give only one"),
    ("square", {"nx": 0}, "number of intervals"),
    ("square", {"dtype": np.float32}, "dtype must be float64, not float32"),
    ("square", {"diagonal": "up"}, "diagonal must be"),
    ("square", {"ghost_mode": 7}, "ghost_mode must be"),
    ("square", {"gdim": 3}, "gdim must be"),
    ("voronoi", {"chart": abs}, "chart must be"),
    ("sphere", {"n": -1}, "number of cells"),
    ("torus", {"r": 3}, "minor_radius"),
    ("atlas", {"n": 0}, "number of cells"),
    ("boundary", {"dim": 2}, "dim"),
]
# These options are valid, but not if only one rank gives them.
DIFFERENT = [
    ("arrays", {"keep_slits": True}),
    ("arrays", {"tolerance": 0.01}),
    ("arrays", {"level_set": lambda x: x[2]}),
    ("arrays", {"chart": surface.monge(lambda s: s[0])}),
    ("square", {"nx": 3}),
    ("sphere", {"radius": 2}),
    ("periodic", {"shifts": (0, 1)}),
    ("refine", {"count": 1}),
    ("boundary", {"dim": 0}),
]


@pytest.mark.parallel
@pytest.mark.parametrize("call, options, message", WRONG)
def test_one_ranks_mistake_is_raised_on_all(comm, call, options, message):
    with pytest.raises((MeshError, TypeError), match=message):
        CALLS[call](comm, **(options if comm.rank == comm.size - 1 else {}))


@pytest.mark.parallel
@pytest.mark.parametrize("call, options", DIFFERENT)
def test_ranks_must_agree(comm, call, options):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(MeshError, match="on rank 0 but .* on rank 1; give the same"):
        CALLS[call](comm, **(options if comm.rank == 1 else {}))


def test_the_arguments_may_come_in_the_order_of_dolfinx(comm):
    options = np.float64, mesh.GhostMode.none, None, mesh.DiagonalType.crossed, 2
    msh = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (2, 3), mesh.CellType.triangle, *options)
    assert measures(msh) == approx((24, 2, 6))
    msh = mesh.create_unit_square(comm, 2, 3, ghost_mode=mesh.GhostMode.shared_facet, dtype=float)
    assert measures(msh) == approx((12, 1, 4))
