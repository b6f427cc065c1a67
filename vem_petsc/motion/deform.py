"""Make a mesh whose position is an expression on another mesh."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import FormError, MeshError
from vem_petsc.forms.expressions.translation import ORIENTATION, nodes_of
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.forms.lifting import lifted_expression
from vem_petsc.forms.placement import Reads
from vem_petsc.mesh.embedding import STILL, Input, Motion
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.motion.fields import FunctionField
from vem_petsc.motion.ribbon import RibbonField, ribbon_of, sides_along
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.submesh.curve import Curve
from vem_petsc.surface.deformed import DeformedMetric
from vem_petsc.surface.points import PARAMETERS
from vem_petsc.symbolic.calculus import COORDINATE
from vem_petsc.symbolic.graph import Node, Symbol, substitute_all, symbols_in


def deform(msh: Mesh, position: Expr | Sequence[Expr | float]) -> Mesh:
    """A mesh with the same cells, tags and dof numbers, at a position that may change.

    The new mesh follows the values of the constants and the functions in `position`. Assembly,
    point values and output always use the present values. If these fold the surface, they raise
    `MeshError`.

    A submesh moves by itself, and the new mesh can no longer be in one form with the parent.

    Args:
        msh: The mesh, which stays as it is.
        position: A UFL vector on `msh`, of two entries for a plane or three for a surface. It may
            read the point, constants, and the values of ("VEM", k) functions.
    """
    if not isinstance(msh, Mesh):
        raise TypeError(f"deform takes a Mesh and a position, not {type(msh).__name__}.")
    if isinstance(msh, Curve):
        with stage("Mesh"):
            return _deformed_curve(msh, position)

    geometry = msh.geometry
    with stage("Mesh"):
        # The parameters of a cell are the old ones, its orientation, and the fields' polynomials.
        num_old = int(reduce(msh.comm, geometry.cells.parameters.shape[1], MPI.MAX))
        with collective(msh.comm):
            positions = _translated(msh, position)
            symbols = symbols_in(node for nodes in positions for node in nodes)
            fields = _fields(msh, symbols, first=num_old + 1)

        inherited = geometry.embedding.motion.fields
        motion = Motion(_moving_constants(msh, symbols), [*inherited, *fields])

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


def _deformed_curve(curve: Curve, position: Expr | Sequence[Expr | float]) -> Curve:
    """The curve on a deformed ribbon, which leaves its parent where it is."""
    root = curve.root
    with collective(curve.comm):
        vector = _checked(curve, position)
    vector = lifted_expression(vector)
    with collective(curve.comm):
        positions = [list(nodes_of(vector, root, m, True, True)) for m in root.geometry.metrics]
        nodes = [node for of_chart in positions for node in of_chart]
        symbols = symbols_in(nodes)
        _functions_read(root, symbols)
    Reads.of_nodes(nodes).check_sides(root, sides_along(curve))

    ribbon = ribbon_of(curve)
    old = ribbon.geometry.cells.parameters
    field = RibbonField(curve, positions, first=old.shape[1])
    with collective(curve.comm):
        parameters = np.hstack([old, field.state().parameters])
    motion = STILL if field.is_constant else Motion(_moving_constants(root, symbols), [field])
    polynomial = field.polynomial
    metric = DeformedMetric(list(polynomial.components), ribbon.geometry.metrics[0], [polynomial])
    ribbon = ribbon.deformed([metric], parameters, motion)

    # The first side of each triangle is on the curve, and the edges come in the curve's order.
    edges = np.unique(ribbon.topology.side_edges[::3])
    vertices = np.empty(len(curve.topology.index_map(0)), np.int64)
    vertices[curve.topology.edge_vertices] = ribbon.topology.edge_vertices[edges]
    return curve.on(ribbon, vertices, edges)


def _moving_constants(msh: Mesh, symbols: Iterable[Symbol]) -> list[Input]:
    """The constants that move a mesh already, and those among the symbols of a new position."""
    constants = [symbol.source for symbol in symbols if isinstance(symbol.source, Parameter)]
    for constant in constants:
        constant.moves_mesh = True
    return list(dict.fromkeys([*msh.geometry.embedding.motion.constants, *constants]))


def _translated(msh: Mesh, position: Expr | Sequence[Expr | float]) -> list[list[Node]]:
    """The nodes of a user's position, in each of the mesh's charts."""
    vector = _checked(msh, position)
    return [list(nodes_of(vector, msh, metric)) for metric in msh.geometry.metrics]


def _checked(msh: Mesh, position: Expr | Sequence[Expr | float]) -> Expr:
    """A user's position as a UFL vector."""
    if msh.geometry.is_intrinsic:
        raise MeshError("a surface that has only a metric has no position to deform.")
    advice = "give a UFL vector of two or three entries, such as 2 * ufl.SpatialCoordinate(msh)"
    if isinstance(position, list | tuple):
        position = ufl.as_vector(position)
    if not isinstance(position, Expr):
        raise TypeError(f"the position is a {type(position).__name__}; {advice}.")
    if position.ufl_shape not in ((2,), (3,)):
        raise FormError(f"the position has the shape {position.ufl_shape}; {advice}.")
    return position


def _fields(msh: Mesh, symbols: Iterable[Symbol], first: int) -> list[FunctionField]:
    """A field for each function and each order among the symbols of a position.

    The fields' parameters start at the number `first`.
    """
    components = _functions_read(msh, symbols)

    # The order of the symbols may differ between the ranks, but that of the fields must not.
    fields = []
    for key in sorted(components, key=lambda key: (key[0].count(), key[1])):
        fields.append(FunctionField(key[0], sorted(components[key]), msh.geometry, first))
        first += fields[-1].polynomial.width
    return fields


def _functions_read(
    msh: Mesh, symbols: Iterable[Symbol]
) -> dict[tuple[DiscreteFunction, int], list[int]]:
    """The components that a position reads of each function and order. Refuse any other symbol."""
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
    return components


def _polynomial_nodes(fields: Sequence[FunctionField]) -> dict[Symbol, Node]:
    """The node of a polynomial that stands for each symbol of the fields' functions."""
    return {
        Symbol(field.function, component): node
        for field in fields
        for component, node in zip(field.components, field.polynomial.components, strict=True)
    }
