"""Warn if a Helmholtz-like problem is so near a resonance that its solution depends on the mesh.

Elements of order k and width h give an eigenvalue κ² the relative error
(κh)²ᵏ (k! / (2k)!)² / (2k + 1) (Ainsworth, 2004). This dispersion error acts like a change of the
reaction coefficient by the same fraction. One more solve tells how the solution responds to such a
change.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from vem_petsc.element.derivatives import VALUE, Derivative
from vem_petsc.fem.assembly.operators import add_product
from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.checks.conditioning import place
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# A problem is near a resonance if the solution amplifies a relative change of the reaction
# coefficient by more than this factor.
_RESONANT = 50


def warn_of_resonance(
    a: Form, properties: OperatorProperties, u: Array, solve: Callable[[Array], Array]
) -> None:
    """Warn if the dispersion error could change a solution by half of its size.

    Args:
        a: The bilinear form.
        properties: What was noted during the assembly of the form.
        u: The owned dofs of the solution.
        solve: Returns the solution for a load.
    """
    V = a.function_spaces[1]
    dispersion = _dispersion_error(a, properties)
    if dispersion == 0:
        return

    # Up to its sign, `change` is the derivative of u by the relative change of the reaction.
    load = np.zeros(len(V.layout))
    add_product(load, _reaction_terms(a), with_ghosts(V.layout, u))
    change = solve(combine(V.layout, load, np.add)[: len(u)])

    # Only a solution that consists of the resonant mode changes in its own direction.
    size, sensitivity = np.abs(reduce(V.mesh.comm, [u @ u, u @ change]))
    if sensitivity > size * max(_RESONANT, 0.5 / dispersion):
        warn(
            V.mesh.comm,
            f"the problem is nearly singular {place(V, change)}: it is within "
            f"{size / sensitivity:.1g} of a resonance, which this mesh and order may miss by "
            f"{dispersion:.1g}. Refine, add damping, or move away from the resonance.",
        )


def _dispersion_error(a: Form, properties: OperatorProperties) -> float:
    """The relative error of the eigenvalue at which a component would resonate.

    The result is the largest such error over the components and the ranks.

    The error is 0 unless a diffusion and a reaction have opposite signs somewhere.
    """
    polygons = a.mesh.geometry.cells.polygons
    # The squared diameter of a triangle is about 4 times its area, and that of other cells twice.
    squared_diameters = polygons.areas() * np.where(polygons.sizes == 3, 4, 2)

    errors = [0.0]
    components = zip(a.families[0], properties.diffusion, properties.reaction, strict=True)
    for family, diffusion, reaction in components:
        k = family.degree
        is_wave = np.sign(diffusion) * reaction < 0
        if k > 0 and is_wave.any():
            kh_squared = -reaction[is_wave] / diffusion[is_wave] * squared_diameters[is_wave]
            factor = (math.factorial(k) / math.factorial(2 * k)) ** 2 / (2 * k + 1)
            errors.append(factor * np.mean(kh_squared**k))
    return float(reduce(a.mesh.comm, max(errors), MPI.MAX))


def _reaction_terms(a: Form) -> Form:
    """The part of a bilinear form that multiplies the values of both functions in the cells."""
    integrals = []
    for integral in a.integrals:
        if integral.region.measure != "dx":
            continue
        integrands = {
            chart: _without_derivatives(integrand)
            for chart, integrand in integral.integrands.items()
        }
        if all(integrand.blocks for integrand in integrands.values()):
            integrals.append(dataclasses.replace(integral, integrands=integrands))
    return a.of(integrals)


def _without_derivatives(integrand: Integrand) -> Integrand:
    key: tuple[Derivative, ...] = VALUE, VALUE
    blocks = {slots: {key: terms[key]} for slots, terms in integrand.blocks.items() if key in terms}
    return Integrand(integrand.node, integrand.spaces, blocks)
