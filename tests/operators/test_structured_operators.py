"""Band matrices and Hessians as operators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrq
from tests.matrices import hermitian, normal


@pytest.mark.parametrize("bandwidth", [0, 1, 3, 20, 30])
def test_a_band_matrix_multiplies_like_its_array(bandwidth):
    rng, n = np.random.default_rng(0), 24
    A = np.triu(np.tril(hermitian(rng, n, np.complex128), bandwidth), -bandwidth)
    bands = np.full((bandwidth + 1, n), np.nan, complex)
    for i in range(min(bandwidth + 1, n)):
        bands[i, : n - i] = np.diag(A, -i)
    operators = [jaxrq.Banded(bands)]
    operators += [jaxrq.Tridiagonal(bands[0].real, bands[1, :-1])] if bandwidth == 1 else []
    for operator in operators:
        for x in (normal(rng, n), normal(rng, (n, 2), np.complex128)):
            np.testing.assert_allclose(operator @ x, A @ x, atol=1e-13)


def test_malformed_bands_are_refused():
    with pytest.raises(ValueError, match=r"\(n,\) and \(n - 1,\)"):
        jaxrq.Tridiagonal(np.ones(3), np.ones(3))
    with pytest.raises(ValueError, match="bandwidth"):
        jaxrq.Banded(np.ones(3))


def cubic(params, factor):
    return factor * params["a"] * jnp.sum(params["b"] ** params["power"])


PARAMS = {"a": 2.0, "b": jnp.array([1.0, 3.0]), "power": 2, "unused": None}
HESSIAN = 5 * np.array([[0, 2, 6], [2, 4, 0], [6, 0, 4.0]])


def test_a_hessian_takes_pytrees_blocks_and_plain_vectors():
    H = jaxrq.hessian_operator(cubic, PARAMS, 5.0)
    product = jax.jit(lambda H, v: H @ v)
    v = {"a": 1.0, "b": jnp.array([0.0, 1.0]), "power": None, "unused": None}
    image = product(H, v)
    np.testing.assert_allclose([image["a"], *image["b"]], HESSIAN @ [1, 0, 1])
    block = product(H, v | {"a": np.eye(3)[0], "b": np.eye(3)[1:]})
    np.testing.assert_allclose(np.vstack([block["a"], block["b"]]), HESSIAN)
    np.testing.assert_allclose(H @ np.eye(3), HESSIAN)
    with pytest.raises(ValueError, match="tree structure"):
        H @ {"a": 1.0}


def test_a_hessian_serves_a_solver_for_plain_vectors():
    sol = jaxrq.crqopt(jaxrq.hessian_operator(cubic, PARAMS, 5.0))
    assert sol.value == pytest.approx(np.linalg.eigvalsh(HESSIAN)[0])


def test_complex_or_missing_unknowns_are_refused():
    with pytest.raises(TypeError, match="must be real"):
        jaxrq.hessian_operator(jnp.sum, np.ones(2, complex))
    with pytest.raises(ValueError, match="no floating-point"):
        jaxrq.hessian_operator(jnp.sum, np.ones(2, int))
