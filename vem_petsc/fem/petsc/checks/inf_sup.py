"""Refuse a saddle point problem whose spaces make it singular.

A *multiplier*, such as a pressure, is a field with zeros on the diagonal. Its equations B u = g
must be independent, which they are not if its space is too rich for that of u.
"""

from collections.abc import Iterable

import numpy as np

from vem_petsc.element.families.family import Family
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.backward_error import scaled
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.preconditioners.blocks import index_set
from vem_petsc.fem.petsc.preconditioners.direct import inverse_iteration
from vem_petsc.fem.spaces.elements import spelled
from vem_petsc.forms.fields import Field, Space
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_SHIFT, _SINGULAR = 1e-13, 1e-11  # For the eigenvalues of BBᵀ, whose diagonal is 1.


def multipliers(layout: RowLayout, diagonal: Array, comm: MPI.Comm) -> Array:
    """Whether each component has zeros alone on the diagonal, which is given for its free rows."""
    counts = np.bincount(layout.components[diagonal != 0], minlength=len(layout.space.families))
    return reduce(comm, counts) == 0


def check_pair(
    A: PETSc.Mat,
    layout: RowLayout,
    is_free: Array,
    null_space: NullSpace | None,
    others: Iterable[int] = (),
) -> None:
    """Raise `FormError` if the multipliers of a matrix, which is not pinned, are not determined.

    Some `others` among the components may be known to be no multipliers.
    """
    comm = A.comm.tompi4py()
    if not layout.is_system:
        return
    check_pressures(layout.space, layout.couplings)
    space = layout.space
    diagonal = A.getDiagonal().array_r * is_free
    is_present = ~multipliers(layout, is_free, comm)
    is_multiplier = multipliers(layout, diagonal, comm) & is_present
    is_multiplier[list(others)] = False
    pairs = [(i, j) for i, j in (*layout.couplings.inside, *layout.couplings.across) if i != j]
    for component in np.flatnonzero(is_multiplier):
        if not all(any(pair[side] == component for pair in pairs) for side in (0, 1)):
            raise FormError(
                f"component {component} of the space lacks an equation, or is in none, so the "
                "matrix is singular. Give every field a term with its test and its trial function."
            )
    if not is_multiplier.any() or any(is_multiplier[i] and is_multiplier[j] for i, j in pairs):
        return

    field_of = {c: f for f, span in zip(space.fields, space.spans, strict=True) for c in span}
    partners = sorted((i, j) for i, j in pairs if is_multiplier[i])
    verdicts = {
        (field_of[i], field_of[j]): _is_stable(field_of[i], field_of[j], layout.dim)
        for i, j in partners
    }
    doubtful = [pair for pair, verdict in verdicts.items() if verdict is not True]
    if not doubtful:
        return
    rows = is_multiplier[layout.components]
    masks = rows & is_free, ~rows & is_free
    if False in verdicts.values() or _are_dependent(A, *masks, null_space):
        multiplier, partner = doubtful[0]
        raise FormError(
            f"the pair of spaces {spelled(partner)} and {spelled(multiplier)} is singular here: "
            'the second has modes that the first does not see. Pair ("VEM", k, shape) with '
            '("DG", k - 1) for k ≥ 2, or add a term that stabilises the second.'
        )


def check_pressures(space: Space, couplings: Couplings) -> None:
    """Raise `FormError` unless the pressure of each flux is in the space of its divergence.

    A pressure that diffuses is held by that, as in least squares, and may be in any space.
    """
    for i, j in sorted(couplings.divergences):
        flux = space.families[i]
        pressure = space.families[j]
        is_pair = flux.transformation is Transformation.OUTFLOWS and (j, i) in couplings.divergences
        if is_pair and j not in couplings.diffusing and not _is_divergence_of(flux, pressure):
            name = flux.name
            k = flux.degree
            other = (
                "" if pressure.is_continuous else f', or ("{name}", {pressure.degree + 1}) with it'
            )
            raise FormError(
                f'the pressure space ("{pressure.name}", {pressure.degree}) does not match the '
                f'flux ("{name}", {k}), whose divergence has degree {k - 1}. '
                f'Use ("DG", {k - 1}){other}.'
            )


def _is_divergence_of(flux: Family, pressure: Family) -> bool:
    return not any(pressure.dof_counts[:2]) and pressure.degree == flux.degree - 1


def _is_stable(multiplier: Field, partner: Field, dim: int) -> bool | None:
    """Whether a velocity and a pressure are stable on every mesh, on none, or None if unknown."""
    if partner.family.transformation is Transformation.OUTFLOWS and not multiplier.shape:
        return _is_divergence_of(partner.family, multiplier.family) or None
    if multiplier.shape or partner.shape != (dim,) or not partner.family.is_continuous:
        return None
    k = partner.family.degree
    if multiplier.family.degree >= k:
        return False
    return True if k >= 2 and not multiplier.family.is_continuous else None


def _are_dependent(A: PETSc.Mat, rows: Array, columns: Array, null_space: NullSpace | None) -> bool:
    """Whether the rows of a block B of A are linearly dependent, apart from the known modes.

    Inverse iteration on BBᵀ decides it.
    """
    B = A.createSubMatrix(*(index_set(A, np.flatnonzero(each)) for each in (rows, columns)))
    transposed = B.transpose(PETSc.Mat())
    gram = B.matMult(transposed)
    x = gram.getDiagonal()
    if not x.min()[1] > 0:
        return True
    x.array[:] = scaled(np.ones(x.local_size), np.sqrt(x.array_r))
    gram.diagonalScale(x, x)
    if null_space is not None:
        null_space.choose_pins(A.getDiagonal().array_r)
    x.array[:] = _SHIFT + (0 if null_space is None else null_space.pins.sum(axis=0)[rows])
    gram.setDiagonal(x, PETSc.InsertMode.ADD_VALUES)

    growth = inverse_iteration(gram, np.ones(x.local_size))[1]
    for each in (gram, transposed, B):
        each.destroy()
    return not growth < 1 / _SINGULAR
