"""Cuts of graphs."""

import itertools

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import Status
from tests.cuts.reference import graded_scores, indicator
from tests.matrices import as_shipped, forms, grid_laplacian
from tests.test_lapack_order import compiled_for_cpu, unordered_calls

PATH = np.diag([2, 0.1, 2], 1) + np.diag([2, 0.1, 2], -1)
ENDS = np.array([1, 0, 0, 2])


def communities(rng, count, size=8):
    """Dense groups with weak ties, the group of each node, and two labels in each group."""
    groups = np.repeat(np.arange(1, count + 1), size)
    W = rng.uniform(size=2 * groups.shape) * np.where(groups[:, None] == groups[None], 1, 0.05)
    return W + W.T, groups, groups * (np.arange(len(groups)) % size < 2)


def test_degrees_are_scaled_the_right_way():
    cut = jaxrq.constrained_cut(PATH, ENDS, balance="labels")
    assert_allclose(cut.indicator, np.array([1, 1, -1, -1]) / np.sqrt(8.2), rtol=1e-12)
    assert_allclose(cut.scores, [[1, 0], [1, 0], [0, 1], [0, 1]], atol=1e-12)
    assert cut.value == pytest.approx(0.4 / 8.2, rel=1e-12)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("balance", ["estimated", "labels"])
def test_the_karate_club(balance):
    club = networkx.karate_club_graph()
    labels = np.zeros(34, int)
    labels[[0, 33]] = 1, 2
    cut = jaxrq.constrained_cut(networkx.to_scipy_sparse_array(club), labels, balance=balance)
    sides = [1 if club.nodes[i]["club"] == "Mr. Hi" else 2 for i in range(34)]
    # Zachary's own model, too, misses only the ninth member.
    assert np.flatnonzero(np.asarray(cut.labels) != sides).tolist() == [8]


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("form", ["numpy", "csr", "closure"])
def test_three_classes_against_the_dense_model(form):
    W, groups, labels = communities(np.random.default_rng(0), 3)
    cut = jaxrq.constrained_cut(forms(W)[form], labels, balance="labels", history=True)
    expected = np.stack([indicator(W, labels, k) for k in (1, 2, 3)], -1)
    assert_allclose(cut.indicator, expected, atol=1e-12)
    assert np.array_equal(cut.labels, groups)
    assert cut.history.value[cut.num_steps] == cut.value


def test_estimated_volumes_are_not_misled_by_the_number_of_labels():
    W, groups, labels = communities(np.random.default_rng(1), 2, 20)
    labels[:14] = 1
    cut = jaxrq.constrained_cut(W.astype(np.float32), labels)
    assert cut.scores.dtype == np.float32
    assert np.array_equal(cut.labels, groups)
    x, degrees = np.asarray(cut.indicator), W.sum(1)
    assert_allclose([degrees @ x**2, degrees @ x], [1, 0], atol=1e-4)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("balance", ["estimated", "labels"])
def test_nodes_that_no_label_reaches_are_left_out(balance):
    W, labels = scipy.linalg.block_diag(PATH, 0, 1 - np.eye(3)), np.append(ENDS, [0, 0, 0, 0])

    def indicator_of(t):
        cut = jaxrq.constrained_cut(t * W, labels, balance=balance)
        return cut.indicator, cut

    slopes, cut = jax.jit(jax.jacrev(indicator_of, has_aux=True))(1.0)
    assert cut.labels.tolist() == [1, 1, 2, 2, 1, 1, 1, 1]
    assert_allclose(cut.indicator, np.array([1, 1, -1, -1, 0, 0, 0, 0]) / np.sqrt(8.2), atol=1e-12)
    assert np.all(cut.scores[4:] == 0.5)
    assert_allclose(slopes, -cut.indicator / 2, atol=1e-12)


@pytest.mark.parametrize("balance", ["estimated", "labels"])
def test_labels_that_leave_no_room(balance):
    for labels in ([1, 1, 2, 2], [1, 0, 2, 2], [1, 1, 0, 2]):
        assert jaxrq.constrained_cut(PATH, labels, balance=balance).labels.tolist() == [1, 1, 2, 2]
    lonely = scipy.linalg.block_diag(1 - np.eye(3), 0)
    for labels, expected in [(ENDS, [1, 1, 1, 2]), ([2, 0, 0, 1], [2, 2, 2, 1])]:
        assert jaxrq.constrained_cut(lonely, labels, balance=balance).labels.tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize("preconditioned", [False, True])
def test_a_large_sparse_graph(preconditioned):
    W = -scipy.sparse.triu(grid_laplacian(20), 1).tocoo()
    W.data[(W.row < 140) & (W.col >= 140)] = 0.01
    W, labels = W + W.T, np.zeros(400, int)
    labels[[10, 390]] = 1, 2
    M = np.linalg.inv(np.diag(W.sum(1) + 1e3 * labels) - W) if preconditioned else None
    cut = jaxrq.constrained_cut(W, labels, preconditioner=M)
    assert np.array_equal(cut.labels, 1 + (np.arange(400) >= 140))
    assert not preconditioned or cut.num_steps < 20


@pytest.mark.parametrize(
    ("W", "labels", "message"),
    [
        (PATH - 1e-9 * np.eye(4)[::-1], ENDS, "negative weights"),
        (np.triu(PATH), ENDS, "`W` differs from its"),
        (PATH * np.nan, ENDS, "`W` holds NaN"),
        (PATH * 1j, ENDS, "real affinities"),
        (PATH, [1, 0, 0, 1], "nothing as class 2"),
        (PATH, [1, 0, 0, 3], "nothing as class 2"),
        (PATH, [1, 0, -1, 2], "not negative"),
        (PATH, [1, 0, 0.5, 2], "whole numbers"),
        (PATH, ENDS > 0, "whole numbers"),
        (PATH, [1, 0, 2], "one entry for each node"),
        (PATH[:3], ENDS, "`W` must be a square matrix"),
    ],
)
def test_bad_input_is_named(W, labels, message):
    with pytest.raises(Exception, match=message):
        jaxrq.constrained_cut(W, labels)


def test_bad_lanes_spoil_neither_the_others_nor_a_masked_gradient():
    W = np.stack([PATH, PATH, PATH, PATH * np.nan, -PATH])
    labels = np.array([ENDS, [1, 0, 0, 1], [1, 0, 3, 2], ENDS, ENDS])

    def loss(W, labels):
        cut = jaxrq.constrained_cut(W, labels, throw=False)
        return jnp.where(cut.success, cut.value + cut.indicator[1], 0), cut

    program = compiled_for_cpu(jax.vmap(jax.grad(loss, has_aux=True)), W, labels)
    assert not unordered_calls(program.as_text())
    gradients, cuts = program(W, labels)
    invalid = Status.invalid_input
    assert list(map(int, cuts.status.code)) == [0, invalid, invalid, Status.non_finite, invalid]
    assert cuts.labels.tolist() == [[1, 1, 2, 2]] + 4 * [[0, 0, 0, 0]]
    assert np.abs(gradients[0]).max() > 0.1
    assert np.all(gradients[1:] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_derivatives_at_second_order(classes):
    rng = np.random.default_rng(2)
    W, _, labels = communities(rng, classes, 4)
    direction, weights = rng.normal(size=W.shape), rng.normal(size=(len(W), classes))

    def loss(t):
        cut = jaxrq.constrained_cut(W + 0.3 + t * (direction + direction.T), labels, throw=False)
        return jnp.sum(weights * cut.scores) + jnp.sum(cut.indicator**3) + cut.value

    def slope(t):
        value, gradient = jax.value_and_grad(loss)(t)
        return gradient, value

    derivatives = jax.jit(jax.value_and_grad(slope, has_aux=True))
    ((first, _), second), (ahead, _), (behind, _) = map(derivatives, (0.0, 1e-5, -1e-5))
    assert_allclose([second, first], np.subtract(ahead, behind) / 2e-5, rtol=1e-5)


def path(weights):
    return np.float32(np.diag(weights, 1) + np.diag(weights, -1))


def test_a_weakly_tied_part_gets_its_class_or_none():
    for exponent in range(1, 12):
        cut = jaxrq.constrained_cut(path([1, 10.0**-exponent, 1, 0.1]), [0, 0, 2, 0, 1])
        undecided = np.all(cut.scores[:2] == 0.5) and exponent > 4
        assert undecided or cut.labels[:2].tolist() == [2, 2]
        assert cut.labels[2:].tolist() == [2, 2, 1]


def test_weights_of_any_sizes_and_heavy_self_loops():
    for weights in itertools.permutations([1, 1e-2, 1e-4, 1e-6]):
        expected = 1 + (np.arange(5) > np.argmin(weights))
        assert np.array_equal(
            jaxrq.constrained_cut(path(weights), [1, 0, 0, 0, 2]).labels, expected
        )
    for loop in np.float32([1e3, 1e9]):
        W = path([1, 0.01, 1, 1]) + loop * np.eye(5, dtype=np.float32)
        assert jaxrq.constrained_cut(W, [1, 0, 0, 0, 2]).labels.tolist() == [1, 1, 2, 2, 2]


def graded(size, decades, shape):
    """A strip with a weak middle, whose degrees fall steadily or in two steps, and its labels."""
    rng, places = np.random.default_rng(0), np.arange(size)
    side = places >= size // 2
    W = sum(np.diag(rng.uniform(0.5, 1, size - k), k) for k in (1, 3))
    W *= np.where(side[:, None] == side[None], 1, 0.01)
    depths = places / size if shape == "slope" else places % (size // 2) > size // 3
    scales, labels = 10 ** (-decades / 2 * depths), np.zeros(size, int)
    labels[:2], labels[size // 2 + 1 : size // 2 + 3] = 1, 2
    return np.float32(scales[:, None] * (W + W.T) * scales[None]), labels


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("size", [40, 300])
@pytest.mark.parametrize("balance", ["estimated", "labels"])
def test_nodes_of_tiny_degree_are_right_in_single_precision(size, balance):
    for decades, shape in itertools.product((4, 8, 12, 20), ("slope", "steps")):
        W, labels = graded(size, decades, shape)
        cut = jaxrq.constrained_cut(W, labels, balance=balance, throw=False)
        # With under `8 eps` of the labelled volume in one class, the other's scores round to 1/2.
        share = W[labels == 2].sum() / W[labels > 0].sum()
        lopsided = balance == "labels" and share < 8 * np.finfo(np.float32).eps
        assert cut.status == (Status.stagnated if lopsided else Status.success)
        if lopsided and decades == 20:
            continue
        expected = graded_scores(W.astype(float), labels, balance)
        assert_allclose(cut.scores[:, 0], expected, atol=1e-3)


@pytest.mark.slow
def test_a_gradient_through_a_scan_with_all_optimisations():
    W, _, labels = communities(np.random.default_rng(3), 2, 40)

    def loss(W):
        return jnp.sum(jaxrq.constrained_cut(W, labels).scores[:, 0] ** 2)

    gradients = as_shipped(jax.grad(lambda W: jax.lax.map(loss, W).sum()))(np.stack([W, 2 * W]))
    assert_allclose(gradients[0], 2 * gradients[1], atol=1e-12, equal_nan=False)
