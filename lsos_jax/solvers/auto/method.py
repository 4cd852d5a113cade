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
from lsos_jax._core.numerics import dots, nan_unless, ratio
from lsos_jax._core.random import seed_from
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
_FEWEST_PAIRS, _MOST_PAIRS, _WORK_A_PAIR = 8, 64, 24
"""Within these limits, the pairs take about a sixth of a pass's operations."""
_OLD, _AGEING = 20, 5
"""A preconditioner is old after so many iterations, if those are also a fifth of all so far."""
_OUTDATED = 1e-3
"""So is one after a step that makes this fraction of the objective, or of its decrease so far."""
_STALE = 2**30
"""The age of one that has to be renewed."""
_MORE_DAMPING, _LEAST_DAMPING = 16, 1e-16
_OWN_SIZE, _STIFFEST = 0.01, 1e30
"""To double an entry counts as at least this fraction of the objective; and a cap against overflow."""
_LITTLE_DAMPING = 1e-5
"""Below this, the fit has settled: see `Request.settled`."""
_WIDEN, _NARROW = 4, 2
"""The radius in lengths of the last step, if that was taken whole, and if it was shortened."""
_POOR = 1e-4
"""A shortened step has failed if it makes less than this fraction of its predicted decrease."""


class Purchase(NamedTuple):
    """When the Hessian itself was last formed."""

    passes: jax.Array
    value: jax.Array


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
    purchase: Purchase | None
    """None unless the Hessian has a price."""
    pairs: Pairs
    damping: jax.Array | None
    """Levenberg and Marquardt's, of M. None where the problem needs none."""
    scaling: jax.Array | None
    """More's, of the damping. Only an M that can be renewed at every step has it."""
    radius: jax.Array
    """The longest first trial, in the norm of the Hessian's diagonal. Zero before the first step."""
    largest_grad: jax.Array
    verdict: Verdict
    """That of the last iteration, if it was Newton's."""
    level: jax.Array | None
    """The sample has 1 / 4^level of the rows. None where there are too few rows to sample."""
    start: jax.Array | None
    """The first x, to fall back on if the samples have misled."""

    @property
    def sa_phase(self) -> jax.Array:
        return jnp.asarray(False)

    def forgotten(self) -> "AutoState":
        """Zeros, which are a state at the start."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self)


class Proposal(NamedTuple):
    direction: jax.Array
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
            purchase=None if self.estimator.price is None else Purchase(count, zero + jnp.inf),
            pairs=Pairs.empty(max(memory, _FEWEST_PAIRS), x),
            damping=zero + self.estimator.first_damping if damped else None,
            scaling=zeros if self.estimator.interval == 1 and not self.problem.convex else None,
            radius=zero,
            largest_grad=zeros,
            verdict=Verdict.untested(x),
            level=count if self.num_levels else None,
            start=x if self.num_levels else None,
        )

    def __call__(self, old: AutoState, key: jax.Array) -> tuple[AutoState, Move]:
        (state, renewal), point = self._with_fresh_curvature(old, key), old.point
        state = self._with_scaling(state)
        progress = Progress(old.initial_value - point.value, old.largest_grad)
        test = StoppingTest(self._sample(old.level), point, state.curvature, progress)
        direction, scaling, box, verdict, num_products = self._propose(state, test)
        weighted = direction * usable(state.curvature.diagonal)
        decrement, square = dots((-test.grad, direction), (weighted, direction))

        # Is any decrease left on these rows?
        negligible = ~(decrement > test.aim.negligible(scaling * test.noise, test.extent))
        exhausted = negligible & (old.phase == QUASI_NEWTON)
        level, new_rows = old.level, old.phase == START
        if level is not None:
            level = self._next_level(state, ratio(decrement, scaling * test.noise), exhausted)
            new_rows |= level != old.level
        exhausted &= ~new_rows
        searches = ~exhausted & ~new_rows

        # The first step may aim to halve the objective's size. A step off a saddle stays whole.
        length = jnp.sqrt(square)
        room = jnp.where(old.radius > 0, old.radius / length, point.scale / decrement)
        cut = jnp.where((room > 0) & (room < 1) & ~verdict.acceptable, room, 1)

        def path(t: jax.Array) -> jax.Array:
            x = point.x + t * cut * direction
            return jnp.where(new_rows, point.x, x if box is None else jnp.clip(x, *box))

        # Where the test is all but met, a step that only rounding favours would let x drift.
        strict, visible = verdict.acceptable, test.roundings()[1]
        found = line_search(self._sample(level), test, path, ~exhausted, new_rows, strict)
        failed = searches & (found.step < 1) & ~(found.decrease > visible + _POOR * cut * decrement)
        improved = found.decrease > visible + verdict.negligible
        needs_newton = exhausted | failed | (searches & ~improved & (old.phase == NEWTON))

        state = state._replace(
            k=old.k + (~exhausted & (old.phase != START)),
            num_rejected=old.num_rejected + (searches & (found.step == 0)),
            passes=self._count(old.passes, (old.level, renewal + num_products), (level, found.trials)),
            point=found.point,
            largest_grad=jnp.fmax(old.largest_grad, jnp.abs(found.point.grad)),
            verdict=verdict.unless(improved),
            level=level,
        )
        state = self._with_adapted_limits(state, found, cut * length, searches & ~failed, searches)
        state = self._with_pair_and_phase(state, point, found, needs_newton, failed, new_rows)
        move = Move(found.step, found.step > 0, jnp.where(found.step < 1, found.trials - 1, 0))
        return cast_like(self._with_start(state, old), old), move

    def _with_fresh_curvature(self, state: AutoState, key: jax.Array) -> AutoState:
        """Rent, then buy: form the Hessian itself once as many passes have been spent as it costs.

        It then serves until the objective has moved on, or until the next purchase.
        """
        estimator, point, purchase = self.estimator, state.point, state.purchase
        stale, passes = state.age >= _STALE, estimator.passes
        renews, buys = stale, False
        if purchase is not None:
            buys = stale & (state.passes.whole - purchase.passes >= self.problem.size)
            buys &= state.level is None or state.level == 0
            renews &= buys | ~(abs(purchase.value - point.value) <= estimator.distrust * self._size(state, point))
            passes += buys * estimator.price
            now = Purchase(state.passes.whole + jnp.int32(passes), point.value)
            purchase = select(buys | (renews & (estimator.price == 0)), now, purchase)

        def renew(_: Curvature) -> Curvature:
            damping = state.damping
            settled = damping is None or (damping < _LITTLE_DAMPING) | (state.phase == NEWTON)
            request = Request(point.scale, seed_from(key, state.k), settled, buys)
            return estimator(self._sample(state.level).around(point), request)

        state = state._replace(curvature=when(renews, renew, state.curvature), purchase=purchase)
        return state._replace(age=jnp.where(stale, 0, state.age)), jnp.where(renews, passes, 0)

    def _with_scaling(self, state: AutoState) -> AutoState:
        """An entry whose curvature fades could take any step, and be lost on a plateau.

        So it is damped by its largest curvature so far, and at least by one that makes its own
        size matter. An entry that starts at zero has no size, and may have far to go.
        """
        if state.scaling is None:
            return state
        own_size = _OWN_SIZE * ratio(state.point.scale, state.point.x**2)
        known = jnp.where(state.k == 0, own_size, state.scaling)
        largest = jnp.where(known > 0, jnp.maximum(known, state.curvature.diagonal), 0)
        return state._replace(scaling=largest)

    def _size(self, state: AutoState, point: Point) -> jax.Array:
        return jnp.minimum(jnp.abs(point.value), state.initial_value - point.value)

    def _propose(self, state: AutoState, test: StoppingTest) -> Proposal:
        """The L-BFGS direction or Newton's, in the free entries."""
        is_newton, grad = state.phase == NEWTON, test.grad
        box, free, steepest = (None, None, None) if self.penalty.smooth else self._face(state, grad)
        damping = None if state.damping is None else jnp.where(is_newton, 0, state.damping)
        if damping is not None and state.scaling is not None:
            damping *= jnp.clip(ratio(state.scaling, state.curvature.diagonal), 1, _STIFFEST)
        inverse = restricted(state.curvature.preconditioner.inverse(damping, free), free)

        ascent, scaling = state.pairs.apply_fitted(grad if free is None else free * grad, inverse)
        direction = -ascent if free is None else jnp.where(free, -ascent, steepest)

        def by_newton(_: Newton) -> Newton:
            return self._or_towards_zero(state, test, newton(test, inverse))

        found = when(is_newton, by_newton, Newton.skipped(direction))
        return Proposal(found.direction, scaling, box, found.verdict, found.num_products)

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
        noisy = ~(signal * self.problem.total_rows > 1 << 2 * state.level)
        grows = (state.level > 0) & (noisy | exhausted | (state.phase == NEWTON))
        is_first = (state.k == 0) & (state.phase == QUASI_NEWTON)
        return jnp.where(is_first, self.num_levels, state.level - grows)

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
        served = (age >= estimator.interval) & ((_AGEING * age >= state.k) | (estimator.interval == 1))
        size = jnp.minimum(jnp.abs(old.value), state.initial_value - new.value)
        outdated = new_rows | (served & (found.decrease > _OUTDATED * size))
        superseded = new_rows | (outdated & (found.decrease > estimator.distrust * size))
        is_old = served & (age >= _OLD)
        # Rent, then buy: a Newton solve takes up to one product for each parameter.
        needs_newton |= is_old & (age >= self.problem.size)
        needs_newton |= (state.phase == START) & looks_solved(self.problem, new)
        stale = outdated | is_old | (needs_newton & (state.phase != NEWTON))
        if state.level is not None:  # the first M comes from the first sample
            stale &= needs_newton | (state.phase != START) | (state.k > 0)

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
        """Record the first value. Start again if all rows say that the samples have led uphill."""
        point, initial = state.point, old.initial_value
        value = point.value * nan_unless(all_finite(point.value, point.grad_norm), point.value)
        state = state._replace(initial_value=jnp.where(initial == -jnp.inf, value, initial))
        if old.level is None:
            return state
        uphill = (state.level == 0) & (old.level > 0) & ~(value < initial)
        return state._replace(
            point=point._replace(x=jnp.where(uphill, old.start, point.x)),
            phase=jnp.where(uphill, START, state.phase),
            age=jnp.where(uphill, 0, state.age),
            pairs=state.pairs.forgotten(uphill),
        )

    def _sample(self, level: jax.Array | None) -> Problem:
        return self.problem if level is None else self.problem.subsample(level)

    def _count(self, passes: Passes, *more: tuple[jax.Array | None, jax.Array]) -> Passes:
        """Add, for each level, so many passes over its sample."""
        amount = sum(n if level is None else n / (1 << 2 * level) for level, n in more)
        if jnp.issubdtype(jnp.result_type(amount), jnp.integer):
            return passes.add(self.problem, whole=amount)
        rows = jnp.int32(amount % 1 * self.problem.num_rows)
        return passes.add(self.problem, whole=jnp.int32(amount), rows=rows)
