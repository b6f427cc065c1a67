"""The writers of time steps survive other jobs, kills, restarts and long runs."""

import errno
import fcntl
import itertools
import os
import shutil
import signal
import threading
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from vem_petsc import MeshError, fem, io, mesh
from vem_petsc.io.storage import journal, locks
from vem_petsc.io.storage.xml_listing import Listing

ALONE = MPI.COMM_SELF
WRITERS = {"u.h5": io.Checkpoint, "u.xdmf": io.XDMFFile, "u.pvd": io.VTKFile}
HERE = Path(__file__).parent
for_all_writers = pytest.mark.parametrize("name", WRITERS)


def function(comm=ALONE, name="u"):
    msh = mesh.create_unit_square(comm, 1, 1)
    return fem.Function(fem.functionspace(msh, ("VEM", 1)), name=name)


def opened(path, mode, comm=ALONE):
    return WRITERS[path.name](comm, path, mode)


def write(file, u, times, value=None):
    """Write u at each time. All its dofs are `value`, or else the time."""
    for t in times:
        u.x.array[:] = t if value is None else value
        file.write_function(u, t)


def steps(path):
    """The time and the value of each step of "u", ascending."""
    if path.suffix == ".h5":
        u = function()
        with io.Checkpoint(ALONE, path) as file:
            return [(file.read_function(u, t), u.x.array[0]) for t in file.times("u")]
    root = ElementTree.parse(path)
    pairs = []
    for step in root.iter("DataSet"):
        data = io.read_mesh(path.parent / step.get("file"), ALONE, keep_slits=True)
        values = data.point_data["u"]
        pairs.append((float(step.get("timestep")), round(values.x.array[0], 9)))
    for step in root.iterfind(".//Grid[@Name='u']/Time/.."):
        with journal.reading(path.with_suffix(".h5")) as file:
            value = file[step.findtext("Attribute/DataItem").partition(":")[2]][0, 0]
        pairs.append((float(step.find("Time").get("Value")), value))
    return sorted(pairs)


def hidden(folder):
    """The names of the hidden files, which are the writers' locks and drafts."""
    return [path.name for path in folder.glob(".*")]


@pytest.mark.parallel(2)
@for_all_writers
def test_jobs_that_add_to_one_file_take_turns(comm, folder, name):
    u = function()
    path = folder / name
    for t in range(comm.rank, 4 * comm.size, comm.size):
        comm.Barrier()
        with opened(path, "a") as file:
            write(file, u, [t])
    comm.Barrier()
    assert steps(path) == [(t, t) for t in range(4 * comm.size)]


@pytest.mark.parallel(2)
@for_all_writers
def test_a_job_that_is_submitted_twice_is_refused(comm, folder, name):
    u = function()
    path = folder / name
    refusals = []
    with opened(path, "w") as file:
        comm.Barrier()
        try:
            write(file, u, [0, 1], comm.rank)
        except OSError as error:
            assert "another job is writing" in str(error) and name in str(error)
            refusals.append(comm.rank)
        (winner,) = set(range(comm.size)) - set(comm.allreduce(refusals))
    comm.Barrier()
    assert steps(path) == [(0, winner), (1, winner)]


@for_all_writers
def test_the_old_file_is_replaced_only_by_a_write_that_succeeds(tmp_path, name, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    u = function()
    path = tmp_path / name
    write(opened(path, "w"), u, [0])
    with opened(path, "w") as file:
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
            patch.setattr(os, "replace", full)
            write(file, u, [1])
        assert steps(path) == [(0, 0)]
        assert hidden(tmp_path) == []
        write(file, u, [2])
    assert steps(path) == [(2, 2)]


@for_all_writers
def test_two_writers_in_one_process(tmp_path, name):
    u = function()
    path = tmp_path / name
    with opened(path, "w") as first, opened(path, "a") as second:
        for t in 0, 2:
            write(first, u, [t])
            write(second, u, [t + 1])
        assert steps(path) == [(t, t) for t in range(4)]
        write(opened(path, "w"), u, [7])
        with pytest.raises(OSError, match="has replaced this file"):
            write(first, u, [8])
    assert steps(path) == [(7, 7)]
    assert hidden(tmp_path) == []


@for_all_writers
@pytest.mark.parametrize("mode", "wa")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_writer_leaves_no_lock_and_no_draft(tmp_path, name, mode):
    """The writer is killed before each of its renamings and flushes in turn."""
    u = function()
    path = tmp_path / name

    def write_until_killed(allowed_calls):
        calls = itertools.count()

        def counted(call):
            def call_or_die(*arguments):
                if next(calls) >= allowed_calls:
                    os.kill(os.getpid(), signal.SIGKILL)
                return call(*arguments)

            return call_or_die

        os.replace = counted(os.replace)
        os.fsync = counted(os.fsync)
        with opened(path, mode) as file:
            write(file, u, [2])

    for count in range(20):
        with opened(path, "w") as file:
            write(file, u, [0, 1], 5)
        assert hidden(tmp_path) == []

        child = os.fork()
        if child == 0:
            try:
                write_until_killed(count)
                os._exit(0)
            finally:
                os._exit(1)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

        surviving = steps(path)
        assert mode == "w" or surviving in ([(0, 5), (1, 5)], [(0, 5), (1, 5), (2, 2)])
        with opened(path, "a") as file:
            write(file, u, [3])
        assert steps(path) == [*surviving, (3, 3)]
        assert hidden(tmp_path) == []
        if code != -signal.SIGKILL:
            break

    assert count > 0
    assert code == 0
    assert surviving[-1] == (2, 2)


@pytest.mark.parametrize("name", ["u.h5", "u.xdmf"])
def test_a_reader_waits_for_a_writer_or_times_out(tmp_path, name, monkeypatch):
    path = tmp_path / name
    write(opened(path, "w"), function(), [0])
    whole = path.read_bytes()
    with path.open("r+b", buffering=0) as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        writer.write(bytes(100))
        with monkeypatch.context() as patch, pytest.raises(TimeoutError, match="has been locked"):
            patch.setattr(locks, "PATIENCE", 0.0)
            opened(path, "r")

        def finish_writing():
            path.write_bytes(whole)
            writer.close()

        finish = threading.Timer(0.02, finish_writing)
        finish.start()
        restored = opened(path, "r").read_mesh()
        msh = restored.mesh if name == "u.h5" else restored
        assert msh.topology.index_map(2).size_global == 2
        finish.join()


def test_a_checkpoint_respects_the_lock_of_hdf5(tmp_path, monkeypatch):
    u = function()
    path = tmp_path / "u.h5"
    monkeypatch.setattr(locks, "PATIENCE", 0.0)
    with opened(path, "w") as file:
        write(file, u, [0])
        with h5py.File(path, locking=True), pytest.raises(TimeoutError, match="u.h5"):
            write(file, u, [1])
        write(file, u, [2])
    assert steps(path) == [(0, 0), (2, 2)]


@pytest.mark.parallel
@for_all_writers
def test_a_restart_replaces_the_steps_of_its_times(comm, folder, name):
    u = function(comm)
    path = folder / name
    for mode, times, value in ("w", [0, 1, 2], 1), ("a", [1, 3], 2):
        with opened(path, mode, comm) as file:
            write(file, u, times, value)
    assert steps(path) == [(0, 1), (1, 2), (2, 1), (3, 2)]
    assert len(list(folder.glob("*.vtu"))) == (4 * comm.size if name == "u.pvd" else 0)


@for_all_writers
def test_times_are_kept_exactly(tmp_path, name):
    times = [0.0, 5e-324, 1e-9, 1.0, np.nextafter(1.0, 2), 1e9, 1e9 + 1e-6]
    u = function()
    for value, t in enumerate(times):
        write(opened(tmp_path / name, "a"), u, [t], value)
    assert steps(tmp_path / name) == [(t, value) for value, t in enumerate(times)]


@for_all_writers
def test_a_step_reads_none_of_the_earlier_ones(tmp_path, name, monkeypatch):
    """A step's cost is the number of HDF5 objects that it opens, plus the XML that it parses."""
    u = function()
    counts = []

    def count(owner, method, size):
        call = getattr(owner, method)

        def counted(*arguments):
            result = call(*arguments)
            counts[-1] += size(result)
            return result

        monkeypatch.setattr(owner, method, counted)

    count(h5py.Group, "__getitem__", lambda _: 1)
    count(Listing, "_entry", lambda _: 1)
    count(Listing, "_text", len)
    for t in range(30):
        counts.append(0)
        with opened(tmp_path / name, "a") as file:
            write(file, u, [t])
    assert 0 < np.median(counts[-9:]) == np.median(counts[:9])


@pytest.mark.parametrize("name", ["u.xdmf", "u.pvd"])
def test_a_series_of_an_earlier_release_is_extended_and_replaced(tmp_path, name):
    """The files in `released` must never be written anew. Their steps are 0 and 1."""
    shutil.copytree(HERE / "released", tmp_path, dirs_exist_ok=True)
    write(opened(tmp_path / name, "a"), function(), [1, 2], 7)
    assert steps(tmp_path / name) == [(0, 0), (1, 7), (2, 7)]
    assert (tmp_path / "u.xdmf").read_text().count("<Geometry") == 1

    shutil.copytree(HERE / "released", tmp_path / "again")
    write(opened(tmp_path / "again" / name, "w"), function(), [4])
    assert steps(tmp_path / "again" / name) == [(4, 4)]


def test_a_checkpoint_of_version_1_is_extended(tmp_path):
    path = shutil.copyfile(HERE / "samples" / "saddle.h5", tmp_path / "u.h5")
    with opened(path, "a") as file:
        elements = [("VEM", 3), ("DG", 1), ("VEM-RT", 2)]
        u = fem.Function(fem.functionspace(file.read_mesh().mesh, elements))
        file.read_function(u)
        old = u.x.array.copy()
        write(file, u, [1])
        assert file.times("f") == [0.5, 1]
        assert file.read_function(u, 0.5) == 0.5
    assert (u.x.array == old).all()


@pytest.mark.parametrize("name", ["u.h5", "u.xdmf"])
def test_two_functions_of_one_name_and_time(tmp_path, name):
    V = function().function_space
    with opened(tmp_path / name, "w") as file:
        write(file, fem.Function(V), [0, 0])
        with pytest.raises(ValueError, match="another function named 'f' .* its own name"):
            write(file, fem.Function(V), [0])
        write(file, fem.Function(V, name="u"), [0])
        with pytest.warns(UserWarning, match="another function named 'u'"):
            write(file, fem.Function(V, name="u"), [0], 3)
    assert steps(tmp_path / name) == [(0, 3)]


@for_all_writers
def test_unnamed_functions_are_told_apart_when_the_file_is_opened_for_each(tmp_path, name):
    u = function(name=None)
    for _ in range(2):
        write(opened(tmp_path / name, "a"), u, [0])
    with pytest.warns(UserWarning, match="another function named 'f'"):
        write(opened(tmp_path / name, "a"), u.copy(), [0])


def test_a_restart_keeps_the_other_parts_of_a_time(tmp_path):
    path = tmp_path / "u.pvd"
    for names in ["f", "f"], ["p"], ["f", "f"], ["p"]:
        with opened(path, "a") as file:
            for name in names:
                write(file, function(name=name), [0])
    parts = [step.get("part") for step in ElementTree.parse(path).iter("DataSet")]
    assert sorted(parts) == ["0", "1", "2"]
    assert len(list(tmp_path.glob("*.vtu"))) == 3


def test_a_writer_replaces_only_its_own_files(tmp_path):
    u = function()
    store = tmp_path / "u.h5"
    write(opened(tmp_path / "u.xdmf", "w"), u, [0])
    with pytest.raises(MeshError, match="u.h5: this HDF5 file is no checkpoint"):
        write(opened(store, "w"), u, [0])
    with pytest.raises(MeshError, match="u.h5, which holds other data"):
        write(io.XDMFFile(ALONE, tmp_path / "u.xmf", "w"), u, [0])
    (tmp_path / "u.xdmf").unlink()
    write(opened(tmp_path / "u.xdmf", "w"), u, [1])
    assert steps(tmp_path / "u.xdmf") == [(1, 1)]

    with h5py.File(store, "w") as file:
        file["measurements"] = [1.0]
    for contents in store.read_bytes(), b"notes":
        store.write_bytes(contents)
        for mode in "wa":
            with pytest.raises(MeshError, match="u.h5, which holds other data"):
                write(opened(tmp_path / "u.xdmf", mode), u, [0])
        assert store.read_bytes() == contents
        (tmp_path / "u.xdmf").unlink(missing_ok=True)

    (tmp_path / "u_000000.pvtu").write_text("another's")
    for _ in range(2):
        write(opened(tmp_path / "u.pvd", "w"), u, [0])
    assert (tmp_path / "u_000000.pvtu").read_text() == "another's"
    assert steps(tmp_path / "u.pvd") == [(0, 0)]
    assert hidden(tmp_path) == []


def test_a_damaged_step_or_function_leaves_the_others_readable(tmp_path):
    u = function()
    path = tmp_path / "u.h5"
    with opened(path, "w") as file:
        write(file, function(name="p"), [0])
        write(file, u, range(4))

    data = bytearray(path.read_bytes())
    with h5py.File(path) as file:
        for group in "functions/0", "functions/1/1", "functions/1/3":
            header_address = h5py.h5o.get_info(file[group].id).addr
            data[header_address + 20] ^= 1
    path.write_bytes(data)

    with opened(path, "a") as file:
        for t in 1, 3, None:
            with pytest.raises(MeshError, match="u.h5: the file is damaged in"):
                file.read_function(u, t)
        with pytest.raises(MeshError, match="damaged, and 'p' is not among"):
            file.times("p")
        write(file, u, [3])
        assert file.read_function(u) == 3
    with pytest.warns(UserWarning, match="damaged in . of the steps of 'u'"):
        assert steps(path) == [(0, 0), (2, 2), (3, 3)]


def test_an_xdmf_file_can_be_read_in_the_middle_of_any_write(tmp_path, monkeypatch):
    """The HDF5 file is copied halfway through each write of a step, and after it."""
    u = function()
    path = tmp_path / "u.xdmf"
    states = []
    put = journal._Journaled._put

    def watched(file, place, data):
        for part in data[: len(data) // 2], data:
            put(file, place, part)
            states.append(path.with_suffix(".h5").read_bytes())

    with opened(path, "w") as file, monkeypatch.context() as patch:
        write(file, u, [1])
        before = path.read_bytes()
        patch.setattr(journal._Journaled, "_put", watched)
        write(file, u, [2])
    path.write_bytes(before)
    for state in dict.fromkeys(states):
        path.with_suffix(".h5").write_bytes(state)
        assert (io.read_mesh(path, ALONE).point_data["u"].x.array == 1).all()

    series = io.read_mesh(path, ALONE).series["u"]
    monkeypatch.setattr(locks, "PATIENCE", 0.0)
    for read in lambda: io.read_mesh(path, ALONE), lambda: series[0]:
        with locks.changing(path), pytest.raises(MeshError, match="has been locked"):
            read()


@for_all_writers
def test_a_file_system_without_locks_gets_a_warning(tmp_path, name, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(fcntl, "lockf", refuse)
    for mode, t in ("w", 0), ("a", 1):
        with pytest.warns(UserWarning, match="has no locks"), opened(tmp_path / name, mode) as file:
            write(file, function(), [t])
    assert steps(tmp_path / name) == [(0, 0), (1, 1)]
    assert not hidden(tmp_path)
