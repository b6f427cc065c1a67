"""Where a function of a submesh has values: interpolation, entity maps and refusals."""

import numpy as np
import pytest
import ufl
from pytest import approx
from submeshes import cells_where, edges_where, halves
from support import integral, interpolated
from ufl import dS, ds, dx

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem

pytestmark = pytest.mark.parallel(3)


def test_interpolation_goes_both_ways(comm):
    msh, left, _, _ = halves(comm)
    line = edges_where(msh, lambda x: np.isclose(x[1], 0.25))
    x, y = ufl.SpatialCoordinate(msh)
    V = fem.functionspace(msh, ("VEM", 2))
    u = interpolated(V, x * x + y)
    for part, element in (left, ("VEM", 3)), (line, ("VEM", 2)), (line, ("DG", 2)):
        w = interpolated(fem.functionspace(part, element), u)
        assert fem.errornorm(w, x * x + y) < 1e-13

        # The way back changes only the dofs on the submesh.
        back = interpolated(V, -1.0)
        back.interpolate(w)
        values = fem.evaluate(back, [[0.125, 0.25], [1, 1]])
        assert values == approx([0.125**2 + 0.25, -1])

    slope = interpolated(fem.functionspace(line, ("DG", 1)), 2 * u.dx(1) + w.dx(0))
    assert fem.errornorm(slope, 2 + 2 * x) < 1e-12


def test_submeshes_of_a_submesh_and_their_maps(comm):
    msh, left, _, _ = halves(comm)
    edges = mesh.exterior_facet_indices(left.topology)
    outline, edge_map, vertex_map, rows = mesh.create_submesh(left, 1, edges)
    assert integral(1 * dx(outline)) == approx(3)

    # The maps give -1 for an entity that this rank has only in the outline.
    in_outline = np.arange(len(outline.topology.index_map(1)))
    in_left = edge_map.sub_topology_to_topology(in_outline)
    assert set(in_left) - {-1} == set(edges)
    is_in_both = in_left >= 0
    mapped_back = edge_map.sub_topology_to_topology(in_left[is_in_both], inverse=True)
    assert mapped_back == approx(in_outline[is_in_both])
    assert left.geometry.x[rows[rows >= 0]] == approx(outline.geometry.x[rows >= 0])

    bottom = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[1] < 1e-9), 4)
    for part, measure in (left, ds), (outline, dx):
        tags = mesh.transfer_meshtags_to_submesh(bottom, part)
        assert integral(1 * measure(4, domain=part, subdomain_data=tags)) == approx(0.5)


def test_a_subdomain_follows_its_parent(comm):
    square = mesh.create_unit_square(comm, 4, 4)
    X = interpolated(fem.functionspace(square, ("VEM", 1, (2,))), ufl.SpatialCoordinate(square))
    left = cells_where(mesh.deform(square, X), lambda x: x[0] < 0.5 + 1e-9)
    X.x.array[:] *= 3
    assert integral(1 * dx(left)) == approx(4.5)
    assert integral(1 * dx(mesh.deform(left, 2 * ufl.SpatialCoordinate(left)))) == approx(18)


def test_a_function_is_refused_outside_its_support(comm):
    msh, left, right, interface = halves(comm)
    line = edges_where(msh, lambda x: np.isclose(x[0], 0.5))
    u = fem.Function(fem.functionspace(left, ("VEM", 1)), name="f")
    w = fem.Function(fem.functionspace(right, ("VEM", 1)), name="f")
    s = fem.Function(fem.functionspace(line, ("VEM", 1)), name="f")
    forms = [
        u * dx(msh),
        u * dx(right),
        u * ds(msh),
        u * w * ds(left),
        u * w * dx(line),
        ufl.jump(u) * interface,
        (u("+") - w("+")) * interface,
        u * dS(msh),
        u * ufl.dP(msh),
        u * fem.point_measure(msh, [[0.9, 0.1]]),
        s * dx(msh),
        s * ds(msh),
        s * dS(msh),
    ]
    for form in forms:
        with pytest.raises(FormError, match="'f' is used outside its support, at"):
            fem.form(form)

    for source in 2 * u, 2 * s:
        with pytest.raises(FormError, match="outside its support"):
            fem.Function(fem.functionspace(msh, ("VEM", 1))).interpolate(source)
    with pytest.raises(FormError, match="no values on this submesh"):
        w.interpolate(u)
    with pytest.raises(FormError, match="another value on each side"):
        fem.form(fem.Function(fem.functionspace(msh, ("DG", 0))) * dx(line))
    with pytest.raises(FormError, match="submesh belongs to another mesh"):
        fem.form(s * ds(mesh.refine(msh)))

    V = s.function_space
    with pytest.raises(FormError, match="LinearProblem"):
        JacobiProblem(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx, ufl.TestFunction(V) * dx)
