"""Generated nonlinear least squares: rates of ODEs, graphs, and networks that solve equations."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial

import lsos_jax as lsos


class Fit(NamedTuple):
    """A residual and a table for each term."""

    terms: dict[str, Callable]
    data: dict[str, Any]
    start: Any

    def objective(self):
        return lsos.sum_of(jax.tree.map(lsos.nonlinear_least_squares, self.terms))

    def vector(self, params, data):
        """For a peer: half of its squared length is the objective."""
        each = (jax.vmap(self.terms[name], (None, 0))(params, data[name]) for name in data)
        return jnp.concatenate([jnp.ravel(rows / np.sqrt(len(rows))) for rows in each])

    def value(self, params, data):
        return jnp.sum(self.vector(params, data) ** 2) / 2


def observed(path, firsts, true, start, noise):
    """Paths from known first states, seen with noise."""
    paths = jax.vmap(path, (None, 0))(np.array(true), firsts)
    seen = paths + np.random.default_rng(1).normal(0, noise, paths.shape)
    terms = {"paths": lambda params, row: path(params, row[0]) - row[1]}
    return Fit(terms, {"paths": (firsts, seen)}, np.array(start))


def epidemic():
    """Four rates of a SIRS model, by 200 steps of Runge and Kutta in a `scan`."""

    def path(logs, first):
        infection, recovery, death, waning = jnp.exp(logs)

        def field(y):
            new, recovered, lost = infection * y[0] * y[1], recovery * y[1], waning * y[2]
            return jnp.stack([lost - new, new - recovered, recovered - lost - death * y[2]])

        def step(y, _, h=0.1):
            a = field(y)
            b = field(y + h / 2 * a)
            c = field(y + h / 2 * b)
            return y + h / 6 * (a + 2 * b + 2 * c + field(y + h * c)), y

        return jax.lax.scan(step, first, length=200)[1][9::10]

    firsts = np.random.default_rng(0).dirichlet([8, 1, 1], 64)
    return observed(path, firsts, np.log([1.2, 0.3, 0.05, 0.1]), np.log([0.5] * 4), 0.02)


def neuron():
    """Three constants of FitzHugh and Nagumo's model, by Diffrax's adaptive steps."""
    import diffrax

    def field(_, y, p):
        return jnp.stack([p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), (p[0] - y[0] - p[1] * y[1]) / p[2]])

    def path(params, first):
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Dopri5(), 0, 6, 0.1, first, params),
            saveat=diffrax.SaveAt(ts=jnp.linspace(0, 6, 25)),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
            adjoint=diffrax.ForwardMode(),
        ).ys

    firsts = np.random.default_rng(0).uniform(-2, 2, (48, 2))
    return observed(path, firsts, [0.2, 0.2, 3], [0.5, 0.5, 2], 0.1)


def sensors(count=600):
    """Places in a plane, from the distances to eight neighbours. Every tenth is also surveyed."""
    rng = np.random.default_rng(0)
    places = count**0.5 * rng.random((count, 2))
    distances, near = scipy.spatial.KDTree(places).query(places, range(2, 10))
    ranges = np.repeat(np.arange(count), 8), near.ravel(), rng.normal(distances, 0.01).ravel()
    terms = {
        "ranges": lambda p, row: jnp.linalg.norm(p[row[0]] - p[row[1]]) - row[2],
        "survey": lambda p, row: p[row[0]] - row[1],
    }
    data = {"ranges": ranges, "survey": (np.arange(0, count, 10), places[::10])}
    return Fit(terms, data, rng.normal(places, 0.05))


def bundle(cameras=20, points=250):
    """Bundle adjustment, in which five cameras see each point, and two cameras are known."""
    rng = np.random.default_rng(0)
    poses = rng.normal([0, 0, 0, 0, 0, 6.5], [0.2, 0.2, 0.2, 1, 1, 0.3], (cameras, 6))
    places = rng.normal(size=(points, 3))

    def pixel(pose, place):
        """The rotation is given by its Gibbs vector."""
        across = jnp.cross(pose[:3], place)
        turn = 2 * (across + jnp.cross(pose[:3], across)) / (1 + pose[:3] @ pose[:3])
        x, y, depth = place + turn + pose[3:]
        return 500 * jnp.stack([x, y]) / depth

    camera = rng.random((points, cameras)).argsort()[:, :5].ravel()
    point = np.repeat(np.arange(points), 5)
    seen = rng.normal(jax.vmap(pixel)(poses[camera], places[point]))
    terms = {
        "images": lambda p, row: pixel(p["poses"][row[0]], p["places"][row[1]]) - row[2],
        "known": lambda p, row: 100 * (p["poses"][row[0]] - row[1]),
    }
    data = {"images": (camera, point, seen), "known": (np.arange(2), poses[:2])}
    return Fit(terms, data, {"poses": rng.normal(poses, 0.025), "places": rng.normal(places, 0.2)})


def layers(*widths):
    rng = np.random.default_rng(0)
    return [(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in itertools.pairwise(widths)]


def height(params, point):
    for weights, bias in params[:-1]:
        point = jnp.tanh(point @ weights + bias)
    return jnp.sum(point @ params[-1][0] + params[-1][1])


slopes = jax.jacfwd(height, 1)
curvatures = jax.jacfwd(slopes, 1)


def allen_cahn():
    """A network of 501 parameters at 2,300 points (t, x), both from -1 to 1."""

    def equation(p, point):
        u = height(p, point)
        return 2 * slopes(p, point)[0] - 0.01 * curvatures(p, point)[1, 1] + 2 * (u**3 - u)

    x, t = np.linspace(-1, 1, 200), np.linspace(-1, 1, 100)
    known = np.r_[np.c_[0 * x - 1, x], np.c_[t, (-1) ** np.arange(100)]]
    terms = {"inside": equation, "known": lambda p, row: height(p, row[0]) - row[1]}
    data = {
        "inside": np.random.default_rng(0).uniform(-1, 1, (2000, 2)),
        "known": (known, known[:, 1] ** 2 * np.cos(np.pi * known[:, 1])),
    }
    return Fit(terms, data, layers(2, 20, 20, 1))


def bratu(width=32, count=700):
    """A network of 1,185 parameters at fewer points, in and around the unit disc."""
    rng = np.random.default_rng(0)

    def around(angles):
        return np.c_[np.cos(angles), np.sin(angles)]

    def equation(p, point):
        return (jnp.trace(curvatures(p, point)) + jnp.exp(height(p, point))) / 10

    angles = np.linspace(0, 2 * np.pi, count // 6, endpoint=False)
    data = {
        "inside": rng.random((count, 1)) ** 0.5 * around(rng.uniform(0, 2 * np.pi, count)),
        "edge": (around(angles), np.sin(4 * angles) / 2),
    }
    terms = {"inside": equation, "edge": lambda p, row: height(p, row[0]) - row[1]}
    return Fit(terms, data, layers(2, width, width, 1))
