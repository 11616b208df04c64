"""Derivatives of constrained eigenpairs in A, B and C, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxrq
from tests.eigen.constrained.judge import null_space, with_every_entry
from tests.matrices import as_function, check, hermitian, normal
from tests.spectra import mass_matrix, with_eigenvalues

FORMS = {"array": jnp.asarray, "sparse": with_every_entry, "function": as_function}


def symmetric(matrix):
    return (matrix + matrix.conj().T) / 2


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("method", "form", "form_of_C", "with_B", "dtype"),
    [
        ("dense", "array", "array", True, np.complex128),
        ("iterate", "function", "sparse", False, np.float64),
        ("factorize", "sparse", "sparse", True, np.float64),
        ("grqi", "array", "array", False, np.complex128),
    ],
)
def test_every_field_to_second_order(method, form, form_of_C, with_B, dtype):
    rng, n, fixed = np.random.default_rng(0), 18, np.array([2, 5])
    A, B, C = hermitian(rng, n, dtype), mass_matrix(rng, n, dtype), normal(rng, (n, 9), dtype)
    Z = null_space(C, fixed)
    X0 = Z @ np.linalg.eigh(Z.conj().T @ A @ Z)[1][:, :2]

    def fields(A, B, C):
        A, B = (FORMS[form](symmetric(x)) for x in (A, B))
        given = {"B": B if with_B else None, "C": FORMS[form_of_C](C), "fixed": fixed}
        if method == "grqi":
            sol = jaxrq.grqi(A, X0, rtol=1e-13, **given)
        else:
            sol = jaxrq.eigsh(A, 2, which="SA", method=method, rtol=1e-13, **given)
        low_rank = sol.basis @ sol.projected @ sol.basis.conj().T
        return sol.eigenvalues, sol.eigenvectors, sol.constraint_multipliers, low_rank

    check(fields, (A, B, C))


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(("method", "form_of_C"), [("dense", "array"), ("iterate", "sparse")])
def test_a_subspace_with_a_repeated_eigenvalue_under_redundant_constraints(method, form_of_C):
    rng, n = np.random.default_rng(0), 12
    C, mixing = normal(rng, (n, 3)), normal(rng, (3, 9))
    Z, outside = null_space(C), hermitian(rng, n)
    inside = with_eigenvalues(rng, np.r_[1, 1, 2, 2, np.linspace(3, 4, 5)])
    A = outside + Z @ (inside - Z.T @ outside @ Z) @ Z.T

    def subspace(A, C):
        sol = jaxrq.eigsh(
            A, 4, which="SA", C=FORMS[form_of_C](C @ mixing), method=method, rtol=1e-13
        )
        return sol.basis @ sol.projected @ sol.projected @ sol.basis.T, jnp.trace(sol.projected)

    check(subspace, (A, C))


@pytest.mark.slow
def test_a_failed_lane_or_a_cut_cluster_spoils_no_other_gradient():
    A = np.diag([1.0, 2, 3, 3, 5])
    C = np.array([[1.0, 0.5, 0, 0, 0.2], [0, 1, 0, 0, 0], [np.nan, 0, 0, 0, 0]])

    def loss(A, C):
        sol = jaxrq.eigsh(A, 2, which="SA", C=C, throw=False)
        first = sol.eigenvalues[0] + sol.eigenvectors[0, 0] + sol.constraint_multipliers[0, 0]
        return jnp.where(sol.success, first, 0)

    def reference(C):
        Z = scipy.linalg.null_space(C[None])
        w, Y = np.linalg.eigh(Z.T @ A @ Z)
        v = Z @ Y[:, 0]
        v *= np.sign(v[np.abs(v).argmax()])
        return w[0] + v[0] + C @ A @ v / (C @ C)

    of_A, of_C = jax.grad(lambda A, C: jax.vmap(loss, (None, 0))(A, C).sum(), (0, 1))(A, C)
    slopes = [[reference(c + h) - reference(c - h) for h in 1e-6 * np.eye(5)] for c in C[:2]]
    assert_allclose(of_C, np.r_[np.array(slopes) / 2e-6, np.zeros((1, 5))], atol=1e-7)
    assert np.isfinite(of_A).all()
