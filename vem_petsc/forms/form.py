"""A compiled form: its integrals, each with its region and its integrand in each chart."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms import measures
from vem_petsc.forms.degrees.selection import Degrees, DegreeSelector
from vem_petsc.forms.derivatives import gateaux
from vem_petsc.forms.derivatives.multilinear import Multilinear
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space
from vem_petsc.forms.integrands.actions import Roles
from vem_petsc.forms.integrands.integrand import Integrand, split_load, split_uncoupled
from vem_petsc.forms.regions import Region
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import warn
from vem_petsc.porting.advice import NOT_COMPILED, Unavailable
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf, substitute_all
from vem_petsc.symbolic.translation import signature
from vem_petsc.utilities.arrays import Array, group_rows
from vem_petsc.utilities.cache import Cache

_CACHED_INTEGRANDS = 12  # How many a mesh keeps compiled. Each keeps its functions alive.


@dataclass(frozen=True)
class Integral:
    """An integrand and a rule for each chart, over this rank's part of a region.

    Attributes:
        degree: The user's degree of the quadrature, if any.
        stabilization: The factor of its stabilisation.
    """

    region: Region
    integrands: dict[int, Integrand]
    rules: dict[int, DegreeSelector]
    degree: int | None
    stabilization: float

    @property
    def equations(self) -> set[int]:
        """The components of the test function that it has."""
        return {slots[0].component for each in self.integrands.values() for slots in each.blocks}

    @property
    def is_zero(self) -> bool:
        """Whether it has no terms."""
        return not any(each.slots for each in self.integrands.values())

    def with_integrands(self, change: Callable[[Integrand], Integrand]) -> "Integral":
        """The integral of changed integrands, with the same projections and quadrature."""
        integrands = {chart: change(each) for chart, each in self.integrands.items()}
        return dataclasses.replace(self, integrands=integrands)


@dataclass(frozen=True)
class DegreeGroup:
    """A part of an integral, on which each chart has one set of degrees."""

    region: Region
    integrands: dict[int, Integrand]
    degrees: dict[int, Degrees]


def common_pieces(integrals: Sequence[Integral], region: Region) -> Iterator[list[DegreeGroup]]:
    """Cut a region of several integrals so that each has one ℓ and one quadrature in a piece."""

    def pieces(part: Region, choices: dict[int, Array]) -> list[DegreeGroup]:
        return [
            DegreeGroup(
                part,
                each.integrands,
                {c: each.rules[c].record(*own[i]) for c, own in choices.items()},
            )
            for i, each in enumerate(integrals)
        ]

    choices = {chart: [each.rules[chart]() for each in integrals] for chart in region.charts}
    if all(choice.shape[1] == 1 for own in choices.values() for choice in own):
        yield pieces(region, {chart: np.hstack(own).T.tolist() for chart, own in choices.items()})
        return
    charts = region.geometry.cells.charts
    degrees = np.empty((len(integrals), 2, len(charts)), np.int64)
    for chart, own in choices.items():
        for row, choice in zip(degrees, own, strict=True):
            np.copyto(row, choice, where=charts == chart)
    degrees = degrees[:, :, region.cells]
    for rows in group_rows(degrees.reshape(2 * len(integrals), -1).T):
        yield pieces(region.take(rows), dict.fromkeys(choices, degrees[:, :, rows[0]].tolist()))


class Form:
    """A UFL form, ready to be assembled any number of times. Make one with `fem.form`.

    Attributes:
        rank: 0 for a functional, 1 for a linear form, 2 for a bilinear form.
        function_spaces: The spaces of the test and the trial function.
        mesh: The mesh.
    """

    dtype = np.dtype(float)

    code = Unavailable(NOT_COMPILED)
    module = Unavailable(NOT_COMPILED)
    ufcx_form = Unavailable(NOT_COMPILED)
    integral_types = Unavailable(NOT_COMPILED)
    num_integrals = Unavailable(NOT_COMPILED)

    # If a problem has joined a list of forms into this one, the spaces of that list.
    listed_spaces: Sequence[Any] | None = None

    def __init__(
        self,
        form: Any,
        unknowns: Sequence[DiscreteFunction] = (),
        coefficients: Sequence[DiscreteFunction] = (),
    ) -> None:
        if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
            raise FormError(f"expected a UFL form, such as f * ufl.dx, not {type(form).__name__}.")
        arguments = form.arguments()
        parts = form.integrals() if isinstance(form, ufl.Form) else ()
        if [argument.number() for argument in arguments] not in ([], [0], [0, 1]):
            raise FormError(
                "a form may have a test function, or a test and a trial function. Part one on a "
                "ufl.MixedFunctionSpace with ufl.extract_blocks."
            )
        self.ufl_form = form
        self.rank = len(arguments)
        self.function_spaces = [argument.ufl_function_space() for argument in arguments]
        self.mesh: Mesh = _only_mesh(
            [each.ufl_domain() for each in (*parts, *self.function_spaces)]
        )
        for space in self.function_spaces:
            if not isinstance(space, Space):
                raise FormError("a test or trial function must be of a fem.functionspace.")
        self.families = [space.families for space in self.function_spaces]

        groups: dict[Hashable, list[Any]] = {}
        for part in parts:
            steps = gateaux.steps_of(part.integrand())
            key = measures.measure_key(part), *(step.key for step in steps)
            groups.setdefault(key, []).append(part)
        roles = Roles(unknowns, coefficients)
        self.integrals = [i for group in groups.values() for i in self._compile(group, roles)]
        self.passes = 0  # Full assemblies so far. From the second on, its batches are cached.

    @property
    def integrands(self) -> list[Integrand]:
        """The integrands of all its integrals, in all charts."""
        return [each for integral in self.integrals for each in integral.integrands.values()]

    @property
    def inputs(self) -> list[DiscreteFunction | Parameter]:
        """The functions and constants that the form reads."""
        sources = dict.fromkeys(s for each in self.integrands for s in each.program.inputs)
        sources |= dict.fromkeys(f for each in self.integrands for f, _ in each.operands)
        return [source for source in sources if isinstance(source, DiscreteFunction | Parameter)]

    @property
    def needs_halo(self) -> bool:
        """Whether it reaches into the cells of other ranks."""
        return any(each.region.geometry is not self.mesh.geometry for each in self.integrals)

    def pieces(self) -> Iterator[DegreeGroup]:
        """The integrals, cut into pieces in each of which a chart has one ℓ and one quadrature."""
        return (piece for each in self.integrals for (piece,) in common_pieces([each], each.region))

    def following(self, operator: Sequence[Integral]) -> "Form":
        """This linear form, with ∇v projected as the `operator` does it."""
        in_cells = [integral for integral in operator if integral.region.measure == "dx"]
        is_fixed = any(integral.degree is not None for integral in self.integrals)

        def follow(integral: Integral) -> Integral:
            blocks = [terms for i in integral.integrands.values() for terms in i.blocks.values()]
            has_gradient = any({*terms} - {(VALUE,)} for terms in blocks)
            is_operator = any(integral is each for each in in_cells)
            if integral.region.measure != "dx" or not has_gradient or is_operator:
                return integral
            same = [each for each in in_cells if each.equations & integral.equations]
            rules = {
                chart: rule.following([(i.region.cells, i.rules[chart]) for i in same], is_fixed)
                for chart, rule in integral.rules.items()
            }
            return dataclasses.replace(integral, rules=rules)

        return self.of([follow(integral) for integral in self.integrals])

    def of(self, integrals: Sequence[Integral]) -> "Form":
        """A form with the same arguments, made of other integrals."""
        form = copy.copy(self)
        form.integrals = list(integrals)
        return form

    def transformed(
        self, change: Callable[[Multilinear], Multilinear], spaces: Sequence[Space]
    ) -> "Form":
        """A form on some spaces that follows from this one, with its projections and quadrature."""

        def changed(integral: Integral) -> Integral:
            in_cells = integral.region.measure == "dx"
            return integral.with_integrands(
                lambda each: change(Multilinear.of(each, in_cells)).integrand()
            )

        form = self.of([each for each in map(changed, self.integrals) if not each.is_zero])
        form.rank = len(spaces)
        form.function_spaces = list(spaces)
        form.families = [space.families for space in spaces]
        return form

    def enriched(
        self, space: Space, unknown: tuple[DiscreteFunction, DiscreteFunction] | None = None
    ) -> "Form":
        """The same form on a space of the next order. It has no UFL form.

        Args:
            space: The new space of its test and trial functions.
            unknown: For a residual, its unknown and the function that is to take its place.
        """

        def move(symbol: Symbol) -> Node | None:
            if isinstance(source := symbol.source, Argument):
                return leaf(dataclasses.replace(symbol, source=Argument(source.number, space)))
            if unknown is not None and source is unknown[0]:
                return leaf(dataclasses.replace(symbol, source=unknown[1]))
            return None

        form = self.of([])
        roles = Roles(unknown[1:] if unknown else ())
        form.ufl_form = None
        form.passes = 0
        form.function_spaces = [space] * self.rank
        form.families = [space.families] * self.rank
        for each in self.integrals:
            nodes = substitute_all((i.node for i in each.integrands.values()), move)
            degree = None if each.degree is None else each.degree + 2
            settings = degree, each.stabilization
            split = form._split(nodes, each.region, roles, *settings)
            form.integrals.append(Integral(each.region, *split, *settings))
        return form

    def _compile(self, parts: list[ufl.Integral], roles: Roles) -> list[Integral]:
        if gateaux.steps_of(parts[0].integrand()):
            return self._differentiate(parts, roles)
        region = measures.region_of(self.mesh, parts[0])
        # By default, functionals are not stabilised and other forms are.
        degree = measures.quadrature_degree(parts[0])
        default = min(self.rank, 1)
        factor = (measures.stabilization(parts[0], default) if region.measure == "dx" else 0) or 0
        expressions = tuple(part.integrand() for part in parts)
        # UFL takes spaces with different settings as equal, so the key has their ids. The cache
        # entry keeps these objects alive, or their ids could be reused.
        objects = *self.function_spaces, *roles.unknowns, None, *roles.coefficients
        key = (
            *map(signature, expressions),
            region.measure,
            *region.charts,
            degree,
            factor,
            *map(id, objects),
        )

        def compiled() -> tuple[Any, list[Any]]:
            nodes = [region.integrand(expressions, self.mesh, chart) for chart in region.charts]
            groups = self._groups(nodes, degree)
            return objects, [self._split(each, region, roles, degree, factor) for each in groups]

        recent: Cache[Any] = self.mesh.geometry.kept(Form, lambda: Cache(_CACHED_INTEGRANDS))
        found = recent.get(key, compiled)[1]
        return [Integral(region, integrands, rules, degree, factor) for integrands, rules in found]

    def _differentiate(self, parts: list[ufl.Integral], roles: Roles) -> list[Integral]:
        """Compile what stands under the derivatives of some integrals, and then take those."""
        chain = gateaux.Chain(parts)
        if any(step.is_zero for step in chain.steps):
            return []
        if (step := chain.first_indiscrete) is not None:
            operand = Form(chain.before(step), *roles)
            gateaux.check_unstabilized(chain.steps[step], operand.integrands)
            return Form(chain.expanded(step), *roles).integrals
        chain.check_arguments(self.rank)
        form = Form(chain.before(0), *roles).transformed(chain, self.function_spaces)
        if chain.is_unstabilized_hessian and any(map(gateaux.lacks_stiffness, form.integrands)):
            warn(self.mesh.comm, gateaux.SINGULAR_HESSIAN)
        return form.integrals

    def _split(
        self,
        nodes: Sequence[Node],
        region: Region,
        roles: Roles,
        degree: int | None,
        factor: float,
    ) -> tuple[dict[int, Integrand], dict[int, DegreeSelector]]:
        """The blocks and the rule of an expression in each chart."""
        geometry = self.mesh.geometry
        integrands = {}
        rules = {}
        scale = factor if region.measure == "dx" else None
        for chart, node in zip(region.charts, nodes, strict=True):
            metric = geometry.metrics[chart % len(geometry.metrics)]
            integrands[chart] = Integrand.of(node, self.function_spaces, roles, metric, scale)
            rules[chart] = DegreeSelector(
                integrands[chart], geometry, chart, region.measure, degree
            )
        return integrands, rules

    def _groups(self, nodes: list[Node], degree: int | None) -> Iterator[Sequence[Node]]:
        """The parts of an integrand, in each chart, that get degrees of their own."""
        for group in split_uncoupled(nodes, self.function_spaces[0]) if self.rank else [nodes]:
            # Integrate the load apart: its higher degree would make action(a, w) differ from the
            # matrix times w.
            if self.rank == 1 and degree is None:
                held, free = zip(*map(split_load, group), strict=True)
                yield from [group] if {ZERO} in ({*held}, {*free}) else [held, free]
            else:
                yield group


def _only_mesh(domains: list[Any]) -> Mesh:
    meshes = {getattr(domain, "mesh", None) for domain in domains}
    if not meshes:
        raise FormError("the form is empty; for a zero, use fem.Constant(msh, 0.0).")
    if len(meshes) > 1 or None in meshes:
        raise FormError("the form's functions and measures must belong to one vem_petsc mesh.")
    return meshes.pop()  # type: ignore[return-value]
