"""The published numbers of Zhou, Bai and Li."""

import numpy as np
import pytest

import jaxrq
from tests.matrices import assert_global_minimum, chebyshev_nodes, chebyshev_problem


def test_example_3_1(solver):
    A, C = np.diag([1.0, 2, 3, 4, 5]), np.array([0.65, 1, 0.68, 1.13, -0.23])
    solution = jaxrq.crqopt(A, C, 1.0, solver=solver)
    assert solution.multiplier == pytest.approx(0.8333, abs=5e-5)
    assert_global_minimum(solution, A, C, 1.0)


@pytest.mark.parametrize(
    ("d", "g0", "multiplier"),
    [
        (chebyshev_nodes(1, 100, 1000), np.ones(1000), -42.6007),
        (chebyshev_nodes(1, 1000, 1000), np.ones(1000), -18.2629),
        (np.append(chebyshev_nodes(2, 1000, 999), 1), np.exp(-5e-3 * np.arange(1, 1001)), 0.9845),
    ],
    ids=["width 100", "width 1000", "nearly hard"],
)
def test_multipliers_of_section_5(d, g0, multiplier, solver):
    A, C, b = chebyshev_problem(np.random.default_rng(0), d, g0)
    solution = jaxrq.crqopt(A, C, b, solver=solver)
    assert solution.multiplier == pytest.approx(multiplier, abs=5e-5)
    assert not solution.hard_case
