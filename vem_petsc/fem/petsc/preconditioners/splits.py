"""Tell PETSc's `-pc_type fieldsplit` which rows belong to each field."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


def define_splits(pc: PETSc.PC, fields: PETSc.DM) -> None:
    """Make the splits before the first solve, so that the user can set their solvers by calls."""
    if pc.getType() == "fieldsplit":
        names, index_sets, _ = fields.createFieldDecomposition()
        pc.setFieldSplitIS(*zip(names, index_sets, strict=True))


def field_splits(
    V: FunctionSpace, names: Sequence[str] = (), is_kept: Array | None = None
) -> PETSc.DM | None:
    """A DM whose fields are the subspaces of V, or None if V has none.

    PETSc asks the DM for the splits, unless the user defines them.

    Args:
        V: The space.
        names: The names of the fields. By default they are "0", "1" and so on.
        is_kept: Whether each owned dof has a row in the matrix. By default every dof has one.
    """
    if not V.num_sub_spaces:
        return None
    comm = V.mesh.comm
    subspaces = [V.sub(i) for i in range(V.num_sub_spaces)]
    names = list(names) or [str(i) for i in range(len(subspaces))]
    dofs = [subspace.dofs for subspace in subspaces]
    # The components of one field form blocks, unless some of their rows have been removed.
    block_sizes = [
        len(subspace.maps) if len(subspace.fields) == 1 and is_kept is None else 1
        for subspace in subspaces
    ]
    dof_of_rows = np.arange(V.layout.size_local) if is_kept is None else np.flatnonzero(is_kept)
    first_row = rank_offsets(comm, len(dof_of_rows))[comm.rank]

    def split(dm: PETSc.DM, fields: Sequence[int]) -> tuple[PETSc.IS, PETSc.DM]:
        """The rows of some fields together, and a DM for them."""
        field_dofs = np.concatenate([dofs[i] for i in fields])
        rows = first_row + np.flatnonzero(np.isin(dof_of_rows, field_dofs))
        index_set = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), dm.comm)
        index_set.setBlockSize(block_sizes[fields[0]] if len(fields) == 1 else 1)
        return index_set, PETSc.DMShell().create(dm.comm)

    def split_all(dm: PETSc.DM) -> tuple[Sequence[str], Sequence[PETSc.IS], Sequence[PETSc.DM]]:
        """The name, the rows and a DM for each field."""
        splits = [split(dm, [i]) for i in range(len(dofs))]
        index_sets, dms = zip(*splits, strict=True)
        return names, index_sets, dms

    dm = PETSc.DMShell().create(comm)
    dm.setCreateFieldDecomposition(split_all)
    dm.setCreateSubDM(split)
    return dm
