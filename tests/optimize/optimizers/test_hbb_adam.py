"""`hbb_adam` against closed forms and optax's Adam, and with the rest of optax."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxrq

STEPS = 400
DECAY = optax.linear_schedule(1.0, 0.0, STEPS)
TRUTH = np.array([3.0, -2, 0.5, 1])
RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(STEPS, 16, 4)) * [1, 3, 0.3, 1]
BATCHES = INPUTS, INPUTS @ TRUTH + 0.1 * RNG.normal(size=(STEPS, 16))
LEAST_SQUARES = np.linalg.lstsq(INPUTS.reshape(-1, 4), BATCHES[1].ravel())[0]


@pytest.fixture
def _standard_promotion():
    """For the arithmetic of optax's own wrappers."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def misfit(w, batch):
    inputs, targets = (jnp.asarray(a).astype(w.dtype) for a in batch)
    error = inputs @ w - targets
    return jnp.mean((error * error.conj()).real)


def step(optimizer, loss, carry, batch):
    params, state = carry
    grads = jax.tree.map(jnp.conj, jax.grad(loss)(params, batch))
    updates, state = optimizer.update(grads, state, params, value_fn=loss, batch=batch)
    return (optax.apply_updates(params, updates), state), (grads, updates, state)


def fit(optimizer, start=None, loss=misfit, batches=BATCHES):
    """The last parameters, and every step's gradient, update and state."""
    start = jnp.zeros(4) if start is None else start
    advance = functools.partial(step, optimizer, loss)
    (params, _), trace = jax.lax.scan(advance, (start, optimizer.init(start)), batches)
    return params, trace


def first(count):
    return jax.tree.map(lambda a: a[:count], BATCHES)


@pytest.mark.parametrize(
    "dtype",
    ["bfloat16", *(pytest.param(d, marks=pytest.mark.slow) for d in ("float32", "complex64"))],
)
def test_a_regression_reaches_least_squares_in_its_own_dtype(dtype):
    found, (_, updates, states) = fit(jaxrq.hbb_adam(DECAY), jnp.zeros(4, dtype))
    assert found.dtype == updates.dtype == dtype
    assert states[0].nu.dtype == states[0].rate.dtype == np.float32
    assert_allclose(np.asarray(found).astype(complex), LEAST_SQUARES, atol=0.03)


def test_the_update_is_that_of_adamw_at_the_rate_found():
    def loss(params, batch):
        return misfit(params["w"] + params["b"], batch)

    start, mask = {"w": jnp.ones(4), "b": jnp.ones(4)}, {"w": True, "b": False}
    optimizer = jaxrq.hbb_adam(DECAY, b1=0.8, b2=0.99, weight_decay=0.1, mask=mask)
    _, (grads, updates, (states, _)) = fit(optimizer, start, loss, first(30))
    for name, decays in mask.items():
        x, m, v = np.ones(4), 0, 0
        for t, g in enumerate(np.asarray(grads[name]), 1):
            m, v = 0.8 * m + 0.2 * g, 0.99 * v + 0.01 * g**2
            momentum = 0.8 * m / (1 - 0.8 ** (t + 1)) + 0.2 * g / (1 - 0.8**t)
            direction = momentum / (np.sqrt(v / (1 - 0.99**t)) + states.floor[t - 1])
            direction *= states.leaf_factors[t - 1, sorted(mask).index(name)]
            expected = -(1 - (t - 1) / STEPS) * states.rate[t - 1] * (direction + 0.1 * decays * x)
            assert_allclose(updates[name][t - 1], expected, rtol=1e-6)
            x = x + np.asarray(updates[name][t - 1])


def test_the_curvature_is_the_homogeneous_quotient_in_adams_metric():
    hessian = np.diag([1.0, 5, 20, 3]) + 0.5
    _, (_, _, (states, _)) = fit(
        jaxrq.hbb_adam(), jnp.asarray(TRUTH), lambda w, batch: w @ hessian @ w / 2, first(2)
    )
    # The step tried is Adam's first, whose denominator is the size of the gradient.
    gradient = hessian @ TRUTH
    metric = np.abs(gradient) + states.floor[1]
    s, y = gradient / np.sqrt(metric), hessian @ (gradient / metric) / np.sqrt(metric)
    bb1, bb2 = s @ s / (s @ y), s @ y / (y @ y)
    assert_allclose(1 / states.curvature[1, :2], [bb1, np.sqrt(bb1 * bb2)], rtol=1e-6)


def test_vmap_over_the_scale_of_the_loss_changes_nothing():
    def solve(scale):
        return fit(jaxrq.hbb_adam(DECAY), loss=lambda w, batch: scale * misfit(w, batch))[0]

    found = jax.vmap(solve)(2.0 ** np.array([0, -60, 60]))
    assert_allclose(found[0], LEAST_SQUARES, atol=0.03)
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-9)


@pytest.mark.slow
def test_vmap_over_starts_and_hyperparameters():
    def solve(lane):
        start, rate, b1, decay = lane
        return fit(jaxrq.hbb_adam(rate, b1=b1, weight_decay=decay), start, batches=first(20))[0]

    lanes = jnp.eye(4)[:2], jnp.array([1, 0.3]), jnp.array([0.9, 0.5]), jnp.array([0, 0.1])
    assert_allclose(jax.vmap(solve)(lanes), jax.lax.map(solve, lanes), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-6, 1e4])
def test_the_rate_follows_the_size_of_the_answer(size):
    found, _ = fit(jaxrq.hbb_adam(DECAY), batches=(INPUTS, size * BATCHES[1]))
    assert_allclose(found / size, LEAST_SQUARES, atol=0.03)


@pytest.mark.slow(keep=0)
@pytest.mark.usefixtures("_standard_promotion")
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(jaxrq.hbb_adam(lambda count: DECAY(2 * count)), 2),
        optax.chain(optax.clip_by_global_norm(1e-3), jaxrq.hbb_adam(DECAY)),
        optax.inject_hyperparams(jaxrq.hbb_adam)(DECAY, weight_decay=lambda n: 1e-4 * DECAY(n)),
        optax.chain(jaxrq.scale_by_hbb_adam(), optax.scale_by_learning_rate(DECAY)),
        optax.apply_if_finite(jaxrq.hbb_adam(DECAY), 3),
    ],
    ids=["MultiSteps", "clipping", "inject_hyperparams", "scale_by", "apply_if_finite"],
)
def test_wrappers(optimizer):
    assert_allclose(fit(optimizer)[0], LEAST_SQUARES, atol=0.03)


@pytest.mark.slow
def test_one_group_of_a_partition():
    def loss(params, batch):
        return misfit(params["trained"], batch)

    groups = {"trained": jaxrq.hbb_adam(DECAY), "frozen": optax.set_to_zero()}
    optimizer = optax.partition(groups, {name: name for name in groups})
    found, _ = fit(optimizer, {name: jnp.zeros(4) for name in groups}, loss)
    assert_allclose([found["trained"], found["frozen"]], [LEAST_SQUARES, np.zeros(4)], atol=0.03)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("axis_type", [AxisType.Explicit, AxisType.Auto])
def test_sharded_parameters_keep_their_state_sharded(axis_type):
    mesh = jax.make_mesh((4,), ("x",), (axis_type,), devices=jax.devices("cpu"))
    sharding, optimizer = NamedSharding(mesh, PartitionSpec("x")), jaxrq.hbb_adam()

    def loss(w, batch):
        return jnp.sum(jnp.cosh(w - batch))

    def run(place):
        advance = jax.jit(functools.partial(step, optimizer, loss))
        start, target = place(np.zeros(64)), place(np.linspace(-1, 2, 64))
        carry = start, optimizer.init(start)
        for _ in range(12):
            carry = jax.block_until_ready(advance(carry, target))[0]
        return carry

    with jax.set_mesh(mesh):
        found = run(lambda a: jax.device_put(a, sharding))
    assert_allclose(found[0], run(jnp.asarray)[0], rtol=1e-7)
    long = [x for x in jax.tree.leaves(found) if x.size == 64]
    assert [x.sharding.is_equivalent_to(sharding, 1) for x in long] == [True] * 4


@pytest.mark.slow
def test_steps_outside_jit_with_aux_and_a_pickled_state():
    optimizer, w = jaxrq.hbb_adam(), jnp.zeros(4)
    state = optimizer.init(w)
    for batch in zip(*first(5), strict=True):
        updates, state = optimizer.update(
            jax.grad(misfit)(w, batch),
            state,
            w,
            value_fn=lambda w, batch: (misfit(w, batch), {"note": w}),
            batch=batch,
        )
        assert b"jaxrq." not in pickle.dumps(state)
        w, state = w + updates, pickle.loads(pickle.dumps(state))
    assert_allclose(w, fit(optimizer, batches=first(5))[0], rtol=1e-9)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda w, batch: jnp.sum(0 * w), np.ones(4)),
        (lambda w, batch: (w[0] - 3) ** 2, [3, 1, 1, 1]),
        (lambda w, batch: jnp.sum(jnp.abs(w - TRUTH)), TRUTH),
        (lambda w, batch: jnp.mean(jnp.abs(batch[0] @ w - batch[1])), LEAST_SQUARES),
    ],
    ids=["flat", "unused entries", "kinks", "absolute error"],
)
def test_losses_with_no_curvature(loss, expected):
    assert_allclose(fit(jaxrq.hbb_adam(DECAY), jnp.ones(4), loss)[0], expected, atol=0.03)


def test_a_start_on_the_kinks_of_an_l1_penalty_does_not_stall():
    inputs, truth = np.random.default_rng(0).normal(size=(STEPS, 64, 50)), 2.0 * (np.arange(50) < 5)

    def lasso(w, batch):
        return misfit(w, batch) + 2 * jnp.sum(jnp.abs(w))

    found, _ = fit(jaxrq.hbb_adam(DECAY), jnp.zeros(50), lasso, (inputs, inputs @ truth))
    assert_allclose(found, np.maximum(truth - 1, 0), atol=0.1)


def test_the_loss_is_seldom_evaluated():
    calls = []

    def loss(w, batch):
        jax.debug.callback(lambda: calls.append(1))
        return misfit(w, batch)

    jax.block_until_ready(fit(jaxrq.hbb_adam(DECAY), loss=loss))
    jax.effects_barrier()
    assert STEPS < len(calls) < 1.2 * STEPS


def test_the_stored_format():
    """Checkpoints depend on these names, shapes and dtypes. A change needs a migration."""
    leaves = jax.tree.leaves_with_path(jaxrq.scale_by_hbb_adam().init(jnp.zeros(3, "bfloat16")))
    assert [f"{jax.tree_util.keystr(path)} {jax.typeof(x)}" for path, x in leaves] == [
        ".count int32[]",
        ".mu float32[3]",
        ".nu float32[3]",
        ".rate float32[]",
        ".floor float32[]",
        ".curvature float32[4]",
        ".next_probe int32[]",
        ".probe_change bfloat16[3]",
        ".leaf_factors float32[1]",
        ".leaf_squares float32[1]",
    ]


@pytest.mark.parametrize(
    ("value_fn", "message"),
    [
        (None, "value_fn=lambda p"),
        (1.0, "function of the parameters"),
        (lambda w: w, "real scalar"),
        (lambda w: jnp.ones(3).sum(), "ignores the parameters"),
        (misfit, r"batch=\.\.\."),
    ],
)
def test_a_bad_value_fn_is_told_the_remedy(value_fn, message):
    optimizer, w = jaxrq.hbb_adam(), jnp.ones(4)
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jit(lambda w: optimizer.update(w, optimizer.init(w), w, value_fn=value_fn))(w)


@pytest.mark.parametrize(
    "option",
    [
        {"learning_rate": -1.0},
        {"b1": 1},
        {"b2": "a"},
        {"weight_decay": -1},
        {"weight_decay": DECAY},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        jaxrq.hbb_adam(**option)


def test_adams_learning_rate_draws_a_warning():
    with pytest.warns(UserWarning, match="multiplies the rate"):
        jaxrq.hbb_adam(1e-3)
    with pytest.warns(UserWarning, match="multiplies the rate"):
        jaxrq.hbb_adam(optax.warmup_cosine_decay_schedule(0.0, 1e-3, 30, 600))


@pytest.mark.slow
@pytest.mark.usefixtures("_standard_promotion")
def test_flax_users_are_told_the_remedy():
    # Flax uses private names of JAX, so it may not import under the newest.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    from flax.training.train_state import TrainState

    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))

    def loss(model):
        return jnp.sum(model(jnp.ones(2)) ** 2)

    for value_fn in (loss, lambda params: loss(model)):
        optimizer = nnx.Optimizer(model, jaxrq.hbb_adam(), wrt=nnx.Param)
        with pytest.raises((TypeError, ValueError), match=r"nnx\.merge"):
            optimizer.update(model, nnx.grad(loss)(model), value_fn=value_fn)
    state = TrainState.create(apply_fn=None, params={"w": jnp.ones(2)}, tx=jaxrq.hbb_adam())
    with pytest.raises(TypeError, match=r"state\.tx\.update"):
        state.apply_gradients(grads=state.params)
