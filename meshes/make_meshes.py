"""Make the sample meshes: `python make_meshes.py [FOLDER]`.

plate.msh          Two materials and a round hole; second-order cells with named groups.
l_shape.vtu        Voronoi polygons in an L.
hanging_nodes.off  Squares refined twice towards a corner, whose hanging nodes are not listed.
dodecahedron.obj   A closed surface of pentagons, with its vertices on the unit sphere.
pebble.stl         A dented closed surface of 1,280 triangles, as a scanner or a CAD program gives.
mug.step           A CAD model of a mug with a rounded foot and a handle, in millimetres.
"""

import itertools
import sys
from pathlib import Path

import gmsh
import meshio
import numpy as np
from mpi4py import MPI
from scipy.spatial import ConvexHull

from vem_petsc import io, mesh


def plate(path):
    """[0, 2] x [0, 1]: quadrilaterals on the left, and triangles round a hole on the right."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    outline = [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]
    corners = [geo.addPoint(x, y, 0, 0.3) for x, y in outline]
    edges = [geo.addLine(a, b) for a, b in itertools.pairwise([*corners, corners[0]])]
    interface = geo.addLine(corners[1], corners[4])
    offsets = [(0, 0), (0.2, 0), (0, 0.2), (-0.2, 0), (0, -0.2)]
    center, *rim = (geo.addPoint(1.5 + x, 0.5 + y, 0, 0.2) for x, y in offsets)
    arcs = [geo.addCircleArc(a, center, b) for a, b in itertools.pairwise([*rim, rim[0]])]
    left = geo.addPlaneSurface([geo.addCurveLoop([edges[0], interface, *edges[4:]])])
    right = geo.addPlaneSurface([geo.addCurveLoop(c) for c in ([*edges[1:4], -interface], arcs)])
    geo.mesh.setRecombine(2, left)
    geo.synchronize()
    groups = [
        (2, [left], "ceramic"),
        (2, [right], "steel"),
        (1, edges[5:], "left"),
        (1, edges[:5], "walls"),
        (1, arcs, "hole"),
    ]
    for tag, (dim, entities, name) in enumerate(groups, start=1):
        gmsh.model.addPhysicalGroup(dim, entities, tag, name)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path))
    gmsh.finalize()


def l_shape(path):
    """[-1, 1]² without its lower right quarter."""
    region = mesh.Polygon([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)])
    io.write_mesh(path, mesh.create_voronoi(MPI.COMM_SELF, region, 48))


def hanging_nodes(path):
    """Written here, since a `Mesh` lists its hanging nodes."""
    unit = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    squares = [unit] + [size * (unit + shift) for size in (1, 2, 4) for shift in unit[1:]]
    points, cells = np.unique(np.vstack(squares), axis=0, return_inverse=True)
    lines = ["OFF", f"{len(points)} {len(squares)} 0", *(f"{x / 8} {y / 8} 0" for x, y in points)]
    lines += ["4 {} {} {} {}".format(*cell) for cell in cells.reshape(-1, 4)]
    path.write_text("\n".join(lines) + "\n")


def dodecahedron(path):
    """Each face holds the five vertices that lie furthest along its normal."""
    phi = (1 + 5**0.5) / 2
    signs = list(itertools.product((-1, 1), repeat=2))
    points = [np.roll([0, a / phi, b * phi], shift) for a, b in signs for shift in range(3)]
    points = np.array([*points, *itertools.product((-1, 1), repeat=3)]) / 3**0.5
    cells = []
    for normal in (np.roll([0, a * phi, b], shift) for a, b in signs for shift in range(3)):
        face = np.argsort(points @ normal)[-5:]
        spokes = points[face] - points[face].mean(axis=0)
        angles = np.arctan2(np.cross(spokes[0], spokes) @ normal, spokes @ spokes[0])
        cells.append(face[np.argsort(angles)])
    io.write_mesh(path, mesh.create_mesh(MPI.COMM_SELF, cells, points))


def pebble(path):
    """Points on a spiral round the unit sphere, moved along their rays."""
    z = np.linspace(-1, 1, 2 * 642 + 1)[1::2]
    angles = np.pi * (3 - 5**0.5) * np.arange(len(z))
    x, y = np.sqrt(1 - z**2) * [np.cos(angles), np.sin(angles)]
    points = np.column_stack([x, y, z])
    cells = ConvexHull(points).simplices
    is_inward = np.linalg.det(points[cells]) < 0
    cells[is_inward] = cells[is_inward, ::-1]
    radii = 1 + 0.18 * np.sin(3 * x + 1) * np.cos(3 * y) + 0.12 * np.sin(4 * z + 2 * y)
    surface = meshio.Mesh(points * radii[:, None] * [1, 1.3, 0.8], {"triangle": cells})
    surface.write(path, binary=True)


def mug(path):
    """Only the sheet of the wall, the bottom and the handle, with no solid between them."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ

    def at_height(dim, z):
        return occ.getEntitiesInBoundingBox(-50, -50, z - 1, 50, 50, z + 1, dim)

    body = occ.addCylinder(0, 0, 0, 0, 0, 90, 40)
    ((_, foot),) = at_height(1, 0)
    rounded = occ.fillet([body], [foot], [12])
    occ.rotate(rounded, 0, 0, 0, 0, 0, 1, np.pi)  # This turns the seam away from the handle.
    handle = occ.addTorus(42, 0, 50, 25, 6, zAxis=[0, 1, 0])
    solid, _ = occ.fuse(rounded, [(3, handle)])
    occ.remove(solid)
    occ.remove(at_height(2, 90))
    occ.synchronize()
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    folder.mkdir(parents=True, exist_ok=True)
    plate(folder / "plate.msh")
    l_shape(folder / "l_shape.vtu")
    hanging_nodes(folder / "hanging_nodes.off")
    dodecahedron(folder / "dodecahedron.obj")
    pebble(folder / "pebble.stl")
    mug(folder / "mug.step")
