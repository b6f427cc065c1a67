"""Dimensionless numbers of an operator, which tell before a solve whether an iteration will work.

An operator is a sum of terms, such as K + M / dt in a time step. The thresholds are where multigrid
takes as long as a factorisation, at about 500,000 unknowns.
"""

from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.backward_error import RowSizes, scaled
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.rendezvous import anywhere

# The number of negative eigenvalues, by Weyl's law. That law gives 1.6 at a square's first
# resonance, where the operator becomes indefinite.
_MAX_NEGATIVE_MODES = 2.0
# The Reynolds number up to which a flow's Schur complement is like the pressure's mass matrix.
_MAX_REYNOLDS = 40.0


def defeats_multigrid(
    msh: Mesh, layout: RowLayout, terms: Sequence[tuple[float, OperatorProperties]]
) -> bool:
    """Whether multigrid would be slow or fail on a sum of operators with factors. Collective.

    It does so for dominant advection, nearly incompressible bodies, waves, and flows with inertia.
    """
    if any(term.is_advective or term.is_nearly_incompressible for _, term in terms):
        return True

    # The reaction γ and the speed |w| are divided by the diffusion κ, and are 0 where it is 0.
    diffusion = np.sum([factor * term.diffusion for factor, term in terms], axis=0)
    diffusion[diffusion == 0] = np.inf
    reaction = sum(factor * term.reaction for factor, term in terms) / diffusion
    speed = sum(factor * term.speed for factor, term in terms) / diffusion

    is_saddle_point = len(layout.nodal) < len(layout.space.families)
    if not is_saddle_point and not anywhere(msh.comm, (reaction < 0).any()):
        return False

    # Integrate the negative and the positive part of γ / κ, and (|w| / κ)², over the domain.
    densities = np.array([-reaction.clip(max=0), reaction.clip(min=0), speed**2])
    areas = msh.geometry.cells.polygons.areas()
    waves, inertia, reynolds_squared = reduce(msh.comm, densities @ areas)
    if waves.sum() / (4 * np.pi) > _MAX_NEGATIVE_MODES:
        return True
    return is_saddle_point and bool((inertia + reynolds_squared).max() > _MAX_REYNOLDS**2)


def stiffness_ratio(stiffness: RowSizes, mass: RowSizes) -> float:
    """The typical size of M⁻¹ K, which is infinite if some dof has no mass. Collective.

    For a system, each block of M⁻¹ K has a mean size. The spectral radius of those sizes does not
    depend on the components' units.
    """
    components = mass.layout.components
    count = len(mass.table)
    own_mass = mass.table[components, np.arange(len(components))]
    ratios = scaled(stiffness.table, own_mass)
    local_sums = [np.bincount(components, weights, count) for weights in (None, *ratios)]
    num_rows, *sums = reduce(mass.comm, np.array(local_sums, float))
    if not np.isfinite(sums).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(sums / num_rows)).max())
