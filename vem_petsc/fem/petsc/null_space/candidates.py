"""The candidates for a null vector: a constant in each component, and a vector's rotations."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.function import Function
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import assemble
from vem_petsc.parallel.index_map import combine
from vem_petsc.symbolic.graph import Node
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Candidate:
    """A function that is 1 in one component, or a rotation of two components about a point.

    Attributes:
        components: The one component of a constant, or the two of a rotation.
        axes: For a rotation, the coordinate axes along which the two components point.
        centre: The centre of the rotation on those axes.
        radius: The distance from the centre at which the rotation has the length 1.
    """

    components: tuple[int, ...]
    axes: tuple[int, ...] = ()
    centre: tuple[float, ...] = ()
    radius: float = 1.0

    def values(self, x: Sequence[Node] | Expr) -> dict[int, Node | Expr | float]:
        """The values of the nonzero components at a point x, given in nodes or in UFL."""
        if not self.axes:
            return {self.components[0]: 1.0}
        a, b = ((x[axis] - c) / self.radius for axis, c in zip(self.axes, self.centre, strict=True))
        first, second = self.components
        return {first: -b, second: a}

    @property
    def magnitude(self) -> float:
        """The size of the terms that make up the values. It sets the values' rounding error."""
        return 1 + sum(abs(coordinate) for coordinate in self.centre) / self.radius

    def dofs(self, V: FunctionSpace, components: Array) -> Array:
        """The owned dofs of the candidate, given the component of each dof."""
        if not self.axes:
            return (components == self.components[0]).astype(float)
        return interpolant(V, self.expression(V))

    def expression(self, V: FunctionSpace) -> Expr:
        """The candidate as a UFL expression with the shape of a space's functions."""
        values = self.values(ufl.SpatialCoordinate(V.mesh))
        entries = np.empty(len(V.entries), object)
        for entry, component in enumerate(V.entries):
            entries[entry] = values.get(component, 0.0)
        if not V.value_shape:
            return ufl.as_ufl(entries[0])
        return ufl.as_tensor(entries.reshape(V.value_shape).tolist())


def candidates_of(V: FunctionSpace, with_rotations: bool) -> list[Candidate]:
    """The candidates in a space. H(div) and H(curl) fields have none. Collective."""
    candidates = [Candidate((c,)) for c, family in enumerate(V.families) if not family.is_tangent]
    if not with_rotations:
        return candidates

    dim = V.mesh.geometry.dim
    low, high = bounds(V.mesh.comm, V.mesh.geometry.x[:, :dim])
    middle = (low + high) / 2
    radius = float((high - low).max())
    for span in vector_spans(V):
        for i, j in itertools.combinations(range(dim), 2):
            rotation = Candidate(
                components=(span[i], span[j]),
                axes=(i, j),
                centre=(middle[i], middle[j]),
                radius=radius,
            )
            candidates.append(rotation)
    return candidates


def vector_spans(V: FunctionSpace) -> list[range]:
    """The components of each field that may be a vector in space, and is not a flux.

    Unlike `FunctionSpace.vectors`, this list includes discontinuous fields.
    """
    dim = V.mesh.geometry.dim
    fields = zip(V.fields, V.spans, strict=True)
    spans = [span for field, span in fields if field.shape == (dim,) and len(span) == dim]
    return spans or V.vectors(dim)


def interpolant(V: FunctionSpace, expression: object) -> Array:
    """The owned dofs of anything that `Function.interpolate` takes."""
    function = Function(V)
    function.interpolate(expression)
    return function.x.array[: V.layout.size_local]


def integrals(V: FunctionSpace, expression: Expr) -> Array:
    """The integral of an expression against each owned basis function."""
    local = np.zeros(len(V.layout))
    v = ufl.TestFunction(V)
    if any(V.supports):
        # Each entry is integrated over its own submesh.
        terms = []
        for index, component in zip(np.ndindex(V.value_shape), V.entries, strict=True):
            support = V.supports[component]
            terms.append(expression[index] * v[index] * ufl.dx(support.mesh if support else V.mesh))
        load = Form(sum(terms))
    else:
        load = Form(ufl.inner(expression, v) * ufl.dx)
    assemble([(load, vector_sink(local, V))])
    return combine(V.layout, local, np.add)[: V.layout.size_local]
