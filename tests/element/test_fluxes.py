"""The flux element in forms, in interpolation and in output."""

import meshio
import numpy as np
import pytest
import ufl
from flux_problems import SQUARE, crossing, ellipsoid, mixed_space, moebius, normal_jump, sheets
from pytest import approx
from support import difference, integral, interpolated, mesh_from_root
from systems import vector
from ufl import div, dot, dS, ds, dx, grad, inner

from vem_petsc import FormError, fem, io, mesh, plot
from vem_petsc.fem.petsc import LinearProblem, assemble_matrix, assemble_vector


def fluxes(msh, k):
    return fem.functionspace(msh, ("VEM-RT", k))


def polynomial(x, degree):
    return ufl.as_vector([(0.3 + x[0] / 2 - x[1]) ** degree, 1 - (x[0] + x[1] / 3) ** degree / 2])


def random_function(V):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(V.mesh.comm.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    return u


def swirl(x):
    """A tangent field that is no gradient."""
    return grad(x[0] * x[1]) + x[0] * grad(ufl.exp(x[2]))


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("k", [1, 3, 6])
def test_polynomials_are_exact(comm, k):
    msh = mesh.create_voronoi(comm, SQUARE, 7)
    V = fluxes(msh, k)
    n = ufl.FacetNormal(msh)
    num_edges = msh.topology.index_map(1).size_global
    assert V.value_shape == (2,)
    assert V.dofmap.index_map.size_global == k * num_edges + 7 * (k * k - 1)

    w = polynomial(ufl.SpatialCoordinate(msh), k - 1)
    u = interpolated(V, w)
    assert max(fem.errornorm(u, w), fem.errornorm(u, w, "H1")) < 1e-10
    e = u - w
    assert integral(inner(e, e) * ds + ufl.avg(inner(e, e) + div(e) ** 2) * dS) < 1e-20
    assert integral(dot(u, n) * ds) == approx(integral(div(w) * dx(msh)), abs=1e-12)
    w_at_origin = [1, 0.5] if k == 1 else [0.3 ** (k - 1), 1]
    assert fem.evaluate(u, [(0, 0), (0.3, 0.6)])[0] == approx(w_at_origin)

    v = ufl.TestFunction(V)
    mass = inner(ufl.TrialFunction(V), v) * dx
    assert difference(u, LinearProblem(mass, inner(w, v) * dx).solve()) < 1e-10


@pytest.mark.parametrize("height", [1e-3, 1e-7])
def test_thin_cells_and_cells_of_many_sides(comm, height):
    angles = np.linspace(0, 2 * np.pi, 150, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    triangle = np.array([(0, 0), (1, 0), (0.7, 1)])
    flatten_and_turn = np.array([[0.8, 0.6], [-0.6 * height, 0.8 * height]])
    for corners in circle, triangle:
        msh = mesh_from_root(comm, [range(len(corners))], corners @ flatten_and_turn)
        w = polynomial(ufl.SpatialCoordinate(msh), 2)
        V = fluxes(msh, 3)
        u = interpolated(V, w)
        assert fem.errornorm(u, w) < 1e-14 / height**0.5

        M = assemble_matrix(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)
        dofs = u.x.petsc_vec
        assert dofs.dot(M * dofs) == approx(integral(inner(w, w) * dx), abs=1e-15 / height)


@pytest.mark.parallel
@pytest.mark.parametrize(("create", "k"), [(ellipsoid, 1), (ellipsoid, 3), (moebius, 2)])
def test_interpolation_commutes_with_the_divergence(comm, create, k):
    msh = create(comm, 0)
    w = swirl(ufl.SpatialCoordinate(msh))
    V = fluxes(msh, k)
    u = interpolated(V, w)
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", k - 1)))
    assert assemble_vector(div(u - w) * q * dx(degree=18)).norm() < 1e-10
    assert normal_jump(u) < 1e-14
    assert integral(dot(u, ufl.CellNormal(msh)) ** 2 * dx) < 1e-28
    assert difference(u, interpolated(V, u)) < 1e-12


@pytest.mark.parallel
def test_integration_by_parts_holds_for_every_function(comm):
    """The divergence and the normal flux are exact, however the divergence is written."""
    msh = mesh.create_voronoi(comm, SQUARE, 9)
    W = mixed_space(msh, 2)
    n = ufl.FacetNormal(msh)
    u, p = ufl.split(random_function(W))
    on_edges = integral(p * dot(u, n) * ds + 2 * ufl.avg(p * dot(u, n)) * dS)
    for divergence in div(u), ufl.tr(grad(u)), div(3 * u) / 3, u[0].dx(0) + u[1].dx(1):
        assert integral((p * divergence + dot(u, grad(p))) * dx) == approx(on_edges, rel=1e-11)
    assert integral(div(p * u) * dx) == approx(on_edges, rel=1e-11)

    with pytest.raises(FormError, match="needs a restriction"):
        fem.form(dot(u, n("+")) * dS)


@pytest.mark.parallel(3, 8)
def test_the_fluxes_of_sheets_that_meet_add_up_to_zero(comm):
    """Five sheets of 2 by 2 cells meet on the z axis, as the pages of a book do on its spine."""

    def page(angle):
        return lambda u, v: (u * np.cos(angle), u * np.sin(angle), v)

    msh = sheets(comm, [page(angle) for angle in (0, 1, 2.5, 4, 5)], 2)
    V = fluxes(msh, 2)
    # Each page has 10 edges off the spine. Each of the spine's 2 edges has 4 independent fluxes.
    num_fluxes = 5 * 10 + 2 * 4
    num_cells = 20
    assert V.dofmap.index_map.size_global == 2 * num_fluxes + 3 * num_cells

    u = random_function(V)
    z = ufl.SpatialCoordinate(msh)[2]
    n = ufl.FacetNormal(msh)
    assert integral(div(z * u) * dx) == approx(integral(z * dot(u, n) * ds), rel=1e-11)
    assert difference(u, interpolated(V, u)) < 1e-12

    # In this radial field, each page would take in 1 from the spine. The interpolant must balance
    # there, so it takes in nothing, and only the outflow of 1 from each page is left.
    x = ufl.SpatialCoordinate(msh)
    u.interpolate(ufl.as_vector([x[0], x[1], 0]) / ufl.sqrt(x[0] ** 2 + x[1] ** 2 + 1e-40))
    assert integral(div(u) * dx) == approx(5)


@pytest.mark.parallel
@pytest.mark.parametrize("create", [crossing, moebius])
def test_a_matrix_and_its_action_agree(comm, create):
    V = fluxes(create(comm, 0), 2)
    x = ufl.SpatialCoordinate(V.mesh)
    n = ufl.FacetNormal(V.mesh)
    w = interpolated(V, swirl(x))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ((2 + x[0]) * inner(u, v) + div(u) * v[1]) * dx + dot(u, n) * v[0] * ds
    if create is moebius:
        a += inner(ufl.jump(u), v("-")) * dS
    b = vector(ufl.action(a, w))
    assert (assemble_matrix(a) * w.x.petsc_vec - b).norm() < 1e-12 * b.norm()


def test_names_and_refusals(comm):
    msh = mesh.create_sphere(comm, 12)
    V = fem.functionspace(msh, ("RT", 2))
    assert V.value_shape == (3,)
    assert V.description == fluxes(msh, 2).description
    plane = mesh.create_unit_square(comm, 1, 1)
    assert fem.functionspace(plane, V.ufl_element()).value_shape == (2,)

    with pytest.raises(ValueError, match="from 1 to 12"):
        fluxes(msh, 0)
    with pytest.raises(ValueError, match="takes no other shape"):
        fem.functionspace(msh, ("VEM-RT", 1, (2,)))
    with pytest.raises(FormError, match="tangential one cannot be prescribed"):
        V.sub(0)

    basix = pytest.importorskip("basix.ufl")
    parts = [basix.element("RT", "triangle", 2), basix.element("DG", "triangle", 1)]
    W = fem.functionspace(msh, basix.mixed_element(parts))
    assert W.description == mixed_space(msh, 2).description
    with pytest.raises(ValueError, match="the element must be"):
        fem.functionspace(msh, basix.element("BDM", "triangle", 1))


@pytest.mark.parallel
def test_output_and_transfer(comm, folder):
    msh = mesh.create_sphere(comm, 30)
    w = fem.Function(mixed_space(msh, 4), name="w")
    u = w.split()[0]
    # This is a rotation plus the normal x. The interpolant keeps only the rotation.
    u.interpolate(lambda x: np.array([x[0] - x[1], x[1] + x[0], x[2]]))
    with io.VTKFile(comm, folder / "w.pvd") as file:
        file.write_function(w)
        file.write_mesh(msh, data=[w])

    values = [meshio.read(path) for path in folder.glob("w_000000_p*.vtu")]
    points = np.vstack([piece.points for piece in values])
    written = np.vstack([piece.point_data["w_0"] for piece in values])
    assert written == approx(np.cross([0, 0, 1], points), abs=5e-3)

    means = [meshio.read(path) for path in folder.glob("w_000001_p*.vtu")]
    blocks = [block for piece in means for block in piece.cell_data["w_0"]]
    assert np.vstack(blocks).shape == (60, 3)  # Each hemisphere has 30 cells.

    plot.save(u, folder / "u.png")
    assert (folder / "u.png").stat().st_size > 50_000

    fine = mesh.refine(msh)
    x = ufl.SpatialCoordinate(fine)
    assert fem.errornorm(interpolated(fluxes(fine, 4), u), ufl.as_vector([-x[1], x[0], 0])) < 3e-3
