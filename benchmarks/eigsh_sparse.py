"""The 8 smallest eigenpairs of a grid and of a graph."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxrq

from . import problems
from .eigen_peers import by_products, judge, shift_invert
from .harness import compare, median_times, with_each_thread_count

K = 8
TOLERANCE = 1e-8


def run():
    grid = problems.grid_with_potential(200)
    _compare("200 by 200 grid plus a potential", grid, [grid.todia()])
    W = problems.nearest_neighbour_graph(np.random.default_rng(0), 50_000)
    laplacian = (scipy.sparse.diags_array(W.sum(axis=1)) - W).tocsr()
    _compare("Laplacian of the 10 nearest neighbours of 50,000 points", laplacian, [])


def _compare(title, A, other_formats):
    eigenvalues = np.sort(shift_invert(A, K, -1e-3)[0])
    operator = jaxrq.as_operator(A)
    ours = {"eigsh": lambda: jaxrq.eigsh(operator, K, which="SA", rtol=0, atol=TOLERANCE)}
    peers = {
        f"{name}, {matrix.format}": peer
        for matrix in (A, *other_formats)
        for name, peer in by_products(matrix, eigenvalues, TOLERANCE).items()
    }
    checks = {"error": judge(A, eigenvalues), "tolerance": TOLERANCE}
    compare(title, ours, with_each_thread_count(peers), rounds=5, **checks)
    with_gradients(lambda A: jaxrq.eigsh(A, K, which="SA", rtol=0, atol=TOLERANCE), operator)
    factorised = {"ARPACK, shift-invert": lambda: shift_invert(A, K, -1e-3, TOLERANCE / 10)}
    compare(
        "  with the matrix at hand",
        ours,
        with_each_thread_count(factorised),
        rounds=1,
        **checks,
    )


def with_gradients(solve, inputs):
    """The solve with the gradient of a loss in every entry of its inputs, against itself."""
    weights = np.random.default_rng(0).standard_normal((len(solve(inputs).basis), 1))
    losses = {
        "eigenvalues": lambda sol: jnp.sum(sol.eigenvalues),
        # The grid has repeated eigenvalues, whose vectors have no derivative by themselves.
        "subspace": lambda sol: jnp.sum(weights * sol.basis**2),
    }

    def with_gradient(loss):
        compiled = jax.jit(jax.value_and_grad(lambda inputs: loss(solve(inputs))))
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(compiled(inputs))):
            raise SystemExit("A gradient is not finite.")
        return lambda: compiled(inputs)

    runs = {name: with_gradient(loss) for name, loss in losses.items()}
    times = median_times({"solve": lambda: solve(inputs), **runs}, 5)
    for name in runs:
        ratio = times[name] / times["solve"]
        print(
            f"  {'with the gradient of its ' + name:<52}{1e3 * times[name]:10.2f} ms"
            f"  {ratio:5.2f} times the solve"
        )
