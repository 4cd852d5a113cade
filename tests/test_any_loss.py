"""`lsos_auto` on losses with many parameters: sketches, Kronecker factors and L-BFGS steps."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import KEY, entry, problem_of, take_steps
from hypothesis import given
from hypothesis import strategies as st

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax._core.cost import costs
from lsos_jax.curvature.kronecker import Kronecker
from lsos_jax.curvature.layers import Group, Layer
from lsos_jax.objectives.curvature import Request
from lsos_jax.objectives.sketches import sketches

RNG = np.random.default_rng(8)
FIRST, SECOND = np.sort(RNG.zipf(1.2, 3000) % 800), RNG.integers(200, size=3000)
RATINGS = RNG.normal(size=800)[FIRST] + RNG.normal(size=200)[SECOND] + RNG.normal(size=3000)
DESIGN = scipy.sparse.hstack(
    [scipy.sparse.eye(n).tocsr()[i] for n, i in [(800, FIRST), (200, SECOND)]]
)
TABLE, START, L2 = (FIRST, SECOND, RATINGS), (np.zeros(800), np.zeros(200)), 1e-3


def lookup(params, row):
    return (params[0][row[0]] + params[1][row[1]] - row[2]) ** 2 / 2


def square(w, row):
    return (row[0] @ w - row[1]) ** 2 / 2


def effects(l2):
    matrix = DESIGN.T @ DESIGN + 3000 * l2 * scipy.sparse.eye(1000)
    return scipy.sparse.linalg.spsolve(matrix.tocsc(), DESIGN.T @ RATINGS)


def test_the_cost_of_a_loss_tells_rows_from_what_they_share():
    def loss(w, v, x):
        return jax.lax.scan(lambda x, _: (x @ (w + v), None), x, length=3)[0] @ (w @ v)

    jaxpr = jax.make_jaxpr(loss)(np.eye(5), np.eye(5), np.ones(5)).jaxpr
    each, once = costs(jaxpr, [False, False, True])
    assert (each.multiplications, once.multiplications) == (4 * 25, 125)


def test_sketches_of_least_squares_average_to_its_weighted_hessian():
    X, weights = RNG.normal(size=(301, 20)) + 1, np.arange(301) % 3
    data = lsos.dataset(X, RNG.normal(size=301), weights)
    everything = problem_of(lsos.finite_sum(square), jnp.zeros(20), data).sample(jnp.ones(20))
    draw = jax.jit(jax.vmap(lambda seed: sketches(everything, 16, Request(1.0, seed))[0]))
    found = draw(np.arange(2000, dtype="u4")).reshape(-1, 20)
    right = (X.T * weights) @ X / weights.sum()
    np.testing.assert_allclose(found.T @ found / 2000, right, atol=0.08)


@jax.jit
def kronecker_solve(vectors, v):
    groups = (Group(Layer((4, 3), (True, True)), ((0, 12),)),)
    factors = Kronecker.of(groups, vectors, jnp.sum(vectors**2, axis=0), jnp.asarray(0.1))
    return factors.inverse(None, None)(v)


@given(st.integers(0, 1000))
def test_a_kronecker_product_plus_a_penalty_is_inverted(seed):
    rng = np.random.default_rng(seed)
    root = np.kron(*(np.eye(n) + 0.3 * rng.normal(size=(n, n)) for n in (4, 3)))
    v = rng.normal(size=12)
    right = np.linalg.solve(root.T @ root + 0.1 * np.eye(12), v)
    assert np.linalg.norm(kronecker_solve(root, v) - right) < 0.05 * np.linalg.norm(right)


@pytest.mark.slow
def test_lookups_under_vmap_and_their_derivative():
    def run(l2):
        result = lsos.solve(lsos.lsos_auto(lsos.finite_sum(lookup, l2)), START, KEY, TABLE)
        return result.params[1][0], result

    slopes, results = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(np.array([L2, 30 * L2]))
    for lane, l2 in enumerate([L2, 30 * L2]):
        result = entry(results, lane)
        assert result.status == Status.CONVERGED
        assert result.history.data_passes[-1] < 100
        assert np.diff(result.history.value).max() < 1e-14
        np.testing.assert_allclose(np.concatenate(result.params), effects(l2), atol=1e-4)
        difference = (effects(1.001 * l2) - effects(0.999 * l2))[800] / (0.002 * l2)
        assert slopes[lane] == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
def test_steps_and_continued_runs_agree_with_solve():
    solver = lsos.lsos_auto(lsos.finite_sum(lookup, L2))
    whole, part = (lsos.solve(solver, START, KEY, TABLE, tol=tol) for tol in (1e-7, 1e-3))
    rest = lsos.solve(solver, part.state, KEY, TABLE, tol=1e-7)
    assert 0 < part.state.k < whole.state.k
    chex.assert_trees_all_equal(rest.state, whole.state)
    states, _ = take_steps(solver, START, TABLE, int(whole.state.k), new_keys=False)
    chex.assert_trees_all_close(entry(states.params, -1), whole.params, atol=1e-9)


@pytest.mark.parametrize(
    ("width", "dtype", "decades"), [(40, "f8", 9), (300, "f8", 6), (40, "f4", 2)]
)
@pytest.mark.slow
def test_weighted_columns_and_targets_in_any_units(width, dtype, decades):
    rng = np.random.default_rng(width)
    X, weights = rng.normal(size=(1500, width)) + 1, np.arange(1500) % 3
    y = X @ rng.normal(size=width) + rng.normal(size=1500)
    right = np.linalg.lstsq(X * weights[:, None] ** 0.5, y * weights**0.5)[0]
    solver = lsos.lsos_auto(lsos.finite_sum(square))
    for unit in 10.0**-decades, 1.0, 10.0**decades:
        columns = 10 ** rng.uniform(-decades, decades, width)
        data = lsos.dataset((X * columns).astype(dtype), (unit * y).astype(dtype), weights)
        result = lsos.solve(solver, np.zeros(width, dtype), KEY, data)
        assert result.status == Status.CONVERGED
        tolerance = 1e-5 if dtype == "f8" else 2e-3
        np.testing.assert_allclose(result.params * columns / unit, right, atol=tolerance)


@pytest.mark.parametrize("l1", [None, 1e-4])
def test_no_array_is_as_large_as_many_rows_times_the_parameters(l1):
    def run(l2, start, data):
        solver = lsos.lsos_auto(lsos.finite_sum(lookup, l2, l1=l1))
        return lsos.solve(solver, start, KEY, data).params[0][0]

    start, data = [np.zeros(10**5)] * 2, jax.tree.map(lambda a: np.resize(a, 10**6), TABLE)
    text = jax.jit(jax.grad(run)).lower(L2, start, data).as_text()
    shapes = set(re.findall(r"tensor<([\dx]+)x[fi]\d+>", text))
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) <= 16 * 2 * 10**5
