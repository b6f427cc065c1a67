"""The terms that the weights of a bilinear form's stabilisation follow.

A term needs stabilising if it would hold a short wave, which the projections may miss. So its
weight is its mean over the directions of such waves. Those of a flux have no divergence, since the
divergence is known in full.

- A block between two scalars of one order follows its own diffusion and reaction.
- All other terms between virtual functions weigh their gaps; see `element.gap_terms`.
- Where the components of a vector are coupled as in elasticity, the coefficient of div u div v
  would enter the weights, and the element would lock. There the diagonal blocks follow the shear
  stiffness, and the others no diffusion at all.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from vem_petsc.element.derivatives import GRADIENT, VALUE, of_stream_function, order_of
from vem_petsc.element.gap_terms import gap_key
from vem_petsc.element.stabilization import is_stabilized
from vem_petsc.forms.fields import Space
from vem_petsc.forms.integrands.advection import advections
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.graph import OPERATIONS, ZERO, Node, in_order
from vem_petsc.symbolic.identities import residues
from vem_petsc.utilities.arrays import Array

_DIFFUSION = list(itertools.product(GRADIENT, GRADIENT))
_RATIONAL = "add", "subtract", "multiply", "divide", "negative"
_PARALLEL = 1e-8
_ROUNDING = 1e-13


def stabilized_terms(blocks: Blocks, test: Space, trial: Space) -> Blocks:
    """The terms that each block's stabilisation follows, if the block stood alone."""
    found: Blocks = {}
    for (v, u), terms in blocks.items():
        row = test.families[v.component]
        column = trial.families[u.component]
        if row.flux_symbols is None or column.flux_symbols is None:
            continue
        if row.stabilizes(column):
            higher = {key: node for key, node in terms.items() if sum(map(order_of, key)) > 2}
            weights = _diffusion_and_reaction(terms) | _gap_weights(higher)
        else:
            weights = _gap_weights(terms)
        if weights:
            found[v, u] = weights
    return found


def has_gradient_as_flux(weights: Blocks, test: Space, trial: Space) -> bool:
    """Whether the gradient of a scalar is stabilised as a flux, beside another family's."""
    return any(
        test.families[v.component].is_continuous or trial.families[u.component].is_continuous
        for (v, u), terms in weights.items()
        if gap_key(0) in terms
    )


def weights_of(
    blocks: Blocks, test: Space, trial: Space, metric: Metric, factor: float
) -> tuple[Blocks, bool]:
    """The terms for the weights of each block, and whether a vector is coupled elastically."""
    weights = stabilized_terms(blocks, test, trial)
    elastic_rows = set[int]()
    elastic_columns = set[int]()
    for rows, columns in itertools.product(test.vectors(metric.dim), trial.vectors(metric.dim)):
        pairs = [(Slot(row), Slot(column)) for row in rows for column in columns]
        entries = [weights.get(pair, {}).get(key, ZERO) for pair in pairs for key in _DIFFUSION]
        if not _is_elastic(entries, metric):
            continue
        shear = _shear_stiffness(entries, metric)
        for position, pair in enumerate(pairs):
            own = weights.get(pair, {})
            weights[pair] = {key: node for key, node in own.items() if key not in _DIFFUSION}
            if position % (metric.dim + 1) == 0:
                isotropic = zip(_DIFFUSION, metric.conductivity, strict=True)
                weights[pair] |= {key: shear * node for key, node in isotropic}
        elastic_rows.update(rows)
        elastic_columns.update(columns)

    # Beside the shear alone, the weights of a cross-diffusion could make the matrix indefinite.
    for (v, u), terms in weights.items():
        is_row = v.component in elastic_rows
        is_column = u.component in elastic_columns
        other = u if is_row else v
        if is_row != is_column and _DIFFUSION[0] in blocks.get((other, other), {}):
            weights[v, u] = {key: node for key, node in terms.items() if key not in _DIFFUSION}

    # A square such as |∇r - u|² stays one only if all its blocks have the same stabilisation.
    if has_gradient_as_flux(weights, test, trial):
        weights = {slots: _with_gaps_for_diffusion(terms) for slots, terms in weights.items()}

    share = min(family.mass_share for family in (*test.families, *trial.families))
    for terms in weights.values():
        if gap_key(0) in terms:
            terms[gap_key(0)] *= share

    for slots, terms in advections(blocks, test, trial).items():
        weights[slots] = weights.get(slots, {}) | terms

    scaled = {
        slots: {
            key: product for key, node in terms.items() if (product := node * factor) is not ZERO
        }
        for slots, terms in weights.items()
    }
    return {slots: terms for slots, terms in scaled.items() if terms}, bool(elastic_rows)


def _diffusion_and_reaction(terms: Coefficients) -> Coefficients:
    """Those terms of a block. A value times a second derivative is a diffusion, by parts."""
    found = {key: node for key, node in terms.items() if is_stabilized(key)}
    for alpha, beta in _DIFFUSION:
        second = alpha[0] + beta[0], alpha[1] + beta[1]
        for key in filter(terms.__contains__, [(VALUE, second), (second, VALUE)]):
            share = 1 if alpha == beta else 0.5
            found[alpha, beta] = found.get((alpha, beta), ZERO) - share * terms[key]
    return found


def _gap_weights(terms: Coefficients) -> Coefficients:
    """The mean of a block over plane waves of the stream functions, for each number of derivatives.

    A derivative ∂₁ᵖ∂₂ᑫ multiplies a wave of direction θ by cosᵖθ sinᑫθ, and by a power of √-1.
    """
    weights: Coefficients = {}
    for key, node in terms.items():
        test, trial = map(of_stream_function, key)
        if test is None or trial is None:
            continue
        (p, q) = np.add(test[1], trial[1]).tolist()
        difference = sum(test[1]) - sum(trial[1])
        if p + q and not p % 2 and not q % 2:
            sign = test[0] * trial[0] * (-1) ** (difference // 2)
            own = gap_key((p + q) // 2 - 1)
            weights[own] = weights.get(own, ZERO) + sign * _mean_over_directions(p, q) * node
    return dict(itertools.compress(weights.items(), residues(list(weights.values()))))


def _mean_over_directions(p: int, q: int) -> float:
    """The mean of cosᵖθ sinᑫθ, for even powers."""
    odd_factors = math.prod(range(1, p, 2)) * math.prod(range(1, q, 2))
    return odd_factors / math.prod(range(2, p + q + 1, 2))


def _with_gaps_for_diffusion(terms: Coefficients) -> Coefficients:
    """A block's weights, with its diffusion taken as the mass term of the gradients."""
    others = {key: node for key, node in terms.items() if key not in _DIFFUSION}
    return others | _gap_weights({key: node for key, node in terms.items() if key in _DIFFUSION})


def _shear_stiffness(entries: Sequence[Node], metric: Metric) -> Node:
    """(3 C_αiαi - C_ααββ - C_αββα) / 8 over the tangent plane, which is μ for Hooke's law.

    The entries are c[α, β, a, b], for ∂v_α/∂s_a ∂u_β/∂s_b, and C_αiβj = J_ia c J_jb / ρ.
    """
    J = metric.jacobian
    dim = metric.dim
    c = np.array(entries).reshape(dim, dim, 2, 2)
    G = J.T @ J
    P = J @ metric.inverse
    total = ZERO
    for (alpha, beta, a, b), entry in np.ndenumerate(c):
        across = J[alpha, a] * J[beta, b] + J[alpha, b] * J[beta, a]
        total += entry * (3 * P[alpha, beta] * G[a, b] - across)
    return total / (8 * metric.density)


def _is_elastic(entries: Sequence[Node], metric: Metric) -> bool:
    """Whether all components diffuse, and one block couples their derivatives in new directions.

    Cross-diffusion of species that are stored as a vector does not count: each of its blocks is a
    multiple of the Laplace-Beltrami operator's, or of a block on the diagonal.
    """
    dim = metric.dim
    is_present = np.array([node is not ZERO for node in entries]).reshape(dim, dim, 4).any(axis=2)
    if not is_present.diagonal().all() or is_present.sum() == dim:
        return False
    values = _generic_values([*entries, *metric.conductivity]).reshape(-1, 4)
    blocks = values[:-1]
    patterns = np.vstack([values[: -1 : dim + 1], values[-1]])
    patterns /= np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
    rests = blocks[:, None] - (blocks @ patterns.T)[..., None] * patterns
    sizes = np.linalg.norm(blocks, axis=1)
    distances = np.linalg.norm(rests, axis=2).min(axis=1)
    return bool((distances > _PARALLEL * sizes + _ROUNDING * sizes.max()).any())


def _generic_values(nodes: Sequence[Node]) -> Array:
    """The nodes' values for random data, so that only an identity can make two of them equal."""
    random = np.random.default_rng(0)
    values = dict[Node, float]()
    for node in in_order(nodes):
        operands = [values[operand] for operand in node.operands]
        chance = random.uniform(0.3, 0.7)
        if node.operation == "number":
            values[node] = node.value
        elif node.operation in _RATIONAL:
            with np.errstate(all="ignore"):
                values[node] = OPERATIONS[node.operation](*operands)
        elif node.operation == "where":
            values[node] = chance * operands[1] + (1 - chance) * operands[2]
        else:
            values[node] = chance
    return np.nan_to_num([values[node] for node in nodes])
