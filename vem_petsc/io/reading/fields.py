"""Turn a file's arrays into functions on the repaired and distributed mesh."""

import math
from typing import NamedTuple

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace, functionspace
from vem_petsc.io.file_mesh import Arrays, FileMesh
from vem_petsc.io.parsing.limits import MAX_COMPONENTS
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import fetch
from vem_petsc.utilities.arrays import Array


class UsableArrays(NamedTuple):
    """The arrays of a file that can become functions.

    Attributes:
        on_points: The arrays with a row for each point, by name.
        on_faces: The arrays with a row for each face, by name.
        notes: A phrase for each array that is left out because it is damaged or too wide.
    """

    on_points: dict[str, Array]
    on_faces: dict[str, Array]
    notes: list[str]


def usable_arrays(contents: FileMesh) -> UsableArrays:
    """Select the numeric arrays of a file, and drop the rows of elements that are no faces."""
    on_points, point_notes = _numeric_arrays(contents.point_data, len(contents.points))
    on_elements, cell_notes = _numeric_arrays(contents.cell_data, len(contents.shapes))
    faces = contents.of_dimension(2)
    on_faces = {name: values[faces] for name, values in on_elements.items()}
    return UsableArrays(on_points, on_faces, point_notes + cell_notes)


def _numeric_arrays(arrays: Arrays, num_rows: int) -> tuple[dict[str, Array], list[str]]:
    """The intact numeric arrays that have `num_rows` rows, and notes on the faulty arrays."""
    numeric = {}
    notes = []
    for name, values in arrays.items():
        if values is None or np.shape(values)[:1] != (num_rows,):
            notes.append(f"left out the damaged array {name!r}")
            continue

        values = np.asarray(values)
        width = math.prod(values.shape[1:])
        if width > MAX_COMPONENTS:
            notes.append(f"left out the array {too_wide(name, width)}")
        elif values.dtype.kind in "biuf" and values.size:
            numeric[str(name)] = squeezed(values)
    return numeric, notes


def too_wide(name: str, width: int) -> str:
    """The phrase for an array that has too many components."""
    return f"{name!r}, whose {width:,} components are beyond the limit of {MAX_COMPONENTS:,}"


def squeezed(values: Array) -> Array:
    """An array without its axes of length 1, other than the first."""
    return values.reshape(len(values), *(size for size in values.shape[1:] if size > 1))


class ArrayDistributor:
    """Turns arrays that only the rank `root` has into functions on a mesh.

    Arrays of the same kind share one function space.
    """

    def __init__(self, msh: Mesh, root: int) -> None:
        self.comm = msh.comm
        self.root = root
        self._mesh = msh
        self._spaces: dict[tuple[int, tuple[int, ...]], FunctionSpace] = {}

    def functions(self, dim: int, arrays: dict[str, Array]) -> dict[str, Function]:
        """A function for each array, under the same name. Collective.

        Args:
            dim: 0 if the arrays have a row for each point of the input, and 2 for each face.
            arrays: The arrays on the rank `root`, and none on the other ranks.
        """
        msh = self._mesh
        rows = msh.geometry.input_global_indices if dim == 0 else msh.topology.original_cell_index
        shapes = {name: values.shape[1:] for name, values in arrays.items()}

        functions = {}
        for name, shape in self.comm.bcast(shapes, self.root).items():
            V = self._space(dim, shape)
            whole = arrays.get(name, np.zeros((0, *shape)))
            values = fetch(self.comm, whole.astype(float), rows)

            u = Function(V, name=name)
            columns = values.reshape(-1, len(V.entries)).T
            for component, column in zip(V.entries, columns, strict=True):
                dofs = V.maps[component].entity_dofs[dim][:, 0]
                u.x.array[dofs] = column
            functions[name] = u
        return functions

    def _space(self, dim: int, shape: tuple[int, ...]) -> FunctionSpace:
        """The space with one value of `shape` on each vertex (`dim` 0) or each cell (`dim` 2)."""
        if (dim, shape) not in self._spaces:
            element = ("VEM", 1, shape) if dim == 0 else ("DG", 0, shape)
            self._spaces[dim, shape] = functionspace(self._mesh, element)
        return self._spaces[dim, shape]
