"""The method of `lsos_auto`."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import when
from lsos_jax._core.numerics import dot, nan_unless, positive_or_one, ratio, epsilon
from lsos_jax._core.random import seed_from
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import cast_like, select
from lsos_jax._core.vectors import all_finite
from lsos_jax.curvature.preconditioner import usable
from lsos_jax.objectives.blocks import num_levels
from lsos_jax.objectives.curvature import Curvature, Request
from lsos_jax.objectives.problem import LinearMap, Point, Problem
from lsos_jax.parts.pairs import Pairs
from lsos_jax.parts.protocols import Move
from lsos_jax.solvers.auto.line_search import Found, line_search
from lsos_jax.solvers.newton import Newton, newton
from lsos_jax.solvers.state import Passes
from lsos_jax.solvers.stopping import Progress, StoppingTest, Verdict, least_curvatures, looks_solved

import itertools
SWEEP = {a.split("=")[0]: [float(v) for v in a.split("=")[1].split(",")] for a in os.environ.get("SWEEP", "").split()}
GRID = list(itertools.product(*SWEEP.values()))
KEY = [None]
def K(name, default):
    if name in SWEEP:
        return jnp.array([g[list(SWEEP).index(name)] for g in GRID], KEY[1])[KEY[0]]
    return float(os.environ.get(name, default))

_FEWEST_PAIRS, _MOST_PAIRS, _WORK_A_PAIR = 8, 50, 24
_SETTLED = 1e-5
_AGEING, _OLD = 5, 20
_STALE = 2**30


class AutoState(NamedTuple):
    k: jax.Array
    num_rejected: jax.Array
    initial_value: jax.Array
    passes: Passes
    point: Point
    age: jax.Array
    curvature: Curvature
    pairs: Pairs
    damping: jax.Array | None
    radius: jax.Array
    newton: jax.Array
    largest_grad: jax.Array
    verdict: Verdict
    level: jax.Array | None
    origin: Point | None

    def forgotten(self) -> "AutoState":
        import numpy as np
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self)
        return zeros._replace(age=zeros.age - 1)

    @property
    def sa_phase(self) -> jax.Array:
        return jnp.asarray(False)


class Iteration:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.estimator = problem, problem.estimator()
        self.levels = num_levels(problem)

    def blank(self, x: jax.Array) -> AutoState:
        problem = self.problem
        zeros, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        memory = min(problem.work // (_WORK_A_PAIR * x.size), _MOST_PAIRS, x.size)
        point = Point(x, zero, zeros, zero)
        return AutoState(
            k=count,
            num_rejected=count,
            initial_value=zero - jnp.inf,
            passes=Passes(count, count),
            point=point,
            age=count - 1,
            curvature=Curvature(self.estimator.blank(), zeros, zeros),
            pairs=Pairs.empty(max(memory, _FEWEST_PAIRS), x),
            damping=None if problem.convex and problem.penalty.smooth else zero,
            radius=zero,
            newton=zero > 0,
            largest_grad=zeros,
            verdict=Verdict.untested(x),
            level=count if self.levels else None,
            origin=point if self.levels else None,
        )

    def rows(self, level: jax.Array | None) -> Problem:
        return self.problem if level is None else self.problem.subsample(level)

    def count(self, state: AutoState, level, passes: Any) -> Passes:
        problem = self.problem
        if level is None and not isinstance(passes, float):
            return state.passes.add(problem, whole=passes)
        amount = passes * 0.25 ** jnp.asarray(0 if level is None else level, problem.dtype)
        whole = jnp.floor(amount)
        return state.passes.add(problem, whole=whole.astype(jnp.int32), rows=((amount - whole) * problem.num_rows).astype(jnp.int32))

    def __call__(self, state: AutoState, key: jax.Array) -> tuple[AutoState, Move]:
        before, problem, point, penalty = state, self.rows(state.level), state.point, self.problem.penalty
        x, unknown = point.x, state.age < 0
        if SWEEP:
            KEY[:] = (jax.random.key_data(key) if key.ndim == 0 else key)[1], x.dtype
            key = jax.random.key(0)
        scale = positive_or_one(jnp.abs(point.value))

        def renew(_: object) -> tuple[Curvature, jax.Array, Passes]:
            settled = state.damping is None or (state.damping < _SETTLED) | state.newton
            request = Request(scale, seed_from(key, state.k), settled)
            curvature = self.estimator(problem.around(point), request)
            return curvature, jnp.int32(0), self.count(state, state.level, self.estimator.passes)

        curvature, age, passes = when(state.age >= _STALE, renew, (state.curvature, state.age, state.passes))
        state = state._replace(curvature=curvature, age=age, passes=passes)
        progress = Progress(state.initial_value - point.value, state.largest_grad)
        test = StoppingTest(problem, point, curvature, progress)
        grad, diagonal = test.grad, usable(curvature.diagonal)

        # The direction
        damping = None if state.damping is None else jnp.where(state.newton, 0, state.damping)
        pairs = state.pairs
        if problem.convex and not self.estimator.dense:
            damping = None
        newest = (pairs.num_stored - 1) % len(pairs.curvatures)

        free, g = None, grad
        if not penalty.smooth:
            held = penalty.held(x)
            scores = grad**2 / diagonal
            g = jnp.where(held & (scores < jnp.max(jnp.where(held, 0, scores))) & ~state.newton, 0, grad)
            lower, upper = penalty.face(x, g)
            steepest = -g / diagonal
            arrives = (x + steepest <= lower) | (x + steepest >= upper)
            free = (lower < upper) & (state.newton | ~arrives)
        solve = curvature.preconditioner.inverse(damping, free)
        only = (lambda v: v) if free is None else (lambda v: jnp.where(free, v, 0))
        inverse = lambda v: only(solve(only(v)))
        y = pairs.y[newest]
        gamma = jnp.where(pairs.num_stored > 0, positive_or_one(ratio(pairs.curvatures[newest], dot(y, inverse(y)))), 1)
        direction = -pairs._replace(scale=gamma).apply(only(grad), inverse)
        if free is not None:
            direction = jnp.where(free, direction, steepest)
        decrement = -dot(grad, direction)

        def by_newton(_: Newton) -> Newton:
            least = least_curvatures(problem, curvature.diagonal)
            hessian = problem.around(point).hessian()
            return newton(hessian, inverse, test, least, None if problem.convex else scale)

        direction, verdict, _, products = when(state.newton, by_newton, Newton.skipped(direction))

        if True:
            length = jnp.sqrt(dot(direction * diagonal, direction))
            cap = jnp.where(state.radius > 0, ratio(state.radius, length), ratio(scale, decrement))
            cap = jnp.where(state.newton & (verdict.acceptable | (state.radius == 0)) | (K("RADIUS", 1) == 0), 1, jnp.minimum(positive_or_one(cap), 1))
        else:
            length = scale
            cap = 1 / jnp.maximum(jnp.where((pairs.num_stored > 0) | state.newton, 1, decrement / scale), 1)
        direction *= cap

        # Is anything left to gain on these rows?
        noise = gamma * test.noise
        exhausted = ~state.newton & ~(decrement > test.aim.negligible(noise, test.extent))
        level, resampled = state.level, unknown
        if level is not None:
            rows = problem.total_rows * 0.25 ** level.astype(x.dtype)
            grows = (level > 0) & (exhausted | state.newton | ~(decrement > K("GROW", 1) * noise / rows))
            worth = jnp.floor(jnp.log(ratio(decrement, noise) * problem.total_rows / 4) / jnp.log(4.0))
            first = jnp.where(state.newton, 0, jnp.clip(jnp.nan_to_num(worth), 0, self.levels)).astype(jnp.int32)
            level = jnp.where(unknown, 0, jnp.where(state.k == 0, first, level - grows))
            resampled |= level != state.level
        exhausted &= ~resampled

        def path(t: jax.Array) -> jax.Array:
            moved = x + t * direction
            moved = moved if penalty.smooth else jnp.clip(moved, lower, upper)
            return jnp.where(resampled, x, moved)

        limit = (jnp.abs(point.value) + jnp.abs(progress.decrease)) / (4096 * epsilon(x))
        extent = jnp.minimum(test.extent, limit)
        found = line_search(self.rows(level), point, path, extent, ~exhausted, resampled)
        searched = ~exhausted & ~resampled
        failed = searched & (found.step < 1) & ~(found.decrease > rounding(point.value, extent) + K("POOR", 1e-4) * decrement * cap)
        new = found.point
        if K("DEBUG", 0):
            jax.debug.print("k {} lvl {} age {} N {} f {:.10e} g {:.1e} dec {:.1e} noise {:.1e} ext {:.1e} gam {:.1e} damp {:.1e} cap {:.1e} t {:.1e} tr {} prod {} v {}{} x {}", state.k, 0 if level is None else level, age, state.newton*1, new.value, new.grad_norm, decrement, noise, extent, gamma, 0. if state.damping is None else state.damping, cap, found.step, found.trials, products, verdict.converged*1, verdict.acceptable*1, new.x[:int(K("DEBUG", 0))] if penalty.smooth else jnp.array([jnp.sum(~held), jnp.sum(held & ~penalty.held(new.x)), jnp.sum(~held & penalty.held(new.x)), jnp.sum(arrives & ~held)]), ordered=True)

        # What the step has taught
        s, y = new.x - x, new.grad - point.grad
        y = y if penalty.smooth else jnp.where(s != 0, y, 0)
        visible = found.decrease > rounding(point.value, extent) + verdict.negligible
        verdict = verdict._replace(converged=verdict.converged & ~visible, acceptable=verdict.acceptable & ~visible)
        is_newton = exhausted | failed | (state.newton & searched & ~visible)
        is_newton = jnp.where(unknown, looks_solved(problem, new), is_newton)

        age = age + 1
        interval = self.estimator.interval
        served = (age >= interval) & ((age >= state.k // _AGEING) | (interval == 1))
        outdated = searched & served & (found.decrease > K("OUT", self.estimator.outdated_by) * jnp.abs(point.value))
        stale = is_newton | resampled | outdated | (served & (age >= _OLD))
        superseded = outdated & self.estimator.dense & (found.decrease > K("SUP", 0) * jnp.abs(point.value))
        pairs = pairs.store(s, y, jnp.ones_like(gamma), any_angle=True)
        pairs = pairs.forgotten((self.estimator.dense * (0 if penalty.smooth else jnp.any(held != penalty.held(new.x))) > 0) | failed | superseded | unknown | (resampled & self.estimator.dense))

        damping = None
        if state.damping is not None:
            worse = found.surprised if penalty.smooth else found.step < 1
            damping = state.damping * jnp.where(searched, jnp.where(worse, K("MORE", 16), K("LESS", .5) if self.estimator.dense else .8), 1)
            damping = jnp.clip(jnp.where(unknown, (K("D0", .03) if self.estimator.dense else 1) if not problem.convex else K("D1", 0.01), damping), 1e-16, 1)
        reach = found.step * cap * length
        radius = jnp.where(found.step < 1, K("SHRINK", 2) * reach, jnp.maximum(state.radius, K("WIDEN", 4) * reach))
        radius = jnp.where(searched & ~failed, radius, jnp.where(unknown, 0, state.radius))

        origin = state.origin
        if level is not None:
            origin = select(unknown, new, origin)
            worse = (level == 0) & (state.level > 0) & ~(new.value < origin.value)
            new, pairs = select(worse, origin, new), pairs.forgotten(worse)
        first = new.value * nan_unless(all_finite(new.value, new.x, new.grad), new.value)
        state = AutoState(
            k=state.k + (~unknown & ~exhausted),
            num_rejected=state.num_rejected + failed,
            initial_value=jnp.where(unknown, jnp.maximum(state.initial_value, first), state.initial_value),
            passes=self.count(state, level, found.trials + products),
            point=new,
            age=jnp.where(stale, _STALE, age),
            curvature=curvature,
            pairs=pairs,
            damping=damping,
            radius=radius,
            newton=is_newton,
            largest_grad=jnp.fmax(state.largest_grad, jnp.abs(new.grad)),
            verdict=verdict,
            level=level,
            origin=origin,
        )
        move = Move(found.step, ~failed, jnp.where(found.step < 1, found.trials - 1, 0))
        return cast_like(state, before), move
