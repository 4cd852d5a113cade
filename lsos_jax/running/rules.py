"""When a run has ended, and why: an object for each stopping rule, a function for each status."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core import options
from lsos_jax._core.control import when
from lsos_jax._core.numerics import dot, epsilon
from lsos_jax._core.trees import Scalar, cast_floats, pytree, select
from lsos_jax._core.vectors import all_finite
from lsos_jax.running.monitor import Run, observe
from lsos_jax.running.result import Status
from lsos_jax.running.runaway import falls_without_end
from lsos_jax.running.stopping import Assessment, Demands, assess
from lsos_jax.solvers.method import AnyMethod, OwnState

_SMALL_GRADIENT = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-5}
"""A run without `tol` goes on to this gradient norm too, where the dtype can reach it."""
_SETTLED = 3
"""After this many level or idle epochs, what is left is probably rounding."""
_HOPELESS = 100
"""A gradient that is this many times too large will not meet its goal by a luckier rounding."""
_RUNAWAY_EPOCHS = {True: 3, False: 6}
"""Epochs in a row with an endless fall. Unless the loss is convex, one ray proves little."""
_RUNAWAY_INTERVAL = 4
"""A look for such a fall takes a pass or two, so without a cause one epoch in four gets it."""
_PLATEAU = 1e-6
"""A gradient below this share of its largest norm has come to rest."""
_MUCH = 1e-3
"""The share of an objective, or of a gain, that is worth a look."""


@pytree
class Goal:
    """When to stop: at the gradient norm `tol`, or if `automatic` by the test without units."""

    tol: Any
    automatic: Any
    """None leaves that test out of the program."""

    @classmethod
    def of(cls, tol: Scalar | None, dtype: np.dtype, reusable: bool = False) -> "Goal":
        """A `reusable` goal gives one program with and without `tol`."""
        if tol is None:
            return cls(np.asarray(_SMALL_GRADIENT[dtype], dtype), np.True_)
        checked = cast_floats(options.real("tol", tol, at_least=0), dtype)
        return cls(checked, np.False_ if reusable else None)


def review(method: AnyMethod, old: Run, state: OwnState, goal: Goal) -> Run:
    """The run after the epoch that led to `state`, with its status."""
    run, gain = observe(method, old, state)
    new = ByTolerance(method, state, run, goal.tol).verdict()
    if goal.automatic is not None:
        rule = WithoutUnits(method, state, run, goal, old.last.x, gain)
        new = select(goal.automatic, rule.verdict(), new)
    return new._replace(status=jnp.where(old.running, new.status, old.status))


class Rule(abc.ABC):
    """A stopping rule, at the end of one epoch."""

    def __init__(self, method: AnyMethod, state: OwnState, run: Run, tol: jax.Array) -> None:
        self.method, self.run, self.tol = method, run, tol
        self.problem, self.point, self.start = method.problem, run.last, state.initial_value
        self.finite = all_finite(self.point.value, self.point.x, self.point.grad)
        self.small = (tol > 0) & (self.point.grad_norm <= tol)
        self.gain_so_far = self.start - self.point.value

    def verdict(self) -> Run:
        """The run with the first status that applies, as in the table of docs/stopping.md."""
        tests = {
            Status.INVALID_INPUT: self.invalid_input(),
            Status.DIVERGED: self.diverged(),
            Status.NO_MINIMUM: self.no_minimum(),
            Status.CONVERGED: self.converged(),
            Status.STALLED: self.stalled(),
        }
        status = jnp.int32(Status.MAX_EPOCHS)
        for candidate, applies in reversed(tests.items()):
            status = jnp.where(applies, jnp.int32(candidate), status)
        return self.run._replace(status=status)

    def invalid_input(self) -> jax.Array:
        return ~self.finite & (self.run.epochs == 0)

    def diverged(self) -> jax.Array:
        return ~self.finite | (self.rests_above_start() & (not self.problem.convex))

    def no_minimum(self) -> jax.Array | bool:
        return False

    @abc.abstractmethod
    def converged(self) -> jax.Array: ...

    def stalled(self) -> jax.Array:
        return (self.tol > 0) & (self.run.idle_epochs >= self.method.patience)

    @abc.abstractmethod
    def rests_above_start(self) -> jax.Array:
        """Whether the run is stuck on a plateau, such as that of saturated sigmoids."""

    @property
    def rise_above_start(self) -> jax.Array:
        """By how much the objective is clearly above its start."""
        return -self.gain_so_far - epsilon(self.start) ** 0.5 * jnp.abs(self.start)


class ByTolerance(Rule):
    """The gradient's norm is at most `tol`."""

    def converged(self) -> jax.Array:
        """But not on a slope that flattens without end, where doubling x would still gain much."""
        x = self.point.x
        doubling = -dot(self.problem.penalty.least_subgradient(x, self.point.grad), x)
        much = jnp.maximum(self.tol**0.5, _MUCH * self.gain_so_far)
        return self.small & ~((self.gain_so_far > 0) & (doubling > much))

    def rests_above_start(self) -> jax.Array:
        return self.converged() & (self.rise_above_start > self.tol)


class WithoutUnits(Rule):
    """The test of stopping.py holds, and the gradient is small or cannot be made so.

    Attributes:
        test: what that test found. It takes a few passes, so it waits until the run could end.
        endless: whether the objective falls without end from here.
    """

    def __init__(
        self,
        method: AnyMethod,
        state: OwnState,
        run: Run,
        goal: Goal,
        previous: jax.Array,
        gain: jax.Array,
    ) -> None:
        super().__init__(method, state, run, goal.tol)
        wanted, x = goal.automatic & self.finite & run.running, self.point.x

        def test(_: object) -> Assessment:
            estimate = method.estimate(state)
            return assess(self.problem, self.point, self.gain_so_far, self._demands(), estimate)

        self.test = when(wanted & self._could_end(), test, Assessment.skipped(x))
        suspected = run.runaway_epochs > 0
        due = suspected | self._could_end() | (run.epochs % _RUNAWAY_INTERVAL == 1)
        self.endless = falls_without_end(
            self.problem, self.point, previous, suspected, wanted & due
        )
        # A constant in the loss can hide, in its rounding, a gain that is worth having.
        gaining = ~self.test.passed & (gain > self.test.negligible) & ~self.stalled()
        self.run = run._replace(
            idle_epochs=jnp.where(gaining, 0, run.idle_epochs),
            runaway_epochs=jnp.where(self.endless, run.runaway_epochs + 1, 0),
        )

    def no_minimum(self) -> jax.Array:
        certain = self.run.runaway_epochs >= _RUNAWAY_EPOCHS[bool(self.problem.convex)]
        return self.endless & (certain | self.converged() | self.stalled())

    def converged(self) -> jax.Array:
        return self.test.passed & (self.small | self._is_at_floor() | self._has_waited())

    def rests_above_start(self) -> jax.Array:
        flat = self.point.grad_norm <= _PLATEAU * self.run.most_grad_norm
        return (self.test.passed | flat) & (self.rise_above_start > 0)

    def _could_end(self) -> jax.Array:
        warm = (self.run.epochs == 0) & self._looks_solved()
        return self.small | warm | (self.run.idle_epochs > 0) | self._has_waited()

    def _looks_solved(self) -> jax.Array:
        """At a start that is a guess, |g|'|x| is of the objective's own size.

        At a solution it is far smaller; or far larger, where an exact fit has left no objective.
        """
        x, size = self.point.x, jnp.abs(self.point.value)
        pull = dot(jnp.abs(self.problem.penalty.least_subgradient(x, self.point.grad)), jnp.abs(x))
        return (pull > 0) & ((pull < _MUCH * size) | (size < _MUCH * pull))

    def _demands(self) -> Demands:
        """They are eased once the run shows that it can do no better."""
        stalled, descends = self.stalled(), self.method.descends
        settled = self.run.level_epochs >= _SETTLED
        unseen = epsilon(self.start) * jnp.clip(self.gain_so_far, 0, jnp.abs(self.point.value))
        return Demands(
            lenient_offset=stalled & (self.small | descends),
            lenient_precision=stalled & self.small,
            slack=jnp.where(descends & settled, unseen, 0),
            lenient_solve=settled,
        )

    def _is_at_floor(self) -> jax.Array:
        """Whether rounding x alone keeps the gradient from being small."""
        run = self.run
        hopeless = (run.idle_epochs >= _SETTLED) & (run.least_grad_norm > _HOPELESS * self.tol)
        # The rounding of one huge entry can hide the others' errors, which a step would mend.
        trusted = self.test.noisy | (self.point.grad_norm <= self.test.floor)
        from_the_start = (run.epochs == 0) & trusted
        return (self.test.floor > self.tol) & (from_the_start | hopeless)

    def _has_waited(self) -> jax.Array:
        """Whether a small gradient is worth no more epochs."""
        return self.stalled() | (self.run.level_epochs >= 2 * self.method.patience)
