"""The names that DOLFINx's scripts call, one by one."""

import datetime
import importlib

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from mpi4py import MPI
from pytest import approx
from support import area, boundary_condition, import_dolfinx, interpolated, mass, stiffness

import vem_petsc
from vem_petsc import common, fem, geometry, io, la, log, mesh, surface

pytestmark = pytest.mark.parallel


def cells_at(msh, points):
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), points)
    return geometry.compute_colliding_cells(msh, near, points)


def test_eval_gives_the_value_of_the_cell_that_is_named(comm):
    msh = mesh.create_unit_square(comm, 2, 2, mesh.CellType.quadrilateral)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)))
    u.x.array[:] = msh.topology.original_cell_index
    points = np.array([[0.5, 0.5, 0], [0.5, 0.2, 0], [0.7, 0.7, 0], [2, 2, 0], [np.nan, 0, 0]])
    cells = cells_at(msh, points)
    # The points are on a vertex, on an edge, in a cell, outside, and not finite.
    assert comm.allreduce(np.diff(cells.offsets)).tolist() == [4, 2, 1, 0, 0]

    values = [u.eval(points[0], cell) for cell in cells.links(0)]
    assert sorted(comm.allreduce(values)) == [[0], [1], [2], [3]]
    assert u.eval(points[:2], [-1, -1]).tolist() == [[0], [0]]
    for cell in cells.links(2):
        with pytest.raises(ValueError, match=r"\(2, 2, 0\) is not in cell"):
            u.eval(points[3], cell)
        with pytest.raises(ValueError, match="is not in cell"):
            u.eval(points[4], cell)


def test_eval_of_vectors_on_a_sphere(comm):
    msh = mesh.create_sphere(comm, 30)
    u = interpolated(fem.functionspace(msh, ("VEM", 4, (3,))), ufl.SpatialCoordinate(msh))
    points = np.random.default_rng(0).normal(size=(30, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cells = cells_at(msh, np.vstack([points, 0.99 * points]))
    assert comm.allreduce(np.diff(cells.offsets)).tolist() == [1] * 30 + [0] * 30
    local_points = points[np.diff(cells.offsets)[:30] > 0]
    assert u.eval(local_points, cells.array).reshape(-1, 3) == approx(local_points, abs=1e-3)

    for dim in range(3):
        every = np.arange(len(msh.topology.index_map(dim)))
        assert np.linalg.norm(mesh.compute_midpoints(msh, dim, every), axis=1) == approx(1)


def test_midpoints_sizes_and_neighbours(comm):
    msh = mesh.create_rectangle(comm, [(0, 0), (6, 4)], (2, 1), mesh.CellType.quadrilateral)
    cells = np.arange(msh.topology.index_map(2).size_local)
    middles = mesh.compute_midpoints(msh, 2, cells)
    assert sorted(comm.allreduce(middles.tolist())) == [[1.5, 2, 0], [4.5, 2, 0]]
    assert msh.h(2, cells) == approx([5] * len(cells))
    corners = msh.geometry.x[mesh.entities_to_geometry(msh, 2, cells)]
    assert (corners[:, 0] + corners[:, 3]) / 2 == approx(middles)

    left = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] == 0)
    assert comm.allreduce(msh.h(1, left).tolist()) == [4]
    beside = mesh.compute_incident_entities(msh.topology, left, 1, 2)
    assert comm.allreduce(middles[beside, 0].tolist()) == [1.5]

    vertices = msh.topology.index_map(0)
    local = np.arange(len(vertices))
    asked = [*vertices.local_to_global(local), 99, -1]
    assert vertices.global_to_local(asked).tolist() == [*local, -1, -1]

    with pytest.raises(vem_petsc.MeshError, match="entities of dimension 1, not -1"):
        mesh.compute_incident_entities(msh.topology, [-1], 1, 2)


def on_root(comm, rows):
    """An array of all the rows on rank 0, and of none on the other ranks."""
    return np.array(rows) if comm.rank == 0 else np.array(rows)[:0]


def test_create_mesh_with_a_coordinate_element(comm):
    elements = pytest.importorskip("basix.ufl")
    x = on_root(comm, [(0, 0), (0, 1), (2, 0), (2, 1)])
    cells = on_root(comm, [[0, 1, 2, 3]])
    domain = ufl.Mesh(elements.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    assert area(mesh.create_mesh(comm, cells, domain, x)) == approx(2)
    assert area(mesh.create_mesh(comm, cells, x=x, e=domain, partitioner=None)) == approx(2)
    doubled = surface.Chart(lambda s: (2 * s[0], s[1], 0))
    assert area(mesh.create_mesh(comm, cells, domain, x, chart=doubled)) == approx(4)


def test_create_mesh_with_a_coordinate_element_joins_no_vertices(comm):
    elements = pytest.importorskip("basix.ufl")
    x = on_root(comm, [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    cells = on_root(comm, [[0, 1, 2], [4, 2, 3]])
    domain = ufl.Mesh(elements.element("Lagrange", "triangle", 1, shape=(2,)))
    assert mesh.create_mesh(comm, cells, domain, x).topology.index_map(0).size_global == 5


def test_assembly_for_scipy():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 3, 3), ("VEM", 2))
    x = ufl.SpatialCoordinate(V.mesh)
    a = fem.form(stiffness(V))
    bcs = [boundary_condition(V, x[0] ** 2)]
    b = fem.create_vector(V)
    u = fem.Function(V)
    fem.assemble_vector(b.array, fem.form(-2 * ufl.TestFunction(V) * ufl.dx))
    fem.apply_lifting(b.array, [a], [bcs])
    fem.set_bc(b.array, bcs)
    u.x.array[:] = scipy.sparse.linalg.spsolve(fem.assemble_matrix(a, bcs).to_scipy(), b.array)
    assert fem.errornorm(u, x[0] ** 2) < 1e-12

    with pytest.raises(ValueError, match="ghosts included"):
        fem.assemble_vector(b.array[:-1], ufl.TestFunction(V) * ufl.dx)
    short = fem.Function(fem.functionspace(V.mesh, ("VEM", 1))).x
    with pytest.raises(ValueError, match="ghosts included"):
        fem.petsc.assemble_vector(short.petsc_vec, fem.form(ufl.TestFunction(V) * ufl.dx))
    with pytest.raises(ValueError, match="ghosts included"):
        fem.petsc.apply_lifting(short.petsc_vec, [a], [bcs])
    with pytest.raises(TypeError, match="entity_maps must list maps"):
        fem.petsc.LinearProblem(mass(V), ufl.TestFunction(V) * ufl.dx, entity_maps=[object()])


def test_interpolation_between_meshes(comm):
    V, W = (fem.functionspace(mesh.create_unit_square(comm, n, n), ("P", 1)) for n in (2, 3))
    u = fem.Function(W)
    cells = np.arange(W.mesh.topology.index_map(2).size_local)
    data = fem.create_interpolation_data(W, V, cells, padding=1e-14)
    u.interpolate_nonmatching(interpolated(V, lambda x: x[1]), cells, interpolation_data=data)
    assert la.norm(u.x, la.Norm.l1) == approx(8)  # The 16 vertices have the mean y = ½.


def test_vtx_writer_writes_a_pvd_series_and_says_so_once(comm, folder, capsys):
    u = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("P", 2)))
    with io.VTXWriter(comm, folder / "u.1.bp", [u], "BP4", io.VTXMeshPolicy.reuse) as file:
        file.write(0.0)
        file.write(0.5)
    assert (folder / "u.1.pvd").read_text().count("<DataSet") == 2
    assert capsys.readouterr().out.count("u.1.pvd") == (comm.rank == 0)


def test_timers_and_the_log(comm, tmp_path, capsys):
    common.timed("task")(lambda: None)()
    with common.Timer("task") as timer:
        pass
    assert common.timing("task")[0] == 2
    assert timer.elapsed() < datetime.timedelta(seconds=9)
    common.list_timings(comm, common.Reduction.average)
    assert capsys.readouterr().out.count("task") == (comm.rank == 0)

    log.set_output_file(tmp_path / "log.txt")
    log.set_log_level(log.LogLevel.INFO)
    log.log(log.LogLevel.DEBUG, "hidden")
    log.log(log.LogLevel.INFO, "100% shown")
    assert (tmp_path / "log.txt").read_text() == "100% shown\n"
    assert log.get_log_level() == log.LogLevel.INFO


def test_a_missing_name_says_what_to_write():
    with pytest.raises(ImportError, match="no NewtonSolver: use fem.petsc.NonlinearProblem"):
        from vem_petsc.nls.petsc import NewtonSolver  # noqa: F401
    with pytest.raises(ImportError, match="no create_box: .*create_rectangle"):
        from vem_petsc.mesh import create_box  # noqa: F401
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("P", 1))
    with pytest.raises(AttributeError, match="Function.vector: use x.petsc_vec"):
        _ = fem.Function(V).vector
    assert not hasattr(vem_petsc.fem, "compile_form")
    assert vem_petsc.has_petsc


@pytest.mark.parametrize(
    "path", ["fem", "fem.petsc", "mesh", "io", "io.gmsh", "geometry", "la", "common"]
)
def test_every_public_name_of_dolfinx_is_there_or_has_advice(path):
    import_dolfinx()
    theirs = importlib.import_module(f"dolfinx.{path}")
    ours = importlib.import_module(f"vem_petsc.{path}")
    assert theirs.__all__
    for name in theirs.__all__:
        try:
            getattr(ours, name)
        except AttributeError as error:
            assert f"has no {name}: " in str(error)
