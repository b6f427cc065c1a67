"""Tell PETSc's `-pc_type fieldsplit` where the fields are."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.space import FunctionSpace
from vem_petsc.parallel.runtime import PETSc


def field_splits(V: FunctionSpace, names: Sequence[str] = ()) -> PETSc.DM | None:
    """A DM whose fields are the parts of a space. PETSc asks it unless the user gives splits."""
    if not V.num_sub_spaces:
        return None
    parts = [V.sub(i) for i in range(V.num_sub_spaces)]
    (first, last), sizes = V.layout.local_range, [len(part.maps) for part in parts]
    sizes = [size if len(part.fields) == 1 else 1 for size, part in zip(sizes, parts, strict=True)]
    names = list(names) or [str(i) for i in range(len(parts))]

    def rows_of(fields: Sequence[int], comm: PETSc.Comm) -> PETSc.IS:
        rows = first + np.sort(np.concatenate([parts[i].dofs for i in fields])).astype(
            PETSc.IntType
        )
        indices = PETSc.IS().createGeneral(rows[rows < last], comm)
        indices.setBlockSize(sizes[fields[0]] if len(fields) == 1 else 1)
        return indices

    dm = PETSc.DMShell().create(V.mesh.comm)
    dm.setCreateFieldDecomposition(
        lambda dm: (names, [rows_of([i], dm.comm) for i in range(len(parts))], None)
    )
    dm.setCreateSubDM(
        lambda dm, fields: (rows_of(fields, dm.comm), PETSc.DMShell().create(dm.comm))
    )
    return dm
