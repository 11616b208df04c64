"""`eigsh` and `grqi` on the null space of `C'`, against SciPy on a basis of that space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import Status
from tests.eigen.constrained.judge import (
    assert_constrained_pairs,
    null_space,
    redundant_columns,
    with_every_entry,
)
from tests.matrices import as_function, forms, grid_laplacian, hermitian, normal
from tests.spectra import KINDS, mass_matrix, pencil

N, M, K = 48, 10, 3
FORMS = {"array": jnp.asarray, "sparse": with_every_entry, "function": as_function}

CASES = [
    # method, which, the forms of A and of C, with B, with fixed, dtype
    ("dense", "SA", "array", "array", True, True, "c16"),
    ("iterate", "SA", "sparse", "array", False, True, "f8"),
    ("factorize", "SA", "sparse", "sparse", True, True, "f8"),
    ("dense", "LM", "function", "sparse", False, False, "f4"),
    ("dense", "sigma", "sparse", "array", True, False, "f4"),
    ("iterate", "LM", "array", "array", False, False, "c8"),
    ("iterate", "LA", "function", "sparse", False, True, "f8"),
    ("iterate", "LA", "function", "array", True, True, "f4"),
    ("iterate", "LM", "sparse", "sparse", True, False, "c16"),
    ("iterate", "sigma", "function", "array", False, True, "f8"),
    ("iterate", "SM", "array", "sparse", True, False, "f8"),
    ("factorize", "LA", "array", "array", False, True, "c16"),
    ("factorize", "SA", "sparse", "array", False, False, "f4"),
    ("factorize", "sigma", "sparse", "array", True, True, "f8"),
    ("factorize", "SM", "sparse", "sparse", False, False, "c8"),
]
FAILURES = {
    # The wanted eigenvalues, and the gaps between them, are below the rounding of the matrix.
    ("dense", "sigma", "f4", "spike"): Status.imprecise,
    ("iterate", "LA", "f4", "decaying"): Status.imprecise,
    ("iterate", "SM", "f8", "decaying"): Status.imprecise,
    ("factorize", "LA", "c16", "decaying"): Status.imprecise,
    ("factorize", "SM", "c8", "decaying"): Status.imprecise,
    ("factorize", "SM", "c8", "spike"): Status.imprecise,
    # No polynomial resolves so crowded an end.
    ("iterate", "SA", "f8", "decaying"): Status.max_steps_reached,
    # The rounding of the forces swamps so narrow a filter.
    ("iterate", "SA", "f8", "spike"): Status.max_steps_reached,
    ("iterate", "LA", "f8", "spike"): Status.max_steps_reached,
    ("iterate", "LM", "c8", "spike"): Status.max_steps_reached,
}


def problem(seed, kind, with_B, with_fixed, dtype):
    """The spectrum within the constraints is of this kind, and A is generic beyond them."""
    rng = np.random.default_rng(seed)
    C = redundant_columns(rng, N, M, dtype).astype(dtype)
    fixed = np.isin(np.arange(N), [0, 7, N - 1]) if with_fixed else None
    B, Z = mass_matrix(rng, N, dtype) if with_B else np.eye(N), null_space(C, fixed)
    inside = pencil(rng, kind, Z.shape[1], dtype, Z.conj().T @ B @ Z)
    outside = hermitian(rng, N, dtype) * np.linalg.norm(inside, 2) / N**0.5
    A = outside + Z @ (inside - Z.conj().T @ outside @ Z) @ Z.conj().T
    return ((A + A.conj().T) / 2).astype(dtype), B.astype(dtype) if with_B else None, C, fixed


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=[pytest.mark.slow] * (i > 1)) for i, x in enumerate(CASES)],
    ids=lambda case: "-".join(map(str, case)),
)
def test_every_spectrum(case):
    method, which, form, form_of_C, with_B, with_fixed, dtype = case
    for seed, kind in enumerate(KINDS):
        A, B, C, fixed = problem(seed, kind, with_B, with_fixed, dtype)
        target = {"which": which}
        if which == "sigma":
            target = {"which": "LM", "sigma": float(np.trace(A).real / N)}
        sol = jaxrq.eigsh(
            FORMS[form](A),
            K,
            B=None if B is None else FORMS[form](B),
            C=FORMS[form_of_C](C),
            fixed=fixed,
            method=method,
            throw=False,
            **{name: np.array(x) if name == "sigma" else x for name, x in target.items()},
        )
        assert sol.status == FAILURES.get((method, which, dtype, kind), Status.success), kind
        if sol.success:
            assert_constrained_pairs(sol, A, C, B=B, fixed=fixed, note=kind, **target)
            assert sol.proved == (method != "iterate")


@pytest.mark.slow
def test_null_modes_right_at_the_shift_under_a_sparse_C():
    for seed in range(100, 112):
        A, _, C, _ = problem(seed, "singular", False, False, "f8")
        sol = jaxrq.eigsh(
            with_every_entry(A), K, which="SM", C=with_every_entry(C), method="factorize"
        )
        assert_constrained_pairs(sol, A, C, which="SM", note=seed)


@pytest.mark.slow
def test_the_states_that_constraints_put_into_a_wide_gap():
    for seed in range(70, 76):
        rng = np.random.default_rng(seed)
        A, C = map(np.float32, (pencil(rng, "band gap", 400, "f4"), normal(rng, (400, 3))))
        sol = jaxrq.eigsh(as_function(A), 1, which="SM", C=C)
        assert_constrained_pairs(sol, A, C, which="SM", note=seed)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("form", "form_of_C", "method", "safeguard", "dtype"),
    [
        ("array", "array", None, True, "c16"),
        ("sparse", "sparse", "factorize", False, "f8"),
        ("function", "array", None, False, "f8"),
        ("function", "sparse", None, True, "f4"),
    ],
)
def test_grqi_refines_a_start_that_need_not_meet_the_constraints(
    form, form_of_C, method, safeguard, dtype
):
    for seed in range(4):
        A, B, C, fixed = problem(seed, "uniform", True, True, dtype)
        rng, Z = np.random.default_rng(seed), null_space(C, fixed)
        w, Y = scipy.linalg.eigh(Z.conj().T @ A @ Z, Z.conj().T @ B @ Z)
        chosen = [0, 11, 12]
        X0 = Z @ Y[:, chosen] + 1e-3 * normal(rng, (N, K), dtype) + C[:, :1] / np.abs(C[:, 0]).max()
        sol = jaxrq.grqi(
            FORMS[form](A),
            X0.astype(dtype) if fixed is None else np.where(fixed[:, None], 0, X0).astype(dtype),
            B=FORMS[form](B),
            C=FORMS[form_of_C](C),
            fixed=fixed,
            method=method,
            safeguard=safeguard,
        )
        assert_constrained_pairs(sol, A, C, B=B, fixed=fixed)
        assert_allclose(sol.eigenvalues, w[chosen], atol=1e-4)


def test_a_positive_spectrum_gets_no_zeros_from_the_constraints():
    A = np.diag([1.0, 2, 3, 4])
    sol = jaxrq.eigsh(A, 3, which="SA", C=[1, -1, 0, 0])
    assert_allclose(sol.eigenvalues, [1.5, 3, 4])
    assert_allclose(sol.constraint_multipliers, [[-(8**-0.5), 0, 0]], atol=1e-15)


def test_without_constraints_there_are_no_multipliers():
    for C in (None, np.zeros((4, 0)), scipy.sparse.csr_array((4, 0))):
        sol = jaxrq.eigsh(np.diag([1.0, 2, 3, 4]), 3, which="SA", C=C)
        assert sol.constraint_multipliers.shape == (0, 3)
        assert_allclose(sol.eigenvalues, [1, 2, 3])


@pytest.mark.slow
def test_every_form_of_A_and_of_C():
    rng = np.random.default_rng(0)
    A, C = hermitian(rng, 16), normal(rng, (16, 9))
    columns = [C.tolist(), scipy.sparse.csc_matrix(C), BCOO.fromdense(C), scipy.sparse.coo_array(C)]
    for i, operator in enumerate(forms(A).values()):
        assert_constrained_pairs(jaxrq.eigsh(operator, 2, C=columns[i % 4]), A, C, which="LM")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "iterate"])
def test_constraints_in_the_structure_of_a_pytree_give_the_excited_states(method):
    def loss(params):
        return jnp.sum(jnp.arange(1.0, 13).reshape(3, 4) * params["w"] ** 2) + 20 * params["b"] ** 2

    H = jaxrq.hessian_operator(loss, {"w": jnp.ones((3, 4)), "b": jnp.array(1.0)})
    top = jaxrq.eigsh(H, 2, which="LA").eigenvectors
    sol = jaxrq.eigsh(H, 2, which="LA", C=top, method=method)
    assert_allclose(sol.eigenvalues, [20, 22])
    assert sol.eigenvectors["w"].shape == (3, 4, 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "iterate", "factorize"])
@pytest.mark.parametrize("form_of_C", ["array", "sparse"])
def test_each_lane_has_its_own_rank_and_status(method, form_of_C):
    rng = np.random.default_rng(0)
    A, C = hermitian(rng, 12) + 9 * np.eye(12), normal(rng, (5, 12, 10))
    C[1], C[2, :, 9], C[3, 0, 0], C[4, :, 4:] = 0, C[2, :, 0], np.nan, C[4, :, :1]

    def solve(C):
        return jaxrq.eigsh(A, 3, which="SA", C=FORMS[form_of_C](C), method=method, throw=False)

    sol = jax.vmap(solve)(C)
    assert sol.status[0] == Status.invalid_input
    assert sol.status[3] == Status.non_finite
    for lane in (1, 2, 4):
        own = jax.tree.map(lambda x, lane=lane: x[lane], sol)
        assert_constrained_pairs(own, A, C[lane], which="SA", note=lane)


@pytest.mark.slow
def test_an_exact_inverse_stays_a_good_preconditioner_and_a_start_hides_nothing():
    A = grid_laplacian(18).toarray() + 1e-3 * np.eye(324)
    C = normal(np.random.default_rng(0), (324, 6)) + 1
    Z = null_space(C)
    X0 = np.c_[Z @ np.linalg.eigh(Z.T @ A @ Z)[1][:, 1:4], C[:, 0]]
    sol = jaxrq.eigsh(as_function(A), K, which="SA", C=C, X0=X0, preconditioner=np.linalg.inv(A))
    assert_constrained_pairs(sol, A, C, which="SA")
    assert sol.num_steps < 25


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "factorize"])
def test_a_graded_mass_matrix_in_single_precision(method):
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60)).toarray()
    B, C = np.diag(np.logspace(0, -6, 60)), np.ones((60, 1))
    Z = null_space(C)
    exact = scipy.linalg.eigh(Z.T @ A @ Z, Z.T @ B @ Z, eigvals_only=True)
    A, B, C = map(np.float32, (A, B, C))
    w, _ = jaxrq.eigsh(A, 3, which="SA", B=B, C=C, method=method)
    assert_allclose(w, exact[:3], rtol=1e-4)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("target", [{"which": "SA"}, {"sigma": 1.0}], ids=str)
@pytest.mark.parametrize(("form_of_C", "n"), [("array", 20), ("array", 200), ("sparse", N)])
def test_buckling_and_massless_unknowns(form_of_C, n, target):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, C = mass_matrix(rng, n), redundant_columns(rng, n, M)
        B = hermitian(rng, n) if seed % 4 else np.diag(1.0 * (np.arange(n) % 4 > 0))
        Z = null_space(C)
        inverses = scipy.linalg.eigvalsh(Z.T @ B @ Z, Z.T @ A @ Z)
        loads = 1 / inverses[np.abs(inverses) > 1e-12]
        loads = loads if "sigma" in target else loads[loads > 0]
        wanted = np.sort(loads[np.argsort(np.abs(loads - target.get("sigma", 0)))[:K]])
        sol = jaxrq.eigsh(A, K, B=B, C=FORMS[form_of_C](C), method="factorize", **target)
        assert sol.proved
        assert_allclose(sol.eigenvalues, wanted, rtol=1e-9)


@pytest.mark.parametrize(
    ("C", "message"),
    [
        (np.ones((2, 4)), "Pass its transpose"),
        (np.ones(3), r"shape \(4, m\)"),
        (scipy.sparse.csr_array(np.ones((9, 4))), "Pass its transpose"),
        (np.ones((4, 2, 2)), r"shape \(4, m\)"),
    ],
)
def test_a_misshapen_C_is_refused(C, message):
    with pytest.raises(ValueError, match=message):
        jaxrq.eigsh(np.eye(4), 1, C=C)


def test_a_large_factorisation_needs_the_pattern_of_C():
    A = jaxrq.as_operator(grid_laplacian(18))
    with pytest.raises(ValueError, match="sparse `C` whose indices are not traced"):
        jax.jit(lambda C: jaxrq.eigsh(A, 1, which="SA", C=C, method="factorize"))(
            BCOO.fromdense(np.eye(324, 9))
        )
