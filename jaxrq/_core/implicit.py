"""Derivatives of an answer, by the implicit function theorem.

A derivative that does not exist must be NaN, and yet a loss that masks it out must have a finite
gradient. So the rule computes finite, meaningless tangents in such a lane, and the NaN enters last,
only where a tangent or a cotangent is not zero.
"""

import abc
import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .compiling import explicit_sharding, with_numpy_promotion
from .lanes import in_all_lanes_sharing
from .space import Space, Structure
from .vectors import Same, Vector, inner

Data = TypeVar("Data")
Answer = TypeVar("Answer")
Flags = Bool[Array, "..."]
"""One flag, or for a block one for each column."""


class Linearisation(eqx.Module, Generic[Data, Answer]):
    """The equations that define an answer, with whatever the solve left that helps to solve them.

    Only the equations are ever differentiated, so nothing depends on the derivative of an iteration
    or a factorisation. Higher orders follow from the rule calling itself.
    """

    @abc.abstractmethod
    def equations(self, data: Data, answer: Answer) -> PyTree[Array]:
        """What vanishes at the answer, and anything else whose change `tangent` needs."""

    @abc.abstractmethod
    def tangent(self, data: Data, answer: Answer, change: PyTree[Array]) -> Answer:
        """How the answer moves, given the `change` in `equations` with the answer held still.

        It must be linear in `change`, and finite wherever the derivative is undefined.
        """


def attach_derivative(
    data: Data,
    answer: Answer,
    linearisation: Linearisation[Data, Answer],
    failed: Bool[Array, ""],
    undefined: PyTree[Flags],
) -> Answer:
    """`answer`, which was computed without gradients, as a function of `data`.

    Where the solve `failed`, even the data may be NaN. `undefined` says which parts of the answer
    have no derivative, in those lanes and others. It is a prefix of the answer's tree.
    """
    flags = jax.tree.map(lambda f, part: jax.tree.map(lambda _: f, part), undefined, answer)
    return _implicit(data, answer, linearisation, failed, flags)


class Rule:
    """A function with a custom JVP that holds at every order inside `jax.lax.scan`.

    When JAX differentiates a scan in reverse mode it hoists constants out of the loop, and in doing
    so drops the rule of any `custom_jvp` in the body. A second derivative is then silently that of
    the primal code. A rule within `jax.checkpoint` is left alone. The rule must call this wrapper
    for its primal outputs.
    """

    def __init__(self, function: Callable, define: Callable[[Callable], object]):
        self._function, self._define = function, define

    def def_jvp(self, rule: Callable) -> None:
        self._define(with_numpy_promotion(rule))

    def __call__(self, *arguments: PyTree, **static: object) -> PyTree:
        function = functools.partial(self._function, **static) if static else self._function
        # A policy that saves anything fails on complex numbers.
        return eqx.filter_checkpoint(function, prevent_cse=False)(*arguments)


def custom_jvp(function: Callable, nondiff_argnums: tuple[int, ...] = ()) -> Rule:
    """As `jax.custom_jvp`."""
    wrapped: jax.custom_jvp = jax.custom_jvp(function, nondiff_argnums)
    return Rule(wrapped, wrapped.defjvp)


def filter_custom_jvp(function: Callable) -> Rule:
    """As `equinox.filter_custom_jvp`."""
    wrapped = eqx.filter_custom_jvp(function)
    return Rule(wrapped, wrapped.def_jvp)


@filter_custom_jvp
def _implicit(
    data: Data, answer: Answer, at: Linearisation, failed: Array, flags: PyTree[Flags]
) -> Answer:
    return answer


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    data, _, at, failed, flags = primals
    answer = _implicit(*primals)
    data = harmless(failed, data)
    point = _substituted(flags, _generic(answer), answer)
    unmet, change = partial_jvp(lambda data: at.equations(data, point), data, tangents[0])
    # What has no derivative is tied to every input, through which a NaN can then spread.
    tie = inner(_generic(change), change) * _moving_one(inner(_generic(unmet), unmet))
    tangent = jax.tree.map(
        lambda flag, t, weight: t + weight * jnp.where(flag, tie, 0).astype(t.dtype),
        flags,
        at.tangent(data, point, change),
        _generic(answer),
    )
    return answer, _spoiled(flags, tangent)


def _moving_one(x: Array) -> Array:
    """One, with derivatives of every order in x.

    A tangent that is spoiled takes this factor. If it did not depend on the data, as where a matrix
    is linear in a parameter, its own derivative would be a zero and not a NaN.
    """
    return jnp.exp(substitute(jnp.array(True), jnp.zeros_like(x), x))


@filter_custom_jvp
def has_order_above(x: PyTree[Array], *, orders: int) -> Bool[Array, ""]:
    """Whether x is differentiated more than so many times."""
    return jnp.array(orders < 0)


@has_order_above.def_jvp
def _(primals: tuple, tangents: tuple, *, orders: int) -> tuple[Array, None]:
    return has_order_above(*primals, orders=orders - 1), None


def _generic(like: Same) -> Same:
    """Finite numbers without a pattern."""

    def of_leaf(x: Array) -> Array:
        def draw() -> Array:
            return Space.of(x).random(np.uint32(1), x.dtype) / 4 + 0.5

        if (sharding := explicit_sharding(x)) is None:
            return draw()
        with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
            return jax.sharding.auto_axes(draw, out_sharding=sharding.spec)()

    return jax.tree.map(of_leaf, like)


def hermitian_solve(
    apply: Callable[[Vector], Vector], rhs: Vector, solve: Callable[[Vector], Vector]
) -> Vector:
    """`solve(rhs)`, differentiable to any order in `rhs` and in what `apply` closes over.

    `apply` must be self-adjoint in the inner product `Re(x'y)`. `solve` inverts it, and is never
    differentiated or transposed.
    """
    # JAX transposes without conjugating. In that sense `conj(apply(x))` is symmetric.
    solution = jax.lax.custom_linear_solve(
        lambda x: _entangle(_conj(apply(x))),
        _entangle(_conj(rhs)),
        lambda _, b: solve(_conj(b)),
        symmetric=True,
    )
    return _entangle(solution)


def linear_solve(
    apply: Callable[[Vector], Vector],
    rhs: Vector,
    solve: Callable[[Vector], Vector],
    solve_adjoint: Callable[[Vector], Vector],
) -> Vector:
    """As `hermitian_solve`, for an `apply` that is not self-adjoint."""
    solution = jax.lax.custom_linear_solve(
        lambda x: _entangle(apply(x)),
        _entangle(rhs),
        lambda _, b: solve(b),
        lambda _, b: _conj(solve_adjoint(_conj(b))),
    )
    return _entangle(solution)


def linear_map(
    function: Callable[[Same], Same], transpose: Callable[[Same], Same], x: Same, data: PyTree
) -> Same:
    """`function(x)`, where JAX may look into neither it nor its `transpose`.

    Their dependence on `data` is left out of derivatives.
    """
    # JAX fails to differentiate a solve in which neither the matrix nor the right-hand side moves.
    data = eqx.filter(data, eqx.is_inexact_array)
    one = _entangle((jnp.ones((), jax.tree.leaves(x)[0].real.dtype), data))[0]

    def identity(x: Same) -> Same:
        return jax.tree.map(lambda leaf: leaf * one.astype(leaf.dtype), x)

    return linear_solve(identity, x, function, lambda y: _conj(transpose(_conj(y))))


def _entangle(tree: Vector) -> Vector:
    """`tree`, with each leaf formally depending on all. The compiler removes the dependence.

    JAX transposes a solve only if every leaf of its right-hand side is linear in the tangents,
    and it does not count a constant zero as that. It differentiates the transpose in the cotangents
    only if every leaf of those moves.
    """
    if len(jax.tree.leaves(tree)) == 1:
        return tree
    total = sum(jnp.sum(leaf).real for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda x: jnp.where(False, jnp.asarray(total).astype(x.dtype), x), tree)


def partial_jvp(function: Callable, primal: PyTree, tangent: PyTree) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in the leaves that have a tangent. The others have `None` for one."""
    structure: Structure
    leaves, structure = jax.tree.flatten(primal)
    directions = structure.flatten_up_to(tangent)
    moving = [i for i, t in enumerate(directions) if t is not None and eqx.is_inexact_array(t)]

    def of_moving(*values: Array) -> PyTree:
        replaced = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(replaced.get(i, x) for i, x in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [directions[i] for i in moving])


def stop_gradient(tree: Same, stopped: PyTree = None) -> Same:
    """`jax.lax.stop_gradient` for a tree that also has leaves other than arrays.

    Those that are `stopped` already stay the same objects, which a stage returns without a copy.
    """
    known = set(map(id, jax.tree.leaves(stopped)))
    return _map_inexact(lambda x: x if id(x) in known else jax.lax.stop_gradient(x), tree)


def undefined_derivative(condition: Flags, tree: Same) -> Same:
    """`tree`, with NaN for each non-zero tangent and cotangent where `condition` holds."""
    return _map_inexact(functools.partial(_undefined_derivative, condition), tree)


@custom_jvp
def _undefined_derivative(condition: Array, x: Array) -> Array:
    return x


@_undefined_derivative.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (condition, x), tangent = primals, tangents[1]
    tangent *= _moving_one(jnp.where(condition, x, 0))
    return _undefined_derivative(condition, x), _spoiled(condition, tangent)


def _spoiled(flags: PyTree[Flags], tangent: Same) -> Same:
    # Posing as the solve of an identity lets a test for zero pass for a linear map.
    def spoil(flag: Array, tangent: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda t: t,
            tangent,
            lambda _, t: jnp.where(flag & (t != 0), t * jnp.nan, t),
            symmetric=True,
        )

    return jax.tree.map(spoil, flags, tangent)


def substitute(condition: Flags, replacement: Array, x: Array) -> Array:
    """`replacement` where `condition` holds and otherwise `x`, always with the tangent of `x`."""
    return _substituted(condition, replacement, x)


@custom_jvp
def _substituted(flags: PyTree[Flags], replacement: Same, x: Same) -> Same:
    return with_numpy_promotion(jax.tree.map)(jnp.where, flags, replacement, x)


@_substituted.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return _substituted(*primals), tangents[2]


def harmless(failed: Bool[Array, ""], data: Same) -> Same:
    """`data`, with a moderate number in place of every value that only failed lanes use."""

    def replace(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return substitute(in_all_lanes_sharing(leaf, failed), jnp.full((), 0.5, leaf.dtype), leaf)

    return _map_inexact(replace, data)


def _map_inexact(function: Callable[[Array], Array], tree: Same) -> Same:
    return jax.tree.map(lambda x: function(x) if eqx.is_inexact_array(x) else x, tree)


def _conj(tree: Vector) -> Vector:
    return jax.tree.map(jnp.conj, tree)
