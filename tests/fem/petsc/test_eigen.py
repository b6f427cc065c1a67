"""Eigenproblems: their accuracy, the choice of solver and of spectrum, and their refusals."""

import sys

import numpy as np
import pytest
import scipy.special
import ufl
from mpi4py import MPI
from support import boundary_condition, integral, mass, mesh_from_root, orders, stiffness

from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem
from vem_petsc.parallel.options import option_names, temporary_options

SLEPc = pytest.importorskip("slepc4py.SLEPc")

# The degree l of each spherical harmonic, and its eigenvalue.
DEGREES = np.repeat(np.arange(12), 2 * np.arange(12) + 1)
HARMONICS = DEGREES * (DEGREES + 1)


def on_sphere(comm, cells, k):
    return fem.functionspace(mesh.create_sphere(comm, cells), ("VEM", k))


@pytest.mark.parametrize(("k", "bound"), [(1, 0.03), (2, 1e-3), (3, 2e-5)])
def test_the_eigenvalues_of_the_sphere_converge_at_order_2k(comm, k, bound):
    errors = []
    for cells in (100, 400):
        V = on_sphere(comm, cells, k)
        values, _ = EigenProblem(stiffness(V), mass(V)).solve(49)
        assert abs(values[0]) < 1e-9
        errors.append(np.abs(values[1:] / HARMONICS[1:49] - 1).mean())
    assert orders(errors)[0] > 2 * k - 0.5
    assert errors[1] < bound
    nearest_degrees = np.round(np.sqrt(values + 0.25) - 0.5)  # This solves λ = l (l + 1) for l.
    assert (nearest_degrees == DEGREES[:49]).all()


@pytest.mark.parallel(2, 3)
def test_the_values_are_the_same_on_any_ranks_and_the_modes_are_orthonormal(comm):
    V = on_sphere(comm, 20, 2)
    values, modes = EigenProblem(stiffness(V), mass(V)).solve(4)
    W = on_sphere(MPI.COMM_SELF, 20, 2)
    serial_values, _ = EigenProblem(stiffness(W), mass(W)).solve(4)
    assert values == pytest.approx(serial_values, abs=1e-9)

    gram = [[integral(u * w * ufl.dx) for u in modes] for w in modes]
    assert np.allclose(gram, np.eye(4), atol=1e-6)


def test_no_spurious_mode_on_a_coarse_mesh(comm):
    V = on_sphere(comm, 20, 4)
    values, _ = EigenProblem(stiffness(V), mass(V)).solve(121)
    ratios = values[1:] / HARMONICS[1:121]
    assert 0.999 < ratios.min() < ratios.max() < 1.3


def test_every_multiple_eigenvalue_of_twelve_separate_squares_is_found(comm):
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)
    points = np.concatenate([corners + (2 * i, 0) for i in range(12)])
    V = fem.functionspace(mesh_from_root(comm, np.arange(48).reshape(12, 4), points), ("VEM", 6))
    values, _ = EigenProblem(stiffness(V), mass(V), petsc_options={"eps_tol": 1e-8}).solve(37)
    assert values / np.pi**2 == pytest.approx([0] * 12 + [1] * 24 + [2], abs=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [2, 30])
def test_dirichlet_rows_give_no_eigenvalue(comm, cells):
    V = fem.functionspace(mesh.create_voronoi(comm, mesh.Disk(), cells), ("VEM", 5))
    bc = boundary_condition(V, 7.0)
    values, modes = EigenProblem(stiffness(V), mass(V), bcs=[bc]).solve(3)
    zeros = [scipy.special.jn_zeros(n, 1)[0] for n in (0, 1, 1)]
    assert values == pytest.approx(np.square(zeros), rel=0.02 if cells == 2 else 1e-6)
    fixed_dofs, _ = bc.dof_indices()
    assert not modes[2].x.array[fixed_dofs].any()
    assert integral(modes[2] ** 2 * ufl.dx) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("cells", [10, 200])
def test_the_steklov_eigenvalues_of_the_disk(comm, cells):
    V = fem.functionspace(mesh.create_voronoi(comm, mesh.Disk(), cells), ("VEM", 3))
    m = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
    assert EigenProblem(stiffness(V), m).solve(5)[0] == pytest.approx([0, 1, 1, 2, 2], abs=1e-3)


@pytest.mark.parallel
def test_negative_eigenvalues_come_first(comm):
    V = on_sphere(comm, 20, 2)
    depth = fem.Constant(V.mesh, 0.0)
    problem = EigenProblem(stiffness(V) - depth * mass(V), mass(V))
    plain, _ = problem.solve(4)
    depth.value = 100.0
    assert problem.solve(4)[0] == pytest.approx(plain - 100, abs=1e-7)


@pytest.mark.parametrize("radius", [1e-6, 6.4e6])
def test_a_sphere_of_any_radius(comm, radius):
    V = fem.functionspace(mesh.create_sphere(comm, 30, radius=radius), ("VEM", 3))
    values, _ = EigenProblem(stiffness(V), mass(V)).solve(9)
    assert values * radius**2 == pytest.approx(HARMONICS[:9], abs=2e-3)


@pytest.mark.parametrize(
    "options",
    [{"eps_type": kind} for kind in ("lobpcg", "gd", "subspace", "lapack")]
    + [{"st_pc_type": "jacobi", "st_ksp_type": "cg"}],
)
def test_other_solvers(comm, options):
    V = on_sphere(comm, 15, 2)
    values, _ = EigenProblem(stiffness(V), mass(V), petsc_options=options).solve(4)
    assert values == pytest.approx(HARMONICS[:4], abs=0.01)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("solver", [SLEPc.EPS, SLEPc.ST])
def test_every_method_is_right_or_refused_by_name(comm, solver):
    V = on_sphere(comm, 15, 2)
    solved = set()
    names = [value for key, value in vars(solver.Type).items() if key.isupper()]
    for name in names:
        options = {f"{solver.__name__.lower()}_type": name, "eps_max_it": 300}
        try:
            values, _ = EigenProblem(stiffness(V), mass(V), petsc_options=options).solve(5)
        except ConvergenceError as error:
            assert name in str(error)
        else:
            assert values == pytest.approx(HARMONICS[:5], abs=0.1), name
            solved.add(name)
    must_work = {"arnoldi", "lanczos", "jd"} if solver is SLEPc.EPS else {"sinvert", "cayley"}
    assert solved >= must_work


@pytest.mark.parallel
def test_parts_of_the_spectrum(comm):
    V = on_sphere(comm, 15, 2)
    a = stiffness(V) - 2.5 * mass(V)
    m = mass(V)
    for name, expected in [("smallest_real", [-2.5, -0.5]), ("smallest_magnitude", [-0.5, -0.5])]:
        values, _ = EigenProblem(a, m, petsc_options={f"eps_{name}": None}).solve(2)
        assert values == pytest.approx(expected, abs=0.01)
    for name in ("eps_largest_magnitude", "eps_largest_real", "eps_all"):
        with pytest.raises(ConvergenceError, match=f"-{name} .* use -eps_target"):
            EigenProblem(a, m, petsc_options={name: None}).solve(2)


@pytest.mark.parallel
@pytest.mark.parametrize("index", [0, 2])
def test_a_target_on_an_eigenvalue(comm, index):
    V = on_sphere(comm, 30, 2)
    lowest, _ = EigenProblem(stiffness(V), mass(V)).solve(4)
    options = {"eps_target": 0 if index == 0 else lowest[index]}
    problem = EigenProblem(stiffness(V), mass(V), petsc_options=options)
    values, modes = problem.solve(4)
    assert values == pytest.approx(lowest, abs=1e-9)

    A, M = problem.solver.getOperators()
    for value, mode in zip(values, modes, strict=True):
        x = mode.x.petsc_vec
        assert (A * x - M * x * float(value)).norm() < 1e-9 * (M * x).norm()


def test_pairs_of_an_inexact_inverse_are_rejected(comm):
    V = on_sphere(comm, 15, 2)
    options = {"st_ksp_type": "preonly", "st_pc_type": "jacobi"}
    with pytest.raises(ConvergenceError, match="jacobi.*true residual"):
        EigenProblem(stiffness(V), mass(V), petsc_options=options).solve(4)


def test_outside_options_beat_the_dictionary_and_none_is_left_behind(comm):
    V = on_sphere(comm, 30, 3)
    before = option_names()
    with temporary_options({"one_eps_target": 19}):
        options = {"petsc_options": {"eps_target": 6}, "petsc_options_prefix": "one_"}
        values, _ = EigenProblem(stiffness(V), mass(V), **options).solve(9)
    assert values == pytest.approx(20, rel=0.01)  # The nine harmonics of degree 4 are nearest 19.
    assert option_names() == before


@pytest.mark.parallel
def test_failures_reach_every_rank(comm):
    V = on_sphere(comm, 20, 2)
    a = stiffness(V)
    m = mass(V)
    cause = "DIVERGED|true residual"  # Rounding decides whether SLEPc notices, or only our check.
    for options in [{"eps_max_it": 1, "eps_ncv": 11}, {"st_pc_type": "none", "st_ksp_max_it": 2}]:
        with pytest.raises(ConvergenceError, match=cause):
            EigenProblem(a, m, petsc_options=options).solve(9)

    for count in (0, 2.5, 10**6):
        with pytest.raises(ValueError, match="count must|at most"):
            EigenProblem(a, m).solve(count)
    with pytest.raises(FormError, match="a must be symmetric"):
        EigenProblem(a + ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * ufl.dx, m).solve(1)
    with pytest.raises(FormError, match="m must be positive"):
        EigenProblem(a, -m).solve(1)
    with pytest.raises(FormError, match="no lower bound"):
        EigenProblem(-a, m).solve(1)


def test_the_error_without_slepc_says_how_to_install_it(comm, monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    V = on_sphere(comm, 12, 1)
    with pytest.raises(ImportError, match="pip install slepc4py"):
        EigenProblem(stiffness(V), mass(V))


@pytest.mark.parallel
@pytest.mark.parametrize("resistance", [1e-9, 1e9])
def test_the_decay_rates_of_darcy_flow_in_any_unit(comm, resistance):
    W = fem.functionspace(mesh.create_unit_square(comm, 8, 8), [("VEM-RT", 2), ("DG", 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (p * ufl.div(v) + q * ufl.div(u) - resistance * ufl.dot(u, v)) * ufl.dx
    values, _ = EigenProblem(a, p * q * ufl.dx).solve(3)
    assert values * resistance / np.pi**2 == pytest.approx([2, 5, 5], rel=3e-3)


@pytest.mark.parallel
def test_a_slender_cantilever(comm):
    """Euler and Bernoulli give the eigenvalues β⁴ E H² / 12ρ."""
    height = 4e-3
    young = 7e10
    density = 2700
    msh = mesh.create_rectangle(comm, [(0, 0), (1, height)], (30, 1), mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", 3, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = young * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12), V)
    values, _ = EigenProblem(a, density * ufl.dot(u, v) * ufl.dx, bcs=[clamp]).solve(2)
    beta = np.array([1.875104, 4.694091])  # The first roots of cos β cosh β = -1.
    exact = beta**4 * young * height**2 / 12 / density
    assert values == pytest.approx(exact, rel=0.01)


@pytest.mark.parallel
def test_an_indefinite_m_with_a_positive_diagonal_is_refused(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 6, 6), ("VEM", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    m = (u.dx(0) * v.dx(0) - 0.1 * u.dx(1) * v.dx(1)) * ufl.dx
    with pytest.raises(FormError, match="negative nowhere"):
        EigenProblem(stiffness(V) + mass(V), m).solve(2)


def test_a_field_split_finds_its_fields(comm):
    """The lowest Stokes eigenvalue of the disk is the square of J₁'s first zero."""
    msh = mesh.create_voronoi(comm, mesh.Disk(), 30)
    W = fem.functionspace(msh, [("VEM", 2, (2,)), ("DG", 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    rim = fem.locate_dofs_topological(W.sub(0), 1, mesh.exterior_facet_indices(msh.topology))
    options = {
        "st_pc_type": "fieldsplit",
        "st_pc_fieldsplit_type": "schur",
        "st_pc_fieldsplit_schur_precondition": "selfp",
        "st_fieldsplit_0_pc_type": "lu",
        "st_fieldsplit_1_pc_type": "lu",
    }
    bcs = [fem.dirichletbc(np.zeros(2), rim, W.sub(0))]
    problem = EigenProblem(a, ufl.dot(u, v) * ufl.dx, bcs=bcs, petsc_options=options)
    assert problem.solve(1)[0][0] == pytest.approx(3.831706**2, rel=4e-3)
