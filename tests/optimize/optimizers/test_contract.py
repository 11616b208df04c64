"""Every rule works wherever optax's own optimizers do."""

import inspect
import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose

import jaxrq
from tests.training import train

CURVATURES, MINIMISER = np.array([1.0, 3, 10]), np.array([1.0, -2, 0.5])


def bowl(x):
    error = x - jnp.asarray(MINIMISER, x.dtype)
    return jnp.sum(jnp.asarray(CURVATURES, x.real.dtype) * (error * error.conj()).real) / 2


# The code of `ahbb` includes that of the other rules.
@pytest.fixture(
    params=[
        *(pytest.param(r, marks=pytest.mark.slow) for r in ("bb1", "bb2", "hbb", "abb")),
        "ahbb",
    ]
)
def rule(request):
    return request.param


@pytest.fixture
def alias(rule):
    return getattr(jaxrq, rule)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32", "complex64", "complex128"])
def test_dtypes_hold(alias, dtype):
    x0 = jnp.zeros(3, dtype)
    x, state = train(alias(), bowl, x0, 60)
    assert_allclose(np.asarray(x).astype(complex), MINIMISER, atol=4 * float(jnp.finfo(dtype).eps))
    types = [jax.tree.map(jax.typeof, s) for s in (state, alias().init(x0))]
    assert types[0] == types[1]
    assert not any(t.weak_type for t in jax.tree.leaves(types))


def test_an_equinox_model(alias):
    model = eqx.nn.MLP(2, 1, 3, 0, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    inputs = np.random.default_rng(0).normal(size=(10, 2))

    def loss(params):
        return jnp.mean(
            (jax.vmap(eqx.combine(params, static))(inputs)[:, 0] - inputs @ [1, 2]) ** 2
        )

    assert_allclose(train(alias(), loss, params, 60)[0].layers[0].weight, [[1, 2]], atol=1e-9)


def test_chains(rule, alias):
    clipped = optax.chain(optax.clip_by_global_norm(100.0), alias())
    by_hand = optax.chain(
        jaxrq.scale_by_bb(rule), optax.scale(-1), jaxrq.scale_by_nonmonotone_linesearch()
    )
    expected = train(alias(), bowl, jnp.zeros(3), 6)[0]
    for optimizer in (clipped, by_hand):
        assert_allclose(train(optimizer, bowl, jnp.zeros(3), 6)[0], expected, rtol=1e-13)


def test_inject_hyperparams(alias):
    optimizer = optax.inject_hyperparams(alias)(initial_step=1.0)
    state = jax.jit(optimizer.init)(jnp.zeros(3))
    state.hyperparams["initial_step"] = jnp.array(0.01)
    expected = train(alias(initial_step=0.01), bowl, jnp.zeros(3), 6)[0]
    assert_allclose(train(optimizer, bowl, jnp.zeros(3), 6, state=state)[0], expected, rtol=1e-13)


def test_multi_steps(alias):
    # The versions of optax that have this option accumulate in single precision without it.
    has_option = "accumulator_dtype" in inspect.signature(optax.MultiSteps).parameters
    optimizer = optax.MultiSteps(alias(), 3, **({"accumulator_dtype": float} if has_option else {}))
    with jax.numpy_dtype_promotion("standard"):  # For the wrapper's own arithmetic.
        found = train(optimizer, bowl, jnp.zeros(3), 18, from_state=False)[0]
    assert_allclose(found, train(alias(), bowl, jnp.zeros(3), 6)[0], rtol=1e-13)


def test_masked_and_partition(alias):
    params = {"a": jnp.zeros(3), "b": jnp.zeros(3)}

    def loss(params):
        return sum(map(bowl, jax.tree.leaves(params)))

    frozen = optax.masked(optax.set_to_zero(), {"a": False, "b": True})
    masked = optax.chain(optax.masked(alias(), {"a": True, "b": False}), frozen)
    found = train(masked, loss, params, 60, from_state=False)[0]
    assert_allclose([found["a"], found["b"]], [MINIMISER, np.zeros(3)], atol=1e-9)

    groups = {"a": alias(), "b": alias(linesearch=None), "unused": alias()}
    found = train(
        optax.partition(groups, {"a": "a", "b": "b"}), loss, params, 60, from_state=False
    )[0]
    assert_allclose([found["a"], found["b"]], [MINIMISER, MINIMISER], atol=1e-9)


def test_optimistix(alias):
    solver = optimistix.OptaxMinimiser(alias(), rtol=1e-10, atol=1e-10)
    with jax.numpy_dtype_promotion("standard"):
        solution = optimistix.minimise(lambda x, _: bowl(x), solver, jnp.zeros(3))
    assert_allclose(solution.value, MINIMISER, atol=1e-8)


def test_vmap(alias):
    def solve(x0):
        return train(alias(), bowl, x0, 6)[0]

    starts = jnp.array([[0.0, 0, 0], [50, 1, -7], MINIMISER])
    assert_allclose(jax.vmap(solve)(starts), jax.lax.map(solve, starts), rtol=1e-12)


def test_a_state_saved_and_restored_midway(alias):
    x, state = train(alias(), bowl, jnp.zeros(3), 4)
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, state)
    file.seek(0)
    restored = eqx.tree_deserialise_leaves(file, alias().init(x))
    resumed = train(alias(), bowl, x, 4, state=restored)[0]
    assert_allclose(resumed, train(alias(), bowl, jnp.zeros(3), 8)[0], rtol=1e-14)


def test_the_stored_format(alias):
    """Checkpoints depend on these names, shapes and dtypes. A change needs a migration."""
    leaves = jax.tree.leaves_with_path(alias().init(jnp.zeros(3, "bfloat16")))
    assert [f"{jax.tree_util.keystr(path)} {jax.typeof(x)}" for path, x in leaves] == [
        "[0].count int32[]",
        "[0].params bfloat16[3]",
        "[0].updates bfloat16[3]",
        "[0].step_size float32[]",
        "[0].recent_steps float32[16]",
        "[2].learning_rate float32[]",
        "[2].value bfloat16[]",
        "[2].grad bfloat16[3]",
        "[2].recent_values float32[10]",
        "[2].num_linesearch_steps int32[]",
        "[2].gave_up bool[]",
    ]


def test_tree_map_params(alias):
    state = optax.tree_map_params(alias(), lambda _: "parameter", alias().init(jnp.zeros(3)))
    assert [x for x in jax.tree.leaves(state) if isinstance(x, str)] == 3 * ["parameter"]
