"""The functions that may be free: a constant in each component, and the rotations of a vector."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl

from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.function import Function
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import assemble
from vem_petsc.parallel.index_map import combine
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Candidate:
    """A function that is 1 in one component, or that turns two components about a point.

    Attributes:
        components: The one or the two components.
        axes: For a rotation, the coordinates that those stand for.
        centre: The point, in those coordinates.
        radius: The distance at which the rotation has the speed 1.
    """

    components: tuple[int, ...]
    axes: tuple[int, ...] = ()
    centre: tuple[float, ...] = ()
    radius: float = 1.0

    def values(self, x: Sequence) -> dict[int, object]:
        """Its components at a point, whose coordinates may be numbers or any expressions."""
        if not self.axes:
            return {self.components[0]: 1.0}
        a, b = ((x[axis] - c) / self.radius for axis, c in zip(self.axes, self.centre, strict=True))
        return dict(zip(self.components, (-b, a), strict=True))

    @property
    def magnitude(self) -> float:
        """The size of the numbers from which its values are computed."""
        return 1 + sum(map(abs, self.centre)) / self.radius

    def dofs(self, V: FunctionSpace, components: Array) -> Array:
        """Its owned dofs, given the component of each."""
        if not self.axes:
            return (components == self.components[0]).astype(float)
        return interpolant(V, self.expression(V))

    def expression(self, V: FunctionSpace) -> ufl.core.expr.Expr:
        """It as an expression with the shape of a space's functions."""
        values = self.values(ufl.SpatialCoordinate(V.mesh))
        entries = np.empty(len(V.entries), object)
        for entry, component in enumerate(V.entries):
            entries[entry] = values.get(component, 0.0)
        if not V.value_shape:
            return ufl.as_ufl(entries[0])
        return ufl.as_tensor(entries.reshape(V.value_shape).tolist())


def candidates_of(V: FunctionSpace, may_turn: bool) -> list[Candidate]:
    """The candidates in a space; the rotations only if its vectors `may_turn`. Collective."""
    found = [Candidate((c,)) for c, family in enumerate(V.families) if not family.is_tangent]
    dim = V.mesh.geometry.dim
    if not may_turn:
        return found
    low, high = bounds(V.mesh.comm, V.mesh.geometry.x[:, :dim])
    middle = (low + high) / 2
    radius = float((high - low).max())
    for span in vector_spans(V):
        for i, j in itertools.combinations(range(dim), 2):
            found.append(Candidate((span[i], span[j]), (i, j), (middle[i], middle[j]), radius))
    return found


def vector_spans(V: FunctionSpace) -> list[range]:
    """The components of each field that may be a vector in space, and is no flux."""
    dim = V.mesh.geometry.dim
    fields = zip(V.fields, V.spans, strict=True)
    shaped = [span for field, span in fields if field.shape == (dim,) and len(span) == dim]
    return shaped or V.vectors(dim)


def interpolant(V: FunctionSpace, expression: object) -> Array:
    """The owned dofs of an expression, or of a function."""
    function = Function(V)
    function.interpolate(expression)
    return function.x.array[: V.layout.size_local]


def integrals(V: FunctionSpace, expression: ufl.core.expr.Expr) -> Array:
    """The integral of an expression against each owned basis function."""
    local = np.zeros(len(V.layout))
    load = Form(ufl.inner(expression, ufl.TestFunction(V)) * ufl.dx)
    assemble([(load, vector_sink(local, V))])
    return combine(V.layout, local, np.add)[: V.layout.size_local]
