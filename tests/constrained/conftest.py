import pytest

from tests.matrices import SOLVERS


@pytest.fixture(params=["dense", "factorized", "lanczos"])
def solver(request):
    """The solvers that must succeed on any spectrum. Others can be asked for by name."""
    return SOLVERS[request.param]


@pytest.fixture(params=SOLVERS)
def any_solver(request):
    return SOLVERS[request.param]
