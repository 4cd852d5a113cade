"""The method of `lsos_auto`: preconditioned L-BFGS on a growing sample, finished by Newton-CG.

`Iteration.__call__` is one iteration, and the methods below it are its steps in order. The
objective supplies values, gradients, Hessian products and the preconditioner M. Nothing here
depends on its kind. The state is in state.py, and the stopping test in ../stopping.py.

So that a program holds one copy of the loss, the line search also evaluates the start and each new
sample. Those iterations take no step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import when
from lsos_jax._core.numerics import dots, nan_unless, ratio
from lsos_jax._core.random import seed_from
from lsos_jax._core.trees import cast_like, select
from lsos_jax._core.vectors import all_finite
from lsos_jax.curvature.preconditioner import LinearMap, restricted, usable
from lsos_jax.objectives.blocks import num_levels
from lsos_jax.objectives.curvature import Curvature, Request
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.protocols import Move
from lsos_jax.solvers.auto.active_set import Face, proximal_step
from lsos_jax.solvers.auto.damping import adapted, damping_of, with_scaling
from lsos_jax.solvers.auto.line_search import Found, line_search, visible_decrease
from lsos_jax.solvers.auto.state import NEWTON, QUASI_NEWTON, STALE, START, AutoState, LastHessian
from lsos_jax.solvers.newton import Newton, newton
from lsos_jax.solvers.state import Passes
from lsos_jax.solvers.stopping import Progress, StoppingTest, looks_solved

_OLD, _AGEING = 20, 5
"""M is old after so many iterations, if those are also a fifth of all so far."""
_OUTDATED = 1e-3
"""M is outdated by a step whose decrease is this fraction of the objective's `_size`."""
_SAMPLE_STEPS = 100
"""The most steps for each sample, which may have no minimum."""
_LITTLE_DAMPING = 1e-5
"""Below this, the fit has settled: see `Request.settled`."""
_WIDEN, _NARROW = 4, 2
"""The radius in lengths of the last step, if that was taken whole, and if it was shortened."""
_MARGIN = 16
"""L-BFGS goes this far below the stopping test's limit, so that the first test passes."""
_SEEN = 8
"""The radius leaves a step at least this many times the decrease that the value can show."""
_GROUPS, _UNLIKE = 0.25, 10
"""Fewer uncoupled entries than this fraction may be chance. Beyond this ratio of their standard
deviations of noise, sketches can mislead."""
_POOR = 1e-4
"""A shortened step has failed if it makes less than this fraction of its predicted decrease."""


class Proposal(NamedTuple):
    direction: jax.Array
    gamma: jax.Array
    """L-BFGS's initial matrix is gamma M^-1."""
    face: Face | None
    """With bounds or l1, the box on which to project."""
    solve: Newton
    """What the Newton solve has found, if there was one."""
    inverse: LinearMap
    """v -> M^-1 v, damped and on the free entries."""


class Outcome(NamedTuple):
    """What became of an iteration."""

    new_rows: jax.Array
    """It took no step, but evaluated x on a new sample, or for the first time."""
    failed: jax.Array
    """Its search found next to nothing."""
    needs_newton: jax.Array
    """L-BFGS has stopped paying; or Newton's step was so small that the next may end the run."""
    undecided: jax.Array
    """It was Newton's, and has neither passed the test nor gained anything visible. A new M may
    help, since x has moved, or the sketches have fallen on an exact fit and seen no curvature."""


class Iteration:
    """The function from a state to the next, on one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.penalty = problem, problem.penalty
        self.estimator, self.num_levels = problem.best_estimator(), num_levels(problem)

    def __call__(self, old: AutoState, key: jax.Array) -> tuple[AutoState, Move]:
        # 1. Renew M, if it is stale.
        state, renewal_passes = self._with_fresh_curvature(old, key)
        state, point = with_scaling(state), old.point

        # 2. Find a direction. Newton's also makes the stopping test.
        progress = Progress(old.initial_value - point.value, old.largest_x)
        test = StoppingTest(self._sample(old.level), point, state.curvature, progress)
        direction, gamma, face, solve, inverse = self._propose(state, test)
        verdict = solve.verdict.or_earlier(old.verdict.converged & ~solve.is_saddle & ~solve.lags)
        weighted = direction * usable(state.curvature.diagonal)
        decrement, square_length = dots((-test.grad, direction), (weighted, direction))

        # 3. If L-BFGS sees too little left on these rows, take more rows, or else turn to Newton.
        noise = gamma * test.noise
        exhausted = (old.phase == QUASI_NEWTON) & ~(
            _MARGIN * decrement > test.negligible(1 / gamma)
        )
        level, new_rows = old.level, old.phase == START
        if level is not None:
            level = self._next_level(state, ratio(decrement, noise), exhausted)
            new_rows |= level != old.level
        exhausted &= ~new_rows
        searches = ~exhausted & ~new_rows

        # 4. Search along the direction, cut to the radius and projected on the box. Until there is
        # a radius, the linear model may predict a decrease of |f| at most. With an acceptable
        # verdict, the step is tiny or leads off a saddle, and stays whole. The path bends with the
        # residuals, if the objective has any.
        length = jnp.sqrt(square_length)
        room = jnp.where(old.radius > 0, ratio(old.radius, length), ratio(point.scale, decrement))
        visible = visible_decrease(test)
        room = jnp.maximum(room, ratio(_SEEN * visible, decrement))
        cut = jnp.where((room > 0) & (room < 1) & ~verdict.acceptable, room, 1)
        bend = None
        if self.estimator.geodesic:
            curves = searches & (state.age == 0) & (old.phase == QUASI_NEWTON)
            bend = self._bend(state, cut * direction, cut * length, inverse, curves)
            renewal_passes += curves

        def path(t: jax.Array) -> jax.Array:
            x = point.x + t * cut * direction
            x = x if bend is None else x + t**2 * bend
            return jnp.where(new_rows, point.x, x if face is None else face.project(x))

        found = line_search(
            self._sample(level),
            self.estimator,
            test,
            path,
            wanted=~exhausted,
            only_evaluate=new_rows,
            strict=verdict.acceptable & (decrement <= verdict.negligible),
            solve=solve,
            bend=bend,
        )
        failed = searches & (found.step < 1) & ~(found.decrease > visible + _POOR * cut * decrement)
        improved = found.decrease > visible + verdict.negligible
        # Newton's model misleads if its step has to be shortened, as it does in a curved valley.
        improved |= (found.step < 1) & (found.decrease > verdict.negligible) & verdict.acceptable
        needs_newton = exhausted | failed | (searches & ~improved & (old.phase == NEWTON))
        undecided = (old.phase == NEWTON) & ~verdict.acceptable & ~improved
        undecided &= (found.step > 0) | (test.x_square == 0)

        # 5. Learn from the step. A clear decrease refutes the verdict, which is also void on
        # other rows.
        verdict = verdict._replace(doubts=verdict.doubts.after(found.point.x - point.x))
        passes = self._count(old.passes, old.level, renewal_passes + solve.num_passes)
        state = state._replace(
            k=old.k + (~exhausted & (old.phase != START)),
            num_rejected=old.num_rejected + (searches & (found.step == 0)),
            passes=self._count(passes, level, found.trials),
            point=found.point,
            curvature=found.curvature or state.curvature,
            largest_x=jnp.maximum(old.largest_x, jnp.abs(point.x)),
            verdict=verdict.unless(improved | new_rows)._replace(blocked=found.blocked),
            level=level,
        )
        state = self._with_radius(state, found, cut * length, searches & ~failed)
        if old.damping is not None:
            damping = adapted(old.damping, self.estimator, found, cut, decrement, square_length)
            state = state._replace(damping=jnp.where(searches, damping, old.damping))
        state = self._with_pair_and_phase(
            state,
            point,
            found,
            Outcome(new_rows, failed, needs_newton, undecided),
        )
        move = Move(found.step, found.step > 0, jnp.where(found.step < 1, found.trials - 1, 0))
        return cast_like(self._checked_against_start(state, old), old), move

    def _with_fresh_curvature(
        self, state: AutoState, key: jax.Array
    ) -> tuple[AutoState, jax.Array]:
        """Also returns the passes that this took. A free M is fresh from the line search.

        A dear Hessian is formed once as many passes have been spent as it costs, which loses at
        most a factor of two against the better choice. It stays, even if it is stale, until the
        objective has moved on. Once it has been needed, Newton's phase asks for nothing less.
        """
        estimator, point, last = self.estimator, state.point, state.last_hessian
        renews = stale = (state.age >= STALE) & ~state.awaits_sample
        state = state._replace(age=jnp.where(stale, 0, state.age))
        if estimator.free:
            return state, jnp.int32(0)
        exact: jax.Array | bool = False
        probes = _needs_probes(state.curvature) if estimator.probe_passes else None
        passes = estimator.passes + (0 if probes is None else probes * estimator.probe_passes)
        if last is not None and estimator.hessian_passes is not None:
            is_newton, was_needed = state.phase == NEWTON, last.passes > 0
            paid_for = state.passes.whole - last.passes >= self.problem.size
            paid_for &= state.level is None or state.level == 0
            change = jnp.abs(last.value - point.value)
            moved_on = ~(change <= estimator.large_decrease * _size(state, point))
            renews = (stale & (paid_for | moved_on)) | (is_newton & paid_for)
            exact = renews & (paid_for | (is_newton & was_needed) | (estimator.hessian_passes == 0))
            passes += exact * estimator.hessian_passes
            now = LastHessian(state.passes.whole + jnp.int32(passes), point.value)
            last = select(exact, now, last)

        def renew(_: Curvature) -> Curvature:
            damping = state.damping
            settled = damping is None or (damping < _LITTLE_DAMPING) | (state.phase == NEWTON)
            request = Request(point.scale, seed_from(key, state.k), settled, exact, probes)
            return estimator(self._sample(state.level).around(point), request)

        state = state._replace(curvature=when(renews, renew, state.curvature), last_hessian=last)
        return state, jnp.where(renews, passes, 0)

    def _propose(self, state: AutoState, test: StoppingTest) -> Proposal:
        """The L-BFGS direction over the damped M, or Newton's, in the free entries."""
        is_newton, grad = state.phase == NEWTON, test.grad
        face = free = None
        if not self.penalty.smooth:
            diagonal, dense = usable(state.curvature.diagonal), self.estimator.dense
            face = Face.at(self.penalty, state.point.x, grad, diagonal, dense, frees_all=is_newton)
            free = face.free
        damping = damping_of(state, self.estimator)
        inverse = restricted(state.curvature.preconditioner.inverse(damping, free), free)

        ascent, gamma = state.pairs.apply_fitted(grad if free is None else free * grad, inverse)
        direction = -ascent if face is None else face.completed(-ascent)
        if face is not None and self.estimator.proximal:
            model = state.point, state.curvature.preconditioner, state.damping
            direction, face = proximal_step(self.penalty, *model, (direction, face), ~is_newton)

        def by_newton(_: Newton) -> Newton:
            """No step is small beside a minimiser of zero. So try zero, once for each new M."""
            found = newton(test, inverse, is_newton)
            tries_zero = test.nears_zero() & ~found.verdict.acceptable & (state.age == 0)
            return found._replace(direction=jnp.where(tries_zero, -state.point.x, found.direction))

        found = when(is_newton, by_newton, Newton.skipped(direction))
        if face is not None and self.penalty.bounded and not self.problem.convex:
            face = face.widened(self.penalty, found.is_saddle)
        return Proposal(found.direction, gamma, face, found, inverse)

    def _bend(
        self,
        state: AutoState,
        step: jax.Array,
        length: jax.Array,
        inverse: LinearMap,
        wanted: jax.Array,
    ) -> jax.Array:
        """Half of Transtrum and Sethna's geodesic acceleration, for the path x + t step + t^2 bend.

        Along that, the residuals change as nearly in a straight line as they can. A bend longer
        than the step means that no such expansion holds, and is dropped.
        """
        sample = self._sample(state.level).sample(state.point.x)
        zeros = jnp.zeros_like(step)
        bend = when(wanted, lambda _: -inverse(self.estimator.curving(sample, step)) / 2, zeros)
        (square,) = dots((bend * usable(state.curvature.diagonal), bend))
        return jnp.where(square < length**2, bend, 0)

    def _next_level(self, state: AutoState, signal: jax.Array, exhausted: jax.Array) -> jax.Array:
        """Take four times the rows once the decrement is within the sample's own error.

        For n rows that error is noise / n, and `signal` is decrement / noise. The start is
        evaluated on all rows, and the first step is on the smallest sample.
        """
        assert state.level is not None
        noisy = ~(signal * self.problem.total_rows > self.problem.table.reduction(state.level))
        overdue = state.k >= _SAMPLE_STEPS * (self.num_levels + 1 - state.level)
        grows = (state.level > 0) & (noisy | exhausted | overdue | (state.phase == NEWTON))
        return jnp.where(state.awaits_sample, self.num_levels, state.level - grows)

    def _with_radius(
        self, state: AutoState, found: Found, length: jax.Array, succeeded: jax.Array
    ) -> AutoState:
        reach = found.step * length
        wider = jnp.maximum(state.radius, _WIDEN * reach)
        radius = jnp.where(found.step < 1, _NARROW * reach, wider)
        return state._replace(radius=jnp.where(succeeded, radius, state.radius))

    def _with_pair_and_phase(
        self, state: AutoState, old: Point, found: Found, outcome: Outcome
    ) -> AutoState:
        """Store the L-BFGS pair, choose the next phase, and decide whether M is stale."""
        estimator, new, age = self.estimator, found.point, state.age + 1
        new_rows, failed, needs_newton, undecided = outcome
        size = _size(state, old, new)

        # Renew M after a step that has changed much, when it is old, and for the stopping test.
        # Except for that test, it first has to serve for as long as its cost asks.
        may_renew = age >= estimator.interval
        may_renew &= (_AGEING * age >= state.k) | (estimator.interval == 1)
        outdated = new_rows | (may_renew & (found.decrease > _OUTDATED * size))
        is_old = may_renew & (age >= _OLD)
        # A Newton solve takes about one product for each parameter, at most. After as many
        # iterations over one M, it is the cheaper way.
        needs_newton |= is_old & (age >= self.problem.size)
        needs_newton |= (state.phase == START) & looks_solved(self.problem, new)
        stale = outdated | is_old | (needs_newton & (state.phase != NEWTON))
        stale |= undecided

        # After a long step, or a shortened one, a new dense M knows better than the pairs.
        misleading = (found.decrease > estimator.large_decrease * size) | (found.step < 1)
        drops_pairs = failed | ((new_rows | (outdated & misleading)) & estimator.dense)
        if estimator.follows_active_set:
            drops_pairs |= jnp.any(self.penalty.active(new.x) != self.penalty.active(old.x))
        s, y = new.x - old.x, new.grad - old.grad
        y = y if self.penalty.smooth else jnp.where(s != 0, y, 0)
        return state._replace(
            phase=jnp.where(needs_newton, NEWTON, QUASI_NEWTON),
            age=jnp.where(stale, STALE, age),
            pairs=state.pairs.store(s, y, state.pairs.scale, any_angle=True).forgotten(drops_pairs),
        )

    def _checked_against_start(self, state: AutoState, old: AutoState) -> AutoState:
        """Record the first value. Start again if all rows say that the samples have led uphill."""
        point, initial = state.point, old.initial_value
        value = point.value * nan_unless(all_finite(point.value, point.grad_norm), point.value)
        state = state._replace(initial_value=jnp.where(initial == -jnp.inf, value, initial))
        if old.level is None or old.start is None:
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

    def _count(self, passes: Passes, level: jax.Array | None, more: jax.Array) -> Passes:
        """Add so many `more` passes over the sample of that level."""
        amount = more if level is None else more / self.problem.reduction(level)
        if jnp.issubdtype(amount.dtype, jnp.integer):
            return passes.add(self.problem, whole=amount)
        whole = jnp.int32(amount)
        return passes.add(
            self.problem, whole=whole, rows=jnp.int32((amount - whole) * self.problem.num_rows)
        )


def _needs_probes(last: Curvature) -> jax.Array:
    """At first; and for as long as the probes find groups whose noise s_j^2 / D_j differs much."""
    roots = ratio(last.grad_sizes, jnp.sqrt(last.diagonal))
    least = jnp.min(jnp.where(roots > 0, roots, jnp.inf))
    return (least == jnp.inf) | ((last.uncoupled > _GROUPS) & (jnp.max(roots) > _UNLIKE * least))


def _size(state: AutoState, before: Point, after: Point | None = None) -> jax.Array:
    """The objective's size: |f|, or the decrease so far, which no constant in the loss inflates."""
    return jnp.clip(state.initial_value - (after or before).value, 0, jnp.abs(before.value))
