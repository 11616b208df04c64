"""States that version 0.1.0 saved load, and continue as they did there.

That version wrote the files in `checkpoints`, by running this module. They must never be replaced.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrq
from tests.training import train

FOLDER = Path(__file__).parent / "checkpoints"
RULES = ("bb1", "bb2", "hbb", "abb", "ahbb")
VARIANTS = {
    "search": {},
    "no search": {"linesearch": None, "initial_step": 0.01},
    "stochastic": {"stochastic": True},
    "projection": {"projection": optax.projections.projection_non_negative},
}
OPTIMIZERS = {
    f"{rule}, {variant}": getattr(jaxrq, rule)(**options)
    for variant, options in VARIANTS.items()
    for rule in RULES
}
OPTIMIZERS["chain"] = optax.chain(
    jaxrq.scale_by_bb("ahbb"), optax.scale(-1), jaxrq.scale_by_nonmonotone_linesearch()
)
START = np.array([2.0, 1, 3, 0.5])


def loss(x):
    error = x - np.array([1.0, -2, 0.5, 3])
    return jnp.sum(np.array([1.0, 3, 10, 40]) * error**2 + error**4 / 8)


def four_steps(name, x, state):
    return train(OPTIMIZERS[name], loss, x, 4, state=state, from_state=False)


def fresh():
    return {name: (START, optimizer.init(START)) for name, optimizer in OPTIMIZERS.items()}


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FOLDER / "states.pickle").read_bytes())


def test_pickled_states_and_states_saved_by_leaves_load_alike(pickled):
    by_leaves = eqx.tree_deserialise_leaves(FOLDER / "states.eqx", fresh())
    assert jax.tree.structure(pickled) == jax.tree.structure(by_leaves)
    for a, b in zip(jax.tree.leaves(pickled), jax.tree.leaves(by_leaves), strict=True):
        assert jax.typeof(a) == jax.typeof(b)
        assert np.array_equal(a, b)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_run_continues_as_it_did(name, pickled):
    leaves = jax.tree.leaves(four_steps(name, *pickled[name]))
    with np.load(FOLDER / "continued.npz") as continued:
        # Only the compiler may differ, in which products and sums it fuses.
        assert_allclose(np.hstack(jax.device_get(leaves)), continued[name], rtol=1e-11, atol=1e-13)


def test_an_old_pickle_loads_before_jaxrq_is_imported():
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", code, FOLDER / "states.pickle"], check=True)


def test_new_pickles_name_only_the_public_package(pickled):
    data = pickle.dumps(pickled)
    assert b"jaxrq" in data
    assert b"jaxrq." not in data
    assert jax.tree.structure(pickle.loads(data)) == jax.tree.structure(pickled)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    states = {name: four_steps(name, *start) for name, start in fresh().items()}
    (FOLDER / "states.pickle").write_bytes(pickle.dumps(states))
    eqx.tree_serialise_leaves(FOLDER / "states.eqx", states)
    ends = {name: jax.device_get(four_steps(name, *state)) for name, state in states.items()}
    np.savez(
        FOLDER / "continued.npz", **{k: np.hstack(jax.tree.leaves(v)) for k, v in ends.items()}
    )
