"""A run imports only what it uses, and still finds every kernel in one cache."""

from support import ROOT, run_python

from vem_petsc.kernels.compilation import compile_kernels


def test_importing_leaves_out_files_pictures_and_most_of_scipy():
    program = """
import sys
import vem_petsc.fem.petsc
unused = "vem_petsc.io vem_petsc.plot bs4 scipy.linalg scipy.sparse scipy.spatial scipy.special"
print([name for name in unused.split() if name in sys.modules])
"""
    assert "[]" in run_python("-c", program, cwd=ROOT)


def test_io_and_plot_are_imported_on_first_use_and_add_no_kernels():
    program = """
import vem_petsc
from vem_petsc.kernels.compilation import Kernel
count = len(Kernel.registry)
assert {"io", "plot"} <= set(dir(vem_petsc))
assert vem_petsc.io.read_mesh and vem_petsc.plot.save
print(f"{len(Kernel.registry) - count} more kernels")
"""
    assert "0 more kernels" in run_python("-c", program, cwd=ROOT).splitlines()


def test_cached_kernels_run_without_numbas_compiler():
    program = """
import sys
from vem_petsc.kernels.compilation import Kernel
for registered in Kernel.registry:
    registered.compiled
print("numba.np.linalg" in sys.modules)
"""
    compile_kernels()
    assert "False" in run_python("-c", program, cwd=ROOT)
