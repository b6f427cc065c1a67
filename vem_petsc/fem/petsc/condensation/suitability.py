"""Which bilinear forms allow the static condensation of `moments`."""

import numpy as np

from vem_petsc.element.derivatives import ALONG_SIDE, VALUE
from vem_petsc.element.families.vem import VEM
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form, Integral
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI


def suits_condensation(a: Form) -> bool:
    """Whether a form has one field in the cells, whose moments can be eliminated. Collective.

    The moments of each cell must occur in exactly one element matrix. That of a vector must
    be elastic and have all its blocks, since the elimination would fill in any others.
    """
    V = a.function_spaces[1]
    test_families, trial_families = a.families
    numbers = fields_in_cells(V)
    if len(numbers) != 1 or trial_families != test_families:
        return False
    field = V.fields[numbers[0]]
    span = V.spans[numbers[0]]
    if not isinstance(field.family, VEM) or field.family.degree == 1 or field.support:
        return False
    if len(V.fields) > 1 and (len(span) > 1 or _has_multiplier_on_curve(a)):
        return False

    matrices_per_cell = np.zeros(len(a.mesh.geometry.cells), np.int64)
    for integral in a.integrals:
        if integral.region.measure != "dx":
            if not _sees_only_nodes(integral, span):
                return False
        elif len(V.fields) == 1 or _has_own_block(integral, span[0]):
            matrices_per_cell[integral.region.cells] += 1
            if len(span) > 1 and not _is_fully_elastic(integral, len(span)):
                return False
    return bool(reduce(a.mesh.comm, bool((matrices_per_cell == 1).all()), MPI.LAND))


def _is_fully_elastic(integral: Integral, count: int) -> bool:
    """Whether an integral is elastic, and has a block for each pair of `count` components."""
    integrands = integral.integrands.values()
    return all(each.is_elastic and len(each.slots) == count**2 for each in integrands)


def fields_in_cells(V: FunctionSpace) -> list[int]:
    """The numbers of the fields that are neither on a curve nor real unknowns."""
    families = enumerate(field.family for field in V.fields)
    return [number for number, family in families if not (family.is_global or family.is_on_curve)]


def _has_multiplier_on_curve(a: Form) -> bool:
    """Whether a field on a curve has no block of its own. Its stability must then be checked."""
    on_curves = [c for c, family in enumerate(a.families[0]) if family.is_on_curve]
    return not all(any(_has_own_block(integral, c) for integral in a.integrals) for c in on_curves)


def _has_own_block(integral: Integral, component: int) -> bool:
    """Whether an integral couples a component with itself."""
    pairs = (slots for integrand in integral.integrands.values() for slots in integrand.slots)
    return any(test.component == trial.component == component for test, trial in pairs)


def _sees_only_nodes(integral: Integral, span: range) -> bool:
    """Whether an integral is over single sides, and reads only the traces of some components."""
    if integral.region.measure != "ds":
        return False
    return all(
        derivative in (VALUE, ALONG_SIDE)
        for integrand in integral.integrands.values()
        for slots, terms in integrand.blocks.items()
        for derivatives in terms
        for slot, derivative in zip(slots, derivatives, strict=True)
        if slot.component in span
    )
