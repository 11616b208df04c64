"""`eigsh` against closed forms and `scipy.linalg.eigh`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.flatten_util import ravel_pytree
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxrq
from tests.matrices import (
    as_function,
    as_shipped,
    forms,
    grid_laplacian,
    hermitian,
    laplacian_with_hubs,
)
from tests.spectra import KINDS, assert_eigenpairs, errors, mass_matrix, pencil, with_eigenvalues

N, K = 48, 4


def lowest(A, k=K, **options):
    return jaxrq.eigsh(A, k, which="SA", dense=False, **options)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("selection", "dtype", "extra"),
    [
        ("ends", np.float64, ""),
        ("ends", np.complex64, ""),
        ("LM", np.float64, ""),
        ("sigma", np.float64, ""),
        ("ends", np.complex128, "B preconditioner fixed"),
        ("LM", np.float32, "B"),
        ("sigma", np.float32, "B preconditioner"),
        ("sigma", np.complex128, "B fixed dense"),
        ("LM", np.float32, "dense"),
    ],
)
def test_every_spectrum_at_every_scale(selection, dtype, extra):
    @as_shipped
    def solve(A, **options):
        which = "SA" if selection == "ends" else "LM"
        return jaxrq.eigsh(A, K, which=which, dense="dense" in extra, throw=False, **options)

    for seed, kind in enumerate(3 * KINDS):
        rng = np.random.default_rng(seed)
        B = mass_matrix(rng, N, dtype) if "B" in extra else np.eye(N)
        A = (pencil(rng, kind, N, dtype, B) * 10.0 ** rng.choice([-12, 0, 12])).astype(dtype)
        B = (B * 10.0 ** rng.choice([-6, 6])).astype(dtype) if "B" in extra else B
        w = scipy.linalg.eigh(A, B, eigvals_only=True).astype(float)
        problem = {"B": B} if "B" in extra else {}
        if "fixed" in extra:
            problem["fixed"] = rng.permutation(N) < rng.choice([1, 20, N - K - 1, N - K])
        if selection == "sigma":
            problem["sigma"] = rng.choice(
                [rng.choice(w), rng.uniform(w[0], w[-1]), 2 * w[0] - w[-1]]
            )
        options = {}
        if "preconditioner" in extra:
            pole = problem.get("sigma", w[0]) - 1e-3 * (w[-1] - w[0])
            inverse = np.linalg.inv(A - np.float64(pole) * B)
            options["preconditioner"] = ((inverse + inverse.conj().T) / 2).astype(dtype)
        which = "SA" if selection == "ends" else "LM"
        sol = solve(A, **problem, **options)
        if sol.status == jaxrq.Status.imprecise:
            assert kind in ("decaying", "spike")
            assert np.finfo(dtype).eps * np.abs(w).max() > 1e-3 * np.abs(sol.eigenvalues).min()
        elif sol.success or kind != "decaying" or selection == "LM" or "dense" in extra:
            assert_eigenpairs(sol, A, which=which, **problem)
        else:  # Where eigenvalues crowd geometrically, no polynomial resolves them.
            assert str(sol.status) in ("max_steps_reached", "stagnated", "unverified")
            found = errors(sol, A, **problem)
            assert found["orthonormal"] <= 1
            assert found["ascending"] <= 1


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize("which", ["LM", "SM", "SA", "LA"])
def test_each_which(which):
    expected = {"LM": [-5, 4], "SM": [-1, 0.5], "SA": [-5, -2], "LA": [3, 4]}[which]
    w, V = jaxrq.eigsh(np.diag([3, -5, 0.5, 4, -1, -2]), 2, which=which)
    np.testing.assert_allclose(w, expected)
    assert V.shape == (6, 2)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("A", [[[2, 1], [1, 2]], [[2, 1j], [-1j, 2]]], ids=["integers", "complex"])
def test_the_smallest_size_with_k_equal_to_n(A, dense):
    np.testing.assert_allclose(jaxrq.eigsh(A, 2, dense=dense).eigenvalues, [1, 3])


def test_dirichlet_nodes():
    A = jaxrq.Tridiagonal(np.full(5, 200.0), np.full(4, -100.0))
    w, V = lowest(A, 1, fixed=[0, 4])
    np.testing.assert_allclose(w, 100 * (2 - 2**0.5))
    np.testing.assert_allclose(V[:, 0], [0, 0.5, 0.5**0.5, 0.5, 0], atol=1e-9)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("multiple", [0.0, -3.0])
def test_a_multiple_of_the_identity(multiple):
    A = multiple * np.eye(N)
    assert_eigenpairs(lowest(A), A, which="SA")


def test_a_large_shift_costs_only_its_own_rounding():
    A = np.round(1024 * hermitian(np.random.default_rng(0), N)) / 1024
    np.testing.assert_allclose(
        lowest(A + 1e9 * np.eye(N)).eigenvectors, lowest(A).eigenvectors, atol=1e-8
    )


def test_an_ill_conditioned_matrix():
    A = with_eigenvalues(np.random.default_rng(0), np.geomspace(1e-7, 1, N))
    assert_eigenpairs(lowest(A), A, which="SA")


def test_an_ill_conditioned_mass_matrix():
    rng = np.random.default_rng(0)
    A, B = mass_matrix(rng, 20), with_eigenvalues(rng, np.geomspace(1e-10, 1, 20))
    expected = 1 / scipy.linalg.eigh(B, A, eigvals_only=True)[:-4:-1]
    np.testing.assert_allclose(jaxrq.eigsh(A, 3, which="SA", B=B).eigenvalues, expected, rtol=1e-12)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("dense", [True, False])
def test_the_norm_of_a_graded_mass_matrix_excuses_no_error_in_its_light_modes(dense):
    A = (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)).astype(np.float32)
    B = np.diag(np.geomspace(1, 1e-6, N)).astype(np.float32)
    expected = scipy.linalg.eigh(A.astype(float), B.astype(float), eigvals_only=True)[-2:]
    np.testing.assert_allclose(jaxrq.eigsh(A, 2, B=B, dense=dense).eigenvalues, expected, rtol=1e-4)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("selection", [{"which": "SA"}, {"which": "LM"}, {"sigma": 0.1}])
def test_an_exact_start_that_misses_eigenvalues_is_not_taken(selection):
    rng = np.random.default_rng(0)
    A = with_eigenvalues(rng, np.r_[-2, -2, np.linspace(-1, 1, N - 2)])
    w, V = np.linalg.eigh(A)
    ranked = np.argsort(np.abs(w - 0.1)) if "sigma" in selection else np.argsort(-np.abs(w))
    ranked = np.arange(N) if selection == {"which": "SA"} else ranked
    solve = functools.partial(jaxrq.eigsh, A, K, dense=False, **selection)
    sol = solve(X0=V[:, ranked[1 : K + 1]])
    assert_eigenpairs(sol, A, **{"which": "LM"} | selection)
    assert solve(X0=sol.eigenvectors).num_steps == 0
    assert solve(X0=np.zeros((N, K))).success


def test_a_check_that_finds_more_than_the_steps_allow_is_no_success():
    A = np.diag(np.linspace(0, 1, N))
    sol = lowest(A, X0=np.eye(N)[:, 1 : K + 1], max_steps=0, throw=False)
    assert sol.status != jaxrq.Status.success


@pytest.mark.slow
def test_the_interior_of_a_long_band_matrix():
    n = 5000
    A = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    exact = 2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    for sigma in (0.0, 1.0, exact[1234]):
        expected = np.sort(exact[np.argsort(np.abs(exact - sigma))[:3]])
        np.testing.assert_allclose(jaxrq.eigsh(A, 3, sigma=sigma).eigenvalues, expected, atol=1e-13)


def test_a_shift_outside_the_spectrum_costs_no_more_than_an_end():
    A = with_eigenvalues(np.random.default_rng(0), np.geomspace(1e-3, 1, N))
    sol = jaxrq.eigsh(A, K, sigma=0.0, dense=False)
    assert_eigenpairs(sol, A, which="SA")
    assert sol.num_matvecs < 2 * lowest(A).num_matvecs


def test_edge_states_and_the_edges_of_a_wide_gap():
    n = 1000
    for weak, sigma in [(0.01, 0.0), (0.5, 1e-3), (0.5, 0.3), (0.5, 12.0)]:
        d, e = np.zeros(n), np.resize([weak, 1.0], n - 1)
        exact = scipy.linalg.eigvalsh_tridiagonal(d, e)
        w, _ = jaxrq.eigsh(jaxrq.Tridiagonal(d, e), 4, sigma=sigma)
        nearest = np.sort(np.abs(exact - sigma))[:4]
        np.testing.assert_allclose(np.sort(np.abs(w - sigma)), nearest, atol=1e-12)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("form_of_B", [as_function, jnp.asarray, None])
def test_a_wide_gap_by_products_alone(form_of_B, dtype):
    lines = [scipy.linalg.toeplitz(np.r_[4, 1, np.zeros(n - 2)]) for n in (15, 20)]
    B = form_of_B and np.kron(*lines).astype(dtype)  # The mass matrix of bilinear elements.
    for seed in range(6):
        A = pencil(np.random.default_rng(seed), "band gap", 300, dtype, B).astype(dtype)
        mass = form_of_B and form_of_B(B)
        sol = jaxrq.eigsh(as_function(A), 3, which="SM", B=mass, like=A[0], max_steps=100)
        assert_eigenpairs(sol, A, B=B, which="SM")


@pytest.mark.slow
def test_the_largest_lie_at_both_ends():
    for kind in ("outliers", "band gap", "symmetric"):
        for seed in range(50, 56):
            A = pencil(np.random.default_rng(seed), kind, 300, np.float32).astype(np.float32)
            sol = jaxrq.eigsh(as_function(A), 4, like=A[0], max_steps=20)
            assert_eigenpairs(sol, A, which="LM")


@pytest.mark.slow
def test_mixtures_do_not_win_where_the_search_has_left_the_far_edge_of_a_gap():
    side = 30
    hops = scipy.sparse.diags_array([-1.0, -1], offsets=[-1, 1], shape=(side, side))
    stagger = 0.5 * (-1.0) ** np.indices((side, side)).sum(axis=0).ravel()
    A = (scipy.sparse.kronsum(1.3 * hops, hops) + scipy.sparse.diags_array(stagger)).toarray()
    for sigma in (-0.05, 0.05, 0.1):
        target = {"which": "LM", "sigma": np.array(sigma)}
        sol = jaxrq.eigsh(as_function(A), 4, like=A[0], max_steps=40, **target)
        assert_eigenpairs(sol, A, **target)


@pytest.mark.slow
def test_the_hubs_of_a_graph_do_not_slow_its_normalised_cut():
    rng, n = np.random.default_rng(0), 1500
    L = laplacian_with_hubs(rng, n, 4, 1)
    D = scipy.sparse.diags_array(L.diagonal())
    sol = lowest(L, B=D)
    assert_eigenpairs(sol, L.toarray(), B=D.toarray(), which="SA")
    assert 3 * sol.num_steps < lowest(L, B=D, preconditioner=scipy.sparse.eye_array(n)).num_steps


def test_repeats_are_marked():
    sol = jaxrq.eigsh(np.diag([1.0, 2, 2, 2 + 1e-12, 0]), 4)
    np.testing.assert_array_equal(sol.repeated, [False, True, True, False])


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("form", ["csr", "bcoo", "lineax_sum", "closure"])
def test_other_forms(form):
    A = grid_laplacian(4).toarray()
    assert_eigenpairs(jaxrq.eigsh(forms(A)[form], 3, like=np.zeros(16)), A, which="LM")


@pytest.mark.slow
def test_the_top_of_a_network_hessian():
    model = eqx.nn.MLP(3, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    x = np.random.default_rng(0).standard_normal((20, 3))

    def loss(model, x):
        return jnp.mean((jax.vmap(model)(x) - 1) ** 2)

    arrays, rest = eqx.partition(model, eqx.is_array)
    flat, unravel = ravel_pytree(arrays)
    H = jax.jit(jax.hessian(lambda p: loss(eqx.combine(unravel(p), rest), x)))(flat)
    operator = jaxrq.hessian_operator(loss, model, x)
    w, V = jaxrq.eigsh(operator, 3, which="LA", dense=False)
    np.testing.assert_allclose(w, np.linalg.eigvalsh(H)[-3:])
    assert V.layers[0].weight.shape == (8, 3, 3)
    columns = jax.vmap(lambda v: ravel_pytree(v)[0], -1, -1)(V)
    np.testing.assert_allclose(H @ columns, np.asarray(columns) * np.asarray(w), atol=1e-9)
    assert jaxrq.grqi(operator, V).num_steps == 0


def test_a_function_of_a_pytree():
    def A(v):
        return {"a": 2 * v["a"], "b": v["b"] * jnp.array([[5.0, 1], [3, 4]], jnp.float32)}

    w, V = jaxrq.eigsh(A, 1, like={"a": jnp.float32(0), "b": jnp.zeros((2, 2), jnp.float32)})
    assert w.dtype == np.float32
    np.testing.assert_allclose(w, 5)
    np.testing.assert_allclose(V["b"][..., 0], [[1, 0], [0, 0]], atol=1e-6)


def test_lanes_are_independent_and_keep_their_own_history():
    rng = np.random.default_rng(0)
    easy, hard = (with_eigenvalues(rng, d) for d in (np.arange(N) > 3.0, np.geomspace(1e-6, 1, N)))
    lanes = np.stack([easy, hard, np.where(easy > 0.9, np.nan, easy), np.triu(hard)])
    sol = jax.vmap(lambda A: lowest(A, max_steps=40, history=True, throw=False))(lanes)
    assert str(sol.status) == "[success, success, non_finite, not_symmetric]"
    assert np.isnan(sol.eigenvalues[2:]).all()
    assert sol.num_steps[2] == 0 < sol.num_steps[0] < sol.num_steps[1]
    for lane in (0, 1):
        one = jax.tree.map(lambda x, lane=lane: x[lane], sol)
        assert_eigenpairs(one, lanes[lane], which="SA")
        np.testing.assert_array_equal(
            np.isnan(one.history.value), np.arange(41) > int(one.num_steps)
        )
        assert one.history.residual[one.num_steps] == one.residual
        assert one.history.value[one.num_steps] == pytest.approx(one.eigenvalues.sum())


def test_a_second_call_compiles_nothing(compilations):
    rng = np.random.default_rng(0)
    jaxrq.eigsh(as_function(hermitian(rng, 5)), 2, sigma=0.3, like=np.zeros(5), rtol=1e-8)
    compilations.clear()
    jaxrq.eigsh(as_function(hermitian(rng, 5)), 2, sigma=0.4, like=np.ones(5), rtol=1e-7)
    assert not compilations


def test_sharded_vectors_stay_sharded():
    mesh = jax.make_mesh(
        (4,), ("rows",), axis_types=(AxisType.Explicit,), devices=jax.devices("cpu")
    )
    d = jax.device_put(np.linspace(1, 2, 64), NamedSharding(mesh, PartitionSpec("rows")))
    with jax.set_mesh(mesh):
        w, V = lowest(jax.tree_util.Partial(jnp.multiply, d), 2, like=d, throw=False)
    np.testing.assert_allclose(w, [1, 1 + 1 / 63])
    assert V.sharding.spec[0] == "rows"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"M": np.eye(3)}, TypeError, "as `B`"),
        ({"tol": 1e-3}, TypeError, "as `rtol`"),
        ({"k": 4}, ValueError, "between 1 and the number of free entries, 3"),
        ({"k": 3, "fixed": [0]}, ValueError, "free entries, 2"),
        ({"k": 0}, ValueError, "`k` must be between"),
        ({"which": "BE"}, ValueError, "LM, SM, SA, LA"),
        ({"sigma": 1.0, "which": "SM"}, ValueError, "not with `which"),
        ({"sigma": 1j}, ValueError, "real scalar"),
        ({"A": lambda v: v}, ValueError, "`like`"),
        ({"B": np.eye(4)}, ValueError, "`B` has shape"),
        ({"X0": np.ones((2, 3))}, ValueError, "transpose"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxrq.eigsh(**{"A": np.eye(3), "k": 1} | arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": np.diag([1.0, -1, 1]), "A": np.diag([1.0, 2, -3])}, "`B` is not positive definite"),
        ({"B": np.diag([1.0, 0, 1]), "sigma": None}, "`B` is not positive definite"),
        ({"B": np.triu(np.ones((3, 3)))}, "`B` differs from its"),
        ({"A": np.diag([1, np.inf, 1])}, "`A` holds NaN or inf"),
        ({"sigma": np.nan}, "`sigma` is NaN"),
    ],
)
def test_bad_values_raise(changes, message):
    with pytest.raises(Exception, match=message):
        jaxrq.eigsh(**{"A": np.diag([1.0, 2, 3]), "k": 1, "B": np.eye(3), "sigma": 0.0} | changes)


def test_running_out_of_steps_leaves_ritz_pairs():
    A = with_eigenvalues(np.random.default_rng(0), np.geomspace(1e-3, 1, N))
    sol = lowest(A, max_steps=1, throw=False)
    V = np.asarray(sol.eigenvectors)
    assert sol.status == jaxrq.Status.max_steps_reached
    np.testing.assert_allclose(V.T @ A @ V, np.diag(sol.eigenvalues), atol=1e-14)


def test_a_shift_far_outside_the_spectrum_of_a_band_matrix():
    T = jaxrq.Tridiagonal(np.full(400, 2.0), -np.ones(399))
    exact = 2 - 2 * np.cos(np.pi * np.arange(1, 401) / 401)
    for sigma, expected in [(-50.0, exact[:3]), (-1e4, exact[:3]), (100.0, exact[-3:])]:
        np.testing.assert_allclose(jaxrq.eigsh(T, 3, sigma=sigma).eigenvalues, expected, rtol=1e-9)
