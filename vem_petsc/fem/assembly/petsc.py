"""Assemble forms, or lists of forms, into PETSc's matrices and ghosted vectors, as DOLFINx does.

A list of forms gives one matrix or vector, whose blocks follow each other on each rank. With
`kind="nest"` it gives a PETSc nest instead.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np

from vem_petsc.fem.assembly.arguments import (
    BilinearForms,
    FormLike,
    Kind,
    LinearForms,
    check_kind,
    check_unpacked,
    compiled_list,
    compiled_rows,
    is_nested,
    of_rank,
)
from vem_petsc.fem.assembly.loads import add_load
from vem_petsc.fem.assembly.matrices import BlockForm, add_form, form_matrix
from vem_petsc.fem.assembly.operators import checked_vector, lift
from vem_petsc.fem.bcs.dirichlet import DirichletBC, bcs_by_block, constrained, listed, reconcile
from vem_petsc.fem.block_space import BlockSpace
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array, offsets_of

_BLOCK_SPACE = "block_space"  # The PETSc attribute in which a vector of blocks keeps its spaces.


def create_matrix(a: BilinearForms, kind: Kind = None) -> PETSc.Mat:
    """Create a matrix of zeros with exactly the sparsity of a bilinear form.

    Args:
        a: The form, or a list of rows of forms, with None for a block that is zero.
        kind: With "nest", rows of forms give a nest. Otherwise the matrix is AIJ.
    """
    return _create_matrix(_compiled_bilinear(a), kind)


def create_vector(
    V: FunctionSpace | FormLike | Sequence[FunctionSpace | FormLike | None], kind: Kind = None
) -> PETSc.Vec:
    """Create a ghosted vector of zeros.

    Args:
        V: A space, or a linear form to take the space from; or a list with one for each block.
        kind: With "nest", a list gives a nest. Otherwise its blocks are parts of one vector.
    """
    is_nest = is_nested(kind) and isinstance(V, list | tuple)
    blocks = V if isinstance(V, list | tuple) else [V]
    spaces = [_test_space(block) for block in blocks]
    comm = spaces[0].mesh.comm
    free_garbage(comm)

    if is_nest:
        return PETSc.Vec().createNest([_zero_vector(W) for W in spaces], comm=comm)
    if len(spaces) == 1:
        return _zero_vector(spaces[0])
    return _zero_block_vector(spaces)


@overload
def assemble_matrix(
    a: BilinearForms,
    bcs: Iterable[DirichletBC] | None = None,
    diag: float = 1.0,
    *,
    kind: Kind = None,
    constants: None = None,
    coeffs: None = None,
) -> PETSc.Mat: ...


@overload
def assemble_matrix(
    A: PETSc.Mat,
    a: BilinearForms,
    /,
    bcs: Iterable[DirichletBC] | None = None,
    diag: float = 1.0,
    *,
    constants: None = None,
    coeffs: None = None,
) -> PETSc.Mat: ...


def assemble_matrix(
    a: BilinearForms | PETSc.Mat,
    *arguments: Any,
    bcs: Iterable[DirichletBC] | None = None,
    diag: float = 1.0,
    kind: Kind = None,
    constants: object = None,
    coeffs: object = None,
) -> PETSc.Mat:
    """Assemble a bilinear form into a PETSc matrix, and return the matrix.

    `assemble_matrix(a, bcs, diag)` creates the matrix, and `assemble_matrix(A, a, bcs, diag)` adds
    to an existing one.

    Args:
        a: The form, or a list of rows of forms, with None for a block that is zero.
        *arguments: The further positional arguments of those two calls.
        bcs: Dirichlet conditions. Nothing is added to the rows and columns that they fix.
        diag: The value that the diagonal gets in those rows.
        kind: The kind of a new matrix, as in `create_matrix`.
        constants: Only None. The present values of the constants are always used.
        coeffs: Only None. The present values of the functions are always used.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    rest = list(arguments)
    if isinstance(a, PETSc.Mat):
        form = _compiled_bilinear(rest.pop(0))
        A = a
    else:
        form = _compiled_bilinear(a)
        A = _create_matrix(form, kind)
    conditions = listed(rest.pop(0) if rest else bcs)
    diagonal = rest.pop(0) if rest else diag
    check_unpacked(rest)

    if isinstance(form, BlockForm):
        form.add_to(A, conditions, diagonal)
    else:
        add_form(A, form, conditions, diagonal)
    return A


def assemble_vector(
    L: LinearForms | PETSc.Vec,
    *arguments: LinearForms | None,
    kind: Kind = None,
    constants: object = None,
    coeffs: object = None,
) -> PETSc.Vec:
    """Assemble a linear form into a ghosted PETSc vector, and return the vector.

    `assemble_vector(L)` creates the vector, and `assemble_vector(b, L)` adds to an existing one.
    Afterwards, `b.ghostUpdate(ADD_VALUES, REVERSE)` sends the ghosts' shares to their owners.

    Args:
        L: The form, or a list with a form for each block.
        *arguments: The form, if the first argument is the vector.
        kind: The kind of a new vector, as in `create_vector`.
        constants: Only None. The present values of the constants are always used.
        coeffs: Only None. The present values of the functions are always used.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    rest = list(arguments)
    stated = rest.pop(0) if isinstance(L, PETSc.Vec) else L
    compiled = compiled_list(stated, 1) if isinstance(stated, list | tuple) else of_rank(stated, 1)
    check_unpacked(rest)
    b = L if isinstance(L, PETSc.Vec) else create_vector(compiled, kind)

    forms = compiled if isinstance(compiled, list) else [compiled]
    with _local_blocks(b, len(forms)) as arrays:
        for form, array in zip(forms, arrays, strict=True):
            if form is not None:
                add_load(form, checked_vector(array, form))
    return b


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[FormLike | None] | Sequence[Sequence[FormLike | None]],
    bcs: Sequence[Iterable[DirichletBC]],
    x0: Sequence[PETSc.Vec] | PETSc.Vec | None = None,
    alpha: float = 1.0,
    *,
    constants: object = None,
    coeffs: object = None,
) -> None:
    """Move Dirichlet values to the right-hand side: subtract alpha Aⱼ (gⱼ - x0ⱼ) from b, for all j.

    Args:
        b: The ghosted vector.
        a: The bilinear forms of the matrices Aⱼ. If b has blocks, one such list for each block.
        bcs: For each j, the conditions on the trial space of Aⱼ, which give the values gⱼ.
        x0: For each j, a vector; or one vector with a block for each j. By default it is zero.
        alpha: The factor.
        constants: Only None. The present values of the constants are always used.
        coeffs: Only None. The present values of the functions are always used.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    has_rows = bool(a) and isinstance(a[0], list | tuple)
    rows = compiled_rows(a if has_rows else [a])

    x0_blocks: list[Array] = []
    if isinstance(x0, PETSc.Vec):
        x0_blocks = _copied_blocks(x0, len(bcs))
    elif x0:
        x0_blocks = [block for vector in x0 for block in _copied_blocks(vector, 1)]

    bcs_by_column = [list(conditions) for conditions in bcs]
    with _local_blocks(b, len(rows)) as arrays:
        for array, row in zip(arrays, rows, strict=True):
            x0_by_column: Sequence[Array | None] = x0_blocks or [None] * len(row)
            for form, conditions, x0_block in zip(row, bcs_by_column, x0_by_column, strict=True):
                if form is not None:
                    lift_block(array, form, conditions, x0_block, alpha)


def lift_block(
    b: Array, a: Form, bcs: Sequence[DirichletBC], x0: Array | None, alpha: float
) -> None:
    """Apply lifting to a user's local array. Only conditions on the form's trial space count."""
    reconcile(a.mesh, bcs)
    _, trial_bcs = bcs_by_block(a.function_spaces, bcs)
    # This call only checks that the owner of each fixed ghost dof has a condition on it too.
    constrained(a.function_spaces[1], trial_bcs)
    lift(checked_vector(b, a), a, trial_bcs, x0, alpha)


def set_bc(
    b: PETSc.Vec,
    bcs: Iterable[DirichletBC] | Iterable[Iterable[DirichletBC]],
    x0: PETSc.Vec | None = None,
    alpha: float = 1.0,
) -> None:
    """Set the owned entries of b that Dirichlet conditions fix to alpha (g - x0).

    Args:
        b: The vector.
        bcs: The conditions, which give the values g. If b has blocks, a list of conditions for
            each block, as `fem.bcs_by_block` returns.
        x0: A vector like b. By default it is zero.
        alpha: The factor.
    """
    items: list[Any] = list(bcs)  # Either conditions, or lists of conditions.
    if b.getType() == "nest":
        x0_blocks = x0.getNestSubVecs() if x0 else [None] * len(items)
        for block, conditions, x0_block in zip(b.getNestSubVecs(), items, x0_blocks, strict=False):
            set_bc(block, conditions, x0_block, alpha)
        return

    is_by_block = bool(items) and not isinstance(items[0], DirichletBC)
    block_space = b.getAttr(_BLOCK_SPACE)
    if block_space is not None:
        by_block = items if is_by_block else bcs_by_block(block_space.spaces, items)
        pairs = zip(block_space.parts, by_block, strict=True)
        conditions = [bc.moved(subspace) for subspace, block in pairs for bc in block]
    elif is_by_block:
        conditions = [bc for block in items for bc in block]
    else:
        conditions = items

    x0_values = None if x0 is None else x0.array_r
    with b as array:
        for bc in conditions:
            bc.set(array, x0_values, alpha)


def assign(
    source: Function | Sequence[Function] | PETSc.Vec,
    target: Function | Sequence[Function] | PETSc.Vec,
) -> None:
    """Copy the values of a function to a PETSc vector, or those of a vector to a function.

    A list of functions corresponds to a vector of blocks. The target's ghosts are updated.
    """
    if isinstance(source, PETSc.Vec):
        _copy_to_functions(source, _as_list(target))
    else:
        _copy_to_vector(_as_list(source), target)


def _as_list(functions: Function | Sequence[Function]) -> list[Function]:
    return list(functions) if isinstance(functions, Sequence) else [functions]


def _copy_to_functions(vector: PETSc.Vec, functions: Sequence[Function]) -> None:
    offsets = _block_offsets(functions, vector)
    for u, values in zip(functions, np.split(vector.array_r, offsets[1:-1]), strict=True):
        u.x.array[: len(values)] = values
        u.x.scatter_forward()


def _copy_to_vector(functions: Sequence[Function], vector: PETSc.Vec) -> None:
    sizes = np.diff(_block_offsets(functions, vector))
    owned = [u.x.array[:size] for u, size in zip(functions, sizes, strict=True)]
    with vector as array:
        array[:] = np.concatenate(owned)

    for part in _nest_parts(vector):
        with part.localForm() as local:
            has_ghosts = bool(local.handle)
        if has_ghosts:
            part.ghostUpdate()


def _block_offsets(functions: Sequence[Function], vector: PETSc.Vec) -> Array:
    """Where the owned dofs of each function start in a vector, which must have room for all."""
    offsets = offsets_of([u.function_space.layout.size_local for u in functions])
    if vector.local_size != offsets[-1]:
        raise ValueError(f"the vector has {vector.local_size} entries here, not {offsets[-1]}.")
    return offsets


def _compiled_bilinear(a: BilinearForms) -> Form | BlockForm:
    if isinstance(a, list | tuple):
        return BlockForm(compiled_rows(a))
    return of_rank(a, 2)


def _create_matrix(a: Form | BlockForm, kind: Kind) -> PETSc.Mat:
    if isinstance(a, BlockForm):
        return a.nest_matrix() if is_nested(kind) else a.monolithic_matrix()
    check_kind(kind)
    return form_matrix(a)


def _test_space(space_or_form: FunctionSpace | FormLike | None) -> FunctionSpace:
    if isinstance(space_or_form, FunctionSpace):
        return space_or_form
    return of_rank(space_or_form, 1).function_spaces[0]


def _zero_vector(V: FunctionSpace) -> PETSc.Vec:
    return Vector(V.layout, V.block_index_map).petsc_vec


def _zero_block_vector(spaces: Sequence[FunctionSpace]) -> PETSc.Vec:
    block_space = BlockSpace(spaces)
    b = Vector(block_space.space.layout).petsc_vec
    b.setAttr(_BLOCK_SPACE, block_space)

    # DOLFINx's scripts look here for where each block's owned entries and ghosts start.
    owned = offsets_of([V.layout.size_local for V in spaces])
    ghosts = owned[-1] + offsets_of([V.layout.num_ghosts for V in spaces])
    b.setAttr("_blocks", (tuple(owned.tolist()), tuple(ghosts.tolist())))
    return b


def _nest_parts(vector: PETSc.Vec) -> list[PETSc.Vec]:
    """The vectors in a nest, or else the vector itself."""
    return vector.getNestSubVecs() if vector.getType() == "nest" else [vector]


def _copied_blocks(vector: PETSc.Vec, count: int) -> list[Array]:
    with _local_blocks(vector, count, is_writable=False) as arrays:
        return [array.copy() for array in arrays]


@contextlib.contextmanager
def _local_blocks(vector: PETSc.Vec, count: int, is_writable: bool = True) -> Iterator[list[Array]]:
    """Give access to a local array, ghosts included, for each of a vector's `count` blocks.

    Where the blocks are parts of one vector, the arrays are copies, and are written back at exit.
    """
    with contextlib.ExitStack() as stack:
        local_forms = [stack.enter_context(part.localForm()) for part in _nest_parts(vector)]
        arrays = [local.array_w if is_writable else local.array_r for local in local_forms]
        block_space = vector.getAttr(_BLOCK_SPACE) if count > len(arrays) else None
        blocks = arrays if block_space is None else block_space.split(arrays[0])
        if len(blocks) != count:
            raise ValueError(f"the vector must have {count} blocks; make it with create_vector.")

        yield blocks
        if block_space is not None and is_writable:
            block_space.join(blocks, arrays[0])
