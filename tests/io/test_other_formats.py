"""The formats of other solvers, as meshio and Gmsh write them."""

import warnings

import meshio
import netCDF4
import numpy as np
import pytest
from mesh_files import (
    POINTS,
    SIMPLE_CELLS,
    TRIANGLES,
    ReaderCrash,
    in_space,
    measures,
    read,
    tagged,
)
from pytest import approx

from vem_petsc import MeshError

FOUR_SIDED = [cell for cell in SIMPLE_CELLS if len(cell) == 4]
THREE_SIDED = [cell for cell in SIMPLE_CELLS if len(cell) == 3]
BLOCKS = [("line", [[7, 0]]), ("triangle", THREE_SIDED), ("quad", FOUR_SIDED)]
SUFFIXES = ".inp .avs .xml .e .h5m .hmf .mdpa .med .mesh .meshb .vol .bdf .su2 .wkt .post .dat .msh"
# On a truncated file of these formats, meshio or h5py may fail with an exception of its own. The
# user then gets a `MeshError` that does not name the cause.
MAY_CRASH = ".avs .h5m .hmf .mdpa .med .vol .post .dat .msh".split()  # noqa: SIM905


def write(comm, path, blocks=BLOCKS, families=None, **data):
    if comm.rank == 0:
        dim = 2 if path.suffix in (".su2", ".xml") else 3
        points = np.array(in_space(POINTS))[:, :dim]
        mesh = meshio.Mesh(points, [(kind, np.array(rows)) for kind, rows in blocks], **data)
        mesh.cell_tags = families or {}
        with warnings.catch_warnings(action="ignore"):
            mesh.write(path, "ansys" if path.suffix == ".msh" else None)
    return path


@pytest.mark.timeout(60)
@pytest.mark.parametrize("suffix", SUFFIXES.split())
def test_a_file_opens_and_no_truncated_one_hangs(comm, folder, suffix):
    path = write(comm, folder / f"a{suffix}", [("triangle", TRIANGLES)])
    assert measures(read(comm, path).mesh) == approx((8, 3, 8))

    whole = path.read_bytes()
    errors = (MeshError, ReaderCrash) if suffix in MAY_CRASH else MeshError
    failures = 0
    for end in np.linspace(1, len(whole) - 1, 24, dtype=int):
        try:
            msh = read(comm, folder / f"{end}{suffix}", whole[:end]).mesh
        except errors:
            failures += 1
        else:
            _, area, _ = measures(msh)
            assert 0 < area <= 3.01
    assert failures > 12


@pytest.mark.parametrize(
    "suffix, name",
    [
        (".mesh", "medit:ref"),
        (".bdf", "nastran:ref"),
        (".med", "cell_tags"),
        (".vol", "netgen:index"),
    ],
)
def test_numbered_groups(comm, folder, suffix, name):
    values = [np.array(tags) for tags in ([4], [1, 1], [2, 2, 1])]
    data = read(comm, write(comm, folder / f"a{suffix}", cell_data={name: values}))
    assert [tagged(data, 2, 1), tagged(data, 2, 2), tagged(data, 1, 4)] == approx([1.25, 1.75, 1])


def test_the_families_of_med(comm, folder):
    values = [np.array(tags) for tags in ([-3], [-1, 0], [-2, 0, 0])]
    families = {-1: ["soil", "sand"], -2: ["soil"], -3: ["inlet"]}
    path = write(comm, folder / "a.med", BLOCKS, families, cell_data={"cell_tags": values})
    data = read(comm, path)
    sizes = {name: tagged(data, *group) for name, group in data.physical_groups.items()}
    assert sizes == approx({"soil": 1.5, "sand": 0.5, "inlet": 1})


DECK = """*Heading
** Two squares.
*Node, nset=first
10, 0, 0
20, 1, 0
30, 1, 1
40, 0, 1
*Include, input=more.inp
*Element, type=CPE4R
1, 10, 20, 30, 40
*ELEMENT, TYPE=DC2D3, ELSET=Right
2, 20, 50, 60
*ELEMENT, TYPE=CPS3, ELSET=RIGHT
3, 20, 60, 30
*Element, type=T2D2, elset=inlet
7, 10, 40
*Elset, elset=ends, generate
1, 3, 2
*Elset, elset="all of it"
ends, right,
*Nset, nset=well
60,
"""


def test_the_sets_of_abaqus(comm, folder):
    if comm.rank == 0:
        (folder / "more.inp").write_text("*NODE\n50, 3, 0,\n60, 3, 1\n")
    data = read(comm, folder / "a.inp", DECK)
    groups = data.physical_groups
    sizes = {name: tagged(data, *group) for name, group in groups.items() if group.dim}
    assert sizes == approx({"Right": 2, "inlet": 1, "ends": 2, "all of it": 3})
    assert (data.mesh.geometry.x[data.ridge_tags.find(groups["well"].tag)] == [3, 1, 0]).all()

    for old, new, reason in (
        ("CPE4R", "C3D4", "volume mesh"),
        ("*Nset", "*Instance, name=a\n1, 0, 0\n*Nset", "moved parts"),
        ("more.inp", "a.inp", "includes itself"),
    ):
        with pytest.raises(MeshError, match=f"a.inp: .*{reason}"):
            read(comm, folder / "a.inp", DECK.replace(old, new))


def test_the_blocks_and_sets_of_exodus(comm, folder):
    path = write(comm, folder / "a.exo", BLOCKS[1:], point_sets={"well": np.array([8])})
    if comm.rank == 0:
        with netCDF4.Dataset(path, "a") as file:
            file["eb_prop1"][:] = 10, 20
            file.createDimension("num_side_sets", 1)
            for name, value in ("ss_prop1", 5), ("elem_ss1", 3), ("side_ss1", 4):
                file.createVariable(name, "i4", "num_side_sets")[:] = value
    data = read(comm, path)
    assert [tagged(data, 2, 10), tagged(data, 2, 20), tagged(data, 1, 5)] == approx([0.75, 2.25, 1])
    well = data.ridge_tags.find(data.physical_groups["well"].tag)
    assert (data.mesh.geometry.x[well] == [2.5, 0.5, 0]).all()


def test_a_volume_is_refused(comm, folder):
    with pytest.raises(MeshError, match="a.mesh: this is a volume mesh"):
        read(comm, write(comm, folder / "a.mesh", [("tetra", [[0, 1, 6, 8]])]))


@pytest.mark.parametrize("kind", ["TRISHELL3", "trishell", "TRI3", "SHELL3"])
def test_the_types_of_exodus(comm, folder, kind):
    path = write(comm, folder / "a.exo", [("triangle", TRIANGLES)])
    with netCDF4.Dataset(path, "a") as file:
        file["connect1"].elem_type = kind
    assert measures(read(comm, path).mesh) == approx((8, 3, 8))
    with netCDF4.Dataset(path, "a") as file:
        file["connect1"].elem_type = "SUPER"
    with pytest.raises(MeshError, match="type 'SUPER' are not supported"):
        read(comm, path)


@pytest.mark.parametrize("order, has_quadrilaterals", [(1, False), (2, False), (2, True)])
def test_what_gmsh_exports_is_the_mesh_of_its_own_format(comm, folder, order, has_quadrilaterals):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        options = {"MeshSizeMin": 0.9, "MeshSizeMax": 0.9, "RecombineAll": has_quadrilaterals}
        for key, value in (options | {"ElementOrder": order}).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(2)

        # The name of a Nastran file gives its field format: free, small or large.
        names = ["a.mesh", "a.inp", "a.su2", "0.bdf", "1.bdf", "2.bdf"]
        if "Med" in gmsh.option.getString("General.BuildOptions").split():
            names.append("a.med")
        for name in ["a.msh", *names]:
            gmsh.option.setNumber("Mesh.BdfFieldFormat", int(name[0]) if "bdf" in name else 0)
            gmsh.write(str(folder / name))
    finally:
        gmsh.finalize()

    expected = measures(read(comm, folder / "a.msh").mesh)
    has_area_of_disk = expected[1] == approx(np.pi, rel=0.01)
    assert has_area_of_disk == (order == 2)
    for name in names:
        assert measures(read(comm, folder / name).mesh) == approx(expected, rel=1e-4), name


def test_every_zone_of_tecplot(comm, folder):
    zone = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n{0} {0}\n1 0\n0 1\n1 2 3\n"
    text = "VARIABLES = X, Y\n" + zone.format(0) + zone.format(1)
    assert measures(read(comm, folder / "a.dat", text).mesh) == approx((2, 1, 4))


def test_the_markers_and_arrays_of_dolfin(comm, folder):
    path = write(comm, folder / "a.xml", [("triangle", [[0, 1, 7]])])
    array = '<mesh_function type="float" dim="2" size="1"><entity index="0" value="2.5"/>'
    (folder / "a_k.xml").write_text(f"<dolfin>{array}</mesh_function></dolfin>")
    markers = '<domains><mesh_value_collection type="uint" dim="1" size="1">'
    markers += '<value cell_index="0" local_entity="0" value="4"/>'
    markers += "</mesh_value_collection></domains>"
    data = read(comm, path, path.read_text().replace("</mesh>", f"{markers}</mesh>"))
    assert tagged(data, 1, 4) == approx(2**0.5)
    assert data.cell_data["k"].x.array == approx([2.5])


def test_a_named_marker_of_su2_never_takes_the_tag_of_a_numbered_one(comm, folder):
    markers = {"wall": "0 1", "1": "1 2", "inlet": "2 0"}
    text = "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNMARK= 3\n"
    for name, edge in markers.items():
        text += f"MARKER_TAG= {name}\nMARKER_ELEMS= 1\n3 {edge}\n"
    data = read(comm, folder / "a.su2", text)
    assert sorted(sum(comm.allgather(data.facet_tags.values.tolist()), [])) == [1, 2, 3]
