"""`svds` against LAPACK, matrices with prescribed singular values, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jaxrq
from tests.matrices import check, normal


def with_values(values, shape, dtype=np.float64):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(normal(rng, (size, len(values)), dtype))[0] for size in shape)
    return (U * np.asarray(values) @ V.conj().T).astype(dtype)


def assert_triplets(A, sol, values, tolerance=1e-9):
    (U, s, Vh), scale = jax.device_get(tuple(sol)), np.linalg.norm(A, 2) * tolerance
    assert sol.success
    assert_allclose(s, np.sort(values), atol=scale, rtol=0)
    assert_allclose(A @ Vh.conj().T, U * s, atol=scale)
    assert_allclose(U.conj().T @ A, s[:, None] * Vh, atol=scale)
    assert_allclose([U.conj().T @ U, Vh @ Vh.conj().T], 2 * [np.eye(len(s))], atol=10 * tolerance)


FORMS = {
    "array": lambda A: (A, None),
    "sparse": lambda A: (scipy.sparse.csr_array(A), None),
    "function": lambda A: (lambda v: A @ v, np.zeros(A.shape[1], A.dtype)),
    "LinearOperator": lambda A: (scipy.sparse.linalg.aslinearoperator(A), None),
}


@pytest.mark.parametrize(
    ("form", "shape", "dtype", "which"),
    [
        ("array", (40, 9), np.float64, "LM"),
        ("array", (9, 40), np.complex128, "SM"),
        ("array", (300, 1500), np.float32, "LM"),
        ("array", (1100, 270), np.complex128, "LM"),
        ("sparse", (500, 300), np.complex128, "LM"),
        ("sparse", (20, 35), np.float32, "SM"),
        ("function", (280, 400), np.float64, "SM"),
        ("LinearOperator", (400, 280), np.complex64, "LM"),
    ],
)
def test_the_triplets_are_lapacks(form, shape, dtype, which):
    rng = np.random.default_rng(0)
    A = (normal(rng, shape, dtype) * (rng.random(shape) < 0.3)).astype(dtype)
    operator, like = FORMS[form](A)
    sol, values = jaxrq.svds(operator, 3, which=which, like=like), np.linalg.svdvals(A)
    single = np.finfo(dtype).bits == 32
    assert_triplets(A, sol, values[:3] if which == "LM" else values[-3:], 2e-5 if single else 1e-9)
    assert sol.U.dtype == sol.Vh.dtype == dtype
    assert sol[1] is sol.s


@pytest.mark.parametrize(("form", "shape"), [("array", (60, 40)), ("function", (400, 300))])
def test_tiny_repeated_and_zero_values(form, shape):
    plateau = np.linspace(9e-11, 0, shape[1] - 5)
    for values in (
        np.geomspace(1, 1e-10, 5).tolist() + np.geomspace(1e-11, 1e-16, 6).tolist(),
        [1, 1, 0.5, 1e-10, 1e-10, *plateau],
        [3, 2, 0, 0, 0],
        [1, 1, 1, 1, 1, 1, 1, 0.5],
        [0, 0, 0, 0, 0],
    ):
        A = with_values(values, shape)
        operator = A if form == "array" else jax.tree_util.Partial(jnp.matmul, A)
        sol = jaxrq.svds(operator, 5, like=np.zeros(shape[1]))
        assert_triplets(A, sol, values[:5])
        assert_allclose(sol.s, values[4::-1], rtol=1e-5, atol=1e-14 * (values[4] == 0))
        assert_array_equal(sol.repeated[::-1], [values.count(x) > 1 for x in values[:5]])


def test_the_smallest_value_of_an_ill_conditioned_array_keeps_five_digits():
    A = with_values(values := np.geomspace(1, 1e-10, 40), (60, 40))
    assert_allclose(jaxrq.svds(A, 5, which="SM").s, values[:-6:-1], rtol=1e-5)


def test_the_jacobian_of_a_network_in_the_structure_of_its_parameters():
    x = np.random.default_rng(0).standard_normal((7, 3))
    params = {"w": np.cos(np.arange(12.0)).reshape(3, 4), "b": np.zeros((1, 4))}

    def network(p):
        return jnp.tanh(x @ p["w"] + p["b"])

    sol = jaxrq.svds(lambda v: jax.jvp(network, (params,), (v,))[1], 2, like=params)
    J = np.hstack([part.reshape(28, -1) for part in jax.jacobian(network)(params).values()])
    assert (sol.U.shape, sol.Vh["w"].shape) == ((7, 4, 2), (2, 3, 4))
    Vh = np.hstack([part.reshape(2, -1) for part in sol.Vh.values()])
    assert_allclose(sol.s, np.linalg.svdvals(J)[1::-1])
    assert_allclose(J @ Vh.T, np.asarray(sol.U).reshape(28, 2) * np.asarray(sol.s), atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((6, 9), np.complex128), pytest.param((9, 6), np.float64, marks=pytest.mark.slow)],
)
def test_derivatives_where_values_repeat(shape, dtype):
    A = with_values([3, 2, 2, 1, 0.5], shape, dtype)

    def parts(A):
        sol = jaxrq.svds(A, 3)
        nearest = sol.left_basis @ sol.projected @ sol.right_basis.conj().T
        return nearest, sol.s[2], sol.U[:, 2:] @ sol.Vh[2:]

    check(parts, (A,), order=2 if dtype == np.float64 else 1)


def test_the_gradient_in_a_large_sparse_matrix_under_vmap():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((420, 300), density=0.03, random_state=0, format="coo")
    weights, values = rng.standard_normal(A.shape), np.stack([A.data, A.data**3, A.data * np.nan])

    def loss(triplets):
        U, s, Vh = triplets
        return jnp.sum(weights * (U * s[None] @ Vh))

    def ours(values):
        sol = jaxrq.svds(jaxrq.Sparse(values, *A.coords, A.shape), 3, throw=False)
        return loss(jnp.where(sol.success, x, 0) for x in sol), sol.status

    def dense(values):
        U, s, Vh = jnp.linalg.svd(jnp.zeros(A.shape).at[A.coords].add(values), full_matrices=False)
        return loss((U[:, :3], s[:3], Vh[:3]))

    found, status = jax.vmap(jax.grad(ours, has_aux=True))(values)
    assert str(status) == "[success, success, non_finite]"
    assert_allclose(found[:2], jax.lax.map(jax.grad(dense), values[:2]), atol=1e-8)
    assert not found[2].any()


def test_the_gradient_of_a_tiny_triplet_under_jit():
    A = with_values([1, 1e-3, 1e-9, 3e-10, 1e-10], (8, 5))
    E = 1e-9 * normal(np.random.default_rng(1), (8, 5))

    def loss(triplet, t):
        u, s, v = triplet(A + t * E)
        return 1e9 * s + u[0] * v[1]

    def ours(A):
        U, s, Vh = jaxrq.svds(A, 3)
        return U[:, 0], s[0], Vh[0]

    def lapack(A):
        U, s, Vh = jnp.linalg.svd(A, full_matrices=False)
        return U[:, 2], s[2], Vh[2]

    slopes = (jax.jit(jax.grad(lambda t, f=f: loss(f, t)))(0.0) for f in (ours, lapack))
    assert_allclose(*slopes, rtol=1e-4)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, BCOO.fromdense])
def test_a_rectangular_sparse_operator_has_a_transpose(form):
    A = np.array([[1, 0, 2j], [0, 3, 0]])
    operator, y = jaxrq.as_operator(form(A)), np.array([1, 1j])
    assert operator.T.shape == (3, 2)
    assert_allclose(
        [
            operator.T @ y,
            jax.jit(lambda A: jaxrq.as_operator(A).T @ y)(
                operator if form is scipy.sparse.csr_array else form(A)
            ),
        ],
        2 * [A.T @ y],
    )


def test_mistakes_are_named():
    A = np.ones((3, 2))
    one_way = scipy.sparse.linalg.LinearOperator(A.shape, A.dot)
    for call, error, words in [
        (lambda: jaxrq.svds(A, 3), ValueError, "between 1 and 2"),
        (lambda: jaxrq.svds(A, 1, which="LA"), ValueError, '"LM" or "SM"'),
        (lambda: jaxrq.svds(A[0], 1), ValueError, "must be a matrix"),
        (lambda: jaxrq.svds(lambda v: A @ v, 1), ValueError, "`like`"),
        (lambda: jaxrq.svds(jnp.array(A).dot, 1, like=A[:, 0]), TypeError, "what `like` shows"),
        (lambda: jaxrq.svds(one_way, 1), NotImplementedError, "rmatvec"),
        (lambda: jaxrq.eigsh(A @ A.T, 1, C=one_way), TypeError, "no LinearOperator"),
        (lambda: jaxrq.svds(A, 1, tol=0), TypeError, "`rtol`"),
        (lambda: jaxrq.svds(lambda v: A @ jnp.sin(v), 1, like=A[0]), Exception, "must be linear"),
    ]:
        with pytest.raises(error, match=words):
            call()
