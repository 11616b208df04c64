"""Whether `hbb_adam` diverges in any hard run in which Adam at 1e-3 does not."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrq

SEEDS, WIDTH, BATCH, INPUTS = 12, 32, 32, 8
# A run has diverged if its loss is not finite, or if it ends above the loss of a constant answer.
NETWORKS = {"ReLU regression": jax.nn.relu, "tanh regression": jnp.tanh, "classifier": jax.nn.gelu}
# The steps, and for each step the factor on its loss.
HAZARDS = {
    "a long run": (20_000, lambda step: 1.0),
    "one spike in a measurement": (2000, lambda step: jnp.where(step == 9, 1e8, 1.0)),
    "a spike every 97 steps": (2000, lambda step: jnp.where(step % 97 == 96, 1e8, 1.0)),
    "every other batch masked": (2000, lambda step: step % 2 * 1.0),
    "nine batches in ten masked": (4000, lambda step: (step % 10 == 3) * 1.0),
    "other data from halfway": (4000, lambda step: 1.0),
    "bfloat16": (4000, lambda step: 1.0),
}


def run():
    runs = worse = 0
    with jax.enable_x64(False):
        for hazard, network in itertools.product(HAZARDS, NETWORKS):
            ours, adam = (final_losses(network, hazard, x, range(SEEDS)) for x in (True, False))
            runs, worse = runs + ours.size, worse + np.sum(~(ours < 1) & (adam < 1))
            cells = (
                f"{name} {a.max():.2g}, Adam {b.max():.2g}"
                for name, a, b in zip(("constant", "decaying"), ours, adam, strict=True)
            )
            print(f"  {hazard:<28}{network:<17}worst seed: {'; '.join(cells)}", flush=True)
    print(f"  Of {runs} runs, {worse} diverged where Adam did not.")


def final_losses(network, hazard, ours, seeds):
    """Over that of a constant answer, for a constant schedule and a decaying one, and each seed."""
    train = functools.partial(_train, network, hazard, ours)
    lanes = np.array(list(itertools.product((0, 1), seeds)))
    return np.reshape(jax.lax.map(lambda lane: train(*lane), lanes), (2, -1))


def _train(network, hazard, ours, decays, seed):
    (steps, weight), keys = HAZARDS[hazard], jax.random.split(jax.random.key(seed), 7)
    dtype = jnp.bfloat16 if hazard == "bfloat16" else jnp.float32
    widths = itertools.pairwise((INPUTS, WIDTH, WIDTH, 3))
    params = [
        ((jax.random.normal(key, (m, n), "f") / m**0.5).astype(dtype), jnp.zeros(n, dtype))
        for key, (m, n) in zip(keys, widths, strict=False)
    ]
    teachers = jax.random.normal(keys[3], (2, INPUTS, 3), "f") / 2

    def loss(params, x, late):
        # The later data is another function, of inputs that are larger and off centre.
        changed = late & (hazard == "other data from halfway")
        y, h = jnp.sin(x @ jnp.where(changed, *teachers)), jnp.where(changed, 5 * x + 3, x)
        for weights, bias in params[:-1]:
            h = NETWORKS[network](h.astype(dtype) @ weights + bias[None])
        h = (h @ params[-1][0] + params[-1][1][None]).astype("f")
        if network == "classifier":
            return optax.softmax_cross_entropy_with_integer_labels(h, y.argmax(1)).mean() / 1.1
        return jnp.mean((h - y) ** 2) / 0.5

    def schedule(step):
        return (1.0 if ours else 1e-3) * (1 - (decays * step).astype("f") / steps)

    opt = optax.with_extra_args_support((jaxrq.hbb_adam if ours else optax.adam)(schedule))
    data = jax.random.normal(keys[4], (8192, INPUTS), "f")

    def step(carry, drawn):
        (params, state), (number, rows) = carry, drawn

        def value_fn(params):
            return weight(number) * loss(params, data[rows], 2 * number >= steps)

        updates, state = opt.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
        return (optax.apply_updates(params, updates), state), None

    drawn = jnp.arange(steps), jax.random.randint(keys[5], (steps, BATCH), 0, len(data))
    (params, _), _ = jax.lax.scan(step, (params, opt.init(params)), drawn)
    return loss(params, jax.random.normal(keys[6], (2048, INPUTS), "f"), jnp.array(True))
