"""Small meshes, and the files of each format that hold them."""

import base64
import io
import re
import struct
import warnings
import zlib

import numpy as np
import scipy.io
import ufl
from support import integral

from vem_petsc import MeshError
from vem_petsc import io as vem_io

# The rectangle (0, 3) × (0, 1), in polygons of mixed sizes.
POINTS = [(0, 0), (1, 0), (2, 0), (3, 0), (3, 1), (2, 1), (1, 1), (0, 1), (2.5, 0.5)]
CELLS = [[0, 1, 6, 7], [1, 2, 6], [2, 3, 8, 5, 6], [3, 4, 5, 8]]
# The same, in cells that Gmsh has.
SIMPLE_CELLS = [[0, 1, 6, 7], [1, 2, 6], [2, 3, 8, 6], [8, 5, 6], [3, 4, 5, 8]]
# The same, in eight triangles.
TRIANGLES = [[6, 7, 1], [7, 0, 1], [6, 1, 2], [8, 6, 3], [6, 2, 3], [6, 8, 5], [5, 8, 4], [8, 3, 4]]


def rows(items, prefix=""):
    """A line of text for each item, with blanks between its values."""
    return "".join(prefix + " ".join(map(str, item)) + "\n" for item in items)


def in_space(points):
    """The points with three coordinates."""
    return [[float(x) for x in (*point, 0)[:3]] for point in points]


def counted(cells, base=0):
    """Each cell as its number of vertices and then their indices, which count from `base`."""
    return [[len(cell), *(i + base for i in cell)] for cell in cells]


def obj(points=POINTS, cells=CELLS):
    faces = [[i + 1 for i in cell] for cell in cells]
    return rows(in_space(points), "v ") + rows(faces, "f ")


def off(points=POINTS, cells=CELLS):
    return f"OFF\n{len(points)} {len(cells)} 0\n" + rows(in_space(points)) + rows(counted(cells))


def typ2(points=POINTS, cells=CELLS):
    vertices = rows(point[:2] for point in in_space(points))
    return f"Vertices\n{len(points)}\n{vertices}cells\n{len(cells)}\n{rows(counted(cells, 1))}"


def ply(points=POINTS, cells=CELLS, order=None):
    """A PLY file. It is binary if a byte `order` is given."""
    form = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = (
        f"ply\nformat {form} 1.0\ncomment a plate\nelement vertex {len(points)}\n"
        "property uchar red\nproperty double x\nproperty double y\nproperty float z\n"
        f"element face {len(cells)}\nproperty list uchar int vertex_indices\n"
        "property short quality\nend_header\n"
    )
    vertices = [[9, *p] for p in in_space(points)]
    faces = [[*c, 7] for c in counted(cells)]
    if order is None:
        return header + rows(vertices) + rows(faces)
    records = [struct.pack(order + "Bddf", *vertex) for vertex in vertices]
    records += [struct.pack(f"{order}B{face[0]}ih", *face) for face in faces]
    return header.encode() + b"".join(records)


def vtk(points=POINTS, cells=CELLS, kind=7, binary=False):
    def block(items, dtype):
        flat = [x for item in items for x in item]
        return np.array(flat, dtype).tobytes() + b"\n" if binary else rows(items).encode()

    size = sum(map(len, counted(cells)))
    form = "BINARY" if binary else "ASCII"
    data = (
        f"# vtk DataFile Version 3.0\nplate\n{form}\nDATASET UNSTRUCTURED_GRID\n".encode()
        + f"POINTS {len(points)} double\n".encode()
        + block(in_space(points), ">f8")
        + f"CELLS {len(cells)} {size}\n".encode()
        + block(counted(cells), ">i4")
        + f"CELL_TYPES {len(cells)}\n".encode()
        + block([[kind]] * len(cells), ">i4")
    )
    return data if binary else data.decode()


def vtu_piece(points=POINTS, cells=CELLS, kind=7, offsets="Int64", compressed=False):
    def array(name, values, type, extra=""):
        text = " ".join(map(str, values))
        form = "ascii"
        if compressed:
            raw = np.array(values, type.lower()).tobytes()
            packed = zlib.compress(raw)
            header = struct.pack("<4I", 1, len(raw), len(raw), len(packed))
            text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
            form = "binary"
        attributes = f'Name="{name}" type="{type}" format="{form}"{extra}'
        return f"<DataArray {attributes}>\n{text}\n</DataArray>\n"

    ends = np.cumsum([len(cell) for cell in cells]).astype(offsets.lower())
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n<Points>\n'
        + array("points", np.ravel(in_space(points)), "Float64", ' NumberOfComponents="3"')
        + "</Points>\n<Cells>\n"
        + array("connectivity", [i for cell in cells for i in cell], "Int64")
        + array("offsets", ends, offsets)
        + array("types", [kind] * len(cells), "UInt8")
        + "</Cells>\n</Piece>\n"
    )


def vtu(*arrays, pieces=None, **options):
    compressor = ' compressor="vtkZLibDataCompressor"' if options.get("compressed") else ""
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid"{compressor}>\n'
        + "<UnstructuredGrid>\n"
        + (pieces or vtu_piece(*arrays, **options))
        + "</UnstructuredGrid>\n</VTKFile>\n"
    )


def xdmf(points=POINTS, cells=CELLS):
    lists = [[3, *cell] for cell in counted(cells)]
    return (
        f'<Xdmf Version="3.0"><Domain><Grid>\n<Geometry GeometryType="XYZ">\n'
        f'<DataItem Dimensions="{len(points)} 3">\n{rows(in_space(points))}</DataItem></Geometry>\n'
        f'<Topology TopologyType="Mixed" NumberOfElements="{len(cells)}">\n'
        f'<DataItem Dimensions="{sum(map(len, lists))}">\n{rows(lists)}</DataItem></Topology>\n'
        "</Grid></Domain></Xdmf>\n"
    )


def cell_array(cells):
    """MATLAB's cell array of the cells. Each counts from 1, in the smallest integer type."""
    array = np.empty((len(cells), 1), object)
    for i, cell in enumerate(cells):
        array[i, 0] = (np.array([cell]) + 1).astype(np.min_scalar_type(max(cell) + 1))
    return array


def mat(points=POINTS, cells=CELLS, variables=None, compressed=False):
    file = io.BytesIO()
    variables = variables or {"node": np.array(points, float), "elem": cell_array(cells)}
    scipy.io.savemat(file, variables, do_compression=compressed)
    return b"MATLAB 5.0 MAT-file".ljust(116) + file.getvalue()[116:]  # Without the date.


def msh2(points=POINTS, cells=SIMPLE_CELLS, marked=(), labels=None, names=(), order=None):
    """Gmsh's format 2.2. It is binary if a byte `order` is given.

    `marked` lists further elements, each as its physical group and its points.
    """
    labels = labels or range(1, len(points) + 1)
    nodes = [[label, *point] for label, point in zip(labels, in_space(points), strict=True)]
    unmarked = [(0, cell) for cell in cells]
    elements = []
    for number, (group, cell) in enumerate([*marked, *unmarked], 1):
        element_type = {1: 15, 2: 1, 3: 2, 4: 3}[len(cell)]
        cell_labels = [labels[i] if i < len(points) else 999 for i in cell]
        elements.append([number, element_type, 2, group, 1, *cell_labels])

    if order:
        byte_order_mark = struct.pack(order + "i", 1) + b"\n"
        node_data = b"".join(struct.pack(order + "iddd", *node) for node in nodes) + b"\n"
        # Each element is a block of its own, with the header: type, 1 element, 2 tags.
        blocks = [(kind, 1, 2, number, *rest) for number, kind, _, *rest in elements]
        element_data = np.concatenate(blocks).astype(order + "i4").tobytes() + b"\n"
    else:
        byte_order_mark = b""
        node_data = rows(nodes).encode()
        element_data = rows(elements).encode()

    data = b"$MeshFormat\n2.2 %d 8\n%b$EndMeshFormat\n" % (bool(order), byte_order_mark)
    if names:
        data += f"$PhysicalNames\n{len(names)}\n{rows(names)}$EndPhysicalNames\n".encode()
    data += b"$Nodes\n%d\n%b$EndNodes\n" % (len(nodes), node_data)
    data += b"$Elements\n%d\n%b$EndElements\n" % (len(elements), element_data)
    return data if order else data.decode()


def msh4(points=POINTS, cells=SIMPLE_CELLS, labels=None, binary=False):
    """Gmsh's format 4.1. Each cell is a block of its own, in a surface of the physical group 5."""

    def line(kinds, *values):
        return struct.pack("<" + kinds, *values) if binary else rows([values]).encode()

    n = len(points)
    labels = labels or range(1, len(points) + 1)
    entities = line("4Q", 0, 0, 1, 0) + line("i6dQiQ", 1, 0, 0, 0, 3, 1, 0, 1, 5, 0)

    nodes = line("4Q", 1, n, min(labels), max(labels)) + line("3iQ", 2, 1, 0, n)
    nodes += b"".join(line("Q", label) for label in labels)
    nodes += b"".join(line("3d", *point) for point in in_space(points))

    elements = line("4Q", len(cells), len(cells), 1, len(cells))
    for number, cell in enumerate(cells, 1):
        elements += line("3iQ", 2, 1, len(cell) - 1, 1)
        elements += line(f"{len(cell) + 1}Q", number, *(labels[i] if i < n else 999 for i in cell))

    sections = {
        b"MeshFormat": b"4.1 1 8\n" + line("i", 1) if binary else b"4.1 0 8\n",
        b"Entities": entities,
        b"Nodes": nodes,
        b"Elements": elements,
    }
    end = b"\n" if binary else b""
    data = b"".join(b"$%b\n%b%b$End%b\n" % (k, body, end, k) for k, body in sections.items())
    return data if binary else data.decode()


def stl(corners, name="plate"):
    text = f"solid {name}\n"
    for triangle in corners:
        vertices = rows(triangle.tolist(), "vertex ")
        text += f"facet normal 0 0 1\nouter loop\n{vertices}endloop\nendfacet\n"
    return text + "endsolid\n"


def binary_stl(corners, header=b"solid plate"):
    records = (struct.pack("<12fH", 0, 0, 1, *triangle.ravel(), 0) for triangle in corners)
    return header.ljust(80) + struct.pack("<I", len(corners)) + b"".join(records)


WRITERS = {
    "text.obj": obj,
    "text.off": off,
    "text.typ2": typ2,
    "text.ply": ply,
    "text.vtk": vtk,
    "text.vtu": vtu,
    "text.xdmf": xdmf,
    "text2.msh": msh2,
    "text4.msh": msh4,
    "little.ply": lambda *arrays: ply(*arrays, order="<"),
    "big.ply": lambda *arrays: ply(*arrays, order=">"),
    "binary.vtk": lambda *arrays: vtk(*arrays, binary=True),
    "packed.vtu": lambda *arrays: vtu(*arrays, compressed=True),
    "little2.msh": lambda *arrays: msh2(*arrays, order="<"),
    "big2.msh": lambda *arrays: msh2(*arrays, order=">"),
    "binary4.msh": lambda *arrays: msh4(*arrays, binary=True),
    "plain.mat": mat,
    "packed.mat": lambda *arrays: mat(*arrays, compressed=True),
}
TEXT_NAMES = [name for name in WRITERS if name.startswith("text")]


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


class ReaderCrash(Exception):
    """A reader has failed with an exception that it did not expect. That is no refusal."""


def read(comm, path, content=None, **options):
    """Write a file if its content is given, and read it without a warning.

    The library reports a reader's crash as a `MeshError`. Here it becomes a `ReaderCrash`, so that
    no test takes it for a refusal.
    """
    if comm.rank == 0 and content is not None:
        path.write_bytes(as_bytes(content))
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return vem_io.read_mesh(path, comm, **options)
    except MeshError as error:
        if "met something that it does not expect" in str(error):
            raise ReaderCrash(str(error)) from error
        raise


def measures(msh):
    """The number of cells, the area, and the length of the boundary."""
    cells = msh.topology.index_map(2).size_global
    return cells, integral(1 * ufl.dx(msh, degree=8)), integral(1 * ufl.ds(msh, degree=16))


def rings(msh):
    """All ranks' cells in the order of the input, each as a ring of the input's point indices."""
    links = msh.topology.connectivity(2, 0).links
    input_points = msh.geometry.input_global_indices
    local_rings = []
    for cell, input_cell in enumerate(msh.topology.original_cell_index.tolist()):
        local_rings.append((input_cell, rotated(input_points[links(cell)].tolist())))
    return [ring for _, ring in sorted(msh.comm.allreduce(local_rings))]


def rotated(ring):
    """The ring, starting at its lowest index."""
    start = ring.index(min(ring))
    return ring[start:] + ring[:start]


def tagged(data, dim, value):
    """The length or the area of a group."""
    name, tags = ("ds", data.facet_tags) if dim == 1 else ("dx", data.cell_tags)
    return integral(1 * ufl.Measure(name, data.mesh, subdomain_data=tags)(value, degree=16))


def stl_corners(path):
    """The corners of all triangles in an STL file, read without the library."""
    data = path.read_bytes()
    binary_size = 84 + 50 * int.from_bytes(data[80:84], "little")
    if len(data) == binary_size:
        facet = [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")]
        return np.frombuffer(data, facet, offset=84)["corners"].reshape(-1, 3)
    return np.array([line.split() for line in re.findall(r"vertex(.*)", data.decode())], np.float32)
