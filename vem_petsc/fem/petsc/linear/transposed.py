"""Solve with the transpose of a problem's matrix, for an adjoint. Arrays hold owned dofs."""

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.operators import Operator
from vem_petsc.fem.assembly.residual import constrain
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.condensation.reduction import with_shift
from vem_petsc.fem.petsc.linear.regime import defeats_multigrid
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.utilities.arrays import Array


def solve_transposed(solver: LinearSolver, null_space: NullSpace | None, b: Array) -> Array:
    """Solve Aᵀ x = b. The solver holds A, made nonsingular by the pins of any null space.

    If there is a null space, the result is the solution that is orthogonal to it in L².
    """

    def solve(values: Array) -> Array:
        x, load = solver.system.matrix.createVecs()
        load.array[:] = values
        x.zeroEntries()
        if not solver.run(load, x, transposed=True):
            raise ConvergenceError(
                f"for the adjoint equation, {solver.failure()}. The matrix may be singular at "
                f"this solution; see -{solver.options.prefix}ksp_monitor."
            )
        return x.array_r.copy()

    if null_space is None:
        return solve(b)
    return null_space.transposed().solve(b, solve, solve).solution


def solve_afresh(
    operator: Operator,
    layout: RowLayout,
    is_free: Array,
    null_space: NullSpace | None,
    options: ProblemOptions,
    b: Array,
) -> Array:
    """Like `solve_transposed`, but assemble an operator's matrix and make a new solver for it.

    The rows and columns that `is_free` does not mark get homogeneous Dirichlet conditions.
    """
    free_garbage(operator.form.mesh.comm)
    A = operator.assemble().copy()
    constrain(A, is_free)
    if null_space is not None:
        null_space = NullSpace(null_space.found)  # The new matrix needs pins of its own.
        A = with_shift(A, null_space.pin_matrix(A))

    properties = operator.properties
    is_hard = defeats_multigrid(operator.form.mesh, layout, [(1.0, properties)])
    system = System(A, layout, is_free, properties.is_symmetric, is_hard)
    return solve_transposed(LinearSolver(system, options), null_space, b)
