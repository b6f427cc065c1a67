"""Curved cells of any order from Gmsh and from DOLFINx, and the curvature of surfaces."""

import contextlib

import gmsh
import numpy as np
import pytest
import ufl
from pytest import approx
from support import area, import_dolfinx, integral, interpolated, mesh_from_root
from surface_meshes import edge_mismatch, irregular_sphere, sphere_polygons

from vem_petsc import FormError, fem, io, mesh, surface

pytestmark = pytest.mark.parallel


@contextlib.contextmanager
def gmsh_sphere(order, has_quadrilaterals, is_incomplete=False):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", is_incomplete)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", has_quadrilaterals)
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.occ.remove([(3, 1)])
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)
        yield gmsh.model
    finally:
        gmsh.finalize()


def area_by_gmsh(model):
    total = 0.0
    for kind in model.mesh.getElementTypes(2):
        points, weights = model.mesh.getIntegrationPoints(kind, "Gauss20")
        _, determinants, _ = model.mesh.getJacobians(kind, points)
        total += (determinants.reshape(-1, len(weights)) @ weights).sum()
    return total


@pytest.mark.parametrize("has_quadrilaterals", [False, True])
@pytest.mark.parametrize("order", [2, 3, 4, 7, 10])
def test_gmsh_cells_have_the_area_that_gmsh_gives_them(comm, folder, order, has_quadrilaterals):
    with gmsh_sphere(order, has_quadrilaterals) as model:
        expected = area_by_gmsh(model)
        if comm.rank == 0:
            gmsh.write(str(folder / "sphere.msh"))
    msh = io.read_mesh(folder / "sphere.msh", comm).mesh
    assert integral(1 * ufl.dx(msh, degree=20)) == approx(expected, rel=1e-9)
    assert edge_mismatch(msh) < 1e-11


@pytest.mark.parametrize("has_quadrilaterals", [False, True])
def test_cells_without_interior_nodes(comm, has_quadrilaterals):
    with gmsh_sphere(4, has_quadrilaterals, is_incomplete=True) as model:
        msh = io.gmsh.model_to_mesh(model, comm).mesh
    assert area(msh) == approx(4 * np.pi, rel=3e-4)


@pytest.mark.parametrize("has_quadrilaterals", [False, True])
@pytest.mark.parametrize("order", [2, 3])
def test_dolfinx_cells_have_the_integrals_that_dolfinx_gives(comm, order, has_quadrilaterals):
    import_dolfinx()
    import dolfinx.io.gmsh

    with gmsh_sphere(order, has_quadrilaterals) as model:
        model.addPhysicalGroup(2, [1])
        theirs = dolfinx.io.gmsh.model_to_mesh(model, comm, 0).mesh

    def moment(msh):
        return ufl.exp(ufl.SpatialCoordinate(msh)[0]) * ufl.dx(degree=14)

    expected = comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(moment(theirs))))
    assert integral(moment(mesh.from_dolfinx(theirs))) == approx(expected, rel=1e-10)


def test_the_curvatures_of_a_torus(comm):
    msh = mesh.create_torus(comm, 2.0, 0.5, 60)
    x = ufl.SpatialCoordinate(msh)
    distance = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    # These are the two principal curvatures.
    around_tube = 1 / 0.5
    along_ring = (distance - 2) / 0.5 / distance
    S = surface.shape_operator(msh)
    differences = [
        surface.mean_curvature(msh) - (around_tube + along_ring) / 2,
        surface.gaussian_curvature(msh) - around_tube * along_ring,
        S - S.T,
        S * ufl.CellNormal(msh),
    ]
    for difference in differences:
        assert integral(ufl.inner(difference, difference) * ufl.dx) < 1e-24


def by_function(comm):
    sphere = mesh.create_sphere(comm, 200)
    V = fem.functionspace(sphere, ("VEM", 4, (3,)))
    return mesh.deform(sphere, interpolated(V, 2 * ufl.SpatialCoordinate(sphere)))


# Ways to make the sphere of radius 2, each with the relative tolerance for its curvatures.
SPHERES = {
    "charts": (lambda comm: mesh.create_sphere(comm, 20, radius=2.0), 1e-12),
    "level set": (
        lambda comm: mesh_from_root(
            comm, *irregular_sphere(80), level_set=lambda x: 4 - ufl.dot(x, x)
        ),
        1e-12,
    ),
    "triangles": (lambda comm: smooth_sphere(comm, *irregular_sphere(2000)), 3e-3),
    "polygons": (lambda comm: smooth_sphere(comm, *sphere_polygons(600)), 3e-3),
    "function": (by_function, 3e-3),
}


def smooth_sphere(comm, cells, points):
    return mesh_from_root(comm, cells, 2 * points, smooth=True)


@pytest.mark.parametrize("name", SPHERES)
def test_the_curvatures_of_a_sphere(comm, name):
    make, tolerance = SPHERES[name]
    msh = make(comm)
    for curvature, exact in (surface.mean_curvature, 0.5), (surface.gaussian_curvature, 0.25):
        assert integral((curvature(msh) / exact - 1) ** 2 * ufl.dx) < tolerance**2 * 16 * np.pi


@pytest.mark.parametrize(
    "curvature", [surface.mean_curvature, surface.gaussian_curvature, surface.shape_operator]
)
def test_the_curvature_of_flat_faces_is_refused(comm, curvature):
    triangles = mesh_from_root(comm, *irregular_sphere(40))
    sphere = mesh.create_sphere(comm, 20)
    V = fem.functionspace(sphere, ("VEM", 1, (3,)))
    linear = interpolated(V, ufl.SpatialCoordinate(sphere))
    flat_meshes = [
        triangles,
        mesh_from_root(comm, *sphere_polygons(20)),
        mesh.deform(triangles, 2 * ufl.SpatialCoordinate(triangles)),
        mesh.deform(sphere, linear),
    ]
    for msh in flat_meshes:
        with pytest.raises(FormError, match="smooth=True"):
            curvature(msh)
    with pytest.raises(FormError, match="plane mesh"):
        curvature(mesh.create_unit_square(comm, 2, 2))
