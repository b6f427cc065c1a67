"""Which map a mesh is on, and the conversion between its coordinates and those of a file.

A mesh's x and y are the coordinates of its map times a scale, which makes them metres. Coordinate
systems are kept as well-known text (WKT), in which "" stands for a system that is not known.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.fem.points.plan import has_plan
from vem_petsc.io.terrain.rasters import as_wkt, import_rasterio
from vem_petsc.io.terrain.terrain import Terrain
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.spline import Georeference, Spline
from vem_petsc.utilities.arrays import Array, chunks

if TYPE_CHECKING:
    from rasterio.crs import CRS

CRSLike: TypeAlias = "Terrain | CRS | str | int | Mapping[str, object]"
"""A terrain, or anything that rasterio's `CRS.from_user_input` takes."""

_POINTS_AT_ONCE = 2**18  # rasterio returns Python lists, which take much memory.


def import_pyproj() -> ModuleType:
    """The optional package pyproj, which knows how netCDF files state a coordinate system."""
    try:
        import pyproj
    except ImportError as error:
        raise ImportError("this needs pyproj: pip install 'vem-petsc[gis]'.") from error
    return pyproj


def parsed(crs: CRSLike) -> CRS:
    """A coordinate system as rasterio's object."""
    rasterio = import_rasterio()
    try:
        with rasterio.Env():
            system = rasterio.crs.CRS.from_user_input(crs)
    except (ValueError, TypeError):
        system = None
    if not system:
        raise MeshError(
            f'{repr(crs)[:80]} is no coordinate system; give a Terrain, a code such as "EPSG:32632"'
            ", or well-known text."
        )
    return system


def is_geographic(wkt: str) -> bool:
    """Whether a coordinate system is known, and has longitude and latitude."""
    return bool(wkt) and parsed(wkt).is_geographic


def fits_the_globe(points: Array) -> bool:
    """Whether points (n, 2) could be longitudes and latitudes in degrees."""
    return bool((np.abs(points) <= [360, 90]).all())


def georeference(crs: CRSLike) -> Georeference:
    """The map that a user's `crs` names. A projected map is scaled to metres."""
    if isinstance(crs, Terrain):
        return Georeference(as_wkt(crs.crs), crs.scale)
    system = parsed(crs)
    metres = 1.0 if system.is_geographic else system.units_factor[1]
    return Georeference(as_wkt(system), (metres, metres))


def check_on_map(msh: Mesh) -> None:
    """Refuse a mesh whose cells are not polygons on a map."""
    if not isinstance(msh, Mesh):
        raise TypeError(f"this needs a Mesh, not {type(msh).__name__}.")
    if msh.topology.dim == 1:
        raise MeshError("a submesh of edges covers no pixels; use its parent mesh.")
    if not has_plan(msh.geometry):
        raise MeshError(
            "the mesh lies on no map; rasters need a plane mesh that is not deformed, a terrain's "
            "chart, or another Monge chart."
        )


def map_of(msh: Mesh, crs: CRSLike | None) -> Georeference | None:
    """The map of a mesh, from its terrain's chart or from the user's `crs`, if either tells."""
    sources = msh.geometry.metrics[0].sources
    own = next((source.georeference for source in sources if isinstance(source, Spline)), None)
    if crs is None:
        return own

    given = georeference(crs)
    if own is None:
        is_unscaled = given.scale == (1, 1)
        if is_unscaled and is_geographic(given.wkt) and not fits_the_globe(msh.geometry.x[:, :2]):
            raise MeshError(
                "crs= is in degrees, and the mesh is not; give the Terrain itself, or a projected "
                "system."
            )
        return given

    if own.wkt and given.wkt and not _are_same(own.wkt, given.wkt):
        raise MeshError(
            "the mesh lies on a terrain whose coordinate system differs from crs=; omit crs=."
        )
    return Georeference(own.wkt or given.wkt, own.scale)


@dataclass(frozen=True)
class Conversion:
    """The conversion between a mesh's x and y, and the coordinates of a file.

    Attributes:
        mesh: The map of the mesh.
        file_wkt: The coordinate system of the file.
        is_scaling: Whether the two have one coordinate system, so that only the scale differs.
    """

    mesh: Georeference
    file_wkt: str
    is_scaling: bool = True

    @staticmethod
    def between(comm: MPI.Comm, name: str, mesh: Georeference | None, file_wkt: str) -> Conversion:
        """The conversion for the file `name`. A mesh without a map is on the file's map.

        If only one of the two maps has a known system, both are taken to have it, with a warning.
        """
        is_in_lengths = mesh is None or (not mesh.wkt and mesh.scale[0] == mesh.scale[1])
        if is_in_lengths and is_geographic(file_wkt):
            raise MeshError(
                "the file has longitudes and latitudes, and the mesh's coordinate system is not "
                'known; give it, as in crs="EPSG:32632". If the file is wrong, give file_crs=.'
            )
        if mesh is None:
            scale = georeference(file_wkt).scale if file_wkt else (1.0, 1.0)
            return Conversion(Georeference(file_wkt, scale), file_wkt)
        if mesh.wkt and file_wkt:
            return Conversion(mesh, file_wkt, _are_same(mesh.wkt, file_wkt))

        if mesh.wkt:
            warn(
                comm,
                f"{name} states no coordinate system, so it is taken to have the mesh's; give "
                "file_crs= to settle that.",
            )
        elif file_wkt:
            warn(
                comm,
                f"the terrain states no coordinate system, so it is taken to have that of {name}; "
                "give crs= to settle that.",
            )
        wkt = mesh.wkt or file_wkt
        return Conversion(Georeference(wkt, mesh.scale), wkt)

    def to_file(self, points: Array) -> Array:
        """The file's coordinates of the mesh's points (n, 2)."""
        on_map = points / self.mesh.scale
        return on_map if self.is_scaling else _transform(self.mesh.wkt, self.file_wkt, on_map)

    def from_file(self, points: Array) -> Array:
        """The mesh's coordinates of the file's points (n, 2)."""
        on_map = points if self.is_scaling else _transform(self.file_wkt, self.mesh.wkt, points)
        return on_map * self.mesh.scale


def file_system(stated: CRS | None, file_crs: CRSLike | None) -> str:
    """The coordinate system of a file: the user's `file_crs`, or else the one that it states."""
    return as_wkt(stated) if file_crs is None else georeference(file_crs).wkt


def _are_same(first_wkt: str, second_wkt: str) -> bool:
    """Whether two systems give all points the same x and y."""
    first = parsed(first_wkt)
    second = parsed(second_wkt)
    # A .prj file and an EPSG code may differ in the order of their axes, which PROJ's strings omit.
    # Such a string is complete only if it names the datum.
    text = first.to_proj4()
    return first == second or ("+datum=" in text and text == second.to_proj4())


def _transform(source: str, target: str, points: Array) -> Array:
    """Convert points (n, 2) from one coordinate system to another."""
    systems = parsed(source), parsed(target)
    import rasterio.warp

    parts = [np.zeros((0, 2))]
    for chunk in chunks(points, _POINTS_AT_ONCE):
        # Neighbouring cells share their corners, and each is converted only once.
        distinct, copies = np.unique(chunk[:, 0] + 1j * chunk[:, 1], return_inverse=True)
        try:
            x, y = rasterio.warp.transform(*systems, distinct.real, distinct.imag)
        except Exception as error:  # GDAL's errors have no public class.
            raise _no_conversion(chunk[0], str(error)[:120]) from error
        converted = np.column_stack([x, y])[copies]

        is_finite = np.isfinite(converted).all(axis=1)
        if not is_finite.all():
            raise _no_conversion(chunk[is_finite.argmin()], "it is off the map")
        parts.append(converted)
    return np.concatenate(parts)


def _no_conversion(point: Array, cause: str) -> MeshError:
    return MeshError(
        "the coordinate systems of the mesh and the file differ, and points such as "
        f"{format_point(point)} cannot be converted ({cause}); check crs= and file_crs=."
    )
