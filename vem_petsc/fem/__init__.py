"""Virtual element spaces, functions, boundary conditions and forms."""

from vem_petsc.fem.assemble import assemble_scalar, errornorm, form
from vem_petsc.fem.bcs import DirichletBC, bcs_by_block, dirichletbc
from vem_petsc.fem.evaluation import evaluate, point_measure
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.located_dofs import locate_dofs_geometrical, locate_dofs_topological
from vem_petsc.fem.marking import mark
from vem_petsc.fem.porting import Expression, extract_function_spaces
from vem_petsc.fem.space import FunctionSpace, functionspace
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
