"""Tell PETSc's `-pc_type fieldsplit` where the fields are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


def define_splits(pc: PETSc.PC, fields: PETSc.DM) -> None:
    """Make the splits now and not at the first solve, so that their solvers can be set by calls."""
    if pc.getType() == "fieldsplit":
        names, sets, _ = fields.createFieldDecomposition()
        pc.setFieldSplitIS(*zip(names, sets, strict=True))


def field_splits(
    V: FunctionSpace, names: Sequence[str] = (), is_kept: Array | None = None
) -> PETSc.DM | None:
    """A DM whose fields are the parts of a space. PETSc asks it unless the user gives splits.

    The matrix has the rows of the owned dofs that are marked `is_kept`; by default, of all.
    """
    if not V.num_sub_spaces:
        return None
    parts = [V.sub(i) for i in range(V.num_sub_spaces)]
    sizes = [len(part.maps) if len(part.fields) == 1 and is_kept is None else 1 for part in parts]
    names = list(names) or [str(i) for i in range(len(parts))]
    dofs = [part.dofs for part in parts]
    kept = np.arange(V.layout.size_local) if is_kept is None else np.flatnonzero(is_kept)
    first = rank_offsets(V.mesh.comm, len(kept))[V.mesh.comm.rank]

    def split(dm: PETSc.DM, fields: Sequence[int]) -> tuple[PETSc.IS, PETSc.DM]:
        rows = first + np.flatnonzero(np.isin(kept, np.concatenate([dofs[i] for i in fields])))
        indices = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), dm.comm)
        indices.setBlockSize(sizes[fields[0]] if len(fields) == 1 else 1)
        return indices, PETSc.DMShell().create(dm.comm)

    def split_all(dm: PETSc.DM) -> tuple[Sequence[Any], ...]:
        return names, *zip(*(split(dm, [i]) for i in range(len(dofs))), strict=True)

    dm = PETSc.DMShell().create(V.mesh.comm)
    dm.setCreateFieldDecomposition(split_all)
    dm.setCreateSubDM(split)
    return dm
