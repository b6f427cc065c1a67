"""XDMFFile, against DOLFINx, meshio and VTK."""

import warnings

import meshio
import numpy as np
import pytest
import ufl
from mesh_files import measures, read
from mpi4py import MPI
from pytest import approx
from support import import_dolfinx, integral, interpolated, mesh_from_root
from ufl import dS, ds, dx

from vem_petsc import MeshError, fem, io, mesh, surface

pytestmark = pytest.mark.parallel
SQUARE = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
MESHES = {
    "polygons": lambda comm: mesh.create_voronoi(comm, SQUARE, 20),
    "one cell": lambda comm: mesh.create_unit_square(comm, 1, 1, mesh.CellType.quadrilateral),
    "sphere": lambda comm: mesh.create_cubed_sphere(comm, 2),
    "periodic": lambda comm: mesh.make_periodic(mesh.create_unit_square(comm, 4, 4), [(1, 0)]),
}


def western(library, msh, dim):
    """Tags of the value 3 + dim on the entities with x ≤ ½, made by either library."""
    entities = library.locate_entities(msh, dim, lambda x: x[0] < 0.51)
    tags = library.meshtags(msh, dim, entities, np.full(len(entities), 3 + dim, np.int32))
    tags.name = f"tags of {dim}"
    return tags


def count(tags):
    """The number of entities on all ranks that have the value of `western`."""
    is_owned = tags.find(3 + tags.dim) < tags.topology.index_map(tags.dim).size_local
    return MPI.COMM_WORLD.allreduce(int(is_owned.sum()))


@pytest.mark.parametrize("encoding", io.XDMFFile.Encoding)
@pytest.mark.parametrize("kind", MESHES)
def test_meshes_and_tags_come_back(comm, folder, kind, encoding):
    msh = MESHES[kind](comm)
    msh.name = "<a> 'mesh'/\"é\""
    written_tags = [western(mesh, msh, dim) for dim in range(3)]
    with io.XDMFFile(comm, folder / "new" / "a.xdmf", "w", encoding) as file:
        file.write_mesh(msh)
        for tags in written_tags:
            file.write_meshtags(tags, msh.geometry)
        file.write_information("unit", "<°C>\n")
    with io.XDMFFile(comm, folder / "new" / "a.xdmf", "r") as file:
        again = file.read_mesh(name=msh.name)
        read_tags = [file.read_meshtags(again, tags.name) for tags in written_tags]
        assert file.read_information("unit") == "<°C>\n"

    assert again.geometry.dim == msh.geometry.dim
    assert measures(again)[0] == measures(msh)[0]
    assert [*map(count, read_tags)] == [*map(count, written_tags)]
    if kind != "periodic":
        for tags in read_tags:
            assert tags.indices.tolist() == western(mesh, again, tags.dim).indices.tolist()
    if kind != "sphere":
        assert measures(again)[1:] == approx((1, 4))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_dolfinx_and_we_read_each_other(comm, folder, cell):
    dolfinx = import_dolfinx()
    directions = (mesh, io, dolfinx.io), (dolfinx.mesh, dolfinx.io, io)
    for number, (meshes, writing_io, reading_io) in enumerate(directions):
        msh = meshes.create_unit_square(comm, 4, 2, meshes.CellType[cell])
        with writing_io.XDMFFile(comm, folder / f"{number}.xdmf", "w") as file:
            file.write_mesh(msh)
            for dim in 2, 1:
                msh.topology.create_connectivity(dim, 2)
                file.write_meshtags(western(meshes, msh, dim), msh.geometry)
        with reading_io.XDMFFile(comm, folder / f"{number}.xdmf", "r") as file:
            msh = file.read_mesh()
            msh.topology.create_connectivity(1, 2)
            cells, edges = (file.read_meshtags(msh, f"tags of {dim}") for dim in (2, 1))
        assert (count(cells), count(edges)) == ((8, 16) if cell == "triangle" else (4, 12))

    # The last mesh is ours, and was read from DOLFINx's file.
    assert integral(1 * dx(5, domain=msh, subdomain_data=cells)) == approx(0.5)
    assert integral(1 * ds(4, domain=msh, subdomain_data=edges)) == approx(2)


def test_tags_from_a_second_file_follow_the_repairs(comm, folder):
    """The middle line is given twice, and has a hanging node."""
    points = np.array([(0, 0), (1, 0), (1, 2), (0, 2), (1, 0), (2, 0), (1, 1), (2, 2), (1, 2.0)])
    cells = [[0, 1, 2], [0, 2, 3], [4, 5, 6], [5, 7, 6], [6, 7, 8]]
    if comm.rank == 0:
        data = {"other": [[9] * 5], "name_to_read": [[1, 1, 2, 2, 2]]}
        meshio.Mesh(points, {"triangle": cells}, cell_data=data).write(folder / "mesh.xdmf")
        meshio.Mesh(points, {"line": [[1, 2]]}, cell_data={"a": [[7]]}).write(folder / "mt.xdmf")

    with io.XDMFFile(comm, folder / "mesh.xdmf", "r") as file:
        with pytest.raises(MeshError, match="mesh.xdmf: .*no mesh named 'mesh'.*has 'Grid'"):
            file.read_mesh()
        with warnings.catch_warnings(action="ignore"):
            msh = file.read_mesh(name="Grid", keep_slits=False)
        cells = file.read_meshtags(msh, "Grid", "name_to_read")
        with pytest.raises(ValueError, match="needs a mesh from XDMFFile.read_mesh"):
            file.read_meshtags(MESHES["one cell"](comm), "Grid")
    edges = io.XDMFFile(comm, folder / "mt.xdmf", "r").read_meshtags(msh, name="Grid")
    assert integral(1 * dx(2, domain=msh, subdomain_data=cells)) == approx(2)
    assert integral(1 * dS(7, domain=msh, subdomain_data=edges)) == approx(2)


def test_a_series_is_extended_and_opens_in_vtk_and_meshio(comm, folder):
    for mode, times in ("w", (0, 0.5)), ("a", (0.5, 1.5)):
        msh = MESHES["polygons"](comm)
        x = ufl.SpatialCoordinate(msh)
        W = fem.functionspace(msh, [("DG", 1), ("VEM", 2, (2,))])
        with io.XDMFFile(comm, folder / "a.xdmf", mode) as file:
            file.write_mesh(msh)
            for t in times:
                file.write_function(interpolated(W, ufl.as_vector([t, x[0] + t, x[1]])), t)

    data = read(comm, folder / "a.xdmf")
    x = ufl.SpatialCoordinate(data.mesh)
    assert fem.errornorm(data.point_data["f_1"], ufl.as_vector([x[0] + 1.5, x[1], 0])) < 1e-12
    assert integral(data.cell_data["f_0"] * dx) == approx(1.5)
    assert (folder / "a.xdmf").read_text().count("<Geometry") == 1

    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    reader.SetFileName(str(folder / "a.xdmf"))
    reader.UpdateTimeStep(0.5)
    grid = reader.GetOutputDataObject(0).GetBlock(2)
    points = vtk_to_numpy(grid.GetPoints().GetData())
    values = vtk_to_numpy(grid.GetPointData().GetArray(0))
    assert grid.GetNumberOfCells() == 20
    assert values == approx(points + [0.5, 0, 0])


def test_each_step_keeps_its_own_mesh(comm, folder):
    with io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
        for n in 1, 2:
            V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("VEM", 1))
            file.write_function(interpolated(V, lambda x: x[0]), n)
        assert measures(file.read_mesh(name="mesh_2"))[0] == 8
    with meshio.xdmf.TimeSeriesReader(folder / "a.xdmf") as reader:
        points, _ = reader.read_points_cells()
        t, values, _ = reader.read_data(1)
    assert t == 2
    assert (values["f"] == points[:, :1]).all()


def test_a_surface_is_not_taken_for_the_plane_mesh_below_it(comm, folder):
    saddle = surface.Chart(lambda s: (s[0], s[1], s[0] * s[1]))
    plane, hill = (mesh.create_unit_square(comm, 2, 2, chart=chart) for chart in (None, saddle))
    hill.name = "hill"
    for mode, msh in ("w", plane), ("a", hill):
        io.XDMFFile(comm, folder / "a.xdmf", mode).write_mesh(msh)
    assert measures(io.XDMFFile(comm, folder / "a.xdmf", "r").read_mesh(name="hill"))[1] > 1.2


def test_each_array_of_a_series_has_its_last_values(comm, folder):
    if comm.rank == 0:
        with meshio.xdmf.TimeSeriesWriter(folder / "a.xdmf", data_format="XML") as writer:
            points = np.array([(0, 0), (1, 0), (1, 1)], float)
            writer.write_points_cells(points, [("triangle", [[0, 1, 2]])])
            writer.write_data(0.0, point_data={"a": np.zeros(3), "b": np.full(3, 2.0)})
            writer.write_data(1.0, point_data={"a": np.ones(3)})
    arrays = read(comm, folder / "a.xdmf").point_data
    assert [integral(arrays[name] * dx) for name in "ab"] == approx([0.5, 1])


def test_what_could_not_be_read_back_is_refused(comm, folder):
    msh = MESHES["one cell"](comm)
    cells = mesh.locate_entities(msh, 2, lambda x: np.full(x.shape[1], True))
    with io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(msh)
        with pytest.raises(MeshError, match="whole numbers, and 0.5 is none"):
            file.write_meshtags(mesh.meshtags(msh, 2, cells, np.full(len(cells), 0.5)))
    if comm.rank == 0:
        (folder / "a.h5").unlink()
    with pytest.raises(MeshError, match="a.h5 are gone"):
        io.XDMFFile(comm, folder / "a.xdmf", "a").write_mesh(msh)


def test_faults(comm, folder):
    msh = MESHES["one cell"](comm)
    with pytest.raises(MeshError, match="a.xdmf: there is no such file"):
        io.XDMFFile(comm, folder / "a.xdmf", "r")
    io.Checkpoint(comm, folder / "a.h5", "w").write_mesh(msh)
    with pytest.raises(MeshError, match="a.h5, which is a checkpoint"):
        io.XDMFFile(comm, folder / "a.xdmf", "w").write_mesh(msh)
    assert [path.name for path in folder.iterdir()] == ["a.h5"]
    with pytest.raises(OSError, match="cannot write"):
        io.XDMFFile(comm, folder / "a.h5" / "b.xdmf", "w").write_mesh(msh)


def test_a_crack_stays_open_unless_it_is_to_be_joined(comm, folder):
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 0), (1, 1), (0, 1.0)])
    msh = mesh_from_root(comm, [[0, 1, 2], [3, 4, 5]], points, keep_slits=True)
    io.XDMFFile(comm, folder / "a.xdmf", "w").write_mesh(msh)
    with io.XDMFFile(comm, folder / "a.xdmf", "r") as file:
        assert file.read_mesh().topology.index_map(0).size_global == 6
        for options in {"keep_slits": False}, {"tolerance": 1e-3}:
            with pytest.warns(UserWarning, match="repaired"):
                assert file.read_mesh(**options).topology.index_map(0).size_global == 4


def test_tags_are_added_to_the_mesh_that_a_file_has(comm, folder):
    """The file's second cell is clockwise, as some of DOLFINx's are."""
    if comm.rank == 0:
        points = np.array([(0, 0), (1, 0), (1, 1), (0, 1.0)])
        meshio.Mesh(points, {"triangle": [[0, 1, 2], [0, 3, 2]]}).write(folder / "a.xdmf")
    msh = io.XDMFFile(comm, folder / "a.xdmf", "r").read_mesh(name="Grid")
    with io.XDMFFile(comm, folder / "a.xdmf", "a") as file:
        file.write_meshtags(western(mesh, msh, 1), msh.geometry)
        file.write_meshtags(western(mesh, msh, 0))
        assert [count(file.read_meshtags(msh, f"tags of {dim}")) for dim in (0, 1)] == [2, 1]
    assert (folder / "a.xdmf").read_text().count("<Geometry") == 1
