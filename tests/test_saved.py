"""What users have stored must keep opening. Never regenerate tests/saved: add to it."""

import json
import sys

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from helpers import KEY, ROOT, SOLVERS, output_of, start_python

import lsos_jax as lsos
from lsos_jax import experiments

SAVED = ROOT / "tests/saved"


def run(name, start, epochs):
    X = np.sin(np.arange(64 * 3).reshape(64, 3) ** 2)
    solver = SOLVERS[name](lsos.logistic(0.1))
    data = lsos.dataset(X, X[:, 0] > np.cos(np.arange(64)))
    if not epochs:
        return solver.init(start, data)
    return lsos.solve(solver, start, KEY, data, max_epochs=epochs, tol=0).state


def save(path, states):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, states)


def restore(path, names):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, {name: run(name, np.zeros(3), 0) for name in names})


def test_a_run_continued_in_a_new_process_is_equal_bit_for_bit(tmp_path):
    for stage in "first", "second":
        output_of(start_python(__file__, stage, tmp_path))
    names = "lsos_bfgs", "lsos_auto"
    continued, whole = restore(tmp_path / "continued", names), restore(tmp_path / "whole", names)
    chex.assert_trees_all_equal(continued, whole)
    assert whole["lsos_bfgs"].k == 40


def test_states_saved_by_version_0_1_continue_as_they_did():
    expected = json.loads((SAVED / "params_two_epochs_later.json").read_text())
    for name, state in restore(SAVED / "states_0.1", expected).items():
        np.testing.assert_allclose(run(name, state, 2).params, expected[name], atol=1e-10)


def test_results_of_format_1_open():
    grid, seeds = experiments.load_results(SAVED / "results_1")
    assert (grid.settings["values"], seeds.settings["values"]) == ([1e9, 0.1], [0.1, 0.1])
    assert grid.status == ["DIVERGED", "MAX_EPOCHS"]
    assert np.isnan(grid.curves["value"][0, -1])
    assert seeds.error.shape == (2, 4)
    assert seeds.curves["value"][0, 0] == pytest.approx(np.log(2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, names = sys.argv[2], ("lsos_bfgs", "lsos_auto")
    if sys.argv[1] == "first":
        save(f"{folder}/part", {name: run(name, np.zeros(3), 2) for name in names})
        save(f"{folder}/whole", {name: run(name, np.zeros(3), 5) for name in names})
    else:
        states = restore(f"{folder}/part", names)
        save(f"{folder}/continued", {name: run(name, states[name], 3) for name in names})
