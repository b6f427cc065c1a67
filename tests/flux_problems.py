"""Darcy's problem on many kinds of surface, for the tests of the flux element."""

import numpy as np
import ufl
from support import integral, mesh_from_root
from surface_meshes import grid, sphere_polygons
from ufl import div, dot, dS, ds, dx, grad, inner

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem, assemble_vector
from vem_petsc.parallel.runtime import PETSc

SQUARE = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])


def mixed_space(msh, k):
    return fem.functionspace(msh, [("VEM-RT", k), ("DG", k - 1)])


def darcy_form(W, conductivity=1.0):
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return (inner(u, v) / conductivity - p * div(v) - q * div(u)) * dx


def darcy(W, pressure, source=None, conductivity=1.0, **options):
    """Darcy's problem with a given exact pressure, which is prescribed on the boundary."""
    v, q = ufl.TestFunctions(W)
    n = ufl.FacetNormal(W.mesh)
    source = -div(conductivity * grad(pressure)) if source is None else source
    L = -source * q * dx(W.mesh) - pressure * dot(v, n) * ds
    return LinearProblem(darcy_form(W, conductivity), L, **options)


def on_edges(V, marker):
    """The dofs on the marked edges."""
    return fem.locate_dofs_topological(V, 1, mesh.locate_entities(V.mesh, 1, marker))


def imbalance(u, source):
    """The largest defect in a cell's balance of mass, relative to the largest flow through a cell.

    The outflow is summed over the edges, so the mesh must have none with more than two cells.
    """
    msh = u.function_space.mesh
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    outflow = dot(u, ufl.FacetNormal(msh))

    def largest(form):
        b = assemble_vector(form)
        b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return b.norm(PETSc.NormType.INFINITY)

    def around(flux):
        return 2 * ufl.avg(flux * q) * dS + flux * q * ds

    worst_imbalance = largest(around(outflow) - source * q * dx(msh, degree=14))
    return worst_imbalance / largest(around(abs(outflow)))


def normal_jump(u):
    """The L² norm of the jump of the normal flux, relative to the norm of that flux."""
    n = ufl.FacetNormal(u.function_space.mesh)
    jump_squared = integral(ufl.jump(u, n) ** 2 * dS)
    flux_squared = integral(ufl.avg(dot(u, n) ** 2) * dS)
    return np.sqrt(jump_squared / flux_squared)


def ellipsoid(comm, level):
    """Two charts that face opposite ways, with unequal meshes."""

    def half(sign):
        def position(s):
            square = s[0] ** 2 + s[1] ** 2
            return ufl.as_vector([2.4 * s[0], 2 * s[1], 0.7 * sign * (1 - square)]) / (1 + square)

        return surface.Chart(position)

    upper = half(1), mesh.Disk(), 35 * 4**level
    lower = half(-1), mesh.Disk(), 60 * 4**level
    return mesh.create_atlas(comm, [upper, lower])


def moebius(comm, level):
    def position(s):
        distance = 1 + s[1] * ufl.cos(s[0] / 2)
        return distance * ufl.cos(s[0]), distance * ufl.sin(s[0]), s[1] * ufl.sin(s[0] / 2)

    band = mesh.Polygon([(0, -0.4), (2 * np.pi, -0.4), (2 * np.pi, 0.4), (0, 0.4)])
    return mesh.create_atlas(comm, [(surface.Chart(position), band, 70 * 4**level)])


def torus(comm, level):
    return mesh.create_torus(comm, 1.0, 0.4, 120 * 4**level)


def level_set(comm, level):
    """A spheroid that is given as a level set."""

    def spheroid(x):
        return dot(x, x) - 0.3 * x[0] ** 2 - 1

    faces, points = sphere_polygons(80 * 4**level)
    return mesh_from_root(comm, faces, points * [1.2, 1, 1], level_set=spheroid)


def sheets(comm, shapes, n):
    """Grids of n by n faces, which are joined where their points coincide."""
    parts = [grid(n, n, shape) for shape in shapes]
    all_points = np.vstack([x for _, x in parts]).round(12)
    points_per_sheet = (n + 1) ** 2
    all_faces = np.vstack([faces + i * points_per_sheet for i, (faces, _) in enumerate(parts)])

    points, merged_index = np.unique(all_points, axis=0, return_inverse=True)
    faces = merged_index.ravel()[all_faces]
    return mesh_from_root(comm, np.random.default_rng(0).permutation(faces), points)


def crossing(comm, level):
    """Three squares, each of which crosses the other two."""

    def square(shift):
        return lambda u, v: np.roll([2 * u - 1, 2 * v - 1, 0 * u], shift, axis=0)

    return sheets(comm, [square(shift) for shift in range(3)], 4 * 2**level)
