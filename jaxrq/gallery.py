"""The test problems of two papers.

- `constrained_problem` and `chebyshev_nodes` give problems for `crqopt` with a prescribed reduced
  form, as in section 5.1 of Zhou, Bai and Li.
- `objective` gives the 14 test functions in Table 2 of Ferrandi and Hochstenbach, for `minimize`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from ._core.dtypes import Numbers, RealLike, as_numbers, is_traced, working_dtype
from ._core.options import check_key, static_count
from ._core.precision import matmul
from ._core.vectors import Real, inner, norm, normalise, reciprocal

__all__ = [
    "OBJECTIVES",
    "ConstrainedProblem",
    "Problem",
    "chebyshev_nodes",
    "constrained_problem",
    "objective",
]

_Point: TypeAlias = Float[Array, " n"]


class ConstrainedProblem(NamedTuple):
    """`jaxrq.crqopt(*problem)` solves it."""

    A: Float[Array, "n n"]
    C: Float[Array, "n m"]
    b: Float[Array, " m"]


class Problem(NamedTuple):
    """A function to minimise and its start: `jaxrq.minimize(*problem)` solves it."""

    f: Callable[[_Point], Real]
    x0: _Point


def chebyshev_nodes(low: RealLike, high: RealLike, count: int) -> Float[Array, " count"]:
    """The extreme points of a Chebyshev polynomial, from `high` down to `low`.

    As a spectrum they make Lanczos about as slow as its bounds allow.
    """
    angles = jnp.linspace(0, jnp.pi, static_count(count, "count"), dtype=working_dtype(low, high))
    return jnp.cos(angles) * ((high - low) / 2) + (high + low) / 2


def constrained_problem(
    eigenvalues: Numbers,
    g: Numbers | None = None,
    *,
    num_constraints: int = 100,
    zeta: RealLike = 0.9,
    key: PRNGKeyArray | None = None,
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
    if m == 0 or (not is_traced(zeta) and not 0 < float(zeta) < 1):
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


def objective(name: str, n: int = 100, dtype: DTypeLike = float) -> Problem:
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
    if name not in _TABLE_2:
        raise ValueError(f"`name` must be one of {', '.join(OBJECTIVES)}, but is {name!r}.")
    f, start, block, normalised = _TABLE_2[name]
    if static_count(n, "n") < 2 or n % block:
        raise ValueError(f"For {name}, `n` must be at least 2 and a multiple of {block}, not {n}.")
    if callable(start):
        x0 = start(jnp.arange(1, n + 1, dtype=dtype))
    else:
        x0 = jnp.resize(jnp.array(start, dtype), (n,))
    if normalised:
        return Problem(
            jax.tree_util.Partial(_divided, jax.tree_util.Partial(f), norm(jax.grad(f)(x0))), x0
        )
    return Problem(f, x0)


def _divided(f: Callable[[_Point], Real], divisor: Real, x: _Point) -> Real:
    return f(x) / divisor


def _counting(x: _Point) -> _Point:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _diagonal_1(x: _Point) -> Real:
    return jnp.sum(jnp.exp(x) - _counting(x) * x)


def _diagonal_2(x: _Point) -> Real:
    return jnp.sum(jnp.exp(x) - x / _counting(x))


def _diagonal_3(x: _Point) -> Real:
    return jnp.sum(jnp.exp(x) - _counting(x) * jnp.sin(x))


def _hager(x: _Point) -> Real:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(_counting(x)) * x)


def _perturbed_quadratic(x: _Point) -> Real:
    return jnp.sum(_counting(x) * x**2) + jnp.sum(x) ** 2 / 100


def _strictly_convex_2(x: _Point) -> Real:
    return jnp.sum(_counting(x) / 10 * (jnp.exp(x) - x))


def _extended_beale(x: _Point) -> Real:
    u, w = x.reshape(-1, 2).T
    terms = [(c - u * (1 - w**k)) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1)]
    return jnp.sum(terms[0] + terms[1] + terms[2]) / 2


def _extended_powell(x: _Point) -> Real:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4) / 2


def _valley(u: Float[Array, " k"], w: Float[Array, " k"], power: int) -> Real:
    return jnp.sum(100 * (w - u**power) ** 2 + (1 - u) ** 2) / 2


def _full_hessian_1(x: _Point) -> Real:
    return ((x[0] - 3) ** 2 + jnp.sum((x[0] - 3 - 2 * jnp.cumsum(x)[1:] ** 2) ** 2)) / 2


def _full_hessian_2(x: _Point) -> Real:
    return ((x[0] - 5) ** 2 + jnp.sum((jnp.cumsum(x)[1:] - 1) ** 2)) / 2


class _TestFunction(NamedTuple):
    """`start` is a pattern to repeat, or a function of the numbers 1 to n."""

    f: Callable[[_Point], Real]
    start: tuple[float, ...] | Callable[[_Point], _Point]
    block: int = 1
    normalised: bool = False


_TABLE_2 = {
    "Diagonal 1": _TestFunction(_diagonal_1, lambda i: jnp.full_like(i, 1 / len(i))),
    "Diagonal 2": _TestFunction(_diagonal_2, lambda i: 1 / i),
    "Diagonal 3": _TestFunction(_diagonal_3, (1,)),
    "Ext Beale": _TestFunction(_extended_beale, (1, 0.8), block=2),
    "Ext Powell": _TestFunction(_extended_powell, (3, -1, 0, 1), block=4, normalised=True),
    "Ext Rosen": _TestFunction(lambda x: _valley(x[::2], x[1::2], 2), (-1.2, 1), block=2),
    "Ext WH": _TestFunction(lambda x: _valley(x[::2], x[1::2], 3), (-1.2, 1), block=2),
    "FH1": _TestFunction(_full_hessian_1, (0.01,)),
    "FH2": _TestFunction(_full_hessian_2, (0.01,)),
    "Gen Rosen": _TestFunction(lambda x: _valley(x[:-1], x[1:], 2), (-1.2, 1), normalised=True),
    "Gen WH": _TestFunction(lambda x: _valley(x[:-1], x[1:], 3), (-1.2, 1), normalised=True),
    "Hager": _TestFunction(_hager, (1,)),
    "Pert quad": _TestFunction(_perturbed_quadratic, (0.5,)),
    "S Conv 2": _TestFunction(_strictly_convex_2, (1,)),
}

OBJECTIVES = tuple(_TABLE_2)
"""The names that `objective` takes, which are those of the paper's Table 4."""
