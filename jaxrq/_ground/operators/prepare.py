"""Making an operator ready for a solver, and finding out whether it is symmetric."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..dtypes import epsilon, real_dtype
from ..options import rounding_level
from ..status import Failure, Status
from ..vectors import Real, Vector, add_scaled, inner, magnitude, norm, scale, vdot
from .base import Operator
from .dense import Matrix

MAX_ASYMMETRY = 0.01


class Prepared(NamedTuple):
    """The caller's operator is `operator + shift I`.

    `asymmetry` is measured for an array, and is `None` where probes must tell.
    """

    operator: Operator
    shift: Real
    asymmetry: Real | None


def prepare(operator: Operator, size: int, dtype: np.dtype, *, centre: bool = True) -> Prepared:
    no_shift = jnp.zeros((), real_dtype(dtype))
    if isinstance(operator, Matrix):
        centred, shift = (
            operator._centred(dtype) if centre else (operator._specialise(size, dtype), no_shift)
        )
        asymmetry = Matrix._asymmetry(*jax.lax.stop_gradient((operator, centred, shift)))
        return Prepared(centred, shift, asymmetry)
    return Prepared(operator._specialise(size, dtype), no_shift, None)


class Probes(NamedTuple):
    """Two vectors whose entries, or their real and imaginary parts, are uniform on [-1, 1].

    The component of `uniform` along any given unit vector is below `t` with probability at most
    `sqrt(2) t`, by Ball's bound on the sections of a cube. `scrambled` is made from its low digits,
    since drawing a vector costs as much as ten sparse products.
    """

    uniform: Vector
    scrambled: Vector


def draw_probes(key: PRNGKeyArray, size: int, dtype: np.dtype) -> Probes:
    def draw(key: PRNGKeyArray) -> Probes:
        uniform = jax.random.uniform(key, (size,), real_dtype(dtype), -1, 1)
        return Probes(uniform, 2 * (1024 * uniform - jnp.round(1024 * uniform)))

    if real_dtype(dtype) == dtype:
        return draw(key)
    return Probes(*map(jax.lax.complex, *map(draw, jax.random.split(key))))


def symmetry_failure(
    name: str,
    prepared: Prepared,
    probes: tuple[Vector, ...],
    images: tuple[Vector, ...],
    rtol: Real,
) -> Failure:
    """Whether the operator is not symmetric, given its products with two random vectors."""
    if prepared.asymmetry is not None:
        message = (
            f"`{name}` differs from its (conjugate) transpose by more than {MAX_ASYMMETRY:.0%}. "
            f"Give both triangles, or pass `({name} + {name}.conj().T) / 2`."
        )
        return Failure(prepared.asymmetry > MAX_ASYMMETRY, Status.not_symmetric, message)
    (x, y), (Ax, Ay) = probes, scale(1 / magnitude(images), images)
    terms = jax.tree.map(lambda x, y, Ax, Ay: y.conj() * Ax - Ay.conj() * x, x, y, Ax, Ay)
    # Both sides grow as the Frobenius norm. The allowance leaves out a shift, which hides nothing.
    defect = jnp.abs(sum(jnp.sum(term) for term in jax.tree.leaves(terms)))
    spread = norm(add_scaled(Ax, -vdot(x, Ax).real / inner(x, x), x))
    allowance = jnp.clip(rtol, epsilon(spread.dtype) ** (2 / 3), MAX_ASYMMETRY)
    message = (
        f"`{name}` is not symmetric (Hermitian): y'({name} x) and ({name} y)'x differ for random "
        "x and y. A sparse matrix must hold both triangles, and a function must be linear."
    )
    happened = defect > allowance * spread + rounding_level(norm((Ax, Ay)))
    return Failure(happened, Status.not_symmetric, message)
