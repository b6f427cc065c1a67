"""VTK itself reads back what `VTKFile` writes."""

from xml.etree import ElementTree

import numpy as np
import pytest
import sample_meshes as samples
from support import interpolated
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from vem_petsc import fem, io, mesh
from vem_petsc.io.formats.vtk import grids

pytestmark = pytest.mark.parallel


def read_series(path):
    """The time and the grid of each step of a .pvd file."""
    steps = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        faults = []
        reader.AddObserver("ErrorEvent", lambda *event, faults=faults: faults.append(event))
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        assert not faults
        steps.append((float(entry.get("timestep")), reader.GetOutput()))
    return steps


def written(functions, folder, **options):
    """Write a function or a list of them, and return the grid that VTK reads."""
    first = functions[0] if isinstance(functions, list) else functions
    comm = first.function_space.mesh.comm
    with io.VTKFile(comm, folder / "u.pvd", "w", **options) as file:
        file.write_function(functions)
    grid = read_series(folder / "u.pvd")[0][1]
    comm.Barrier()
    return grid


def arrays(data):
    names = map(data.GetArrayName, range(data.GetNumberOfArrays()))
    return {name: vtk_to_numpy(data.GetArray(name)) for name in names}


def points(grid):
    return vtk_to_numpy(grid.GetPoints().GetData())


def areas(grid):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return arrays(sizes.GetOutput().GetCellData())["Area"].copy()


def first_corners(grid):
    """The first three corners of each cell."""
    cells = grid.GetCells()
    starts = vtk_to_numpy(cells.GetOffsetsArray())[:-1, None]
    return points(grid)[vtk_to_numpy(cells.GetConnectivityArray())[starts + np.arange(3)]]


def function(msh, k, values, name="u"):
    u = interpolated(fem.functionspace(msh, ("VEM" if k else "DG", k)), values)
    u.name = name
    return u


def contents(comm, folder):
    comm.Barrier()
    files = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    comm.Barrier()
    return files


def test_several_functions_on_non_convex_cells(comm, folder):
    msh = samples.horseshoe(comm)
    marks = function(msh, 0, 0.0, "marks")
    marks.x.array[:] = msh.topology.original_cell_index
    u = function(msh, 3, lambda x: x[0] ** 2 * x[1])
    w = function(msh, 1, lambda x: x[1], "w")
    grid = written([u, marks, w], folder)

    x = points(grid).T
    data = arrays(grid.GetPointData())
    np.testing.assert_allclose(data["u"], x[0] ** 2 * x[1], atol=1e-12)
    np.testing.assert_allclose(data["w"], x[1], atol=1e-12)
    cell_areas = np.bincount(arrays(grid.GetCellData())["marks"].astype(int), areas(grid))
    assert cell_areas == pytest.approx([7, 0.25, 0.3, 1.45])


def test_the_sphere_is_round_faces_outward_and_shows_no_jumps(comm, folder):
    u = function(mesh.create_sphere(comm, 12), 2, lambda x: np.sin(3 * x[0]) + x[2])
    grid = written(u, folder)
    np.testing.assert_allclose(np.linalg.norm(points(grid), axis=1), 1, atol=1e-14)
    assert areas(grid).sum() == pytest.approx(4 * np.pi, rel=2e-3)
    assert (np.linalg.det(first_corners(grid)) > 0).all()

    # Where cells meet, each has its own copy of a point, and evaluation picks one cell.
    grid = written(u, folder, subdivisions=3)
    values = arrays(grid.GetPointData())["u"]
    np.testing.assert_allclose(values, fem.evaluate(u, points(grid)), atol=1e-11)


def test_subdivision_follows_the_order_and_the_curves(comm, folder):
    square = mesh.create_unit_square(comm, 2, 2)
    counts = [written(function(square, k, 1.0), folder).GetNumberOfCells() for k in (0, 1, 3)]
    assert counts == [8, 8, 8 * 3**2]
    assert written(function(square, 1, 1.0), folder, subdivisions=5).GetNumberOfCells() == 8 * 5**2
    disk = written(function(mesh.create_voronoi(comm, mesh.Disk(), 5), 1, 1.0), folder)
    assert areas(disk).sum() == pytest.approx(np.pi, rel=2e-3)


def test_terrain_keeps_its_map_coordinates(comm, folder):
    x, y, z = points(written(function(samples.hill(comm), 1, 1.0), folder)).T
    assert (x.min(), y.max()) == (samples.EAST, samples.NORTH + 20)
    np.testing.assert_allclose(z, samples.hill_height(x, y), rtol=0, atol=1e-8)


@pytest.mark.parallel(3, 8)
def test_time_series_with_empty_ranks_and_appending(comm, folder):
    u = function(samples.single_cell(comm), 2, 0.0)
    path = folder / "new" / "u.pvd"
    for times in ([0, 0.1], [np.float64(1 / 3)]):
        with io.VTKFile(comm, path, "a") as file:
            for t in times:
                u.x.array[:] = t
                file.write_function(u, t)
                assert read_series(path)[-1][0] == t

    steps = read_series(path)
    assert [t for t, _ in steps] == [0, 0.1, 1 / 3]
    for t, grid in steps:
        assert arrays(grid.GetPointData())["u"] == pytest.approx(np.full(9, t))


def test_the_polygons_with_their_ranks_and_data(comm, folder):
    msh = samples.horseshoe(comm)
    tags = mesh.meshtags(msh, 2, np.flatnonzero(msh.topology.original_cell_index == 3), 7)
    data = [tags, function(msh, 0, 2.0, "kappa"), function(msh, 2, lambda x: x[0])]
    with io.VTKFile(comm, folder / "mesh.pvd") as file:
        file.write_mesh(msh, data=data)
    grid = read_series(folder / "mesh.pvd")[0][1]

    cells = arrays(grid.GetCellData())
    order = np.argsort(cells["cell"])
    assert [grid.GetCell(i).GetNumberOfPoints() for i in order] == [8, 3, 3, 4]
    assert areas(grid)[order[1:]] == pytest.approx([0.25, 0.3, 1.45])
    np.testing.assert_equal(cells["mesh_tags"][order], [np.nan, np.nan, np.nan, 7])
    assert cells["kappa"] == pytest.approx([2] * 4)
    assert (cells["rank"] == comm.rank).sum() == msh.topology.index_map(2).size_local
    assert arrays(grid.GetPointData())["u"] == pytest.approx(points(grid)[:, 0])


def test_awkward_names_stay_text(comm, folder):
    msh = samples.single_cell(comm)
    path = folder / "a & <é> [1] 50%.v2.pvd"
    names = ['<u a="1">&', "température", "f", "f", "f_2", "", "a\x00\nb"]
    with io.VTKFile(comm, path) as file:
        file.write_function([function(msh, 1, float(i), name) for i, name in enumerate(names)])
    grid = read_series(path)[0][1]
    first_values = {name: values[0] for name, values in arrays(grid.GetPointData()).items()}
    assert list(first_values) == [*names[:3], "f_3", "f_2", "f_4", "a  b"]
    assert list(first_values.values()) == pytest.approx(range(7))


def test_a_series_is_replaced_whole_or_not_at_all(comm, folder, monkeypatch):
    u = function(samples.horseshoe(comm), 1, 1.0)
    for name in ("u.pvd", "u_000001.pvd"):
        with io.VTKFile(comm, folder / name) as file:
            for t in range(3):
                file.write_function(u, t)
    before = contents(comm, folder)
    save = grids.save_vtu

    def fill_disk(grid, path):
        save(grid, path)
        if comm.rank == comm.size - 1:
            raise OSError(28, "No space left on device")

    u.x.array[:] = 2
    with monkeypatch.context() as patch, io.VTKFile(comm, folder / "u.pvd") as file:
        patch.setattr(grids, "save_vtu", fill_disk)
        with pytest.raises(OSError, match="No space left.*u_000000_p"):
            file.write_function(u)
    assert contents(comm, folder) == before

    assert arrays(written(u, folder).GetPointData())["u"] == pytest.approx(2)
    after = contents(comm, folder)
    files_per_step = 1 + comm.size
    assert len(before) - len(after) == 2 * files_per_step
    assert len(read_series(folder / "u_000001.pvd")) == 3


def test_refusals(comm, folder):
    u, other = (function(samples.single_cell(comm), 1, 1.0) for _ in range(2))
    with io.VTKFile(comm, folder / "u.pvd") as file:
        with pytest.raises(ValueError, match="another mesh"):
            file.write_function([u, other])
        with pytest.raises(TypeError, match="fem.Function"):
            file.write_function(2 * u)
        with pytest.raises(ValueError, match="finite"):
            file.write_function(u, np.nan)
    with pytest.raises(ValueError, match="closed"):
        file.write_function(u)
    with pytest.raises(ValueError, match=r"\.pvd"):
        io.VTKFile(comm, folder / "u.xdmf")
    assert contents(comm, folder) == {}

    if comm.rank == 0:
        (folder / "text.pvd").write_text("no series")
    with pytest.raises(ValueError, match="text.pvd is not a series"):
        io.VTKFile(comm, folder / "text.pvd", "a")
    with pytest.raises(OSError, match="cannot write.*text.pvd"):
        io.VTKFile(comm, folder / "text.pvd" / "u.pvd").write_function(u)


def test_vectors_tensors_and_the_parts_of_a_mixed_function(comm, folder):
    elements = [("VEM", 2, (2,)), ("DG", 1), ("VEM", 1, (2, 2)), ("DG", 0, (2,))]
    w = fem.Function(fem.functionspace(samples.horseshoe(comm), elements), name="w")

    def components(x):
        constants = np.outer([1, 2, 3, 4, 5, 6], np.ones_like(x[0]))  # For the last two fields.
        return np.vstack([x[0] ** 2, x[1], x[0], constants])

    w.interpolate(components)
    grid = written(w, folder)
    x, y, z = points(grid).T
    values = arrays(grid.GetPointData())
    assert values["w_0"] == pytest.approx(np.column_stack([x**2, y, z]))
    assert values["w_1"] == pytest.approx(x)
    assert values["w_2"] == pytest.approx(np.tile([1, 2, 0, 3, 4, 0, 0, 0, 0], (len(x), 1)))
    assert np.allclose(arrays(grid.GetCellData())["w_3"], [5, 6, 0])
    assert grid.GetPointData().GetVectors().GetName() == "w_0"

    with io.VTKFile(comm, folder / "mesh.pvd", "w") as file:
        file.write_mesh(w.function_space.mesh, data=[w])
    grid = read_series(folder / "mesh.pvd")[0][1]
    assert arrays(grid.GetPointData())["w_0"][:, 0] == pytest.approx(points(grid)[:, 0] ** 2)
    assert np.allclose(arrays(grid.GetCellData())["w_3"], [5, 6, 0])
