"""The solution of the next order, as far as an error estimate needs it.

It differs from the known solution mostly by functions that are small at the vertices and have no
smooth part. For a definite operator, a few steps of a Krylov method with a diagonal preconditioner
find those, and unlike multigrid they give the same on any number of ranks. Where they would not do,
the default solver takes over.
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

_RTOL = 0.02
_MAX_STEPS = 40


class Comparison(LinearProblem):
    """A linear problem whose unknown is nearly right on the edges already."""

    def __init__(
        self, a: Form, L: Form, u: Function, fixed: Array, null_space: Sequence[object] | None
    ) -> None:
        """The dofs `fixed` keep the values that they have in u."""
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
        change = None
        if self._is_definite():
            change = self._smooth(reduction.load(b) - times(self._S, guess))
        if change is None:
            self._assign(self._u, self._solve(b, self._apply_inverse)[0])
        else:
            self._assign(self._u, reduction.solution(guess + change, b))

    def size_of(self, u: Function) -> float:
        """What the energy norm of a function would be if no terms in it cancelled."""
        is_free = self._is_free[: self._reduction.size]
        terms = np.abs(self._S.getDiagonal().array_r) * u.x.array[: len(is_free)] ** 2
        return float(np.sqrt(reduce(self._comm, terms[is_free].sum())))

    def _is_definite(self) -> bool:
        """Negative terms and coupling reactions may amplify smooth errors."""
        has_exchange = any(
            v.component != u.component and (VALUE, VALUE) in terms
            for integral in self.a.integrals
            if integral.region.measure == "dx"
            for integrand in integral.integrands.values()
            for (v, u), terms in integrand.blocks.items()
        )
        found = self._properties
        is_doubtful = has_exchange or found.may_resonate or found.is_advective
        return self._layout.suits_multigrid and not is_doubtful

    def _smooth(self, residual: Array) -> Array | None:
        """The correction for a residual, or None if the iteration is slow."""
        x, b = self._S.createVecs()
        b.array[:] = residual
        is_symmetric = self._properties.is_symmetric
        if self._is_reduced:
            smoother = _Smoother(self._S, is_symmetric)
            smoother.apply(b, x)
        else:
            elimination = Elimination(self._layout, None)
            smoother = _Smoother(elimination(self._S), is_symmetric)
            elimination.solve(smoother, b, x)
            elimination.destroy()
        return x.array_r.copy() if smoother.has_converged else None


class _Smoother:
    """A Krylov method on the nodes, to be applied once."""

    def __init__(self, S: PETSc.Mat, is_symmetric: bool) -> None:
        self._ksp = ksp = PETSc.KSP().create(S.comm)
        ksp.setOperators(S)
        ksp.setType("cg" if is_symmetric else "gmres")
        if is_symmetric:
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=_RTOL, atol=1e-300, max_it=_MAX_STEPS)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._ksp.solve(b, x)
        self.has_converged = self._ksp.reason > 0
        self._ksp.destroy()
