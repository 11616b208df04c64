"""`eigsh` across the lanes of a batch: tridiagonal form, bisection, and inverse iteration.

A lane is certain if its residuals are at rounding level, and if Sturm counts show that each
eigenvalue is the one asked for and stands well apart from all the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core import blocks
from .._core.compiling import Result
from .._core.dtypes import epsilon
from .._core.precision import matmul
from .._core.vectors import stored
from .._pencil.arguments import Arguments, Request
from .._pencil.target import Target
from . import lanewise
from .lanewise import Block, Scalars, Tridiagonal, every, gram, inner, mix
from .metric import Metric
from .scaled import Scaled
from .shortcut import Fields, Shortcut

# In units of rounding. Closer eigenvalues are left to the general solver.
_LEAST_GAP = 512
# For more, a full decomposition by LAPACK is as fast.
_MOST_PAIRS = 8
_HALVINGS, _NEWTON_STEPS = 18, 3


class EigenShortcut(Shortcut[Result]):
    @staticmethod
    def suits(problem: Arguments, request: Request, num_fixed: int) -> bool:
        plain = problem.C is None and request.method in (None, "dense") and not request.target.side
        return plain and request.k <= _MOST_PAIRS and problem.space.size - num_fixed >= 2

    def solve(self, arguments: tuple) -> tuple[Fields, Bool[Array, " lanes"]]:
        problem, (_, _, options, _, k, target, _), _ = arguments
        metric, A = self._reduced(problem)
        Q, T = lanewise.tridiagonalise(A.matrix)
        bound = stored(1.01 * T.bound)
        gap = epsilon(bound.dtype) * (_LEAST_GAP * bound + 8 * abs(A.offset)) * metric.blur

        places, certain = _places(A, T, target, k, bound, gap)
        lower = jnp.broadcast_to(-bound, (k, len(bound)))
        values = lanewise.bisect(lambda t: T.count_below(t) <= places, lower, 2 * bound, _HALVINGS)
        values = lanewise.loop(_NEWTON_STEPS, lambda _, t: T.nearer(t), values)
        sides = np.array([0, 1], bound.dtype)[:, None, None]
        counts = T.count_below(values + (2 * sides - 1) * gap)
        certain &= every(every(stored(counts == places + sides)))

        U = stored(Q.out_of(_eigenvectors(T, values)))
        image = gram(A.matrix, U)
        values = stored(inner(U, image))
        residuals = stored(image - values * U)
        certain &= every(stored(A.resolves(U, residuals, values, jnp.zeros_like(bound), gap)))
        certain &= A.sound & jnp.logical_not(options.tolerance(bound.dtype).failure().happened)

        X, values = stored(metric.vectors(U, problem.space.size)), A.unit * (values + A.offset)
        residuals, passes = metric.judged(problem.A, X, values / A.unit, None, residuals, A.unit)
        X *= stored(lanewise.phase(_at_peaks(X, X)).conj())
        return {
            "eigenvalues": values,
            "eigenvectors": X,
            "basis": X,
            "projected": jnp.where(np.eye(k, dtype=bool)[..., None], values, 0),
            "residual": A.unit * jnp.sqrt(lanewise.largest(inner(residuals, residuals))),
            "num_steps": jnp.array(1),
            "num_matvecs": jnp.array(k),
            "proved": jnp.array(True),
        }, certain & passes

    def tangent(self, arguments: tuple, found: Fields, change: Arguments) -> Fields:
        (metric, A), X = self._reduced(arguments[0]), stored(found["eigenvectors"])
        U, d_image = metric.coordinates(X), metric.pushed(change.A, X)
        # The eigenvalues of the result have the rounding of the shift.
        values, stretch = stored(inner(U, gram(A.matrix, U))), None
        if change.B is not None:
            stretch = metric.pushed(change.B, X)
            d_image = stored(d_image - stretch * found["eigenvalues"])
        turned, own = gram(U, d_image), np.eye(len(values), dtype=bool)[..., None]
        turned = turned if stretch is None else (turned + lanewise.adjoint(turned)) / 2

        def project(Y: Block) -> Block:
            return Y - mix(U, gram(U, Y))

        def on_complement(rhs: Block) -> Block:
            Q, T = lanewise.tridiagonalise(A.matrix)
            rhs = stored(project(rhs))
            Z = Q.out_of(T.solve(values, Q.into(rhs)))
            # The system is singular along U, so the first projection leaves much rounding there.
            Z = lanewise.loop(2, lambda _, Z: project(Z), Z)
            residual = stored(project(stored(gram(A.matrix, Z) - values * Z - rhs)))
            return -Z * (A.solved(Z, residual, values, rhs) / A.unit)

        def if_needed(rhs: Block) -> Block:
            return jax.lax.cond(jnp.all(rhs == 0), lambda rhs: rhs, on_complement, rhs)

        whole = len(values) == len(U)
        basis = jnp.zeros_like(U) if whole else lanewise.self_adjoint(if_needed, d_image)
        basis = basis if stretch is None else basis - mix(U, gram(U, stretch) / 2)
        basis = metric.vectors(basis, len(X))
        inverse_gaps = jnp.where(own, 0, 1 / (A.unit * (values - values[:, None])))
        vectors = basis + mix(X, turned * inverse_gaps)
        if X.dtype.kind == "c":  # The largest entries stay real.
            vectors -= X * (1j * _at_peaks(X, vectors).imag / _at_peaks(X, X).real)
        return {
            "eigenvalues": lanewise.diagonal(turned).real,
            "eigenvectors": vectors,
            "basis": basis,
            "projected": turned,
        }

    def aligned(self, problem: Arguments, tangent: Fields, own: Fields, found: Fields) -> Fields:
        """The two bases differ by rounding, and in phase where two largest entries tie."""
        X = found["basis"]
        Q = blocks.gram(own["basis"], X if problem.B is None else problem.B._product(X))
        Q = jnp.where(jnp.isfinite(Q), Q, jnp.eye(len(Q), dtype=Q.dtype))
        return {
            "eigenvectors": tangent["eigenvectors"] * lanewise.phase(jnp.diagonal(Q)),
            "basis": blocks.mix(tangent["basis"], Q),
            "projected": blocks.gram(Q, matmul(tangent["projected"], Q)),
        }

    def _reduced(self, problem: Arguments) -> tuple[Metric, Scaled]:
        dtype, free = (
            problem.working_dtype(),
            np.delete(np.arange(problem.space.size), [*self.fixed]),
        )
        metric = Metric.of(problem.B, dtype, free if self.fixed else None)
        return metric, metric.scaled(problem.A, dtype, centre=True)


def _places(
    A: Scaled, T: Tridiagonal, target: Target, k: int, bound: Scalars, gap: Scalars
) -> tuple[Float[Array, "k lanes_or_one"], Bool[Array, " lanes"]]:
    """How many eigenvalues lie below each wanted one, and whether that choice is clear."""
    size, first = len(T.diagonal), jnp.arange(k, dtype=bound.dtype)[:, None]
    finite = jnp.isfinite(target.centre) & jnp.ones(len(bound), bool)
    if target.is_end or k == size:
        return first + (size - k) * (target.kind == "high"), finite
    centre = jnp.asarray(target.centre, bound.dtype) / A.unit - A.offset
    centre = stored(jnp.clip(centre, -bound, bound))
    nearest = k if target.kind == "near" else size - k

    def within(radius: Scalars) -> Scalars:
        return T.count_below(centre + radius) - T.count_below(centre - radius)

    radius = lanewise.bisect(lambda r: within(r) < nearest, jnp.zeros_like(bound), 2 * bound) + gap
    below = T.count_below(centre - radius)
    places = first + (below if target.kind == "near" else jnp.where(first < below, 0, nearest))
    return stored((places, finite & (within(radius) == nearest)))


def _eigenvectors(T: Tridiagonal, values: Float[Array, "k lanes"]) -> Block:
    def iterate(_: Array, X: Block) -> Block:
        return T.solve(values, X * epsilon(X.dtype))

    def orthonormalise(j: Array, X: Block) -> Block:
        x = lanewise.row(X.swapaxes(0, 1), j)[:, None]
        products, column = stored(inner(x, X)), lanewise.places(values)
        square = lanewise.row(products, j)
        weights = stored(jnp.where(column > j, products / square, 0))
        scales = stored(jnp.where(column == j, jax.lax.rsqrt(square), 1))
        return (X - x * weights) * scales

    start = np.random.default_rng(0).uniform(0.5, 1.5, (len(T.diagonal), 1, 1))
    X = jnp.broadcast_to(start.astype(values.dtype), (len(start), *values.shape))
    return lanewise.loop(len(values), orthonormalise, lanewise.loop(2, iterate, X))


def _at_peaks(X: Block, Y: Block) -> Inexact[Array, "k lanes"]:
    """The entries of Y where those of X are the largest, and in a tie the first."""
    # Two kernels may round one complex size differently.
    level = lanewise.largest(abs(X)) * (1 - 4 * epsilon(X.dtype) * (X.dtype.kind == "c"))
    entry = Y[-1]
    for x, y in zip(X[-2::-1], Y[-2::-1], strict=True):
        entry = jnp.where(abs(x) >= level, y, entry)
    return entry
