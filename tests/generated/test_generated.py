"""A minute's worth of generated problems. `make generated` tries more."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from support import IS_OLDEST_STACK

from generated import oracle
from generated.cases import Case
from generated.outcomes import try_seed

# The seeds after the range have each found a fault: in Newton's method, in bounds, in the Jacobi
# iteration, in the means of a system, in steps across a jump, in the test for a singular matrix,
# and in the units of eigenfunctions.
SEEDS = [*range(150), 100201, 159, 400, 206, 100419, 100902, 101327, 300706, 400500, 301699]
SEEDS_OF_THIS_JOB = [seed for seed in SEEDS if Case.draw(seed).ranks == MPI.COMM_WORLD.size]
EMPTY_SEEDS = {118}  # All dofs of this eigenproblem are fixed.


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("seed", SEEDS_OF_THIS_JOB)
def test_the_library_agrees_with_the_oracle(comm, seed):
    case = Case.draw(seed)
    if IS_OLDEST_STACK and case.stepper == "arkimex":
        pytest.skip("it expects the ARKIMEX of a newer PETSc")
    if case.kind == "eigen":
        pytest.importorskip("slepc4py")

    outcome = try_seed(seed, comm)
    passing = ["is empty"] if seed in EMPTY_SEEDS else ["agrees", "refuses rightly"]
    assert outcome.verdict in passing, (case, outcome.detail)


@pytest.mark.parametrize("t", [1e-3, 1.0, 30.0])
def test_the_oracle_inverts_a_laplace_transform(t):
    root = np.random.default_rng(0).standard_normal((6, 6))
    A = root @ root.T
    start = np.arange(6.0)
    inverted = oracle.inverse_laplace(lambda z: np.linalg.solve(z * np.eye(6) + A, start), t)
    assert inverted == pytest.approx(scipy.linalg.expm(-t * A) @ start, abs=1e-11)
