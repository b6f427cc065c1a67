"""What a bilinear form makes of a candidate z: the linear form a(z, ·), or a(·, z), exactly.

The candidate enters by its formula, and not by its dofs. So a rotation has no strain at any point,
also where curved edges keep it out of the space. Terms between two fields are integrated by parts,
cell by cell. So a constant pressure leaves just its force on the edges, and none of the error that
the projections make in Green's formula. What is left is the candidate's *defect*. It vanishes to
rounding if, and only if, the equations leave the candidate free.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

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

LEFT = 0
RIGHT = 1
"""Whether a candidate stands for the test function, or for the trial function."""

ROUNDING = 1e-13
"""A defect that is this small beside the magnitude of its terms is zero."""

# The forces on an edge come from two cells, whose geometries agree less closely. The matrix holds
# a pressure by the square of such a force, which is then still far below rounding.
_ROUNDING_ON_EDGES = 1e-10


@dataclass(frozen=True)
class Defect:
    """A candidate's defect as a linear form, and the form of the rounding that it may hold."""

    value: Form
    rounding: Form

    @staticmethod
    def of(a: Form, candidate: Candidate, side: int, state: AnyState) -> "Defect":
        """The defect in a form, in which a `state` stands for the unknowns."""
        parts = [part for each in a.integrals for part in _parts(a, each, candidate, side, state)]
        # The forces on an edge cancel only if both cells, and the user's terms, share their points.
        has_sides = any(is_by_parts for *_, is_by_parts in parts)
        count = max(family.degree for family in a.families[0]) + 2 if has_sides else None
        forms = a.of([]), a.of([])
        for form in forms:
            form.rank = 1
            form.function_spaces = a.function_spaces[:1]
            form.families = a.families[:1]
        for integral, by_chart, is_by_parts in parts:
            share = _ROUNDING_ON_EDGES if is_by_parts else ROUNDING
            values = {chart: state.settled(blocks) for chart, blocks in by_chart.items()}
            if not any(values.values()):
                continue
            size = a.mesh.geometry.summary.size
            errors = {chart: _rounding(blocks, share, size) for chart, blocks in values.items()}
            rules = {chart: rule.with_side_points(count) for chart, rule in integral.rules.items()}
            for form, found in zip(forms, (values, errors), strict=True):
                integrands = {c: Integrand(ZERO, form.function_spaces, found[c]) for c in found}
                form.integrals.append(Integral(integral.region, integrands, rules, None, 0))
        return Defect(*forms)

    def assemble(self, cells: Array | None = None) -> tuple[Array, Array]:
        """The defect and its rounding in each owned row, from some cells or from all."""
        V = self.value.function_spaces[0]
        vectors = np.zeros((2, len(V.layout)))

        def add_value(tensors: Tensors) -> None:
            V.maps[tensors.components[0]].scatter(vectors[0], tensors.batch, tensors.values)

        def add_rounding(tensors: Tensors) -> None:
            # Basis functions change their signs, so each dof of a cell gets the largest entry.
            tensors.values[:] = np.abs(tensors.values).max(axis=1, keepdims=True)
            V.maps[tensors.components[0]].scatter(vectors[1], tensors.batch, tensors.values)

        if self.value.integrals:
            if cells is not None and self.value.needs_halo:
                halo = V.numbering(with_halo=True).maps[0]
                cells = np.pad(cells, (0, len(halo.offsets) - 1 - len(cells)))
            assemble([(self.value, add_value), (self.rounding, add_rounding)], only=cells)
            vectors = combine(V.layout, vectors.T, np.add).T
        return vectors[0, : V.layout.size_local], vectors[1, : V.layout.size_local]


def _parts(
    a: Form, integral: Integral, candidate: Candidate, side: int, state: AnyState
) -> Iterator[tuple[Integral, dict[int, Blocks], bool]]:
    """The defect's blocks in each chart: in the integral's region, and on its cells' sides."""
    fields = np.arange(len(a.families[0]))
    for span in vector_spans(a.function_spaces[0]):
        fields[span] = span[0]
    metrics = a.mesh.geometry.metrics
    inside = {}
    on_sides = {}
    for chart, integrand in integral.integrands.items():
        charts = divmod(chart, len(metrics)) if integral.region.measure == "dS" else [chart]
        values = [candidate.values(metrics[each].position) for each in charts]
        inside[chart], on_sides[chart] = own, sides = Blocks(), Blocks()
        for slots, terms in integrand.blocks.items():
            slot = slots[side]
            other = slots[1 - side]
            if slot.component not in candidate.components:
                continue
            z = ONE * values[slot.side][slot.component]  # type: ignore[operator]
            is_between = fields[slot.component] != fields[other.component]
            for key, coefficient in terms.items():
                term = state.opaque(coefficient) * on_side(_derivative(z, key[side]), slot.side)
                if is_between and integral.region.measure == "dx":
                    _add_by_parts(own, sides, other, key[1 - side], term)
                else:
                    _add(own, other, key[1 - side], term)
    yield integral, inside, False
    if any(on_sides.values()):
        yield dataclasses.replace(integral, region=_sides_of(integral.region)), on_sides, True


def _derivative(z: Node, derivative: Derivative) -> Node:
    if derivative in EXCESS:
        return ZERO
    if derivative == ALONG_SIDE:
        return along_axis(0)(z) * TANGENT[0] + along_axis(1)(z) * TANGENT[1]
    for axis in (0, 1):
        for _ in range(derivative[axis]):
            z = along_axis(axis)(z)
    return z


def _add(blocks: Blocks, slot: Slot, derivative: Derivative, term: Node) -> None:
    if term is not ZERO:
        terms = blocks.setdefault((slot,), {})
        terms[derivative,] = terms.get((derivative,), ZERO) + term


def _add_by_parts(own: Blocks, sides: Blocks, slot: Slot, derivative: Derivative, c: Node) -> None:
    """Add a term, but move a first derivative from the test function to its coefficient."""
    if derivative in GRADIENT:
        axis = GRADIENT.index(derivative)
        _add(own, slot, VALUE, -along_axis(axis)(c))
        _add(sides, slot, VALUE, c * (TANGENT[1], -TANGENT[0])[axis])
    elif derivative == DIVERGENCE:
        for axis in (0, 1):
            _add(own, slot, FLUX[axis], -along_axis(axis)(c))
        _add(sides, slot, OUTFLOW, c)
    elif derivative not in EXCESS:  # By parts, the derivative is whole already.
        _add(own, slot, derivative, c)


def _sides_of(region: Region) -> Boundary:
    polygons = region.geometry.cells.polygons
    sides = entries_of(polygons.offsets, region.cells)
    cells = polygons.owners[sides]
    return Boundary(region.geometry, region.charts, cells, sides - polygons.offsets[cells])


def _rounding(blocks: Blocks, share: float, size: float) -> Blocks:
    """A share of the magnitude of each coefficient, in a mesh of some size in its charts."""
    nodes = list(nodes_in(blocks))
    symbols = symbols_in(nodes)
    extent = sum((apply("absolute", each) for each in CHART_COORDINATES), ZERO)

    def of_symbol(symbol: Symbol) -> Node:
        if isinstance(symbol.source, DiscreteFunction | Parameter):
            return apply("absolute", leaf(symbol))
        if symbol.source is COORDINATE:
            return extent + size
        # The entries of a piece of geometry are rounded together, and a tangent with its ends.
        alike = (s for s in symbols if dataclasses.replace(s, component=symbol.component) == symbol)
        start = extent if symbol.source is TANGENT else ZERO
        return sum((apply("absolute", leaf(each)) for each in alike), start)

    found = dict(zip(nodes, magnitudes(nodes, of_symbol), strict=True))
    return {s: {key: share * found[c] for key, c in terms.items()} for s, terms in blocks.items()}
