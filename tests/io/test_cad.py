"""STEP, IGES and BREP files, which the tests make with Gmsh."""

import gzip
import json

import gmsh
import numpy as np
import pytest
import ufl
from mesh_files import read
from mpi4py import MPI
from pytest import approx
from support import area, integral, spectrum
from surface_meshes import edge_mismatch

from vem_petsc import MeshError, io, mesh

pytestmark = pytest.mark.parallel

# The eigenvalues of the can of radius 1 and height 2, from Bessel functions on the lids.
CAN = [1.063258387727, 1.497086463334, 1.497086463334, 3.435265063861, 3.435265063861]


def cap(occ):
    """The part of the sphere within 60° of an oblique axis. It covers a pole and the seam."""
    occ.remove([(3, occ.addSphere(0, 0, 0, 1))])
    occ.intersect(occ.getEntities(2), [(3, occ.addCylinder(0, 0.3, 0.4, 0, 0.6, 0.8, 2))])


def thin_rim(occ):
    """A plate with a hole so near its edge that coarse cells would fold."""
    occ.cut([(3, occ.addBox(0, 0, 0, 4, 4, 1))], [(3, occ.addCylinder(1.02, 2, -1, 0, 0, 3, 1))])


# How each part is made, and its area.
PARTS = {
    "sphere": (lambda occ: occ.addSphere(0, 0, 0, 1), 4 * np.pi),
    "nurbs": (lambda occ: occ.convertToNURBS([(3, occ.addSphere(0, 0, 0, 1))]), 4 * np.pi),
    "can": (lambda occ: occ.addCylinder(0, 0, -1, 0, 0, 2, 1), 6 * np.pi),
    "torus": (lambda occ: occ.addTorus(0, 0, 0, 1, 0.4), 1.6 * np.pi**2),
    "cone": (lambda occ: occ.addCone(0, 0, 0, 0, 0, 2, 1, 0), np.pi * (1 + 5**0.5)),
    "cap": (cap, np.pi),
    "thin rim": (thin_rim, 48.0),
    "disk": (lambda occ: occ.addDisk(0, 0, 0, 1, 1), np.pi),
    "circle": (lambda occ: occ.addCircle(0, 0, 0, 1), 0.0),
}


def saved(comm, folder, name, suffix=".step"):
    """Save one of the parts in the folder, and return its path."""
    path = folder / f"{name}{suffix}"
    if comm.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        PARTS[name][0](gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
        gmsh.finalize()
    comm.Barrier()
    return path


@pytest.mark.parametrize(
    "name, size, exact", [("sphere", 0.3, [2] * 3 + [6] * 5), ("can", 0.37, CAN)]
)
def test_eigenvalues_to_eight_digits(comm, folder, name, size, exact):
    msh = io.read_mesh(saved(comm, folder, name), comm, size=size).mesh
    assert msh.topology.index_map(2).size_global == approx(350, rel=0.15)
    assert spectrum(msh, 6, len(exact)) == approx(exact, rel=1e-9)
    assert edge_mismatch(msh) < 1e-12


@pytest.mark.parametrize("suffix", [".step", ".iges", ".brep"])
@pytest.mark.parametrize("name", ["sphere", "can", "torus", "cap", "disk"])
def test_every_format_gives_the_area_and_no_open_seam(comm, folder, name, suffix):
    msh = read(comm, saved(comm, folder, name, suffix), size=0.5).mesh
    boundary_lengths = {"cap": 3**0.5 * np.pi, "disk": 2 * np.pi}
    assert integral(1 * ufl.dx(msh)) == approx(PARTS[name][1], rel=1e-6)
    assert integral(1 * ufl.ds(msh)) == approx(boundary_lengths.get(name, 0), rel=1e-6)


@pytest.mark.parametrize("name", ["nurbs", "thin rim", "sphere"])
def test_a_coarse_size_is_refined_where_the_faces_need_it(comm, folder, name):
    data = io.read_mesh(saved(comm, folder, name), comm, size=5.0)
    assert data.repairs == ()
    assert area(data.mesh) == approx(PARTS[name][1], rel=1e-7)


def test_the_tip_of_a_cone_stays_flat_and_is_reported(comm, folder):
    # Once it has read a STEP file, OpenCASCADE writes a cone to STEP without its mantle.
    path = saved(comm, folder, "cone", ".brep")
    with pytest.warns(UserWarning, match=r"left \d+ cells? flat .* 1\.99"):
        msh = io.read_mesh(path, comm, size=0.5).mesh
    assert area(msh) == approx(PARTS["cone"][1], rel=1e-6)


@pytest.mark.parallel(3, 8)
def test_tags_are_the_faces_and_the_curves_between_them(comm, folder):
    data = io.read_mesh(saved(comm, folder, "can"), comm, size=0.7)
    msh, cell_tags, facet_tags = mesh.refine(data.mesh, data.cell_tags, data.facet_tags)
    dx = ufl.dx(msh, subdomain_data=cell_tags)
    dS = ufl.dS(msh, subdomain_data=facet_tags)
    curves = np.unique(np.concatenate(comm.allgather(facet_tags.values)))
    assert [integral(1 * dx(face)) for face in (1, 2, 3)] == approx([4 * np.pi, np.pi, np.pi])
    assert [integral(1 * dS(int(curve))) for curve in curves] == approx([2 * np.pi] * 2)


def test_refined_cells_stay_on_the_surface(comm, folder):
    msh = io.read_mesh(saved(comm, folder, "sphere"), comm, size=0.3).mesh
    fine = mesh.refine(mesh.refine(msh), cells=[0])
    assert np.linalg.norm(fine.geometry.x, axis=1) == approx(1, abs=1e-9)


@pytest.mark.parametrize("units, millimetres", [("m", 1000), ("Inches", 25.4), (None, 1)])
def test_units(comm, folder, units, millimetres):
    path = saved(comm, folder, "can")
    if comm.rank == 0:  # The same numbers, now in centimetres, in a file that has been to Windows.
        text = path.read_bytes().replace(b".MILLI.", b".CENTI.").replace(b"\n", b"\r\n")
        (folder / "Größe.STP.gz").write_bytes(gzip.compress(text))
    msh = io.read_mesh(folder / "Größe.STP.gz", comm, size=7 / millimetres, units=units).mesh
    assert area(msh) == approx(6 * np.pi * (10 / millimetres) ** 2, rel=1e-7)
    assert 80 < msh.topology.index_map(2).size_global < 160


@pytest.mark.parametrize("suffix", [".step", ".iges", ".brep"])
def test_files_that_are_cut_off_or_have_no_faces(comm, folder, suffix):
    whole = saved(comm, folder, "can", suffix).read_bytes()
    for fraction in 0, 0.1, 0.5, 0.7, 0.9, 0.98:
        path = folder / f"{fraction}{suffix}"
        if comm.rank == 0:
            path.write_bytes(whole[: int(fraction * len(whole))])
        with pytest.raises(MeshError, match="cut off" if fraction else "empty"):
            io.read_mesh(path, comm)

    with pytest.raises(MeshError, match="no faces"):
        io.read_mesh(saved(comm, folder, "circle", suffix), comm)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"size": 0}, "positive distance"),
        ({"size": "fine"}, "positive distance"),
        ({"size": 1e-5}, "limit of 2,000,000 cells"),
        ({"units": "furlong"}, "units must be"),
    ],
)
def test_bad_arguments(comm, folder, options, message):
    with pytest.raises(MeshError, match=message):
        io.read_mesh(saved(comm, folder, "can"), comm, **options)
    with pytest.raises(MeshError, match="only to STEP"):
        io.read_mesh(folder / "can.stl", comm, **options)


def test_the_users_gmsh_is_left_as_it_was(tmp_path):
    path = saved(MPI.COMM_SELF, tmp_path, "can")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setString("Geometry.OCCTargetUnit", "M")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.model.occ.importShapes(str(path))
        gmsh.model.occ.synchronize()

        assert area(io.read_mesh(path, MPI.COMM_SELF, size=1).mesh) == approx(6 * np.pi)
        assert gmsh.model.occ.getMass(3, 1) == approx(2e-9 * np.pi)  # The volume, in cubic metres.
        assert gmsh.option.getString("Geometry.OCCTargetUnit") == "M"
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
    finally:
        gmsh.finalize()


def test_public_parts(comm, public_data):
    for name, facts in json.loads((public_data / "cad" / "expected.json").read_text()).items():
        data = io.read_mesh(public_data / "cad" / name, comm)
        assert data.repairs == ()
        assert integral(1 * ufl.dx(data.mesh)) == approx(facts["area_mm2"], rel=1e-6)
        faces = np.unique(np.concatenate(comm.allgather(data.cell_tags.values)))
        assert len(faces) == facts["faces"]
