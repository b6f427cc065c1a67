"""The virtual element method on curved surfaces, with UFL forms and PETSc solvers."""

from typing import TYPE_CHECKING

import numpy as _np

# The package `mesh` comes first, since it exports `deform` from a layer that imports its modules.
from vem_petsc import mesh

# isort: split
# All kernels are compiled into their cache together, so every kernel's module is imported here.
from vem_petsc import common, cpp, fem, geometry, graph, jit, la, log, nls, surface  # noqa: F401
from vem_petsc.common import (  # noqa: F401
    has_adios2,
    has_complex_ufcx_kernels,
    has_debug,
    has_kahip,
    has_parmetis,
    has_petsc,
    has_petsc4py,
    has_ptscotch,
    has_slepc,
    has_superlu_dist,
)
from vem_petsc.errors import ConvergenceError, FormError, MeshError
from vem_petsc.porting.advice import advise_on_missing_names

__version__ = "0.1.0"

default_scalar_type = default_real_type = _np.float64

__all__ = [
    "ConvergenceError",
    "FormError",
    "MeshError",
    "common",
    "default_real_type",
    "default_scalar_type",
    "fem",
    "geometry",
    "io",
    "la",
    "log",
    "mesh",
    "models",
    "plot",
    "surface",
]


# The modules that a solve does not need are imported at their first use. They hold no kernels.
if TYPE_CHECKING:
    from vem_petsc import io, models, plot
else:
    __getattr__ = advise_on_missing_names(__name__, deferred=("io", "models", "plot"))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
