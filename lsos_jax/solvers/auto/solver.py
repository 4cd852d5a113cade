"""`lsos_auto`: a run of attempts, each of which is kept only if it lowers the whole objective.

    attempt:  renew the estimate of the Hessian, if it is stale
              propose a path from the anchor: by the opening, or by Newton's method
              search along the path, on all rows
              learn from the search, and move the anchor to the best point found

The opening is sweeps of SVRG steps or L-BFGS steps. Its poor attempts earn it strikes, and with
enough of those the run is `finishing`, by Newton steps. The opening learns from those too, and a
clear gain hands the run back to L-BFGS.
"""

from typing import Any

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat, when
from lsos_jax._core.random import seed_from
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import PyTree, cast_like, pytree, select, shapes_of
from lsos_jax._core.vectors import norm
from lsos_jax.curvature.estimate import Diagonal, Estimate, Request
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.problem import Point, Problem, Sample, flatten
from lsos_jax.parts.protocols import no_rows
from lsos_jax.solvers.auto.openings import Proposal
from lsos_jax.solvers.auto.plan import plan_for
from lsos_jax.solvers.auto.search import Found, search
from lsos_jax.solvers.auto.state import STRIKES, AutoState
from lsos_jax.solvers.base import Solver, require_objective
from lsos_jax.solvers.method import Method
from lsos_jax.solvers.state import Info, Passes, State, info_of

_SAME_GRADIENT = 1e-3
"""A state whose gradient is off by more than this share was made for another objective."""
_COUNTERS = "k", "num_rejected", "initial_value", "passes"


def lsos_auto(objective: Objective) -> Solver:
    """A solver without options. It is ours, not the paper's.

    An epoch is several L-BFGS steps on all rows, over an estimate of the Hessian. On a linear
    model with very many rows it is a sweep of preconditioned SVRG steps instead, which is undone
    if it does not lower the full objective. Where those stop paying, it takes trust-region Newton
    steps on all rows: one an epoch, or several if many are needed. With few rows, and on most
    small problems with `l1` or bounds, all steps are Newton steps. `num_rejected` counts what was
    undone.
    """
    return Auto(require_objective(objective, smooth=False))


@pytree
class Auto(Solver):
    objective: Objective
    _name = "lsos_auto"

    def _method(self, problem: Problem) -> Method[AutoState]:
        return Attempts(problem)


class Attempts(Method[AutoState]):
    descends, patience, vectors_a_step = True, 10, 64

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._estimator, self._opening, self._finish = plan_for(problem)
        self.steps_per_epoch = self._opening.num_batches if self._opening else 1

    def start(self, params: PyTree) -> AutoState:
        anchor = self.problem.evaluate(self.problem.penalty.project(flatten(params)))
        x, zero, count = anchor.x, jnp.zeros_like(anchor.value), jnp.int32(0)
        blank = self._estimator.blank() if self._estimator else Diagonal(jnp.zeros_like(x))
        return AutoState(
            x=x,
            k=count,
            num_rejected=count,
            initial_value=zero,
            passes=Passes(count + 1, count),
            anchor=anchor,
            last_gain=zero,
            estimate=jax.tree.map(jnp.zeros_like, jax.eval_shape(self._for_keeping, blank)),
            age=count,
            stale=jnp.asarray(True),
            opening=self._opening and self._opening.init(x),
            strikes=jnp.int32(0 if self._opening else STRIKES),
            region=self._finish.init(x),
        )

    def step(self, state: AutoState, key: jax.Array) -> tuple[AutoState, Info]:
        state = when(state.is_forgotten, lambda old: cast_like(self._restarted(old), old), state)
        return self._attempt(state, key, None)

    def epoch(self, start: AutoState, key: jax.Array, tol: jax.Array) -> AutoState:
        opening = self._opening

        def attempt(state: AutoState) -> AutoState:
            needs_rows = opening is None or opening.needs_rows
            everything = self.problem.around(state.anchor) if needs_rows else None
            return self._attempt(state, key, everything)[0]

        if opening and opening.one_an_epoch:
            return attempt(start)
        in_opening = opening.attempts(start) if opening else 0
        in_finish = self._finish.attempts(start)

        def another(state: AutoState) -> tuple[AutoState, jax.Array]:
            new = attempt(state)
            taken = new.k - start.k
            gaining = (new.region.idle_steps == 0) & (taken < in_finish)
            arrived = (start.anchor.grad_norm > tol) & (new.anchor.grad_norm <= tol)
            return new, ~arrived & jnp.where(state.finishing, gaining, taken < in_opening)

        return repeat(another, start)

    def _attempt(
        self, state: AutoState, key: jax.Array, everything: Sample | None
    ) -> tuple[AutoState, Info]:
        """`everything` is all rows at the anchor, or None to spare that pass.

        A sweep then takes only its next step, and until its last there is nothing to search.
        """
        state = self._renewed(state, key, everything)
        state, path, terms, on_batch = self._proposed(state, key, everything)
        found = search(self.problem, state, path, terms)
        new = cast_like(self._learnt(state, found), state)
        if on_batch is None:
            return new, info_of(found.move, no_rows())
        info = select(state.finishing, info_of(found.move, no_rows(len(on_batch.batch))), on_batch)
        return select(found.trials > 0, new, state), info

    def _renewed(self, state: AutoState, key: jax.Array, everything: Sample | None) -> AutoState:
        if (estimator := self._estimator) is None:
            return state

        def renew(_: object) -> tuple[Estimate, Passes]:
            request = Request(state.scale, seed_from(key, state.k, 1))
            request = self._opening.request(state, request) if self._opening else request
            estimate, rows = estimator(everything or self.problem.around(state.anchor), request)
            passes = state.passes.add(self.problem, whole=estimator.passes, rows=rows)
            return self._for_keeping(estimate), passes

        estimate, passes = when(state.stale, renew, (state.estimate, state.passes))
        age = jnp.where(state.stale, 0, state.age)
        return state._replace(estimate=estimate, passes=passes, age=age, stale=jnp.asarray(False))

    def _for_keeping(self, estimate: Estimate) -> Estimate:
        """With bounds or kinks, each step factorises the part of the estimate that it needs."""
        return estimate.factorised() if self.problem.penalty.smooth else estimate

    def _proposed(self, state: AutoState, key: jax.Array, everything: Sample | None) -> Proposal:
        def by_newton(state: AutoState) -> Proposal:
            return self._finish.propose(state, everything or self.problem.around(state.anchor))

        if self._opening is None:
            return by_newton(state)
        return when(
            state.finishing,
            lambda other: by_newton(other.state)._replace(on_batch=other.on_batch),
            self._opening.propose(state, key, everything),
        )

    def _learnt(self, state: AutoState, found: Found) -> AutoState:
        state = state._replace(age=state.age + 1)
        if self._opening is None:
            new = self._finish.learn(state, found)
        else:
            new = self._opening.learn(state, found)
            new = select(state.finishing, self._finish.learn(new, found), new)
        return new._replace(
            x=found.point.x,
            num_rejected=state.num_rejected + ~found.kept,
            passes=state.passes.add(self.problem, whole=found.trials),
            anchor=found.point,
            last_gain=jnp.where(found.gain > 0, found.gain, state.last_gain),
        )

    def measure(self, state: AutoState) -> Point:
        return state.anchor

    def estimate(self, state: AutoState) -> Estimate | None:
        return state.estimate

    def exported(self, state: AutoState) -> State:
        """All that `State` has no name for goes in its `direction`."""
        blanks: dict[str, Any] = dict.fromkeys(("x", *_COUNTERS))
        return State(
            self.problem.unflatten(state.x),
            sa_phase=state.sa_phase,
            direction=state._replace(**blanks),
            **{name: getattr(state, name) for name in _COUNTERS},
        )

    def imported(self, state: State) -> AutoState:
        return _with_counters(state.direction, state)._replace(x=flatten(state.params))

    def resume(self, state: State) -> AutoState:
        """Begin afresh unless the anchor is the iterate and still describes this objective."""
        if not isinstance(state.direction, AutoState):
            self.require_matching(state)
        old = self.imported(state)
        fresh = self._restarted(old)
        if shapes_of(old) != shapes_of(fresh):  # other data or penalties need another plan
            return fresh
        return select(_is_same(old.anchor, fresh.anchor) & ~old.is_forgotten, old, fresh)

    def _restarted(self, old: AutoState) -> AutoState:
        """It keeps only the iterate and the counters."""
        fresh = _with_counters(self.start(self.problem.unflatten(old.x)), old)
        return fresh._replace(
            passes=fresh.passes.add(self.problem, whole=1),
            initial_value=jnp.maximum(fresh.initial_value, fresh.anchor.value),
        )


def _with_counters(state: AutoState, source: State | AutoState) -> AutoState:
    return state._replace(**{name: getattr(source, name) for name in _COUNTERS})


def _is_same(old: Point, new: Point) -> jax.Array:
    same = jnp.all(old.x == new.x) & (jnp.abs(new.value - old.value) <= rounding(old.value))
    same &= jnp.abs(new.grad_norm - old.grad_norm) <= _SAME_GRADIENT * old.grad_norm
    return same & (norm(new.grad - old.grad) <= _SAME_GRADIENT * norm(old.grad))
