"""A problem like Helmholtz's, so near a resonance that the error of the method decides its answer.

Elements of order k and width h move an eigenvalue κ² by the share (κh)²ᵏ (k! / (2k)!)² / (2k + 1)
(Ainsworth, 2004). That is the effect of changing the reaction by this share, and one more solve
tells how the solution would follow.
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

_RESONANT = 50  # A solution that follows the reaction so many times faster is near a resonance.


def warn_of_resonance(
    a: Form, properties: OperatorProperties, u: Array, solve: Callable[[Array], Array]
) -> None:
    """Warn if the error of an eigenvalue could change a solution by half of its size.

    Args:
        a: The bilinear form.
        properties: What its assembly has noted.
        u: The owned dofs of the solution.
        solve: Gives the solution for a load.
    """
    V = a.function_spaces[1]
    share = _dispersion(a, properties)
    if share == 0:
        return
    forces = np.zeros(len(V.layout))
    add_product(forces, _reaction(a), with_ghosts(V.layout, u))
    change = solve(combine(V.layout, forces, np.add)[: len(u)])
    # Only a solution that consists of the resonant mode changes in its own direction.
    size, sensitivity = np.abs(reduce(V.mesh.comm, [u @ u, u @ change]))
    if sensitivity > size * max(_RESONANT, 0.5 / share):
        warn(
            V.mesh.comm,
            f"the problem is nearly singular {place(V, change)}: it is within "
            f"{size / sensitivity:.1g} of a resonance, which this mesh and order may miss by "
            f"{share:.1g}. Refine, add damping, or move away from the resonance.",
        )


def _dispersion(a: Form, properties: OperatorProperties) -> float:
    """The largest relative error of the eigenvalue at which a component would resonate."""
    polygons = a.mesh.geometry.cells.polygons
    # The square of a cell's diameter is four times its area for a triangle, and about twice else.
    squares = polygons.areas() * np.where(polygons.sizes == 3, 4, 2)
    shares = [0.0]
    terms = zip(a.families[0], properties.diffusion, properties.reaction, strict=True)
    for family, diffusion, reaction in terms:
        k = family.degree
        is_wave = np.sign(diffusion) * reaction < 0
        if k > 0 and is_wave.any():
            phases = -reaction[is_wave] / diffusion[is_wave] * squares[is_wave]
            factor = (math.factorial(k) / math.factorial(2 * k)) ** 2 / (2 * k + 1)
            shares.append(factor * np.mean(phases**k))
    return float(reduce(a.mesh.comm, max(shares), MPI.MAX))


def _reaction(a: Form) -> Form:
    """The terms of a form that have the values of both functions in cells."""

    def restricted(each: Integrand) -> Integrand:
        key: tuple[Derivative, ...] = VALUE, VALUE
        blocks = {slots: {key: terms[key]} for slots, terms in each.blocks.items() if key in terms}
        return Integrand(each.node, each.spaces, blocks)

    integrals = []
    for integral in a.integrals:
        integrands = {chart: restricted(each) for chart, each in integral.integrands.items()}
        if integral.region.measure == "dx" and all(each.blocks for each in integrands.values()):
            integrals.append(dataclasses.replace(integral, integrands=integrands))
    return a.of(integrals)
