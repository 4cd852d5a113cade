"""A solver at work on one problem: all that `init`, `step` and a run need of it."""

import abc
from typing import Any, Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core import options
from lsos_jax._core.closures import Closure
from lsos_jax._core.numerics import nan_unless
from lsos_jax._core.trees import PyTree, Scalar, cast_floats, is_array, pytree, shapes_of
from lsos_jax._core.vectors import all_finite
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.parts.steps import Counters
from lsos_jax.solvers.state import Info, Passes, State
from lsos_jax.solvers.stopping import Progress, Verdict

_SMALL_GRADIENT = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-5}
"""A run without `tol` goes on to this gradient norm too, where the dtype can reach it."""
_WIDE = 4096
"""From this many parameters on, the vectors of several runs do not fit in a CPU's cache at once."""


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


class OwnState(Counters, Protocol):
    """What every method's state has. The names are those of `State`."""

    @property
    def initial_value(self) -> jax.Array: ...
    @property
    def passes(self) -> Passes: ...
    def _replace(self, *, initial_value: jax.Array) -> Self: ...


S = TypeVar("S", bound=OwnState)


class Method(abc.ABC, Generic[S]):
    """It exists only while a program is traced. Its state is its own, until it is `exported`.

    Attributes:
        steps_per_epoch: the steps on batches that cover all rows.
        patience: the epochs without progress after which a run has stalled.
        descends: whether no epoch raises the objective, and none fails while there is a way down.
        vectors_a_step: work on vectors outweighs a step's rows that cost less than this many.
        options: a pytree that holds the solver's settings.
    """

    problem: Problem
    steps_per_epoch: int
    patience: int
    descends = False
    vectors_a_step = 16
    options: PyTree = ()

    @abc.abstractmethod
    def start(self, params: PyTree) -> S:
        """The state at `params`. Its `initial_value` is minus infinity, or NaN for bad input."""

    def evaluated(self, state: S) -> S:
        """That state with its `initial_value`."""
        return self.with_initial_value(state, self.measure(state))

    @abc.abstractmethod
    def step(self, state: S, key: jax.Array) -> tuple[S, Info]: ...

    @abc.abstractmethod
    def epoch(self, state: S, key: jax.Array, goal: Goal, first: jax.Array, active: jax.Array) -> S:
        """The same as several steps, if the run is `active`. They may end early at the goal.

        A run's `first` call does only what `measure` and `verdict` need.
        """

    @abc.abstractmethod
    def measure(self, state: S) -> Point:
        """The whole objective, at a state from `start`, `resume` or `epoch`."""

    @abc.abstractmethod
    def exported(self, state: S) -> State: ...

    @abc.abstractmethod
    def imported(self, state: State) -> S: ...

    def resume(self, state: State) -> S:
        """The state from which to go on with whole epochs."""
        self.require_matching(state)
        return self.imported(state)

    @abc.abstractmethod
    def verdict(self, state: S, point: Point, progress: Progress, wanted: jax.Array) -> Verdict:
        """That of the stopping test. It need not be made unless it is `wanted`."""

    @property
    def takes_turns(self) -> bool:
        """Whether the runs of a `vmap` are faster in turn. They are not if they share reads."""
        size, a_step = self.problem.size, self.problem.work // self.steps_per_epoch
        wide = size >= _WIDE and a_step < self.vectors_a_step * size
        return wide and not self.problem.lazy and jax.default_backend() == "cpu"

    def with_initial_value(self, state: S, point: Point) -> S:
        """The state with the value at `point`, or NaN, unless it has an `initial_value`."""
        value = point.value * nan_unless(all_finite(point.value, point.x, point.grad), point.value)
        pending = state.initial_value == -jnp.inf
        return state._replace(initial_value=jnp.where(pending, value, state.initial_value))

    def is_valid(self, *arrays: jax.Array) -> jax.Array:
        """Whether the data is valid, and the options and `arrays` are finite."""
        leaves = jax.tree.leaves(self.options, is_leaf=lambda node: isinstance(node, Closure))
        real = (a for a in leaves if is_array(a) and jnp.issubdtype(a.dtype, jnp.floating))
        numbers = (jnp.asarray(array, self.problem.dtype) for array in (*real, *arrays))
        return self.problem.is_valid() & all_finite(0.0, *numbers)

    def require_matching(self, state: State) -> None:
        """Refuse a state that another solver, other options or other data made."""
        expected = jax.eval_shape(lambda params: self.exported(self.start(params)), state.params)
        wanted, got = shapes_of(expected), shapes_of(state)
        for name in (*wanted, *got):
            if wanted.get(name) != got.get(name):
                raise ValueError(
                    f"The state does not fit this solver and data: state{name} is "
                    f"{got.get(name, 'missing')}, and should be {wanted.get(name, 'absent')}. The "
                    "length of a table also depends on the number of devices that share the rows. "
                    "To go on from the iterate alone, pass state.params."
                )


AnyMethod = Method[Any]
