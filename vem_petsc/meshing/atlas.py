"""A surface made of patches, each with its own chart and its own mesh."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.arguments import check_same, presence
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, metric_of
from vem_petsc.meshing.gluing.glue import glue
from vem_petsc.meshing.gluing.orientation import orientation_signs
from vem_petsc.meshing.gluing.rim import Charts, Rim
from vem_petsc.meshing.outline import boundary_sides
from vem_petsc.meshing.regions import Region, checked_count
from vem_petsc.meshing.voronoi.create import voronoi_cells
from vem_petsc.meshing.voronoi.sizing import Size, Sizing, check_size
from vem_petsc.parallel.collective import collective, on_root
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints

Patch = tuple[Chart | None, Region, int]

_NEAR_MISS = 1e-2  # A gap below this fraction of a patch's size is taken for a mistake.


def create_atlas(
    comm: MPI.Comm,
    patches: Iterable[Patch],
    *,
    seed: int = 0,
    allow_gaps: bool = False,
    size: Size = None,
) -> Mesh:
    """Mesh patches with Voronoi polygons, and glue them where their boundaries meet in space.

    A patch may meet itself. The two sides of a seam may have different meshes, and their charts
    may run along it at different speeds.

    Args:
        comm: The communicator.
        patches: A (chart, region, num_cells) for each patch.
        seed: Chooses the polygons.
        allow_gaps: Whether boundaries may come within a hundredth of a patch's size of each
            other without meeting. They then stay boundaries.
        size: As for `create_voronoi`, within each patch.

    Raises:
        MeshError: If boundaries nearly meet but do not. The message gives the gap.
    """
    with collective(comm):
        patches = [_checked(patch, number) for number, patch in enumerate(patches)]
        metrics = [metric_of(chart) for chart, _, _ in patches]
        check_size(size)
    check_same(comm, **{"the list of charts": [presence(chart) for chart, _, _ in patches]})
    if not patches:
        raise MeshError("an atlas needs at least one patch (chart, region, num_cells).")
    if len({metric.dim for metric in metrics}) > 1:
        raise MeshError("either every patch has a chart, or none has, which gives a plane mesh.")

    @stage("Mesh")
    def make() -> Cells:
        charts = Charts(metrics)
        apart = _meshes(patches, metrics, seed, size)
        glued = glue(charts, apart)
        if not allow_gaps:
            _refuse_near_misses(glued.boundary)
        return dataclasses.replace(glued.cells, signs=orientation_signs(charts, apart, glued))

    return build_mesh(comm, metrics, on_root(comm, make, Cells.empty()))


def _checked(patch: Patch, number: int) -> Patch:
    if not (isinstance(patch, Sequence) and len(patch) == 3 and isinstance(patch[1], Region)):
        raise MeshError(
            f"patch {number} must be (chart, region, num_cells), with a Polygon, Disk or Sector "
            f"as its region, not {patch!r}."
        )
    return patch[0], patch[1], checked_count(patch[2], f"the number of cells of patch {number}")


def _meshes(patches: Sequence[Patch], metrics: Sequence[Metric], seed: int, size: Size) -> Cells:
    """The cells of all patches, which as yet share no vertex. Equal meshes are made once."""
    made: list[tuple[Patch, Sizing | None, Cells]] = []
    parts = []
    first_vertex = 0
    for number, (patch, metric) in enumerate(zip(patches, metrics, strict=True)):
        try:
            sizing = Sizing.of(metric, size)
            alike = (c for p, other, c in made if p[1:] == patch[1:] and _agree(sizing, other, c))
            cells = next(alike, None) or voronoi_cells(*patch[1:], seed, sizing=sizing)
            made.append((patch, sizing, cells))
            metric.check(ChartPoints(cells.polygons.corners.T, np.zeros(0)))
        except MeshError as error:
            raise MeshError(f"in patch {number}, {error}") from None
        vertices = cells.vertices + first_vertex
        parts.append(dataclasses.replace(cells, vertices=vertices, charts=cells.charts + number))
        first_vertex = vertices.max() + 1
    cells = Cells.concatenate(parts)
    return dataclasses.replace(cells, indices=np.arange(len(cells)))


def _agree(sizing: Sizing | None, other: Sizing | None, cells: Cells) -> bool:
    """Whether two patches want the same cells, as mirror images do."""
    if sizing is None or other is None:
        return sizing is other
    inner = cells.polygons.corners[~np.isin(cells.vertices, cells.vertices[boundary_sides(cells)])]
    if len(inner) == 0:
        return False
    own = sizing(inner)
    theirs = other(inner)
    pairs = (own.densities, theirs.densities), (own.shapes, theirs.shapes)
    return all(np.abs(a - b).max() <= 1e-9 * np.abs(a).max() for a, b in pairs)


def _refuse_near_misses(boundary: Rim) -> None:
    """Raise `MeshError` where two boundaries run side by side, close to each other."""
    if len(boundary.sides) == 0:
        return
    near = boundary.alongside(_NEAR_MISS * boundary.patch_sizes())
    if len(near.gaps):
        worst = near.gaps.argmax()
        curve = near.points[worst]
        raise MeshError(
            f"{boundary.name(curve, 'nearly meets', near.curves[worst])}, but leaves a gap of "
            f"{near.gaps[worst]:.3g} near {format_point(boundary.middles[curve])}; make the "
            "boundaries meet to ten digits, or pass allow_gaps=True to keep them apart."
        )
