"""The default method of `eigsh`, and the one that takes over where it fails."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, get_args

from jaxtyping import ArrayLike

from .._core.dtypes import is_staging
from .._core.handover import UNFINISHED, Attempt, Found, hand_over, has_room_for_another
from .._core.options import Options, static_flag
from .._core.results import Status
from .._linalg.definite import DENSE_UP_TO, MAX_MATERIALISED_SIZE
from .._linalg.factor.analysis import analyse
from .._operators.sparse import Sparse
from .inputs import Arguments, check_factorable, check_method, is_factorable, pays_to_factorise
from .ritz import Target

Path: TypeAlias = Literal["dense", "factorize", "iterate"]

# With half as many guards again, a block then holds a cluster of over 64 eigenvalues.
_SPARE_COLUMNS = 44


class Plan(NamedTuple):
    """A method, with the `Controls` that follow from its place before or after another."""

    path: Path
    max_steps: int
    budget: int | None = None
    spare: int = 0


class Choice(NamedTuple):
    """What the methods are chosen by."""

    arguments: Arguments
    k: int
    target: Target
    options: Options

    def solve(
        self,
        method: Path | None,
        dense: bool | None,
        attempt: Callable[[Plan, ArrayLike], Attempt[Found]],
    ) -> Attempt[Found]:
        """By the caller's method or the defaults. `attempt` takes one, and the lanes to solve."""
        arguments, given = self.arguments, self._checked(method, dense)
        path, steps = given or self._first(), self.options.max_steps
        if steps is None:
            # A step of LOBPCG takes three block products, and one of the filter up to thousands.
            alone = arguments.B is None and arguments.preconditioner is None
            steps = 300 if alone or path == "factorize" else 10_000
        statuses = () if given else self._curable(path)
        if not statuses:
            return attempt(Plan(path, steps), True)
        first = attempt(Plan(path, steps, self._budget()), True)
        return hand_over(first, statuses, lambda wanted: attempt(self._second(path, steps), wanted))

    def _checked(self, method: Path | None, dense: bool | None) -> Path | None:
        check_method(method, get_args(Path))
        if dense is not None:
            if method is not None:
                raise ValueError("Pass `method` or `dense`, not both.")
            return "dense" if static_flag(dense, "dense") else "iterate"
        if method == "factorize":
            if self.target.kind == "far":
                raise ValueError(
                    '`method="factorize"` needs `sigma`, or a `which` other than "LM".'
                )
            check_factorable(self.arguments)
        return method

    def _first(self) -> Path:
        arguments, kind = self.arguments, self.target.kind
        interior, size = kind == "near", arguments.space.size
        if (arguments.A._is_array and interior) or size <= max(DENSE_UP_TO, 8 * self.k):
            return "dense"
        # One shared shift is slow to reach the edges of a wide gap, and bands need not share one.
        suits = kind == "low" or (interior and not arguments.banded)
        suits |= kind == "high" and isinstance(arguments.C, Sparse)
        suits &= arguments.preconditioner is None
        return (
            "factorize" if suits and pays_to_factorise(arguments, interior=interior) else "iterate"
        )

    def _curable(self, path: Path) -> tuple[Status, ...]:
        """The failures of the first method after which another is tried."""
        arguments = self.arguments
        statuses: tuple[Status, ...] = UNFINISHED
        if self.options.max_steps is not None or not has_room_for_another(arguments.space.size):
            statuses = ()
        elif path != "iterate" and is_staging():
            # A direct method seldom fails, but for the inertia of a matrix without a diagonal.
            analysis = analyse(arguments.A, arguments.B)
            prone = path == "factorize" and analysis is not None and analysis.lacks_diagonal
            statuses = statuses if prone and self.target.kind == "near" else ()
        if path != "factorize" and arguments.B is not None and self._is_factorable():
            statuses += (Status.not_positive_definite,) * has_room_for_another(arguments.space.size)
        return statuses

    def _budget(self) -> int | None:
        """Several times the products for a plain grid of this size, if a direct method waits."""
        direct = self._may_be_dense() or self.arguments.A._pattern() is not None
        return 2000 + 50 * math.isqrt(self.arguments.space.size) if direct else None

    def _second(self, first: Path, steps: int) -> Plan:
        arguments = self.arguments
        if first == "factorize":
            return Plan("factorize", steps, spare=_SPARE_COLUMNS)
        if self._is_factorable():
            if analyse(arguments.A, arguments.B) is None:
                pays = arguments.B is not None and self._may_be_dense()
            else:
                pays = pays_to_factorise(arguments, interior=True)
            if pays or first == "dense":
                return Plan("factorize", steps)
        if self._may_be_dense() and first != "dense":
            return Plan("dense", steps)
        return Plan("iterate", steps, spare=_SPARE_COLUMNS)

    def _is_factorable(self) -> bool:
        return self.target.kind != "far" and is_factorable(self.arguments)

    def _may_be_dense(self) -> bool:
        most = MAX_MATERIALISED_SIZE * (4 if self.arguments.A._is_array else 1)
        return self.arguments.space.size <= most
