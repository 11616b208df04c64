"""Small tasks of training and fine-tuning, whose data comes with scikit-learn or is generated."""

import argparse
import functools
import inspect
import itertools
import pydoc_data.topics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.datasets

EXAMPLES = 2**15


class Task(NamedTuple):
    """`loss(params, batch, key)` is a mean over rows of `data(held_out)`. A key turns dropout on.

    One of fine-tuning starts where Adam ends on the data `before`, at the rate given beside that.
    """

    data: Callable
    init: Callable
    loss: Callable
    batch_size: int
    steps: int
    before: tuple[Callable, float] | None = None


def _part(items, held_out):
    """The last fifth, or the rest."""
    return np.split(items, [len(items) * 4 // 5])[held_out]


def _picks(rng, count, held_out):
    return rng.choice(_part(np.random.default_rng(0).permutation(count), held_out), EXAMPLES)


def _layers(rng, *widths):
    """LeCun's initialisation, as in Flax."""
    return [
        (rng.normal(size=(m, n)) / np.sqrt(m), np.zeros(n)) for m, n in itertools.pairwise(widths)
    ]


def _affine(layer, x):
    return x @ layer[0] + layer[1]


def _stack(layers, activation, x):
    for layer in layers[:-1]:
        x = activation(_affine(layer, x))
    return _affine(layers[-1], x)


def _norm(width):
    return np.ones(width), np.zeros(width)


def _normalised(norm, x, axis):
    x -= x.mean(axis, keepdims=True)
    return norm[0] * x * jax.lax.rsqrt(jnp.mean(x**2, axis, keepdims=True) + 1e-5) + norm[1]


def _cross_entropy(logits, labels):
    return optax.softmax_cross_entropy(logits, jax.nn.one_hot(labels, logits.shape[-1])).mean()


@functools.cache
def _digits(held_out):
    """Each is shifted by up to a pixel and has noise added, so that no network fits them all."""
    rng, digits = np.random.default_rng(held_out), sklearn.datasets.load_digits()
    padded = np.pad(digits.images / 16, ((0, 0), (1, 1), (1, 1)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, (8, 8), (1, 2))
    picks = _picks(rng, len(padded), held_out)
    images = windows[picks, *rng.integers(3, size=(2, EXAMPLES))].reshape(-1, 64)
    return images + 0.25 * rng.normal(size=images.shape), digits.target[picks]


def _altered(change, held_out):
    images, labels = _digits(held_out)
    return change(images.reshape(-1, 8, 8)).reshape(-1, 64), labels


def _slanted(images):
    return np.stack([np.roll(images[:, i], (i - 3) // 3, axis=1) for i in range(8)], axis=1)


def _faded(images):
    return 0.8 - 0.6 * images


def _perceptron_init(rng):
    return _layers(rng, 64, 64, 64, 10), [_norm(64), _norm(64)]


def _perceptron_loss(params, batch, key):
    (layers, norms), (x, labels) = params, batch
    for layer, norm in zip(layers, norms, strict=False):
        x = jax.nn.relu(_normalised(norm, _affine(layer, x), 0))
    if key is not None:
        x *= jax.random.bernoulli(key, 0.8, x.shape) / 0.8
    return _cross_entropy(_affine(layers[-1], x), labels)


def _convolutional_init(rng):
    return [*_layers(rng, 9, 8), *_layers(rng, 72, 16), *_layers(rng, 64, 10)]


def _convolution(layer, x, stride):
    """With a 3 by 3 kernel, as a product: inside a loop XLA's own is very slow on a CPU."""
    end = x.shape[1] - 2
    shifted = [x[:, i : i + end : stride, j : j + end : stride] for i, j in np.ndindex(3, 3)]
    return jax.nn.relu(_affine(layer, jnp.concatenate(shifted, -1)))


def _convolutional_loss(params, batch, key):
    x = _convolution(params[1], _convolution(params[0], batch[0].reshape(-1, 8, 8, 1), 1), 2)
    return _cross_entropy(_affine(params[2], x.reshape(len(x), -1)), batch[1])


def _clean_digits(held_out):
    images = sklearn.datasets.load_digits().data / 16
    return images[_picks(np.random.default_rng(0), len(images), held_out)]


def _photograph():
    return sklearn.datasets.load_sample_image("china.jpg") / 255


def _patches(held_out):
    windows = np.lib.stride_tricks.sliding_window_view(_photograph().mean(2)[::2, ::2], (8, 8))
    patches = _part(windows.swapaxes(0, 1).reshape(-1, 64), held_out)
    return np.random.default_rng(0).choice(patches, EXAMPLES)


def _autoencoder_init(rng):
    return _layers(rng, 64, 64, 8), _layers(rng, 8, 64, 64)


def _autoencoder_loss(params, batch, key):
    decoded = _stack(params[1], jax.nn.gelu, _stack(params[0], jax.nn.gelu, batch))
    return jnp.mean((jax.nn.sigmoid(decoded) - batch) ** 2)


_LETTERS, _CONTEXT, _WIDTH = 27, 8, 24


def _text(held_out):
    """The descriptions of scikit-learn's data sets."""
    names = "breast_cancer", "diabetes", "digits", "iris", "linnerud", "wine"
    return _windows(
        " ".join(getattr(sklearn.datasets, f"load_{x}")().DESCR for x in names), held_out
    )


def _manual(held_out):
    """Python's help on its language."""
    return _windows(" ".join(pydoc_data.topics.topics.values()), held_out)


def _code(held_out):
    return _windows(inspect.getsource(argparse), held_out)


def _windows(text, held_out):
    """Of letters and spaces. Stretches of 200 are held out."""
    words = "".join(c if "a" <= c <= "z" else " " for c in text.lower()).split()
    codes = np.array([max(ord(c) - ord("a") + 1, 0) for c in " ".join(words)])
    stretches, rng = codes[: len(codes) // 200 * 200].reshape(-1, 200), np.random.default_rng(0)
    windows = np.lib.stride_tricks.sliding_window_view(stretches, _CONTEXT + 1, axis=1)
    return windows[_picks(rng, len(windows), held_out), rng.integers(200 - _CONTEXT, size=EXAMPLES)]


def _transformer_init(rng, width=_WIDTH, depth=1):
    def block():
        attention = [_layers(rng, width, width)[0] for _ in range(4)]
        return attention, _layers(rng, width, 2 * width, width), _norm(width), _norm(width)

    embeddings = [rng.normal(size=(rows, width)) / np.sqrt(width) for rows in (_LETTERS, _CONTEXT)]
    return (
        *embeddings,
        [block() for _ in range(depth)],
        _norm(width),
        *_layers(rng, width, _LETTERS),
    )


def _transformer_loss(params, batch, key):
    letters, places, blocks, last, head = params
    width = letters.shape[1]
    x = (jax.nn.one_hot(batch[:, :-1], _LETTERS) @ letters + places).reshape(-1, width)
    for attention, perceptron, *norms in blocks:
        h = _normalised(norms[0], x, -1)
        q, k, v = (_affine(p, h).reshape(-1, _CONTEXT, width) for p in attention[:3])
        scores = jnp.where(np.tri(_CONTEXT, dtype=bool), q @ k.mT / width**0.5, -1e9)
        x += _affine(attention[3], (jax.nn.softmax(scores) @ v).reshape(x.shape))
        x += _stack(perceptron, jax.nn.gelu, _normalised(norms[1], x, -1))
    return _cross_entropy(_affine(head, _normalised(last, x, -1)), batch[:, 1:].ravel())


_USERS, _ITEMS, _RANK = 300, 200, 8


def _ratings(held_out):
    """Noisy entries of a matrix of low rank. Some of its columns are seen far more than others."""
    rng = np.random.default_rng(0)
    users = rng.normal(size=(_USERS, _RANK)) / np.arange(1, _RANK + 1) ** 0.5
    items, popularity = rng.normal(size=(_ITEMS, _RANK)), 1 / np.arange(10, 10 + _ITEMS)
    rng = rng.spawn(2)[held_out]
    i = rng.integers(_USERS, size=EXAMPLES)
    j = rng.choice(_ITEMS, EXAMPLES, p=popularity / popularity.sum())
    return i, j, np.sum(users[i] * items[j], 1) + 0.3 * rng.normal(size=EXAMPLES)


def _factorisation_init(rng):
    return [0.1 * rng.normal(size=(rows, 12)) for rows in (_USERS, _ITEMS)]


def _factorisation_loss(params, batch, key):
    return jnp.mean((jnp.sum(params[0][batch[0]] * params[1][batch[1]], 1) - batch[2]) ** 2)


def _space_and_time(held_out):
    return np.random.default_rng(held_out).uniform([-1, 0], [1, 1], (EXAMPLES, 2))


def _physics_init(rng):
    return _layers(rng, 2, 24, 24, 1)


def _physics_loss(params, batch, key):
    """Burgers' equation `u_t + u u_x = 0.1 u_xx`, from `-sin(pi x)`, with u = 0 at both ends."""
    x, t = batch.T
    one = jnp.ones_like(x)

    def u(x, t):
        return _stack(params, jnp.tanh, jnp.stack([x, t], 1))[:, 0]

    (value, u_x), (_, u_xx) = jax.jvp(
        lambda x: jax.jvp(lambda x: u(x, t), (x,), (one,)), (x,), (one,)
    )
    u_t = jax.jvp(lambda t: u(x, t), (t,), (one,))[1]
    start, ends = u(x, 0 * t) + jnp.sin(jnp.pi * x), u(jnp.sign(x), t)
    return jnp.mean((u_t + value * u_x - 0.1 * u_xx) ** 2 + start**2 + ends**2)


def _recurrent_init(rng):
    return rng.normal(size=(_LETTERS, 16)), *_layers(rng, 48, 64), *_layers(rng, 48, 32, _LETTERS)


def _recurrent_loss(params, batch, key):
    """Gated recurrent units."""
    letters, gates, candidate, head = params
    state, states = jnp.zeros((len(batch), 32)), []
    for x in jax.nn.one_hot(batch[:, :-1].T, _LETTERS) @ letters:
        keep, read = jnp.split(jax.nn.sigmoid(_affine(gates, jnp.hstack([x, state]))), 2, axis=1)
        new = jnp.tanh(_affine(candidate, jnp.hstack([x, read * state])))
        states.append(state := keep * state + (1 - keep) * new)
    return _cross_entropy(_affine(head, jnp.stack(states, 1)), batch[:, 1:])


def _table(held_out):
    x, y = sklearn.datasets.make_friedman1(EXAMPLES, 12, noise=0.5, random_state=held_out)
    return 3.5 * (x - 0.5), (y - 14) / 5


def _residual_init(rng):
    blocks = [(_norm(32), _layers(rng, 32, 64, 32)) for _ in range(3)]
    return _layers(rng, 12, 32, 1), blocks


def _residual_loss(params, batch, key):
    (first, last), blocks = params
    x = _affine(first, batch[0])
    for norm, layers in blocks:
        x += _stack(layers, jax.nn.relu, _normalised(norm, x, -1))
    return jnp.mean((_affine(last, x)[:, 0] - batch[1]) ** 2)


def _pixels(held_out):
    colours = _photograph()[::3, ::3]
    picks = _picks(np.random.default_rng(0), colours[..., 0].size, held_out)
    places = np.column_stack(np.divmod(picks, colours.shape[1])) / colours.shape[:2]
    angles = places @ np.random.default_rng(0).normal(0, 20, (2, 24))
    return np.hstack([np.sin(angles), np.cos(angles)]), colours.reshape(-1, 3)[picks]


def _regression_loss(params, batch, key):
    return jnp.mean((_stack(params, jax.nn.relu, batch[0]) - batch[1]) ** 2)


_SLANTED, _FADED = (functools.partial(_altered, change) for change in (_slanted, _faded))
_PERCEPTRON, _CONVOLUTIONAL = (
    (_perceptron_init, _perceptron_loss),
    (_convolutional_init, _convolutional_loss),
)
_TRANSFORMER, _RECURRENT = (
    (_transformer_init, _transformer_loss),
    (_recurrent_init, _recurrent_loss),
)
_AUTOENCODER = _autoencoder_init, _autoencoder_loss

# The defaults of `hbb_adam` were chosen on these.
TUNED_ON = {
    "perceptron": Task(_digits, *_PERCEPTRON, 64, 1000),
    "transformer": Task(_text, *_TRANSFORMER, 32, 600),
    "physics": Task(_space_and_time, _physics_init, _physics_loss, 64, 1500),
    "convolutional": Task(_digits, *_CONVOLUTIONAL, 32, 800),
    "autoencoder": Task(_clean_digits, *_AUTOENCODER, 64, 1500),
    "factorisation": Task(_ratings, _factorisation_init, _factorisation_loss, 128, 2000),
    "wide transformer": Task(
        _manual,
        functools.partial(_transformer_init, width=128, depth=2),
        _transformer_loss,
        16,
        500,
    ),
    "transformer, tuned": Task(_text, *_TRANSFORMER, 32, 200, (_manual, 0.02)),
    "perceptron, tuned": Task(_SLANTED, *_PERCEPTRON, 64, 200, (_digits, 0.02)),
}
FRESH = {
    "recurrent": Task(_manual, *_RECURRENT, 32, 800),
    "residual": Task(_table, _residual_init, _residual_loss, 64, 1200),
    "picture": Task(_pixels, lambda rng: _layers(rng, 48, 64, 64, 3), _regression_loss, 128, 1500),
    "recurrent, tuned": Task(_code, *_RECURRENT, 32, 200, (_manual, 0.02)),
    "convolutional, tuned": Task(_FADED, *_CONVOLUTIONAL, 32, 300, (_digits, 0.02)),
    "autoencoder, tuned": Task(_patches, *_AUTOENCODER, 64, 300, (_clean_digits, 0.01)),
}
TASKS = TUNED_ON | FRESH
