"""`eigsh` by shift-and-invert, on the matrices that iterations cannot solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrq
from benchmarks import structures
from jaxrq import Status
from tests.factor.patterns import grid, neighbours, with_phases

PATTERN = grid(13, 13).tocoo()
N, K = 169, 5
PLACES = np.arange(N)


def on_pattern(matrix):
    """All the matrices here share one pattern, and so one compiled program."""
    return jaxrq.Sparse(matrix[PATTERN.row, PATTERN.col], PATTERN.row, PATTERN.col, (N, N))


def weighted_grid(rng, decades):
    W = np.triu(PATTERN.toarray() < 0) * 10 ** rng.uniform(-decades, 0, (N, N))
    return np.diag((W + W.T).sum(1)) - W - W.T


def stiffnesses(rng):
    G, scales = PATTERN.toarray(), 10 ** rng.uniform(-2, 2, N)
    islands = weighted_grid(rng, 1) * (PLACES[:, None] // 13 == PLACES // 13)
    return {
        "double eigenvalues": G,
        "singular": weighted_grid(rng, 3),
        "thirteen null vectors": islands - np.diag(islands.sum(1)),
        "graded": scales[:, None] * G * scales,
        "far above zero": G + np.diag(rng.uniform(100, 102, N)),
        "indefinite": G - np.diag(rng.uniform(0, 9, N)),
        "barely indefinite": weighted_grid(rng, 1) - 1e-4 * np.eye(N),
        "huge": 1e12 * G,
        "tiny": 1e-12 * G,
        "penalties": G + np.diag(1e15 * (PLACES < 13)),
        "identity": 3 * np.eye(N),
    }


def masses(rng):
    return {
        "consistent": np.abs(PATTERN.toarray()) + 2 * np.eye(N),
        "graded": np.diag(np.logspace(0, -8, N)),
        "rough": np.diag(10 ** rng.uniform(-6, 6, N)),
    }


def spectrum(A, B):
    """Ascending, and accurate at the low end however A and B are graded."""
    if A[0, 0] > 1e14:
        return spectrum(A[13:, 13:], B[13:, 13:])
    lowest = scipy.linalg.eigvalsh(A, B)[0]
    shift = min(2 * lowest, 0) - np.min(np.abs(np.diag(A)) / np.diag(B)) / 10
    inverses = scipy.linalg.eigvalsh(B, A - shift * B)[::-1]
    return shift + 1 / inverses[inverses > 0]


def nearest(values, sigma, k=K):
    return np.sort(values[np.argsort(np.abs(values - sigma))[:k]])


def solve(A, B=None, dtype=np.float64, **options):
    A, B = (None if x is None else on_pattern(x.astype(dtype)) for x in (A, B))
    return jaxrq.eigsh(A, K, B=B, method="factorize", throw=False, **options)


def is_right(sol, A, B, expected, scale, tolerance):
    w, V = (np.asarray(x, np.result_type(x.dtype, float)) for x in sol)
    signs = np.abs(V.conj().T @ B @ V)
    # Rounding the entries of A moves an eigenvalue by up to this.
    blur = np.finfo(sol.eigenvalues.dtype).eps * np.sum(np.abs(V) * (np.abs(A) @ np.abs(V)), axis=0)
    close = np.abs(w - expected) <= tolerance * (np.abs(expected) + scale) + blur
    return (
        close.all()
        and np.all(np.diff(w) >= 0)
        and np.allclose(signs, np.eye(len(w)), atol=tolerance)
    )


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("where", ["SA", "sigma"])
def test_every_stiffness_with_every_mass(where, with_mass, dtype):
    rng, wrong = np.random.default_rng(0), []
    for first, A in stiffnesses(rng).items():
        for second, B in (masses(rng) if with_mass else {"none": None}).items():
            mass = np.eye(N) if B is None else B
            values = spectrum(A, mass)
            # Zero, an eigenvalue, a point between two, and one below them all.
            sigmas = (
                0.0,
                values[7],
                0.7 * values[20] + 0.3 * values[30],
                values[0] - abs(values[30]),
            )
            for sigma in sigmas if where == "sigma" else [None]:
                sol = solve(A, B, dtype, **({"which": "SA"} if sigma is None else {"sigma": sigma}))
                expected = values[:K] if sigma is None else nearest(values, sigma)
                tolerance = 1e-8 if dtype == np.float64 else 2e-3
                # Rounding moves the zeros of the lightest islands past the next eigenvalue, 0.02.
                drowned = (first, second, dtype) == ("thirteen null vectors", "graded", np.float32)
                # Whether any of those are among the nearest to zero is chance.
                if drowned and (sigma is None or sigma < -1 or (sigma < 1e-9 and not sol.success)):
                    assert sol.status == Status.imprecise
                elif not (
                    sol.proved and is_right(sol, A, mass, expected, abs(values[14]), tolerance)
                ):
                    wrong.append((first, second, str(sol.status), sigma))
    assert not wrong


@pytest.mark.slow
def test_zeros_whose_light_masses_blur_them_past_the_next_eigenvalue_are_refused_from_any_start():
    A = stiffnesses(np.random.default_rng(0))["thirteen null vectors"]
    for key in jax.random.split(jax.random.key(0), 8):
        # The next eigenvalue is 0.02. Rounding moves the lightest zero by more, or by far less.
        drowned, clear = (
            solve(A, np.diag(np.logspace(0, least, N)), np.float32, which="SA", key=key)
            for least in (-8, -2)
        )
        assert drowned.status == Status.imprecise
        assert clear.success
        assert_allclose(clear.eigenvalues, 0, atol=2e-4)


def test_the_residual_beside_a_penalty_does_not_underflow():
    rng = np.random.default_rng(0)
    A, B = stiffnesses(rng)["penalties"], masses(rng)["graded"]
    sol = solve(A, B, np.float32, sigma=0.0)
    w, V = (np.asarray(x, float) for x in sol)
    assert 0.25 < float(sol.residual) / np.linalg.norm(A @ V - B @ V * w, axis=0).max() < 4


def test_massless_unknowns_and_buckling():
    rng, A = np.random.default_rng(0), PATTERN.toarray()
    lumped, shear = (
        np.diag(1.0 * (PLACES % 3 == 0)),
        (A - 4 * np.eye(N)) * np.outer(*[rng.random(N)] * 2),
    )
    for B in (lumped, np.diag(1.0 * (PLACES % 25 == 0)), shear, np.diag(rng.standard_normal(N))):
        inverses = scipy.linalg.eigvalsh(B, A)
        values = np.sort(1 / inverses[np.abs(inverses) > 1e-12])
        for options, expected in [
            ({"which": "SA"}, values[values > 0][:K]),
            ({"sigma": 0.01}, nearest(values, 0.01)),
            ({"sigma": 2.0}, nearest(values, 2.0)),
        ]:
            sol = solve(A, B, **options)
            assert sol.proved, (options, sol.status)
            assert is_right(sol, A, B, expected, 0, 1e-9)


def test_a_mass_that_allows_no_answer_is_named():
    A, mixed = PATTERN.toarray(), np.diag((-1.0) ** PLACES)
    for options in ({"which": "SA"}, {"sigma": 0.3}):
        sol = solve(A - 4.1 * np.eye(N), mixed, **options)
        assert sol.status == Status.not_positive_definite
        assert np.isnan(sol.eigenvalues).all()
        assert not sol.proved
        assert (
            solve(A, np.diag(1.0 * (PLACES < 3)), **options).status == Status.not_positive_definite
        )
    assert solve(A, -np.eye(N), which="SA").status == Status.not_positive_definite


def test_an_exact_start_that_misses_the_lowest_is_refuted_by_inertia():
    A = np.diag(np.linspace(1, 2, N))
    sol = jaxrq.eigsh(A, 2, which="SA", X0=np.eye(N)[:, 1:7], method="factorize")
    assert sol.proved
    assert_allclose(sol.eigenvalues, np.diag(A)[:2])


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("kind", ["free plate", "solid", "graph", "beam"])
def test_default_arguments_solve_real_structures(kind):
    rng = np.random.default_rng(0)
    A, B = {
        "free plate": lambda: structures.plate(10, clamped=False),
        "solid": lambda: structures.solid(5),
        "graph": lambda: (neighbours(900, rng), None),
        "beam": lambda: (grid(500) @ grid(500), None),
    }[kind]()
    sol = jaxrq.eigsh(A, 8, which="SA", B=B)
    expected = scipy.linalg.eigvalsh(A.toarray(), None if B is None else B.toarray())[:8]
    if kind == "beam":
        expected = 16 * np.sin(np.pi * np.arange(1, 9) / 1002) ** 4
    assert sol.proved
    assert_allclose(sol.eigenvalues, expected, rtol=1e-6, atol=1e-9 * expected[-1])


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("which", ["LA", "SM"])
def test_complex_entries_with_some_fixed(which):
    A, free = (
        with_phases(grid(9, 8), np.random.default_rng(0)) - 3 * scipy.sparse.eye_array(72),
        np.arange(72) % 7 > 0,
    )
    sol = jaxrq.eigsh(A, 3, which=which, fixed=~free, method="factorize")
    values = np.linalg.eigvalsh(A.toarray()[np.ix_(free, free)])
    assert_allclose(sol.eigenvalues, values[-3:] if which == "LA" else nearest(values, 0, 3))
    assert not np.asarray(sol.eigenvectors)[~free].any()


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize("buckling", [False, True])
def test_derivatives_in_a_batch_against_those_of_a_full_decomposition(buckling):
    rng, A = np.random.default_rng(0), grid(6, 5).tocoo()
    places, weights = np.arange(30), rng.standard_normal((30, 1))

    def matrices(scales, masses):
        values = A.data * scales[A.row] * scales[A.col]
        return jaxrq.Sparse(values, A.row, A.col, A.shape), jaxrq.Sparse(
            masses, places, places, A.shape
        )

    def ours(*point):
        A, B = matrices(*point)
        w, V = jaxrq.eigsh(A, 4, B=B, which="SM", method="factorize", throw=False)
        return jnp.sum(w**3) + jnp.sum(weights * V**2 * w[None])

    def dense(*point):
        A, B = (x @ jnp.eye(30) for x in matrices(*point))
        F = jnp.linalg.inv(jnp.linalg.cholesky(A))
        inverses, Y = jnp.linalg.eigh(F @ B @ F.T)
        best = jnp.argsort(-jnp.abs(inverses))[:4]
        w, V = 1 / inverses[best], F.T @ Y[:, best] / jnp.abs(inverses[best])[None] ** 0.5
        return jnp.sum(w**3) + jnp.sum(weights * V**2 * w[None])

    points = rng.uniform(1, 2, (2, 3, 30))
    points[1] *= np.where(buckling & (places < 14), -1, 1)
    found, expected = (jax.jit(jax.vmap(jax.grad(f, (0, 1))))(*points) for f in (ours, dense))
    assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_with_both_signs_of_mass():
    rng, A = np.random.default_rng(0), grid(4, 3).toarray()

    @jax.jit
    def solve(stiffness, masses):
        options = {"B": jnp.diag(masses), "which": "SM", "method": "factorize", "throw": False}
        return tuple(jaxrq.eigsh(A + jnp.diag(stiffness), 3, **options))

    point = rng.random(12), rng.uniform(1, 2, 12) * np.where(np.arange(12) < 6, -1, 1)
    assert set(np.sign(solve(*point)[0]).tolist()) == {-1, 1}
    check_grads(solve, point, order=2, eps=1e-5, rtol=1e-4)


def test_methods_that_cannot_work_are_refused():
    run = functools.partial(jaxrq.eigsh, k=2, method="factorize")
    with pytest.raises(ValueError, match="needs `sigma`"):
        run(np.eye(9))
    with pytest.raises(ValueError, match="needs the entries"):
        run(lambda v: v, like=np.ones(300), which="SA")
    with pytest.raises(ValueError, match="not both"):
        run(np.eye(9), dense=True)
    with pytest.raises(ValueError, match='"dense", "factorize", "iterate"'):
        run(np.eye(9), method="arpack")


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("safeguard", [True, False])
def test_grqi_on_a_plate_converges_cubically_wherever_the_modes_lie(safeguard):
    A, B = structures.plate(8)
    values, V = scipy.linalg.eigh(A.toarray(), B.toarray())
    for modes in ([0, 1, 2], [0, 40, 200]):
        errors = V @ np.random.default_rng(0).standard_normal((len(V), 3)) / len(V) ** 0.5
        sol = jaxrq.grqi(A, V[:, modes] + 1e-3 * errors, B=B, safeguard=safeguard)
        assert_allclose(sol.eigenvalues, values[modes], rtol=1e-9)
        assert sol.num_steps <= 3
        assert sol.num_matvecs < 600
        assert not sol.proved


@pytest.mark.slow
def test_the_derivative_of_grqi_factorises_for_modes_that_lie_far_apart():
    A, B = structures.plate(8)
    values, V = scipy.linalg.eigh(A.toarray(), B.toarray())
    A, modes, change = A.tocoo(), [0, 200], np.random.default_rng(0).random(len(V))

    def vectors(t):
        entries = A.data * (1 + t * (change[A.row] * (A.row == A.col)))
        return jaxrq.grqi(
            jaxrq.Sparse(entries, A.row, A.col, A.shape), V[:, modes], B=B
        ).eigenvectors

    X, slopes = map(np.asarray, jax.jvp(vectors, (0.0,), (1.0,)))
    gaps = values[modes] - values[:, None]
    expected = V @ (
        V.T @ ((change * A.diagonal())[:, None] * X) / np.where(gaps == 0, np.inf, gaps)
    )
    assert_allclose(slopes, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.slow
def test_both_edges_of_a_wide_gap():
    d, e = np.zeros(1000), np.resize([0.5, 1.0], 999)
    w, _ = jaxrq.eigsh(jaxrq.Tridiagonal(d, e), 4, sigma=1e-3, method="factorize")
    assert_allclose(w, nearest(scipy.linalg.eigvalsh_tridiagonal(d, e), 1e-3, 4), atol=1e-12)


def test_large_lanes_go_one_at_a_time_with_their_own_status_and_gradient():
    A = grid(1200).tocoo()

    def lowest(t):
        sol = jaxrq.eigsh(
            jaxrq.Sparse(t * A.data, A.row, A.col, A.shape), 1, which="SA", throw=False
        )
        return jnp.where(sol.success, sol.eigenvalues[0], 0), sol.proved

    slopes, proved = jax.jit(jax.vmap(jax.grad(lowest, has_aux=True)))(np.array([1, np.nan, -2]))
    assert proved.tolist() == [True, False, True]
    least = 2 - 2 * np.cos(np.pi / 1201)
    assert_allclose(slopes, [least, 0, 4 - least], rtol=1e-8)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("which", ["SA", "LA"])
def test_the_gradient_of_many_modes_whether_or_not_they_repeat(which):
    rng, k = np.random.default_rng(0), 32
    weights, wanted = rng.standard_normal((N, N)), slice(k) if which == "SA" else slice(-k, None)

    def loss(A):
        X = jaxrq.eigsh(A, k, which=which, method="factorize").basis
        return jnp.vdot(weights, X @ X.T)

    gradient = jax.jit(jax.grad(lambda A: loss(on_pattern(A))))
    copies = np.diag(np.where(np.isin(PLACES, PLACES[wanted]), 1.0, 1 + (PLACES - 84.5) ** 2 / N))
    for A in weighted_grid(rng, 1), PATTERN.toarray(), copies * (1 if which == "SA" else -1):
        w, V = np.linalg.eigh(A)
        inside = np.isin(PLACES, PLACES[wanted])
        X, Y, gaps = V[:, inside], V[:, ~inside], w[inside] - w[~inside, None]
        assert abs(gaps).min() > 1e-4
        expected = Y @ (Y.T @ (weights + weights.T) @ X / gaps) @ X.T
        expected = (expected + expected.T) / 2 * (PATTERN.toarray() != 0)
        assert_allclose(gradient(A), expected, atol=1e-7 * abs(expected).max())
