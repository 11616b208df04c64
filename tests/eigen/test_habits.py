"""What people bring from SciPy: one side of a shift, vectors, `LinearOperator`s, projections."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxrq
from tests.factor.patterns import grid
from tests.matrices import check, hermitian, surface


@pytest.mark.parametrize("which", ["LA", "SA"])
@pytest.mark.parametrize("n", [40, 400])
def test_the_eigenvalues_on_one_side_of_sigma(n, which):
    K, M = surface(n, 0)
    w = scipy.linalg.eigvalsh(K.toarray(), M.toarray())
    for sigma in (w[9] + w[10]) / 2, w[10], w[9] + 1e-7, w[10] - 1e-7:
        sol = jaxrq.eigsh(K, 4, B=M.diagonal(), sigma=sigma, which=which)
        assert_allclose(sol[0], w[10:14] if which == "LA" else w[6:10])
        assert sol.proved
    beyond, short = (-5.0, w[-3] - 1e-3) if which == "LA" else (1e3 * w[-1], w[2] + 1e-3)
    found = jaxrq.eigsh(K, 4, B=M.diagonal(), sigma=beyond, which=which)[0]
    assert_allclose(found, w[:4] if which == "LA" else w[-4:], atol=1e-10)
    with pytest.raises(Exception, match="Fewer than 4 eigenvalues lie"):
        jaxrq.eigsh(K, 4, B=M.diagonal(), sigma=short, which=which)


def test_a_count_and_one_side_give_all_the_pairs_in_an_interval():
    A = grid(19, 19)  # 4 is an eigenvalue 19 times over, and nearly all others twice.
    w = np.linalg.eigvalsh(A.toarray())
    for low, high in (1.0, 1.3), (4.0, 4.1):
        k = int(jaxrq.count_eigenvalues(A, low, high))
        found = jaxrq.eigsh(A, k, sigma=low, which="LA").eigenvalues
        assert_allclose(found, w[(w > low - 1e-12) & (w < high)])


def test_one_side_is_differentiable_and_needs_a_direct_method():
    A = hermitian(np.random.default_rng(0), 7)
    check(lambda A: jaxrq.eigsh(A, 2, sigma=0.0, which="SA").eigenvectors, (A,), order=1)
    with pytest.raises(ValueError, match="takes a factorisation"):
        jaxrq.eigsh(lambda v: v, 1, like=np.ones(3000), sigma=0.5, which="LA")


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_linear_operator_runs_on_the_host(dtype):
    A = hermitian(np.random.default_rng(0), 300, dtype).astype(dtype)
    operator = scipy.sparse.linalg.LinearOperator(A.shape, A.dot, dtype=dtype)
    w = jax.jit(lambda: jaxrq.eigsh(operator, 2, which="LA").eigenvalues)()
    assert_allclose(w, np.linalg.eigvalsh(A)[-2:], rtol=1e-5)
    assert w.dtype == A.real.dtype
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda u: jaxrq.rayleigh_quotient(operator, u).real)(A[0])


def test_a_linear_operator_beside_double_data_where_float64_is_off():
    K, M = surface(30, 0)
    with jax.enable_x64(False):
        w = jaxrq.eigsh(K, 2, B=scipy.sparse.linalg.aslinearoperator(M), rtol=1e-4)[0]
    assert_allclose(w, scipy.linalg.eigvalsh(K.toarray(), M.toarray())[-2:], rtol=1e-4)


@pytest.mark.parametrize("n", [12, 600])
def test_a_projection_picks_a_symmetry_sector(n):
    d = np.random.default_rng(0).standard_normal(n) ** 3
    A = grid(n) + scipy.sparse.diags_array(d + d[::-1])
    odd = (np.eye(n) - np.eye(n)[::-1])[:, : n // 2] / 2**0.5
    sol = jaxrq.eigsh(A, 3, which="LA", C=lambda v: (v - v[::-1]) / 2)
    assert_allclose(sol.eigenvalues, np.linalg.eigvalsh(odd.T @ A @ odd)[-3:])
    assert_allclose(sol.eigenvectors, -sol.eigenvectors[::-1], atol=1e-12)


def test_a_sector_of_one_momentum_makes_a_real_ring_complex():
    n, ring = 12, scipy.linalg.circulant(np.r_[2.0, -1, np.zeros(9), -1])

    def with_momentum(v):
        return (
            sum(
                np.exp(2j * np.pi * j / 3) * jnp.roll(v + 0.0, 4 * j).astype(complex)
                for j in range(3)
            )
            / 3
        )

    expected = np.sort(2 - 2 * np.cos(2 * np.pi * np.arange(1, n, 3) / n))
    assert_allclose(jaxrq.eigsh(ring, 4, C=with_momentum)[0], expected)


def test_derivatives_reach_the_matrix_and_what_a_projection_closes_over():
    rng = np.random.default_rng(0)

    def lowest(A, c, as_function):
        C = (lambda v: v - c * (c @ v) / (c @ c)) if as_function else c
        return tuple(jaxrq.eigsh(A, 2, which="SA", C=C))

    given = hermitian(rng, 6), rng.standard_normal(6)
    found, expected = (jax.jacrev(lowest, (0, 1))(*given, flag) for flag in (True, False))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), found, expected)


@pytest.mark.parametrize(
    "C", [lambda v: 2 * v, lambda v: v.at[0].set(v[1])], ids=["twice", "oblique"]
)
def test_a_function_that_is_no_orthogonal_projection_is_refused(C):
    with pytest.raises(Exception, match="must be the orthogonal projection"):
        jaxrq.eigsh(np.eye(4), 1, C=C)


def test_a_result_prints_as_a_summary():
    sol = jaxrq.eigsh(np.diag(np.arange(100.0)), 2)
    assert repr(sol).splitlines()[:4] == [
        "EigenSolution(",
        "  status=success,",
        "  eigenvalues=[98. 99.],",
        "  eigenvectors=float64[100, 2],",
    ]
    lines = []
    jax.make_jaxpr(lambda sol: lines.extend(str(sol).splitlines()))(sol)
    assert (len(lines), lines[2]) == (7, "  eigenvalues=float64[2],")
    assert str(jax.tree.map(lambda _: 0, sol)).startswith("EigenSolution(")
