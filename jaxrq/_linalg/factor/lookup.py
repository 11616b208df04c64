"""Whether operators can be factorised, whether that pays, and the analysis of their patterns."""

from ..._operators.base import LinearMap
from ..definite import DENSE_UP_TO
from .analysis import EASY, HARD, LUMPED, Analysis
from .entries import Entries, Extent
from .lane import Lane, Summary


def analyse(A: LinearMap, B: LinearMap | None) -> Analysis | Summary | None:
    """The analysis, shared by equal patterns. It is `None` unless both have a pattern."""
    if isinstance(A, Lane):
        return A.beside(B)
    of_A, of_B = A._pattern(), None if B is None else B._pattern()
    if of_A is None or (B is not None and of_B is None):
        return None
    extent = Extent(of_A.size, A._is_padded)
    return of_A.derived((of_B and of_B.key, extent), lambda: Analysis.of(of_A, of_B, extent))


def entries_of(analysis: Analysis | Summary | None) -> Entries | None:
    """`None` stands for a dense factor."""
    if analysis is None or (isinstance(analysis, Analysis) and analysis.is_small_and_full):
        return None
    return analysis.entries


def pays_to_factorise(
    A: LinearMap, B: LinearMap | None, *, interior: bool = False, readily: bool = False
) -> bool:
    """The default choice, which rests on the patterns alone.

    Iterations are at their best on a stencil, and at their worst with B or inside the spectrum.
    With `readily`, any other pattern gets as dear a factor as it would there.
    """
    if A._is_stencil and not interior and B is None:
        return False
    effort = EASY if B is None else LUMPED if B._bandwidth == 0 else HARD
    analysis = analyse(A, B)
    return analysis is not None and analysis.pays(HARD if interior or readily else effort)


def is_factorable(A: LinearMap, B: LinearMap | None, size: int) -> bool:
    """Whether that takes no large operator to be made dense."""
    given = [x for x in (A, B) if x is not None]
    stored = all(x._is_array or x._pattern() is not None for x in given)
    return size <= DENSE_UP_TO or stored or analyse(A, B) is not None


def check_factorable(A: LinearMap, B: LinearMap | None, size: int) -> None:
    if is_factorable(A, B, size):
        return
    if isinstance(A, Lane):
        raise ValueError(
            "A matrix of a `sparse_batch` can be factorised if no factor in the batch is too "
            "large, and `B` is diagonal or from the same batch."
        )
    raise ValueError(
        f"Past {DENSE_UP_TO} unknowns, a factorisation needs the entries of `A` and `B`: "
        "arrays, band matrices, or sparse matrices whose indices are not traced. Under `jit`, "
        "pass in `jaxrq.as_operator(matrix)` or the values alone, in place of a BCOO or BCSR."
    )
