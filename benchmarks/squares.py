"""`nonlinear_least_squares`, against Levenberg-Marquardt and quasi-Newton methods."""

import functools
import time

import equinox
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import residuals
from common import run_sections
from jax import lax
from jax.flatten_util import ravel_pytree
from ssbroyden_optimistix import SSBroyden
from timing import compile_timed, header, in_turns, keys, row

import lsos_jax as lsos

BUDGET, STEPS_A_CALL = 10, 20
"""The warm seconds that each solver gets on a network; and the steps of a quasi-Newton peer."""
LINEAR_SOLVERS = lineax.Normal(lineax.Cholesky()), lineax.QR()
COLUMNS = "`lsos_auto`", "Optimistix", "warm ratio", "first call", "Optimistix", "ratio"


def by_optimistix(linear_solver, vector, start, data):
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8, linear_solver=linear_solver)
    return optimistix.least_squares(vector, solver, start, data, throw=False).value


def by_lsos(objective, start, data):
    result = lsos.solve(lsos.lsos_auto(objective), start, keys(1)[0], data)
    return result.params, result.status


def afresh(function, data):
    """The compiled function, and the lesser of two times to make it, with nothing traced before."""
    rounds = []
    for _ in range(2):
        jax.clear_caches()
        rounds.append(compile_timed(function, data))
    return min(rounds, key=lambda each: each[1])


def whole_runs(name, fit, lanes=lambda function: function):
    """The peer has the faster of its linear solvers, and we must converge as low as it does."""
    data = jax.device_put(fit.data)
    ours = functools.partial(by_lsos, fit.objective(), fit.start)
    peers = [functools.partial(by_optimistix, own, fit.vector, fit.start) for own in LINEAR_SOLVERS]
    runs, compiling = zip(*(afresh(lanes(run), data) for run in (ours, *peers)), strict=True)
    warm = in_turns(*(functools.partial(run, data) for run in runs))
    best, (params, status) = 1 + np.argmin(warm[1:]), runs[0](data)
    values = [lanes(fit.value)(each, data) for each in (params, runs[best](data))]
    assert np.all(status == lsos.Status.CONVERGED) and np.all(values[0] <= (1 + 1e-8) * values[1])
    first = np.add(warm, compiling)
    row(
        name,
        *(f"{warm[0]:.3f}", f"{warm[best]:.3f}", f"{warm[0] / warm[best]:.2f}"),
        *(f"{first[0]:.1f}", f"{first[best]:.1f}", f"{first[0] / first[best]:.2f}"),
    )


def fits():
    header("seconds", *COLUMNS)
    for make in residuals.epidemic, residuals.neuron, residuals.sensors, residuals.bundle:
        whole_runs(make.__name__, make())


def many():
    """Decays with an offset under `vmap`, each with its own 50 points."""

    def decay(p, point):
        return p[0] * jnp.exp(-p[1] * point[0]) + p[2] - point[1]

    rng = np.random.default_rng(0)
    times, true = rng.uniform(0, 4, (2000, 50)), rng.uniform([1, 0.5, -1], [3, 2, 1], (2000, 3))
    data = {"curve": (times, rng.normal(decay(true.T[..., None], (times, 0)), 0.05))}
    header("seconds", *COLUMNS)
    whole_runs("2,000 curves", residuals.Fit({"curve": decay}, data, np.r_[1.0, 1, 0]), jax.vmap)


def ours_in_steps(fit):
    """Like each peer: the first state, a function that advances it, and one for its params."""
    solver = lsos.lsos_auto(fit.objective())

    def advance(state, data):
        return lsos.solve(solver, state, keys(1)[0], data, max_epochs=1, tol=0).state

    return solver.init(fit.start, fit.data), advance, lambda state: state.params


def several(step):
    return lambda state, data: lax.fori_loop(0, STEPS_A_CALL, lambda _, s: step(*s, data), state)


def lbfgs(fit):
    optimiser = optax.lbfgs()

    def step(params, state, data):
        loss = functools.partial(fit.value, data=data)
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        change, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, change), state

    return (fit.start, optimiser.init(fit.start)), several(step), lambda state: state[0]


def ssbroyden(fit):
    (start, unflatten), solver = ravel_pytree(fit.start), SSBroyden(0.0, 0.0)

    def loss(x, data):
        return fit.value(unflatten(x), data), None

    first = solver.init(loss, start, fit.data, {}, jax.ShapeDtypeStruct((), float), None, ())

    def step(x, arrays, data):
        x, state, _ = solver.step(loss, x, data, {}, equinox.combine(arrays, first), frozenset())
        return x, equinox.filter(state, equinox.is_array)

    state = start, equinox.filter(first, equinox.is_array)
    return state, several(step), lambda state: unflatten(state[0])


def marquardt(fit):
    """A plain loop over the whole Jacobian, with geodesic acceleration and Nielsen's damping."""
    start, unflatten = ravel_pytree(fit.start)

    def advance(state, data):
        def vector(x):
            return fit.vector(unflatten(x), data)

        def rows(name):
            grads = jax.vmap(jax.grad(lambda x, row: fit.terms[name](unflatten(x), row)), (None, 0))
            return (found := grads(x, data[name])) / np.sqrt(len(found))

        x, r = state[0], vector(state[0])
        J = jnp.concatenate([rows(name) for name in data])
        normal, grad = J.T @ J, J.T @ r

        def attempt(last):
            factor = jnp.linalg.cholesky(normal + last[1] * jnp.eye(len(x))), True
            velocity = jax.scipy.linalg.cho_solve(factor, -grad)

            def along(function):
                return lambda x: jax.jvp(function, (x,), (velocity,))[1]

            acceleration = jax.scipy.linalg.cho_solve(factor, -along(along(vector))(x) @ J)
            end = x + velocity + acceleration / 2
            gain = (r @ r - jnp.sum(vector(end) ** 2)) / (r @ r - jnp.sum((r + J @ velocity) ** 2))
            change = jnp.where(gain > 0, jnp.maximum(1 - (2 * gain - 1) ** 3, 1 / 3), 3)
            return end, last[1] * change, gain

        return lax.while_loop(lambda c: ~(c[2] > 0) & (c[1] < 1e9), attempt, (*state, 0.0))[:2]

    return (start, jnp.asarray(0.01)), advance, lambda state: unflatten(state[0])


def least_within_budget(fit, state, advance, params_of):
    advance, value, least, spent = jax.jit(advance), jax.jit(fit.value), np.inf, 0
    jax.block_until_ready(advance(advance(state, fit.data), fit.data))
    while spent < BUDGET:
        least = min(least, float(value(params_of(state), fit.data)))
        began = time.perf_counter()
        state = jax.block_until_ready(advance(state, fit.data))
        spent += time.perf_counter() - began
    return least


def networks():
    header(f"objective after {BUDGET} s", "`lsos_auto`", "plain loop", "SSBroyden", "optax.lbfgs")
    for make in residuals.allen_cahn, residuals.bratu:
        fit = make()
        fit = fit._replace(data=jax.device_put(fit.data), start=jax.device_put(fit.start))
        solvers = ours_in_steps, marquardt, ssbroyden, lbfgs
        row(make.__name__, *(f"{least_within_budget(fit, *own(fit)):.1e}" for own in solvers))


if __name__ == "__main__":
    run_sections(__doc__, fits, many, networks)
