"""A network of 64, 64 and 10 units on scikit-learn's digits: batches of 64, 600 steps, 5 seeds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.datasets

import jaxrq

from .harness import verdict

STEPS, BATCH, SEEDS, TRAINING = 600, 64, 5, 1437
TARGET = 1.5


def run():
    images, labels = sklearn.datasets.load_digits(return_X_y=True)
    with jax.enable_x64(False):
        data = jnp.asarray(images / 16), jnp.asarray(labels)
        adam = {rate: _accuracies(optax.adam(rate), *data) for rate in (1e-3, 3e-3, 1e-2)}
        rate = max(adam, key=lambda rate: adam[rate].mean())
        print(f"  Adam at its best rate, {rate}: {_summary(adam[rate])}")
        for name in ("ahbb", "hbb"):
            ours = _accuracies(getattr(jaxrq, name)(stochastic=True), *data)
            behind = adam[rate].mean() - ours.mean()
            print(
                f"  {name}(stochastic=True): {_summary(ours)}, {behind:.2f} points behind "
                f"(target {TARGET}: {verdict(behind <= TARGET)})"
            )


def _summary(accuracies):
    return f"{accuracies.mean():.2f}% right ({accuracies.min():.1f} to {accuracies.max():.1f})"


def _accuracies(optimizer, images, labels):
    @jax.jit
    def train(seed):
        split, start, draw = jax.random.split(jax.random.key(seed), 3)
        order = jax.random.permutation(split, len(labels))
        params, static = eqx.partition(eqx.nn.MLP(64, 10, 64, 1, key=start), eqx.is_array)

        def logits(params, batch):
            return jax.vmap(eqx.combine(params, static))(images[batch])

        def loss(params, batch):
            return optax.softmax_cross_entropy_with_integer_labels(
                logits(params, batch), labels[batch]
            ).mean()

        def step(carry, batch):
            params, state = carry
            value, grad = jax.value_and_grad(loss)(params, batch)
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch
            )
            return (optax.apply_updates(params, updates), state), None

        batches = jax.random.choice(draw, order[:TRAINING], (STEPS, BATCH))
        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        held_out = order[TRAINING:]
        return 100 * jnp.mean(logits(params, held_out).argmax(-1) == labels[held_out])

    return np.array([train(seed) for seed in range(SEEDS)])
