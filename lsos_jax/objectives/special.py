"""Functions of margins that stay accurate and finite, and so do their derivatives."""

import math
from typing import Any

import jax
import jax.numpy as jnp

_SERIES_BELOW = 1 / 8
"""From here on, exp(z) - 1 loses at most three bits."""


def capped_exp(z: jax.Array) -> jax.Array:
    """Far beyond any count, the exponential goes on as its tangent, so that sums stay finite."""
    limit = 0.75 * math.log(jnp.finfo(z.dtype).max)
    return jnp.exp(jnp.where(z < limit, z, limit)) * (1 + jnp.where(z < limit, 0, z - limit))


def integral_of_exp(rate: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
    """The integral of exp(rate t) from `start` to `end`, also at and near a rate of zero."""
    z, first = rate * (end - start), capped_exp(rate * start)
    short = jnp.abs(z) < _SERIES_BELOW
    small, series = jnp.where(short, z, 0), jnp.ones_like(z)
    for k in reversed(range(2, 4 + jnp.finfo(z.dtype).nmant // 6)):  # of (exp(z) - 1) / z
        series = 1 + small * series * (1 / k)
    closed = (capped_exp(rate * end) - first) / jnp.where(rate == 0, 1, rate)
    return jnp.where(short, first * (end - start) * series, closed)


@jax.custom_jvp
def cross_entropy(margin: jax.Array, own: jax.Array) -> jax.Array:
    top = jnp.max(margin)
    others = jnp.sum(jnp.where(own, 0, jnp.exp(margin - top)))
    lag = top - jnp.sum(jnp.where(own, margin, 0))
    return lag + jnp.log1p(others + jnp.expm1(-lag))


@cross_entropy.defjvp
def _cross_entropy_jvp(inputs: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    margin, own = inputs
    others = jnp.where(own, 0, jax.nn.softmax(margin))
    slopes = jnp.where(own, -jnp.sum(others), others)
    return cross_entropy(margin, own), jnp.sum(slopes * tangents[0])


def _smaller_odds(z: jax.Array) -> jax.Array:
    """exp(-|z|), with the derivatives of one side at zero."""
    return jnp.exp(jnp.where(z > 0, -z, z))


@jax.custom_jvp
@jax.jit
def softplus(z: jax.Array) -> jax.Array:
    """`jax.nn.softplus` at a quarter of the cost: XLA does not vectorise its `log1p` on a CPU."""
    small = _smaller_odds(z)
    # log(1 + u) = 2 artanh(s) with s = u / (2 + u) <= 1/3, so each term gains three bits.
    s, series = small / (2 + small), 0 * small
    for k in reversed(range(jnp.finfo(z.dtype).nmant // 3)):
        series = series * s**2 + 2 / (2 * k + 1)
    # Unlike a maximum, this keeps XLA from moving all of the above into its slow summing kernel.
    return jnp.where(z > 0, z + s * series, s * series)


@jax.custom_jvp
def _sigmoid(z: jax.Array) -> jax.Array:
    """From the same exponential as `softplus`, which a pass then computes once."""
    return jnp.where(z > 0, 1, _smaller_odds(z)) / (1 + _smaller_odds(z))


softplus.defjvps(lambda tangent, _, z: tangent * _sigmoid(z))
_sigmoid.defjvps(lambda tangent, _, z: tangent * (_smaller_odds(z) / (1 + _smaller_odds(z)) ** 2))
