"""The 14 test functions of Ferrandi and Hochstenbach (Table 2), scaled as in their experiments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ground.options import static_count
from .._ground.vectors import Real, norm

Point = Float[Array, " n"]


class Problem(NamedTuple):
    """A function to minimise and its start: `jaxrq.minimize(*problem)` solves it."""

    f: Callable[[Point], Real]
    x0: Point


def _counting(x: Point) -> Point:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _diagonal_1(x: Point) -> Real:
    return jnp.sum(jnp.exp(x) - _counting(x) * x)


def _diagonal_2(x: Point) -> Real:
    return jnp.sum(jnp.exp(x) - x / _counting(x))


def _diagonal_3(x: Point) -> Real:
    return jnp.sum(jnp.exp(x) - _counting(x) * jnp.sin(x))


def _hager(x: Point) -> Real:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(_counting(x)) * x)


def _perturbed_quadratic(x: Point) -> Real:
    return jnp.sum(_counting(x) * x**2) + jnp.sum(x) ** 2 / 100


def _strictly_convex_2(x: Point) -> Real:
    return jnp.sum(_counting(x) / 10 * (jnp.exp(x) - x))


def _extended_beale(x: Point) -> Real:
    u, w = x.reshape(-1, 2).T
    terms = [(c - u * (1 - w**k)) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1)]
    return jnp.sum(terms[0] + terms[1] + terms[2]) / 2


def _extended_powell(x: Point) -> Real:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4) / 2


def _valley(u: Float[Array, " k"], w: Float[Array, " k"], power: int) -> Real:
    return jnp.sum(100 * (w - u**power) ** 2 + (1 - u) ** 2) / 2


def _full_hessian_1(x: Point) -> Real:
    return ((x[0] - 3) ** 2 + jnp.sum((x[0] - 3 - 2 * jnp.cumsum(x)[1:] ** 2) ** 2)) / 2


def _full_hessian_2(x: Point) -> Real:
    return ((x[0] - 5) ** 2 + jnp.sum((jnp.cumsum(x)[1:] - 1) ** 2)) / 2


class _Entry(NamedTuple):
    """`start` is a pattern to repeat, or a function of the numbers 1 to n."""

    f: Callable[[Point], Real]
    start: tuple[float, ...] | Callable[[Point], Point]
    block: int = 1
    normalised: bool = False


_ENTRIES = {
    "Diagonal 1": _Entry(_diagonal_1, lambda i: jnp.full_like(i, 1 / len(i))),
    "Diagonal 2": _Entry(_diagonal_2, lambda i: 1 / i),
    "Diagonal 3": _Entry(_diagonal_3, (1,)),
    "Ext Beale": _Entry(_extended_beale, (1, 0.8), block=2),
    "Ext Powell": _Entry(_extended_powell, (3, -1, 0, 1), block=4, normalised=True),
    "Ext Rosen": _Entry(lambda x: _valley(x[::2], x[1::2], 2), (-1.2, 1), block=2),
    "Ext WH": _Entry(lambda x: _valley(x[::2], x[1::2], 3), (-1.2, 1), block=2),
    "FH1": _Entry(_full_hessian_1, (0.01,)),
    "FH2": _Entry(_full_hessian_2, (0.01,)),
    "Gen Rosen": _Entry(lambda x: _valley(x[:-1], x[1:], 2), (-1.2, 1), normalised=True),
    "Gen WH": _Entry(lambda x: _valley(x[:-1], x[1:], 3), (-1.2, 1), normalised=True),
    "Hager": _Entry(_hager, (1,)),
    "Pert quad": _Entry(_perturbed_quadratic, (0.5,)),
    "S Conv 2": _Entry(_strictly_convex_2, (1,)),
}

OBJECTIVES = tuple(_ENTRIES)
"""The names that `objective` takes, which are those of the paper's Table 4."""


def objective(name: str, n: Any = 100, dtype: Any = float) -> Problem:
    """One of `OBJECTIVES` in n variables, with its start.

    The HBB step depends on the scale of f, so that is the paper's: the functions whose names begin
    with Ext, FH or Gen are halved, and Ext Powell, Gen Rosen and Gen WH are divided by the norm of
    their first gradient.

    Example:
        >>> import jaxrq
        >>> problem = jaxrq.gallery.objective("Hager", 100)
        >>> print(jaxrq.minimize(*problem, rtol=1e-6).success)
        True
    """
    if name not in _ENTRIES:
        raise ValueError(f"`name` must be one of {', '.join(OBJECTIVES)}, but is {name!r}.")
    f, start, block, normalised = _ENTRIES[name]
    if static_count(n, "n") < 2 or n % block:
        raise ValueError(f"For {name}, `n` must be at least 2 and a multiple of {block}, not {n}.")
    if callable(start):
        x0 = start(jnp.arange(1, n + 1, dtype=dtype))
    else:
        x0 = jnp.resize(jnp.array(start, dtype), n)
    if normalised:
        return Problem(
            jax.tree_util.Partial(_divided, jax.tree_util.Partial(f), norm(jax.grad(f)(x0))), x0
        )
    return Problem(f, x0)


def _divided(f: Callable[[Point], Real], divisor: Real, x: Point) -> Real:
    return f(x) / divisor
