"""Let a load project the test function's gradient as its operator does.

The degree ℓ follows an operator's diffusion, which a load does not have. If the load has ∇v in
it, as under SUPG, another ℓ would test the two sides of the equation with different functions.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.projectors import VALUE
from vem_petsc.forms.form import Form, Integral


def aligned(load: Form, operator: Sequence[Integral]) -> Form:
    """The load, with the ℓ of these integrals in their cells wherever it has ∇v."""
    leaders = [integral for integral in operator if not integral.on_sides]
    parts = load.ufl_form.integrals() if load.integrals else ()
    has_own_quadrature = any("quadrature_degree" in part.metadata() for part in parts)
    count = len(load.mesh.geometry.cells)

    def following(own: Callable[[], Array], chart: int) -> Callable[[], Array]:
        def rule() -> Array:
            degrees, led = np.broadcast_to(own(), (2, count)), np.full((2, count), -1)
            for leader in leaders:
                cells, choice = leader.entities, np.broadcast_to(leader.rules[chart](), (2, count))
                led[:, cells] = np.maximum(led[:, cells], choice[:, cells])
            quadrature = degrees[1] if has_own_quadrature else np.maximum(degrees[1], led[1])
            return np.stack([np.where(led[0] < 0, degrees[0], led[0]), quadrature])

        return rule

    def align(integral: Integral) -> Integral:
        has_gradient = any({*each.coefficients} - {(VALUE,)} for each in integral.integrands)
        if integral.on_sides or not has_gradient or any(integral is each for each in leaders):
            return integral
        rules: list = [following(own, chart) for chart, own in enumerate(integral.rules)]
        return dataclasses.replace(integral, rules=rules)

    form = copy.copy(load)
    form.integrals = [align(integral) for integral in load.integrals]
    return form
