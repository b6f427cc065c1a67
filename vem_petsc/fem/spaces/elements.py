"""Read the ways in which users name an element: ours, DOLFINx's and Basix's."""

import numbers
from collections.abc import Iterator
from typing import Any

import ufl

from vem_petsc.element.families.dg import DG
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.vem import VEM
from vem_petsc.element.families.vem_n import VEMN
from vem_petsc.element.families.vem_rt import VEMRT
from vem_petsc.element.stabilization import STABILIZATIONS
from vem_petsc.forms.fields import Field
from vem_petsc.symbolic.domain import Placeholder

MAX_DEGREE = 12
_CONTINUOUS = VEM.name, "Lagrange", "P", "Q", "CG"
_DISCONTINUOUS = DG.name, "DQ", "DP", "Discontinuous Lagrange"
_FLUXES = VEMRT.name, "RT", "RTCF", "Raviart-Thomas", "N1div", "N1F"
_CIRCULATIONS = VEMN.name, "N1curl", "RTCE", "Nedelec 1st kind H(curl)", "N1E"
_TANGENT = dict.fromkeys(_FLUXES, VEMRT) | dict.fromkeys(_CIRCULATIONS, VEMN)

Description = Field | tuple["Description", ...]
"""A field, or the parts of a mixed space."""


class UFLElement(Placeholder):
    """What `ufl_element()` gives. `functionspace` takes it too."""

    def __init__(self, description: Description) -> None:
        self.description = description
        fields = list(fields_of(description))
        degree = max(field.family.degree for field in fields)
        is_continuous = all(field.family.is_continuous for field in fields)
        parts = [UFLElement(part) for part in parts_of(description)]
        if isinstance(description, Field):
            name = description.family.name
            shape = description.shape
        else:
            name = "Mixed"
            shape = (sum(len(field.entries) for field in fields),)
        super().__init__(name, degree, shape, is_continuous, parts)


def spelled(description: Description) -> str:
    """An element as a user would give it to `functionspace`."""
    if not isinstance(description, Field):
        return f"[{', '.join(map(spelled, description))}]"
    family = description.family
    shape = description.shape
    rest = (
        f", {shape}" * (bool(shape) and not family.is_tangent) + ", True" * description.is_symmetric
    )
    return f'("{family.name}", {family.degree}{rest})'


def parts_of(description: Description) -> tuple[Description, ...]:
    """The parts of a mixed space, or the components of a field that is not a tangent one."""
    if not isinstance(description, Field):
        return description
    has_components = description.shape and not description.family.is_tangent
    return (Field(description.family),) * description.size if has_components else ()


def fields_of(description: Description) -> Iterator[Field]:
    """All the fields, in order."""
    if isinstance(description, Field):
        yield description
    else:
        yield from (field for part in description for field in fields_of(part))


def describe(element: Any, dim: int, **settings: Any) -> Description:
    """What a user's element is in `dim` dimensions, given `functionspace`'s other arguments."""
    if isinstance(element, UFLElement):
        return _in_dimension(element.description, dim)
    if isinstance(element, ufl.AbstractFiniteElement):
        return describe(_from_basix(element), dim, **settings)
    is_sequence = isinstance(element, tuple | list) and len(element) > 0
    if is_sequence and not isinstance(element[0], str):
        return tuple(describe(part, dim, **settings) for part in element)
    if not is_sequence or not 2 <= len(element) <= 4:
        raise _unknown(element)

    entries: list[Any] = [*element, None, None]
    name, degree, shape, is_symmetric = entries[:4]
    if name in _TANGENT:
        family = _TANGENT[name]
        if is_symmetric or shape not in (None, (), (dim,), [dim]):
            raise ValueError(
                f'a function of ("{family.name}", k) is a vector of shape ({dim},) on this mesh, '
                "and takes no other shape; for several, use a list of such elements."
            )
        return Field(family(_in_range("the order", degree, 1, MAX_DEGREE)), (dim,))
    if name not in (*_CONTINUOUS, *_DISCONTINUOUS):
        raise _unknown(element)
    shape = [] if shape is None else shape
    is_shape = isinstance(shape, tuple | list)
    if not is_shape or not all(isinstance(n, numbers.Integral) and int(n) > 0 for n in shape):
        raise ValueError(f"the shape must be a tuple of positive integers, as (2,), not {shape!r}.")
    if is_symmetric and (len(shape) != 2 or shape[0] != shape[1]):
        raise ValueError(f"only a square matrix can be symmetric, not the shape {shape}.")
    return Field(_family(name, degree, **settings), tuple(map(int, shape)), bool(is_symmetric))


def _in_dimension(description: Description, dim: int) -> Description:
    """The same element on another mesh, whose dimension its tangent fields take."""
    if not isinstance(description, Field):
        return tuple(_in_dimension(part, dim) for part in description)
    return Field(description.family, (dim,)) if description.family.is_tangent else description


def _from_basix(element: Any) -> Any:
    """An element of `basix.ufl` as a tuple, or a list for a mixed one."""
    if getattr(element, "is_mixed", False):
        return list(element.sub_elements)
    shape = element.reference_value_shape
    if getattr(element, "family_name", None) in _TANGENT and not element.discontinuous:
        return element.family_name, element.degree
    scalar = element.sub_elements[0] if shape and element.sub_elements else element
    if getattr(scalar, "family_name", None) not in _CONTINUOUS or scalar.reference_value_shape:
        raise _unknown(element)
    name = DG.name if scalar.discontinuous else VEM.name
    return name, scalar.degree, shape, getattr(element, "is_symmetric", False)


def _family(
    name: str,
    degree: int,
    stabilization: str,
    gradient_degree: int | None,
    value_degree: int | None,
) -> Family:
    if name in _DISCONTINUOUS:
        return DG(0 if degree == 0 else _in_range("the degree", degree, 0, MAX_DEGREE))
    if stabilization not in STABILIZATIONS:
        raise ValueError(f"stabilization must be one of {STABILIZATIONS}, not {stabilization!r}.")
    k = _in_range("the order", degree, 1, MAX_DEGREE)
    if gradient_degree is not None:
        gradient_degree = _in_range("gradient_degree", gradient_degree, k - 1, k + 8)
    value_degree = k if value_degree is None else _in_range("value_degree", value_degree, 0, k)
    return VEM(k, stabilization, gradient_degree, value_degree)


def _in_range(name: str, value: int, low: int, high: int) -> int:
    if not isinstance(value, numbers.Integral) or not low <= value <= high:
        raise ValueError(f"{name} must be an integer from {low} to {high}, not {value!r}.")
    return int(value)


def _unknown(element: Any) -> ValueError:
    return ValueError(
        'the element must be ("VEM", k) or ("DG", k), perhaps with a shape, ("VEM-RT", k), '
        f'("VEM-N", k), or a list of such, not {element!r}.'
    )
