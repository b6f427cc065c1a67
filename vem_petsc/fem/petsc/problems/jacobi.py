"""A linear problem, solved subdomain by subdomain."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.assemble import MatrixSink
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.sparsity import allocate
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, cell_subdomains
from vem_petsc.fem.petsc.jacobi.interface import Interface, times
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.solvers.linear import Solver
from vem_petsc.fem.petsc.solvers.options import Options, Settings
from vem_petsc.fem.petsc.solvers.residuals import backward_error, row_sizes
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.runtime import PETSc, stage

_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-11,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 200,
    "ksp_gmres_cgs_refinement_type": "refine_always",
}
_TIGHT = 1.01e-9  # The backward error that those allow.
_MAX_RESTARTS = 2


class JacobiProblem(Problem):
    """Find u with a(u, v) = L(v) for all v, by an iteration between subdomains.

    Each subdomain has its own matrix and solvers on its own group of ranks. In a sweep all
    solve at once and exchange interface data alone. The limit is `LinearProblem`'s solution.

    Args:
        a: The bilinear form.
        L: The linear form.
        bcs: The Dirichlet conditions.
        subdomains: Cell tags, each of whose values is a subdomain; by default each chart is one.
        u: The function that takes the solution; a new one by default.
        petsc_options: Options for this problem alone, without the prefix. Those of the
            subdomains' solvers start with `sub_`. The command line overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.

    Attributes:
        solver: The KSP of the interface iteration; `-ksp_type richardson` is plain Jacobi.
        sweeps: The number of its iterations in the last solve.
    """

    _needs_strengths = True

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        subdomains: MeshTags | None = None,
        u: Function | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        super().__init__(a, L, bcs, u)
        if not self._V.family.is_continuous:
            raise FormError(
                "a discontinuous space has no interface to iterate on; use LinearProblem."
            )
        settings = Settings(petsc_options, petsc_options_prefix)
        with stage("Subdomain setup"):
            self._parts = Decomposition(self._V, *cell_subdomains(self._V.mesh, subdomains))
            self._broken = allocate(self._parts.dofmap, self._parts.dofmap)
            self._interface = Interface(self._parts, self._broken, settings)
        size = self._interface.layout.size_local, self._interface.layout.size_global
        context = self._interface.context()
        self._schur = PETSc.Mat().createPython((size, size), context, self._comm)
        self._schur.setUp()
        self._solver = Solver(self._schur, _DEFAULTS, settings, context)
        self.solver, self.sweeps = self._solver.ksp, 0

    @property
    def A(self) -> PETSc.Mat:
        """The glued matrix as of the last solve. It is made on request: the solve needs none."""
        return self._broken.ptap(self._parts.copies)

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._broken.zeroEntries()
        parts = self._parts
        fixed = parts.copy_to_cells(is_fixed)
        fixed[: parts.dofmap.index_map.size_local] = self._is_fixed = parts.copy_to_rows(is_fixed)
        return MatrixSink(self._broken, [parts.dofmap] * 2, [fixed] * 2)

    @stage("Subdomain setup")
    def _prepare(self, is_fixed: Array, properties: OperatorProperties) -> Array:
        return self._interface.update(
            self._is_fixed, properties.strengths, self._floating, self._is_symmetric
        )

    def _row_sizes(self) -> Array:
        return times(self._parts.copies, row_sizes(self._broken), True)

    def _is_tight(self) -> bool:
        return self._tolerance() <= _TIGHT

    def _tolerance(self) -> float:
        return max(self._solver.tolerance, self._interface.tolerance)

    def _refine(self, u: Array, b: Array, is_free: Array) -> None:
        sweeps = self.sweeps
        super()._refine(u, b, is_free)
        self.sweeps = sweeps

    @stage("Interface iteration")
    def _solve(self, b: Array) -> Array:
        """Iterate, and start again from the residual of the whole system if that is too large."""
        u, sweeps, sizes = self._iterate(b), self.sweeps, self._row_sizes()
        for restarts in itertools.count():
            residual = b - self._interface.product(u)
            error = backward_error(self._comm, residual, u, b, sizes)
            if error <= self._tolerance():
                return u
            if restarts == _MAX_RESTARTS:
                break
            u += self._iterate(residual)
            self.sweeps = sweeps = sweeps + self.sweeps
        raise ConvergenceError(
            f"the interface iteration ({self.solver.getType()}) stopped with a true residual of "
            f"{error:.2g}. Use the default -{self._solver.settings.prefix}ksp_type fgmres, other "
            "subdomains, or LinearProblem."
        )

    def _iterate(self, b: Array) -> Array:
        interface, load = self._interface, times(self._parts.copies, b)
        x, jump = self._schur.createVecs()
        broken = interface.extend(np.zeros(x.local_size), load)
        self._check_subdomains()
        if x.size:
            jump.array[:] = b[interface.dofs] - interface.flux(broken)
            interface.richardson = self._richardson()
            try:
                self._solver.solve(jump, x)
            finally:
                self.sweeps, interface.richardson = self.solver.getIterationNumber(), None
                self._check_subdomains()
            broken = interface.extend(x.array_r, load)
            self._check_subdomains()
        return interface.join(broken)

    def _richardson(self) -> Richardson | None:
        is_chosen = self._solver.settings.is_chosen
        if self.solver.getType() != "richardson" or is_chosen("ksp_richardson_self_scale"):
            return None
        return Richardson(self._comm, not is_chosen("ksp_richardson_scale"))

    def _check_subdomains(self) -> None:
        state, self._state = self._state, None  # After a failure, the next solve starts afresh.
        self._interface.check()
        self._state = state
