import pytest
from support import run_python


@pytest.mark.timeout(1300)
@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_the_parallel_tests_pass_under_mpirun(ranks, tmp_path):
    flags = "-q", "-p", "no:cacheprovider", "--timeout=240", f"--basetemp={tmp_path}"
    assert run_python("-m", "pytest", *flags, ranks=ranks, timeout=1260).count(" passed") == ranks
