"""The interface of DOLFINx's `VTXWriter`. It writes a ParaView series, and needs no ADIOS2."""

import enum
import os
from collections.abc import Sequence
from pathlib import Path

from vem_petsc.fem.function import Function
from vem_petsc.io.writing.vtk_file import VTKFile
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.runtime import MPI


class VTXMeshPolicy(enum.Enum):
    """DOLFINx's policy for writing the mesh. It has no effect, since every step holds its mesh."""

    update = 0
    reuse = 1


class VTXWriter:
    """Writes a mesh or some functions to a `VTKFile`, whose name ends in `.pvd` in place of `.bp`.

    The first step prints that name. `engine` and `mesh_policy` have no effect.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        filename: str | os.PathLike[str],
        output: Mesh | Function | Sequence[Function],
        engine: str = "",
        mesh_policy: VTXMeshPolicy = VTXMeshPolicy.update,
    ) -> None:
        path = Path(filename)
        name = path.stem if path.suffix.lower() in (".bp", ".pvd") else path.name
        path = path.with_name(f"{name}.pvd")

        self._file = VTKFile(comm, path)
        self._output = output
        self._notice = f"VTXWriter: open {path} in ParaView." if comm.rank == 0 else ""

    def __enter__(self) -> "VTXWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def write(self, t: float) -> None:
        """Add a step with the present values."""
        if isinstance(self._output, Mesh):
            self._file.write_mesh(self._output, t)
        else:
            self._file.write_function(self._output, t)

        if self._notice:
            print(self._notice, flush=True)
            self._notice = ""

    def close(self) -> None:
        """End the series."""
        self._file.close()
