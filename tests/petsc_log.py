"""What PETSc's log says that a piece of code has done, on rank 0."""

import collections
import contextlib
import re
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from vem_petsc.parallel.runtime import MPI, PETSc

# The rows of two tables in -log_view: an event with its calls, and a class with its numbers of
# objects created and destroyed.
_EVENT_ROW = re.compile(r"^(\w\S*) +(\d+) \S+ ", re.MULTILINE)
_OBJECT_ROW = re.compile(r"^ *([A-Z][A-Za-z ]*?) +(\d+) +(\d+)", re.MULTILINE)


@dataclass
class Activity:
    """The calls of each event, and the objects of each class that were created or destroyed."""

    calls: collections.Counter = field(default_factory=collections.Counter)
    created: collections.Counter = field(default_factory=collections.Counter)
    destroyed: collections.Counter = field(default_factory=collections.Counter)


@contextlib.contextmanager
def logged():
    """Give an `Activity`, which is filled when the block ends. Collective."""
    PETSc.Log.begin()
    activity = Activity()
    before = _so_far()
    yield activity
    after = _so_far()
    activity.calls = after.calls - before.calls
    activity.created = after.created - before.created
    activity.destroyed = after.destroyed - before.destroyed


def _so_far():
    """The activity since the log began."""
    events, objects = _log_view().split("Object Type")
    activity = Activity()
    for name, count in _EVENT_ROW.findall(events):
        activity.calls[name] += int(count)
    for name, created, destroyed in _OBJECT_ROW.findall(objects):
        if name != "Viewer":  # Reading the log takes a viewer.
            activity.created[name] += int(created)
            activity.destroyed[name] += int(destroyed)
    return activity


def _log_view():
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        path = Path(comm.bcast(folder)) / "log.txt"
        viewer = PETSc.Viewer().createASCII(str(path), comm=comm)
        PETSc.Log.view(viewer)
        viewer.destroy()
        return comm.bcast(path.read_text() if comm.rank == 0 else None)
