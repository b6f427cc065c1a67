"""A residual whose Jacobian has a null space, such as a constant pressure."""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.derivatives import VALUE
from vem_petsc.fem.petsc.assembly.residual import Residual
from vem_petsc.fem.petsc.linear.backward_error import times
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.search import find_modes
from vem_petsc.forms.blocks import Slot, depends_on
from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.symbolic.graph import Node


class GaugedResidual(Residual):
    """Keeps the means of u as they were, takes those of the residual away, and pins the Jacobian.

    Attributes:
        null_space: As of the last call of `find_null_space`.
    """

    null_space: NullSpace | None = None
    _is_pinned = False

    def find_null_space(self, x: PETSc.Vec) -> None:
        """Look at the operators for the unknowns' present values, and note the means of x."""
        tangent = self.tangent
        for operator in (tangent, *self.operators[1:]):
            operator.assemble()
        excluded = self._varying_values()
        for mass in self.operators[1:]:
            excluded |= mass.properties.sees_constants
        modes = find_modes(
            tangent.form, tangent.properties, self.is_fixed, tangent.assemble, excluded
        )
        if modes is not None or self._is_pinned:  # The Jacobian must get the new pins.
            self._recipe = []
        self._is_pinned = modes is not None
        self.null_space = NullSpace.of(modes, self.unknowns[0].function_space.layout)
        if self.null_space is not None:
            self._levels = self.null_space.levels(x.array_r)

    @property
    def varying(self) -> set[int]:
        """The components that have a u_t, or whose own block depends on u and may not stay 0."""
        found = {v.component for mass in self.operators[1:] for v, _ in _blocks(mass.form)}
        for (v, u), terms in _blocks(self.tangent.form).items():
            if v.component == u.component and depends_on(terms, self.unknowns[0]):
                found.add(v.component)
        return found

    def assign(self, x: PETSc.Vec, *others: PETSc.Vec) -> None:
        """Give u the values x, but with its own means: so no method can make those drift."""
        if self.null_space is not None:
            values, x = x.array_r, x.copy()
            x.array[:] += self._levels - self.null_space.levels(values)
        super().assign(x, *others)

    def evaluate(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        super().evaluate(x, out)
        if self.null_space is not None:
            self._means = self.null_space.means(out.array_r)
            out.array[:] -= self.null_space.load(self._means)

    def warn_of_means(self) -> None:
        """Warn if much was taken from the last residual, which is that of a solution."""
        if self.null_space is not None:
            u = self.unknowns[0].x.array[: len(self.is_free)] * self.is_free
            load = times(self.tangent.assemble(), u) - self.null_space.load(self._means)
            self.null_space.warn_of_means(-self._means, load * self.is_free)

    def _constrain(self, A: PETSc.Mat) -> None:
        super()._constrain(A)
        if self.null_space is not None:
            self.null_space.pin_matrix(A)

    def _varying_values(self) -> Array:
        """Like `sees_constants`, for the terms that depend on u: they may vanish only for now."""
        varying = np.zeros_like(self.tangent.properties.sees_constants)
        for integral in self.tangent.form.integrals:
            cells = integral.region.cells[integral.region.cells < varying.shape[2]]
            for blocks in (each.blocks for each in integral.integrands.values()):
                for slots, terms in blocks.items():
                    for key, node in terms.items():
                        if VALUE in key and depends_on([node], self.unknowns[0]):
                            for axis in (i for i in (0, 1) if key[i] == VALUE):
                                varying[axis, slots[axis].component, cells] = True
        return varying


def _blocks(form: Form) -> dict[tuple[Slot, ...], list[Node]]:
    """The coefficients of each block, in all integrals and charts."""
    found: dict[tuple[Slot, ...], list[Node]] = {}
    for integrand in form.integrands:
        for slots, terms in integrand.blocks.items():
            found.setdefault(slots, []).extend(terms.values())
    return found
