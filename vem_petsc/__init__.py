"""The virtual element method on curved surfaces, with UFL forms and PETSc solvers."""

import sys as _sys

import numpy as _np

# The cache of compiled kernels is made whole at once, so every kernel's module is imported here.
from vem_petsc import fem, io, mesh, plot, surface
from vem_petsc import porting as _porting
from vem_petsc.errors import ConvergenceError, FormError, MeshError

__version__ = "0.1.0"

default_scalar_type = default_real_type = _np.float64

__all__ = [
    "ConvergenceError",
    "FormError",
    "MeshError",
    "default_real_type",
    "default_scalar_type",
    "fem",
    "io",
    "mesh",
    "plot",
    "surface",
]

_porting.install(_sys.modules[__name__])
