"""Runs and rows over three CPU devices, and over two processes."""

import json
import math
import re

import chex
import jax
import numpy as np
import pytest
from helpers import (
    KEY,
    ROOT,
    SOLVERS,
    classification,
    drawn,
    entry,
    logistic_loss,
    outputs_of_two_processes,
    take_steps,
)

import lsos_jax as lsos
from lsos_jax.experiments.reference import logistic_optimum

ZERO = np.zeros(40)


@pytest.mark.parametrize("kind", ["dense", "sparse", "general"])
@pytest.mark.parametrize("name", ["lsos_bfgs", "lsos_auto"])
@pytest.mark.slow
def test_sharded_rows_reach_the_optimum(name, kind):
    X, y = classification(203, 40, sparse=kind == "sparse")
    weights = np.arange(203) % 3 if kind == "sparse" else None
    objective = (
        lsos.finite_sum(logistic_loss, 0.1, convex=True)
        if kind == "general"
        else lsos.logistic(0.1)
    )
    data = lsos.shard_rows((X, y) if kind == "general" else lsos.dataset(X, y, weights))
    result = lsos.solve(SOLVERS[name](objective), ZERO, KEY, data)
    assert result.status == lsos.Status.CONVERGED
    assert abs(result.value - logistic_optimum(X, y, 0.1, weights)) < 1e-12


def test_devices_hold_their_own_rows_and_exchange_only_vectors():
    data = lsos.shard_rows(lsos.dataset(*classification(203, 40)))
    for name in "lsos_auto", "lsos_bfgs":
        solver = SOLVERS[name](lsos.logistic(0.1))
        state = solver.init(ZERO, data)
        text = jax.jit(solver.step).lower(state, KEY, data).compile().as_text()
        assert not re.search("all-gather|all-to-all|collective-permute", text)
        sums = " ".join(re.findall(r"= (.*?) all-reduce\(", text))
        assert {
            math.prod(map(int, re.findall(r"\d+", s))) for s in re.findall(r"\[.*?\]", sums)
        } == {1, 40}
    for leaf in *jax.tree.leaves(data), state.gradient.entries.values:
        assert [len(shard.data) for shard in leaf.addressable_shards] == [68] * 3


def test_info_counts_rows_as_the_user_does():
    data = lsos.shard_rows(lsos.dataset(*classification(203, 40)))
    _, infos = take_steps(lsos.saga(lsos.logistic(0.1)), ZERO, data, 14)
    np.testing.assert_array_equal(np.sort(drawn(infos.batch)), np.arange(203))


def test_fewer_rows_than_devices_and_a_bad_label():
    X, y = classification(2, 40)
    solver = lsos.lsos_auto(lsos.logistic(0.1))
    result = lsos.solve(solver, ZERO, KEY, lsos.shard_rows(lsos.dataset(X, y)))
    assert abs(result.value - logistic_optimum(X, y, 0.1)) < 1e-12
    with pytest.raises(ValueError, match="row 1 has another"):
        lsos.solve(solver, ZERO, KEY, lsos.shard_rows(lsos.dataset(X, [1.0, 2.0])))


@pytest.mark.slow
def test_seeds_under_vmap_on_sharded_rows():
    X, y = classification(203, 40)
    solver, data = lsos.lsos_auto(lsos.logistic(0.1)), lsos.shard_rows(lsos.dataset(X, y))
    run = jax.jit(jax.vmap(lambda key, data: lsos.solve(solver, ZERO, key, data), (0, None)))
    np.testing.assert_allclose(run(jax.random.split(KEY), data).value, logistic_optimum(X, y, 0.1))


@pytest.mark.slow
def test_runs_spread_over_devices_equal_single_runs():
    def run(item, data):
        return lsos.solve(lsos.lsos_auto(lsos.logistic(item[1])), ZERO, item[0], data)

    data = lsos.dataset(*classification(203, 40))
    items = jax.random.split(jax.random.key(0), 7), np.linspace(0.01, 1, 7)
    results = lsos.spread(run)(items, data)
    assert results.value.shape == (7,)
    for index in 0, 3, 6:
        chex.assert_trees_all_close(
            entry(results, index)[:5], run(entry(items, index), data)[:5], atol=1e-12
        )


@pytest.mark.slow
def test_two_processes_reach_the_optimum():
    outputs = outputs_of_two_processes(ROOT / "tests/two_processes.py", compile_quickly=True)
    first, second = (json.loads(output.splitlines()[-1]) for output in outputs)
    assert first == second
    assert len(first) == 4
    for label, (value, status) in first.items():
        best = logistic_optimum(*classification(203, 40, sparse=label.endswith("True")), 0.1)
        assert status == lsos.Status.CONVERGED
        assert abs(value - best) < 1e-12
