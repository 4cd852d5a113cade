import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import classification
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR

import lsos_jax as lsos

X, Y = classification()


@jax.jit
def products(matrix, rows, x):
    def all_of(A):
        return A.matvec(x), A.matvec(x, True), A.rmatvec(A.matvec(x)), A.rmatvec(A.matvec(x), True)

    return all_of(matrix), all_of(matrix.take(rows)), matrix.take(rows).todense()


def assert_products(matrix, dense, rows):
    x = np.linspace(-1, 2, dense.shape[1])
    expected = [(A @ x, A**2 @ x, A @ x @ A, A @ x @ A**2) for A in (dense, dense[rows])]
    ours, theirs = (
        jax.tree.leaves(t) for t in (products(matrix, rows, x), (expected, dense[rows]))
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-10)


@settings(max_examples=12)
@given(st.integers(1, 300), st.integers(1, 200), st.sampled_from([0, 1, 8]), st.integers(0, 99))
def test_sparse_products_equal_dense_ones(num_rows, width, skew, seed):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(num_rows, width))
    dense *= rng.random(dense.shape) < 0.3 * rng.random((num_rows, 1)) ** skew
    matrix = lsos.dataset(scipy.sparse.csr_array(dense), np.zeros(num_rows)).features
    assert_products(matrix, dense, rng.integers(num_rows, size=20))


@pytest.mark.parametrize("length", [0, 3, 25])
def test_rows_of_one_length_over_several_blocks(length):
    dense = np.zeros((12_000, 80))
    dense[:, :length] = np.random.default_rng(0).normal(size=(12_000, length))
    for features in dense, scipy.sparse.csr_array(dense):
        assert_products(lsos.dataset(features, np.zeros(12_000)).features, dense, np.arange(9))


def test_one_long_row_costs_only_its_own_entries():
    dense = np.eye(2000)
    dense[7] = 1
    data = lsos.dataset(scipy.sparse.csr_array(dense), np.zeros(2000))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(data)) < 50 * np.count_nonzero(dense)
    assert_products(data.features, dense, np.array([7, 3, 7, 1999]))


def test_unsorted_and_duplicate_entries_are_summed_and_the_input_is_left_alone():
    values, columns = np.array([1.0, 2.0, 4.0, 8.0]), np.array([9, 0, 9, 1])
    csr = scipy.sparse.csr_matrix((values, columns, [0, 3, 3, 4]), (3, 10))
    expected = csr.toarray()
    padded = BCOO.from_scipy_sparse(csr).sum_duplicates(nse=6)
    for matrix in csr, csr.tocoo(), csr.tocsc(), padded, BCSR.fromdense(expected):
        np.testing.assert_array_equal(lsos.dataset(matrix, np.ones(3)).features.todense(), expected)
    assert csr.indices.tolist() == [9, 0, 9, 1]


def with_entry(array, value):
    array = array.copy()
    array[17] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((with_entry(X, np.nan), Y), "features: NaN or infinity.*row 17"),
        ((scipy.sparse.csr_array(with_entry(X, np.inf)), Y), "features: NaN or infinity.*row 17"),
        ((X, with_entry(Y, np.inf)), "targets: NaN or infinity.*row 17"),
        ((X, Y, with_entry(Y**2, -1)), "negative, but row 17"),
        ((X, Y, 0 * Y), "All weights are zero"),
        ((X, Y[:-1]), "Mismatched lengths.*60.*59"),
        ((X, Y, [1, 2]), "Mismatched lengths.*weights"),
        ((X[:0], Y[:0]), "no rows"),
        ((X[:, 0], Y), "reshape"),
        ((X * 1j, Y), "real numbers"),
        (([[1, 2], [3]], [1, 1]), "rectangular"),
        ((pd.DataFrame({"a": ["x", "y"]}), [1, 1]), "numbers"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lsos.dataset(*arguments)


@pytest.mark.parametrize("labels", [[1, 2, 1], [0, 1, 0], [-1, 1, -1], ["no", "yes", "no"]])
def test_binary_labels(labels):
    assert lsos.binary_labels(labels).tolist() == [-1, 1, -1]


@pytest.mark.parametrize("labels", [[1, 2, 3], [2, 2], [], [1, np.nan]])
def test_other_labels_are_refused(labels):
    with pytest.raises(ValueError, match=r"two classes|NaN"):
        lsos.binary_labels(labels)


@pytest.mark.parametrize("wrap", [np.asarray, lsos.lazy_rows])
def test_integers_beyond_32_bits_keep_their_values_in_a_dataset(wrap):
    big = np.array([3_000_000_000, -5_000_000_000, 1])
    with jax.enable_x64(False):
        data = lsos.dataset(wrap(big[:, None]), big[::-1], abs(big), offsets=2 * big)
        value = lsos.least_squares().value(np.ones(1, "f4"), data)
    assert value == pytest.approx(np.average((3.0 * big - big[::-1]) ** 2 / 2, weights=abs(big)))


def test_integers_that_would_wrap_in_any_loss_are_named():
    big, objective = np.array([3_000_000_000, 1]), lsos.finite_sum(lambda p, row: p * row["id"])
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"data\['id'\] has integers beyond 32 bits"):
            objective.value(1.0, {"id": big})
        with pytest.raises(ValueError, match="integers beyond 32 bits"):
            objective.value(1.0, {"id": lsos.lazy_rows(big)})
    assert objective.value(1.0, {"id": lsos.lazy_rows(big)}) == big.mean()
