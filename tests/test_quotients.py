"""The quotients against the paper, closed forms, and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import FORMS, forms, hermitian, normal

QUOTIENTS = {
    "rayleigh": jaxrq.rayleigh_quotient,
    "residual": jaxrq.residual_quotient,
    "harmonic": jaxrq.harmonic_quotient,
    "homogeneous": jaxrq.homogeneous_quotient,
    "trace": jaxrq.trace_quotient,
}


def test_example_1():
    A, u = np.diag([-2 / 3, 1 / 3, 2]), np.array([-0.02, 0.01, 1])
    errors = [QUOTIENTS[name](A, u) - 2 for name in ("rayleigh", "harmonic", "homogeneous")]
    assert [f"{error:.1e}" for error in errors] == ["-1.2e-03", "3.3e-04", "1.6e-05"]


@mpmath.workdps(1400)
def exact(A, B, u):
    """The printed formulas, with digits enough to survive their cancellation."""
    u = mpmath.matrix(u.tolist())
    a, b = (mpmath.matrix(M.tolist()) * u for M in (A, B))
    aa, bb, ba = ((x.H * y)[0] for x, y in ((a, a), (b, b), (b, a)))
    rayleigh = (u.H * a)[0] / (u.H * b)[0]
    homogeneous = (aa - bb + mpmath.sqrt((aa - bb) ** 2 + 4 * abs(ba) ** 2)) / (2 * mpmath.conj(ba))
    values = (rayleigh, ba / bb, aa / mpmath.conj(ba), homogeneous, rayleigh)
    return dict(zip(QUOTIENTS, map(complex, values), strict=True))


@pytest.mark.parametrize(
    ("dtype", "extreme"), [(np.float64, 1e150), (np.complex128, 1e150), (np.float32, 1e17)]
)
def test_full_accuracy_at_extreme_scales(dtype, extreme):
    rng, sizes = np.random.default_rng(0), (1 / extreme, 1e-5, 1, 1e5, extreme)
    for of_A in sizes:
        for of_B in sizes:
            A, B = (s * (hermitian(rng, 4, dtype) + 6 * np.eye(4)) for s in (of_A, of_B))
            u = normal(rng, 4, dtype) * rng.choice(sizes)
            A, B, u = (x.astype(dtype) for x in (A, B, u))
            expected, rtol = exact(A, B, u), 16 * np.finfo(dtype).eps
            for name, quotient in QUOTIENTS.items():
                found = quotient(A, u, B=B)
                assert found.dtype == dtype
                assert_allclose(complex(found), expected[name], rtol=rtol, err_msg=name)
            a1, a2 = map(complex, jaxrq.homogeneous_pair(A, u, B=B))
            assert_allclose(
                [a1 / a2, abs(a1) ** 2 + a2**2], [expected["homogeneous"], 1], rtol=rtol
            )


@pytest.mark.parametrize("name", QUOTIENTS)
def test_an_eigenvector_gives_its_eigenvalue_even_a_complex_one(name):
    assert_allclose(QUOTIENTS[name](np.diag([2 + 1j, 1]), np.array([1, 0])), 2 + 1j, rtol=1e-15)
    assert QUOTIENTS[name](np.diag([0.0, 1]), [1, 0]) == 0
    assert np.isnan(QUOTIENTS[name](np.diag([0.0, 1]), [0, 0]))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_operator(form):
    rng = np.random.default_rng(1)
    A, B, u = hermitian(rng, 5), hermitian(rng, 5), normal(rng, 5)
    found = jaxrq.homogeneous_quotient(forms(A)[form], u, B=forms(B)[form])
    a1, a2 = np.linalg.svd(np.column_stack([B @ u, -A @ u]))[2][-1]
    assert_allclose(found, a1 / a2, rtol=1e-13)


def test_a_target_gives_the_galerkin_condition():
    rng = np.random.default_rng(2)
    A, B, u = hermitian(rng, 5, complex), hermitian(rng, 5, complex), normal(rng, 5, complex)
    theta = complex(jaxrq.harmonic_quotient(A, u, B=B, target=0.7))
    assert abs(np.vdot((A - 0.7 * B) @ u, (A - theta * B) @ u)) < 1e-13
    assert jaxrq.harmonic_quotient(np.diag([2.0, 3]), [1, 0], target=2) == 2


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_infinite_eigenvalue(dtype, size):
    A, B, u = size * np.eye(2, dtype=dtype), np.diag([0.0, 1]), np.array([1.0, 0])
    assert jaxrq.homogeneous_quotient(A, u, B=B) == np.inf
    pair = jaxrq.homogeneous_pair(A, u, B=B)
    assert_allclose(pair, [1, 0])
    assert jaxrq.chordal_distance(pair, np.inf) == 0
    assert np.isfinite(jax.jacrev(lambda u: jaxrq.homogeneous_pair(A, u, B=B)[1].real)(u)).all()


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("dtype", "modes"), [(float, ["fwd"]), (float, ["fwd", "rev"]), (complex, ["fwd", "rev"])]
)
def test_second_derivatives(dtype, modes):
    rng = np.random.default_rng(3)

    @jax.jit
    def everything(A, B, Y):
        scalars = [quotient(A, Y[:, 0], B=B) for quotient in QUOTIENTS.values()]
        pair = jaxrq.homogeneous_pair(A, Y[:, 0], B=B)
        return scalars, pair, jaxrq.matrix_quotient(A, Y, B=B), jaxrq.chordal_distance(pair, 0.3)

    arguments = hermitian(rng, 3, dtype), hermitian(rng, 3, dtype) + 4 * np.eye(3)
    with jax.numpy_dtype_promotion("standard"):
        check_grads(everything, (*arguments, normal(rng, (3, 2), dtype)), 2, modes, eps=1e-5)


@pytest.mark.parametrize("name", QUOTIENTS)
def test_the_gradient_at_an_eigenvector_at_every_scale(name):
    gradient = jax.jit(jax.grad(QUOTIENTS[name], (0, 1)))
    for size in (1e-150, 1.0, -1.0, 1e150):
        dA, du = gradient(size * np.diag([1.0, 3]), np.array([1.0, 0]))
        assert_allclose(dA, [[1, 0], [0, 0]], atol=1e-14)
        assert_allclose(du / size, 0, atol=1e-14)


def test_the_homogeneous_quotient_is_smooth_through_zero():
    # Here u'Au = t, so the quotient is t / (1 - 1/4) to first order.
    def quotient(t):
        return jaxrq.homogeneous_quotient(jnp.array([[t, 0.5], [0.5, 0]]), [1, 0])

    assert_allclose(jax.value_and_grad(quotient)(0.0), [0, 4 / 3])


def test_the_matrix_quotient_of_an_ill_conditioned_basis():
    rng = np.random.default_rng(4)
    A, B = hermitian(rng, 8), hermitian(rng, 8) + 8 * np.eye(8)
    values, vectors = scipy.linalg.eigh(A, B)
    Y = vectors[:, :2] @ np.array([[1, 1], [0, 1e-6]]) * [1e-100, 1e100]
    assert_allclose(jaxrq.trace_quotient(A, Y, B=B), values[:2].sum(), rtol=1e-9)
    assert_allclose(B @ Y @ np.asarray(jaxrq.matrix_quotient(A, Y, B=B)), A @ Y, rtol=1e-9)
    assert np.isnan(jaxrq.matrix_quotient(A, Y[:, [0, 0]])).all()


def test_chordal_distance():
    a = np.array([0, 1, 1j, np.inf, np.inf, 2.0**500])
    b = np.array([1, -1, -1j, 1, -np.inf, 2.0**500 + 2.0**460])
    expected = [0.5**0.5, 1, 1, 0.5**0.5, 0, 2.0**-540 / (1 + 2.0**-40)]
    assert_allclose(jaxrq.chordal_distance(a, b), expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxrq.rayleigh_quotient(np.eye(2), np.ones(3)), "`u` has 3 rows"),
        (lambda: jaxrq.rayleigh_quotient(np.eye(2), np.ones((2, 2))), "jax.vmap"),
        (lambda: jaxrq.residual_quotient(np.eye(2), np.ones(2), B=np.eye(3)), "`B` has shape"),
        (lambda: jaxrq.matrix_quotient(np.eye(2), np.ones((2, 3))), "p <= n"),
        (lambda: jaxrq.harmonic_quotient(np.eye(2), np.ones(2), target=[1, 2]), "`target`"),
    ],
)
def test_a_mistake_names_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()
