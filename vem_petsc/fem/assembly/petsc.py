"""Assemble forms, or lists of them, into PETSc's matrices and ghosted vectors, as DOLFINx does.

Lists give one matrix or vector, whose blocks follow each other on each rank; or, with
`kind="nest"`, one of PETSc's nests.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from vem_petsc.fem.assembly.functionals import of_rank
from vem_petsc.fem.assembly.loads import add_load
from vem_petsc.fem.assembly.operators import (
    checked_vector,
    lift,
    local_to_global,
    matrix_sink,
    zero_matrix,
)
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.bcs.dirichlet import DirichletBC, bcs_by_block, constrained, listed, reconcile
from vem_petsc.fem.block_space import BlockSpace
from vem_petsc.fem.expression import extract_function_spaces
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import assemble
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array, offsets_of

_KINDS = None, "mpi", "seq", "aij", "mpiaij", "seqaij", "nest"


def is_nested(kind: Any) -> bool:
    """Whether DOLFINx's argument `kind` asks for a nest. Every other kind is AIJ."""
    if isinstance(kind, list | tuple):
        return True
    if kind not in _KINDS:
        raise ValueError(f'kind must be None, "mpi", "aij" or "nest", not {kind!r}.')
    return kind == "nest"


def create_matrix(a: Any, kind: Any = None) -> PETSc.Mat:
    """A matrix of zeros with exactly the sparsity of a bilinear form, or of rows of them."""
    if not isinstance(a := _compiled(a, 2), list):
        is_nested(kind)  # Only to refuse an unknown kind.
        return zero_matrix(a.function_spaces, Couplings.of([a]))
    if is_nested(kind):
        blocks = [[form and create_matrix(form) for form in row] for row in a]
        return PETSc.Mat().createNest(blocks, comm=_stacks(a)[0].space.mesh.comm)
    rows, columns = _stacks(a)
    # As in DOLFINx, local indices count each block's ghosts before the next block.
    orders = [np.concatenate(s.split(np.arange(len(s.space.layout)))) for s in (rows, columns)]
    A = zero_matrix([rows.space, columns.space], _couplings(a, rows, columns))
    A.setLGMap(local_to_global(rows.space, orders[0]), local_to_global(columns.space, orders[1]))
    return A


def create_vector(V: Any, kind: Any = None) -> PETSc.Vec:
    """A ghosted vector of zeros for a space or for that of a linear form, or for a list of them."""
    given = V if isinstance(V, list | tuple) else [V]
    is_nest = is_nested(kind)
    spaces = [
        W if isinstance(W, FunctionSpace) else of_rank(W, 1).function_spaces[0] for W in given
    ]
    free_garbage(comm := spaces[0].mesh.comm)
    if is_nest and given is V:
        return PETSc.Vec().createNest(list(map(_zeros, spaces)), comm=comm)
    if len(spaces) == 1:
        return _zeros(spaces[0])
    b = Vector(BlockSpace(spaces).space.layout).petsc_vec
    layouts = [W.layout for W in spaces]
    b.setAttr("stack", BlockSpace(spaces))
    owned = offsets_of([each.size_local for each in layouts])
    ghosts = owned[-1] + offsets_of([each.num_ghosts for each in layouts])
    b.setAttr("_blocks", (tuple(owned.tolist()), tuple(ghosts.tolist())))  # For DOLFINx's scripts.
    return b


def assemble_matrix(
    a: Any,
    *arguments: Any,
    bcs: Iterable[DirichletBC] | None = None,
    diag: float = 1.0,
    kind: Any = None,
    constants: object = None,
    coeffs: object = None,
) -> PETSc.Mat:
    """`assemble_matrix(a, bcs, diag)` makes a matrix; `assemble_matrix(A, a, ...)` adds to one.

    The rows and columns that `bcs` fix stay zero, but for `diag` on the diagonal.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    rest = list(arguments)
    forms = _compiled(rest.pop(0) if isinstance(a, PETSc.Mat) else a, 2)
    A = a if isinstance(a, PETSc.Mat) else create_matrix(forms, kind)
    conditions = listed(rest.pop(0) if rest else bcs)
    diag = rest.pop(0) if rest else diag
    check_unpacked(rest)
    if isinstance(forms, list):
        _add_blocks(A, forms, conditions, diag)
    else:
        test, trial = spaces = forms.function_spaces
        reconcile(forms.mesh, conditions)
        blocks = bcs_by_block(spaces, conditions)
        fixed = [constrained(V, own) for V, own in zip(spaces, blocks, strict=True)]
        is_square = test.whole is trial.whole and same_dofs(test, trial)
        _add(A, forms, spaces, fixed, diag if is_square else None)
    return A


def add_constrained(A: PETSc.Mat, form: Form, bcs: Sequence[DirichletBC]) -> None:
    """Add a problem's form to a matrix, with ones in the rows that the problem's conditions fix."""
    is_fixed = constrained(form.function_spaces[0], bcs)
    _add(A, form, form.function_spaces, [is_fixed, is_fixed], 1.0)


def check_unpacked(rest: Sequence[Any]) -> None:
    """Refuse DOLFINx's further arguments, `constants` and `coeffs`, unless they are None."""
    if len(rest) > 2 or any(each is not None for each in rest):
        raise TypeError("too many arguments: vem-petsc has no packed constants or coefficients.")


def assemble_vector(
    L: Any, *arguments: Any, kind: Any = None, constants: object = None, coeffs: object = None
) -> PETSc.Vec:
    """`assemble_vector(L)` makes a ghosted vector; `assemble_vector(b, L)` adds to one.

    The ghosts' shares reach their owners through `b.ghostUpdate(ADD_VALUES, REVERSE)`.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    rest = list(arguments)
    forms = _compiled(rest.pop(0) if isinstance(L, PETSc.Vec) else L, 1)
    check_unpacked(rest)
    b = L if isinstance(L, PETSc.Vec) else create_vector(forms, kind)
    forms = forms if isinstance(forms, list) else [forms]
    with _local_blocks(b, len(forms)) as arrays:
        for form, array in zip(forms, arrays, strict=True):
            if form is not None:
                add_load(form, checked_vector(array, form))
    return b


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[Any],
    bcs: Sequence[Iterable[DirichletBC]],
    x0: Sequence[PETSc.Vec] | PETSc.Vec | None = None,
    alpha: float = 1.0,
    *,
    constants: object = None,
    coeffs: object = None,
) -> None:
    """Subtract alpha A (g - x0) from `b`, for each bilinear form in `a` and its list in `bcs`.

    For a vector of blocks, `a` has a row of forms for each, and `x0` is one such vector.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    rows = _compiled(a if a and isinstance(a[0], list | tuple) else [a], 2)
    starts: list[Any] = []
    for vector in [x0] if isinstance(x0, PETSc.Vec) else x0 or ():
        with _local_blocks(vector, len(bcs) if vector is x0 else 1, "r") as arrays:
            starts += [array.copy() for array in arrays]
    conditions = [list(each) for each in bcs]
    with _local_blocks(b, len(rows)) as arrays:
        for array, row in zip(arrays, rows, strict=True):
            for form, own, start in zip(row, conditions, starts or [None] * len(row), strict=True):
                if form is not None:
                    lift_block(array, form, own, start, alpha)


def lift_block(
    b: Array, a: Form, bcs: Sequence[DirichletBC], x0: Array | None, alpha: float
) -> None:
    """Lift a user's array by those of some conditions that are on a form's trial space."""
    reconcile(a.mesh, bcs)
    trial = a.function_spaces[1]
    on_trial = bcs_by_block(a.function_spaces, bcs)[1]
    constrained(trial, on_trial)  # It refuses a dof of which the owner does not know.
    lift(checked_vector(b, a), a, on_trial, x0, alpha)


def set_bc(
    b: PETSc.Vec, bcs: Iterable[Any], x0: PETSc.Vec | None = None, alpha: float = 1.0
) -> None:
    """Set the owned entries of `b` that the conditions fix to alpha (g - x0).

    For a vector of blocks, `bcs` has a list for each, as from `fem.bcs_by_block`.
    """
    conditions = list(bcs)
    if b.getType() == "nest":
        starts = x0.getNestSubVecs() if x0 else [None] * len(conditions)
        for block, own, start in zip(b.getNestSubVecs(), conditions, starts, strict=False):
            set_bc(block, own, start, alpha)
        return
    is_blocked = bool(conditions) and not isinstance(conditions[0], DirichletBC)
    conditions = conditions if is_blocked else [conditions]
    if stack := b.getAttr("stack"):
        conditions = conditions if is_blocked else bcs_by_block(stack.spaces, conditions[0])
        pairs = zip(stack.parts, conditions, strict=True)
        conditions = [[bc.moved(V) for bc in own] for V, own in pairs]
    start = None if x0 is None else x0.array_r
    with b as array:
        for bc in (bc for own in conditions for bc in own):
            bc.set(array, start, alpha)


def assign(source: Any, target: Any) -> None:
    """Copy the values of a `Function`, or of a list of them, to a vector; or the reverse."""
    vector, given = (source, target) if isinstance(source, PETSc.Vec) else (target, source)
    functions: list[Function] = list(given) if isinstance(given, list | tuple) else [given]
    bounds = offsets_of([u.function_space.layout.size_local for u in functions])
    if vector.local_size != bounds[-1]:
        raise ValueError(f"the vector has {vector.local_size} entries here, not {bounds[-1]}.")
    if vector is source:
        for u, values in zip(functions, np.split(vector.array_r, bounds[1:-1]), strict=True):
            u.x.array[: len(values)] = values
            u.x.scatter_forward()
        return
    owned = [u.x.array[:size] for u, size in zip(functions, np.diff(bounds), strict=True)]
    with vector as array:
        array[:] = np.concatenate(owned)
    for part in vector.getNestSubVecs() if vector.getType() == "nest" else [vector]:
        with part.localForm() as local:
            has_ghosts = bool(local.handle)
        if has_ghosts:
            part.ghostUpdate()


def _zeros(V: FunctionSpace) -> PETSc.Vec:
    return Vector(V.layout, V.block_index_map).petsc_vec


def _compiled(given: Any, rank: int) -> Any:
    if isinstance(given, list | tuple):
        return [None if each is None else _compiled(each, rank) for each in given]
    return of_rank(given, rank)


def _stacks(a: list[list[Any]]) -> list[BlockSpace]:
    return [BlockSpace(extract_function_spaces(a, index)) for index in (0, 1)]


def _blocks(a: list[list[Any]]) -> Iterator[tuple[int, int, Form]]:
    return ((i, j, form) for i, row in enumerate(a) for j, form in enumerate(row) if form)


def _couplings(a: list[list[Any]], rows: BlockSpace, columns: BlockSpace) -> Couplings:
    couplings = Couplings()
    for i, j, form in _blocks(a):
        own = Couplings.of([form])
        couplings.include(own.moved(rows.parts[i].indices[0], columns.parts[j].indices[0]))
    return couplings


def _add_blocks(A: PETSc.Mat, a: list[list[Any]], bcs: list[DirichletBC], diag: float) -> None:
    rows, columns = stacks = _stacks(a)
    reconcile(rows.space.mesh, bcs)
    spaces = rows.spaces + columns.spaces
    every = [constrained(V, own) for V, own in zip(spaces, bcs_by_block(spaces, bcs), strict=True)]
    masks = every[: len(rows.spaces)], every[len(rows.spaces) :]
    is_square = [V is W for V, W in zip(rows.spaces, columns.spaces, strict=False)]
    if A.getType() == "nest":
        for i, j, form in _blocks(a):
            diagonal = diag if i == j and is_square[i] else None
            fixed = [masks[0][i], masks[1][j]]
            _add(A.getNestSubMatrix(i, j), form, form.function_spaces, fixed, diagonal)
        for i, mask in enumerate(masks[0][: len(a[0])]):
            if (
                is_square[i]
                and a[i][i] is None
                and reduce(rows.space.mesh.comm, bool(mask.any()), MPI.LOR)
            ):
                raise ValueError(f"block ({i}, {i}) has a Dirichlet condition, and cannot be None.")
        A.assemble()
        return
    fixed = [np.zeros(len(stack.space.layout), bool) for stack in stacks]
    for stack, blocks, mask in zip(stacks, masks, fixed, strict=True):
        stack.join(blocks, mask)
    for i, j, form in _blocks(a):
        _add(A, form, [rows.parts[i], columns.parts[j]], fixed, None)
    if all(is_square) and len(rows.spaces) == len(columns.spaces):
        MatrixSink(A, [stack.space.numbering() for stack in stacks], fixed).finish(diag)


def _add(
    A: PETSc.Mat,
    form: Form,
    spaces: Sequence[FunctionSpace],
    fixed: Sequence[Array],
    diagonal: float | None,
) -> None:
    """Add a form to a matrix, which grows if it was made for one that couples less."""
    if known := A.getAttr("couplings"):
        needed = Couplings.of([form])
        is_new = known.include(needed.moved(*(V.indices[0] for V in spaces)))
        if reduce(form.mesh.comm, is_new, MPI.LOR):
            A.axpy(1.0, zero_matrix(spaces, needed), PETSc.Mat.Structure.DIFFERENT)
    sink = matrix_sink(A, form, fixed, spaces)
    try:
        assemble([(form, sink)])
    finally:  # A matrix that is left half assembled cannot even be zeroed.
        sink.finish(diagonal)


@contextlib.contextmanager
def _local_blocks(vector: PETSc.Vec, count: int, mode: str = "w") -> Iterator[list[Array]]:
    """The owned entries and the ghosts of each of a vector's `count` blocks."""
    with contextlib.ExitStack() as held:
        parts = vector.getNestSubVecs() if vector.getType() == "nest" else [vector]
        forms = [held.enter_context(part.localForm()) for part in parts]
        arrays = [each.array_w if mode == "w" else each.array_r for each in forms]
        stack = vector.getAttr("stack") if count > len(arrays) else None
        blocks = stack.split(arrays[0]) if stack else arrays
        if len(blocks) != count:
            raise ValueError(f"the vector must have {count} blocks; make it with create_vector.")
        yield blocks
        if stack and mode == "w":
            stack.join(blocks, arrays[0])
