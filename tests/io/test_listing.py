"""XML that grows in place stays valid during every write, and an entry has a constant cost."""

import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from vem_petsc.io.storage import xml_index, xml_listing
from vem_petsc.io.storage.files import Drafts


class Steps:
    parse = staticmethod(ElementTree.fromstring)

    def list_name(self, element):
        return "steps" if element.tag == "Steps" else None

    def keys(self, entry, number):
        return [entry.get("time")]


def add(path, time, note="?> é"):
    """Open the file anew, and add an entry in the place of any with the same time."""
    root = None if path.exists() else ElementTree.fromstring("<File><Steps/></File>")
    step = ElementTree.Element("Step", time=str(time))
    ElementTree.SubElement(step, "Note").text = note
    with xml_listing.Listing(path, Steps(), root) as listing, Drafts() as drafts:
        listing.add("steps", step, listing.find("steps", str(time)))
        listing.draft(drafts)
        drafts.publish()


def times(text):
    steps = list(ElementTree.fromstring(text).iter("Step"))
    assert all(step.findtext("Note") == "?> é" for step in steps)
    return [int(step.get("time")) for step in steps]


@pytest.fixture
def states(tmp_path, monkeypatch):
    """Snapshots of a file as it gains three entries: halfway through each write, and after it."""
    path = tmp_path / "a.xml"
    write = xml_index.write_at
    add(path, 0)
    add(path, 1)
    snapshots = [path.read_bytes()]

    def watched(file, place, data):
        for part in data[: len(data) // 2], data:
            write(file, place, part)
            snapshots.append(path.read_bytes())

    with monkeypatch.context() as patch:
        for module in xml_listing, xml_index:
            patch.setattr(module, "write_at", watched)
        for time in 2, 0, 3:
            add(path, time)
    assert len(set(map(len, snapshots))) == 1  # The entries fit into the file's spare room.
    return list(dict.fromkeys(snapshots))


def test_a_kill_at_any_write_leaves_a_file_that_can_be_extended(states, tmp_path):
    for state in states:
        before = times(state)
        assert {0, 1} <= set(before)
        (tmp_path / "a.xml").write_bytes(state)
        add(tmp_path / "a.xml", 0)
        others = [time for time in before if time != 0]
        assert times((tmp_path / "a.xml").read_bytes()) == [*others, 0]
    assert times(states[-1]) == [1, 2, 0, 3]


def test_a_reader_without_a_lock_may_pause_anywhere(states):
    """Such a reader gets the start of an early state of the file, and the rest of a later one."""
    end = states[-1].rindex(b"<?entry") + 12
    distinct = list({state[:end]: state for state in states}.values())
    for early, late in itertools.combinations(distinct, 2):
        for cut in range(end):
            assert {0, 1} <= set(times(early[:cut] + late[cut:]))


def test_entries_in_any_order_cost_the_same_up_to_the_2000th(tmp_path, monkeypatch):
    byte_counts = []
    read = xml_index.read_at
    write = xml_index.write_at

    def counted_read(file, place, count):
        data = read(file, place, count)
        byte_counts[-1] += len(data)
        return data

    def counted_write(file, place, data):
        byte_counts[-1] += len(data)
        write(file, place, data)

    for module in xml_listing, xml_index:
        monkeypatch.setattr(module, "read_at", counted_read)
        monkeypatch.setattr(module, "write_at", counted_write)

    order = np.random.default_rng(0).permutation(2000).tolist()
    for time in order:
        byte_counts.append(0)
        add(tmp_path / "a.xml", time)
    assert times((tmp_path / "a.xml").read_bytes()) == order
    assert np.median(byte_counts[-100:]) < 1.5 * np.median(byte_counts[:100])
    assert np.mean(byte_counts) < 2 * np.mean(byte_counts[:100])


def test_a_file_that_was_edited_is_indexed_anew(tmp_path):
    path = tmp_path / "a.xml"
    for time in range(3):
        add(path, time)
    path.write_text(path.read_text().replace('time="1"', 'time="17"'))
    add(path, 17)
    assert times(path.read_bytes()) == [0, 2, 17]


def test_a_damaged_index_is_not_followed(tmp_path):
    path = tmp_path / "a.xml"
    add(path, 0)
    entries, mark, rest = path.read_bytes().partition(b"<?index")
    path.write_bytes(entries + mark + re.sub(rb"(?m)^(\w{16}) 0", rb"\1 1", rest))
    with pytest.raises(ValueError, match="a.xml is damaged"):
        add(path, 1)
    add(path, 1)
    assert times(path.read_bytes()) == [0, 1]
