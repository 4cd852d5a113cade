"""The stopping test without units: would a Newton step decrease the objective by anything much?

That decrease is half the Newton decrement g' H^-1 g. With D the Hessian's diagonal and s^2 the
variance of the rows' gradients, the decrement is negligible if it is at most

    offset^2 sum_j s_j^2 / D_j  +  precision^2 x'Dx.

The first term compares the mean gradient with the rows' own, as Bates and Watts's relative offset
does. The second is what rounding x costs, and serves exact fits, where all gradients vanish.

In such sums, a parameter in large units hides the error of one in small units. So each entry of the
gradient has to be small by its own standards too.

A point that meets both conditions is `converged`. With looser constants it is `acceptable`, which
ends a run only once nothing improves any more. newton.py finds the decrement, and running/rules.py
turns the verdict into a status.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, dots, epsilon, ratio, sums
from lsos_jax._core.rounding import rounding, rounding_of_x
from lsos_jax.curvature.preconditioner import usable
from lsos_jax.objectives.curvature import Curvature
from lsos_jax.objectives.problem import Point, Problem


class Accuracy(NamedTuple):
    offset: float
    """The error in standard deviations of a row's noise."""
    precision: float
    """The relative error of the parameters of an exact fit."""

    def limit(self, noise: jax.Array, extent: jax.Array) -> jax.Array:
        """The largest decrement that passes, given the two sums."""
        return self.offset**2 * noise + self.precision**2 * extent


_BY_BITS = {
    64: (Accuracy(1e-6, 3e-13), Accuracy(1e-4, 1e-11)),
    32: (Accuracy(1e-4, 3e-6), Accuracy(3e-3, 1e-5)),
}
_MUCH = 1e-3
"""The factor by which a solution stands out from a guess: see `looks_solved`."""
_LARGER, _FAR = 1.004, 2
"""Factors on the size of x: see `is_credible`."""
_LAST_DIGITS = 8
"""The error of a mean gradient, in units of the last place of the rows' own."""
_INEXACT = {64: 2.0**-48, 32: 2.0**-10}
"""Below this fraction of x'Dx, an objective is so close a fit that rounding x blurs its values."""
_PRECISE = 4096
"""However huge an entry is, its rounding excuses about this fraction of the objective at most."""


def accuracies(like: jax.Array) -> tuple[Accuracy, Accuracy]:
    """The one that a run aims for, and the one that is acceptable once it can do no better."""
    return _BY_BITS[jnp.finfo(like.dtype).bits]


class Verdict(NamedTuple):
    converged: jax.Array
    acceptable: jax.Array
    negligible: jax.Array
    """The decrease that is not worth having."""
    floor: jax.Array
    """The gradient norm that rounding alone may cause."""

    @classmethod
    def untested(cls, like: jax.Array) -> "Verdict":
        no, zero = jnp.asarray(False), jnp.zeros((), like.dtype)
        return cls(no, no, zero, zero)

    def or_earlier(self, converged: jax.Array) -> "Verdict":
        """A test that has passed stands until it is refuted. Later ones may see only rounding."""
        return self._replace(
            converged=self.converged | converged, acceptable=self.acceptable | converged
        )

    def unless(self, refuted: jax.Array) -> "Verdict":
        return self._replace(
            converged=self.converged & ~refuted, acceptable=self.acceptable & ~refuted
        )


class Progress(NamedTuple):
    """What the run has seen on its way to the point."""

    decrease: jax.Array
    grad_scale: jax.Array
    """The size that each entry of the gradient had earlier."""


class Rounding(NamedTuple):
    """Changes of the objective that mean nothing."""

    of_x: jax.Array
    """From the last digits of x."""
    of_value: jax.Array
    """From those, and from the rounding of sums."""


class StoppingTest:
    """The test at one point.

    Attributes:
        aim, acceptable: the two `accuracies`.
        grad: the least subgradient.
        free: the entries that no bound or zero of the l1 term restrains, or None without those.
        noise: sum_j s_j^2 / D_j over them. The mean of n rows is off by a decrement of noise / n.
        extent: x'Dx over them.
    """

    def __init__(
        self, problem: Problem, point: Point, curvature: Curvature, progress: Progress
    ) -> None:
        penalty, x = problem.penalty, point.x
        self.problem, self.point, self.curvature, self._progress = (
            problem,
            point,
            curvature,
            progress,
        )
        self.aim, self.acceptable = accuracies(x)
        self.grad = penalty.least_subgradient(x, point.grad)
        self.free = None if penalty.smooth else penalty.free(x, point.grad)
        self._sizes, self._diagonal = map(self.on_free, (curvature.grad_sizes, curvature.diagonal))
        mean = jnp.abs(point.grad - problem.ridge * x)
        spread = jnp.maximum(self._sizes - mean, 0), ratio(self._sizes + mean, self._diagonal)
        self.noise, self.extent = dots(spread, (x * self._diagonal, x))
        # At this extent, rounding x costs the objective's last digit.
        self._harmless_extent = (jnp.abs(point.value) + jnp.abs(progress.decrease)) / epsilon(x)

    def on_free(self, v: jax.Array) -> jax.Array:
        return v if self.free is None else jnp.where(self.free, v, 0)

    def limits(self, correction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The decrements that are negligible, and acceptable.

        D may be too small by some factor, as when a constant in the loss misleads its estimate. The
        largest curvature that the solve has met in the preconditioner's norm is that `correction`.
        """
        noise, value = self.noise / jnp.maximum(correction, 1), self.point.value
        last_digit = epsilon(value) * jnp.clip(self._progress.decrease, 0, jnp.abs(value))
        acceptable = self.acceptable.limit(noise, self.extent) + last_digit
        return self.aim.limit(noise, self.extent), acceptable

    def excess(self, grad: jax.Array, accuracy: Accuracy, lenient: bool = False) -> jax.Array:
        """Each entry over its limit, or zero if it is small beside the rows' own, or rounding.

        This shows the progress of parameters in small units, which no value or norm does.

        An entry that dies away or runs off has neither a size nor rows' gradients to go by, only
        the gradient that it had earlier. A far start inflates that. So just its last digits count,
        unless the test is `lenient`, which can make a point acceptable, but not converged.
        """
        earlier = self._progress.grad_scale
        sizes = jnp.maximum(self._sizes, earlier) if lenient else self._sizes
        exact = jnp.maximum(self._diagonal * jnp.abs(self.point.x), earlier)
        slopes, limits = jnp.abs(grad), accuracy.offset * sizes + accuracy.precision * exact
        return jnp.where(slopes <= limits, 0, jnp.fmax(ratio(slopes, limits), 1))

    def resolved(self) -> jax.Array:
        """One for each entry of the gradient that is more than the last digits of the rows' own.

        Without any, a decrement is rounding over a curvature near zero, as on collinear columns.
        The last digits of x count too, if values are precise enough to show a real decrease.
        """
        eps = epsilon(self.grad)
        least = _INEXACT[jnp.finfo(self.grad.dtype).bits] * self.extent
        precise = least <= jnp.abs(self.point.value)
        beyond = jnp.maximum(jnp.abs(self.grad) - _LAST_DIGITS * eps * self._sizes, 0)
        # beyond^2 <= eps^2 extent D, without the square, which could underflow.
        limits = ratio(eps * self.extent, beyond) * (eps * self._diagonal)
        return jnp.where(beyond <= jnp.where(precise, limits, 0), 0, jnp.ones_like(limits))

    def floor(self) -> jax.Array:
        squares, trace = sums(self._sizes**2, self._diagonal)
        return epsilon(squares) * jnp.sqrt(squares + self.extent * trace)

    def rounding(self) -> Rounding:
        value, extent = self.point.value, jnp.minimum(self.extent, self._harmless_extent / _PRECISE)
        of_value = rounding(value, extent)
        if self.problem.is_iterative:
            of_value += self.acceptable.offset**2 * jnp.abs(value)
        return Rounding(rounding_of_x(extent), of_value)

    def is_credible(self, end: Point, decrease: jax.Array, level: jax.Array) -> jax.Array:
        """Along a flat direction, slopes are all rounding, and far out so are values.

        So a step that enlarges x must not raise the value, unless it ends `level`, which rounding
        seldom does. And one that goes far must decrease it by more than the rounding that it adds.
        Once the size of x does harm, the value must fall visibly, lest many steps add up.
        """
        value, extent = self.point.value, dot(end.x * self._diagonal, end.x)
        added = rounding(value, extent) - rounding(value, _FAR**2 * self.extent)
        slack, visible = self.rounding()
        least = jnp.where(extent > self._harmless_extent, visible, 0)
        confirmed = level | (end.value <= value - least) | (extent <= _LARGER**2 * self.extent)
        return confirmed & (decrease > added - slack)

    def nears_zero(self) -> jax.Array:
        """Whether x is lost beside the way that it has come, and the objective shrinks with it."""
        lost = self.extent <= epsilon(self.extent) * self._progress.decrease
        return lost & (jnp.abs(self.point.value) <= dot(self.grad, self.point.x))


def least_curvatures(problem: Problem, diagonal: jax.Array) -> jax.Array:
    """L for which H >= diag(L) is assumed, so that r' H^-1 r is at most sum_j r_j^2 / L_j.

    It is the penalty's, if the loss is convex; and never less than half the digits can resolve. An
    unpenalised entry among penalised ones, such as an intercept, gets the least of theirs.
    """
    diagonal, resolved = usable(diagonal), epsilon(diagonal) ** 0.5
    if not problem.convex:
        return resolved * diagonal
    fractions = problem.ridge / diagonal
    if problem.num_intercepts:
        few = jnp.sum(fractions == 0, dtype=fractions.dtype) <= problem.num_intercepts
        least = jnp.min(jnp.where(fractions > 0, fractions, 1))
        fractions = jnp.where(fractions > 0, fractions, few * least)
    return jnp.maximum(fractions, resolved) * diagonal


def looks_solved(problem: Problem, point: Point) -> jax.Array:
    """Whether a start is worth a test. At a guess, |g|'|x| is of the objective's own size.

    At a solution it is far smaller; or far larger, where an exact fit has left no objective. An
    entry that is still zero, and has a slope, marks a guess.
    """
    x, size = point.x, jnp.abs(point.value)
    slopes = jnp.abs(problem.penalty.least_subgradient(x, point.grad))
    pull, at_zero = sums(slopes * jnp.abs(x), jnp.where(x == 0, slopes, 0))
    return (at_zero == 0) & ((pull <= _MUCH * size) | (size < _MUCH * pull))
