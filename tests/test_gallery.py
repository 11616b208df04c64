"""The test functions, and the counts that Ferrandi and Hochstenbach published for them."""

import jax
import numpy as np
import pytest

import jaxrq
from benchmarks.published import RULES, TOLERANCE, step_counts
from jaxrq import gallery

# Longer runs depend on the order of rounding errors.
SHORT_RUNS = [
    *((name, 100) for name in ("Diagonal 1", "Diagonal 2", "Diagonal 3", "Ext Powell")),
    *((name, 100) for name in ("Pert quad", "S Conv 2")),
    *(("Hager", n) for n in (100, 1000, 10_000)),
]


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize(("name", "n"), SHORT_RUNS)
@pytest.mark.parametrize("rule", RULES)
def test_the_published_iterations_and_evaluations(name, n, rule):
    solution = jaxrq.minimize(*gallery.objective(name, n), getattr(jaxrq, rule)(), rtol=TOLERANCE)
    assert (solution.num_steps, solution.num_evaluations) == step_counts()[name, n][rule]


@pytest.mark.parametrize(
    ("name", "minimiser"),
    [
        ("Ext Beale", [3, 0.5, 3, 0.5]),
        ("Ext Rosen", [1, 1, 1, 1]),
        ("Ext WH", [1, 1, 1, 1]),
        ("FH1", [3, -3, 0, 0]),
        ("FH2", [5, -4, 0, 0]),
        ("Gen Rosen", [1, 1, 1, 1]),
        ("Gen WH", [1, 1, 1, 1]),
    ],
)
def test_known_minimisers(name, minimiser):
    f, x0 = gallery.objective(name, 4)
    assert f(jax.numpy.array(minimiser, float)) == 0 < f(x0)


def test_scaling():
    f, x0 = gallery.objective("Ext Rosen", 2)
    assert f(x0) == pytest.approx(24.2 / 2)
    f, x0 = gallery.objective("Gen WH", 7, np.float32)
    assert f(x0).dtype == np.float32
    assert np.linalg.norm(jax.grad(f)(x0)) == pytest.approx(1)


def test_a_wrong_name_or_size_is_refused():
    with pytest.raises(ValueError, match="Diagonal 1"):
        gallery.objective("Rosenbrock")
    with pytest.raises(ValueError, match="multiple of 4"):
        gallery.objective("Ext Powell", 6)
