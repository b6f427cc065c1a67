"""The solution of order k + 1, computed only as accurately as an error estimate needs it.

That solution differs from the known one of order k mostly by short waves, which are small at the
vertices. For a definite operator, a few steps of a Krylov method with a diagonal preconditioner
find such waves. Unlike multigrid, those steps also give the same result on any number of ranks. If
the operator is not definite, or the steps converge slowly, the default solver takes over.
"""

from collections.abc import Sequence

import numpy as np

from vem_petsc.element.derivatives import VALUE
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.backward_error import times
from vem_petsc.fem.petsc.preconditioners.elimination import Elimination
from vem_petsc.fem.petsc.problems.linear import LinearProblem
from vem_petsc.forms.form import Form
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_RTOL = 0.02  # The factor by which the Krylov method must reduce the residual.
_MAX_STEPS = 40  # After so many steps, the default solver takes over.


class Comparison(LinearProblem):
    """The linear problem of order k + 1. On entry, u must be nearly right on the edges.

    The dofs `fixed` keep the values that they have in u.
    """

    def __init__(
        self, a: Form, L: Form, u: Function, fixed: Array, null_space: Sequence[object] | None
    ) -> None:
        bcs = [DirichletBC(u.copy(), fixed, u.function_space)]
        super().__init__(
            a, L, bcs=bcs, u=u, null_space=null_space, petsc_options_prefix="estimate_"
        )
        self._has_warned = True  # The user's own problem has already warned of oscillations.

    def improve(self) -> None:
        """Bring u close to the solution."""
        self.assemble()
        reduction = self._reduction
        b = np.where(self._is_free, self.b.array_r, 0.0)
        if self._null_space is not None:
            b = b - self._null_space.load(self._null_space.means(b))

        guess = (self.x.array_r * self._is_free)[: reduction.size]
        correction = None
        if self._suits_smoothing():
            correction = self._smooth(reduction.load(b) - times(self._S, guess))

        if correction is None:
            solution, _ = self._solve(b, self._apply_inverse)
        else:
            solution = reduction.solution(guess + correction, b)
        self._assign(self._u, solution)

    def size_of(self, u: Function) -> float:
        """What the energy norm of a function would be if none of its terms cancelled."""
        is_free = self._is_free[: self._reduction.size]
        terms = np.abs(self._S.getDiagonal().array_r) * u.x.array[: len(is_free)] ** 2
        return float(np.sqrt(reduce(self._comm, terms[is_free].sum())))

    def _suits_smoothing(self) -> bool:
        """Whether the operator is elliptic, and has no term that could amplify smooth errors."""
        properties = self._properties
        may_amplify = (
            _has_coupled_reactions(self.a) or properties.may_resonate or properties.is_advective
        )
        return self._layout.suits_multigrid and not may_amplify

    def _smooth(self, residual: Array) -> Array | None:
        """The correction for a residual, or None if the iteration is too slow."""
        x, b = self._S.createVecs()
        b.array[:] = residual
        is_symmetric = self._properties.is_symmetric
        if self._is_reduced:
            smoother = _Smoother(self._S, is_symmetric)
            smoother.apply(b, x)
        else:
            elimination = Elimination(self._layout, scale=None)
            smoother = _Smoother(elimination.schur_complement(self._S), is_symmetric)
            elimination.solve(smoother, b, x)
            elimination.destroy()
        return x.array_r.copy() if smoother.has_converged else None


def _has_coupled_reactions(a: Form) -> bool:
    """Whether a term in the cells multiplies the values of two different components."""
    in_cells = [integral for integral in a.integrals if integral.region.measure == "dx"]
    for integral in in_cells:
        for integrand in integral.integrands.values():
            for (test, trial), terms in integrand.blocks.items():
                if test.component != trial.component and (VALUE, VALUE) in terms:
                    return True
    return False


class _Smoother:
    """A Krylov method for the Schur complement on the nodes. It can be applied once, like a PC."""

    def __init__(self, S: PETSc.Mat, is_symmetric: bool) -> None:
        self.has_converged = False
        self._ksp = PETSc.KSP().create(S.comm)
        self._ksp.setOperators(S)
        if is_symmetric:
            self._ksp.setType("cg")
            self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        else:
            self._ksp.setType("gmres")
        self._ksp.pc.setType("jacobi")
        self._ksp.setTolerances(rtol=_RTOL, atol=1e-300, max_it=_MAX_STEPS)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._ksp.solve(b, x)
        self.has_converged = self._ksp.reason > 0
        self._ksp.destroy()
