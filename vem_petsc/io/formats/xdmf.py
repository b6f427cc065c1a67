"""XDMF, as DOLFINx and meshio write it: which grid is the mesh, and which are its tags."""

import dataclasses
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.sparse import csr_matrix

from vem_petsc.arrays import Array, offsets_of, ranges
from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Elements
from vem_petsc.io.formats.markup import parse_xml
from vem_petsc.io.formats.xdmf_grids import Document
from vem_petsc.io.text import as_utf8
from vem_petsc.mesh.rendezvous import look_up
from vem_petsc.parallel.runtime import MPI


def read(path: Path) -> Elements:
    """The first grid that has points, with the tags of the grids that refer to those points."""
    root = parse_xml(as_utf8(path.read_bytes()))
    file = Document(root, path.parent)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    main = next((grid for grid in grids if grid.find("Geometry") is not None), None)
    if main is None:
        raise MeshError("there is no <Grid> with a <Topology> and a <Geometry>.")
    for group in root.iterfind(".//Grid[@GridType='Collection']"):
        if group.get("CollectionType", "Spatial") == "Spatial" and main in list(group):
            return Elements.concatenate([file.elements(grid) for grid in group.findall("Grid")])

    elements = file.elements(main)
    for grid in grids:
        is_tags = grid.find("Geometry") is None and grid.find("Attribute") is not None
        if is_tags and _owner(file, grid, grids) is main:
            elements = _with_tags(elements, file.elements(grid, elements.points))
    return elements


def _owner(file: Document, tags: Element, grids: list[Element]) -> Element | None:
    """The mesh whose points a grid of tags includes.

    DOLFINx's default pointer names every mesh. Then it is the last one before the tags that has
    all their entities.
    """
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    for include in tags.iterfind("{*}include"):
        if path := re.fullmatch(
            r"xpointer\((?:/Xdmf)?(/.*)/Geometry\)", include.get("xpointer", "")
        ):
            named = file.root.findall("." + path[1])
            meshes = [grid for grid in meshes if grid in named] if named else meshes
    meshes = [grid for grid in meshes if grids.index(grid) < grids.index(tags)] or meshes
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
    except MeshError:  # Such as a volume mesh, which is not the one that is read.
        return False
    a, b = (
        csr_matrix((np.ones(len(e.nodes)), e.nodes, e.offsets), (len(e.shapes), len(cells.points)))
        for e in (marked, cells)
    )
    return bool(((a @ b.T).max(axis=1).toarray().ravel() == np.diff(marked.offsets)).all())


def _with_tags(mesh: Elements, marked: Elements) -> Elements:
    """Add marked points and lines as elements, and give the tags of marked faces to the mesh's."""
    marked.check_nodes()
    tags = marked.tags + np.array([len(mesh.shapes), 0])
    if (marked.shapes[:, 0] == 2).any():
        faces, values = mesh.of_dimension(2), marked.tags[:, 1]
        keys = _corner_keys(marked, marked.tags[:, 0])
        rows, values = look_up(MPI.COMM_SELF, _corner_keys(mesh, faces), keys, values)
        tags = np.stack([faces[rows], values], axis=1)
        return dataclasses.replace(mesh, tags=np.concatenate([mesh.tags, tags]))
    return Elements(
        mesh.points,
        np.concatenate([mesh.offsets, mesh.offsets[-1] + marked.offsets[1:]]),
        np.concatenate([mesh.nodes, marked.nodes]),
        np.concatenate([mesh.shapes, marked.shapes]),
        np.concatenate([mesh.tags, tags]),
    )


def _corner_keys(elements: Elements, faces: Array) -> Array:
    """Four numbers that name a triangle or a quadrilateral, in whichever order it is listed."""
    sizes = elements.shapes[faces, 1]
    corners = elements.nodes[ranges(elements.offsets[faces], sizes)]
    columns = (np.minimum, corners), (np.maximum, corners), (np.add, corners), (np.add, corners**2)
    return np.stack([op.reduceat(x, offsets_of(sizes)[:-1]) for op, x in columns], axis=1)
