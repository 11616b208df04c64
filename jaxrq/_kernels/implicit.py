"""The pieces from which derivative rules are built: a differentiable solve, and failed lanes.

A derivative that does not exist must be NaN, and yet a loss that masks it out must have a finite
gradient. So a rule computes finite, meaningless tangents in such a lane (`harmless`), and the NaN
enters last, only where a tangent or a cotangent is not zero (`undefined_derivative`).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._ground.lanes import in_all_lanes_sharing
from .._ground.vectors import Vector
from .rule import custom_jvp


def hermitian_solve(
    apply: Callable[[Vector], Vector], rhs: Vector, solve: Callable[[Vector], Vector]
) -> Vector:
    """`solve(rhs)`, differentiable to any order in `rhs` and in what `apply` closes over.

    `apply` must be self-adjoint in the inner product `Re(x'y)`. `solve` inverts it, and is never
    differentiated or transposed.
    """
    # JAX transposes without conjugating. In that sense `conj(apply(x))` is symmetric.
    return jax.lax.custom_linear_solve(
        lambda x: _entangle(_conj(apply(x))),
        _entangle(_conj(rhs)),
        lambda _, b: solve(_conj(b)),
        symmetric=True,
    )


def linear_solve(
    apply: Callable[[Vector], Vector],
    rhs: Vector,
    solve: Callable[[Vector], Vector],
    solve_adjoint: Callable[[Vector], Vector],
) -> Vector:
    """As `hermitian_solve`, for an `apply` that is not self-adjoint."""
    return jax.lax.custom_linear_solve(
        lambda x: _entangle(apply(x)),
        _entangle(rhs),
        lambda _, b: solve(b),
        lambda _, b: _conj(solve_adjoint(_conj(b))),
    )


def _entangle(tree: Vector) -> Vector:
    """`tree`, with each leaf formally depending on all. The compiler removes the dependence.

    JAX transposes a solve only if every leaf of its right-hand side is linear in the tangents,
    and it does not count a constant zero as that.
    """
    total = sum(jnp.sum(leaf).real for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda x: jnp.where(False, jnp.asarray(total).astype(x.dtype), x), tree)


def partial_jvp(function: Callable, primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` in the leaves that have a tangent. The others have `None` for one."""
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    directions = structure.flatten_up_to(tangent)
    moving = [i for i, t in enumerate(directions) if t is not None and eqx.is_inexact_array(t)]

    def of_moving(*values: Array) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(replaced.get(i, x) for i, x in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [directions[i] for i in moving])


def stop_gradient(tree: Any) -> Any:
    """`jax.lax.stop_gradient` for a tree that also has leaves other than arrays."""
    return _map_inexact(jax.lax.stop_gradient, tree)


def undefined_derivative(condition: Bool[Array, "*k"], tree: Any) -> Any:
    """`tree`, with NaN for each non-zero tangent and cotangent where `condition` holds.

    For a block, there may be one condition for each column.
    """
    return _map_inexact(
        lambda x: _undefined_derivative(jax.lax.broadcast_to_rank(condition, x.ndim), x), tree
    )


@custom_jvp
def _undefined_derivative(condition: Array, x: Array) -> Array:
    return x


@_undefined_derivative.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    condition, x = primals

    # Posing as the solve of an identity lets a test for zero pass for a linear map.
    def spoil(_: Callable, t: Array) -> Array:
        return jnp.where(condition & (t != 0), t * jnp.nan, t)

    tangent = jax.lax.custom_linear_solve(lambda t: t, tangents[1], spoil, symmetric=True)
    return _undefined_derivative(condition, x), tangent


@custom_jvp
def substitute(condition: Array, replacement: Array, x: Array) -> Array:
    """`replacement` where `condition` holds and otherwise `x`, always with the tangent of `x`."""
    return jnp.where(condition, replacement, x)


@substitute.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return substitute(*primals), tangents[2]


def harmless(failed: Bool[Array, ""], data: Any) -> Any:
    """`data`, with a moderate number in place of every value that only failed lanes use."""

    def replace(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return substitute(in_all_lanes_sharing(leaf, failed), jnp.full((), 0.5, leaf.dtype), leaf)

    return _map_inexact(replace, data)


def _map_inexact(function: Callable[[Array], Array], tree: Any) -> Any:
    return jax.tree.map(lambda x: function(x) if eqx.is_inexact_array(x) else x, tree)


def _conj(tree: Vector) -> Vector:
    return jax.tree.map(jnp.conj, tree)
