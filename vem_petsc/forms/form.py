"""A compiled form, which is a list of integrals."""

import copy
import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
import ufl

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms import measures
from vem_petsc.forms.compilation import Compiler
from vem_petsc.forms.degrees.selection import DegreeSelector
from vem_petsc.forms.derivatives import gateaux
from vem_petsc.forms.derivatives.multilinear import Multilinear
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space, is_variable
from vem_petsc.forms.integrals import DegreeGroup, Integral, common_degree_groups
from vem_petsc.forms.integrands.actions import Roles
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.forms.lifting import host_of, lifted, meshes_of
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import warn
from vem_petsc.porting.advice import NOT_COMPILED, Unavailable
from vem_petsc.symbolic.graph import Node, Symbol, leaf, substitute_all
from vem_petsc.utilities.cache import cached


class _Origin:
    """The identity that a form shares with all the forms that are made of it by `Form.of`."""


@cached
def pending_loads(geometry: CellGeometry) -> weakref.WeakSet[_Origin]:
    """The origins of the linear forms on some cells that are compiled, but not yet assembled."""
    return weakref.WeakSet()


class Form:
    """A UFL form, ready to be assembled any number of times. Make one with `fem.form`.

    Args:
        form: The UFL form.
        unknowns: The functions that a problem solves for.
        coefficients: The functions that a problem's matrix reads.

    Attributes:
        rank: 0 for a functional, 1 for a linear form, 2 for a bilinear form.
        function_spaces: The spaces of the test and the trial function.
        mesh: The mesh on which the form is assembled. With submeshes, it may be their parent.
    """

    dtype = np.dtype(float)

    code = Unavailable(NOT_COMPILED)
    module = Unavailable(NOT_COMPILED)
    ufcx_form = Unavailable(NOT_COMPILED)
    integral_types = Unavailable(NOT_COMPILED)
    num_integrals = Unavailable(NOT_COMPILED)

    # The spaces of the separate forms, if a problem has made this form by joining a list of forms.
    listed_spaces: Sequence[ufl.FunctionSpace] | None = None

    _on_root: "Form | None" = None

    def __init__(
        self,
        form: ufl.Form | ufl.ZeroBaseForm,
        unknowns: Sequence[DiscreteFunction] = (),
        coefficients: Sequence[DiscreteFunction] = (),
    ) -> None:
        if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
            raise FormError(f"expected a UFL form, such as f * ufl.dx, not {type(form).__name__}.")
        arguments = form.arguments()
        if [argument.number() for argument in arguments] not in ([], [0], [0, 1]):
            raise FormError(
                "a form may have a test function, or a test and a trial function. Part one on a "
                "ufl.MixedFunctionSpace with ufl.extract_blocks."
            )
        self.ufl_form = form
        meshes = meshes_of(form)
        self.mesh = host_of(meshes)
        if meshes != {self.mesh}:
            form = lifted(form)
            unknowns = [function.lifted for function in unknowns]
            coefficients = [function.lifted for function in coefficients]

        ufl_integrals = form.integrals() if isinstance(form, ufl.Form) else ()
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        if not all(isinstance(space, Space) for space in spaces):
            raise FormError("a test or trial function must be of a fem.functionspace.")
        self.rank = len(spaces)
        self.function_spaces = spaces
        self.families = [space.families for space in spaces]
        # The number of full assemblies so far. From the second on, the batches are cached.
        self.passes = 0
        self.origin = _Origin()
        if self.rank == 1:
            pending_loads(self.mesh.geometry).add(self.origin)

        roles = Roles(unknowns, coefficients)
        compiler = Compiler(self.mesh, spaces, roles)
        self.integrals: list[Integral] = []
        for summands in _group_summands(ufl_integrals):
            if gateaux.steps_of(summands[0].integrand()):
                self.integrals += self._compile_derivative(summands, roles)
            else:
                self.integrals += compiler.compile(summands)

    @property
    def integrands(self) -> list[Integrand]:
        """The integrands of all the integrals, in all charts."""
        integrands: list[Integrand] = []
        for integral in self.integrals:
            integrands += integral.integrands.values()
        return integrands

    @property
    def inputs(self) -> list[DiscreteFunction | Parameter]:
        """The functions and constants that the form reads, and those that move its mesh."""
        integrands = self.integrands
        sources: list[object] = []
        for integrand in integrands:
            sources += integrand.program.inputs
        for integrand in integrands:
            sources += [operand.function for operand in integrand.operands]
        sources += self.mesh.geometry.embedding.motion.inputs

        distinct = dict.fromkeys(sources)
        return [source for source in distinct if is_variable(source)]

    @property
    def changeable_selectors(self) -> list[DegreeSelector]:
        """The selectors whose degrees depend on a constant, and so may change."""
        selectors = (item for integral in self.integrals for item in integral.selectors.values())
        return [selector for selector in selectors if selector.may_change]

    @property
    def needs_halo(self) -> bool:
        """Whether the form needs the neighbouring cells of other ranks."""
        geometries = (integral.region.geometry for integral in self.integrals)
        return any(geometry is not self.mesh.geometry for geometry in geometries)

    def on(self, msh: Mesh) -> "Form":
        """The same form, assembled on its own mesh or on the root of that. Collective."""
        if msh is self.mesh:
            return self
        if self._on_root is None:
            self._on_root = Form(lifted(self.ufl_form))
        return self._on_root

    def pieces(self) -> Iterator[DegreeGroup]:
        """The integrals, divided into groups of cells with one ℓ and one quadrature per chart."""
        for integral in self.integrals:
            for (group,) in common_degree_groups([integral], integral.region):
                yield group

    def following(self, operator: Sequence[Integral]) -> "Form":
        """This linear form, with ∇v projected to the same degree ℓ as in an operator."""
        in_cells = [integral for integral in operator if integral.region.measure == "dx"]
        is_quadrature_fixed = any(integral.degree is not None for integral in self.integrals)

        def follow(load: Integral) -> Integral:
            is_operator = any(load is integral for integral in in_cells)
            if load.region.measure != "dx" or is_operator or not _has_test_derivative(load):
                return load

            leaders = [integral for integral in in_cells if integral.equations & load.equations]
            selectors = {}
            for chart, selector in load.selectors.items():
                followed = [(leader.region.cells, leader.selectors[chart]) for leader in leaders]
                selectors[chart] = selector.following(followed, is_quadrature_fixed)
            return load.with_selectors(selectors)

        return self.of([follow(integral) for integral in self.integrals])

    def of(self, integrals: Sequence[Integral]) -> "Form":
        """A form with the same arguments, made of other integrals."""
        form = copy.copy(self)
        form.integrals = list(integrals)
        form._on_root = None
        return form

    def on_spaces(self, spaces: Sequence[Space], integrals: Sequence[Integral]) -> "Form":
        """A form on the same mesh, with arguments of other spaces and with other integrals.

        :meta private:
        """
        form = self.of(integrals)
        form.rank = len(spaces)
        form.function_spaces = list(spaces)
        form.families = [space.families for space in spaces]
        return form

    def transformed(
        self, change: Callable[[Multilinear], Multilinear], spaces: Sequence[Space]
    ) -> "Form":
        """Apply a change to each integrand, and keep the projections and the quadrature.

        `spaces` are the spaces of the resulting form's arguments.
        """

        def transform(integral: Integral) -> Integral:
            in_cells = integral.region.measure == "dx"
            return integral.with_integrands(
                lambda integrand: change(Multilinear.of(integrand, in_cells)).integrand()
            )

        integrals = map(transform, self.integrals)
        return self.on_spaces(spaces, [integral for integral in integrals if not integral.is_zero])

    def enriched(
        self, space: Space, unknown: tuple[DiscreteFunction, DiscreteFunction] | None = None
    ) -> "Form":
        """The same form on a space of the next order. The result has no `ufl_form`.

        Args:
            space: The new space of the test and trial functions.
            unknown: For a residual, its unknown and the function that is to replace the unknown.
        """
        old_unknown, new_unknown = unknown or (None, None)

        def move(symbol: Symbol) -> Node | None:
            source = symbol.source
            if isinstance(source, Argument):
                return leaf(dataclasses.replace(symbol, source=Argument(source.number, space)))
            if new_unknown is not None and source is old_unknown:
                return leaf(dataclasses.replace(symbol, source=new_unknown))
            return None

        spaces = [space] * self.rank
        roles = Roles() if new_unknown is None else Roles([new_unknown])
        compiler = Compiler(self.mesh, spaces, roles)
        integrals = []
        for integral in self.integrals:
            old_nodes = [integrand.node for integrand in integral.integrands.values()]
            nodes = substitute_all(old_nodes, move)
            # Both factors of a product gain one degree.
            degree = None if integral.degree is None else integral.degree + 2
            integrals.append(
                compiler.integral(nodes, integral.region, degree, integral.stabilization)
            )

        form = self.on_spaces(spaces, integrals)
        form.ufl_form = None
        form.passes = 0
        return form

    def _compile_derivative(self, summands: list[ufl.Integral], roles: Roles) -> list[Integral]:
        """Compile the operand of a `ufl.derivative`, and then differentiate the compiled form."""
        chain = gateaux.Chain(summands)
        if any(step.is_zero for step in chain.steps):
            return []

        index = chain.first_step_for_ufl
        if index is not None:
            operand = Form(chain.operand_of(index), *roles)
            gateaux.check_unstabilized(chain.steps[index], operand.integrands)
            return Form(chain.expanded_through(index), *roles).integrals

        chain.check_arguments(self.rank)
        operand = Form(chain.operand_of(0), *roles)
        derivative = operand.transformed(chain, self.function_spaces)
        is_suspect = chain.is_unstabilized_hessian
        if is_suspect and any(map(gateaux.needs_stabilization, derivative.integrands)):
            warn(self.mesh.comm, gateaux.SINGULAR_HESSIAN)
        return derivative.integrals


def _group_summands(ufl_integrals: Sequence[ufl.Integral]) -> list[list[ufl.Integral]]:
    """Group the integrals that have the same measure and the same `ufl.derivative`s applied."""
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for integral in ufl_integrals:
        steps = gateaux.steps_of(integral.integrand())
        key = measures.measure_key(integral), *(step.key for step in steps)
        groups.setdefault(key, []).append(integral)
    return list(groups.values())


def _has_test_derivative(load: Integral) -> bool:
    """Whether an integral of a linear form reads anything but the test function's value."""
    for integrand in load.integrands.values():
        for terms in integrand.blocks.values():
            if any(key != (VALUE,) for key in terms):
                return True
    return False
