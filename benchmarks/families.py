"""Families of generated and classical problems, each with a judge that does not use `lsos_jax`.

A family yields `Case`s. Importing this needs the folder `tests` beside it, for NIST's regressions
and the problems of More, Garbow and Hillstrom.
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import residuals
import scipy.optimize
import scipy.sparse
import scipy.stats
import terms
from jax.flatten_util import ravel_pytree
from scipy.interpolate import BSpline

import lsos_jax as lsos

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import hard_problems
import nist


class Case(NamedTuple):
    name: str
    objective: Any
    start: Any
    data: Any
    is_solution: Callable[[Any], bool]


def polished(value_and_grad, x, *args):
    """The value after 30 steps of SciPy's L-BFGS from x."""
    options = {"maxiter": 30, "ftol": 0, "gtol": 0}
    end = scipy.optimize.minimize(value_and_grad, x, args, "L-BFGS-B", jac=True, options=options)
    return end.fun


def of_loss(name, loss, start, data, l2=0.0, convex=False, slack=1e-7):
    """From a solution, SciPy's L-BFGS lowers the objective by at most the fraction `slack`."""
    wide = functools.partial(jax.tree.map, lambda a: 1.0 * np.asarray(a, np.float64))
    unflatten = ravel_pytree(wide(start))[1]

    def is_solution(params):
        rows = jax.tree.map(lambda a: wide(a) if a.dtype.kind == "f" else a, data)

        @jax.jit
        @jax.value_and_grad
        def both(x, rows):
            return jax.vmap(loss, (None, 0))(unflatten(x), rows).mean() + l2 / 2 * x @ x

        x, rows = ravel_pytree(wide(params))[0], jax.device_put(rows)
        end = polished(both, x, rows)
        return not both(x, rows)[0] - end > slack * abs(end) + 1e-18

    return Case(name, lsos.finite_sum(loss, l2, convex=convex), start, data, is_solution)


def squared(residual):
    return lsos.finite_sum(lambda *args: jnp.sum(residual(*args) ** 2) / 2)


def regressions(objective_of=squared):
    """NIST's 27, from both starts, against the certified sum of squares."""
    for name in nist.MODELS:
        residual, data, record = nist.regression(name)
        objective = objective_of(residual)

        def is_solution(b, residual=residual, data=data, record=record):
            return np.sum(residual(b, data) ** 2) <= record["squares"] * (1 + 1e-5) + 1e-20

        for number, start in enumerate(record["starts"], 1):
            yield Case(f"{name} {number}", objective, 1.0 * start, data, is_solution)


def classics(one_row=False, objective_of=squared):
    """Those of More, Garbow and Hillstrom, also from starts 10 and 100 times as far."""
    for function, start in hard_problems.STARTS.items():
        vector, start = jax.jit(function), np.array(start, float)

        def residual(x, i, function=function):
            return function(x) if one_row else function(x)[i]

        def is_solution(x, vector=vector):
            end = scipy.optimize.least_squares(vector, x, method="lm")
            return np.sum(vector(x) ** 2) / 2 <= end.cost * (1 + 1e-6) + 1e-20

        objective = objective_of(residual)
        rows = np.arange(1 if one_row else len(vector(start)))
        for far in (1, 10) if one_row else (1, 10, 100):
            if np.isfinite(np.sum(vector(far * start) ** 2)):
                yield Case(f"{function.__name__} x{far}", objective, far * start, rows, is_solution)


def one_row():
    """A whole objective as one row."""
    yield from classics(one_row=True)


def curve_fits():
    """NIST's and the classics, with the residuals in hand."""
    yield from regressions(lsos.nonlinear_least_squares)
    yield from classics(objective_of=lsos.nonlinear_least_squares)


def of_fit(name, fit):
    """From a solution, 30 steps of SciPy's trust region gain at most a fraction of 1e-7."""
    unflatten = ravel_pytree(fit.start)[1]
    vector = jax.jit(lambda x: fit.vector(unflatten(x), fit.data))

    def is_solution(params):
        x = ravel_pytree(params)[0]
        end = scipy.optimize.least_squares(vector, x, jax.jit(jax.jacfwd(vector)), max_nfev=30)
        return np.sum(vector(x) ** 2) / 2 <= end.cost * (1 + 1e-7) + 1e-20

    return Case(name, fit.objective(), fit.start, fit.data, is_solution)


def graphs():
    yield of_fit("sensors", residuals.sensors(200))
    yield of_fit("bundle", residuals.bundle(10, 100))


def interpolation():
    """Networks that solve Bratu's equation at fewer points than they have parameters."""
    for width in range(8, 33, 4):
        yield of_fit(f"width {width}", residuals.bratu(width, 36))


def odes():
    yield from (of_fit(make.__name__, make()) for make in (residuals.epidemic, residuals.neuron))


def large_rows():
    """The same, with hundreds of parameters."""
    rng, row = np.random.default_rng(0), np.zeros(1)
    scales = 10 ** rng.uniform(-3, 3, 500)

    def valleys(x, _):
        return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    def chain(x, _):
        return jnp.sum(
            jnp.diff(x * scales) ** 2 + jnp.cosh(x * scales - np.linspace(0, 1, 500))[1:]
        )

    yield of_loss("valleys", valleys, rng.normal(size=400), row)
    yield of_loss("chain in any units", chain, np.zeros(500), row)
    for rank in 2, 20:
        A = rng.uniform(0, 300, (400, rank)) @ rng.uniform(0, 300, (rank, 200))
        yield of_loss(f"rank {rank}", lambda x, A: jnp.sum((A @ x - 1) ** 2), np.ones(200), A[None])


def log_loss(w, row):
    return jax.nn.softplus(-row[1] * (row[0] @ w))


def student(p, row):
    mean = row[0] @ p["w"] + p["b"]
    return -jax.scipy.stats.t.logpdf(row[1], jnp.exp(p["freedom"]), mean, jnp.exp(p["spread"]))


def correlated(rng, rows, columns, decades=2):
    axes = scipy.stats.ortho_group.rvs(columns, random_state=rng)
    return rng.normal(size=(rows, columns)) * np.logspace(0, -decades, columns) @ axes


def labels(rng, X, noise=1.0):
    margins = X @ rng.normal(size=X.shape[1])
    return np.sign(2 * margins / margins.std() + noise * rng.logistic(size=len(margins)))


def likelihoods():
    """Smooth losses of up to 160 parameters, on a few thousand rows."""
    rng = np.random.default_rng(0)
    X = correlated(rng, 4000, 40)
    yield of_loss("logistic", log_loss, np.zeros(40), (X, labels(rng, X)), 1e-7, True)
    X = X * 10 ** rng.uniform(-2, 2, 40)
    y = 30 * (X @ rng.normal(size=40) + rng.standard_t(3, 4000))
    start = {"w": np.zeros(40), "b": 0.0, "spread": 0.0, "freedom": 1.0}
    yield of_loss("Student's t", student, start, (X, y))
    y = X[:, 0] / X[:, 0].std() + rng.standard_cauchy(4000)
    yield of_loss("Huber", lambda w, r: optax.huber_loss(r[0] @ w, 10 * r[1]), np.zeros(40), (X, y))

    def softmax(w, row):
        return optax.softmax_cross_entropy_with_integer_labels(row[0] @ w, row[1])

    X = correlated(rng, 3000, 20, 1)
    classes = np.argmax(X @ rng.normal(0, 3, (20, 6)) + rng.gumbel(size=(3000, 6)), 1)
    yield of_loss("softmax", softmax, np.zeros((20, 6)), (X, classes), 1e-5, True)

    def smoothed(w, row):
        return log_loss(w, row) + 1e-3 * jnp.sum(jnp.diff(w.reshape(3, -1), 2) ** 2)

    Z, knots = rng.beta(2, 7, (3, 8000)), np.arange(-3, 51) / 47
    X = np.hstack([BSpline.design_matrix(z / z.max() * 0.99999, knots, 3).toarray() for z in Z])
    y = np.sign(np.sin(15 * Z).sum(0) + rng.logistic(size=8000))
    yield of_loss("splines", smoothed, np.zeros(150), (X, y), 1e-7, True)


def far_starts():
    """Student's t in float32, with targets far larger than the start suggests."""
    start = jax.tree.map(np.float32, {"w": np.zeros(60), "b": 0, "spread": 0, "freedom": 1})
    for seed in range(20):
        rng = np.random.default_rng(100 + seed)
        X, noise = rng.normal(size=(1000, 60)), rng.standard_t(3, 1000)
        data = X.astype("f4"), (150 * (X @ rng.normal(size=60) + noise)).astype("f4")
        weights = rng.normal(0, 0.1 * (seed % 2), 60).astype("f4")
        yield of_loss(f"seed {seed}", student, start | {"w": weights}, data, slack=1e-4)


def two_units():
    """Least squares and a Poisson regression in one float32 loss, with sizes 1e6 apart."""

    def loss(margins, targets):
        counts = jnp.exp(margins[1]) - targets[1] * margins[1]
        return (margins[0] - targets[0]) ** 2 + 1e-10 * counts

    objective = lsos.linear_model(loss, convex=True)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1000, 10))
        margins = X @ rng.normal(0, 0.4, (10, 2))
        Y = np.c_[1e-2 * rng.normal(margins[:, 0]), rng.poisson(np.exp(margins[:, 1]))]

        def is_solution(w, X=X, Y=Y):
            return np.abs((np.exp(X @ w[:, 1]) - Y[:, 1]) @ X).max() < 0.1 * 1000**0.5

        start = np.zeros((10, 2), "f4")
        yield Case(f"seed {seed}", objective, start, lsos.dataset(X, Y), is_solution)


def two_curves():
    """Two decays in one float32 sum, with sizes 1e7 to 1e12 apart."""

    def term(at):
        return lsos.nonlinear_least_squares(
            lambda p, r: p[at, 0] * jnp.exp(-p[at, 1] * r[0]) - r[1]
        )

    objective, t = lsos.sum_of({"a": term(0), "b": term(1)}), np.linspace(0, 5, 60, dtype="f4")
    for power in range(7, 13):
        y = np.exp(-0.7 * t) + np.random.default_rng(power).normal(0, 0.02, 60)
        right = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), 1.0 * t, y)[0]
        sizes = np.array([[1e3, 1], [10.0 ** (3 - power), 1]])
        data = {
            name: (t, np.float32(size * y)) for name, size in zip("ab", sizes[:, 0], strict=True)
        }
        is_solution = functools.partial(np.allclose, sizes * right, rtol=3e-3, atol=0)
        for start in np.ones((2, 2)), sizes * [1, 2]:
            yield Case(f"1e{power}", objective, np.float32(start), data, is_solution)


def groups():
    """In float32, a few rare groups with small counts beside common ones with large counts."""
    labels = np.r_[np.arange(3000) % 10, np.repeat(np.arange(10, 30), 3)]
    objective = lsos.finite_sum(lambda p, row: jnp.exp(p[row[0]]) - row[1] * p[row[0]])
    for power in range(2, 8):
        rng = np.random.default_rng(power)
        rates = np.where(labels < 10, 10.0**power, 1) * rng.gamma(4, 1 / 4, len(labels))
        counts = np.float32(1 + rng.poisson(rates))
        right = np.log(np.bincount(labels, counts) / np.bincount(labels))
        is_solution = functools.partial(np.allclose, right, rtol=0, atol=0.01)
        yield Case(f"1e{power}", objective, np.zeros(30, "f4"), (labels, counts), is_solution)


def plateaus():
    """Box's function, from starts at which one of its exponentials has vanished."""
    objective, rows = squared(lambda x, i: hard_problems.box(x)[i]), np.arange(10)
    for far in range(30, 301, 30):
        start = far * np.array(hard_problems.STARTS[hard_problems.box], float)
        is_solution = functools.partial(np.allclose, [1, 10, 1])
        yield Case(f"x{far}", objective, start, rows, is_solution)


def no_minimum():
    """Poisson regressions with a group whose counts are all zero. No run should converge."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.normal(size=500), np.arange(500) <= 5 * seed]
        data = lsos.dataset(X, rng.poisson(np.exp(1 + X[:, 0] / 2)) * (1 - X[:, 1]))
        yield Case(f"seed {seed}", lsos.poisson(intercept=True), np.zeros(3), data, lambda _: False)


def absolute():
    """Huber's loss with errors far above its delta."""
    rng = np.random.default_rng(0)
    for size in 1e2, 1e4, 1e6:
        X = rng.normal(size=(2000, 140))
        y = size * (X @ rng.normal(size=140) + rng.normal(size=2000))

        def is_solution(w, X=X, y=y):
            return np.abs(np.clip(X @ w - y, -1, 1) @ X).max() < 1e-5 * len(y)

        yield Case(f"size {size}", lsos.huber(), np.zeros(140), lsos.dataset(X, y), is_solution)


def many_rows():
    """300,000 rows in sorted order, some with a category of a dozen rows."""
    rng, count = np.random.default_rng(0), 300_000
    X = correlated(rng, count, 20)
    y = labels(rng, X)
    order = np.argsort(y, kind="stable")
    yield of_loss("sorted labels", log_loss, np.zeros(20), (X[order], y[order]), 1e-7, True)
    shares = 3.0 ** -np.arange(10)
    groups = np.sort(rng.choice(10, count, p=shares / shares.sum()))
    X = np.c_[X[:, :10], np.eye(10)[groups]]
    counts = 1.0 * rng.poisson(np.exp(X @ rng.normal(0, 0.5, 20)))

    def poisson(w, row):
        return jnp.exp(row[0] @ w) - row[1] * (row[0] @ w)

    yield of_loss("rare counts", poisson, np.zeros(20), (X, counts), 0.0, True)
    y = 10 * (X @ rng.normal(size=20) + rng.standard_t(3, count))
    start = {"w": np.zeros(19), "b": 0.0, "spread": 0.0, "freedom": 1.0}
    yield of_loss("rare Student's t", student, start, (np.delete(X, 10, 1), y))


def layers():
    """Matrices of parameters: small networks, a factorisation and a softmax regression."""
    rng = np.random.default_rng(0)
    X = correlated(rng, 2000, 30, 1) + 0.3
    classes = np.argmax(np.tanh(X @ rng.normal(size=(30, 10))) @ rng.normal(size=(10, 10)), 1)

    def classify(p, row):
        logits = (jnp.tanh(row[0] @ p[0] + p[1]) if len(p) > 2 else row[0]) @ p[-2] + p[-1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, row[1])

    yield of_loss("softmax", classify, [np.zeros((30, 10)), np.zeros(10)], (X, classes), 1e-5, True)
    for width in 12, 24:
        first, second = rng.normal(0, 0.2, (30, width)), rng.normal(0, 0.2, (width, 10))
        start = [first, np.zeros(width), second, np.zeros(10)]
        yield of_loss(f"network of {width}", classify, start, (X, classes), 1e-3)
    (i, j), (U, V) = rng.integers(200, size=(2, 10_000)), rng.normal(size=(2, 200, 3))
    data = i, j, np.sum(U[i] * V[j], 1) + rng.normal(size=10_000)

    def product(p, row):
        return (p[0][row[0]] @ p[1][row[1]] - row[2]) ** 2 / 2

    yield of_loss("factorisation", product, list(rng.normal(0, 0.1, (2, 200, 3))), data, 1e-4)


def saddles():
    """A start on a saddle."""
    for size in 1, 20, 150:
        targets = np.linspace(1, 2, 400 * size).reshape(400, size)
        objective = lsos.finite_sum(lambda p, y: jnp.sum((p[0] * p[1] - y) ** 2))

        def is_solution(p, targets=targets):
            return np.allclose(p.prod(0), targets.mean(0), rtol=1e-5)

        yield Case(f"saddle of {size}", objective, np.zeros((2, size)), targets, is_solution)


def zero_minimisers():
    """No step is small beside a minimiser of exactly zero."""
    X = correlated(np.random.default_rng(0), 1000, 300, 1)
    for power in 2, 4:
        objective = lsos.finite_sum(lambda w, x, power=power: (x @ w) ** power)
        yield Case(f"power {power}", objective, np.ones(300), X, lambda w: np.abs(w).max() < 1e-4)


def of_logistic(name, X, y, l2=0.0, l1=None, lower=None):
    """A solution has a least subgradient that is tiny beside each column."""
    sizes = np.sqrt(np.ravel((X * X).mean(0)))

    def is_solution(w):
        grad = X.T @ (-y * scipy.special.expit(-y * (X @ w))) / len(y) + l2 * w
        if l1:
            grad = np.where(w == 0, grad - np.clip(grad, -l1, l1), grad + l1 * np.sign(w))
        if lower is not None:
            grad = np.where(w <= lower, np.minimum(grad, 0), grad)
        return np.all(np.abs(grad) <= 1e-5 * sizes + 1e-12)

    objective = lsos.logistic(l2, l1=l1, bounds=None if lower is None else (lower, None))
    return Case(name, objective, np.zeros(X.shape[1]), lsos.dataset(X, y), is_solution)


def linear():
    """Logistic regression on ill-conditioned columns."""
    rng = np.random.default_rng(0)
    for columns, noise in (20, 1), (100, 1), (100, 0), (300, 1):
        X = correlated(rng, 5000, columns)
        yield of_logistic(f"{columns} columns, noise {noise}", X, labels(rng, X, noise), 1e-7)


def wide():
    """The same, with fewer rows than columns."""
    rng = np.random.default_rng(0)
    for rows, columns in (100, 3000), (1000, 800):
        X = rng.normal(size=(rows, 20)) @ rng.normal(size=(20, columns))
        X += rng.normal(size=X.shape)
        yield of_logistic(f"{rows} by {columns}", X, labels(rng, X), 1 / rows)


def tall_nonsmooth():
    """The same, with l1 and so many rows that a pass is dear."""
    rng = np.random.default_rng(0)
    for columns in 10, 30:
        X = correlated(rng, 20_000, columns)
        for l1 in 1e-3, 1e-4:
            yield of_logistic(f"{columns} columns, l1 {l1}", X, labels(rng, X), l1=l1)


def nonsmooth():
    """The same, with l1 or bounds."""
    rng = np.random.default_rng(0)
    text = scipy.sparse.random_array((3000, 5000), density=0.005, rng=rng).tocsr()
    common = rng.normal(size=(100, 10)) @ rng.normal(size=(10, 2000)) + rng.normal(size=(100, 2000))
    sets = correlated(rng, 3000, 40), correlated(rng, 3000, 200, 3), text, common
    for X in sets:
        y, name = labels(rng, X), " by ".join(map(str, X.shape))
        most = float(np.abs(X.T @ y).max() / (2 * len(y)))
        for fraction in 0.1, 0.01:
            yield of_logistic(f"{name}, l1 {fraction}", X, y, l1=fraction * most)
        yield of_logistic(f"{name}, bounds", X, y, 1e-2 / len(y), lower=0.0)


def of_task(name, task, slack=1e-9):
    """From a solution, SciPy's L-BFGS lowers the objective by at most the fraction `slack`."""
    unflatten = ravel_pytree(task.start)[1]
    both = jax.jit(jax.value_and_grad(lambda x: task.value(unflatten(x), task.data)))

    def is_solution(params):
        end = polished(both, x := ravel_pytree(params)[0])
        return not both(x)[0] - end > slack * abs(end)

    return Case(name, task.objective, task.start, task.rows, is_solution)


def additive():
    """Additive models of 100 to 400 splines, with a penalty on their second differences."""
    for count in 20, 40, 80:
        yield of_task(f"{count} splines a curve", terms.additive(count))


def stiff():
    """A trend through 500 days, under penalties from mild to overwhelming."""
    for strength in 1e2, 1e6, 1e10:
        yield of_task(f"strength {strength}", terms.trend(500, strength))


FAMILIES = {
    family.__name__: family
    for family in (
        *(regressions, classics, one_row, large_rows, likelihoods, far_starts, two_units),
        *(many_rows, layers, saddles, zero_minimisers, linear, wide, nonsmooth, tall_nonsmooth),
        *(additive, stiff, curve_fits, graphs, interpolation, odes),
        *(two_curves, groups, plateaus, no_minimum, absolute),
    )
}
