"""Dörfler's marking of cells for refinement."""

import numpy as np
import pytest
from adaptive_problems import in_input_order, squares
from sample_meshes import single_cell

from vem_petsc import fem


def marked(msh, errors, *fraction):
    """The positions in the input of the cells that are marked for these errors."""
    indicators = fem.Function(fem.functionspace(msh, ("DG", 0)))
    indicators.x.array[:] = np.asarray(errors, float)[msh.topology.original_cell_index]
    is_marked = np.zeros(len(indicators.x.array), bool)
    is_marked[fem.mark(indicators, *fraction)] = True
    return np.flatnonzero(in_input_order(msh, is_marked)).tolist()


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_fewest_cells_that_hold_a_fraction_of_the_squared_error_are_marked(comm, scale):
    msh = squares(comm, 9)
    random = np.random.default_rng(0)
    for errors in random.lognormal(0, 2, 81), random.integers(0, 4, 81), np.ones(81):
        order = np.argsort(-errors, kind="stable")
        shares = np.cumsum(errors[order] ** 2) / np.sum(errors**2)
        for fraction in 1e-9, 0.31, 0.7, 0.999:
            count = np.count_nonzero(shares < fraction) + 1
            assert marked(msh, scale * errors, fraction) == sorted(order[:count])
        # The default fraction is 0.7.
        assert marked(msh, scale * errors) == marked(msh, scale * errors, 0.7)


@pytest.mark.parallel
def test_extreme_fractions_and_errors(comm):
    msh = squares(comm, 2)
    errors = [1, 0, 1e-30, 1]
    assert marked(msh, errors, 0) == marked(msh, np.zeros(4)) == []
    assert marked(msh, errors, 0.5) == [0]
    assert marked(msh, errors, 1) == [0, 2, 3]
    assert marked(single_cell(comm), [2.0]) == [0]


@pytest.mark.parallel
def test_refusals(comm):
    msh = squares(comm, 2)
    with pytest.raises(ValueError, match="NaN"):
        marked(msh, [1, 1, 1, np.nan])
    for fraction in -0.1, 70, np.nan, "half":
        with pytest.raises(ValueError, match="from 0 to 1"):
            marked(msh, np.ones(4), fraction)
    for element in ("VEM", 1), ("DG", 1), ("DG", 0, (2,)):
        with pytest.raises(ValueError, match="scalar function of"):
            fem.mark(fem.Function(fem.functionspace(msh, element)))
    with pytest.raises(TypeError, match="ndarray"):
        fem.mark(np.ones(4))
