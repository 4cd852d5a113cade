"""Hessian products as difference quotients of the gradient g.

The step s = t v is chosen by its effect, so that it does not depend on the parameters' units. Over
the step the gradient changes by about a = H s, and the function by about e = sum_j |s_j a_j|. The
quotient a / t is most accurate if the step is as long as the longer of these:

- A fraction h of the distance over which f changes by its own size: e = h^2 |f|. Here h is
  eps^(1/3) for central differences, and eps^(1/2) for one-sided ones.
- A fraction eps^(1/2) of x, whose rounding limits a close fit: e = eps^(1/2) sum_j |x_j a_j|.

Central differences also show the second difference b of g, which should stay below h a. So b / h
counts in e too, and shortens the step where f is far from quadratic.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.numerics import epsilon, positive_or_one, ratio

Function = Callable[[jax.Array], jax.Array]
Box = tuple[jax.Array, jax.Array]
"""The lower and the upper bounds."""

_MOST_TRIALS = 16
"""Each can change the step by a factor of 1 / eps^(1/2), so that these span the range of floats."""


class _Trial(NamedTuple):
    number: jax.Array
    t: jax.Array
    quotient: jax.Array
    done: jax.Array

    def goes_on(self) -> jax.Array:
        return ~self.done & (self.number < _MOST_TRIALS)


def hessian_by_differences(
    grad: Function,
    x: jax.Array,
    value: jax.Array,
    slope: jax.Array,
    box: Box | None = None,
    diagonal: jax.Array | None = None,
) -> Function:
    """The function v -> H v at x, where f has this `value` and the gradient `slope`.

    Given about the `diagonal` of H, the differences are one-sided, and most products take a single
    gradient. That is accurate enough for a Newton step, but not for standard errors, and
    takes no `box`.
    """
    root, central = epsilon(x) ** 0.5, diagonal is None
    fraction = epsilon(x) ** (1 / 3) if central else root
    sizes = jnp.abs(x)  # they only set the first trial
    if diagonal is not None:
        natural = jnp.sqrt(ratio(jnp.abs(value), diagonal))  # on a plateau, far too long
        sizes = jnp.maximum(sizes, jnp.minimum(natural, jnp.maximum(sizes.max(), 1)))

    def changes(step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """a and b. Near a bound, the two points move inward together."""
        if not central:
            return grad(x + step) - slope, jnp.zeros_like(x)
        centre = x if box is None else jnp.clip(x, box[0] + abs(step), box[1] - abs(step))
        ends = jnp.stack([centre + step, centre - step])
        ahead, behind = lax.map(lambda end: grad(end if box is None else jnp.clip(end, *box)), ends)
        return (ahead - behind) / 2, (ahead - slope) + (behind - slope)

    def product(v: jax.Array) -> jax.Array:
        longest = jnp.array(jnp.inf, x.dtype)
        if box is not None:
            v = jnp.where(box[0] < box[1], v, 0)
            longest = 1 / jnp.max(ratio(2 * jnp.abs(v), box[1] - box[0]))

        def attempt(last: _Trial) -> _Trial:
            t = jnp.minimum(last.t, longest)
            a, b = changes(t * v)
            effect = jnp.sum(jnp.abs(t * v) * (jnp.abs(a) + jnp.abs(b) / fraction))
            by_value = fraction * jnp.sqrt(jnp.abs(value) / effect)
            factor = jnp.fmax(by_value, root * jnp.sum(jnp.abs(x * a)) / effect)
            # Without any effect the step is too short, and outside the domain too long.
            finite = jnp.isfinite(effect)
            factor = jnp.where(finite, jnp.where(factor > 0, factor, 1), 0)
            close = jnp.abs(jnp.log(factor)) < -jnp.log(fraction) / 4
            done = close | ((factor > 1) & (t == longest)) | jnp.all(v == 0)
            quotient = jnp.where(finite | (last.number == 0), a / t, last.quotient)
            return _Trial(last.number + 1, t * jnp.clip(factor, root, 1 / root), quotient, done)

        guess = fraction / positive_or_one(jnp.max(ratio(jnp.abs(v), sizes)))
        first = _Trial(jnp.int32(0), guess, jnp.zeros_like(x), jnp.asarray(False))
        return lax.while_loop(_Trial.goes_on, attempt, first).quotient

    return product
