"""The eigenvector functions against their printed formulas, in high precision."""

import jax
import jax.numpy as jnp
import lineax
import mpmath
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxrq import eigenvector_function
from tests.matrices import DTYPES, as_function, normal

KINDS = ("f", "g+", "g-")


def printed(A, x, kind, weight):
    with mpmath.workdps(60):
        x = mpmath.matrix(x.tolist())
        image = mpmath.matrix(A.tolist()) * x
        product, form = mpmath.norm(x) * mpmath.norm(image), (x.H * image)[0]
        if kind == "f":
            return float((product**2 - abs(form) ** 2) / mpmath.norm(x) ** (4 * weight))
        sign = 1 if kind == "g+" else -1
        return float((product - sign * form.real) / mpmath.norm(x) ** (2 * weight))


@pytest.mark.parametrize(
    ("kind", "dtype"), [*zip(("f", "g-", "f", "g+"), DTYPES, strict=True), ("f", np.float64)]
)
def test_values_follow_the_printed_formulas(kind, dtype):
    rng = np.random.default_rng(0)
    for weight in (0.0, 0.25, 1.0):
        for size, length in ((1, 1), (1e12, 1e-3), (1e-12, 1e3)):
            A = (size * normal(rng, (4, 4), dtype)).astype(dtype)
            x = (length * normal(rng, 4, dtype)).astype(dtype)
            value = eigenvector_function(A, x, kind=kind, weight=weight)
            assert value.dtype == np.finfo(dtype).dtype
            assert_allclose(value, printed(A, x, kind, weight), rtol=50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", KINDS)
def test_no_cancellation_near_an_eigenvector(kind):
    A = np.triu(normal(np.random.default_rng(1), (4, 4)))
    A[0, 0], x = -2 if kind == "g-" else 2, np.array([1, 1e-10, -2e-10, 3e-10])
    value = eigenvector_function(A, x, kind=kind, weight=0.5)
    assert_allclose(value, printed(A, x, kind, 0.5), rtol=1e-12)


def test_each_form_stands_for_the_matrix_itself():
    A, x = np.triu(normal(np.random.default_rng(2), (4, 4))), np.arange(4.0)
    entries = scipy.sparse.coo_array(A)
    for form in (A, entries, lineax.MatrixLinearOperator(jnp.asarray(A)), as_function(A)):
        assert_allclose(eigenvector_function(form, x), printed(A, x, "f", 0), rtol=1e-13)


@pytest.mark.parametrize("kind", ["f", "g+"])
def test_gradients_match_differences_and_vanish_at_the_zeros(kind):
    def value(A, x):
        return eigenvector_function(A, x, kind=kind, weight=0.25)

    rng = np.random.default_rng(3)
    check_grads(value, (normal(rng, (4, 4)), normal(rng, 4)), order=1, modes=["rev"])
    # A null vector, another eigenvector, and the origin.
    for x in (np.eye(4)[0], np.eye(4)[1], np.zeros(4)):
        found, gradients = jax.value_and_grad(value, (0, 1))(np.diag(np.arange(4.0)), x)
        assert found == 0
        assert not any(np.any(gradient) for gradient in gradients)


def test_where_there_is_no_value():
    A, x = np.eye(4), np.ones(4)
    assert np.isnan(eigenvector_function(A, 0 * x, weight=1.0))
    assert np.isnan(eigenvector_function(np.nan * A, x, kind="g+"))
    assert np.isnan(jax.jit(lambda weight: eigenvector_function(A, x, weight=weight))(1.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "g"}, "`kind` must be"),
        ({"weight": 1.5}, "between 0 and 1"),
        ({"weight": np.ones(2)}, "real scalar"),
        ({"x": np.ones(3)}, "`x` has 3 entries"),
        ({"x": np.ones((4, 2))}, "`x` must be a vector"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        eigenvector_function(**{"A": np.eye(4), "x": np.ones(4), **arguments})
