"""SLEPc's EPS with the library's defaults, for a symmetric pencil A - λM.

The default method is shift and invert. Converged eigenvectors are deflated, and the solver restarts
until it finds no nearer eigenvalue, so that no copy of a multiple eigenvalue is missed. The result
is accepted by its backward error. If that is too large, the shift is moved and the search repeated.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from vem_petsc.errors import ConvergenceError, MethodError
from vem_petsc.fem.petsc.callbacks import explained, reason_name
from vem_petsc.fem.petsc.eps.pencil import eigenpair_error, orthonormalized
from vem_petsc.fem.petsc.options import ProblemOptions, refuse, with_prefix
from vem_petsc.fem.petsc.preconditioners import direct
from vem_petsc.fem.petsc.preconditioners.base import Preconditioner
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_TOLERANCE = 1e-10  # The default of -eps_tol.
_MARGIN = 100  # At the last shift, the backward error may exceed the tolerance by this factor.
_SAME = 1e-8  # Eigenvalues this close, relative to their distance from the target, count as equal.
_TRIAL_SHIFTS = 2  # The number of shifts that are tried before the last one.

# Both numbers are relative to the distance from the shift to the farthest eigenvalue found.
_CLEARANCE = 1e-6  # The least distance from the shift to an eigenvalue.
_STEP_ASIDE = 0.0137  # How far a shift is lowered after it has failed.

# The types of EPS that take a deflation space, and the types that need no exact linear solves.
_DEFLATING = "krylovschur", "arnoldi", "lanczos", "power", "arpack", "gd", "jd", "rqcg", "lobpcg"
_PRECONDITIONED = "gd", "jd", "lobpcg", "rqcg"
# The spectral transformations that invert A - shift M.
_INVERTING = "sinvert", "cayley"
# The prefixes of the options that choose a part of the spectrum.
_WHICH = "eps_largest", "eps_smallest", "eps_target_", "eps_all", "eps_interval"


def _import_slepc() -> ModuleType:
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
    """Finds eigenpairs, and accepts them by their true residuals.

    Args:
        layout: How the unknowns are spread over the ranks.
        pivots: Whether the LU must pivot, because the matrices may have zeros on their diagonals.
        options: The problem's options.

    Attributes:
        eps: SLEPc's solver.
        has_target: Whether the user wants the eigenvalues nearest to a number, and not the lowest.
    """

    def __init__(self, layout: IndexMap, pivots: bool, options: ProblemOptions) -> None:
        slepc = _import_slepc()
        self._comm = layout.comm
        self._options = options
        self._Which = slepc.EPS.Which
        self.eps = slepc.EPS().create(layout.comm)
        self.eps.setOptionsPrefix(options.prefix or None)
        self.eps.setProblemType(slepc.EPS.ProblemType.GHEP)

        _check_options(options)
        options.defaults.update(_defaults(options))
        if not options.is_chosen("st_pc_type"):
            # One factorisation serves hundreds of solves, and so beats multigrid.
            if pivots:
                self._install(direct.pivoting())
            else:
                self._install(direct.fastest(layout.comm.size, layout.size_global))
        with options.active(), explained(options.methods):
            self.eps.setFromOptions()

        wants_lowest = options.is_chosen("eps_smallest_real")
        self.has_target = options.is_chosen("eps_target") and not wants_lowest

    def solve(
        self, A: PETSc.Mat, M: PETSc.Mat, sizes: Array, shifts: Sequence[float], count: int
    ) -> tuple[Array, Array]:
        """The eigenvalues in ascending order, and their eigenvectors (count, owned rows).

        Args:
            A: The stiffness matrix.
            M: The mass matrix.
            sizes: The `pencil.stiffnesses` of the rows of A.
            shifts: Numbers below all eigenvalues, to try in turn. If there is a target, only the
                first is used, as a measure of the size of the lowest eigenvalue.
            count: The number of eigenvalues.
        """
        st = self.eps.getST()
        self.eps.setOperators(A, M)
        self._start_scales = 1 / np.sqrt(np.where(sizes > 0, sizes, M.getDiagonal().array_r))
        may_move_shift = st.getType() in _INVERTING and not self._options.is_chosen("st_shift")
        first_shift, *spare_shifts = shifts
        target = self._set_target(first_shift)

        if may_move_shift:
            shift = target
            for _ in range(_TRIAL_SHIFTS):
                st.setShift(shift)
                spread = 0.0  # The distance to the farthest eigenvalue, if any is found.
                try:
                    values, vectors = self._find(target, count)
                    distances = np.abs(values - shift)
                    spread = distances.max()
                    is_clear = distances.min() >= _CLEARANCE * spread
                    if (
                        is_clear
                        and eigenpair_error(A, M, sizes, values, vectors) <= self._tolerance
                    ):
                        return values, vectors
                except ConvergenceError:
                    is_users_method = self._options.chosen("eps_type", "eps_max_it", "st_")
                    if is_users_method and not self.has_target:
                        raise

                # A shift on an eigenvalue drowns all the others in rounding errors, so step aside.
                if self.has_target:
                    shift -= _STEP_ASIDE * max(spread, abs(first_shift))
                elif spread:
                    shift -= _STEP_ASIDE * spread
                elif spare_shifts:  # Far below the spectrum, the lowest eigenvalues look alike.
                    shift = spare_shifts.pop(0)
                if not self.has_target:
                    target = self._set_target(shift)

            self._switch_to_pivoting()
            st.setShift(shift)

        values, vectors = self._find(target, count)
        self._check_error(eigenpair_error(A, M, sizes, values, vectors))
        return values, vectors

    @property
    def _tolerance(self) -> float:
        """The backward error that the options ask for. Inexact linear solves loosen it."""
        st = self.eps.getST()
        ksp = st.getKSP()
        eps_tolerance, _ = self.eps.getTolerances()
        is_inexact = st.getType() != "precond" and ksp.getType() != "preonly"
        return max(eps_tolerance, ksp.rtol if is_inexact else 0, _TOLERANCE)

    def _check_error(self, error: float) -> None:
        """Raise `ConvergenceError` if the backward error of the last attempt is too large."""
        if error > _MARGIN * self._tolerance:
            if self._options.chosen("eps_", "st_"):
                cure = "Leave out the options that choose its methods, or move the target."
            else:
                cure = "Try an -eps_target."
            raise ConvergenceError(
                f"the eigensolver ({self._methods()}) stopped with a true residual of {error:.2g}. "
                f"{cure}"
            )

    def _set_target(self, lower_bound: float) -> float:
        """Set and return the target: the user's, or else a lower bound of the eigenvalues."""
        eps = self.eps
        st = eps.getST()
        Which = self._Which
        which = eps.getWhichEigenpairs()
        if which == Which.SMALLEST_MAGNITUDE:
            self.has_target = True
            eps.setTarget(0.0)
        if st.getType() in _INVERTING and which in (Which.SMALLEST_REAL, Which.SMALLEST_MAGNITUDE):
            eps.setWhichEigenpairs(Which.TARGET_MAGNITUDE)  # SLEPc inverts only about a target.

        target = eps.getTarget() if self.has_target else lower_bound
        eps.setTarget(target)
        if st.getType() == "precond" and not self.has_target:
            st.setShift(target)
        if st.getType() == "cayley" and not self._options.is_chosen("st_cayley_antishift"):
            # The antishift ν must make A + νM definite, since that matrix is the inner product.
            st.setCayleyAntishift(2 * (abs(lower_bound) + abs(target)))
        return target

    def _find(self, target: float, count: int) -> tuple[Array, Array]:
        """Run SLEPc repeatedly, deflating what it has found, until it finds no nearer eigenvalue.

        From one start vector, a Krylov method finds only one copy of a multiple eigenvalue.
        """
        eps = self.eps
        Which = self._Which
        wants_nearest = eps.getWhichEigenpairs() in (
            Which.SMALLEST_REAL,
            Which.SMALLEST_MAGNITUDE,
            Which.TARGET_MAGNITUDE,
            Which.TARGET_REAL,
        )
        A, M = eps.getOperators()
        random = np.random.default_rng(self._comm.rank)
        start = A.createVecRight()

        values = np.zeros(0)
        vectors: list[PETSc.Vec] = []
        while True:
            start.array[:] = random.standard_normal(start.local_size) * self._start_scales
            eps.setInitialSpace([start])
            if vectors:
                eps.setDeflationSpace(vectors)
                new_values = self._run(1)
                farthest_wanted = np.sort(np.abs(values - target))[count - 1]
            else:
                new_values = self._run(count)
                farthest_wanted = np.inf
            if np.abs(new_values - target).min() >= farthest_wanted * (1 - _SAME):
                break

            values = np.append(values, new_values)
            for i in range(len(new_values)):
                vectors.append(start.duplicate())
                eps.getEigenvector(i, vectors[-1])
            if not wants_nearest or eps.getType() not in _DEFLATING:
                break

        wanted = np.argsort(np.abs(values - target))[:count] if wants_nearest else np.arange(count)
        wanted = wanted[np.argsort(values[wanted])]
        modes = orthonormalized(M, [vectors[i] for i in wanted])
        if modes is None:
            raise ConvergenceError(
                f"the eigensolver ({self._methods()}) found an eigenfunction twice. Try another "
                "method, or another target."
            )
        return values[wanted], modes

    def _run(self, count: int) -> Array:
        """Run SLEPc once, and return all the eigenvalues that it found: `count` or more."""
        eps = self.eps
        prefix = self._options.prefix
        eps.setDimensions(count, self._subspace_size(count))
        try:
            with self._options.active(), explained(self._methods):
                eps.solve()
        except MethodError as error:
            ksp = eps.getST().getKSP()
            if ksp.reason >= 0:
                raise
            raise ConvergenceError(
                f"the linear solver of the eigensolver ({self._methods()}) failed with "
                f"{reason_name(ksp)}; see -{prefix}st_ksp_converged_reason."
            ) from error

        num_converged = eps.getConverged()
        if num_converged < count:
            raise ConvergenceError(
                f"the eigensolver ({self._methods()}) stopped with {reason_name(eps)} after "
                f"{eps.getIterationNumber()} iterations, with {num_converged} of {count} "
                f"eigenvalues. Try another method; see -{prefix}eps_monitor."
            )
        return np.array([eps.getEigenvalue(i).real for i in range(num_converged)])

    def _subspace_size(self, count: int) -> int:
        """The dimension of the search space for `count` eigenvalues, which SLEPc calls ncv."""
        if self._options.is_chosen("eps_ncv"):
            _, size, _ = self.eps.getDimensions()
            return size
        if self.eps.getType() == "lanczos":
            # SLEPc's Lanczos restarts from a single vector, and so stalls in a small space.
            A, _ = self.eps.getOperators()
            return min(3 * count + 40, A.size[0])
        return PETSc.DECIDE

    def _switch_to_pivoting(self) -> None:
        """Change to an LU that pivots, unless the user has chosen the preconditioner."""
        pc = self.eps.getST().getKSP().pc
        if not self._options.chosen("st_pc_") and pc.getType() == self._lu.type:
            self._install(direct.pivoting())

    def _install(self, lu: Preconditioner) -> None:
        """Give the spectral transformation a direct solver."""
        self._lu = lu
        self._options.of_method = with_prefix("st_", lu.options)
        lu.install(self.eps.getST().getKSP().pc, self._options)

    def _methods(self) -> str:
        """The methods in use, spelled as options."""
        prefix = self._options.prefix
        eps = self.eps
        types = f"-{prefix}eps_type {eps.getType()} -{prefix}st_type {eps.getST().getType()}"
        chosen = self._options.spelled("st_ksp_type", "st_pc_type", *_WHICH)
        return f"{types} {chosen}".strip()


def _defaults(options: ProblemOptions) -> dict[str, object]:
    """The default options that suit the user's choices: shift and invert, where that applies."""
    eps_type = options.value("eps_type", "")
    st_type = options.value("st_type", "")
    defaults: dict[str, object] = {"eps_tol": _TOLERANCE}
    of_ksp: dict[str, object] = {**direct.TINY_PIVOTS, "ksp_rtol": 1e-12, "ksp_atol": 1e-300}

    if not options.chosen(*_WHICH):
        is_minimizing = eps_type in ("lobpcg", "rqcg", "lapack") or st_type == "shift"
        if is_minimizing and not options.is_chosen("eps_target"):
            defaults["eps_smallest_real"] = True
        else:
            defaults["eps_target_magnitude"] = True

    if eps_type == "lanczos":
        defaults["eps_lanczos_reorthog"] = "full"
    if eps_type in _PRECONDITIONED:
        defaults["eps_conv_norm"] = True  # A relative test would never accept λ = 0.
    elif eps_type != "lapack":
        defaults["st_type"] = "sinvert"
        of_ksp["ksp_type"] = _default_ksp_type(options.value("st_pc_type", ""))
    return defaults | with_prefix("st_", of_ksp)


def _default_ksp_type(pc_type: str) -> str:
    """The Krylov method for the user's preconditioner, or for the default LU if there is none."""
    if not pc_type:
        return "preonly"
    # The inner solves of a field split are inexact, and so need a flexible method.
    return "fgmres" if pc_type == "fieldsplit" else "gmres"


def _check_options(options: ProblemOptions) -> None:
    """Raise `MethodError` if the user asks for a part of the spectrum that cannot be given."""
    eps_type = options.value("eps_type", "krylovschur")
    cure = f"-{options.prefix}eps_target"

    if eps_type == "krylovschur" and options.chosen("eps_all", "eps_interval"):
        option = options.spelled("eps_all", "eps_interval")
        refuse(option, "leaves the number of eigenvalues open", cure)

    if eps_type == "ciss" and not options.chosen("rg_", "eps_all", "eps_interval"):
        # SLEPc 3.26 refuses this too, but then crashes when the solver is freed.
        refuse(f"-{options.prefix}eps_type {eps_type}", "needs a region to search", cure)

    has_inverting_st = options.value("st_type", "sinvert") in _INVERTING
    is_inverted = has_inverting_st and eps_type not in (*_PRECONDITIONED, "lapack")
    if is_inverted and options.chosen("eps_largest"):
        option = options.spelled("eps_largest")
        refuse(option, "asks for eigenvalues of the stabilisation, not of the PDE", cure)
