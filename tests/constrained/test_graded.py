"""Matrices whose rows differ by many orders of magnitude: each solver has its stated reach."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxrq
from tests.matrices import SOLVERS, as_shipped

N = 60
PATH = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
RAMP = np.diag(np.arange(1.0, N + 1))


def minimum(A, B, c, b):
    """For a definite A, from the pencil the other way round, whose large eigenvalues matter."""
    scales = np.diag(A) ** -0.5
    A, B, c = scales[:, None] * A * scales, scales[:, None] * B * scales, scales * c
    Z = scipy.linalg.null_space(c[None])
    mu, V = scipy.linalg.eigh(Z.T @ B @ Z, Z.T @ A @ Z)
    if b == 0:
        return 1 / mu[-1]
    # With x the point of least value on the plane, v = x + Z V t has the value x'Ax + t't.
    x = np.linalg.solve(A, c)
    x *= b / (c @ x)
    pull, room = V.T @ Z.T @ B @ x, 1 - x @ B @ x

    def step(lam):
        return lam * pull / (1 - lam * mu)

    def excess(lam):
        return step(lam) @ (mu * step(lam) + 2 * pull) - room

    lam = (1 - 1e-12) / mu[-1]
    if excess(lam) > 0:
        lam = scipy.optimize.brentq(excess, 0, lam, xtol=1e-300, rtol=1e-14)
    # In the hard case the lowest mode makes up the length that is missing.
    return x @ A @ x + step(lam) @ step(lam) - lam * excess(lam)


def pencils(dtype):
    """A graded B, a graded A, and both, with what rounding to `dtype` leaves of them."""
    for A, decades, kind in itertools.product((PATH, RAMP), range(0, 15, 2), ("B", "A", "both")):
        d = np.logspace(0, decades / 2, N)
        B = np.diag(d**-2 if kind != "A" else np.ones(N))
        A = A if kind == "B" else d[:, None] * A * d
        yield (kind, decades), A.astype(dtype), B.astype(dtype)


@pytest.mark.parametrize(("A", "value"), [(PATH, 0.124634), (RAMP, 1.2292)])
def test_the_dense_solver_resolves_a_graded_mass_matrix(A, value):
    B = np.diag(np.logspace(0, -6, N))
    solution = jaxrq.crqopt(*map(np.float32, (A, np.ones(N), 0)), B=np.float32(B))
    assert solution.value == pytest.approx(value, rel=1e-4)
    assert minimum(A, B, np.ones(N), 0) == pytest.approx(value, rel=1e-4)


def cases():
    quick = {(True, "dense"), (False, "lanczos"), (True, "lopcg")}
    for case in itertools.product((True, False), SOLVERS, (np.float32, np.float64)):
        slow = case[:2] not in quick or case[2] == np.float64
        yield pytest.param(*case, marks=[pytest.mark.slow] * slow)


# The decades between the largest and the least ratio of A to B that a solver must get through, in
# float32 and in float64. Past that it may still be right, or else end short of the answer.
REACH = {
    "dense": (12, 28),
    "factorized": (2, 8),
    "lanczos": (2, 4),
    "lopcg": (2, 2),
    "davidson": (0, 4),
    "power": (-1, -1),
    "dual": (0, 0),
}


def assert_right_or_out_of_reach(solution, expected, name, note):
    kind, decades = note
    reach = REACH[name][solution.value.dtype == np.float64]
    if solution.success or decades * (1 + (kind == "both")) <= reach:
        assert solution.success, (note, solution.status)
        assert solution.value == pytest.approx(expected, rel=2e-3), note
    elif name in ("dense", "factorized"):
        assert str(solution.status) in ("stagnated", "imprecise"), note
    else:
        assert str(solution.status) in ("max_steps_reached", "stagnated", "unverified"), note


@pytest.mark.parametrize(("with_mass", "name", "dtype"), list(cases()))
def test_crqopt_reports_no_false_success(with_mass, dtype, name):
    @as_shipped
    def solve(A, B, c, b):
        B = B if with_mass else None
        return jaxrq.crqopt(A, c, b, B=B, solver=SOLVERS[name], max_steps=2000, throw=False)

    for (note, A, B), b in itertools.product(pencils(dtype), (0, 0.3)):
        if with_mass or note[0] == "A":
            solution = solve(A, B, np.ones(N, dtype), dtype(b))
            expected = minimum(A.astype(float), B.astype(float), np.ones(N), float(dtype(b)))
            assert_right_or_out_of_reach(solution, expected, name, note)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("name", ["dense", "lanczos", "lopcg"])
def test_trust_region_reports_no_false_success(name):
    solve = as_shipped(
        lambda H, g, r, B: jaxrq.trust_region(H, g, r, B=B, solver=SOLVERS[name], throw=False)
    )
    for (note, H, B), radius in itertools.product(pencils(np.float32), (1.0, 1e4)):
        g = np.sqrt(np.diag(H))
        solution = jax.device_get(solve(H, g, np.float32(radius), B))
        H, g, B = (x.astype(float) for x in (H, g, B))

        def step(sigma, H=H, g=g, B=B):
            return -scipy.linalg.cho_solve(scipy.linalg.cho_factor(H + sigma * B), g)

        def excess(sigma, B=B, radius=radius):
            return step(sigma) @ B @ step(sigma) - radius**2

        p = step(scipy.optimize.brentq(excess, 0, 1e20, maxiter=500) if excess(0) > 0 else 0)
        assert_right_or_out_of_reach(solution, g @ p + p @ H @ p / 2, name, note)


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize("name", ["dense", "lanczos", "lopcg"])
def test_an_answer_in_rows_that_vanish_is_a_success(name):
    # A path with one isolated node, and a diagonal that starts at zero.
    graph = PATH.copy()
    graph[0], graph[:, 0], graph[1, 1], graph[-1, -1] = 0, 0, 1, 1
    for A, c in [(graph, np.ones(N)), (RAMP - np.eye(N), np.eye(N)[5])]:
        solution = jaxrq.crqopt(np.float32(A), np.float32(c), solver=SOLVERS[name])
        assert abs(solution.value) < 1e-6
