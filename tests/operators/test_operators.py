"""Operators against SciPy's and NumPy's products."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import DTYPES, FORMS, forms, grid_laplacian, hermitian, normal


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_every_form_multiplies_vectors_and_blocks_through_jit(form, dtype):
    rng = np.random.default_rng(0)
    A = hermitian(rng, 6, dtype).astype(dtype)
    operator = jaxrq.as_operator(forms(A)[form])
    for shape in [(6,), (6, 3)]:
        x = normal(rng, shape, dtype).astype(dtype)
        product = jax.jit(lambda op, x: op @ x)(operator, x)
        assert product.dtype == dtype
        assert_allclose(product, A @ x, atol=50 * np.finfo(dtype).eps)


def patterns():
    rng = np.random.default_rng(0)
    scattered = scipy.sparse.coo_array(rng.random((200, 200)) * (rng.random((200, 200)) < 0.03))
    hub = scipy.sparse.lil_array((200, 200))
    hub[0], hub[:, 0] = 1, 1
    return {
        "grid": grid_laplacian(12),
        "scattered": scattered,
        "hub": hub + scattered,
        "permutation": scipy.sparse.eye_array(200, format="csr")[rng.permutation(200)],
        "one far diagonal": scipy.sparse.eye_array(50, k=3),
        "empty": scipy.sparse.csr_array((5, 5)),
        "tall": scipy.sparse.coo_array(rng.random((50, 4)) * (rng.random((50, 4)) < 0.3)),
    }


@pytest.mark.parametrize("name", patterns())
@pytest.mark.parametrize("dtype", DTYPES[1:3])
def test_sparse_products_with_shuffled_and_repeated_entries(name, dtype):
    rng, pattern = np.random.default_rng(1), patterns()[name].tocoo()
    order = rng.permutation(np.tile(np.arange(pattern.nnz), 2))
    rows, cols = pattern.row[order], pattern.col[order]
    values = normal(rng, len(order), dtype).astype(dtype)
    expected = scipy.sparse.coo_array((values, (rows, cols)), pattern.shape)

    def product(values, rows, cols, x):
        return jaxrq.Sparse(values, rows, cols, pattern.shape) @ x

    for block in [(), (3,)]:
        x = normal(rng, (pattern.shape[1], *block), dtype).astype(dtype)
        for function in (product, jax.jit(product)):
            tolerance = 500 * np.finfo(dtype).eps
            assert_allclose(function(values, rows, cols, x), expected @ x, atol=tolerance)


def test_a_hub_does_not_blow_up_the_storage():
    n = 20_000
    star = scipy.sparse.coo_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))
    A = star + star.T
    assert sum(leaf.size for leaf in jax.tree.leaves(jaxrq.as_operator(A))) <= 2 * A.nnz


@pytest.mark.parametrize("name", ["grid", "hub"])
def test_gradients_reach_the_values(name):
    rng, pattern = np.random.default_rng(2), patterns()[name].tocoo()
    x, y = normal(rng, (2, pattern.shape[0]))

    def form(values):
        return y @ (jaxrq.Sparse(values, pattern.row, pattern.col, pattern.shape) @ x)

    assert_allclose(jax.jit(jax.grad(form))(pattern.data), y[pattern.row] * x[pattern.col])


@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_a_jax_sparse_matrix_that_is_an_argument_of_jit(kind):
    A = grid_laplacian(3).toarray()
    product = jax.jit(lambda A, x: jaxrq.as_operator(A) @ x)
    assert_allclose(product(kind.fromdense(A, nse=40), np.arange(9.0)), A @ np.arange(9.0))


def test_the_arrays_of_a_module_are_leaves():
    class Diagonal(eqx.Module):
        d: jax.Array

        def __call__(self, v):
            return self.d * v

    operator = jaxrq.as_operator(Diagonal(jnp.ones(3)))
    gradient = jax.grad(lambda op: jnp.sum(op @ np.arange(3.0)))(operator)
    assert_allclose(jax.tree.leaves(gradient), [[0, 1, 2]])


def test_integers_are_multiplied_as_floats():
    A = np.array([[2**40, 1], [1, 0]])
    for form in (A, scipy.sparse.csr_array(A)):
        assert_allclose(jaxrq.as_operator(form) @ np.array([2**30, 0]), [2.0**70, 2.0**30])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1.0], [0], [2], (2, 2)), ValueError, "`cols` must lie in 0..1"),
        (([1.0], [-1], [0], (2, 2)), ValueError, "`rows` must lie in 0..1"),
        (([1.0], [0.0], [0], (2, 2)), TypeError, "`rows` must hold integers"),
        (([1.0, 2.0], [0], [0], (2, 2)), ValueError, "one length"),
        (([1.0], [0], [0], 2), ValueError, "`shape` must be two"),
    ],
)
def test_a_malformed_sparse_matrix_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxrq.Sparse(*arguments)


def test_a_traced_index_out_of_range_gives_nan():
    product = jax.jit(lambda rows: jaxrq.Sparse(np.ones(1), rows, rows, (2, 2)) @ np.ones(2))
    assert np.isnan(product(np.array([2]))).any()


def test_a_vector_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="as many rows"):
        jaxrq.as_operator(np.eye(3)) @ np.ones(2)
