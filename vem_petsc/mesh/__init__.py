"""Polygonal meshes of plane regions and of surfaces, spread over MPI ranks.

This package holds a mesh's topology, geometry and tags, distributes its cells, and refines them.
It also exports the functions that make meshes and deform them.
"""

from typing import TYPE_CHECKING

from vem_petsc.mesh.entities import (
    exterior_facet_indices,
    locate_entities,
    locate_entities_boundary,
)
from vem_petsc.mesh.incidence import (
    compute_incident_entities,
    compute_midpoints,
    entities_to_geometry,
)
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.refinement.refine import refine
from vem_petsc.mesh.tags import MeshTags, meshtags
from vem_petsc.mesh.topology import CellType
from vem_petsc.meshing.atlas import create_atlas
from vem_petsc.meshing.closed_surfaces import create_cubed_sphere, create_sphere, create_torus
from vem_petsc.meshing.from_arrays import create_cell_partitioner, create_mesh
from vem_petsc.meshing.from_dolfinx import from_dolfinx
from vem_petsc.meshing.lines.locate import locate_edges_along
from vem_petsc.meshing.periodic import make_periodic
from vem_petsc.meshing.rectangle import (
    DiagonalType,
    GhostMode,
    create_rectangle,
    create_unit_square,
)
from vem_petsc.meshing.regions import Disk, Polygon, Sector
from vem_petsc.meshing.triangulation import create_triangulation
from vem_petsc.meshing.voronoi.create import create_voronoi
from vem_petsc.motion.deform import deform
from vem_petsc.porting.advice import advise_on_missing_names
from vem_petsc.submesh.create import EntityMap, create_submesh, transfer_meshtags_to_submesh
from vem_petsc.submesh.interval import create_interval, create_unit_interval

__all__ = [
    "CellType",
    "DiagonalType",
    "Disk",
    "EntityMap",
    "GhostMode",
    "Mesh",
    "MeshTags",
    "Polygon",
    "Sector",
    "compute_incident_entities",
    "compute_midpoints",
    "create_atlas",
    "create_cell_partitioner",
    "create_cubed_sphere",
    "create_interval",
    "create_mesh",
    "create_rectangle",
    "create_sphere",
    "create_submesh",
    "create_torus",
    "create_triangulation",
    "create_unit_interval",
    "create_unit_square",
    "create_voronoi",
    "deform",
    "entities_to_geometry",
    "exterior_facet_indices",
    "from_dolfinx",
    "locate_edges_along",
    "locate_entities",
    "locate_entities_boundary",
    "make_periodic",
    "meshtags",
    "refine",
    "transfer_meshtags_to_submesh",
]


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
