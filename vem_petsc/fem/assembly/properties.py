"""What the solvers need to know of an operator: its symmetry, its signs and its Péclet numbers.

These properties are read off the coefficients while the operator is assembled. A component's *own*
terms are those whose test and trial functions both belong to that component.
"""

import math
from collections.abc import Sequence

import numpy as np

from vem_petsc.batches.sizes import cell_metric
from vem_petsc.element.derivatives import FLUX, GRADIENT, VALUE, Derivative, order_of
from vem_petsc.element.local import Terms
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import Sink
from vem_petsc.integration.tensors import GREATEST, LEAST, TOTAL, Tensors
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# Thresholds for the Péclet number, whose length scale is the spacing of the dofs.
_ADVECTIVE_PECLET = 2.0  # Above this, the smoothers of multigrid fail.
_OSCILLATING_PECLET = 5.0  # Above this, a solution without SUPG may oscillate.

# A body is nearly incompressible if (λ + 2μ) / μ exceeds this number, as it does from ν = 0.487.
_INCOMPRESSIBLE = 40.0

# A 2 x 2 tensor is degenerate if its determinant is at most this number times K₁₁ K₂₂.
_DEGENERATE = 1e-12


def may_be_symmetric(a: Form) -> bool:
    """Whether each term of a bilinear form has a transposed term. Coefficients are not compared."""
    for integrand in a.integrands:
        for slots, terms in integrand.blocks.items():
            transposed_terms = integrand.blocks.get(slots[::-1], ())
            if any(derivatives[::-1] not in transposed_terms for derivatives in terms):
                return False
    return True


class OperatorProperties:
    """The properties of one assembly of a bilinear form.

    The arrays over cells describe this rank's cells. The other attributes describe all ranks once
    `agree` has been called.

    Attributes:
        diffusion: (components, cells), √det ∫K of each component's own diffusion K, with its sign.
        reaction: (components, cells), ∫γ of each component's own reaction or mass γ.
        speed: (components, cells), |∫w| of each continuous component's own advection w.
        is_active: (cells,), whether a cell has any term that is not zero.
        is_symmetric: Whether all the element matrices are symmetric.
        is_advective: Whether a cell has a large Péclet number, with or without a streamline term.
        may_oscillate: Whether a cell has a large Péclet number, and no streamline term.
        is_nearly_incompressible: Whether some cell resists compression far more than shear.
        is_definite: Whether each field's own terms are definite in every cell, and the fields are
            coupled only through Lagrange multipliers. The null space can then hold only constants.
        may_be_negative: Whether a term is negative, couples fields, or is of an odd order.
        has_negative_diffusion: (components,), whether the diffusion is negative in some cell.
        may_resonate: Whether some field's own terms have both signs, as in Helmholtz's equation.
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        self._families = form.families[0]
        num_components = len(self._families)
        num_cells = len(form.mesh.geometry.cells)

        self.diffusion = np.zeros((num_components, num_cells))
        self.reaction = np.zeros((num_components, num_cells))
        self.speed = np.zeros((num_components, num_cells))
        self.is_active = np.zeros(num_cells, bool)
        self.is_symmetric = True
        self.is_advective = False
        self.may_oscillate = False
        self.is_nearly_incompressible = False
        self.is_definite = False
        self.may_be_negative = False
        self.has_negative_diffusion = np.zeros(num_components, bool)
        self.may_resonate = False

        self._has_positive_term = np.zeros(num_components, bool)
        self._has_negative_term = np.zeros(num_components, bool)
        self._is_coupled = np.zeros((num_components, num_components), bool)
        self._has_signless_term = False  # An own term of an odd order, or on dS, has no sign.

    def observing(self, sink: Sink) -> Sink:
        """A sink that notes the properties of element matrices, and passes them on to `sink`."""

        def observe(tensors: Tensors) -> None:
            self._note(tensors)
            sink(tensors)

        return observe

    def agree(self) -> None:
        """Combine what all ranks have observed, at the end of an assembly. Collective."""
        is_continuous = np.array([family.is_continuous for family in self._families])
        # A component is loose in a cell if it has no reaction there, and is either discontinuous or
        # without diffusion there.
        lacks_diffusion = (self.diffusion == 0) | ~is_continuous[:, None]
        is_loose = ((self.reaction == 0) & lacks_diffusion).any(axis=1)

        flags = [
            not self.is_symmetric,
            self.is_advective,
            self.may_oscillate,
            self._has_signless_term,
            self.is_nearly_incompressible,
        ]
        by_component = [
            self._has_positive_term,
            self._has_negative_term,
            is_loose,
            self.has_negative_diffusion,
            *self._is_coupled,
        ]
        combined = reduce(self._form.mesh.comm, np.append(flags, by_component), MPI.LOR)
        flags = combined[: len(flags)].tolist()
        table = combined[len(flags) :].reshape(-1, len(self._families))
        is_asymmetric, self.is_advective, self.may_oscillate, has_signless_term = flags[:4]
        self.is_nearly_incompressible = flags[4]
        is_positive, is_negative, is_loose, self.has_negative_diffusion = table[:4]
        is_coupled = table[4:]

        self.is_symmetric = not is_asymmetric
        self.may_resonate = bool((is_positive & is_negative).any())
        self.may_be_negative = bool(has_signless_term or is_negative.any() or is_coupled.any())

        is_multiplier = ~(is_positive | is_negative | is_continuous)
        is_same_kind = is_multiplier == is_multiplier[:, None]
        self.is_definite = not (
            has_signless_term
            or self.may_resonate
            or (is_loose & ~is_multiplier).any()
            or (is_coupled & is_same_kind).any()
            or self._may_lack_rank()
        )

    def warn_of_oscillations(self, comm: MPI.Comm) -> bool:
        """Warn if a cell needs a streamline term, and return whether there was a warning."""
        if self.may_oscillate:
            warn(
                comm,
                f"the cell Péclet number is above {_OSCILLATING_PECLET:g} and the form has no "
                "streamline term, so the solution may oscillate; add SUPG with "
                "fem.supg_parameter, or refine.",
            )
        return self.may_oscillate

    def _may_lack_rank(self) -> bool:
        """Whether the user has turned the stabilisation off, or lowered the quadrature."""
        exact_degree = 2 * max(family.polynomial_degree for family in self._families)
        for integral in self._form.integrals:
            degree = math.inf if integral.degree is None else integral.degree
            is_weakened = integral.stabilization == 0 or degree < exact_degree
            if integral.region.measure == "dx" and is_weakened:
                return True
        return False

    def _note(self, tensors: Tensors) -> None:
        count = tensors.batch.count
        cells = tensors.batch.cells[:count]
        self.is_symmetric &= tensors.is_symmetric
        self._note_activity(tensors, cells)

        row, column = tensors.components
        if row != column:
            self._is_coupled[row, column] = True
            return
        self._note_signs(tensors)
        if tensors.measure != "dx":
            return

        family = self._families[row]
        if family.is_tangent:
            self.reaction[row, cells] += _strength(tensors.terms, FLUX, count)
        else:
            self.diffusion[row, cells] += _strength(tensors.terms, GRADIENT, count)
            self.reaction[row, cells] += _integral(tensors.terms, VALUE, VALUE, count)
        if tensors.shear:
            self._note_compressibility(tensors)
        if not tensors.is_symmetric and family.is_continuous:
            self._note_advection(tensors, family.degree)

    def _note_activity(self, tensors: Tensors, cells: Array) -> None:
        for coefficient in tensors.terms.values():
            if self.is_active[cells].all():
                break
            self.is_active[cells] |= coefficient.any(axis=1).ravel()[: len(cells)]

    def _note_signs(self, tensors: Tensors) -> None:
        component = tensors.components[0]
        for (test, trial), coefficient in tensors.terms.items():
            if tensors.measure == "dS" or order_of(test) != order_of(trial):
                self._has_signless_term = True
            elif test == trial:
                self._has_positive_term[component] |= coefficient[:, GREATEST].max() > 0
                self._has_negative_term[component] |= coefficient[:, LEAST].min() < 0
                if test in GRADIENT:
                    self.has_negative_diffusion[component] |= coefficient[:, TOTAL].min() < 0

    def _note_compressibility(self, tensors: Tensors) -> None:
        """Compare a component's own diffusion, of the strength √(μ (λ + 2μ)), with the shear μ."""
        own = _strength(tensors.terms, GRADIENT, tensors.batch.count)
        shear = _strength(tensors.shear, GRADIENT, tensors.batch.count)
        is_stiff = (shear != 0) & (own**2 > _INCOMPRESSIBLE * shear**2)
        self.is_nearly_incompressible |= bool(is_stiff.any())

    def _note_advection(self, tensors: Tensors, degree: int) -> None:
        """Compare the rates at which advection and diffusion cross each cell.

        Their ratio is the Péclet number. The cell metric H measures lengths in widths of the cell.
        """
        terms = tensors.terms
        count = tensors.batch.count
        if not any((VALUE, axis) in terms or (axis, VALUE) in terms for axis in GRADIENT):
            return

        H = cell_metric(tensors.batch).reshape(2, 2, -1)[:, :, :count]
        velocity = np.array([_velocity(terms, axis, count) for axis in GRADIENT])
        self.speed[tensors.components[0], tensors.batch.cells[:count]] += np.hypot(*velocity)
        direction = (H * velocity).sum(axis=1)
        advection = np.sqrt(np.abs((direction * velocity).sum(axis=0)))
        direction /= np.where(advection > 0, advection, 1)
        advection /= 2 * degree

        K = _tensor(terms, GRADIENT, count)
        along_flow = _along(direction, K)
        across_flow = np.abs((H * K).sum(axis=(0, 1))) - along_flow
        weakest = np.minimum(along_flow, np.abs(across_flow))
        self.is_advective |= bool((advection > _ADVECTIVE_PECLET * weakest).any())

        # Only SUPG has second derivatives of the trial function.
        has_supg = any(order_of(trial) > 1 for _, trial in terms)
        if has_supg:
            return
        if (GRADIENT[0], GRADIENT[0]) in tensors.shear:
            # A grad-div term damps no eddy, so only the shear of a vector field counts.
            along_flow = _along(direction, _tensor(tensors.shear, GRADIENT, count))
        self.may_oscillate |= bool((advection > _OSCILLATING_PECLET * along_flow).any())


def _integral(terms: Terms, test: Derivative, trial: Derivative, count: int) -> Array:
    """The integral of one term's coefficient over each of a batch's `count` cells."""
    if (test, trial) not in terms:
        return np.zeros(count)
    return terms[test, trial][:, TOTAL].ravel()[:count]


def _velocity(terms: Terms, axis: Derivative, count: int) -> Array:
    """The integral of one component of the velocity w, from the terms v w·∇u and -u w·∇v."""
    return _integral(terms, VALUE, axis, count) - _integral(terms, axis, VALUE, count)


def _tensor(terms: Terms, axes: Sequence[Derivative], count: int) -> Array:
    """The integral (2, 2, cells) of a tensor coefficient, such as the diffusion."""
    return np.array([[_integral(terms, test, trial, count) for trial in axes] for test in axes])


def _along(direction: Array, K: Array) -> Array:
    """|dᵀ K d| in each cell, for directions d (2, cells) and tensors K (2, 2, cells)."""
    return np.abs((direction[:, None] * K * direction).sum(axis=(0, 1)))


def _strength(terms: Terms, axes: Sequence[Derivative], count: int) -> Array:
    """√det of the symmetric part of a `_tensor`, with its sign; or 0 where it is not definite."""
    (xx, xy), (yx, yy) = _tensor(terms, axes, count)
    determinant = xx * yy - (xy + yx) ** 2 / 4
    is_definite = determinant > _DEGENERATE * np.abs(xx * yy)
    return np.copysign(np.sqrt(determinant * is_definite), xx)
