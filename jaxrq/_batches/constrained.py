"""`crqopt` and `trust_region` across the lanes of a batch, by bisection on the secular equation.

Reflections take the constraints and then g to the leading entries, and leave the rest of the matrix
tridiagonal. A lane is certain if its residual is at rounding level, and the spectrum lies clearly
above its multiplier. So hard cases, and constraints that are nearly dependent, are declined.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.accuracy import rounding_level
from .._core.compiling import Result
from .._core.dtypes import epsilon, real_dtype
from .._core.options import Tolerance
from .._core.vectors import stored
from .._linalg.secular import step_to_sphere
from .._pencil.arguments import Arguments, Request
from . import lanewise
from .lanewise import (
    Block,
    Reflections,
    Scalars,
    Tridiagonal,
    Vectors,
    gram,
    inner,
    mix,
    vdot,
)
from .metric import Metric
from .scaled import Scaled
from .shortcut import Fields, Shortcut

_MOST_CONSTRAINTS = 8
# The volume that the constraints span at unit length, which bounds their condition number.
_LEAST_VOLUME = 1e-2
_HALVINGS, _NEWTON_STEPS = 14, 3


class _Minimum(NamedTuple):
    """Of `y'Ay + 2 g'y`, with `A y + g = multiplier y`. The spectrum is at least `gap` higher."""

    y: Vectors
    multiplier: Scalars
    gap: Scalars
    certain: Bool[Array, " lanes"]


def _minimise(
    A: Scaled, normals: Reflections, g: Vectors, tolerance: Tolerance, *, ball: bool
) -> _Minimum:
    """On the unit sphere or ball, orthogonal to what the reflections `normals` bring to the top."""
    count, eps = len(normals), epsilon(g.dtype)
    g = lanewise.reflect(normals, g[:, None])[:, 0]
    turn = stored(lanewise.reflector(g, count))
    weight = stored(g[count] - turn[count] * vdot(turn[count:], g[count:]))
    weight, phase = abs(weight), lanewise.phase(weight)
    turns = jnp.concatenate([normals, turn[None]])
    Q, T = lanewise.tridiagonalise(lanewise.transformed(A.matrix, turns)[count:, count:])
    size = stored(T.bound + weight)

    t, inside = _multiplier(T, weight, size, ball)
    start = jnp.where(lanewise.places(T.diagonal) == 0, -weight, 0)[:, None]
    x, w = jax.lax.scan(lambda x, _: (T.solve(t[None], x),) * 2, start, length=2)[1][:, :, 0]
    tau = stored(jnp.where(inside, 0, step_to_sphere(inner(x, x), inner(x, w), inner(w, w))))
    y = stored(x + tau * w)
    square = stored(inner(y, y))
    y *= stored(jnp.where(inside, 1, jax.lax.rsqrt(square)))
    y = _lifted(turns, Q.out_of((y * phase)[:, None]))

    margin = 4 * (tolerance.bound(size * A.unit) / A.unit + eps * abs(A.offset)) + eps**0.5 * size
    certain = (T.count_below(t + tau + margin) == 0) & (weight > eps**1.5) & (size < 1 / eps)
    certain &= A.sound & jnp.logical_not(tolerance.failure().happened)
    if ball:
        # On the edge between the two cases the derivative has a kink.
        certain &= jnp.where(inside, square < 1 - eps**0.5, t + tau < -rounding_level(size))
    return _Minimum(y, t + tau, margin, stored(certain))


def _multiplier(
    T: Tridiagonal, weight: Scalars, size: Scalars, ball: bool
) -> tuple[Scalars, Bool[Array, " lanes"]]:
    """The t below the spectrum with `|weight (T - t)^-1 e1| = 1`, or zero if the ball holds it."""

    def moments(t: Scalars) -> tuple[Scalars, Scalars, Bool[Array, " lanes"]]:
        """As in `tridiagonal.resolvent`: `x'x`, `x'dx/dt`, and whether `T - t` is definite."""
        m0 = m1 = m2 = jnp.zeros_like(t)
        least = size
        for entry, square in zip(T.diagonal[::-1], T.beside[::-1] ** 2, strict=True):
            m0, c1 = 1 / (entry - t - square * m0), 1 + square * m1
            m1, least = c1 * m0**2, jnp.minimum(least, m0)
            m2 = m0 * (c1 * m1 + square * m2 * m0)
        return weight**2 * m1, weight**2 * m2, least > 0

    def is_short(t: Scalars) -> Bool[Array, " lanes"]:
        xx, _, definite = moments(t)
        return definite & (xx <= 1)

    def newton(_: Array, t: Scalars) -> Scalars:
        xx, xw, _ = moments(t)
        return t + (1 - jnp.sqrt(xx)) * xx / xw

    # From so near, Newton's method on 1 / |x| goes astray only beside the hard case.
    t = lanewise.bisect(is_short, -size, size if ball else 2 * size, _HALVINGS)
    inside = is_short(jnp.zeros_like(t)) if ball else jnp.zeros(len(t), bool)
    return stored((jnp.where(inside, 0, lanewise.loop(_NEWTON_STEPS, newton, t)), inside))


def _lifted(turns: Reflections, z: Block) -> Vectors:
    """The vector that the reflections take to z, below some zeros."""
    z = jnp.pad(z, [(turns.shape[1] - len(z), 0), (0, 0), (0, 0)])
    return lanewise.reflect(turns, z, back=True)[:, 0]


class _Normals(NamedTuple):
    """`C / lengths = Q R`, where the `reflections` make up Q'."""

    reflections: Reflections
    R: Block
    lengths: Vectors

    @staticmethod
    def of(C: Block) -> "_Normals":
        lengths = stored(jnp.sqrt(inner(C, C)))
        return _Normals(*lanewise.triangularise(C / lengths), lengths)

    def shortest_solution(self, b: Vectors) -> Vectors:
        b = b / self.lengths
        z: list[Scalars] = []
        for i, column in enumerate(lanewise.adjoint(self.R)):
            z.append((b[i] - sum(column[j] * x for j, x in enumerate(z))) / column[i])
        padded = jnp.pad(jnp.stack(z), [(0, self.reflections.shape[1] - len(z)), (0, 0)])
        return stored(lanewise.reflect(self.reflections, padded[:, None], back=True)[:, 0])

    def split(self, top: Vectors) -> tuple[Vectors, Vectors]:
        """The mu and the shortest r of `top = C mu + r`."""
        z = lanewise.reflect(self.reflections, top[:, None])
        mu: dict[int, Scalars] = {}
        for i in reversed(range(len(self.R))):
            mu[i] = (z[i, 0] - sum(self.R[i, j] * x for j, x in mu.items())) / self.R[i, i]
        rest = jnp.where(lanewise.places(z) >= len(mu), z, 0)
        rest = lanewise.reflect(self.reflections, rest, back=True)[:, 0]
        return stored((jnp.stack([*mu.values()][::-1]) / self.lengths, rest))


def _times(A: Array, x: Vectors) -> Vectors:
    """`A'x`."""
    return gram(A, x[:, None])[:, 0]


def _tangent_solve(
    A: Scaled,
    normals: Reflections,
    v: Vectors,
    multiplier: Scalars,
    binding: Array | bool,
    top: Vectors,
    bottom: Scalars,
) -> tuple[Vectors, Scalars]:
    """The z and s of `(A - multiplier) z - s v = top` and `-v'z = bottom`, on the null space.

    Where the sphere is not `binding`, s is zero and the second equation is left out.
    """
    count = len(normals)
    Q, T = lanewise.tridiagonalise(lanewise.transformed(A.matrix, normals)[count:, count:])
    both = Q.into(lanewise.reflect(normals, jnp.stack([top, v], 1))[count:])
    y = both[:, 1]

    # Near the hard case the two solutions cancel, which a second turn makes good.
    def refine(_: Array, state: tuple[Vectors, Scalars]) -> tuple[Vectors, Scalars]:
        rhs = jnp.stack([both[:, 0] + state[1] * y, y], 1)
        x, w = T.solve(multiplier[None], rhs).swapaxes(0, 1)
        s = stored(jnp.where(binding, -(bottom + inner(y, x)) / inner(y, w), 0))
        return x + s * w, state[1] + s

    z, s = lanewise.loop(2, refine, (jnp.zeros_like(y), jnp.zeros_like(bottom)))
    return _lifted(normals, Q.out_of(z[:, None])), s


class CRQShortcut(Shortcut[Result]):
    """A fixed entry is one more constraint."""

    @staticmethod
    def suits(problem: Arguments, request: Request, num_fixed: int) -> bool:
        C, most = problem.C, min(_MOST_CONSTRAINTS, problem.space.size - 2)
        if C is not None and not isinstance(C, Array):
            return False
        few = 1 <= num_fixed + (0 if C is None else C.size // len(C)) <= most
        return few and (problem.b is not None or num_fixed > 0)

    def _equations(
        self, problem: Arguments, change: Arguments | None = None
    ) -> tuple[Block, Vectors]:
        """C and b, or the `change` in them."""
        dtype, is_change = problem.working_dtype(), change is not None
        problem = problem if change is None else dataclasses.replace(change, fixed=problem.fixed)
        given = jax.vmap(lambda x: x.constraints(dtype)[0], -1, -1)(problem)
        if given.values is None:
            return stored(given.C), given.b
        units = np.eye(len(given.C), dtype=dtype)[:, self.fixed, None] * (not is_change)
        units = jnp.broadcast_to(units, (*units.shape[:2], given.C.shape[-1]))
        values = jnp.stack([given.values[i] for i in self.fixed])
        return stored((jnp.concatenate([given.C, units], 1), jnp.concatenate([given.b, values])))

    def solve(self, arguments: tuple) -> tuple[Fields, Bool[Array, " lanes"]]:
        problem = arguments[0]
        C, b = self._equations(problem)
        metric = Metric.of(problem.B, C.dtype)
        A, normals = (
            metric.scaled(problem.A, C.dtype, centre=True),
            _Normals.of(metric.covectors(C)),
        )
        info = jnp.finfo(C.dtype)
        centre = normals.shortest_solution(b)
        radius = stored(jnp.sqrt(1 - inner(centre, centre)))
        g = _times(A.matrix, centre)
        reduced = A, normals.reflections, g / radius, arguments[1].options.tolerance(radius.dtype)
        y, multiplier, gap, certain = _minimise(*reduced, ball=False)

        v = stored(centre + radius * y)
        image = _times(A.matrix, v)
        mu, residual = normals.split(image - multiplier * v)
        certain &= A.resolves(v, residual, multiplier, jnp.zeros_like(radius), gap)
        volume = abs(jnp.prod(lanewise.diagonal(normals.R), axis=0))
        certain &= (volume > _LEAST_VOLUME) & (radius**2 > 2 * info.eps**0.5)
        certain &= lanewise.every(abs(jnp.log(normals.lengths)) < np.log(info.max) / 5)
        # A g that is only the rounding of a product makes this an eigenproblem.
        certain &= abs(inner(y, g)) > rounding_level(jnp.sqrt(inner(g, g)))
        value, multiplier, count = (
            inner(v, image) + A.offset,
            multiplier + A.offset,
            len(b) - len(self.fixed),
        )
        x, forces = metric.vectors(v[:, None], len(v)), -mix(C, mu[:, None])
        residual, passes = metric.judged(
            problem.A, x, multiplier, forces, residual[:, None], A.unit
        )
        exact = dict(zip(self.fixed, b[count:], strict=True))
        return {
            "vector": jnp.stack([exact.get(i, entry) for i, entry in enumerate(x[:, 0])]),
            "value": A.unit * value,
            "multiplier": A.unit * multiplier,
            "constraint_multipliers": A.unit * mu[:count],
            **_shared(A.unit * jnp.sqrt(inner(residual, residual)[0]), products=2),
        }, certain & passes

    def tangent(self, arguments: tuple, found: Fields, change: Arguments) -> Fields:
        problem, x = arguments[0], stored(found["vector"])[:, None]
        (C, b), (d_C, d_b) = self._equations(problem), self._equations(problem, change)
        metric = Metric.of(problem.B, x.dtype)
        A, normals = (
            metric.scaled(problem.A, x.dtype, centre=True),
            _Normals.of(metric.covectors(C)),
        )
        # The multiplier of the result has the rounding of the shift, and some of mu are not in it.
        v = metric.coordinates(x)[:, 0]
        free, image = normals.split(v)[1], _times(A.matrix, v)
        multiplier = stored(inner(free, image) / inner(free, free))
        mu = A.unit * normals.split(image - multiplier * v)[0]

        def shifted(x: Vectors) -> Vectors:
            return _times(A.matrix, x) - multiplier * x

        def solve(rhs: tuple) -> tuple:
            top, bottom, sides = rhs[0] / A.unit, rhs[1], rhs[2]
            normal = normals.shortest_solution(-sides)
            rest = top - shifted(normal), bottom + inner(v, normal)
            z, s = _tangent_solve(A, normals.reflections, v, multiplier, True, *rest)
            z = stored(z + normal)
            d_mu, residual = normals.split(shifted(z) - s * v - top)
            solved = A.solved(z, residual, multiplier, top)
            return z * solved, A.unit * s * solved, A.unit * d_mu * solved

        pushed, stretch = _pushed(metric, change, x, found["multiplier"])
        unmet = _times(d_C, x[:, 0]) - d_b
        top = metric.covectors(mix(d_C, mu[:, None]))[:, 0] - pushed
        d_v, d_multiplier, d_mu = lanewise.self_adjoint(solve, (top, stretch, unmet))
        count, d_x = len(b) - len(self.fixed), metric.vectors(d_v[:, None], len(v))[:, 0]
        exact = dict(zip(self.fixed, d_b[count:], strict=True))
        return {
            "vector": jnp.stack([exact.get(i, entry) for i, entry in enumerate(d_x)]),
            "value": inner(v, pushed) - 2 * inner(mu, unmet),
            "multiplier": d_multiplier,
            "constraint_multipliers": d_mu[:count],
        }


def _pushed(metric: Metric, change: Arguments, x: Block, value: Scalars) -> tuple[Vectors, Scalars]:
    """The changes in `(A - value B) x`, for the new unknowns, and in `x'Bx / 2`."""
    pushed = metric.pushed(change.A, x)[:, 0]
    if change.B is None:
        return pushed, jnp.zeros_like(value)
    stretch = metric.pushed(change.B, x)[:, 0]
    return pushed - value * stretch, inner(metric.coordinates(x)[:, 0], stretch) / 2


class RegionShortcut(Shortcut[Result]):
    @staticmethod
    def suits(region: Arguments, request: Request, num_fixed: int) -> bool:
        return True

    def solve(self, arguments: tuple) -> tuple[Fields, Bool[Array, " lanes"]]:
        region, options = arguments[0], arguments[1].options
        assert region.g is not None
        assert region.radius is not None
        dtype = region.working_dtype()
        metric, radius = Metric.of(region.B, dtype), region.radius.astype(real_dtype(dtype))
        H = metric.scaled(region.A, dtype, centre=False)
        given = region.g.astype(dtype)[:, None] / radius / H.unit
        g, tolerance = stored(metric.covectors(given)[:, 0]), options.tolerance(radius.dtype)
        tolerance = Tolerance(tolerance.rtol, tolerance.atol / radius)
        y, multiplier, gap, certain = _minimise(H, H.matrix[:0], g, tolerance, ball=True)

        gradient = _times(H.matrix, y) + g
        residual = stored(gradient - multiplier * y)
        value = radius * (radius * H.unit * inner(y, gradient + g)) / 2
        certain &= H.resolves(y, residual, multiplier, jnp.sqrt(inner(g, g)), gap)
        certain &= (radius > 0) & jnp.isfinite(value)
        x = metric.vectors(y[:, None], len(y))
        residual, passes = metric.judged(region.A, x, multiplier, given, residual[:, None], H.unit)
        return {
            "step": radius * x[:, 0],
            "value": value,
            "multiplier": 0 - H.unit * multiplier,
            "on_boundary": multiplier < 0,
            **_shared(radius * H.unit * jnp.sqrt(inner(residual, residual)[0]), products=1),
        }, certain & passes

    def tangent(self, arguments: tuple, found: Fields, change: Arguments) -> Fields:
        x, sigma, binding = stored(
            (found["step"][:, None], found["multiplier"], found["on_boundary"])
        )
        metric = Metric.of(arguments[0].B, x.dtype)
        H, p = metric.scaled(arguments[0].A, x.dtype, centre=False), metric.coordinates(x)[:, 0]
        radius, d_radius = (jnp.asarray(x.radius, sigma.dtype) for x in (arguments[0], change))
        d_g = metric.covectors(jnp.asarray(change.g, x.dtype)[:, None])[:, 0]

        def solve(rhs: tuple) -> tuple:
            at = H, H.matrix[:0], p / radius, -sigma / H.unit, binding
            top = rhs[0] / H.unit
            z, s = _tangent_solve(*at, top, rhs[1])
            residual = stored(_times(H.matrix, z) - at[3] * z - s * at[2] - top)
            solved = H.solved(z, residual, at[3], top)
            return z * solved, H.unit * s * solved

        pushed, stretch = _pushed(metric, change, x, -sigma)
        d_p, s = lanewise.self_adjoint(solve, (-pushed - d_g, stretch / radius - d_radius))
        return {
            "step": metric.vectors(d_p[:, None], len(p))[:, 0],
            "value": inner(p, d_g + pushed / 2) - sigma * radius * d_radius,
            "multiplier": -s / radius,
        }


def _shared(residual: Scalars, products: int) -> Fields:
    counts = {"num_steps": jnp.array(1), "num_matvecs": jnp.array(products)}
    return {"residual": residual, "proved": jnp.array(True), **counts}
