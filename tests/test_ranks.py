"""Run the tests that are marked `parallel` under mpirun."""

import pytest
from support import run_python

SOLVERS = "tests/fem/petsc"

# Most of those tests run on 3 ranks. They are split in two, so that both cores get a share.
JOBS = {
    "3-solvers": (3, SOLVERS),
    "3-others": (3, f"--ignore={SOLVERS}"),
    "8": (8, "tests"),
    "2": (2, "tests"),
}


@pytest.mark.timeout(900)
@pytest.mark.parametrize("job", JOBS)
def test_the_parallel_tests_pass_under_mpirun(job, tmp_path):
    ranks, selection = JOBS[job]
    flags = "-q", "-p", "no:cacheprovider", "--timeout=240", f"--basetemp={tmp_path}"
    output = run_python("-m", "pytest", *flags, selection, ranks=ranks, timeout=860)
    assert output.count(" passed") == ranks
