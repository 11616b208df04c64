"""Davidson's method, with a polynomial for its preconditioner.

A step adds the preconditioned residual to a basis, and goes to the best point in its span. A full
basis is cut down to the iterate, its last move and the lowest Ritz vectors across the iterate.
Those also tell how near the spectrum lies, which sets the degree of the next polynomial.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.dtypes import epsilon
from ..._core.loops import cheaply_if
from ..._core.precision import contract, matmul
from ..._core.space import Space
from ..._core.vectors import Real, Tree, Vector, dtype_of, inner, normalise, reciprocal, select
from ..._linalg.polynomial import pairs_for
from ..._linalg.small_eigh import small_eigh
from ..._pencil.pencil import Preconditioner
from ..polynomial import PRODUCTS_IN_A_STEP, PolynomialInverse, Rows, Scaling, steps_for
from ..sphere import SphereProblem
from .descent import Descent, Situation, Stepped, Stepper
from .model import Minimum, Model, Short, Square, times
from .quadratic import Gradient, Iterate, Quadratic

_SIZE, _KEPT = 8, 5
_PLACES = np.arange(_SIZE, dtype=np.int32)
# The logarithm of what a polynomial should take off the residual.
_GAIN = 5.0
_FIRST_LOW = 1 / 16


class _Basis(NamedTuple):
    """B-orthonormal `rows`, of which so many are `written`, with H and the iterate in them."""

    rows: Vector
    written: Int[Array, ""]
    present: Bool[Array, " k"]
    H: Square
    unit_vector: Short


class _Memory(NamedTuple):
    """A full basis is cut down to `kept`. `scaling` and `low` define the next polynomial."""

    basis: _Basis
    kept: Float[Array, "kept k"]
    scaling: Scaling | None
    low: Real


class Davidson(Descent):
    """Minimises over a few preconditioned residuals. It is the default for a large sparse `A`.

    Without a `preconditioner` it makes one of products with `A` and `B`: a Chebyshev polynomial
    whose degree follows the problem. That takes more products than `Lanczos` does, but almost
    nothing else, so it is the faster wherever a product is cheap. It keeps eight vectors.

    `num_steps` counts the polynomials, while against `max_steps` every eight of their products
    count as one more step. `certify` is as for `LOPCG`.
    """

    def _stepper(self, sphere: SphereProblem, quadratic: Quadratic) -> Stepper:
        rows = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.zeros_like(x), (_SIZE, *x.shape)), sphere.linear
        )
        H, subspace = jnp.zeros((_SIZE, _SIZE), sphere.norm.dtype), sphere.subspace
        basis = _Basis(rows, jnp.int32(0), jnp.zeros(_SIZE, bool), H, H[0])
        memory = _Memory(basis, H[:_KEPT], None, jnp.full_like(sphere.norm, _FIRST_LOW))
        # To project along a sparse C is itself an iteration, and too dear for a polynomial.
        if sphere.preconditioner is not None or subspace.is_iterative:
            return Stepper(_Method(sphere, quadratic, None).step, 0, memory)
        scaled_rows, matvecs = Rows.of(sphere)
        method = _Method(sphere, quadratic, scaled_rows)
        shift = jnp.minimum(scaled_rows.floor, 0) if sphere.ball else scaled_rows.floor
        scaling = scaled_rows.scaling(shift, sphere.width + epsilon(H.dtype) * sphere.norm)
        return Stepper(method.step, matvecs, memory._replace(scaling=scaling), method.inverse)


@dataclasses.dataclass(frozen=True)
class _Method:
    sphere: SphereProblem
    quadratic: Quadratic
    scaled_rows: Rows | None

    def inverse(
        self, memory: _Memory, gain: Real | float = _GAIN, steps: Int[Array, ""] | None = None
    ) -> tuple[Preconditioner, Int[Array, ""]]:
        """The polynomial with that gain, as far as so many steps allow, and its products."""
        assert self.scaled_rows is not None
        assert memory.scaling is not None
        sphere = self.sphere
        steps = jnp.int32(sphere.max_steps // 16 + 1) if steps is None else steps
        pairs = jnp.minimum(pairs_for(memory.low, gain), steps * (PRODUCTS_IN_A_STEP // 2) - 1)
        space = Space.of(sphere.linear)
        polynomial = PolynomialInverse(self.scaled_rows, memory.scaling, memory.low, pairs, space)
        return Preconditioner(
            polynomial, jnp.ones_like(sphere.norm), sphere.subspace.without_C
        ), 2 * pairs

    def step(self, at: Iterate, gradient: Gradient, now: Situation) -> Stepped:
        sphere, point, memory, products = self.sphere, gradient.point, at.memory, jnp.int32(0)
        if self.scaled_rows is not None:
            gain = jnp.minimum(jnp.log(4 * point.residual / now.target), _GAIN)
            inverse, products = self.inverse(memory, jnp.where(now.escaping, 0, gain), now.left)
            sphere = dataclasses.replace(sphere, preconditioner=inverse)
        search = select(now.escaping, now.escape, sphere.precondition(gradient.direction))

        basis = cheaply_if(now.first, lambda x: _begin(x, at, gradient), memory.basis)
        basis = cheaply_if(basis.written == _SIZE, lambda x: _cut(x, memory.kept), basis)
        basis, w = self._extend(basis, search)
        slopes = jnp.where(basis.present, _coordinates(basis.rows, gradient.vector), 0)
        # Along the iterate both are known. Rounding there would act as a linear term, and could
        # turn an eigenvector round at every step, which doubles the errors of H.
        H, along = basis.H, basis.unit_vector
        H += (gradient.quotient - inner(along, times(H, along))) * _outer(along)
        binding = point.multiplier < 0 if sphere.ball else True
        slopes -= jnp.where(binding, inner(along, slopes), 0) * along
        if dtype_of(w).kind == "c":
            # Turning the phase of an eigenvector changes nothing, so that is made to cost.
            turn = _coordinates(basis.rows, 1j * at.unit_vector.mass_image)
            H += now.size * _outer(jnp.where(basis.present & self.quadratic.phase_is_free, turn, 0))
        model = Model.of(
            H, slopes, basis.present, basis.unit_vector, at.distance, point.multiplier, now.size
        )
        found = model.minimise(sphere.ball)
        across, gaps = _across(model, found)
        x, inside = model.refined(found, _newton_step(model, found, across, gaps))

        # The image follows by recurrence, so that the errors of a product shrink with the move.
        move, length = x - at.distance * basis.unit_vector, jnp.sqrt(inner(x, x))
        u, d = Tree(at.unit_vector), Tree(self.quadratic.column(_combination(move, basis.rows)))
        unit_vector = (reciprocal(length) * (gradient.scale * at.distance * u + d)).leaves
        size = now.size
        if sphere.B is None:
            size = jnp.maximum(size, jnp.max(jnp.abs(basis.H)))
        basis = basis._replace(unit_vector=reciprocal(length) * x)

        memory = memory._replace(basis=basis, kept=_worth_keeping(basis, across, move))
        if self.scaled_rows is not None:
            gap = jnp.where(found.inside, found.eigenvalues[0] - found.rise, gaps[0])
            gap = jnp.maximum(gap, jnp.maximum(model.perturbation / 64, 1e-20))
            scaling = self.scaled_rows.scaling(point.multiplier + found.rise, gap)
            sizes = reciprocal(scaling.weights).astype(gap.dtype)
            memory = memory._replace(scaling=scaling, low=gap / inner(w, w * sizes))
        moved = Iterate(unit_vector, at.move, jnp.where(inside, length, 1), memory)
        return Stepped(moved, size, products + 2, steps_for(products))

    def _extend(self, basis: _Basis, search: Vector) -> tuple[_Basis, Vector]:
        """The basis with what is new in `search`, and that vector."""

        def remove(w: Vector) -> Vector:
            along = _coordinates(basis.rows, self.sphere.mass_matvec(w))
            return w - _combination(jnp.where(basis.present, along, 0), basis.rows)

        w = self.quadratic.new_part(remove, search)
        scale, new = reciprocal(jnp.sqrt(self.sphere.inner(w, w))), basis.written == _PLACES
        w, present = scale * w, basis.present | (new & (scale > 0))
        rows = _with_row(basis.rows, basis.written, w)
        column = jnp.where(present, _coordinates(rows, self.sphere.matvec(w)), 0)
        H = jnp.where(new[:, None], column[None], jnp.where(new[None], column[:, None], basis.H))
        return _Basis(rows, basis.written + 1, present, H, basis.unit_vector), w


def _begin(basis: _Basis, at: Iterate, gradient: Gradient) -> _Basis:
    """The iterate alone, which is absent in the middle of a ball."""
    present = (gradient.scale > 0) & (_PLACES == 0)
    rows = _with_row(basis.rows, jnp.int32(0), gradient.scale * at.unit_vector.vector)
    unit_vector = present.astype(basis.H.dtype)
    return _Basis(rows, jnp.int32(1), present, gradient.quotient * _outer(unit_vector), unit_vector)


def _across(model: Model, found: Minimum) -> tuple[Square, Short]:
    """The Ritz vectors orthogonal to the minimiser, and their values over its multiplier."""
    along = _outer(normalise(found.x))
    P = jnp.eye(_SIZE, dtype=along.dtype) - along
    T = matmul(P, matmul(model.K, P)) + 2 * model.away * along
    across, values = small_eigh(T)
    return across, values - found.rise


def _newton_step(model: Model, found: Minimum, across: Square, gaps: Short) -> Short:
    """It is NaN unless the model is convex where it may move. `across` ends with the minimiser."""
    gaps = jnp.where(_PLACES == _SIZE - 1, jnp.inf, gaps + found.rise)
    vectors, values = select(found.inside, (found.rotation, found.eigenvalues), (across, gaps))
    step = times(vectors, times(vectors.T, model.slopes) / jnp.where(values > 0, -values, jnp.nan))
    return jnp.where(model.present, step, 0)


def _worth_keeping(basis: _Basis, across: Square, move: Short) -> Float[Array, "kept k"]:
    """The iterate, the lowest vectors `across` it, and what is left of the last move."""
    count = jnp.sum(basis.present, dtype=np.int32)
    rest = jnp.where((_PLACES >= _KEPT - 2) & (count - 1 > _PLACES), times(across.T, move), 0)
    rest = jnp.where(inner(rest, rest) > 0, normalise(rest), _PLACES == _KEPT - 2)
    kept = jnp.concatenate(
        [basis.unit_vector[None], across.T[: _KEPT - 2], times(across, rest)[None]]
    )
    return jnp.where((count > _PLACES[:_KEPT, None]) & basis.present[None], kept, 0)


def _cut(basis: _Basis, kept: Float[Array, "kept k"]) -> _Basis:
    rows = jax.tree.map(
        lambda old, new: old.at[:_KEPT].set(new), basis.rows, _combination(kept, basis.rows)
    )
    kept = jnp.pad(kept, ((0, _SIZE - _KEPT), (0, 0)))
    H, present = matmul(kept, matmul(basis.H, kept.T)), jnp.any(kept != 0, axis=1)
    return _Basis(rows, jnp.int32(_KEPT), present, H, jnp.eye(_SIZE, dtype=H.dtype)[0])


def _outer(x: Short) -> Square:
    return x[:, None] * x[None]


def _with_row(rows: Vector, index: Int[Array, ""], x: Vector) -> Vector:
    def write(leaf: Array, row: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            leaf, row, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, rows, x)


def _coordinates(rows: Vector, x: Vector) -> Short:
    """`Re(row'x)` for each row."""
    parts = jax.tree.map(
        lambda a, b: contract(a, b.conj(), (tuple(range(1, a.ndim)), tuple(range(b.ndim)))).real,
        rows,
        x,
    )
    return jax.tree.reduce(jnp.add, parts)


def _combination(weights: Float[Array, "*m k"], rows: Vector) -> Vector:
    return jax.tree.map(
        lambda leaf: contract(weights.astype(leaf.dtype), leaf, ((weights.ndim - 1,), (0,))), rows
    )
