"""The bounds of Kocsor, Dombi and Bálint hold on random cases, and are attained."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import bounds
from tests.matrices import hermitian, normal


@jax.jit
def estimates(A, x, weight, eigenvalues, index, coordinates):
    value = jaxrq.eigenvector_function(A, x, weight=weight)
    error = bounds.eigenvector_function_error(value, x, weight=weight)
    return error, bounds.complementary_mean(eigenvalues, index, coordinates)


def test_the_bounds_hold():
    sine_bound = jax.jit(bounds.eigenvector_error)
    for seed in range(50):
        rng = np.random.default_rng(seed)
        A = hermitian(rng, 6, np.complex128)
        eigenvalues, U = np.linalg.eigh(A)
        x = U[:, seed % 6] + normal(rng, 6) * 10 ** rng.uniform(-3, 0)
        u = x / np.linalg.norm(x)
        x, quotient = x * 10 ** rng.uniform(-20, 20), np.vdot(u, A @ u).real
        m = np.argmin(abs(eigenvalues - quotient))
        rest, distance = u - U[:, m] * np.vdot(U[:, m], u), abs(eigenvalues[m] - quotient)
        sine = np.linalg.norm(rest)

        error, mean = map(float, estimates(A, x, rng.uniform(), eigenvalues, m, U.conj().T @ x))
        assert_allclose(error, np.linalg.norm(A @ u - quotient * u), rtol=1e-11)
        assert distance <= error
        assert_allclose(mean, np.vdot(rest, A @ rest).real / sine**2, atol=1e-11)
        eigenvalue = float(eigenvalues[m])
        printed = sine_bound(error, abs(eigenvalue), abs(mean))
        assert sine <= sine_bound(error, eigenvalue, mean) <= printed <= 1
        assert_allclose(sine_bound(float(distance), eigenvalue, mean), sine, rtol=1e-7)


def test_no_gap_gives_no_information():
    assert np.array_equal(bounds.eigenvector_error(np.array([0, 0.1]), 2.0, 2.0), [1, 1])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one entry for each"):
        bounds.complementary_mean(np.arange(3.0), 0, np.ones(2))
    with pytest.raises(ValueError, match="real scalar"):
        bounds.eigenvector_function_error(np.ones(2), np.ones(2))
    with pytest.raises(ValueError, match="must be real"):
        bounds.eigenvector_error(0.1, 1j, 2.0)
