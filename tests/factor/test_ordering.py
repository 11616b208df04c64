"""The analysis on the host, against elimination by hand."""

import os
import signal
import sys

import numpy as np
import pytest
import scipy.sparse

import jaxrq
from jaxrq._linalg.factor import lookup, orders
from jaxrq._linalg.factor.fronts import find_fronts
from jaxrq._linalg.factor.tree import eliminate
from tests.factor.patterns import PATTERNS, grid, laplacian, neighbours


def filled(A, rank):
    """The lower triangle of the factor's pattern."""
    order = np.argsort(rank)
    L = (A.toarray() != 0)[np.ix_(order, order)] | np.eye(len(rank), dtype=bool)
    for j in range(len(L)):
        below = j + np.flatnonzero(L[j:, j])
        L[np.ix_(below, below)] = True
    return np.tril(L)


@pytest.mark.parametrize("dissect", [False, True])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_counts_are_exact_and_the_fronts_hold_all_the_fill(name, dissect):
    A = PATTERNS[name](np.random.default_rng(0))
    A.eliminate_zeros()
    (rows, columns), n = A.tocoo().coords, A.shape[0]
    graph = orders.as_graph(rows, columns, n)
    tree = eliminate(graph, A.diagonal() == 0, dissect=dissect)
    assert tree.entries == filled(A, np.argsort(np.argsort(tree.node, kind="stable"))).sum()

    fronts, held = find_fronts(tree, graph), np.zeros((n, n), bool)
    for f, (start, end) in enumerate(zip(fronts.start[:-1], fronts.start[1:], strict=True)):
        rest = fronts.rest[fronts.rest_start[f] : fronts.rest_start[f + 1]]
        held[np.r_[start:end, rest], start:end] = True
    assert held[filled(A, fronts.rank)].all()


def test_the_fill_of_a_grid_is_that_of_nested_dissection():
    # George's order has 31/4 n log2(side) entries at most, and a band has n times the side.
    A = jaxrq.as_operator(grid(128, 128))
    assert lookup.analyse(A, None).tree.entries < 31 / 4 * 128**2 * 7 / 2


def test_equal_patterns_share_one_analysis():
    first, second = (jaxrq.as_operator(t * grid(9, 9)) for t in (1.0, 2.0))
    assert lookup.analyse(first, None) is lookup.analyse(second, None)


def expander(n):
    rng = np.random.default_rng(0)
    return laplacian(n, *rng.integers(n, size=(2, 6 * n)), rng)


def test_a_factor_that_would_not_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"would have [\d,]+ entries, [\d.]+ GB.*iterate"):
        jaxrq.factorize(expander(45_000))


def test_the_default_factorises_meshes_but_neither_stencils_nor_expanders():
    def pays(A, B=None, **options):
        return lookup.pays_to_factorise(jaxrq.as_operator(A), B and jaxrq.as_operator(A), **options)

    assert pays(neighbours(30_000, np.random.default_rng(0)))
    assert pays(grid(5000))
    assert [pays(grid(40, 40)), pays(grid(40, 40), True), pays(grid(40, 40), interior=True)] == [
        False,
        True,
        True,
    ]
    wide = jaxrq.as_operator(expander(30_000))
    assert not lookup.pays_to_factorise(wide, None)
    assert "tree" not in vars(lookup.analyse(wide, None))


def test_the_degrees_as_mass_do_not_make_a_dear_factor_pay():
    A = jaxrq.as_operator(expander(6000))
    degrees = jaxrq.as_operator(scipy.sparse.eye_array(6000))
    assert not lookup.pays_to_factorise(A, degrees)
    assert lookup.pays_to_factorise(A, degrees, interior=True)


def test_the_updates_that_wait_count_towards_the_limit():
    blocks = scipy.sparse.block_diag(500 * [np.ones((100, 100), np.float32)])
    side = scipy.sparse.kron(np.ones((500, 1)), scipy.sparse.eye_array(100, 3000))
    side = sum(scipy.sparse.csr_array(side)[:, np.roll(range(3000), 100 * i)] for i in range(30))
    A = scipy.sparse.block_array([[blocks, side], [side.T, scipy.sparse.eye_array(3000)]])
    operator = jaxrq.as_operator(A)
    assert lookup.analyse(operator, None).tree.entries < 2**29
    with pytest.raises(ValueError, match=r"would have [\d,]+ entries, 3\d.\d GB"):
        jaxrq.factorize(operator)


def test_a_long_graph_is_eliminated_from_many_places_at_once():
    tree = lookup.analyse(jaxrq.as_operator(grid(3, 2000)), None).tree
    assert tree.height < 200
    assert tree.entries < 8 * 6000


def test_without_metis_the_order_is_scipys(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(orders, "_METIS", "raise SystemExit(1)")
    A = jaxrq.as_operator(grid(27, 26, 25))
    assert lookup.analyse(A, None).tree.entries < 27 * 26 * 25 * 200  # A band has 650 in a row.


def test_a_signal_reaches_its_handler_while_metis_orders(monkeypatch):
    def stop(*_):
        raise TimeoutError

    ask = f"import os; os.kill({os.getpid()}, {signal.SIGTERM})\n"
    monkeypatch.setattr(orders, "_METIS", orders._METIS.replace("rank =", ask + "rank ="))
    before = signal.signal(signal.SIGTERM, stop)
    try:
        with pytest.raises(TimeoutError):
            orders.by_dissection(
                orders.as_graph(*grid(200, 200).tocoo().coords, 40_000), np.ones(40_000)
            )
    finally:
        signal.signal(signal.SIGTERM, before)
