"""Levenberg and Marquardt's damping of M: how it is spread over the entries, and how it adapts."""

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import epsilon, ratio
from lsos_jax.curvature.preconditioner import ALIKE, geometric_mean, usable
from lsos_jax.objectives.curvature import Estimator
from lsos_jax.solvers.auto.line_search import Found
from lsos_jax.solvers.auto.state import NEWTON, AutoState

_MORE, _LEAST = 16, 1e-16
_NIELSEN = 3
"""Over a Gauss-Newton matrix, the damping changes by at most this factor in a step."""
_OWN_SIZE = 0.01
"""To double an entry counts as at least this fraction of the objective."""
_UNSEEN = 1e-5
"""And as this fraction of the present value, however little damping is left. The line search cannot
see an entry that matters less, which therefore waits for Newton's steps."""


def with_scaling(state: AutoState) -> AutoState:
    """An entry whose curvature fades could take any step, and be lost on a plateau.

    So it is damped by its largest curvature so far, as in MINPACK, and at least by one that
    makes its own size matter. An entry that starts at zero has no size, and may have far to go.
    """
    if state.scaling is None:
        return state
    own_size = _OWN_SIZE * ratio(state.point.scale, state.point.x**2)
    known = jnp.where(state.k == 0, own_size, state.scaling)
    largest = jnp.where(known > 0, jnp.maximum(known, state.curvature.diagonal), 0)
    return state._replace(scaling=largest)


def damping_of(state: AutoState, estimator: Estimator) -> jax.Array | None:
    """As a fraction of M's diagonal. Newton's step has none.

    On geodesics, entries of about the typical curvature are damped alike, as Levenberg's are. That
    keeps a network's weak units from moving so far that they saturate.
    """
    if state.damping is None:
        return None
    damping, diagonal = jnp.where(state.phase == NEWTON, 0, state.damping), state.curvature.diagonal
    if state.scaling is None:
        return damping
    factors = jnp.clip(ratio(state.scaling, diagonal), 1, 1 / epsilon(diagonal))
    if estimator.geodesic:
        scaling = usable(factors * diagonal)
        factors /= jnp.clip(scaling / geometric_mean(scaling), 1 / ALIKE, ALIKE)
    sizes = jnp.maximum(state.largest_x, jnp.abs(state.point.x))
    least = ratio(_UNSEEN * jnp.abs(state.point.value), sizes * diagonal * sizes)
    waits = (state.phase != NEWTON) & (state.scaling > 0)
    least = jnp.minimum(least, epsilon(least) * jnp.finfo(least.dtype).max)
    return jnp.maximum(damping * factors, jnp.where(waits, least, 0))


def adapted(
    damping: jax.Array,
    estimator: Estimator,
    found: Found,
    cut: jax.Array,
    decrement: jax.Array,
    square_length: jax.Array,
) -> jax.Array:
    """It grows where the quadratic model has misled, and shrinks otherwise.

    The Gauss-Newton matrix is no estimate, so the ratio of the decrease to that which it predicts
    can steer the damping, by Nielsen's rule.

    Args:
        cut: the first trial, as a fraction of the direction d.
        decrement: -g'd.
        square_length: d'Dd.
    """
    if estimator.gauss_newton:
        curvature = jnp.maximum(decrement - damping * square_length, 0)
        gain = ratio(found.decrease, cut * decrement - cut**2 / 2 * curvature)
        smooth = jnp.maximum(1 / _NIELSEN, 1 - (2 * gain - 1) ** 3)
        factor = jnp.where(found.step < 1, _NIELSEN, smooth)
    else:
        misled = found.step < 1 if estimator.follows_active_set else found.not_quadratic
        factor = jnp.where(misled, _MORE, estimator.less_damping)
    return jnp.clip(damping * factor, _LEAST, 1)
