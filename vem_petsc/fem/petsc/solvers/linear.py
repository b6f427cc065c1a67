"""A KSP with our defaults, which yield to the user's dictionary and to the command line."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.solvers.multigrid import multigrid_options
from vem_petsc.parallel.options import option_names, temporary_options
from vem_petsc.parallel.runtime import MPI, PETSc

Options = Mapping[str, Any]

_SMALL = 4000  # Unknowns, up to which LU is as fast as multigrid.
_PATIENCE = 300  # Iterations of the default multigrid, after which LU takes over.

# PETSc's test for a zero pivot is absolute, and fails on meshes of micrometres.
_PIVOT = {"pc_factor_zeropivot": 1e-300, "telescope_pc_factor_zeropivot": 1e-300}


def reason_name(solver: Any) -> str:
    """PETSc's name for the reason why a KSP, SNES, TS or EPS stopped."""
    reason, names = solver.getConvergedReason(), vars(type(solver).ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))


def direct_options(comm: MPI.Comm, size: int = 0) -> dict[str, Any]:
    """LU: by MUMPS if PETSc has it and `size` is large, or else PETSc's own on one rank."""
    if size > _SMALL and PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if comm.size == 1:
        return {"pc_type": "lu"}
    return {
        "pc_type": "telescope",
        "pc_telescope_reduction_factor": comm.size,
        "telescope_ksp_type": "preonly",
        "telescope_pc_type": "lu",
    }


def default_options(A: PETSc.Mat, symmetric: bool) -> dict[str, Any]:
    """The options of the default solver for a matrix from `create_matrix`."""
    krylov = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": 1e-12}
    hierarchy = A.getAttr("dofmap")
    if A.size[0] <= _SMALL or hierarchy is None or hierarchy.degree == 0:
        return _PIVOT | krylov | direct_options(A.comm, A.size[0])
    return _PIVOT | krylov | multigrid_options(hierarchy.degree)


class Solver:
    """Solves with a matrix, and raises `ConvergenceError` if that fails.

    Args:
        A: The matrix.
        defaults: Our choice of options.
        options: The user's dictionary.
        prefix: The prefix of the KSP, which the keys of both dictionaries leave out.
        preconditioner: The context of a Python PC, if that is the default.

    Attributes:
        ksp: The PETSc solver.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        defaults: Options,
        options: Options | None,
        prefix: str,
        preconditioner: Any = None,
    ) -> None:
        self._prefix, self._defaults = prefix, dict(defaults)
        self._users = {name.lstrip("-").lower(): value for name, value in (options or {}).items()}
        given = (name for name in option_names() if name.startswith(prefix.lower()))
        self._chosen = {name[len(prefix) :] for name in given} | set(self._users)
        self._is_multigrid = defaults.get("pc_type") in ("python", "gamg")
        if "pc_type" in self._chosen:
            self._is_multigrid = False
            self._defaults = {k: v for k, v in defaults.items() if k[:4] == "ksp_" or k in _PIVOT}
        elif self._is_multigrid:
            self._defaults["ksp_max_it"] = _PATIENCE

        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOptionsPrefix(prefix or None)
        self.ksp.setOperators(A)
        if preconditioner is not None:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        with temporary_options(self._defaults | self._users, self._prefix):
            self.ksp.setFromOptions()
        self.ksp.setErrorIfNotConverged(False)  # We raise the error, and on every rank.

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, symmetric: bool = True) -> None:
        """Solve. If a default does not suit the matrix after all, a safer one takes its place."""
        if not symmetric:
            self._avoid_cg()
        if self.ksp.getType() == "preonly":
            self.avoid_multigrid()
        while not self._attempt(b, x):
            ksp = self.ksp
            is_limited = ksp.max_it != self._defaults.get("ksp_max_it", ksp.max_it)
            if (
                is_limited
                or "ksp_max_it" in self._chosen
                or not (self.avoid_multigrid() | self._avoid_cg())
            ):
                reason = reason_name(ksp) if ksp.getConvergedReason() < 0 else "DIVERGED_NANORINF"
                raise ConvergenceError(
                    f"the linear solver ({ksp.getType()} with {ksp.pc.getType()}) failed with "
                    f"{reason} after {ksp.getIterationNumber()} iterations; see "
                    f"-{self._prefix}ksp_view and -{self._prefix}ksp_monitor."
                )
            x.zeroEntries()

    def avoid_multigrid(self) -> bool:
        """Change to LU if multigrid is in use by our choice, and say whether it was."""
        if not self._is_multigrid or self.ksp.pc.getType() != self._defaults["pc_type"]:
            return False
        self._is_multigrid = False
        self._defaults |= direct_options(self.ksp.comm, self.ksp.getOperators()[0].size[0])
        with temporary_options(self._defaults | self._users, self._prefix):
            self.ksp.pc.setFromOptions()
        return True

    def _attempt(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        try:
            with temporary_options(self._defaults | self._users, self._prefix):
                self.ksp.setUp()
        except PETSc.Error:  # GAMG stops at a singular matrix, on all ranks.
            if not self.avoid_multigrid():
                raise
        with temporary_options(self._defaults | self._users, self._prefix):
            self.ksp.solve(b, x)
        return self.ksp.getConvergedReason() > 0 and bool(np.isfinite(x.norm(PETSc.NormType.N1)))

    def _avoid_cg(self) -> bool:
        is_ours = "ksp_type" not in self._chosen and self._defaults.get("ksp_type") == "cg"
        if not is_ours or self.ksp.getType() != "cg":
            return False
        self._defaults["ksp_type"] = "gmres"
        self.ksp.setType("gmres")
        return True
