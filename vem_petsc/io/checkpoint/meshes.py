"""A mesh and its tags in a checkpoint: the cells with all their own data, in the file's order."""

import uuid
from collections.abc import Sequence

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.io.checkpoint.arrays import Addition, Reader, as_damage
from vem_petsc.io.checkpoint.charts import add_chart, read_chart
from vem_petsc.io.checkpoint.order import FileOrder
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.distribution import distribute
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, find_values
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.utilities.arrays import Array, offsets_of

_OF_CELLS = "charts", "parameters", "signs", "indices"
_ENTITIES = "vertices", "edges", "cells"
# Two meshes are the same within these fractions of the mesh's size and of its largest coordinate.
_SAME = 1e-9, 1e-13


def add_mesh(addition: Addition, msh: Mesh) -> None:
    """Add a mesh and its charts to what is to be written. Collective."""
    comm = msh.comm
    order = FileOrder.of(msh)
    metrics = msh.geometry.metrics
    identity = comm.bcast(uuid.uuid4().hex)
    _identities(msh).add(identity)
    addition.facts["mesh"] = {
        "name": str(msh.name),
        "identity": identity,
        "counts": _counts(msh),
        "num_charts": len(metrics),
        "is_periodic": msh.is_periodic,
        "is_graded": msh.lineage.is_graded,
    }
    for number, metric in enumerate(metrics):
        add_chart(addition, f"mesh/charts/{number}", metric, comm.rank == 0)

    cells = msh.geometry.cells.send(comm, order.ranks).take(order.arrivals)
    polygons = cells.polygons
    of_cells = {name: getattr(cells, name) for name in _OF_CELLS}
    of_cells |= {"sizes": polygons.sizes, "landmarks": order.cells.to_file(_landmarks(msh))}
    of_sides = {
        "corners": polygons.corners,
        "vertices": cells.vertices,
        "labels": cells.labels,
        "is_hanging": cells.is_hanging.astype(np.uint8),
        "is_curved": (polygons.curves >= 0).astype(np.uint8),
        "bulges": polygons.side_bulges(polygons.curved),
    }
    addition.arrays |= {f"mesh/cells/{name}": rows for name, rows in of_cells.items()}
    addition.arrays |= {f"mesh/sides/{name}": rows for name, rows in of_sides.items()}


def read_mesh(reader: Reader) -> Mesh:
    """The file's mesh, partitioned anew for the reader's ranks. Collective."""
    comm = reader.comm
    facts = reader.facts("mesh")
    metrics = [read_chart(reader, f"mesh/charts/{n}") for n in range(facts["num_charts"])]
    sizes = reader.share("mesh/cells/sizes")
    of_cells = {name: reader.share(f"mesh/cells/{name}", len(sizes)) for name in _OF_CELLS}
    corners, vertices, labels, is_hanging, is_curved = (
        reader.share(f"mesh/sides/{name}", int(sizes.sum()))
        for name in ("corners", "vertices", "labels", "is_hanging", "is_curved")
    )
    bulges = reader.share("mesh/sides/bulges", int(np.count_nonzero(is_curved)))
    with collective(comm), as_damage():
        polygons = Polygons.straight(offsets_of(sizes), corners)
        polygons = polygons.bend(np.flatnonzero(is_curved), bulges)
        cells = Cells(polygons, vertices, labels, is_hanging.astype(bool), **of_cells)
    with stage("Mesh"):
        cells = distribute(comm, cells, 1 if facts["is_graded"] else len(metrics))
        msh = Mesh(comm, metrics, cells, is_regular=True)
    msh.name = facts["name"]
    msh.is_periodic = bool(facts["is_periodic"])
    msh.lineage.is_graded = bool(facts["is_graded"])
    _identities(msh).add(facts["identity"])
    return msh


def check_mesh(reader: Reader, msh: Mesh, whose: str) -> None:
    """Raise `MeshError` unless a mesh has the file's cells, up to rounding. Collective."""
    facts = reader.facts("mesh")
    order = FileOrder.of(msh)
    comm = msh.comm
    if facts["identity"] in _identities(msh):
        return

    def refuse(reason: str) -> MeshError:
        return MeshError(
            f"{whose} is another mesh than the file's: {reason}. A checkpoint holds one mesh; take "
            "it from read_mesh(), and interpolate between the two."
        )

    counts = _counts(msh)
    for dim in 2, 1, 0:
        if counts[dim] != (count := facts["counts"][dim]):
            raise refuse(f"it has {counts[dim]} {_ENTITIES[dim]}, and the file's has {count}")
    polygons = msh.topology.polygons
    for route, name, own in (
        (order.cells, "cells/sizes", polygons.sizes),
        (order.cells, "cells/landmarks", _landmarks(msh)),
        (order.sides, "sides/corners", polygons.corners),
    ):
        stored = reader.share(f"mesh/{name}", route.count)
        own = route.to_file(own)
        reach = reduce(comm, np.abs(stored).max(initial=0.0), MPI.MAX)
        size = msh.geometry.summary.size if stored.dtype.kind == "f" else 0
        if anywhere(comm, (np.abs(own - stored) > _SAME[0] * size + _SAME[1] * reach).any()):
            raise refuse("its cells lie elsewhere, or come in another order")
    _identities(msh).add(facts["identity"])


def add_tags(addition: Addition, msh: Mesh, tags: Sequence[MeshTags]) -> None:
    """Put some tags in the place of the file's. An entity is named by a cell or a side of it."""
    addition.removed.append("tags")
    addition.facts["tags"] = {"count": len(tags)}
    for number, tag in enumerate(tags):
        entities, places = _places(msh, tag.dim)
        rows = np.empty(len(msh.topology.index_map(tag.dim)), np.int64)
        rows[entities] = places
        kinds = msh.comm.allgather(tag.values.dtype if len(tag.values) else np.dtype(np.int8))
        kind = np.result_type(*kinds)
        if kind.kind not in "iuf":
            raise TypeError(f"the tags {tag.name!r} must be real numbers, not {kind}.")
        addition.facts[f"tags/{number}"] = {"name": str(tag.name), "dim": int(tag.dim)}
        addition.arrays[f"tags/{number}/places"] = rows[tag.indices]
        addition.arrays[f"tags/{number}/values"] = tag.values.astype(kind)


def read_tags(reader: Reader, msh: Mesh) -> list[MeshTags]:
    """The file's tags, on all ranks' entities, ghosts included. Collective."""
    comm = reader.comm
    tags = []
    for group in (f"tags/{number}" for number in range(reader.facts("tags")["count"])):
        facts = reader.facts(group)
        stored = reader.share(f"{group}/places")
        entities, places = _places(msh, facts["dim"])
        found, values = find_values(comm, stored, reader.share(f"{group}/values"), places[:, None])
        index_map = msh.topology.index_map(facts["dim"])
        numbers = index_map.local_to_global(np.arange(len(index_map)))
        indices, values = find_values(comm, numbers[entities[found]], values, numbers[:, None])
        tags.append(MeshTags(msh.topology, facts["dim"], indices, values, facts["name"]))
    return tags


def _places(msh: Mesh, dim: int) -> tuple[Array, Array]:
    """For each local cell, or else each side, its entity of a dimension and its row in the file."""
    topology = msh.topology
    order = FileOrder.of(msh)
    if dim == 2:
        return np.arange(len(topology.polygons)), order.cells.numbers()
    return (topology.side_vertices, topology.side_edges)[dim], order.sides.numbers()


def _counts(msh: Mesh) -> list[int]:
    return [msh.topology.index_map(dim).size_global for dim in range(3)]


def _landmarks(msh: Mesh) -> Array:
    """The point in space at the middle of each cell's first side, which tells charts apart."""
    polygons = msh.topology.polygons
    middles = polygons.trace(polygons.offsets[:-1], np.array([0.5]))[0][:, 0]
    return msh.geometry.locate(np.arange(len(polygons)), middles)


def _identities(msh: Mesh) -> set[str]:
    """The ids of the stored meshes that a mesh is known to equal, and need not be compared with."""
    return msh.geometry.kept(_identities, set)
