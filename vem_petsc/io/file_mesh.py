"""What a mesh file holds, in one form for all formats: a raw mesh with its tags and its arrays."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, ParamSpec, Self

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import MAX_CELLS_PER_POINT, NUMBERS, LimitError, check_cells, spend
from vem_petsc.meshing.raw_mesh import RawMesh, in_dimension
from vem_petsc.meshing.repair.checks import check_points
from vem_petsc.utilities.arrays import Array, offsets_of, ranges, rows_of

Arguments = ParamSpec("Arguments")

Arrays = dict[str, Array | None]
"""A file's arrays by name, with a row for each point or element. A damaged array is None."""

_MAX_ORDER = 5


class PhysicalGroup(NamedTuple):
    """The dimension of a group's entities, and their value in the tags of that dimension."""

    dim: int
    tag: int


class Group(NamedTuple):
    """A set of elements that a file defines.

    Attributes:
        name: The group's name, or "".
        members: The elements, which may have different dimensions.
        tag: The group's number, if the file gives one.
    """

    name: str
    members: Array
    tag: int | None = None


class Steps(NamedTuple):
    """An array that changes in time, and that stays in its file until a step is asked for.

    Attributes:
        dim: 0 for an array on the points, and 2 for an array on the elements.
        times: The time of each step.
        read: Reads the array of a step, given the step's position in `times`.
    """

    dim: int
    times: Array
    read: Callable[[int], Array]


class ElementBlock(NamedTuple):
    """Elements of one kind.

    Attributes:
        dim: The dimension of the elements.
        corners: The number of corners of each element.
        nodes: (elements, nodes), in the order that `RawMesh` describes.
    """

    dim: int
    corners: int
    nodes: Array

    @property
    def order(self) -> int:
        """The polynomial order of the elements' sides, which follows from their number of nodes."""
        size = self.nodes.shape[1]
        for order in range(1, _MAX_ORDER + 1):
            if size in self._node_counts(order):
                return order
        raise MeshError(f"elements with {self.corners} corners and {size} nodes are not supported.")

    def _node_counts(self, order: int) -> list[int]:
        """How many nodes an element of an order has, without and with its interior nodes."""
        counts = [order + 1 if self.dim == 1 else self.corners * order]
        if self.corners == 3:
            counts.append((order + 1) * (order + 2) // 2)
        if self.corners == 3 and order == 2:
            counts.append(7)  # A quadratic triangle with a node at its centre.
        if self.corners == 4:
            counts.append((order + 1) ** 2)
        return counts


@dataclass(frozen=True)
class FileMesh(RawMesh):
    """A raw mesh in the order of its file, with all else that the file says about the mesh.

    Attributes:
        tags: Rows (n, 2) of an element and a value. An element may have several values.
        groups: The dimension and the tag of each named group, by name.
        base: The index of the first point in the file. Error messages count points from it.
        periodic: For each curve that is a periodic copy, rows (n, 2) of a point and its original.
        notes: A phrase for each choice that the reader had to make.
        point_data: The arrays on the points.
        cell_data: The arrays on the elements.
        series: The arrays that have time steps.
        radius: If the file says that the faces lie on a sphere about the origin, its radius.
        is_joined: Whether the file says which faces are joined, so that no repair may join others.
    """

    tags: Array = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    groups: dict[str, PhysicalGroup] = field(default_factory=dict)
    base: int = 0
    periodic: tuple[Array, ...] = ()
    notes: tuple[str, ...] = ()
    point_data: Arrays = field(default_factory=dict)
    cell_data: Arrays = field(default_factory=dict)
    series: dict[str, Steps] = field(default_factory=dict)
    radius: float | None = None
    is_joined: bool = False

    @classmethod
    def polygons(cls, points: Array, offsets: Array, nodes: Array, base: int = 0) -> Self:
        """A mesh of straight faces alone, whose nodes are counted from `base`."""
        mesh = super().polygons(points, offsets, nodes - base)
        return dataclasses.replace(mesh, base=base)

    @staticmethod
    def of_cells(points: Array, blocks: Sequence[ElementBlock], base: int = 0) -> "FileMesh":
        """A mesh with the elements of all blocks, in order. Nodes are counted from `base`."""
        counts = [len(block.nodes) for block in blocks]
        block_shapes = np.array([(b.dim, b.corners, b.order) for b in blocks], np.int64)
        shapes = np.repeat(block_shapes.reshape(-1, 3), counts, axis=0)
        block_sizes = np.array([block.nodes.shape[1] for block in blocks], np.int64)
        offsets = offsets_of(np.repeat(block_sizes, counts))

        node_lists = [np.zeros(0, np.int64), *(block.nodes.ravel() for block in blocks)]
        nodes = np.concatenate(node_lists).astype(np.int64) - base
        return FileMesh(points, offsets, nodes, shapes, base=base)

    @staticmethod
    def concatenate(parts: list["FileMesh"]) -> "FileMesh":
        """One mesh of several parts, each of which has points of its own."""
        for part in parts:
            part.check_nodes()
        num_points = [len(part.points) for part in parts]
        num_elements = [len(part.shapes) for part in parts]
        first_points = offsets_of(num_points)
        first_elements = offsets_of(num_elements)

        return FileMesh(
            points=np.concatenate([in_dimension(part.points, 3) for part in parts]),
            offsets=offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            nodes=np.concatenate([part.nodes + first_points[i] for i, part in enumerate(parts)]),
            shapes=np.concatenate([part.shapes for part in parts]),
            tags=np.concatenate(
                [part._tags_from(first_elements[i]) for i, part in enumerate(parts)]
            ),
            point_data=_stacked([part.point_data for part in parts], num_points),
            cell_data=_stacked([part.cell_data for part in parts], num_elements),
            notes=_distinct(note for part in parts for note in part.notes),
        )

    def followed_by(self, others: "FileMesh") -> "FileMesh":
        """A copy with further elements on the same points, and with the tags of both meshes."""
        num_elements = len(self.shapes)
        return dataclasses.replace(
            self,
            offsets=np.concatenate([self.offsets, self.offsets[-1] + others.offsets[1:]]),
            nodes=np.concatenate([self.nodes, others.nodes]),
            shapes=np.concatenate([self.shapes, others.shapes]),
            tags=np.concatenate([self.tags, others._tags_from(num_elements)]),
            cell_data=_stacked([self.cell_data, {}], [num_elements, len(others.shapes)]),
        )

    def _tags_from(self, first_element: int) -> Array:
        """The tags, with the elements numbered from `first_element`."""
        return self.tags + np.array([first_element, 0])

    def with_sets(self, sets: Sequence[Array]) -> tuple["FileMesh", list[Array]]:
        """Append sets of points (n, 1) or of lines (n, 2) as elements.

        Returns:
            The extended mesh, and the new elements of each set.
        """
        blocks = [ElementBlock(rows.shape[1] - 1, rows.shape[1], rows) for rows in sets]
        starts = len(self.shapes) + offsets_of([len(rows) for rows in sets])
        added = [np.arange(start, end) for start, end in itertools.pairwise(starts)]
        return self.followed_by(FileMesh.of_cells(self.points, blocks)), added

    def with_tag_array(self, name: str, values: Array) -> "FileMesh":
        """A copy with one tag for each element. The tags are also kept as the array `name`."""
        tags = np.column_stack([np.arange(len(values)), values])
        return dataclasses.replace(self, tags=tags, cell_data=self.cell_data | {name: values})

    def with_series(self, series: dict[str, Steps]) -> "FileMesh":
        """A copy with arrays that have time steps. The last step of each array is read at once."""
        series = {name: steps for name, steps in series.items() if len(steps.times)}
        point_data = dict(self.point_data)
        cell_data = dict(self.cell_data)
        for name, steps in series.items():
            arrays = point_data if steps.dim == 0 else cell_data
            arrays[name] = attempt(steps.read, len(steps.times) - 1)
        return dataclasses.replace(
            self, point_data=point_data, cell_data=cell_data, series=self.series | series
        )

    def with_notes(self, notes: Iterable[str]) -> "FileMesh":
        """A copy with further `notes`, which the user sees in the warning about repairs."""
        return dataclasses.replace(self, notes=_distinct([*self.notes, *notes]))

    def with_groups(self, groups: list[Group]) -> "FileMesh":
        """A copy with the tags and names of more groups. A group without a tag gets a new one."""
        stated_tags = [group.tag for group in groups if group.tag is not None]
        highest_tag = int(max([self.tags[:, 1].max(initial=0), *stated_tags]))

        tags = [self.tags]
        names = []
        for name, members, tag in groups:
            if tag is None:
                highest_tag += 1
                tag = highest_tag
            tags.append(np.column_stack([members, np.full_like(members, tag)]))
            dims = np.unique(self.shapes[members, 0]).tolist()
            names += [(dim, tag, name) for dim in dims]

        all_groups = self.groups | named_groups(names)
        return dataclasses.replace(self, tags=np.concatenate(tags), groups=all_groups)

    def untagged(self) -> "FileMesh":
        """A copy without tags and groups."""
        return dataclasses.replace(self, tags=self.tags[:0], groups={})

    def tags_of(self, dim: int) -> Array:
        """A copy of the rows of `tags` whose elements have the dimension `dim`."""
        dims = self.shapes[self.tags[:, 0], 0]
        return self.tags[dims == dim]

    def sides(self, faces: Array, sides: Array) -> Array:
        """The two ends (n, 2) of side `sides[j]` of face `faces[j]`. Side i starts at corner i."""
        num_corners = self.shapes[faces, 1:2]
        corners = np.stack([sides, sides + 1], axis=1) % num_corners
        return self.nodes[self.offsets[faces, None] + corners]

    def put_ends_first(self) -> None:
        """Reorder, in place, the quadratic lines that list their middle node between their ends.

        Some formats use that order. Such a line is recognised because its second node is not a
        corner of any face.
        """
        nodes = self.nodes
        faces = self.of_dimension(2)
        corners = nodes[ranges(self.offsets[faces], self.shapes[faces, 1])]

        is_quadratic_line = (self.shapes == (1, 2, 2)).all(axis=1)
        second = self.offsets[:-1][is_quadratic_line] + 1
        second = second[~np.isin(nodes[second], corners)]
        nodes[second], nodes[second + 1] = nodes[second + 1], nodes[second]

    def check_nodes(self) -> None:
        """Raise `MeshError` if an element names a point that is out of range."""
        is_out_of_range = (self.nodes < 0) | (self.nodes >= len(self.points))
        if not is_out_of_range.any():
            return

        node = is_out_of_range.argmax()
        element = rows_of(self.offsets)[node]
        is_face = self.shapes[:, 0] == 2
        name = f"cell {is_face[:element].sum()}" if is_face[element] else f"element {element}"
        raise MeshError(
            f"{name} names point {int(self.nodes[node]) + self.base}, which is out of range: "
            f"there are {len(self.points)} points, counted from {self.base}."
        )

    def check(self) -> None:
        """Raise `MeshError`, in the file's own terms, if no mesh can be made of these contents."""
        num_faces = self.num_faces
        check_cells(num_faces)
        if num_faces == 0:
            cure = "; mesh its surfaces, and put them in a physical group if anything is in one"
            raise MeshError(f"there are no cells of dimension 2{cure if self.shapes.size else ''}.")

        if self.points.ndim != 2 or self.points.shape[1] not in (2, 3):
            raise MeshError(f"points must have 2 or 3 coordinates, not shape {self.points.shape}.")
        check_points(self.points, self.base)
        self.check_nodes()

        if num_faces > MAX_CELLS_PER_POINT * len(self.points):
            raise LimitError(
                f"it has {num_faces:,} cells on {len(self.points):,} points, and the limit is "
                f"{MAX_CELLS_PER_POINT} for each point; remove the copies."
            )


def named_groups(names: list[tuple[int, int, str]]) -> dict[str, PhysicalGroup]:
    """The groups by name, from the dimension, the tag and the name of each group.

    If several groups share a name, the first group of the highest dimension keeps it. The others
    get their dimension and their tag appended.
    """
    keepers: dict[str, PhysicalGroup] = {}
    for dim, tag, name in names:
        if name not in keepers or dim > keepers[name].dim:
            keepers[name] = PhysicalGroup(dim, tag)

    groups = {}
    for dim, tag, name in names:
        if name:
            group = PhysicalGroup(dim, tag)
            distinct_name = name if group == keepers[name] else f"{name} ({dim}, {tag})"
            groups[distinct_name] = group
    return groups


def before_padding(is_blank: Array) -> Array:
    """A mask of a table's entries that is False for the trailing blanks of each row."""
    is_padding = np.logical_and.accumulate(is_blank[:, ::-1], axis=1)[:, ::-1]
    return ~is_padding


def attempt(
    read: Callable[Arguments, Array], *arguments: Arguments.args, **keywords: Arguments.kwargs
) -> Array | None:
    """The result of `read`, or None if it fails. A damaged array must not cost the whole mesh."""
    try:
        return read(*arguments, **keywords)
    except (LimitError, MemoryError, ImportError):
        raise
    except Exception:  # On a damaged file, a decoder can raise any kind of exception.
        return None


def volume_mesh(what: str) -> MeshError:
    """The error for a file with solid cells, such as `what`."""
    return MeshError(
        f"this is a volume mesh ({what}), and only plane and surface meshes can be used; "
        "save its surface alone."
    )


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    """Some strings without their repeats, in the order of their first appearance."""
    return tuple(dict.fromkeys(names))


def _stacked(parts: list[Arrays], counts: list[int]) -> Arrays:
    """Join the arrays of several parts, where part i has `counts[i]` rows. Missing rows are NaN."""
    stacked: Arrays = {}
    for name in _distinct(name for part in parts for name in part):
        is_damaged = any(name in part and part[name] is None for part in parts)
        arrays = [part.get(name) for part in parts]
        stacked[name] = None if is_damaged else attempt(_joined, name, arrays, counts)
    return stacked


def _joined(name: str, arrays: list[Array | None], counts: list[int]) -> Array:
    """One array's parts end to end, with NaN in the rows of the parts that are None."""
    shape = next(np.shape(array)[1:] for array in arrays if array is not None)
    pieces = []
    num_missing = 0
    for array, count in zip(arrays, counts, strict=True):
        if array is None:
            num_missing += count
            array = np.broadcast_to(np.nan, (count, *shape))
        pieces.append(array)
    spend(NUMBERS, num_missing * math.prod(shape), f"filling the gaps of the array {name!r}")
    return np.concatenate(pieces)
