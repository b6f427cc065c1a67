"""Gmsh's files and models: groups, numbering and curved cells."""

import ast
import re
import warnings

import mesh_files as files
import numpy as np
import pytest
import ufl
from mesh_files import POINTS, SIMPLE_CELLS, measures, read, rings, rotated, tagged
from pytest import approx
from support import integral

from vem_petsc import MeshError, io, mesh


@pytest.fixture
def gmsh():
    import gmsh

    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


def mesh_disk(gmsh, order=1, groups=True, quads=False):
    """The unit disk, whose centre is a point of the model and of no cell."""
    geo = gmsh.model.geo
    center = geo.addPoint(0, 0, 0)
    points = [geo.addPoint(x, y, 0, 0.5) for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1))]
    arcs = [geo.addCircleArc(points[i], center, points[(i + 1) % 4]) for i in range(4)]
    disk = geo.addPlaneSurface([geo.addCurveLoop(arcs)])
    geo.synchronize()
    if groups:
        gmsh.model.addPhysicalGroup(0, points[:1], 9, "pin")
        gmsh.model.addPhysicalGroup(1, arcs, 1, "côté rond")
        gmsh.model.addPhysicalGroup(1, arcs[:1], 2)
        gmsh.model.addPhysicalGroup(2, [disk], 3, "disk")
        gmsh.model.addPhysicalGroup(2, [disk], 4, "all")
    gmsh.option.setNumber("Mesh.RecombineAll", quads)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)


def assert_is_disk(data, tolerance):
    assert data.physical_groups == {
        "pin": (0, 9),
        "côté rond": (1, 1),
        "disk": (2, 3),
        "all": (2, 4),
    }
    assert (data.physical_groups["disk"].dim, data.physical_groups["disk"].tag) == (2, 3)
    sizes = [tagged(data, dim, value) for dim, value in ((1, 1), (1, 2), (2, 3), (2, 4))]
    assert sizes == approx(np.pi * np.array([2, 0.5, 1, 1]), rel=tolerance)

    pins = data.mesh.geometry.x[data.ridge_tags.find(9)].tolist()
    assert set(map(tuple, sum(data.mesh.comm.allgather(pins), []))) == {(1, 0, 0)}


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("quads", [0, 1])
def test_second_order_files_with_overlapping_groups(comm, folder, gmsh, version, binary, quads):
    mesh_disk(gmsh, order=2, quads=quads)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(folder / "a.msh"))
    assert_is_disk(io.gmsh.read_from_msh(folder / "a.msh", comm, 0, gdim=2), 1e-4)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_partitioned_file_with_parametric_nodes(comm, folder, gmsh, version, binary):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    mesh_disk(gmsh, order=2)
    gmsh.model.mesh.partition(3)
    gmsh.option.setNumber("Mesh.SaveParametric", 1)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(folder / "a.msh"))
    assert_is_disk(read(comm, folder / "a.msh"), 1e-4)


@pytest.mark.parametrize("groups", [True, False])
@pytest.mark.parametrize("version, binary", [(2.2, 0), (4.1, 0), (4.1, 1)])
def test_ghost_cells_are_left_out(comm, folder, gmsh, groups, version, binary):
    mesh_disk(gmsh, order=2, groups=groups)
    whole = measures(io.gmsh.model_to_mesh(gmsh.model, comm).mesh)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    gmsh.model.mesh.partition(3)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    for is_split in 0, 1:
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", is_split)
        gmsh.write(str(folder / "a.msh"))

    assert measures(read(comm, folder / "a.msh").mesh) == approx(whole)
    parts = [measures(read(comm, folder / f"a_{i}.msh").mesh) for i in (1, 2, 3)]
    assert np.sum(parts, axis=0)[:2] == approx(whole[:2])

    models = [io.gmsh.model_to_mesh(gmsh.model, comm)]
    if version > 4:  # Format 2.2 has no ghosts.
        gmsh.open(str(folder / "a.msh"))
        models.append(io.gmsh.model_to_mesh(gmsh.model, comm))
    for data in models:
        assert measures(data.mesh) == approx(whole)
        assert data.repairs == ()
        if groups:
            assert_is_disk(data, 1e-4)


def translation(x, y, z=0):
    """The affine map of a translation, as Gmsh's 4 × 4 matrix by rows."""
    return [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, z, 0, 0, 0, 1]


def periodicity_warnings(comm, folder, gmsh, order=1):
    """Mesh the model and return its warnings, which every kind of file must give too."""
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    by_source = []
    # Without a version, the model itself is read.
    for version, binary in (None, 0), (2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1):
        if version and comm.rank == 0:
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(folder / "a.msh"))
        with warnings.catch_warnings(record=True, action="always") as caught:
            if version:
                io.read_mesh(folder / "a.msh", comm)
            else:
                io.gmsh.model_to_mesh(gmsh.model, comm)
        texts = [str(warning.message).partition(": ")[2] for warning in caught]
        by_source.append([text for text in texts if "periodic" in text])
    assert all(texts == by_source[0] for texts in by_source)
    return by_source[0]


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 2])
def test_periodic_boundaries_get_one_warning(comm, folder, gmsh, order):
    gmsh.model.occ.addRectangle(0.1, 0, 0, np.pi, 0.7)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setPeriodic(1, [2], [4], translation(np.pi, 0))
    gmsh.model.mesh.setPeriodic(1, [3], [1], translation(0, 0.7))
    assert periodicity_warnings(comm, folder, gmsh, order) == [
        "its periodic boundaries are left open; glue them with "
        "mesh.make_periodic(msh, [(3.14159265359, 0), (0, 0.7)])."
    ]


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 2])
def test_the_shifts_that_the_warning_names_glue_a_wavy_channel(comm, gmsh, order):
    occ = gmsh.model.occ
    corners = [occ.addPoint(x, y, 0) for x, y in [(0, 0), (0.2, 0.4), (0, 1)]]
    copies = [occ.addPoint(x + np.pi, y, 0) for x, y in [(0, 0), (0.2, 0.4), (0, 1)]]
    left = occ.addSpline(corners)
    right = occ.addSpline(copies)
    bottom = occ.addLine(corners[0], copies[0])
    top = occ.addLine(corners[2], copies[2])
    occ.addPlaneSurface([occ.addCurveLoop([bottom, right, top, left])])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], 1)
    gmsh.model.addPhysicalGroup(1, [top], 7)
    gmsh.model.mesh.setPeriodic(1, [right], [left], translation(np.pi, 0))
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)

    with pytest.warns(UserWarning, match="make_periodic") as caught:
        data = io.gmsh.model_to_mesh(gmsh.model, comm)
    shifts = ast.literal_eval(re.search(r"\(msh, (.*)\)\.$", str(caught[-1].message))[1])
    msh, tags = mesh.make_periodic(data.mesh, shifts, data.facet_tags)
    assert measures(msh)[1:] == approx((np.pi, 2 * np.pi))
    assert integral(1 * ufl.ds(7, domain=msh, subdomain_data=tags)) == approx(np.pi)


def test_a_periodic_rotation_is_not_glued(comm, folder, gmsh):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setPeriodic(1, [4], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    (message,) = periodicity_warnings(comm, folder, gmsh)
    assert "no translation are not glued" in message and "make_periodic" not in message


@pytest.mark.parametrize("dim", [1, 2])
def test_no_warning_of_periodic_entities_inside(comm, folder, gmsh, dim):
    """The middle line is a copy of the left side, or the right square of the left one."""
    occ = gmsh.model.occ
    left = occ.addRectangle(0, 0, 0, 1, 1)
    right = occ.addRectangle(1, 0, 0, 1, 1)
    occ.fragment([(2, left)], [(2, right)])
    occ.synchronize()
    gmsh.model.mesh.setPeriodic(dim, [2], [4 if dim == 1 else 1], translation(1, 0))
    assert periodicity_warnings(comm, folder, gmsh) == []


@pytest.mark.parallel
@pytest.mark.parametrize("order, tolerance", [(1, 3e-2), (2, 1e-4), (4, 1e-7)])
def test_model_on_the_last_rank(comm, gmsh, order, tolerance):
    if comm.rank == comm.size - 1:
        mesh_disk(gmsh, order)
    data = io.gmsh.model_to_mesh(gmsh.model, comm, comm.size - 1, gdim=2)
    assert_is_disk(data, tolerance)
    msh, cell_tags, facet_tags, ridge_tags, peak_tags, groups = data
    assert (cell_tags.dim, facet_tags.dim, ridge_tags.dim, peak_tags) == (2, 1, 0, None)


def test_clockwise_curved_cells(comm, gmsh):
    mesh_disk(gmsh, order=3)
    gmsh.model.mesh.reverse()
    with pytest.warns(UserWarning, match="clockwise"):
        data = io.gmsh.model_to_mesh(gmsh.model, comm, 0)
    assert measures(data.mesh)[1:] == approx((np.pi, 2 * np.pi), rel=1e-4)


def test_no_groups_and_an_unused_centre(comm, folder, gmsh):
    mesh_disk(gmsh, order=2, groups=False)
    gmsh.write(str(folder / "a.msh"))
    with pytest.warns(UserWarning, match=r"a\.msh: repaired the mesh: dropped 1 unused point\.$"):
        data = io.read_mesh(folder / "a.msh", comm)
    assert data[1:] == (None, None, None, None, {})
    model = io.gmsh.model_to_mesh(gmsh.model, comm, 0)
    assert measures(data.mesh) == approx(measures(model.mesh))


@pytest.mark.parametrize("quads", [0, 1])
def test_second_order_sphere(comm, gmsh, quads):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.option.setNumber("Mesh.RecombineAll", quads)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        msh = io.gmsh.model_to_mesh(gmsh.model, comm, 0).mesh
    assert measures(msh)[1:] == approx((4 * np.pi, 0), rel=1e-3)

    with pytest.raises(MeshError, match="gdim=2 needs a plane mesh"):
        io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
    gmsh.model.mesh.generate(3)
    with pytest.raises(MeshError, match="volume mesh"):
        io.gmsh.model_to_mesh(gmsh.model, comm, 0)


@pytest.mark.parametrize("write", [files.msh2, files.msh4])
@pytest.mark.parametrize("labels", [range(48, 57), [90, 3, 2**31 - 1, 7, 1, 12, 11, 10, 40]])
def test_node_labels_in_any_order(comm, folder, write, labels):
    text = write(labels=labels).replace("2.2 0 8", "2.200000 0 8")
    data = read(comm, folder / "a.msh", text)
    assert rings(data.mesh) == [rotated(cell) for cell in SIMPLE_CELLS]
    assert measures(data.mesh) == approx((5, 3, 8))


@pytest.mark.parallel(2, 3, 8)
def test_tags_follow_repairs(comm, folder):
    # A clockwise square with points of its own, beside two cells whose common vertex hangs on it.
    points = [(0, 0), (0, 2), (2, 2), (2, 0), (2, 0), (3, 0), (3, 1), (2, 1), (3, 2), (2, 2)]
    # Each entry is a physical group, and the points of one of its cells, lines or vertices.
    marked = [(1, [0, 1, 2, 3]), (2, [4, 5, 6, 7]), (5, [0, 3]), (5, [5, 4]), (6, [3, 0])]
    marked += [(7, [2, 3]), (8, [0, 8]), (9, [9])]
    names = [(1, 5, '"wall"'), (2, 1, '"wall"')]
    data = read(comm, folder / "a.msh", files.msh2(points, [[7, 6, 8, 9]], marked, names=names))
    assert measures(data.mesh) == approx((3, 6, 10))
    sizes = [tagged(data, dim, value) for dim, value in ((2, 1), (2, 2), (1, 5), (1, 6))]
    assert sizes == approx([4, 1, 3, 2])
    assert data.physical_groups == {"wall": (2, 1), "wall (1, 5)": (1, 5)}
    assert data.repairs[-1] == "ignored 1 tagged line along no edge"

    x = data.mesh.geometry.x[:, :2]
    edges = data.mesh.topology.connectivity(1, 0)
    middles = x[edges.array].reshape(-1, 2, 2).mean(axis=1)
    on_seam = np.flatnonzero(middles[:, 0] == 2)
    assert data.facet_tags.find(7).tolist() == on_seam.tolist()
    assert data.ridge_tags.find(9).tolist() == np.flatnonzero((x == 2).all(axis=1)).tolist()


@pytest.mark.parallel
def test_tags_follow_joined_seams_and_dropped_cells(comm, folder):
    """Two squares with a gap. The right one is there twice, and has a flat cap on its top."""
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (1.01, 0), (2, 0), (2, 1), (1.01, 1), (1.5, 1)]
    marked = [(1, [0, 1, 2, 3]), (2, [4, 5, 6, 7]), (3, [7, 6, 5, 9]), (4, [7, 6, 8])]
    marked += [(5, [1, 2]), (6, [4, 7]), (7, [6, 8])]
    if comm.rank == 0:
        (folder / "a.msh").write_text(files.msh2([*points, points[4]], [], marked))

    with pytest.warns(UserWarning, match="1 duplicate cell; absorbed 1 cell.*merged"):
        msh, cells, facets, *_ = io.read_mesh(folder / "a.msh", comm, tolerance=0.02)
    assert measures(msh) == approx((2, 2, 6))
    for tag in (1, 2, 3):
        assert integral(1 * ufl.dx(tag, domain=msh, subdomain_data=cells)) == approx(1)
    assert integral(1 * ufl.ds(7, domain=msh, subdomain_data=facets)) == approx(0.5)
    assert list(facets.find(5)) == list(facets.find(6))
    assert comm.allreduce(len(facets.find(5))) > 0


def test_groups_of_lines_alone_are_explained(comm, folder):
    with pytest.raises(MeshError, match="no cells of dimension 2.*physical group"):
        read(comm, folder / "a.msh", files.msh2(POINTS, [], [(1, [0, 1])]))
