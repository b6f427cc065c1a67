"""A linear problem, solved subdomain by subdomain."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import FormError
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.assemble import MatrixSink
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.sparsity import allocate
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, cell_subdomains
from vem_petsc.fem.petsc.jacobi.interface import Interface, times
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.solvers.linear import Options, Solver
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.options import option_names
from vem_petsc.parallel.runtime import PETSc, stage

_DEFAULTS = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_max_it": 500, "ksp_gmres_restart": 200}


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
        if self._V.scheme.degree == 0:
            raise FormError('("DG", 0) has no interface to iterate on; use LinearProblem.')
        options = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
        inner = {name[4:]: value for name, value in options.items() if name.startswith("sub_")}
        with stage("Subdomain setup"):
            self._parts = Decomposition(self._V, *cell_subdomains(self._V.mesh, subdomains))
            self._broken = allocate(self._parts.dofmap, self._parts.dofmap)
            self._interface = Interface(
                self._parts, self._broken, inner, petsc_options_prefix + "sub_"
            )
        size = self._interface.layout.size_local, self._interface.layout.size_global
        self._schur = PETSc.Mat().createPython((size, size), self._interface, self._comm)
        self._schur.setUp()
        self._solver = Solver(
            self._schur, _DEFAULTS, options, petsc_options_prefix, self._interface
        )
        given = {name.removeprefix(petsc_options_prefix.lower()) for name in option_names()}
        self._chosen = given | set(options)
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

    @stage("Interface iteration")
    def _solve(self, b: Array) -> Array:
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
        if self.solver.getType() != "richardson" or "ksp_richardson_self_scale" in self._chosen:
            return None
        return Richardson(self._comm, "ksp_richardson_scale" not in self._chosen)

    def _check_subdomains(self) -> None:
        state, self._state = self._state, None  # After a failure, the next solve starts afresh.
        self._interface.check()
        self._state = state
