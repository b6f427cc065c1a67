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
    with io.Checkpoint(comm, path) as file:
        msh = file.read_mesh().mesh
        step_means = []
        u = fem.Function(fem.functionspace(msh, ("VEM", 3)))
        for t in file.times("f"):
            file.read_function(u, t)
            step_means.append(round(integral(u * ufl.dx) / (4 * np.pi), 2))
    return step_means


def test_the_dofs_are_what_the_manual_says(comm, tmp_path):
    """The file is read with h5py alone. The mesh is one triangle, which the test integrates."""
    corners = np.array([[1.0, 0.5], [3.0, 1.0], [1.5, 2.0]])
    msh = mesh_from_root(comm, [[0, 1, 2]], corners)
    x, y = ufl.SpatialCoordinate(msh)
    with io.Checkpoint(comm, tmp_path / "run.h5", "w") as file:
        file.write_function(interpolated(fem.functionspace(msh, ("VEM", 7)), x**3 * y + y**2))
        flux = interpolated(fem.functionspace(msh, ("VEM-RT", 3)), ufl.as_vector([x * y, x**2]))
        flux.name = "flux"
        file.write_function(flux)

    t, w = np.polynomial.legendre.leggauss(8)
    a, b = np.meshgrid((t + 1) / 2, (t + 1) / 2)
    weights = (np.outer(w, w) * (1 - a) / 2).ravel()
    x, y = (np.c_[a.ravel(), (b * (1 - a)).ravel()] @ (corners[1:] - corners[0]) + corners[0]).T
    monomials = np.array(
        [(x - 2) ** (d - j) * (y - 1) ** j for d in range(6) for j in range(d + 1)]
    )
    factor = np.linalg.qr((monomials * weights**0.5).T)[1]
    series = np.linalg.inv(factor * np.sign(np.diag(factor))[:, None]).T
    q = series @ monomials
    ends = np.roll(corners, -1, axis=0)

    def along(t):
        return np.moveaxis(corners[:, None] + t[:, None] * (ends - corners)[:, None], 2, 0)

    with h5py.File(tmp_path / "run.h5") as file:
        assert json.loads(file.attrs["format"]) == "vem-petsc checkpoint"
        assert json.loads(file["functions/1"].attrs["space"]) == [["VEM-RT", 3, [2], False]]
        np.testing.assert_array_equal(file["mesh/sides/corners"], corners)

        step = file["functions/0/0/0"]
        moments = q @ (weights * (x**3 * y + y**2))
        moments[1:] = moments[0] + step["scales"][0] * moments[1:]
        np.testing.assert_allclose(step["cells"][0], moments, rtol=1e-9)
        inner = np.polynomial.Legendre.basis(7).deriv().roots()
        X, Y = along(np.r_[0, (1 + inner) / 2])
        np.testing.assert_allclose(step["sides"], X**3 * Y + Y**2, rtol=1e-12)

        step = file["functions/1/0/0"]
        size = abs(np.linalg.det(corners[1:] - corners[0])) / 2
        X, Y = along((1 + np.polynomial.legendre.leggauss(3)[0]) / 2)
        dX, dY = (ends - corners).T
        np.testing.assert_allclose(step["sides"], X * Y * dY[:, None] - X**2 * dX[:, None])
        turning = np.outer(series[2, 1:3], q[1]) - np.outer(series[1, 1:3], q[2])
        moments = q[1:6] @ (weights * y), q[:3] @ (weights * ([x * y, x**2] * turning).sum(axis=0))
        np.testing.assert_allclose(step["cells"][0], size * np.concatenate(moments), atol=1e-12)

        words = step["cells"][0].view(np.uint64).tolist()
        checksum = sum((2 * i + 1) * (word ^ word >> 32) for i, word in enumerate(words))
        assert step["cells"].attrs["checksum"] == checksum % 2**64


@pytest.mark.parallel
@pytest.mark.parametrize(
    "name, size",
    [
        ("sphere", 4 * np.pi),
        ("level-set", 4 * np.pi),
        ("terrain", 12 * 1.25**0.5),
        ("saddle", 1.2807892752734),  # z = xy over the unit square.
        ("warped", None),
    ],
)
def test_the_samples_of_version_1_open(comm, name, size):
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
    assert size is None or area(data.mesh) == pytest.approx(size, rel=1e-5)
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

    counts = set()
    for state in dict.fromkeys(states):
        path.write_bytes(state)
        with io.Checkpoint(comm, path, "a") as file:
            count = len(file.times("f"))
            counts.add(count)
            file.read_function(u)
            assert u.x.array.mean() == pytest.approx(count - 1, abs=0.2)
            file.write_function(u, 7)
            file.read_function(u, 0)
            assert file.times("f") == [*range(count), 7]
    assert counts == {2, 3}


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
    def later(path):
        with h5py.File(path, "r+") as file:
            file.attrs["version"] = 3

    def edited(path):
        with h5py.File(path, "r+") as file:
            file["functions/0/1/0/sides"][-1, 0] = 5.0

    small_run(comm, folder / "good.h5")
    for change, reason in (
        (later, "version 3 of the format"),
        (edited, "damaged: /?functions/0/1/0/sides does not match"),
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
