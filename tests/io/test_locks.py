"""The writers of time steps share a file with other jobs and readers, and survive a kill."""

import errno
import fcntl
import itertools
import os
import signal
import threading

import h5py
import pytest
from step_writers import ALONE, for_all_writers, function, hidden, opened, steps, write

from vem_petsc import MeshError, io
from vem_petsc.io.storage import journal, locks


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
