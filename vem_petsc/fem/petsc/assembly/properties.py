"""What the solvers need to know of an operator, noted while it is assembled."""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.kernels import linalg
from vem_petsc.element.projectors import GRADIENT, VALUE
from vem_petsc.forms.expression import cell_metric
from vem_petsc.forms.form import Form
from vem_petsc.forms.tensors import Tensors
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.runtime import MPI

_ADVECTIVE = 2.0  # The Péclet number, on the spacing of the dofs, from which smoothers fail.
_OSCILLATING = 5.0  # The one from which a solution without a streamline term is in doubt.


def may_be_symmetric(a: Form) -> bool:
    """Whether each term of a bilinear form has a mirror image, whatever their coefficients."""
    integrands = [each for integral in a.integrals for each in integral.integrands]
    return all(key[::-1] in each.coefficients for each in integrands for key in each.coefficients)


class OperatorProperties:
    """A sink that watches the element matrices of this rank's cells.

    Attributes:
        is_symmetric: Whether they all are.
        sees_constants: (2, cells): whether a term has the value of the test function, and of
            the trial function. If none does, constants are in the left, or right, null space.
        strengths: √det K + |∫γ| in each cell; the first is the diffusivity on the surface.
        is_advective: Whether a cell has a large Péclet number, with or without a streamline term.
        may_oscillate: Whether a cell has a large one, and no streamline term.
    """

    def __init__(self, geometry: Geometry, with_strengths: bool = False, degree: int = 1) -> None:
        self.is_symmetric, self.is_advective, self.may_oscillate = True, False, False
        self._degree = max(degree, 1)
        self.sees_constants = np.zeros((2, len(geometry.cells)), bool)
        self.strengths = np.zeros(len(geometry.cells))
        self._areas = geometry.cells.polygons.areas() if with_strengths else None

    def __call__(self, tensors: Tensors) -> None:
        self.is_symmetric &= tensors.is_symmetric
        cells = tensors.batch.cells[: tensors.batch.count]
        for key, coefficient in tensors.terms.items():
            if VALUE in key:
                is_present = linalg.total(np.abs(coefficient)).ravel()[: len(cells)] > 0
                self.sees_constants[np.ix_([d == VALUE for d in key], cells[is_present])] = True
        if not tensors.is_symmetric and tensors.batch.sides is None:
            self._note_advection(tensors)
        if self._areas is not None and tensors.batch.sides is None:

            def total(key: tuple) -> Array:
                if key not in tensors.terms:
                    return np.zeros(len(cells))
                return linalg.total(tensors.terms[key]).ravel()[: len(cells)]

            (xx, xy), (yx, yy) = ([total((a, b)) for b in GRADIENT] for a in GRADIENT)
            diffusivity = np.sqrt(np.abs(xx * yy - (xy + yx) ** 2 / 4)) / self._areas[cells]
            self.strengths[cells] += diffusivity + np.abs(total((VALUE, VALUE)))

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

    def _note_advection(self, tensors: Tensors) -> None:
        """Compare the rates at which advection and diffusion cross each cell."""
        terms = tensors.terms
        if not any((VALUE, axis) in terms or (axis, VALUE) in terms for axis in GRADIENT):
            return
        H = cell_metric(tensors.batch)

        def total(*key: tuple) -> Array:
            return terms[key].sum(axis=1) if key in terms else np.zeros(H.shape[2:])

        velocity = np.array([total(VALUE, axis) - total(axis, VALUE) for axis in GRADIENT])
        K = np.array([[total(a, b) for b in GRADIENT] for a in GRADIENT])
        direction = (H * velocity).sum(axis=1)
        rate = np.sqrt(np.abs((direction * velocity).sum(axis=0)))
        direction /= np.where(rate > 0, rate, 1)
        along = np.abs((direction[:, None] * K * direction).sum(axis=(0, 1)))
        across = np.abs((H * K).sum(axis=(0, 1))) - along
        rate /= 2 * self._degree
        self.is_advective |= bool((rate > _ADVECTIVE * np.minimum(along, np.abs(across))).any())
        if not any(sum(trial) > 1 for _, trial in terms):  # Only SUPG has second derivatives.
            self.may_oscillate |= bool((rate > _OSCILLATING * along).any())
