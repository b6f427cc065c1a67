"""A problem as the user states it: by forms on one space, or by lists of forms and of unknowns."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.functionals import of_rank
from vem_petsc.fem.assembly.petsc import is_nested
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.block_space import BlockSpace, has_parts
from vem_petsc.fem.expression import extract_function_spaces
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.preconditioners.blocks import index_set
from vem_petsc.fem.petsc.snes.bounds import Bounds
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs
from vem_petsc.forms.derivatives.gateaux import as_equation
from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


class BlockSystem:
    """Turns lists into forms and functions on one mixed space, and lets anything else pass.

    Args:
        forms: The problem's first form, or its list, or its rows.
        u: Its unknowns, if the user has given them.
        kind: The kind of the matrices that the user is to see, such as "nest".

    Attributes:
        names: What `-pc_type fieldsplit` calls the listed unknowns, as DOLFINx does.
    """

    def __init__(self, forms: Any, u: Any = None, kind: Any = None) -> None:
        self._is_nested = is_nested(kind)
        self._stack: BlockSpace | None = None
        self._listed: list[tuple[list[Function], Function]] = []
        self._replacements: dict[Any, Any] = {}
        self.names: list[str] = []
        if has_parts(forms):
            forms = ufl.extract_blocks(forms)
        if isinstance(forms, list | tuple):
            spaces = extract_function_spaces(forms)
            if _is_list_of_functions(u, len(spaces)):
                spaces = [V or each.function_space for V, each in zip(spaces, u, strict=True)]
            self._stack = BlockSpace(spaces)

    def form(self, given: Any, is_symmetric: bool = False) -> Any:
        """One form for a list, or for rows, with mixed functions for the unknowns.

        If it `is_symmetric`, the weights of the stabilisation are not differentiated.
        """
        given = _as_equation(given, is_symmetric)
        if self._stack is None:
            if isinstance(given, list | tuple):
                raise FormError("give all of a problem's forms as lists, or none of them.")
            return given
        return self._stack.form(given, self._replacements)

    def label(self, *forms: Form) -> None:
        """Let `extract_function_spaces` take the forms of a problem for the lists that they are."""
        if self._stack is not None:
            for form in forms:
                form.listed_spaces = self._stack.spaces

    def preconditioner(self, P: Any, V: FunctionSpace) -> Form | None:
        """The compiled form of the argument `P`, if there is one."""
        form = None if P is None else of_rank(self.form(P), 2)
        if form is not None and not all(same_dofs(V, W) for W in form.function_spaces):
            raise FormError("P's test and trial functions must be of the space of u.")
        return form

    def conditions(self, bcs: Iterable[DirichletBC] | None) -> Iterable[DirichletBC] | None:
        """The conditions on the one space."""
        return bcs if self._stack is None else self._stack.conditions(bcs)

    def spanning(self, null_space: Iterable[Any] | None) -> list[Any] | None:
        """The argument `null_space`, with one expression for each list of parts."""
        if null_space is None:
            return None
        if not isinstance(null_space, list | tuple):
            raise TypeError("null_space must be a list of functions or expressions, such as [1.0].")
        return [self.joined(each) for each in null_space]

    def bounds(self, given: Any, V: FunctionSpace, is_free: Array) -> Callable[[], Bounds] | None:
        """What reads the present values of the argument `bounds`, if there is one."""
        if given is None:
            return None
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise TypeError("bounds must be a pair (lower, upper) of numbers, functions or None.")
        if given[0] is None and given[1] is None:
            return None
        parts = [(V, given[0], given[1])]
        if any(isinstance(each, list | tuple) for each in given):
            spaces = [V.sub(i) for i in range(V.num_sub_spaces)]
            lists = [e if isinstance(e, list | tuple) else [e] * len(spaces) for e in given]
            if not spaces or any(len(each) != len(spaces) for each in lists):
                raise FormError(f"a list of bounds needs one for each of the {len(spaces)} parts.")
            parts = list(zip(spaces, lists[0], lists[1], strict=True))
        read = functools.partial(Bounds.of, parts, is_free)
        read()  # A wrong argument is refused at once.
        return read

    def joined(self, given: Any) -> Any:
        """One expression for a list that has a function, an expression or 0 for each unknown."""
        if self._stack is None or not isinstance(given, list | tuple):
            return ufl.as_tensor(given) if isinstance(given, list | tuple) else given
        if len(given) != len(self._stack.spaces):
            raise FormError(f"give a part for each of the {len(self._stack.spaces)} unknowns.")
        entries = []
        for V, part in zip(self._stack.spaces, given, strict=True):
            part = ufl.as_tensor(part) if isinstance(part, list | tuple) else ufl.as_ufl(part)
            entries += [part[i] if part.ufl_shape else part for i in np.ndindex(V.value_shape)]
        return ufl.as_vector(entries)

    def unknown(
        self, u: Any, V: FunctionSpace | None = None, is_read: bool = False
    ) -> tuple[Any, Function]:
        """The user's unknown, or a new one of V; and the one function that stands for it.

        If it `is_read` by the forms, call this before `form`.
        """
        stack = self._stack
        if stack is None:
            u = Function(V) if u is None and V is not None else u
            if not is_read and not isinstance(u, Function):
                raise FormError(f"u must be a fem.Function, not {type(u).__name__}.")
            return u, u
        u = [Function(W) for W in stack.spaces] if u is None and not is_read else u
        if not _is_list_of_functions(u, len(stack.spaces)) or not all(
            same_dofs(each.function_space, W) for each, W in zip(u, stack.spaces, strict=True)
        ):
            raise FormError("lists of forms need a list of unknowns: a fem.Function of each space.")
        mixed = Function(stack.space)
        self._listed.append((list(u), mixed))
        if is_read:
            self._replacements |= dict(zip(u, ufl.split(mixed), strict=True))
        names = [f"{each.name}_{i}" if each.name != "f" else str(i) for i, each in enumerate(u)]
        self.names = self.names or names
        return u, mixed

    def collect(self) -> None:
        """Give the mixed functions the values of the user's."""
        for functions, mixed in self._listed:
            assert self._stack is not None
            self._stack.join((u.x.array for u in functions), mixed.x.array)
            mixed.x.forget_norms()

    def distribute(self) -> None:
        """Give the user's functions the values of the mixed ones."""
        for functions, mixed in self._listed:
            self._fill(functions, mixed)

    def parts(self, function: Function) -> Any:
        """A function of the one space, as the user would state it."""
        if self._stack is None:
            return function
        names = (f"{function.name}_{i}" for i in range(len(self._stack.spaces)))
        parts = [Function(V, name=name) for V, name in zip(self._stack.spaces, names, strict=True)]
        self._fill(parts, function)
        return parts

    def stacked(self, arrays: list[Array]) -> Array:
        """The local array of the one space, given that of each unknown."""
        if self._stack is None:
            return arrays[0]
        values = np.zeros(len(self._stack.space.layout))
        self._stack.join(arrays, values)
        return values

    def shown(self, A: PETSc.Mat) -> PETSc.Mat:
        """A matrix, or a nest of copies of its blocks if the user has asked for that kind."""
        if self._stack is None or not self._is_nested:
            return A
        dofs = (np.sort(V.dofs) for V in self._stack.parts)
        sets = [index_set(A, each[each < A.local_size[0]]) for each in dofs]
        blocks = [[A.createSubMatrix(rows, columns) for columns in sets] for rows in sets]
        return PETSc.Mat().createNest(blocks, comm=A.comm)

    def _fill(self, functions: list[Function], mixed: Function) -> None:
        assert self._stack is not None
        for u, values in zip(functions, self._stack.split(mixed.x.array), strict=True):
            u.x.array[:] = values
            u.x.forget_norms()


def _as_equation(given: Any, is_symmetric: bool) -> Any:
    """`as_equation` for a UFL form, a compiled one, or lists of them."""
    if isinstance(given, list | tuple):
        return [_as_equation(each, is_symmetric) for each in given]
    stated = given.ufl_form if isinstance(given, Form) else given
    equation = as_equation(stated, is_symmetric) if isinstance(stated, ufl.Form) else stated
    return given if equation is stated else equation


def _is_list_of_functions(u: Any, count: int) -> bool:
    is_list = isinstance(u, list | tuple) and len(u) == count
    return is_list and all(isinstance(each, Function) for each in u)
