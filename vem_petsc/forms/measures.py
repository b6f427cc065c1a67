"""The region, the degree of quadrature and the stabilisation that a UFL measure asks for."""

import math
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import ufl

from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.regions import Boundary, InteriorEdges, Points, Region
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import combine, marked_anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_MAX_QUADRATURE_DEGREE = 100


@dataclass(frozen=True, eq=False)
class PointSet:
    """The `subdomain_data` of a measure that sums over some points."""

    points: Points

    def ufl_id(self) -> int:
        """The identity by which UFL tells such data apart."""
        return id(self)


def measure_key(part: ufl.Integral) -> Hashable:
    """Equal for the integrals that may be added up before they are integrated."""
    data = part.subdomain_data()
    is_read = part.subdomain_id() != "everywhere" or isinstance(data, PointSet)
    metadata = quadrature_degree(part), stabilization(part, None)
    return part.integral_type(), part.subdomain_id(), id(data) if is_read else None, metadata


def quadrature_degree(part: ufl.Integral) -> int | None:
    """The user's degree of the quadrature, if any."""
    metadata = part.metadata()
    if metadata.get("quadrature_rule", "default") != "default":
        raise FormError(f"quadrature_rule {metadata['quadrature_rule']!r} is not supported.")
    degree = metadata.get("quadrature_degree")
    if degree is not None and degree not in range(_MAX_QUADRATURE_DEGREE + 1):
        raise FormError(f"quadrature_degree must be 0 to {_MAX_QUADRATURE_DEGREE}, not {degree!r}.")
    return None if degree is None else int(degree)


def stabilization(part: ufl.Integral, default: float | None) -> float | None:
    """The user's factor for the stabilisation, or else the default."""
    factor = part.metadata().get("stabilization")
    if factor is None:
        return default
    if not isinstance(factor, numbers.Real) or not 0 <= float(factor) < math.inf:
        raise FormError(f"stabilization must be a finite number, at least 0, not {factor!r}.")
    return float(factor)


def region_of(msh: Mesh, part: ufl.Integral) -> Region:
    """This rank's part of an integral's domain. Collective."""
    kind = part.integral_type()
    if kind not in _REGIONS:
        name = ufl.measure.integral_type_to_measure_name[kind]
        raise FormError(f"{kind} integrals ({name}) are not supported; use dx, ds, dS or dP.")
    return _REGIONS[kind](msh, part)


def _cells(msh: Mesh, part: ufl.Integral) -> Region:
    return Region(msh.geometry, _charts(msh), np.flatnonzero(_tagged(msh, part, 2, "dx")))


def _boundary(msh: Mesh, part: ufl.Integral) -> Region:
    topology = msh.topology
    polygons = msh.topology.polygons
    is_chosen = _tagged(msh, part, 1, "ds") & topology.is_exterior
    _warn_if_empty(
        msh, part, is_chosen, "ds({}) is empty: the edges with this tag are all interior."
    )
    sides = np.flatnonzero(is_chosen[topology.side_edges])
    cells = polygons.owners[sides]
    return Boundary(msh.geometry, _charts(msh), cells, sides - polygons.offsets[cells])


def _interior_edges(msh: Mesh, part: ufl.Integral) -> Region:
    around = neighbours(msh)
    is_tagged = _tagged(msh, part, 1, "dS")
    with collective(msh.comm):
        for edge in np.flatnonzero(is_tagged & (around.counts > 2))[:1]:
            place = format_point(msh.geometry.x[msh.topology.edge_vertices[edge]].mean(axis=0))
            raise FormError(
                f"{around.counts[edge]} cells share the edge at {place}, where dS has no two "
                "sides. Tag the edges that have two, and use dS(id)."
            )
    rows = is_tagged[around.edges]
    _warn_if_empty(msh, part, rows, "dS({}) is empty: the edges with this tag are all exterior.")
    geometry = around.halo or msh.geometry
    polygons = geometry.cells.polygons
    sides = around.sides[rows]
    cells = polygons.owners[sides]
    pairs = np.unique(geometry.cells.charts[cells] @ [len(geometry.metrics), 1])
    charts = np.unique(np.concatenate([[0], *msh.comm.allgather(pairs)])).tolist()
    positions = sides - polygons.offsets[cells]
    is_own = cells < len(msh.geometry.cells)
    is_opposed = around.is_opposed[rows]
    edges = np.flatnonzero(rows)
    return InteriorEdges(geometry, charts, cells, positions, is_own, is_opposed, edges)


def _points(msh: Mesh, part: ufl.Integral) -> Region:
    """The points of a `PointSet`, or else the tagged vertices.

    Each vertex is taken in one cell only: of those around it, the first in the mesh's input.
    """
    if isinstance(data := part.subdomain_data(), PointSet):
        if part.subdomain_id() != "everywhere" or data.points.geometry is not msh.geometry:
            raise FormError("a point_measure has no tags, and belongs to the mesh it was made on.")
        return data.points
    topology = msh.topology
    polygons = msh.topology.polygons
    sides = np.flatnonzero(_tagged(msh, part, 0, "dP")[topology.side_vertices])
    vertices = topology.side_vertices[sides]
    turns = topology.original_cell_index[polygons.owners[sides]] * msh.comm.size + msh.comm.rank
    firsts = np.full(len(topology.index_map(0)), np.iinfo(np.int64).max)
    np.minimum.at(firsts, vertices, turns)
    is_first = turns == combine(topology.index_map(0), firsts, np.minimum)[vertices]
    sides = sides[is_first][np.unique(vertices[is_first], return_index=True)[1]]
    cells = polygons.owners[sides]
    relative = polygons.corners[sides] - polygons.origins[cells]
    positions = sides - polygons.offsets[cells]
    return Points(msh.geometry, _charts(msh), cells, relative, positions, np.zeros(len(cells)))


_REGIONS: dict[str, Callable[[Mesh, ufl.Integral], Region]] = {
    "cell": _cells,
    "exterior_facet": _boundary,
    "interior_facet": _interior_edges,
    "vertex": _points,
}


def _charts(msh: Mesh) -> range:
    return range(len(msh.geometry.metrics))


def _tagged(msh: Mesh, part: ufl.Integral, dim: int, name: str) -> Array:
    """Whether each local entity has the integral's tag, on any rank; all do if it names none."""
    value = part.subdomain_id()
    tags = part.subdomain_data()
    index_map = msh.topology.index_map(dim)
    if not isinstance(value, numbers.Integral):
        return np.ones(len(index_map), bool)
    if not isinstance(tags, MeshTags) or tags.topology is not msh.topology or tags.dim != dim:
        raise FormError(
            f"{name}({value}) needs tags of dimension {dim} on this mesh: "
            f'{name} = ufl.Measure("{name}", domain=msh, subdomain_data=tags).'
        )
    is_tagged = marked_anywhere(index_map, tags.find(int(value)))
    if not reduce(msh.comm, bool(is_tagged.any()), MPI.LOR):
        known = np.unique(np.concatenate(msh.comm.allgather(np.unique(tags.values))))
        raise FormError(f"{name}({value}): no tag has this id; the tags are {known.tolist()}.")
    return is_tagged


def _warn_if_empty(msh: Mesh, part: ufl.Integral, is_chosen: Array, message: str) -> None:
    has_tag = isinstance(part.subdomain_id(), numbers.Integral)
    if has_tag and not reduce(msh.comm, bool(is_chosen.any()), MPI.LOR):
        warn(msh.comm, message.format(part.subdomain_id()))
