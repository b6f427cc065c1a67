"""The variables of a MATLAB file, and the choice of the two that hold the mesh."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from vem_petsc.errors import MeshError
from vem_petsc.utilities.arrays import Array

ENTRY_COST = 32
"""An entry of a cell array, or a field of a struct, takes the memory of about this many numbers."""

_POINT_NAMES = ("node", "nodes", "vertices", "points", "coordinates", "coords")
_CELL_NAMES = ("elem", "elems", "element", "elements", "cells", "faces")
# The pairs of names in order of preference. The customary pairs come first, so that a stray
# variable of another convention is not taken.
_NAME_PAIRS = [
    ("node", "elem"),
    ("node", "element"),
    ("nodes", "elems"),
    ("nodes", "elements"),
    ("vertices", "elements"),
    ("vertices", "cells"),
    ("vertices", "faces"),
    ("points", "cells"),
    *itertools.product(_POINT_NAMES, _CELL_NAMES),
]

Scope = tuple[str, ...]
"""The names of the nested structs that hold a variable. The file's top level is ()."""


class Variable(NamedTuple):
    """A variable or a field of a struct. Its value stays in the file until `read` is called."""

    scope: Scope
    name: str
    read: Callable[[], Array]


class MeshArrays(NamedTuple):
    """The values of the two chosen variables, with a note if the choice was ambiguous."""

    points: Array
    cells: Array
    notes: list[str]


def choose_mesh(variables: Iterable[Variable]) -> MeshArrays:
    """Read the points and the cells from the outermost scope that has both.

    If no scope has both, each variable is taken from the outermost scope that has it.
    """
    scopes = _by_scope(variables)
    complete_scopes = [scope for scope, members in scopes.items() if _has_mesh(members)]

    if complete_scopes:
        visible = scopes[complete_scopes[-1]]
    else:
        visible = {}
        for members in scopes.values():
            visible.update(members)
    names = _choose_names(visible)

    notes = []
    for name in names:
        depth = len(visible[name].scope)
        holders = complete_scopes or [scope for scope in scopes if name in scopes[scope]]
        alternatives = [".".join(scope) for scope in holders if len(scope) == depth]
        if len(alternatives) > 1:
            notes.append(f"took the last of the structs {', '.join(alternatives)}")

    points_name, cells_name = names
    return MeshArrays(visible[points_name].read(), visible[cells_name].read(), notes)


def _by_scope(variables: Iterable[Variable]) -> dict[Scope, dict[str, Variable]]:
    """The variables of each scope by their names in lower case. The outermost scopes come last."""

    def precedence(variable: Variable) -> tuple[int, bool]:
        return -len(variable.scope), variable.name.islower()  # `node` replaces `Node`.

    scopes: dict[Scope, dict[str, Variable]] = {}
    for variable in sorted(variables, key=precedence):
        scopes.setdefault(variable.scope, {})[variable.name.lower()] = variable
    return scopes


def _has_mesh(members: dict[str, Variable]) -> bool:
    has_points = any(name in members for name in _POINT_NAMES)
    has_cells = any(name in members for name in _CELL_NAMES)
    return has_points and has_cells


def _choose_names(variables: dict[str, Variable]) -> tuple[str, str]:
    """The name of the points, and that of the cells."""
    for points_name, cells_name in _NAME_PAIRS:
        if points_name in variables and cells_name in variables:
            return points_name, cells_name
    raise MeshError(
        "a mesh needs the variables node and elem, or vertices and elements; the file has "
        f"{', '.join(variables) or 'none'}."
    )
