"""Minimising a smooth function in one call."""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree

from .._core.dtypes import RealLike, working_dtype
from .._core.implicit import stop_gradient, undefined_derivative
from .._core.options import Options, static_flag
from .._core.precision import at_full_precision
from .._core.results import Diagnosis, Failure, Solution, Status, raise_on_failure, unconverged
from .._core.stages import as_stage
from .._core.static import closed, opened
from .._core.vectors import all_finite, as_pytree, as_vector
from .derivative import with_derivative
from .descent import GradientDescent, Iterate, descend
from .objective import Objective
from .solvers.gradient_method import GradientMethod, ProjectionState, ahbb
from .solvers.parameters import scalar_dtype

_DEFAULT_MAX_STEPS = 50_000
# Values of f resolve a gradient only to the square root of their own precision.
_DOUBLE_RTOL = 1e-8
_CAUSES = (
    "Look for a norm, a square root or a power at zero, or a NaN in the branch that a `jnp.where` "
    "does not take."
)


class MinimizeSolution(Solution):
    """The result of `minimize`, with the fields of `Solution` besides these.

    Attributes:
        x: The minimiser, in the structure of `x0`. After a failure, the best finite iterate.
        value: `f(x)`.
        aux: With `has_aux`, the second output of f at x, and otherwise `None`.
        num_evaluations: How often f was evaluated, with or without its gradient.
    """

    x: PyTree
    value: Float[Array, "*lanes"]
    aux: PyTree
    num_evaluations: Int[Array, "*lanes"]

    _long: ClassVar[tuple[str, ...]] = ("x",)
    _shown: ClassVar[tuple[str, ...]] = ("value",)


def minimize(
    f: Callable[..., RealLike | tuple[RealLike, PyTree]],
    x0: PyTree,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    *,
    args: PyTree = (),
    has_aux: bool = False,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = _DEFAULT_MAX_STEPS,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
) -> MinimizeSolution:
    """Descend from `x0` to a stationary point of `f(x, *args)`.

    `x`, `value` and `aux` are differentiable in `args` and in what f and the projection close over,
    in either mode and to any order. Where the minimiser has no derivative, it is NaN.

    Args:
        f: A smooth function with a real scalar value.
        x0: The start: an array or any pytree, real or complex. Integers become floats, and leaves
            that are not numbers pass through.
        optimizer: Any optax optimizer. The default is `ahbb()`. For constraints, give one of
            jaxrq's a `projection`.
        args: Further arguments of f.
        has_aux: Whether f returns a pair of the value and anything else.
        rtol: Success needs `residual <= atol + rtol * (the residual at the start)`, or a gradient
            at rounding level. The residual is `|g|`, or `|x - projection(x - g)|`. The default is
            1e-8 in double precision and 1e-5 in single, and is stricter than the same number
            given: a Newton step must also find nothing to gain, however steep the start was.
        atol: See `rtol`.
        max_steps: The limit on the steps. Newton steps may take four times as many products with
            the Hessian in all.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.
        history: Whether to record the residual and the value at each step.
        progress: Whether to print the residual to standard error every 100 steps.

    Example:
        >>> import jax, jax.numpy as jnp, jaxrq
        >>> f = lambda x, a: jnp.exp(x) - a * x
        >>> print(f"{jax.grad(lambda a: jaxrq.minimize(f, 0.0, args=(a,)).x)(4.0):.4f}")
        0.2500
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function, but is of type {type(f).__name__}.")
    optimizer = ahbb() if optimizer is None else optimizer
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an optax optimizer such as `jaxrq.ahbb()`, but is of type "
            f"{type(optimizer).__name__}. Pass further arguments of `f` as `args=`."
        )
    throw = static_flag(throw, "throw")
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    x0, rest = eqx.partition(x0, _is_number)
    if not jax.tree.leaves(x0):
        raise ValueError("`x0` holds no numbers.")
    args = args if isinstance(args, tuple) else (args,)
    # Python floats are data, which may change without compiling again. Ints may be sizes.
    f, args = jax.tree.map(
        lambda a: jnp.asarray(a) if type(a) in (float, complex) else a, (f, args)
    )
    x0 = jax.tree.map(jnp.asarray, x0)
    solution, diagnosis = _solve(opened(f), x0, rest, optimizer, args, has_aux, options)
    solution = raise_on_failure(solution, diagnosis, "minimize") if throw else solution
    return eqx.tree_at(lambda solution: solution.x, solution, eqx.combine(solution.x, rest))


# Not `run_compiled`, which would hide explicit mesh axes from f and replicate the leaves of x.
@as_stage
@jax.default_matmul_precision("highest")
def _solve(
    f: PyTree,
    x0: PyTree[Array],
    rest: PyTree,
    optimizer: optax.GradientTransformation,
    args: tuple,
    has_aux: bool,
    options: Options,
) -> tuple[MinimizeSolution, Diagnosis]:
    x0, method = _in_working_precision(x0), optax.with_extra_args_support(optimizer)

    def call(x: PyTree[Array]) -> tuple[Array, PyTree]:
        return _as_value_and_aux(closed(f)(eqx.combine(x, rest), *args), has_aux)

    projection = _projection_of(method, x0)
    objective = Objective(
        eqx.filter_closure_convert(functools.partial(at_full_precision, lambda x: call(x)[0]), x0),
        None if projection is None else eqx.filter_closure_convert(projection, x0),
    )
    tolerance = options.tolerance(scalar_dtype(x0), _DOUBLE_RTOL)
    max_steps = _DEFAULT_MAX_STEPS if options.max_steps is None else options.max_steps

    def iterate(x0: PyTree[Array]) -> tuple[GradientDescent, Iterate]:
        return descend(objective, method, as_vector(x0), tolerance, options, max_steps)

    # The iteration is never differentiated, in anything that it closes over.
    end, answer = stop_gradient(eqx.filter_closure_convert(iterate, x0))(stop_gradient(x0))
    diagnosis = Diagnosis.of([tolerance.failure(), *_failures(end)])
    x, value = with_derivative(objective, answer.x, answer.value, diagnosis.failed)
    solution = MinimizeSolution(
        x=as_pytree(x),
        value=value,
        aux=undefined_derivative(diagnosis.failed, call(as_pytree(x))[1]) if has_aux else None,
        num_evaluations=end.evaluations + int(has_aux),
        status=diagnosis.status,
        residual=answer.residual,
        num_steps=end.steps,
        history=end.history,
    )
    return solution, diagnosis


def _failures(end: GradientDescent) -> list[Failure]:
    last, at_start = end.current, ~end.finite & (end.steps == 0)
    only_gradient = all_finite(last.x) & jnp.isfinite(last.value) & ~all_finite(last.gradient)
    non_finite = [
        (at_start & ~all_finite(last.x), "`x0` holds NaN or inf."),
        (
            at_start & only_gradient,
            f"The gradient of `f` is NaN or inf at `x0`, though `f` is finite there. {_CAUSES}",
        ),
        (at_start, "`f` is NaN or inf at `x0`, or so steep there that its gradient overflows."),
        (
            (only_gradient | end.blocked) & ~end.done,
            f"The descent leads to where the gradient of `f` is NaN or inf, though `f` is finite. "
            f"{_CAUSES}",
        ),
        (
            ~end.finite,
            "The iteration reached a point where `f` is NaN or inf. Use an optimizer with a line "
            "search, or a smaller step.",
        ),
    ]
    return [
        *(Failure(happened, Status.non_finite, message) for happened, message in non_finite),
        *unconverged(
            ~end.done,
            ~end.stuck,
            remedy="Raise `max_steps`, `rtol` or `atol`. Check that `f` has a minimum, and scale "
            "it up if it is tiny.",
            cause="`f` may not be smooth there, may have no minimum, or may have a wrong gradient. "
            "Otherwise raise `rtol` or `atol`.",
        ),
    ]


def _is_number(leaf: object) -> bool:
    if not eqx.is_array_like(leaf):
        return False
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.number)


def _in_working_precision(x0: PyTree[Array]) -> PyTree[Array]:
    """Each leaf real or complex as it was, in the common precision of all."""
    like = jnp.zeros((), working_dtype(*jax.tree.leaves(x0)))
    return jax.tree.map(lambda a: a.astype((like if jnp.iscomplexobj(a) else like.real).dtype), x0)


def _as_value_and_aux(output: PyTree, has_aux: bool) -> tuple[Array, PyTree]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `f` must return a pair `(value, aux)`.")
    value, aux = output if has_aux else (output, None)
    if not eqx.is_array_like(value):
        raise TypeError("`f` must return a real scalar. To return more, pass `has_aux=True`.")
    value = jnp.asarray(value)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`f` must return a real scalar, but returned {jax.typeof(value)}.")
    return value, aux


def _projection_of(
    optimizer: optax.GradientTransformationExtraArgs, x0: PyTree[Array]
) -> Callable | None:
    if isinstance(optimizer.update, GradientMethod):
        return optimizer.update.projection

    def is_marker(node: PyTree) -> bool:
        return isinstance(node, ProjectionState)

    if any(map(is_marker, jax.tree.leaves(jax.eval_shape(optimizer.init, x0), is_leaf=is_marker))):
        raise ValueError(
            "`minimize` must see the projection to know what a minimum is. Pass an optimizer that "
            "has one as it is, not inside `optax.chain` or another wrapper."
        )
    return None
