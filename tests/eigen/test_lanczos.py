"""The Lanczos runs of `eigsh`: on one vector by products, and on a narrow block by solves."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import as_function, grid_laplacian, normal
from tests.spectra import KINDS, assert_eigenpairs, pencil, with_eigenvalues

N, K = 260, 4


@pytest.fixture
def lanczos_alone(monkeypatch):
    def refuse(*_):
        raise AssertionError("Lanczos gave way to another method.")

    monkeypatch.setattr(sys.modules["jaxrq._eigen.eigsh"], "search", refuse)


def standing_apart(top, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    d = np.r_[top, rng.uniform(-1, 1, N - len(top))]
    return with_eigenvalues(rng, d, dtype).astype(dtype)


@pytest.mark.usefixtures("lanczos_alone")
@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize("which", ["LA", "LM"])
def test_copies_ties_and_zeros(which, dtype):
    cases = [
        ([5, 4, 3, 2], [0, 0, 0, 0]),
        ([5, 5, 5, 2], [0, 1, 1, 1]),
        ([3, 3, 3, 3], [1, 1, 1, 1]),
        ([5, 4, 3, 2, 2, 2], [1, 0, 0, 0]),
        ([1e3, 4, 3, 2], [0, 0, 0, 0]),
    ]
    for top, repeated in cases:
        A = standing_apart(top, dtype)
        sol = jaxrq.eigsh(as_function(A), K, which=which, like=A[0])
        assert_eigenpairs(sol, A, which=which)
        assert sol.repeated.tolist() == repeated
    A = standing_apart([-5, 5, -3, 2] if which == "LM" else [2, 2, 2, 1.5], dtype)
    A = A if which == "LM" else A - 2 * np.eye(N, dtype=dtype)
    assert_eigenpairs(jaxrq.eigsh(as_function(A), K, which=which, like=A[0]), A, which=which)


def test_every_spectrum_with_whichever_method_it_needs():
    for seed, kind in enumerate(KINDS):
        A = pencil(np.random.default_rng(seed), kind, N, np.float64)
        assert_eigenpairs(jaxrq.eigsh(as_function(A), K, like=A[0]), A, which="LM")


def products_of_arpack(A, which):
    calls = []
    operator = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: calls.append(1) or A @ x, dtype=A.dtype
    )
    scipy.sparse.linalg.eigsh(operator, K, which=which, tol=1e-10, v0=np.cos(np.arange(N)))
    return len(calls)


@pytest.mark.usefixtures("lanczos_alone")
def test_products_are_about_as_few_as_those_of_arpack():
    A = standing_apart([1.5, 1.4, 1.3, 1.2])
    checked, plain = (
        jaxrq.eigsh(as_function(A), K, which="LA", like=A[0], certify=certify)
        for certify in (True, False)
    )
    assert_eigenpairs(plain, A, which="LA")
    assert int(plain.num_matvecs) <= 1.2 * products_of_arpack(A, "LA")
    assert plain.num_matvecs < int(checked.num_matvecs) <= 2.5 * products_of_arpack(A, "LA")


@pytest.mark.usefixtures("lanczos_alone")
def test_only_the_check_sees_past_an_exact_start_that_misleads():
    A = standing_apart([6, 5, 4, 3, 2])
    X0 = np.linalg.eigh(A)[1][:, -K - 1 : -1]
    checked, plain = (
        jaxrq.eigsh(as_function(A), K, which="LA", X0=X0, certify=certify)
        for certify in (True, False)
    )
    assert_eigenpairs(checked, A, which="LA")
    assert_eigenpairs(plain, A)
    assert plain.num_matvecs <= 4 * K + 2


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("certify", [False, True])
def test_lanes_with_a_pytree_and_their_gradients(certify):
    matrices = np.stack([standing_apart(top) for top in ([5, 4, 3, 2], [5, 5, 3, 2], [3, 2, 2, 2])])
    weights, like = normal(np.random.default_rng(1), N), {"a": jnp.zeros(N - 6), "b": jnp.zeros(6)}

    def loss(t, A):
        def product(x):
            x = jnp.append(x["a"], x["b"])
            return dict(zip("ab", jnp.split(A @ x + t * weights * x, [N - 6]), strict=True))

        sol = jaxrq.eigsh(product, 2, which="LA", like=like, certify=certify)
        return jnp.sum(sol.basis["b"] ** 2)

    def expected(t, A):
        return np.sum(np.linalg.eigh(A + t * np.diag(weights))[1][-6:, -2:] ** 2)

    slopes = jax.vmap(jax.grad(loss), (None, 0))(0.0, matrices)
    differences = [(expected(1e-5, A) - expected(-1e-5, A)) / 2e-5 for A in matrices[:2]]
    assert_allclose(slopes[:2], differences, rtol=1e-5)
    assert np.isnan(slopes[2])  # Two of its eigenvalues cut a cluster.


@pytest.mark.usefixtures("lanczos_alone")
def test_constraints_and_fixed_entries():
    A, C, fixed = standing_apart([5, 4, 3, 2]), normal(np.random.default_rng(1), (N, 2)), [0, 7]
    sol = jaxrq.eigsh(as_function(A), K, which="LA", C=C, fixed=fixed)
    Z = scipy.linalg.null_space(np.c_[C, np.eye(N)[:, fixed]].T)
    assert_allclose(sol.eigenvalues, np.linalg.eigvalsh(Z.T @ A @ Z)[-K:], rtol=1e-12)
    assert_allclose(C.T @ sol.eigenvectors, 0, atol=1e-13)
    assert not sol.eigenvectors[np.array(fixed)].any()


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("wanted", [{"which": "SA"}, {"sigma": 0.9}])
def test_a_narrow_block_of_solves_finds_more_copies_than_it_has_columns(wanted):
    A = scipy.sparse.block_diag([grid_laplacian(7)] * 7).tocsr()
    sol = jaxrq.eigsh(A, 9, method="factorize", **wanted)
    assert sol.proved
    assert_eigenpairs(sol, A.toarray(), **{"which": "LM"} | wanted)


def test_without_a_proof_the_pairs_are_still_eigenpairs():
    A = grid_laplacian(20) + scipy.sparse.diags_array(np.linspace(0, 1, 400) ** 2)
    sol = jaxrq.eigsh(A, K, which="SA", method="factorize", certify=False)
    assert not sol.proved
    assert_eigenpairs(sol, A.toarray(), which="SA")
    with pytest.raises(TypeError, match="certify"):
        jaxrq.eigsh(A, K, certify="no")


@pytest.mark.parametrize(("method", "which"), [("iterate", "LM"), ("factorize", "LA")])
def test_without_the_check_no_copy_is_lost_that_the_start_held(method, which):
    block = scipy.sparse.random_array((100, 100), density=0.05, random_state=0)
    A = scipy.sparse.block_diag([block + block.T] * 3).tocsr()
    w, V = np.linalg.eigh(A.toarray())
    X0 = V[:, -3:] + 1e-3 * V[:, -6:-3]
    sol = jaxrq.eigsh(A, 3, which=which, X0=X0, method=method, certify=False, rtol=1e-3)
    assert_allclose(sol.eigenvalues, w[-3:], rtol=1e-3)
