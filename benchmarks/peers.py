"""Logistic regression with l2 = 1/N by each competitor, at its best settings.

A competitor is a function of a `Task` that returns, for each error, the fastest `Fit` that
reaches it. JAX peers are told F* and stop the moment that they get there.
"""

import contextlib
import functools
import io
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.sparse
from common import compile_timed, keys, seconds, warm_seconds
from cyanure.estimators import LogisticRegression as Cyanure
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from sklearn.linear_model import LogisticRegression

import lsos_jax as lsos
from lsos_jax.data.matrix import Dense

ERRORS = 1e-4, 1e-8
TOLERANCES = 10 ** np.arange(-0.5, -12, -0.5)


class Task(NamedTuple):
    X: Any
    y: np.ndarray
    optimum: float
    limit: float
    """The seconds after which a competitor is given up."""

    def error(self, x):
        x = np.ravel(x)
        losses = np.logaddexp(0, -self.y * (self.X @ x))
        return losses.mean() + x @ x / (2 * len(self.y)) - self.optimum

    def layouts(self):
        """Functions that prepare the matrix in each layout that fits in memory."""
        if not scipy.sparse.issparse(self.X):
            return [lambda: self.X]
        return [lambda: self.X] + [self.X.toarray] * bool(np.prod(self.X.shape) < 3e7)


class Fit(NamedTuple):
    seconds: float
    prepare: Callable[[], Any]
    run: Callable[[Any], Any]
    compile_seconds: float = 0.0


def fastest(fits):
    """From pairs of an error and a fit."""
    return dict(sorted(fits, key=lambda pair: -pair[1].seconds))


def loosest(task, weights_at):
    """For each error, the loosest tolerance at which every result of `weights_at` reaches it."""
    found = {}
    for tol in TOLERANCES:
        results = []
        spent = seconds(lambda tol=tol, results=results: results.extend(weights_at(tol)))
        error, spent = max(map(task.error, results)), spent / len(results)
        found = {target: tol for target in ERRORS if error <= target} | found
        if len(found) == len(ERRORS) or spent > task.limit:
            break
    return found


def lsos_auto(task):
    """The median time of five seeds, which share one tolerance."""
    solver, start = lsos.lsos_auto(lsos.logistic(1 / len(task.y))), jnp.zeros(task.X.shape[1])

    def solve(data, key, tol):
        return lsos.solve(solver, start, key, data, tol=tol).params

    prepare = functools.partial(lsos.dataset, task.X, task.y)
    data, seeds = prepare(), list(keys(5))
    compiled, compiling = compile_timed(solve, data, seeds[0], np.float64(1))
    found = loosest(task, lambda tol: [np.asarray(compiled(data, key, tol)) for key in seeds])
    return {
        error: Fit(
            np.median([warm_seconds(compiled, data, key, tol, repeats=3) for key in seeds]),
            prepare,
            lambda data, tol=tol: compiled(data, seeds[0], tol),
            compiling,
        )
        for error, tol in found.items()
    }


def estimator(task, *makers):
    def fit(make, tol, X):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            return make(tol).fit(X, task.y).coef_

    for make in makers:
        for error, tol in loosest(task, lambda tol, m=make: [fit(m, tol, task.X)]).items():
            run = functools.partial(fit, make, tol)
            times = []
            for prepare in task.layouts():
                X = prepare()
                if not times or (times[0] < 0.5 and task.error(run(X)) <= error):
                    times.append(warm_seconds(run, X, repeats=3))
                    yield error, Fit(times[-1], prepare, run)


def scikit_learn(solver, task):
    if solver == "newton-cholesky" and task.X.shape[1] > 5000:
        return {}
    options = {"fit_intercept": False, "max_iter": 300 if solver == "saga" else 5000}
    if solver == "saga" and len(task.y) >= 1e6:
        options["max_iter"] = 30
    return fastest(
        estimator(task, lambda tol: LogisticRegression(solver=solver, tol=tol, **options))
    )


def cyanure(task):
    def make(solver, tol):
        options = {"fit_intercept": False, "verbose": False, "duality_gap_interval": 2}
        return Cyanure(lambda_1=1 / len(task.y), solver=solver, tol=tol, max_iter=200, **options)

    solvers = "catalyst-miso", "qning-miso"
    return fastest(estimator(task, *(functools.partial(make, solver) for solver in solvers)))


def both_ways(layout, y):
    """A sparse matrix is stored by rows and by columns, which spares the peers a scatter."""
    X = layout()
    if not scipy.sparse.issparse(X):
        return Dense(jnp.asarray(X)), None, jnp.asarray(y)
    columns = lsos.dataset(X.T.tocsr(), np.zeros(X.shape[1])).features
    return lsos.dataset(X, y).features, columns, jnp.asarray(y)


@jax.custom_vjp
def full_loss(x, data):
    return _forward(x, data)[0]


def _forward(x, data):
    rows, columns, y = data
    margins = y * rows.matvec(x)
    slopes = -y * jax.nn.sigmoid(-margins)
    grad = rows.rmatvec(slopes) if columns is None else columns.matvec(slopes)
    losses = jnp.maximum(-margins, 0) + jnp.log1p(jnp.exp(-jnp.abs(margins)))
    return (jnp.sum(losses) + x @ x / 2) / len(y), (grad + x) / len(y)


full_loss.defvjp(_forward, lambda grad, cotangent: (cotangent * grad, None))


def stock(kind, layout, y):
    """What JAX alone offers: a dense array, or a sparse matrix of this kind."""
    X = layout()
    return kind.from_scipy_sparse(X) if scipy.sparse.issparse(X) else jnp.asarray(X), jnp.asarray(y)


def stock_loss(x, data):
    X, y = data
    return (jnp.sum(jax.nn.softplus(-y * (X @ x))) + x @ x / 2) / len(y)


def full_batch(task, start, advance, settings=(0.0,), stores=(both_ways,)):
    """Iterate `advance(setting, x, state, data) -> value, x, state` until the value is low."""

    def solve(data, setting, target, most):
        def step(carry):
            return carry[0] + 1, *advance(setting, *carry[2:], data)

        x = jnp.zeros(task.X.shape[1])
        first = 0, jnp.inf, x, start(x, data)
        return lax.while_loop(lambda c: (c[0] < most) & ~(c[1] <= target), step, first)[:2]

    variants = []
    for store, layout in itertools.product(stores, task.layouts()):
        prepare = functools.partial(store, layout, task.y)
        compiled, compiling = compile_timed(solve, data := prepare(), 1.0, 1.0, 1)
        pace = warm_seconds(compiled, data, settings[0], 0.0, 10, repeats=2) / 10
        variants.append((pace, prepare, compiled, compiling, data))
    pace, prepare, compiled, compiling, data = min(variants, key=lambda variant: variant[0])
    for error in ERRORS:
        most = int(task.limit / pace / len(settings) ** 0.5)
        for setting in settings:
            arguments = setting, task.optimum + error, most
            steps, value = compiled(data, *arguments)
            if value <= arguments[1]:
                most, run = int(steps), lambda data, a=arguments: compiled(data, *a)
                yield error, Fit(warm_seconds(run, data, repeats=3), prepare, run, compiling)


def optax_lbfgs(task, objective=full_loss, stores=(both_ways,)):
    optimiser = optax.lbfgs()

    def advance(_, x, state, data):
        loss = functools.partial(objective, data=data)
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.tree.get(state, "value"), x + updates, state

    return fastest(full_batch(task, lambda x, _: optimiser.init(x), advance, stores=stores))


def stock_optax_lbfgs(task):
    """Without our sparse products, and with gradients by automatic differentiation."""
    return optax_lbfgs(task, stock_loss, [functools.partial(stock, kind) for kind in (BCOO, BCSR)])


def optimistix_lbfgs(task):
    solver, scalar = optimistix.LBFGS(0.0, 0.0), jax.ShapeDtypeStruct((), float)

    def loss(x, data):
        return full_loss(x, data), None

    def split_start(x, data):
        state = solver.init(loss, x, data, {}, scalar, None, frozenset())
        return equinox.partition(state, equinox.is_array)

    def start(x, data):
        return split_start(x, data)[0]

    def advance(_, x, arrays, data):
        state = equinox.combine(arrays, split_start(x, data)[1])
        x, state, _ = solver.step(loss, x, data, {}, state, frozenset())
        return state.f_info.f, x, equinox.filter(state, equinox.is_array)

    return fastest(full_batch(task, start, advance))


def optax_adam(task):
    """The best rate, on all rows or on batches of ceil(sqrt N)."""
    rates = 1e-1, 1e-2, 1.0, 1e-3

    def advance(rate, x, state, data):
        value, grad = jax.value_and_grad(full_loss)(x, data)
        updates, state = optax.adam(rate).update(grad, state)
        return value, x + updates, state

    def solve(data, rate, tol):
        solver = lsos.build_solver(
            lsos.logistic(1 / len(task.y)),
            gradient=lsos.parts.minibatch(),
            direction=optax.adam(rate),
            step_rule=lsos.parts.predefined_steps(1.0),
        )
        start, key = jnp.zeros(task.X.shape[1]), jax.random.key(0)
        return lsos.solve(solver, start, key, data, max_epochs=20, tol=tol).history

    fits = list(full_batch(task, lambda x, _: optax.adam(1.0).init(x), advance, rates))
    prepare = functools.partial(lsos.dataset, task.X, task.y)
    compiled, compiling = compile_timed(solve, data := prepare(), 1.0, 1.0)
    for rate in rates[:2] + rates[3:]:
        history = compiled(data, rate, 0.0)
        for error in ERRORS:
            if (reached := history.value <= task.optimum + error).any():
                arguments = rate, float(history.grad_norm[reached.argmax()])
                run = lambda data, a=arguments: compiled(data, *a)  # noqa: E731
                if run(data).value[-1] <= task.optimum + error:
                    fits.append((error, Fit(warm_seconds(run, data), prepare, run, compiling)))
    return fastest(fits)


LIBRARIES = {
    f"scikit-learn {solver}": functools.partial(scikit_learn, solver)
    for solver in ("liblinear", "lbfgs", "newton-cg", "newton-cholesky", "saga")
} | {"Cyanure": cyanure}
COMPETITORS = {
    "lsos_auto": lsos_auto,
    "optax.lbfgs": optax_lbfgs,
    "optax.lbfgs, stock JAX": stock_optax_lbfgs,
    "Optimistix LBFGS": optimistix_lbfgs,
    "optax.adam": optax_adam,
    **LIBRARIES,
}
