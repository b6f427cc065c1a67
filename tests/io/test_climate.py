"""Grids of UGRID, MPAS, ESMF and SCRIP."""

import netCDF4
import numpy as np
import pytest
import ufl
from mesh_files import measures, read
from pytest import approx
from support import integral, mass, stiffness
from surface_meshes import sphere_polygons

from vem_petsc import MeshError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem

EARTH = 6371229.0


def write(comm, path, variables, form="NETCDF4", **attributes):
    """Write a netCDF file. Each variable is given as its dimensions, values and attributes."""
    if comm.rank == 0:
        with netCDF4.Dataset(path, "w", format=form) as file:
            file.setncatts(attributes)
            for name, (dimensions, values, metadata) in variables.items():
                values = np.asarray(values)
                metadata = dict(metadata)
                for dimension, size in zip(dimensions, values.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, size)
                kind = "f8" if values.dtype.kind == "f" else "i4"
                fill = metadata.pop("_FillValue", None)
                variable = file.createVariable(name, kind, dimensions, fill_value=fill)
                variable.setncatts(metadata)
                variable[...] = values
    return path


def table(cells, base, padding):
    """The cells as rows of one length. Without a `padding`, a row repeats its last vertex."""
    width = max(map(len, cells))
    rows = []
    for cell in cells:
        row = [i + base for i in cell]
        filler = row[-1] if padding is None else padding
        rows.append(row + [filler] * (width - len(row)))
    return rows


def ugrid(lon, lat, cells, base=0, padding=-1, metadata=(), is_transposed=False):
    roles = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_dimension": "face"}
    roles |= {"node_coordinates": "b a", "face_node_connectivity": "lists"}
    lists = np.array(table(cells, base, padding))
    dimensions = ["face", "most"]
    if is_transposed:
        lists = lists.T
        dimensions.reverse()
    return {
        "mesh": ((), 0, roles),
        "a": (["node"], lon, {"units": "degrees_east"}),
        "b": (["node"], lat, {"standard_name": "latitude"}),
        "lists": (dimensions, lists, dict(metadata)),
    }


def globe():
    """The longitudes, the latitudes and the cells of 40 polygons on the sphere."""
    cells, points = sphere_polygons(40)
    x, y, z = np.transpose(points)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)), [list(c) for c in cells]


def mpas(points, cells):
    return {
        **{f"{axis}Vertex": (["nVertices"], points[:, i], {}) for i, axis in enumerate("xyz")},
        "nEdgesOnCell": (["nCells"], [len(cell) for cell in cells], {}),
        "verticesOnCell": (["nCells", "maxEdges"], table(cells, 1, 1), {}),
    }


def first_eigenvalue(msh):
    pytest.importorskip("slepc4py")
    V = fem.functionspace(msh, ("VEM", 2))
    return EigenProblem(stiffness(V), mass(V)).solve(2)[0][1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"base": 1, "padding": -999, "metadata": {"start_index": 1, "_FillValue": -999}},
        {"base": 1, "padding": 0},
        {"padding": 10**9, "metadata": {"_FillValue": 10**9}, "is_transposed": True},
        {"padding": None},
    ],
    ids=["plain", "from 1", "from 1 unsaid", "transposed", "last one repeated"],
)
def test_a_global_grid_is_the_exact_sphere(comm, folder, options):
    data = read(comm, write(comm, folder / "a.nc", ugrid(*globe(), **options)))
    assert measures(data.mesh) == approx((40, 4 * np.pi, 0), rel=1e-6)
    assert data.repairs == ()


def test_the_date_line_and_the_poles_are_closed(comm, folder):
    lon, lat = np.meshgrid(np.linspace(-180, 180, 13), np.linspace(-90, 90, 7))
    cells = [[i, i + 1, i + 14, i + 13] for i in range(6 * 13) if i % 13 < 12]
    variables = ugrid(lon.ravel(), lat.ravel(), cells)
    variables["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude", "earth_radius": EARTH}
    variables["height"] = ["time", "node"], np.sin(np.radians([lat.ravel()])), {}

    data = read(comm, write(comm, folder / "a.ug", variables))
    assert measures(data.mesh) == approx((72, 4 * np.pi * EARTH**2, 0), rel=1e-6)
    height = data.point_data["height"]
    z = height.function_space.tabulate_dof_coordinates()[:, 2]
    assert list(data.point_data) == ["height"]
    assert height.x.array == approx(z / EARTH)


def test_a_grid_in_metres_is_plane(comm, folder):
    variables = ugrid([0.0, 0, 2, 2], [0.0, 1, 1, 0], [[0, 1, 2, 3]])
    variables["a"][2].update(units="m", standard_name="projection_x_coordinate")
    variables["b"][2].update(units="m", standard_name="projection_y_coordinate")
    msh = read(comm, write(comm, folder / "a.nc", variables)).mesh
    assert integral(ufl.SpatialCoordinate(msh)[0] * ufl.dx) == approx(2)


def test_altitudes_and_an_array_whose_name_occurs_in_the_long_name(comm, folder):
    variables = ugrid([0.0, 0, 2], [0.0, 1, 0], [[0, 1, 2]])
    variables["mesh"][2].update(node_coordinates="a b c", long_name="Topology data of a mesh")
    variables["a"][2].update(units="m", standard_name="projection_x_coordinate")
    variables["b"][2].update(units="m", standard_name="projection_y_coordinate")
    variables["c"] = ["node"], [7.0, 7, 9], {"standard_name": "altitude"}
    variables["data"] = ["face"], [5.0], {}
    data = read(comm, write(comm, folder / "a.nc", variables))
    x = ufl.SpatialCoordinate(data.mesh)
    triangle_area = 2**0.5
    means = [integral(f * ufl.dx) / triangle_area for f in (*x, data.cell_data["data"])]
    assert means == approx([2 / 3, 1 / 3, 23 / 3, 5])


@pytest.mark.parallel
def test_mpas_with_its_radius_and_arrays(comm, folder):
    cells, points = sphere_polygons(40)
    variables = mpas(np.array(points), cells)
    variables["salt"] = ["Time", "nCells", "levels"], np.arange(120.0).reshape(1, 40, 3), {}
    path = write(comm, folder / "a.nc", variables, "NETCDF3_64BIT_OFFSET", sphere_radius=EARTH)

    data = read(comm, path)
    assert measures(data.mesh) == approx((40, 4 * np.pi * EARTH**2, 0), rel=1e-6)
    assert first_eigenvalue(data.mesh) == approx(2 / EARTH**2, rel=1e-3)
    cells = data.mesh.topology.original_cell_index
    assert (data.cell_data["salt"].x.array[1::3] == 3 * cells + 1).all()

    with pytest.raises(MeshError, match="b.nc: .*cut off"):
        read(comm, folder / "b.nc", path.read_bytes()[:-8] if comm.rank == 0 else None)


def test_a_periodic_plane_of_mpas_is_opened(comm, folder):
    points = np.array([(i, j, 0.0) for j in range(4) for i in range(4)])
    steps = (0, 0), (1, 0), (1, 1), (0, 1)
    cells = [[(i + a) % 4 + (j + b) % 4 * 4 for a, b in steps] for i, j in np.ndindex(4, 4)]
    facts = {"on_a_sphere": "NO", "is_periodic": "YES", "x_period": 4.0, "y_period": 4.0}
    data = read(comm, write(comm, folder / "a.nc", mpas(points, cells), **facts))
    assert "make_periodic(msh, [(4, 0), (0, 4)])" in data.repairs[0]
    assert measures(mesh.make_periodic(data.mesh, [(4, 0), (0, 4)])) == approx((16, 16, 0))


def test_map_coordinates_win_over_longitude_and_latitude(comm, folder):
    variables = ugrid([4.0, 4, 4.1, 4.1], [52.0, 52.1, 52.1, 52], [[0, 1, 2, 3]])
    variables["x"] = ["node"], [0.0, 0, 30, 30], {"units": "m"}
    variables["y"] = ["node"], [0.0, 20, 20, 0], {"units": "m"}
    for names in "x y a b", "a b x y":
        variables["mesh"][2].update(node_coordinates=names)
        msh = read(comm, write(comm, folder / "a.nc", variables)).mesh
        assert measures(msh) == approx((1, 600, 100))
        assert msh.geometry.dim == 2


def esmf(lon, lat, cells, units="degrees", is_ragged=False):
    if is_ragged:
        lists = ["entry"], np.concatenate(cells) + 1
    else:
        lists = ["cell", "most"], table(cells, 1, -1)
    return {
        "nodeCoords": (["node", "two"], np.c_[lon, lat], {"units": units}),
        "elementConn": (*lists, {"_FillValue": -1}),
        "numElementConn": (["cell"], [len(cell) for cell in cells], {}),
        "elementMask": (["cell"], np.arange(len(cells)), {}),
    }


@pytest.mark.parametrize("units, is_ragged", [("degrees", False), ("radians", True)])
def test_esmf(comm, folder, units, is_ragged):
    lon, lat, cells = globe()
    angles = np.radians([lon, lat]) if units == "radians" else (lon, lat)
    data = read(comm, write(comm, folder / "a.nc", esmf(*angles, cells, units, is_ragged)))
    assert measures(data.mesh) == approx((40, 4 * np.pi, 0), rel=1e-6)
    assert data.repairs == ()
    assert (data.cell_data["elementMask"].x.array == data.mesh.topology.original_cell_index).all()


def test_esmf_in_a_plane_and_with_cells_of_several_polygons(comm, folder):
    variables = esmf([0.0, 2, 2, 0], [0.0, 0, 1, 1], [[0, 1, 2, 3]], "km")
    assert measures(read(comm, write(comm, folder / "a.nc", variables)).mesh) == approx((1, 2, 6))
    variables["elementConn"] = ["cell", "most"], [[1, 2, -8, 4]], {"polygon_break_value": -8}
    with pytest.raises(MeshError, match="polygon_break_value"):
        read(comm, write(comm, folder / "a.nc", variables))


@pytest.mark.parametrize("units", ["degrees", "radians"])
def test_scrip(comm, folder, units):
    """A cell at a pole has two corners there. Every cell is padded with its last corner."""
    west, south = np.meshgrid(np.arange(0.0, 360, 30), np.arange(-90.0, 90, 30))
    lon = west.reshape(-1, 1) + [0, 30, 30, 0, 0]
    lat = south.reshape(-1, 1) + [0, 0, 30, 30, 30]
    scale = 1 if units == "degrees" else np.pi / 180
    variables = {
        "grid_corner_lon": (["grid_size", "grid_corners"], scale * lon, {"units": units}),
        "grid_corner_lat": (["grid_size", "grid_corners"], scale * lat, {"units": units}),
        "grid_imask": (["grid_size"], (south.ravel() >= 0).astype(int), {}),
    }
    data = read(comm, write(comm, folder / "a.nc", variables))
    assert measures(data.mesh) == approx((72, 4 * np.pi, 0), rel=1e-6)
    assert data.repairs == ()
    assert integral(data.cell_data["grid_imask"] * ufl.dx(degree=8)) == approx(2 * np.pi, rel=1e-6)


def test_faults(comm, folder):
    lon, lat, cells = globe()
    for variables, reason in (
        ({"t": (["time"], [1.0], {})}, "no two-dimensional mesh"),
        (ugrid(lat, lon, cells), "beyond a pole"),
        (ugrid(lon, lat, [*cells, [0, 1, 999]]), "cell 40 names point 999"),
    ):
        with pytest.raises(MeshError, match=f"a.nc: .*{reason}"):
            read(comm, write(comm, folder / "a.nc", variables))
    with pytest.raises(MeshError, match="no netCDF file"):
        read(comm, folder / "a.nc", "words")


@pytest.mark.parametrize("name", ["mesh.QU.1920km.151026.nc", "ov_RLL10deg_CSne4.ug"])
def test_the_first_eigenvalue_of_public_grids(comm, public_data, name):
    msh = read(comm, public_data / "wild" / "uxarray" / name).mesh
    assert first_eigenvalue(msh) == approx(2, rel=1e-3)
