import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import classification, drawn, take_steps
from hypothesis import given
from hypothesis import strategies as st

import lsos_jax as lsos
from lsos_jax._core.random import deal_rows, draw_rows, mix, shuffle


def permutations(size, count):
    seeds = mix(0, jnp.arange(count))
    return np.asarray(jax.vmap(lambda seed: shuffle(seed, jnp.arange(size), size))(seeds))


@given(st.integers(1, 5000) | st.sampled_from([1, 2, 3, 255, 256, 257]), st.integers(0, 2**32 - 1))
def test_a_shuffle_is_a_bijection(size, seed):
    rows = shuffle(np.uint32(seed), jnp.arange(size), size)
    np.testing.assert_array_equal(np.sort(rows), np.arange(size))


@pytest.mark.parametrize("size", [3, 7, 16, 31, 100])
def test_two_positions_get_a_uniform_pair_of_rows(size):
    rows = permutations(size, 20 * size**2)
    for other in 1, size // 2 + 1:
        counts = np.bincount(rows[:, 0] * size + rows[:, other], minlength=size**2)
        assert scipy.stats.chisquare(counts[~np.eye(size, dtype=bool).ravel()]).pvalue > 1e-4


@pytest.mark.parametrize("batch", [128, 129, 157, 181])
def test_batches_of_sorted_rows_vary_like_those_of_a_true_permutation(batch):
    """The sizes run from one power of two to just below the next."""
    size = batch**2
    means = permutations(size, 60).reshape(-1, batch).mean(axis=1)
    expected = (size**2 - 1) / 12 / batch * (size - batch) / (size - 1)
    assert 0.93 < means.var() / expected < 1.07


def test_a_single_row_is_uniform():
    rows = jax.vmap(lambda seed: draw_rows(seed, 1, 13))(mix(0, jnp.arange(5000)))
    assert scipy.stats.chisquare(np.bincount(rows.ravel())).pvalue > 1e-4


@pytest.mark.parametrize("new_keys", [True, False])
def test_each_epoch_is_a_new_partition(new_keys):
    data, solver = lsos.dataset(*classification(53)), lsos.lsos_bfgs(lsos.logistic(1.0))
    _, infos = take_steps(solver, np.zeros(5), data, 21, new_keys=new_keys)
    epochs = [drawn(rows) for rows in infos.batch.reshape(3, 7, 8)]
    for rows in epochs:
        np.testing.assert_array_equal(np.sort(rows), np.arange(53))
    assert len({tuple(rows) for rows in epochs}) == 3
    assert [len(set(drawn(rows))) for rows in infos.hessian_batch[8:11]] == [0, 24, 0]


@given(st.integers(1, 20), st.integers(0, 50), st.integers(0, 2**32 - 1))
def test_dealt_batches_are_a_partition_with_sizes_that_no_seed_changes(count, extra, seed):
    size = count + extra
    deal = jax.jit(jax.vmap(lambda batch: deal_rows(np.uint32(seed), batch, count, size)))
    rows = np.asarray(deal(jnp.arange(count, dtype=jnp.int32)))
    np.testing.assert_array_equal(np.sort(drawn(rows)), np.arange(size))
    assert list((rows >= 0).sum(axis=1)) == list(map(len, np.array_split(range(size), count)))


def test_dealt_batches_do_not_follow_a_period_of_the_data():
    first, second = (deal_rows(np.uint32(seed), jnp.int32(3), 16, 16_000) for seed in (0, 1))
    for residues in first % 16, (first - second) % 16:
        assert scipy.stats.chisquare(np.bincount(residues, minlength=16)).pvalue > 1e-4
