"""An eigenvalue problem, solved by SLEPc."""

import copy
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.projectors import GRADIENT
from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.assemble import of_rank
from vem_petsc.fem.bcs import DirichletBC, checked_bcs, constrained
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.residual import Operator
from vem_petsc.fem.petsc.solvers.linear import Options, direct_options, reason_name
from vem_petsc.fem.petsc.solvers.pencil import is_definite, solve_densely
from vem_petsc.fem.space import same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.forms.tensors import SpectralScheme, Tensors
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.options import option_names, temporary_options
from vem_petsc.parallel.runtime import MPI, PETSc, stage

_ROOM, _FEW = 6, 10  # A Krylov space may run out of directions below _ROOM (count + _FEW).
_MAX_SHIFTS = 30
_UNBOUNDED = "the eigenvalues have no lower bound; check the signs in a."
_DEFLATING = ("krylovschur", "arnoldi", "lanczos", "power", "arpack", "gd", "jd", "rqcg", "lobpcg")
_WHICH = ("eps_largest", "eps_smallest", "eps_target_", "eps_all", "eps_interval")
_SAME = 1e-8  # Eigenvalues this close, relative to their distance from the shift, are one.


def _import_slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            f"EigenProblem needs slepc4py ({error}). Load the one that belongs to your PETSc "
            "(conda install slepc4py, or spack install py-slepc4py), or pip install slepc4py; "
            "pip install 'vem-petsc[binary]' brings PETSc and SLEPc together."
        ) from error
    return SLEPc


class EigenProblem:
    """Find λ and u with a(u, v) = λ m(u, v) for all v.

    A stabilised mass term would give each cell modes of its own among the true ones. So here
    it has just enough stabilisation to be definite, which puts those modes above all others.

    Args:
        a: A symmetric bilinear form.
        m: A symmetric one that is never negative. It may vanish in places, as `u * v * ds` does.
        bcs: Dirichlet conditions. The eigenfunctions vanish there, whatever the values.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.

    Attributes:
        solver: The EPS. Its matrices have no rows for Dirichlet dofs.
    """

    def __init__(
        self,
        a: Any,
        m: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        self._slepc = _import_slepc()
        self.a, self.m = of_rank(a, 2), of_rank(m, 2)
        self._V = V = self.a.function_spaces[1]
        if not all(same_dofs(V, W) for W in (*self.a.function_spaces, *self.m.function_spaces)):
            raise FormError("the test and trial functions of a and m must share one space.")
        self.bcs, self._comm = checked_bcs(V, bcs), V.mesh.comm
        PETSc.garbage_cleanup(self._comm)  # Frees, in one order on all ranks, earlier problems.

        self._prefix = prefix = petsc_options_prefix
        self._users = {n.lstrip("-").lower(): v for n, v in (petsc_options or {}).items()}
        given = (name for name in option_names() if name.startswith(prefix.lower()))
        self._chosen = {name[len(prefix) :] for name in given} | set(self._users)
        self.solver = self._slepc.EPS().create(self._comm)
        self.solver.setOptionsPrefix(prefix or None)
        self.solver.setProblemType(self._slepc.EPS.ProblemType.GHEP)
        self._options = self._defaults() | self._users
        with temporary_options(self._options, prefix):
            self.solver.setFromOptions()
        self._operators = [Operator(_spectral(each), _Signs) for each in (self.a, self.m)]

    def _defaults(self) -> dict[str, Any]:
        """Shift and invert. One factorisation serves hundreds of solves, and so beats multigrid."""
        with temporary_options(self._users, self._prefix):
            read = PETSc.Options(self._prefix or None).getString
            kind, transform = read("eps_type", "krylovschur"), read("st_type", "sinvert")
        is_preconditioned = kind in ("gd", "jd", "lobpcg", "rqcg")
        defaults: dict[str, Any] = {"eps_tol": 1e-10}
        if not any(name.startswith(_WHICH) for name in self._chosen):
            is_minimizing = kind in ("lobpcg", "rqcg", "lapack") or transform == "shift"
            defaults["eps_smallest_real" if is_minimizing else "eps_target_magnitude"] = True
        linear: dict[str, Any] = {"ksp_rtol": 1e-12, "pc_factor_zeropivot": 1e-300}
        if "st_pc_type" not in self._chosen:
            linear |= direct_options(self._comm, self._V.dofmap.index_map.size_global)
            linear["telescope_pc_factor_zeropivot"] = 1e-300
        if is_preconditioned:
            defaults["eps_conv_norm"] = True  # A relative test would never accept λ = 0.
        elif kind != "lapack":
            defaults["st_type"] = "sinvert"
            linear["ksp_type"] = "gmres" if "st_pc_type" in self._chosen else "preonly"
        return defaults | {f"st_{name}": value for name, value in linear.items()}

    def solve(self, count: int) -> tuple[Array, list[Function]]:
        """The `count` lowest eigenvalues, ascending and with their repeats, and their functions.

        The functions are orthonormal in m. With `-eps_target`, the values are those nearest to it.

        Raises:
            ConvergenceError: If SLEPc does not find so many.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count must be a positive integer, not {count!r}.")
        index_map = self._V.dofmap.index_map
        free = np.flatnonzero(~constrained(self._V, self.bcs)[: index_map.size_local])
        A, M = self._assemble(index_map.local_range[0] + free)
        has_mass = M.getDiagonal().array_r > 0
        most = int(reduce(self._comm, has_mass.sum()))
        if count > most:
            raise ValueError(f"there are at most {most} eigenvalues, not {count}; refine the mesh.")
        with stage("Solve"):
            shift = self._shift_below(A, M)
            is_ours = not any(name.startswith(("eps_", "st_")) for name in self._chosen)
            cells = self._V.mesh.topology.index_map(2).size_global
            rank = min(most, cells * dimension(self._V.scheme.degree))  # Of M, roughly.
            if is_ours and rank < _ROOM * (count + _FEW):
                values, vectors = solve_densely(A, M, shift, has_mass, count)
            else:
                values, vectors = self._iterate(A, M, shift, count)

        functions = [Function(self._V, name=f"mode_{i}") for i in range(count)]
        for function, vector in zip(functions, vectors, strict=True):
            function.x.array[free] = vector
            function.x.scatter_forward()
        return values, functions

    def _assemble(self, rows: Array) -> list[PETSc.Mat]:
        """The matrices of a and m in some rows, and in those columns."""
        matrices = [operator.assemble() for operator in self._operators]
        for name, operator in zip("am", self._operators, strict=True):
            if not reduce(self._comm, operator.properties.is_symmetric, MPI.LAND):
                raise FormError(f"{name} must be symmetric, so that the eigenvalues are real.")
        if reduce(self._comm, self._operators[0].properties.is_unbounded, MPI.LOR):
            raise FormError(_UNBOUNDED)
        diagonal = matrices[1].getDiagonal()
        if diagonal.min()[1] < 0 or diagonal.max()[1] <= 0:
            raise FormError("m must be positive somewhere and negative nowhere, as u * v * dx is.")
        kept = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), self._comm)
        return [matrix.createSubMatrix(kept, kept) for matrix in matrices]

    def _shift_below(self, A: PETSc.Mat, M: PETSc.Mat) -> float:
        """A number below all eigenvalues. By Weyl's law the first try is of the lowest's size."""
        shift = -(A.getDiagonal().norm(PETSc.NormType.N1) or 1) / M.getDiagonal().sum() / A.size[0]
        if "eps_target" in self._chosen or not reduce(
            self._comm, self._operators[0].properties.may_be_negative, MPI.LOR
        ):
            return shift
        for _ in range(_MAX_SHIFTS):
            if is_definite(A, M, shift):
                return 1.25 * shift  # Clear of an eigenvalue that the last try just missed.
            shift *= 4
        raise FormError(_UNBOUNDED)

    def _iterate(self, A: PETSc.Mat, M: PETSc.Mat, shift: float, count: int) -> tuple[Array, Array]:
        """Run SLEPc again, apart from all that it has found, until no more are wanted.

        From one start vector, a Krylov method finds just one copy of a multiple eigenvalue.
        """
        eps, Which = self.solver, self._slepc.EPS.Which
        eps.setOperators(A, M)
        if "eps_target" not in self._chosen:
            eps.setTarget(shift)
            if eps.getST().getType() == "precond":
                eps.getST().setShift(shift)
        random, start = np.random.default_rng(self._comm.rank), A.createVecRight()
        values, vectors = np.zeros(0), list[PETSc.Vec]()
        which, target = eps.getWhichEigenpairs(), eps.getTarget()
        target = shift if which == Which.SMALLEST_REAL else target
        while True:
            start.array[:] = random.standard_normal(start.local_size)
            eps.setInitialSpace([start])
            if vectors:
                eps.setDeflationSpace(vectors)
            found = self._run(1 if vectors else count)
            farthest = np.sort(np.abs(values - target))[count - 1] if vectors else np.inf
            if np.abs(found - target).min() >= farthest * (1 - _SAME):
                break
            values = np.append(values, found)
            for i in range(len(found)):
                vectors.append(start.duplicate())
                eps.getEigenvector(i, vectors[-1])
            best = np.argsort(np.abs(values - target))[:count]
            if which not in (Which.SMALLEST_REAL, Which.TARGET_MAGNITUDE, Which.TARGET_REAL):
                best = np.arange(count)
                break
            if eps.getType() not in _DEFLATING:
                break
        best = best[np.argsort(values[best])]
        return values[best], np.array([vectors[i].array_r for i in best])

    def _run(self, count: int) -> Array:
        """At least so many eigenvalues."""
        eps, prefix = self.solver, self._prefix
        size = eps.getDimensions()[1] if "eps_ncv" in self._chosen else PETSc.DECIDE
        eps.setDimensions(count, size)
        try:
            with temporary_options(self._options, prefix):
                eps.solve()
        except (PETSc.Error, SystemError) as error:  # Some builds wrap the one in the other.
            ksp = eps.getST().getKSP()
            if ksp.reason >= 0:
                raise
            raise ConvergenceError(
                f"the eigensolver's linear solver failed with {reason_name(ksp)}; see "
                f"-{prefix}st_ksp_converged_reason."
            ) from error
        if eps.getConverged() < count:
            raise ConvergenceError(
                f"the eigensolver ({eps.getType()}) stopped with {reason_name(eps)} after "
                f"{eps.getIterationNumber()} iterations, with {eps.getConverged()} of {count} "
                f"eigenvalues; see -{prefix}eps_monitor."
            )
        return np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])


class _Signs(OperatorProperties):
    """Also notes whether a term could make the form negative, and whether the diffusion is."""

    may_be_negative = is_unbounded = False

    def __call__(self, tensors: Tensors) -> None:
        super().__call__(tensors)
        for (alpha, beta), c in tensors.terms.items():
            self.may_be_negative |= bool(c.min() < 0 if alpha == beta else sum(alpha) != sum(beta))
            if alpha == beta in GRADIENT:
                self.is_unbounded |= bool(c.sum(axis=1).min() < 0)


def _spectral(form: Form) -> Form:
    """The form, but with next to no stabilisation of its reaction or mass term."""
    changed = copy.copy(form)
    changed.schemes = [SpectralScheme(**vars(scheme)) for scheme in form.schemes]
    return changed
