"""The terms that the weights of a bilinear form's stabilisation follow.

Each block between two components of one order follows its own diffusion and reaction. But where
the components of a vector are coupled as in elasticity, that would bring the coefficient of
div u div v into the weights, and the element would lock. There the diagonal blocks follow the
shear stiffness, averaged over directions, and the others no diffusion at all.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.derivatives import GRADIENT, VALUE
from vem_petsc.element.stabilization import is_stabilized
from vem_petsc.forms.blocks import Blocks, Slot
from vem_petsc.forms.fields import Space
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.graph import OPERATIONS, ZERO, Node, in_order

_DIFFUSION = list(itertools.product(GRADIENT, GRADIENT))
_RATIONAL = "add", "subtract", "multiply", "divide", "negative"
_PARALLEL, _ROUNDING = 1e-8, 1e-13


def stabilized_terms(blocks: Blocks, test: Space, trial: Space) -> Blocks:
    """The diffusion and the reaction of the blocks that are stabilised."""
    found = {
        (v, u): {key: node for key, node in terms.items() if is_stabilized(key)}
        for (v, u), terms in blocks.items()
        if test.families[v.component].stabilizes(trial.families[u.component])
    }
    return {slots: terms for slots, terms in found.items() if terms}


def weights_of(
    blocks: Blocks, test: Space, trial: Space, metric: Metric, factor: float
) -> tuple[Blocks, bool]:
    """The terms for the weights of each block, and whether a vector is coupled elastically."""
    weights, is_elastic = stabilized_terms(blocks, test, trial), False
    for rows, columns in itertools.product(test.vectors(metric.dim), trial.vectors(metric.dim)):
        pairs = [(Slot(row), Slot(column)) for row in rows for column in columns]
        entries = [weights.get(pair, {}).get(key, ZERO) for pair in pairs for key in _DIFFUSION]
        if not _is_elastic(entries, metric):
            continue
        is_elastic, shear = True, _shear_stiffness(entries, metric)
        for position, pair in enumerate(pairs):
            own = weights.get(pair, {})
            weights[pair] = {key: node for key, node in own.items() if key == (VALUE, VALUE)}
            if position % (metric.dim + 1) == 0:
                isotropic = zip(_DIFFUSION, metric.conductivity, strict=True)
                weights[pair] |= {key: shear * node for key, node in isotropic}

    scaled = {
        slots: {
            key: product for key, node in terms.items() if (product := node * factor) is not ZERO
        }
        for slots, terms in weights.items()
    }
    return {slots: terms for slots, terms in scaled.items() if terms}, is_elastic


def _shear_stiffness(entries: Sequence[Node], metric: Metric) -> Node:
    """(3 C_αiαi - C_ααββ - C_αββα) / 8 over the tangent plane, which is μ for Hooke's law.

    The entries are c[α, β, a, b], for ∂v_α/∂s_a ∂u_β/∂s_b, and C_αiβj = J_ia c J_jb / ρ.
    """
    J, dim = metric.jacobian, metric.dim
    c, G, P = np.array(entries).reshape(dim, dim, 2, 2), J.T @ J, J @ metric.inverse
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
    blocks, patterns = values[:-1], np.vstack([values[: -1 : dim + 1], values[-1]])
    patterns /= np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
    rests = blocks[:, None] - (blocks @ patterns.T)[..., None] * patterns
    sizes = np.linalg.norm(blocks, axis=1)
    distances = np.linalg.norm(rests, axis=2).min(axis=1)
    return bool((distances > _PARALLEL * sizes + _ROUNDING * sizes.max()).any())


def _generic_values(nodes: Sequence[Node]) -> Array:
    """The nodes' values for random data, so that only an identity can make two of them equal."""
    random, values = np.random.default_rng(0), dict[Node, float]()
    for node in in_order(nodes):
        operands, chance = [values[operand] for operand in node.operands], random.uniform(0.3, 0.7)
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
