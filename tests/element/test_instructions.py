"""The compiled instructions that tapes consist of, against NumPy."""

import numpy as np
import pytest
import scipy.special

from vem_petsc.kernels import linalg, pointwise
from vem_petsc.kernels.simd import WIDTH

SPECIAL = [0.0, -0.0, 1.0, -1.0, 1e-300, 699.9, -699.9, 750.0, -750.0, 1e9, np.inf, -np.inf, np.nan]


def cells_first(array):
    return np.moveaxis(array, -1, 1)


@pytest.mark.parametrize("name", pointwise.CODES)
def test_each_function_agrees_with_numpy(name):
    function = getattr(np, name, None) or getattr(scipy.special, name)
    random = np.random.default_rng(0)
    # Each of up to three arguments gets values of all sizes, and special ones. The first argument
    # also gets multiples of π / 2.
    values = random.uniform(-1, 1, (3, 1, 1, 600, WIDTH))
    values *= 10 ** random.uniform(-3, 2.5, (600, 1))
    values[..., :200, :] = random.choice(SPECIAL, (3, 1, 1, 200, WIDTH))
    values[0, 0, 0, 200:300] = np.pi / 2 * random.integers(-400, 400, (100, WIDTH))

    arguments = values[: getattr(function, "nin", 3)]  # `np.where` has no `nin`.
    out = np.empty_like(values[0])
    pointwise.apply(pointwise.CODES[name], out, *values)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out, function(*arguments), rtol=2e-15, atol=1e-26)


@pytest.mark.parametrize("seed", range(12))
def test_products_and_solves_of_any_size(seed):
    random = np.random.default_rng(seed)
    rows, columns, depth = random.integers(1, [15, 15, 8 if seed % 2 else 250])
    a = random.random((2, rows, depth, WIDTH))
    b = random.random((2, depth, columns, WIDTH))
    w = random.random((2, depth, WIDTH))

    c = linalg.product(a, b)
    assert np.allclose(cells_first(c), cells_first(a) @ cells_first(b), rtol=1e-13)
    linalg.subtract_product(c, a, b)
    assert np.abs(c).max() < 1e-12

    identity = np.eye(rows)[..., None]
    gram = linalg.gram(a, w) + identity
    assert np.allclose(gram, np.einsum("gikl,gkl,gjkl->gijl", a, w, a) + identity)

    for is_definite in (True, False):
        asymmetry = 0.0 if is_definite else 0.1
        matrix = gram + asymmetry * random.random(gram.shape)
        x = linalg.product(a, b)
        expected = np.linalg.solve(cells_first(matrix), cells_first(x))
        linalg.solve(matrix, x, is_definite=is_definite)
        assert np.allclose(cells_first(x), expected, rtol=1e-9, atol=1e-10)
