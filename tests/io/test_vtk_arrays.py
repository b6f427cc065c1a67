"""Tags are found among all the kinds of data that VTK writes, and that we write."""

import itertools

import mesh_files as files
import numpy as np
import pytest
from mesh_files import CELLS, POINTS, measures, read, tagged
from pytest import approx

from vem_petsc import io, mesh

core = pytest.importorskip("vtkmodules.vtkCommonCore")
from vtkmodules import vtkCommonDataModel, vtkFiltersCore, vtkIOLegacy, vtkIOXML  # noqa: E402

INTEGERS = ["Short", "Int", "Long", "LongLong"]
NUMERIC = ["Bit", "SignedChar", "UnsignedChar", "IdType", "Float", "Double", *INTEGERS]
NUMERIC += [f"Unsigned{kind}" for kind in INTEGERS]
NAMES = ["wall shear", "2nd", "7", "nan", "-x", "%", " lead", "#id", "!", "côté", "POINT_DATA", ""]
WORDS = ["", "a b%", "POINT_DATA 9", "two\nlines", "x" * 70, "y" * 17000, "# 1", ""]
TAGS = [1, 0, 0, 1]
VTK_TRIANGLE = 5
VTK_TRIANGLE_STRIP = 6
VTK_POLYGON = 7


def array(kind, name, values, width=1):
    result = getattr(core, f"vtk{kind}Array")()
    result.SetName(name)
    result.SetNumberOfComponents(width)
    for value in values:
        result.InsertNextValue(core.vtkVariant(value) if kind == "Variant" else value)
    return result


def plate(cells=CELLS, kind=VTK_POLYGON, points=POINTS, dataset="UnstructuredGrid"):
    grid = getattr(vtkCommonDataModel, f"vtk{dataset}")()
    coordinates = core.vtkPoints()
    coordinates.SetData(array("Double", "x", np.ravel(files.in_space(points)), 3))
    grid.SetPoints(coordinates)
    grid.AllocateEstimate(5, 5)
    for cell in cells:
        grid.InsertNextCell(kind, len(cell), cell)
    return grid


def written(folder, grid, title="plate", xml=True):
    """Write the grid in each of VTK's encodings in turn, and yield the file's path."""
    kind = grid.GetClassName().removeprefix("vtk")
    legacy = [
        {"FileType": form, "FileVersion": version, "Header": title}
        for form, version in itertools.product((1, 2), (42, 51))
    ]
    modern = [{"DataMode": 0}, {"DataMode": 1}, {"DataMode": 2}, {"EncodeAppendedData": False}]
    xml_name = "a.vtp" if kind == "PolyData" else "a.vtu"
    variants = legacy + modern if xml else legacy
    for settings in variants:
        is_legacy = "Header" in settings
        module, prefix = (vtkIOLegacy, "vtk") if is_legacy else (vtkIOXML, "vtkXML")
        path = folder / ("a.vtk" if is_legacy else xml_name)
        writer = getattr(module, f"{prefix}{kind}Writer")()
        for key, value in (settings | {"FileName": str(path), "InputData": grid}).items():
            getattr(writer, f"Set{key}")(value)
        assert writer.Write()
        yield path


def assert_has_tags(comm, paths, tags=TAGS):
    for path in paths:
        data = read(comm, path)
        order = np.argsort(data.mesh.topology.original_cell_index[data.cell_tags.indices])
        assert data.cell_tags.values[order].tolist() == tags
        assert data.repairs == ()


@pytest.mark.parametrize("kind", NUMERIC)
@pytest.mark.parametrize("place", ["SetScalars", "AddArray"])
def test_tags_of_every_type(comm, folder, kind, place):
    grid = plate()
    tags = TAGS if kind == "Bit" else [127, 0, 3, 1]
    getattr(grid.GetCellData(), place)(array(kind, "cell_tags", tags))
    assert_has_tags(comm, written(folder, grid), tags)


def test_tags_after_arrays_of_every_type_and_name(comm, folder):
    grid = plate()
    for data, count in (grid.GetFieldData(), 5), (grid.GetPointData(), 9), (grid.GetCellData(), 4):
        for name in NAMES:
            data.AddArray(array("Double", name, [np.nan, -np.inf, 1e300] * count, 3))
        for kind in NUMERIC:
            data.AddArray(array(kind, kind, [1] * 3 * count, 3))
        data.AddArray(array("UnsignedLongLong", "huge", [2**64 - 1] * count))
        data.AddArray(array("Char", "letters", "a" * count))
        data.AddArray(array("String", "words", (WORDS * 3)[: 2 * count], 2))
        described = array("Float", "velocity", range(3 * count), 3)
        described.SetComponentName(1, "to the north")
        described.GetRange(-1)
        data.AddArray(described)
    grid.GetFieldData().AddArray(array("Int", "empty", []))
    grid.GetCellData().AddArray(array("Int", "cell_tags", TAGS))
    assert_has_tags(comm, written(folder, grid))


@pytest.mark.parametrize("scalars, width", [("UnsignedChar", 3), ("Bit", 1), ("Float", 2)])
@pytest.mark.parametrize("ids, tensor", [("String", 6), ("Variant", 9), ("IdType", 9)])
def test_tags_after_attributes_of_every_kind(comm, folder, scalars, width, ids, tensor):
    grid = plate()
    table = core.vtkLookupTable()
    table.Build()
    for data, count in (grid.GetPointData(), 9), (grid.GetCellData(), 4):
        data.SetScalars(array(scalars, "% of 2nd", [1] * width * count, width))
        data.GetScalars().SetLookupTable(table)
        widths = {"Vectors": 3, "Normals": 3, "Tangents": 3, "TCoords": 2, "Tensors": tensor}
        for role, size in widths.items():
            getattr(data, f"Set{role}")(array("Float", f"#{role}", range(size * count), size))
        data.SetGlobalIds(array("IdType", "global", range(count)))
        names = ["FIELD a 1"] * count if ids != "IdType" else range(count)
        data.SetPedigreeIds(array(ids, "pedigree", names))
    grid.GetPointData().SetAttribute(array("UnsignedChar", "flags", [1] * 9), data.EDGEFLAG)
    grid.GetCellData().AddArray(array("Int", "cell_tags", TAGS))
    # VTK's XML writer crashes on pedigree ids that are strings.
    assert_has_tags(comm, written(folder, grid, xml=ids == "IdType"))


@pytest.mark.parametrize("title", ["Binary star", "ascii", "", "Binary dataset of 5% # 2"])
def test_any_title(comm, folder, title):
    for path in written(folder, plate(), title, xml=False):
        assert measures(read(comm, path).mesh) == approx((4, 3, 8))


def test_ghost_cells_are_left_out(comm, folder):
    grid = plate()
    grid.GetCellData().AddArray(array("UnsignedChar", "vtkGhostType", [1, 0, 0, 0]))
    for path in written(folder, grid):
        assert measures(read(comm, path).mesh) == approx((3, 2, 6))


def test_strips_need_no_repair(comm, folder):
    points = [(x, y) for x in range(5) for y in range(3)]
    corners = [3 * x + y for x in range(4) for y in range(2)]
    triangles = [t for i in corners for t in ([i, i + 3, i + 4], [i, i + 4, i + 1])]
    stripper = vtkFiltersCore.vtkStripper()
    stripper.SetInputData(plate(triangles, VTK_TRIANGLE, points, "PolyData"))
    stripper.Update()
    assert stripper.GetOutput().GetNumberOfStrips() < len(triangles)

    # One strip for both rows, which repeats points to get from one to the other.
    lower = [i + j for i in range(0, 15, 3) for j in (1, 0)]
    upper = [i + 1 for i in lower]
    joined = plate([[*lower, lower[-1], upper[0], *upper]], VTK_TRIANGLE_STRIP, points)

    for grid in stripper.GetOutput(), joined:
        for path in written(folder, grid):
            data = read(comm, path)
            assert measures(data.mesh) == approx((16, 8, 12))
            assert data.repairs == ()


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("name", ["cell_tags", None])
def test_our_own_step_with_partial_tags(comm, folder, name):
    msh = mesh.create_unit_square(comm, 4, 1)
    tags = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.3), 5)
    tags.name = name or tags.name
    with io.VTKFile(comm, folder / "a.pvd") as file:
        file.write_mesh(msh, data=[tags])
    data = read(comm, folder / "a_000000.pvtu")
    assert measures(data.mesh)[1:] == approx((1, 4))
    assert tagged(data, 2, 5) == approx(0.25)
    assert set(data.cell_tags.values) <= {5}
