"""The default for large sparse matrices, on the kinds that its polynomial has to adapt to."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxrq
from tests.constrained.test_trust_region import KINDS, assert_global
from tests.eigen.test_large import in_rotated_pairs
from tests.matrices import (
    SPECTRA,
    as_shipped,
    assert_global_minimum,
    check,
    grid_laplacian,
    laplacian_with_hubs,
    normal,
    spectrum,
)
from tests.oracle import null_space_method

SIDE = 18
N, GRID = SIDE**2, grid_laplacian(SIDE).tocoo()
crqopt = functools.partial(jaxrq.crqopt, solver=jaxrq.Davidson())
trust_region = functools.partial(jaxrq.trust_region, solver=jaxrq.Davidson())


def on_grid(values):
    return jaxrq.Sparse(values, GRID.row, GRID.col, GRID.shape)


def matrices(rng, dtype):
    """Dense copies of matrices with the pattern of the grid."""
    L, x = GRID.toarray(), np.linspace(-1, 1, N)
    weights = np.triu(L < 0) * 10 ** rng.uniform(-3, 0, (N, N))
    weights += weights.T
    signs = np.triu(L < 0) * normal(rng, (N, N), dtype)
    kinds = {
        "laplacian": L,
        "shifted": L + 100 * np.eye(N),
        "tiny": 1e-12 * L,
        "negative": -L,
        "contrast": np.diag(weights.sum(1)) - weights,
        "two wells": L + np.diag(20 * (x**2 - 0.25) ** 2),
        "deep site": L - 30 * np.diag(np.arange(N) == 100),
        "random signs": signs + signs.conj().T,
    }
    return {name: A.astype(dtype) for name, A in kinds.items()}


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_each_kind_of_matrix_with_each_kind_of_constraint(dtype):
    rng = np.random.default_rng(0)
    solve = as_shipped(lambda values, C, b: crqopt(on_grid(values), C, b, throw=False))
    for A in matrices(rng, dtype).values():
        lowest, random = np.linalg.eigh(A)[1][:, :3], normal(rng, (N, 2), dtype) / SIDE
        # A vector that misses the lowest eigenvector, as its image does, gives the hard case.
        blind = np.linalg.eigh(A)[1][:, -4:] @ [[1, 0], [1, 0], [0, 1], [0, 1]] / 2
        cases = (random, 0.4), (random, 0), (random, 1e-5), (lowest[:, :2], 0.3), (blind, 0.2)
        for C, b in cases:
            C, b = C.astype(dtype), np.array([b, -b], dtype)
            assert_global_minimum(solve(A[GRID.row, GRID.col], C, b), A, C, b)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_trust_region_with_every_spectrum(dtype):
    """Pairs of unknowns are turned, so that the diagonal does not give the spectrum away."""
    rng, half = np.random.default_rng(0), N // 2
    Q = np.kron([[0.6, 0.8], [-0.8, 0.6]], np.eye(half))
    rows, columns = np.nonzero(Q)
    solve = as_shipped(
        lambda values, g: trust_region(
            jaxrq.Sparse(values, rows, columns, Q.shape), g, 1.0, throw=False
        )
    )
    for shape, kind in itertools.product(SPECTRA, KINDS):
        d, x = spectrum(rng, shape, N), normal(rng, N) / SIDE
        d += {"interior": 0.01, "boundary": 0.01, "singular": 0}.get(kind, -0.3) - d[0]
        g = {"interior": d * x / 2, "no gradient": 0 * x}.get(kind, x)
        if kind in ("hard", "nearly hard", "singular"):
            g = (d - d[0]) * x / 2 + 1e-7 * (kind == "nearly hard") * (np.arange(N) == 0)
        H, g = (Q * d @ Q.T).astype(dtype), (Q @ g).astype(dtype)
        assert_global(solve(H[rows, columns], g), H, g, 1.0, note=(shape, kind))


@pytest.mark.slow
def test_a_mass_matrix_fixed_entries_and_a_start():
    rng, fixed = np.random.default_rng(0), np.arange(N) < 5
    A, B = GRID.tocsr(), scipy.sparse.eye_array(N) - GRID.tocsr() / 12
    C, options = normal(rng, N), {"B": B, "fixed": fixed, "fixed_values": 0.1}
    cold = crqopt(A, C, 2.0, **options)
    every = np.column_stack([C, np.eye(N)[:, :5]]), np.r_[2.0, [0.1] * 5]
    assert_allclose(cold.value, null_space_method(A.toarray(), *every, B.toarray()).value, 1e-9)
    assert crqopt(A, C, 2.0, v0=cold.vector, **options).num_steps == 0


def test_derivatives_are_solved_with_the_polynomial():
    rng = np.random.default_rng(0)

    def solve(potential, C):
        A = on_grid(GRID.data + jnp.where(GRID.row == GRID.col, potential[GRID.row], 0))
        return crqopt(A, C, np.array([0.3, 0.1]), rtol=1e-13).vector

    check(solve, (rng.uniform(0, 1, N), normal(rng, (N, 2)) / SIDE))


@pytest.mark.slow
def test_lanes_of_different_difficulty_and_a_bad_one():
    rng = np.random.default_rng(0)
    stack, C, b = np.stack(list(matrices(rng, float).values())), normal(rng, (N, 1)), np.ones(1)
    values = stack[:, GRID.row, GRID.col]
    values[1, 7] = np.nan
    batch = jax.vmap(lambda values: crqopt(on_grid(values), C, b, throw=False))(values)
    assert batch.status[1] == jaxrq.Status.non_finite
    for lane in (0, *range(2, len(stack))):
        assert_global_minimum(jax.tree.map(lambda x, i=lane: x[i], batch), stack[lane], C, b)


@pytest.mark.slow(keep=0)
def test_the_default_takes_the_polynomial_and_then_a_factor_with_their_gradients():
    """A long chain can be factorised, and needs that where the multiplier nears its spectrum."""
    n, rng = 10_000, np.random.default_rng(0)
    H = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    step, weights = normal(rng, (2, n)) / 100

    @functools.partial(jax.grad, has_aux=True)
    def slope(g):
        solution = jaxrq.trust_region(H, g, np.linalg.norm(step))
        return solution.step @ weights, solution

    slope = jax.jit(slope)
    for multiplier, factorises in ((1.0, False), (1e-6, True)):
        shifted = H + multiplier * scipy.sparse.eye_array(n)
        found, solution = slope(-shifted @ step)
        assert solution.proved == factorises
        assert factorises or solution.num_matvecs > 4 * solution.num_steps
        assert_allclose(solution.step, step, atol=1e-6)
        x, y = scipy.sparse.linalg.spsolve(shifted, np.column_stack([weights, step])).T
        exact = y * (step @ x) / (step @ y) - x
        assert_allclose(found, exact, atol=1e-3 * np.abs(exact).max())


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("ball", [False, True])
def test_thousands_of_copies_of_the_lowest_eigenvalue_pass_the_check(ball):
    @as_shipped
    def solve(d, g, t):
        A = in_rotated_pairs(d)
        return jaxrq.trust_region(A, 1e-14 * t * g, 1.0) if ball else jaxrq.crqopt(A, g, t)

    for seed, t in itertools.product(range(12), (0.0, 0.5)):
        rng, d, rank = np.random.default_rng(seed), -np.ones(10_000), 1 + seed % 3
        d[:rank] += 10 ** rng.uniform(-7, -1, rank)
        sol = solve(d, rng.standard_normal(len(d)), t)
        assert sol.value == pytest.approx(-0.5 if ball else -1, abs=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(float, marks=pytest.mark.slow)])
def test_an_answer_at_the_rounding_level_does_not_drift_away(dtype):
    solve = as_shipped(lambda d, c, t: jaxrq.crqopt(in_rotated_pairs(d), c, t))
    seeds = 11, 83, 92, 174, 176, 256, 269, 314, 328, 344, 353
    for seed, t, sign, base in itertools.product(seeds, (0.0, 0.5), (1, -1), (1, -1)):
        rng, d, rank = np.random.default_rng(seed), base * np.ones(10_000), 1 + seed % 3
        d[:rank] += sign * 10 ** rng.uniform(-7, -1, rank)
        c = rng.standard_normal(len(d))
        sol = solve(d.astype(dtype), c.astype(dtype), dtype(t))

        # In the eigenbasis, the copies of `base` span one direction along c, and one across it.
        (first, second), (cos, sin) = c.reshape(2, -1), (np.cos(0.6), np.sin(0.6))
        along = (cos * first + sin * second)[:rank]
        normal = np.r_[along, np.sqrt(c @ c - along @ along), 0]
        least = null_space_method(np.diag(d[: rank + 2]), normal[:, None], [t]).value
        assert sol.value == pytest.approx(least, abs=32 * float(np.finfo(dtype).eps)), seed
        assert sol.num_steps < 30, seed


@pytest.mark.slow
def test_the_hubs_of_a_graph_do_not_end_the_solve_at_their_own_rounding_level():
    rng, n = np.random.default_rng(0), 12_000
    L = laplacian_with_hubs(rng, n, 5, 0.8)
    for _ in range(8):
        C = np.float32(normal(rng, (n, 3)))
        sol = jaxrq.crqopt(L.astype(np.float32), C, 5 * C.sum(axis=0) / n**0.5)
        v, multiplier = np.float64(sol.vector), float(sol.multiplier)
        force = C @ np.float64(sol.constraint_multipliers)
        # L is semidefinite, so a stationary point with a negative multiplier is the minimum.
        assert multiplier < 0
        assert np.linalg.norm(L @ v - multiplier * v - force) < 1e-7 * L.max()


def test_hubs_cost_the_polynomial_few_more_products_than_lanczos_takes():
    rng, n = np.random.default_rng(0), 3000
    L = laplacian_with_hubs(rng, n, 5, 0.8)
    W, g = scipy.sparse.diags_array(L.diagonal()) - L, rng.standard_normal(n)
    found, plain = (
        jaxrq.trust_region(W, g, 10.0, solver=x) for x in (jaxrq.Davidson(), jaxrq.Lanczos())
    )
    assert_allclose(W @ found.step + found.multiplier * found.step, -g, atol=1e-8)
    assert found.num_matvecs < 2 * plain.num_matvecs
