"""An answer that rounding has drowned is a failure, and float64 data is solved in float64."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import Status
from tests.matrices import as_function, cantilever

# The fourth powers of the roots of `cos(x) cosh(x) = -1`.
MODES = [12.362363, 485.51882, 3806.5463]
NAMES_FLOAT32 = r"\(imprecise\).*float32.*jax_enable_x64"


def single(elements):
    return tuple(x.astype(np.float32) for x in cantilever(elements))


@pytest.mark.parametrize(
    ("elements", "method"),
    [(150, None), (100, "dense"), pytest.param(1000, None, marks=pytest.mark.slow)],
)
def test_the_lowest_modes_of_a_fine_beam_are_beyond_float32(elements, method):
    K, M = single(elements)
    with pytest.raises(Exception, match=NAMES_FLOAT32):
        jaxrq.eigsh(K, 3, B=M, which="SA", method=method)


@pytest.mark.parametrize("elements", [60, pytest.param(100, marks=pytest.mark.slow)])
def test_so_is_its_least_rayleigh_quotient(elements):
    K, M = single(elements)
    assert jaxrq.crqopt(K.toarray(), B=M.toarray(), throw=False).status == Status.imprecise


def test_those_of_a_coarse_one_are_not():
    K, M = single(12)
    assert_allclose(jaxrq.eigsh(K, 3, B=M, which="SA").eigenvalues, MODES, rtol=1e-3)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("method", ["iterate", "factorize", "dense", "grqi", "crqopt"])
def test_many_zeros_are_told_from_a_crowd_below_rounding(method):
    rng, n = np.random.default_rng(0), 120
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    zeros, crowd = np.r_[np.zeros(40), np.linspace(0.1, 1, 80)], np.geomspace(1e-11, 1, n)
    for d, status in [(zeros, Status.success), (crowd, Status.imprecise)]:
        A = np.float32(Q * d @ Q.T)
        if method == "grqi":
            sol = jaxrq.grqi(A, np.float32(Q[:, 0]), throw=False)
        elif method == "crqopt":
            sol = jaxrq.crqopt(A, throw=False)
        else:
            start = np.float32(Q[:, :8])
            sol = jaxrq.eigsh(as_function(A), 1, which="SA", X0=start, method=method, throw=False)
        assert sol.status == status


def test_a_count_and_a_solve_that_rounding_has_drowned():
    K, M = single(80)
    with pytest.raises(Exception, match=NAMES_FLOAT32):
        jaxrq.count_eigenvalues(K, 0, 20, B=M)
    K = single(20)[0]
    with pytest.raises(Exception, match=NAMES_FLOAT32):
        jaxrq.factorize(K).solve(np.ones(40))


@pytest.fixture
def without_float64():
    with jax.enable_x64(False):
        yield


@pytest.mark.usefixtures("without_float64")
class TestWithFloat64TurnedOff:
    def test_eigenpairs_and_counts_come_back_in_float32(self):
        K, M = cantilever(150)
        sol = jaxrq.eigsh(K, 3, B=M, which="SA")
        assert {x.dtype.name for x in jax.tree.leaves(sol)} == {"float32", "int32", "bool"}
        assert_allclose(sol.eigenvalues, MODES, rtol=1e-5)
        assert jaxrq.count_eigenvalues(K, 0, 20, B=M) == 1
        assert jnp.ones(1).dtype == np.float32

    def test_a_factor_solves_in_float64_but_not_under_jit(self):
        K, load = cantilever(150)[0], np.ones(300)
        F = jaxrq.factorize(K)
        assert F.dtype == F.solve(load).dtype == np.float32
        assert_allclose(F.solve(load), scipy.sparse.linalg.spsolve(K, load), rtol=1e-5)
        assert np.isnan(jax.jit(lambda F: F.solve(load, throw=False))(F)).all()

    def test_a_constraint_in_float32_is_no_obstacle(self):
        K, M = (x.toarray() for x in cantilever(60))
        Z = scipy.linalg.null_space(np.ones((1, 120)))
        exact = 1 / scipy.linalg.eigvalsh(Z.T @ M @ Z, Z.T @ K @ Z)[-1]
        assert_allclose(jaxrq.crqopt(K, jnp.ones(120), B=M).value, exact, rtol=1e-5)

    def test_constraints_that_repeat_to_float32_alone_count_once(self):
        c = jnp.arange(1.0, 5) / 7
        A, Z = np.diag([1.0, 2, 3, 5]), scipy.linalg.null_space(np.arange(1.0, 5)[None])
        w, _ = jaxrq.eigsh(A, 2, which="SA", C=jnp.c_[c, 0.3 * c])
        assert_allclose(w, np.linalg.eigvalsh(Z.T @ A @ Z)[:2], rtol=1e-5)

    def test_inside_jit_the_failure_says_how_to_turn_it_on(self):
        K, M = (x.toarray() for x in cantilever(60))
        with pytest.raises(Exception, match=NAMES_FLOAT32):
            jax.jit(lambda: jaxrq.crqopt(K, B=M).value)().block_until_ready()


def test_a_failure_is_nan_where_equinox_is_told_not_to_raise():
    program = """if True:
        import jax, numpy as np, jaxrq
        A = np.diag(np.arange(1, 301, dtype="f4"))
        sol = jax.jit(lambda A: jaxrq.crqopt(A, np.ones(300), 1, max_steps=2))(A)
        assert np.isnan(sol.value) and np.isnan(sol.vector).all()
        assert sol.status == jaxrq.Status.max_steps_reached
    """
    environment = os.environ | {"EQX_ON_ERROR": "nan"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


@pytest.mark.parametrize("method", ["dense", pytest.param("iterate", marks=pytest.mark.slow)])
def test_a_residual_whose_squares_underflow_is_not_zero(method):
    A = 2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)
    exact = np.linalg.eigvalsh(A[:-1, :-1])[:2]
    for penalty in 10.0 ** np.arange(16, 32, 3):
        A[-1, -1] = penalty
        sol = jaxrq.eigsh(np.float32(A), 2, which="SA", method=method, throw=False)
        if method == "dense":
            assert sol.success
            assert_allclose(sol.eigenvalues, exact, rtol=1e-4)
        else:
            assert sol.status == Status.stagnated
