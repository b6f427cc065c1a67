"""Which steps and files the writers of time steps keep or replace, and what a step costs."""

import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from step_writers import ALONE, for_all_writers, function, hidden, opened, steps, write

from vem_petsc import MeshError, fem, io
from vem_petsc.io.storage.xml_listing import Listing

HERE = Path(__file__).parent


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
