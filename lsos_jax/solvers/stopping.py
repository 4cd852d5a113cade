"""The stopping test without units: is Newton's step d = -H^-1 g too small to matter?

Let D be the Hessian's diagonal, s_j the root mean square of the rows' gradients in entry j, and
noise = sum_j var_i(g_ij) / D_j. A point passes if both of these hold.

1. The data cannot see the step: g'H^-1 g <= offset^2 noise + precision^2 x'Dx, as in Bates and
   Watts's relative offset, and it is never more than a small part of a standard error. Failing
   that, the step must change only the last digits of x, and terms must not cancel.
2. Each entry of g is small beside its own rows' gradients, or is their rounding. Otherwise a
   parameter in large units would hide the error of one in small units.

The point is then `converged`. With looser constants it is `acceptable`, which ends a run only once
nothing improves any more. newton.py finds the step. running/rules.py turns the verdict into a
status, after it has made sure that x is not on its way to infinity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, dots, epsilon, finite_or, ratio, sums
from lsos_jax._core.random import draw_noise
from lsos_jax.curvature.preconditioner import LinearMap, usable
from lsos_jax.objectives.curvature import Curvature
from lsos_jax.objectives.problem import Point, Problem


class Accuracy(NamedTuple):
    offset: float
    """The error in standard deviations of a row's noise."""
    errors: float
    """The most that it may be in standard errors, which are smaller by the root of the rows."""
    precision: float
    """The relative change of a parameter that counts as its last digits."""
    exact_precision: float
    """That of all parameters together in an exact fit, whose conditioning amplifies rounding."""

    def decrement(self, noise: jax.Array, x_square: jax.Array) -> jax.Array:
        return self.offset**2 * noise + self.precision**2 * x_square


_BY_BITS = {
    64: (Accuracy(1e-6, 0.1, 3e-13, 3e-13), Accuracy(1e-4, 0.5, 1e-11, 1e-4)),
    32: (Accuracy(1e-4, 0.1, 1e-6, 1e-6), Accuracy(3e-3, 0.5, 1e-5, 3e-3)),
}
ROUNDINGS = 4
"""The error of x after a step, in units of its last place."""
_SENSITIVE = 200
"""Rounding changes an entry of g by at most as much as a random change of x by this many units of
its last place does. That margin is wide, since the effects of random signs can cancel."""
_VANISHED = 1e-13
"""A step of this fraction of an entry's largest magnitude so far is nothing. Otherwise an entry
whose minimiser is zero would never be done."""
_MUCH = 1e-3
"""The factor by which a solution stands out from a guess: see `looks_solved`."""


def accuracies(like: jax.Array) -> tuple[Accuracy, Accuracy]:
    """The one that a run aims for, and the one that is acceptable once it can do no better."""
    return _BY_BITS[jnp.finfo(like.dtype).bits]


class Doubts(NamedTuple):
    """What running/rays.py has to rule out before x counts as a minimum."""

    part: jax.Array
    """A part u of x on which the objective hardly depends, so that it may be running off."""
    steepest: jax.Array
    """If the slope at x + u is above this, u is the tangent of a curved valley. Zero if no valley
    is suspected."""
    is_no_hinge: jax.Array
    """Whether some entries of u have lost their effect, although their rows still have slopes."""
    most_rounding: jax.Array
    """The most by which each entry of g may change with the last digits of x, or zero for any."""

    @classmethod
    def none(cls, x: jax.Array) -> "Doubts":
        zeros = jnp.zeros_like(x)
        return cls(zeros, jnp.zeros((), x.dtype), jnp.asarray(False), zeros)

    def after(self, step: jax.Array) -> "Doubts":
        return self._replace(part=jnp.where(self.part != 0, self.part + step, 0))


class Verdict(NamedTuple):
    converged: jax.Array
    acceptable: jax.Array
    negligible: jax.Array
    """The decrease that is not worth having."""
    floor: jax.Array
    """The gradient norm that rounding alone may cause."""
    has_unfitted: jax.Array
    """Whether some entry of g is over its limit, and is more than rounding."""
    doubts: Doubts
    blocked: jax.Array
    """Whether the step leads to a lower value, at which the gradient is not finite."""

    @classmethod
    def untested(cls, x: jax.Array) -> "Verdict":
        no, zero = jnp.asarray(False), jnp.zeros((), x.dtype)
        return cls(no, no, zero, zero, no, Doubts.none(x), no)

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
    largest_x: jax.Array
    """The largest magnitude of each entry."""


class Step(NamedTuple):
    """Newton's step, as far as conjugate gradients have found it."""

    vector: jax.Array
    """d"""
    decrement: jax.Array
    """-g'd"""
    square: jax.Array
    """d'Dd"""
    correction: jax.Array
    """The factor of at least one by which D is too small, as when a constant in the loss has
    misled its estimate."""
    is_near: jax.Array
    """See `StoppingTest.is_near`."""
    is_whole: jax.Array
    """Whether the solve has left nothing out, for want of curvature or of products."""


class Rounding(NamedTuple):
    """What rounding does at the point."""

    in_gradient: jax.Array
    """The entries of g that are over their limits, but change with the last digits of x."""
    unfitted: jax.Array
    """One for each other entry that is over its limit, and otherwise zero."""
    most_change: jax.Array
    """That which H explains in each entry of g, when the last digits of x change."""
    cancels: jax.Array
    """Whether x'Hx < eps x'Dx. Terms then cancel, and leave less than half of their digits."""
    along_x: jax.Array
    """x'Hx, or infinity if it was not needed."""
    passes: jax.Array
    """Those that it took to find out."""


class StoppingTest:
    """The test at one point.

    Attributes:
        aim, acceptable: the two `accuracies`.
        grad: the least subgradient.
        free: the entries that no bound or zero of the l1 term restrains, or None without those.
        sizes, diagonal: s and D on the free entries, and zero on the others.
        noise: sum_j var_i(g_ij) / D_j. The mean of n rows is off by a decrement of noise / n.
        x_square: x'Dx.
        cost_of_rounding: the decrement that the last digits of x are worth.
    """

    def __init__(
        self, problem: Problem, point: Point, curvature: Curvature, progress: Progress
    ) -> None:
        penalty, x = problem.penalty, point.x
        self.problem, self.point = problem, point
        self.curvature, self.progress = curvature, progress
        self.aim, self.acceptable = accuracies(x)
        self.grad = penalty.least_subgradient(x, point.grad)
        self.free = None if penalty.smooth else penalty.free(x, point.grad)
        self.sizes, self.diagonal = (
            self.on_free(finite_or(v, 0)) for v in (curvature.grad_sizes, curvature.diagonal)
        )
        mean = jnp.abs(point.grad - problem.ridge * x)
        spread = jnp.maximum(self.sizes - mean, 0), ratio(self.sizes + mean, self.diagonal)
        self.noise, self.x_square = dots(spread, (x * self.diagonal, x))
        self.cost_of_rounding = (ROUNDINGS * epsilon(x)) ** 2 * self.x_square

    def on_free(self, v: jax.Array) -> jax.Array:
        return v if self.free is None else jnp.where(self.free, v, 0)

    def verdict(self, step: Step, rounding: Rounding, doubts: Doubts) -> Verdict:
        of_step = jnp.where(step.is_whole, step.vector * self.diagonal * step.vector, jnp.inf)
        squares = jnp.minimum(self.grad * ratio(self.grad, self.diagonal), of_step)
        excused = rounding.in_gradient & (squares <= self.acceptable.precision**2 * self.x_square)
        is_rounding = step.is_near & step.is_whole & ~rounding.cancels
        is_exact = self.is_exact(step.correction)

        def passes(accuracy: Accuracy, ignored: jax.Array | bool) -> jax.Array:
            moves = jnp.abs(step.vector) - self._last_digits(accuracy)
            excess, moved = sums(
                jnp.where(excused | ignored, 0, self.excess(self.grad, accuracy)),
                jnp.where(ignored, 0, jnp.maximum(moves, 0)),
            )
            short = step.square <= accuracy.exact_precision**2 * self.x_square
            unseen = step.decrement <= self.limit(accuracy, step.correction)
            unseen &= ~(rounding.cancels & is_exact)  # the rows' noise is then rounding too
            small = unseen | (is_rounding & ((moved == 0) | (is_exact & short)))
            return small & (excess == 0)

        return Verdict(
            converged=passes(self.aim, False),
            acceptable=passes(self.acceptable, self._is_drowned(step)),
            negligible=self.negligible(step.correction),
            floor=self._floor(),
            has_unfitted=sums(rounding.unfitted)[0] > 0,
            doubts=doubts,
            blocked=jnp.asarray(False),
        )

    def limit(self, accuracy: Accuracy, correction: jax.Array) -> jax.Array:
        """The largest decrement that the data cannot see.

        In squared standard errors, the sampling error of p parameters has a decrement of p, give or
        take about sqrt(p). The limit is a part of the latter.
        """
        rows, size, noise = self.problem.total_rows, self.problem.size, self.noise / correction
        most = accuracy.errors**2 / size**0.5 / rows * noise
        return jnp.minimum(accuracy.decrement(noise, self.x_square), most)

    def negligible(self, correction: jax.Array) -> jax.Array:
        """The decrement that passes, or that is rounding if the fit is exact."""
        return self.limit(self.aim, correction) + self.aim.precision**2 * self.x_square

    def is_near(self, decrement: jax.Array, correction: jax.Array) -> jax.Array:
        """Whether the decrement is acceptable, given the last digits of x and of the value."""
        value = self.point.value
        of_value = epsilon(value) * jnp.clip(self.progress.decrease, 0, jnp.abs(value))
        of_x = self.acceptable.precision**2 * self.x_square
        return decrement <= self.limit(self.acceptable, correction) + of_x + of_value

    def is_exact(self, correction: jax.Array | float = 1) -> jax.Array:
        """Whether the rows' gradients differ only by rounding. Those of a function never differ."""
        rounded = correction**2 * self.cost_of_rounding
        return (self.noise / self.problem.size <= rounded) | (self.problem.total_rows == 1)

    def entry_limits(self, accuracy: Accuracy) -> jax.Array:
        """offset s_j + precision D_j abs(x_j), for abs(g_j)."""
        offset = min(accuracy.offset, accuracy.errors / self.problem.total_rows**0.5)
        return offset * self.sizes + self.diagonal * self._last_digits(accuracy)

    def excess(self, grad: jax.Array, accuracy: Accuracy) -> jax.Array:
        """One where an entry is over its limit, and otherwise zero."""
        return jnp.where(jnp.abs(grad) <= self.entry_limits(accuracy), 0, jnp.ones_like(grad))

    def rounding(self, hessian: LinearMap, wanted: jax.Array | bool) -> Rounding:
        """From H times x, and times x with random signs. A convex problem goes without those two
        passes where they could not matter."""
        x, eps = self.on_free(self.point.x), epsilon(self.grad)
        excess = self.excess(self.grad, self.acceptable)
        # For a sum of squares, a standard error is worth 1 / n of the value.
        size = jnp.abs(self.point.value)
        visible = self.cost_of_rounding * self.problem.total_rows > size
        if self.problem.convex:
            wanted &= visible | (eps * self.x_square > size) | (sums(excess)[0] > 0)

        def multiply(carry: Any) -> tuple[Any, jax.Array]:
            passes, _, change = carry
            factors = draw_noise(jnp.uint32(2), jnp.arange(len(x)), x.dtype)
            image = self.on_free(hessian(jnp.where(passes == 0, factors, 1) * x))
            change = jnp.maximum(change, _SENSITIVE * eps * jnp.abs(image))
            return (passes + 1, dot(x, image), change), passes == 0

        nothing = jnp.int32(0), jnp.full_like(size, jnp.inf), jnp.zeros_like(x)
        passes, curvature, change = repeat(multiply, nothing, wanted)
        in_gradient = (excess > 0) & (jnp.abs(self.grad) <= change)
        return Rounding(
            in_gradient=in_gradient,
            unfitted=jnp.where(in_gradient, 0, excess),
            most_change=change,
            cancels=visible & (jnp.abs(curvature) < eps * self.x_square),
            along_x=curvature,
            passes=passes,
        )

    def nears_zero(self) -> jax.Array:
        """Whether x is lost beside the way that it has come, and the objective shrinks with it."""
        lost = self.x_square <= epsilon(self.x_square) * self.progress.decrease
        return lost & (jnp.abs(self.point.value) <= dot(self.grad, self.point.x))

    def _is_drowned(self, step: Step) -> jax.Array:
        """The entries whose slope and step are within both a standard error and the rounding of
        the other entries, as for a zero coefficient in a nearly exact fit."""
        slopes = jnp.maximum(jnp.abs(self.grad), self.diagonal * jnp.abs(step.vector))
        errors = self.acceptable.errors / self.problem.total_rows**0.5 * self.sizes
        return (slopes <= errors) & (slopes * ratio(slopes, self.diagonal) <= self.cost_of_rounding)

    def _last_digits(self, accuracy: Accuracy) -> jax.Array:
        return accuracy.precision * jnp.abs(self.point.x) + _VANISHED * self.progress.largest_x

    def _floor(self) -> jax.Array:
        squares, trace = sums(self.sizes**2, self.diagonal)
        return epsilon(squares) * jnp.sqrt(squares + self.x_square * trace)


def least_curvatures(problem: Problem, diagonal: jax.Array, fraction: float) -> jax.Array:
    """L for which H >= diag(L) is assumed, so that r' H^-1 r is at most sum_j r_j^2 / L_j.

    It is the penalty's, if the loss is convex; and at least this `fraction` of the diagonal. An
    unpenalised entry among penalised ones, such as an intercept, gets the least of theirs.
    """
    diagonal = usable(diagonal)
    if not problem.convex:
        return fraction * diagonal
    fractions = problem.ridge / diagonal
    if problem.num_intercepts:
        few = jnp.sum(fractions == 0, dtype=fractions.dtype) <= problem.num_intercepts
        least = jnp.min(jnp.where(fractions > 0, fractions, 1))
        fractions = jnp.where(fractions > 0, fractions, few * least)
    return jnp.maximum(fractions, fraction) * diagonal


def looks_solved(problem: Problem, point: Point) -> jax.Array:
    """Whether a start is worth a test. At a guess, |g|'|x| is of the objective's own size.

    At a solution it is far smaller; or far larger, where an exact fit has left no objective. An
    entry that is still zero, and has a slope, marks a guess.
    """
    x, size = point.x, jnp.abs(point.value)
    slopes = jnp.abs(problem.penalty.least_subgradient(x, point.grad))
    pull, at_zero = sums(slopes * jnp.abs(x), jnp.where(x == 0, slopes, 0))
    return (at_zero == 0) & ((pull <= _MUCH * size) | (size < _MUCH * pull))
