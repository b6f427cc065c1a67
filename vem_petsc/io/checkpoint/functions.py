"""A function in a checkpoint: for each component, its dofs side by side and cell by cell.

Neighbours both store what they share, so the file needs no numbering of edges, and no ranks.
"""

from typing import Any

import numpy as np

from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.io.checkpoint.arrays import Addition, Reader, as_damage
from vem_petsc.io.checkpoint.order import FileOrder
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.utilities.arrays import Array


def described(V: FunctionSpace) -> list[list[Any]]:
    """The family, the order, the shape and the symmetry of each field."""
    return [[f.family.name, f.family.degree, list(f.shape), f.is_symmetric] for f in V.fields]


def add_step(addition: Addition, group: str, V: FunctionSpace, dofs: Array) -> None:
    """Add the local `dofs` of a function to what is to be written. Collective."""
    order = FileOrder.of(V.mesh)
    dofs = with_ghosts(V.layout, dofs)
    for number, dofmap in enumerate(V.maps):
        counts = dofmap.family.dof_counts
        name = f"{group}/{number}"
        if any(counts[:2]):
            on_sides = _on_sides(V.mesh.topology, dofmap, dofs)
            addition.arrays[f"{name}/sides"] = order.sides.to_file(on_sides)
        if counts[2]:
            addition.arrays[f"{name}/cells"] = order.cells.to_file(dofs[dofmap.entity_dofs[2]])
        if (scales := _scales(V, dofmap)) is not None:
            addition.arrays[f"{name}/scales"] = order.cells.to_file(scales)


def read_step(reader: Reader, group: str, V: FunctionSpace, dofs: Array) -> None:
    """Read a step into the local `dofs`, which stay as they are if that fails. Collective."""
    order = FileOrder.of(V.mesh)
    new = dofs.copy()
    for number, dofmap in enumerate(V.maps):
        counts = dofmap.family.dof_counts
        name = f"{group}/{number}"
        if any(counts[:2]):
            on_sides = order.sides.from_file(reader.share(f"{name}/sides", order.sides.count))
            _from_sides(V.mesh.topology, dofmap, on_sides, new)
        if not counts[2]:
            continue
        moments = order.cells.from_file(reader.share(f"{name}/cells", order.cells.count))
        if (scales := _scales(V, dofmap)) is not None:
            ratios = scales / order.cells.from_file(
                reader.share(f"{name}/scales", order.cells.count)
            )
            rows = np.flatnonzero(ratios != 1)
            moments[rows] += (ratios[rows, None] - 1) * (moments[rows] - moments[rows, :1])
        with collective(reader.comm), as_damage():
            new[dofmap.entity_dofs[2]] = moments
    dofs[:] = new


def _scales(V: FunctionSpace, dofmap: ComponentMap) -> Array | None:
    """Each cell's factor of its stored moments, if the family may have one."""
    if dofmap.family.dof_counts[2] < 2 or not dofmap.family.is_continuous:
        return None
    scales = np.array([dofmap.family.moment_scale(is_thin) for is_thin in (False, True)], np.uint8)
    return scales[V.mesh.geometry.framed.is_thin.astype(np.int8)]


def _on_sides(topology: Topology, dofmap: ComponentMap, dofs: Array) -> Array:
    """(sides, n): the dofs at the start of each side, and then those along it in its direction.

    Fluxes are those out of the side's own cell, and circulations those in its direction.
    """
    on_vertices, on_edges = (dofs[each] for each in dofmap.entity_dofs[:2])
    if links := topology.links_of(dofmap.family.transformation):
        totals = np.zeros((len(topology.index_map(1)), on_edges.shape[1]))
        np.add.at(totals, links.edges, on_edges)
        is_opposed = links.sides.signs[:, None] < 0
        inner = np.where(is_opposed, -totals[topology.side_edges], on_edges[links.of_sides])
    else:
        inner = on_edges.take(topology.side_edges, axis=0)
    inner = dofmap.family.along_sides(inner, topology.is_reversed)
    return np.hstack([on_vertices.take(topology.side_vertices, axis=0), inner])


def _from_sides(topology: Topology, dofmap: ComponentMap, rows: Array, dofs: Array) -> None:
    """The inverse of `_on_sides`: put its rows into `dofs`. Collective."""
    on_vertices, on_edges, _ = dofmap.entity_dofs
    inner = dofmap.family.along_sides(rows[:, on_vertices.shape[1] :], topology.is_reversed)
    dofs[on_vertices.take(topology.side_vertices, axis=0)] = rows[:, : on_vertices.shape[1]]
    if links := topology.links_of(dofmap.family.transformation):
        # A side that takes in several links gives only their sum, and is left out.
        signs = links.sides.signs
        values = np.full(on_edges.shape, -np.inf)
        is_single = (signs > 0) | (np.diff(links.offsets)[topology.side_edges] == 1)
        values[links.of_sides[is_single]] = (signs[:, None] * inner)[is_single]
        dofs[on_edges] = combine(links.index_map, values, np.maximum)
    else:
        dofs[on_edges.take(topology.side_edges, axis=0)] = inner
