"""The published numbers of Zhou, Bai and Li, and their bounds."""

import functools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxrq
from jaxrq.gallery import chebyshev_nodes, constrained_problem
from tests.matrices import assert_global_minimum, generic_problem
from tests.oracle import krylov_minimisers, null_space_method, on_unit_sphere

EXAMPLE_3_1 = np.diag([1.0, 2, 3, 4, 5]), np.array([0.65, 1, 0.68, 1.13, -0.23]), 1.0
RADIUS = np.sqrt(1 - 0.9**2)


@functools.cache
def example(name):
    """The reduced form of a problem of section 5, the problem, and its answer."""
    d, g = chebyshev_nodes(1, 100 if name == "width 100" else 1000, 1000), np.ones(1000)
    if name == "nearly hard":
        d, g = np.append(chebyshev_nodes(2, 1000, 999), 1), np.exp(-5e-3 * np.arange(1, 1001))
    problem = constrained_problem(d, g)
    return np.asarray(d), g, problem, null_space_method(*problem)


@pytest.mark.slow(keep=0)
def test_example_3_1(any_solver):
    solution = jaxrq.crqopt(*EXAMPLE_3_1, solver=any_solver)
    assert solution.multiplier == pytest.approx(0.8333, abs=5e-5)
    assert_global_minimum(solution, *EXAMPLE_3_1)


def test_two_steps_of_the_quadratic_eigenproblem_on_example_3_1():
    solver = jaxrq.Lanczos(route="qep")
    solution = jaxrq.crqopt(*EXAMPLE_3_1, solver=solver, max_steps=2, throw=False)
    assert solution.multiplier == pytest.approx(1.1429, abs=5e-5)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("name", "multiplier", "condition"),
    [
        ("width 100", -42.6007, 3.2706),
        ("width 1000", -18.2629, 52.8613),
        ("nearly hard", 0.9845, 6.4466e4),
    ],
)
def test_multipliers_of_section_5(name, multiplier, condition, solver):
    d, _, problem, _ = example(name)
    solution = jaxrq.crqopt(*problem, solver=solver)
    found = float(solution.multiplier)
    assert found == pytest.approx(multiplier, abs=5e-5)
    assert (d.max() - found) / (d.min() - found) == pytest.approx(condition, rel=2e-5)
    assert not solution.hard_case


def test_the_construction_has_the_reduced_form_that_was_asked_for():
    d, g = np.array([3.0, 1, 2]), np.array([0.5, -1, 2])
    A, C, b = map(np.asarray, constrained_problem(d, g, num_constraints=2, zeta=0.6))
    null, n0 = scipy.linalg.null_space(C.T), np.linalg.lstsq(C.T, b)[0]
    eigenvalues, vectors = np.linalg.eigh(null.T @ A @ null)
    assert_allclose(eigenvalues, [1, 2, 3], rtol=1e-13)
    assert_allclose(np.abs(vectors.T @ null.T @ A @ n0), [1, 2, 0.5], rtol=1e-13)
    assert np.linalg.norm(n0) == pytest.approx(0.6, rel=1e-14)
    assert np.linalg.eigvalsh(A)[0] > -1e-13


@functools.cache
def errors_at_each_step(name, last):
    """Rows for the value, the vector and the multiplier, from iterates that `Lanczos` matches."""
    d, g, problem, exact = example(name)
    order = np.argsort(d)
    d, g = d[order], g[order] / RADIUS
    answer, multiplier = on_unit_sphere(d, g)
    iterates, multipliers = map(np.array, zip(*krylov_minimisers(d, g, last), strict=True))
    misses = RADIUS * (iterates - answer)
    values = misses**2 @ (d - multiplier)

    solver = jaxrq.Lanczos(certify=False, min_steps=last)
    ours = jaxrq.crqopt(*problem, solver=solver, max_steps=last, history=True, throw=False)
    assert_allclose(ours.history.value[1:] - exact.value, values, rtol=1e-6, atol=1e-11)
    distance = np.linalg.norm(ours.vector - exact.vector)
    assert distance == pytest.approx(np.linalg.norm(misses[-1]), rel=1e-3, abs=1e-12)
    return np.array([values, np.linalg.norm(misses, axis=1), np.abs(multipliers - multiplier)])


def bounds_at_each_step(name, last, **options):
    d, g, _, exact = example(name)
    arguments = d, exact.multiplier, RADIUS, np.linalg.norm(g)
    return np.array(jaxrq.bounds.lanczos_errors(np.arange(1, last + 1), *arguments, **options))


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(("name", "last"), [("width 100", 20), ("width 1000", 90)])
def test_the_bounds_hold_and_are_sharp_on_examples_5_1_and_5_2(name, last):
    errors, bounds = errors_at_each_step(name, last), bounds_at_each_step(name, last)
    assert np.all(errors <= bounds)
    # Over ten decades the first two follow the errors at a constant distance.
    assert errors[1, -1] < 1e-10 * errors[1, 0]
    excess = (bounds[:2] / errors[:2])[:, last // 4 :]
    assert np.all(np.ptp(np.log(excess), axis=1) < np.log(1.5))
    # The multiplier converges twice as fast as its bound: Remark 4.3.
    assert bounds[2, last // 2] > 1e4 * errors[2, last // 2]


@pytest.mark.slow
def test_only_the_second_bounds_give_the_rate_on_example_5_3():
    errors = errors_at_each_step("nearly hard", 300)
    first, second = (bounds_at_each_step("nearly hard", 300, nearly_hard=x) for x in (False, True))
    assert np.all(errors <= np.minimum(first, second))

    def decades(rows):
        return np.log10(rows[:2, 200] / rows[:2, -1])

    assert_allclose(decades(second), decades(errors), rtol=0.15)
    assert np.all(decades(first) < decades(errors) / 5)


def test_the_bounds_say_nothing_in_the_hard_case():
    assert np.isnan(jaxrq.bounds.lanczos_errors(3, [1.0, 2], 1.0, 1.0, 1.0)).all()
    with pytest.raises(ValueError, match="`eigenvalues` must be a vector"):
        jaxrq.bounds.lanczos_errors(3, np.eye(2), 0.0, 1.0, 1.0)


@pytest.mark.slow
def test_both_routes_take_the_same_steps():
    problem = example("width 1000")[2]
    secular, qep = (
        jaxrq.crqopt(*problem, solver=jaxrq.Lanczos(route=route), history=True, max_steps=200)
        for route in ("secular", "qep")
    )
    assert_allclose(qep.vector, secular.vector, atol=1e-10)
    assert_allclose(qep.history.value[:50], secular.history.value[:50], rtol=1e-12)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("route", ["secular", "qep"])
def test_the_stopping_rule_of_the_paper(route):
    A, C, b = generic_problem(np.random.default_rng(0), 200, 3)

    def run(**options):
        solver = jaxrq.Lanczos(route=route, stop_below=1e-4, certify=False, **options)
        return jaxrq.crqopt(A, C, b, solver=solver, max_steps=150, history=True, throw=False)

    late = run(min_steps=101, check_every=5)
    assert late.num_steps == 105
    first = 1 + np.argmax(late.history.normalised_residual[1:] < 1e-4)
    early = run()
    assert abs(int(early.num_steps) - int(first)) <= 1
    assert early.status == jaxrq.Status.stagnated


@pytest.mark.slow
def test_the_normalised_residual_bounds_that_of_the_quadratic_eigenproblem():
    """Example 5.4, with the residual of (3.27a) worked out in the reduced form."""
    d, g, problem, _ = example("width 1000")
    solver = jaxrq.Lanczos(route="qep", certify=False, min_steps=40)
    ours = jaxrq.crqopt(*problem, solver=solver, max_steps=40, history=True, throw=False)
    g = g / RADIUS
    basis = g[:, None] / np.linalg.norm(g)
    for step, (y, multiplier) in enumerate(krylov_minimisers(d, g, 40), 1):
        shifted = basis.T @ ((d - multiplier)[:, None] * basis)
        z = basis @ np.linalg.solve(shifted, y @ basis)
        residual = np.linalg.norm((d - multiplier) ** 2 * z - g * (g @ z)) / np.linalg.norm(z)
        residual /= (d.max() + abs(multiplier)) ** 2 + g @ g
        assert residual <= ours.history.normalised_residual[step] <= 20 * residual
        basis = np.linalg.qr(np.column_stack([basis, d * basis[:, -1]]))[0]
