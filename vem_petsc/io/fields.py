"""Carry a file's arrays through repair and distribution, into functions on the mesh."""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.function import Function
from vem_petsc.fem.space import FunctionSpace, functionspace
from vem_petsc.io.elements import Elements
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import fetch


def usable_arrays(elements: Elements) -> tuple[dict[str, Array], dict[str, Array], list[str]]:
    """The numeric arrays of the points and of the faces, and a phrase for each damaged one."""
    on_points, on_cells, notes = dict[str, Array](), dict[str, Array](), []
    for found, arrays, count, rows in (
        (on_points, elements.point_data, len(elements.points), slice(None)),
        (on_cells, elements.cell_data, len(elements.shapes), elements.of_dimension(2)),
    ):
        for name, values in arrays.items():
            if values is None or np.shape(values)[:1] != (count,):
                notes.append(f"left out the damaged array {name!r}")
            elif (values := np.asarray(values)).dtype.kind in "biuf" and values.size:
                shape = [size for size in values.shape[1:] if size > 1]
                found[str(name)] = values.reshape(count, *shape)[rows]
    return on_points, on_cells, notes


def distribute_arrays(
    msh: Mesh, root: int, dim: int, arrays: dict[str, Array]
) -> dict[str, Function]:
    """Turn arrays that only `root` has into functions of the same names. Collective.

    Each has a row for each of the input's points (`dim` 0) or cells (`dim` 2).
    """
    comm, functions, spaces = msh.comm, {}, dict[tuple[int, ...], FunctionSpace]()
    wanted = msh.topology.original_cell_index if dim else msh.geometry.input_global_indices
    for name, shape in comm.bcast({name: a.shape[1:] for name, a in arrays.items()}, root).items():
        if shape not in spaces:
            spaces[shape] = functionspace(msh, ("DG", 0, shape) if dim else ("VEM", 1, shape))
        V = spaces[shape]
        values = fetch(comm, arrays.get(name, np.zeros((0, *shape))).astype(float), wanted)
        u = functions[name] = Function(V, name=name)
        for column, component in zip(values.reshape(-1, len(V.entries)).T, V.entries, strict=True):
            u.x.array[V.maps[component].entity_dofs[dim][:, 0]] = column
    return functions
