"""Logistic regression with l2 = 1/N by each competitor, at its best settings.

A competitor is a function of a `Task` that returns the fastest `Fit` that reaches `ERROR`,
or None. JAX peers are told F* and stop the moment that they get there.
"""

import contextlib
import functools
import io
import itertools
import os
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
from cyanure.estimators import LogisticRegression as Cyanure
from glum import GeneralizedLinearRegressor
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from liblinear import liblinearutil
from their_models import offered, their_logistic
from timing import compile_timed, in_turns, keys, seconds, warm_seconds

import lsos_jax as lsos

try:
    import snapml
except ImportError:  # it has no build for some versions of Python
    snapml = None

ERROR = 1e-8
TOLERANCES = 10 ** np.arange(-1, -12, -0.5)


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

    def problem(self):
        return lsos.logistic(1 / len(self.y)), jnp.zeros(self.X.shape[1])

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
    return min(filter(None, fits), key=lambda fit: fit.seconds, default=None)


def timed_together(fits):
    """The seconds of each fit in a dict, or infinity for None."""
    runs = {label: functools.partial(fit.run, fit.prepare()) for label, fit in fits.items() if fit}
    return dict.fromkeys(fits, np.inf) | dict(zip(runs, in_turns(*runs.values()), strict=True))


def loosest(task, weights_at):
    """The loosest tolerance at which every result of `weights_at` reaches the error."""
    for tol in TOLERANCES:
        results = []
        spent = seconds(lambda tol=tol, results=results: results.extend(weights_at(tol)))
        if max(map(task.error, results)) <= ERROR:
            return tol
        if spent / len(results) > task.limit:
            break
    return None


def lsos_auto(task):
    """Of three seeds, which share one tolerance, the one with the median time."""
    objective, start = task.problem()

    def solve(data, key, tol):
        return lsos.solve(lsos.lsos_auto(objective), start, key, data, tol=tol).params

    prepare = functools.partial(lsos.dataset, task.X, task.y)
    data, seeds = prepare(), list(keys(3))
    compiled, compiling = compile_timed(solve, data, seeds[0], np.float64(1))
    tol = loosest(task, lambda tol: [np.asarray(compiled(data, key, tol)) for key in seeds])
    times = [warm_seconds(compiled, data, key, tol, repeats=3) for key in seeds]
    median = np.argsort(times)[1]
    return Fit(times[median], prepare, lambda data: compiled(data, seeds[median], tol), compiling)


def estimator(task, *makers, y=None):
    def fit(make, tol, X):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            return make(tol).fit(X, task.y if y is None else y).coef_.T

    for make in makers:
        if tol := loosest(task, lambda tol, m=make: [fit(m, tol, task.X)]):
            run, times = functools.partial(fit, make, tol), []
            for prepare in task.layouts():
                X = prepare()
                if not times or (times[0] < 0.5 and task.error(run(X)) <= ERROR):
                    times.append(warm_seconds(run, X, repeats=3))
                    yield Fit(times[-1], prepare, run)


def scikit_learn(solver, task):
    if solver == "newton-cholesky" and task.X.shape[1] > 5000:
        return None
    options = {"fit_intercept": False, "max_iter": 100 if solver == "saga" else 5000}
    if solver == "saga" and len(task.y) >= 1e6:
        options["max_iter"] = 20
    return fastest(
        estimator(task, lambda tol: their_logistic(1, solver=solver, tol=tol, **options))
    )


def cyanure(task):
    def make(solver, tol):
        options = {"fit_intercept": False, "verbose": False, "duality_gap_interval": 2}
        return Cyanure(lambda_1=1 / len(task.y), solver=solver, tol=tol, max_iter=200, **options)

    solvers = "catalyst-miso", "qning-miso"
    return fastest(estimator(task, *(functools.partial(make, solver) for solver in solvers)))


def glum(task):
    def make(solver, tol):
        options = {"fit_intercept": False, "l1_ratio": 0, "solver": solver, "max_iter": 1000}
        return GeneralizedLinearRegressor(
            family="binomial", alpha=1 / len(task.y), gradient_tol=tol, **options
        )

    solver = "lbfgs" if task.X.shape[1] > 5000 else "irls-ls"
    return fastest(estimator(task, functools.partial(make, solver), y=1.0 * (task.y > 0)))


def snap_ml(task, **penalty):
    """Its primal and dual coordinate descent, on one core and on all. L1 has only the primal."""

    def make(dual, cores, tol):
        options = {"dual": dual, "n_jobs": cores, "max_iter": 1000, "random_state": 0}
        return snapml.LogisticRegression(tol=tol**2, **options, **penalty)

    settings = itertools.product([False] if penalty else [True, False], {1, os.cpu_count()})
    makers = (functools.partial(make, *setting) for setting in settings)
    return snapml and fastest(estimator(task, *makers))


def multicore_liblinear(task, solver=0, cost=1):
    """On all cores, and like us without the time to convert the data."""

    def prepare():
        return liblinearutil.problem(task.y, scipy.sparse.csr_matrix(task.X))

    def fit(tol, data):
        model = liblinearutil.train(data, f"-q -s {solver} -c {cost} -e {tol} -m {os.cpu_count()}")
        return model.get_labels()[0] * np.ctypeslib.as_array(model.w, task.X.shape[1:])

    data = prepare()
    if tol := loosest(task, lambda tol: [fit(tol, data)]):
        return Fit(warm_seconds(fit, tol, data, repeats=3), prepare, functools.partial(fit, tol))
    return None


def our_products(layout, y):
    return lsos.dataset(layout(), y).features, jnp.asarray(y)


@jax.custom_vjp
def full_loss(x, data):
    return _forward(x, data)[0]


def _forward(x, data):
    rows, y = data
    margins = y * rows.matvec(x)
    slopes = -y * jax.nn.sigmoid(-margins)
    grad = rows.rmatvec(slopes)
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


def full_batch(task, start, advance, stores=(our_products,)):
    """Iterate `advance(x, state, data) -> value, x, state` until the value is low."""

    def solve(data, target, most):
        def step(carry):
            return carry[0] + 1, *advance(*carry[2:], data)

        x = jnp.zeros(task.X.shape[1])
        first = 0, jnp.inf, x, start(x, data)
        return lax.while_loop(lambda c: (c[0] < most) & ~(c[1] <= target), step, first)[:2]

    variants = []
    for store, layout in itertools.product(stores, task.layouts()):
        prepare = functools.partial(store, layout, task.y)
        compiled, compiling = compile_timed(solve, data := prepare(), 1.0, 1)
        pace = warm_seconds(compiled, data, 0.0, 10, repeats=2) / 10
        variants.append((pace, prepare, compiled, compiling, data))
    pace, prepare, compiled, compiling, data = min(variants, key=lambda variant: variant[0])

    def run(data):
        return compiled(data, task.optimum + ERROR, int(task.limit / pace))

    if run(data)[1] <= task.optimum + ERROR:
        return Fit(warm_seconds(run, data, repeats=3), prepare, run, compiling)
    return None


def optax_lbfgs(task, objective=full_loss, stores=(our_products,)):
    optimiser = optax.lbfgs()

    def advance(x, state, data):
        loss = functools.partial(objective, data=data)
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.tree.get(state, "value"), x + updates, state

    return full_batch(task, lambda x, _: optimiser.init(x), advance, stores)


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

    def advance(x, arrays, data):
        state = equinox.combine(arrays, split_start(x, data)[1])
        x, state, _ = solver.step(loss, x, data, {}, state, frozenset())
        return state.f_info.f, x, equinox.filter(state, equinox.is_array)

    return full_batch(task, start, advance)


LIBRARIES = {
    f"scikit-learn {solver}": functools.partial(scikit_learn, solver)
    for solver in offered("liblinear", "lbfgs", "newton-cg", "newton-cholesky", "saga")
} | {"Cyanure": cyanure, "glum": glum}
SPECIALISTS = {"Snap ML": snap_ml, "liblinear-multicore": multicore_liblinear}
COMPETITORS = {
    "lsos_auto": lsos_auto,
    "optax.lbfgs": optax_lbfgs,
    "optax.lbfgs, stock JAX": stock_optax_lbfgs,
    "Optimistix LBFGS": optimistix_lbfgs,
    **LIBRARIES,
    **SPECIALISTS,
}
