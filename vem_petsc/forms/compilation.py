"""Compile UFL integrals that share a measure: translate them, split them, and choose degrees."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import ufl

from vem_petsc.forms import measures
from vem_petsc.forms.degrees.selection import DegreeSelector
from vem_petsc.forms.fields import Space
from vem_petsc.forms.integrals import Integral
from vem_petsc.forms.integrands.actions import Roles
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.forms.integrands.splitting import split_load, split_uncoupled
from vem_petsc.forms.placement import placed
from vem_petsc.forms.regions import Region
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.symbolic.graph import ZERO, Node
from vem_petsc.symbolic.translation import signature
from vem_petsc.utilities.cache import Cache, cached

# How many compiled integrals a mesh keeps. The number is small because each keeps its functions
# alive.
_CACHE_SIZE = 12


class _Compiled(NamedTuple):
    """An entry of the cache. It holds no region, so it serves any tagged part of the mesh.

    Attributes:
        identified: The objects whose ids are in the entry's key. They must stay alive, or Python
            could reuse the ids.
        parts: For each resulting integral, its integrand and its degree selector in each chart.
    """

    identified: tuple[object, ...]
    parts: list[tuple[dict[int, Integrand], dict[int, DegreeSelector]]]


@dataclass(frozen=True)
class Compiler:
    """Compiles the integrals of one form.

    Attributes:
        mesh: The mesh.
        spaces: The spaces of the form's test and trial functions.
        roles: What a problem knows about the functions in the form.
    """

    mesh: Mesh
    spaces: Sequence[Space]
    roles: Roles

    def compile(self, ufl_integrals: Sequence[ufl.Integral]) -> list[Integral]:
        """Compile the sum of some integrals with one measure. Collective.

        The sum is split again into parts, each with its own degrees of projection and quadrature.
        """
        if self.mesh.support is None and self.mesh.ufl_domain().has_submeshes:
            parts = placed(self.mesh, ufl_integrals)
            return [integral for part in parts for integral in self._compile_on(*part)]
        return self._compile_on(measures.region_of(self.mesh, ufl_integrals[0]), ufl_integrals)

    def _compile_on(self, region: Region, ufl_integrals: Sequence[ufl.Integral]) -> list[Integral]:
        first = ufl_integrals[0]
        degree = measures.quadrature_degree(first)
        stabilization = self._stabilization(first, region)
        expressions = [integral.integrand() for integral in ufl_integrals]

        # UFL treats spaces with different settings as equal, so the key includes the spaces' ids.
        identified = *self.spaces, *self.roles.unknowns, None, *self.roles.coefficients
        key = (
            tuple(map(signature, expressions)),
            tuple(map(id, identified)),
            region.kind,
            degree,
            stabilization,
        )

        def translate() -> _Compiled:
            nodes = [region.integrand(expressions, self.mesh, chart) for chart in region.charts]
            parts = []
            for part in self._independent_parts(nodes, degree):
                integral = self.integral(part, region, degree, stabilization)
                parts.append((integral.integrands, integral.selectors))
            return _Compiled(identified, parts)

        compiled = _recently_compiled(self.mesh).get(key, translate)
        return [
            Integral(region, integrands, selectors, degree, stabilization)
            for integrands, selectors in compiled.parts
        ]

    def integral(
        self, nodes: Sequence[Node], region: Region, degree: int | None, stabilization: float
    ) -> Integral:
        """The integral of an expression, which has one node for each of the region's charts."""
        geometry = self.mesh.geometry
        factor = stabilization if region.measure == "dx" else None
        integrands = {}
        selectors = {}
        for chart, node in zip(region.charts, nodes, strict=True):
            # On interior edges `chart` numbers a pair of charts. The second chart gives the metric.
            metric = geometry.metrics[chart % len(geometry.metrics)]
            integrand = Integrand.of(node, self.spaces, self.roles, metric, factor)
            integrands[chart] = integrand
            selectors[chart] = DegreeSelector(integrand, geometry, chart, region.measure, degree)
        return Integral(region, integrands, selectors, degree, stabilization)

    def _stabilization(self, integral: ufl.Integral, region: Region) -> float:
        """The factor of the stabilisation. By default it is 0 in a functional, and 1 otherwise."""
        if region.measure != "dx":
            return 0
        factor = measures.stabilization(integral)
        if factor is not None:
            return factor
        return 1 if self.spaces else 0

    def _independent_parts(self, nodes: list[Node], degree: int | None) -> Iterator[Sequence[Node]]:
        """Split an integrand, given as a node for each chart, into parts with their own degrees."""
        rank = len(self.spaces)
        if rank == 0:
            yield nodes
            return

        for equations in split_uncoupled(nodes, self.spaces[0]):
            if rank == 2 or degree is not None:
                yield equations
                continue

            # The load is integrated apart from the terms that hold functions. With the load's
            # higher degree, action(a, w) would differ from the matrix times w.
            actions, loads = zip(*map(split_load, equations), strict=True)
            if _all_zero(actions) or _all_zero(loads):
                yield equations
            else:
                yield actions
                yield loads


def _all_zero(nodes: Sequence[Node]) -> bool:
    return all(node is ZERO for node in nodes)


@cached
def _recently_compiled(msh: Mesh) -> Cache[_Compiled]:
    return Cache(_CACHE_SIZE)
