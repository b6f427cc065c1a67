"""A compiled form: its integrals, each with its cells or sides and its integrand in each chart."""

import copy
import dataclasses
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from vem_petsc.arrays import Array, group_rows
from vem_petsc.element.projectors import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms.degrees import Degrees, Rule
from vem_petsc.forms.expression import measure, scalar_node
from vem_petsc.forms.fields import Field, Parameter, Space
from vem_petsc.forms.integrand import Integrand, split_load
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.symbolic.graph import ZERO, Node

_MAX_QUADRATURE_DEGREE = 100


@dataclass(frozen=True)
class Integral:
    """An integrand and a rule for each chart, over this rank's `entities`: cells or sides."""

    on_sides: bool
    entities: Array
    integrands: list[Integrand]
    rules: list[Rule]


@dataclass(frozen=True)
class Piece:
    """The part of an integral over some `entities`, on which each chart has one set of degrees."""

    on_sides: bool
    entities: Array
    integrands: list[Integrand]
    degrees: list[Degrees]

    @staticmethod
    def of(integral: Integral, rows: Array | slice, choices: Sequence[Array]) -> "Piece":
        """Over some of the entities, with ℓ and the quadrature's degree for each chart."""
        pairs = zip(integral.rules, choices, strict=True)
        degrees = [rule.record(*choice.tolist()) for rule, choice in pairs]
        return Piece(integral.on_sides, integral.entities[rows], integral.integrands, degrees)


class Form:
    """A UFL form, ready to be assembled any number of times. Make one with `fem.form`.

    Attributes:
        rank: 0 for a functional, 1 for a linear form, 2 for a bilinear form.
        function_spaces: The spaces of the test and the trial function.
        mesh: The mesh.
    """

    def __init__(self, form: Any, unknowns: Sequence[Field] = ()) -> None:
        if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
            raise FormError(f"expected a UFL form, such as f * ufl.dx, not {type(form).__name__}.")
        arguments, parts = form.arguments(), form.integrals() if isinstance(form, ufl.Form) else ()
        if [argument.number() for argument in arguments] not in ([], [0], [0, 1]):
            raise FormError("a form may have a test function, or a test and a trial function.")
        self.ufl_form, self.rank = form, len(arguments)
        self.function_spaces = [argument.ufl_function_space() for argument in arguments]
        self.mesh: Mesh = _only_mesh(
            [each.ufl_domain() for each in (*parts, *self.function_spaces)]
        )
        for space in self.function_spaces:
            if not isinstance(space, Space):
                raise FormError("a test or trial function must be of a fem.functionspace.")
        self.families = [space.family for space in self.function_spaces]

        groups: dict[tuple[Any, ...], list[Any]] = {}
        for part in parts:
            tags = part.subdomain_data() if part.subdomain_id() != "everywhere" else None
            key = _is_on_sides(part), part.subdomain_id(), id(tags), _quadrature_degree(part)
            groups.setdefault(key, []).append(part)
        self.integrals = [i for group in groups.values() for i in self._compile(group, unknowns)]
        self.passes = 0

    @property
    def inputs(self) -> list[Field | Parameter]:
        """The functions and constants that the form reads."""
        programs = [each.program for integral in self.integrals for each in integral.integrands]
        sources = dict.fromkeys(source for program in programs for source in program.inputs)
        return [source for source in sources if isinstance(source, Field | Parameter)]

    def pieces(self) -> Iterator[Piece]:
        """The integrals, cut into pieces in each of which a chart has one ℓ and one quadrature."""
        cells = self.mesh.geometry.cells
        for integral in self.integrals:
            choices = [rule() for rule in integral.rules]
            if all(choice.shape[1] == 1 for choice in choices):
                yield Piece.of(integral, slice(None), [choice[:, 0] for choice in choices])
                continue
            degrees = np.empty((len(cells), 2), np.int64)
            for chart, choice in enumerate(choices):
                np.copyto(degrees, choice.T, where=cells.charts[:, None] == chart)
            entities = integral.entities
            degrees = degrees[cells.polygons.owners[entities] if integral.on_sides else entities]
            for rows in group_rows(degrees):
                yield Piece.of(integral, rows, [degrees[rows[0]]] * len(choices))

    def following(self, operator: Sequence[Integral]) -> "Form":
        """This load, projecting ∇v as some integrals do in their cells; see `Rule.following`."""
        leaders = [integral for integral in operator if not integral.on_sides]
        parts = self.ufl_form.integrals() if self.integrals else ()
        is_fixed = any("quadrature_degree" in part.metadata() for part in parts)

        def follow(integral: Integral) -> Integral:
            has_gradient = any({*each.coefficients} - {(VALUE,)} for each in integral.integrands)
            if integral.on_sides or not has_gradient or any(integral is each for each in leaders):
                return integral
            rules = [
                rule.following([(each.entities, each.rules[chart]) for each in leaders], is_fixed)
                for chart, rule in enumerate(integral.rules)
            ]
            return dataclasses.replace(integral, rules=rules)

        form = copy.copy(self)
        form.integrals = [follow(integral) for integral in self.integrals]
        return form

    def _compile(self, parts: list[ufl.Integral], unknowns: Sequence[Field]) -> list[Integral]:
        on_sides, degree, nodes = _is_on_sides(parts[0]), _quadrature_degree(parts[0]), []
        geometry = self.mesh.geometry
        for metric in geometry.metrics:
            terms = (scalar_node(part.integrand(), self.mesh, metric, on_sides) for part in parts)
            nodes.append(sum(terms, ZERO) * measure(metric, on_sides))
        groups: list[Sequence[Node]] = [nodes]
        # Integrate the load apart: its higher degree would part action(a, w) from the matrix.
        if self.rank == 1 and degree is None:
            held, free = zip(*map(split_load, nodes), strict=True)
            groups = groups if {ZERO} in ({*held}, {*free}) else [held, free]
        entities, integrals = _entities(self.mesh, parts[0], on_sides), []
        for group in groups:
            integrands = [Integrand(node, self.families, unknowns) for node in group]
            rules = [
                Rule(each, geometry, chart, on_sides, degree)
                for chart, each in enumerate(integrands)
            ]
            integrals.append(Integral(on_sides, entities, integrands, rules))
        return integrals


def _only_mesh(domains: list[Any]) -> Mesh:
    meshes = {getattr(domain, "mesh", None) for domain in domains}
    if not meshes:
        raise FormError("the form is empty; for a zero, use fem.Constant(msh, 0.0).")
    if len(meshes) > 1 or None in meshes:
        raise FormError("the form's functions and measures must belong to one vem_petsc mesh.")
    return meshes.pop()  # type: ignore[return-value]


def _is_on_sides(part: ufl.Integral) -> bool:
    kind = part.integral_type()
    if kind not in ("cell", "exterior_facet"):
        name = ufl.measure.integral_type_to_measure_name[kind]
        raise FormError(f"{kind} integrals ({name}) are not supported; use dx or ds.")
    return kind == "exterior_facet"


def _quadrature_degree(part: ufl.Integral) -> int | None:
    metadata = part.metadata()
    if metadata.get("quadrature_rule", "default") != "default":
        raise FormError(f"quadrature_rule {metadata['quadrature_rule']!r} is not supported.")
    degree = metadata.get("quadrature_degree")
    if degree is not None and degree not in range(_MAX_QUADRATURE_DEGREE + 1):
        raise FormError(f"quadrature_degree must be 0 to {_MAX_QUADRATURE_DEGREE}, not {degree!r}.")
    return degree


def _entities(msh: Mesh, part: ufl.Integral, on_sides: bool) -> Array:
    topology, value, tags = msh.topology, part.subdomain_id(), part.subdomain_data()
    dim, name = (1, "ds") if on_sides else (2, "dx")
    is_chosen = topology.is_exterior if on_sides else np.ones(len(topology.index_map(2)), bool)
    if isinstance(value, numbers.Integral):
        if not isinstance(tags, MeshTags) or tags.topology is not topology or tags.dim != dim:
            raise FormError(
                f"{name}({value}) needs tags of dimension {dim} on this mesh: "
                f'{name} = ufl.Measure("{name}", domain=msh, subdomain_data=tags).'
            )
        is_tagged = np.zeros_like(is_chosen)
        is_tagged[tags.find(int(value))] = True
        is_chosen = is_chosen & is_tagged
        tagged, chosen = reduce(msh.comm, [is_tagged.sum(), is_chosen.sum()])
        if not tagged:
            known = np.unique(np.concatenate(msh.comm.allgather(np.unique(tags.values))))
            raise FormError(f"{name}({value}): no tag has this id; the tags are {known.tolist()}.")
        if not chosen:
            warn(msh.comm, f"ds({value}) is empty: the edges with this tag are all interior.")
    return np.flatnonzero(is_chosen[topology.side_edges] if on_sides else is_chosen)
