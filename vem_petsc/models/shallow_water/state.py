"""The functions that describe the water at one time."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc import fem
from vem_petsc.models.shallow_water.ground import Ground
from vem_petsc.models.shallow_water.inputs import Floats

# Water that is thinner than this share of its cell's diameter counts as dry, and has no momentum.
# Without friction, such a film would otherwise slide ever faster, and shorten the steps.
_DRY = 1e-8
# A linear function has its minimum at a corner, but a higher polynomial may dip between the points
# at which it is sampled. So it needs a wider margin above zero.
_LINEAR_MARGIN = 1e-6
_CURVED_MARGIN = 0.2


class State:
    """The unknowns, and the functions that the limiter derives from them.

    Attributes:
        order: The degree of the polynomials.
        unknown: The rise d (see `ground`), followed by the components of the momentum d u.
        level: The level of the water's surface above the datum. It is at least linear in a cell, so
            that a film feels the slope of its bed at order 0 too.
        mean_level: The mean of that level in each cell.
        cells: The operations on the polynomials of the unknown.
        dry_rise: For each cell, the rise below which it counts as dry.
        margin: The least rise at a cell's sample points, as a share of the cell's mean.
        momentum: The momentum as an expression.
        rise: The rise as an expression. It is never negative.
        full_velocity: The velocity as an expression, with its small error along the normal.
        velocity: The tangential part of that velocity.
    """

    def __init__(self, ground: Ground, order: int) -> None:
        msh = ground.mesh
        self.ground = ground
        self.order = order
        self._spaces: dict[object, fem.FunctionSpace] = {}
        self.unknown = self.function("shallow_water", order, (1 + ground.dim,))
        self.level = self.function("level", max(order, 1))
        self.mean_level = self.function("mean_level", 0)
        self.cells = fem.CellPolynomials(fem.functionspace(msh, ("DG", order)), ground.weight)
        self.dry_rise = _DRY * msh.h(2, np.arange(msh.topology.index_map(2).size_local))

        self.margin = _LINEAR_MARGIN if order < 2 else _CURVED_MARGIN

        signed_rise, *components = ufl.split(self.unknown)
        momentum = ufl.as_vector(components)
        self.rise = ufl.max_value(signed_rise, 0)
        self.momentum = momentum
        self.full_velocity = momentum * ufl.conditional(ufl.gt(signed_rise, 0), 1 / signed_rise, 0)
        self.velocity = ground.tangential(self.full_velocity)

    def function(self, name: str, degree: int, shape: tuple[int, ...] = ()) -> fem.Function:
        """A new DG function on the mesh."""
        element = "DG", degree, shape
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.ground.mesh, element)
        return fem.Function(self._spaces[element], name=name)

    def rise_dofs(self) -> Floats:
        """A view of the rise's dofs, as `fem.CellPolynomials` takes them."""
        return self.cells.dofs(self.unknown, 0)

    def momentum_dofs(self) -> list[Floats]:
        """A view of the dofs of each component of the momentum."""
        return [self.cells.dofs(self.unknown, 1 + i) for i in range(self.ground.dim)]

    def volumes(self) -> Floats:
        """The volume of water in each cell."""
        return self.cells.areas * self.cells.means(self.rise_dofs())


def norm(vector: Expr) -> Expr:
    """The length of a vector."""
    return ufl.sqrt(ufl.dot(vector, vector))
