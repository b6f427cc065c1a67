"""Public plane meshes give the values that were computed for them independently."""

import json

import numpy as np
import pytest
import ufl
from mesh_files import measures, read
from pytest import approx
from support import solve_dirichlet

from vem_petsc import fem


def plane_meshes(folder):
    expected = json.loads((folder / "expected.json").read_text())
    meshes = {name: facts for name, facts in expected.items() if facts["kind"] == "plane"}
    assert any("reference_l2" in facts for facts in meshes.values())
    return meshes


def chord_measures(msh):
    """The area and the boundary length of the polygons of the corners."""
    x = msh.geometry.x[:, :2]
    cells = msh.topology.connectivity(2, 0)
    area = 0.0
    for cell in range(cells.num_nodes):
        ring_x, ring_y = x[cells.links(cell)].T
        area += (ring_x @ np.roll(ring_y, -1) - ring_y @ np.roll(ring_x, -1)) / 2
    ends = x[msh.topology.edge_vertices[msh.topology.is_exterior]]
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum()
    return msh.comm.allreduce(area), msh.comm.allreduce(length)


def error(msh, order, exact):
    uh = solve_dirichlet(fem.functionspace(msh, ("VEM", order)), exact)
    return fem.errornorm(uh, exact, "L2")


@pytest.mark.parallel
def test_cells_groups_area_and_boundary(comm, public_data):
    for name, facts in plane_meshes(public_data).items():
        data = read(comm, public_data / name)
        cells, *sizes = measures(data.mesh)
        if facts["second_order"]:
            sizes = chord_measures(data.mesh)
        assert cells == facts["cells"]
        assert sorted(data.physical_groups) == sorted(facts["groups"])
        assert sizes == approx((facts["area"], facts["boundary_length"]), rel=1e-10), name


def test_errors_and_patch_test(comm, public_data):
    for name, facts in plane_meshes(public_data).items():
        if "reference_l2" in facts:
            msh = read(comm, public_data / name).mesh
            x, y = ufl.SpatialCoordinate(msh)
            for order, reference in enumerate(facts["reference_l2"], 1):
                l2_error = error(msh, order, ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y))
                assert l2_error <= 2 * reference, (name, order)
            assert error(msh, 4, x**4 - 2 * x * y**3 + x**2 * y**2 + y) < 1e-9, name
