"""The one table from which `crqopt`, `trust_region`, `eigsh` and `grqi` choose their methods.

It rests on static facts alone: sizes, forms and patterns. docs/methods.md prints it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._core.compiling import on_cpu
from .._core.options import krylov_step_limit
from .._core.results import Status
from .._linalg.definite import DENSE_UP_TO, MAX_MATERIALISED_SIZE
from .._linalg.factor import lookup
from .._linalg.factor.analysis import HARD, Analysis
from .._linalg.factor.entries import Entries
from .._linalg.factor.lane import Lane, Summary
from .._linalg.factor.saddle_point import analyse_bordered, has_pattern
from .._operators.function import Function
from .._operators.sparse import Sparse
from .arguments import Arguments, Method, Name, Request

_UNFINISHED = Status.max_steps_reached, Status.stagnated, Status.unverified

# The most unknowns for a second method. Inside `jit` a branch that is never taken still has its
# memory set aside.
_MOST_INSIDE_JIT, _MOST = 2**17, 2**21
# Below this size `Davidson` takes longer to compile than it saves.
_POLYNOMIAL_FROM = 10_000
# Each column of a dense C is one more row in every front of a factor.
_MOST_DENSE_COLUMNS = 64
# A limit up to this is too short to be shared between two iterations.
_LEAST_SHARE = 200
# With half as many guards again, a block then holds a cluster of over 64 eigenvalues.
_SPARE_COLUMNS = 44


class Plan(NamedTuple):
    """A method, and how it stands to the next.

    Attributes:
        gives_way_on: The statuses after which another is tried.
        budget: The steps, or for `eigsh` the products with each column, after which it gives up.
        spare: The columns that it adds to its block.
        after: The method that was tried first, if that is another.
        quick: Whether it leaves out the steps that are seldom needed, and fails where they are.
        entries: The tables of its factor, if that is sparse.
    """

    method: Method
    gives_way_on: tuple[Status, ...] = ()
    budget: int | None = None
    spare: int = 0
    after: str | None = None
    quick: bool = False
    entries: Entries | None = None

    @property
    def first(self) -> Method:
        return self.after or self.method


class Facts(NamedTuple):
    """What the methods are chosen by. Those that were `tried` did not finish.

    The spectrum is `crowded` if Lanczos runs have given up, which does not count as a turn.
    """

    arguments: Arguments
    request: Request
    inside_jit: bool = False
    tried: tuple[str, ...] = ()
    crowded: bool = False

    def after(self, plan: Plan) -> "Facts":
        if plan.method == "lanczos":
            return self._replace(crowded=True)
        return self._replace(tried=(*self.tried, str(plan.method)))

    @property
    def size(self) -> int:
        return self.arguments.space.size

    @property
    def is_minimum(self) -> bool:
        return self.request.name in _MINIMA

    @property
    def is_warm(self) -> bool:
        return self.arguments.start is not None

    @property
    def is_factorable(self) -> bool:
        """Whether that takes no large operator to be made dense."""
        A, B, C = self.arguments.A, self.arguments.B, self.arguments.C
        if self.arguments.keeps_sparse and self.is_minimum:
            return False
        if (
            self.request.target.kind == "far"
            or isinstance(C, Function)
            or not lookup.is_factorable(A, B, self.size)
        ):
            return False
        if C is None or A._is_array or self.size <= DENSE_UP_TO:
            return True
        return A._pattern() is not None and (has_pattern(C) or not self.arguments.keeps_sparse)

    @property
    def analysis(self) -> Analysis | Summary | None:
        """That of the matrix which a method factorises. Constraints are a border of it."""
        A, B, C = self.arguments.A, self.arguments.B, self.arguments.C
        if isinstance(C, Function):
            return None
        if C is None or 0 in C.shape:
            return lookup.analyse(A, B)
        if isinstance(C, Sparse) and self.arguments.keeps_sparse and "dense" not in self.tried:
            return analyse_bordered(A, B, C)
        return analyse_bordered(A, B, math.prod(C.shape[1:]))

    @property
    def may_be_dense(self) -> bool:
        array = self.arguments.A._is_array and not self.is_minimum
        return self.size <= MAX_MATERIALISED_SIZE * (4 if array else 1)

    def pays(self, *, interior: bool = False, readily: bool = False) -> bool:
        """To factorise. With a sparse C, each product of an iteration is followed by a solve."""
        A, B, C = self.arguments.A, self.arguments.B, self.arguments.C
        if not self.is_factorable or isinstance(C, Function):
            return False
        if self.arguments.keeps_sparse:
            return (found := self.analysis) is not None and found.pays(HARD)
        few = C is None or self.is_minimum or C.shape[1] <= _MOST_DENSE_COLUMNS
        return few and lookup.pays_to_factorise(A, B, interior=interior, readily=readily)


def _suits_shift_and_invert(facts: Facts) -> bool:
    arguments, kind = facts.arguments, facts.request.target.kind
    # One shared shift is slow to reach the edges of a wide gap, and bands need not share one.
    suits = kind == "low" or (kind == "near" and not arguments.banded)
    suits |= kind == "high" and arguments.keeps_sparse
    return suits and arguments.preconditioner is None and facts.pays(interior=kind == "near")


def _suits_a_shared_factor(facts: Facts) -> bool:
    A, B, C = facts.arguments.A, facts.arguments.B, facts.arguments.C
    if facts.arguments.preconditioner is not None or facts.arguments.banded:
        return False
    if C is not None and A._is_array and facts.is_factorable:
        return B is None or B._is_array
    return facts.pays(interior=C is not None, readily=True)


def _is_large_and_sparse(facts: Facts) -> bool:
    A, B = facts.arguments.A, facts.arguments.B
    sparse = A._is_sparse and (B is None or B._is_sparse) and not facts.arguments.keeps_sparse
    return sparse and (facts.size >= _POLYNOMIAL_FROM or not on_cpu())


def _may_factorise(facts: Facts) -> bool:
    A, B = facts.arguments.A, facts.arguments.B
    if not facts.is_factorable or facts.tried == ("factorize",):
        return False
    if facts.tried == ("dense",) or (facts.request.name == "grqi" and facts.size <= DENSE_UP_TO):
        return True
    if lookup.analyse(A, B) is not None:
        return facts.pays(interior=True)
    # The whole spectrum is the surer way, but not with any B.
    if facts.request.name == "eigsh":
        return B is not None and facts.may_be_dense
    return facts.request.name == "grqi" and A._is_array


class Row(NamedTuple):
    """For the first, second or third `turn`. The first row that `holds` gives the method."""

    turn: int
    names: tuple[Name, ...]
    method: str
    condition: str
    holds: Callable[[Facts], bool] = lambda _: True
    spare: int = 0


_MINIMA: tuple[Name, ...] = "crqopt", "trust_region"
_EIGSH: tuple[Name, ...] = ("eigsh",)
_GRQI: tuple[Name, ...] = ("grqi",)

# fmt: off
TABLE = (
    Row(1, _MINIMA, "LOPCG", "A preconditioner", lambda x: x.arguments.preconditioner is not None),
    Row(1, _MINIMA + _EIGSH, "dense", "Up to 256 unknowns", lambda x: x.size <= DENSE_UP_TO),
    Row(1, _MINIMA, "Davidson", "Sparse `A` and `B`, no large `C`, on a CPU from 10,000 unknowns",
        _is_large_and_sparse),
    Row(1, _MINIMA, "LOPCG", "A `B`, or a start", lambda x: x.is_warm or x.arguments.B is not None),
    Row(1, _MINIMA, "Lanczos", "Anything else"),
    Row(1, _EIGSH, "dense", "`k` from `n / 8`", lambda x: x.size <= 8 * x.request.k),
    Row(1, _EIGSH, "dense", '"SM" or `sigma`, with an array',
        lambda x: x.arguments.A._is_array and x.request.target.kind == "near"),
    Row(1, _EIGSH, "factorize", "One side of `sigma`, with matrices",
        lambda x: x.request.target.side != 0 and x.is_factorable),
    Row(1, _EIGSH, "dense", "One side of `sigma`, with a function",
        lambda x: x.request.target.side != 0),
    Row(1, _EIGSH, "factorize", '"SA", "SM" or `sigma`, with most sparse matrices',
        _suits_shift_and_invert),
    Row(1, _GRQI, "factorize", "Most sparse matrices, and arrays or band matrices with `C`",
        _suits_a_shared_factor),
    Row(1, _EIGSH + _GRQI, "iterate", "Anything else"),
    Row(2, _MINIMA + _EIGSH + _GRQI, "factorize",
        "Matrices whose factor is not too dear, unless that was the first", _may_factorise),
    Row(2, _EIGSH, "factorize", 'After "factorize", with 44 more vectors',
        lambda x: x.tried == ("factorize",), _SPARE_COLUMNS),
    Row(2, _MINIMA, "Lanczos", "After `Davidson()`, or a start that `LOPCG()` took",
        lambda x: x.tried == ("Davidson",) or (x.is_warm and x.tried == ("LOPCG",))),
    Row(2, _MINIMA + _EIGSH, "dense", "Up to 2,048 unknowns, or in `eigsh` 8,192 for an array",
        lambda x: x.may_be_dense and x.tried != ("dense",)),
    Row(2, _MINIMA, "Davidson", "Anything else"),
    Row(2, _EIGSH, "iterate", "Anything else but one side of `sigma`, with 44 more vectors",
        lambda x: x.request.target.side == 0, _SPARE_COLUMNS),
    Row(3, _MINIMA, "dense", "Up to 2,048 unknowns, outside `jit`",
        lambda x: x.may_be_dense and not x.inside_jit and "dense" not in x.tried),
)
# fmt: on


def choose(facts: Facts) -> Plan | None:
    """The next method, if there is one. A pattern is ordered only for a row that asks about it."""
    if facts.request.name == "svds":
        return Plan("two-sided") if facts.tried else Plan("gram", (*_UNFINISHED, Status.imprecise))
    A, k, given = facts.arguments.A, facts.request.k, facts.request.method
    # A matrix takes a wide block for little more than one vector, and a function may not.
    budget = (400 + 20 * k) * (1 if A._is_sparse or A._is_array else 4)
    lanczos, apart = Plan("lanczos", _UNFINISHED, budget), _may_stand_apart(facts)
    found = lookup.analyse(A, None) if apart and given is None else None
    if found and facts.request.target.kind == "low" and found.is_small_world:
        return lanczos._replace(budget=4 * budget)
    plan = _from_table(facts) if given is None else Plan(given)
    if plan is None:
        return None
    factorises = plan.method == "factorize" or getattr(plan.method, "_factorises", False)
    if apart and (
        plan.method == "iterate" or (factorises and found and found.products > 2 * budget)
    ):
        return lanczos
    return plan._replace(entries=lookup.entries_of(facts.analysis)) if factorises else plan


def _may_stand_apart(facts: Facts) -> bool:
    """The ends of a grid's spectrum are crowded, and a CPU gives an array a block cheaply."""
    arguments, request = facts[:2]
    if request.name != "eigsh" or request.target.kind == "near" or facts.tried or facts.crowded:
        return False
    grid = arguments.A._is_grid
    alone = arguments.B is None and arguments.preconditioner is None and not arguments.keeps_sparse
    large = facts.size > max(DENSE_UP_TO, 8 * request.k)
    return alone and large and not grid and not (arguments.A._is_array and on_cpu())


def _from_table(facts: Facts) -> Plan | None:
    turn, name = len(facts.tried) + 1, facts.request.name
    row = next((x for x in TABLE if x.turn == turn and name in x.names and x.holds(facts)), None)
    if row is None:
        return None
    if turn > 1:
        return Plan(row.method, _UNFINISHED, spare=row.spare, after=facts.tried[0])
    return (_plan_for_a_minimum if facts.is_minimum else _plan_for_pairs)(facts, row.method)


def _has_room(facts: Facts) -> bool:
    return facts.size <= (_MOST_INSIDE_JIT if facts.inside_jit else _MOST)


def _plan_for_a_minimum(facts: Facts, method: str) -> Plan:
    A, B, given = facts.arguments.A, facts.arguments.B, facts.request.options.max_steps
    if facts.arguments.preconditioner is not None or method == "dense":
        return Plan(method)
    limit = krylov_step_limit(facts.size) if given is None else given
    if facts.pays(readily=True) and (found := lookup.analyse(A, B)):
        budget = found.products
    elif facts.is_warm and method == "LOPCG":
        budget = max(limit // 4, _LEAST_SHARE)
    elif A._is_stencil and _has_room(facts):
        budget = 1000 + 20 * math.isqrt(facts.size)  # Several times the steps for a plain grid.
    else:
        return Plan(method, _UNFINISHED * (given is None and _has_room(facts)))
    return Plan(method, _UNFINISHED, budget) if budget < limit else Plan(method)


def _plan_for_pairs(facts: Facts, method: str) -> Plan:
    (arguments, request, inside_jit), refines = facts[:3], facts.request.name == "grqi"
    goes_on = request.options.max_steps is None and not (refines and method == "factorize")
    # Inside `jit` a second method is compiled in any case, so it must be likely to be needed.
    if inside_jit and refines:
        goes_on &= facts.size <= DENSE_UP_TO
    elif inside_jit and method != "iterate":
        # A direct method seldom fails, but for the inertia of a matrix without a diagonal.
        found = method == "factorize" and lookup.analyse(arguments.A, arguments.B)
        goes_on &= bool(found and found.lacks_diagonal) and request.target.kind == "near"
    statuses = _UNFINISHED * goes_on
    if not refines and method != "factorize" and arguments.B is not None and facts.is_factorable:
        statuses += (Status.not_positive_definite,)
    if not statuses or not _has_room(facts):
        return Plan(method)
    # That is several times the products for a plain grid of this size.
    direct = facts.may_be_dense or lookup.analyse(arguments.A, None) is not None
    return Plan(method, statuses, 2000 + 50 * math.isqrt(facts.size) if direct else None)


def check_factorable(facts: Facts) -> None:
    lookup.check_factorable(facts.arguments.A, facts.arguments.B, facts.size)
    if facts.request.target.kind == "far":
        raise ValueError('`method="factorize"` needs `sigma`, or a `which` other than "LM".')
    if isinstance(facts.arguments.C, Function):
        raise ValueError("A factorisation needs `C` as a matrix, and not as a projection.")
    if isinstance(facts.arguments.A, Lane) and not facts.is_factorable:
        raise ValueError("A matrix of a `sparse_batch` cannot be factorised together with `C`.")
    if facts.is_minimum and not facts.is_factorable:
        raise ValueError(
            "`solver=Factorized()` needs `C` as a dense array. For thousands of "
            "constraints use `LOPCG()`, with a `preconditioner` from `factorize`."
        )
    if not facts.is_factorable:
        raise ValueError(
            "A factorisation needs a sparse `C` whose indices are not traced. Under `jit`, pass in "
            "a `jaxrq.Sparse` or the values alone, in place of a BCOO or BCSR."
        )


def check_one_sided(facts: Facts) -> None:
    if facts.request.method == "iterate" or not (facts.is_factorable or facts.may_be_dense):
        raise ValueError(
            '`sigma` with "LA" or "SA" takes a factorisation, and so no `method="iterate"`. Past '
            f"{MAX_MATERIALISED_SIZE:,} unknowns it needs `A`, `B` and `C` as matrices. An "
            'iteration can find the eigenvalues on both sides, with `which="LM"`.'
        )
