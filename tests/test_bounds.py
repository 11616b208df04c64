"""Each bound holds on random cases, and is attained where it should be."""

import functools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import bounds
from tests.matrices import hermitian, normal

KINDS = {
    "standard": jaxrq.rayleigh_quotient,
    "harmonic": functools.partial(jaxrq.harmonic_quotient, target=0.3),
    "homogeneous": jaxrq.homogeneous_quotient,
}


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("with_B", [False, True])
def test_an_eigenvalue_lies_within_the_residual_bounds(with_B):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, M = hermitian(rng, 6), normal(rng, (6, 6))
        B = M @ M.T + np.eye(6) / 10 if with_B else None
        mass = {"B": B, "lowest_of_B": np.linalg.eigvalsh(B)[0]} if with_B else {}
        values, vectors = scipy.linalg.eigh(A, B)
        u = vectors[:, seed % 6] + normal(rng, 6) * 10 ** rng.uniform(-4, 0)
        for t in (float(jaxrq.homogeneous_quotient(A, u, B=B)), rng.normal()):
            nearest = values[np.argmin(np.abs(values - t))]
            assert abs(nearest - t) <= bounds.eigenvalue_error(A, u, t, **mass)
            sharp = bounds.chordal_error(A, u, t, eigenvalue=nearest, **mass)
            assert (
                jaxrq.chordal_distance(nearest, t) <= sharp <= bounds.chordal_error(A, u, t, **mass)
            )
            if not with_B:
                assert np.abs(1 / values - 1 / t).min() <= bounds.inverse_eigenvalue_error(A, u, t)


def test_the_residual_bounds_are_attained_by_an_eigenvector():
    A, u = np.diag([2.0, 9]), np.array([3.0, 0])
    assert_allclose(bounds.eigenvalue_error(A, u, 2.5), 0.5)
    assert_allclose(bounds.chordal_error(A, u, np.inf, eigenvalue=2.0), 1 / np.sqrt(5))
    assert_allclose(bounds.inverse_eigenvalue_error(A, u, 2.5), 0.1)
    assert_allclose(bounds.chordal_error(A, u, 3.0, eigenvalue=2.0), 1 / np.sqrt(50))


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("kind", KINDS)
def test_sensitivity_bounds_hold_and_the_upper_one_is_sharp(kind):
    size, target = 1e-4, {"target": 0.3}
    for seed in range(20):
        rng = np.random.default_rng(seed)
        values, index = np.sort(rng.normal(seed % 2 * 4, 1, 6)), seed % 6
        lower, upper = bounds.quotient_sensitivity(values, index, kind, **target)
        directions = np.delete(np.eye(6), index, 0)
        mixtures = normal(rng, (10, 5)) @ directions
        errors = [
            abs(
                KINDS[kind](np.diag(values), np.eye(6)[index] + size * e / np.linalg.norm(e))
                / values[index]
                - 1
            )
            / size**2
            for e in (*directions, *mixtures)
        ]
        assert min(errors) >= lower * (1 - 1e-4)
        assert_allclose(max(errors), upper, rtol=1e-4)
        limit = bounds.quotient_sensitivity_limit(
            values[0], values[-1], values[index], kind, **target
        )
        assert upper <= limit * (1 + 1e-14)


def test_errors_of_opposite_sign_cancel():
    assert jaxrq.rayleigh_quotient(np.diag([1.0, 2, 3]), [0.125, 1, 0.125]) == 2
    assert_allclose(bounds.quotient_sensitivity([1.0, 2, 3], 1), [0, 0.5])
    assert_allclose(bounds.quotient_sensitivity([1.0, 2, 3], 0), [1, 2])


def test_the_exact_bound_on_the_standard_quotient():
    rng = np.random.default_rng(0)
    values = normal(rng, 6)
    for u in normal(rng, (20, 6)):
        angle = np.arccos(u[2] / np.linalg.norm(u))
        assert abs(values @ u**2 / (u @ u) - values[2]) <= bounds.rayleigh_error(values, 2, angle)
    assert_allclose(bounds.rayleigh_error([1, 2, 5], 0, np.pi / 6), 1)
