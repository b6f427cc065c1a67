"""What the solvers need to know of an operator, noted while it is assembled."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from vem_petsc.batches.sizes import cell_metric
from vem_petsc.element.derivatives import FLUX, GRADIENT, VALUE, Derivative, order_of
from vem_petsc.forms.form import Form
from vem_petsc.integration.tensors import GREATEST, LEAST, TOTAL, Tensors
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_ADVECTIVE = 2.0  # The Péclet number, on the spacing of the dofs, from which smoothers fail.
_OSCILLATING = 5.0  # The Péclet number from which a solution without SUPG may oscillate.
_DEGENERATE = 1e-12  # A tensor's determinant over the product of its diagonal.


def may_be_symmetric(a: Form) -> bool:
    """Whether each term of a bilinear form has a mirror image, whatever their coefficients."""
    return all(
        key[::-1] in each.blocks.get(slots[::-1], ())
        for each in a.integrands
        for slots, terms in each.blocks.items()
        for key in terms
    )


class OperatorProperties:
    """A sink that watches the element matrices of this rank's cells.

    The flags are those of all ranks once `agree` has been called.

    Attributes:
        diffusion: (components, cells): √det ∫K of a component's own diffusion, with its sign.
        reaction: The same for ∫γ of its own reaction or mass.
        is_active: Whether each cell has any term that is not zero.
        is_symmetric: Whether all the element matrices are symmetric.
        is_advective: Whether a cell has a large Péclet number, with or without a streamline term.
        may_oscillate: Whether a cell has a large one, and no streamline term.
        is_definite: Whether each field's own terms are definite in every cell, and the fields are
            coupled only through multipliers. Nothing but constants can then be free.
        may_be_negative: Whether a term is negative, couples fields, or is of an odd order.
        has_negative_diffusion: For each component, whether its diffusion is negative in a cell.
        may_resonate: Whether some field's own terms have both signs, as Helmholtz's do.
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        self._families = families = form.families[0]
        num_cells = len(form.mesh.geometry.cells)
        self.diffusion, self.reaction = np.zeros((2, len(families), num_cells))
        self.is_active = np.zeros(num_cells, bool)
        self.is_symmetric = True
        self.is_advective = self.may_oscillate = False
        self.is_definite = self.may_be_negative = self.may_resonate = False
        self.has_negative_diffusion = np.zeros(len(families), bool)
        self._has_sign = np.zeros((2, len(families)), bool)  # Positive, and negative.
        self._is_coupled = np.zeros((len(families), len(families)), bool)
        self._is_uneven = False  # Whether a field's own term is of an odd order, or on dS.

    def __call__(self, tensors: Tensors) -> None:
        self.is_symmetric &= tensors.is_symmetric
        cells = tensors.batch.cells[: tensors.batch.count]
        self._note_activity(tensors, cells)
        row, column = tensors.components
        if row != column:
            self._is_coupled[row, column] = True
            return
        self._note_signs(tensors)
        if tensors.measure != "dx":
            return
        if self._families[row].is_tangent:
            self.reaction[row, cells] += _strength(tensors, FLUX)
        else:
            self.diffusion[row, cells] += _strength(tensors, GRADIENT)
            self.reaction[row, cells] += _total(tensors, VALUE, VALUE)
        if not tensors.is_symmetric and self._families[row].is_continuous:
            self._note_advection(tensors)

    def agree(self) -> None:
        """Combine the flags of all ranks, at the end of an assembly. Collective."""
        count = len(self._families)
        is_continuous = np.array([family.is_continuous for family in self._families])
        is_loose = (self.reaction == 0) & ((self.diffusion == 0) | ~is_continuous[:, None])
        flags = not self.is_symmetric, self.is_advective, self.may_oscillate, self._is_uneven
        table = [
            *self._has_sign,
            is_loose.any(axis=1),
            self.has_negative_diffusion,
            *self._is_coupled,
        ]
        found = reduce(self._form.mesh.comm, np.append(flags, table), MPI.LOR)
        is_skew, self.is_advective, self.may_oscillate, is_uneven = found[:4].tolist()
        is_positive, is_negative, is_loose, self.has_negative_diffusion, *rows = found[4:].reshape(
            -1, count
        )
        is_coupled = np.array(rows)
        is_multiplier = ~(is_positive | is_negative | is_continuous)

        self.is_symmetric = not is_skew
        self.may_resonate = bool((is_positive & is_negative).any())
        self.may_be_negative = bool(is_uneven or is_negative.any() or is_coupled.any())
        self.is_definite = not (
            is_uneven
            or self.may_resonate
            or (is_loose & ~is_multiplier).any()
            or (is_coupled & (is_multiplier == is_multiplier[:, None])).any()
            or self._may_lack_rank()
        )

    def warn_of_oscillations(self, comm: MPI.Comm) -> bool:
        """Warn if a cell needs a streamline term, and say whether it did."""
        if self.may_oscillate:
            warn(
                comm,
                f"the cell Péclet number is above {_OSCILLATING:g} and the form has no streamline "
                "term, so the solution may oscillate; add SUPG with fem.supg_parameter, or refine.",
            )
        return self.may_oscillate

    def _may_lack_rank(self) -> bool:
        """Whether the user has turned the stabilisation off, or lowered the quadrature."""
        exact = 2 * max(family.polynomial_degree for family in self._families)
        return any(
            each.stabilization == 0 or (math.inf if each.degree is None else each.degree) < exact
            for each in self._form.integrals
            if each.region.measure == "dx"
        )

    def _note_activity(self, tensors: Tensors, cells: Array) -> None:
        for coefficient in tensors.terms.values():
            if self.is_active[cells].all():
                break
            self.is_active[cells] |= coefficient.any(axis=1).ravel()[: len(cells)]

    def _note_signs(self, tensors: Tensors) -> None:
        component = tensors.components[0]
        for (alpha, beta), coefficient in tensors.terms.items():
            if tensors.measure == "dS" or order_of(alpha) != order_of(beta):
                self._is_uneven = True
            elif alpha == beta:
                self._has_sign[0, component] |= coefficient[:, GREATEST].max() > 0
                self._has_sign[1, component] |= coefficient[:, LEAST].min() < 0
                if alpha in GRADIENT:
                    self.has_negative_diffusion[component] |= coefficient[:, TOTAL].min() < 0

    def _note_advection(self, tensors: Tensors) -> None:
        """Compare the rates at which advection and diffusion cross each cell."""
        terms = tensors.terms
        if not any((VALUE, axis) in terms or (axis, VALUE) in terms for axis in GRADIENT):
            return
        H = tensors.batch.kept(cell_metric).reshape(2, 2, -1)[:, :, : tensors.batch.count]
        velocity = np.array(
            [_total(tensors, VALUE, a) - _total(tensors, a, VALUE) for a in GRADIENT]
        )
        K = _diffusion(tensors)
        direction = (H * velocity).sum(axis=1)
        rate = np.sqrt(np.abs((direction * velocity).sum(axis=0)))
        direction /= np.where(rate > 0, rate, 1)
        along = _along(direction, K)
        across = np.abs((H * K).sum(axis=(0, 1))) - along
        rate /= 2 * self._families[tensors.components[0]].degree
        self.is_advective |= bool((rate > _ADVECTIVE * np.minimum(along, np.abs(across))).any())
        if any(order_of(trial) > 1 for _, trial in terms):  # Only SUPG has second derivatives.
            return
        if (GRADIENT[0], GRADIENT[0]) in tensors.shear:  # A grad-div term damps no eddy.
            shear = dataclasses.replace(tensors, terms=tensors.shear)
            along = _along(direction, _diffusion(shear))
        self.may_oscillate |= bool((rate > _OSCILLATING * along).any())


def _diffusion(tensors: Tensors) -> Array:
    """The integral (2, 2, cells) of the diffusion's tensor."""
    return np.array([[_total(tensors, a, b) for b in GRADIENT] for a in GRADIENT])


def _along(direction: Array, K: Array) -> Array:
    """The size of a tensor in a direction, in each cell."""
    return np.abs((direction[:, None] * K * direction).sum(axis=(0, 1)))


def _total(tensors: Tensors, alpha: Derivative, beta: Derivative) -> Array:
    """The integral of one coefficient over each cell."""
    if (alpha, beta) not in tensors.terms:
        return np.zeros(tensors.batch.count)
    return tensors.terms[alpha, beta][:, TOTAL].ravel()[: tensors.batch.count]


def _strength(tensors: Tensors, axes: Sequence[Derivative]) -> Array:
    """The signed root of the determinant of a tensor's integral; 0 where that is not definite."""
    (xx, xy), (yx, yy) = ([_total(tensors, a, b) for b in axes] for a in axes)
    determinant = xx * yy - (xy + yx) ** 2 / 4
    return np.copysign(np.sqrt(determinant * (determinant > _DEGENERATE * np.abs(xx * yy))), xx)
