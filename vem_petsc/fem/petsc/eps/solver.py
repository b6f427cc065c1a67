"""An EPS with our defaults, for a symmetric pencil A - λM. It misses no multiple eigenvalue."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vem_petsc.errors import ConvergenceError, MethodError
from vem_petsc.fem.petsc.callbacks import explained, reason_name
from vem_petsc.fem.petsc.eps.pencil import orthonormalized, pair_error
from vem_petsc.fem.petsc.options import ProblemOptions, refuse
from vem_petsc.fem.petsc.preconditioners import direct
from vem_petsc.fem.petsc.preconditioners.base import Preconditioner
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_TOL, _MARGIN = 1e-10, 100  # The residual may exceed SLEPc's own estimate by this margin.
_SAME = 1e-8  # Eigenvalues this close, relative to their distance from the target, are one.
# Relative to the eigenvalues' spread: how near a shift may be to one, and how far it then moves.
_CLEAR = 1e-6
_STEP_ASIDE = 0.0137
_ATTEMPTS = 2  # The shifts that are tried before the last.
_DEFLATING = ("krylovschur", "arnoldi", "lanczos", "power", "arpack", "gd", "jd", "rqcg", "lobpcg")
_PRECONDITIONED = "gd", "jd", "lobpcg", "rqcg"  # These need no exact solves.
_INVERTING = ("sinvert", "cayley")
_WHICH = ("eps_largest", "eps_smallest", "eps_target_", "eps_all", "eps_interval")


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


class EigenSolver:
    """Finds eigenpairs, and accepts them by their residuals.

    Args:
        layout: How the unknowns are spread over the ranks.
        pivots: Whether the matrices may have zeros on their diagonals.
        settings: The user's options.

    Attributes:
        eps: SLEPc's solver.
        has_target: Whether the user wants the eigenvalues nearest to a number, not the lowest.
    """

    def __init__(self, layout: IndexMap, pivots: bool, settings: ProblemOptions) -> None:
        slepc = _import_slepc()
        comm = layout.comm
        self._comm = comm
        self._settings = settings
        self._Which = slepc.EPS.Which
        self.eps = eps = slepc.EPS().create(comm)
        eps.setOptionsPrefix(settings.prefix or None)
        eps.setProblemType(slepc.EPS.ProblemType.GHEP)
        _check_options(settings)
        settings.defaults |= self._defaults()
        if not settings.is_chosen("st_pc_type"):
            self._factor_by(
                direct.pivoting() if pivots else direct.fastest(comm.size, layout.size_global)
            )
        with settings.active(), explained(settings.methods):
            eps.setFromOptions()
        self.has_target = settings.is_chosen("eps_target")
        self.has_target &= not settings.is_chosen("eps_smallest_real")

    def _defaults(self) -> dict[str, Any]:
        """Shift and invert. One factorisation serves hundreds of solves, and so beats multigrid."""
        settings = self._settings
        kind = settings.value("eps_type", "")
        transform = settings.value("st_type", "")
        defaults: dict[str, Any] = {"eps_tol": _TOL}
        if not settings.chosen(*_WHICH):
            is_minimizing = kind in ("lobpcg", "rqcg", "lapack") or transform == "shift"
            is_minimizing &= not settings.is_chosen("eps_target")
            defaults["eps_smallest_real" if is_minimizing else "eps_target_magnitude"] = True
        linear: dict[str, Any] = direct.TINY_PIVOTS | {"ksp_rtol": 1e-12, "ksp_atol": 1e-300}
        if kind == "lanczos":
            defaults["eps_lanczos_reorthog"] = "full"
        if kind in _PRECONDITIONED:
            defaults["eps_conv_norm"] = True  # A relative test would never accept λ = 0.
        elif kind != "lapack":
            defaults["st_type"] = "sinvert"
            # The inner solves of a field split are inexact.
            usual = {"": "preonly", "fieldsplit": "fgmres"}
            linear["ksp_type"] = usual.get(settings.value("st_pc_type", ""), "gmres")
        return defaults | {f"st_{name}": value for name, value in linear.items()}

    def solve(
        self, A: PETSc.Mat, M: PETSc.Mat, sizes: Array, shifts: Sequence[float], count: int
    ) -> tuple[Array, Array]:
        """Eigenvalues in ascending order, and this rank's part of their vectors (count, rows).

        Args:
            A: The first matrix.
            M: The second.
            sizes: The `stiffnesses` of A's rows.
            shifts: Numbers below all eigenvalues, to try in turn; with a target, the first has the
                size of the lowest eigenvalue.
            count: How many are wanted.
        """
        eps = self.eps
        st = self.eps.getST()
        eps.setOperators(A, M)
        self._start_scales = 1 / np.sqrt(np.where(sizes > 0, sizes, M.getDiagonal().array_r))
        is_ours = st.getType() in _INVERTING and not self._settings.is_chosen("st_shift")
        untried = list(shifts)
        below = untried.pop(0)
        shift = target = self._set_target(below)
        for attempt in range(_ATTEMPTS if is_ours else 0):
            st.setShift(shift)
            spread = 0.0
            try:
                values, vectors = self._find(target, count)
                distances = np.abs(values - shift)
                spread = distances.max()
                is_clear = distances.min() >= _CLEAR * spread
                if is_clear and pair_error(A, M, sizes, values, vectors) <= self._tolerance():
                    return values, vectors
            except ConvergenceError:
                if self._settings.chosen("eps_type", "eps_max_it", "st_") and not self.has_target:
                    raise
            if self.has_target or spread:
                # A shift on an eigenvalue drowns all the others in rounding errors.
                shift -= _STEP_ASIDE * (max(spread, abs(below)) if self.has_target else spread)
            elif untried:  # Seen from far below, the lowest eigenvalues are hard to tell apart.
                shift = untried.pop(0)
            if not self.has_target:
                target = self._set_target(shift)
            if attempt == 1:
                self._pivot()
        if is_ours:
            st.setShift(shift)
        values, vectors = self._find(target, count)
        if (error := pair_error(A, M, sizes, values, vectors)) > _MARGIN * self._tolerance():
            cure = "Leave out the options that choose its methods, or move the target."
            raise ConvergenceError(
                f"the eigensolver ({self._methods()}) stopped with a true residual of {error:.2g}. "
                f"{cure if self._settings.chosen('eps_', 'st_') else 'Try an -eps_target.'}"
            )
        return values, vectors

    def _set_target(self, below: float) -> float:
        """Set the target, and return the number to which the wanted eigenvalues are nearest."""
        eps = self.eps
        Which = self._Which
        st = self.eps.getST()
        which = eps.getWhichEigenpairs()
        if which == Which.SMALLEST_MAGNITUDE:
            self.has_target = True
            eps.setTarget(0.0)
        if st.getType() in _INVERTING and which in (Which.SMALLEST_REAL, Which.SMALLEST_MAGNITUDE):
            eps.setWhichEigenpairs(Which.TARGET_MAGNITUDE)  # SLEPc inverts for a target alone.
        target = eps.getTarget() if self.has_target else below
        eps.setTarget(target)
        if st.getType() == "precond" and not self.has_target:
            st.setShift(target)
        if st.getType() == "cayley" and not self._settings.is_chosen("st_cayley_antishift"):
            st.setCayleyAntishift(2 * (abs(below) + abs(target)))  # A + νM is its inner product.
        return target

    def _find(self, target: float, count: int) -> tuple[Array, Array]:
        """Run SLEPc repeatedly, deflating what it has found, until it finds no nearer eigenvalue.

        From one start vector, a Krylov method finds just one copy of a multiple eigenvalue.
        """
        eps = self.eps
        Which = self._Which
        smallest = Which.SMALLEST_REAL, Which.SMALLEST_MAGNITUDE
        is_nearest = eps.getWhichEigenpairs() in (
            *smallest,
            Which.TARGET_MAGNITUDE,
            Which.TARGET_REAL,
        )
        random = np.random.default_rng(self._comm.rank)
        start = eps.getOperators()[0].createVecRight()
        values = np.zeros(0)
        vectors = list[PETSc.Vec]()
        while True:
            start.array[:] = random.standard_normal(start.local_size) * self._start_scales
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
            if not is_nearest or eps.getType() not in _DEFLATING:
                break
        best = np.argsort(np.abs(values - target))[:count] if is_nearest else np.arange(count)
        best = best[np.argsort(values[best])]
        modes = orthonormalized(eps.getOperators()[1], [vectors[i] for i in best])
        if modes is None:
            raise ConvergenceError(
                f"the eigensolver ({self._methods()}) found an eigenfunction twice. Try another "
                "method, or another target."
            )
        return values[best], modes

    def _run(self, count: int) -> Array:
        """Run SLEPc once, and return the eigenvalues that it found: at least `count`."""
        eps = self.eps
        settings = self._settings
        size = PETSc.DECIDE
        if settings.is_chosen("eps_ncv"):
            size = eps.getDimensions()[1]
        elif eps.getType() == "lanczos":
            # It restarts from one vector, and stalls in a small space.
            size = min(3 * count + 40, eps.getOperators()[0].size[0])
        eps.setDimensions(count, size)
        try:
            with settings.active(), explained(self._methods):
                eps.solve()
        except MethodError as error:
            if (ksp := eps.getST().getKSP()).reason >= 0:
                raise
            raise ConvergenceError(
                f"the linear solver of the eigensolver ({self._methods()}) failed with "
                f"{reason_name(ksp)}; see -{settings.prefix}st_ksp_converged_reason."
            ) from error
        if eps.getConverged() < count:
            raise ConvergenceError(
                f"the eigensolver ({self._methods()}) stopped with {reason_name(eps)} after "
                f"{eps.getIterationNumber()} iterations, with {eps.getConverged()} of {count} "
                f"eigenvalues. Try another method; see -{settings.prefix}eps_monitor."
            )
        return np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])

    def _tolerance(self) -> float:
        """The backward error that the options ask for."""
        ksp = self.eps.getST().getKSP()
        is_inexact = self.eps.getST().getType() != "precond" and ksp.getType() != "preonly"
        return max(self.eps.getTolerances()[0], ksp.rtol if is_inexact else 0, _TOL)

    def _pivot(self) -> None:
        """Change to an LU that pivots, unless the user has chosen the preconditioner."""
        pc = self.eps.getST().getKSP().pc
        if not self._settings.chosen("st_pc_") and pc.getType() == self._factors.type:
            self._factor_by(direct.pivoting())

    def _factor_by(self, factors: Preconditioner) -> None:
        self._factors = factors
        self._settings.of_method = {f"st_{name}": value for name, value in factors.options.items()}
        factors.install(self.eps.getST().getKSP().pc, self._settings)

    def _methods(self) -> str:
        prefix = self._settings.prefix
        eps = self.eps
        types = f"-{prefix}eps_type {eps.getType()} -{prefix}st_type {eps.getST().getType()}"
        return f"{types} {self._settings.spelled('st_ksp_type', 'st_pc_type', *_WHICH)}".strip()


def _check_options(settings: ProblemOptions) -> None:
    """Raise `MethodError` for a part of the spectrum that shift and invert cannot give."""
    kind = settings.value("eps_type", "krylovschur")
    cure = f"-{settings.prefix}eps_target"
    if kind == "krylovschur" and (option := settings.spelled("eps_all", "eps_interval")):
        refuse(option, "leaves the number of eigenvalues open", cure)
    if kind == "ciss" and not settings.chosen("rg_", "eps_all", "eps_interval"):
        # SLEPc 3.26 refuses this too, but then crashes when the solver is freed.
        refuse(f"-{settings.prefix}eps_type {kind}", "needs a region to search", cure)
    inverts = settings.value("st_type", "sinvert") in _INVERTING
    is_inverted = inverts and kind not in (*_PRECONDITIONED, "lapack")
    if is_inverted and (option := settings.spelled("eps_largest")):
        refuse(option, "asks for eigenvalues of the stabilisation, not of the PDE", cure)
