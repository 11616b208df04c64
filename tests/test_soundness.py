"""A slice of the sweep in `benchmarks/soundness`, and the oracle that it rests on."""

import jax
import mpmath
import numpy as np
import pytest

import jaxrq
from benchmarks import soundness
from benchmarks.soundness import families, oracle
from benchmarks.soundness.trials import Count, Crqopt, Eigsh, Factorize, Grqi, TrustRegion

SLICE = [
    (Eigsh(2, "array", target="SA"), np.float32, 40),
    (Eigsh(6, "array", target="SA"), np.float32, 6),
    (Eigsh(6, "sparse", "factorize", target="sigma"), np.float64, 6),
    (Crqopt(6, "array", constrained=True), np.float64, 6),
    (Crqopt(6, "sparse", jaxrq.Factorized(), mass=True, constrained=True), np.float64, 8),
    (Grqi(6, "function", constrained=True, target="SA"), np.float64, 4),
    (TrustRegion(6, "array"), np.float32, 6),
    (Factorize(6, "sparse", mass=True), np.float32, 10),
    (Count(6, "array", mass=True), np.float32, 10),
]


@pytest.mark.parametrize(("trial", "dtype", "seeds"), SLICE, ids=[str(x[0]) for x in SLICE])
def test_structured_problems_get_the_right_answer_and_derivatives(trial, dtype, seeds):
    outcomes = soundness.sweep(trial, dtype, range(seeds))
    assert outcomes["false successes"] == outcomes["wrong derivatives"] == outcomes["refused"] == []
    assert len(outcomes["held"]) > len(outcomes["problems"]) / 2
    assert isinstance(trial, Count) or len(outcomes["derivatives"]) > len(outcomes["held"])


def test_a_count_whose_end_lies_just_above_an_eigenvalue_is_right_or_refused():
    outcomes = soundness.sweep(Count(6, "sparse"), np.float64, [1205])
    assert "high_contrast 1205" in outcomes["held"]
    assert outcomes["false successes"] == []


def test_a_tiny_derivative_beside_a_penalty_in_a_batch_with_masses():
    trial = Eigsh(2, "array", mass=True, target="SA")
    outcomes = soundness.sweep(trial, np.float32, range(1219, 1260))
    assert {"penalties 1219", "penalties 1259"} <= set(outcomes["derivatives"])
    assert outcomes["false successes"] == outcomes["wrong derivatives"] == []


@pytest.mark.parametrize("family", [families.penalties, families.graded_masses])
def test_the_oracle_keeps_the_small_eigenvalues_of_a_graded_pencil(family):
    for seed in range(4):
        A, B = families.draw(family, 3, seed, np.float64)[:2]
        with mpmath.workdps(60):
            inverse = mpmath.cholesky(mpmath.matrix(B)) ** -1
            exact = mpmath.eigsy(inverse * mpmath.matrix(A) * inverse.T, eigvals_only=True)
        found = np.float64(oracle.Spectrum.of(A, B).values)
        np.testing.assert_allclose(found, np.array(exact.tolist(), float)[:, 0], rtol=1e-12)


MASS = {"mass": True, "constrained": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trial", "family", "seed", "dtype", "status"),
    [
        # The far side of the sphere holds a second local minimum, which is 7% to 67% higher.
        (Crqopt(6, "function", **MASS), "high_contrast", 250, np.float32, "success"),
        (
            Crqopt(6, "function", jaxrq.Lanczos(), constrained=True),
            "high_contrast",
            250,
            np.float32,
            "success",
        ),
        (Crqopt(6, "array", jaxrq.LOPCG(), **MASS), "beams", 258, np.float32, "stagnated"),
        # It is 1% higher, which is far more than the small rows explain.
        (
            Crqopt(6, "function", jaxrq.Lanczos(), constrained=True),
            "penalties",
            1221,
            np.float32,
            "unverified",
        ),
        # Only its gap could resolve the value.
        (Crqopt(6, "array", jaxrq.LOPCG(), **MASS), "beams", 2, np.float32, "stagnated"),
        (
            Crqopt(6, "sparse", jaxrq.Davidson(), constrained=True),
            "graph_laplacians",
            2,
            np.float64,
            "success",
        ),
    ],
)
def test_a_minimum_near_the_hard_case_is_right_or_refused(trial, family, seed, dtype, status):
    arguments, judge = trial.prepare((getattr(families, family), 6, seed, dtype))
    _, sol = jax.device_get(jax.jit(trial.call)(dtype(0), *arguments))
    assert str(sol.status) == status
    assert not judge(sol).wrong
