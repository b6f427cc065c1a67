"""What a checkpoint gives back, on any number of ranks."""

import numpy as np
import pytest
import ufl
from adaptive_problems import cells_at, dziuk, in_input_order
from flux_problems import crossing, moebius
from mpi4py import MPI
from sample_meshes import single_cell
from support import area, difference, integral, interpolated, mass, mesh_from_root, stiffness
from surface_meshes import grid, sphere_polygons
from thin_meshes import with_thin_cells
from ufl import dS, ds, dx, grad, inner

from vem_petsc import MeshError, fem, io, mesh, surface
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.parallel


def adapted_sphere(comm):
    msh = mesh.create_sphere(comm, 60)
    for _ in range(2):
        msh = mesh.refine(msh, cells=cells_at(msh, [1, 0, 0]))
    return msh


def terrain(comm, path):
    x, y = np.meshgrid(np.arange(9), np.arange(7))
    if comm.rank == 0:
        header = "ncols 9\nnrows 7\nxllcorner 6e5\nyllcorner 5e6\ncellsize 0.5"
        np.savetxt(path, np.sin(x / 2) * np.cos(y / 3), header=header, comments="")
    land = io.read_terrain(comm.bcast(path))
    return mesh.create_voronoi(comm, land.region, 20, chart=land.chart)


def warped(comm):
    return mesh_from_root(comm, *sphere_polygons(20))


def periodic(comm):
    square = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
    return mesh.make_periodic(mesh.create_voronoi(comm, square, 20), [(1, 0), (0, 1)])


def smooth(comm):
    return mesh_from_root(comm, *sphere_polygons(100), smooth=True)


def with_metric(comm):
    chart = surface.Chart(metric=lambda s: [[2 + s[0], s[1]], [s[1], 3]])
    return mesh.create_voronoi(comm, mesh.Disk(), 12, chart=chart)


def along_normal(msh):
    offset = fem.Constant(msh, 0.01) * ufl.CellNormal(msh)
    return mesh.deform(msh, ufl.SpatialCoordinate(msh) + offset)


def stretched(msh):
    x = ufl.SpatialCoordinate(msh)
    return mesh.deform(msh, [2 * x[0], x[1], x[2]])


def by_function(comm):
    msh = warped(comm)
    x = ufl.SpatialCoordinate(msh)
    radius = interpolated(fem.functionspace(msh, ("VEM", 2)), 2 + x[0] / 3)
    return mesh.deform(msh, radius * x)


MESHES = {
    "smooth": smooth,
    "metric": with_metric,
    "offset level set": lambda comm: along_normal(dziuk(comm, 200)),
    "stretched": lambda comm: stretched(adapted_sphere(comm)),
    "moved by a function": by_function,
    "one cell": single_cell,
    "disk": lambda comm: mesh.create_voronoi(comm, mesh.Disk(), 12),
    "thin": lambda comm: mesh_from_root(comm, *with_thin_cells("cap", 1e-6, 0)),
    "periodic": periodic,
    "adapted sphere": adapted_sphere,
    "one-sided": lambda comm: moebius(comm, 0),
    "twisted": lambda comm: mesh_from_root(comm, *grid(3, 3, lambda u, v: (u, v, u * v))),
    "warped": warped,
    "level set": lambda comm: dziuk(comm, 60),
    "crossing": lambda comm: crossing(comm, 0),
    "terrain": terrain,
}
SPACES = {"scalar": ("VEM", 4), "mixed": [("VEM-RT", 2), ("DG", 1), ("VEM", 2, (2,))]}


def without_last_rank(comm):
    """A smaller communicator, or None on the last rank. A job of one rank keeps that rank."""
    is_left_out = comm.size > 1 and comm.rank == comm.size - 1
    part = comm.Split(MPI.UNDEFINED if is_left_out else 0)
    return part if part != MPI.COMM_NULL else None


def random_function(msh, name):
    u = fem.Function(fem.functionspace(msh, SPACES[name]), name=name)
    u.x.array[:] = np.random.default_rng(msh.comm.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    return u


def some_tags(msh):
    west = min(msh.comm.allgather(msh.geometry.x[:, 0].min(initial=np.inf)))
    east = max(msh.comm.allgather(msh.geometry.x[:, 0].max(initial=-np.inf)))
    for dim, value in (2, 7), (1, -3), (0, 2.5), (1, 4):
        chosen = mesh.locate_entities(msh, dim, lambda x: x[0] < west + 0.62 * (east - west))
        tags = mesh.meshtags(msh, dim, chosen, value)
        tags.name = f"<{dim} & '{value}' é>"
        yield tags


def fingerprint(u):
    """Integrals that depend on every dof, on the chart, and on which way the cells face."""
    msh = u.function_space.mesh
    x = ufl.SpatialCoordinate(msh)
    weight = 2 + ufl.sin(x[0] + 2 * x[1])
    if msh.geometry.dim == 3:
        weight += ufl.CellNormal(msh)[2] * ufl.cos(x[2])
    integrands = [inner(u, u)]
    if not (u.ufl_shape and msh.geometry.is_intrinsic):  # There, a vector has no gradient.
        integrands.append(inner(grad(u), grad(u)))
    return [integral(weight * integrand * dx(degree=8)) for integrand in integrands]


def summary(tags):
    """The tags' name, their dimension, and the sum of their values over all ranks."""
    topology = tags.topology
    is_owned = tags.indices < topology.index_map(tags.dim).size_local
    return tags.name, tags.dim, topology.comm.allreduce(tags.values[is_owned].sum())


@pytest.mark.parametrize("kind", MESHES)
def test_meshes_tags_and_functions_come_back_on_fewer_ranks(comm, folder, kind):
    msh = terrain(comm, folder / "hill.asc") if kind == "terrain" else MESHES[kind](comm)
    tags = [*some_tags(msh)]
    functions = [random_function(msh, name) for name in SPACES]
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        file.write_mesh(msh, *tags)
        for u in functions:
            file.write_function(u)
        again = fem.Function(u.function_space, name=u.name)
        file.read_function(again)
    assert difference(again, u) < 1e-14

    expected_fingerprints = [fingerprint(u) for u in functions]
    expected_summaries = [*map(summary, tags)]
    expected_area = area(msh)

    if part := without_last_rank(comm):
        with io.Checkpoint(part, folder / "run.h5", "r") as file:
            data = file.read_mesh()
            fingerprints = []
            for name, element in SPACES.items():
                u = fem.Function(fem.functionspace(data.mesh, element), name=name)
                file.read_function(u)
                fingerprints.append(fingerprint(u))
        for actual, expected in zip(fingerprints, expected_fingerprints, strict=True):
            assert actual == pytest.approx(expected, rel=1e-9)
        assert [*map(summary, data.tags)] == expected_summaries
        assert data.cell_tags is data.tags[0]
        assert data.facet_tags is data.tags[1]
        assert area(data.mesh) == pytest.approx(expected_area, rel=1e-12)
        assert data.mesh.is_periodic == msh.is_periodic


def test_a_terrain_that_is_deformed_along_its_normal(comm, folder):
    msh = along_normal(terrain(comm, folder / "hill.asc"))
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        file.write_mesh(msh)
        assert area(file.read_mesh().mesh) == pytest.approx(area(msh), rel=1e-12)


@pytest.mark.parametrize("kind", ["adapted sphere", "terrain", "level set"])
def test_a_run_that_is_continued_on_fewer_ranks_matches_an_unbroken_one(comm, folder, kind):
    def heat(u, steps):
        V = u.function_space
        a = mass(V) + 0.05 * stiffness(V)
        L = u * ufl.TestFunction(V) * dx
        problem = LinearProblem(a, L, petsc_options={"ksp_rtol": 1e-13})
        for _ in range(steps):
            u.x.array[:] = problem.solve().x.array

    def means_when_refined(u):
        """Refinement needs the chart and the hanging nodes."""
        fine = mesh.refine(u.function_space.mesh)
        return in_input_order(fine, interpolated(fem.functionspace(fine, ("DG", 0)), u).x.array)

    msh = terrain(comm, folder / "hill.asc") if kind == "terrain" else MESHES[kind](comm)
    u = interpolated(fem.functionspace(msh, ("VEM", 3)), lambda x: np.sin(x[0]) + x[2])
    heat(u, 2)
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        file.write_function(u, 0.1)
    heat(u, 2)
    expected = means_when_refined(u)

    if part := without_last_rank(comm):
        with io.Checkpoint(part, folder / "run.h5", "r") as file:
            u = fem.Function(fem.functionspace(file.read_mesh().mesh, ("VEM", 3)))
            assert file.read_function(u) == 0.1
        heat(u, 2)
        np.testing.assert_allclose(means_when_refined(u), expected, atol=1e-9)


def test_a_function_is_read_onto_a_mesh_that_the_script_makes_again(comm, folder):
    u = random_function(adapted_sphere(comm), "mixed")
    with io.Checkpoint(comm, folder / "run.h5", "a") as file:
        file.write_function(u)
    expected = fingerprint(u)

    if part := without_last_rank(comm):
        V = fem.functionspace(adapted_sphere(part), SPACES["mixed"])
        restored = fem.Function(V, name="mixed")  # It is zero until it is read.
        with io.Checkpoint(part, folder / "run.h5", "a") as file:
            file.read_function(restored)
            file.write_function(restored, 1.0)
            assert file.times("mixed") == [0.0, 1.0]
        assert fingerprint(restored) == pytest.approx(expected, rel=1e-9)


def test_tags_serve_in_forms(comm, folder):
    msh = mesh.create_unit_square(comm, 4, 4)
    left = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 0.5))
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        file.write_mesh(msh)
        assert file.read_mesh().facet_tags is None
        file.write_mesh(msh, mesh.meshtags(msh, 1, left, 5))
        msh, _, tags, *_ = file.read_mesh()
    y = ufl.SpatialCoordinate(msh)[1]
    assert integral(y * ds(5, subdomain_data=tags)) == pytest.approx(0.5)
    assert integral(y("+") * dS(5, subdomain_data=tags)) == pytest.approx(0.5)


def test_steps_are_found_by_name_and_time(comm, folder):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 2))
    u = fem.Function(V, name='a/../b "°C"')
    t = 0.0
    with io.Checkpoint(comm, folder / "new" / "run.h5", "w") as file:
        for step in range(4):
            u.x.array[:] = step
            file.write_function(u, t)
            t += 0.1

        # The time 0.1 is written again. The time 0.3 - 0.2 differs from it by rounding.
        u.x.array[:] = 9
        file.write_function(u, 0.1)
        file.write_function(u, 0.3 - 0.2)
        assert file.times(u.name) == [0, 0.3 - 0.2, 0.1, 0.2, 0.1 + 0.2]
        assert file.times("other") == []

        for time, value in (0.3, 3), (0, 0), (0.1, 9), (0.2, 2), (None, 9):
            file.read_function(u, time)
            assert (u.x.array == value).all()

        with pytest.raises(MeshError, match="run.h5: .* not written for the time 0.25"):
            file.read_function(u, 0.25)
        with pytest.raises(MeshError, match="no function 'f'.*°C"):
            file.read_function(fem.Function(V))
        with pytest.raises(ValueError, match="must be finite"):
            file.write_function(u, np.nan)

    with pytest.raises(ValueError, match="is closed"):
        file.times(u.name)
    with pytest.raises(ValueError, match="open for reading"):
        io.Checkpoint(comm, folder / "new" / "run.h5").write_function(u)


def test_a_part_of_a_mixed_function_is_a_function_of_its_own_space(comm, folder):
    whole = random_function(mesh.create_unit_square(comm, 3, 2), "mixed")
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        for part in whole.split():
            file.write_function(part)
            alone = fem.Function(part.function_space.collapse()[0], name=part.name)
            file.read_function(alone)
            assert difference(alone, part.collapse()) < 1e-14


def test_another_mesh_or_space_is_refused(comm, folder):
    def function(element=("VEM", 2), n=3, **options):
        msh = mesh.create_unit_square(comm, n, 3, **options)
        return fem.Function(fem.functionspace(msh, element), name="u")

    def bump(height):
        return surface.monge(lambda s: height * s[0] * s[1])

    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        file.write_function(function(chart=bump(1)))
        for u, reason in (
            (function(n=4), "another mesh.*it has 24 cells, and the file's has 18"),
            (function(chart=bump(2)), "another mesh.*lie elsewhere"),
            (function(chart=bump(1), diagonal=mesh.DiagonalType.left), "another mesh"),
            (function(("VEM", 3), chart=bump(1)), r'space \("VEM", 2\).*another, \("VEM", 3\)'),
            (function(("DG", 2), chart=bump(1)), r'another, \("DG", 2\)'),
        ):
            for call in file.read_function, file.write_function:
                with pytest.raises(MeshError, match=f"run.h5: .*{reason}"):
                    call(u)
        assert file.times("u") == [0.0]


@pytest.mark.parametrize("is_by_function", [False, True])
def test_a_moving_mesh_is_where_it_was_at_each_step(comm, folder, is_by_function):
    def moving_sphere():
        sphere = mesh.create_sphere(comm, 20)
        constant = fem.Constant(sphere, 1.0)
        function = interpolated(fem.functionspace(sphere, ("VEM", 1)), 1.0)
        function.name = "radius"
        radius = function if is_by_function else constant
        msh = mesh.deform(sphere, radius * ufl.SpatialCoordinate(sphere))
        return msh, constant, function, fem.Function(fem.functionspace(msh, ("VEM", 2)))

    msh, constant, function, u = moving_sphere()
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        for radius in 1, 2, 3:
            constant.value = radius
            function.x.array[:] = radius
            u.x.array[:] = radius
            file.write_function(u, radius)
            file.write_function(function, radius)

    with io.Checkpoint(comm, folder / "run.h5") as file:
        stored = file.read_mesh().mesh
        u = fem.Function(fem.functionspace(stored, ("VEM", 2)))
        for radius in 2, 3, 1:
            file.read_function(u, radius)
            assert integral(u * dx(degree=12)) == pytest.approx(4 * np.pi * radius**3)
            assert np.linalg.norm(stored.geometry.x, axis=1) == pytest.approx(radius)

        # A restarted script makes its own moving mesh, and reading u does not move that mesh.
        msh, constant, function, u = moving_sphere()
        assert file.read_function(u) == 3
        assert area(msh) == pytest.approx(4 * np.pi)
        constant.value = file.read_function(function)  # The step's time equals its radius.
        assert area(msh) == pytest.approx(36 * np.pi)

    with io.Checkpoint(comm, folder / "still.h5", "w") as file:
        file.write_function(function)
        with pytest.raises(MeshError, match="does not move like it"):
            file.write_function(u)
