"""Compile forms, and assemble those that give a number."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy.typing as npt
import ufl

from vem_petsc.batches.points import CellPoints, ProjectionPoints
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.diagonal import Diagonal
from vem_petsc.fem.function import Function
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.keywords import check_ignorable, wants_diagonal

_KINDS = ("a functional", "a linear form", "a bilinear form")


def form(
    form: Any,
    dtype: npt.DTypeLike = float,
    form_compiler_options: Mapping[str, object] | None = None,
    jit_options: Mapping[str, object] | None = None,
    jit_comm: MPI.Comm | None = None,
    entity_maps: Sequence[object] | None = None,
) -> Any:
    """Compile a UFL form, or each in a list.

    Args:
        form: The form, or nested lists of forms and None.
        dtype: Only float64.
        form_compiler_options: With {"part": "diagonal"}, a bilinear form becomes a linear one,
            whose vector is the matrix's diagonal. Other options have no effect.
        jit_options: Without effect, since nothing is compiled to C.
        jit_comm: Likewise.
        entity_maps: Only None or an empty list.
    """
    check_ignorable("dtype", dtype)
    check_ignorable("entity_maps", entity_maps)
    return _compile(form, wants_diagonal(form_compiler_options))


def _compile(given: Any, is_diagonal: bool) -> Any:
    if isinstance(given, list | tuple):
        return [_compile(each, is_diagonal) for each in given]
    if given is None:
        return None
    compiled = given if isinstance(given, Form) else Form(given)
    return Diagonal(compiled) if is_diagonal and compiled.rank == 2 else compiled


def of_rank(given: Any, rank: int) -> Form:
    """A UFL form or a `Form` as a `Form`, which must have `rank` arguments."""
    compiled = given if isinstance(given, Form) else Form(given)
    if compiled.rank != rank:
        raise FormError(f"expected {_KINDS[rank]}, but got {_KINDS[compiled.rank]}.")
    return compiled


def assemble_scalar(M: Any, *, constants: object = None, coeffs: object = None) -> float:
    """This rank's share of a functional; add the shares with `comm.allreduce`."""
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    return _integrate(of_rank(M, 0), CellPoints)


def errornorm(uh: Function, exact: Any, norm: str = "L2") -> float:
    """The distance on the surface from the projection Π⁰uh to a UFL expression, on all ranks.

    Args:
        uh: The discrete solution.
        exact: The exact solution, of the same shape.
        norm: "L2", or "H1" for the seminorm.
    """
    if norm not in ("L2", "H1"):
        raise ValueError(f'norm must be "L2" or "H1", not {norm!r}.')
    msh = uh.function_space.mesh
    degree = max(family.degree for family in uh.space.families)
    if (shape := ufl.as_ufl(exact).ufl_shape) != uh.ufl_shape:
        raise FormError(f"the exact solution has shape {shape}, but the function {uh.ufl_shape}.")
    error = uh - exact if norm == "L2" else ufl.grad(uh - exact)
    functional = ufl.inner(error, error) * ufl.dx(msh, degree=2 * degree + 4)
    share = 0.0 if functional.empty() else _integrate(Form(functional), ProjectionPoints)
    return math.sqrt(msh.comm.allreduce(share))


def _integrate(functional: Form, inside: type[CellPoints]) -> float:
    shares: list[float] = []

    def add(tensors: Tensors) -> None:
        shares.append(from_lanes(tensors.values)[: tensors.batch.count].sum())

    assemble([(functional, add)], inside=inside)
    return math.fsum(shares)
