"""Find the region of an integral on a submesh, or of one that reads fields on submeshes.

The region lies in the root. An edge has a side in each of its cells, and a vertex has several.
Among those, the region takes a side on which all the fields of the integrand have values.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from vem_petsc.errors import FormError, format_point
from vem_petsc.forms import measures
from vem_petsc.forms.expressions.restrictions import UNRESTRICTED, node_across
from vem_petsc.forms.expressions.translation import is_on_curve, name_of, nodes_of
from vem_petsc.forms.fields import family_of, function_name, support_of
from vem_petsc.forms.regions import Boundary, CurveEdges, Ends, InteriorEdges, JointPoints, Region
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.submesh import sides as choice
from vem_petsc.submesh.curve import Curve
from vem_petsc.submesh.support import Support
from vem_petsc.symbolic.graph import Node, symbols_in
from vem_petsc.utilities.arrays import Array

_OF_ONE_CELL = "FacetNormal", "CellDiameter", "CellVolume", "Circumradius"
_ON_INTERFACES = "On edges between two subdomains, use dS of the parent mesh."


@dataclass(frozen=True)
class Reads:
    """What an integrand reads of the fields with a support.

    Attributes:
        names: For each support, the name of a function that lives on it.
        sides: The pairs of a support and a side from which it is read, or `UNRESTRICTED`.
        one_sided: The name of something that has another value in each cell, if there is any.
    """

    names: dict[Support, str]
    sides: list[tuple[Support, int]]
    one_sided: str | None

    @staticmethod
    def of_nodes(nodes: Iterable[Node], one_sided: str | None = None) -> "Reads":
        """What some translated expressions read."""
        names: dict[Support, str] = {}
        sides = set()
        for symbol in symbols_in(nodes):
            family = family_of(symbol)
            support = support_of(symbol)
            if family is not None and not (family.has_trace or family.is_global):
                one_sided = function_name(symbol)
            if support is not None:
                names.setdefault(support, function_name(symbol))
                sides.add((support, symbol.side))

        # All ranks must take the supports in the same order.
        names = dict(sorted(names.items(), key=lambda item: item[0].number))
        return Reads(names, sorted(sides, key=lambda pair: (pair[0].number, pair[1])), one_sided)

    @staticmethod
    def of(msh: Mesh, integrals: Sequence[ufl.Integral]) -> "Reads":
        """What some integrals with one measure read. Any chart gives the same answer."""
        metric = msh.geometry.metrics[0]
        is_along = is_on_curve(integrals[0])
        expressions = [integral.integrand() for integral in integrals]
        if integrals[0].integral_type() == "interior_facet":
            nodes = [
                node_across(e, msh, [metric, metric], is_along, homes=None) for e in expressions
            ]
        else:
            nodes = [nodes_of(e, msh, metric, True, is_along).item() for e in expressions]

        terminals = (terminal for e in expressions for terminal in traverse_unique_terminals(e))
        names = [name_of(t) for t in terminals if name_of(t) in _OF_ONE_CELL and not is_on_curve(t)]
        return Reads.of_nodes(nodes, min(names, default=None))

    def allowed_sides(self, msh: Mesh) -> Array:
        """Whether all the fields have values on each side of the cells."""
        is_allowed = np.ones(len(msh.topology.side_edges), bool)
        for support in self.names:
            is_allowed &= support.has_side
        return is_allowed

    def check_cells(self, msh: Mesh, cells: Array) -> None:
        """Refuse cells in which some field has no values. Collective."""
        with collective(msh.comm):
            for support, name in self.names.items():
                outside = cells if support.dim == 1 else cells[~support.has_cell[cells]]
                if len(outside):
                    raise _outside(name, msh.geometry.first_corners(outside[:1])[0])

    def check_sides(self, msh: Mesh, sides: Array, advice: str = "") -> None:
        """Refuse sides on which some field has no values. Collective."""
        with collective(msh.comm):
            for support, name in self.names.items():
                outside = sides[~support.has_side[sides]]
                if len(outside):
                    place = _middle(msh, msh.topology.side_edges[outside[0]])
                    raise _outside(name, place, advice)


def placed(msh: Mesh, integrals: Sequence[ufl.Integral]) -> list[tuple[Region, list[ufl.Integral]]]:
    """The regions of some integrals with one measure, each with its integrals. Collective."""
    first = integrals[0]
    kind = first.integral_type()
    chooses_sides = kind == "vertex" or (is_on_curve(first) and kind != "interior_facet")

    # Summands on different subdomains need different sides of an edge or a vertex.
    groups: dict[tuple[Support, ...], list[ufl.Integral]] = {}
    for integral in integrals:
        key = tuple(Reads.of(msh, [integral]).names) if chooses_sides else ()
        groups.setdefault(key, []).append(integral)
    return [(_region(msh, group[0], Reads.of(msh, group)), group) for group in groups.values()]


def _region(msh: Mesh, integral: ufl.Integral, reads: Reads) -> Region:
    kind = integral.integral_type()
    domain = integral.ufl_domain().mesh
    has_points = isinstance(integral.subdomain_data(), measures.PointSet)
    if isinstance(domain, Curve) and not has_points and kind in _ON_CURVES:
        return _ON_CURVES[kind](domain, integral, reads)
    if kind == "vertex" and not has_points:
        is_allowed = reads.allowed_sides(msh)
        if domain.support is not None:
            is_allowed &= domain.support.has_side
        return _ends(msh, measures.tagged(msh, integral, 0, "dP"), is_allowed, reads)

    region = measures.region_of(msh, integral)
    if isinstance(region, InteriorEdges):
        return _oriented(msh, region, reads)

    sides = getattr(region, "sides", np.full(len(region.cells), -1))
    on_side = sides >= 0
    reads.check_cells(msh, region.cells[~on_side])
    advice = _ON_INTERFACES if isinstance(region, Boundary) and domain is not msh else ""
    reads.check_sides(msh, (msh.topology.polygons.offsets[region.cells] + sides)[on_side], advice)
    return region


def _curve_edges(curve: Curve, integral: ufl.Integral, reads: Reads) -> Region:
    """The region of dx."""
    root = curve.root
    topology = root.topology
    is_wanted = measures.tagged(root, integral, 1, "dx")
    sides = np.flatnonzero(is_wanted[topology.side_edges] & reads.allowed_sides(root))
    edges = topology.side_edges[sides]
    check_reached(root, 1, is_wanted, edges, reads)

    is_chosen = choice.is_first(root, 1, sides, edges)
    if reads.one_sided is not None and anywhere(root.comm, not is_chosen.all()):
        raise FormError(
            f"{reads.one_sided} has another value on each side of the curve. Integrate with dS of "
            'the parent mesh, and restrict it to "+" or "-".'
        )
    cells = topology.polygons.owners[sides[is_chosen]]
    positions = sides[is_chosen] - topology.polygons.offsets[cells]
    return CurveEdges(root.geometry, measures.all_charts(root), cells, positions)


def _curve_ends(curve: Curve, integral: ufl.Integral, reads: Reads) -> Region:
    """The region of ds or of dP."""
    root = curve.root
    is_ds = integral.integral_type() == "exterior_facet"
    is_wanted = measures.tagged(root, integral, 0, "ds" if is_ds else "dP")
    if is_ds:
        is_wanted &= curve.support.in_root(0, curve.topology.is_exterior)
        message = "ds({}) is empty: no vertex with this tag is an end of the curve; use dP."
        measures.warn_if_empty(root, integral, is_wanted, message)
    is_allowed = reads.allowed_sides(root) & curve.support.has_side
    return _ends(root, is_wanted, is_allowed, reads, is_along=True, has_normal=is_ds)


def _ends(
    msh: Mesh,
    is_wanted: Array,
    is_allowed: Array,
    reads: Reads,
    is_along: bool = False,
    has_normal: bool = False,
) -> Ends:
    """Each wanted vertex, as an end of one of the allowed sides."""
    ends = choice.both_ends(np.flatnonzero(is_allowed))
    vertices = choice.vertices_at(msh, ends)
    rows = np.flatnonzero(is_wanted[vertices])
    check_reached(msh, 0, is_wanted, vertices[rows], reads)
    rows = rows[choice.is_first(msh, 0, ends.sides[rows], vertices[rows])]

    polygons = msh.topology.polygons
    cells = polygons.owners[ends.sides[rows]]
    positions = ends.sides[rows] - polygons.offsets[cells]
    charts = measures.all_charts(msh)
    return Ends(msh.geometry, charts, cells, positions, ends.t[rows], is_along, has_normal)


def _curve_joints(curve: Curve, integral: ufl.Integral, reads: Reads) -> Region:
    """The region of dS."""
    root = curve.root
    is_wanted = measures.tagged(root, integral, 0, "dS")
    junctions = np.flatnonzero(is_wanted & curve.support.in_root(0, curve.valences > 2))
    with collective(root.comm):
        if len(junctions):
            place = format_point(root.geometry.x[junctions[0], : root.geometry.dim])
            raise FormError(
                f"the curve branches at {place}, where dS has no two sides. Tag the vertices that "
                "have two edges, and use dS(id)."
            )

    joints = choice.joints_of(curve)
    rows = is_wanted[joints.vertices]
    measures.warn_if_empty(root, integral, rows, "dS({}) is empty: its vertices are all ends.")
    cells = joints.cells[rows]
    positions = joints.positions[rows]
    is_own = cells < len(root.geometry.cells)
    reads.check_sides(root, root.topology.polygons.offsets[cells[is_own]] + positions[is_own])

    geometry = neighbours(root).halo or root.geometry
    charts = measures.chart_pairs(root, geometry, cells)
    return JointPoints(geometry, charts, cells, positions, is_own, joints.t[rows])


_ON_CURVES = {
    "cell": _curve_edges,
    "exterior_facet": _curve_ends,
    "vertex": _curve_ends,
    "interior_facet": _curve_joints,
}


def _oriented(msh: Mesh, region: InteriorEdges, reads: Reads) -> InteriorEdges:
    """Turn the edges so that each field has values on the sides to which it is restricted.

    A continuous field without a restriction is given the "+" side if that is still possible.
    """
    polygons = msh.topology.polygons
    own = polygons.offsets[np.where(region.is_own, region.cells, 0)] + region.sides * region.is_own
    edges = msh.topology.side_edges[own[np.arange(len(own)), region.is_own.argmax(axis=1)]]

    # The columns say whether each edge may stay as it is, and whether it may be turned.
    is_possible = np.ones((len(edges), 2), bool)
    homes = {}
    for support, side in sorted(reads.sides, key=lambda pair: pair[1] == UNRESTRICTED):
        has_values = support.has_side[own] & region.is_own
        elsewhere = support.side_counts[edges] > has_values.sum(axis=1)
        has_values |= elsewhere[:, None] & ~region.is_own

        if side == UNRESTRICTED:
            lacks_plus = ~(is_possible & has_values).any(axis=1)
            side = homes[support] = int(anywhere(msh.comm, lacks_plus.any()))
        is_possible &= has_values[:, ::-1] if side else has_values
        with collective(msh.comm):
            failed = edges[~is_possible.any(axis=1)]
            if len(failed):
                advice = (
                    'At an interface, restrict each subdomain\'s functions to one of "+" and "-".'
                )
                raise _outside(reads.names[support], _middle(msh, failed[0]), advice)

    turned = region.turned(~is_possible[:, 0], homes)
    charts = measures.chart_pairs(msh, turned.geometry, turned.cells)
    return dataclasses.replace(turned, charts=charts)


def check_reached(msh: Mesh, dim: int, is_wanted: Array, reached: Array, reads: Reads) -> None:
    """Refuse the wanted vertices or edges that no rank has `reached` by a side. Collective."""
    missed = np.flatnonzero(is_wanted & ~marked_anywhere(msh.topology.index_map(dim), reached))
    with collective(msh.comm):
        if len(missed):
            place = (
                _middle(msh, missed[0]) if dim else msh.geometry.x[missed[0], : msh.geometry.dim]
            )
            names = " or ".join(dict.fromkeys(reads.names.values()))
            raise _outside(names, place, _ON_INTERFACES if dim else "")


def _middle(msh: Mesh, edge: int) -> Array:
    return msh.geometry.x[msh.topology.edge_vertices[edge], : msh.geometry.dim].mean(axis=0)


def _outside(name: str, place: Array, advice: str = "") -> FormError:
    message = (
        f"{name} is used outside its support, at {format_point(place)}. Restrict the measure or "
        f"the cells to its submesh, as in dx(submesh) or by tags. {advice}"
    )
    return FormError(message.strip())
