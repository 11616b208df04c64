"""Which iterative method `eigsh` runs, from what start, and for how long."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core import blocks, vectors
from .._core.blocks import Block
from .._linalg.cg import probe_curvature
from .chebyshev import Chebyshev
from .eigenproblem import Eigenproblem
from .lobpcg import LOBPCG, ShiftInvert
from .method import Method, Task
from .outcome import Controls, Outcome
from .resolvent import band_resolvent
from .search import search
from .target import Target

_LEAST_GUARDS = 4


def default_max_steps(problem: Eigenproblem) -> int:
    # A step of LOBPCG takes three block products, and one of the filter up to thousands.
    return 300 if isinstance(_method_for_ends(problem), Chebyshev) else 10_000


def solve_iteratively(
    problem: Eigenproblem,
    target: Target,
    k: int,
    X0: Block | None,
    controls: Controls,
    key: PRNGKeyArray,
) -> Outcome:
    start_key, probe_key, key = jax.random.split(key, 3)
    filtered = isinstance(_method_for_ends(problem), Chebyshev)
    single = problem.A.in_single() if filtered else None
    task = Task(problem, target, k, band_resolvent(problem), single)
    start = _start(task, X0, start_key)
    if target.kind != "near":
        return search(task, _method_for_ends(problem), start, controls, key)
    if problem.preconditioner is not None or task.resolvent is not None:
        return search(task, ShiftInvert(), start, controls, key)

    # Without a good inverse, an end of the spectrum is far cheaper to reach than its interior.
    probe, centre = problem.random(probe_key, 1), target.parameter
    sign = jnp.copysign(jnp.ones_like(centre), vectors.inner(probe, problem.shifted(centre, probe)))
    shift = (
        centre
        - sign
        * problem.excusable_rounding(jnp.abs(centre)[None] * problem.norm_of_B)[0]
        / 4
        / problem.norm_of_B
    )
    outside = probe_curvature(
        lambda x: vectors.scale(sign, problem.shifted(shift, x)),
        probe,
        inner=vectors.inner,
        precondition=None,
        active=controls.active,
        max_steps=problem.krylov_steps,
    )

    def run(task: Task, method: Method, chosen: Bool[Array, ""]) -> Outcome:
        return search(task, method, start, controls._replace(active=controls.active & chosen), key)

    outcome = vectors.select(
        outside.definite,
        run(task._replace(target=Target("end", sign)), _method_for_ends(problem), outside.definite),
        run(task, ShiftInvert(), ~outside.definite),
    )
    log = outcome.log._replace(num_matvecs=outcome.log.num_matvecs + outside.steps + 1)
    return outcome._replace(log=log)


def _method_for_ends(problem: Eigenproblem) -> Method:
    return Chebyshev() if problem.B is None and problem.preconditioner is None else LOBPCG()


def _start(task: Task, X0: Block | None, key: PRNGKeyArray) -> Block:
    """The given columns, and random ones up to the width of the block."""
    problem, given = task.problem, 0 if X0 is None else blocks.width(X0)
    width = max(task.k + max(_LEAST_GUARDS, task.k // 2), given + 2)
    if task.single is not None and task.target.kind != "near":
        # Columns that fill a vector register cost next to nothing.
        width += -width % 8
    width = min(width, problem.space.size)
    start = problem.random(key, width)
    if X0 is None:
        return start
    given = min(given, width)
    X0, spare = (blocks.columns(X, slice(given)) for X in (X0, start))
    X0 = blocks.select_columns(blocks.peaks(X0) > 0, X0, spare)
    return blocks.join(X0, blocks.columns(start, slice(given, None)))
