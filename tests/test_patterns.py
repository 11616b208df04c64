"""A pattern is data: outside `jit` one program serves many, and the padding never shows."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrq
from jaxrq._core import programs
from jaxrq._core.ladder import padded_size, room_for
from tests.factor.patterns import grid
from tests.matrices import surface


def lowest(K, M, k):
    return scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)[:k]


def modes(K, M, n):
    w, V = jaxrq.eigsh(K, 5, B=M, which="SA")
    assert_allclose(w, lowest(K, M, 5), atol=1e-9)
    assert_allclose(K @ V, M @ V * np.asarray(w), atol=1e-8)


def held_modes(K, M, n):
    fixed, C = np.arange(-(n // 50), 0), np.cos(np.arange(n))
    sol = jaxrq.eigsh(K, 3, B=M, which="SA", fixed=fixed, C=C)
    Z = scipy.linalg.null_space(np.vstack([np.eye(n)[fixed], C]))
    assert_allclose(sol.eigenvalues, scipy.linalg.eigvalsh(Z.T @ K @ Z, Z.T @ M @ Z)[:3])
    assert sol.basis.shape == (n, 3)


def highest(K, M, n):
    # All the eigenvalues lie below the zeros that padding would add.
    w, V = jaxrq.eigsh(-K - scipy.sparse.eye_array(n), 2, which="LA", method="factorize")
    assert_allclose(w, -1 - np.linalg.eigvalsh(K.toarray())[1::-1])
    assert V.shape == (n, 2)


def refined(K, M, n):
    w, V = np.linalg.eigh(K.toarray())
    sol = jaxrq.grqi(K, V[:, 4] + 1e-4 * np.cos(np.arange(n)))
    assert_allclose(sol.eigenvalues, w[4:5])
    assert sol.eigenvectors.shape == (n, 1)


def minimum(K, M, n):
    options = {"fixed": np.arange(n // 100), "fixed_values": np.full(n // 100, 0.01)}
    sol = jaxrq.crqopt(K, np.ones(n), 2.0, **options)
    v, shifted = np.asarray(sol.vector), K.toarray() - float(sol.multiplier) * np.eye(n)
    assert_allclose([v @ v, v.sum(), v[0]], [1, 2, 0.01])
    assert np.ptp((shifted @ v)[n // 100 :]) < 1e-8
    Z = scipy.linalg.null_space(np.vstack([np.eye(n)[: n // 100], np.ones(n)]))
    assert np.linalg.eigvalsh(Z.T @ shifted @ Z)[0] > 0


def step(K, M, n):
    g = np.cos(np.arange(n))
    sol = jaxrq.trust_region(K + M, g, 1e6, B=M)
    assert_allclose(sol.step, -np.linalg.solve((K + M).toarray(), g), rtol=1e-6)


def factor(K, M, n):
    F, b = jaxrq.factorize(K, B=M, shift=1.0), np.cos(np.arange(n))
    below = np.sum(lowest(K, M, n) < 1)
    assert tuple(map(int, F.inertia)) == (below, 0, n - below)
    assert_allclose((K - M) @ F.solve(b), b, atol=1e-9)
    assert F.shape == (n, n)


def count(K, M, n):
    assert int(jaxrq.count_eigenvalues(K, -np.inf, np.inf)) == n
    assert int(jaxrq.count_eigenvalues(K, 0, 0.3)) == np.sum(np.linalg.eigvalsh(K.toarray()) < 0.3)


def cut(K, M, n):
    W = abs(K - scipy.sparse.diags_array(K.diagonal()))
    labels = np.bincount([0, n - 1], [1, 2], n).astype(int)
    found = jaxrq.constrained_cut(W, labels, balance="labels")
    x, degrees = np.asarray(found.indicator), W.sum(1)
    assert_allclose([x @ (degrees * x), x @ degrees], [1, 0], atol=1e-9)
    assert_allclose(found.value, x @ (degrees * x - W @ x))
    assert (found.labels.shape, found.scores.shape) == ((n,), (n, 2))


@pytest.mark.parametrize(
    "job", [modes, held_modes, highest, refined, minimum, step, factor, count, cut]
)
def test_another_mesh_of_a_like_size_compiles_nothing(job, compilations):
    job(*surface(300, 0), 300)
    compilations.clear()
    for seed, n in enumerate([371, 512], 1):
        job(*surface(n, seed), n)
    assert not compilations


def test_so_does_another_grid_and_another_small_graph(compilations):
    def check(A):
        w = jaxrq.eigsh(A, 2, which="LA").eigenvalues
        assert_allclose(w, np.linalg.eigvalsh(A.toarray())[-2:])

    for A in grid(17, 19), surface(20, 0)[0]:
        check(A)
    compilations.clear()
    for A in grid(25, 13), grid(20, 24), surface(31, 1)[0], grid(9, 3):
        check(A)
    assert not compilations


def test_data_in_double_precision_compiles_nothing_either_where_that_is_off(compilations):
    with jax.enable_x64(False):
        jaxrq.eigsh(surface(20, 0)[0], 2)
        compilations.clear()
        sol = jaxrq.eigsh(K := surface(27, 1)[0], 2)
    assert (compilations, sol.eigenvectors.dtype) == ([], np.float32)
    assert_allclose(sol.eigenvalues, np.linalg.eigvalsh(K.toarray())[-2:], rtol=1e-6)


def test_a_gradient_on_another_mesh_compiles_no_stage_of_the_solver():
    def check(n):
        K, M = surface(n, n)
        entries, weights = K.tocoo(), np.cos(np.arange(n))

        def loss(t):
            values = entries.data + t * (weights[entries.row] * (entries.row == entries.col))
            A = jaxrq.Sparse(values, *entries.coords, K.shape)
            return weights @ jaxrq.eigsh(A, 1, B=M, which="SA").eigenvectors[:, 0] ** 2

        w, V = scipy.linalg.eigh(K.toarray(), M.toarray())
        slope = -2 * np.sum((V[:, 1:].T @ (weights * V[:, 0])) ** 2 / (w[1:] - w[0]))
        assert_allclose(jax.grad(loss)(0.0), slope, rtol=1e-7)

    check(300)
    before = set(programs._kept.values())
    check(350)
    assert sum(x.operations for x in set(programs._kept.values()) - before) < 1000


def test_nothing_is_kept_of_all_but_the_last_few_patterns():
    def solved(n):
        A = jaxrq.as_operator(surface(n, n)[0])
        jaxrq.eigsh(A, 2, which="SA")
        return weakref.ref(A.pattern)

    patterns = [solved(n) for n in range(300, 312)]
    gc.collect()
    assert [x() for x in patterns[:4]] == 4 * [None]


def test_an_index_that_reaches_into_the_padding_is_out_of_range():
    def status(i):
        return jaxrq.eigsh(surface(20, 0)[0], 1, fixed=i, throw=False).status

    found = jax.vmap(status)(jnp.array([[19], [20], [-20], [-21]]))
    assert str(found) == "[success, invalid_input, success, invalid_input]"


def test_a_solver_of_ones_own_sees_the_true_size_and_can_call_a_factorisation():
    class Own(jaxrq.Solver):
        def solve(self, problem):
            assert problem.linear.shape == (3000,)
            return jaxrq.Factorized().solve(problem)

    K, g = surface(3000, 0)[0] + scipy.sparse.eye_array(3000), np.cos(np.arange(3000))
    assert_allclose(K @ jaxrq.trust_region(K, g, 1e6, solver=Own()).step, -g, atol=1e-8)


def test_the_ladder_wastes_little_where_the_solve_takes_long():
    for least, most in (2**11, 1.5), (2**13, 1.25), (2**15, 1.125), (2**18, 1.0625):
        for n in np.geomspace(least, 50 * least, 200).astype(int).tolist():
            assert n <= padded_size(n) == padded_size(padded_size(n)) <= most * n
            assert 7 * n <= room_for(7 * n, n) <= 2 * 7 * most * n
    assert {padded_size(n) for n in range(2000, 3001)} == {2048, 3072}


CALLS = {
    "minimize": lambda f: jaxrq.minimize(lambda x: f(x) @ x, jnp.ones(2)),
    "eigsh": lambda f: jaxrq.eigsh(f, 1, like=jnp.ones(40)),
    "crqopt": lambda f: jaxrq.crqopt(jax.tree_util.Partial(f), v0=jnp.ones(2)),
    "hessian": lambda f: jaxrq.eigsh(jaxrq.hessian_operator(lambda x: f(x) @ x, jnp.ones(2)), 1),
    "product": lambda f: jaxrq.as_operator(f) @ jnp.ones(2),
    "quotient": lambda f: jaxrq.rayleigh_quotient(f, jnp.ones(2)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_program_goes_when_its_function_does(name):
    def run():
        CALLS[name](f := lambda x: jnp.arange(1.0, len(x) + 1) * x)
        return weakref.ref(f)

    run()
    gc.collect()
    before = set(programs._kept.values())
    function = run()
    gc.collect()
    assert function() is None
    assert set(programs._kept.values()) <= before


def test_the_programs_that_are_kept_have_a_bound(monkeypatch):
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "_MOST_OPERATIONS", 1000)
    for n in range(1, 12):
        assert_allclose(jaxrq.as_operator(np.eye(n)) @ np.ones(n), 1)
    assert 2 <= len(programs._kept) <= 5
