"""The part of x that may be running off to infinity, although Newton's step gains next to nothing.

That happens where a loss only tends to its bound, as for a group whose counts are all zero; and in
a valley whose terms cancel, as a exp(-b t) + c tends to a line. running/rays.py settles it.
"""

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch
from lsos_jax._core.numerics import dots, epsilon, ratio, sums
from lsos_jax._core.trees import select
from lsos_jax.curvature.preconditioner import LinearMap
from lsos_jax.solvers.stopping import Doubts, Rounding, Step, StoppingTest

_FLAT = 1e-3
"""A direction v is flat if v'Hv is below this fraction of v'Dv."""
_LOST = 1000
"""An entry has lost its effect if doubling it is worth only so many roundings of the value and of
the rows' noise. The value alone may be small because a constant in the loss cancels it."""
_CURVED = 1e3
"""A direction curves away if the slope along it is this many times what the Hessian predicts."""
_SMALL = 1e-2
"""A part u of x has not run anywhere if u'Du is below this fraction of an entry's noise."""


def doubts_about(
    test: StoppingTest,
    step: Step,
    rounding: Rounding,
    flattest: tuple[jax.Array, jax.Array],
    precondition: LinearMap,
) -> Doubts:
    """`flattest` is Newton's step or the vector v that has ended its solve, with v'Hv."""

    def find() -> Doubts:
        tiny = test.acceptable.precision * jnp.sqrt(test.x_square) * jnp.sqrt(test.diagonal)
        most = test.entry_limits(test.acceptable) + step.correction * tiny + rounding.most_change
        suspect = _suspect(test, *flattest, precondition, rounding.unfitted > 0)
        return Doubts(*suspect, test.on_free(most))

    nothing_left = jnp.abs(test.point.value) <= test.aim.precision**2 * test.x_square
    none = Doubts.none(step.vector)
    found = branch(test.problem.penalty.spares_some, find, none)
    return select(step.is_near & ~nothing_left, found, none)


def _suspect(
    test: StoppingTest,
    flattest: jax.Array,
    curvature: jax.Array,
    precondition: LinearMap,
    unfitted: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The first three fields of `Doubts`.

    The first of these is the suspect:

    1. the part of x along a long, flat step, if that is most of x;
    2. the entries that have no effect, or whose rows all pull one way;
    3. the part of x along which M is flat, which one step of inverse iteration finds;
    4. the part of x along any flat step.
    """
    x, diagonal, eps = test.on_free(test.point.x), test.diagonal, epsilon(flattest)
    iterated = precondition(diagonal * x)
    along, square, along_iterated, square_iterated = dots(
        *((v * diagonal, other) for v in (flattest, iterated) for other in (x, v))
    )
    stretch = jnp.where(curvature < _FLAT * square, ratio(along, square), 0)
    is_long = (square > test.acceptable.exact_precision**2 * test.x_square) | (
        curvature < eps * square
    )
    is_valley = is_long & (stretch * along > test.x_square / 4)
    limit = test.limit(test.acceptable, jnp.ones_like(square))
    steepest = jnp.where(is_valley, _CURVED * (stretch**2 * curvature + limit), 0)

    effects = (test.sizes + diagonal * jnp.abs(x)) * jnp.abs(x)
    lost = effects <= _LOST * eps * (jnp.abs(test.point.value) + test.noise)
    lost &= (test.grad == 0) | (test.excess(test.grad, test.acceptable) > 0)
    entries = jnp.where(unfitted | lost, x, 0)
    size, sloping = sums(jnp.abs(entries), jnp.where(lost & (test.sizes > 0), jnp.abs(x), 0))

    least = _SMALL * test.noise / len(x)
    shrink = ratio(along_iterated, square_iterated)  # v'Mv / v'Dv
    singular = (shrink < jnp.sqrt(eps)) & (shrink * along_iterated > least)
    of_step = jnp.where(stretch * along > least, stretch, 0) * flattest
    part = jnp.where(size > 0, entries, jnp.where(singular, shrink * iterated, of_step))
    return jnp.where(is_valley, of_step, part), steepest, ~is_valley & (sloping > 0)
