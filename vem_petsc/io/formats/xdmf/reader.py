"""XDMF, as DOLFINx and meshio write it: which grid is the mesh, and which are its tags."""

import dataclasses
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.sparse import csr_matrix

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.xdmf.grids import Document
from vem_petsc.io.formats.xdmf.layout import GridLayout
from vem_petsc.io.parsing.limits import LimitError
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.meshing.repair.repair import counted
from vem_petsc.parallel.rendezvous import look_up
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, ranges


def read(path: Path, folder: Path) -> RawMesh:
    """The first grid that has points, with the tags and the arrays of those that refer to it."""
    file = Document.read(path, folder)
    layout = GridLayout(file)
    main = layout.first_mesh()
    elements = layout.elements(main)
    elements = elements.with_series(layout.series(main, elements))
    for grid in layout.grids_of_tags():
        if _owner(file, grid, layout) is main:
            elements = with_tags(elements, file.elements(grid, elements.points))
    return elements.with_notes(layout.notes)


def _owner(file: Document, tags: Element, layout: GridLayout) -> Element | None:
    """The mesh whose points a grid of tags includes.

    DOLFINx's default pointer names every mesh. Then it is the last one before the tags that has
    all their entities.
    """
    meshes = layout.included(tags)
    meshes = [grid for grid in meshes if layout.places[grid] < layout.places[tags]] or meshes
    if len(meshes) < 2:
        return next(iter(meshes), None)
    return next((grid for grid in meshes[::-1] if _has_all(file, grid, tags)), None)


def _has_all(file: Document, mesh: Element, tags: Element) -> bool:
    """Whether each tagged entity has all its nodes in one cell of a mesh."""
    try:
        cells = file.elements(mesh)
        marked = file.elements(tags, cells.points)
        cells.check_nodes()
        marked.check_nodes()
    except LimitError:
        raise
    except MeshError:  # Such as a volume mesh, which is not the one that is read.
        return False
    a, b = (
        csr_matrix((np.ones(len(e.nodes)), e.nodes, e.offsets), (len(e.shapes), len(cells.points)))
        for e in (marked, cells)
    )
    return bool(((a @ b.T).max(axis=1).toarray().ravel() == np.diff(marked.offsets)).all())


def with_tags(mesh: RawMesh, marked: RawMesh) -> RawMesh:
    """Add marked points and lines as elements, and give the tags of marked faces to the mesh's."""
    marked.check_nodes()
    if (marked.shapes[:, 0] == 2).any():
        faces = mesh.of_dimension(2)
        values = marked.tags[:, 1]
        keys = _corner_keys(marked, marked.tags[:, 0])
        own = _corner_keys(mesh, faces)
        rows, values = look_up(MPI.COMM_SELF, own, keys, values)
        if lost := len(keys) - len(np.unique(look_up(MPI.COMM_SELF, keys, own, faces)[0])):
            note = counted("ignored {n} tagged cell{s} that the mesh lacks", lost)
            mesh = dataclasses.replace(mesh, notes=(*mesh.notes, note))
        tags = np.stack([faces[rows], values], axis=1)
        return dataclasses.replace(mesh, tags=np.concatenate([mesh.tags, tags]))
    return mesh.followed_by(marked)


def _corner_keys(elements: RawMesh, faces: Array) -> Array:
    """Four numbers that name a face, in whichever order it is listed."""
    sizes = elements.shapes[faces, 1]
    corners = elements.nodes[ranges(elements.offsets[faces], sizes)]
    columns = (np.minimum, corners), (np.maximum, corners), (np.add, corners), (np.add, corners**2)
    return np.stack([op.reduceat(x, offsets_of(sizes)[:-1]) for op, x in columns], axis=1)
