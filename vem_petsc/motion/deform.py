"""Make a mesh whose position is an expression on another mesh."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import FormError, MeshError
from vem_petsc.forms.expressions.translation import ORIENTATION, nodes_of
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.mesh.embedding import Motion
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.motion.fields import FunctionField
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.deformed import DeformedMetric
from vem_petsc.surface.points import PARAMETERS
from vem_petsc.symbolic.calculus import COORDINATE
from vem_petsc.symbolic.graph import Node, Symbol, substitute_all, symbols_in


def deform(msh: Mesh, position: Expr | Sequence[Expr | float]) -> Mesh:
    """A mesh with the same cells, tags and dof numbers, at a position that may change.

    The new mesh follows the values of the constants and the functions in `position`. Assembly,
    point values and output always use the present values. If these fold the surface, they raise
    `MeshError`.

    Args:
        msh: The mesh, which stays as it is.
        position: A UFL vector on `msh`, of two entries for a plane or three for a surface. It may
            read the point, constants, and the values of ("VEM", k) functions.
    """
    if not isinstance(msh, Mesh):
        raise TypeError(f"deform takes a Mesh and a position, not {type(msh).__name__}.")
    geometry = msh.geometry
    with stage("Mesh"):
        # The parameters of a cell are the old ones, its orientation, and the fields' polynomials.
        num_old = int(reduce(msh.comm, geometry.cells.parameters.shape[1], MPI.MAX))
        with collective(msh.comm):
            positions = _translated(msh, position)
            symbols = symbols_in(node for nodes in positions for node in nodes)
            fields = _fields(msh, symbols, first=num_old + 1)

        inherited = geometry.embedding.motion
        constants = [symbol.source for symbol in symbols if isinstance(symbol.source, Parameter)]
        constants = list(dict.fromkeys(constants))
        for constant in constants:
            constant.moves_mesh = True
        motion = Motion(
            list(dict.fromkeys([*inherited.constants, *constants])), [*inherited.fields, *fields]
        )

        replacements = {ORIENTATION[0].value: PARAMETERS[num_old]} | _polynomial_nodes(fields)
        polynomials = [field.polynomial for field in motion.fields]
        metrics = [
            DeformedMetric(substitute_all(nodes, replacements.get), reference, polynomials)
            for nodes, reference in zip(positions, geometry.metrics, strict=True)
        ]
        cells = geometry.cells
        old = cells.parameters.reshape(len(cells), num_old)
        room = np.zeros((len(cells), sum(field.polynomial.width for field in fields)))
        return msh.deformed(metrics, np.column_stack([old, cells.signs, room]), motion)


def _translated(msh: Mesh, position: Expr | Sequence[Expr | float]) -> list[list[Node]]:
    """The nodes of a user's position, in each of the mesh's charts."""
    if msh.geometry.is_intrinsic:
        raise MeshError("a surface that has only a metric has no position to deform.")
    advice = "give a UFL vector of two or three entries, such as 2 * ufl.SpatialCoordinate(msh)"
    if isinstance(position, list | tuple):
        position = ufl.as_vector(position)
    if not isinstance(position, Expr):
        raise TypeError(f"the position is a {type(position).__name__}; {advice}.")
    if position.ufl_shape not in ((2,), (3,)):
        raise FormError(f"the position has the shape {position.ufl_shape}; {advice}.")
    return [list(nodes_of(position, msh, metric)) for metric in msh.geometry.metrics]


def _fields(msh: Mesh, symbols: Iterable[Symbol], first: int) -> list[FunctionField]:
    """A field for each function and each order among the symbols of a position.

    The fields' parameters start at the number `first`.
    """
    of_surface = {source for metric in msh.geometry.metrics for source in metric.sources}
    of_surface |= {COORDINATE, PARAMETERS, ORIENTATION}
    components: dict[tuple[DiscreteFunction, int], list[int]] = {}
    for symbol in symbols:
        source = symbol.source
        if isinstance(source, DiscreteFunction):
            family = source.families[symbol.component]
            if not family.is_continuous or symbol.derivative != VALUE:
                raise FormError(
                    f"the position reads a derivative or a discontinuous value of {str(source)!r}, "
                    'which would tear the surface; interpolate it into a ("VEM", k) space first.'
                )
            components.setdefault((source, family.degree), []).append(symbol.component)
        elif source not in of_surface and not isinstance(source, Parameter):
            raise FormError("the position may read only the point, constants and functions.")

    # The order of the symbols may differ between the ranks, but that of the fields must not.
    fields = []
    for key in sorted(components, key=lambda key: (key[0].count(), key[1])):
        fields.append(FunctionField(key[0], sorted(components[key]), msh.geometry, first))
        first += fields[-1].polynomial.width
    return fields


def _polynomial_nodes(fields: Sequence[FunctionField]) -> dict[Symbol, Node]:
    """The node of a polynomial that stands for each symbol of the fields' functions."""
    return {
        Symbol(field.function, component): node
        for field in fields
        for component, node in zip(field.components, field.polynomial.components, strict=True)
    }
