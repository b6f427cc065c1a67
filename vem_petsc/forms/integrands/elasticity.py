"""Recognise a vector whose components are coupled as in elasticity, and find its shear stiffness.

The functions here take the `tensor` c of the terms c[α, β, a, b] ∂v_α/∂s_a ∂u_β/∂s_b, flattened.
α and β are components in space, and a and b are coordinates of the chart.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from vem_petsc.element.derivatives import GRADIENT, Derivative
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.graph import OPERATIONS, ZERO, Node, in_order
from vem_petsc.utilities.arrays import Array

DIFFUSION_KEYS: list[tuple[Derivative, ...]] = list(itertools.product(GRADIENT, GRADIENT))
"""The keys of the four terms ∂v/∂s_a ∂u/∂s_b of a block."""

_RATIONAL_OPERATIONS = "add", "subtract", "multiply", "divide", "negative"
_PARALLEL = 1e-8  # The sine of the angle below which one block counts as a multiple of another.
_ROUNDING = 1e-13  # Relative to the largest block.


def is_elastic(tensor: Sequence[Node], metric: Metric) -> bool:
    """Whether a tensor couples the components of a vector as elasticity does.

    Every component must have a diffusion term. Also, some block c[α, β] must be a multiple of
    neither a diagonal block nor the block of the Laplace-Beltrami operator. That excludes the
    cross-diffusion of species that are stored as a vector, whose blocks are all such multiples.
    """
    dim = metric.dim
    is_nonzero = np.array([node is not ZERO for node in tensor])
    has_block = is_nonzero.reshape(dim, dim, 4).any(axis=2)
    has_only_diagonal = has_block.sum() == dim
    if not has_block.diagonal().all() or has_only_diagonal:
        return False

    values = _generic_values([*tensor, *metric.conductivity]).reshape(-1, 4)
    blocks = values[:-1]
    laplacian = values[-1]
    diagonal_blocks = blocks[:: dim + 1]
    patterns = np.vstack([diagonal_blocks, laplacian])
    patterns /= np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)

    # Each block's distance from the nearest multiple of a pattern.
    projections = (blocks @ patterns.T)[..., None] * patterns
    distances = np.linalg.norm(blocks[:, None] - projections, axis=2).min(axis=1)
    sizes = np.linalg.norm(blocks, axis=1)
    return bool((distances > _PARALLEL * sizes + _ROUNDING * sizes.max()).any())


def shear_stiffness(tensor: Sequence[Node], metric: Metric) -> Node:
    """(3 C_αiαi - C_ααββ - C_αββα) / 8 over the tangent plane, which is μ for Hooke's law.

    C is the tensor in space: C_αiβj = J_ia c[α, β, a, b] J_jb / ρ.
    """
    J = metric.jacobian
    G = J.T @ J
    P = J @ metric.inverse  # The projection onto the tangent plane.
    c = np.array(tensor).reshape(metric.dim, metric.dim, 2, 2)

    total = ZERO
    for (alpha, beta, a, b), entry in np.ndenumerate(c):
        cross_terms = J[alpha, a] * J[beta, b] + J[alpha, b] * J[beta, a]
        total += entry * (3 * P[alpha, beta] * G[a, b] - cross_terms)
    return total / (8 * metric.density)


def _generic_values(nodes: Sequence[Node]) -> Array:
    """The nodes' values for random data, so that only an identity can make two of them equal.

    Rational operations are evaluated, and a conditional is a random blend of its branches. Symbols
    and all other operations get random values.
    """
    generator = np.random.default_rng(0)
    values: dict[Node, float] = {}
    for node in in_order(nodes):
        operands = [values[operand] for operand in node.operands]
        random = generator.uniform(0.3, 0.7)
        if node.operation == "number":
            values[node] = node.value
        elif node.operation in _RATIONAL_OPERATIONS:
            with np.errstate(all="ignore"):
                values[node] = OPERATIONS[node.operation](*operands)
        elif node.operation == "where":
            _, if_true, if_false = operands
            values[node] = random * if_true + (1 - random) * if_false
        else:
            values[node] = random
    return np.nan_to_num([values[node] for node in nodes])
