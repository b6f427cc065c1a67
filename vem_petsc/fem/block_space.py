"""A list of spaces as one mixed space, so that lists of forms take the same path as any form."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import ufl

from vem_petsc.errors import FormError
from vem_petsc.fem.bcs.dirichlet import DirichletBC, fits, listed, reconcile
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs
from vem_petsc.forms.derivatives.gateaux import replace
from vem_petsc.forms.form import Form
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array


def has_parts(form: Any) -> bool:
    """Whether this is a UFL form on a `ufl.MixedFunctionSpace`."""
    return isinstance(form, ufl.Form) and any(each.part() is not None for each in form.arguments())


class BlockSpace:
    """Some spaces, laid end to end as DOLFINx lays the blocks of a vector.

    Attributes:
        spaces: As given.
        space: The mixed space.
        parts: Its subspace for each of them.
    """

    def __init__(self, spaces: Sequence[Any]) -> None:
        if not spaces or not all(isinstance(V, FunctionSpace) and V.whole is V for V in spaces):
            raise FormError(
                "each row and column of blocks needs a form on a fem.functionspace that is no "
                "subspace; for a zero, use ufl.ZeroBaseForm or fem.Constant(msh, 0.0)."
            )
        msh = spaces[0].mesh
        description = tuple(V.description for V in spaces)
        if any(V.mesh is not msh for V in spaces):
            raise FormError("the spaces of all blocks must belong to one mesh.")

        def make() -> tuple[FunctionSpace, list[FunctionSpace], list[Array]]:
            W = FunctionSpace(msh, description)
            parts = [W.sub(i) for i in range(len(spaces))]
            return W, parts, [part.collapse()[1][0] for part in parts]

        self.spaces: list[FunctionSpace] = list(spaces)
        self.space, self.parts, self._places = msh.geometry.kept((BlockSpace, description), make)

    def split(self, values: Array) -> list[Array]:
        """A copy of each space's local dofs, from those of the mixed space."""
        return [values[places] for places in self._places]

    def join(self, blocks: Iterable[Array], values: Array) -> None:
        """Copy each space's local dofs into `values`, which are those of the mixed space."""
        for places, block in zip(self._places, blocks, strict=True):
            values[places] = block

    def conditions(self, bcs: Iterable[DirichletBC] | None) -> list[DirichletBC]:
        """Conditions on the spaces, as conditions on the mixed space. Collective."""
        given = listed(bcs)
        with collective(self.space.mesh.comm):
            blocks = [self._blocks_of(bc) for bc in given]
        reconcile(self.space.mesh, given)
        return [bc.moved(self.parts[i]) for bc, own in zip(given, blocks, strict=True) for i in own]

    def _blocks_of(self, bc: DirichletBC) -> list[int]:
        """The blocks of the condition's own space, or else the only one that it fits."""
        own = [i for i, V in enumerate(self.spaces) if V is bc.function_space.whole]
        alike = [i for i, V in enumerate(self.spaces) if fits(bc, V)]
        if not own and len(alike) > 1:
            raise FormError(
                "a Dirichlet condition fits several blocks; make it on one's own space."
            )
        if not alike:
            raise FormError("a Dirichlet condition belongs to another space than the unknowns.")
        return own or alike

    def form(self, forms: Any, replacements: dict[Any, Any] | None = None) -> Any:
        """The sum on the mixed space of a list of linear forms, or of a matrix of bilinear ones."""
        blocks = dict(self._blocks(forms))
        terms = []
        if len({len(position) for position in blocks}) != 1 or () in blocks:
            raise FormError("give all of a problem's forms as lists, or none of them.")
        arguments = [ufl.Argument(self.space, number) for number in range(len(min(blocks)))]
        for position, given in blocks.items():
            form = given.ufl_form if isinstance(given, Form) else given
            if form is None or isinstance(form, ufl.ZeroBaseForm) or form == 0 or form.empty():
                continue
            own = form.arguments()
            if len(own) != len(position) or not all(
                isinstance(V := each.ufl_function_space(), FunctionSpace)
                and same_dofs(V, self.spaces[i])
                for each, i in zip(own, position, strict=True)
            ):
                raise FormError(f"the form in block {list(position)} has the wrong spaces.")
            parts = zip(own, arguments, position, strict=True)
            mapping = {each: ufl.split(whole)[i] for each, whole, i in parts}
            terms.append(replace(form, mapping | (replacements or {})))
        return sum(terms[1:], terms[0]) if terms else ufl.ZeroBaseForm(tuple(arguments))

    def _blocks(self, forms: Any, position: tuple[int, ...] = ()) -> Iterator[tuple[tuple, Any]]:
        """Each block's position and form."""
        if not position and has_parts(forms):
            forms = ufl.extract_blocks(forms)
        if not isinstance(forms, list | tuple):
            yield position, forms
            return
        if len(forms) > len(self.parts):
            raise FormError(
                f"there are {len(self.parts)} unknowns, but {len(forms)} forms in a row."
            )
        for i, each in enumerate(forms):  # UFL leaves out the last blocks if they are empty.
            yield from self._blocks(each, (*position, i))
