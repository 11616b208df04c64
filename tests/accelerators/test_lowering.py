"""Every entry point lowers for CUDA and for TPU, with its gradient and at full precision."""

import inspect
import re

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import pytest

import jaxrq
from jaxrq import bounds
from tests.factor.patterns import grid
from tests.test_contract import SOLVERS, VECTOR


def on_an_array(solve):
    return lambda d: solve(d[:16].reshape(4, 4), VECTOR.astype(d.dtype), throw=False)[1]


def bands(d, count=2):
    return jaxrq.Banded(jnp.stack(count * [d]))


def function(d):
    """A product at the default precision, as callers write it."""
    return lambda v: jnp.outer(d, d) @ v


def block(d):
    return d.reshape(-1, 3)


def gram(rows):
    """Formed outside any solver, so at a precision that the caller has to set."""
    return jnp.matmul(rows, rows.T, precision="highest")


def network(x, d):
    return jnp.sum(jnp.tanh(jnp.outer(d, d) @ x) ** 2)


class Subclass(jaxrq.Operator):
    d: jax.Array

    def mv(self, x):
        return function(self.d)(x)


def crqopt(solver):
    return lambda d: jaxrq.crqopt(function(d), d, 0.6, solver=solver, throw=False).vector


def lineax_operator(d):
    product = jax.jit(lambda v: jnp.convolve(function(d)(v), d[:3], "same"))
    return lineax.FunctionLinearOperator(product, jax.ShapeDtypeStruct(d.shape, d.dtype))


def one_step(optimizer):
    def f(x):
        return jnp.sum(jnp.cosh(x))

    def step(d):
        arguments = {"value": f(d), "grad": jnp.sinh(d), "value_fn": f}
        method = optax.with_extra_args_support(optimizer)
        return method.update(jnp.sinh(d), method.init(d), d, **arguments)[0]

    return step


QUOTIENTS = [f"{name}_quotient" for name in ("rayleigh", "residual", "harmonic", "homogeneous")]


def quotients(d):
    scalars = [getattr(jaxrq, name)(function(d), d, B=Subclass(d)) for name in QUOTIENTS]
    pair = jaxrq.homogeneous_pair(function(d), d)
    return scalars, jaxrq.chordal_distance(pair, d), jaxrq.eigenvector_function(function(d), d)


def error_bounds(d):
    estimates = bounds.eigenvalue_error, bounds.inverse_eigenvalue_error, bounds.chordal_error
    return [estimate(function(d), d, d[0]) for estimate in estimates]


BATCH = jaxrq.sparse_batch([grid(17, 17), grid(20, 15)])

# Each takes 300 numbers, and is named for the functions that it reaches.
ENTRY_POINTS = {
    "crqopt, function": crqopt(None),
    "eigsh, subclass": lambda d: jaxrq.eigsh(Subclass(d), 2, like=d, throw=False).eigenvectors,
    "grqi, array": on_an_array(SOLVERS["grqi"]),
    "constrained_cut": on_an_array(SOLVERS["constrained_cut"]),
    "svds": lambda d: jaxrq.svds(block(d), 2, throw=False).U,
    "sparse_batch": lambda d: jax.vmap(
        lambda A: jaxrq.factorize(A, throw=False).solve(np.ones(512))
    )(BATCH.with_values(d[0] * BATCH.values.astype(d.dtype))),
    "grqi_step": lambda d: jaxrq.grqi_step(function(d), d, throw=False),
    "real_eigenpair, function": lambda d: (
        jaxrq.real_eigenpair(function(d), d, throw=False).eigenvector
    ),
    "minimize, network": lambda d: jaxrq.minimize(network, d, args=(d,), throw=False).x,
    "factorize": lambda d: jaxrq.factorize(bands(d, 3), throw=False).solve(d),
    "count_eigenvalues": lambda d: (
        d * jaxrq.count_eigenvalues(bands(d), 0, 1, throw=False).astype(d.dtype)
    ),
    "segment, defaults": lambda d: (
        jaxrq.segment(
            d.reshape(20, 15), np.eye(20, 15, 1) + 2 * np.eye(20, 15, -9), throw=False
        ).scores
    ),
    "bounds": error_bounds,
    ", ".join([*QUOTIENTS, "homogeneous_pair, chordal_distance, eigenvector_function"]): quotients,
    "matrix_quotient, trace_quotient": lambda d: [
        quotient(function(d[:100]), block(d))
        for quotient in (jaxrq.matrix_quotient, jaxrq.trace_quotient)
    ],
    "principal_angles, subspace_distance, squared_chordal_distance": lambda d: [
        measure(block(d), block(d**2))
        for measure in (
            jaxrq.principal_angles,
            jaxrq.subspace_distance,
            jaxrq.squared_chordal_distance,
        )
    ],
    "trust_region, hessian_operator, as_operator, lineax": lambda d: (
        jaxrq.trust_region(
            jaxrq.hessian_operator(network, d, d),
            d,
            1.0,
            B=jaxrq.as_operator(lineax_operator(d)),
            preconditioner=function(d),
            throw=False,
        ).step
    ),
}
OTHER_PATHS = {name: on_an_array(solve) for name, solve in SOLVERS.items()} | {
    "crqopt, banded": lambda d: jaxrq.crqopt(bands(d), d, 0.6, throw=False).vector,
    "crqopt, qep": crqopt(jaxrq.Lanczos(route="qep")),
    "crqopt, dense": crqopt(jaxrq.Dense()),
    "crqopt, power": crqopt(jaxrq.ProjectedPower()),
    "crqopt, dual": crqopt(jaxrq.EigenvalueDual()),
    "trust_region, B": lambda d: jaxrq.trust_region(bands(d), d, 1.0, B=bands(d), throw=False).step,
    "eigsh, banded": lambda d: jaxrq.eigsh(bands(d, 3), 2, which="SA", throw=False).basis,
    "eigsh, sigma": lambda d: jaxrq.eigsh(bands(d, 3), 2, sigma=1.0, B=bands(d), throw=False).basis,
    "eigsh, C": lambda d: jaxrq.eigsh(bands(d, 3), 2, which="SA", C=d, throw=False).basis,
    "eigsh, dense C": lambda d: jaxrq.eigsh(gram(block(d)), C=block(d), throw=False).basis,
    "grqi, tridiagonal": lambda d: jaxrq.grqi(bands(d), d, throw=False).eigenvectors,
}
PATHS = OTHER_PATHS | ENTRY_POINTS
PLAIN = "abb", "ahbb", "bb1", "bb2", "hbb", "hbb_adam", "scale_by_hbb_adam"
OPTIMIZERS = {name: getattr(jaxrq, name)() for name in PLAIN} | {
    "scale_by_bb": jaxrq.scale_by_bb("bb1"),
    "scale_by_nonmonotone_linesearch": jaxrq.scale_by_nonmonotone_linesearch(),
}


def rough_products(program):
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", program)
    return [line for line in products if line.count("HIGHEST") < 2]


def assert_lowers(function, argument):
    compiled = jax.jit(function)
    for platform in ("cuda", "tpu"):
        program = jax.export.export(compiled, platforms=[platform])(argument).mlir_module()
        assert not re.search(r"custom_call @\w*(callback|lapack)", program)
        assert not rough_products(program)
        if platform == "tpu":
            assert not re.findall(r"bitcast_convert.*[<x]f64>", program)


def test_products_at_the_default_precision_are_noticed():
    d = np.ones(300)
    assert len(rough_products(jax.jit(lambda d: lineax_operator(d).mv(d)).lower(d).as_text())) == 2


@pytest.mark.parametrize(
    "solve",
    [
        lambda A: jaxrq.as_operator(A) @ A[0],
        lambda A: (
            jaxrq.crqopt(lambda v: A @ v, A[0], 0.1, solver=jaxrq.Lanczos(), throw=False).vector
        ),
        lambda A: jaxrq.minimize(lambda x: jnp.sum(jnp.cosh(A @ x)), A[0], throw=False).x,
    ],
    ids=["array", "function", "objective"],
)
def test_a_cpu_multiplies_by_a_vector_at_its_default_precision_which_is_the_fast_one(solve):
    exported = jax.export.export(jax.jit(solve), platforms=["cpu"])
    program = exported(np.eye(300)).mlir_module()
    products = re.findall(r"dot_general.*\(tensor<300x300xf64>, tensor<300xf64>\)", program)
    assert products
    assert not any("HIGHEST" in line for line in products)


def test_no_public_function_is_left_out():
    covered = {word for name in ENTRY_POINTS for word in name.split(", ")} | set(OPTIMIZERS)
    public = {name for name in jaxrq.__all__ if inspect.isfunction(getattr(jaxrq, name))}
    assert public - {"migrate_state"} <= covered  # That one computes nothing.


def with_gradient(name):
    return jax.value_and_grad(lambda d: sum(jnp.sum(x**3) for x in jax.tree.leaves(PATHS[name](d))))


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_entry_point_with_its_gradient_under_vmap(name):
    assert_lowers(jax.vmap(with_gradient(name)), np.ones((2, 300)))


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_PATHS)
def test_another_path_with_its_gradient_under_vmap(name):
    assert_lowers(jax.vmap(with_gradient(name)), np.ones((2, 300)))


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_one_solve_with_its_gradient_in_float32(name):
    assert_lowers(with_gradient(name), np.ones(300, np.float32))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_under_vmap(name):
    assert_lowers(jax.vmap(one_step(OPTIMIZERS[name])), np.ones((2, 300)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kernels"),
    [
        ("crqopt, dense", ["cusolver_sytrd", "cusparse_gtsv2"]),
        ("grqi", ["cusolver_sytrd", "cusparse_gtsv2"]),
        ("grqi, tridiagonal", ["cusparse_gtsv2"]),
    ],
)
def test_a_gpu_gets_its_own_kernels(name, kernels):
    program = jax.export.export(jax.jit(PATHS[name]), platforms=["cuda"])(np.ones(300))
    assert all(kernel in program.mlir_module() for kernel in kernels)
