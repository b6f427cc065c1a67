"""Store a mesh and its tags in a checkpoint. Each cell is stored with all of its own data."""

import uuid
import weakref
from collections.abc import Sequence

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.io.checkpoint.arrays import Addition, Reader, as_damage
from vem_petsc.io.checkpoint.charts import add_chart, read_chart
from vem_petsc.io.checkpoint.formulas import Decoder
from vem_petsc.io.checkpoint.motion import add_deformation, read_deformation
from vem_petsc.io.checkpoint.order import Route, file_order
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.distribution import distribute
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, find_values
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.deformed import DeformedMetric, original_of
from vem_petsc.utilities.arrays import Array, offsets_of

_CELL_COLUMNS = ("charts", "parameters", "signs", "indices")  # Attributes of `Cells`.
_ENTITY_NAMES = ("vertices", "edges", "cells")

# Two meshes are the same if their coordinates differ by at most
# _TOLERANCE_OF_SIZE * (the mesh's size) + _TOLERANCE_OF_COORDINATE * (its largest coordinate).
_TOLERANCE_OF_SIZE = 1e-9
_TOLERANCE_OF_COORDINATE = 1e-13

# Each stored mesh has a random string as its identity. For each mesh in memory, this records the
# stored meshes that it is known to equal, so that no comparison is repeated.
_identities: weakref.WeakKeyDictionary[Mesh, set[str]] = weakref.WeakKeyDictionary()


def add_mesh(addition: Addition, msh: Mesh) -> None:
    """Add a mesh and its charts to what is to be written. Collective."""
    comm = msh.comm
    order = file_order(msh)
    metrics = msh.geometry.metrics
    identity = comm.bcast(uuid.uuid4().hex)
    _add_identity(msh, identity)
    addition.attributes["mesh"] = {
        "name": str(msh.name),
        "identity": identity,
        "counts": _entity_counts(msh),
        "num_charts": len(metrics),
        "is_periodic": msh.is_periodic,
        "is_graded": msh.lineage.is_graded,
    }
    if isinstance(metrics[0], DeformedMetric):
        addition.attributes["mesh"]["is_deformed"] = True
        add_deformation(addition, msh)
    for number, metric in enumerate(metrics):
        add_chart(addition, f"mesh/charts/{number}", original_of(metric), comm.rank == 0)

    cells = msh.geometry.cells.send(comm, order.ranks).take(order.permutation)
    polygons = cells.polygons
    for name in _CELL_COLUMNS:
        addition.arrays[f"mesh/cells/{name}"] = getattr(cells, name)
    addition.arrays |= {
        "mesh/cells/sizes": polygons.sizes,
        "mesh/cells/landmarks": order.cells.to_file(_landmarks(msh)),
        "mesh/sides/corners": polygons.corners,
        "mesh/sides/vertices": cells.vertices,
        "mesh/sides/labels": cells.labels,
        "mesh/sides/is_hanging": cells.is_hanging.astype(np.uint8),
        "mesh/sides/is_curved": (polygons.curves >= 0).astype(np.uint8),
        "mesh/sides/bulges": polygons.side_bulges(polygons.curved),
    }


def read_mesh(reader: Reader) -> Mesh:
    """The file's mesh, partitioned anew for the reader's ranks. Collective."""
    comm = reader.comm
    attributes = reader.attributes("mesh")
    decode = Decoder()
    groups = [f"mesh/charts/{number}" for number in range(attributes["num_charts"])]
    metrics = [read_chart(reader, group, decode) for group in groups]
    cells = _read_cells(reader)

    # As in `refine`, a mesh that was refined locally is partitioned without regard to its charts.
    is_graded = bool(attributes["is_graded"])
    with stage("Mesh"):
        cells = distribute(comm, cells, 1 if is_graded else len(metrics))
        msh = Mesh(comm, metrics, cells, is_regular=True)

    msh.name = attributes["name"]
    msh.is_periodic = bool(attributes["is_periodic"])
    msh.lineage.is_graded = is_graded
    if attributes.get("is_deformed"):
        msh = read_deformation(reader, msh, decode)
    _add_identity(msh, attributes["identity"])
    return msh


def _read_cells(reader: Reader) -> Cells:
    """An even share of the file's cells. Collective."""
    sizes = reader.share("mesh/cells/sizes")
    columns = {name: reader.share(f"mesh/cells/{name}", len(sizes)) for name in _CELL_COLUMNS}

    num_sides = int(sizes.sum())
    corners = reader.share("mesh/sides/corners", num_sides)
    vertices = reader.share("mesh/sides/vertices", num_sides)
    labels = reader.share("mesh/sides/labels", num_sides)
    is_hanging = reader.share("mesh/sides/is_hanging", num_sides)
    curved = np.flatnonzero(reader.share("mesh/sides/is_curved", num_sides))
    bulges = reader.share("mesh/sides/bulges", len(curved))

    with collective(reader.comm), as_damage():
        polygons = Polygons.straight(offsets_of(sizes), corners).bend(curved, bulges)
        cells = Cells(polygons, vertices, labels, is_hanging.astype(bool), **columns)
    return cells


def check_mesh(reader: Reader, msh: Mesh, subject: str) -> None:
    """Raise `MeshError` unless a mesh has the file's cells, up to rounding. Collective.

    The message calls the mesh `subject`.
    """
    attributes = reader.attributes("mesh")
    order = file_order(msh)
    if attributes["identity"] in _identities.get(msh, ()):
        return

    def mismatch(reason: str) -> MeshError:
        return MeshError(
            f"{subject} is another mesh than the file's: {reason}. A checkpoint holds one mesh; "
            "take it from read_mesh(), and interpolate between the two."
        )

    counts = _entity_counts(msh)
    for dim in 2, 1, 0:
        stored = attributes["counts"][dim]
        if counts[dim] != stored:
            entities = _ENTITY_NAMES[dim]
            raise mismatch(f"it has {counts[dim]} {entities}, and the file's has {stored}")

    polygons = msh.topology.polygons
    comparisons = (
        ("mesh/cells/sizes", order.cells, polygons.sizes),
        ("mesh/cells/landmarks", order.cells, _landmarks(msh)),
        ("mesh/sides/corners", order.sides, polygons.corners),
    )
    for name, route, rows in comparisons:
        if _differs(reader, msh, name, route, rows):
            raise mismatch("its cells lie elsewhere, or come in another order")
    _add_identity(msh, attributes["identity"])


def _differs(reader: Reader, msh: Mesh, name: str, route: Route, rows: Array) -> bool:
    """Whether a dataset differs from `rows` on any rank. Each local cell or side has one row."""
    stored = reader.share(name, route.count)
    rows = route.to_file(rows)

    largest = reduce(msh.comm, np.abs(stored).max(initial=0.0), MPI.MAX)
    size = msh.geometry.summary.size if stored.dtype.kind == "f" else 0
    tolerance = _TOLERANCE_OF_SIZE * size + _TOLERANCE_OF_COORDINATE * largest
    return anywhere(msh.comm, (np.abs(rows - stored) > tolerance).any())


def add_tags(addition: Addition, msh: Mesh, tags: Sequence[MeshTags]) -> None:
    """Replace the file's tags. Collective.

    The file identifies a tagged cell by the cell's row. It identifies an edge by the row of a side
    on that edge, and a vertex by the row of a side that starts there.
    """
    addition.removed.append("tags")
    addition.attributes["tags"] = {"count": len(tags)}
    for number, tag in enumerate(tags):
        entities, file_rows = _entities_and_file_rows(msh, tag.dim)
        row_of_entity = np.empty(len(msh.topology.index_map(tag.dim)), np.int64)
        row_of_entity[entities] = file_rows

        # A rank without values must not widen the type of the other ranks' values.
        local_dtype = tag.values.dtype if len(tag.values) else np.dtype(np.int8)
        dtype = np.result_type(*msh.comm.allgather(local_dtype))
        if dtype.kind not in "iuf":
            raise TypeError(f"the tags {tag.name!r} must be real numbers, not {dtype}.")

        group = f"tags/{number}"
        addition.attributes[group] = {"name": str(tag.name), "dim": int(tag.dim)}
        addition.arrays[f"{group}/places"] = row_of_entity[tag.indices]
        addition.arrays[f"{group}/values"] = tag.values.astype(dtype)


def read_tags(reader: Reader, msh: Mesh) -> list[MeshTags]:
    """All the file's tags, on all ranks' entities, ghosts included. Collective."""
    count = reader.attributes("tags")["count"]
    return [_read_tag_group(reader, msh, f"tags/{number}") for number in range(count)]


def _read_tag_group(reader: Reader, msh: Mesh, group: str) -> MeshTags:
    comm = reader.comm
    attributes = reader.attributes(group)
    dim = attributes["dim"]

    # Each value first goes to the rank that has the cell or the side which the file names.
    tagged_rows = reader.share(f"{group}/places")
    entities, file_rows = _entities_and_file_rows(msh, dim)
    values = reader.share(f"{group}/values")
    matches, values = find_values(comm, tagged_rows, values, file_rows[:, None])

    # From there it goes to every rank that has the entity.
    index_map = msh.topology.index_map(dim)
    global_indices = index_map.local_to_global(np.arange(len(index_map)))
    tagged = global_indices[entities[matches]]
    indices, values = find_values(comm, tagged, values, global_indices[:, None])
    return MeshTags(msh.topology, dim, indices, values, attributes["name"])


def _entities_and_file_rows(msh: Mesh, dim: int) -> tuple[Array, Array]:
    """Pair the local entities of dimension `dim` with their rows in the file.

    There is one pair for each cell if `dim` is 2. Otherwise there is one for each side, whose
    entity is its edge or its first vertex.
    """
    topology = msh.topology
    order = file_order(msh)
    if dim == 2:
        return np.arange(len(topology.polygons)), order.cells.file_rows()
    entities = topology.side_vertices if dim == 0 else topology.side_edges
    return entities, order.sides.file_rows()


def _entity_counts(msh: Mesh) -> list[int]:
    return [msh.topology.index_map(dim).size_global for dim in range(3)]


def _landmarks(msh: Mesh) -> Array:
    """The point in space (cells, 3) at the middle of each cell's first side.

    These points distinguish meshes whose cells have the same coordinates but different charts. A
    moving mesh gives them as they were before it was deformed, and a bare metric gives its trace.
    """
    geometry = msh.geometry
    polygons = msh.topology.polygons
    first_sides = polygons.offsets[:-1]
    middles, _ = polygons.trace(first_sides, np.array([0.5]))
    landmarks = np.empty((len(polygons), 3))
    for chart, rows, points in geometry.by_chart(np.arange(len(polygons)), middles[:, 0]):
        metric = geometry.metrics[chart]
        if geometry.embedding.is_moving:
            metric = original_of(metric)
        landmarks[rows] = metric.locate(points).T
        if metric.is_intrinsic:
            landmarks[rows, 2] = (metric.tangents(points)[1] ** 2).sum(axis=(0, 1))
    return landmarks


def _add_identity(msh: Mesh, identity: str) -> None:
    _identities.setdefault(msh, set()).add(identity)
