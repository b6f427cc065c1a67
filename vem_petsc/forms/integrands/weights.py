"""Find the coefficients from which a bilinear form's stabilisation takes its weights.

A projection onto polynomials misses the part of a function that oscillates within a cell. The
stabilisation gives that part its energy back. So a term's weight is the energy that the term gives
to a plane wave, averaged over the wave's direction. For a flux only waves without divergence count,
since the divergence is known exactly.

- A block between two scalars of one order is weighted by its own diffusion and reaction.
- All other terms between virtual functions are stabilised through their *gaps*, which are
  the differences on the sides between a function and its projection; see `element.gap_terms`.
- Where the components of a vector are coupled as in elasticity, the coefficient of div u div v
  would enter the weights, and the element would lock. There the diagonal blocks are weighted by the
  shear stiffness, and the other blocks by no diffusion at all.
"""

import itertools
import math

from vem_petsc.element.derivatives import VALUE, of_stream_function, order_of
from vem_petsc.element.gap_terms import gap_key
from vem_petsc.element.stabilization import is_stabilized
from vem_petsc.forms.fields import Space
from vem_petsc.forms.integrands.advection import advections
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot, without_empty
from vem_petsc.forms.integrands.elasticity import DIFFUSION_KEYS, is_elastic, shear_stiffness
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.graph import ZERO
from vem_petsc.symbolic.identities import residues

_FLUX_MASS = gap_key(0)  # The key of the weight for a product of two undifferentiated fluxes.


def weights_of(
    blocks: Blocks, test: Space, trial: Space, metric: Metric, factor: float
) -> tuple[Blocks, bool]:
    """The weights of each block, and whether any vector is coupled as in elasticity.

    The weights include the advections that need a term on the sides to obey Green's formula; see
    `advection`. All weights are scaled by `factor`.
    """
    weights = stabilized_terms(blocks, test, trial)
    has_elastic_vector = _avoid_locking(weights, blocks, test, trial, metric)

    # A term such as |∇r - u|² has several blocks. It stays positive only if they are all stabilised
    # in the same way.
    if has_gradient_as_flux(weights, test, trial):
        weights = {slots: _with_gaps_for_diffusion(terms) for slots, terms in weights.items()}

    mass_share = min(family.mass_share for family in (*test.families, *trial.families))
    for terms in weights.values():
        if _FLUX_MASS in terms:
            terms[_FLUX_MASS] *= mass_share

    for slots, terms in advections(blocks, test, trial).items():
        weights[slots] = weights.get(slots, {}) | terms

    scaled: Blocks = {}
    for slots, terms in weights.items():
        products = {key: node * factor for key, node in terms.items()}
        scaled[slots] = {key: node for key, node in products.items() if node is not ZERO}
    return without_empty(scaled), has_elastic_vector


def stabilized_terms(blocks: Blocks, test: Space, trial: Space) -> Blocks:
    """The weights that each block would have if it stood alone."""
    weights: Blocks = {}
    for (v, u), terms in blocks.items():
        test_family = test.families[v.component]
        trial_family = trial.families[u.component]
        if test_family.flux_symbols is None or trial_family.flux_symbols is None:
            continue  # Only virtual families need stabilising.

        if test_family.stabilizes(trial_family):
            higher_order = {key: node for key, node in terms.items() if sum(map(order_of, key)) > 2}
            weights[v, u] = _diffusion_and_reaction(terms) | _gap_weights(higher_order)
        else:
            weights[v, u] = _gap_weights(terms)
    return without_empty(weights)


def has_gradient_as_flux(weights: Blocks, test: Space, trial: Space) -> bool:
    """Whether a scalar's gradient is paired with another family, and so is stabilised as a flux."""
    return any(
        test.families[v.component].is_continuous or trial.families[u.component].is_continuous
        for (v, u), terms in weights.items()
        if _FLUX_MASS in terms
    )


def _avoid_locking(
    weights: Blocks, blocks: Blocks, test: Space, trial: Space, metric: Metric
) -> bool:
    """Replace the diffusion weights of elastic vectors, in place. Return whether there are any."""
    elastic_rows: set[int] = set()
    elastic_columns: set[int] = set()
    for rows, columns in itertools.product(test.vectors(metric.dim), trial.vectors(metric.dim)):
        pairs = [(Slot(row), Slot(column)) for row in rows for column in columns]
        tensor = [weights.get(pair, {}).get(key, ZERO) for pair in pairs for key in DIFFUSION_KEYS]
        if not is_elastic(tensor, metric):
            continue

        # The diagonal blocks get the weights of the Laplace-Beltrami operator, times the shear.
        shear = shear_stiffness(tensor, metric)
        for pair in pairs:
            weights[pair] = _without_diffusion(weights.get(pair, {}))
        for row, column in zip(rows, columns, strict=True):
            for key, conductivity in zip(DIFFUSION_KEYS, metric.conductivity, strict=True):
                weights[Slot(row), Slot(column)][key] = shear * conductivity
        elastic_rows.update(rows)
        elastic_columns.update(columns)

    # An elastic vector may be coupled to another field that diffuses. The vector is now weighted
    # only by its shear stiffness, so the weights of that cross-diffusion could make the matrix
    # indefinite. They are removed.
    for (v, u), terms in weights.items():
        is_row_elastic = v.component in elastic_rows
        is_column_elastic = u.component in elastic_columns
        if is_row_elastic == is_column_elastic:
            continue
        other = u if is_row_elastic else v
        if DIFFUSION_KEYS[0] in blocks.get((other, other), {}):
            weights[v, u] = _without_diffusion(terms)
    return bool(elastic_rows)


def _without_diffusion(terms: Coefficients) -> Coefficients:
    return {key: node for key, node in terms.items() if key not in DIFFUSION_KEYS}


def _with_gaps_for_diffusion(terms: Coefficients) -> Coefficients:
    """A block's weights, with ∇v·K∇u stabilised like the mass term of two fluxes ∇v and ∇u."""
    diffusion = {key: node for key, node in terms.items() if key in DIFFUSION_KEYS}
    return _without_diffusion(terms) | _gap_weights(diffusion)


def _diffusion_and_reaction(terms: Coefficients) -> Coefficients:
    """The diffusion and the reaction of a block.

    A value times a second derivative is integrated by parts, and then counts as a diffusion.
    """
    weights = {key: node for key, node in terms.items() if is_stabilized(key)}
    for alpha, beta in DIFFUSION_KEYS:
        second = alpha[0] + beta[0], alpha[1] + beta[1]
        share = 1 if alpha == beta else 0.5  # The mixed derivative goes to two entries.
        for key in [(VALUE, second), (second, VALUE)]:
            if key in terms:
                weights[alpha, beta] = weights.get((alpha, beta), ZERO) - share * terms[key]
    return weights


def _gap_weights(terms: Coefficients) -> Coefficients:
    """The weights of a block's gaps, one for each number of derivatives.

    Each weight is a mean of the block's terms, over stream functions that are plane waves in all
    directions. A derivative ∂₁ᵖ∂₂ᑫ multiplies a wave of direction θ by cosᵖθ sinᑫθ, and by a power
    of √-1. The mean over θ vanishes unless the total powers p and q of a term are both even.
    """
    weights: Coefficients = {}
    for key, node in terms.items():
        test, trial = map(of_stream_function, key)
        if test is None or trial is None:
            continue
        test_sign, alpha = test
        trial_sign, beta = trial
        p = alpha[0] + beta[0]
        q = alpha[1] + beta[1]
        if p + q == 0 or p % 2 == 1 or q % 2 == 1:
            continue

        phase = (-1) ** ((sum(alpha) - sum(beta)) // 2)
        mean = test_sign * trial_sign * phase * _mean_over_directions(p, q)
        # A flux is itself one derivative of its stream function.
        weight_key = gap_key((p + q) // 2 - 1)
        weights[weight_key] = weights.get(weight_key, ZERO) + mean * node

    is_nonzero = residues(list(weights.values()))
    return dict(itertools.compress(weights.items(), is_nonzero))


def _mean_over_directions(p: int, q: int) -> float:
    """The mean of cosᵖθ sinᑫθ for even powers, which is (p - 1)!! (q - 1)!! / (p + q)!!."""
    odd_factors = math.prod(range(1, p, 2)) * math.prod(range(1, q, 2))
    return odd_factors / math.prod(range(2, p + q + 1, 2))
