"""Batches of tiny problems run across the lanes with a B, fixed entries or complex data too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxrq
from tests.matrices import normal
from tests.oracle import null_space_method, on_unit_sphere
from tests.test_batches import LANES, assert_close, shortcut_alone  # noqa: F401

N, FIXED = 6, [1, -2]
FORMS = [
    ("dense", True, complex),
    *(
        pytest.param(*form, marks=pytest.mark.slow)
        for form in [
            ("diagonal", False, float),
            ("dense", False, np.float32),
            (None, True, float),
            (None, False, complex),
        ]
    ),
]


def adjoint(A):
    return A.conj().swapaxes(-1, -2)


def problems(mass, dtype, seed=0):
    """A, B, a vector and a number for each lane. The unknowns differ in scale."""
    rng = np.random.default_rng(seed)
    A, root, g = (normal(rng, (LANES, *shape), dtype) for shape in ((N, N), (N, N), (N,)))
    B = np.eye(N) + (root @ adjoint(root) / N if mass == "dense" else 0 * root)
    d = np.exp(rng.uniform(-1, 1, (LANES, N, 1))) if mass else np.ones((LANES, N, 1))
    A, B, g = d * (A + adjoint(A)) * d.mT, d * B * d.mT, d[..., 0] * g
    t = rng.uniform(0.1, 0.3, LANES).astype(np.finfo(dtype).dtype)
    return A.astype(dtype), B.astype(dtype), g.astype(dtype), t


def operator(mass, B):
    return {"dense": B, "diagonal": jaxrq.Banded(jnp.diagonal(B)[None]), None: None}[mass]


def eigsh(mass, fixed):
    def solve(A, B, g, t):
        sol = jaxrq.eigsh(A, 2, which="SA", B=operator(mass, B), fixed=fixed, throw=False)
        X = sol.basis
        return sol.eigenvalues, sol.eigenvectors, X @ sol.projected @ adjoint(X)

    def expected(A, B, g, t):
        Z = np.delete(np.eye(N), fixed or [], 1)
        w, V = scipy.linalg.eigh(Z.T @ A @ Z, Z.T @ B @ Z, subset_by_index=(0, 1))
        V = Z @ V / np.sign(V[abs(V).argmax(0), [0, 1]])
        return w, V, V * w @ adjoint(V)

    return solve, expected


def crqopt(mass, fixed):
    def solve(A, B, g, t):
        held = {"fixed": fixed, "fixed_values": t / 4} if fixed else {}
        sol = jaxrq.crqopt(A, g, t, B=operator(mass, B), throw=False, **held)
        return sol.vector, sol.value, sol.multiplier, sol.constraint_multipliers

    def expected(A, B, g, t):
        C = np.c_[g, np.eye(N)[:, fixed or []]]
        found = null_space_method(A, C, np.r_[t, [t / 4] * len(fixed or [])], B)
        mu = np.linalg.lstsq(C, (A - found.multiplier * B) @ found.vector)[0]
        return found.vector, found.value, found.multiplier, mu[:1]

    return solve, expected


def trust_region(mass, _):
    def solve(A, B, g, t):
        sol = jaxrq.trust_region(A, g, t, B=operator(mass, B), throw=False)
        return sol.step, sol.value, sol.multiplier

    def expected(A, B, g, t):
        d, V = scipy.linalg.eigh(A, B)
        y, multiplier = on_unit_sphere(d, adjoint(V) @ g / t)
        p = t * V @ y
        return p, np.vdot(p, g + A @ p / 2).real, -multiplier

    return solve, expected


def in_each_lane(expected, problem):
    wide = (x.astype(np.result_type(x, float)) for x in problem)
    return [np.stack(x) for x in zip(*map(expected, *wide), strict=True)]


@pytest.mark.usefixtures("shortcut_alone")
@pytest.mark.parametrize(("mass", "fixed", "dtype"), FORMS)
@pytest.mark.parametrize("kind", [eigsh, crqopt, trust_region])
def test_values_and_both_modes_of_derivative_are_those_of_lapack(kind, mass, fixed, dtype):
    solve, expected = kind(mass, FIXED if fixed else None)
    problem, change = problems(mass, dtype), problems(mass, dtype, 1)
    change = change if mass else (change[0], 0 * change[1], *change[2:])

    @jax.jit
    def all_of(*problem):
        found, tangent = jax.jvp(jax.vmap(solve), problem, change)
        return found, tangent, jax.vjp(jax.vmap(solve), *problem)[1](jax.tree.map(jnp.cos, found))

    def at(step):
        moved = (x + np.float64(step) * d for x, d in zip(problem, change, strict=True))
        return in_each_lane(expected, moved)

    def paired(xs, ys):
        return sum((x * y).real.reshape(LANES, -1).sum(1) for x, y in zip(xs, ys, strict=True))

    (found, tangent, back), single = jax.device_get(all_of(*problem)), dtype is np.float32
    real, step = np.float32 if single else float, 1e-6
    for x, slope, exact, ahead, behind in zip(
        found, tangent, at(0), at(step), at(-step), strict=True
    ):
        assert_close(x, exact, real)
        assert_close(slope, (ahead - behind) / (2 * step), real, 1e4 if single else 1e10)
    assert_close(paired(back, change), paired(map(np.cos, found), tangent), real, 1e5)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("kind", [eigsh, crqopt, trust_region])
def test_a_difficult_mass_ends_as_it_does_alone(kind):
    A, B, g, t = problems("dense", float)
    B[0], B[1, 2, 2], B[2], B[3] = -B[0], np.nan, np.triu(B[2]), scipy.linalg.hilbert(N)
    A[4], A[5] = np.triu(A[4]), B[5]

    def loss(*problem):
        first = kind("dense", None)[0](*problem)[0]
        return jnp.sum(first), first

    one = jax.jit(jax.grad(loss, 1, has_aux=True))
    found = jax.jit(jax.vmap(one))(A, B, g, t)
    for lane in range(8):
        for x, y in zip(found, one(A[lane], B[lane], g[lane], t[lane]), strict=True):
            np.testing.assert_allclose(x[lane], y, atol=1e-6 * np.nan_to_num(abs(y).max()))
