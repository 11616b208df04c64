"""`sparse_batch`, against dense solves of each matrix by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jaxrq
from tests.factor.patterns import PATTERNS, grid
from tests.matrices import surface


def meshes(sizes):
    return [(*surface(n, n), np.cos(np.arange(n))) for n in sizes]


@pytest.mark.parametrize("sizes", [(9, 30, 17), (270, 400, 90)])
def test_spectra_and_their_gradients_are_those_of_each_mesh(sizes, compilations):
    @jax.jit
    def solve(batch):
        def loss(t, K, M, x):
            A = K.with_values(K.values + t * jnp.where(K.rows == K.columns, x[K.rows], 0))
            sol = jaxrq.eigsh(A, 3, B=M, which="SA")
            return x @ sol.eigenvectors[:, 0] ** 2, sol

        return jax.vmap(jax.grad(loss, has_aux=True), (None, 0, 0, 0))(0.0, *batch)

    solve(jaxrq.sparse_batch(meshes(sizes)))
    samples = meshes([n + 1 for n in sizes[::-1]])
    batch = jaxrq.sparse_batch(samples)
    compilations.clear()
    slopes, sol = jax.device_get(solve(batch))
    assert not compilations
    assert sol.proved.all()
    for i, (K, M, x) in enumerate(samples):
        w, V = scipy.linalg.eigh(K.toarray(), M.toarray())
        assert_allclose(sol.eigenvalues[i], w[:3], atol=1e-9)
        assert not sol.eigenvectors[i, len(x) :].any()
        slope = -2 * np.sum((V[:, 1:].T @ (x * V[:, 0])) ** 2 / (w[1:] - w[0]))
        assert_allclose(slopes[i], slope, rtol=1e-7)


def test_lanes_of_unlike_patterns_are_factorised_side_by_side():
    rng = np.random.default_rng(0)
    matrices = [make(rng).astype(complex) for make in PATTERNS.values()] + [grid(18, 18)]
    masses = [abs(A) + scipy.sparse.diags_array(1 + abs(A).sum(1)) for A in matrices]
    sides = [rng.standard_normal(A.shape[0]) for A in matrices]
    batch = jaxrq.sparse_batch(list(zip(matrices, masses, sides, strict=True)))

    @jax.jit
    @jax.vmap
    def solve(A, B, b):
        F = jaxrq.factorize(A, B=B, shift=0.01234)
        return F.solve(jnp.where(A.mask, b, 7)), F.inertia

    X, inertia = jax.device_get(solve(*batch))
    for i, (A, B, b) in enumerate(zip(matrices, masses, sides, strict=True)):
        shifted = (A - 0.01234 * B).toarray()
        negative = np.sum(np.linalg.eigvalsh(shifted) < 0)
        assert [x[i] for x in inertia] == [negative, 0, len(b) - negative]
        assert_allclose(X[i, : len(b)], np.linalg.solve(shifted, b), rtol=1e-7, atol=1e-10)
        assert not X[i, len(b) :].any()


def test_the_other_solvers_leave_the_padding_out():
    samples = meshes([12, 25])
    K, _, x = jaxrq.sparse_batch(samples)

    def solve(K, x):
        x = jnp.where(K.mask, x, 3)
        W = K.with_values(jnp.abs(K.values))
        cut = jaxrq.constrained_cut(W, jnp.zeros(32, int).at[:2].set(jnp.array([1, 2])))
        found = jaxrq.crqopt(K, x, 0.5), jaxrq.trust_region(K, x, 0.5), cut
        return [sol.value for sol in found], jaxrq.count_eigenvalues(K, -1, jnp.inf)

    values, counts = jax.vmap(solve)(K, x)
    assert_array_equal(counts, [12, 25])
    for i, (A, _, x) in enumerate(samples):
        A, labels = A.toarray(), np.pad([1, 2], (0, len(x) - 2))
        dense = jaxrq.crqopt(A, x, 0.5), jaxrq.trust_region(A, x, 0.5)
        dense += (jaxrq.constrained_cut(abs(A), labels),)
        assert_allclose([value[i] for value in values], [sol.value for sol in dense], rtol=1e-9)


def test_a_sample_may_be_any_pytree_of_matrices_and_arrays():
    A, B = np.array([[0, 2], [2, 1]]), np.diag([3, 4, 5])
    samples = [
        {"A": scipy.sparse.csr_matrix(A), "points": np.ones((2, 3)), "class": 7},
        {"A": BCOO.fromdense(B), "points": np.ones((3, 3)), "class": 8},
    ]
    batch = jaxrq.sparse_batch(samples)
    assert_array_equal(batch["class"], [7, 8])
    assert_array_equal(batch["points"].sum(2), 3 * np.asarray(batch["A"].mask))
    assert_array_equal(batch["A"].size, [2, 3])
    assert_array_equal(batch["A"].rows[0, :4], [0, 1, 1, 32])
    for lane, dense in zip(batch["A"][[1, 0]], (B, A), strict=True):
        ignored = lane.with_values(jnp.where(lane.rows < 32, lane.values.astype(float), jnp.nan))
        assert_array_equal(ignored @ np.eye(32), np.pad(dense, (0, 32 - len(dense))))
    with pytest.raises(IndexError):
        batch["A"][2]


def test_mistakes_are_named():
    A, B = grid(3, 3), grid(9)
    for samples, error, words in [
        ([], ValueError, "at least one"),
        (A, ValueError, "must be a list"),
        ([np.eye(2)], TypeError, "no sparse matrix"),
        ([A, np.eye(2)], TypeError, r"samples\[1\]"),
        ([A, (A, A)], ValueError, "Sample 1"),
        ([A.tocsr()[:3]], ValueError, "square"),
        ([(A, grid(4))], ValueError, "one size"),
        ([(A, np.ones(9)), (B, np.ones(8))], ValueError, r"sample\[1\].*a row for each row"),
        ([{"A": A, "name": "cow"}], TypeError, "'name'.* must hold numbers"),
    ]:
        with pytest.raises(error, match=words):
            jaxrq.sparse_batch(samples)
    with pytest.raises(ValueError, match=r"whole batch.*vmap"):
        jaxrq.eigsh(jaxrq.sparse_batch([A]), 1)
    with pytest.raises(TypeError, match="with_values"):
        jax.grad(lambda t: jaxrq.sparse_batch([jaxrq.Sparse(t, [0], [0], (1, 1))]))(jnp.ones(1))
    one, other = (jaxrq.sparse_batch([x])[0] for x in (A, B))
    with pytest.raises(Exception, match="different batches"):
        jaxrq.count_eigenvalues(one, 0, 1, B=other)


def test_a_stored_zero_on_the_diagonal_can_be_written_to_and_is_no_pivot():
    isolated = scipy.sparse.csgraph.laplacian(
        scipy.sparse.csr_array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])
    )
    L = jaxrq.sparse_batch([isolated])[0]
    w, _ = jaxrq.eigsh(L.with_values(jnp.where(L.rows == L.columns, L.values + 1, L.values)), 3)
    assert_allclose(w, [1, 1, 3])

    G, zeros = (
        scipy.sparse.eye_array(300, 100),
        scipy.sparse.coo_array((np.zeros(100), np.diag_indices(100))),
    )
    saddle = scipy.sparse.block_array([[grid(20, 15), G], [G.T, zeros]])
    F, b = jaxrq.factorize(jaxrq.sparse_batch([saddle])[0]), np.cos(np.arange(512))
    assert tuple(map(int, F.inertia)) == (100, 0, 300)
    assert_allclose(saddle @ F.solve(b)[:400], b[:400], atol=1e-9)


def test_an_isolated_vertex_leaves_the_structure_of_a_batch_alone():
    K = surface(300, 0)[0]
    wider = scipy.sparse.block_diag([K, scipy.sparse.csr_array((1, 1))])
    one, other = (jaxrq.sparse_batch([x]) for x in (K, wider))
    assert jax.tree.structure(one) == jax.tree.structure(other)
    assert repr(one).startswith("SparseBatch(shape=(512, 512), values=f64[1,")
