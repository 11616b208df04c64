"""Stiff sparse problems, with default arguments and with `Factorized`."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrq
from benchmarks import structures
from tests.factor.patterns import grid, neighbours
from tests.oracle import null_space_method, on_unit_sphere

STIFFNESS, MASS = structures.plate(9)
N = STIFFNESS.shape[0]


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("with_mass", [False, True])
def test_the_default_factorises_a_stiff_matrix_and_reuses_the_factor(with_mass):
    rng, B = np.random.default_rng(0), MASS if with_mass else None
    C, b, weights = rng.standard_normal((N, 2)), np.array([0.5, 0.3]), rng.standard_normal(N)

    def reference(b):
        return null_space_method(STIFFNESS.toarray(), C, b, MASS.toarray() if with_mass else None)

    def loss(b):
        sol = jaxrq.crqopt(STIFFNESS, C, b, B=B, throw=False)
        return sol.vector @ weights, sol

    slope, sol = jax.jit(jax.grad(loss, has_aux=True))(b)
    assert sol.proved
    assert_allclose(sol.value, reference(b).value, rtol=1e-9)
    steps = [
        (reference(b + h).vector - reference(b - h).vector) @ weights for h in 1e-4 * np.eye(2)
    ]
    assert_allclose(slope, np.array(steps) / 2e-4, rtol=1e-4)


def test_trust_region_in_every_case_and_an_easy_problem_takes_no_factor():
    d, V = np.linalg.eigh(STIFFNESS.toarray())
    smooth = V[:, :20] @ np.random.default_rng(0).standard_normal(20)
    orthogonal = smooth - V[:, 0] * (V[:, 0] @ smooth)
    cases = {
        "inside": (0, smooth, 1e3),
        "boundary": (0, smooth + V.sum(1), 0.5 / d[0]),
        "indefinite": (d[3], smooth, 10 / d[0]),
        "hard": (d[3], orthogonal, 1e3 / d[0]),
        "easy": (-d[-1], smooth, 1e-9),
    }
    for name, (shift, g, radius) in cases.items():
        H = STIFFNESS.copy()
        H.setdiag(H.diagonal() - shift)
        sol, coordinates = jaxrq.trust_region(H, g, radius), V.T @ g
        y = (
            -coordinates / d
            if name == "inside"
            else radius * on_unit_sphere(d - shift, coordinates / radius)[0]
        )
        assert_allclose(sol.value, coordinates @ y + y @ ((d - shift) * y) / 2, rtol=1e-8)
        assert (sol.hard_case, sol.on_boundary) == (name == "hard", name != "inside")
        assert name == "boundary" or sol.proved == (name != "easy")


@pytest.mark.slow
def test_a_graph_with_fixed_nodes_in_a_batch_with_a_bad_lane():
    rng = np.random.default_rng(0)
    A, fixed = neighbours(1100, rng), np.arange(1100) < 10

    def solve(value):
        options = {"fixed": fixed, "fixed_values": value, "solver": jaxrq.Factorized()}
        return jaxrq.crqopt(A, np.ones(1100), 0, throw=False, **options)

    sol = jax.vmap(solve)(np.array([0.1, 9.0, 0.0]))
    assert sol.proved.tolist() == [True, False, True]
    C = np.column_stack([np.ones(1100), np.eye(1100)[:, :10]])
    for lane, value in ((0, 0.1), (2, 0.0)):
        assert_allclose(
            sol.value[lane], null_space_method(A.toarray(), C, np.r_[0, [value] * 10]).value
        )


def test_what_cannot_be_factorised_is_refused():
    solver = jaxrq.Factorized()
    with pytest.raises(ValueError, match="needs the entries"):
        jaxrq.trust_region(lambda v: v, np.ones(300), 1.0, solver=solver)
    with pytest.raises(ValueError, match="needs `C` as a dense array"):
        jaxrq.crqopt(grid(2000), scipy.sparse.eye_array(2000, 200), solver=solver)
