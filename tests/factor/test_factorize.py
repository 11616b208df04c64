"""`factorize` and `count_eigenvalues`, against dense LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import Status
from tests.factor.patterns import PATTERNS, grid, neighbours, path, with_phases


def assert_solves(F, K, rhs):
    x, eps = np.asarray(F.solve(rhs)), np.finfo(F.dtype).eps
    assert (x.shape, x.dtype) == (rhs.shape, rhs.dtype)
    assert np.linalg.norm(K @ x - rhs) <= 16 * eps * np.linalg.norm(K, 1) * np.linalg.norm(x)


def check_across_the_spectrum(A, dtype):
    n, rng = A.shape[0], np.random.default_rng(1)
    values, rhs = np.linalg.eigvalsh(A.toarray()), rng.standard_normal((n, 2)).astype(dtype)
    edges = np.r_[values[0] - 1, values, values[-1] + 1]
    wide = np.flatnonzero(np.diff(edges) > np.ptp(edges) / n / 8)
    for count in wide[np.linspace(0, len(wide) - 1, 9).astype(int)]:
        shift = 0.6 * edges[count] + 0.4 * edges[count + 1]
        F = jaxrq.factorize(A.astype(dtype), shift=shift)
        assert tuple(F.inertia) == (count, 0, n - count)
        assert_solves(F, A.toarray() - shift * np.eye(n), rhs)


@pytest.mark.slow(keep=-2)
@pytest.mark.parametrize("name", PATTERNS)
def test_solves_and_inertia_across_the_spectrum(name):
    check_across_the_spectrum(PATTERNS[name](np.random.default_rng(0)), np.float64)


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_every_dtype(dtype):
    A = grid(8, 7, 9)
    is_complex = np.dtype(dtype).kind == "c"
    check_across_the_spectrum(with_phases(A, np.random.default_rng(0)) if is_complex else A, dtype)


def test_a_saddle_point_matrix_at_any_scale():
    rng = np.random.default_rng(0)
    A = PATTERNS["saddle"](rng)
    x = rng.standard_normal(A.shape[0])
    for spread in (0, 8):
        scales = 10 ** rng.uniform(-spread, spread, len(x))
        D = scipy.sparse.diags_array(scales)
        F = jaxrq.factorize(D @ A @ D)
        assert tuple(F.inertia) == (108, 0, 324)
        assert_allclose(F.solve(scales * (A @ x)) * scales, x, atol=1e-10)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("form", ["banded", "dense", "bcoo", "tridiagonal"])
def test_other_forms_with_a_mass_matrix(form):
    rng, n = np.random.default_rng(0), 40
    d, e = rng.standard_normal(n), rng.standard_normal(n - 1) + 1j * rng.standard_normal(n - 1)
    A, B = np.diag(d) + np.diag(e, -1) + np.diag(e.conj(), 1), scipy.sparse.eye_array(n) + path(n)
    given = {
        "banded": jaxrq.Banded(np.array([d, np.r_[e, 7]])),
        "dense": A,
        "bcoo": BCOO.fromdense(A),
        "tridiagonal": jaxrq.Tridiagonal(d, e),
    }[form]
    F = jaxrq.factorize(given, B=B, shift=0.1)
    assert F.inertia.negative == np.sum(scipy.linalg.eigvalsh(A, B.toarray()) < 0.1)
    assert_solves(F, A - 0.1 * B.toarray(), d + 0j)


def test_a_singular_matrix_is_reported_with_its_null_space_and_spoils_no_other_lane():
    rng = np.random.default_rng(0)
    A = scipy.sparse.block_diag([neighbours(40, rng) for _ in range(3)], format="csr")
    rhs = rng.standard_normal(120)
    with pytest.raises(Exception, match="singular to working precision"):
        jaxrq.factorize(A)

    def loss(shift):
        F = jaxrq.factorize(A, shift=shift, throw=False)
        return jnp.where(F.success, F.solve(rhs) @ rhs, 0), F

    shifts = np.array([0, -1, np.nan])
    (_, F), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(shifts)
    assert [str(x) for x in F.status] == ["singular", "success", "non_finite"]
    assert np.array(F.inertia).T[:2].tolist() == [[0, 3, 117], [0, 0, 120]]
    x = np.linalg.solve(A.toarray() + np.eye(120), rhs)
    assert_allclose(slopes, [0, x @ x, 0], rtol=1e-12)
    with pytest.raises(ValueError, match="batch"):
        F.solve(rhs)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("is_complex", [False, True])
def test_derivatives_in_everything_to_second_order(is_complex):
    rng = np.random.default_rng(0)
    A = (with_phases(grid(4, 3), rng) if is_complex else grid(4, 3)).tocoo()

    @jax.jit
    def solve(scales, masses, shift, rhs):
        values = A.data * (scales[A.row] * scales[A.col]).astype(A.dtype)
        B = jaxrq.Sparse(masses, np.arange(12), np.arange(12), A.shape)
        F = jaxrq.factorize(
            jaxrq.Sparse(values, A.row, A.col, A.shape), B=B, shift=shift, throw=False
        )
        return F.solve(rhs)

    point = *rng.uniform(1, 1.1, (2, 12)), 1.7, rng.standard_normal(12).astype(A.dtype)
    check_grads(solve, point, order=2 if is_complex else 1, eps=1e-6)


def test_new_values_compile_nothing(compilations):
    jaxrq.factorize(grid(4, 4)).solve(np.ones(16))
    compilations.clear()
    x = jaxrq.factorize(3 * grid(4, 4), shift=-1.0).solve(np.ones(16))
    assert not compilations
    assert_allclose((3 * grid(4, 4) @ np.asarray(x)) + x, 1)
    assert_allclose(jaxrq.factorize(grid(4, 4)).solve(1j * grid(4, 4) @ np.ones(16)), 1j)


def test_a_factor_in_single_precision_is_a_preconditioner():
    A, g = grid(20, 20), np.ones(400)
    sol = jaxrq.trust_region(A, g, 1e6, preconditioner=jaxrq.factorize(A.astype(np.float32)))
    assert sol.num_steps <= 4
    assert_allclose(A @ np.asarray(sol.step), -g, atol=1e-8)


def test_bad_input():
    A = grid(4, 4)
    assert jaxrq.factorize(scipy.sparse.triu(A), throw=False).status == Status.not_symmetric
    failed = jaxrq.factorize(A * np.nan, throw=False)
    assert failed.status == Status.non_finite
    assert np.isnan(failed.solve(np.ones(16))).all()
    with pytest.raises(ValueError, match=r"`rhs` must have shape \(16,\)"):
        failed.solve(np.ones(15))
    assert jaxrq.factorize(A).solve(np.ones((16, 0))).shape == (16, 0)
    with pytest.raises(TypeError, match="is a function"):
        jaxrq.factorize(lambda v: v)
    with pytest.raises(ValueError, match="indices are not traced"):
        jax.jit(jaxrq.factorize)(BCOO.from_scipy_sparse(grid(300)))


def test_an_eigenvalue_at_an_end_counts_for_the_lower_one_only():
    # The eigenvalue 4 of this grid is twelvefold, and makes every diagonal entry zero.
    A, inf = grid(12, 12), np.inf
    values = np.linalg.eigvalsh(A.toarray()).round(10)
    for lower, upper in [(-inf, 4), (4, inf), (4, 4), (4, 4.001), (1, 3), (-inf, inf), (9, inf)]:
        expected = np.sum((lower <= values) & (values < upper))
        assert jaxrq.count_eigenvalues(A, float(lower), float(upper)) == expected
    assert jaxrq.count_eigenvalues(A, 2.0, 1.0, throw=False) == -1
    with pytest.raises(Exception, match="must not exceed"):
        jaxrq.count_eigenvalues(A, 2.0, 1.0)


def test_counts_with_definite_semidefinite_and_indefinite_mass():
    rng, A, inf, places = np.random.default_rng(0), grid(7, 8), np.inf, np.arange(56)
    for masses in (np.logspace(0, -9, 56), places % 3 * 1.0, rng.standard_normal(56)):
        inverses = scipy.linalg.eigvalsh(np.diag(masses), A.toarray())
        values, B = (
            1 / inverses[abs(inverses) > 1e-14],
            jaxrq.Sparse(masses, places, places, A.shape),
        )
        for lower, upper in [(-inf, inf), (-3.1, 2.1), (1.1, 1e5), (-inf, -2.1), (0.0, inf)]:
            expected = np.sum((lower <= values) & (values < upper))
            assert jaxrq.count_eigenvalues(A, lower, upper, B=B) == expected
    with pytest.raises(Exception, match="semidefinite"):
        jaxrq.count_eigenvalues(-A, 0.0, 1.0, B=B)


def test_a_count_that_rounding_cannot_resolve_fails():
    # The eigenvalues of this beam are `16 sin(j pi / 602)^4`, and three lie below 2e-6.
    beam = path(300) @ path(300)
    assert jaxrq.count_eigenvalues(beam, 0.0, 2e-6) == 3
    for lower in (0.0, -np.inf):
        with pytest.raises(Exception, match=r"\(imprecise\).*float32"):
            jaxrq.count_eigenvalues(beam.astype(np.float32), lower, 2e-6)


def test_a_count_from_zero_needs_a_gap_around_the_eigenvalues_there():
    # The entries are exact in float32, which barely resolves the negative eigenvalues.
    shift, inf = 2.0**-20, np.inf
    beam = path(300) @ path(300) - shift * scipy.sparse.eye_array(300)
    negative = np.sum(16 * np.sin(np.arange(1, 301) * np.pi / 602) ** 4 < shift)
    assert jaxrq.count_eigenvalues(beam, -inf, 0.0) == negative > 0
    for ends in [(-inf, 0.0), (0.0, inf)]:
        assert jaxrq.count_eigenvalues(beam.astype(np.float32), *ends, throw=False) == -1

    # The zero of this Laplacian is far from its other eigenvalues, which are 5.
    complete = np.float32(5 * np.eye(5) - 1)
    assert jaxrq.count_eigenvalues(complete, -inf, 0.0) == 0
    assert jaxrq.count_eigenvalues(-complete, 0.0, inf) == 1
