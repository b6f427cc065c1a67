"""Work that is repeated gets cheaper, and gives what it gave the first time."""

import numpy as np
import pytest
import ufl
from petsc_log import logged
from support import boundary_condition, difference, interpolated, mass, mesh_from_root, stiffness

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.assembly.sparse.unassembled import UnassembledMatrix
from vem_petsc.fem.petsc.preconditioners import direct
from vem_petsc.parallel.runtime import PETSc

pytestmark = pytest.mark.parallel(2)


def local(form):
    with petsc.assemble_vector(form).localForm() as b:
        return b.array.copy()


def assert_like_new(L):
    expected = local(L.ufl_form)  # A new `Form`, which has no history.
    assert np.abs(local(L) - expected).max(initial=0) <= 1e-12 * np.abs(expected).max(initial=0)


def shake(random, *sources):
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


def test_a_time_steps_vector_is_a_product(comm, products):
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
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parallel(3)
def test_any_order_of_changes_gives_the_plain_vector(comm, options, seed):
    msh = mesh.create_voronoi(comm, mesh.Disk(), 7)
    random = np.random.default_rng(seed)
    V = fem.functionspace(msh, ("VEM", 2), **options)
    W = fem.functionspace(msh, ("VEM", 1, (2,)))
    w = fem.Function(V)
    kappa = fem.Function(V)
    flow = fem.Function(W)
    p = fem.Function(fem.functionspace(msh, ("DG", 1)))
    t = fem.Constant(msh, 1.0)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    parts = [
        ufl.inner(kappa * ufl.grad(w), ufl.grad(v)) * ufl.dx + ufl.sin(9 * t * x[0]) * v * ufl.dx,
        ufl.dot(flow, ufl.grad(v)) * ufl.dx + p * w * v * ufl.dx(degree=5) + kappa * v * ufl.ds,
        ufl.jump(p) * ufl.avg(v) * ufl.dS + (t * ufl.div(flow) + kappa**2) * v * ufl.dx,
    ]
    sources = [w, kappa, flow, p, t]
    shake(random, *sources)
    for changed in [[source] for source in sources] + [[], [w, p], [flow, w]]:
        L = fem.form(parts[seed])
        for _ in range(3):
            shake(random, *changed)
            assert_like_new(L)


@pytest.mark.parametrize("megabytes", [0, 1])
def test_matrices_are_made_only_within_the_budget(comm, products, megabytes):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 2))
    w = fem.Function(V)
    L = fem.form(ufl.action(mass(V), w))
    PETSc.Options()["vem_cache_megabytes"] = megabytes
    try:
        for value in (1.0, 2.0, 3.0):
            w.x.array[:] = value
            assert_like_new(L)
    finally:
        del PETSc.Options()["vem_cache_megabytes"]
    assert bool(products) == (megabytes > 0)


@pytest.mark.parametrize(
    "sides, element",
    [(5, ("VEM-RT", 2)), (4, ("VEM-N", 1)), (3, ("VEM", 2, (2,))), (140, ("VEM", 2))],
)
def test_stored_matrices_of_any_family_and_size(comm, products, sides, element):
    angles = 2 * np.pi * np.arange(sides) / sides
    points = [*zip(np.cos(angles), np.sin(angles), strict=True), (2.0, 2.0)]
    V = fem.functionspace(
        mesh_from_root(comm, [list(range(sides)), [0, sides, 1]], points), element
    )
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


@pytest.mark.parametrize("k", [1, 3])
def test_newtons_steps_keep_the_levels_and_their_convergence(comm, k):
    square = mesh.create_unit_square(comm, 66 // k, 66 // k, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("VEM", k))
    x = ufl.SpatialCoordinate(square)
    exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    v = ufl.TestFunction(V)
    f = -ufl.div((1 + exact**2) * ufl.grad(exact))
    solutions = []
    counts = []
    for options in ({}, {"pc_type": "lu"}):
        u = fem.Function(V)
        F = (ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx
        problem = petsc.NonlinearProblem(
            F, u, bcs=[boundary_condition(V, 0.0)], petsc_options=options
        )
        problem.solve()
        u.x.array[:] = 0
        with logged() as log:
            solutions.append(problem.solve())
        assert log.created["Preconditioner"] == 0  # Each new level would have its own.
        counts.append(problem.solver.getIterationNumber())
        assert problem.solver.ksp.rtol == 1e-12
    assert counts[0] <= counts[1] + 1  # The last residual may just miss the tolerance.
    assert difference(*solutions) < 1e-10
    assert fem.errornorm(solutions[0], exact) < 1e-3


def test_a_great_change_gets_new_levels(comm, monkeypatch):
    monkeypatch.setattr(direct, "_CHEAP", (0, 0))
    square = mesh.create_unit_square(comm, 30, 30, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("VEM", 3))
    x = ufl.SpatialCoordinate(square)
    contrast = fem.Constant(square, 1.0)
    a = stiffness(V, ufl.conditional(x[0] < 0.5, contrast, 1))
    L = fem.Constant(square, 0.0) * ufl.TestFunction(V) * ufl.dx
    problem = petsc.LinearProblem(a, L, bcs=[boundary_condition(V, x[1])])
    for value, is_rebuilt in ((1.0, True), (3.0, False), (0.5, False), (1e4, True)):
        contrast.value = value
        with logged() as log:
            u = problem.solve()
        assert difference(u, interpolated(V, x[1])) < 1e-9
        # New levels have several smoothers. In parallel, the coarsest solver is always new.
        assert (log.created["Preconditioner"] > 1) == is_rebuilt
        assert problem.solver.getIterationNumber() < 20
