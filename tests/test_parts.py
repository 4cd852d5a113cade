"""The parts, alone and in other assemblies."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import KEY, classification, drawn, logistic_loss, take_steps
from hypothesis import given
from hypothesis import strategies as st

import lsos_jax as lsos
from lsos_jax import parts
from lsos_jax.experiments.reference import logistic_optimum
from lsos_jax.parts.pairs import Pairs, damp, unit

X, Y = classification(203, 8)
ZERO = np.zeros(8)


@jax.jit
def store(pairs, s, y):
    s, length = unit(s)
    return pairs.store(s, y / length)


@given(st.integers(0, 1000), st.integers(0, 11))
def test_the_recursion_is_the_dense_update_and_meets_the_secant_equation(seed, count):
    rng, pairs, kept = np.random.default_rng(seed), Pairs.empty(4, jnp.zeros(6)), []
    for _ in range(count):
        s, root = rng.normal(size=6) * 10 ** rng.uniform(-8, 8), rng.normal(size=(9, 6))
        y = root.T @ root @ s * rng.choice([1, 1, 1, -1, np.nan])
        pairs = store(pairs, s, y)
        kept += [(s, y)] * bool(s @ y > 0)
    H = jax.vmap(pairs.apply)(np.eye(6))
    np.testing.assert_allclose(H, reference.inverse_hessian(kept[-4:], 6), atol=1e-10)
    if kept:
        np.testing.assert_allclose(H @ kept[-1][1], kept[-1][0], rtol=1e-7)


def test_the_recursion_on_long_vectors_is_that_on_their_subspace():
    rng = np.random.default_rng(0)
    basis, root = np.linalg.qr(rng.normal(size=(20_000, 6)))[0], rng.normal(size=(9, 6))
    kept = [(s, root.T @ root @ s) for s in rng.normal(size=(5, 6))]
    pairs = Pairs.empty(4, jnp.zeros(20_000))
    for s, y in kept:
        pairs = store(pairs, basis @ s, basis @ y)
    H = jax.jit(jax.vmap(pairs.apply))(basis.T) @ basis
    np.testing.assert_allclose(H, reference.inverse_hessian(kept[-4:], 6), atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("s", "y", "stored"), [(1e-20, 1e-20, 1), (1, -1, 0), (0, 0, 0), (1, np.inf, 0)]
)
def test_degenerate_pairs_leave_the_identity(dtype, s, y, stored):
    ones = jnp.ones(3, dtype)
    pairs = store(Pairs.empty(2, ones), s * ones, y * ones)
    assert pairs.num_stored == stored
    np.testing.assert_allclose(pairs.apply(ones.at[0].set(2)), [2, 1, 1], rtol=1e-6)


@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_damping_bounds_the_curvature_from_below(seed, gamma):
    s, y = np.random.default_rng(seed).normal(size=(2, 3))
    np.testing.assert_allclose(s @ damp(s, y, gamma), max(s @ y, 0.25 * gamma * s @ s))


class Spy(parts.Direction):
    """Keeps the estimate in its state. It moves for the first three steps, and then stays."""

    def init(self, problem, x):
        return x

    def direction(self, state, context):
        return jnp.where(context.k < 3, -context.grad, 0), context.grad


class Frozen(parts.GradientEstimator):
    """SAGA with a table that keeps the gradients at x_0."""

    def init(self, problem, x):
        return parts.saga().init(problem, x)

    def estimate(self, state, context):
        return parts.saga().estimate(state, context)


@pytest.mark.parametrize("gradient", [parts.minibatch(), Frozen(), parts.saga(), parts.svrg()])
def test_estimates_average_to_the_full_gradient_over_a_partition(gradient):
    rule = parts.predefined_steps(1.0)
    solver = lsos.build_solver(
        lsos.logistic(0.1), gradient=gradient, direction=Spy(), step_rule=rule
    )
    states, infos = take_steps(solver, ZERO, lsos.dataset(X, Y), 42)
    sizes = (infos.batch[-14:] >= 0).sum(axis=1)
    full = reference.Model(X, Y, 0.1).grad(states.params[-1], np.arange(203))
    np.testing.assert_allclose(sizes @ states.direction[-14:] / 203, full, atol=1e-14)


@pytest.mark.parametrize("convex", [True, False])
def test_the_newton_direction_meets_its_condition(convex):
    forcing = optax.linear_schedule(0.3, 1e-3, 20)
    solver = lsos.build_solver(
        (lsos.logistic if convex else lsos.sigmoid_least_squares)(1e-3),
        gradient=parts.minibatch(),
        direction=parts.newton(forcing=forcing, shift=0.0),
        step_rule=parts.predefined_steps(0.01),
    )
    start, model = np.ones(8), reference.Model(X, Y, 1e-3, convex)
    states, infos = take_steps(solver, start, lsos.dataset(X, Y), 25)
    xs, shifts = np.vstack([start, states.params]), states.direction.shift
    for k in range(25):
        g, d = model.grad(xs[k], drawn(infos.batch[k])), (xs[k + 1] - xs[k]) / 0.01
        B = model.hessian(xs[k], drawn(infos.hessian_batch[k - 1])) + shifts[k] * np.eye(8)
        residual = (B @ d if k else d) + g
        assert np.linalg.norm(residual) <= forcing(k) * np.linalg.norm(g)
        assert g @ d < 0
    assert shifts.any() != convex, "only negative curvature raises the shift"


def test_the_predefined_steps_converge():
    def schedule(k):
        return 0.5 / (1 + k / 500)

    solver = lsos.saga(lsos.logistic(0.1), slack=0.0, max_rejections=0, fallback_step=schedule)
    result = lsos.solve(solver, ZERO, KEY, lsos.dataset(X, Y))
    assert (result.state.sa_phase, result.state.num_rejected) == (True, 1)
    assert result.value - logistic_optimum(X, Y, 0.1) < 1e-12


def test_no_step_is_taken_when_the_search_runs_out():
    solver = lsos.saga(lsos.logistic(1.0), initial_step=1e6, max_backtracks=3)
    states, infos = take_steps(solver, ZERO, lsos.dataset(X, Y), 1)
    assert (infos.step_size, infos.accepted, infos.num_backtracks) == (0, False, 3)
    assert not states.params.any()


def test_a_table_that_is_too_large_is_refused_before_it_is_allocated():
    objective = lsos.finite_sum(lambda w, example: jnp.sum(w) * example)
    with pytest.raises(ValueError, match=r"7.45e\+03 GiB.*max_table_bytes.*SVRG"):
        lsos.lsos_bfgs(objective).init(np.zeros(10**6), np.zeros(10**6))
    solver = lsos.saga(lsos.finite_sum(logistic_loss), gradient=parts.saga(max_table_bytes=100))
    with pytest.raises(ValueError, match="SVRG"):
        solver.init(ZERO, (X, Y))


def test_a_sampler_and_a_step_rule_of_ones_own():
    class InOrder(parts.Sampler):
        def steps_per_epoch(self, problem):
            return problem.num_rows

        def draw(self, state, context):
            return (context.k % context.problem.num_rows)[None], state

    class Harmonic(parts.StepRule):
        def step(self, state, context, direction):
            return parts.Move(1 / (context.k + 1.0)), state

    solver = lsos.build_solver(
        lsos.finite_sum(lambda w, example: (w - example) ** 2 / 2),
        sampler=InOrder(),
        gradient=parts.minibatch(),
        direction=parts.steepest_descent(),
        step_rule=Harmonic(),
    )
    states, _ = take_steps(solver, 0.0, X[:, 0], 50)
    np.testing.assert_allclose(states.params, X[:50, 0].cumsum() / np.arange(1, 51), atol=1e-6)


@pytest.mark.parametrize("make", [lsos.lsos_bfgs, lsos.lsos_newton, lsos.lsos_auto])
@pytest.mark.slow
def test_streaming_regression_recovers_its_weights(make):
    truth = np.array([1.0, -2.0, 0.5])

    def sample(key):
        noise = jax.random.normal(key, (4,))
        return noise[:3], noise[:3] @ truth + 0.1 * noise[3]

    objective = lsos.streaming(lambda w, e: (e[0] @ w - e[1]) ** 2 / 2, sample, convex=True)
    solver = make(objective, **({} if make is lsos.lsos_auto else {"initial_step": 0.05}))
    result = lsos.solve(solver, np.zeros(3), KEY, max_epochs=3)
    np.testing.assert_allclose(result.params, truth, atol=0.01)
    np.testing.assert_allclose(result.value, 0.1**2 / 2, rtol=0.05)
    assert max(leaf.size for leaf in jax.tree.leaves(result.state)) <= 100


@pytest.mark.parametrize("lanes", [(), (2,)])
@pytest.mark.parametrize("make", [lsos.lsos_bfgs, lsos.baselines.iqn])
def test_no_step_copies_a_table(make, lanes):
    data = lsos.dataset(*classification(1237))
    solver = make(lsos.logistic(0.1))

    def run(state, key, data):
        return jax.lax.scan(lambda s, _: (solver.step(s, key, data)[0], None), state, length=9)[0]

    args = jax.tree.map(
        lambda a: np.broadcast_to(a, lanes + a.shape), (solver.init(ZERO[:5], data), KEY)
    )
    text = (
        jax.jit(jax.vmap(run, (0, 0, None)) if lanes else run)
        .lower(*args, data)
        .compile()
        .as_text()
    )
    loops, entry = text.split("\nENTRY")
    copies = r"f64\[(\d+,)?1237[,\]]\S* copy\("
    assert re.search(copies, entry), (
        "the argument is copied once, which shows that the pattern fits"
    )
    assert not re.search(copies, loops)
