"""The file itself: what the manual says of it, and what damage or a kill does to it."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import area, integral, interpolated, mesh_from_root

from vem_petsc import MeshError, fem, io, mesh
from vem_petsc.io.storage import journal

SAMPLES = Path(__file__).parent / "samples"


def small_run(comm, path, steps=2):
    """Write a checkpoint whose function is x plus the number of the step."""
    V = fem.functionspace(mesh.create_sphere(comm, 12), ("VEM", 3))
    with io.Checkpoint(comm, path, "w") as file:
        for step in range(steps):
            u = interpolated(V, lambda x, step=step: step + x[0])
            file.write_function(u, step)
    return u


def means(comm, path):
    """The mean of the function over the sphere at each step, to two decimals."""
    with io.Checkpoint(comm, path) as file:
        msh = file.read_mesh().mesh
        step_means = []
        u = fem.Function(fem.functionspace(msh, ("VEM", 3)))
        for t in file.times("f"):
            file.read_function(u, t)
            step_means.append(round(integral(u * ufl.dx) / (4 * np.pi), 2))
    return step_means


CORNERS = np.array([[1.0, 0.5], [3.0, 1.0], [1.5, 2.0]])
SIDES = np.roll(CORNERS, -1, axis=0) - CORNERS


def triangle_rule():
    """The points x and y of a Gauss rule on the triangle, and weights that add up to 1."""
    t, w = np.polynomial.legendre.leggauss(8)
    a, b = np.meshgrid((t + 1) / 2, (t + 1) / 2)
    weights = (np.outer(w, w) * (1 - a) / 2).ravel()
    reference_points = np.c_[a.ravel(), (b * (1 - a)).ravel()]
    x, y = (CORNERS[0] + reference_points @ (CORNERS[1:] - CORNERS[0])).T
    return x, y, weights


def orthonormal_basis(x, y, weights):
    """Gram and Schmidt's basis of degree 5: its values, and its coefficients in the monomials."""
    exponents = [(degree - j, j) for degree in range(6) for j in range(degree + 1)]
    monomials = np.array([(x - 2) ** i * (y - 1) ** j for i, j in exponents])
    _, R = np.linalg.qr((monomials * weights**0.5).T)
    coefficients = np.linalg.inv(R * np.sign(np.diag(R))[:, None]).T
    return coefficients @ monomials, coefficients


def along_sides(t):
    """The coordinates x and y of the points at the parameters t on each side."""
    return np.moveaxis(CORNERS[:, None] + t[:, None] * SIDES[:, None], 2, 0)


@pytest.fixture
def triangle_file(comm, tmp_path):
    """A checkpoint of x³y + y² and of the flux (xy, x²) on one triangle, opened by h5py alone."""
    msh = mesh_from_root(comm, [[0, 1, 2]], CORNERS)
    x, y = ufl.SpatialCoordinate(msh)
    scalar = interpolated(fem.functionspace(msh, ("VEM", 7)), x**3 * y + y**2)
    flux = interpolated(fem.functionspace(msh, ("VEM-RT", 3)), ufl.as_vector([x * y, x**2]))
    flux.name = "flux"
    with io.Checkpoint(comm, tmp_path / "run.h5", "w") as file:
        file.write_function(scalar)
        file.write_function(flux)
    with h5py.File(tmp_path / "run.h5") as file:
        yield file


def test_the_attributes_and_the_checksum_are_what_the_manual_says(triangle_file):
    assert json.loads(triangle_file.attrs["format"]) == "vem-petsc checkpoint"
    assert json.loads(triangle_file["functions/1"].attrs["space"]) == [["VEM-RT", 3, [2], False]]
    np.testing.assert_array_equal(triangle_file["mesh/sides/corners"], CORNERS)

    dataset = triangle_file["functions/1/0/0/cells"]
    words = dataset[0].view(np.uint64).tolist()
    checksum = sum((2 * i + 1) * (word ^ (word >> 32)) for i, word in enumerate(words))
    assert dataset.attrs["checksum"] == checksum % 2**64


def test_the_dofs_of_a_scalar_are_what_the_manual_says(triangle_file):
    step = triangle_file["functions/0/0/0"]
    x, y, weights = triangle_rule()
    q, _ = orthonormal_basis(x, y, weights)
    moments = q @ (weights * (x**3 * y + y**2))
    moments[1:] = moments[0] + step["scales"][0] * moments[1:]
    np.testing.assert_allclose(step["cells"][0], moments, rtol=1e-9)

    lobatto_points = np.polynomial.Legendre.basis(7).deriv().roots()
    x, y = along_sides(np.r_[0, (1 + lobatto_points) / 2])
    np.testing.assert_allclose(step["sides"], x**3 * y + y**2, rtol=1e-12)


def test_the_dofs_of_a_flux_are_what_the_manual_says(triangle_file):
    step = triangle_file["functions/1/0/0"]
    gauss_points, _ = np.polynomial.legendre.leggauss(3)
    x, y = along_sides((1 + gauss_points) / 2)
    side_x, side_y = SIDES.T
    np.testing.assert_allclose(step["sides"], x * y * side_y[:, None] - x**2 * side_x[:, None])

    x, y, weights = triangle_rule()
    q, coefficients = orthonormal_basis(x, y, weights)
    gradients = coefficients[:, 1:3]  # These are the gradients of the linear q₁ and q₂.
    rotation = np.outer(gradients[2], q[1]) - np.outer(gradients[1], q[2])
    divergence_moments = q[1:6] @ (weights * y)
    rotation_moments = q[:3] @ (weights * ([x * y, x**2] * rotation).sum(axis=0))
    triangle_area = abs(np.linalg.det(CORNERS[1:] - CORNERS[0])) / 2
    expected = triangle_area * np.concatenate([divergence_moments, rotation_moments])
    np.testing.assert_allclose(step["cells"][0], expected, atol=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "name, exact_area",
    [
        ("sphere", 4 * np.pi),
        ("level-set", 4 * np.pi),
        ("terrain", 12 * 1.25**0.5),
        ("saddle", 1.2807892752734),  # z = xy over the unit square.
        ("warped", None),
    ],
)
def test_the_samples_of_version_1_open(comm, name, exact_area):
    """These files must never be written anew. Their functions interpolate x + 2y + 3z."""
    with io.Checkpoint(comm, SAMPLES / f"{name}.h5") as file:
        data = file.read_mesh()
        u = fem.Function(fem.functionspace(data.mesh, [("VEM", 3), ("DG", 1), ("VEM-RT", 2)]))
        assert file.read_function(u) == 0.5

    x = ufl.SpatialCoordinate(data.mesh)
    exact = x[0] + 2 * x[1] + 3 * x[2]
    for part, expression in zip(u.split(), (exact, exact, ufl.grad(exact)), strict=True):
        stored = part.collapse()
        again = interpolated(stored.function_space, expression)
        assert fem.errornorm(stored, again, "L2") < 1e-5
    assert exact_area is None or area(data.mesh) == pytest.approx(exact_area, rel=1e-5)

    tags = data.cell_tags
    assert (tags.values == data.mesh.topology.original_cell_index[tags.indices] % 3).all()
    assert comm.allreduce(len(tags.indices)) == data.mesh.topology.index_map(2).size_global


def test_a_kill_at_any_write_leaves_the_earlier_steps(comm, tmp_path, monkeypatch):
    """The file is copied halfway through each write, and after it."""
    path = tmp_path / "run.h5"
    states = []
    put = journal._Journaled._put
    u = small_run(comm, path)

    def watched(file, place, data):
        for part in data[: len(data) // 2], data:
            put(file, place, part)
            states.append(path.read_bytes())

    with monkeypatch.context() as patch, io.Checkpoint(comm, path, "a") as file:
        patch.setattr(journal._Journaled, "_put", watched)
        u.x.array[:] += 1
        file.write_function(u, 2)

    step_counts = set()
    for state in dict.fromkeys(states):
        path.write_bytes(state)
        with io.Checkpoint(comm, path, "a") as file:
            count = len(file.times("f"))
            step_counts.add(count)
            file.read_function(u)
            assert u.x.array.mean() == pytest.approx(count - 1, abs=0.2)
            file.write_function(u, 7)
            file.read_function(u, 0)
            assert file.times("f") == [*range(count), 7]
    assert step_counts == {2, 3}


@pytest.mark.parallel
def test_a_full_disk_leaves_the_file_as_it_was(comm, folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    u = small_run(comm, folder / "run.h5")
    before = (folder / "run.h5").read_bytes()
    monkeypatch.setattr(journal._Journaled, "_put", full)
    for mode in "a", "w":
        with pytest.raises(OSError, match="No space left"):
            io.Checkpoint(comm, folder / "run.h5", mode).write_function(u, 2)
        assert (folder / "run.h5").read_bytes() == before
        assert [path.name for path in folder.iterdir()] == ["run.h5"]
        comm.Barrier()


def test_a_changed_byte_is_refused_or_does_no_harm(comm, tmp_path):
    small_run(comm, tmp_path / "run.h5")
    whole = np.fromfile(tmp_path / "run.h5", np.uint8)
    refusals = 0
    for place in np.random.default_rng(0).choice(np.flatnonzero(whole), 30):
        damaged = whole.copy()
        damaged[place] ^= 16
        damaged.tofile(tmp_path / "run.h5")
        try:
            assert means(comm, tmp_path / "run.h5") == [0, 1]
        except (MeshError, UserWarning) as error:
            assert "run.h5: the file is damaged" in str(error)
            refusals += 1
    assert refusals > 25


@pytest.mark.parallel
def test_other_files_are_refused_by_name(comm, folder):
    def raise_the_version(path):
        with h5py.File(path, "r+") as file:
            file.attrs["version"] = 3

    def change_a_dof(path):
        with h5py.File(path, "r+") as file:
            file["functions/0/1/0/sides"][-1, 0] = 5.0

    small_run(comm, folder / "good.h5")
    for change, reason in (
        (raise_the_version, "version 3 of the format"),
        (change_a_dof, "damaged: /?functions/0/1/0/sides does not match"),
        (lambda path: path.write_bytes(path.read_bytes()[:-900]), "damaged, cut off"),
        (lambda path: path.write_text("text"), "no checkpoint"),
        (lambda path: h5py.File(path, "w").close(), "no checkpoint"),
        (Path.unlink, "No such file"),
    ):
        comm.Barrier()
        if comm.rank == 0:
            change(shutil.copy(folder / "good.h5", folder / "bad.h5"))
        comm.Barrier()
        with pytest.raises(MeshError, match=f"bad.h5: .*{reason}"):
            means(comm, folder / "bad.h5")
    assert means(MPI.COMM_SELF, folder / "good.h5") == [0, 1]
