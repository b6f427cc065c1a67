"""What the solvers need to know of an operator, noted while it is assembled."""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.linalg import from_lanes
from vem_petsc.element.projectors import GRADIENT, VALUE
from vem_petsc.forms.form import Form
from vem_petsc.forms.tensors import Tensors
from vem_petsc.mesh.geometry import Geometry


def may_be_symmetric(a: Form) -> bool:
    """Whether each term of a bilinear form has a mirror image, whatever their coefficients."""
    integrands = [each for integral in a.integrals for each in integral.integrands]
    return all(key[::-1] in each.coefficients for each in integrands for key in each.coefficients)


class Traits:
    """A sink that watches the element matrices of this rank's cells.

    Attributes:
        is_symmetric: Whether they all are.
        sees_constants: (2, cells): whether a term has the value of the test function, and of
            the trial function. If none does, constants are in the left, or right, null space.
        strengths: √det K + |∫γ| in each cell; the first is the diffusivity on the surface.
    """

    def __init__(self, geometry: Geometry, with_strengths: bool) -> None:
        self.is_symmetric = True
        self.sees_constants = np.zeros((2, len(geometry.cells)), bool)
        self.strengths = np.zeros(len(geometry.cells))
        self._areas = geometry.cells.polygons.areas() if with_strengths else None

    def __call__(self, tensors: Tensors) -> None:
        self.is_symmetric &= tensors.is_symmetric
        cells = tensors.batch.cells[: tensors.batch.count]
        for key, coefficient in tensors.terms.items():
            if VALUE in key:
                is_present = coefficient.any(axis=1).ravel()[: len(cells)]
                self.sees_constants[np.ix_([d == VALUE for d in key], cells[is_present])] = True
        if self._areas is not None and tensors.batch.sides is None:

            def total(key: tuple) -> Array:
                if key not in tensors.terms:
                    return np.zeros(len(cells))
                return from_lanes(tensors.terms[key].sum(axis=1))[: len(cells)]

            (xx, xy), (yx, yy) = ([total((a, b)) for b in GRADIENT] for a in GRADIENT)
            diffusivity = np.sqrt(np.abs(xx * yy - (xy + yx) ** 2 / 4)) / self._areas[cells]
            self.strengths[cells] += diffusivity + np.abs(total((VALUE, VALUE)))
