"""Ordinary matrices on which the first method fails are solved with no option."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import laplacian

import jaxrq
from jaxrq import Status
from tests.factor.patterns import neighbours
from tests.matrices import as_function, grid_adjacency
from tests.oracle import null_space_method


def diffusion(contrast):
    """On a grid of 26 by 26, of which 30% of the edges are so many times as conductive."""
    rng = np.random.default_rng(0)
    W = grid_adjacency(26, lambda count: np.where(rng.random(count) < 0.3, contrast, 1.0))
    return (laplacian(W) + scipy.sparse.diags_array(1.0 * (np.arange(676) < 26))).tocoo()


def test_a_stencil_of_high_contrast():
    A, C = diffusion(1e6), np.ones((676, 1))
    sol = jaxrq.eigsh(A, 4, which="SA")
    assert_allclose(sol.eigenvalues, np.linalg.eigvalsh(A.toarray())[:4], rtol=1e-6)
    assert sol.num_matvecs < 100_000
    exact = null_space_method(A.toarray(), C, [0.5]).value
    assert_allclose(jaxrq.crqopt(A, C, 0.5).value, exact, rtol=1e-6)


@pytest.mark.slow(keep=0)
def test_each_lane_takes_the_method_that_it_needs_and_has_its_gradient():
    easy, hard = diffusion(1.0), diffusion(1e6)

    def lowest(values):
        sol = jaxrq.eigsh(jaxrq.Sparse(values, easy.row, easy.col, easy.shape), 1, which="SA")
        return sol.eigenvalues[0], sol.proved

    lanes = np.stack([easy.data, hard.data])
    slopes, proved = jax.jit(jax.vmap(jax.grad(lowest, has_aux=True)))(lanes)
    assert proved.tolist() == [False, True]
    for slope, A in zip(slopes, (easy, hard), strict=True):
        v = np.linalg.eigh(A.toarray())[1][:, 0]
        assert_allclose(slope, v[A.row] * v[A.col], atol=1e-8)


def test_an_iteration_that_cannot_finish_gives_up_early():
    sol = jaxrq.eigsh(diffusion(1e9), 4, which="SA", method="iterate", throw=False)
    assert sol.status == Status.max_steps_reached
    assert sol.num_steps < 100


def chained_graphs(count, size):
    rng = np.random.default_rng(0)
    blocks = [scipy.sparse.random_array((size, size), density=0.1, random_state=rng)] * count
    W = scipy.sparse.block_diag(blocks, format="lil")
    for i in range(count - 1):
        W[size * i, size * (i + 1) + 1] = 1e-5
    W.setdiag(0.01)
    return (W + W.T).tocsr()


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(("size", "form"), [(60, "sparse"), (30, "function"), (70, "function")])
def test_a_cluster_at_the_wanted_end(size, form):
    W = chained_graphs(30, size)
    scales = scipy.sparse.diags_array(W.sum(1) ** -0.5)
    A = scales @ W @ scales
    operator = jaxrq.as_operator(A)
    given = operator if form == "sparse" else lambda v: operator @ v
    w, _ = jaxrq.eigsh(given, 3, which="LA", like=np.zeros(30 * size))
    assert_allclose(w, np.linalg.eigvalsh(A.toarray())[-3:], rtol=0, atol=1e-12)


def honeycomb(p, q, flux):
    x, y = np.indices((p, q))
    site, along, across = x * q + y, x < p - 1, ((x + y) % 2 == 0) & (y < q - 1)
    hopping = np.r_[-np.exp(1j * np.pi * flux * y[along]), -np.ones(across.sum())]
    places = np.r_[site[along], site[across]], np.r_[site[along] + q, site[across] + 1]
    upper = scipy.sparse.coo_array((hopping, places), (p * q, p * q))
    return upper + upper.conj().T


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("shape", [(60, 20, 0.02), (40, 30, 0.05), (80, 40, 0.03)])
def test_a_shift_amid_a_mirrored_spectrum(shape):
    H = honeycomb(*shape)
    exact = np.sort(abs(np.linalg.eigvalsh(H.toarray())))[:4]
    assert_allclose(np.sort(abs(jaxrq.eigsh(H, 4, sigma=0).eigenvalues)), exact, atol=5e-14)


@pytest.fixture(scope="module")
def hub():
    """One node of 20,000 is joined to every second."""
    n, rng = 20_000, np.random.default_rng(0)
    ends = np.r_[np.arange(3 * n) % n, np.zeros(n // 2, int)]
    others = np.r_[rng.integers(n, size=3 * n), np.arange(1, n, 2)]
    W = scipy.sparse.csr_array((np.ones(len(ends)), (ends, others)), (n, n))
    return laplacian(W + W.T).tocsr()


def test_the_fiedler_value_of_a_graph_with_a_hub_in_float32(hub):
    operator = jaxrq.as_operator(hub.astype(np.float32))
    sol = jaxrq.crqopt(lambda v: operator @ v, np.ones(hub.shape[0], np.float32))
    exact = scipy.sparse.linalg.eigsh(hub, 2, which="SA", v0=np.cos(np.arange(20_000)))[0]
    assert_allclose(sol.value, exact[1], rtol=1e-5)


@pytest.mark.slow
def test_a_hub_does_not_make_eigenvalues_repeat(hub):
    degrees = scipy.sparse.diags_array(hub.diagonal())
    sol = jaxrq.eigsh(hub.astype(np.float32), 4, B=degrees.astype(np.float32), which="SA")
    normalised = degrees.power(-0.5) @ hub @ degrees.power(-0.5)
    exact = scipy.sparse.linalg.eigsh(normalised, 4, which="SA", v0=np.cos(np.arange(20_000)))[0]
    assert_allclose(sol.eigenvalues, exact, atol=1e-5)
    assert not sol.repeated.any()


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("target", [{"which": "SA"}, {"sigma": 0.1}], ids=str)
@pytest.mark.parametrize("form", [np.asarray, as_function, scipy.sparse.csr_array])
def test_massless_unknowns_and_buckling_on_small_input(form, target):
    A = 2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)
    solve = jax.jit(lambda B: jaxrq.eigsh(form(A), 2, B=B, **target).eigenvalues)
    for masses in (np.arange(12) % 2 * 1.0, np.cos(np.arange(12))):
        inverses = scipy.linalg.eigvalsh(np.diag(masses), A)
        loads = 1 / inverses[(abs(inverses) if "sigma" in target else inverses) > 1e-12]
        wanted = np.sort(loads[np.argsort(abs(loads - target.get("sigma", 0)))[:2]])
        assert_allclose(solve(np.diag(masses)), wanted, rtol=1e-9)


@pytest.mark.slow
def test_a_second_method_takes_a_sparse_C_and_a_function():
    A, C = diffusion(1e6), scipy.sparse.eye_array(676, 12, k=-300, format="csr")
    sol = jaxrq.eigsh(as_function(A.toarray()), 2, C=C, which="SA")
    free = np.flatnonzero(C.sum(1) == 0)
    assert sol.proved
    assert_allclose(sol.eigenvalues, np.linalg.eigvalsh(A.toarray()[free][:, free])[:2], rtol=1e-6)


@pytest.mark.parametrize("inside_jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_penalty_beside_a_constraint(inside_jit):
    A, edge = diffusion(1.0), np.arange(676) < 26

    def entry(b, penalty, fixed=None):
        values = A.data + penalty * np.float64(edge[A.row] & (A.row == A.col))
        penalised = jaxrq.Sparse(values, A.row, A.col, A.shape)
        return jaxrq.crqopt(penalised, np.ones(676), b, fixed=fixed).vector[-1]

    solve = jax.value_and_grad(entry)
    expected, solve = solve(3.0, 0.0, edge), jax.jit(solve) if inside_jit else solve
    assert_allclose(solve(3.0, 1e14), expected, rtol=1e-6)
    assert_allclose(solve(3.0, 1e20)[0], expected[0], rtol=1e-6)


def test_a_second_method_takes_a_matrix_that_the_first_renumbered():
    rng = np.random.default_rng(0)
    W = scipy.sparse.triu(-neighbours(10_000, rng), 1).tocsr()
    W.data *= np.where(rng.random(W.nnz) < 0.3, 1e7, 1)
    A = (laplacian(W + W.T) + scipy.sparse.eye_array(10_000) / 1000).tocsc()
    sol = jaxrq.eigsh(-A, 2, which="LA")
    assert sol.proved
    w, V = scipy.sparse.linalg.eigsh(A, 2, sigma=0, v0=np.cos(np.arange(10_000)))
    assert_allclose(sol.eigenvalues, -w[::-1], rtol=1e-4)
    assert_allclose(abs(V[:, ::-1].T @ sol.eigenvectors), np.eye(2), atol=1e-4)
