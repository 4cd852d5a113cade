"""An opening for linear models: a preconditioned SVRG step on each batch of a partition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, keep_idle_lanes, lane_max, when
from lsos_jax._core.numerics import dot
from lsos_jax._core.random import seed_from
from lsos_jax.curvature.estimate import Request
from lsos_jax.curvature.system import preconditioner
from lsos_jax.objectives.problem import Problem, Sample
from lsos_jax.parts.monotone import corrected_search
from lsos_jax.parts.protocols import Move, no_rows
from lsos_jax.parts.sampling import dealt_rows
from lsos_jax.parts.sweep import Sums, Sweep
from lsos_jax.solvers.auto.openings import Proposal
from lsos_jax.solvers.auto.search import Found, Path, Terms
from lsos_jax.solvers.auto.state import AutoState
from lsos_jax.solvers.state import Info, info_of

_DECREASE = 0.4
"""Armijo's constant. Near a half, no step goes far beyond the minimum of its batch."""
_GROWTH, _HIGHEST_CEILING = 1.5, 0.5
"""Half a Newton step on a batch is as far as its noise allows. The first sweep may take
whole ones, since far from the answer the gradient outweighs that noise."""
_SLOW = 0.5
"""A sweep that gains more than this share of the last one's gain is not converging fast."""


class Sweeping(NamedTuple):
    ceiling: jax.Array
    seed: jax.Array
    """That of the partition, while a sweep is under way."""
    sums: Sums


class Sweeps:
    needs_rows = True

    def __init__(self, problem: Problem, num_batches: int) -> None:
        self._problem, self.num_batches = problem, num_batches
        self._sweep = Sweep(num_batches, _GROWTH, _HIGHEST_CEILING)
        self.one_an_epoch = problem.convex  # which needs few Newton steps

    def init(self, x: jax.Array) -> Sweeping:
        return Sweeping(jnp.ones((), x.dtype), jnp.uint32(0), Sums.empty(x))

    def propose(self, state: AutoState, key: jax.Array, everything: Sample | None) -> Proposal:
        """The sweep's end gets a single trial, once all its batches are done."""
        info = None
        if everything is None:
            state, info = self._next_batch(state, key)
            done = state.opening.sums.batches == self.num_batches
        else:
            state, done = self._all_batches(state, key, everything), True
        terms = Terms(decrease=0.0, steep=1.0, longest=1.0, trials=jnp.int32(done))
        return Proposal(state, Path(self._sweep.shift(state.opening.sums)), terms, info)

    def learn(self, state: AutoState, found: Found) -> AutoState:
        ceiling, _, sums = state.opening
        ceiling = self._sweep.next_ceiling(sums, ceiling, found.kept)
        slow = (state.last_gain > 0) & (found.gain > _SLOW * state.last_gain)
        return state._replace(
            opening=self.init(state.x)._replace(ceiling=ceiling),
            strikes=state.strikes + (~found.kept | slow),
            stale=state.outdates_estimate(found.gain),
        )

    def request(self, state: AutoState, usual: Request) -> Request:
        return usual

    def attempts(self, state: AutoState) -> int:
        return 1

    def _all_batches(self, state: AutoState, key: jax.Array, everything: Sample) -> AutoState:
        sweeping = ~state.finishing
        # Lanes that began together and still sweep have one k. With one key they share batches.
        seed = seed_from(key, lane_max(jnp.where(sweeping, state.k, 0)))

        def step(position: jax.Array, state: AutoState) -> AutoState:
            return keep_idle_lanes(
                sweeping, self._step(state, seed, position, everything)[0], state
            )

        count = jnp.where(lane_max(sweeping), jnp.int32(self.num_batches), 0)
        state = lax.fori_loop(jnp.int32(0), count, step, state)
        passes = state.passes.add(self._problem, whole=sweeping)
        return state._replace(k=state.k + sweeping * jnp.int32(self.num_batches), passes=passes)

    def _next_batch(self, state: AutoState, key: jax.Array) -> tuple[AutoState, Info]:
        position = state.opening.sums.batches.astype(jnp.int32)
        seed = jnp.where(position == 0, seed_from(key, state.k), state.opening.seed)

        def step(_: object) -> tuple[AutoState, Info]:
            new, info = self._step(state, seed, position, None)
            passes = new.passes.add(self._problem, info.batch)
            opening = new.opening._replace(seed=seed)
            return new._replace(k=new.k + 1, passes=passes, opening=opening), info

        unused = no_rows(ceil_div(self._problem.num_rows, self.num_batches))
        return when(~state.finishing, step, (state, info_of(Move(state.opening.ceiling), unused)))

    def _step(
        self, state: AutoState, seed: jax.Array, position: jax.Array, everything: Sample | None
    ) -> tuple[AutoState, Info]:
        problem, anchor, (ceiling, _, sums) = self._problem, state.anchor, state.opening
        sample = problem.sample(state.x, dealt_rows(problem, seed, position, self.num_batches))
        before = sample.at(anchor.x) if everything is None else sample.within(everything)
        grad = sample.grad_since(before) + anchor.grad
        direction = -preconditioner(problem, state.estimate.factorised())(grad)
        line, slope = sample.along(direction), dot(grad, direction)
        move = corrected_search(line, slope, ceiling, _DECREASE, problem.slopes_suffice)
        x = jnp.where(move.accepted, state.x + move.step_size * direction, state.x)
        sums = self._sweep.searched(self._sweep.add(sums, position, x - anchor.x), move, ceiling)
        state = state._replace(x=x, opening=state.opening._replace(sums=sums))
        return state, info_of(move, sample.rows)
