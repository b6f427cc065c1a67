"""Carry a file's arrays through repair and distribution, into functions on the mesh."""

import math

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace, functionspace
from vem_petsc.io.parsing.limits import MAX_COMPONENTS
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import fetch
from vem_petsc.utilities.arrays import Array

Spaces = dict[tuple[int, tuple[int, ...]], FunctionSpace]
"""The spaces of a file's arrays, by the dimension of their entities and by their shape."""


def usable_arrays(elements: RawMesh) -> tuple[dict[str, Array], dict[str, Array], list[str]]:
    """The numeric arrays of the points and of the faces, and a phrase for each one left out."""
    on_points = dict[str, Array]()
    on_cells = dict[str, Array]()
    notes = []
    for found, arrays, count, rows in (
        (on_points, elements.point_data, len(elements.points), slice(None)),
        (on_cells, elements.cell_data, len(elements.shapes), elements.of_dimension(2)),
    ):
        for name, values in arrays.items():
            if values is None or np.shape(values)[:1] != (count,):
                notes.append(f"left out the damaged array {name!r}")
            elif (width := math.prod(np.shape(values)[1:])) > MAX_COMPONENTS:
                notes.append(f"left out the array {too_wide(name, width)}")
            elif (values := np.asarray(values)).dtype.kind in "biuf" and values.size:
                found[str(name)] = squeezed(values)[rows]
    return on_points, on_cells, notes


def too_wide(name: str, width: int) -> str:
    """The phrase for an array that has too many components."""
    return f"{name!r}, whose {width:,} components are beyond the limit of {MAX_COMPONENTS:,}"


def squeezed(values: Array) -> Array:
    """An array without its axes of length 1, other than the first."""
    return values.reshape(len(values), *(size for size in values.shape[1:] if size > 1))


def distribute_arrays(
    msh: Mesh, root: int, dim: int, arrays: dict[str, Array], spaces: Spaces
) -> dict[str, Function]:
    """Turn arrays that only `root` has into functions of the same names. Collective.

    Each has a row for each of the input's points (`dim` 0) or cells (`dim` 2). New spaces are
    added to `spaces`.
    """
    comm = msh.comm
    functions = {}
    wanted = msh.topology.original_cell_index if dim else msh.geometry.input_global_indices
    for name, shape in comm.bcast({name: a.shape[1:] for name, a in arrays.items()}, root).items():
        if (dim, shape) not in spaces:
            spaces[dim, shape] = functionspace(msh, ("DG", 0, shape) if dim else ("VEM", 1, shape))
        V = spaces[dim, shape]
        values = fetch(comm, arrays.get(name, np.zeros((0, *shape))).astype(float), wanted)
        u = functions[name] = Function(V, name=name)
        for column, component in zip(values.reshape(-1, len(V.entries)).T, V.entries, strict=True):
            u.x.array[V.maps[component].entity_dofs[dim][:, 0]] = column
    return functions
