"""H^-1 v at a solution, by preconditioned products, to the accuracy that a derivative needs."""

import jax
import jax.numpy as jnp

from lsos_jax._core.control import when
from lsos_jax._core.numerics import dot, epsilon, nan_unless, positive_or_one
from lsos_jax._core.vectors import all_finite, norm
from lsos_jax.curvature.preconditioner import usable
from lsos_jax.objectives.bought_hessian import BoughtHessian
from lsos_jax.objectives.curvature import Curvature, Request
from lsos_jax.objectives.problem import Problem
from lsos_jax.parts.conjugate_gradients import Iterate, conjugate_gradients, within
from lsos_jax.solvers.stopping import least_curvatures

_ACCURACY = {64: 1e-7, 32: 1e-3}
"""By the dtype's bits: the relative error of the answer, in the Hessian's norm."""
_MAX_PRODUCTS = 5000


def solve_free(problem: Problem, x: jax.Array, free: jax.Array, v: jax.Array) -> jax.Array:
    """H^-1 v on the `free` entries, or NaN if it is not found. Flat directions get nothing."""
    point = problem.evaluate(x)
    sample, estimator = problem.around(point), problem.best_estimator()
    request = Request(point.scale, jnp.uint32(0))
    curvature, hessian = estimator(sample, request), sample.hessian()
    roots = jnp.sqrt(usable(curvature.diagonal))
    least = least_curvatures(problem, curvature.diagonal, epsilon(x) ** 0.5)
    accuracy = _ACCURACY[jnp.finfo(x.dtype).bits]

    def product(v: jax.Array) -> jax.Array:
        return jnp.where(free, hessian(v), 0)

    def accurate(now: Iterate) -> jax.Array:
        return dot(now.last.residual, now.last.residual / least) <= accuracy**2 * now.last.decrement

    def runs_off(now: Iterate) -> jax.Array:
        """The iterates do, far beyond any true answer, if v has a part along a flat direction."""
        return now.last.decrement > 1 / epsilon(x)

    def solve(curvature: Curvature, most: int) -> Iterate:
        inverse = curvature.preconditioner.inverse(None, None if problem.penalty.smooth else free)
        return conjugate_gradients(
            product,
            slopes / size,
            lambda now: accurate(now) | runs_off(now),
            most,
            epsilon(x) ** 2 * curvature.diagonal,
            lambda v: jnp.where(free, inverse(v), 0),
        )

    slopes = jnp.where(free, _without_shifts(problem, free, v), 0)
    size, most = positive_or_one(norm(slopes / roots)), min(_MAX_PRODUCTS, 10 * len(x) + 10)
    if isinstance(estimator, BoughtHessian):  # buy it once the products have cost as much
        end, exact = solve(curvature, len(x)), request._replace(exact=True)
        end = when(~accurate(end), lambda _: solve(estimator(sample, exact), most), end)
    else:
        end = solve(curvature, most)
    found = accurate(end) & ~runs_off(end)

    def least_squares(_: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def scaled(u: jax.Array) -> jax.Array:
            return product(u / roots) / roots

        right_side = scaled(slopes / size / roots)
        enough = within(epsilon(x) ** 0.75, right_side)
        end = conjugate_gradients(lambda u: scaled(scaled(u)), right_side, enough, _MAX_PRODUCTS, 0)
        return end.last.direction / roots, enough(end) & all_finite(end.last.residual)

    singular = ~found & (end.flat | runs_off(end)) & jnp.isfinite(end.curvature)
    direction, found = when(singular, least_squares, (end.last.direction, found))
    step = _without_shifts(problem, free, -size * direction)
    return jnp.where(free, step * nan_unless(found, x), v)


def _without_shifts(problem: Problem, free: jax.Array, v: jax.Array) -> jax.Array:
    """`v` without the directions that are flat by construction, as softmax's intercept is."""
    if not problem.shift_invariant:
        return v
    shape = -1, problem.num_outputs
    flat = jnp.all((free & (problem.ridge == 0)).reshape(shape), axis=1, keepdims=True)
    return (v.reshape(shape) - flat * jnp.mean(v.reshape(shape), axis=1, keepdims=True)).ravel()
