"""The `init`/`step` pair: checks, compilation and sharding around a method's mathematics."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.closures import Closure
from lsos_jax._core.control import ceil_div, lane_by_lane
from lsos_jax._core.numerics import nan_unless
from lsos_jax._core.trees import PyTree, cast_like, is_array, is_key, is_traced, shapes_of
from lsos_jax.data.sharding import PerRow
from lsos_jax.objectives.base import Objective, data_is_valid
from lsos_jax.objectives.problem import LinearMap, Problem, flatten
from lsos_jax.parts.protocols import Part
from lsos_jax.solvers.compiling import call, prepared
from lsos_jax.solvers.state import Info, Passes, State

_VECTORS_A_STEP = 16
"""Work on vectors outweighs a batch that costs less than this many of them."""
_WIDE = 4096
"""From this many parameters on, the vectors of several runs do not fit in a CPU's cache at once."""


class Solver(abc.ABC):
    """A pure `init`/`step` pair. Methods with a leading underscore serve this package only."""

    objective: Objective
    _name: ClassVar[str]
    """The function that makes it."""
    _descends = False
    """Whether no epoch raises the objective, and none fails while there is a way down."""
    _works_on_shards = True

    def init(self, params: PyTree, data: PyTree = None) -> State:
        """The state at `params`. Outside `jit`, invalid input raises an error."""
        params, data = self.objective.check_params(params), self.objective.check_data(data)
        state = call(initial_state, prepared(self, params, data), params, data, params)
        if not is_traced(state.initial_value) and jnp.isnan(state.initial_value):
            raise_for_input(self, params, data)
        return state

    def step(self, state: State, key: jax.Array, data: PyTree = None) -> tuple[State, Info]:
        """One step. The key is combined with `state.k`, so it may be the same every time."""
        data = self.objective.check_data(data)
        ready = prepared(self, state.params, data)
        state, info = call(_step, ready, state.params, data, state, check_key(key))
        return state, Info(*(f.values if isinstance(f, PerRow) else f for f in info))

    def __repr__(self) -> str:
        others = (value for name, value in vars(self).items() if name != "objective")
        parts = (f", {type(value).__name__}" for value in others if isinstance(value, Part))
        return f"{self._name}({self.objective!r}{''.join(parts)})"

    def __iter__(self) -> Iterator[Callable[..., Any]]:
        return iter((self.init, self.step))

    def _unmeasured(self, problem: Problem, params: PyTree) -> State:
        """The method's own share of `init`."""
        zero, unknown = jnp.int32(0), jnp.zeros((), problem.dtype)
        state = State(params, zero, zero, jnp.asarray(False), unknown, Passes(zero, zero))
        state = self._start(problem, state)
        return cast_like(state, state)

    @abc.abstractmethod
    def _start(self, problem: Problem, state: State) -> State:
        """Fill in the states of the parts."""

    @abc.abstractmethod
    def _step(self, problem: Problem, state: State, key: jax.Array) -> tuple[State, Info]: ...

    @abc.abstractmethod
    def _steps_per_epoch(self, problem: Problem) -> int: ...

    def _epoch(self, problem: Problem, state: State, key: jax.Array) -> State:
        def step(state: State, _: None) -> tuple[State, None]:
            return cast_like(self._step(problem, state, key)[0], state), None

        def steps() -> State:
            return lax.scan(step, state, length=self._steps_per_epoch(problem))[0]

        return lane_by_lane(steps) if self._takes_turns(problem) else steps()

    def _takes_turns(self, problem: Problem) -> bool:
        """Whether the lanes of a `vmap` are faster one after the other."""
        a_step = problem.work // self._steps_per_epoch(problem)
        wide = problem.size >= _WIDE and a_step < _VECTORS_A_STEP * problem.size
        return wide and jax.default_backend() == "cpu"

    def _measure(self, problem: Problem, state: State) -> tuple[jax.Array, jax.Array]:
        """The full value and gradient at a state fresh from `_start`, `_resume` or `_epoch`."""
        everything = problem.sample(flatten(state.params))
        return everything.value, everything.grad

    def _resume(self, problem: Problem, state: State) -> State:
        """Prepare a state that a user hands back."""
        require_matching(self, problem, state)
        return state

    def _preconditioner(self, problem: Problem, state: State) -> LinearMap | None:
        """An approximate inverse of the Hessian, if the solver has a better one than a diagonal."""
        return None

    def _patience(self, problem: Problem) -> int:
        """The epochs without progress after which a run has stalled."""
        return max(20, ceil_div(5000, self._steps_per_epoch(problem)))


def initial_state(solver: Solver, problem: Problem, params: PyTree) -> State:
    return with_initial_value(solver, problem, solver._unmeasured(problem, params))


def with_initial_value(solver: Solver, problem: Problem, state: State) -> State:
    value, grad = solver._measure(problem, state)
    valid = input_is_valid(solver, problem, flatten(state.params), value, grad)
    return state._replace(initial_value=value * nan_unless(valid, value))


def input_is_valid(solver: Solver, problem: Problem, *arrays: jax.Array) -> jax.Array:
    """Whether the data is valid, and the options and `arrays` are finite."""
    parts = [part for name, part in vars(solver).items() if name != "objective"]
    leaves = jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Closure))
    real = (leaf for leaf in leaves if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))
    settings = [leaf.astype(problem.dtype) for leaf in real]
    numbers = jnp.concatenate([jnp.ravel(array) for array in (*settings, *arrays)])
    return data_is_valid(problem) & jnp.isfinite(numbers).all()


def raise_for_input(solver: Solver, params: PyTree, data: PyTree) -> NoReturn:
    """Name the reason why concrete input is invalid."""
    solver.objective.raise_for_data(params, data)
    if not jnp.isfinite(flatten(params)).all():
        raise ValueError("The starting params contain NaN or infinity.")
    raise ValueError(
        "The objective or its gradient is NaN or infinite at the starting params. Start inside "
        "the loss's domain, also where a bound moves the start, and scale the data if it overflows."
    )


def check_key(key: Any) -> jax.Array:
    """`key` as one typed key."""
    if is_array(key) and key.dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if not (is_array(key) and is_key(key)) or key.ndim:
        got = f"shape {key.shape} and dtype {key.dtype}" if is_array(key) else type(key).__name__
        raise TypeError(
            f"key must be one JAX key, such as jax.random.key(0), got {got}. For several seeds, "
            "use jax.vmap."
        )
    return key


def require_objective(objective: Any, smooth: bool = True) -> Objective:
    if not isinstance(objective, Objective):
        raise TypeError(
            f"Expected an objective, got {type(objective).__name__}. Wrap a loss function with "
            "lsos.finite_sum(loss)."
        )
    if smooth and not objective.penalty.smooth:
        raise ValueError(
            "This solver is defined for smooth problems, and the objective has l1 or bounds. "
            "Use lsos.lsos_auto."
        )
    return objective


def require_matching(solver: Solver, problem: Problem, state: State) -> None:
    """Refuse a state that another solver, other options or other data made."""
    expected = jax.eval_shape(lambda p: solver._unmeasured(problem, p), state.params)
    wanted, got = shapes_of(expected), shapes_of(state)
    for name in (*wanted, *got):
        if wanted.get(name) != got.get(name):
            raise ValueError(
                f"The state does not fit this solver and data: state{name} is "
                f"{got.get(name, 'missing')}, and should be {wanted.get(name, 'absent')}. The "
                "length of a table also depends on the number of devices that share the rows. To "
                "go on from the iterate alone, pass state.params."
            )


def _step(solver: Solver, problem: Problem, state: State, key: jax.Array) -> tuple[State, Info]:
    require_matching(solver, problem, state)
    new, info = solver._step(problem, state, key)
    samples = "batch", "check_batch", "hessian_batch"
    rows: Any = {name: PerRow(problem.row_numbers(getattr(info, name))) for name in samples}
    return cast_like(new, state), info._replace(**rows)
