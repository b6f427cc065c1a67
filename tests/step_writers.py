"""One way to write and to read time steps, for checkpoints, XDMF files and VTK series."""

from xml.etree import ElementTree

import pytest
from mpi4py import MPI

from vem_petsc import fem, io, mesh
from vem_petsc.io.storage import journal

ALONE = MPI.COMM_SELF
WRITERS = {"u.h5": io.Checkpoint, "u.xdmf": io.XDMFFile, "u.pvd": io.VTKFile}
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
