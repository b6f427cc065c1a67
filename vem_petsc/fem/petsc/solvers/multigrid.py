"""The default preconditioner: condense the cell moments, then multigrid on the vertex values.

With the moments I and the nodes B, the moments of different cells do not couple, so the Schur
complement S = A_BB - A_BI A_II⁻¹ A_IB is as sparse as A_BB. PCMG smooths on S, and corrects
with the functions that are linear along each edge, whose Galerkin matrix goes to GAMG.
"""

from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.petsc.assembly.hierarchy import Hierarchy
from vem_petsc.parallel.runtime import PETSc

_Pattern = PETSc.Mat.Structure
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_HALF_SWEEPS = (
    "pc_mg_distinct_smoothup",
    "mg_levels_pc_sor_local_forward",
    "mg_levels_up_pc_sor_local_backward",
)
_GAMG = _SMOOTHER | {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,  # A vertex has a dozen neighbours already.
    "pc_gamg_threshold": 0.04,
    "pc_gamg_coarse_eq_limit": 300,
    "pc_gamg_process_eq_limit": 1000,
    "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    "mg_coarse_sub_pc_factor_shift_type": "none",
}


def multigrid_options(degree: int) -> dict[str, Any]:
    """The options that choose this preconditioner. At order 1, GAMG is all that is left of it."""
    if degree == 1:
        return dict(_GAMG)
    inner: dict[str, Any] = {"pc_mg_galerkin": "both", "mg_coarse_ksp_type": "preonly"}
    # One sweep down and its mirror image up do as well as two symmetric ones.
    inner |= _SMOOTHER | {name.replace("levels", "levels_up"): v for name, v in _SMOOTHER.items()}
    inner |= dict.fromkeys(_HALF_SWEEPS, True)
    inner |= {f"mg_coarse_{name}": value for name, value in _GAMG.items()}
    outer = {"pc_type": "python", "pc_python_type": f"{__name__}.Multigrid"}
    return outer | {f"nodes_{name}": value for name, value in inner.items()}


class Multigrid:
    """The context of a Python PC, for k ≥ 2. Its PCMG takes the further prefix `nodes_`."""

    def __init__(self) -> None:
        self._owned: list[Any] = []

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        self.reset(pc)
        A = pc.getOperators()[1]
        hierarchy: Hierarchy = A.getAttr("dofmap")
        places, is_free = hierarchy.parents[:, 2], _coupled_rows(A)
        self._B, self._I = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
        nodes = _rows(A, self._B)
        vertices = _rows(A, np.flatnonzero((places == 0) & (is_free.array_r > 0)))
        S = self._condense(A, nodes, _rows(A, self._I), hierarchy.family.dof_counts[2])

        # SOR's test for a zero pivot is absolute, and a permeability may be 1e-20.
        self._work = *S.createVecs(), *self._inverse.createVecs()
        diagonal, scale = A.getDiagonal(), self._work[0]
        largest = (diagonal * is_free).norm(PETSc.NormType.INFINITY)
        scale.array[:] = np.where(is_free.array_r, largest, diagonal.array_r)[self._B]
        scale.reciprocal()
        S.diagonalScale(scale, None)
        self._scale = scale.array_r.copy()

        self._cycle = PETSc.PC().create(A.comm)
        self._cycle.setOptionsPrefix((pc.getOptionsPrefix() or "") + "nodes_")
        self._cycle.incrementTabLevel(1, pc)
        self._cycle.setOperators(S)
        self._cycle.setType("mg" if vertices.size else "sor")
        if vertices.size:
            interpolation = hierarchy.interpolation(A)
            interpolation.diagonalScale(is_free, None)
            self._cycle.setMGLevels(2)
            self._cycle.setMGInterpolation(1, interpolation.createSubMatrix(nodes, vertices))
            interpolation.destroy()
        self._cycle.setFromOptions()
        self._cycle.setUp()
        self._owned = [self._cycle, S, self._inverse, self._coupling, self._extension, *self._work]

    def reset(self, pc: PETSc.PC) -> None:
        """Free the matrices now, which Python would leave to PETSc's next garbage collection."""
        while self._owned:
            self._owned.pop().destroy()

    destroy = reset  # PETSc does not reset a Python PC that it is destroying.

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻¹ b: block elimination, with one cycle in place of S⁻¹."""
        x_B, b_B, x_I, b_I = self._work
        b_I.array[:] = b.array_r[self._I]
        self._inverse.mult(b_I, x_I)
        self._coupling.mult(x_I, x_B)
        b_B.array[:] = self._scale * (b.array_r[self._B] - x_B.array_r)
        self._cycle.apply(b_B, x_B)
        self._extension.mult(x_B, b_I)
        x.array[self._B], x.array[self._I] = x_B.array_r, x_I.array_r - b_I.array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc calls this for -ksp_view."""
        if self._owned:
            self._cycle.view(viewer)

    def _condense(self, A: PETSc.Mat, nodes: PETSc.IS, moments: PETSc.IS, size: int) -> PETSc.Mat:
        """Keep A_II⁻¹, the coupling A_BI and the extension A_II⁻¹ A_IB, and return S."""
        inner = A.createSubMatrix(moments, moments)
        *pattern, values = inner.getValuesCSR()
        inverses = _inverses(values.reshape(-1, size, size)).ravel()
        self._inverse = PETSc.Mat().createAIJ(inner.sizes, csr=(*pattern, inverses), comm=A.comm)
        self._coupling = A.createSubMatrix(nodes, moments)
        outer = A.createSubMatrix(moments, nodes)
        self._extension = self._inverse.matMult(outer)
        inner.destroy(), outer.destroy()

        S, product = A.createSubMatrix(nodes, nodes), self._coupling.matMult(self._extension)
        # The product has entries only where S has, and in all those places unless a user has
        # changed A. Left to find that out in parallel, PETSc would make a third matrix.
        is_same = S.getInfo()["nz_used"] == product.getInfo()["nz_used"]
        S.axpy(-1, product, _Pattern.SAME if is_same else _Pattern.DIFFERENT)
        product.destroy()
        return S


def _inverses(blocks: Array) -> Array:
    """If a block is singular, NaN: that stops the iteration on every rank."""
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return np.full_like(blocks, np.nan)


def _rows(A: PETSc.Mat, local: Array) -> PETSc.IS:
    return PETSc.IS().createGeneral((A.owner_range[0] + local).astype(PETSc.IntType), A.comm)


def _coupled_rows(A: PETSc.Mat) -> PETSc.Vec:
    """1 in the rows with an entry off the diagonal, and so 0 in those of Dirichlet conditions."""
    probe, image = A.createVecs()
    probe.array[:] = np.random.default_rng(0).uniform(1, 2, probe.local_size)
    A.mult(probe, image)
    image.array[:] = image.array_r != probe.array_r * A.getDiagonal().array_r
    return image
