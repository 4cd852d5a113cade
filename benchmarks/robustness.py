"""How reliably `lsos_auto` converges with its defaults, on 10 seeds. Needs LSOS_DATA_DIR."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse
import scipy.stats
from common import SIX, data_file, load, optimum, run_sections
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits
from timing import header, keys, row

import lsos_jax as lsos
from lsos_jax.experiments.reference import logistic_optimum
from lsos_jax.experiments.studies import GRID

SEEDS = 10


def run_seeds(solver, params, data, seeds=SEEDS, **options):
    results = [lsos.solve(solver, params, key, data, **options) for key in keys(seeds)]
    return jax.tree.map(lambda *a: np.stack(a), *(r._replace(state=None) for r in results))


def statuses(results):
    counts = collections.Counter(lsos.Status(code).name for code in results.status)
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def cost_to_reach(history, target):
    """The epochs and the data passes at which each run first reached the target."""
    epochs = np.arange(1, history.value.shape[-1] + 1)
    return [
        np.where(history.value <= target, a, np.inf).min(-1) for a in (epochs, history.data_passes)
    ]


def report(name, results, best):
    epochs, passes = cost_to_reach(results.history, best + 1e-8)
    reached = f"{np.isfinite(epochs).sum()}/{len(epochs)}"
    spread = f"{np.median(epochs):g} ({epochs.max():g})"
    row(name, reached, spread, f"{np.median(passes):.0f}", statuses(results))


def report_logistic(name, X, y, l2, weights=None, epochs=100):
    solver, data = lsos.lsos_auto(lsos.logistic(l2)), lsos.dataset(X, y, weights)
    results = run_seeds(solver, jnp.zeros(X.shape[1]), data, max_epochs=epochs)
    report(name, results, logistic_optimum(X, y, l2, weights))


COLUMNS = "reached 1e-8", "epochs: median (most)", "median passes", "status"


def real():
    header("data", *COLUMNS)
    for name in (*SIX, "news20", "heart_scale", "mnist-4v9", "arcene"):
        X, y = load(name)
        report_logistic(name, X, y, 1 / len(y))


def against_tuned():
    """Passes to 1e-8. The grid value is chosen on the first seed, then run on five."""
    header("data", "lsos_auto", "lsos_bfgs", "its step", "ratio")
    ratios = []
    for name in SIX:
        (X, y), target = load(name), optimum(name) + 1e-8
        objective, data = lsos.logistic(1 / len(y)), lsos.dataset(X, y)
        problem = {"params": jnp.zeros(X.shape[1]), "data": data}

        def passes(solver, seeds, epochs=40, problem=problem, target=target):
            results = run_seeds(solver, seeds=seeds, max_epochs=epochs, **problem)
            return np.median(cost_to_reach(results.history, target)[1])

        costs, epochs = {}, 40
        for step in sorted(GRID, key=lambda step: abs(np.log(step / 0.01))):
            costs[step] = passes(lsos.lsos_bfgs(objective, initial_step=step), 1, epochs)
            epochs = int(min(epochs, costs[step] / 1.6 + 1))  # no need to go past the best so far
        step = min(costs, key=costs.get)
        ours = passes(lsos.lsos_auto(objective), SEEDS)
        theirs = passes(lsos.lsos_bfgs(objective, initial_step=step), 5)
        if np.isfinite(theirs):
            ratios.append(ours / theirs)
            row(name, f"{ours:.1f}", f"{theirs:.1f}", step, f"{ours / theirs:.2f}")
        else:
            row(name, f"{ours:.1f}", "not in 40 epochs", "", "")
    row("geometric mean", "", "", "", f"{scipy.stats.gmean(ratios):.2f}")


def perturbed():
    header("data", *COLUMNS)
    for name in ("a9a", "mushrooms", "cod-rna", "heart_scale"):
        (X, y), rng = load(name), np.random.default_rng(0)
        l2, order = 1 / len(y), np.argsort(y, kind="stable")
        scales = scipy.sparse.diags_array(10 ** rng.uniform(-3, 3, X.shape[1]))
        weights = 10 ** rng.uniform(-3, 3, len(y)) * (rng.random(len(y)) < 0.8)
        report_logistic(f"{name}, columns times 1e-3 to 1e3", X @ scales, y, l2)
        report_logistic(f"{name}, sorted by label", X[order], y[order], l2)
        report_logistic(f"{name}, l2 = 1e-8", X, y, 1e-8)
        report_logistic(f"{name}, l2 = 1", X, y, 1.0)
        report_logistic(f"{name}, weights 0 to 1000", X, y, l2, weights)
    X, y = load("heart_scale")
    for count in (1, 2, 3):
        report_logistic(f"heart_scale, N = {count}", X[:count], y[:count], 1 / count)


def scipy_lbfgs(objective, params, data, **options):
    x, unflatten = ravel_pytree(params)
    both = jax.jit(jax.value_and_grad(lambda x, data: objective.value(unflatten(x), data)))
    on_host = lambda x: jax.tree.map(np.array, both(x, data))  # noqa: E731
    return scipy.optimize.minimize(on_host, x, jac=True, method="L-BFGS-B", options=options).fun


def sigmoid():
    header("data", "SciPy L-BFGS", "lsos_auto: median", "worst", "status")
    for name in ("a9a", "w8a", "phishing", "mushrooms", "heart_scale", "rcv1-standin"):
        X, y = load(name)
        objective, params, data = (
            lsos.sigmoid_least_squares(),
            jnp.zeros(X.shape[1]),
            lsos.dataset(X, y),
        )
        results = run_seeds(lsos.lsos_auto(objective), params, data, seeds=5)
        values = scipy_lbfgs(objective, params, data), np.median(results.value), results.value.max()
        row(name, *(f"{value:.4g}" for value in values), statuses(results))


def general():
    def softmax(params, example):
        logits = example[0] @ params["w"] + params["b"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, example[1])

    def pseudo_huber(params, example):
        return jnp.sqrt(1 + (example[0] @ params["w"] + params["b"] - example[1]) ** 2) - 1

    header("problem", *COLUMNS)
    for name, loss, outputs in ("dna.scale", softmax, (3,)), ("housing_scale", pseudo_huber, ()):
        X, y = lsos.load_libsvm(data_file(name))
        data = X.toarray(), (y.astype(int) - 1 if outputs else y)
        params = {"w": jnp.zeros((X.shape[1], *outputs)), "b": jnp.zeros(outputs)}
        objective = lsos.finite_sum(loss, l2=1 / len(y))
        best = scipy_lbfgs(objective, params, data, ftol=0, gtol=1e-10)
        report(f"{name}, {loss.__name__}", run_seeds(lsos.lsos_auto(objective), params, data), best)


def network():
    """A 64-32-10 tanh network on the digits, l2 = 1e-4, against Adam with batches of 32."""
    X, y = load_digits(return_X_y=True)
    data, rng = (X / 16, y), np.random.default_rng(0)
    params = [(rng.normal(size=s) / s[0] ** 0.5, np.zeros(s[1])) for s in ((64, 32), (32, 10))]

    def loss(params, example):
        (w1, b1), (w2, b2) = params
        logits = jnp.tanh(example[0] @ w1 + b1) @ w2 + b2
        return optax.softmax_cross_entropy_with_integer_labels(logits, example[1])

    objective, budgets = lsos.finite_sum(loss, l2=1e-4), (10, 30, 100)

    @functools.partial(jax.jit, static_argnums=2)
    def adam(rate, key, epochs):
        solver = lsos.build_solver(
            objective,
            sampler=lsos.parts.partition(32),
            gradient=lsos.parts.minibatch(),
            direction=optax.adam(rate),
            step_rule=lsos.parts.predefined_steps(1.0),
        )
        return lsos.solve(solver, params, key, data, max_epochs=epochs, tol=0).history.value

    rates = 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4
    theirs = np.median(
        [[adam(rate, key, budgets[-1]) for key in keys(5)] for rate in rates], axis=1
    )
    ours = run_seeds(lsos.lsos_auto(objective), params, data, seeds=5, max_epochs=50).history
    header("data passes", "lsos_auto", "Adam", "its best rate")
    for budget in budgets:
        value = np.median(np.where(ours.data_passes <= budget, ours.value, np.inf).min(axis=1))
        column = theirs[:, budget - 1]
        row(budget, f"{value:.4f}", f"{column.min():.4f}", rates[column.argmin()])


def precision():
    """Errors are measured in float64."""
    header("data", "run", "worst F - F*", "worst gradient norm", "most epochs", "status")
    runs = {
        "float32": (np.float32, {}),
        "float32, tol=1e-12": (np.float32, {"tol": 1e-12}),
    }
    for label, (dtype, options) in runs.items():
        for name in ("phishing", "heart_scale", "cod-rna", "a9a"):
            X, y = load(name)
            objective, data = lsos.logistic(1 / len(y)), lsos.dataset(X, y)
            results = run_seeds(
                lsos.lsos_auto(objective), jnp.zeros(X.shape[1], dtype), data, **options
            )
            error = max(objective.value(x.astype(float), data) for x in results.params) - optimum(
                name
            )
            worst = f"{error:.0e}", f"{results.grad_norm.max():.0e}", results.epochs.max()
            row(name, label, *worst, statuses(results))


def slow():
    """The hardest cases that docs/limits.md names, on one seed."""
    rng, (wide, labels) = np.random.default_rng(0), load("arcene")
    X = rng.normal(size=(2000, 140))
    y = X @ rng.normal(size=140) + rng.normal(size=2000)
    l1 = np.abs(wide.T @ labels).max() / (2 * len(labels)) / 100
    header("problem", "epochs", "steps", "passes", "status")
    for name, objective, data in [
        ("huber, errors of 1e4", lsos.huber(), lsos.dataset(X, 1e4 * y)),
        ("huber, errors of 1e6", lsos.huber(), lsos.dataset(X, 1e6 * y)),
        ("arcene with l1", lsos.logistic(l1=l1), lsos.dataset(wide, labels)),
    ]:
        end = lsos.solve(lsos.lsos_auto(objective), jnp.zeros(data.shape[1]), keys(1)[0], data)
        passes, status = end.history.data_passes[-1], lsos.Status(int(end.status)).name
        row(name, end.epochs, end.state.k, f"{passes:.0f}", status)


if __name__ == "__main__":
    sections = real, against_tuned, perturbed, sigmoid, general, network, precision, slow
    run_sections(__doc__, *sections)
