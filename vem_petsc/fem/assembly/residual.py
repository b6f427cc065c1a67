"""A residual and its derivatives, which are assembled again only when their data have changed."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.arguments import FormLike, of_rank
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.operators import Operator, zero_matrix
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.repeated import add_vector
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC, checked_bcs, constrained, dirichlet_values
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import check_whole, same_dofs
from vem_petsc.forms.form import Form, Integral
from vem_petsc.forms.jacobian import at_zero, derivative, is_affine
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.identity import is_among


class Term(NamedTuple):
    """One term of a Jacobian that is a linear combination of operators."""

    factor: float
    operator: Operator


class Residual:
    """The vector of F(u; v) or of F(u, u_t; v), with u - g in the rows of Dirichlet conditions.

    Args:
        F: The linear form.
        unknowns: The function u and, in a transient problem, its time derivative u_t.
        bcs: The Dirichlet conditions on u.
        J: A bilinear form for Newton's method to use in place of ∂F/∂u, if any.

    Attributes:
        form: The compiled form F.
        V: The space of u.
        operators: The derivative of F by each unknown.
        tangent: The operator for Newton's method: J if it is given, or else ∂F/∂u.
        is_affine: Whether F is affine in the unknowns.
        is_fixed: Whether each local dof has a Dirichlet condition.
        is_free: Whether each owned dof has no Dirichlet condition.
        fixed: The indices of the owned dofs that have a Dirichlet condition.
        jacobian: The matrix that `combine` fills.
        conserved_rate: In the conservative form, the vector d/dt (M u), which the residual adds in
            place of M u_t. Otherwise None.
        layout: What the rows of that matrix stand for.
    """

    def __init__(
        self,
        F: FormLike,
        unknowns: Sequence[Function],
        bcs: Iterable[DirichletBC] | None,
        J: FormLike | None = None,
    ) -> None:
        self.form = compiled_residual(F, unknowns)
        self.unknowns = unknowns
        self.V = unknowns[0].function_space
        V = self.form.function_spaces[0]
        self.comm = V.mesh.comm

        self.bcs = checked_bcs(V, bcs)
        self.is_fixed = constrained(V, self.bcs)
        self.is_free = ~self.is_fixed[: V.layout.size_local]
        self.fixed = np.flatnonzero(~self.is_free)

        # All matrices get the same sparsity, so that their sums are cheap.
        derivatives = [derivative(self.form, unknown) for unknown in unknowns]
        forms = derivatives if J is None else [*derivatives, of_rank(J, 2)]
        if not all(same_dofs(V, W) for W in forms[-1].function_spaces):
            raise FormError("J's test and trial functions must be of the space of u.")
        couplings = Couplings.of(forms)
        self.operators = [Operator(form, couplings) for form in derivatives]
        self.tangent = self.operators[0] if J is None else Operator(forms[-1], couplings)
        self.jacobian = zero_matrix([V, V], couplings)
        self.layout = RowLayout.of(V, V.mesh, V.maps, couplings)
        self._jacobian_tracker = ChangeTracker()

        self.conserved_rate: PETSc.Vec | None = None
        self.is_affine = is_affine(self.form, unknowns)
        self._form_at_zero = at_zero(self.form, unknowns) if self.is_affine else None
        self._vector_form = self.form  # Either F, or F at zero if `evaluate` adds the products.
        self._vector = Vector(V.layout)
        self._vector_tracker = ChangeTracker(self.comm)

    def use_matrices(self, is_wanted: bool) -> None:
        """Choose whether an affine residual is evaluated by matrix products, or from its form.

        The products are faster, but lose digits if the matrices are ill-conditioned.
        """
        form = self.form
        if is_wanted and self._form_at_zero is not None:
            form = self._form_at_zero
        if form is not self._vector_form:
            self._vector_form = form
            self._vector_tracker.invalidate()

    def assign(self, x: PETSc.Vec, x_t: PETSc.Vec | None = None) -> None:
        """Copy x to u, and impose the Dirichlet values on u. Copy x_t to u_t, if x_t is given."""
        u = self.unknowns[0].x.petsc_vec
        x.copy(u)
        set_bc(u, self.bcs)
        u.ghostUpdate()

        if x_t is not None and self.conserved_rate is not None:
            x_t.copy(self.conserved_rate)
        elif x_t is not None:
            u_t = self.unknowns[1].x.petsc_vec
            x_t.copy(u_t)
            u_t.ghostUpdate()

    def check_boundary_values(self) -> None:
        """Raise an error unless the Dirichlet values are finite."""
        dirichlet_values(self.form.function_spaces[0], self.bcs)

    def evaluate(self, x: PETSc.Vec, out: PETSc.Vec, has_slope: bool = True) -> None:
        """Write the residual into `out`. The unknowns must have been set by `assign(x)`.

        If not `has_slope`, then u_t is known to be zero, and needs no product.
        """
        vector = self._vector.petsc_vec
        form = self._vector_form
        if not self._vector_tracker.is_current():
            with self._vector_tracker.updating(form.inputs):
                self._vector.array[:] = 0
                add_vector(form, self._vector.array)
                vector.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)

        vector.copy(out)
        if self.conserved_rate is not None:
            out.axpy(1.0, self.conserved_rate)
        if form is self._form_at_zero:
            unknowns = self.unknowns if has_slope else self.unknowns[:1]
            for operator, unknown in zip(self.operators, unknowns, strict=False):
                operator.assemble().multAdd(unknown.x.petsc_vec, out, out)
        set_bc(out, self.bcs, x, -1.0)

    def combine(self, terms: Sequence[Term], is_free: Array) -> bool:
        """Make `jacobian` the sum of some terms, with the identity at the dofs that are not free.

        If the matrix is that sum already, it is left alone, so that the solver keeps its
        preconditioner.

        Returns:
            Whether the matrix has changed.
        """
        A = self.jacobian
        operators = [term.operator for term in terms]
        for operator in operators:
            operator.assemble()

        # Factors such as 1 / dt count as equal if they differ by rounding alone.
        factors = [f"{term.factor:.12e}" for term in terms]
        has_usual_rows = is_free is self.is_free
        if has_usual_rows and self._jacobian_tracker.is_current(factors, operators):
            return False

        self._jacobian_tracker.invalidate()
        A.zeroEntries()
        for factor, operator in terms:
            A.axpy(factor, operator.matrix, PETSc.Mat.Structure.SAME)
        if self.bcs or not has_usual_rows:
            constrain(A, is_free)
        if has_usual_rows:
            # Track A itself too, because some time steppers overwrite it.
            self._jacobian_tracker.record([*operators, A], factors, operators)
        return True


def constrain(A: PETSc.Mat, is_free: Array) -> None:
    """Put the identity into the owned rows and columns that are not free."""
    rows = A.owner_range[0] + np.flatnonzero(~is_free)
    A.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)


def compiled_residual(F: FormLike, unknowns: Sequence[Function]) -> Form:
    """Compile a residual for its unknowns, and check that they fit it."""
    names = ["u", "u_t"][: len(unknowns)]
    for name, unknown in zip(names, unknowns, strict=True):
        if not isinstance(unknown, Function):
            raise FormError(f"{name} must be a fem.Function, not {type(unknown).__name__}.")

    ufl_form = F.ufl_form if isinstance(F, Form) else F
    form = of_rank(Form(ufl_form, unknowns), 1)
    V = form.function_spaces[0]
    for name, unknown in zip(names, unknowns, strict=True):
        if not same_dofs(V, unknown.function_space):
            raise FormError(f"{name} and the test function must share one space.")
    check_whole(V)
    moving = [field.value for field in V.mesh.geometry.embedding.motion.fields]
    if moving and anywhere(
        V.mesh.comm, any(np.may_share_memory(unknowns[0].dofs, x) for x in moving)
    ):
        raise FormError(
            "u shares its dofs with a function that moves the mesh, but the solver cannot solve "
            "for the position. Give u its own dofs, and copy them to that function between solves."
        )
    if not is_among(unknowns[-1], form.inputs):
        raise FormError(f"F does not depend on {names[-1]}; write it with that fem.Function.")

    # The loads must project ∇v as the operator does.
    return form.following([integral for integral in form.integrals if _is_operator(integral)])


def _is_operator(integral: Integral) -> bool:
    """Whether an integral applies an operator to a function, and is not a mere load."""
    integrands = integral.integrands.values()
    return any(integrand.actions or integrand.corrections for integrand in integrands)
