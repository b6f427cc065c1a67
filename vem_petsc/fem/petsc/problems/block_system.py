"""Translate between a problem as the user states it, and a problem on one function space.

A user may state a system in blocks, by lists of forms and of unknowns. The solvers know only one
form and one unknown, on the mixed space of all the blocks.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias, TypeGuard, cast

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.arguments import (
    BilinearForms,
    FormLike,
    Kind,
    LinearForms,
    is_nested,
    of_rank,
)
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.block_space import BlockSpace, has_parts
from vem_petsc.fem.expression import extract_function_spaces
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.preconditioners.blocks import index_set
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs
from vem_petsc.forms.derivatives.gateaux import as_equation
from vem_petsc.forms.form import Form
from vem_petsc.forms.lifting import host_of, lifted, meshes_of
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

Unknowns: TypeAlias = Function | Sequence[Function]
"""A function, or a list with a function for each block."""

NullVector: TypeAlias = "Expr | float | Sequence[NullVector]"
"""A function, an expression or a number; or a list with one for each block or component."""

_DEFAULT_NAME = "f"  # The name of a function that the user has not named.


class _ListedUnknown(NamedTuple):
    """A user's list of functions, and the function on the mixed space that stands for the list."""

    functions: list[Function]
    mixed: Function


class BlockSystem:
    """Joins lists of forms and functions on one mixed space, and splits the results again.

    If the problem is not stated in blocks, all methods pass their arguments through. If it involves
    several meshes or a curve, they also lift it onto the root; see `forms.lifting`.

    Args:
        all_forms: The problem's forms, each of which may be in blocks. The first decides.
        u: The problem's unknowns, if the user has given them.
        kind: The kind of the matrices that the user is to see, such as "nest".

    Attributes:
        field_names: The names of the blocks under `-pc_type fieldsplit`, as DOLFINx gives them.
            The list is empty if there are no blocks.
    """

    def __init__(
        self, all_forms: Sequence[object], u: Unknowns | None = None, kind: Kind = None
    ) -> None:
        forms = all_forms[0]
        self._is_on_root = _needs_root(all_forms)
        self.field_names: list[str] = []
        self._is_nested = is_nested(kind)
        self._block_space: BlockSpace | None = None
        self._listed_unknowns: list[_ListedUnknown] = []
        self._replacements: dict[Function, Expr] = {}  # Each unknown's part of a mixed function.

        if has_parts(forms):
            forms = ufl.extract_blocks(forms)
        if isinstance(forms, list | tuple):
            spaces = extract_function_spaces(forms)
            if _is_list_of_functions(u, len(spaces)):
                # A row without any form takes the space of its unknown.
                pairs = zip(spaces, u, strict=True)
                spaces = [V or function.function_space for V, function in pairs]
            self._block_space = BlockSpace(spaces, self._is_on_root)

    def form(self, forms: LinearForms | BilinearForms, is_symmetric: bool = False) -> FormLike:
        """One form for all the blocks.

        If the form must be symmetric, the weights of its stabilisation are not differentiated.
        """
        equations = _as_equations(forms, is_symmetric)
        if self._block_space is not None:
            return self._block_space.form(equations, self._replacements)
        if isinstance(equations, list | tuple):
            raise FormError("give all of a problem's forms as lists, or none of them.")
        if self._is_on_root:
            return lifted(equations.ufl_form if isinstance(equations, Form) else equations)
        return equations

    def label(self, *forms: Form) -> None:
        """Attach the blocks' spaces to some joined forms, for `extract_function_spaces` to find."""
        if self._block_space is not None:
            for form in forms:
                form.listed_spaces = self._block_space.spaces

    def preconditioner(self, P: BilinearForms | None, V: FunctionSpace) -> Form | None:
        """The compiled form of a problem's argument `P`, if there is one."""
        if P is None:
            return None
        form = of_rank(self.form(P), 2)
        if not all(same_dofs(V, W) for W in form.function_spaces):
            raise FormError("P's test and trial functions must be of the space of u.")
        return form

    def conditions(self, bcs: Iterable[DirichletBC] | None) -> Iterable[DirichletBC] | None:
        """Conditions on the spaces of the blocks, as conditions on the mixed space."""
        return bcs if self._block_space is None else self._block_space.conditions(bcs)

    def null_space(self, vectors: Sequence[NullVector] | None) -> list[Expr | float] | None:
        """A problem's argument `null_space`, with one expression for each null vector."""
        if vectors is None:
            return None
        if not isinstance(vectors, list | tuple):
            raise TypeError("null_space must be a list of functions or expressions, such as [1.0].")
        return [self._joined_expression(vector) for vector in vectors]

    def unknown(self, u: Unknowns | None, V: FunctionSpace) -> tuple[Unknowns, Function]:
        """The unknown of a linear problem on V, which is made if the user has given none.

        Returns:
            The unknown as the user sees it, and the function that the solver works on.
        """
        if self._block_space is not None:
            if u is None:
                u = [Function(W) for W in self._block_space.spaces]
            return u, self._join_unknown(u, self._block_space).mixed

        if u is None:
            u = Function(V.original)
        if not isinstance(u, Function):
            raise FormError(f"u must be a fem.Function, not {type(u).__name__}.")
        return u, self._lifted(u)

    def residual_unknown(self, u: Unknowns) -> Function:
        """The function that the solver works on, for an unknown that appears in the forms.

        Later calls of `form` put that function in the unknown's place.
        """
        if self._block_space is None:
            return self._lifted(cast(Function, u))  # `Residual` checks the type.
        functions, mixed = self._join_unknown(u, self._block_space)
        self._replacements |= dict(zip(functions, ufl.split(mixed), strict=True))
        return mixed

    def collect(self) -> None:
        """Copy the values of the user's unknowns to the mixed functions."""
        if self._block_space is None:
            return
        for functions, mixed in self._listed_unknowns:
            self._block_space.join((u.x.array for u in functions), mixed.x.array)
            mixed.x.forget_norms()

    def distribute(self) -> None:
        """Copy the values of the mixed functions to the user's unknowns."""
        if self._block_space is None:
            return
        for functions, mixed in self._listed_unknowns:
            _split_into(functions, mixed, self._block_space)

    def split_function(self, function: Function) -> Unknowns:
        """A new function for each block of a function on the mixed space."""
        if self._block_space is None:
            V = function.function_space
            return function if V.original is V else Function(V.original, function.x, function.name)
        spaces = self._block_space.spaces
        parts = [Function(V, name=f"{function.name}_{i}") for i, V in enumerate(spaces)]
        _split_into(parts, function, self._block_space)
        return parts

    def joined_array(self, arrays: list[Array]) -> Array:
        """The local array of the mixed space, given that of each block."""
        if self._block_space is None:
            return arrays[0]
        values = np.zeros(len(self._block_space.space.layout))
        self._block_space.join(arrays, values)
        return values

    def user_matrix(self, A: PETSc.Mat) -> PETSc.Mat:
        """The matrix itself, or a nest of copies of its blocks if the user has asked for a nest."""
        if self._block_space is None or not self._is_nested:
            return A
        index_sets = []
        for subspace in self._block_space.parts:
            dofs = np.sort(subspace.dofs)
            index_sets.append(index_set(A, dofs[dofs < A.local_size[0]]))
        blocks = [[A.createSubMatrix(i, j) for j in index_sets] for i in index_sets]
        return PETSc.Mat().createNest(blocks, comm=A.comm)

    def _lifted(self, u: Function) -> Function:
        return u.lifted if self._is_on_root and isinstance(u, Function) else u

    def _join_unknown(self, u: Unknowns, block_space: BlockSpace) -> _ListedUnknown:
        """Check a list of functions, and make the mixed function that stands for it."""
        spaces = block_space.spaces
        functions = list(u) if _is_list_of_functions(u, len(spaces)) else []
        function_spaces = [function.function_space for function in functions]
        if not functions or not all(map(same_dofs, function_spaces, spaces)):
            raise FormError("lists of forms need a list of unknowns: a fem.Function of each space.")

        if not self.field_names:
            self.field_names = [_field_name(function, i) for i, function in enumerate(functions)]
        unknown = _ListedUnknown(functions, Function(block_space.space))
        self._listed_unknowns.append(unknown)
        return unknown

    def _joined_expression(self, vector: NullVector) -> Expr | float:
        """One expression for a list with an entry for each block. A scalar fills its block."""
        if not isinstance(vector, list | tuple):
            return vector
        if self._block_space is None:
            return ufl.as_tensor(vector)

        spaces = self._block_space.spaces
        if len(vector) != len(spaces):
            raise FormError(f"give a part for each of the {len(spaces)} unknowns.")
        entries = []
        for V, block in zip(spaces, vector, strict=True):
            part = ufl.as_tensor(block) if isinstance(block, list | tuple) else ufl.as_ufl(block)
            entries += [part[i] if part.ufl_shape else part for i in np.ndindex(V.value_shape)]
        return ufl.as_vector(entries)


def _needs_root(forms: Sequence[object]) -> bool:
    """Whether some nested lists of forms involve a submesh, and cannot be assembled on it."""
    meshes = _meshes_in(forms)
    return any(msh.support is not None for msh in meshes) and host_of(meshes).support is None


def _meshes_in(forms: object) -> set[Mesh]:
    if isinstance(forms, list | tuple):
        return set().union(*map(_meshes_in, forms))
    form = forms.ufl_form if isinstance(forms, Form) else forms
    return meshes_of(form) if isinstance(form, ufl.Form) and not form.empty() else set()


def _split_into(functions: Sequence[Function], mixed: Function, block_space: BlockSpace) -> None:
    for u, values in zip(functions, block_space.split(mixed.x.array), strict=True):
        u.x.array[:] = values
        u.x.forget_norms()


def _field_name(function: Function, index: int) -> str:
    return str(index) if function.name == _DEFAULT_NAME else f"{function.name}_{index}"


def _as_equations(forms: object, is_symmetric: bool) -> LinearForms | BilinearForms:
    """Apply `as_equation` to a form, or to nested lists of forms. An unchanged form is kept."""
    if isinstance(forms, list | tuple):
        return [_as_equations(item, is_symmetric) for item in forms]
    ufl_form = forms.ufl_form if isinstance(forms, Form) else forms
    if not isinstance(ufl_form, ufl.Form):
        return forms
    equation = as_equation(ufl_form, is_symmetric)
    return forms if equation is ufl_form else equation


def _is_list_of_functions(u: object, count: int) -> TypeGuard[Sequence[Function]]:
    if not isinstance(u, list | tuple) or len(u) != count:
        return False
    return all(isinstance(item, Function) for item in u)
