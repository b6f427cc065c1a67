"""Which cells or edges of its root a submesh consists of."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.index_map import combine, marked_anywhere
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.utilities.arrays import Array

_numbers = itertools.count()


class Support:
    """The place of a submesh in its root.

    Attributes:
        mesh: The submesh.
        root: The mesh that is no submesh.
        number: A number that is higher for a submesh that was made later.
        dim: 2 for a subdomain, and 1 for a curve.
        entities: For each dimension up to `dim`, the root's index of each of the submesh's
            entities.
        has_side: For each side of the root's cells, whether a field on the submesh has values
            there.
        has_cell: For each cell of the root, whether it has such a side.
    """

    def __init__(self, submesh: Mesh, root: Mesh, entities: Sequence[Array]) -> None:
        self.mesh = submesh
        self.root = root
        self.dim = len(entities) - 1
        self.entities = entities
        self.number = next(_numbers)

        topology = root.topology
        owners = topology.polygons.owners
        is_member = np.zeros(len(topology.index_map(self.dim)), bool)
        is_member[entities[-1]] = True
        self.has_side = is_member[owners if self.dim == 2 else topology.side_edges]
        self.has_cell = np.zeros(len(topology.polygons), bool)
        self.has_cell[owners[self.has_side]] = True

    def __repr__(self) -> str:
        return f"Support({self.number})"

    def in_root(self, dim: int, is_marked: Array) -> Array:
        """Turn a mask of the submesh's entities into one of the root's. Collective."""
        return marked_anywhere(self.root.topology.index_map(dim), self.entities[dim][is_marked])

    @functools.cached_property
    def side_counts(self) -> Array:
        """For each edge of the root, how many of its sides on all ranks have values. Collective."""
        topology = self.root.topology
        edge_map = topology.index_map(1)
        counts = np.bincount(topology.side_edges[self.has_side], minlength=len(edge_map))
        return combine(edge_map, counts, np.add)

    def check_fluxes(self) -> None:
        """Refuse a subdomain whose flux dofs have other signs than in the root. Collective."""
        own, of_root = (
            msh.geometry.side_links(Transformation.OUTFLOWS) for msh in (self.mesh, self.root)
        )
        has_junctions = of_root.receivers.shape[1] > 0
        if anywhere(
            self.root.comm, has_junctions or (own.signs != of_root.signs[self.has_side]).any()
        ):
            raise FormError(
                "a flux on a submesh cannot be coupled to other meshes, since the surface has "
                "junctions, or the submesh ends between two charts of opposite orientations."
            )
