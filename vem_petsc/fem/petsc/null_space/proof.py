"""Compute the *defect* of a candidate null vector z: the exact linear form a(z, ·) or a(·, z).

The defect vanishes to rounding if, and only if, the candidate is a null vector of the equations.
Two measures keep the error of the discretisation out of it:

- The candidate enters by its formula, and not by its dofs. So a rotation has no strain at any
  point, even where curved edges keep the rotation out of the space.
- Terms between two fields are integrated by parts, cell by cell. So a constant pressure leaves only
  its force on the edges, and none of the error that the projections make in Green's formula.
"""

import dataclasses
import enum
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.batches.sizes import TANGENT
from vem_petsc.element.derivatives import (
    ALONG_SIDE,
    DIVERGENCE,
    EXCESS,
    FLUX,
    GRADIENT,
    OUTFLOW,
    VALUE,
    Derivative,
)
from vem_petsc.fem.petsc.null_space.any_state import AnyState
from vem_petsc.fem.petsc.null_space.candidates import Candidate, vector_spans
from vem_petsc.forms.expressions.restrictions import on_side
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.forms.form import Form, Integral
from vem_petsc.forms.integrands.blocks import Blocks, Slot, nodes_in
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.forms.regions import Boundary, Region
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.parallel.index_map import combine
from vem_petsc.symbolic.calculus import CHART_COORDINATES, COORDINATE, along_axis
from vem_petsc.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    Symbol,
    apply,
    leaf,
    symbols_in,
)
from vem_petsc.symbolic.rounding import magnitudes
from vem_petsc.utilities.arrays import Array, entries_of

ROUNDING = 1e-13
"""A defect that is this small beside the magnitude of its terms counts as zero."""

# The bound that replaces ROUNDING for the forces on an edge. They come from two cells, whose
# geometries agree less closely. The stiffness that such a force gives a pressure is the square of
# the force, which is still far below rounding.
_ROUNDING_ON_EDGES = 1e-10


class Argument(enum.IntEnum):
    """The argument that a candidate replaces. The value is its index in a block's key."""

    TEST = 0  # The candidate is a left null vector.
    TRIAL = 1  # The candidate is a right null vector.


class _Part(NamedTuple):
    """The terms of a defect on one region.

    Attributes:
        integral: The integral that the terms come from, with the region on which they lie.
        blocks: The terms in each chart.
        is_on_sides: Whether they are the terms on the cells' sides from an integration by parts.
    """

    integral: Integral
    blocks: dict[int, Blocks]
    is_on_sides: bool


@dataclass(frozen=True)
class Defect:
    """The defect of a candidate.

    Attributes:
        value: The defect, as a linear form.
        rounding: A linear form that bounds the rounding error of the defect.
    """

    value: Form
    rounding: Form

    @staticmethod
    def of(a: Form, candidate: Candidate, argument: Argument, state: AnyState) -> "Defect":
        """The defect in a bilinear form, whose unknowns are replaced by a random `state`."""
        parts: list[_Part] = []
        for integral in a.integrals:
            parts += _parts(a, integral, candidate, argument, state)

        # The forces on an edge cancel only if both cells, and the user's terms, use the same
        # quadrature points.
        side_points = None
        if any(part.is_on_sides for part in parts):
            side_points = max(family.degree for family in a.families[0]) + 2

        defect = Defect(_empty_linear_form(a), _empty_linear_form(a))
        for integral, blocks, is_on_sides in parts:
            values = {chart: state.replace_unknowns(blocks[chart]) for chart in blocks}
            if not any(values.values()):
                continue
            fraction = _ROUNDING_ON_EDGES if is_on_sides else ROUNDING
            mesh_size = a.mesh.geometry.summary.size
            errors = {chart: _rounding(values[chart], fraction, mesh_size) for chart in values}
            _append_integral(defect.value, values, integral, side_points)
            _append_integral(defect.rounding, errors, integral, side_points)
        return defect

    def assemble(self, cells: Array | None = None) -> tuple[Array, Array]:
        """The defect and its rounding in each owned row. A mask may restrict them to some cells."""
        V = self.value.function_spaces[0]
        vectors = np.zeros((2, len(V.layout)))
        value, rounding = vectors

        def add_value(tensors: Tensors) -> None:
            V.maps[tensors.components[0]].scatter(value, tensors.batch, tensors.values)

        def add_rounding(tensors: Tensors) -> None:
            # A basis function changes sign, so its integral may cancel. Each dof of a cell gets
            # the cell's largest entry instead.
            tensors.values[:] = np.abs(tensors.values).max(axis=1, keepdims=True)
            V.maps[tensors.components[0]].scatter(rounding, tensors.batch, tensors.values)

        if self.value.integrals:
            if cells is not None and self.value.needs_halo:
                num_with_halo = len(V.numbering(with_halo=True).maps[0].offsets) - 1
                cells = np.pad(cells, (0, num_with_halo - len(cells)))
            assemble([(self.value, add_value), (self.rounding, add_rounding)], only=cells)
            vectors = combine(V.layout, vectors.T, np.add).T

        owned = slice(V.layout.size_local)
        return vectors[0, owned], vectors[1, owned]


def _empty_linear_form(a: Form) -> Form:
    """A linear form without integrals, on the test space of a bilinear form."""
    form = a.of([])
    form.rank = 1
    form.function_spaces = a.function_spaces[:1]
    form.families = a.families[:1]
    return form


def _append_integral(
    form: Form, blocks: dict[int, Blocks], model: Integral, side_points: int | None
) -> None:
    """Append an unstabilised integral of `blocks`, with the region and quadrature of `model`."""
    integrands = {chart: Integrand(ZERO, form.function_spaces, blocks[chart]) for chart in blocks}
    selectors = {
        chart: selector.with_side_points(side_points) for chart, selector in model.selectors.items()
    }
    form.integrals.append(
        Integral(model.region, integrands, selectors, degree=None, stabilization=0)
    )


def _parts(
    a: Form, integral: Integral, candidate: Candidate, argument: Argument, state: AnyState
) -> Iterator[_Part]:
    """The defect's terms from one integral: on its region, and perhaps on its cells' sides."""
    field_of = np.arange(len(a.families[0]))  # The components of a vector count as one field.
    for span in vector_spans(a.function_spaces[0]):
        field_of[span] = span[0]
    metrics = a.mesh.geometry.metrics
    measure = integral.region.measure
    remaining = 1 - argument

    inside = {chart: Blocks() for chart in integral.integrands}
    on_sides = {chart: Blocks() for chart in integral.integrands}
    for chart, integrand in integral.integrands.items():
        # On an interior edge, one number encodes the charts of the two cells.
        chart_of_sides = divmod(chart, len(metrics)) if measure == "dS" else [chart]
        values = [candidate.values(metrics[number].position) for number in chart_of_sides]

        for slots, terms in integrand.blocks.items():
            slot = slots[argument]
            other = slots[remaining]
            if slot.component not in candidate.components:
                continue
            z = ONE * values[slot.side][slot.component]  # The factor turns a number into a node.
            is_by_parts = measure == "dx" and field_of[slot.component] != field_of[other.component]

            for key, coefficient in terms.items():
                term = state.replace_functions(coefficient)
                term = term * on_side(_differentiate(z, key[argument]), slot.side)
                if is_by_parts:
                    _add_by_parts(inside[chart], on_sides[chart], other, key[remaining], term)
                else:
                    _add(inside[chart], other, key[remaining], term)

    yield _Part(integral, inside, is_on_sides=False)
    if any(on_sides.values()):
        over_sides = dataclasses.replace(integral, region=_sides_of(integral.region))
        yield _Part(over_sides, on_sides, is_on_sides=True)


def _differentiate(z: Node, derivative: Derivative) -> Node:
    """The exact derivative of a formula."""
    if derivative in EXCESS:  # The excess corrects a projected derivative, not an exact one.
        return ZERO
    if derivative == ALONG_SIDE:
        return along_axis(0)(z) * TANGENT[0] + along_axis(1)(z) * TANGENT[1]
    for axis in (0, 1):
        for _ in range(derivative[axis]):
            z = along_axis(axis)(z)
    return z


def _add(blocks: Blocks, slot: Slot, derivative: Derivative, coefficient: Node) -> None:
    """Add a coefficient times a derivative of the test function to a linear form's blocks."""
    if coefficient is not ZERO:
        terms = blocks.setdefault((slot,), {})
        key = (derivative,)
        terms[key] = terms.get(key, ZERO) + coefficient


def _add_by_parts(
    inside: Blocks, on_sides: Blocks, slot: Slot, derivative: Derivative, coefficient: Node
) -> None:
    """Like `_add`, but move a first derivative from the test function to the coefficient."""
    if derivative in GRADIENT:
        axis = GRADIENT.index(derivative)
        normal = TANGENT[1], -TANGENT[0]
        _add(inside, slot, VALUE, -along_axis(axis)(coefficient))
        _add(on_sides, slot, VALUE, coefficient * normal[axis])
    elif derivative == DIVERGENCE:
        for axis in (0, 1):
            _add(inside, slot, FLUX[axis], -along_axis(axis)(coefficient))
        _add(on_sides, slot, OUTFLOW, coefficient)
    elif derivative not in EXCESS:  # The integration by parts has the whole derivative already.
        _add(inside, slot, derivative, coefficient)


def _sides_of(region: Region) -> Boundary:
    """The region of all the sides of a region's cells."""
    polygons = region.geometry.cells.polygons
    sides = entries_of(polygons.offsets, region.cells)
    cells = polygons.owners[sides]
    return Boundary(region.geometry, region.charts, cells, sides - polygons.offsets[cells])


def _rounding(blocks: Blocks, fraction: float, mesh_size: float) -> Blocks:
    """Replace each coefficient by a fraction of the size it would have if nothing cancelled."""
    nodes = list(nodes_in(blocks))
    symbols = symbols_in(nodes)
    distance = sum((apply("absolute", coordinate) for coordinate in CHART_COORDINATES), ZERO)

    def magnitude_of(symbol: Symbol) -> Node:
        if isinstance(symbol.source, DiscreteFunction | Parameter):
            return apply("absolute", leaf(symbol))
        if symbol.source is COORDINATE:
            return distance + mesh_size

        # Each entry of a geometric quantity has the rounding error of the whole quantity. An edge's
        # tangent also has the rounding error of the edge's end points.
        total = distance if symbol.source is TANGENT else ZERO
        for other in symbols:
            if dataclasses.replace(other, component=symbol.component) == symbol:
                total = total + apply("absolute", leaf(other))
        return total

    sizes = dict(zip(nodes, magnitudes(nodes, magnitude_of), strict=True))
    return {
        slots: {key: fraction * sizes[node] for key, node in terms.items()}
        for slots, terms in blocks.items()
    }
