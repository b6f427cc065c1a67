import pytest
from support import run_python


@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_the_parallel_tests_pass_under_mpirun(ranks):
    output = run_python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", "--timeout=120", ranks=ranks
    )
    assert output.count(" passed") == ranks
