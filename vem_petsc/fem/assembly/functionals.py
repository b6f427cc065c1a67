"""Compile a user's forms, and assemble the forms that give a number."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias, overload

import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from vem_petsc.batches.points import CellPoints, ProjectionPoints
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.arguments import FormLike, of_rank
from vem_petsc.fem.assembly.diagonal import Diagonal
from vem_petsc.fem.function import Function
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.keywords import check_ignorable, wants_diagonal

NestedForms: TypeAlias = "FormLike | Sequence[NestedForms] | None"
CompiledForms: TypeAlias = "Form | Sequence[CompiledForms] | None"
_Options: TypeAlias = Mapping[str, object] | None


@overload
def form(
    form: Sequence[Sequence[FormLike | None]],
    dtype: npt.DTypeLike = ...,
    form_compiler_options: _Options = ...,
    jit_options: _Options = ...,
    jit_comm: MPI.Comm | None = ...,
    entity_maps: Sequence[object] | None = ...,
) -> list[list[Form | None]]: ...


@overload
def form(
    form: Sequence[FormLike],
    dtype: npt.DTypeLike = ...,
    form_compiler_options: _Options = ...,
    jit_options: _Options = ...,
    jit_comm: MPI.Comm | None = ...,
    entity_maps: Sequence[object] | None = ...,
) -> list[Form]: ...


@overload
def form(
    form: FormLike,
    dtype: npt.DTypeLike = ...,
    form_compiler_options: _Options = ...,
    jit_options: _Options = ...,
    jit_comm: MPI.Comm | None = ...,
    entity_maps: Sequence[object] | None = ...,
) -> Form: ...


def form(
    form: NestedForms,
    dtype: npt.DTypeLike = float,
    form_compiler_options: _Options = None,
    jit_options: _Options = None,
    jit_comm: MPI.Comm | None = None,
    entity_maps: Sequence[object] | None = None,
) -> CompiledForms:
    """Compile a UFL form for repeated assembly. Lists of forms give lists of compiled forms.

    Args:
        form: The form, or nested lists of forms and None.
        dtype: Only float64.
        form_compiler_options: With {"part": "diagonal"}, a bilinear form becomes a linear one,
            whose vector is the matrix's diagonal. Other options have no effect.
        jit_options: Without effect, since nothing is compiled to C.
        jit_comm: Without effect.
        entity_maps: Without effect, since a submesh knows its parent.
    """
    check_ignorable("dtype", dtype)
    check_ignorable("entity_maps", entity_maps)
    return _compile(form, wants_diagonal(form_compiler_options))


def _compile(forms: NestedForms, is_diagonal: bool) -> CompiledForms:
    if isinstance(forms, list | tuple):
        return [_compile(item, is_diagonal) for item in forms]
    if forms is None:
        return None

    compiled = forms if isinstance(forms, Form) else Form(forms)
    if is_diagonal and compiled.rank == 2:
        return Diagonal(compiled)
    return compiled


def assemble_scalar(M: FormLike, *, constants: object = None, coeffs: object = None) -> float:
    """Assemble this rank's share of a functional. Add the shares with `comm.allreduce`."""
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    return _integrate(of_rank(M, 0), CellPoints)


def errornorm(uh: Function, exact: Expr | float, norm: str = "L2") -> float:
    """The norm on the surface of the error Π⁰uh - exact. Every rank gets the whole norm.

    Args:
        uh: The discrete solution. Π⁰uh is its projection onto polynomials.
        exact: The exact solution, as a UFL expression of the same shape.
        norm: "L2", or "H1" for the seminorm.
    """
    if norm not in ("L2", "H1"):
        raise ValueError(f'norm must be "L2" or "H1", not {norm!r}.')
    shape = ufl.as_ufl(exact).ufl_shape
    if shape != uh.ufl_shape:
        raise FormError(f"the exact solution has shape {shape}, but the function {uh.ufl_shape}.")

    msh = uh.function_space.mesh
    degree = max(family.degree for family in uh.space.families)
    error = uh - exact if norm == "L2" else ufl.grad(uh - exact)
    functional = ufl.inner(error, error) * ufl.dx(msh, degree=2 * degree + 4)
    share = 0.0 if functional.empty() else _integrate(Form(functional), ProjectionPoints)
    return math.sqrt(msh.comm.allreduce(share))


def _integrate(functional: Form, points_type: type[CellPoints]) -> float:
    """This rank's share of a functional. `points_type` evaluates functions inside the cells."""
    batch_sums: list[float] = []

    def add(tensors: Tensors) -> None:
        cell_values = from_lanes(tensors.values)[: tensors.batch.count]
        batch_sums.append(cell_values.sum())

    assemble([(functional, add)], inside=points_type)
    return math.fsum(batch_sums)
