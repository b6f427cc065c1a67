"""A surface made of patches, each with its own chart and its own mesh."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.arguments import check_same, presence
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, metric_of
from vem_petsc.meshing.gluing.glue import glue
from vem_petsc.meshing.gluing.orientation import orientation_signs
from vem_petsc.meshing.gluing.rim import Charts, Rim
from vem_petsc.meshing.regions import Region, checked_count
from vem_petsc.meshing.scaled_region import boundary_sides
from vem_petsc.meshing.voronoi.create import voronoi_cells
from vem_petsc.meshing.voronoi.sizing import Size, Sizing, check_size
from vem_petsc.parallel.collective import collective, on_root
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array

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
            other without meeting. Such boundaries are then left open.
        size: As for `create_voronoi`, within each patch.

    Raises:
        MeshError: If boundaries nearly meet but do not. The message gives the gap.
    """
    with collective(comm):
        patches = [_checked_patch(patch, number) for number, patch in enumerate(patches)]
        metrics = [metric_of(chart) for chart, _, _ in patches]
        check_size(size)
    check_same(comm, **{"the list of charts": [presence(chart) for chart, _, _ in patches]})
    if not patches:
        raise MeshError("an atlas needs at least one patch (chart, region, num_cells).")
    if any(metric.is_intrinsic for metric in metrics):
        raise MeshError("patches are glued where they meet in space, so none may be only a metric.")
    if len({metric.dim for metric in metrics}) > 1:
        raise MeshError("either every patch has a chart, or none has, which gives a plane mesh.")

    @stage("Mesh")
    def glued_cells() -> Cells:
        charts = Charts(metrics)
        unglued = _mesh_patches(patches, metrics, seed, size)
        glued = glue(charts, unglued)
        if not allow_gaps:
            _refuse_near_misses(glued.boundary)
        return dataclasses.replace(glued.cells, signs=orientation_signs(charts, unglued, glued))

    return build_mesh(comm, metrics, on_root(comm, glued_cells, Cells.empty()))


def _checked_patch(patch: Patch, number: int) -> Patch:
    if not (isinstance(patch, Sequence) and len(patch) == 3 and isinstance(patch[1], Region)):
        raise MeshError(
            f"patch {number} must be (chart, region, num_cells), with a Polygon, Disk or Sector "
            f"as its region, not {patch!r}."
        )
    chart, region, num_cells = patch
    return chart, region, checked_count(num_cells, f"the number of cells of patch {number}")


class _PatchMesh(NamedTuple):
    """The cells of a patch, and what they were made from."""

    region: Region
    num_cells: int
    sizing: Sizing | None
    cells: Cells

    def suits(self, region: Region, num_cells: int, sizing: Sizing | None) -> bool:
        """Whether another patch needs the same cells, as a mirror image of this patch does."""
        if (region, num_cells) != (self.region, self.num_cells):
            return False
        if sizing is None or self.sizing is None:
            return sizing is self.sizing

        # The two sizings are compared at the inner vertices.
        cells = self.cells
        is_inner = ~np.isin(cells.vertices, cells.vertices[boundary_sides(cells)])
        if not is_inner.any():
            return False
        needed = sizing(cells.polygons.corners[is_inner])
        present = self.sizing(cells.polygons.corners[is_inner])
        if not _agree(needed.densities, present.densities):
            return False
        return _agree(needed.unit_metrics, present.unit_metrics)


def _agree(a: Array, b: Array) -> bool:
    return np.abs(a - b).max() <= 1e-9 * np.abs(a).max()


def _mesh_patches(
    patches: Sequence[Patch], metrics: Sequence[Metric], seed: int, size: Size
) -> Cells:
    """The cells of all patches, before any gluing. Patches that need equal meshes reuse one."""
    meshes: list[_PatchMesh] = []
    parts = []
    first_vertex = 0
    for number, (_, region, num_cells) in enumerate(patches):
        metric = metrics[number]
        try:
            sizing = Sizing.of(metric, size)
            reusable = (made.cells for made in meshes if made.suits(region, num_cells, sizing))
            cells = next(reusable, None)
            if cells is None:
                cells = voronoi_cells(region, num_cells, seed, sizing=sizing)
            metric.check(ChartPoints(cells.polygons.corners.T, np.zeros(0)))
        except MeshError as error:
            raise MeshError(f"in patch {number}, {error}") from None
        meshes.append(_PatchMesh(region, num_cells, sizing, cells))

        vertices = cells.vertices + first_vertex
        parts.append(dataclasses.replace(cells, vertices=vertices, charts=cells.charts + number))
        first_vertex = vertices.max() + 1

    cells = Cells.concatenate(parts)
    return dataclasses.replace(cells, indices=np.arange(len(cells)))


def _refuse_near_misses(boundary: Rim) -> None:
    """Raise `MeshError` where two boundaries run side by side, close to each other."""
    if len(boundary.sides) == 0:
        return
    near = boundary.alongside(_NEAR_MISS * boundary.patch_sizes())
    if len(near):
        worst = near.gaps.argmax()
        curve = near.sources[worst]
        raise MeshError(
            f"{boundary.describe(curve, 'nearly meets', near.curves[worst])}, but leaves a gap of "
            f"{near.gaps[worst]:.3g} near {format_point(boundary.middles[curve])}; make the "
            "boundaries meet to ten digits, or pass allow_gaps=True to keep them apart."
        )
