"""MED, the format of Salome and Code_Aster. It is HDF5, with names that abbreviate French words.

    ENS_MAA/mesh/step/NOE/COO       The points: all x, then all y, then all z.
    ENS_MAA/mesh/step/MAI/TR3/NOD   The elements of the type TR3: all first nodes, then all second
                                    nodes, and so on, counted from 1.
    .../NOE/FAM, .../MAI/TR3/FAM    The family of each point and of each element.
    FAS/mesh/NOEUD, FAS/mesh/ELEME  The families of points and of elements, with their groups.
    CHA/field/step/support          A field's values on the points, or on one type of element.
    PROFILS/profile/PFL             The entities that have values, if not all of them do.

Older files lack the level `step` of a mesh. Each point and each element is in one *family*, and a
named group is a union of families. Family 0 is in no group.
"""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, Group, Steps, volume_mesh
from vem_petsc.io.formats.element_types import (
    POINT,
    TRIANGLE_WITH_CENTER,
    line,
    quadrilateral,
    serendipity,
    triangle,
)
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import as_text, integers, padded_name
from vem_petsc.utilities.arrays import Array, offsets_of

if TYPE_CHECKING:
    import h5py

_TYPES = {
    "PO1": POINT,
    "SE2": line(1),
    "SE3": line(2),
    "SE4": line(3),
    "TR3": triangle(1),
    "TR6": triangle(2),
    "TR7": TRIANGLE_WITH_CENTER,
    "QU4": quadrilateral(1),
    "QU8": serendipity(num_corners=4, order=2),
    "QU9": quadrilateral(2),
}
_POLYGON_ORDERS = {"POG": 1, "PO2": 2}
_SOLIDS = ("TE4", "T10", "HE8", "H20", "H27", "PY5", "P13", "PE6", "P15", "P18", "O12", "POE")
_NO_PROFILE = "MED_NO_PROFILE_INTERNAL"

_Counts = dict[str, int]  # The number of entities of each type, in the order of the `FileMesh`.


class _FieldPart(NamedTuple):
    """The values (rows, Gauss points, components) of a field on some points or elements."""

    rows: Array
    values: Array


def read(path: Path) -> FileMesh:
    """The first mesh in a .med file, with its groups and its fields."""
    with hdf5.opened(path) as file:
        if not file.get("ENS_MAA"):
            raise MeshError(
                "there is no mesh (ENS_MAA); if this file holds results, read the mesh's."
            )
        name, *other_names = file["ENS_MAA"]
        header = file["ENS_MAA"][name]
        contents = _only_step(header)

        coordinates = hdf5.read_array(contents["NOE/COO"])
        points = coordinates.reshape(int(header.attrs["ESP"]), -1).T.astype(float)
        blocks = {
            type_name: _block(type_name, group, points)
            for type_name, group in contents.get("MAI", {}).items()
        }
        mesh = _join_blocks(points, list(blocks.values()))
        mesh.check_nodes()
        mesh.put_ends_first()

        counts = {type_name: len(block.shapes) for type_name, block in blocks.items()}
        mesh = mesh.with_series(_fields(file, name, len(points), counts))
        families = contents["FAS"] if "FAS" in contents else file.get(f"FAS/{name}", {})
        mesh = _with_families(mesh, contents, families, counts)

    notes = [f"took the first of its meshes, {name!r}"] if other_names else []
    return mesh.with_notes(notes)


def _only_step(header: h5py.Group) -> h5py.Group:
    """The HDF5 group with a mesh's points and elements. `header` is the mesh's top-level group."""
    if header.attrs.get("TYP", 0) or header.attrs.get("REP", 0):
        raise MeshError("structured grids and polar coordinates of MED are not supported.")
    if "NOE" in header:
        return header
    if len(header) != 1:
        raise MeshError("a MED mesh that changes in time is not supported; save one step.")
    (step_name,) = header
    return header[step_name]


def _block(type_name: str, group: h5py.Group, points: Array) -> FileMesh:
    """The elements of one type."""
    if type_name in _SOLIDS:
        raise volume_mesh(f"it has elements of the type {type_name}")
    if type_name not in (*_TYPES, *_POLYGON_ORDERS):
        raise MeshError(f"elements of MED's type {type_name} are not supported.")
    if "NOD" not in group:
        raise MeshError("descending connectivity is not supported; save the nodes of the elements.")
    nodes = integers(hdf5.read_array(group["NOD"]), "nodes")

    if type_name in _POLYGON_ORDERS:
        offsets = integers(hdf5.read_array(group["INN"]), "offsets") - 1
        return _polygons(points, offsets, nodes, _POLYGON_ORDERS[type_name])
    element_type = _TYPES[type_name]
    rows = nodes.reshape(element_type.num_nodes, -1).T
    return FileMesh.of_cells(points, [element_type.block(rows)], base=1)


def _polygons(points: Array, offsets: Array, nodes: Array, order: int) -> FileMesh:
    """Polygons that have `order` nodes for each side."""
    if offsets[0] != 0 or offsets[-1] != len(nodes) or (np.diff(offsets) < 0).any():
        raise MeshError("the offsets of its polygons do not fit their nodes.")
    straight = FileMesh.polygons(points, offsets, nodes, base=1)
    dims, num_nodes, _ = straight.shapes.T
    shapes = np.column_stack([dims, num_nodes // order, np.full_like(dims, order)])
    return dataclasses.replace(straight, shapes=shapes)


def _join_blocks(points: Array, blocks: list[FileMesh]) -> FileMesh:
    mesh = FileMesh.of_cells(points, [])
    for block in blocks:
        mesh = mesh.followed_by(block)
    return dataclasses.replace(mesh, base=1)


def _with_families(
    mesh: FileMesh, contents: h5py.Group, families: h5py.Group, counts: _Counts
) -> FileMesh:
    """Add the families of the elements as tags, and the named groups of elements and of points."""
    if any("FAM" in contents["MAI"][type_name] for type_name in counts):
        mesh = mesh.with_tag_array("cell_tags", _element_families(contents, counts))
    is_in_group = mesh.tags[:, 1] != 0
    mesh = dataclasses.replace(mesh, tags=mesh.tags[is_in_group])

    groups = []
    elements, element_families = mesh.tags.T
    for name, numbers in _families_by_group(families.get("ELEME", {})).items():
        # A group of a single family keeps the number of that family as its tag.
        tag = numbers[0] if len(numbers) == 1 else None
        groups.append(Group(name, elements[np.isin(element_families, numbers)], tag))

    if "FAM" in contents["NOE"]:
        point_families = hdf5.read_array(contents["NOE/FAM"])
        point_data = mesh.point_data | {"point_tags": point_families}
        mesh = dataclasses.replace(mesh, point_data=point_data)

        point_groups = _families_by_group(families.get("NOEUD", {}))
        sets = [np.argwhere(np.isin(point_families, numbers)) for numbers in point_groups.values()]
        mesh, new_elements = mesh.with_sets(sets)
        for name, members in zip(point_groups, new_elements, strict=True):
            groups.append(Group(name, members))
    return mesh.with_groups(groups)


def _element_families(contents: h5py.Group, counts: _Counts) -> Array:
    """The family of each element, which is 0 for the types that state none."""
    parts = []
    for type_name, count in counts.items():
        key = f"MAI/{type_name}/FAM"
        parts.append(hdf5.read_array(contents[key]) if key in contents else np.zeros(count))
    return integers(np.concatenate(parts), "tags")


def _families_by_group(families: h5py.Group) -> dict[str, list[int]]:
    """The numbers of the families in each named group. The file lists each family's groups."""
    numbers: dict[str, list[int]] = {}
    for family in families.values():
        if "GRO" not in family:
            continue
        for characters in hdf5.read_array(family["GRO/NOM"]):
            name = padded_name(characters.tobytes())
            numbers.setdefault(name, []).append(int(family.attrs["NUM"]))
    return numbers


def _fields(file: h5py.File, mesh_name: str, num_points: int, counts: _Counts) -> dict[str, Steps]:
    """The fields on the mesh `mesh_name`, and the fields that do not state their mesh."""
    path = Path(file.filename)
    series = {}
    for name, field in file.get("CHA", {}).items():
        keys = sorted(field)
        if not keys or as_text(bytes(field.attrs.get("MAI", b""))) not in ("", mesh_name):
            continue

        times = np.array([field[key].attrs.get("PDT", i) for i, key in enumerate(keys)], float)
        step_paths = [f"CHA/{name}/{key}" for key in keys]
        is_on_points = "NOE" in field[keys[-1]]
        dim = 0 if is_on_points else 2
        entity_counts = {"NOE": num_points} if is_on_points else counts
        read_step = functools.partial(_read_step, path, step_paths, entity_counts)
        series[name] = Steps(dim, times, read_step)
    return series


def _read_step(path: Path, step_paths: list[str], counts: _Counts, step: int) -> Array:
    """One step (entities, Gauss points, components) of a field, with NaN where it has no value."""
    with hdf5.opened(path) as file:
        parts = _field_parts(file, file[step_paths[step]], counts)

    num_entities = sum(counts.values())
    num_gauss_points, width = np.max([part.values.shape[1:] for part in parts], axis=0).tolist()
    spend(NUMBERS, num_entities * num_gauss_points * width, f"the field {step_paths[step]!r}")

    field = np.full((num_entities, num_gauss_points, width), np.nan)
    for rows, values in parts:
        field[rows, : values.shape[1]] = values
    return field


def _field_parts(file: h5py.File, step: h5py.Group, counts: _Counts) -> list[_FieldPart]:
    """The values of one step, with a part for each entity type in `counts` that has values."""
    first_rows = dict(zip(counts, offsets_of(list(counts.values())), strict=False))
    parts = []
    for support, group in step.items():
        _, _, type_name = support.rpartition(".")  # A support is named like NOE or MAI.TR3.
        profile = as_text(bytes(group.attrs["PFL"]))
        if type_name not in counts:
            continue

        if profile == _NO_PROFILE:
            rows = np.arange(counts[type_name])
        else:
            rows = hdf5.read_array(file[f"PROFILS/{profile}/PFL"]) - 1
        num_gauss_points = int(group[profile].attrs.get("NGA", 1))
        by_component = hdf5.read_array(group[profile]["CO"])
        values = by_component.reshape(-1, len(rows), num_gauss_points).transpose(1, 2, 0)
        parts.append(_FieldPart(first_rows[type_name] + rows, values))
    return parts
