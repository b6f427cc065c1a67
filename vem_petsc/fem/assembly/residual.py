"""A residual and its derivatives, each assembled only when something in it has changed."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.functionals import of_rank
from vem_petsc.fem.assembly.operators import Operator, vector_sink, zero_matrix
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.snapshot import Snapshot
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC, checked_bcs, constrained, dirichlet_values
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import check_whole, same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.forms.jacobian import at_zero, derivative, is_affine
from vem_petsc.integration.loop import assemble
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


class Residual:
    """F(u; v) or F(u, u_t; v), with the equation u = g in place of each Dirichlet row.

    Args:
        F: The linear form.
        unknowns: u, and perhaps u_t.
        bcs: The conditions on u.
        J: A bilinear form to stand for the derivative by u, if any.

    Attributes:
        form: F, compiled.
        unknowns: As given.
        operators: Its derivative by each unknown.
        tangent: The operator for Newton's method: J if it is given, or else the derivative by u.
        is_affine: Whether the derivatives do not depend on the unknowns.
        is_free: Whether each owned dof has no condition.
        fixed: The owned dofs that have a condition.
        jacobian: The last result of `combine`.
        layout: What its rows are.
    """

    def __init__(
        self,
        F: Any,
        unknowns: Sequence[Function],
        bcs: Iterable[DirichletBC] | None,
        J: Any = None,
    ) -> None:
        names = dict(zip(("u", "u_t"), unknowns, strict=False))
        for name, unknown in names.items():
            if not isinstance(unknown, Function):
                raise FormError(f"{name} must be a fem.Function, not {type(unknown).__name__}.")
        self.form = of_rank(Form(F.ufl_form if isinstance(F, Form) else F, unknowns), 1)
        self.unknowns, V = unknowns, self.form.function_spaces[0]
        for name, unknown in names.items():
            if not same_dofs(V, unknown.function_space):
                raise FormError(f"{name} and the test function must share one space.")
        check_whole(V)
        if not any(unknowns[-1] is each for each in self.form.inputs):
            raise FormError(f"F does not depend on {name}; write it with that fem.Function.")
        operator = [
            integral
            for integral in self.form.integrals
            if any(each.actions or each.corrections for each in integral.integrands.values())
        ]
        self.form = self.form.following(operator)
        self.bcs = checked_bcs(V, bcs)
        self.comm = V.mesh.comm

        index_map = V.layout
        self.is_fixed = constrained(V, self.bcs)
        self.is_free = ~self.is_fixed[: index_map.size_local]
        self.fixed = np.flatnonzero(~self.is_free)
        forms = [derivative(self.form, u) for u in unknowns]
        if J is not None:
            forms.append(of_rank(J, 2))
        if not all(same_dofs(V, W) for W in forms[-1].function_spaces):
            raise FormError("J's test and trial functions must be of the space of u.")
        couplings = Couplings.of(forms)
        self.operators = [Operator(form, couplings) for form in forms[: len(unknowns)]]
        self.tangent = self.operators[0] if J is None else Operator(forms[-1], couplings)
        self.jacobian = zero_matrix([V, V], couplings)
        self.layout = RowLayout.of(V, V.mesh, V.maps, couplings)
        self._recipe: tuple[list[object], int] | None = None

        self.is_affine = is_affine(self.form, unknowns)
        self._load = at_zero(self.form, unknowns) if self.is_affine else None
        self._vector, self._rest = Vector(index_map), self.form
        self._state: Snapshot | None = None

    def use_matrices(self, is_wanted: bool) -> None:
        """Choose how an affine residual is evaluated: fast by its matrices, or from the form.

        The products lose digits where the matrices are ill-conditioned.
        """
        rest = self._load if is_wanted and self._load is not None else self.form
        if rest is not self._rest:
            self._rest = rest
            self._state = None

    def assign(self, x: PETSc.Vec, *others: PETSc.Vec) -> None:
        """Give the unknowns these values, and u its boundary values."""
        for unknown, values in zip(self.unknowns, (x, *others), strict=False):
            vector = unknown.x.petsc_vec
            values.copy(vector)
            if unknown is self.unknowns[0]:
                set_bc(vector, self.bcs)
            vector.ghostUpdate()

    def check_boundary_values(self) -> None:
        """Raise an error unless the Dirichlet values are finite."""
        dirichlet_values(self.form.function_spaces[0], self.bcs)

    def evaluate(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """The residual at the unknowns' present values, which `assign` took from `x`."""
        vector = self._vector.petsc_vec
        if not (self._state and self._state.is_current()):
            self._state = None
            self._vector.array[:] = 0
            assemble([(self._rest, vector_sink(self._vector.array, self.form.function_spaces[0]))])
            vector.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
            self._state = Snapshot(self.comm, self._rest.inputs)
        vector.copy(out)
        if self._rest is self._load:
            for operator, unknown in zip(self.operators, self.unknowns, strict=True):
                operator.assemble().multAdd(unknown.x.petsc_vec, out, out)
        set_bc(out, self.bcs, x, -1.0)

    def combine(self, parts: Sequence[tuple[float, Operator]], is_free: Array) -> bool:
        """Make `jacobian` a sum of operators, with the identity in the dofs that are not free.

        If it is that already it is not touched, so that the solver keeps its preconditioner.

        Returns:
            Whether it has changed.
        """
        A = self.jacobian
        matrices = [operator.assemble() for _, operator in parts]
        recipe: list[object] = [(f"{factor:.12e}", each, each.version) for factor, each in parts]
        is_usual = is_free is self.is_free
        if is_usual and (recipe, A.stateGet()) == self._recipe:  # Some steppers change the matrix.
            return False
        A.zeroEntries()
        for (factor, _), matrix in zip(parts, matrices, strict=True):
            A.axpy(factor, matrix, PETSc.Mat.Structure.SAME)
        if self.bcs or not is_usual:
            constrain(A, is_free)
        self._recipe = (recipe, A.stateGet()) if is_usual else None
        return True


def constrain(A: PETSc.Mat, is_free: Array) -> None:
    """Put the identity into the owned rows and columns that are not free."""
    rows = A.owner_range[0] + np.flatnonzero(~is_free)
    A.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
