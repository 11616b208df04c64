"""At repeated eigenvalues a derivative is right or NaN, and `function` gives the right one."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrq

RING = 2 * np.eye(12) - np.roll(np.eye(12), 1, 0) - np.roll(np.eye(12), -1, 0)
DEFECT = np.zeros((12, 12))
DEFECT[0, 0], DEFECT[1, 2], DEFECT[2, 1] = 1, 0.5, 0.5
WEIGHTS = np.arange(1.0, 13)


def ring(t, k=5, **options):
    return jaxrq.eigsh(RING + t * DEFECT, k, which="SA", **options)


def differences(loss, h=1e-4):
    behind, here, ahead = (loss(*np.linalg.eigh(RING + t * DEFECT)) for t in (-h, 0, h))
    return (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2


def first_and_second(f):
    """Forward, reverse, and the one over the other."""
    (_, reverse), (forward, second) = jax.jvp(jax.value_and_grad(f), (0.0,), (1.0,))
    return jnp.stack([forward, reverse, second])


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("method", ["dense", "iterate", "factorize"])
def test_a_heat_kernel_is_nan_from_the_vectors_and_exact_from_function(method):
    def by_vectors(t):
        w, V = ring(t, method=method)
        return WEIGHTS @ (V**2 @ jnp.exp(-w))

    def by_function(t):
        sol = ring(t, method=method)
        return WEIGHTS @ jnp.diag(sol.basis @ sol.function(lambda w: jnp.exp(-w)) @ sol.basis.T)

    first, second = differences(lambda w, V: WEIGHTS @ (V[:, :5] ** 2 @ np.exp(-w[:5])))
    assert first == pytest.approx(-1.0099, abs=1e-4)
    assert np.isnan(jax.jit(lambda: first_and_second(by_vectors))()).all()
    found = jax.jit(lambda: first_and_second(by_function))()
    assert_allclose(found, [first, first, second], rtol=1e-5)


def test_reverse_mode_passes_a_span_and_a_sum_but_no_single_copy():
    def losses(t):
        w, V = ring(t)
        return jnp.stack([WEIGHTS @ jnp.sum(V**2, 1), jnp.sum(w**2), w[0], w[1], V[3, 1] ** 2])

    span = differences(lambda w, V: WEIGHTS @ np.sum(V[:, :5] ** 2, 1))[0]
    squares = differences(lambda w, V: np.sum(w[:5] ** 2))[0]
    expected = [span, squares, 1 / 6, np.nan, np.nan]
    assert_allclose(jax.jit(jax.jacrev(losses))(0.0), expected, rtol=1e-6)
    assert_allclose(jax.jit(jax.jacfwd(losses))(0.0), [np.nan, np.nan, 1 / 6, np.nan, np.nan])


def test_forward_mode_passes_a_change_that_keeps_the_symmetry():
    w, slopes = jax.jvp(lambda t: jaxrq.eigsh(t * RING, 5, which="SA").eigenvalues, (1.0,), (1.0,))
    assert_allclose(slopes, w, atol=1e-14)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("phase", [1.0, 1j])
def test_an_exact_basis_hides_no_mixing(phase):
    E = np.zeros((4, 4), type(phase))
    E[1, 2], E[2, 1] = phase, np.conj(phase)

    def entry(t):
        w, V = jaxrq.eigsh(
            np.diag([1.0, 4, 4, 9]).astype(E.dtype) + t.astype(E.dtype) * E, 3, which="SA"
        )
        return ((V[1] * w.astype(V.dtype)) @ V[2].conj() / phase).real

    assert np.isnan(jax.jit(jax.grad(entry))(0.0))


def test_repeated_marks_a_cluster_that_k_cuts():
    assert ring(0.0, 4).repeated.tolist() == [False, True, True, True]


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("modes", list(itertools.product([jax.grad, jax.jacfwd], repeat=2)))
@pytest.mark.parametrize("failed", [False, True])
def test_a_nan_is_kept_at_second_order(failed, modes):
    def lowest(t):
        A = jnp.kron(jnp.eye(2), jnp.array([[0, t], [t * (1 + failed), 1]]))
        return jaxrq.eigsh(A, 1, which="SA", throw=False).eigenvalues[0]

    assert np.isnan(jax.jit(modes[0](modes[1](lowest)))(1.0))


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-5), (np.float32, 2e-2)])
def test_function_at_any_gap_with_a_traced_parameter(dtype, rtol):
    E = np.array([[1, 2, -1], [2, 0, 1], [-1, 1, 1]], dtype)

    def entry(x, A):
        sol = jaxrq.eigsh(A + x[0] * E, 3, which="SA")
        return (sol.basis @ sol.function(lambda w: jnp.exp(-x[1] * w)) @ sol.basis.T)[0, 1]

    hessian = jax.jit(jax.hessian(entry))
    for gap in [0, *np.logspace(-12, 0, 13)]:
        A = np.diag(np.array([1, 1 + gap, 1 + 3 * gap], dtype))

        def exact(t, s, A=A):
            return mpmath.expm(-s * (mpmath.matrix(A.tolist()) + t * mpmath.matrix(E.tolist())))[
                0, 1
            ]

        with mpmath.workdps(30):
            expected = [float(mpmath.diff(exact, (0, 2), n)) for n in ((2, 0), (1, 1))]
        assert_allclose(hessian(np.array([0, 2], dtype), A)[0], expected, rtol=rtol, err_msg=gap)


def test_function_has_no_third_derivative_and_names_a_bad_f():
    sol = ring(0.0)

    def trace(t):
        moved = jax.tree.map(lambda x: x * t if x.dtype == float else x, sol)
        return jnp.trace(moved.function(jnp.exp))

    assert_allclose(sol.function(jnp.exp), np.diag(np.exp(sol.eigenvalues)))
    assert np.isnan(jax.grad(jax.grad(jax.grad(trace)))(1.0))
    with pytest.raises(TypeError, match="each entry"):
        sol.function(jnp.sum)


def test_a_large_batch_of_integer_matrices_has_the_gradient_of_one():
    A = np.array([[0.0, 2, -2], [2, -1, -1], [-2, -1, -1]])

    def loss(A):
        return np.arange(1.0, 4) @ jaxrq.eigsh(A, 1, which="SA").eigenvectors[:, 0] ** 2

    found = jax.jit(jax.vmap(jax.grad(loss)))(np.stack([A] * 256))
    assert_allclose(found[:, 0, 0], 3 / 32 * 2**0.5)
