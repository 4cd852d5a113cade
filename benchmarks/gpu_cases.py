"""The generated problems of `gpu.py`, each with its truth from NumPy and SciPy.

To add one, write a function from a generator and `small` to a `Case`, and list it in `CASES`.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import lsos_jax as lsos


@dataclasses.dataclass
class Case:
    """With `lanes`, each function is that of one lane."""

    solver: lsos.Solver
    start: np.ndarray
    arrays: tuple
    value: Callable
    """value(params, *arrays): the objective in JAX, as a user of optax would write it."""
    truth: Callable
    """truth(params, lane): the objective in NumPy and float64."""
    best: np.ndarray | float
    """The value that each lane has to reach."""
    data: Callable = lambda *arrays: arrays
    """The solver's data, from the arrays."""
    lanes: int | None = None
    own_rows: bool = False
    """Whether each lane has its own arrays."""
    epochs: int = 100
    minimum_near: Callable | None = None
    """If there are many minima: the least value near some params. The epochs may then run out."""


def least(function, start, unit=1.0, steps=2000):
    """SciPy's minimum of a function that gives the value and the gradient. `unit` speeds it up."""

    def scaled(v):
        value, grad = function(unit * v)
        return value, unit * grad

    options = {"ftol": 1e-14, "gtol": 0, "maxiter": steps}
    found = scipy.optimize.minimize(
        scaled, start / unit, jac=True, method="L-BFGS-B", options=options
    )
    return found.fun


def exact(array):
    """Numbers that float32 holds too, so that both dtypes have one truth."""
    return array.astype(np.float32).astype(float)


def logistic(rng, X, arrays, margins, make=lsos.lsos_auto, **more):
    (rows, width), l2 = X.shape, 1 / X.shape[0]
    scores = X @ rng.normal(size=width)
    y = np.where(2 * scores / scores.std() > rng.logistic(size=rows), 1.0, -1.0)

    def function(w):
        z = y * (X @ w)
        slopes = -y * scipy.special.expit(-z) / rows
        return np.logaddexp(0, -z).mean() + l2 * w @ w / 2, X.T @ slopes + l2 * w

    def value(w, y, *rest):
        return jnp.logaddexp(0, -y * margins(w, *rest)).mean() + l2 * w @ w / 2

    return Case(
        make(lsos.logistic(l2)),
        np.zeros(width),
        (y, *arrays),
        value,
        truth=lambda w, _: function(w)[0],
        best=least(function, np.zeros(width), ((X * X).sum(axis=0) / 8 + 1) ** -0.5),
        data=lambda y, *_: lsos.dataset(X.astype(y.dtype), y),
        **more,
    )


def dense(rng, small):
    """Logistic regression on correlated columns."""
    rows, width = (2000, 20) if small else (200_000, 200)
    mixing = np.linalg.qr(rng.normal(size=(width, width)))[0] * np.logspace(0, -1, width)
    X = exact(rng.normal(size=(rows, width)) @ mixing.T)
    return logistic(rng, X, (X,), lambda w, X: X @ w)


def sparse(rng, small):
    """Logistic regression on rows like texts, in which a few columns are common."""
    rows, width, each = (2000, 500, 10) if small else (200_000, 50_000, 40)
    columns = (width * rng.random((rows, each)) ** 3).astype(np.int32)
    entries = exact(rng.exponential(size=(rows, each)) / each**0.5)
    starts = np.arange(rows + 1) * each
    X = scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (rows, width), copy=True)
    return logistic(rng, X, (entries, columns), lambda w, a, j: jnp.sum(a * w[j], axis=1))


def seeds(rng, small):
    """Twenty seeds of the paper's method. The peer makes twenty equal runs."""
    X = exact(rng.normal(size=(1000, 10) if small else (20_000, 100)))
    make = functools.partial(lsos.lsos_bfgs, initial_step=0.1)
    return logistic(rng, X, (X,), lambda w, X: X @ w, make, lanes=20)


def mean_of(loss, l2=0.0):
    """For a loss that takes all rows at once too."""
    return lambda params, *arrays: jnp.mean(loss(params, arrays)) + l2 * params @ params / 2


def lookups(rng, small):
    """Ratings as the sum of a user's effect and an item's."""
    rows, users, items = (3000, 200, 100) if small else (1_000_000, 50_000, 10_000)
    user = (users * rng.random(rows) ** 2).astype(np.int32)
    item = (users + items * rng.random(rows) ** 3).astype(np.int32)
    effects, l2 = rng.normal(size=users + items), 1 / rows
    y = exact(effects[user] + effects[item] + rng.normal(size=rows))

    def loss(w, row):
        return (w[row[0]] + w[row[1]] - row[2]) ** 2 / 2

    def function(w):
        errors = w[user] + w[item] - y
        sums = np.bincount(user, errors, len(w)) + np.bincount(item, errors, len(w))
        return np.mean(errors**2) / 2 + l2 * w @ w / 2, sums / rows + l2 * w

    unit = (1 + np.bincount(np.r_[user, item], minlength=len(effects))) ** -0.5
    solver, start = lsos.lsos_auto(lsos.finite_sum(loss, l2, convex=True)), 0 * effects
    truth, best = lambda w, _: function(w)[0], least(function, start, unit)
    return Case(solver, start, (user, item, y), mean_of(loss, l2), truth, best)


def network(rng, small):
    """One hidden layer, which has to fit at least as well as the network that made the data."""
    rows, width, hidden = (1000, 5, 8) if small else (50_000, 32, 64)
    X, l2 = exact(rng.normal(size=(rows, width))), 1e-5

    def draw(size):
        first = rng.normal(size=(width, hidden)) / width**0.5
        return {"first": size * first, "second": size * rng.normal(size=hidden) / hidden**0.5}

    def output(params, X, library=jnp):
        return library.tanh(X @ params["first"]) @ params["second"]

    teacher, start = draw(1), draw(0.5)
    y = exact(output(teacher, X, np) + 0.1 * rng.normal(size=rows))

    def loss(params, row):
        return (output(params, row[0]) - row[1]) ** 2 / 2

    def value(params, *arrays):
        squares = sum(jnp.sum(leaf**2) for leaf in params.values())
        return jnp.mean(loss(params, arrays)) + l2 * squares / 2

    def function(w):
        first, second = w[hidden:].reshape(width, hidden), w[:hidden]
        units = np.tanh(X @ first)
        errors = units @ second - y
        by_first = X.T @ (errors[:, None] * (1 - units**2) * second[None])
        grad = np.r_[errors @ units, by_first.ravel()] / rows + l2 * w
        return np.mean(errors**2) / 2 + l2 * w @ w / 2, grad

    def flat(params):
        return np.r_[params["second"], params["first"].ravel()]

    return Case(
        lsos.lsos_auto(lsos.finite_sum(loss, l2)),
        start,
        (X, y),
        value,
        truth=lambda params, _: function(flat(params))[0],
        best=function(flat(teacher))[0],
        epochs=36,
        minimum_near=lambda params: least(function, flat(params), steps=30),
    )


def terms(rng, small):
    """A sum: sparse features with a learnt noise level, and a penalty on differences."""
    rows, width, each = (2000, 300, 5) if small else (200_000, 20_000, 20)
    columns, strength = rng.integers(width, size=(rows, each), dtype=np.int32), 50 / rows
    entries, starts = exact(rng.normal(size=(rows, each))), np.arange(rows + 1) * each
    X = scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (rows, width), copy=True)
    y = exact(X @ np.sin(np.arange(width) / 10) + 2 * rng.normal(size=rows))

    def loss(margin, target, params):
        return (margin - target) ** 2 * jnp.exp(-2 * params["noise"]) / 2 + params["noise"]

    def roughness(params):
        return strength * jnp.sum(jnp.diff(params["w"]) ** 2) / 2

    def value(params, y, entries, columns):
        margins = jnp.sum(entries * params["w"][columns], axis=1)
        return jnp.mean(loss(margins, y, params)) + roughness(params)

    def function(x):
        errors, precision, steps = X @ x[1:] - y, np.exp(-2 * x[0]), np.diff(x[1:])
        fit, pull = precision * np.mean(errors**2), np.diff(np.r_[0, steps, 0])
        grad = np.r_[1 - fit, precision * (X.T @ errors) / rows - strength * pull]
        return fit / 2 + x[0] + strength * steps @ steps / 2, grad

    both = {"fit": lsos.linear_model(loss, coefficients="w"), "rough": lsos.function(roughness)}
    return Case(
        lsos.lsos_auto(lsos.sum_of(both)),
        {"noise": np.zeros(()), "w": np.zeros(width)},
        (y, entries, columns),
        value,
        truth=lambda params, _: function(np.r_[params["noise"], params["w"]])[0],
        best=least(function, np.zeros(1 + width), np.r_[width**-0.5, np.ones(width)]),
        data=lambda y, *_: {"fit": lsos.dataset(X.astype(y.dtype), y)},
    )


def spectrum(rng, small):
    """Residuals: the places, heights and widths of overlapping peaks."""
    rows, count = (1000, 8) if small else (20_000, 30)
    x = exact(rng.uniform(-1, count, rows))

    def errors(p, x, y, library=np):
        return (1 / (1 + (library.subtract.outer(x, p[0]) / p[1]) ** 2)) @ p[2] - y

    start = np.stack([np.arange(count), np.full(count, 0.3), np.ones(count)])
    true = start + rng.uniform(-0.1, 0.1, start.shape)
    y = exact(errors(true, x, 0) + 0.05 * rng.normal(size=rows))
    found = scipy.optimize.least_squares(lambda p: errors(p.reshape(3, -1), x, y), true.ravel())
    return Case(
        lsos.lsos_auto(lsos.nonlinear_least_squares(lambda p, row: errors(p, *row, jnp))),
        start,
        (x, y),
        value=lambda p, *arrays: jnp.mean(errors(p, *arrays, jnp) ** 2) / 2,
        truth=lambda p, _: np.mean(errors(p, x, y) ** 2) / 2,
        best=found.cost / rows,
    )


def small_fits(rng, small):
    """Exponential decays with an offset, each with its own 50 points."""
    lanes, start = 20 if small else 2000, np.array([1.0, 1.0, 0.0])
    times = exact(rng.uniform(0, 4, (lanes, 50)))

    def errors(p, times, y, library=np):
        return p[0] * library.exp(-p[1] * times) + p[2] - y

    def loss(p, row):
        return errors(p, *row, jnp) ** 2 / 2

    true = rng.uniform([1, 0.5, -0.5], [3, 2, 0.5], (lanes, 3))
    y = exact(errors(true.T[..., None], times, 0) + 0.05 * rng.normal(size=times.shape))
    fits = (
        scipy.optimize.least_squares(errors, p, args=tuple(own), method="lm", ftol=1e-14)
        for p, *own in zip(true, times, y, strict=True)
    )
    return Case(
        lsos.lsos_auto(lsos.finite_sum(loss)),
        start,
        (times, y),
        mean_of(loss),
        truth=lambda p, lane: np.mean(errors(p, times[lane], y[lane]) ** 2) / 2,
        best=np.array([fit.cost / 50 for fit in fits]),
        lanes=lanes,
        own_rows=True,
    )


CASES = {
    f.__name__: f for f in (dense, sparse, lookups, network, terms, spectrum, seeds, small_fits)
}
