"""A linear problem, solved subdomain by subdomain."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.petsc.assembly.couplings import Couplings
from vem_petsc.fem.petsc.assembly.hierarchy import Hierarchy
from vem_petsc.fem.petsc.assembly.insertion import MatrixSink
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.sparsity import allocate, coupled_lists
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, cell_subdomains
from vem_petsc.fem.petsc.jacobi.interface import Interface
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.solvers.linear import Solver
from vem_petsc.fem.petsc.solvers.options import Options, Settings
from vem_petsc.fem.petsc.solvers.pairs import multipliers
from vem_petsc.fem.petsc.solvers.residuals import RowSizes, times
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
        a: The bilinear form, or a list of rows of them. All its fields must be continuous.
        L: The linear form, or a list of them.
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
        u: Any = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        super().__init__(a, L, bcs, u)
        V, couplings = self._V, Couplings.of([self.a])
        if not all(family.is_continuous for family in V.families):
            raise FormError(
                'a discontinuous field, such as ("DG", k), has no interface to iterate on; use '
                "LinearProblem."
            )
        if any(integral.region.measure == "dS" for integral in self.a.integrals):
            raise FormError(
                "JacobiProblem cannot share out dS among subdomains; use LinearProblem."
            )
        couplings.inside |= {(c, c) for c in range(len(V.maps))}
        settings = Settings(petsc_options, petsc_options_prefix)
        with stage("Subdomain setup"):
            self._parts = Decomposition(V, *cell_subdomains(V.mesh, subdomains))
            broken = self._parts.numbering
            self._broken = allocate(
                broken, broken, coupled_lists(V.mesh, broken, broken, couplings)
            )
            self._broken.setAttr("hierarchy", Hierarchy.of(V, V.mesh, broken.maps, couplings))
            self._hierarchy = Hierarchy.of(V, V.mesh, V.maps, couplings)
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

    def _matrix(self) -> PETSc.Mat:
        return self.A

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._broken.zeroEntries()
        parts = self._parts
        fixed = parts.copy_to_cells(is_fixed)
        fixed[: parts.layout.size_local] = self._is_fixed = parts.copy_to_rows(is_fixed)
        return MatrixSink(self._broken, [parts.numbering] * 2, [fixed] * 2)

    @stage("Subdomain setup")
    def _prepare(self, is_fixed: Array, properties: OperatorProperties) -> None:
        hierarchy, is_free = self._broken.getAttr("hierarchy"), ~self._is_fixed
        diagonal = self._broken.getDiagonal().array_r * is_free
        is_empty = multipliers(hierarchy, diagonal, self._comm)
        if hierarchy.is_system and (is_empty > multipliers(hierarchy, is_free, self._comm)).any():
            raise FormError(
                "JacobiProblem cannot take a multiplier, such as a pressure, that has no term of "
                "its own: its subdomains' problems would be singular. Use LinearProblem."
            )
        self._interface.update(
            self._is_fixed, properties.strengths, self._null_space, self._is_symmetric
        )

    def _row_sizes(self) -> RowSizes:
        summed = functools.partial(times, self._parts.copies, transposed=True)
        return RowSizes.of(self._broken).mapped(summed, self._hierarchy)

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
            error = sizes.backward_error(residual, u, b)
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
