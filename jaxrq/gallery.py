"""The test problems of the papers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._core.dtypes import as_numbers, is_traced, working_dtype
from ._core.options import check_key, static_count
from ._core.vectors import Real, inner, matmul, norm, normalise, reciprocal

__all__ = [
    "OBJECTIVES",
    "ConstrainedProblem",
    "Problem",
    "chebyshev_nodes",
    "constrained_problem",
    "objective",
]


# Problems for `crqopt` with a prescribed reduced form: section 5.1 of Zhou, Bai and Li.


class ConstrainedProblem(NamedTuple):
    """`jaxrq.crqopt(*problem)` solves it."""

    A: Float[Array, "n n"]
    C: Float[Array, "n m"]
    b: Float[Array, " m"]


def chebyshev_nodes(low: Any, high: Any, count: Any) -> Float[Array, " count"]:
    """The extreme points of a Chebyshev polynomial, from `high` down to `low`.

    As a spectrum they make Lanczos about as slow as its bounds allow.
    """
    angles = jnp.linspace(0, jnp.pi, static_count(count, "count"), dtype=working_dtype(low, high))
    return (high + low) / 2 + (high - low) / 2 * jnp.cos(angles)


def constrained_problem(
    eigenvalues: Any, g: Any = None, *, num_constraints: Any = 100, zeta: Any = 0.9, key: Any = None
) -> ConstrainedProblem:
    """A dense problem that reduces to `y' diag(eigenvalues) y + 2 g'y` on `|y|^2 = 1 - zeta^2`.

    Args:
        eigenvalues: Those of A on the null space of the constraints. If they are positive, A is
            positive semidefinite.
        g: One entry for each eigenvalue. The default is ones.
        num_constraints: The number of random columns of C.
        zeta: The length of the shortest vector that meets them, between 0 and 1.
        key: The key for C. The multiplier and the errors of Lanczos do not depend on it.

    Example:
        >>> import jaxrq
        >>> problem = jaxrq.gallery.constrained_problem(jaxrq.gallery.chebyshev_nodes(1, 100, 1000))
        >>> print(f"{jaxrq.crqopt(*problem).multiplier:.2f}")
        -42.60
    """
    check_key(key)
    d, m = as_numbers(eigenvalues, "eigenvalues"), static_count(num_constraints, "num_constraints")
    g = jnp.ones_like(d) if g is None else as_numbers(g, "g")
    dtype = working_dtype(d, g)
    if d.ndim != 1 or g.shape != d.shape or jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(
            "`eigenvalues` and `g` must be real vectors of one length, but are "
            f"{jax.typeof(d)} and {jax.typeof(g)}."
        )
    if m == 0 or (not is_traced(zeta) and not 0 < zeta < 1):
        raise ValueError("`num_constraints` must be at least 1, and `zeta` between 0 and 1.")
    d, g, zeta = d.astype(dtype), g.astype(dtype), jnp.asarray(zeta, dtype)

    keys = jax.random.split(jax.random.key(0) if key is None else key)
    C = jax.random.normal(keys[0], (len(d) + m, m), dtype)
    direction = normalise(jax.random.normal(keys[1], (m,), dtype))
    Q, R = jnp.linalg.qr(C, mode="complete")
    border = jnp.outer(g, direction) / zeta
    corner = inner(g, g * reciprocal(jnp.abs(d))) / zeta**2 * jnp.eye(m, dtype=dtype)
    A = matmul(Q, matmul(jnp.block([[corner, border.T], [border, jnp.diag(d)]]), Q.T))
    return ConstrainedProblem((A + A.T) / 2, C, zeta * matmul(direction, R[:m]))


# The 14 test functions of Ferrandi and Hochstenbach (Table 2), scaled as in their experiments.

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
