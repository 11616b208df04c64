"""A large `vmap` of tiny problems runs across the lanes, and gives what each would alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrq
from jaxrq._batches import tiles
from tests.oracle import double, null_space_method, on_unit_sphere
from tests.test_lapack_order import compiled_for_cpu, unordered_calls

LANES = 260


@pytest.fixture
def shortcut_alone(monkeypatch):
    """Lanes that the shortcut declines come back as NaN."""

    def redo(self, general, results, declined):
        def spoil(x):
            flags = declined.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.where(flags, np.nan, x) if x.dtype.kind == "f" else x

        return jax.tree.map(spoil, results)

    monkeypatch.setattr(tiles._Lanes, "redo", redo)
    monkeypatch.setattr(tiles, "_TILE_LANES", 100)
    jax.clear_caches()
    yield
    jax.clear_caches()


def symmetric(n, dtype=float, lanes=(LANES,), seed=0):
    A = np.random.default_rng(seed).standard_normal((*lanes, n, n))
    return ((A + A.mT) / 2).astype(dtype)


def normal(*shape, dtype=float, seed=1):
    return np.random.default_rng(seed).standard_normal((LANES, *shape)).astype(dtype)


def assert_close(found, expected, dtype=float, rounding=1000):
    """In every lane that is not NaN, which nearly all must be."""
    error = np.abs(double(found) - double(expected)).reshape(len(expected), -1).max(axis=1)
    size = np.maximum(np.abs(expected).reshape(len(expected), -1).max(axis=1), 1)
    assert np.isnan(error).mean() <= (0.01 if dtype is float else 0.1)
    assert np.nanmax(error / size) < rounding * np.finfo(dtype).eps


def ball_minimiser(H, g, radius):
    d, V = np.linalg.eigh(double(H))
    g = V.T @ double(g)
    if d[0] > 0 and np.linalg.norm(g / d) < radius:
        return -V @ (g / d), 0.0
    y, multiplier = on_unit_sphere(d, g / radius)
    return radius * V @ y, -multiplier


@pytest.mark.usefixtures("shortcut_alone")
@pytest.mark.parametrize(
    ("n", "k", "choice", "dtype"),
    [
        (3, 3, {"which": "SA"}, np.float32),
        (15, 2, {"which": "LM"}, float),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (2, 1, {"which": "SA"}, float),
                (4, 1, {"which": "LA"}, np.float32),
                (8, 3, {"sigma": 0.3}, float),
                (8, 2, {"which": "SM"}, float),
                (32, 8, {"which": "LA"}, float),
            ]
        ),
    ],
)
def test_eigenpairs_are_those_of_lapack(n, k, choice, dtype):
    A = symmetric(n, dtype)
    found = jax.jit(jax.vmap(lambda A: jaxrq.eigsh(A, k, **choice)))(A)
    values, vectors = np.linalg.eigh(double(A))
    badness = {"SA": values, "LA": -values, "LM": -abs(values), "SM": abs(values)}.get(
        choice.get("which"), abs(values - choice.get("sigma", 0))
    )
    chosen = np.sort(np.argsort(badness)[:, :k])
    X = np.take_along_axis(vectors, chosen[:, None], 2)
    X *= np.sign(np.take_along_axis(X, abs(X).argmax(1)[:, None], 1))
    assert_close(found.eigenvalues, np.take_along_axis(values, chosen, 1), dtype, 30)
    assert_close(found.eigenvectors, X, dtype)
    assert found.eigenvectors.dtype == dtype
    assert found.success.all()
    assert found.proved.all()


@pytest.mark.usefixtures("shortcut_alone")
@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("n", "m", "dtype"), [(5, 2, float), (3, 1, np.float32), (8, 6, float), (32, 2, float)]
)
def test_crqopt_agrees_with_the_null_space_method(n, m, dtype):
    A, C = symmetric(n, dtype), normal(n, m, dtype=dtype)
    inside = normal(n, dtype=dtype, seed=2)
    b = np.einsum("lnm,ln->lm", C, inside) / (2 * np.linalg.norm(inside, axis=1, keepdims=True))
    found = jax.jit(jax.vmap(jaxrq.crqopt))(A, C, b)
    expected = [null_space_method(*x) for x in zip(A, C, b, strict=True)]
    for name in ("vector", "value", "multiplier"):
        assert_close(getattr(found, name), np.stack([getattr(x, name) for x in expected]), dtype)
    v, mu = double(found.vector), double(found.constraint_multipliers)
    forces = double(found.multiplier)[:, None] * v + np.einsum("lnm,lm->ln", C, mu)
    assert_close(forces, np.einsum("lij,lj->li", A, v), dtype)


@pytest.mark.usefixtures("shortcut_alone")
@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(("n", "dtype"), [(3, np.float32), (2, float), (8, float), (32, float)])
def test_trust_region_steps_inside_and_on_the_boundary(n, dtype):
    lift = (np.arange(LANES) % 2)[:, None, None] * 2 * np.sqrt(n) * np.eye(n)
    H, g = (symmetric(n) + lift).astype(dtype), normal(n, dtype=dtype)
    radius = np.exp(normal(dtype=dtype, seed=2) / 2)
    found = jax.jit(jax.vmap(jaxrq.trust_region))(H, g, radius)
    steps, multipliers = map(np.stack, zip(*map(ball_minimiser, H, g, radius), strict=True))
    values = np.einsum("li,li->l", steps, g + np.einsum("lij,lj->li", H, steps) / 2)
    assert 20 < np.sum(multipliers == 0) < LANES - 20
    assert_close(found.step, steps, dtype)
    assert_close(found.multiplier, multipliers, dtype)
    assert_close(found.value, values, dtype)
    assert np.all((found.on_boundary == (multipliers > 0)) | np.isnan(found.value))


def eigsh(A, g, t):
    found = jaxrq.eigsh(A, 2, which="SA", throw=False)
    return found, (found.eigenvalues, found.eigenvectors)


def crqopt(A, g, t):
    found = jaxrq.crqopt(A, g, t, throw=False)
    # One vector, since a multiplier that is zero has the rounding errors of the others.
    multipliers = jnp.append(found.multiplier, found.constraint_multipliers)
    return found, (found.vector, found.value, multipliers)


def trust_region(A, g, t):
    found = jaxrq.trust_region(A, g, 4 * t, throw=False)
    return found, (found.step, found.value, found.multiplier)


SOLVES = [eigsh, crqopt, trust_region]


def ordinary(n=4):
    lift = (np.arange(LANES) % 2)[:, None, None] * 4 * np.eye(n)
    g = normal(n)
    return symmetric(n) + lift, g, np.linalg.norm(g, axis=1) / 2


def flat(solve):
    return lambda *problem: jnp.concatenate([x.ravel() for x in solve(*problem)[1]])


@pytest.mark.usefixtures("shortcut_alone")
@pytest.mark.parametrize("solve", SOLVES)
def test_both_modes_of_derivative_agree_with_differences(solve):
    problem, solve = ordinary(), jax.vmap(flat(solve))
    change = symmetric(4, seed=3), normal(4, seed=4), normal(seed=5)

    @jax.jit
    def all_of(*problem):
        value, tangent = jax.jvp(solve, problem, change)
        return value, tangent, jax.vjp(solve, *problem)[1](jnp.cos(value))

    def at(step):
        return all_of(*(x + step * d for x, d in zip(problem, change, strict=True)))[0]

    value, tangent, back = all_of(*problem)
    step = 1e-5
    differences = (8 * (at(step) - at(-step)) - at(2 * step) + at(-2 * step)) / (12 * step)
    assert_close(tangent, differences, rounding=1e8)
    products = sum((x * d).reshape(LANES, -1).sum(1) for x, d in zip(back, change, strict=True))
    assert_close(products, np.sum(np.cos(value) * tangent, axis=1), rounding=1e4)
    assert_close(back[0], back[0].mT)


GRADED, ZERO = range(9, 7 * 12, 12), range(7, 7 * 12, 12)


def assert_minimises_to_rounding(A, c, b, v, value, multipliers):
    """All that holds for a graded matrix, whose minimiser moves far with one rounding error."""
    v, rounding = double(v), 32 * np.finfo(float).eps
    level = rounding * np.linalg.norm(A, 2)
    assert np.linalg.norm(A @ v - np.stack([v, c], 1) @ double(multipliers)) < level
    np.testing.assert_allclose([v @ v, c @ v], [1, b], rtol=rounding)
    least = null_space_method(A, c[:, None], [b]).value
    np.testing.assert_allclose([value, v @ A @ v], least, rtol=0, atol=level)


def difficult():
    """More lanes than are redone at once, each with something that the shortcut must decline."""
    A, g, t = ordinary()
    for first in range(0, 7 * 12, 12):
        a, h, s = A[first:], g[first:], t[first:]
        a[0, 1, 2] = np.nan
        a[1] = np.triu(a[1])
        a[2] = np.diag([1.0, 1, 2, 3])
        a[3], h[3], s[3] = np.diag([-1.0, 2, 3, 4]), [0, 0, 0.1, 0.1], 0.1  # The hard case.
        s[4] *= -10
        a[5] *= 1e300
        a[6] *= 1e-300
        a[7] = 0
        h[8] = 0
        a[9] *= np.outer(*2 * [[1, 1e-4, 1e-8, 1e-12]])
        h[10, 0] = np.inf
        a[11] = np.triu(a[11]) + 1e6 * np.eye(4)
    return A, g, t


@pytest.mark.parametrize("solve", SOLVES)
def test_difficult_lanes_end_as_they_do_alone(solve):
    problem = difficult()
    one = jax.jit(solve)
    found, fields = jax.jit(jax.vmap(one))(*problem)
    assert len(set(found.status.code.tolist())) >= 3
    for lane in range(96):
        expected, wanted = one(*(x[lane] for x in problem))
        assert found.status[lane] == expected.status, lane
        if expected.status == jaxrq.Status.stagnated:
            continue  # Rounding decides where such a solve stops.
        if solve is crqopt and lane in ZERO:  # Any feasible point is a minimiser.
            (v, *rest), (_, c, b) = ([double(x[lane]) for x in xs] for xs in (fields, problem))
            np.testing.assert_allclose([v @ v, c @ v], [1, b], rtol=1e-14)
            np.testing.assert_allclose(np.hstack(rest), 0, atol=1e-30)
            continue
        if solve is crqopt and lane in GRADED:
            assert_minimises_to_rounding(*(x[lane] for x in (*problem, *fields)))
            continue
        for x, y in zip(fields, wanted, strict=True):
            np.testing.assert_allclose(x[lane], y, atol=1e-9 * np.nan_to_num(abs(y).max()))


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("solve", SOLVES)
def test_difficult_lanes_have_the_gradients_that_they_have_alone(solve):
    problem = difficult()
    one = jax.jit(jax.grad(lambda *x: jnp.sum(jnp.sin(solve(*x)[1][0])), (0, 1, 2)))
    batch = compiled_for_cpu(jax.vmap(one), *problem)
    assert not unordered_calls(batch.as_text())
    found = batch(*problem)
    for lane in [*range(5), *range(7, 12), *range(84, 96)]:
        for x, y in zip(found, one(*(x[lane] for x in problem)), strict=True):
            np.testing.assert_allclose(x[lane], y, atol=1e-8 * np.nan_to_num(abs(y).max()))


def test_a_failed_lane_raises():
    with pytest.raises(Exception, match="not_symmetric"):
        jax.vmap(lambda A: jaxrq.eigsh(A, 1).eigenvalues)(difficult()[0][[1] + [99] * 299])


@pytest.mark.usefixtures("shortcut_alone")
def test_nested_maps_may_share_their_inputs():
    H, g = symmetric(3, lanes=(20,)), normal(3)[:13]
    step = jax.vmap(jax.vmap(lambda H, g: jaxrq.trust_region(H, g, 1).step, (None, 1)), (0, None))
    found, gradient = jax.jit(lambda H: (step(H, g.T), jax.grad(lambda H: step(H, g.T).sum())(H)))(
        H
    )

    def expected(H):
        return np.array([[ball_minimiser(A, x, 1)[0] for x in g] for A in H])

    assert_close(found, expected(H))
    change = 1e-6 * symmetric(3, lanes=(20,), seed=3)
    slopes = (expected(H + change) - expected(H - change)).sum((1, 2)) / 2
    np.testing.assert_allclose((gradient * change).sum((1, 2)), slopes, atol=1e-12)


def test_second_derivatives_also_inside_a_scan():
    def lowest(A, t):
        def step(_, t):
            return None, jaxrq.eigsh(A + t * np.diag([1.0, 0, 0]), 1, which="SA").eigenvalues[0]

        return jax.lax.scan(step, None, t[None])[1][0]

    A = symmetric(3)
    found = jax.jit(jax.vmap(jax.hessian(lowest, 1)))(A, np.zeros(LANES))
    d, V = np.linalg.eigh(A)
    assert_close(found, 2 * np.sum((V[:, 0, :1] * V[:, 0, 1:]) ** 2 / (d[:, :1] - d[:, 1:]), 1))


@pytest.mark.slow(keep=2)
@pytest.mark.parametrize("solve", SOLVES)
def test_a_gradient_has_a_derivative_in_the_weights_of_its_loss(solve):
    def both(A, g, t):
        value, back = jax.vjp(lambda A: solve(A, g, t)[1][0], A)
        return jax.jvp(back, (value,), (jnp.cos(value),))[1][0], back(jnp.cos(value))[0]

    assert_close(*jax.jit(jax.vmap(both))(*ordinary()))


@pytest.mark.slow
def test_integers_and_a_batch_that_is_exported_for_other_devices():
    A = np.round(10 * symmetric(16)).astype(np.int64)
    solve = jax.jit(jax.vmap(lambda A: jaxrq.eigsh(A, 1, which="SA", throw=False).eigenvalues))
    assert_close(solve(A), np.linalg.eigvalsh(A)[:, :1])
    for platform in ("cuda", "tpu"):
        assert "lapack" not in jax.export.export(solve, platforms=[platform])(A).mlir_module()
