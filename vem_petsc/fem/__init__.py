"""Virtual element spaces, functions, boundary conditions and forms."""

from vem_petsc.fem.assembly.functionals import assemble_scalar, errornorm, form
from vem_petsc.fem.bcs.dirichlet import DirichletBC, bcs_by_block, dirichletbc
from vem_petsc.fem.bcs.located_dofs import locate_dofs_geometrical, locate_dofs_topological
from vem_petsc.fem.evaluation import evaluate, point_measure
from vem_petsc.fem.expression import Expression, extract_function_spaces
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.petsc.adaptivity.marking import mark
from vem_petsc.fem.spaces.space import FunctionSpace, functionspace
from vem_petsc.fem.supg import supg_parameter
from vem_petsc.forms.form import Form

__all__ = [
    "Constant",
    "DirichletBC",
    "Expression",
    "Form",
    "Function",
    "FunctionSpace",
    "assemble_scalar",
    "bcs_by_block",
    "dirichletbc",
    "errornorm",
    "evaluate",
    "extract_function_spaces",
    "form",
    "functionspace",
    "locate_dofs_geometrical",
    "locate_dofs_topological",
    "mark",
    "point_measure",
    "supg_parameter",
]
