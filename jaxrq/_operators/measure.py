"""The one place that measures an operator: its size, its symmetry, and what rounding can hide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.accuracy import ROUNDING_MULTIPLE, rounding_level
from .._core.dtypes import epsilon, real_dtype
from .._core.results import Failure, Status
from .._core.space import Seed, Space
from .._core.vectors import (
    Real,
    Vector,
    inner,
    largest_size,
    least_entry,
    power_of_two,
    reciprocal,
    with_sign,
)
from .base import LinearMap

MAX_ASYMMETRY = 0.01
_BALANCING_STEPS = 4


class Prepared(NamedTuple):
    """The caller's operator is `operator + shift I`.

    `asymmetry` is measured from the entries, and is `None` where probes must tell.
    """

    operator: LinearMap
    shift: Real
    asymmetry: Real | None


def prepare(operator: LinearMap, size: int, dtype: np.dtype, *, centre: bool = True) -> Prepared:
    """The operator for vectors of one size and dtype. With `centre` it may give up a shift."""
    if centre:
        prepared, shift = operator._centred(size, dtype)
    else:
        prepared, shift = operator._specialise(size, dtype), jnp.zeros((), real_dtype(dtype))
    original, still = jax.lax.stop_gradient((operator, prepared))
    return Prepared(prepared, shift, original._asymmetry(still, shift))


def on_free(free: Bool[Array, " n"] | None, x: Vector) -> Vector:
    """A vector or a block, with zeros in the entries that are fixed."""
    return x if free is None else jnp.where(free if x.ndim == 1 else free[:, None], x, 0)


def random_signs(space: Space, seed: Seed, dtype: np.dtype) -> Vector:
    """Entries of either sign and from 1/2 to 1 in size, under which no sum cancels by design."""
    x = space.random(seed, real_dtype(dtype))
    # XLA stores a quotient, where it would repeat the hash at each use.
    return jax.tree.map(lambda x: (1 / (x + with_sign(1.0, x))).astype(dtype), x)


def typical_size(sizes: Vector) -> Real:
    """The geometric mean of the sizes that are not zero, and inf if all are."""
    leaves = jax.tree.leaves(sizes)
    count = sum(jnp.sum(jnp.sign(size)) for size in leaves)
    logarithm = sum(jnp.sum(jnp.log(jnp.where(size > 0, size, 1))) for size in leaves)
    return jnp.where(count > 0, jnp.exp(logarithm / count), jnp.inf)


class Measurement(NamedTuple):
    """What two products say about an operator on the free entries. All but `unit` is in that unit.

    Attributes:
        unit: A power of four near its size, which has an exact square root.
        norm: A lower bound on its norm, and zero only if it is zero.
        width: A lower bound on the width of its spectrum.
        typical_row: The size of most of its rows, which a few huge ones do not change.
        image: Its product with the first probe.
    """

    unit: Real
    norm: Real
    width: Real
    typical_row: Real
    image: Vector
    failures: list[Failure]


def measure(
    name: str,
    prepared: Prepared,
    probes: tuple[Vector, Vector],
    free: Bool[Array, " n"] | None,
    rtol: Real,
    images: tuple[Vector, Vector] | None = None,
) -> Measurement:
    """Measure with two `random_signs`, of which the first must vanish outside `free`.

    Nothing may carry gradients. `images` are the two products, if the caller has them.
    """
    (x, y), (Ax, Ay) = probes, images or map(prepared.operator._apply, probes)
    # Rows of fixed entries reach no part of the answer, so their size must not set a tolerance.
    free_image = on_free(free, Ax)
    peak = power_of_two(jnp.sqrt(largest_size(free_image))) ** 2
    image, xx = free_image / peak, inner(x, x)
    square, quotient = inner(image, image), inner(x, image) * reciprocal(xx)
    spread = inner(image - quotient * x, image - quotient * x)

    rows = jax.tree.map(jnp.maximum, abs(image), abs(on_free(free, Ay)) / peak)

    # This sum is NaN if any entry of either product is not finite.
    terms = jax.tree.map(lambda x, y, Ax, Ay: y.conj() * Ax - Ay.conj() * x, x, y, Ax, Ay)
    defect = sum(jnp.sum(term / peak) for term in jax.tree.leaves(terms))
    whole = square
    if free is not None:
        images = Ax / peak, Ay / peak
        rests = images[0] - quotient * x, images[1] - quotient * y
        whole, beside_shift = (inner(u, u) + inner(v, v) for u, v in (images, rests))

    inverse = reciprocal(jnp.sqrt(xx))
    message = f"A product with `{name}` holds NaN or inf."
    finite = Failure(~jnp.isfinite(jnp.abs(defect) + square), Status.non_finite, message)
    # The defect grows as the Frobenius norm. The allowance leaves out a shift.
    allowance = jnp.clip(rtol, epsilon(rtol.dtype) ** (2 / 3), MAX_ASYMMETRY)
    allowance *= jnp.sqrt(spread if free is None else beside_shift)
    allowance += rounding_level(jnp.sqrt(2 * whole))
    asymmetric = _asymmetric(name, prepared.asymmetry, jnp.abs(defect) > allowance)
    size = jnp.sqrt(square) * inverse
    width = 2 * jnp.sqrt(spread) * inverse
    failures = [finite, asymmetric]
    return Measurement(peak, size, width, typical_size(rows), image, failures)


def row_sizes(
    operator: LinearMap,
    factor: Real,
    free: Bool[Array, " n"] | None,
    probes: tuple[Vector, Vector],
    offset: Real,
    norm: Real,
) -> tuple[Vector, int]:
    """A positive S for which `S^-1/2 A S^-1/2` is of size one in each row, and the products taken.

    A is `factor * operator + offset I` on the free entries, and `norm` is about its norm. A row
    that vanishes takes on the rounding errors of the others, and is sized by the least of them.
    """
    space, eps = Space.of(probes[0]), epsilon(norm.dtype)
    absolute, diagonal, products = operator._absolute(), operator._diagonal(), 0
    if absolute is not None and diagonal is not None:
        # By Schur's test, any positive weights give a scaled matrix of norm one at most.
        diagonal = abs(diagonal * factor + offset)
        weights = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        kept = on_free(free, weights)
        if absolute._is_array:  # A matrix product would first write out the absolute values.
            sums = jnp.sum(absolute._matrix(space.size, norm.dtype) * kept, axis=1)
        else:
            sums = absolute._product(kept)
        rows = space.unflatten(on_free(free, sums * factor / weights + abs(offset)))
    else:
        both = jax.tree.map(lambda *x: on_free(free, jnp.stack(x, axis=-1)), *probes)

        def balance(_: Array, rows: Vector) -> Vector:
            roots = jax.tree.map(jnp.sqrt, rows)
            X = jax.tree.map(lambda x, root: x * reciprocal(root)[..., None], both, roots)
            image = on_free(free, operator._apply_to_columns(X))
            return roots * jax.tree.map(lambda x: factor * jnp.max(abs(x), axis=-1), image)

        # Ruiz's iteration halves the exponents that are out of balance at each step.
        rows = jax.lax.fori_loop(0, _BALANCING_STEPS, balance, abs(on_free(free, probes[0])))
        typical = typical_size(rows)
        rows = jax.tree.map(lambda x: jnp.where(x > eps**2 * typical, x, 0), rows)
        rows *= jnp.maximum(norm * reciprocal(largest_size(rows)), 1)
        products = 2 * _BALANCING_STEPS
    least = least_entry(jax.tree.map(lambda x: jnp.where(x > 0, x, norm), rows))
    vanishing = jnp.minimum(ROUNDING_MULTIPLE * least, norm)
    return jax.tree.map(lambda x: jnp.where(x > 0, x, vanishing), rows), products


def _asymmetric(name: str, asymmetry: Real | None, probes_differ: Bool[Array, ""]) -> Failure:
    if asymmetry is not None:
        return Failure(
            asymmetry > MAX_ASYMMETRY,
            Status.not_symmetric,
            f"`{name}` differs from its (conjugate) transpose by more than {MAX_ASYMMETRY:.0%}, "
            "or holds only one triangle. "
            f"Give both triangles, or pass `({name} + {name}.conj().T) / 2`.",
        )
    return Failure(
        probes_differ,
        Status.not_symmetric,
        f"`{name}` is not symmetric (Hermitian): y'({name} x) and ({name} y)'x differ for random "
        "x and y. A sparse matrix must hold both triangles, and a function must be linear.",
    )
