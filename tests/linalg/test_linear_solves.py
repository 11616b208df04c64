"""MINRES, band solves and the test of definiteness, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrq._core.vectors import inner
from jaxrq._linalg.bands import solve_shifted
from jaxrq._linalg.cg import probe_curvature
from jaxrq._linalg.minres import minres
from tests.matrices import hermitian, normal
from tests.spectra import mass_matrix, with_eigenvalues


@jax.jit
def solve_by_minres(A, M, rhs):
    return minres(
        lambda X: A @ X,
        rhs,
        goal=lambda given, _: 1e-12 * given,
        max_steps=2000,
        precondition=lambda R: M @ R,
    )


@pytest.mark.parametrize("preconditioner", ["definite", "exact", "indefinite and useless"])
def test_minres_with_any_preconditioner(preconditioner):
    rng, n = np.random.default_rng(0), 40
    A, rhs = hermitian(rng, n, complex), normal(rng, (n, 3), complex) * [1e-200, 0, 1]
    M = {"definite": mass_matrix(rng, n, complex), "exact": np.linalg.inv(A)}.get(
        preconditioner, hermitian(rng, n, complex)
    )
    x, converged, products = solve_by_minres(A, M, rhs)
    assert converged.all()
    np.testing.assert_allclose(x, np.linalg.solve(A, rhs), rtol=1e-8)
    assert preconditioner != "exact" or products <= 4 * 3


@pytest.mark.parametrize("bandwidth", [1, 2, 17])
def test_band_solves_pivot_past_a_zero_diagonal(bandwidth):
    rng, n = np.random.default_rng(0), 38
    A = np.triu(np.tril(hermitian(rng, n, complex), bandwidth), -bandwidth) * (1 - np.eye(n))
    bands = np.array([np.pad(np.diag(A, -i), (0, i)) for i in range(bandwidth + 1)])
    identity = np.zeros_like(bands)
    identity[0] = 1
    shifts, rhs = np.array([0, 0.3 + 0.1j]), normal(rng, (n, 2), complex)
    x = jax.jit(solve_shifted)(bands, identity, shifts, rhs)
    for j, shift in enumerate(shifts):
        np.testing.assert_allclose(x[:, j], np.linalg.solve(A - shift * np.eye(n), rhs[:, j]))


@pytest.mark.parametrize("lowest", [1e-9, -1e-9])
def test_one_barely_negative_eigenvalue_is_found_from_every_start(lowest):
    rng = np.random.default_rng(0)
    A = jnp.asarray(with_eigenvalues(rng, np.r_[lowest, np.geomspace(1e-4, 1, 99)]))

    def probe(start):
        options = {"precondition": None, "active": jnp.array(True), "max_steps": 5000}
        return probe_curvature(lambda x: A @ x, start, inner=inner, **options)

    test = jax.jit(jax.vmap(probe))(rng.uniform(-1, 1, (50, 100)))
    assert (test.definite == (lowest > 0)).all()
    assert (test.refuted == (lowest < 0)).all()
    assert lowest > 0 or (np.einsum("li,ij,lj->l", test.direction, A, test.direction) < 0).all()
