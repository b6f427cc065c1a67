"""A linear form that is assembled many times caches its geometry.

It must still give the plain vector, which is the one that a newly compiled form gives.
"""

import gc
import weakref

import numpy as np
import pytest
import sample_meshes
import ufl
from support import import_dolfinx

from vem_petsc import FormError, fem, mesh
from vem_petsc.batches.batch import Batch
from vem_petsc.fem.assembly import repeated
from vem_petsc.fem.petsc import assemble_vector
from vem_petsc.integration import pipeline
from vem_petsc.kernels.replay import native
from vem_petsc.parallel.options import temporary_options
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.cache import Cache

pytestmark = pytest.mark.parallel(3)

MESHES = {
    "triangles": lambda comm: mesh.create_unit_square(comm, 4, 3),
    "polygons": lambda comm: mesh.create_voronoi(comm, mesh.Disk(), 13),
    "sphere": lambda comm: mesh.create_sphere(comm, 14),
    "one cell": sample_meshes.single_cell,
}


def local(form):
    """A form's vector on this rank, with its ghosts."""
    with assemble_vector(form).localForm() as b:
        return b.array.copy()


def assert_plain(L):
    expected = local(L.ufl_form)  # A new `Form` has kept nothing.
    size = L.mesh.comm.allreduce(np.abs(expected).max(initial=0), MPI.MAX)
    assert size > 0
    assert np.abs(local(L) - expected).max(initial=0) <= 1e-12 * size


def shake(function, seed):
    """Give a function new values."""
    values = function.x.array
    values[:] = 0.3 * np.cos(np.arange(len(values)) * (1.1 + seed))
    function.x.scatter_forward()


def nonlinear_form(V, constant):
    """A function, and a form that is nonlinear in it inside cells and on both kinds of edge."""
    w = fem.Function(V)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    weight = ufl.sqrt(1 + ufl.inner(w, w)) * (constant + ufl.sin(x[0]))
    L = weight * ufl.inner(w, v) * (ufl.dx + ufl.ds)
    L += ufl.max_value(weight("+"), weight("-")) * ufl.inner(w("+") + 2 * w("-"), v("+")) * ufl.dS
    L += ufl.inner(ufl.jump(w), v("-")) / ufl.avg(ufl.CellDiameter(V.mesh)) * ufl.dS
    if V.families[0].name in ("VEM", "DG"):
        L += weight * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx(domain=V.mesh)
    return w, fem.form(L)


@pytest.fixture
def compiled(monkeypatch):
    """Make machine code take over at once. Return a list with an entry for each compilation."""
    compilations = []
    make = native.MachineCode

    def counted(*arguments):
        compilations.append(True)
        return make(*arguments)

    monkeypatch.setattr(native, "_HOT_GROUPS", 1)
    monkeypatch.setattr(native, "_HOT_SPOTS", Cache())
    monkeypatch.setattr(native, "MachineCode", counted)
    return compilations


@pytest.fixture
def assert_replayed(monkeypatch):
    """A check that replays give a form's next vector, and that this is the plain vector."""
    successes = []
    add_to = repeated._KeptBatch.add_to

    def watched(*arguments):
        successes.append(add_to(*arguments))
        return successes[-1]

    def check(L):
        successes.clear()
        assert_plain(L)
        assert all(successes)  # A replay that fails is replaced by the usual loop.
        assert L.mesh.comm.allreduce(len(successes)) > 0

    monkeypatch.setattr(repeated._KeptBatch, "add_to", watched)
    return check


@pytest.mark.parametrize("cells", MESHES)
@pytest.mark.parametrize(
    "element", [("DG", 0, (2,)), ("DG", 2), ("VEM", 1), ("VEM", 3), ("VEM-RT", 1), ("VEM-N", 2)]
)
def test_the_replay_of_every_family_gives_the_plain_vector(comm, assert_replayed, cells, element):
    msh = MESHES[cells](comm)
    constant = fem.Constant(msh, 2.0)
    w, L = nonlinear_form(fem.functionspace(msh, element), constant)
    for call in range(4):
        shake(w, call)
        constant.value = 2.0 + call
        local(L)

    # Without a change, the form would return a stored vector instead of a replay.
    shake(w, 4)
    constant.value = 6.0
    assert_replayed(L)


@pytest.mark.parametrize(
    "cells, element",
    [("triangles", ("DG", 1, (2,))), ("sphere", ("DG", 0)), ("polygons", ("DG", 2))],
)
def test_machine_code_changes_no_bit(comm, request, cells, element):
    def fourth_vector():
        msh = MESHES[cells](comm)
        w, L = nonlinear_form(fem.functionspace(msh, element), 2.0)
        for call in range(4):
            shake(w, call)
            b = local(L)
        return b

    expected = fourth_vector()
    compilations = request.getfixturevalue("compiled")
    assert np.array_equal(fourth_vector(), expected)
    assert comm.allreduce(len(compilations)) > 0


FUNCTIONS = {
    "arithmetic": lambda a, b: -a * b + a / (2 + b) - abs(b) * ufl.sqrt(1 + a) * ufl.sign(a),
    "extrema": lambda a, b: ufl.min_value(a, b) + 3 * ufl.max_value(a, 0.1),
    "order": lambda a, b: ufl.conditional(a < b, a, 2) + ufl.conditional(a >= 0.1, 5, b),
    "logic": lambda a, b: ufl.conditional(
        ufl.Or(ufl.And(a > 0, ufl.ne(a, b)), ufl.Not(ufl.eq(b, 0))), a, 7
    ),
    "series": lambda a, b: ufl.sin(a) * ufl.cos(b) + ufl.tan(a) * ufl.exp(b),
    "library": lambda a, b: ufl.ln(2 + a) + (1 + a) ** b + ufl.atan2(a, b + 1) + ufl.erf(b),
    "guarded": lambda a, b: ufl.conditional(a > 0, ufl.sqrt(a), b),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_machine_code_has_every_function(comm, compiled, name):
    V = fem.functionspace(MESHES["triangles"](comm), ("DG", 0))
    a = fem.Function(V)
    b = fem.Function(V)
    L = fem.form(FUNCTIONS[name](a, b) * a * ufl.TestFunction(V) * ufl.dx)
    for call in range(4):
        shake(a, call)
        shake(b, call + 0.5)
        assert_plain(L)
    assert compiled


@pytest.mark.parametrize("hides_nan", [ufl.max_value, ufl.min_value, lambda a, b: a + b])
def test_a_nan_names_its_place_and_the_form_recovers(comm, compiled, assert_replayed, hides_nan):
    V = fem.functionspace(MESHES["triangles"](comm), ("DG", 0))
    w = fem.Function(V)
    L = fem.form(hides_nan(ufl.sqrt(w), 0.5) * ufl.TestFunction(V) * ufl.dx)
    for value in range(1, 5):
        w.x.array[:] = value
        local(L)

    w.interpolate(lambda x: x[0] - 0.25)
    with pytest.raises(FormError, match=r"NaN or infinite at x = \(0\.[0-2]"):
        local(L)

    w.x.array[:] = 4
    assert_replayed(L)


def test_a_replay_does_not_compute_the_geometry_again(comm, monkeypatch):
    w, L = nonlinear_form(fem.functionspace(MESHES["sphere"](comm), ("DG", 1)), 2.0)
    for call in range(3):
        shake(w, call)
        local(L)
    shake(w, 3)
    expected = local(L.ufl_form)

    # Making a batch, or running a whole tape, would now fail.
    monkeypatch.setattr(Batch, "__init__", None)
    monkeypatch.setattr(pipeline, "run", None)
    assert np.allclose(local(L), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("megabytes", [0, 0.02, 100])
def test_what_is_kept_stays_within_the_budget(comm, monkeypatch, megabytes):
    replays = weakref.WeakSet()
    make = pipeline.replay

    def watched(*arguments):
        replay = make(*arguments)
        replays.add(replay)
        return replay

    monkeypatch.setattr(pipeline, "replay", watched)
    w, L = nonlinear_form(fem.functionspace(MESHES["polygons"](comm), ("DG", 1)), 2.0)
    with temporary_options({"vem_cache_megabytes": megabytes}):
        for call in range(4):
            shake(w, call)
            assert_plain(L)

    gc.collect()
    kept = sum(replay.nbytes for replay in replays)
    assert kept <= 2**20 * megabytes
    assert (comm.allreduce(kept) > 0) == (megabytes > 0)

    del L
    gc.collect()
    assert not replays


def test_a_constant_may_change_the_quadrature(comm, assert_replayed):
    V = fem.functionspace(MESHES["triangles"](comm), ("DG", 0))
    frequency = fem.Constant(V.mesh, 1.0)
    x = ufl.SpatialCoordinate(V.mesh)
    L = fem.form(ufl.cos(frequency * x[0]) * ufl.TestFunction(V) * ufl.dx)
    for value in (1.0, 1.1, 1.2, 1.3, 30.0, 0.5):
        frequency.value = value
        assert_plain(L)
    frequency.value = 0.6
    assert_replayed(L)


@pytest.mark.parametrize("k", [0, 1])
def test_shallow_water_has_the_residual_of_dolfinx(monkeypatch, request, compiled, k):
    if MPI.COMM_WORLD.size > 1:
        pytest.skip("The benchmark is serial.")
    import_dolfinx()
    monkeypatch.syspath_prepend(request.config.rootpath / "benchmarks")
    import with_dolfinx
    import with_vem_petsc

    # Both libraries interpolate a linear state exactly, and DG 0 takes its value at the centroid.
    monkeypatch.setattr(
        "shallow_water.initial_state", lambda x, _: np.array([1 + x[0], 0.2 * x[1], 0.1 - x[0]])
    )
    expected = with_dolfinx.water_residual(4, k)["error"]
    assert with_vem_petsc.water_residual(4, k)["error"] == pytest.approx(expected, rel=1e-6)
