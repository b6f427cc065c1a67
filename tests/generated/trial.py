"""What all trials share: a case's dense matrices, and the comparison of two solutions."""

import numpy as np
import ufl

from generated import oracle
from generated.model import Model

EPSILON = np.finfo(float).eps

# The library may refuse a matrix with the first condition number, and must from the second on.
NEARLY_SINGULAR = 1e13
SINGULAR = 1e15


class Disagreement(Exception):
    """The library's result is not the oracle's."""


class NothingToCompare(Exception):
    """The Dirichlet conditions leave too few dofs free."""


class Trial:
    """A case, in the library and in dense arrays that every rank holds whole.

    Attributes:
        A: The stiffness matrix, without Dirichlet conditions.
        b: The load vector.
        values: The Dirichlet values at the fixed dofs, and zero at the others.
        free: The indices of the dofs that are not fixed.
        field_of_dof: The number of the field that each dof belongs to.
        sizes: The expected magnitude of each dof.
        null_space: The null functions, as expressions.
        T: A column for each null function, with its integrals against the free test functions.
        fair_complaint: Words of a complaint that the library may rightly make, or None.
    """

    def __init__(self, case, comm):
        self.case = case
        self.comm = comm
        self.fair_complaint = None

        self.model = Model(case, comm)
        self.V = self.model.V
        self.g = self.model.boundary_values()
        self.bcs = self.model.conditions(self.g)
        self.a = self.model.stiffness(ufl.TrialFunction(self.V))
        self.L = self.model.load()

        layout = self.V.layout
        is_fixed = np.zeros(len(layout), bool)
        for bc in self.bcs:
            is_fixed[bc.dof_indices()[0]] = True
        self.is_fixed = oracle.whole(comm, is_fixed[: layout.size_local])
        self.free = np.flatnonzero(~self.is_fixed)

        field_of_dof = np.zeros(len(layout), int)
        for number, subspace in enumerate(self.model.subspaces):
            field_of_dof[subspace.dofs] = number
        self.field_of_dof = oracle.whole(comm, field_of_dof[: layout.size_local])
        # A dof in H(div) or H(curl) is a value times a length.
        lengths = [case.size if case.equation in ("darcy", "maxwell") else 1.0, 1.0]
        self.sizes = np.divide(lengths, case.units)[self.field_of_dof]

        self.A = oracle.matrix(self.a)
        self.b = oracle.vector(self.L)
        self.values = oracle.dofs_of(self.g) * self.is_fixed
        self.set_null_space(self.model.null_space(bool(self.bcs)))

    @property
    def is_singular(self):
        return self.fair_complaint == "singular"

    def set_null_space(self, expressions):
        self.null_space = expressions
        self.T = np.zeros((len(self.free), len(expressions)))
        for column, expression in enumerate(expressions):
            load = ufl.inner(expression, ufl.TestFunction(self.V)) * ufl.dx
            self.T[:, column] = oracle.vector(load)[self.free]

    def options(self):
        """The keywords for the library's problem."""
        petsc_options = {}
        if self.case.kind != "jacobi":
            by_method = {"lu": {"pc_type": "lu"}, "bcgs": {"ksp_type": "bcgs"}}
            petsc_options = by_method.get(self.case.method, {})
        options = {"bcs": self.bcs, "petsc_options": petsc_options}
        if self.case.method == "stated":
            options["null_space"] = self.null_space
        return options

    def on_free_dofs(self, A):
        return A[np.ix_(self.free, self.free)]

    def factorize(self, A):
        """The oracle's solver on the free dofs. If A is singular, the library may say so."""
        with np.errstate(all="ignore"):
            system = oracle.Bordered(self.on_free_dofs(A), self.T, self.sizes[self.free])
        if np.isrealobj(A) and len(self.free) and not system.condition < NEARLY_SINGULAR:
            self.fair_complaint = "singular" if system.condition > SINGULAR else "singular to"
        return system

    def error(self, actual, expected):
        """The largest relative error of any field. A tiny field is measured against the other."""
        actual = actual / self.sizes
        expected = expected / self.sizes
        least_magnitude = max(1e-3 * np.abs(expected).max(), 1e-300)
        errors = []
        for field in np.unique(self.field_of_dof):
            dofs = self.field_of_dof == field
            magnitude = max(np.abs(expected[dofs]).max(), least_magnitude)
            errors.append(np.abs(actual - expected)[dofs].max() / magnitude)
        return np.max(errors)

    def tolerance(self, condition):
        # A stated rotation is interpolated, and on curved cells its interpolant is not exact.
        is_curved = self.case.cells == "disk" or self.case.surface != "plane"
        is_inexact = is_curved and self.case.method == "stated" and self.null_space
        return (1e-2 if is_inexact else 1e-7) + 1e3 * EPSILON * condition

    def compare(self, actual, expected, condition):
        error = self.error(actual, expected)
        if not error <= self.tolerance(condition):
            raise Disagreement(f"the error is {error:.2g}, with a condition of {condition:.2g}")


def scaled_form(factor, form):
    """A form whose integrands are multiplied by an expression."""
    scaled = [term.reconstruct(integrand=factor * term.integrand()) for term in form.integrals()]
    return ufl.Form(scaled)
