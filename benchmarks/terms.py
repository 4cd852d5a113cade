"""Generated objectives of several terms: each as ours, and as one function for a peer."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy import special, stats
from scipy.interpolate import BSpline

import lsos_jax as lsos


class Task:
    """The goal is what optax.lbfgs reaches in `steps`, less the share `slack` of its gain."""

    dtype = "float64"

    def __init__(self, objective, rows, value, data, start, steps=500, slack=1e-8):
        self.objective, self.rows, self.value, self.data = objective, rows, value, data
        self.start, self.steps, self.slack = start, steps, slack


def basis(points, count):
    """Cubic B-splines on the unit interval."""
    return BSpline.design_matrix(points, np.arange(-3, count + 1) / (count - 3), 3)


def entries(X):
    """For the peer: rows with equally many entries, as their values and their columns."""
    X = scipy.sparse.csr_array(X)
    return X.data.reshape(X.shape[0], -1), X.indices.reshape(X.shape[0], -1)


def product(X, w):
    return jnp.sum(X[0] * w[X[1]], axis=1)


def penalised(model, loss, X, y, penalty, l2=0.0):
    def value(w, data):
        return loss(product(data[0], w), data[1]).mean() + penalty(w) + l2 * w @ w / 2

    objective = lsos.sum_of({"fit": model, "penalty": lsos.function(penalty, convex=True)}, l2)
    rows = {"fit": lsos.dataset(X, y)}
    return Task(objective, rows, value, (entries(X), y), np.zeros(X.shape[1]))


def additive(count=30):
    """Counts whose logarithmic mean is a sum of five smooth curves."""
    rng = np.random.default_rng(0)
    points = rng.beta(2, 3, (5, 30_000))
    y = 1.0 * rng.poisson(np.exp(np.sin(np.arange(2, 7)[:, None] * points).sum(axis=0) / 2))
    X = scipy.sparse.hstack([basis(each, count) for each in points])

    def roughness(w):
        return count**3 * 1e-7 * jnp.sum(jnp.diff(w.reshape(5, count), 2) ** 2)

    return penalised(lsos.poisson(), lambda m, y: jnp.exp(m) - y * m, X, y, roughness, 1e-7)


def long_additive():
    """The same with 80 splines for each curve."""
    return additive(80)


def surface():
    """A smooth surface from 25 by 25 splines."""
    rng, count = np.random.default_rng(0), 25
    u, v = rng.beta(2, 2, (2, 20_000))
    y = np.sin(6 * u) * np.cos(4 * v) + rng.normal(size=len(u)) / 3
    X = (basis(u, count).toarray()[:, :, None] * basis(v, count).toarray()[:, None]).reshape(
        len(u), -1
    )

    def roughness(w):
        return 1e-4 * sum(jnp.sum(jnp.diff(w.reshape(count, -1), 2, axis) ** 2) for axis in (0, 1))

    X = scipy.sparse.csr_array(X)
    return penalised(lsos.least_squares(), lambda m, y: (m - y) ** 2 / 2, X, y, roughness)


def with_prior(loss, data, prior, start, convex, **goal):
    weight = 1 / len(data[0])

    def value(params, data):
        return jax.vmap(loss, (None, 0))(params, data).mean() + weight * prior(params)

    terms = {"fit": lsos.finite_sum(loss, convex=convex), "prior": lsos.function(prior, 0, convex)}
    return Task(
        lsos.sum_of(terms, weights={"prior": weight}), {"fit": data}, value, data, start, **goal
    )


def trend(count=1000, strength=1e4):
    """A rate for each of 1,000 days, whose slope is a random walk."""
    rng = np.random.default_rng(0)
    days = rng.integers(count, size=20_000)
    y = 1.0 * rng.poisson(np.exp(np.sin(days / 60)))

    def loss(w, row):
        return jnp.exp(w[row[0]]) - row[1] * w[row[0]]

    return with_prior(
        loss, (days, y), lambda w: strength * jnp.sum(jnp.diff(w, 2) ** 2), np.zeros(count), True
    )


def image():
    """Denoising 96 by 96 pixels, with a smoothed total variation."""
    rng, (u, v) = np.random.default_rng(0), np.mgrid[:96, :96]
    y = (np.hypot(u - 40, v - 50) < 25) + (u > 70) / 2 + rng.normal(size=u.shape) / 4

    def variation(w):
        return sum(jnp.hypot(0.01, jnp.diff(w, axis=axis)).sum() for axis in (0, 1)) / 5

    def loss(w, row):
        return (w[row[0], row[1]] - row[2]) ** 2 / 2

    return with_prior(loss, (u.ravel(), v.ravel(), y.ravel()), variation, 0 * y, True)


def hierarchy(count=600, rows=40_000):
    """Logistic regression with an intercept and a slope for each of 600 unequal groups."""
    rng = np.random.default_rng(0)
    groups, X = (count * rng.random(rows) ** 3).astype(int), rng.normal(1, 1, (rows, 4))
    own = rng.standard_t(4, (count, 2))[groups] / 2
    y = 1.0 * (X @ [1, -1, 0.5, 0] + own[:, 0] + own[:, 1] * X[:, 0] > rng.logistic(size=len(X)))

    def loss(p, row):
        intercept, slope = p["own"][row[0]]
        margin = row[1] @ p["common"] + intercept + slope * row[1][0]
        return jnp.logaddexp(0, margin) - row[2] * margin

    def prior(p):
        return (
            p["common"] @ p["common"] / 50 - stats.t.logpdf(p["own"], 4, p["mean"][None], 0.5).sum()
        )

    start = {"common": np.zeros(4), "mean": np.zeros(2), "own": np.zeros((count, 2))}
    return with_prior(loss, (groups, X, y), prior, start, False)


def small_hierarchy():
    """The same with 100 groups and 4,000 rows."""
    return hierarchy(100, 4000)


def on_text(loss, draw, others):
    rng, (rows, width, each) = np.random.default_rng(0), (20_000, 10_000, 30)
    columns = np.sort((width - each) * rng.random((rows, each)) ** 3).astype(int) + np.arange(each)
    values = rng.exponential(size=columns.size) / each**0.5
    X = scipy.sparse.csr_array((values, columns.ravel(), np.arange(rows + 1) * each), (rows, width))
    y, l2 = 1.0 * draw(rng, X @ rng.normal(size=width) / 2), 1 / rows

    def value(p, data):
        losses = jax.vmap(loss, (0, 0, None))(product(data[0], p["w"]), data[1], p)
        return losses.mean() + l2 * p["w"] @ p["w"] / 2

    objective = lsos.linear_model(loss, dict.fromkeys(others, 0.0) | {"w": l2}, coefficients="w")
    return Task(
        objective, lsos.dataset(X, y), value, (entries(X), y), others | {"w": np.zeros(width)}, 300
    )


def dispersed():
    """Negative binomial regression on 10,000 sparse features."""

    def loss(margin, count, p):
        margin, size = margin + p["bias"], jnp.exp(p["shape"])
        mixed = (size + count) * jnp.logaddexp(p["shape"], margin) - size * p["shape"]
        return special.gammaln(size) - special.gammaln(size + count) + mixed - count * margin

    def draw(rng, margins):
        return rng.negative_binomial(2, 2 / (2 + np.exp(1 + margins)))

    return on_text(loss, draw, {"bias": np.zeros(()), "shape": np.zeros(())})


def ordinal():
    """Five ordered levels on the same."""

    def loss(margin, level, p):
        cuts = jnp.cumsum(jnp.concatenate([p["first"], jnp.exp(p["gaps"])]))
        below = jnp.pad(jax.nn.sigmoid(cuts - margin), 1, constant_values=(0, 1))
        return -jnp.log(jnp.diff(below)[level.astype(int)])

    def draw(rng, margins):
        return np.digitize(2 * margins + rng.logistic(size=len(margins)), [-2, -0.5, 0, 2])

    return on_text(loss, draw, {"first": np.zeros(1), "gaps": np.zeros(3)})


def boundary():
    """A network that solves Laplace's equation, at 1,000 inner points and 200 on the boundary."""
    rng = np.random.default_rng(0)
    inner, angles = rng.uniform(-0.7, 0.7, (1000, 2)), rng.uniform(0, 2 * np.pi, 200)
    edge = np.c_[np.cos(angles), np.sin(angles)], np.sin(3 * angles)
    shapes = (2, 20), (20, 20), (20, 1)
    start = [(rng.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in shapes]

    def height(layers, point):
        for weights, bias in layers[:-1]:
            point = jnp.tanh(point @ weights + bias)
        return (point @ layers[-1][0] + layers[-1][1])[0]

    losses = {
        "inner": lambda p, point: jnp.trace(jax.hessian(height, 1)(p, point)) ** 2,
        "edge": lambda p, row: (height(p, row[0]) - row[1]) ** 2,
    }

    def value(p, data):
        inner, edge = (jax.vmap(losses[name], (None, 0))(p, data[name]).mean() for name in losses)
        return inner + 10 * edge

    terms, data = jax.tree.map(lsos.finite_sum, losses), {"inner": inner, "edge": edge}
    return Task(lsos.sum_of(terms, weights={"edge": 10}), data, value, data, start, 400, 1e-6)


TASKS = (
    additive,
    long_additive,
    surface,
    trend,
    image,
    hierarchy,
    small_hierarchy,
    dispersed,
    ordinal,
    boundary,
)
