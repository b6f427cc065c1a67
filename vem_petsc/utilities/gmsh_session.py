"""Use Gmsh without disturbing the user's own models and options. Gmsh has only global state."""

import contextlib
from collections.abc import Iterator, Mapping
from types import ModuleType

LINE = 1
"""Gmsh's code for a straight line element."""

TRIANGLE = 2
"""Gmsh's code for a straight triangle."""

_MODEL = "vem-petsc"

# Every option that affects a mesh is set, since the user may have changed it in Gmsh.
_OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Geometry.ScalingFactor": 1,
    "Geometry.Tolerance": 1e-14,
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMax": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MinimumCircleNodes": 7,
    "Mesh.MinimumCurveNodes": 2,
    "Mesh.MinimumLineNodes": 2,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.SmoothRatio": 1.8,
    "Mesh.Smoothing": 1,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.ToleranceEdgeLength": 0,
}


@contextlib.contextmanager
def temporary_model(options: Mapping[str, float] | None = None) -> Iterator[ModuleType]:
    """Yield Gmsh with an empty model. If the user has Gmsh running, it is left as it was.

    `options` override the defaults of this module.
    """
    import gmsh

    with contextlib.ExitStack() as undo:
        if not gmsh.isInitialized():
            gmsh.initialize([], readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in {**_OPTIONS, **(options or {})}.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)

        undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        low = [gmsh.option.getNumber(f"General.Min{axis}") for axis in "XYZ"]
        high = [gmsh.option.getNumber(f"General.Max{axis}") for axis in "XYZ"]
        undo.callback(_set_bounding_box, gmsh, [low, high])

        gmsh.model.add(_MODEL)
        undo.callback(gmsh.model.remove)
        yield gmsh


def _set_bounding_box(gmsh: ModuleType, corners: list[list[float]]) -> None:
    """Restore Gmsh's bounding box, by synchronising a model that has just those corners.

    Gmsh takes its default mesh size from the box of whichever model was last synchronised.
    """
    gmsh.model.add(_MODEL)
    for corner in corners:
        gmsh.model.geo.addPoint(*corner)
    gmsh.model.geo.synchronize()
    gmsh.model.remove()
