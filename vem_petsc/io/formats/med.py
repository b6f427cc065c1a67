"""MED, the format of Salome and Code_Aster: HDF5 with a group for each type of element."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import as_text, integers
from vem_petsc.io.raw_mesh import ElementBlock, Group, RawMesh, Steps, volume_mesh
from vem_petsc.utilities.arrays import Array, offsets_of

# For each type of element: the dimension, the corners and the nodes.
_SHAPES = {
    **{"PO1": (0, 1, 1), "SE2": (1, 2, 2), "SE3": (1, 2, 3), "SE4": (1, 2, 4)},
    **{"TR3": (2, 3, 3), "TR6": (2, 3, 6), "TR7": (2, 3, 7)},
    **{"QU4": (2, 4, 4), "QU8": (2, 4, 8), "QU9": (2, 4, 9)},
}
_POLYGONS = {"POG": 1, "PO2": 2}  # With their order.
_SOLIDS = "TE4", "T10", "HE8", "H20", "H27", "PY5", "P13", "PE6", "P15", "P18", "O12", "POE"


def read(path: Path) -> RawMesh:
    """The elements of a file's first mesh, with its families and its fields."""
    with hdf5.opened(path) as file:
        if not file.get("ENS_MAA"):
            raise MeshError(
                "there is no mesh (ENS_MAA); if this file holds results, read the mesh's."
            )
        name, *others = file["ENS_MAA"]
        head = file["ENS_MAA"][name]
        if head.attrs.get("TYP", 0) or head.attrs.get("REP", 0):
            raise MeshError("structured grids and polar coordinates of MED are not supported.")
        if "NOE" not in head and len(head) != 1:
            raise MeshError("a MED mesh that changes in time is not supported; save one step.")
        mesh = head if "NOE" in head else head[next(iter(head))]
        points = hdf5.stored(mesh["NOE/COO"]).reshape(int(head.attrs["ESP"]), -1).T.astype(float)
        blocks = {kind: _block(kind, group, points) for kind, group in mesh.get("MAI", {}).items()}
        elements = RawMesh.of_cells(points, [])
        for block in blocks.values():
            elements = elements.followed_by(block)
        elements = dataclasses.replace(elements, base=1)
        elements.check_nodes()
        elements.put_ends_first()
        counts = {kind: len(block.shapes) for kind, block in blocks.items()}
        elements = _with_fields(elements, file, name, counts)
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        elements = _with_families(elements, mesh, families, counts)
    return elements.with_notes([f"took the first of its meshes, {name!r}"] if others else [])


def _block(kind: str, group: Any, points: Array) -> RawMesh:
    if kind in _SOLIDS:
        raise volume_mesh(f"it has elements of the type {kind}")
    if kind not in (*_SHAPES, *_POLYGONS):
        raise MeshError(f"elements of MED's type {kind} are not supported.")
    if "NOD" not in group:
        raise MeshError("descending connectivity is not supported; save the nodes of the elements.")
    nodes = integers(hdf5.stored(group["NOD"]), "nodes")
    if kind in _POLYGONS:
        offsets = integers(hdf5.stored(group["INN"]), "offsets") - 1
        order = _POLYGONS[kind]
        if offsets[0] or offsets[-1] != len(nodes) or (np.diff(offsets) < 0).any():
            raise MeshError("the offsets of its polygons do not fit their nodes.")
        polygons = RawMesh.polygons(points, offsets, nodes, base=1)
        return dataclasses.replace(
            polygons, shapes=polygons.shapes * [1, 1, order] // [1, order, 1]
        )
    dim, corners, size = _SHAPES[kind]
    return RawMesh.of_cells(points, [ElementBlock(dim, corners, nodes.reshape(size, -1).T)], base=1)


def _with_families(elements: RawMesh, mesh: Any, families: Any, counts: dict[str, int]) -> RawMesh:
    """Each point and element is in one family, and a group is made of families. 0 is in none."""
    if any("FAM" in mesh["MAI"][kind] for kind in counts):
        parts = (
            hdf5.stored(mesh[key]) if key in mesh else np.zeros(count)
            for kind, count in counts.items()
            for key in [f"MAI/{kind}/FAM"]
        )
        elements = elements.with_tag_array("cell_tags", integers(np.concatenate([*parts]), "tags"))
    elements = dataclasses.replace(elements, tags=elements.tags[elements.tags[:, 1] != 0])
    owners, values = elements.tags.T
    groups = [
        Group(name, owners[np.isin(values, own)], own[0] if len(own) == 1 else None)
        for name, own in _groups(families.get("ELEME", {})).items()
    ]
    if "FAM" in mesh["NOE"]:
        values = hdf5.stored(mesh["NOE/FAM"])
        named = _groups(families.get("NOEUD", {}))
        point_data = elements.point_data | {"point_tags": values}
        sets = [np.argwhere(np.isin(values, own)) for own in named.values()]
        elements, added = dataclasses.replace(elements, point_data=point_data).with_sets(sets)
        groups += map(Group, named, added)
    return elements.with_groups(groups)


def _groups(families: Any) -> dict[str, list[int]]:
    """The families of each group, from the groups of each family."""
    found: dict[str, list[int]] = {}
    for family in families.values():
        for row in hdf5.stored(family["GRO/NOM"]) if "GRO" in family else ():
            name = as_text(row.tobytes().partition(b"\0")[0]).strip()
            found.setdefault(name, []).append(int(family.attrs["NUM"]))
    return found


def _with_fields(elements: RawMesh, file: Any, mesh: str, counts: dict[str, int]) -> RawMesh:
    """Add the fields that lie on the mesh of a name."""
    series = {}
    path = Path(file.filename)
    for name, field in file.get("CHA", {}).items():
        keys = sorted(field)
        if keys and as_text(bytes(field.attrs.get("MAI", b""))) in ("", mesh):
            times = np.array([field[key].attrs.get("PDT", i) for i, key in enumerate(keys)], float)
            is_nodal = "NOE" in field[keys[-1]]
            sizes = {"NOE": len(elements.points)} if is_nodal else counts
            steps = [f"CHA/{name}/{key}" for key in keys]
            series[name] = Steps(
                2 * (not is_nodal), times, functools.partial(_step, path, steps, sizes)
            )
    return elements.with_series(series)


def _step(path: Path, steps: list[str], counts: dict[str, int], step: int) -> Array:
    """A field's values, with NaN where it has none, given the count of each type of entity."""
    starts = dict(zip(counts, offsets_of(list(counts.values())), strict=False))
    parts = []
    with hdf5.opened(path) as file:
        for support, group in file[steps[step]].items():
            kind = support.rpartition(".")[2]
            profile = as_text(bytes(group.attrs["PFL"]))
            if kind not in counts:
                continue
            rows = np.arange(counts[kind])
            if (
                profile != "MED_NO_PROFILE_INTERNAL"
            ):  # A profile lists the entities that have values.
                rows = hdf5.stored(file[f"PROFILS/{profile}/PFL"]) - 1
            num_gauss_points = int(group[profile].attrs.get("NGA", 1))
            values = hdf5.stored(group[profile]["CO"]).reshape(-1, len(rows), num_gauss_points)
            parts.append((starts[kind] + rows, values.transpose(1, 2, 0)))
    shape = (
        sum(counts.values()),
        *np.max([values.shape[1:] for _, values in parts], axis=0).tolist(),
    )
    spend(NUMBERS, shape[0] * shape[1] * shape[2], f"the field {steps[step]!r}")
    whole = np.full(shape, np.nan)
    for rows, values in parts:
        whole[rows, : values.shape[1]] = values
    return whole
