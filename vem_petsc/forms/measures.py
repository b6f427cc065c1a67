"""Read a UFL integral's measure: its region, its degree of quadrature and its stabilisation."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import ufl

from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.regions import Boundary, InteriorEdges, Points, Region
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.submesh.sides import is_first
from vem_petsc.submesh.support import Support
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import cached

_MAX_QUADRATURE_DEGREE = 100


@dataclass(frozen=True, eq=False)
class PointSet:
    """The `subdomain_data` of a measure that sums over some points."""

    points: Points

    def ufl_id(self) -> int:
        """The identity by which UFL tells such data apart."""
        return id(self)


def measure_key(integral: ufl.Integral) -> Hashable:
    """A key that is equal for integrals whose integrands may be added before integration."""
    data = integral.subdomain_data()
    reads_data = integral.subdomain_id() != "everywhere" or isinstance(data, PointSet)
    return (
        integral.ufl_domain(),
        integral.integral_type(),
        integral.subdomain_id(),
        id(data) if reads_data else None,
        quadrature_degree(integral),
        stabilization(integral),
    )


def quadrature_degree(integral: ufl.Integral) -> int | None:
    """The degree of the quadrature, if the user has given one."""
    metadata = integral.metadata()
    if metadata.get("quadrature_rule", "default") != "default":
        raise FormError(f"quadrature_rule {metadata['quadrature_rule']!r} is not supported.")

    degree = metadata.get("quadrature_degree")
    if degree is None:
        return None
    if degree not in range(_MAX_QUADRATURE_DEGREE + 1):
        raise FormError(f"quadrature_degree must be 0 to {_MAX_QUADRATURE_DEGREE}, not {degree!r}.")
    return int(degree)


def stabilization(integral: ufl.Integral) -> float | None:
    """The factor that scales the stabilisation, if the user has given one."""
    factor = integral.metadata().get("stabilization")
    if factor is None:
        return None
    if not isinstance(factor, numbers.Real) or not 0 <= float(factor) < math.inf:
        raise FormError(f"stabilization must be a finite number, at least 0, not {factor!r}.")
    return float(factor)


def region_of(msh: Mesh, integral: ufl.Integral) -> Region:
    """This rank's part of an integral's domain. Collective."""
    kind = integral.integral_type()
    if kind not in _REGIONS:
        name = ufl.measure.integral_type_to_measure_name[kind]
        raise FormError(f"{kind} integrals ({name}) are not supported; use dx, ds, dS or dP.")
    return _REGIONS[kind](msh, integral)


def _cells(msh: Mesh, integral: ufl.Integral) -> Region:
    is_tagged = tagged(msh, integral, 2, "dx")
    cells = _all_cells(msh) if is_tagged.all() else np.flatnonzero(is_tagged)
    return Region(msh.geometry, all_charts(msh), cells)


@cached
def _all_cells(msh: Mesh) -> Array:
    """One array that all integrals over the whole mesh share."""
    return np.arange(len(msh.geometry.cells))


def _boundary(msh: Mesh, integral: ufl.Integral) -> Region:
    topology = msh.topology
    support = _subdomain(msh, integral)
    is_exterior = topology.is_exterior if support is None else support.side_counts == 1
    is_chosen = tagged(msh, integral, 1, "ds") & is_exterior
    message = "ds({}) is empty: the edges with this tag are all interior."
    warn_if_empty(msh, integral, is_chosen, message)

    sides = np.flatnonzero(is_chosen[topology.side_edges] & (support is None or support.has_side))
    cells = topology.polygons.owners[sides]
    positions = sides - topology.polygons.offsets[cells]
    return Boundary(msh.geometry, all_charts(msh), cells, positions)


def _interior_edges(msh: Mesh, integral: ufl.Integral) -> Region:
    adjacency = neighbours(msh)
    is_tagged = tagged(msh, integral, 1, "dS")
    with collective(msh.comm):
        junctions = np.flatnonzero(is_tagged & (adjacency.counts > 2))
        if len(junctions):
            edge = junctions[0]
            midpoint = msh.geometry.x[msh.topology.edge_vertices[edge]].mean(axis=0)
            raise FormError(
                f"{adjacency.counts[edge]} cells share the edge at {format_point(midpoint)}, where "
                "dS has no two sides. Tag the edges that have two, and use dS(id)."
            )

    support = _subdomain(msh, integral)
    if support is not None:
        is_tagged &= support.side_counts == 2
    is_chosen = is_tagged[adjacency.edges]
    message = "dS({}) is empty: the edges with this tag are all exterior."
    warn_if_empty(msh, integral, is_chosen, message)

    geometry = adjacency.halo or msh.geometry
    polygons = geometry.cells.polygons
    sides = adjacency.sides[is_chosen]
    cells = polygons.owners[sides]

    return InteriorEdges(
        geometry,
        charts=chart_pairs(msh, geometry, cells),
        cells=cells,
        sides=sides - polygons.offsets[cells],
        is_own=cells < len(msh.geometry.cells),
        is_opposed=adjacency.is_opposed[is_chosen],
    )


def _points(msh: Mesh, integral: ufl.Integral) -> Region:
    """The points of a `PointSet`, or else the tagged vertices."""
    data = integral.subdomain_data()
    if not isinstance(data, PointSet):
        return _vertices(msh, integral)
    points = data.points
    support = _subdomain(msh, integral)
    if support is not None and support.dim == 2 and points.geometry is support.mesh.geometry:
        cells = support.entities[2][points.cells]
        points = dataclasses.replace(points, geometry=msh.geometry, cells=cells)
    if integral.subdomain_id() != "everywhere" or points.geometry is not msh.geometry:
        raise FormError("a point_measure has no tags, and belongs to the mesh it was made on.")
    return points


def _vertices(msh: Mesh, integral: ufl.Integral) -> Region:
    """The tagged vertices, each as the start of a side of exactly one cell.

    Among all ranks' cells around a vertex, the chosen cell is the first in the mesh's input.
    """
    topology = msh.topology
    polygons = topology.polygons
    is_tagged = tagged(msh, integral, 0, "dP")
    sides = np.flatnonzero(is_tagged[topology.side_vertices])
    sides = sides[is_first(msh, 0, sides, topology.side_vertices[sides])]

    cells = polygons.owners[sides]
    return Points(
        msh.geometry,
        charts=all_charts(msh),
        cells=cells,
        relative=polygons.corners[sides] - polygons.origins[cells],
        sides=sides - polygons.offsets[cells],
        t=np.zeros(len(cells)),
    )


_REGIONS: dict[str, Callable[[Mesh, ufl.Integral], Region]] = {
    "cell": _cells,
    "exterior_facet": _boundary,
    "interior_facet": _interior_edges,
    "vertex": _points,
}


def all_charts(msh: Mesh) -> range:
    """The numbers of a mesh's charts."""
    return range(len(msh.geometry.metrics))


def chart_pairs(msh: Mesh, geometry: CellGeometry, cells: Array) -> list[int]:
    """The numbers of the pairs of charts that any rank's pairs of cells have. Collective.

    Every rank compiles an integrand for the same pairs of charts, and for at least one pair.
    """
    local_pairs = np.unique(geometry.cells.charts[cells] @ [len(geometry.metrics), 1])
    return np.unique(np.concatenate([[0], *msh.comm.allgather(local_pairs)])).tolist()


def _subdomain(msh: Mesh, integral: ufl.Integral) -> Support | None:
    """The support of an integral's own mesh, if the integral is taken on the root `msh`."""
    domain: Mesh = integral.ufl_domain().mesh
    return None if domain is msh else domain.support


def tagged(msh: Mesh, integral: ufl.Integral, dim: int, measure: str) -> Array:
    """For each local entity, whether any rank has given it the integral's tag. Collective.

    If the integral names no tag, all entities of its own mesh count as tagged.
    """
    support = _subdomain(msh, integral)
    if support is not None:
        return support.in_root(dim, tagged(support.mesh, integral, dim, measure))

    tag = integral.subdomain_id()
    index_map = msh.topology.index_map(dim)
    if not isinstance(tag, numbers.Integral):
        return np.ones(len(index_map), bool)

    tags = integral.subdomain_data()
    if not isinstance(tags, MeshTags) or tags.topology is not msh.topology or tags.dim != dim:
        raise FormError(
            f"{measure}({tag}) needs tags of dimension {dim} on this mesh: "
            f'{measure} = ufl.Measure("{measure}", domain=msh, subdomain_data=tags).'
        )

    is_tagged = marked_anywhere(index_map, tags.find(int(tag)))
    if not reduce(msh.comm, bool(is_tagged.any()), MPI.LOR):
        known = np.unique(np.concatenate(msh.comm.allgather(np.unique(tags.values))))
        raise FormError(f"{measure}({tag}): no tag has this id; the tags are {known.tolist()}.")
    return is_tagged


def warn_if_empty(msh: Mesh, integral: ufl.Integral, is_chosen: Array, message: str) -> None:
    """Warn if an integral names a tag, but no rank has chosen an entity. Collective."""
    tag = integral.subdomain_id()
    if isinstance(tag, numbers.Integral) and not reduce(msh.comm, bool(is_chosen.any()), MPI.LOR):
        warn(msh.comm, message.format(tag))
