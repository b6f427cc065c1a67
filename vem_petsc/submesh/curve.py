"""A submesh of edges. It has a topology of its own, and reads all its geometry from its root."""

import copy
import weakref
from typing import NoReturn, cast

import numpy as np
import numpy.typing as npt

from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import MeshError
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.lineage import Lineage
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import AdjacencyList, CellType, Topology, checked_entities, transposed
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, number_keys, with_ghosts
from vem_petsc.submesh.support import Support
from vem_petsc.symbolic.domain import Domain
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache


def _refuse(_: object) -> NoReturn:
    raise MeshError(
        "this needs a mesh of polygons, and not a submesh of edges. Apply it to the parent mesh; "
        "then make the submesh again, or interpolate between the two."
    )


class CurveTopology:
    """The numbering of a rank's edges and vertices on a curve. The edges are the curve's cells.

    An edge between two ranks is a ghost on one of them.

    Attributes:
        dim: 1.
        edge_vertices: (edges, 2), the vertices at which each edge starts and ends.
        root_vertices: The root's index of each vertex.
        valences: The number of edges at each vertex, on all ranks together.
        is_exterior: Whether each vertex is an end of the curve.
    """

    dim = 1
    cell_type = CellType.interval
    polygons = sides = side_vertices = side_edges = property(_refuse)
    mesh: "weakref.ref[Mesh]"

    def __init__(self, root: Topology, edges: Array) -> None:
        """`edges` are the root's, ascending, and must include the ghosts. Collective."""
        self.comm = comm = root.comm
        root_map = root.index_map(1)
        num_owned = int(np.searchsorted(edges, root_map.size_local))
        numbers = np.zeros(root_map.size_local, np.int64)
        numbers[edges[:num_owned]] = rank_offsets(comm, num_owned)[comm.rank] + np.arange(num_owned)
        edge_map = IndexMap(comm, num_owned, with_ghosts(root_map, numbers)[edges[num_owned:]])

        ends = root.edge_vertices[edges].ravel()
        vertex_map, vertices = number_keys(comm, root.index_map(0).local_to_global(ends)[:, None])
        self._maps = vertex_map, edge_map
        self.edge_vertices = vertices.reshape(-1, 2)
        self.root_vertices = np.empty(len(vertex_map), np.int64)
        self.root_vertices[vertices] = ends

        counts = np.bincount(self.edge_vertices[:num_owned].ravel(), minlength=len(vertex_map))
        self.valences = combine(vertex_map, counts, np.add)
        self.is_exterior = self.valences == 1

    def index_map(self, dim: int) -> IndexMap:
        """How the vertices (0) or the edges (1) are spread over the ranks."""
        if dim not in (0, 1):
            raise ValueError(f"a submesh of edges has entities of dimension 0 and 1, not {dim}.")
        return self._maps[dim]

    def connectivity(self, d0: int, d1: int) -> AdjacencyList:
        """For each entity of dimension `d0`, this rank's entities of dimension `d1` on it."""
        count = len(self.index_map(d0))
        self.index_map(d1)
        if d0 == d1:
            return AdjacencyList(np.arange(count), np.arange(count + 1))
        if d0 == 0:
            return transposed(self.connectivity(1, 0), count)
        return AdjacencyList(self.edge_vertices.ravel(), 2 * np.arange(count + 1))

    def links_of(self, transformation: Transformation) -> None:
        """The dofs on a curve are values, so there are no links."""

    create_entities = Topology.create_entities
    create_connectivity = Topology.create_connectivity
    create_entity_permutations = Topology.create_entity_permutations
    cell_name = Topology.cell_name


class CurveGeometry:
    """Where a rank's vertices of a curve are.

    Attributes:
        dim: 2 for a curve in the plane, and 3 for one on a surface.
        dofmap: The rows of `x` of each edge.
    """

    cells = metrics = locate = property(_refuse)

    def __init__(self, root: Geometry, edge_vertices: Array, root_vertices: Array) -> None:
        self.dim = root.dim
        self.dofmap = edge_vertices.astype(np.int32)
        self.is_intrinsic = root.is_intrinsic
        self.embedding = root.embedding
        self.follow_motion = root.follow_motion
        self.cache: Cache[object] = Cache()
        self._root = root
        self._vertices = root_vertices

    @property
    def x(self) -> Array:
        """(vertices, 3), the points in space at present. They cannot be set."""
        points = self._root.x[self._vertices]
        points.flags.writeable = False
        return points


class Curve(Mesh):
    """A mesh whose cells are some edges of a root. Make one with `create_submesh`."""

    support: Support

    def __init__(self, root: Mesh, edges: Array) -> None:
        topology = CurveTopology(root.topology, edges)
        topology.mesh = weakref.ref(self)
        self.comm = root.comm
        self.name = "mesh"
        self.is_periodic = False
        self.lineage = Lineage()
        self.topology = cast(Topology, topology)
        self.valences = topology.valences
        self._lay_on(root, topology.root_vertices, edges)

    def on(self, root: Mesh, vertices: Array, edges: Array) -> "Curve":
        """A curve that shares this one's topology, and so its tags, but lies in another root.

        `vertices` and `edges` are that root's indices of this curve's entities.
        """
        moved = copy.copy(self)
        moved._lay_on(root, vertices, edges)
        moved._domain.serials = self._domain.serials
        moved._reference = self  # Tags know this mesh alone, and only by a weak reference.
        self._domain.has_deformation = True
        self.root.ufl_domain().has_deformation = True
        root.ufl_domain().serials = self._domain.serials
        root.ufl_domain().has_submeshes = True
        return moved

    def _lay_on(self, root: Mesh, vertices: Array, edges: Array) -> None:
        geometry = CurveGeometry(root.geometry, self.topology.edge_vertices, vertices)
        self.geometry = cast(Geometry, geometry)
        self.support = Support(self, root, [vertices, edges])
        self._domain = Domain(root.geometry.dim, self, root.geometry.is_intrinsic, is_curve=True)

    def __repr__(self) -> str:
        vertices, edges = (self.topology.index_map(dim).size_global for dim in (0, 1))
        return (
            f"<Mesh {self.name!r}: {edges:,} edges and {vertices:,} vertices of {self.root.name!r}>"
        )

    def h(msh, dim: int, entities: npt.ArrayLike) -> Array:
        """The distance in space between the ends of each edge, and 0 for a vertex."""
        indices = checked_entities(msh.topology, dim, entities)
        return msh.root.h(dim, msh.support.entities[dim][indices])
