"""Virtual element spaces, functions, boundary conditions and forms."""

from typing import TYPE_CHECKING

from vem_petsc.fem import petsc as petsc
from vem_petsc.fem.assembly.arrays import (
    apply_lifting,
    assemble_matrix,
    assemble_vector,
    create_vector,
    discrete_gradient,
    interpolation_matrix,
    set_bc,
)
from vem_petsc.fem.assembly.functionals import assemble_scalar, errornorm, form
from vem_petsc.fem.bcs.dirichlet import DirichletBC, bcs_by_block, dirichletbc
from vem_petsc.fem.bcs.located_dofs import locate_dofs_geometrical, locate_dofs_topological
from vem_petsc.fem.dg.limiters import BoundsLimiter, SlopeLimiter
from vem_petsc.fem.dg.polynomials import CellPolynomials
from vem_petsc.fem.dg.projection import Projection
from vem_petsc.fem.evaluation import evaluate, point_measure
from vem_petsc.fem.expression import Expression, extract_function_spaces
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.map_area import map_area
from vem_petsc.fem.petsc.adaptivity.marking import mark
from vem_petsc.fem.points.transfer import create_interpolation_data
from vem_petsc.fem.spaces.space import FunctionSpace, functionspace
from vem_petsc.fem.supg import supg_parameter
from vem_petsc.forms.form import Form
from vem_petsc.porting.advice import advise_on_missing_names

__all__ = [
    "BoundsLimiter",
    "CellPolynomials",
    "Constant",
    "DirichletBC",
    "Expression",
    "Form",
    "Function",
    "FunctionSpace",
    "Projection",
    "SlopeLimiter",
    "apply_lifting",
    "assemble_matrix",
    "assemble_scalar",
    "assemble_vector",
    "bcs_by_block",
    "create_interpolation_data",
    "create_vector",
    "dirichletbc",
    "discrete_gradient",
    "errornorm",
    "evaluate",
    "extract_function_spaces",
    "form",
    "functionspace",
    "interpolation_matrix",
    "locate_dofs_geometrical",
    "locate_dofs_topological",
    "map_area",
    "mark",
    "point_measure",
    "set_bc",
    "supg_parameter",
]


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
