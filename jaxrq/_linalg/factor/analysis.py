"""What is worked out once for a pattern: whether to factorise it, and how."""

import functools

import numpy as np
import scipy.sparse

from ..._operators.patterns import ABSENT, Integers, Pattern, Places
from ..definite import DENSE_UP_TO
from .entries import Entries, Extent, Triangle, make_entries
from .fronts import find_fronts
from .orders import Graph, as_graph, can_dissect, level_sizes
from .shapes import MAX_FRONT
from .tree import EliminationTree, eliminate

MAX_ENTRIES = 2**29
"""The most entries of a sparse factor and of the updates that wait beside it.

With their padding they then take about 10 GB in float64.
"""

# A factorisation of this many operations takes less time than any iteration that might fail.
_CHEAP = 1e9
# Up to this size, ordering takes so little time that no estimate is made first.
_ALWAYS_ORDERED = 4096
# Dissection takes five times as long as minimum degree, and saves about a third of a solve. Inside
# `jit` a pattern serves many solves. With wider levels of the graph, minimum degree is no match.
_WORTH_DISSECTING, _WORTH_IT_IN_JIT, _WIDEST_LEVEL = 3e8, 1e7, 450
# An iteration for an end of the spectrum takes as long as this many operations for each entry and
# level of the graph. With B or in the interior it takes far longer, and often fails. A diagonal
# B lies between: meshes in three dimensions stay below that figure, and graphs in five exceed it.
EFFORTS = EASY, LUMPED, HARD = 150, 2000, 30_000
_LEAST_PRODUCTS = 128
# A graph that has a quarter of its nodes in one level has a dense factor, unless it is near a tree.
_SMALL_WORLD_FROM, _LEAST_DEGREE = 1024, 3


class Analysis:
    """The patterns of A and B together. Each stage is computed when it is first asked for.

    The diagonal entries of A in the rows `zeros` are stored, but may be no use as pivots.
    """

    def __init__(
        self, A: Places, B: Places | None, size: int, extent: Extent, zeros: Integers | None = None
    ):
        self._A, self._B, self._size, self._extent, self._zeros = A, B, size, extent, zeros

    @staticmethod
    def of(A: Pattern, B: Pattern | None, extent: Extent) -> "Analysis":
        return Analysis(A.within(A.size), None if B is None else B.within(A.size), A.size, extent)

    @functools.cached_property
    def _zero_diagonal(self) -> np.ndarray:
        rows, columns, _ = self._A
        lacking = np.bincount(rows[rows == columns], minlength=self._size) == 0
        if self._zeros is not None:
            lacking[self._zeros] = True
        return lacking

    @property
    def lacks_diagonal(self) -> bool:
        """In a row that has other entries."""
        return bool(np.any(self._zero_diagonal & (np.diff(self._graph.indptr) > 1)))

    @functools.cached_property
    def _graph(self) -> Graph:
        both = [self._A] if self._B is None or self._B[0] is self._A[0] else [self._A, self._B]
        rows, columns = (np.concatenate([x[i] for x in both]) for i in (0, 1))
        return as_graph(rows, columns, self._size)

    @functools.cached_property
    def _levels(self) -> Integers:
        return level_sizes(self._graph)

    @property
    def is_small_world(self) -> bool:
        dense = len(self._A[0]) > (1 + _LEAST_DEGREE) * self._size
        return dense and self._size > _SMALL_WORLD_FROM and 4 * self._levels.max() > self._size

    @property
    def is_small_and_full(self) -> bool:
        """As an array it then costs no more, and its pivots are not held within fronts."""
        return self._size <= DENSE_UP_TO and 2 * self._graph.nnz > self._size**2

    @functools.cached_property
    def tree(self) -> EliminationTree:
        """By minimum degree, unless nested dissection is worth its time and gives less work."""
        ordered = functools.partial(eliminate, self._graph, self._zero_diagonal)
        if self._size <= _ALWAYS_ORDERED or not can_dissect():
            return ordered(dissect=False)
        if self._levels.max() > _WIDEST_LEVEL:
            return ordered(dissect=True)
        tree = ordered(dissect=False)
        if tree.operations < (_WORTH_DISSECTING if self._extent.padded else _WORTH_IT_IN_JIT):
            return tree
        return min(tree, ordered(dissect=True), key=lambda x: x.operations)

    @functools.cached_property
    def fits(self) -> bool:
        tree = self.tree
        return tree.entries + tree.waiting <= MAX_ENTRIES and int(tree.below.max()) <= MAX_FRONT

    def pays(self, effort: int) -> bool:
        """Whether factorising beats so many operations for each entry and level of the graph."""

        def is_within(operations: float) -> bool:
            return operations <= _CHEAP or operations <= effort * self._graph.nnz * len(
                self._levels
            )

        # The widest level parts the graph. The best separator is seldom below a quarter of it.
        if self._size > _ALWAYS_ORDERED and not is_within((self._levels.max() / 4) ** 3):
            return False
        return self.fits and is_within(self.tree.operations)

    @property
    def products(self) -> int:
        """About how many steps of an iteration take as long as one factorisation.

        Few patterns differ in this figure, which programs depend on.
        """
        work = 40 * self.tree.entries + self.tree.operations / 5
        return _LEAST_PRODUCTS * 2 ** max(
            round(np.log2(work / self._graph.nnz / _LEAST_PRODUCTS)), 0
        )

    @property
    def triangle(self) -> Triangle:
        if not self.fits:
            tree = self.tree
            raise ValueError(
                f"The factorisation would have {tree.entries + tree.waiting:,.0f} entries, "
                f"{8e-9 * (tree.entries + tree.waiting):,.1f} GB in float64, of which the factor "
                f"has {tree.entries:,.0f}, and a dense front of {tree.below.max():,} rows. The "
                f"limits are {MAX_ENTRIES:,} and {MAX_FRONT:,}. "
                'Iterate instead: `method="iterate"`, or `solver=LOPCG()`, with a `preconditioner`.'
            )
        fronts, size = find_fronts(self.tree, self._graph), self._size

        def numbered(parts: Places, unit: complex) -> scipy.sparse.csr_array:
            kept = np.flatnonzero(fronts.rank[parts[0]] >= fronts.rank[parts[1]])
            rows, columns, slots = (x[kept] for x in parts)
            return scipy.sparse.csr_array((unit * (slots + 1.0), (rows, columns)), (size, size))

        def slots(numbers: np.ndarray) -> Integers:
            return np.where(numbers < 1, ABSENT, numbers - 1).astype(np.int32)

        # One sum joins the patterns and the diagonal, and keeps the slots as its two parts.
        joined = numbered(self._A, 1 + 0j) + scipy.sparse.eye_array(size, format="csr") / 2
        joined = (joined if self._B is None else joined + numbered(self._B, 1j)).tocoo()
        of_B = None if self._B is None else slots(joined.data.imag)
        return Triangle(fronts, joined.row, joined.col, slots(joined.data.real), of_B)

    @functools.cached_property
    def entries(self) -> Entries:
        return make_entries(self.triangle, self._extent)
