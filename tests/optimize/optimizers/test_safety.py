"""`hbb_adam` left to itself: bad batches, long runs, replicas, and optax's wrappers."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxrq
from benchmarks import stability

pytestmark = pytest.mark.usefixtures("_standard_promotion")
RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(4, 60, 8, 3))
START = {"w": RNG.normal(size=(3, 5)), "v": RNG.normal(size=5)}


@pytest.fixture
def _standard_promotion():
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize("hazard", stability.HAZARDS)
def test_a_hard_run_ends_with_a_low_loss(hazard):
    with jax.enable_x64(False):
        losses = stability.final_losses("ReLU regression", hazard, True, range(2))
    assert losses.max() < 0.5  # A constant answer has one.


def loss(params, x):
    return jnp.mean((jnp.tanh(x @ params["w"]) @ params["v"] - jnp.sin(x.sum(1))) ** 2)


def train(opt, params, batches, averaged=None):
    def step(carry, x):
        params, state = carry
        grads = jax.grad(loss)(params, x)
        grads = grads if averaged is None else jax.lax.pmean(grads, averaged)
        updates, state = opt.update(grads, state, params, value_fn=loss, x=x)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, opt.init(params)), batches)[0]


def in_shards(function, **options):
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,), devices=jax.devices("cpu"))

    def of_shards(*shards):
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], shards)))

    specs = {"in_specs": PartitionSpec("x"), "out_specs": PartitionSpec("x")}
    return jax.jit(jax.shard_map(of_shards, mesh=mesh, check_vma=False, **specs))


MAPS = {
    "vmap": functools.partial(jax.vmap, axis_name="x"),
    "pmap": functools.partial(jax.pmap, axis_name="x"),
    "shard_map": in_shards,
}


def assert_close(found, expected):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-9), found, expected)


@pytest.mark.parametrize("axis_name", [None, "x"])
@pytest.mark.parametrize("name", MAPS)
def test_replicas_take_the_steps_of_one_run_on_all_their_data(name, axis_name):
    copies = jax.tree.map(lambda x: np.stack(4 * [x]), START)
    replica = functools.partial(train, jaxrq.hbb_adam(axis_name=axis_name), averaged="x")
    found = jax.device_get(MAPS[name](replica)(copies, INPUTS))
    for leaf in jax.tree.leaves(found):
        assert_array_equal(leaf, np.stack(4 * [leaf[0]]))
    whole = train(jaxrq.hbb_adam(), START, np.concatenate(INPUTS, axis=1))
    assert_close(jax.tree.map(lambda x: x[0], found), whole)


@pytest.mark.parametrize("name", MAPS)
def test_runs_from_one_start_on_other_data_are_left_to_themselves(name):
    inputs = INPUTS * (np.arange(60) % np.arange(2, 6)[:, None] > 0)[..., None, None]
    run = functools.partial(train, jaxrq.hbb_adam(), START)
    assert_close(MAPS[name](run)(inputs), jax.lax.map(run, inputs))


def test_seeds_of_replicas():
    run = functools.partial(train, jaxrq.hbb_adam(), START)
    replicas = jax.vmap(functools.partial(run, averaged="x"), axis_name="x")
    inputs = INPUTS.reshape(2, 2, *INPUTS.shape[1:])
    found = jax.tree.map(lambda x: x[:, 1], jax.vmap(replicas)(inputs))
    assert_close(found, jax.lax.map(run, np.concatenate(inputs.swapaxes(0, 1), axis=2)))


def test_a_shard_map_that_sums_the_gradients_itself():
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,), devices=jax.devices("cpu"))
    specs = {"in_specs": PartitionSpec(None, "x"), "out_specs": PartitionSpec()}
    run, inputs = functools.partial(train, jaxrq.hbb_adam(), START), np.concatenate(INPUTS, axis=1)
    assert_close(jax.jit(jax.shard_map(run, mesh=mesh, **specs))(inputs)[0], run(inputs)[0])


def test_injected_hyperparameters_beside_bfloat16():
    start = jax.tree.map(lambda x: jnp.asarray(x, "bfloat16"), START)
    opt = optax.inject_hyperparams(jaxrq.hbb_adam)(b1=0.875, b2=0.999)
    found = train(opt, start, INPUTS[0].astype(jnp.bfloat16))[1].inner_state[0]
    expected = train(jaxrq.hbb_adam(b1=0.875, b2=0.999), start, INPUTS[0].astype(jnp.bfloat16))[1][
        0
    ]
    assert_allclose(found.nu["v"], expected.nu["v"], rtol=1e-5)


def test_an_injected_mask_that_is_a_function_decays_or_is_told_how():
    options = {"weight_decay": 0.5, "mask": lambda p: jax.tree.map(lambda x: x.ndim > 1, p)}
    with pytest.raises(ValueError, match='static_args="mask"'):
        train(optax.inject_hyperparams(jaxrq.hbb_adam)(**options), START, INPUTS[0])
    opt = optax.inject_hyperparams(jaxrq.hbb_adam, static_args="mask")(**options)
    assert_close(
        train(opt, START, INPUTS[0])[0], train(jaxrq.hbb_adam(**options), START, INPUTS[0])[0]
    )


def test_the_recipe_for_equinox_accumulates_gradients():
    params, rest = eqx.partition(
        eqx.nn.MLP(3, 1, 8, 1, key=jax.random.key(0)), eqx.is_inexact_array
    )
    opt = optax.MultiSteps(jaxrq.hbb_adam(), 2)

    def value_fn(params, x):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(x)[:, 0] - x.sum(1)) ** 2)

    def step(carry, x):
        params, state = carry
        updates, state = opt.update(
            jax.grad(value_fn)(params, x), state, params, value_fn=value_fn, x=x
        )
        return (optax.apply_updates(params, updates), state), None

    with jax.enable_x64(False):
        params, batches = jax.tree.map(np.float32, (params, np.concatenate(INPUTS)))
        (trained, _), _ = jax.lax.scan(step, (params, opt.init(params)), batches)
        assert value_fn(trained, batches[0]) < value_fn(params, batches[0]) / 20
