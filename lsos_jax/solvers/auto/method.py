"""The method of `lsos_auto`: preconditioned L-BFGS on a growing sample, finished by Newton-CG.

One iteration:

1. Renew the preconditioner M, if it is stale.
2. Find a direction by L-BFGS, with M^-1 as its initial matrix. Once that stops paying, find it by
   Newton-CG over M instead, which also makes the stopping test.
3. Take four times the rows, if the sample's own error exceeds the decrease that is left on it.
4. Otherwise search along the direction, cut to a radius and projected on the bounds.
5. Learn from the step: store the pair, and adapt the damping and the radius.

The objective supplies values, gradients, Hessian products and M. Nothing here depends on its kind.
So that a program holds one copy of the loss, the line search also evaluates the start and each new
sample, in iterations that take no step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.control import when
from lsos_jax._core.numerics import dot, epsilon, nan_unless, ratio
from lsos_jax._core.random import seed_from
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import cast_like, select
from lsos_jax._core.vectors import all_finite
from lsos_jax.curvature.preconditioner import restricted, usable
from lsos_jax.objectives.blocks import num_levels
from lsos_jax.objectives.curvature import Curvature, Request
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.pairs import Pairs
from lsos_jax.parts.protocols import Move
from lsos_jax.solvers.auto.line_search import Found, line_search
from lsos_jax.solvers.newton import Newton, newton
from lsos_jax.solvers.state import Passes
from lsos_jax.solvers.stopping import Progress, StoppingTest, Verdict, looks_solved

START, QUASI_NEWTON, NEWTON = range(3)
"""The phases. At the start, the point has not been evaluated."""
_FEWEST_PAIRS, _MOST_PAIRS, _WORK_A_PAIR = 8, 50, 24
"""Within these limits, the pairs take about a sixth of a pass's operations."""
_OLD, _AGEING = 20, 5
"""A preconditioner is old after so many iterations, if those are also a fifth of all so far."""
_OUTDATED = 1e-3
"""So is one after a step that makes this fraction of the objective, or of its decrease so far."""
_STALE = 2**30
"""The age of one that has to be renewed."""
_MORE_DAMPING, _LEAST_DAMPING = 16, 1e-16
_LITTLE_DAMPING = 1e-5
"""Below this, the fit has settled: see `Request.settled`."""
_WIDEN, _NARROW = 4, 2
"""The radius in lengths of the last step, if that was taken whole, and if it was shortened."""
_POOR = 1e-4
"""A shortened step has failed if it makes less than this fraction of its predicted decrease."""
_PRECISE = 4096
"""The rounding of x may excuse a rise of at most 64 / 4096 of the objective and its decrease."""


class AutoState(NamedTuple):
    k: jax.Array
    num_rejected: jax.Array
    initial_value: jax.Array
    passes: Passes
    phase: jax.Array
    point: Point
    """On the current sample."""
    curvature: Curvature
    age: jax.Array
    """The iterations that the curvature has served."""
    pairs: Pairs
    damping: jax.Array | None
    """Levenberg and Marquardt's, of M. None where the problem needs none."""
    radius: jax.Array
    """The longest first trial, in the norm of the Hessian's diagonal. Zero before the first step."""
    largest_grad: jax.Array
    verdict: Verdict
    """That of the last iteration, if it was Newton's."""
    level: jax.Array | None
    """The sample has 1 / 4^level of the rows. None where there are too few rows to sample."""
    start: Point | None
    """On all rows, to fall back on if the samples have misled."""

    @property
    def sa_phase(self) -> jax.Array:
        return jnp.asarray(False)

    def forgotten(self) -> "AutoState":
        """Zeros, which are a state at the start."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self)


class Proposal(NamedTuple):
    direction: jax.Array
    decrement: jax.Array
    """-g'd for the L-BFGS direction: twice the decrease that it predicts."""
    scaling: jax.Array
    """The multiple of M^-1 that agrees with the newest pair."""
    box: tuple[jax.Array, jax.Array] | None
    """With bounds or l1, the box around x in which the objective is smooth."""
    verdict: Verdict
    num_products: jax.Array


class Iteration:
    """The function from a state to the next, on one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.penalty = problem, problem.penalty
        self.estimator, self.num_levels = problem.estimator(), num_levels(problem)
        self.refactorises = self.estimator.dense and not self.penalty.smooth

    def first_state(self, x: jax.Array) -> AutoState:
        zeros, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        memory = min(self.problem.work // (_WORK_A_PAIR * x.size), _MOST_PAIRS, x.size)
        point = Point(x, zero, zeros, zero)
        damped = self.refactorises or not self.problem.convex
        return AutoState(
            k=count,
            num_rejected=count,
            initial_value=zero - jnp.inf,
            passes=Passes(count, count),
            phase=count + START,
            point=point,
            curvature=Curvature(self.estimator.blank(), zeros, zeros),
            age=count,
            pairs=Pairs.empty(max(memory, _FEWEST_PAIRS), x),
            damping=zero + self.estimator.first_damping if damped else None,
            radius=zero,
            largest_grad=zeros,
            verdict=Verdict.untested(x),
            level=count if self.num_levels else None,
            start=point if self.num_levels else None,
        )

    def __call__(self, old: AutoState, key: jax.Array) -> tuple[AutoState, Move]:
        state = self._with_fresh_curvature(old, key)
        point, progress = state.point, Progress(old.initial_value - old.point.value, old.largest_grad)
        test = StoppingTest(self._sample(state.level), point, state.curvature, progress)
        proposal = self._propose(state, test)

        noise = proposal.scaling * test.noise
        negligible = ~(proposal.decrement > test.aim.negligible(noise, test.extent))
        exhausted = negligible & (state.phase == QUASI_NEWTON)
        level, evaluates = state.level, state.phase == START
        if level is not None:
            level = self._next_level(state, ratio(proposal.decrement, noise), exhausted)
            evaluates |= level != state.level
        exhausted &= ~evaluates

        direction, length = self._within_radius(state, proposal)

        def path(t: jax.Array) -> jax.Array:
            x = point.x + t * direction
            return jnp.where(evaluates, point.x, jnp.clip(x, *proposal.box) if proposal.box else x)

        most = (jnp.abs(point.value) + jnp.abs(progress.decrease)) / (_PRECISE * epsilon(point.x))
        extent = jnp.minimum(test.extent, most)
        # Where the test is all but met, a step that only rounding favours would let x drift.
        strict = proposal.verdict.acceptable
        found = line_search(self._sample(level), point, path, extent, ~exhausted, evaluates, strict)

        searched = ~exhausted & ~evaluates
        visible = found.decrease - rounding(point.value, extent)
        predicted = -dot(test.grad, direction)
        failed = searched & (found.step < 1) & ~(visible > _POOR * predicted)
        improved = visible > proposal.verdict.negligible
        state = state._replace(
            k=state.k + (searched | (evaluates & (state.phase != START))),
            num_rejected=state.num_rejected + (searched & (found.step == 0)),
            passes=self._count(state.passes, level, found.trials + proposal.num_products),
            point=found.point,
            largest_grad=jnp.fmax(state.largest_grad, jnp.abs(found.point.grad)),
            verdict=proposal.verdict.unless(improved),
            level=level,
        )
        state = self._with_adapted_limits(state, found, length, searched & ~failed, searched)
        needs_newton = exhausted | failed | (searched & ~improved & (state.phase == NEWTON))
        state = self._with_pair_and_phase(state, point, found, needs_newton, failed, evaluates)
        state = self._with_start(state, old)
        move = Move(found.step, found.step > 0, jnp.where(found.step < 1, found.trials - 1, 0))
        return cast_like(state, old), move

    def _with_fresh_curvature(self, state: AutoState, key: jax.Array) -> AutoState:
        def renew(_: object) -> tuple[Curvature, jax.Array, Passes]:
            damping, scale = state.damping, state.point.scale
            settled = damping is None or (damping < _LITTLE_DAMPING) | (state.phase == NEWTON)
            rows = self._sample(state.level).around(state.point)
            curvature = self.estimator(rows, Request(scale, seed_from(key, state.k), settled))
            return curvature, jnp.int32(0), self._count(state.passes, state.level, self.estimator.passes)

        old = state.curvature, state.age, state.passes
        curvature, age, passes = when(state.age >= _STALE, renew, old)
        return state._replace(curvature=curvature, age=age, passes=passes)

    def _propose(self, state: AutoState, test: StoppingTest) -> Proposal:
        """The L-BFGS direction or Newton's, in the free entries."""
        is_newton, grad = state.phase == NEWTON, test.grad
        box, free, steepest = (None, None, None) if self.penalty.smooth else self._face(state, grad)
        damping = None if state.damping is None else jnp.where(is_newton, 0, state.damping)
        inverse = restricted(state.curvature.preconditioner.inverse(damping, free), free)

        scaling = state.pairs.fitted_scale(inverse)
        pairs = state.pairs._replace(scale=scaling)
        direction = -restricted(lambda v: pairs.apply(v, inverse), free)(grad)
        if free is not None:
            direction = jnp.where(free, direction, steepest)
        decrement = -dot(grad, direction)

        def by_newton(_: Newton) -> Newton:
            return self._or_towards_zero(state, test, newton(test, inverse))

        found = when(is_newton, by_newton, Newton.skipped(direction))
        return Proposal(found.direction, decrement, scaling, box, found.verdict, found.num_products)

    def _face(
        self, state: AutoState, grad: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array, jax.Array]:
        """The box of the step, its free entries, and the scaled gradient step of the others.

        An entry that this step takes to the edge of the box is not free (Bertsekas's two metrics).
        An active entry is released only once its slope exceeds those of all inactive ones (Dostal's
        proportioning). Newton's direction makes the stopping test, so there neither rule applies.
        """
        x, diagonal = state.point.x, usable(state.curvature.diagonal)
        is_newton, active, slopes = state.phase == NEWTON, self.penalty.active(x), grad**2 / diagonal
        waits = active & (slopes < jnp.max(jnp.where(active, 0, slopes))) & ~is_newton
        grad = jnp.where(waits, 0, grad)
        (lower, upper), steepest = self.penalty.face(x, grad), -grad / diagonal
        inside = (lower < x + steepest) & (x + steepest < upper)
        return (lower, upper), (lower < upper) & (inside | is_newton), steepest

    def _or_towards_zero(self, state: AutoState, test: StoppingTest, found: Newton) -> Newton:
        """No step is small beside a minimiser of zero, so try zero itself once it is that near."""
        due = test.nears_zero() & ~found.verdict.acceptable & (state.age == 0)
        return found._replace(direction=jnp.where(due, -state.point.x, found.direction))

    def _next_level(self, state: AutoState, signal: jax.Array, exhausted: jax.Array) -> jax.Array:
        """The mean of n rows is off by a decrement of noise / n. `signal` is decrement / noise."""
        assert state.level is not None
        margin = jnp.log(signal * self.problem.total_rows) / np.log(4)  # the level where they tie
        grows = (state.level > 0) & (exhausted | (state.phase == NEWTON) | ~(margin > state.level))
        first = jnp.clip(jnp.nan_to_num(margin) - 1, 0, self.num_levels).astype(jnp.int32)
        is_first = (state.k == 0) & (state.phase == QUASI_NEWTON)
        return jnp.where(is_first, first, state.level - grows)

    def _within_radius(self, state: AutoState, proposal: Proposal) -> tuple[jax.Array, jax.Array]:
        """The direction and its length. The first may aim to halve the objective's size at most."""
        direction, diagonal = proposal.direction, usable(state.curvature.diagonal)
        length = jnp.sqrt(dot(direction * diagonal, direction))
        first = ratio(state.point.scale, proposal.decrement)
        room = jnp.where(state.radius > 0, ratio(state.radius, length), first)
        cut = (room > 0) & (room < 1) & ~proposal.verdict.acceptable  # a step off a saddle is whole
        fraction = jnp.where(cut, room, 1)
        return fraction * direction, fraction * length

    def _with_adapted_limits(
        self, state: AutoState, found: Found, length: jax.Array, good: jax.Array, searched: jax.Array
    ) -> AutoState:
        """The radius follows the steps. Damping grows where the quadratic model has misled."""
        shortened, reach = found.step < 1, found.step * length
        radius = jnp.where(shortened, _NARROW * reach, jnp.maximum(state.radius, _WIDEN * reach))
        state = state._replace(radius=jnp.where(good, radius, state.radius))
        if state.damping is None:
            return state
        misled = shortened if self.refactorises else found.not_quadratic
        factor = jnp.where(misled, _MORE_DAMPING, self.estimator.less_damping)
        damping = jnp.clip(state.damping * factor, _LEAST_DAMPING, 1)
        return state._replace(damping=jnp.where(searched, damping, state.damping))

    def _with_pair_and_phase(
        self,
        state: AutoState,
        old: Point,
        found: Found,
        needs_newton: jax.Array,
        failed: jax.Array,
        new_rows: jax.Array,
    ) -> AutoState:
        """Also decide whether M is stale. A new dense M knows better than the pairs."""
        estimator, new, age = self.estimator, found.point, state.age + 1
        served = (age >= estimator.interval) & ((age >= state.k // _AGEING) | (estimator.interval == 1))
        size = jnp.minimum(jnp.abs(old.value), state.initial_value - new.value)
        outdated = new_rows | (served & (found.decrease > _OUTDATED * size))
        superseded = new_rows | (outdated & (found.decrease > estimator.distrust * size))
        is_old = served & (age >= _OLD)
        # Rent, then buy: a Newton solve takes up to one product for each parameter.
        needs_newton |= is_old & (age >= self.problem.size)
        needs_newton = jnp.where(state.phase == START, looks_solved(self.problem, new), needs_newton)
        stale = outdated | is_old | (needs_newton & (state.phase != NEWTON))

        s, y = new.x - old.x, new.grad - old.grad
        y = y if self.penalty.smooth else jnp.where(s != 0, y, 0)
        obsolete = failed | (superseded & estimator.dense)
        if self.refactorises:
            obsolete |= jnp.any(self.penalty.active(new.x) != self.penalty.active(old.x))
        return state._replace(
            phase=jnp.where(needs_newton, NEWTON, QUASI_NEWTON),
            age=jnp.where(stale, _STALE, age),
            pairs=state.pairs.store(s, y, state.pairs.scale, any_angle=True).forgotten(obsolete),
        )

    def _with_start(self, state: AutoState, old: AutoState) -> AutoState:
        """Record the start, and go back to it if all rows say that the samples led uphill."""
        point, starting = state.point, old.phase == START
        value = point.value * nan_unless(all_finite(point.value, point.x, point.grad), point.value)
        value = jnp.where(starting, jnp.maximum(old.initial_value, value), old.initial_value)
        state = state._replace(initial_value=value)
        if old.start is None or old.level is None:
            return state
        start = select(starting, point, old.start)
        uphill = (state.level == 0) & (old.level > 0) & ~(point.value < start.value)
        point, pairs = select(uphill, start, point), state.pairs.forgotten(uphill)
        return state._replace(start=start, point=point, pairs=pairs)

    def _sample(self, level: jax.Array | None) -> Problem:
        return self.problem if level is None else self.problem.subsample(level)

    def _count(self, passes: Passes, level: jax.Array | None, more: jax.Array | float) -> Passes:
        """`more` passes over the sample."""
        problem = self.problem
        if level is None and not isinstance(more, float):
            return passes.add(problem, whole=more)
        amount = more * 0.25 ** jnp.asarray(0 if level is None else level, problem.dtype)
        rows = (amount % 1 * problem.num_rows).astype(jnp.int32)
        return passes.add(problem, whole=amount.astype(jnp.int32), rows=rows)
