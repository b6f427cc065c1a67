"""The mass matrix of discontinuous elements, which has a block for each cell.

The blocks are inverted once. A solve is then a small product in each cell, with no communication
and no sparse matrix.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.repeated import add_vector
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.dg import loops
from vem_petsc.fem.dg.layout import cell_dofs
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array, group_rows, inverses, offsets_of


class _Group(NamedTuple):
    """Some components that the mass matrix couples, and their inverse blocks (cells, n, n)."""

    components: list[int]
    inverse: Array


class CellMass:
    """A bilinear form on DG elements that couples no two cells.

    Args:
        form: The form.
        fault: The message of the error for a singular block.
    """

    def __init__(self, form: Form, fault: str) -> None:
        if any(integral.region.measure == "dS" for integral in form.integrals):
            raise FormError(fault)
        self._form = form
        self._space = form.function_spaces[0]
        self._fault = fault
        self._groups: list[_Group] = []
        self._tracker = ChangeTracker(form.mesh.comm)

    def update(self) -> bool:
        """Invert the blocks if the form has changed, and return whether it has. Collective."""
        if self._tracker.is_current():
            return False

        V = self._space
        labels = Couplings.of([self._form]).groups(len(V.maps))
        with self._tracker.updating(self._form.inputs):
            self._groups = []
            members = [rows.tolist() for rows in group_rows(labels[:, None])]
            all_blocks = self._assemble(members)
            with collective(V.mesh.comm):
                for components, blocks in zip(members, all_blocks, strict=True):
                    self._groups.append(_Group(components, self._inverse(blocks)))
        return True

    def forget(self) -> None:
        """Free the inverse. The next `update` makes it again."""
        self._groups = []
        self._tracker.invalidate()

    def solve(self, load: Form, out: Array) -> None:
        """Write M⁻¹ b into a local array, where b is the vector of a linear form. Collective."""
        V = self._space
        b = np.zeros(len(out))
        add_vector(load, b)
        for components, inverse in self._groups:
            rows = [cell_dofs(V, b, component) for component in components]
            if len(components) == 1:
                loops.multiply(inverse, rows[0], cell_dofs(V, out, components[0]))
                continue

            stacked = np.concatenate(rows)
            solution = np.empty_like(stacked)
            loops.multiply(inverse, stacked, solution)
            ends = np.cumsum([len(part) for part in rows])
            for component, part in zip(components, np.split(solution, ends[:-1]), strict=True):
                cell_dofs(V, out, component)[:] = part

    def _assemble(self, members: list[list[int]]) -> list[Array]:
        """The blocks (cells, n, n) of each group of components."""
        V = self._space
        num_cells = len(V.mesh.geometry.cells)
        all_blocks = []
        places: dict[int, tuple[Array, slice]] = {}
        for components in members:
            starts = offsets_of([V.families[i].dof_counts[2] for i in components])
            blocks = np.zeros((num_cells, starts[-1], starts[-1]))
            all_blocks.append(blocks)
            for i, component in enumerate(components):
                places[component] = blocks, slice(starts[i], starts[i + 1])

        def add(tensors: Tensors) -> None:
            (blocks, rows), (_, columns) = (places[i] for i in tensors.components)
            count = tensors.batch.count
            values = from_lanes(tensors.values)[:count]
            np.add.at(blocks[:, rows, columns], tensors.batch.cells[:count], values)

        assemble([(self._form, add)])
        return all_blocks

    def _inverse(self, blocks: Array) -> Array:
        """The inverse blocks. Equal components, such as those of a vector, share one array."""
        inverse = inverses(blocks)
        if inverse is None:
            raise FormError(self._fault)
        equal = (group.inverse for group in self._groups if np.array_equal(group.inverse, inverse))
        return next(equal, np.ascontiguousarray(inverse))
