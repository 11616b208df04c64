"""The 8 smallest eigenpairs of a grid and of a nearest-neighbour graph."""

import numpy as np
import scipy.sparse

import jaxrq

from . import problems
from .eigen_peers import by_products, judge, shift_invert
from .harness import compare, with_each_thread_count

K = 8
TOLERANCE = 1e-8


def run():
    grid = problems.grid_with_potential(200)
    _compare("200 by 200 grid plus a potential", grid, [grid.todia()], target=3)
    W = problems.nearest_neighbour_graph(np.random.default_rng(0), 50_000)
    laplacian = (scipy.sparse.diags_array(W.sum(axis=1)) - W).tocsr()
    _compare("Laplacian of the 10 nearest neighbours of 50,000 points", laplacian, [], target=1.5)


def _compare(title, A, other_formats, target):
    eigenvalues = np.sort(shift_invert(A, K, -1e-3)[0])
    operator = jaxrq.as_operator(A)
    ours = {"eigsh": lambda: jaxrq.eigsh(operator, K, which="SA", rtol=0, atol=TOLERANCE)}
    peers = {
        f"{name}, {matrix.format}": peer
        for matrix in (A, *other_formats)
        for name, peer in by_products(matrix, eigenvalues, TOLERANCE).items()
    }
    checks = {"error": judge(A, eigenvalues), "tolerance": TOLERANCE}
    compare(
        title, ours, with_each_thread_count(peers), targets={"eigsh": target}, rounds=5, **checks
    )
    factorised = {"ARPACK, shift-invert": lambda: shift_invert(A, K, -1e-3, TOLERANCE / 10)}
    compare(
        "  with the matrix at hand",
        ours,
        with_each_thread_count(factorised),
        targets={},
        rounds=1,
        **checks,
    )
