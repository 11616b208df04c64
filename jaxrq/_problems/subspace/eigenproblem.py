"""The pencil at unit scale, what is known of its size, and what can be wrong with it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int, PRNGKeyArray

from ..._ground import blocks, vectors
from ..._ground.blocks import Block, PerColumn
from ..._ground.dtypes import epsilon
from ..._ground.fixed import free_entries
from ..._ground.operators.base import Operator
from ..._ground.operators.function import Function
from ..._ground.operators.prepare import Prepared, prepare, symmetry_failure
from ..._ground.operators.tree import TreeFunction
from ..._ground.options import Tolerance, krylov_step_limit, rounding_level, swamping_level
from ..._ground.space import Space
from ..._ground.status import Failure, Status, any_failure
from ..._ground.vectors import Real
from ..._kernels.cg import probe_curvature
from .inputs import Arguments

_POWER_STEPS = 3


class Scaled(eqx.Module):
    """`operator / unit` on the free entries, as a function of a block that is zero on the rest."""

    operator: Operator
    unit: Real
    free: Bool[Array, " n"] | None
    space: Space = eqx.field(static=True)

    def __call__(self, X: Block, *, hermitian: bool = False) -> Block:
        """With `hermitian`, the product that derivatives go through."""
        if isinstance(self.operator, TreeFunction) and self.operator.space == self.space:
            image = self.operator._tree_product(X)
        else:
            product = self.operator._hermitian_product if hermitian else self.operator._product
            image = self.space.unflatten(product(self.space.flatten(X)))
        return on_free(self.free, vectors.scale(1 / self.unit, image))

    def in_single(self) -> "Scaled | None":
        """A copy in single precision, if this is a stored matrix in double.

        Products are bound by memory, so those of the copy take half the time or far less.
        """
        if self.unit.dtype == np.float32 or isinstance(self.operator, Function | TreeFunction):
            return None
        values, rest = eqx.partition(self.operator, eqx.is_inexact_array)
        operator = eqx.combine(vectors.in_single(vectors.scale(1 / self.unit, values)), rest)
        return Scaled(operator, jnp.ones((), np.float32), self.free, self.space)


class Eigenproblem(eqx.Module):
    """`A x = theta B x`, where the caller's eigenvalue is `unit * theta + shift`.

    Attributes:
        norm, norm_of_B: Lower bounds on the norms, within a small factor of them.
        width: About the width of the spectrum, and for B = I a lower bound on it.
        typical_row: The size of most rows of A, which a few huge ones do not change.
        tolerance: With `atol` in the units of the residual.
    """

    A: Scaled
    B: Scaled | None
    preconditioner: Scaled | None
    shift: Real
    norm: Real
    norm_of_B: Real
    width: Real
    typical_row: Real
    tolerance: Tolerance
    dtype: np.dtype = eqx.field(static=True)

    @property
    def space(self) -> Space:
        return self.A.space

    @property
    def unit(self) -> Real:
        return self.A.unit if self.B is None else self.A.unit / self.B.unit

    @property
    def vector_unit(self) -> Real:
        """The caller's eigenvector is this multiple of x."""
        return jnp.ones_like(self.unit) if self.B is None else self.B.unit**-0.5

    @property
    def residual_unit(self) -> Real:
        return self.A.unit * self.vector_unit

    @property
    def shift_rounding(self) -> Real:
        """The shift has left the operator, but what it did to the entries stays."""
        return epsilon(self.dtype) * jnp.abs(self.shift) / self.unit

    @property
    def krylov_steps(self) -> int:
        return krylov_step_limit(self.space.size)

    def weigh(self, X: Block) -> Block:
        return X if self.B is None else self.B(X)

    def shifted(self, shifts: PerColumn | Real, X: Block) -> Block:
        """`(A - shift B) x`, with one shift for all columns or one for each."""
        return vectors.add_scaled(self.A(X), -shifts, self.weigh(X))

    def random(self, key: PRNGKeyArray, columns: int) -> Block:
        return on_free(self.A.free, self.space.random(key, columns, self.dtype))

    def matrix(self, scaled: Scaled) -> Inexact[Array, "n n"]:
        """One of the operators as an array, with zeros in the fixed rows and columns."""
        matrix = vectors.scale(
            1 / scaled.unit, scaled.operator._matrix(self.space.size, self.dtype)
        )
        return on_free(scaled.free, on_free(scaled.free, matrix).T).T

    def rounding(self, values: PerColumn) -> PerColumn:
        """The rounding level of the residual of a vector of unit length."""
        return rounding_level(jnp.maximum(self.norm, jnp.abs(values) * self.norm_of_B))

    def excusable_rounding(self, values: PerColumn) -> PerColumn:
        """As `rounding`, without that of a few huge rows."""
        own_terms = rounding_level(2 * jnp.abs(values) * self.norm_of_B)
        return jnp.minimum(self.rounding(values), swamping_level(self.typical_row) + own_terms)


class Setup(NamedTuple):
    """`problem` carries no gradients. `A` and `B` are its operators with theirs."""

    problem: Eigenproblem
    A: Scaled
    B: Scaled | None
    X0: Block | None
    failures: list[Failure]
    num_matvecs: Int[Array, ""]


def on_free(free: Bool[Array, " n"] | None, X: Block) -> Block:
    return X if free is None else jnp.where(free[:, None], X, 0)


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
    probes = on_free(free, space.random(key, 2, dtype))

    def measure(name: str, operator: Operator, *, centre: bool = False) -> _Measured:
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
        tolerance=tolerance,
        dtype=dtype,
    )
    atol = tolerance.atol / problem.residual_unit
    problem = jax.lax.stop_gradient(eqx.tree_at(lambda p: p.tolerance.atol, problem, atol))
    if problem.B is not None:
        failures += _definiteness_of_B(problem, blocks.columns(probes, slice(1)), failures)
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


def _definiteness_of_B(problem: Eigenproblem, start: Block, others: list[Failure]) -> list[Failure]:
    # A curvature at rounding level is that of a singular B.
    floor = rounding_level(problem.norm_of_B) / 32
    test = probe_curvature(
        lambda x: vectors.add_scaled(problem.weigh(x), -floor, x),
        start,
        inner=vectors.inner,
        precondition=None,
        active=~any_failure(others),
        max_steps=problem.krylov_steps,
    )
    return [
        Failure(
            test.refuted,
            Status.not_positive_definite,
            "`B` is not positive definite to working precision. Hold the entries on which it "
            "vanishes with `fixed`.",
        ),
        Failure(
            ~test.definite,
            Status.unverified,
            "`B` is too ill-conditioned to be shown positive definite. Scale the rows and columns "
            "of `A` and `B` by the inverse square root of the diagonal of `B`.",
        ),
    ]
