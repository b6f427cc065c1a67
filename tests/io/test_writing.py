"""`write_mesh`, against our own readers, VTK and meshio."""

import meshio
import numpy as np
import pytest
import sample_meshes as samples
from flawed_meshes import halved
from support import area, mesh_from_root
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from vem_petsc import MeshError, io, mesh

pytestmark = pytest.mark.parallel

POLYGON_FORMATS = [".vtu", ".vtk", ".obj", ".OFF"]


def cells_in_order(msh):
    links = msh.topology.connectivity(2, 0).links
    indices = msh.topology.original_cell_index
    local_cells = []
    for cell, index in enumerate(indices):
        local_cells.append((index, msh.geometry.x[links(cell)].tolist()))
    return sorted(msh.comm.allreduce(local_cells))


@pytest.mark.parametrize("suffix", [*POLYGON_FORMATS, ".msh"])
def test_a_round_trip_keeps_every_digit_and_the_order(comm, folder, suffix):
    rng = np.random.default_rng(0)
    origin = [samples.EAST, samples.NORTH]
    points = np.mgrid[:7, :7].reshape(2, -1).T + rng.uniform(0, 0.2, (49, 2)) + origin
    squares = [7 * i + j + np.array([0, 7, 8, 1]) for i, j in np.ndindex(6, 6)]
    cells = squares[:20] + halved(squares[20:])
    meshes = [mesh_from_root(comm, [cells[i] for i in rng.permutation(len(cells))], points)]
    if suffix != ".msh":
        meshes.append(samples.horseshoe(comm, 1e-6 / 3))

    for msh in meshes:
        io.write_mesh(folder / f"maillé{suffix}", msh)
        again = io.read_mesh(folder / f"maillé{suffix}", comm).mesh
        assert cells_in_order(again) == cells_in_order(msh)


@pytest.mark.parametrize(
    "suffix, reader", [(".vtu", vtkXMLUnstructuredGridReader), (".vtk", vtkUnstructuredGridReader)]
)
def test_vtk_reads_a_sphere_that_faces_outward(comm, folder, suffix, reader):
    sphere = mesh.create_sphere(comm, 20)
    reader = reader()
    io.write_mesh(folder / f"sphere{suffix}", sphere)
    reader.SetFileName(str(folder / f"sphere{suffix}"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetNumberOfPoints() == sphere.topology.index_map(0).size_global
    for index, corners in cells_in_order(sphere):
        x = np.array([grid.GetCell(index).GetPoints().GetPoint(i) for i in range(len(corners))])
        assert sorted(x.tolist()) == sorted(corners)
        normal = np.cross(x, np.roll(x, -1, axis=0)).sum(axis=0)
        assert normal @ x.mean(axis=0) > 0

    # The file has flat faces, whose area is a little below the sphere's.
    assert 11 < area(io.read_mesh(folder / f"sphere{suffix}", comm).mesh) < 4 * np.pi


def test_meshio_reads_the_gmsh_file(comm, folder):
    io.write_mesh(folder / "one.msh", samples.single_cell(comm))
    read = meshio.gmsh.read(folder / "one.msh")
    assert read.points[read.cells_dict["quad"][0], :2].tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]


def test_a_refusal_leaves_the_old_file(comm, folder):
    path = folder / "old.msh"
    polygons = samples.horseshoe(comm)
    io.write_mesh(path, samples.single_cell(comm))
    before = path.read_bytes()
    with pytest.raises(MeshError, match="cell 0 has 8 vertices"):
        io.write_mesh(path, polygons)
    with pytest.raises(MeshError, match="use one of .vtu"):
        io.write_mesh(folder / "new.stl", polygons)
    with pytest.raises(OSError, match="cannot write.*old.msh"):
        io.write_mesh(path / "new.obj", polygons)
    assert list(folder.iterdir()) == [path]
    assert path.read_bytes() == before
