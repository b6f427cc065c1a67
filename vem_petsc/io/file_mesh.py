"""What a mesh file holds, in one form for all formats."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import MAX_CELLS_PER_POINT, NUMBERS, LimitError, check_cells, spend
from vem_petsc.meshing.from_arrays import Outline
from vem_petsc.meshing.repair.checks import check_points
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges, rows_of

_STRAIGHT = 1e-11  # A side that bends by less of its length is straight but for rounding.

Arrays = dict[str, Array | None]
"""A file's arrays by name, with a row for each point or element; or None for a damaged one."""


class PhysicalGroup(NamedTuple):
    """The dimension of a group's entities, and their value in the tags of that dimension."""

    dim: int
    tag: int


class Group(NamedTuple):
    """Some elements of any dimensions, with a name or "", and their tag if the file has one."""

    name: str
    members: Array
    tag: int | None = None


class Steps(NamedTuple):
    """An array that changes in time, and that stays in its file until a step is asked for.

    Attributes:
        dim: 0 for an array on the points, and 2 for one on the elements.
        times: The time of each step.
        read: Gives a step's array, from its position.
    """

    dim: int
    times: Array
    read: Callable[[int], Array]


class ElementBlock(NamedTuple):
    """Elements of one kind: their dimension, their number of corners, and a row of nodes each."""

    dim: int
    corners: int
    nodes: Array

    @property
    def order(self) -> int:
        """The polynomial order of their sides, which the number of their nodes gives."""
        size = self.nodes.shape[1]
        for order in range(1, 6):
            outer = order + 1 if self.dim == 1 else self.corners * order
            full = {3: (order + 1) * (order + 2) // 2, 4: (order + 1) ** 2}.get(self.corners)
            if size in (outer, full) or (self.corners, order, size) == (3, 2, 7):
                return order
        raise MeshError(f"elements with {self.corners} corners and {size} nodes are not supported.")


@dataclass(frozen=True)
class RawMesh:
    """Points, lines and faces, in the order of their file.

    An element lists its corners, then the nodes along each side in turn, then inner nodes.

    Attributes:
        points: (n, 2 or 3).
        offsets: Element e has the nodes offsets[e] to offsets[e + 1].
        nodes: Rows of `points`.
        shapes: (elements, 3): the dimension, the number of corners and the order of each.
        tags: Rows of an element and a value. An element may have several.
        groups: The values that have names.
        base: The number by which the file calls its first point.
        periodic: For each curve that is a periodic copy, rows of a point and its original.
        notes: A phrase for each choice that the reader had to make.
        point_data: The arrays on the points.
        cell_data: The arrays on the elements.
        series: The arrays that have time steps.
        radius: If the file says that the faces lie on a sphere about the origin, its radius.
    """

    points: Array
    offsets: Array
    nodes: Array
    shapes: Array
    tags: Array = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    groups: dict[str, PhysicalGroup] = field(default_factory=dict)
    base: int = 0
    periodic: tuple[Array, ...] = ()
    notes: tuple[str, ...] = ()
    point_data: Arrays = field(default_factory=dict)
    cell_data: Arrays = field(default_factory=dict)
    series: dict[str, Steps] = field(default_factory=dict)
    radius: float | None = None

    @staticmethod
    def of_cells(points: Array, blocks: Sequence[ElementBlock], base: int = 0) -> "RawMesh":
        """Blocks of elements in turn, whose nodes are counted from `base`."""
        counts = [len(block.nodes) for block in blocks]
        kinds = [(b.dim, b.corners, b.order, b.nodes.shape[1]) for b in blocks]
        rows = np.repeat(np.array(kinds, np.int64).reshape(-1, 4), counts, axis=0)
        lists = [block.nodes.ravel() for block in blocks]
        nodes = np.concatenate([np.zeros(0, np.int64), *lists]).astype(np.int64) - base
        return RawMesh(points, offsets_of(rows[:, 3]), nodes, rows[:, :3], base=base)

    @staticmethod
    def polygons(points: Array, offsets: Array, nodes: Array, base: int = 0) -> "RawMesh":
        """Straight faces alone, whose nodes are counted from `base`."""
        sizes = np.diff(offsets)
        shapes = np.stack([np.full_like(sizes, 2), sizes, np.ones_like(sizes)], axis=1)
        return RawMesh(points, offsets, nodes - base, shapes, base=base)

    @staticmethod
    def concatenate(parts: list["RawMesh"]) -> "RawMesh":
        """The elements of several pieces, each with points of its own."""
        for part in parts:
            part.check_nodes()
        points = offsets_of([len(part.points) for part in parts])
        counts = offsets_of([len(part.shapes) for part in parts])
        return RawMesh(
            np.concatenate([np.pad(p.points, ((0, 0), (0, 3 - p.points.shape[1]))) for p in parts]),
            offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            np.concatenate([part.nodes + points[i] for i, part in enumerate(parts)]),
            np.concatenate([part.shapes for part in parts]),
            np.concatenate([part.tags + np.array([counts[i], 0]) for i, part in enumerate(parts)]),
            point_data=_stacked([part.point_data for part in parts], np.diff(points)),
            cell_data=_stacked([part.cell_data for part in parts], np.diff(counts)),
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )

    def followed_by(self, others: "RawMesh") -> "RawMesh":
        """Append further elements on the same points, keeping the tags of both."""
        counts = len(self.shapes), len(others.shapes)
        return dataclasses.replace(
            self,
            offsets=np.concatenate([self.offsets, self.offsets[-1] + others.offsets[1:]]),
            nodes=np.concatenate([self.nodes, others.nodes]),
            shapes=np.concatenate([self.shapes, others.shapes]),
            tags=np.concatenate([self.tags, others.tags + np.array([counts[0], 0])]),
            cell_data=_stacked([self.cell_data, {}], counts),
        )

    def with_sets(self, sets: Sequence[Array]) -> tuple["RawMesh", list[Array]]:
        """Append sets of points (n, 1) or of lines (n, 2). Also return each set's new elements."""
        blocks = [ElementBlock(rows.shape[1] - 1, rows.shape[1], rows) for rows in sets]
        starts = len(self.shapes) + offsets_of([len(rows) for rows in sets])
        added = [np.arange(start, end) for start, end in itertools.pairwise(starts)]
        return self.followed_by(RawMesh.of_cells(self.points, blocks)), added

    def sides(self, faces: Array, sides: Array) -> Array:
        """The two ends of a side of each of some faces. Side i starts at corner i."""
        corners = np.stack([sides, sides + 1], axis=1) % self.shapes[faces, 1:2]
        return self.nodes[self.offsets[faces, None] + corners]

    def put_ends_first(self) -> None:
        """Mend the lines that list their middle node between their ends, as some formats do."""
        faces = self.of_dimension(2)
        nodes = self.nodes
        corners = nodes[ranges(self.offsets[faces], self.shapes[faces, 1])]
        second = self.offsets[:-1][(self.shapes == (1, 2, 2)).all(axis=1)] + 1
        second = second[~np.isin(nodes[second], corners)]
        nodes[second], nodes[second + 1] = nodes[second + 1], nodes[second]

    def with_tag_array(self, name: str, values: Array) -> "RawMesh":
        """A copy with a tag for each element, which is also the array of the given name."""
        tags = np.column_stack([np.arange(len(values)), values])
        return dataclasses.replace(self, tags=tags, cell_data=self.cell_data | {name: values})

    def with_series(self, series: dict[str, Steps]) -> "RawMesh":
        """A copy with arrays that have time steps. The last step of each is read at once."""
        arrays = {0: dict(self.point_data), 2: dict(self.cell_data)}
        series = {name: steps for name, steps in series.items() if len(steps.times)}
        for name, steps in series.items():
            arrays[steps.dim][name] = attempt(steps.read, len(steps.times) - 1)
        series = self.series | series
        return dataclasses.replace(self, point_data=arrays[0], cell_data=arrays[2], series=series)

    def with_notes(self, notes: Iterable[str]) -> "RawMesh":
        """A copy with further phrases for the warning."""
        return dataclasses.replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def with_groups(self, groups: list[Group]) -> "RawMesh":
        """A copy with the tags and names of some more groups. One without a tag gets a new one."""
        stated = [group.tag for group in groups if group.tag is not None]
        last = max([self.tags[:, 1].max(initial=0), *stated])
        tags = [self.tags]
        names = []
        for name, members, tag in groups:
            if tag is None:
                tag = last = int(last) + 1
            tags.append(np.column_stack([members, np.full_like(members, tag)]))
            names += [(dim, tag, name) for dim in np.unique(self.shapes[members, 0]).tolist()]
        named = self.groups | named_groups(names)
        return dataclasses.replace(self, tags=np.concatenate(tags), groups=named)

    def untagged(self) -> "RawMesh":
        """A copy without tags and groups."""
        return dataclasses.replace(self, tags=self.tags[:0], groups={})

    def of_dimension(self, dim: int) -> Array:
        """The points (0), lines (1) or faces (2) among the elements."""
        return np.flatnonzero(self.shapes[:, 0] == dim)

    def tags_of(self, dim: int) -> Array:
        """The rows of `tags` for elements of one dimension."""
        return self.tags[self.shapes[self.tags[:, 0], 0] == dim]

    def check_nodes(self) -> None:
        """Raise `MeshError` if an element names a point that is out of range."""
        for node in np.flatnonzero((self.nodes < 0) | (self.nodes >= len(self.points)))[:1]:
            element = rows_of(self.offsets)[node]
            dims = self.shapes[: element + 1, 0]
            name = f"cell {(dims == 2).sum() - 1}" if dims[-1] == 2 else f"element {element}"
            raise MeshError(
                f"{name} names point {int(self.nodes[node]) + self.base}, which is out of range: "
                f"there are {len(self.points)} points, counted from {self.base}."
            )

    def outline(self) -> Outline:
        """The faces as input for `mesh_from_outline`, with the bends of their curved sides."""
        faces = self.of_dimension(2)
        check_cells(len(faces))
        if len(faces) == 0:
            cure = "; mesh its surfaces, and put them in a physical group if anything is in one"
            raise MeshError(f"there are no cells of dimension 2{cure if self.shapes.size else ''}.")
        if self.points.ndim != 2 or self.points.shape[1] not in (2, 3):
            raise MeshError(f"points must have 2 or 3 coordinates, not shape {self.points.shape}.")
        check_points(self.points, self.base)
        self.check_nodes()
        if len(faces) > MAX_CELLS_PER_POINT * len(self.points):
            raise LimitError(
                f"it has {len(faces):,} cells on {len(self.points):,} points, and the limit is "
                f"{MAX_CELLS_PER_POINT} for each point; remove the copies."
            )
        starts = self.offsets[faces]
        (_, sizes, orders) = self.shapes[faces].T
        offsets = offsets_of(sizes)
        vertices = self.nodes[ranges(starts, sizes)]
        if orders.max() == 1:
            return Outline(offsets, vertices, self.points)

        points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        order = orders.max()
        is_curved = orders > 1
        if (orders[is_curved] != order).any():
            raise MeshError(f"cells of order {order} are mixed with curved cells of a lower order.")
        following = np.arange(1, len(vertices) + 1)
        following[offsets[1:][sizes > 0] - 1] = offsets[:-1][sizes > 0]
        sides = entries_of(offsets, np.flatnonzero(is_curved))
        start, end = (points[vertices[corners], None] for corners in (sides, following[sides]))
        along = ranges((starts + sizes)[is_curved], (sizes * (order - 1))[is_curved])
        steps = np.arange(1, order)[:, None] / order
        # In this form, both neighbours of an edge get the same bends to the last digit.
        places = points[self.nodes[along]].reshape(len(sides), order - 1, 3)
        bent = (places - start) * steps[::-1] + (places - end) * steps
        blur = _STRAIGHT * np.abs(end - start) + 4 * np.finfo(float).eps * np.abs(
            start / 2 + end / 2
        )
        bends = np.zeros((len(vertices), order - 1, 3))
        bends[sides] = bent * (np.abs(bent).max(axis=(1, 2)) > blur.max(axis=(1, 2)))[:, None, None]

        centers = np.full((len(faces), 3), np.nan)
        has_center = (sizes == 4) & (np.diff(self.offsets)[faces] == 9)
        centers[has_center] = points[self.nodes[starts[has_center] + 8]]
        is_inner = np.zeros(len(points), bool)
        is_inner[self.nodes[entries_of(self.offsets, faces)]] = True
        is_inner[vertices] = False
        return Outline(offsets, vertices, points, bends, centers, int(is_inner.sum()))


def named_groups(names: list[tuple[int, int, str]]) -> dict[str, PhysicalGroup]:
    """Groups by name. Of several with one name, the first of the highest dimension has it."""
    owners: dict[str, PhysicalGroup] = {}
    for dim, tag, name in sorted(names, key=lambda group: -group[0]):
        owners.setdefault(name, PhysicalGroup(dim, tag))
    return {
        name if owners[name] == (dim, tag) else f"{name} ({dim}, {tag})": PhysicalGroup(dim, tag)
        for dim, tag, name in names
        if name
    }


def before_padding(is_blank: Array) -> Array:
    """Whether each entry of a table comes before the run of blanks that ends its row."""
    return ~np.logical_and.accumulate(is_blank[:, ::-1], axis=1)[:, ::-1]


def attempt(read: Callable[..., Array], *arguments: Any) -> Array | None:
    """The result of `read`, or None if it fails. A damaged array must not cost the whole mesh."""
    try:
        return read(*arguments)
    except (LimitError, MemoryError, ImportError):
        raise
    except Exception:  # On a damaged file, a decoder can raise any kind of exception.
        return None


def _stacked(parts: list[Arrays], counts: Array | Sequence[int]) -> Arrays:
    """The arrays of several pieces end to end, with NaN in a piece that lacks one."""

    def stack(name: str) -> Array:
        shape = next(np.shape(part[name])[1:] for part in parts if name in part)  # type: ignore[arg-type]
        missing = sum(count for part, count in zip(parts, counts, strict=True) if name not in part)
        spend(NUMBERS, int(missing) * math.prod(shape), f"filling the gaps of the array {name!r}")
        gaps = (np.broadcast_to(np.nan, (count, *shape)) for count in counts)
        return np.concatenate([p.get(name, gap) for p, gap in zip(parts, gaps, strict=True)])  # type: ignore[arg-type]

    return {name: attempt(stack, name) for name in dict.fromkeys(n for p in parts for n in p)}


def volume_mesh(what: str) -> MeshError:
    """The error for a file with solid cells, such as `what`."""
    return MeshError(
        f"this is a volume mesh ({what}), and only plane and surface meshes can be used; "
        "save its surface alone."
    )
