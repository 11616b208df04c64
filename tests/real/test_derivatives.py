"""Derivatives of `real_eigenpair` against differences and perturbation theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import normal


def first_order(A, near, weights):
    """The gradient of `lam + weights'x`, from all the eigenvectors."""
    eigenvalues, V = scipy.linalg.eig(A)
    k = np.argmin(abs(eigenvalues - near))
    V[:, k] *= np.sign(V[np.argmax(abs(V[:, k])), k].real)
    x, left = V[:, k], np.linalg.inv(V)
    gaps = np.where(np.arange(len(A)) == k, np.inf, eigenvalues[k] - eigenvalues)
    return np.outer(left[k] + (weights - x * (x @ weights)) @ V / gaps @ left, x).real


@pytest.mark.slow
def test_second_order_through_a_closure():
    rng = np.random.default_rng(0)
    A = np.diag([1.0, 3, 5]) + 0.3 * normal(rng, (3, 3))

    @jax.jit
    def pair(A):
        solution = jaxrq.real_eigenpair(lambda v: A @ v, np.eye(3)[1], rtol=0, throw=False)
        return solution.eigenvalue, solution.eigenvector

    # Reverse mode transposes the forward rule, and each further mode would compile the solver anew.
    check_grads(pair, (A,), order=2, modes=["rev"])


def test_lanes_without_a_derivative_give_nan_unless_masked():
    """In single precision, under `jit` and `vmap`, for g-."""
    rng = np.random.default_rng(1)
    Q, weights = np.linalg.qr(normal(rng, (4, 4)))[0], normal(rng, 4).astype(np.float32)
    simple = np.diag([-1.0, -3, -3, 2]) + np.eye(4, k=1)
    rotation = np.kron(np.eye(2), [[0, -1], [1, 0]])
    repeated, defective = np.diag([-1.0, -1, -3, 2]), np.diag([-1.0, -1, -3, 2]) + np.eye(4, k=1)
    cases = [simple, 1e12 * simple, repeated, defective, rotation, np.nan * simple]
    A = (Q @ np.array(cases) @ Q.T).astype(np.float32)
    x0 = (Q[:, 0] + 0.05).astype(np.float32)

    @jax.jit
    @jax.vmap
    def derivatives(A):
        def loss(A):
            solution = jaxrq.real_eigenpair(A, x0, kind="g-", throw=False)
            return jnp.stack([solution.eigenvalue, weights @ solution.eigenvector]), solution

        _, push, solution = jax.linearize(loss, A, has_aux=True)
        (gradients,) = jax.vmap(jax.linear_transpose(push, A))(jnp.eye(3, 2, dtype=A.dtype))
        return solution, gradients, push(jnp.ones_like(A))

    solution, gradients, slopes = jax.device_get(derivatives(A))
    assert str(solution.status) == "[success, success, success, success, stagnated, non_finite]"
    assert solution.eigenvalue.dtype == solution.eigenvector.dtype == gradients.dtype == np.float32
    assert_allclose(solution.eigenvalue[:3], [-1, -1e12, -1], rtol=1e-4)
    assert solution.num_steps[0] < 20
    assert solution.num_steps[-1] == 0

    expected = first_order(A[0].astype(float), -1, weights)
    assert_allclose(gradients[0, 0] + gradients[0, 1], expected, atol=1e-4)
    assert_allclose(gradients[1, 0] + 1e12 * gradients[1, 1], expected, atol=1e-4)
    assert_allclose(slopes[0].sum(), expected.sum(), atol=1e-4)
    assert np.isnan(slopes[2:]).all()
    assert np.isnan(gradients[2:, :2]).all()
    assert not gradients[:, 2].any()


def test_a_large_sparse_matrix_is_solved_and_differentiated_by_products():
    n, rng = 20_000, np.random.default_rng(2)
    index = np.arange(n)
    rows, cols = np.r_[index, index[1:], index[:-2]], np.r_[index, index[:-1], index[2:]]
    values = np.r_[rng.choice([-2.0, 2], n), rng.uniform(-0.3, 0.3, 2 * n - 3)]
    values[5] = 0.5
    weights = np.where(index < 60, normal(rng, n), 0)

    @jax.jit
    @jax.grad
    def gradient(values):
        A = jaxrq.Sparse(values, rows, cols, (n, n))
        solution = jaxrq.real_eigenpair(A, index == 5, throw=False)
        return solution.eigenvalue + weights @ solution.eigenvector

    # The eigenvector decays so fast that a corner of the matrix settles it.
    corner, inside = np.zeros((60, 60)), np.maximum(rows, cols) < 60
    corner[rows[inside], cols[inside]] = values[inside]
    expected = first_order(corner, 0.5, weights[:60])[rows[inside], cols[inside]]
    assert_allclose(np.asarray(gradient(values))[inside], expected, atol=1e-8)

    # A far copy of the corner repeats the eigenvalue.
    for start in (0, n, 2 * n - 1):
        values[start + 1000 : start + 1060] = values[start : start + 60]
    values[n + 999] = values[2 * n + 997] = values[2 * n + 998] = 0
    assert np.isnan(gradient(values)).all()
