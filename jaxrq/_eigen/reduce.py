"""From the caller's operators to an `Eigenproblem`, and what can be wrong with them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._core import blocks, vectors
from .._core.blocks import Block
from .._core.fixed import free_entries
from .._core.options import Tolerance
from .._core.results import Failure, Status, any_failure
from .._core.space import Space, seed_of
from .._core.vectors import Real
from .._operators.base import LinearMap
from .._operators.measure import Prepared, prepare, symmetry_failure
from .eigenproblem import Eigenproblem, Scaled, on_free
from .inputs import Arguments
from .mass import definiteness_of_B

_POWER_STEPS = 3


class Setup(NamedTuple):
    """`problem` carries no gradients. `A` and `B` are its operators with theirs."""

    problem: Eigenproblem
    A: Scaled
    B: Scaled | None
    X0: Block | None
    failures: list[Failure]
    num_matvecs: Int[Array, ""]


def set_up(
    arguments: Arguments, dtype: np.dtype, count: int, tolerance: Tolerance, key: PRNGKeyArray
) -> Setup:
    space, free, failures = arguments.space, None, [tolerance.failure()]
    if arguments.fixed is not None:
        free, bad_indices = free_entries(arguments.fixed, space.size)
        message = f"`fixed` leaves fewer free entries than the {count} eigenvectors asked for."
        failures += [*bad_indices, Failure(jnp.sum(free) < count, Status.invalid_input, message)]
    X0 = arguments.X0
    if X0 is not None:
        X0 = blocks.at_unit_size(on_free(free, jax.tree.map(lambda x: x.astype(dtype), X0)))
        finite = vectors.all_finite(jax.lax.stop_gradient(X0))
        failures.append(Failure(~finite, Status.non_finite, "The start holds NaN or inf."))
    probes = on_free(free, space.random(seed_of(key), dtype, 2))

    def measure(name: str, operator: LinearMap, *, centre: bool = False) -> _Measured:
        prepared = prepare(operator, space.size, dtype, centre=centre)
        measured = _measure(name, prepared, free, space, probes, tolerance.rtol)
        failures.extend(measured.failures)
        return measured

    A = measure("A", arguments.A, centre=arguments.B is None)
    B = None if arguments.B is None else measure("B", arguments.B)
    M = arguments.preconditioner
    preconditioner = None if M is None else measure("preconditioner", M).scaled

    weighted = probes if B is None else B.images
    quotient = vectors.inner(weighted, A.images) * vectors.reciprocal(
        vectors.inner(weighted, weighted)
    )
    deviation = vectors.norm(vectors.add_scaled(A.images, -quotient, weighted))
    problem = Eigenproblem(
        A=A.scaled,
        B=None if B is None else B.scaled,
        preconditioner=preconditioner,
        shift=A.shift,
        norm=A.norm,
        norm_of_B=jnp.ones_like(A.norm) if B is None else B.norm,
        width=2 * deviation * vectors.reciprocal(vectors.norm(weighted)),
        typical_row=vectors.typical_entry(blocks.columns(A.images, 0)),
        signs=jax.tree.map(jnp.sign, blocks.columns(probes, slice(1))),
        tolerance=tolerance,
        dtype=dtype,
    )
    atol = tolerance.atol / problem.residual_unit
    problem = jax.lax.stop_gradient(eqx.tree_at(lambda p: p.tolerance.atol, problem, atol))
    if problem.B is not None:
        failures += definiteness_of_B(problem, key, ~any_failure(failures))
    return Setup(problem, A.scaled, B and B.scaled, X0, failures, jnp.int32(2 + _POWER_STEPS))


class _Measured(NamedTuple):
    scaled: Scaled
    shift: Real
    norm: Real
    images: Block
    failures: list[Failure]


def _measure(
    name: str,
    prepared: Prepared,
    free: Bool[Array, " n"] | None,
    space: Space,
    probes: Block,
    rtol: Real,
) -> _Measured:
    one = jnp.ones_like(prepared.shift)
    still = jax.lax.stop_gradient(prepared)
    images = Scaled(still.operator, one, free, space)(probes)
    size = vectors.safe_norm(images) * vectors.reciprocal(vectors.norm(probes))
    # Nothing is left of a multiple of the identity. It still needs a size to measure rounding by.
    nominal = jnp.maximum(jnp.abs(still.shift), jnp.finfo(one.dtype).tiny ** 0.25)
    size = jnp.where(size == 0, nominal, size)
    # A power of four has an exact square root.
    unit = vectors.power_of_two(jnp.sqrt(size)) ** 2
    images = vectors.scale(1 / unit, images)

    def power_step(_: Array, x: Block) -> Block:
        return Scaled(still.operator, unit, free, space)(vectors.normalise(x))

    last = jax.lax.fori_loop(0, _POWER_STEPS, power_step, blocks.columns(images, slice(1)))
    norm = jnp.maximum(vectors.norm(last), size / unit)
    pairs = (tuple(blocks.columns(X, j) for j in (0, 1)) for X in (probes, images))
    message = f"A product with `{name}` holds NaN or inf."
    failures = [
        Failure(~vectors.all_finite(images) | ~jnp.isfinite(norm), Status.non_finite, message),
        symmetry_failure(name, still, *pairs, rtol),  # type: ignore[call-arg, arg-type]
    ]
    scaled = Scaled(prepared.operator, unit, free, space)
    return _Measured(scaled, still.shift, norm, images, failures)
