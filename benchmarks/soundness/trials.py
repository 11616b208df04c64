"""How each solver is called on a problem, and how its answer is judged.

`prepare` gives the arguments of `call` and a judge of its output. `call` returns a loss as a
function of t, where the matrix is `A + t * direction`, and what the solver found.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrq

from . import oracle
from .families import draw, grid, pattern

ERROR = 0.01
"""The most relative error of a value. A vector or a derivative may have five times that."""
HOLDS = 1e-4
"""The precision holds an answer if rounding the input changes it by at most this share."""
K = 3


class Verdict(NamedTuple):
    """`expected` is the first two derivatives, each with its error bound, where they are known."""

    holds: bool
    wrong: str = ""
    expected: tuple = ()


@functools.lru_cache(maxsize=2048)
def _spectrum(key, mass, constrained):
    problem = draw(*key)
    B, c = problem.B if mass else None, problem.constraint if constrained else None
    return oracle.Spectrum.of(problem.A, B, c)


def _expected(problem, exact, vector_at, gap, blur):
    """Those of `weights @ vector_at(spectrum)`, which is smooth across less than the `gap`.

    Where that is within the `blur` of rounding there are none, and NaN is expected.
    """
    E, eps = problem.direction.astype(exact.values.dtype), np.finfo(problem.A.dtype).eps
    if gap <= blur:
        return ((np.nan, 0),) * 2
    lengths = np.linalg.norm(exact.vectors, axis=0)
    near = exact.vectors[:, lengths <= 100 * np.median(lengths)]
    rate = max(np.linalg.norm(np.float64(exact.vectors.T @ E @ near)), 1e-30) / min(gap, 1e3)
    size = np.linalg.norm(vector_at(exact))
    step = np.finfo(E.dtype).eps ** (1 / 6)
    found = oracle.derivatives(lambda t: vector_at(exact.moved(t * E) if t else exact), step / rate)
    noise = 100 * np.finfo(E.dtype).eps * max(blur / eps / min(gap, 1e3), 1)
    rounding = min(blur / gap, ERROR) + 100 * eps
    floors = ((noise / step**i + step**2 + rounding) * size * rate**i for i in (1, 2))
    return tuple(
        (problem.weights @ d, 5 * ERROR * np.linalg.norm(d) + floor)
        for d, floor in zip(found, floors, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class Trial:
    """`form` is "array", "sparse", "hollow" or "function". With no `method` it is the default."""

    side: int
    form: str
    method: object = None
    mass: bool = False
    constrained: bool = False
    target: str = ""

    def __str__(self):
        method = self.method if isinstance(self.method, str | None) else type(self.method).__name__
        flags = self.target, "B" * self.mass, "C" * self.constrained, method or "default"
        return ", ".join([type(self).__name__, str(self.side**2), self.form, *filter(None, flags)])

    def operators(self, t, problem):
        def operator(matrix, places):
            if self.form == "function":
                return jax.tree_util.Partial(jnp.matmul, matrix)
            rows, columns = np.nonzero(places)
            if self.form == "array":
                return matrix
            return jaxrq.Sparse(matrix[rows, columns], rows, columns, matrix.shape)

        places = grid(self.side) if self.form == "hollow" else pattern(self.side)
        A = operator(problem.A + t * problem.direction, places)
        return A, operator(problem.B, pattern(self.side)) if self.mass else None

    def exact(self, key):
        return _spectrum(key, self.mass, self.constrained)


class Eigsh(Trial):
    """The loss is on one vector, on `V f(w) V'`, or on the same by `function`, as the seed says."""

    def solve(self, A, B, problem, sigma, start):
        wanted = {"sigma": sigma} if self.target == "sigma" else {"which": self.target}
        C = problem.constraint if self.constrained else None
        options = {"method": self.method, "like": problem.weights, "throw": False}
        return jaxrq.eigsh(A, K, B=B, C=C, **wanted, **options)

    def call(self, t, problem, sigma, start, unit, kind):
        sol = self.solve(*self.operators(t, problem), problem, sigma, start)
        (w, V), X = sol, sol.basis
        weights = problem.weights * (jnp.diag(problem.B) if self.mass else 1)
        # Selecting before the products keeps one loss's NaN from the others.
        single = jnp.where(kind == 0, V[:, 0], 0) ** 2
        weighted = jnp.where(kind == 1, V, 0) ** 2 @ (1 + jnp.where(kind == 1, w, 0) / unit)
        X, F = (jnp.where(kind == 2, x, 0) for x in (X, sol.function(lambda w: 1 + w / unit)))
        return weights @ (single + weighted + jnp.sum(X @ F * X, axis=1)), sol

    def ranks(self, w, sigma):
        return {"SA": w, "LA": -w, "LM": -abs(w), "sigma": abs(w - sigma)}[self.target]

    def prepare(self, key):
        problem, exact, seed = draw(*key), self.exact(key), key[2]
        dtype, w, V = problem.A.dtype, exact.values, exact.vectors
        sigma = dtype.type([0, w[len(w) // 4], (w[1] + 2 * w[2]) / 3, w[-1] / 8][seed % 4])
        ranks = self.ranks(w, sigma)
        wanted = np.sort(np.argsort(ranks, kind="stable")[:K])
        start = V[:, wanted] + 1e-4 * V @ problem.start[: len(w), :K] / self.side
        unit, kind = dtype.type(abs(w[wanted]).max() + np.sort(abs(w))[-1] * 1e-9 + 1), seed % 3
        eps, masses = np.finfo(dtype).eps, np.diag(problem.B) if self.mass else 1
        scale, blur = np.maximum(abs(w), exact.gaps(eps)), eps * exact.condition + exact.noise

        def judge(sol):
            holds = bool(np.all(blur[wanted] <= HOLDS * scale[wanted]))
            if not sol.success:
                return Verdict(holds)
            found = np.array([np.argmin(abs(w - x)) for x in sol.eigenvalues])
            best, got = wanted[np.argsort(ranks[wanted])], self.ranks(sol.eigenvalues, sigma)
            slack = ERROR * np.maximum(scale[best], scale[found].min()) + 4 * eps * abs(sigma)
            if np.any(abs(sol.eigenvalues - w[found]) > ERROR * scale[found]):
                return Verdict(holds, "value")
            if np.any(abs(np.sort(got) - ranks[best]) > slack):
                return Verdict(holds, "missed")
            weighted = problem.B @ sol.eigenvectors if self.mass else sol.eigenvectors
            cosines = abs(np.sum(V[:, found] * weighted, axis=0))
            apart = np.sort(abs(w[:, None] - w[found]), axis=0)[1] > 8 * blur[found]
            if np.any(~self.flagged(sol, apart) & (cosines**2 < 1 - (5 * ERROR) ** 2)):
                return Verdict(holds, "vector")
            return Verdict(holds, expected=expected(found, sol))

        def expected(found, sol):
            chosen = found[:1] if kind == 0 else wanted
            if kind and not np.allclose(sol.eigenvalues, w[wanted], rtol=1e-3, atol=blur.max()):
                return ()  # A tie in rank went the other way.
            distances = abs(np.delete(w, chosen)[:, None] - w[chosen])
            gap, own = distances.min(), blur[chosen].max()
            if np.all(distances > blur[chosen]):  # The least gap is that of a sharper eigenvalue.
                own = min(own, 0.99 * gap)
            if kind == 0 and gap <= own:
                return ((np.nan, 0), (np.nan, 0))

            def vector_at(s):
                factors = 1 + s.values[chosen] / unit * (kind > 0)
                return masses * (s.vectors[:, chosen] ** 2 @ factors)

            return _expected(problem, exact, vector_at, gap, own)

        return (problem, sigma, start.astype(dtype), unit, np.int32(kind)), judge

    def flagged(self, sol, apart):
        return sol.repeated


class Grqi(Eigsh):
    """From beside the wanted vectors. It knows nothing of the eigenvalues outside its subspace."""

    def solve(self, A, B, problem, sigma, start):
        C = problem.constraint if self.constrained else None
        return jaxrq.grqi(A, start, B=B, C=C, method=self.method, throw=False)

    def flagged(self, sol, apart):
        return sol.repeated | ~apart


class Crqopt(Trial):
    ball = False

    def call(self, t, problem, b):
        A, B = self.operators(t, problem)
        sol = jaxrq.crqopt(A, problem.constraint, b, B=B, solver=self.method, throw=False)
        return self.loss(problem, sol.vector), sol

    def loss(self, problem, v):
        return problem.weights @ ((jnp.diag(problem.B) if self.mass else 1) * v**2)

    def argument(self, exact, B, seed):
        return [0, 0.01, 0.6, 0.99][seed // 2 % 4] / np.sqrt(exact.centre @ B @ exact.centre)

    def minimum(self, s, problem, B, b):
        centre = b * s.centre
        radius = np.sqrt(1 - centre @ B @ centre)
        y, multiplier = s.minimise(s.vectors.T @ (s.A @ centre), radius)
        v = centre + s.vectors @ y
        return v, v @ s.A @ v, multiplier

    def prepare(self, key):
        problem, exact = draw(*key), self.exact(key)
        dtype, eps = problem.A.dtype, np.finfo(problem.A.dtype).eps
        B = problem.B if self.mass else np.eye(len(problem.A))
        argument = dtype.type(self.argument(exact, B, key[2]))
        given = exact.values.dtype.type(argument)
        v, value, multiplier = self.minimum(exact, problem, B, given)
        w, masses, square = exact.values, np.diag(B), v @ B @ v
        condition = (oracle.row_sizes(problem.A) + abs(multiplier) * masses) @ v**2
        blur = eps * condition + exact.noise[0] * square
        above = (w - multiplier)[w - multiplier > 8 * blur / square]
        scale = max(abs(value), abs(multiplier) * square, 0 if self.ball else min(above, default=0))

        def judge(sol):
            holds = bool(blur <= HOLDS * scale)
            if not sol.success:
                return Verdict(holds)
            if abs(sol.value - value) > ERROR * scale:
                return Verdict(holds, "value")
            # An eigenvector turns across the gap to the next. Any other point moves with its own.
            gap = w[1] - w[0] if argument == 0 else w[0] - multiplier
            if gap < 1e3 * blur / square and argument != 0:
                return Verdict(holds)  # The hard case has branches.
            found = sol.step if self.ball else sol.vector
            error = min((found - x) @ B @ (found - x) for x in (v, -v))
            if gap > 1e3 * blur / square and error > (5 * ERROR) ** 2 * square:
                return Verdict(holds, "vector")
            if self.ball and abs(multiplier) + abs(argument**2 / square - 1) < 0.1:
                return Verdict(holds)  # The step has a kink where it meets the boundary.

            def vector_at(s):
                return masses * self.minimum(s, problem, B, given)[0] ** 2

            return Verdict(holds, expected=_expected(problem, exact, vector_at, gap, blur / square))

        return (problem, argument), judge


class TrustRegion(Crqopt):
    ball = True

    def call(self, t, problem, radius):
        (H, B), options = self.operators(t, problem), {"solver": self.method, "throw": False}
        sol = jaxrq.trust_region(H, problem.constraint, radius, B=B, **options)
        return self.loss(problem, sol.step), sol

    def argument(self, exact, B, seed):
        return [0.01, 1, 100][seed // 2 % 3]

    def minimum(self, s, problem, B, radius):
        y, multiplier = s.minimise(s.vectors.T @ problem.constraint, radius, ball=True)
        p = s.vectors @ y
        return p, problem.constraint @ p + p @ s.A @ p / 2, multiplier


class Factorize(Trial):
    def call(self, t, problem, shift):
        A, B = self.operators(t, problem)
        F = jaxrq.factorize(A, B=B, shift=shift, throw=False)
        x = F.solve(problem.constraint)
        return problem.weights @ x, _Solved(F.success & ~jnp.isnan(x[0]), x, F.inertia.negative)

    def prepare(self, key):
        problem, exact, dtype = draw(*key), self.exact(key), key[3]
        w, eps, place = exact.values, np.finfo(dtype).eps, key[2] % (len(exact.values) - 1)
        shift = dtype(0 if key[2] // 2 % 2 == 0 else (w[place] + 2 * w[place + 1]) / 3)
        A, B = np.longdouble(problem.A), np.longdouble(problem.B if self.mass else np.eye(len(w)))
        matrix, terms, b = A - shift * B, abs(A) + abs(shift * B), problem.constraint
        roots = np.sqrt(oracle.row_sizes(terms))
        scaled = np.float64(matrix / roots / roots[:, None])
        least = abs(np.linalg.eigvalsh(scaled)).min()

        def judge(sol):
            if least < 1e-15:
                return Verdict(False, "singular" * bool(sol.success))
            x, inverse = oracle.solve(matrix, b), np.linalg.inv(scaled) / roots / roots[:, None]
            size, condition = abs(x).max(), (abs(inverse) @ (terms @ abs(x) + abs(b))).max()
            holds = bool(eps * condition <= HOLDS * size and eps <= HOLDS * least)
            if not sol.success:
                return Verdict(holds)
            if abs(sol.x - x).max() > ERROR * size:
                return Verdict(holds, "solution")
            if sol.negative != np.sum(np.linalg.eigvalsh(scaled) < 0):
                return Verdict(holds, "inertia")
            first = -oracle.solve(matrix, problem.direction @ x)
            second = -2 * oracle.solve(matrix, problem.direction @ first)
            floors = 30 * eps * size * abs(inverse).sum(1).max() ** np.array([1, 2])
            expected = (
                (problem.weights @ d, 5 * ERROR * np.linalg.norm(d) + floor)
                for d, floor in zip((first, second), floors, strict=True)
            )
            return Verdict(holds, expected=tuple(expected))

        return (problem, shift), judge


class _Solved(NamedTuple):
    success: np.ndarray
    x: np.ndarray
    negative: np.ndarray


class Count(Trial):
    def call(self, t, problem, ends):
        A, B = self.operators(t, problem)
        count = jaxrq.count_eigenvalues(A, *ends, B=B, throw=False)
        return 0 * t, _Solved(count >= 0, count, count)

    def prepare(self, key):
        problem, exact, dtype = draw(*key), self.exact(key), key[3]
        w, blur = exact.values, np.finfo(dtype).eps * exact.condition + exact.noise
        beside = 1.5 * w[0] * (abs(w[0]) > exact.noise[0])  # The oracle's own zero is noise.
        points = [-np.inf, 0, 1, 2, beside, (w[1] + w[2]) / 2, w[len(w) // 2] + 0.01, np.inf]
        pairs = list(itertools.combinations(points, 2))
        ends = np.sort(np.array(pairs[11 * key[2] % len(pairs)], dtype))

        def judge(sol):
            distances = np.where(np.isfinite(ends), abs(w[:, None] - np.nan_to_num(ends)), np.inf)
            on = distances <= blur[:, None] / 4
            scale = np.where(ends == 0, exact.gaps(np.finfo(dtype).eps)[:, None], abs(ends))
            near = distances <= blur[:, None] / HOLDS
            holds = bool(np.all(~near | (on & (blur[:, None] <= HOLDS / 10 * scale))))
            # An eigenvalue may count as equal to an end that it is within rounding and 1% of.
            either = near & (distances <= ERROR * scale)
            below = w[:, None] < ends
            least, most = (below & ~either).sum(0), ((below | either) & ~on).sum(0)
            right = least[1] - most[0] <= sol.x <= most[1] - least[0]
            return Verdict(holds, "count" * bool(sol.success and not right))

        return (problem, ends), judge
