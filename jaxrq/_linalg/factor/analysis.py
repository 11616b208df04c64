"""What is worked out once for a pattern: whether to factorise it, and how."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

from ..._operators.base import LinearMap
from ..._operators.layouts import Pattern, Table
from ..definite import DENSE_UP_TO
from .fronts import find_fronts
from .ordering import EliminationTree, Graph, as_graph, eliminate, level_sizes
from .plan import Plan, make_plan

MAX_ENTRIES = 2**29
"""The most entries of a sparse factor. With its padding it then takes about 10 GB in float64."""

MAX_FRONT = 2**14
"""The most rows of a front, of which a few are held at once."""

# The entries of the fronts in one step: what a CPU's cache holds, or what fills an accelerator.
_STEP_ON_CPU, _STEP_ON_ACCELERATOR = 2**16, 2**25
# A factorisation of this many operations takes less time than any iteration that might fail.
_CHEAP = 1e9
# Up to this size, ordering takes so little time that no estimate is made first.
_ALWAYS_ORDERED = 20_000
# An iteration for an end of the spectrum takes as long as this many operations for each entry and
# level of the graph. With B or in the interior it takes far longer, and often fails. A diagonal
# B lies between: meshes in three dimensions stay below that figure, and graphs in five exceed it.
_EASY, _LUMPED, _HARD = 150, 2000, 30_000
_LEAST_PRODUCTS = 100


class Entries(NamedTuple):
    """The triangle that a plan reads, with the slot of each entry in A and in B, or one too far."""

    plan: Plan
    rows: Table
    columns: Table
    diagonal: Table
    of_A: Table
    of_B: Table | None


class Analysis:
    """The patterns of A and B together. Each stage is computed when it is first asked for."""

    def __init__(self, A: Pattern, B: Pattern | None, size: int):
        def numbered(pattern: Pattern, unit: complex) -> scipy.sparse.csr_array:
            places = pattern.rows.indices, pattern.columns.indices
            return scipy.sparse.csr_array(
                (unit * (pattern.slots.indices.astype(complex) + 1), places), (size, size)
            )

        # One sum joins the patterns and the diagonal, and keeps the slots as its two parts.
        joined = numbered(A, 1 + 0j) + scipy.sparse.eye_array(size, format="csr") / 2
        self._zero_diagonal, self._has_B = joined.diagonal().real < 1, B is not None
        self._joined = (joined if B is None else joined + numbered(B, 1j)).tocoo()
        self._size, self.num_entries = size, self._joined.nnz

    @property
    def lacks_diagonal(self) -> bool:
        return bool(self._zero_diagonal.any())

    @functools.cached_property
    def _graph(self) -> Graph:
        return as_graph(self._joined.row, self._joined.col, self._size)

    @functools.cached_property
    def _levels(self) -> np.ndarray:
        return level_sizes(self._graph)

    @functools.cached_property
    def tree(self) -> EliminationTree:
        return eliminate(self._graph, self._zero_diagonal)

    @property
    def fits(self) -> bool:
        return self.tree.entries <= MAX_ENTRIES and int(self.tree.below.max()) <= MAX_FRONT

    def pays(self, effort: int) -> bool:
        """Whether factorising beats so many operations for each entry and level of the graph."""
        iterating = effort * self.num_entries * len(self._levels)
        # The widest level parts the graph. The best separator is seldom below a quarter of it.
        if self._size > _ALWAYS_ORDERED and (self._levels.max() / 4) ** 3 > max(iterating, _CHEAP):
            return False
        return self.fits and self.tree.operations <= max(iterating, _CHEAP)

    @functools.cached_property
    def entries(self) -> Entries:
        if not self.fits:
            raise ValueError(
                f"The factor would have {self.tree.entries:,.0f} entries, "
                f"{8e-9 * self.tree.entries:,.1f} GB in float64, and a dense front of "
                f"{self.tree.below.max():,} rows. The limits are {MAX_ENTRIES:,} and "
                f"{MAX_FRONT:,}. "
                'Iterate instead: `method="iterate"`, or `solver=LOPCG()`, with a `preconditioner`.'
            )
        (rows, columns), numbers = self._joined.coords, self._joined.data
        fronts = find_fronts(self.tree, rows, columns)
        kept = np.flatnonzero(fronts.rank[rows] >= fronts.rank[columns])
        rows, columns, numbers = rows[kept], columns[kept], numbers[kept]
        step = _STEP_ON_CPU if jax.default_backend() == "cpu" else _STEP_ON_ACCELERATOR

        def slots(numbers: np.ndarray) -> Table:
            return Table(
                np.where(numbers < 1, np.iinfo(np.int32).max, numbers - 1).astype(np.int32)
            )

        diagonal = np.flatnonzero(rows == columns)
        tables = Table(rows), Table(columns), Table(diagonal), slots(numbers.real)
        of_B = slots(numbers.imag) if self._has_B else None
        return Entries(make_plan(fronts, rows, columns, step), *tables, of_B)


_analyse = functools.lru_cache(maxsize=4)(Analysis)


def analyse(A: LinearMap, B: LinearMap | None) -> Analysis | None:
    """The analysis, shared by equal patterns. It is `None` unless both have a pattern."""
    of_A, of_B = A._pattern(), B and B._pattern()
    if of_A is None or A.shape is None or (B is not None and of_B is None):
        return None
    return _analyse(of_A, of_B, A.shape[0])


def pays_to_factorise(
    A: LinearMap, B: LinearMap | None, *, interior: bool = False, readily: bool = False
) -> bool:
    """The default choice, which rests on the patterns alone.

    Iterations are at their best on a stencil, and at their worst with B or inside the spectrum.
    With `readily`, any other pattern gets as dear a factor as it would there.
    """
    pattern, hard = A._pattern(), interior or B is not None
    if pattern is None or (pattern.stencil and not hard):
        return False
    analysis = analyse(A, B)
    effort = _HARD if hard or readily else _EASY
    if B is not None and not (interior or readily) and (mass := B._pattern()) is not None:
        effort = _LUMPED if mass.rows == mass.columns else _HARD
    return analysis is not None and analysis.pays(effort)


def products_for_a_factor(A: LinearMap, B: LinearMap | None) -> int:
    """About how many steps of an iteration take as long as one factorisation."""
    analysis = analyse(A, B)
    assert analysis is not None
    work = 40 * analysis.tree.entries + analysis.tree.operations / 5
    return max(int(work / analysis.num_entries), _LEAST_PRODUCTS)


def is_factorable(A: LinearMap, B: LinearMap | None, size: int) -> bool:
    """Whether that takes no large operator to be made dense."""
    given = [x for x in (A, B) if x is not None]
    return size <= DENSE_UP_TO or all(x._is_array or x._pattern() is not None for x in given)


def check_factorable(A: LinearMap, B: LinearMap | None, size: int) -> None:
    if not is_factorable(A, B, size):
        raise ValueError(
            f"Past {DENSE_UP_TO} unknowns, a factorisation needs the entries of `A` and `B`: "
            "arrays, band matrices, or sparse matrices whose indices are not traced. Under `jit`, "
            "pass in `jaxrq.as_operator(matrix)` or the values alone, in place of a BCOO or BCSR."
        )
