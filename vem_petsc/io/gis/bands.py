"""A user's functions and expressions, as a list of named scalars."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from vem_petsc.fem.function import Function
from vem_petsc.io.writing.results import split_mixed
from vem_petsc.mesh.mesh import Mesh

Fields: TypeAlias = Expr | Sequence[Expr] | Mapping[str, Expr]
"""A function or an expression, a list of them, or a dictionary that gives them names."""


class Band(NamedTuple):
    """A scalar function or expression, and its name."""

    name: str
    expression: Expr


def bands_of(fields: Fields) -> list[Band]:
    """A band for each scalar, for each entry of a vector, and for each part of a mixed function."""
    if isinstance(fields, Mapping):
        named = [(str(name), field) for name, field in fields.items()]
    else:
        listed = list(fields) if isinstance(fields, list | tuple) else [fields]
        named = [(getattr(field, "name", f"band {i}"), field) for i, field in enumerate(listed, 1)]
    if not named or not all(isinstance(field, Expr) for _, field in named):
        raise TypeError("give a function or a UFL expression, or a list or a dictionary of them.")

    bands = []
    for name, field in named:
        parts = split_mixed(field) if isinstance(field, Function) else [field]
        for number, part in enumerate(parts):
            stem = name if len(parts) == 1 else f"{name}_{number}"
            indices = np.ndindex(part.ufl_shape)
            for entry_name, index in zip(entry_names(stem, part.ufl_shape), indices, strict=True):
                bands.append(Band(entry_name, part[index] if index else part))
    return bands


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of the entries of a value, such as u_x and u_y, or else u_0, u_1 and so on."""
    if not shape:
        return [name]
    labels = [
        list("xyz"[:size]) if size in (2, 3) else list(map(str, range(size))) for size in shape
    ]
    suffixes = (
        "".join(axis[i] for axis, i in zip(labels, index, strict=True))
        for index in np.ndindex(shape)
    )
    return [f"{name}_{suffix}" for suffix in suffixes]


def mesh_of(expressions: Sequence[Expr]) -> Mesh:
    """The one mesh that some expressions belong to."""
    kinds = ufl.classes.FormArgument, ufl.classes.GeometricQuantity
    terminals = [t for expression in expressions for t in extract_type(expression, kinds)]
    meshes = {ufl.domain.extract_unique_domain(terminal).ufl_cargo() for terminal in terminals}
    if len(meshes) != 1:
        raise ValueError(
            f"the fields must belong to one mesh, not to {len(meshes)}; interpolate them into it."
        )
    return meshes.pop()
