"""Surface meshes for the tests, with their faces dealt out to the ranks like cards."""

import numpy as np
import scipy.spatial

from vem_petsc.mesh.mesh import build_mesh
from vem_petsc.meshing.faces.curved import FaceShapes
from vem_petsc.meshing.faces.polyhedral import surface_cells
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.surface.lattice import Lattice
from vem_petsc.utilities.arrays import offsets_of


def surface_mesh(comm, faces, points, midpoints=None, centers=None, level_set=None):
    """A mesh that has not been repaired. `midpoints` has a list of points for each face."""
    local_faces = np.arange(len(faces))[comm.rank :: comm.size]
    vertices = np.array([vertex for face in local_faces for vertex in faces[face]], np.int64)
    corners = np.asarray(points, float)[vertices]
    offsets = offsets_of([len(faces[face]) for face in local_faces])
    sides = np.arange(len(vertices))
    bends = np.zeros((len(vertices), 0, 3))
    share = Faces(offsets, vertices, corners, bends, sides, local_faces, local_faces)

    bubbles = np.zeros((len(local_faces), 1, 3))
    if midpoints is not None:
        middles = np.reshape([x for face in local_faces for x in midpoints[face]], (-1, 3))
        bends = (middles - (corners + share.ahead(corners)) / 2)[:, None]
    if centers is not None:
        square = Lattice(4, 2)
        blend = square.blended(
            corners.reshape(-1, 4, 3), bends.reshape(-1, 4, 1, 3), square.interior
        )
        bubbles = np.asarray(centers)[local_faces, None] - blend

    shapes = FaceShapes(bends, bubbles, np.zeros(len(local_faces), bool))
    return build_mesh(comm, *surface_cells(comm, share, shapes, level_set))


def spiral(count):
    """Points spread evenly over the unit sphere."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (3 - 5**0.5) * np.arange(count)
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def sphere_triangles(count):
    """About `count` triangles on the unit sphere, whose orientations are mixed."""
    points = spiral(count // 2 + 2)
    return scipy.spatial.ConvexHull(points).simplices, points


def irregular_sphere(count, seed=0):
    """`count` triangles, whose vertices are moved at random by up to a quarter of an edge."""
    points = spiral(count // 2 + 2)
    shifts = np.random.default_rng(seed).uniform(-0.25, 0.25, points.shape)
    points += shifts * np.sqrt(4 * np.pi / len(points))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return scipy.spatial.ConvexHull(points).simplices, points


def sphere_polygons(count):
    """`count` warped polygons. Their corners are the triangles' centroids, moved to the sphere."""
    diagram = scipy.spatial.SphericalVoronoi(spiral(count))
    diagram.sort_vertices_of_regions()
    triangles = [[] for _ in diagram.vertices]
    for face, region in enumerate(diagram.regions):
        for vertex in region:
            triangles[vertex].append(face)
    points = diagram.points[triangles].mean(axis=1)
    return diagram.regions, points / np.linalg.norm(points, axis=1, keepdims=True)


def grid(nx, ny, shape, jitter=0.0):
    """Quadrilaterals on `shape(u, v)` over the unit square."""
    u, v = np.meshgrid(np.linspace(0, 1, nx + 1), np.linspace(0, 1, ny + 1), indexing="ij")
    noise = jitter * np.random.default_rng(0).uniform(-1, 1, (2, nx - 1, ny - 1))
    u[1:-1, 1:-1] += noise[0] / nx
    v[1:-1, 1:-1] += noise[1] / ny
    lower_left = np.arange(u.size).reshape(u.shape)[:-1, :-1].reshape(-1, 1)
    return lower_left + [0, ny + 1, ny + 2, 1], np.column_stack(shape(u.ravel(), v.ravel()))


def edge_mismatch(msh):
    """The largest gap between the cells that share an edge, at equal parameters along it."""
    cells = msh.geometry.cells
    t = np.linspace(0, 1, 7)
    sides = np.arange(len(cells.vertices))
    x = msh.geometry.locate(cells.polygons.owners, cells.polygons.trace(sides, t)[0])
    x = np.where(msh.topology.is_reversed[:, None, None], x[:, ::-1], x)
    gaps = x - x[msh.topology.edge_sides[msh.topology.side_edges]]
    return max(msh.comm.allgather(np.abs(gaps).max(initial=0)))
