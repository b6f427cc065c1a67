"""The mesh of a whole XDMF file, as DOLFINx and meshio write it, with its tags and its series."""

import dataclasses
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.sparse import csr_matrix

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.xdmf.grids import Document
from vem_petsc.io.formats.xdmf.layout import GridLayout
from vem_petsc.io.parsing.limits import LimitError
from vem_petsc.meshing.repair.repair import counted
from vem_petsc.parallel.rendezvous import look_up
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, ranges


def read(path: Path, folder: Path) -> FileMesh:
    """The first mesh in a file, with the tags and the arrays of the grids that refer to it."""
    document = Document.read(path, folder)
    layout = GridLayout(document)
    main_grid = layout.main_grid()
    mesh = layout.read_mesh(main_grid)
    mesh = mesh.with_series(layout.series(main_grid, mesh))
    for tag_grid in layout.tag_grids():
        if _mesh_of_tags(tag_grid, document, layout) is main_grid:
            mesh = with_tags(mesh, document.elements(tag_grid, mesh.points))
    return mesh.with_notes(layout.notes)


def _mesh_of_tags(tag_grid: Element, document: Document, layout: GridLayout) -> Element | None:
    """The grid of the mesh that a grid of tags belongs to, if there is one.

    DOLFINx's default XPointer names every mesh in the file. We then take the last mesh before the
    tags that has all the tagged entities.
    """
    named = layout.included_meshes(tag_grid)
    earlier = [grid for grid in named if layout.positions[grid] < layout.positions[tag_grid]]
    candidates = earlier or named
    if len(candidates) == 1:
        return candidates[0]
    for mesh_grid in reversed(candidates):
        if _has_all_entities(mesh_grid, tag_grid, document):
            return mesh_grid
    return None


def _has_all_entities(mesh_grid: Element, tag_grid: Element, document: Document) -> bool:
    """Whether each tagged entity has all its nodes in a single cell of a mesh."""
    try:
        mesh = document.elements(mesh_grid)
        tagged = document.elements(tag_grid, mesh.points)
        mesh.check_nodes()
        tagged.check_nodes()
    except LimitError:
        raise
    except MeshError:  # The grid may be a volume mesh, and so is not the one that we read.
        return False

    num_shared_nodes = _incidence(tagged) @ _incidence(mesh).T  # (entities, cells).
    most_shared = num_shared_nodes.max(axis=1).toarray().ravel()
    return bool((most_shared == np.diff(tagged.offsets)).all())


def _incidence(mesh: FileMesh) -> csr_matrix:
    """The matrix (elements, points) that has a 1 for each node of each element."""
    shape = (len(mesh.shapes), len(mesh.points))
    return csr_matrix((np.ones(len(mesh.nodes)), mesh.nodes, mesh.offsets), shape)


def with_tags(mesh: FileMesh, marked: FileMesh) -> FileMesh:
    """A copy of a mesh with the tags of `marked`, which was read from a grid of tags.

    Tagged points and lines are appended as new elements. Tagged faces pass their tags on to the
    mesh's faces that have the same corners.
    """
    marked.check_nodes()
    has_faces = (marked.shapes[:, 0] == 2).any()
    if not has_faces:
        return mesh.followed_by(marked)

    faces = mesh.of_dimension(2)
    tagged_faces, values = marked.tags.T
    tagged_keys = _face_keys(marked, tagged_faces)
    mesh_keys = _face_keys(mesh, faces)
    rows, matched_values = look_up(MPI.COMM_SELF, mesh_keys, tagged_keys, values)

    matched_tags, _ = look_up(MPI.COMM_SELF, tagged_keys, mesh_keys, faces)
    num_unmatched = len(tagged_keys) - len(np.unique(matched_tags))
    if num_unmatched:
        note = counted("ignored {n} tagged cell{s} that the mesh lacks", num_unmatched)
        mesh = dataclasses.replace(mesh, notes=(*mesh.notes, note))

    new_tags = np.column_stack([faces[rows], matched_values])
    return dataclasses.replace(mesh, tags=np.concatenate([mesh.tags, new_tags]))


def _face_keys(mesh: FileMesh, faces: Array) -> Array:
    """Keys (faces, 4) that do not depend on the order in which a face lists its corners.

    A key holds the minimum, the maximum, the sum, and the sum of squares of the corners' indices.
    """
    sizes = mesh.shapes[faces, 1]
    corners = mesh.nodes[ranges(mesh.offsets[faces], sizes)]
    starts = offsets_of(sizes)[:-1]
    columns = [
        np.minimum.reduceat(corners, starts),
        np.maximum.reduceat(corners, starts),
        np.add.reduceat(corners, starts),
        np.add.reduceat(corners**2, starts),
    ]
    return np.column_stack(columns)
