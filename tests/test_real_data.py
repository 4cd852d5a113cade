"""Known optima of logistic regression with l2 = 1/N. These need LSOS_DATA_DIR."""

import functools

import jax
import numpy as np
import pytest
from helpers import KEY, real_data

import lsos_jax as lsos
from lsos_jax.experiments.reference import logistic_optimum

pytestmark = pytest.mark.slow
OPTIMISED = {"xla_backend_optimization_level": 2}  # these runs take longer than their compilation
BFGS = functools.partial(lsos.lsos_bfgs, initial_step=0.01)
RUNS = [
    *(
        ("lsos_bfgs", BFGS, name)
        for name in ("a9a", "w8a", "mushrooms", "phishing", "rcv1-standin")
    ),
    *(("lsos_newton", lsos.lsos_newton, name) for name in ("a9a", "phishing", "cod-rna")),
    *(("lsos_auto", lsos.lsos_auto, name) for name in ("w8a", "cod-rna", "mnist-4v9", "arcene")),
    ("mnj", functools.partial(lsos.baselines.mnj, step_size=0.05), "phishing"),
    ("ggr", functools.partial(lsos.baselines.ggr, step_size=0.1), "heart_scale"),
    ("iqn", lsos.baselines.iqn, "heart_scale"),
]


@functools.cache
def optimum(name):
    X, y = real_data(name)
    return logistic_optimum(X, y, 1 / len(y))


@pytest.mark.parametrize(("make", "name"), [pytest.param(m, n, id=f"{i}-{n}") for i, m, n in RUNS])
def test_the_error_falls_to_1e_8(make, name):
    X, y = real_data(name)
    solver, epochs = make(lsos.logistic(1 / len(y))), 200 if make is lsos.baselines.iqn else 40

    @functools.partial(jax.jit, compiler_options=OPTIMISED)
    def run(data):
        return lsos.solve(solver, np.zeros(X.shape[1]), KEY, data, max_epochs=epochs, tol=5e-7)

    result = run(lsos.dataset(X, y))
    assert abs(result.history.value.min() - optimum(name)) <= 1e-8


def test_sigmoid_least_squares_defeats_the_papers_default_but_not_lsos_auto():
    X, y = real_data("mushrooms")
    objective, data, start = lsos.sigmoid_least_squares(), lsos.dataset(X, y), np.zeros(112)
    for key in jax.random.split(KEY, 3):
        assert lsos.solve(lsos.lsos_auto(objective), start, key, data).value < 1e-4
    result = lsos.solve(lsos.lsos_bfgs(objective), start, KEY, data, max_epochs=20)
    assert result.history.value[-1] > 0.125
    assert (result.status, result.value) == (lsos.Status.DIVERGED, 0.125)
