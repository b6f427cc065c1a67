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
from vem_petsc.io.formats.xdmf_grids import Document
from vem_petsc.mesh.rendezvous import look_up
from vem_petsc.mesh.repairing.repair import counted
from vem_petsc.parallel.runtime import MPI

_POINTER = re.compile(r"xpointer\((?:/Xdmf)?(/.*)/(?:Geometry|\*\[self::.*\])\)")


def read(path: Path, folder: Path) -> Elements:
    """The first grid that has points, with the tags and the arrays of those that refer to it."""
    file = Document.read(path, folder)
    grids = [grid for grid in file.root.iter("Grid") if grid.find("Topology") is not None]
    main = next((grid for grid in grids if grid.find("Geometry") is not None), None)
    if main is None:
        raise MeshError("there is no <Grid> with a <Topology> and a <Geometry>.")
    for group in file.root.iterfind(".//Grid[@GridType='Collection']"):
        if group.get("CollectionType", "Spatial") == "Spatial" and main in list(group):
            return Elements.concatenate([file.elements(grid) for grid in group.findall("Grid")])

    elements = _with_series(file, main, grids, file.elements(main))
    for grid in grids:
        is_tags = grid.find("Geometry") is None and grid.find("Attribute") is not None
        if is_tags and _owner(file, grid, grids) is main:
            elements = with_tags(elements, file.elements(grid, elements.points))
    return elements


def _with_series(file: Document, main: Element, grids: list[Element], mesh: Elements) -> Elements:
    """Add the last step of each array whose grid includes both the points and the cells."""
    last: dict[str, Element] = {}
    for grid in file.root.iter("Grid"):
        if grid not in grids and _included(file, grid, grids)[:1] == [main]:
            last |= {attribute.get("Name", ""): grid for attribute in grid.findall("Attribute")}
    point_data, cell_data = dict(mesh.point_data), dict(mesh.cell_data)
    # In the file's order, so that a step which is read for one array cannot undo a later one.
    for grid in (each for each in file.root.iter("Grid") if each in last.values()):
        point_data |= file.arrays(grid, "Node", len(mesh.points))
        cell_data |= file.arrays(grid, "Cell", len(mesh.shapes))
    return dataclasses.replace(mesh, point_data=point_data, cell_data=cell_data)


def _included(file: Document, grid: Element, grids: list[Element]) -> list[Element]:
    """The meshes that a grid's pointer names, or else all of them."""
    meshes = [each for each in grids if each.find("Geometry") is not None]
    for include in grid.iterfind("{*}include"):
        if path := re.fullmatch(_POINTER, include.get("xpointer", "")):
            named = file.root.findall("." + path[1])
            meshes = [each for each in meshes if each in named] if named else meshes
    return meshes


def _owner(file: Document, tags: Element, grids: list[Element]) -> Element | None:
    """The mesh whose points a grid of tags includes.

    DOLFINx's default pointer names every mesh. Then it is the last one before the tags that has
    all their entities.
    """
    meshes = _included(file, tags, grids)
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


def with_tags(mesh: Elements, marked: Elements) -> Elements:
    """Add marked points and lines as elements, and give the tags of marked faces to the mesh's."""
    marked.check_nodes()
    if (marked.shapes[:, 0] == 2).any():
        faces, values = mesh.of_dimension(2), marked.tags[:, 1]
        keys, own = _corner_keys(marked, marked.tags[:, 0]), _corner_keys(mesh, faces)
        rows, values = look_up(MPI.COMM_SELF, own, keys, values)
        if lost := len(keys) - len(np.unique(look_up(MPI.COMM_SELF, keys, own, faces)[0])):
            note = counted("ignored {n} tagged cell{s} that the mesh lacks", lost)
            mesh = dataclasses.replace(mesh, notes=(*mesh.notes, note))
        tags = np.stack([faces[rows], values], axis=1)
        return dataclasses.replace(mesh, tags=np.concatenate([mesh.tags, tags]))
    return mesh.followed_by(marked)


def _corner_keys(elements: Elements, faces: Array) -> Array:
    """Four numbers that name a face, in whichever order it is listed."""
    sizes = elements.shapes[faces, 1]
    corners = elements.nodes[ranges(elements.offsets[faces], sizes)]
    columns = (np.minimum, corners), (np.maximum, corners), (np.add, corners), (np.add, corners**2)
    return np.stack([op.reduceat(x, offsets_of(sizes)[:-1]) for op, x in columns], axis=1)
