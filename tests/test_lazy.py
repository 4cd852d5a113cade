"""Lazy rows, against the same rows in memory and against scikit-learn."""

import functools
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import zarr
from helpers import KEY, SOLVERS, classification, compilations, logistic_loss, take_steps
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso
from their_models import their_logistic

import lsos_jax as lsos
from lsos_jax.data import lazy, sources

N, L2 = 1003, 1e-3
X, Y = classification(N, 6)
X, Y = X[np.argsort(Y)] * np.logspace(0, -1, 6), np.sort(Y)
BEST = their_logistic(N * L2, fit_intercept=False, tol=1e-12).fit(X, Y).coef_[0]
WEIGHTS = np.random.default_rng(0).random(N) * (np.arange(N) // 300 != 1)
START = np.zeros(6)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Blocks of 126 rows, of which the last is short."""
    monkeypatch.setattr(lazy, "_USUAL_BYTES", 2**13)


class Source:
    """It offers no more than is asked of a source, and logs the lengths of its reads."""

    def __init__(self, array, fail_at=None):
        self._array, self._fail_at, self.reads = array, fail_at, []
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, rows):
        assert rows.step is None and 0 <= rows.start < rows.stop <= self.shape[0]
        if len(self.reads) == self._fail_at:
            raise DiskError(5, "bad sector")
        self.reads.append(rows.stop - rows.start)
        return self._array[rows]

    def passes(self):
        jax.effects_barrier()
        total, self.reads = sum(self.reads), []
        return total / self.shape[0]


class DiskError(OSError):
    pass


def lazily(source=X, y=Y, weights=None):
    return lsos.dataset(lsos.lazy_rows(source), y, weights)


def fit(data, objective=None, start=START, **options):
    solver = lsos.lsos_auto(objective or lsos.logistic(L2))
    return lsos.solve(solver, start, KEY, data, **options)


def assert_best(result):
    assert result.status == lsos.Status.CONVERGED
    np.testing.assert_allclose(result.params, BEST, atol=2e-5)


def test_a_sorted_file_takes_few_passes_of_whole_blocks():
    data = lazily(source := Source(X))
    assert not source.reads
    result = fit(data)
    assert_best(result)
    assert set(source.reads) == {126, 121}
    assert source.passes() <= result.history.data_passes[-1] + 8 <= 35


def test_with_l1_the_zeros_are_found_without_reads():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 20)) * np.logspace(0, -2, 20) @ rng.normal(size=(20, 20))
    source, targets = Source(rows), rows @ rng.normal(size=20) + rng.normal(size=1000)
    data = lsos.dataset(lsos.lazy_rows(source), targets)
    result = lsos.solve(lsos.lsos_auto(lsos.least_squares(l1=3e-3)), np.zeros(20), KEY, data)
    right = Lasso(3e-3, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(rows, targets).coef_
    assert result.status == lsos.Status.CONVERGED and sum(source.reads) <= 15 * 1000
    np.testing.assert_allclose(result.params, right, atol=1e-5)
    np.testing.assert_array_equal(result.params == 0, right == 0)


def test_one_read_serves_the_value_and_the_gradient():
    lsos.lsos_auto(lsos.logistic(L2)).init(START, lazily(source := Source(X)))
    assert source.passes() == 1


@pytest.mark.parametrize("kind", ["memmap", "fortran", "big-endian", "h5py", "zarr"])
def test_real_files(kind, tmp_path):
    if kind == "h5py":
        with h5py.File(tmp_path / "X.h5", "w") as file:
            file.create_dataset("X", data=X, chunks=(50, 3), compression="gzip")
        array = h5py.File(tmp_path / "X.h5")["X"]
    elif kind == "zarr":
        array = zarr.create_array(tmp_path / "X.zarr", shape=X.shape, dtype="f8", chunks=(50, 6))
        array[:] = X
    else:
        stored = {"fortran": np.asfortranarray(X), "big-endian": X.astype(">f8")}.get(kind, X)
        np.save(tmp_path / "X.npy", stored)
        array = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert_best(fit(lazily(array)))


@given(st.integers(1, 10**9), st.integers(1, 10**6), st.integers(1, 10**7))
def test_blocks_cover_the_rows_within_64_megabytes(length, width, chunk):
    rows = lazy.LazyRows(None, (length, width), np.dtype("f8"), chunk)
    count, size = lazy.blocks_to_read(rows)
    assert (count - 1) * size < length <= count * size and size * width * 8 <= 64e6
    if count > 1 and chunk * width * 8 <= 64e6:
        assert size % chunk == 0


@given(st.lists(st.integers(0, 30), min_size=1, max_size=40))
def test_any_rows_are_read_once_each(rows):
    token, out = lsos.lazy_rows(source := Source(X)).token, np.empty((len(rows), 6))
    sources.read_into(out, token, np.array(rows))
    np.testing.assert_array_equal(out, X[rows])
    assert sum(source.reads) == len(set(rows))
    assert len(source.reads) == sum(row - 1 not in rows for row in set(rows))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float16, jnp.bfloat16, np.float32])
def test_rows_reach_the_device_in_their_stored_dtype(dtype):
    stored, rows = (X > 0).astype(dtype), jnp.array([5, 6, 2, 5], jnp.int32)
    source = lsos.lazy_rows(stored)
    sent = functools.partial(lazy._read_and_send, row_shape=(6,), dtype=np.dtype(dtype))
    for found in source.read(rows), sent(source.token, rows):
        assert found.dtype == dtype
        np.testing.assert_array_equal(found, stored[np.asarray(rows)])
    value = lsos.logistic().value(BEST, lsos.dataset(source, Y))
    assert value == pytest.approx(np.logaddexp(0, -Y * ((X > 0) @ BEST)).mean(), rel=1e-12)


def test_doubles_without_x64():
    with jax.enable_x64(False):
        result = fit(lazily())
    assert result.status == lsos.Status.CONVERGED and result.params.dtype == np.float32
    np.testing.assert_allclose(result.params, BEST, atol=2e-2)


WIDE, WIDE_Y = classification(203, 300)
CASES = {
    "weights, l1 and bounds": (lsos.logistic(l1=0.01, bounds=(-0.4, None)), X, Y, WEIGHTS, START),
    "softmax": (lsos.softmax(L2, intercept=True), X, X[:, 1:4].argmax(1), None, np.zeros((7, 3))),
    "nonconvex": (lsos.sigmoid_least_squares(L2), X, Y, None, START),
    "wide": (lsos.logistic(0.1), WIDE, WIDE_Y, None, np.zeros(300)),
    "any loss": (lsos.finite_sum(logistic_loss, 0.1), WIDE, WIDE_Y, WEIGHTS[:203], np.zeros(300)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_that_in_memory(name):
    objective, rows, y, weights, start = CASES[name]
    ours = fit(lazily(source := Source(rows), y, weights), objective, start)
    theirs = fit(lsos.dataset(rows, y, weights), objective, start)
    assert ours.status == theirs.status == lsos.Status.CONVERGED
    assert ours.value == pytest.approx(float(theirs.value), rel=1e-9)
    np.testing.assert_array_equal(ours.params == 0, theirs.params == 0)
    assert len(set(source.reads)) <= 2


def test_rows_are_drawn_for_the_estimate_from_each_block(monkeypatch):
    monkeypatch.setattr(lazy, "_USUAL_BYTES", 2**18)
    rows, y = classification(40_001, 7)
    rows = rows @ np.random.default_rng(0).normal(size=(7, 7)) * np.logspace(0, -3, 7)
    order = np.argsort(y)
    data = lazily(source := Source(rows[order]), y[order])
    result = fit(data, lsos.logistic(1e-10), np.zeros(7))
    best = their_logistic(1e-10 * len(y), fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(result.params, best.fit(rows, y).coef_[0], rtol=1e-4)
    assert result.status == lsos.Status.CONVERGED and source.passes() <= 35


def test_any_leaf_of_a_finite_sum_with_metrics():
    def loss(params, example):
        return logistic_loss(params, (example["x"].ravel(), 2.0 * example["y"] - example["one"]))

    source = Source(X.reshape(N, 2, 3))
    data = {"x": lsos.lazy_rows(source), "y": lsos.lazy_rows(Y > 0), "one": np.ones(N)}
    held_out = lazily(X[::-1], -Y[::-1])
    result, seen = fit(
        data, lsos.finite_sum(loss, L2), metrics=lambda w: lsos.logistic().value(w, held_out)
    )
    assert_best(result)
    assert seen[-1] == pytest.approx(np.logaddexp(0, Y * (X @ result.params)).mean())
    assert set(source.reads) == {112, 107}


@pytest.mark.parametrize("store", [np.asarray, lsos.lazy_rows])
def test_whole_blocks_without_weight_may_lie_outside_the_domain(store):
    def loss(params, example):
        return (example[0] @ params - jnp.log(example[1])) ** 2

    data = lsos.dataset(store(X), np.where(WEIGHTS > 0, np.exp(X @ BEST), -1), WEIGHTS)
    solver = lsos.saga(lsos.finite_sum(loss), batch_size=1, initial_step=0.01)
    states, infos = take_steps(solver, START, data, 30)
    assert (WEIGHTS[infos.batch] == 0).any() and np.isfinite(states.params).all()
    expected = 2 * X.T @ (WEIGHTS * (X @ -BEST)) / WEIGHTS.sum()
    np.testing.assert_allclose(jax.grad(solver.objective.value)(START, data), expected)


@pytest.mark.parametrize(
    "name",
    [
        name if name == "lsos_bfgs" else pytest.param(name, marks=pytest.mark.slow)
        for name in SOLVERS
        if name != "lsos_auto"
    ],
)
def test_the_other_solvers_keep_their_iterates(name):
    solver = SOLVERS[name](lsos.logistic(L2))
    ours, theirs = (
        take_steps(solver, START, data, 40)[0].params
        for data in (lazily(weights=WEIGHTS), lsos.dataset(X, Y, WEIGHTS))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", ["lsos_auto", pytest.param("lsos_bfgs", marks=pytest.mark.slow)])
def test_runs_that_share_a_key_share_their_reads(name):
    def run(l2, data):
        result = lsos.solve(SOLVERS[name](lsos.logistic(l2)), START, KEY, data, max_epochs=8)
        return result.params, result.history.data_passes[-1]

    data = lazily(source := Source(X))
    alone, _ = jax.block_until_ready(run(L2, data))
    once = source.passes()
    params, _ = jax.block_until_ready(jax.jit(jax.vmap(run, (0, None)))(np.full(5, L2), data))
    assert source.passes() == once
    np.testing.assert_allclose(params, np.tile(alone, (5, 1)), rtol=1e-7)


def test_a_run_that_has_ended_costs_the_others_no_reads():
    data, run = lazily(source := Source(X)), jax.jit(lambda start, data: fit(data, start=start))
    assert_best(cold := run(START, data))
    alone = source.passes()
    assert run(cold.params, data).epochs == 0
    alone += source.passes()
    both = jax.vmap(run, (0, None))(jnp.stack([START, cold.params]), data)
    assert both.epochs.tolist() == [cold.epochs, 0]
    assert source.passes() <= alone


def test_lanes_with_rows_or_sources_of_their_own():
    one, other = lsos.lazy_rows(X), lsos.lazy_rows(-X)
    rows = np.array([[3, 4], [9, 3], [0, 0]], np.int32)
    np.testing.assert_array_equal(jax.vmap(one.read)(rows), X[rows])
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), one, other)
    found = jax.vmap(lambda source: source.read(rows[1]))(both)
    np.testing.assert_array_equal(found, [X[rows[1]], -X[rows[1]]])


@pytest.mark.slow
def test_spread_over_devices():
    params = lsos.spread(lambda l2, data: fit(data, lsos.logistic(l2)).params)(
        np.full(4, L2), lazily()
    )
    np.testing.assert_allclose(params, np.tile(BEST, (4, 1)), atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("make", [lsos.logistic, functools.partial(lsos.finite_sum, logistic_loss)])
def test_derivatives_by_the_penalties_and_the_weights(make):
    def outer(l2, l1, weights, data):
        result = fit(lsos.dataset(data, Y, weights), make(l2, l1=l1))
        return result.params.sum() + result.value

    grad = jax.jit(jax.grad(outer, (0, 1, 2)))
    ours, theirs = (grad(L2, 0.003, WEIGHTS, data) for data in (lazily(), lsos.dataset(X, Y)))
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-6)


def test_a_derivative_keeps_no_blocks():
    data = lazily(np.broadcast_to(0.0, (10**5, 50)), np.ones(10**5))
    for objective in lsos.logistic(), lsos.finite_sum(logistic_loss):
        compiled = jax.jit(jax.grad(objective.value)).lower(np.zeros(50), data).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 10**5 * 8 * 3


@pytest.mark.slow
def test_a_run_goes_on_from_a_checkpoint_with_the_file_opened_again(tmp_path):
    import orbax.checkpoint as orbax

    with orbax.StandardCheckpointer() as writer:
        writer.save(tmp_path / "state", fit(lazily(), max_epochs=1).state)
    data = lazily(X.copy())
    state = lsos.restore_state(
        tmp_path / "state", lsos.lsos_auto(lsos.logistic(L2)).init(START, data)
    )
    np.testing.assert_array_equal(fit(data, start=state).params, fit(data).params)


def test_a_read_that_fails_raises_its_own_error():
    fit(lazily(source := Source(X)))
    for count in 0, 20, len(source.reads) - 1:
        with pytest.raises(DiskError, match="bad sector"):
            fit(lazily(Source(X, count)))
    with pytest.raises(DiskError):
        lsos.logistic().value(START, lazily(Source(X, 3)))
    with pytest.raises(Exception, match="bad sector"):
        jax.jit(lsos.logistic().value)(START, lazily(Source(X, 3))).block_until_ready()
    assert_best(fit(lazily()))


@pytest.mark.usefixtures("quick_collections")
def test_a_source_that_has_failed_is_released():
    alive = weakref.ref(source := Source(X, 3))
    with pytest.raises(DiskError):
        fit(lazily(source))
    del source
    gc.collect()
    assert alive() is None


def test_a_file_that_is_cut_short_or_has_gaps():
    short, masked = Source(X[:-120]), np.ma.masked_array(X, np.arange(X.size) == 6 * 700)
    short.shape = X.shape
    with pytest.raises(ValueError, match=r"rows 882 to 1002 gave the shape \(1, 6\)"):
        fit(lazily(short))
    with pytest.raises(ValueError, match=r"missing .* row 700"):
        fit(lazily(masked))


@pytest.mark.parametrize(
    ("declared", "value"),
    [("i2", 0.5), ("i2", np.nan), ("i1", 200), ("u1", -1), ("?", 2), ("i4", 0.5), ("f8", 1j)],
)
def test_values_that_the_declared_dtype_cannot_hold_are_refused(declared, value):
    source = Source(np.where(np.arange(N)[:, None] == 700, value, X > 0))
    source.dtype = np.dtype(declared)
    with pytest.raises(ValueError, match=r"Row 700 .* cannot hold"):
        lsos.logistic().value(START, lazily(source))


@pytest.mark.parametrize(("declared", "rows"), [("i1", np.round(X)), ("f4", X)])
def test_slices_may_be_wider_than_the_declared_dtype(declared, rows):
    source = Source(rows)
    source.dtype = np.dtype(declared)
    expected = np.logaddexp(0, -Y * (rows @ BEST)).mean()
    assert lsos.logistic().value(BEST, lazily(source)) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", ["i8", "u8", ">i8"])
def test_long_integers_do_not_wrap_on_a_thread_that_has_x64(dtype):
    source = lsos.lazy_rows(np.array([7, 2**32 + 5], dtype))
    out = np.empty(2, source.dtype.kind + "4")  # as a program without x64 asks
    with pytest.raises(ValueError, match="beyond 32 bits"):
        sources.read_into(out, source.token, np.arange(2))
    sources.read_into(out[:1], source.token, np.arange(1))
    assert out[0] == 7


def test_a_loop_over_h5pys_items_gets_an_error_and_no_deadlock(tmp_path, monkeypatch):
    def read_on_another_thread(array):
        rows, out = lsos.lazy_rows(array), np.empty(X.shape)
        pool.submit(sources.read_into, out, rows.token, np.arange(N)).result(timeout=60)
        return out

    with ThreadPoolExecutor(1) as pool, h5py.File(tmp_path / "X.h5", "w") as file:
        file["X"] = X
        for _, array in file.items():
            np.testing.assert_array_equal(read_on_another_thread(X), X)
            monkeypatch.setattr(sources, "_PATIENCE", 0.1)
            for source in array, Source(array):
                with pytest.raises(RuntimeError, match=r"list\(group.items\(\)\)"):
                    read_on_another_thread(source)
        for _, array in list(file.items()):
            np.testing.assert_array_equal(read_on_another_thread(array), X)


@pytest.mark.parametrize("chunks", [(400, 6), ((400, 400, 203), (3, 3)), [[400, 400, 203], [6]]])
def test_a_block_is_a_whole_chunk_however_chunks_are_given(chunks):
    source = Source(X)
    source.chunks = chunks
    lsos.logistic().value(START, lazily(source))
    assert source.reads == [400, 400, 203]


@pytest.mark.parametrize("linear", [True, False])
def test_under_disable_jit(linear):
    objective, data = lsos.least_squares(), lazily(X[:200], Y[:200])
    if not linear:
        objective = lsos.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2)
        data = lsos.lazy_rows(X[:200]), Y[:200]
    with jax.disable_jit():
        value, grad = jax.value_and_grad(objective.value)(BEST, data)
    errors = X[:200] @ BEST - Y[:200]
    assert value == pytest.approx(np.mean(errors**2) / 2)
    np.testing.assert_allclose(grad, errors @ X[:200] / 200)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_nan_is_named_by_its_row(value):
    rows = X.copy()
    rows[1002, 5] = value
    with pytest.raises(ValueError, match=r"features: NaN or infinity .* row 1002"):
        fit(lazily(rows))
    with pytest.raises(ValueError, match="row 1002"):
        lsos.logistic().value(np.ones(6), lazily(rows))
    column = 0 if np.isnan(value) else 5  # an infinity is at fault only if the loss reads it
    solver = lsos.saga(lsos.finite_sum(lambda w, row: (w[0] - row[0][column]) ** 2))
    with pytest.raises(ValueError, match=r"data\[0\]: NaN or infinity .* row 1002"):
        solver.init(START, (lsos.lazy_rows(rows), Y))


@pytest.mark.slow
def test_under_jit_a_nan_gets_a_status():
    rows = np.where(np.arange(N)[:, None] == 400, np.nan, X)
    assert jax.jit(fit)(lazily(rows, weights=WEIGHTS)).status == lsos.Status.INVALID_INPUT


def test_sources_of_one_shape_share_a_program_and_no_values():
    assert_best(fit(lazily()))
    with compilations() as compiled:
        other = fit(lazily(-X))
    assert not compiled
    np.testing.assert_allclose(other.params, -BEST, atol=2e-5)


@pytest.mark.usefixtures("quick_collections")
def test_a_source_lives_as_long_as_its_data_and_no_longer():
    source, value = Source(X), jax.jit(lsos.logistic().value)
    alive, data = weakref.ref(source), jax.device_put(lazily(source))
    pickled = pickle.dumps(data)
    del source
    gc.collect()
    assert value(START, data) == pytest.approx(np.log(2))
    assert_best(fit(data))
    del data
    gc.collect()
    assert alive() is None
    with pytest.raises(ValueError, match="has been released"):
        fit(pickle.loads(pickled))


def test_a_source_that_is_wrapped_inside_jit():
    class Slotted:
        __slots__ = ()
        shape, dtype = X.shape, X.dtype

        def __getitem__(self, rows):
            return X[rows]

    value = jax.jit(lambda w: lsos.logistic().value(w, lazily(Slotted())))
    for _ in range(2):
        assert value(BEST) == pytest.approx(np.logaddexp(0, -Y * (X @ BEST)).mean())
        gc.collect()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: lsos.lazy_rows(scipy.sparse.csr_array(X)), "dense rows only"),
        (lambda: lsos.lazy_rows("X.npy"), "mmap_mode"),
        (lambda: lsos.lazy_rows(jnp.ones(3)), "on its device already"),
        (lambda: lsos.lazy_rows(np.array(["a"])), "needs numbers"),
        (lambda: lsos.lazy_rows(X[:0]), "from 1 to"),
        (lambda: lazily(X[:, 0]), r"shape \(rows, features\)"),
        (lambda: lazily(X + 1j), "real numbers"),
        (lambda: lazily(y=Y[1:]), "Mismatched lengths"),
        (lambda: lazily(y=lsos.lazy_rows(Y)), "can be a dataset's features"),
        (lambda: lsos.shard_rows(lazily()), "cannot be sharded"),
        (lambda: lsos.shard_rows((lsos.lazy_rows(X), Y)), "cannot be sharded"),
        (lambda: fit(lazily(X[:999], lsos.shard_rows(Y[:999]).examples)), "cannot be sharded"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
