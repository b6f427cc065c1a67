"""A list of spaces as one mixed space, so that lists of forms are assembled like any other form."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.fem.bcs.dirichlet import DirichletBC, fits, listed, reconcile
from vem_petsc.fem.expression import Forms
from vem_petsc.fem.spaces.elements import Description
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs
from vem_petsc.forms.derivatives.gateaux import replace
from vem_petsc.forms.form import Form
from vem_petsc.forms.lifting import host_of
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import cached

_Block: TypeAlias = ufl.BaseForm | Form | None
_Position = tuple[int, ...]
"""A block's row, and for a bilinear form its column too."""


def has_parts(form: object) -> bool:
    """Whether this is a UFL form on a `ufl.MixedFunctionSpace`."""
    if not isinstance(form, ufl.Form):
        return False
    return any(argument.part() is not None for argument in form.arguments())


class BlockSpace:
    """Some spaces, laid end to end as DOLFINx lays the blocks of a vector.

    Making one is collective. The mixed space lives on the root of the spaces' meshes if these
    differ, or if `is_on_root`.

    Attributes:
        spaces: The given spaces.
        space: The mixed space.
        parts: For each given space, the subspace of the mixed space that stands for it.
    """

    def __init__(self, spaces: Sequence[FunctionSpace | None], is_on_root: bool = False) -> None:
        self.spaces = [V.original for V in spaces if isinstance(V, FunctionSpace) and V.whole is V]
        if not spaces or len(self.spaces) < len(spaces):
            raise FormError(
                "each row and column of blocks needs a form on a fem.functionspace that is no "
                "subspace; for a zero, use ufl.ZeroBaseForm or fem.Constant(msh, 0.0)."
            )
        meshes = {V.mesh for V in self.spaces}
        if len({msh.root for msh in meshes}) > 1:
            raise FormError(
                "the spaces of all blocks must belong to one mesh, or to its submeshes."
            )

        msh = self.spaces[0].mesh.root if is_on_root else host_of(meshes)
        on_host = [V if V.mesh is msh else V.lifted for V in self.spaces]
        mixed = _mixed_space(msh, tuple(V.description for V in on_host))
        self.space = mixed.space
        self.parts = mixed.parts
        self._places = mixed.places

    def split(self, values: Array) -> list[Array]:
        """A copy of each space's local dofs, taken from the `values` of the mixed space."""
        return [values[places] for places in self._places]

    def join(self, blocks: Iterable[Array], values: Array) -> None:
        """Copy each space's local dofs into the `values` of the mixed space."""
        for places, block in zip(self._places, blocks, strict=True):
            values[places] = block

    def conditions(self, bcs: Iterable[DirichletBC] | None) -> list[DirichletBC]:
        """Turn conditions on the given spaces into conditions on the mixed space. Collective."""
        conditions = listed(bcs)
        with collective(self.space.mesh.comm):
            blocks_by_condition = [self._blocks_of(bc) for bc in conditions]
        reconcile(self.space.mesh, conditions)

        moved = []
        for bc, blocks in zip(conditions, blocks_by_condition, strict=True):
            moved += [bc.moved(self.parts[block]) for block in blocks]
        return moved

    def form(self, forms: Forms, replacements: Mapping[Expr, Expr] | None = None) -> ufl.BaseForm:
        """One form on the mixed space, for a list of linear forms or a matrix of bilinear forms.

        `replacements` maps functions in the forms to the expressions that are to take their place.
        """
        if has_parts(forms):
            forms = ufl.extract_blocks(forms)
        blocks = dict(self._flattened(forms, ()))
        ranks = {len(position) for position in blocks}
        if len(ranks) != 1 or ranks == {0}:
            raise FormError("give all of a problem's forms as lists, or none of them.")
        (rank,) = ranks
        mixed_arguments = tuple(ufl.Argument(self.space, number) for number in range(rank))

        terms = []
        for position, block in blocks.items():
            form = block.ufl_form if isinstance(block, Form) else block
            if form is None or _is_zero(form):
                continue
            self._check_spaces(form, position)

            mapping = {}
            for argument, mixed, i in zip(form.arguments(), mixed_arguments, position, strict=True):
                mapping[argument] = ufl.split(mixed)[i]
            mapping.update(replacements or {})
            terms.append(replace(form, mapping))

        if not terms:
            return ufl.ZeroBaseForm(mixed_arguments)
        return sum(terms[1:], terms[0])

    def _blocks_of(self, bc: DirichletBC) -> list[int]:
        """The blocks on the condition's own space, or else the only block with an equal space."""
        identical = [i for i, V in enumerate(self.spaces) if V is bc.function_space.whole.original]
        if identical:
            return identical

        fitting = [i for i, V in enumerate(self.spaces) if fits(bc, V)]
        if len(fitting) > 1:
            raise FormError(
                "a Dirichlet condition fits several blocks; make it on one's own space."
            )
        if not fitting:
            raise FormError("a Dirichlet condition belongs to another space than the unknowns.")
        return fitting

    def _flattened(self, forms: Forms, position: _Position) -> Iterator[tuple[_Position, _Block]]:
        """The position and the form of each block in some nested lists."""
        if not isinstance(forms, list | tuple):
            yield position, forms
            return
        # A shorter list is allowed, because UFL leaves out the last blocks if they are empty.
        if len(forms) > len(self.parts):
            raise FormError(
                f"there are {len(self.parts)} unknowns, but {len(forms)} forms in a row."
            )
        for i, entry in enumerate(forms):
            yield from self._flattened(entry, (*position, i))

    def _check_spaces(self, form: ufl.Form, position: _Position) -> None:
        """Raise `FormError` unless a form's arguments have the spaces of its row and column."""
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        is_right = len(spaces) == len(position) and all(
            isinstance(V, FunctionSpace) and same_dofs(V, self.spaces[i])
            for V, i in zip(spaces, position, strict=True)
        )
        if not is_right:
            raise FormError(f"the form in block {list(position)} has the wrong spaces.")


def _is_zero(form: ufl.BaseForm) -> bool:
    return bool(isinstance(form, ufl.ZeroBaseForm) or form == 0 or form.empty())


class _MixedSpace(NamedTuple):
    """A mixed space and its subspaces. `places[i]` maps block i's local dofs to mixed dofs."""

    space: FunctionSpace
    parts: list[FunctionSpace]
    places: list[Array]


@cached
def _mixed_space(msh: Mesh, description: tuple[Description, ...]) -> _MixedSpace:
    """Number the dofs of a mixed space. Collective at first use.

    The cache only saves time: a mixed space that is made again has the same dofs.
    """
    space = FunctionSpace(msh, description)
    parts = [space.sub(i) for i in range(len(description))]
    places = []
    for part in parts:
        _, (places_of_part,) = part.collapse()
        places.append(places_of_part)
    return _MixedSpace(space, parts, places)
