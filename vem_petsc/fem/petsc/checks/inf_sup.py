"""Refuse a saddle point problem that is singular because its spaces fail the inf-sup condition.

A *multiplier*, such as a pressure, is a field with only zeros on the diagonal of the matrix. The
multiplier's equations B u = g must be linearly independent. They are dependent if the multiplier's
space is too rich for the space of u. Known pairs of spaces are judged by their names, and the
others by the rank of B.
"""

import enum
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

# Both numbers refer to BBᵀ, after it has been scaled to a unit diagonal.
_SHIFT = 1e-13  # This shift of the diagonal lets a singular matrix be factorised.
_SINGULAR = 1e-11  # An eigenvalue up to this size counts as zero.


class _Verdict(enum.Enum):
    """What theory says about a pair of spaces."""

    STABLE = enum.auto()  # On every mesh.
    UNSTABLE = enum.auto()  # On every mesh.
    UNKNOWN = enum.auto()


def multipliers(layout: RowLayout, diagonal: Array, comm: MPI.Comm) -> Array:
    """Whether each component has only zeros in `diagonal`. The caller zeroes the Dirichlet rows."""
    counts = np.bincount(layout.components[diagonal != 0], minlength=len(layout.space.families))
    return reduce(comm, counts) == 0


def check_inf_sup(
    A: PETSc.Mat,
    layout: RowLayout,
    is_free: Array,
    null_space: NullSpace | None,
    others: Iterable[int] = (),
) -> None:
    """Raise `FormError` if a matrix does not determine its multipliers.

    Args:
        A: The matrix, without pins.
        layout: The component of each row.
        is_free: Whether each owned row is free of Dirichlet conditions.
        null_space: The modes that are known to be free, such as a constant pressure.
        others: Components that are known not to be multipliers.
    """
    comm = A.comm.tompi4py()
    if not layout.is_system:
        return
    check_pressures(layout.space, layout.couplings)

    diagonal = A.getDiagonal().array_r * is_free
    has_free_rows = ~multipliers(layout, is_free, comm)
    is_multiplier = multipliers(layout, diagonal, comm) & has_free_rows
    is_multiplier[list(others)] = False

    blocks = [*layout.couplings.inside, *layout.couplings.across]
    off_diagonal = [(i, j) for i, j in blocks if i != j]
    _check_coupled(is_multiplier, off_diagonal)
    # If two multipliers are coupled, the matrix does not have the form of a saddle point.
    are_multipliers_coupled = any(is_multiplier[i] and is_multiplier[j] for i, j in off_diagonal)
    if not is_multiplier.any() or are_multipliers_coupled:
        return

    verdicts = _verdicts(layout, sorted((i, j) for i, j in off_diagonal if is_multiplier[i]))
    doubtful = [pair for pair, verdict in verdicts.items() if verdict is not _Verdict.STABLE]
    if not doubtful:
        return

    is_multiplier_row = is_multiplier[layout.components]
    rows = is_multiplier_row & is_free
    columns = ~is_multiplier_row & is_free
    if _Verdict.UNSTABLE in verdicts.values() or _has_dependent_rows(A, rows, columns, null_space):
        multiplier, partner = doubtful[0]
        raise FormError(
            f"the pair of spaces {spelled(partner)} and {spelled(multiplier)} is singular here: "
            'the second has modes that the first does not see. Pair ("VEM", k, shape) with '
            '("DG", k - 1) for k ≥ 2, or add a term that stabilises the second.'
        )


def check_pressures(space: Space, couplings: Couplings) -> None:
    """Raise `FormError` unless the pressure of each flux is in the space of the flux's divergence.

    A pressure with a diffusion of its own, as in least squares methods, may be in any space.
    """
    for i, j in sorted(couplings.divergences):
        flux = space.families[i]
        pressure = space.families[j]
        is_pair = flux.transformation is Transformation.OUTFLOWS and (j, i) in couplings.divergences
        if not is_pair or j in couplings.diffusing or _is_divergence_space(flux, pressure):
            continue

        k = flux.degree
        cure = f'Use ("DG", {k - 1})'
        if not pressure.is_continuous:
            cure += f', or ("{flux.name}", {pressure.degree + 1}) with it'
        raise FormError(
            f'the pressure space ("{pressure.name}", {pressure.degree}) does not match the '
            f'flux ("{flux.name}", {k}), whose divergence has degree {k - 1}. {cure}.'
        )


def _check_coupled(is_multiplier: Array, off_diagonal: list[tuple[int, int]]) -> None:
    """Raise `FormError` unless each multiplier has a block in its row, and one in its column."""
    rows = {i for i, _ in off_diagonal}
    columns = {j for _, j in off_diagonal}
    uncoupled = set(np.flatnonzero(is_multiplier).tolist()) - (rows & columns)
    if uncoupled:
        raise FormError(
            f"component {min(uncoupled)} of the space lacks an equation, or is in none, so the "
            "matrix is singular. Give every field a term with its test and its trial function."
        )


def _verdicts(
    layout: RowLayout, blocks: list[tuple[int, int]]
) -> dict[tuple[Field, Field], _Verdict]:
    """The verdict on each pair of fields (multiplier, partner), given the blocks of B."""
    fields = [field for field in layout.space.fields for _ in range(field.size)]
    pairs = [(fields[i], fields[j]) for i, j in blocks]
    return {pair: _verdict(*pair, layout.dim) for pair in pairs}


def _verdict(multiplier: Field, partner: Field, dim: int) -> _Verdict:
    """The verdict on a pressure with a flux or a velocity. Other pairs are unknown."""
    is_elsewhere = multiplier.family.is_global or multiplier.support is not partner.support
    if multiplier.shape or is_elsewhere or multiplier.family.is_on_curve:
        return _Verdict.UNKNOWN

    if partner.family.transformation is Transformation.OUTFLOWS:
        is_stable = _is_divergence_space(partner.family, multiplier.family)
        return _Verdict.STABLE if is_stable else _Verdict.UNKNOWN

    is_velocity = partner.shape == (dim,) and partner.family.is_continuous
    if not is_velocity:
        return _Verdict.UNKNOWN
    if multiplier.family.degree >= partner.family.degree:
        return _Verdict.UNSTABLE
    if partner.family.degree >= 2 and not multiplier.family.is_continuous:
        return _Verdict.STABLE
    return _Verdict.UNKNOWN


def _is_divergence_space(flux: Family, pressure: Family) -> bool:
    """Whether a pressure is discontinuous, and has the degree of a flux's divergence."""
    on_vertex, on_edge, _ = pressure.dof_counts
    return not on_vertex and not on_edge and pressure.degree == flux.degree - 1


def _has_dependent_rows(
    A: PETSc.Mat, rows: Array, columns: Array, null_space: NullSpace | None
) -> bool:
    """Whether the rows of a block B of A are linearly dependent, apart from the known null space.

    The block is given by masks of the owned rows and columns. Inverse iteration on BBᵀ decides.
    """
    B = A.createSubMatrix(index_set(A, np.flatnonzero(rows)), index_set(A, np.flatnonzero(columns)))
    transposed = B.transpose(PETSc.Mat())
    gram = B.matMult(transposed)
    diagonal = gram.getDiagonal()
    _, smallest = diagonal.min()
    if not smallest > 0:
        return True

    ones = np.ones(diagonal.local_size)
    diagonal.array[:] = scaled(ones, np.sqrt(diagonal.array_r))
    gram.diagonalScale(diagonal, diagonal)

    diagonal.array[:] = _SHIFT
    if null_space is not None:
        null_space.choose_pins(A.getDiagonal().array_r)
        diagonal.array[:] += null_space.pins.sum(axis=0)[rows]
    gram.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    growth = inverse_iteration(gram, ones).growth
    for matrix in (gram, transposed, B):
        matrix.destroy()
    return not growth < 1 / _SINGULAR  # NaN counts as singular too.
