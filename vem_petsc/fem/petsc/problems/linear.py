"""A linear problem, solved as one system."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.assemble import MatrixSink, create_matrix
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties, may_be_symmetric
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.solvers.linear import Solver, default_options
from vem_petsc.fem.petsc.solvers.options import Options, Settings
from vem_petsc.fem.petsc.solvers.residuals import row_sizes
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc


class LinearProblem(Problem):
    """Find u with a(u, v) = L(v) for all v.

    Where constants solve the homogeneous problem, u is the solution of zero mean.

    Args:
        a: The bilinear form.
        L: The linear form.
        bcs: The Dirichlet conditions.
        u: The function that takes the solution; a new one by default.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.
        form_compiler_options: Without effect, for DOLFINx's scripts.
        jit_options: Likewise.

    Attributes:
        A: The matrix, as of the last solve.
        solver: The KSP.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        u: Function | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
    ) -> None:
        super().__init__(a, L, bcs, u)
        self.A = create_matrix(self.a)
        defaults = default_options(self.A, may_be_symmetric(self.a))
        self._solver = Solver(self.A, defaults, Settings(petsc_options, petsc_options_prefix))
        self.solver = self._solver.ksp

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self.A.zeroEntries()
        return MatrixSink(self.A, [self._V.dofmap] * 2, [is_fixed] * 2)

    def _prepare(self, is_fixed: Array, properties: OperatorProperties) -> Array:
        matrix, pin = self.A, np.zeros(0)
        if self._floating.count:
            diagonal, matrix = self.A.getDiagonal(), self.A.copy()
            matrix.setAttr("dofmap", self.A.getAttr("dofmap"))
            pin = diagonal.array[:] = self._floating.point_pin(diagonal.array_r)
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        self.solver.setOperators(matrix)
        if reduce(self._comm, properties.is_advective, MPI.LOR):
            self._solver.avoid_multigrid()
        return pin

    def _row_sizes(self) -> Array:
        return row_sizes(self.solver.getOperators()[0])

    def _solve(self, b: Array) -> Array:
        x, right_side = self.A.createVecs()
        x.array[:], right_side.array[:] = self.x.array_r, b  # For -ksp_initial_guess_nonzero.
        self._solver.solve(right_side, x, self._is_symmetric)
        return x.array_r.copy()
