"""States of `hbb_adam` that version 0.1.0 saved open whole, and the run goes on.

That version wrote `checkpoints/adam*`, by running this module. Those files must never be replaced.
"""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrq

FOLDER = Path(__file__).parent / "checkpoints"
OPTIMIZER = optax.chain(optax.clip(100.0), jaxrq.hbb_adam(optax.linear_schedule(1.0, 0.0, 300)))
INPUTS = np.random.default_rng(0).normal(size=(300, 16, 3)).astype(np.float32)
# A measurement is half made after so many steps.
SAVED_AT = 10


def loss(params, x):
    return jnp.mean((x @ (params["w"] - np.float32([1, -2, 3])) + params["b"].astype("f")) ** 2)


def train(run, batches):
    def step(run, x):
        params, state = run["params"], run["state"]
        updates, state = OPTIMIZER.update(
            jax.grad(loss)(params, x), state, params, value_fn=loss, x=x
        )
        return {"params": optax.apply_updates(params, updates), "state": state}, None

    with jax.numpy_dtype_promotion("standard"):
        return jax.lax.scan(step, run, batches)[0]


def fresh():
    params = {"w": jnp.zeros(3, "float32"), "b": jnp.ones((), "bfloat16")}
    return {"params": params, "state": OPTIMIZER.init(params)}


def with_orbax(like, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder, like)


READERS = {
    "pickle": lambda: pickle.loads((FOLDER / "adam.pickle").read_bytes()),
    "leaves": lambda: jaxrq.migrate_state(
        lambda like: eqx.tree_deserialise_leaves(FOLDER / "adam.eqx", like), fresh()
    ),
    "Orbax": lambda: jaxrq.migrate_state(lambda like: with_orbax(like, FOLDER / "adam"), fresh()),
}


@pytest.mark.parametrize("name", READERS)
def test_an_old_state_keeps_its_moments_and_rate_and_the_run_converges(name):
    run = READERS[name]()
    assert jax.tree.map(jax.typeof, jax.device_get(run)) == jax.tree.map(jax.typeof, fresh())
    state = run["state"][1][0]
    with np.load(FOLDER / "adam.npz") as saved:
        for field in "count", "mu", "nu", "rate", "floor", "curvature":
            assert_array_equal(np.hstack(jax.tree.leaves(getattr(state, field))), saved[field])
        assert saved["next_probe"] + 1 == saved["count"] == state.next_probe
    assert_allclose(train(run, INPUTS[SAVED_AT:])["params"]["w"], [1, -2, 3], atol=0.01)


if __name__ == "__main__":
    run = train(fresh(), INPUTS[:SAVED_AT])
    (FOLDER / "adam.pickle").write_bytes(pickle.dumps(run))
    eqx.tree_serialise_leaves(FOLDER / "adam.eqx", run)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(FOLDER.absolute() / "adam", run)
    fields = run["state"][1][0]._asdict().items()
    np.savez(FOLDER / "adam.npz", **{k: np.hstack(jax.tree.leaves(x)) for k, x in list(fields)[:7]})
