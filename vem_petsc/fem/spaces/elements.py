"""Read the ways in which users name an element: this library's, DOLFINx's and Basix's."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import ufl

from vem_petsc.element.families.dg import DG, Real
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.on_curves import CurveDG, CurveLagrange
from vem_petsc.element.families.vem import VEM
from vem_petsc.element.families.vem_n import VEMN
from vem_petsc.element.families.vem_rt import VEMRT
from vem_petsc.element.stabilization import STABILIZATIONS
from vem_petsc.forms.fields import Field
from vem_petsc.symbolic.domain import Placeholder

MAX_DEGREE = 12  # At higher orders, rounding outweighs the gain.

_CONTINUOUS_NAMES = VEM.name, "Lagrange", "P", "Q", "CG"
_DISCONTINUOUS_NAMES = DG.name, "DQ", "DP", "Discontinuous Lagrange"
_HDIV_NAMES = VEMRT.name, "RT", "RTCF", "Raviart-Thomas", "N1div", "N1F"
_HCURL_NAMES = VEMN.name, "N1curl", "RTCE", "Nedelec 1st kind H(curl)", "N1E"
_REAL_NAMES = Real.name, "R", "real"
_TANGENT_FAMILIES = dict.fromkeys(_HDIV_NAMES, VEMRT) | dict.fromkeys(_HCURL_NAMES, VEMN)

ElementLike: TypeAlias = ufl.AbstractFiniteElement | Sequence[object]
"""What a user gives: an element of UFL, a tuple (name, degree, ...), or a list of elements."""

Description = Field | tuple["Description", ...]
"""A parsed element: a field, or a tuple with the parts of a mixed space."""


class Scheme(NamedTuple):
    """The arguments of `functionspace` that adjust the element ("VEM", k)."""

    stabilization: str
    gradient_degree: int | None
    value_degree: int | None


class UFLElement(Placeholder):
    """The element that a space's `ufl_element()` gives. `functionspace` accepts it too.

    Attributes:
        is_mixed: Whether the element joins several, as in Basix. A vector's element does not.
    """

    def __init__(self, description: Description, cell: ufl.Cell = ufl.triangle) -> None:
        self.description = description
        self.is_mixed = not isinstance(description, Field)
        fields = list(fields_of(description))
        if isinstance(description, Field):
            name = description.family.name
            shape = description.shape
        else:
            name = "Mixed"
            shape = (sum(len(field.entries) for field in fields),)

        degree = max(field.family.degree for field in fields)
        is_continuous = all(field.family.is_continuous for field in fields)
        parts = [UFLElement(part, cell) for part in parts_of(description)]
        super().__init__(name, degree, shape, is_continuous, parts, cell)


def spelled(description: Description) -> str:
    """An element as a user would write it for `functionspace`."""
    if not isinstance(description, Field):
        return f"[{', '.join(map(spelled, description))}]"

    family = description.family
    entries = [f'"{family.name}"', str(family.degree)]
    if description.shape and not family.is_tangent:
        entries.append(str(description.shape))
    if description.is_symmetric:
        entries.append("True")
    return f"({', '.join(entries)})"


def parts_of(description: Description) -> tuple[Description, ...]:
    """The parts of a mixed space, or a field's components. Scalars and tangent fields have none."""
    if not isinstance(description, Field):
        return description
    if not description.shape or description.family.is_tangent:
        return ()
    return (Field(description.family, support=description.support),) * description.size


def fields_of(description: Description) -> Iterator[Field]:
    """All the fields, in order."""
    if isinstance(description, Field):
        yield description
    else:
        for part in description:
            yield from fields_of(part)


def describe(element: ElementLike, dim: int, scheme: Scheme) -> Description:
    """Read and check a user's element, for a mesh whose points have `dim` coordinates."""
    if isinstance(element, UFLElement):
        return _in_dimension(element.description, dim)
    if isinstance(element, ufl.AbstractFiniteElement):
        return describe(_from_basix(element), dim, scheme)
    if not isinstance(element, tuple | list) or len(element) == 0:
        raise _unknown(element)

    name = element[0]
    if not isinstance(name, str):
        return tuple(describe(part, dim, scheme) for part in element)
    if not 2 <= len(element) <= 4:
        raise _unknown(element)

    degree = element[1]
    shape = element[2] if len(element) > 2 else None
    is_symmetric = len(element) > 3 and bool(element[3])
    if name in _TANGENT_FAMILIES:
        return _tangent_field(name, degree, shape, is_symmetric, dim)
    if name not in (*_CONTINUOUS_NAMES, *_DISCONTINUOUS_NAMES, *_REAL_NAMES):
        raise _unknown(element)

    checked_shape = _checked_shape(shape, is_symmetric)
    return Field(_scalar_family(name, degree, scheme), checked_shape, is_symmetric)


def _in_dimension(description: Description, dim: int) -> Description:
    """The same element on another mesh. Its tangent fields take that mesh's dimension."""
    if not isinstance(description, Field):
        return tuple(_in_dimension(part, dim) for part in description)
    if description.family.is_tangent:
        return Field(description.family, (dim,))
    return description


def changed(description: Description, change: Callable[[Field], Field]) -> Description:
    """The same element, with a change to each of its fields."""
    if isinstance(description, Field):
        return change(description)
    return tuple(changed(part, change) for part in description)


def on_mesh_of_dimension(field: Field, dim: int) -> Field:
    """The field of the same order and continuity on polygons (2) or on a curve (1)."""
    family = field.family
    if family.is_tangent and dim == 1:
        raise ValueError(
            f'on a submesh of edges, use ("VEM", k) or ("DG", k), not {spelled(field)}.'
        )
    k = family.degree
    if not family.is_global and family.is_on_curve != (dim == 1):
        if dim == 1:
            family = CurveLagrange(k) if family.is_continuous else CurveDG(k)
        else:
            family = VEM(k, STABILIZATIONS[0], None, k) if family.is_continuous else DG(k)
    return Field(family, field.shape, field.is_symmetric)


def _from_basix(element: ufl.AbstractFiniteElement) -> Sequence[object]:
    """An element of `basix.ufl` as a tuple, or a mixed element as the list of its parts."""
    if getattr(element, "is_mixed", False):
        return list(element.sub_elements)
    if getattr(element, "family_name", None) in _TANGENT_FAMILIES and not element.discontinuous:
        return element.family_name, element.degree

    shape = element.reference_value_shape
    if getattr(element, "family_name", None) in _REAL_NAMES:
        return Real.name, 0, shape
    is_blocked = bool(shape and element.sub_elements)
    scalar = element.sub_elements[0] if is_blocked else element
    is_lagrange = getattr(scalar, "family_name", None) in _CONTINUOUS_NAMES
    if not is_lagrange or scalar.reference_value_shape:
        raise _unknown(element)

    name = DG.name if scalar.discontinuous else VEM.name
    return name, scalar.degree, shape, getattr(element, "is_symmetric", False)


def _tangent_field(name: str, degree: object, shape: object, is_symmetric: bool, dim: int) -> Field:
    family = _TANGENT_FAMILIES[name]
    if is_symmetric or shape not in (None, (), (dim,), [dim]):
        raise ValueError(
            f'a function of ("{family.name}", k) is a vector of shape ({dim},) on this mesh, '
            "and takes no other shape; for several, use a list of such elements."
        )
    k = _checked_integer("the order", degree, 1, MAX_DEGREE)
    return Field(family(k), (dim,))


def _scalar_family(name: str, degree: object, scheme: Scheme) -> Family:
    if name in _REAL_NAMES:
        if degree != 0:
            raise ValueError(f'a real number has the degree 0, as in ("Real", 0), not {degree!r}.')
        return Real(0)
    if name in _DISCONTINUOUS_NAMES:
        return DG(0 if degree == 0 else _checked_integer("the degree", degree, 0, MAX_DEGREE))

    stabilization, gradient_degree, value_degree = scheme
    if stabilization not in STABILIZATIONS:
        raise ValueError(f"stabilization must be one of {STABILIZATIONS}, not {stabilization!r}.")
    k = _checked_integer("the order", degree, 1, MAX_DEGREE)
    if gradient_degree is not None:
        gradient_degree = _checked_integer("gradient_degree", gradient_degree, k - 1, k + 8)
    if value_degree is None:
        value_degree = k
    else:
        value_degree = _checked_integer("value_degree", value_degree, 0, k)
    return VEM(k, stabilization, gradient_degree, value_degree)


def _checked_shape(shape: object, is_symmetric: bool) -> tuple[int, ...]:
    if shape is None:
        shape = []
    if not isinstance(shape, tuple | list) or not all(map(_is_positive_integer, shape)):
        raise ValueError(f"the shape must be a tuple of positive integers, as (2,), not {shape!r}.")

    is_square = len(shape) == 2 and shape[0] == shape[1]
    if is_symmetric and not is_square:
        raise ValueError(f"only a square matrix can be symmetric, not the shape {shape}.")
    return tuple(map(int, shape))


def _is_positive_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and int(value) > 0


def _checked_integer(name: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be an integer from {low} to {high}, not {value!r}.")
    return int(value)


def _unknown(element: object) -> ValueError:
    return ValueError(
        'the element must be ("VEM", k) or ("DG", k), perhaps with a shape, ("VEM-RT", k), '
        f'("VEM-N", k), ("Real", 0), or a list of such, not {element!r}.'
    )
