"""Where the spectrum of an operator ends."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._core import vectors
from .._core.dtypes import epsilon
from .._core.vectors import Real, Vector
from . import lanczos
from .cg import Inner, Linear

STEPS = 24
"""The number of products that `extreme_ritz_values` takes."""


def extreme_ritz_values(
    apply: Linear,
    start: Vector,
    inner: Inner = vectors.inner,
    project: Callable[[Vector], Vector] = lambda x: x,
) -> tuple[Real, Real]:
    """The lowest and highest Ritz values of a short Lanczos run on an operator of size about one.

    They lie within the spectrum. From a random start, its ends are as a rule within a few
    hundredths of its width from them. `LinearMap._lower_bound` is the bound that entries prove.
    """

    def with_length(w: Vector) -> tuple[Vector, Real]:
        w = project(w)
        length = jnp.sqrt(inner(w, w))
        return w, jnp.where(length > epsilon(length.dtype), length, 0)

    def step(old: lanczos.Recurrence, _: None) -> tuple[lanczos.Recurrence, tuple[Real, Real]]:
        new, _, alpha = lanczos.advance(lanczos.Process(apply, inner, with_length), old)
        return new, (alpha, old.beta)

    first = lanczos.Recurrence(start, vectors.zeros_like(start), jnp.sqrt(inner(start, start)))
    alpha, beta = jax.lax.scan(step, first, length=STEPS)[1]
    # Rows after a breakdown take a value from inside the spectrum.
    diagonal, below = (jnp.eye(STEPS, k=k, dtype=alpha.dtype) for k in (0, -1))
    T = jnp.where(beta > 0, alpha, alpha[0])[:, None] * diagonal + beta[:, None] * below
    values = jax.lax.linalg.eigh(T, symmetrize_input=False)[1]
    return values[0], values[-1]
