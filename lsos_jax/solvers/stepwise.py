"""Solvers whose epoch is a fixed number of like steps on a `State`, as the paper's are."""

import abc

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, one_at_a_time, when
from lsos_jax._core.numerics import nan_unless
from lsos_jax._core.trees import PyTree, cast_like
from lsos_jax.objectives.problem import Point, Problem, flatten
from lsos_jax.solvers.base import Solver
from lsos_jax.solvers.method import Goal, Method
from lsos_jax.solvers.newton import verdict_at
from lsos_jax.solvers.state import Info, Passes, State
from lsos_jax.solvers.stopping import Progress, Verdict

_IDLE_EPOCHS, _IDLE_STEPS = 20, 5000
"""Noisy steps have stalled only once both have passed without progress."""


class Stepwise(Solver):
    @abc.abstractmethod
    def _start(self, problem: Problem, state: State) -> State:
        """Fill in the states of the parts."""

    @abc.abstractmethod
    def _step(self, problem: Problem, state: State, key: jax.Array) -> tuple[State, Info]: ...

    @abc.abstractmethod
    def _steps_per_epoch(self, problem: Problem) -> int: ...

    def _method(self, problem: Problem) -> Method[State]:
        return _Steps(self, problem)


class _Steps(Method[State]):
    def __init__(self, solver: Stepwise, problem: Problem) -> None:
        self._solver, self.problem = solver, problem
        self.options = [part for name, part in vars(solver).items() if name != "objective"]
        self.steps_per_epoch = solver._steps_per_epoch(problem)
        self.patience = max(_IDLE_EPOCHS, ceil_div(_IDLE_STEPS, self.steps_per_epoch))

    def start(self, params: PyTree) -> State:
        zero, unknown = jnp.int32(0), jnp.asarray(-jnp.inf, self.problem.dtype)
        unknown *= nan_unless(self.is_valid(), unknown)
        state = State(params, zero, zero, jnp.asarray(False), unknown, Passes(zero, zero))
        state = self._solver._start(self.problem, state)
        return cast_like(state, state)

    def step(self, state: State, key: jax.Array) -> tuple[State, Info]:
        new, info = self._solver._step(self.problem, state, key)
        return cast_like(new, state), info

    def epoch(
        self, state: State, key: jax.Array, goal: Goal, first: jax.Array, active: jax.Array
    ) -> State:
        def step(state: State, _: None) -> tuple[State, None]:
            return self.step(state, key)[0], None

        def steps(state: State) -> State:
            def run() -> State:
                return lax.scan(step, state, length=self.steps_per_epoch)[0]

            return one_at_a_time(run) if self.takes_turns else run()

        return when(active & ~first, steps, state)

    def verdict(self, state: State, point: Point, progress: Progress, wanted: jax.Array) -> Verdict:
        return when(
            wanted, lambda _: verdict_at(self.problem, point, progress), Verdict.untested(point.x)
        )

    def measure(self, state: State) -> Point:
        return self.problem.evaluate(flatten(state.params))

    def exported(self, state: State) -> State:
        return state

    def imported(self, state: State) -> State:
        return state
