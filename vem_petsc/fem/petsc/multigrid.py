"""The default preconditioner: condense the cell moments, then multigrid on the vertex values.

With the moments I and the nodes B, the moments of different cells do not couple, so the Schur
complement S = A_BB - A_BI A_II⁻¹ A_IB is as sparse as A_BB. PCMG smooths on S, and corrects
with the functions that are linear along each edge, whose Galerkin matrix goes to GAMG.
"""

from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.petsc.hierarchy import Hierarchy
from vem_petsc.parallel.runtime import PETSc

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
    """The context of a Python PC. The PCMG inside it takes the further prefix `nodes_`."""

    def __init__(self) -> None:
        self._nodes: PETSc.PC | None = None
        self._moments: _Condensation | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        A = pc.getOperators()[1]
        hierarchy: Hierarchy = A.getAttr("dofmap")
        self.reset(pc)
        places = hierarchy.parents[:, 2]
        nodes = _rows(A, places >= 0)
        self._nodes, S = PETSc.PC().create(A.comm), A
        if hierarchy.num_moments:
            self._moments = _Condensation(A, nodes, _rows(A, places < 0), hierarchy.num_moments)
            S = self._moments.schur

        interpolation = hierarchy.interpolation(A)
        is_free = _coupled_rows(A)
        interpolation.diagonalScale(is_free, None)
        vertices = _rows(A, (places == 0) & (is_free.array_r > 0))

        self._nodes.setOptionsPrefix((pc.getOptionsPrefix() or "") + "nodes_")
        self._nodes.incrementTabLevel(1, pc)
        self._nodes.setOperators(S)
        self._nodes.setType("mg" if vertices.size else "sor")
        if vertices.size:
            self._nodes.setMGLevels(2)
            self._nodes.setMGInterpolation(1, interpolation.createSubMatrix(nodes, vertices))
        self._nodes.setFromOptions()
        self._nodes.setUp()

    def reset(self, pc: PETSc.PC) -> None:
        """Free the matrices now, which Python would leave to PETSc's next garbage collection."""
        if self._nodes is not None:
            self._nodes.destroy()
        if self._moments is not None:
            self._moments.destroy()
        self._nodes = self._moments = None

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻¹ b."""
        assert self._nodes is not None
        if self._moments is None:
            self._nodes.apply(b, x)
        else:
            self._moments.solve(b, x, self._nodes)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc calls this for -ksp_view."""
        if self._nodes is not None:
            self._nodes.view(viewer)


class _Condensation:
    """A⁻¹ = [A_II⁻¹] + E S⁻¹ R, where E = [1; -A_II⁻¹ A_IB] and R = [1, -A_BI A_II⁻¹]."""

    def __init__(self, A: PETSc.Mat, nodes: PETSc.IS, moments: PETSc.IS, size: int) -> None:
        start = A.owner_range[0]
        self._B, self._I = nodes.indices - start, moments.indices - start
        inner = A.createSubMatrix(moments, moments)
        blocks = inner.getValuesCSR()
        inverses = np.linalg.inv(blocks[2].reshape(-1, size, size))
        self._inverse = PETSc.Mat().createAIJ(
            inner.sizes, csr=(*blocks[:2], inverses.ravel()), comm=A.comm
        )
        self._coupling = A.createSubMatrix(nodes, moments)
        outer = A.createSubMatrix(moments, nodes)
        self._extension = self._inverse.matMult(outer)
        self.schur = A.createSubMatrix(nodes, nodes)
        product = self._coupling.matMult(self._extension)
        self.schur.axpy(-1, product, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        for each in (inner, outer, product):
            each.destroy()
        self._work = *self.schur.createVecs(), *self._inverse.createVecs()

    def destroy(self) -> None:
        for each in (self._inverse, self._coupling, self._extension, self.schur, *self._work):
            each.destroy()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, nodes: PETSc.PC) -> None:
        x_B, b_B, x_I, b_I = self._work
        b_I.array[:] = b.array_r[self._I]
        self._inverse.mult(b_I, x_I)
        self._coupling.mult(x_I, x_B)
        b_B.array[:] = b.array_r[self._B] - x_B.array_r
        nodes.apply(b_B, x_B)
        self._extension.mult(x_B, b_I)
        x.array[self._B], x.array[self._I] = x_B.array_r, x_I.array_r - b_I.array_r


def _rows(A: PETSc.Mat, is_chosen: Array) -> PETSc.IS:
    rows = A.owner_range[0] + np.flatnonzero(is_chosen)
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), A.comm)


def _coupled_rows(A: PETSc.Mat) -> PETSc.Vec:
    """1 in the rows with an entry off the diagonal, and so 0 in those of Dirichlet conditions."""
    probe, image = A.createVecs()
    probe.array[:] = np.random.default_rng(0).uniform(1, 2, probe.local_size)
    A.mult(probe, image)
    image.array[:] = image.array_r != probe.array_r * A.getDiagonal().array_r
    return image
