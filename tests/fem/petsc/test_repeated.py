"""A repeated linear form stores matrices, and must still give the vector of a new form."""

import numpy as np
import pytest
import ufl
from support import mass, mesh_from_root, stiffness

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.assembly.sparse.unassembled import UnassembledMatrix
from vem_petsc.parallel.options import temporary_options

pytestmark = pytest.mark.parallel(2)


def local(form):
    """A form's vector on this rank, with its ghosts."""
    with petsc.assemble_vector(form).localForm() as b:
        return b.array.copy()


def assert_like_new(L):
    expected = local(L.ufl_form)  # A new `Form`, which has no history.
    error = np.abs(local(L) - expected).max(initial=0)
    assert error <= 1e-12 * np.abs(expected).max(initial=0)


def shake(random, *sources):
    """Give new values to some constants and functions."""
    for source in sources:
        if isinstance(source, fem.Constant):
            source.value = random.uniform(1, 2)
        else:
            source.x.array[:] = np.cos(np.arange(len(source.x.array)) * random.uniform(1, 2)) + 2
            source.x.scatter_forward()


@pytest.fixture
def products(monkeypatch):
    """A list to which each product with a stored matrix appends that matrix."""
    matrices = []
    add_product = UnassembledMatrix.add_product

    def counted(A, x, y):
        matrices.append(A)
        add_product(A, x, y)

    monkeypatch.setattr(UnassembledMatrix, "add_product", counted)
    return matrices


def test_the_vector_of_a_time_step_comes_from_stored_matrices(comm, products):
    V = fem.functionspace(mesh.create_voronoi(comm, mesh.Disk(), 12), ("VEM", 3))
    w = fem.Function(V)
    older = fem.Function(V)
    v = ufl.TestFunction(V)
    random = np.random.default_rng(0)
    dt = fem.Constant(V.mesh, 0.1)
    x = ufl.SpatialCoordinate(V.mesh)
    L = (2 * w - older + ufl.sin(x[0])) * v * ufl.dx - dt * ufl.action(stiffness(V), w)
    L = fem.form(L + w * v * ufl.ds)
    for _ in range(2):
        shake(random, w, older)
        assert_like_new(L)

    products.clear()
    for _ in range(5):
        shake(random, w, older)
        local(L)
    assert len(products) == 5 * 2
    assert len(set(products)) == 2  # There is a matrix for w, and one for `older`.
    assert_like_new(L)

    for changed in (dt, w, w, older):
        shake(random, changed)
        assert_like_new(L)

    w.x.array[:] = np.nan
    with pytest.raises(FormError, match="NaN"):
        local(L)


@pytest.mark.parametrize("options", [{}, {"value_degree": 1}, {"gradient_degree": 3}])
@pytest.mark.parametrize("form_index", range(3))
@pytest.mark.parallel(3)
def test_any_order_of_changes_gives_the_vector_of_a_new_form(comm, options, form_index):
    msh = mesh.create_voronoi(comm, mesh.Disk(), 7)
    random = np.random.default_rng(form_index)
    V = fem.functionspace(msh, ("VEM", 2), **options)
    W = fem.functionspace(msh, ("VEM", 1, (2,)))
    w = fem.Function(V)
    kappa = fem.Function(V)
    flow = fem.Function(W)
    p = fem.Function(fem.functionspace(msh, ("DG", 1)))
    t = fem.Constant(msh, 1.0)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    forms = [
        ufl.inner(kappa * ufl.grad(w), ufl.grad(v)) * ufl.dx + ufl.sin(9 * t * x[0]) * v * ufl.dx,
        ufl.dot(flow, ufl.grad(v)) * ufl.dx + p * w * v * ufl.dx(degree=5) + kappa * v * ufl.ds,
        ufl.jump(p) * ufl.avg(v) * ufl.dS + (t * ufl.div(flow) + kappa**2) * v * ufl.dx,
    ]

    shake(random, w, kappa, flow, p, t)
    for changed in [w], [kappa], [flow], [p], [t], [], [w, p], [flow, w]:
        L = fem.form(forms[form_index])
        for _ in range(3):
            shake(random, *changed)
            assert_like_new(L)


@pytest.mark.parametrize("megabytes", [0, 1])
def test_matrices_are_made_only_within_the_budget(comm, products, megabytes):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 2))
    w = fem.Function(V)
    L = fem.form(ufl.action(mass(V), w))
    with temporary_options({"vem_cache_megabytes": megabytes}):
        for value in (1.0, 2.0, 3.0):
            w.x.array[:] = value
            assert_like_new(L)
    assert bool(products) == (megabytes > 0)


@pytest.mark.parametrize(
    "sides, element",
    [(5, ("VEM-RT", 2)), (4, ("VEM-N", 1)), (3, ("VEM", 2, (2,))), (140, ("VEM", 2))],
)
def test_stored_matrices_of_any_family_and_size(comm, products, sides, element):
    angles = 2 * np.pi * np.arange(sides) / sides
    points = [*zip(np.cos(angles), np.sin(angles), strict=True), (2.0, 2.0)]
    polygon_and_triangle = [list(range(sides)), [0, sides, 1]]
    V = fem.functionspace(mesh_from_root(comm, polygon_and_triangle, points), element)
    w = fem.Function(V)
    v = ufl.TestFunction(V)
    skew = w[0] * v[1] if w.ufl_shape else w.dx(0) * v
    L = fem.form(ufl.inner(w, v) * (ufl.dx + ufl.ds) + skew * ufl.dx(degree=6))

    random = np.random.default_rng(0)
    for _ in range(3):
        shake(random, w)
        assert_like_new(L)
    assert products


def test_an_equal_form_is_compiled_once(comm):
    msh = mesh.create_unit_square(comm, 2, 2, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", 2), stabilization="d-recipe")
    other = fem.functionspace(msh, ("VEM", 2), stabilization="dofi-dofi")
    forms = [fem.form(stiffness(V, 2.0)) for _ in range(2)]
    first, second = map(petsc.assemble_matrix, forms)
    assert second.equal(first)
    assert next(iter(forms[0].integrands)) is next(iter(forms[1].integrands))

    for a in (stiffness(V, 2.0 + 1e-12), stiffness(other, 2.0)):
        assert not petsc.assemble_matrix(a).equal(first)
