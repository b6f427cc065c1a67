"""What the solvers need to know of an operator, noted while it is assembled."""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.derivatives import GRADIENT, VALUE
from vem_petsc.element.kernels.simd import WIDTH
from vem_petsc.forms.form import Form
from vem_petsc.forms.sizes import cell_metric
from vem_petsc.forms.tensors import GREATEST, LEAST, TOTAL, Tensors
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.runtime import MPI

_ADVECTIVE = 2.0  # The Péclet number, on the spacing of the dofs, from which smoothers fail.
_OSCILLATING = 5.0  # The Péclet number from which a solution without SUPG may oscillate.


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

    Attributes:
        is_symmetric: Whether all the element matrices are symmetric.
        sees_constants: (2, components, cells): whether a term has the value of the test function,
            and of the trial one. If none does, constants are in the left, or right, null space.
        holds_constants: The same for a component's own terms, other than those on interior edges.
        strengths: (components, cells): √det K + |∫γ|; the first is the diffusivity on the surface.
        is_advective: Whether a cell has a large Péclet number, with or without a streamline term.
        may_oscillate: Whether a cell has a large one, and no streamline term.
    """

    def __init__(self, form: Form, with_strengths: bool = False) -> None:
        self.is_symmetric, self.is_advective, self.may_oscillate = True, False, False
        self._families, cells = form.families[0], form.mesh.geometry.cells
        shape = len(self._families), len(cells)
        self.sees_constants, self.holds_constants = np.zeros((2, 2, *shape), bool)
        self.strengths = np.zeros(shape if with_strengths else 0)
        self._areas = cells.polygons.areas() if with_strengths else None

    def __call__(self, tensors: Tensors) -> None:
        self.is_symmetric &= tensors.is_symmetric
        self._note_values(tensors)
        row, column = tensors.components
        if row != column or tensors.measure != "dx":
            return
        if not tensors.is_symmetric and self._families[row].is_continuous:
            self._note_advection(tensors)
        if self._areas is not None:
            cells = tensors.batch.cells[: tensors.batch.count]

            def total(key: tuple) -> Array:
                if key not in tensors.terms:
                    return np.zeros(len(cells))
                return tensors.terms[key][:, TOTAL].ravel()[: len(cells)]

            (xx, xy), (yx, yy) = ([total((a, b)) for b in GRADIENT] for a in GRADIENT)
            diffusivity = np.sqrt(np.abs(xx * yy - (xy + yx) ** 2 / 4)) / self._areas[cells]
            self.strengths[row, cells] += diffusivity + np.abs(total((VALUE, VALUE)))

    def warn_of_oscillations(self, comm: MPI.Comm) -> bool:
        """Warn if any rank has a cell that needs a streamline term, and say whether it did."""
        is_due = bool(reduce(comm, self.may_oscillate, MPI.LOR))
        if is_due:
            warn(
                comm,
                f"the cell Péclet number is above {_OSCILLATING:g} and the form has no streamline "
                "term, so the solution may oscillate; add SUPG with fem.supg_parameter, or refine.",
            )
        return is_due

    def _note_values(self, tensors: Tensors) -> None:
        cells, (row, column) = tensors.batch.cells.reshape(-1, WIDTH), tensors.components
        for key, coefficient in tensors.terms.items():
            if VALUE in key:
                present = cells[(coefficient[:, LEAST] != 0) | (coefficient[:, GREATEST] != 0)]
                for axis in (0, 1):
                    if key[axis] == VALUE:
                        self.sees_constants[axis, tensors.components[axis], present] = True
                        if row == column and tensors.measure != "dS":
                            self.holds_constants[axis, row, present] = True

    def _note_advection(self, tensors: Tensors) -> None:
        """Compare the rates at which advection and diffusion cross each cell."""
        terms = tensors.terms
        if not any((VALUE, axis) in terms or (axis, VALUE) in terms for axis in GRADIENT):
            return
        H = tensors.batch.kept(cell_metric)

        def total(*key: tuple) -> Array:
            return terms[key][:, TOTAL] if key in terms else np.zeros(H.shape[2:])

        velocity = np.array([total(VALUE, axis) - total(axis, VALUE) for axis in GRADIENT])
        K = np.array([[total(a, b) for b in GRADIENT] for a in GRADIENT])
        direction = (H * velocity).sum(axis=1)
        rate = np.sqrt(np.abs((direction * velocity).sum(axis=0)))
        direction /= np.where(rate > 0, rate, 1)
        along = np.abs((direction[:, None] * K * direction).sum(axis=(0, 1)))
        across = np.abs((H * K).sum(axis=(0, 1))) - along
        rate /= 2 * self._families[tensors.components[0]].degree
        self.is_advective |= bool((rate > _ADVECTIVE * np.minimum(along, np.abs(across))).any())
        if not any(sum(trial) > 1 for _, trial in terms):  # Only SUPG has second derivatives.
            self.may_oscillate |= bool((rate > _OSCILLATING * along).any())
