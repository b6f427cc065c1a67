"""The solution of the next order, as far as an error estimate needs it.

It differs from the known solution mostly by functions that are small at the vertices and have no
smooth part. For a definite operator, a few steps of a Krylov method with a diagonal preconditioner
find those, and unlike multigrid they give the same on any number of ranks. Where they would not do,
the default solver takes over.
"""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.derivatives import GRADIENT, VALUE
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.condensation import Condensation
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.assembly.row_layout import hierarchy_of
from vem_petsc.fem.petsc.linear.backward_error import times
from vem_petsc.fem.petsc.preconditioners.elimination import Elimination
from vem_petsc.fem.petsc.problems.linear import LinearProblem
from vem_petsc.forms.form import Form
from vem_petsc.forms.tensors import TOTAL, Tensors
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc

_RTOL, _MAX_STEPS = 0.02, 40
_DEFINITE = [(each, each) for each in (VALUE, *GRADIENT)]


class _ResonanceProperties(OperatorProperties):
    """Also notes negative terms and coupling reactions, which may amplify smooth errors."""

    may_resonate = False

    def __call__(self, tensors: Tensors) -> None:
        super().__call__(tensors)
        (row, column), terms = tensors.components, tensors.terms
        if row != column:
            self.may_resonate |= (VALUE, VALUE) in terms and tensors.measure == "dx"
            return
        for key in filter(terms.__contains__, _DEFINITE):
            self.may_resonate |= bool((terms[key][:, TOTAL] < 0).any())


class Comparison(LinearProblem):
    """A linear problem whose unknown is nearly right on the edges already."""

    _properties_class = _ResonanceProperties

    def __init__(self, a: Form, L: Form, u: Function, fixed: Array) -> None:
        """The dofs `fixed` keep the values that they have in u."""
        bcs = [DirichletBC(u.copy(), fixed, u.function_space)]
        super().__init__(a, L, bcs=bcs, u=u, petsc_options_prefix="estimate_")
        self._has_warned = True  # The user's own problem has already warned of oscillations.

    def improve(self) -> None:
        """Bring u close to the solution."""
        self.assemble()
        is_free = self._free_dofs()
        b = np.where(is_free, self.b.array_r, 0.0)
        if self._null_space is not None:
            b = b - self._null_space.load(self._null_space.means(b))
        guess = (self.x.array_r * is_free)[: self._unknowns.size]
        change = None
        if self._is_definite():
            change = self._smooth(self._unknowns.load(b) - times(self._A, guess))
        if change is None:
            self._assign(self._u, self._solve_with_means(b)[0])
        else:
            self._assign(self._u, self._unknowns.solution(guess + change, b))

    def size_of(self, u: Function) -> float:
        """What the energy norm of a function would be if no terms in it cancelled."""
        is_free = self._free_dofs()[: self._unknowns.size]
        terms = np.abs(self._A.getDiagonal().array_r) * u.x.array[: len(is_free)] ** 2
        return float(np.sqrt(reduce(self._comm, terms[is_free].sum())))

    def _is_definite(self) -> bool:
        hierarchy, found = hierarchy_of(self._A), self._properties
        assert hierarchy is not None and isinstance(found, _ResonanceProperties)
        is_doubtful = reduce(self._comm, found.may_resonate or found.is_advective, MPI.LOR)
        return hierarchy.suits_multigrid and not is_doubtful

    def _smooth(self, residual: Array) -> Array | None:
        """The correction for a residual, or None if the iteration is slow."""
        x, b = self._A.createVecs()
        b.array[:], hierarchy = residual, hierarchy_of(self._A)
        assert hierarchy is not None
        if isinstance(self._unknowns, Condensation):
            (smoother := _Smoother(self._A, self._is_symmetric)).apply(b, x)
        else:
            elimination = Elimination(hierarchy, None)
            elimination.solve(smoother := _Smoother(elimination(self._A), self._is_symmetric), b, x)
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
