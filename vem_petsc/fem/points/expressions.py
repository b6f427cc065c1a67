"""The values of UFL expressions at scattered points in known cells."""

from collections.abc import Sequence

import numpy as np
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.fem.points.values import in_batches
from vem_petsc.forms.expressions.translation import nodes_of
from vem_petsc.forms.fields import Argument, family_of
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array


class Evaluator:
    """Evaluates scalar expressions inside a mesh's cells. Nothing here communicates.

    As in an integral over cells, a function and its derivatives stand for their projections.
    """

    def __init__(self, msh: Mesh, expressions: Sequence[Expr]) -> None:
        self._geometry = msh.geometry
        self._programs = [
            Program(nodes_of(expression, msh, metric).item() for expression in expressions)
            for metric in msh.geometry.metrics
        ]
        program = self._programs[0]
        if any(isinstance(source, Argument) for source in program.inputs):
            raise FormError("a test or trial function has no values at points.")
        families = [family_of(leaf.value) for leaf in program.leaves]
        self._degree = max((family.degree for family in families if family), default=0)

    def __call__(self, cells: Array, relative: Array) -> Array:
        """The values (points, expressions). The points are given as in `LocatedPoints`."""
        values = np.empty((len(cells), len(self._programs[0].outputs)))
        for batch, point_sets in in_batches(self._geometry, cells, relative, self._degree):
            for rows, points in point_sets:
                shape = points.coordinates.shape[1:]
                for column, samples in enumerate(self._programs[batch.chart](points)):
                    values[rows, column] = from_lanes(np.broadcast_to(samples, shape))
        return values
