"""Every format gives the mesh that it holds, however the file was saved."""

import codecs
import itertools
import re

import mesh_files as files
import numpy as np
import pytest
from mesh_files import CELLS, POINTS, SIMPLE_CELLS, measures, read, rings, rotated, tagged
from pytest import approx
from support import import_dolfinx


def assert_is_plate(data, cells=CELLS):
    assert rings(data.mesh) == [rotated(cell) for cell in cells]
    x = data.mesh.geometry.x[:, :2]
    assert (x == np.array(POINTS)[data.mesh.geometry.input_global_indices]).all()
    assert data.mesh.geometry.dim == 2
    assert data.repairs == ()


def meshio_blocks(cells):
    """One block for each cell, so that meshio keeps their order."""
    return [("triangle" if len(cell) == 3 else "quad", [cell]) for cell in cells]


def cells_of(name):
    return SIMPLE_CELLS if name.endswith("msh") else CELLS


@pytest.mark.parallel
@pytest.mark.parametrize("name", files.WRITERS)
def test_cells_keep_their_order(comm, folder, name):
    assert_is_plate(read(comm, folder / name, files.WRITERS[name]()), cells_of(name))


SPELLINGS = {
    "byte order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: text.replace("\n", " \n\n"),
    "no last newline": str.rstrip,
    "tabs": lambda text: re.sub(r"(?<=\d) (?=\d)", "\t ", text),
    "no-break spaces": lambda text: text if "<" in text else text.replace(" ", "\u00a0"),
    "fortran": lambda text: text.replace("2.5", "0.25D+01").replace("0.5", "5.0d-1"),
    "comments": lambda text: re.sub(r"(0\.5.*\n)", r"\1# côté 1 2\n", text).encode("cp1252"),
}


@pytest.mark.parametrize("name", files.TEXT_NAMES)
def test_spellings(comm, folder, name):
    for spell in SPELLINGS.values():
        path = folder / f"pièce № {name.upper()}"
        assert_is_plate(read(comm, path, spell(files.WRITERS[name]())), cells_of(name))


@pytest.mark.parametrize(
    "words, encodings",
    [
        ("Fläche à 5 °C", "utf-8 utf-8-sig cp1252 utf-16 utf-16-le utf-16-be"),
        ("Вход 入口", "utf-8 utf-16-le utf-16-be"),
        ("°C", "utf-8 cp1252"),
    ],
)
def test_names_keep_their_letters(comm, folder, words, encodings):
    names = f'$PhysicalNames\n1\n2 1 "{words}"\n$EndPhysicalNames\n'
    for encoding in encodings.split():
        contents = [(files.msh2() + names).encode(encoding)]
        if encoding in ("utf-8", "cp1252"):
            contents.append(files.WRITERS["little2.msh"]() + names.encode(encoding))
        for content in contents:
            assert words in read(comm, folder / "a.msh", content).physical_groups


@pytest.mark.parametrize(
    "words, encoding",
    [("Сетка пластины", "cp1251"), ("メッシュです", "cp932"), ("═" * 40, "cp437")],
)
def test_a_comment_in_any_code_page(comm, folder, words, encoding):
    for blank in "", " ":  # A file of even length might also be UTF-16.
        content = f"# {words}{blank}\n{files.off()}".encode(encoding)
        assert_is_plate(read(comm, folder / "a.off", content))


def test_obj_with_normals_negative_indices_and_continued_lines(comm, folder):
    text = "mtllib a/b.mtl\no plate\n" + files.rows(files.in_space(POINTS[:8]), "v ")
    text += "vn 0 0 1\nvt 0 0\ns off\nf 1//1 2//1 7//1 8//1\nf -7/1/1 -6/1/1 -2/1/1\n"
    text += "v 2.5 0.5 0 0.9 0.9 0.9\nl 1 2\nf 3/1 4/1 \\\n -1/1 6/1 7/1\n  f 4 5 6 -1\n"
    assert_is_plate(read(comm, folder / "a.obj", text))


def test_off_with_colours_and_counts_after_its_keyword(comm, folder):
    text = "# plate\nCOFF 9 4 12\n" + files.rows([*p, 0, 1, 1, 1, 0.5] for p in POINTS)
    text += files.rows([*cell, 255, 0, 0] for cell in files.counted(CELLS))
    assert_is_plate(read(comm, folder / "a.off", text))


@pytest.mark.parametrize("name", ["text.obj", "text.off"])
def test_mesh_in_the_xz_plane(comm, folder, name):
    data = read(comm, folder / name, files.WRITERS[name]([(x, 0.25, z) for x, z in POINTS]))
    assert measures(data.mesh) == approx((4, 3, 8))
    assert data.mesh.geometry.dim == 2
    assert data.repairs == ("took x and z in the plane y = 0.25",)


def test_typ2_with_other_titles_and_wrapped_lines(comm, folder):
    text = files.typ2().replace("cells", " Control volumes ").replace("5 3 4", "5 3\n4")
    assert_is_plate(read(comm, folder / "a.typ2", text + "centers\n0.5 0.5\n"))


def test_vtu_with_several_pieces_and_float_offsets(comm, folder):
    left = files.vtu_piece(POINTS, CELLS[:2])
    renumbered = [[8 - i for i in cell] for cell in CELLS[2:]]
    right = files.vtu_piece(POINTS[::-1], renumbered, offsets="Float64")
    data = read(comm, folder / "a.vtu", files.vtu(pieces=left + right))
    assert measures(data.mesh) == approx((4, 3, 8))
    assert [len(ring) for ring in rings(data.mesh)] == [4, 3, 5, 4]


def test_strips_and_pixels(comm, folder):
    points = [(0, 0), (1, 0), (0, 1), (1, 1)]
    for kind, count in (6, 2), (8, 1):  # VTK's types of a triangle strip and of a pixel.
        data = read(comm, folder / "a.vtu", files.vtu(points, [[0, 1, 2, 3]], kind))
        assert measures(data.mesh) == approx((count, 1, 4))


def xml_writer_settings():
    """Each of VTK's data modes without compression, with zlib and with LZMA, and two raw files."""
    variants = []
    for mode, compressor in itertools.product(range(3), (0, 1, 3)):
        # The other settings vary along with these two.
        settings = {
            "DataMode": mode,
            "CompressorType": compressor,
            "EncodeAppendedData": mode != compressor,
            "HeaderType": 64 if mode == 1 else 32,
            "ByteOrder": compressor % 2,
            "BlockSize": 64,
        }
        variants.append(settings)
    raw = [{"EncodeAppendedData": False, "CompressorType": compressor} for compressor in (0, 1)]
    return variants + raw


@pytest.mark.parametrize("is_grid", [True, False])
def test_files_that_vtk_writes(comm, folder, is_grid):
    core = pytest.importorskip("vtkmodules.vtkCommonCore")
    from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk

    kind = "UnstructuredGrid" if is_grid else "PolyData"
    grid = getattr(vtkCommonDataModel, f"vtk{kind}")()
    points = core.vtkPoints()
    points.SetData(numpy_to_vtk(np.array(files.in_space(POINTS)), deep=True))
    points.GetData().GetRange(-1)  # This call makes VTK write a METADATA block.
    grid.SetPoints(points)
    grid.AllocateEstimate(5, 5)
    for cell in [[0, 1], *CELLS]:
        cell_type = vtkCommonDataModel.VTK_POLYGON if len(cell) > 2 else vtkCommonDataModel.VTK_LINE
        grid.InsertNextCell(cell_type, len(cell), cell)
    for name, values in ("cell_tags", [7, 1, 2, 2, 2]), ("heat", [0.5] * 5):
        array = numpy_to_vtk(np.array(values), deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    grid.GetCellData().SetActiveScalars("heat")
    grid.GetPointData().SetNormals(numpy_to_vtk(np.ones((9, 3)), deep=True))

    xml = xml_writer_settings()
    legacy = [{"FileType": form, "FileVersion": v} for form in (1, 2) for v in (42, 51)]
    for module, prefix, suffix, variants in (
        (vtkIOXML, "vtkXML", "vtu" if is_grid else "vtp", xml),
        (vtkIOLegacy, "vtk", "vtk", legacy),
    ):
        for settings in variants:
            writer = getattr(module, f"{prefix}{kind}Writer")()
            path = folder / f"a.{suffix}"
            for key, value in (settings | {"FileName": str(path), "InputData": grid}).items():
                getattr(writer, f"Set{key}")(value)
            writer.Write()
            data = read(comm, path)
            assert_is_plate(data)
            assert (tagged(data, 1, 7), tagged(data, 2, 2)) == approx((1, 2))


def test_pvtu(comm, folder):
    for i in range(2):
        (folder / f"{i}.vtu").write_text(files.vtu(POINTS, CELLS[2 * i : 2 * i + 2]))
    text = '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
    text += '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    assert measures(read(comm, folder / "a.pvtu", text).mesh) == approx((4, 3, 8))


@pytest.mark.parametrize(
    "name, options",
    [
        ("a.xdmf", {"data_format": "XML"}),
        ("a.xdmf", {"data_format": "HDF"}),
        ("a.xdmf", {"data_format": "Binary"}),
        ("a.vtu", {}),
        ("a.vtk", {}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
    ],
)
def test_files_that_meshio_writes(comm, folder, name, options):
    meshio = pytest.importorskip("meshio")
    pytest.importorskip("h5py")
    blocks = [("line", [[0, 1]]), *meshio_blocks(SIMPLE_CELLS)]
    values = [[7], [1], [2], [2], [2], [2]]
    cell_data = {"gmsh:physical": values, "gmsh:geometrical": values}
    meshio.Mesh(files.in_space(POINTS), blocks, cell_data=cell_data).write(folder / name, **options)
    data = read(comm, folder / name)
    assert_is_plate(data, SIMPLE_CELLS)
    assert (tagged(data, 1, 7), tagged(data, 2, 2)) == approx((1, 2))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_xdmf_with_tags_from_dolfinx(comm, folder, shape):
    dolfinx = import_dolfinx()
    msh = dolfinx.mesh.create_unit_square(comm, 4, 3, dolfinx.mesh.CellType[shape])
    msh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(msh)
        for dim, marker in (1, lambda x: x[1] < 0.1), (2, lambda x: x[0] < 0.3):
            entities = dolfinx.mesh.locate_entities(msh, dim, marker)
            tags = dolfinx.mesh.meshtags(msh, dim, entities, 4)
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, msh.geometry)
    data = read(comm, folder / "a.xdmf")
    assert measures(data.mesh)[1:] == approx((1, 4))
    assert (tagged(data, 1, 4), tagged(data, 2, 4)) == approx((1, 0.25))


@pytest.mark.parametrize(
    "order, is_named", [("aAbB", True), ("abBA", True), ("aAbB", False), ("abAB", False)]
)
def test_xdmf_with_two_meshes_from_dolfinx(comm, folder, order, is_named):
    """In `order`, "a" writes the mesh a, and "A" its tags. Only the tags of a may be read."""
    dolfinx = import_dolfinx()
    sizes = {"a": (4, 3), "b": (4, 3) if is_named or order == "aAbB" else (2, 7)}
    meshes = {name: dolfinx.mesh.create_unit_square(comm, *size) for name, size in sizes.items()}
    with dolfinx.io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
        for step in order:
            msh = meshes[step.lower()]
            msh.name = step.lower()
            if step.islower():
                file.write_mesh(msh)
                continue
            msh.topology.create_connectivity(1, 2)
            grid = f"Grid[@Name='{msh.name}']" if is_named else "Grid"
            for dim, marker in (1, lambda x: x[1] < 0.1), (2, lambda x: x[0] < 0.6):
                entities = dolfinx.mesh.locate_entities(msh, dim, marker)
                tags = dolfinx.mesh.meshtags(msh, dim, entities, ord(step))
                tags.name = f"{step}{dim}"
                file.write_meshtags(tags, msh.geometry, f"/Xdmf/Domain/{grid}/Geometry")
    data = read(comm, folder / "a.xdmf")
    assert {*data.facet_tags.values, *data.cell_tags.values} == {ord("A")}
    assert (tagged(data, 1, ord("A")), tagged(data, 2, ord("A"))) == approx((1, 0.5))


def test_binary_xdmf_that_meshio_wrote_into_a_subfolder(comm, folder, monkeypatch):
    meshio = pytest.importorskip("meshio")
    monkeypatch.chdir(folder)
    (folder / "sub").mkdir()
    blocks = meshio_blocks(SIMPLE_CELLS)
    meshio.Mesh(files.in_space(POINTS), blocks).write("sub/a.xdmf", data_format="Binary")
    assert_is_plate(read(comm, "sub/a.xdmf"), SIMPLE_CELLS)
    assert_is_plate(read(comm, (folder / "sub").rename("moved") / "a.xdmf"), SIMPLE_CELLS)


@pytest.mark.parametrize("attribute", ["DataType", "NumberType"])
def test_binary_xdmf_with_one_byte_for_each_index(comm, folder, attribute):
    np.array([0, 1, 2], np.uint8).tofile(folder / "cells.bin")
    text = f"""<Xdmf><Domain><Grid>
    <Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry>
    <Topology TopologyType="Triangle">
    <DataItem Dimensions="1 3" {attribute}="UChar" Format="Binary">cells.bin</DataItem>
    </Topology></Grid></Domain></Xdmf>"""
    assert files.measures(read(comm, folder / "a.xdmf", text).mesh)[:2] == approx((1, 0.5))


def test_mat_with_small_integer_types(comm, folder):
    points = np.array([(x, y) for x in range(150) for y in (0, 1)], np.uint8)
    cells = [[i, i + 2, i + 3, i + 1] for i in range(0, 298, 2)]
    lists = files.cell_array(cells)
    assert {cell.dtype.name for cell in lists.ravel()} == {"uint8", "uint16"}
    for variables in (
        {"node": points, "elem": lists},
        {"vertices": points, "elements": lists.T},
        {"node": points, "elem": np.array(cells, np.uint16) + 1},
        {"node": points.T, "elem": np.transpose(cells) + 1.0},
        {"mesh": {"Node": points, "Element": lists}},
    ):
        data = read(comm, folder / "a.mat", files.mat(variables=variables, compressed=True))
        assert rings(data.mesh) == cells
        assert measures(data.mesh) == approx((149, 149, 300))


@pytest.mark.parametrize("padding", [np.nan, 0])
def test_mat_with_a_padded_matrix(comm, folder, padding):
    matrix = [[i + 1.0 for i in cell] + [padding] * (5 - len(cell)) for cell in CELLS]
    content = files.mat(variables={"node": np.array(POINTS), "elem": np.array(matrix)})
    assert_is_plate(read(comm, folder / "a.mat", content))


BIG = {"node": 3.0 * np.array(POINTS), "elem": files.cell_array(CELLS)}
PLATE = BIG | {"node": np.array(POINTS)}


@pytest.mark.parametrize(
    "variables",
    [
        PLATE | {"zoom": {"node": BIG["node"]}},
        {"zoom": BIG} | PLATE,
        {"vertices": PLATE["node"], "cells": PLATE["elem"], "zoom": BIG},
        PLATE | {"options": {"node": "all", "faces": {"color": 1}}},
        {"mesh": PLATE, "zoom": {"node": BIG["node"]}},
        {"mesh": PLATE | {"parent": BIG}, "points": np.ones((4, 2))},
        {"mesh": {"node": PLATE["node"]}, "elem": PLATE["elem"]},
        {"vertices": PLATE["node"], "elements": PLATE["elem"], "node": BIG["node"]},
        PLATE | {"Node": BIG["node"]},
    ],
)
def test_mat_with_unrelated_structs(comm, folder, variables):
    assert_is_plate(read(comm, folder / "a.mat", files.mat(variables=variables)))


def test_mat_with_two_meshes_says_which_it_takes(comm, folder):
    data = read(comm, folder / "a.mat", files.mat(variables={"big": BIG, "small": PLATE}))
    assert measures(data.mesh) == approx((4, 3, 8))
    assert data.repairs == ("took the last of the structs big, small",)

    split = {"a": {"node": BIG["node"]}, "b": {"node": PLATE["node"]}, "elem": PLATE["elem"]}
    data = read(comm, folder / "a.mat", files.mat(variables=split))
    assert data.repairs == ("took the last of the structs a, b",)


def test_mat_of_version_7_3(comm, folder):
    h5py = pytest.importorskip("h5py")
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        file["vertices"] = np.transpose(POINTS)
        file["zoom/node"] = BIG["node"].T
        lists = []
        for i, cell in enumerate(CELLS):
            lists.append(file.create_dataset(f"#refs#/{i}", data=np.c_[cell] + 1.0))
        file.create_dataset("elem", data=[[dataset.ref for dataset in lists]], dtype=h5py.ref_dtype)
    with (folder / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_is_plate(read(comm, folder / "a.mat"))
