"""When a run has ended, and why: an object for each stopping rule, a function for each status."""

import abc

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, epsilon
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import select
from lsos_jax._core.vectors import all_finite
from lsos_jax.running.monitor import Run, observe
from lsos_jax.running.rays import outlook
from lsos_jax.running.result import Status
from lsos_jax.solvers.method import AnyMethod, Goal, OwnState
from lsos_jax.solvers.stopping import Progress, looks_solved

_SETTLED = 3
"""After this many flat or idle epochs, what is left is probably rounding."""
_HOPELESS = 100
"""A gradient that is this many times too large will not meet its goal by a luckier rounding."""
_UNBOUNDED_EPOCHS = {True: 3, False: 6}
"""Epochs in a row with an endless fall. Unless the loss is convex, one ray proves little."""
_UNBOUNDED_INTERVAL = 4
"""A look for such a fall takes a pass or two, so without a cause one epoch in four gets it."""
_PLATEAU = 1e-6
"""A gradient below this fraction of its largest norm has come to rest."""
_MUCH = 1e-3
"""The fraction of an objective, a decrease or an entry that is worth a look."""


def review(method: AnyMethod, old: Run, state: OwnState, goal: Goal) -> tuple[OwnState, Run]:
    """The state with its initial value; and the run after the epoch that led to it."""
    point = method.measure(state)
    state = state if method.descends else method.with_initial_value(state, point)
    run, decrease = observe(method, old, state, point)
    new = ByTolerance(method, state, run, goal.tol).verdict()
    if goal.automatic is not None:
        rule = WithoutUnits(method, state, run, goal, old, decrease)
        new = select(goal.automatic, rule.verdict(), new)
    return state, new._replace(status=jnp.where(old.running, new.status, old.status))


class Rule(abc.ABC):
    """A stopping rule, at the end of one epoch."""

    def __init__(self, method: AnyMethod, state: OwnState, run: Run, tol: jax.Array) -> None:
        self.method, self.run, self.tol = method, run, tol
        self.problem, self.point, self.start = method.problem, run.last, state.initial_value
        self.finite = all_finite(self.point.value, self.point.x, self.point.grad, self.start)
        self.small = (tol > 0) & (self.point.grad_norm <= tol)
        self.decrease = self.start - self.point.value

    def verdict(self) -> Run:
        """The run with the first status that applies, as in the table of docs/running.md."""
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
        return -self.decrease - epsilon(self.start) ** 0.5 * jnp.abs(self.start)


class ByTolerance(Rule):
    """The gradient's norm is at most `tol`."""

    def converged(self) -> jax.Array:
        """But not on a slope that flattens without end, where doubling x is still worth much."""
        x = self.point.x
        doubling = -dot(self.problem.penalty.least_subgradient(x, self.point.grad), x)
        much = jnp.maximum(self.tol**0.5, _MUCH * self.decrease)
        return self.small & ~((self.decrease > 0) & (doubling > much))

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
        old: Run,
        decrease: jax.Array,
    ) -> None:
        super().__init__(method, state, run, goal.tol)
        wanted = goal.automatic & self.finite & run.running
        progress = Progress(self.decrease, run.largest_x)
        self.test = method.verdict(state, self.point, progress, wanted & self._could_end())
        settled = (run.idle_epochs >= _SETTLED) | (run.flat_epochs >= method.patience)
        self._at_rest = settled if method.descends else self.stalled() & self.small
        self.passed = self.test.converged | (self.test.acceptable & self._at_rest)
        suspected, ends = run.unbounded_epochs > 0, self.converged() | self.stalled()
        due = suspected | ends | (run.epochs % _UNBOUNDED_INTERVAL == 1)
        self.endless, is_stranded = outlook(
            self.problem, self.point, old.last.x, suspected, wanted & due, self.test.doubts
        )
        self.passed &= ~is_stranded
        # A constant in the loss can hide, in its rounding, a decrease that is worth having.
        hidden = (self.test.negligible > 0) & (decrease > self.test.negligible)
        hidden &= decrease <= rounding(self.point.value)
        # So can entries in large units. Those that are unfitted are then seen to move.
        moved = jnp.abs(self.point.x - old.last.x) > _MUCH * jnp.abs(self.point.x)
        hidden |= method.descends & self.test.has_unfitted & jnp.any(moved)
        self.run = run._replace(
            idle_epochs=jnp.where(
                hidden & ~self.test.acceptable & ~self.stalled(), 0, run.idle_epochs
            ),
            unbounded_epochs=jnp.where(self.endless, run.unbounded_epochs + 1, 0),
        )

    def diverged(self) -> jax.Array:
        return super().diverged() | (self.test.blocked & self.stalled() & ~self.converged())

    def no_minimum(self) -> jax.Array:
        """A fall that has come next to overflow leaves no room for a ray, and needs none."""
        value = self.point.value
        at_limit = value < -epsilon(value) * jnp.finfo(value.dtype).max
        certain = self.run.unbounded_epochs >= _UNBOUNDED_EPOCHS[bool(self.problem.convex)]
        return at_limit | (self.endless & (certain | self.converged() | self.stalled()))

    def converged(self) -> jax.Array:
        return self.passed & (self.small | self._is_at_floor() | self._has_waited())

    def rests_above_start(self) -> jax.Array:
        if self.method.descends:
            return jnp.asarray(False)
        flat = self.point.grad_norm <= _PLATEAU * self.run.largest_grad_norm
        return (self.passed | flat) & (self.rise_above_start > 0)

    def _could_end(self) -> jax.Array:
        warm = (self.run.epochs == 0) & looks_solved(self.problem, self.point)
        return self.small | warm | (self.run.idle_epochs > 0) | self._has_waited()

    def _is_at_floor(self) -> jax.Array:
        """Whether rounding keeps the gradient from being small."""
        run, floor, far = self.run, self.test.floor, _HOPELESS * self.tol
        hopeless = run.idle_epochs >= _SETTLED
        if self.method.descends:
            hopeless |= (far < run.least_grad_norm) & (self.point.grad_norm <= floor)
        else:
            hopeless &= far < run.least_grad_norm
        return (floor > self.tol) & ((run.epochs == 0) | hopeless)

    def _has_waited(self) -> jax.Array:
        """Whether a small gradient is worth no more epochs."""
        return self.stalled() | (self.run.flat_epochs >= 2 * self.method.patience)
