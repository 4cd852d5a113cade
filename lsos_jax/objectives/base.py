"""What all objectives share: checking input, and the value on all rows."""

import abc
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.compiled import jit_arrays
from lsos_jax._core.numerics import first_true, nan_unless
from lsos_jax._core.trees import PyTree, brief, cast_floats, is_key, is_traced
from lsos_jax._core.vectors import all_finite
from lsos_jax.data.checks import in_native_order
from lsos_jax.data.clusters import as_labels
from lsos_jax.data.examples import require_usable_sources
from lsos_jax.data.sharding import PerRow, Sharded, beside_rows, on_own_rows
from lsos_jax.data.sources import own_errors
from lsos_jax.objectives.faults import NO_DERIVATIVE
from lsos_jax.objectives.penalty import Penalty
from lsos_jax.objectives.problem import Problem, flatten

T = TypeVar("T")
_BAD_START = "The objective or its gradient is NaN or infinite at the starting params. "
_NO_VALUE = (
    "Start inside the loss's domain, also where a bound moves the start, and scale the data if it "
    "overflows."
)


class Objective(abc.ABC):
    """What a solver minimises, within its bounds.

        F(x) = mean_i loss(x, example_i) + l2/2 |x|^2 + l1 |x|_1

    Make one with `finite_sum`, `logistic` or one of their siblings. It holds no data.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> objective = lsos.finite_sum(lambda x, row: (x - row) ** 2, l2=4.0)
        >>> print(objective.value(1.0, jnp.array([0.0, 4.0])))  # (1 + 9) / 2 + 4 / 2
        7.0
    """

    penalty: Penalty

    @property
    def _num_tables(self) -> int:
        """Its terms that have rows."""
        return 1

    def __repr__(self) -> str:
        name, own = self._signature()
        options = vars(self.penalty) | own
        loss = [brief(options.pop("loss"))] if "loss" in options else []
        used = (f"{k}={brief(v)}" for k, v in options.items() if v is not None and v is not False)
        return f"{name}({', '.join([*loss, *used])})"

    @abc.abstractmethod
    def _signature(self) -> tuple[str, dict[str, Any]]:
        """The function that made the objective, and its arguments besides the penalty."""

    @own_errors()
    def value(self, params: PyTree, data: PyTree = None) -> jax.Array:
        """The objective on all rows, with its penalties.

        Args:
            params: the point.
            data: the objective's data.

        Returns:
            A scalar, which is infinite outside the bounds. Under `jit`, invalid data gives NaN
                instead of an error.
        """
        params, data = self.check_params(params), self.check_data(data)
        objective, params = inputs_beside(self, params, data)
        value = compiled_on_problem(_value, objective, params, data, params)
        if not is_traced(value) and not jnp.isfinite(value):
            self.raise_for_data(params, data, with_grad=False)
        return value

    @abc.abstractmethod
    def bind(self, params: PyTree, data: PyTree) -> Problem:
        """Join the objective with checked data, for parameters shaped like `params`."""

    @abc.abstractmethod
    def check_data(self, data: Any) -> PyTree:
        """`data` as a pytree of arrays."""

    @abc.abstractmethod
    def _closed(self, params: PyTree, data: PyTree) -> "Objective":
        """The objective with each function of the user's replaced by its `Closure`."""

    def _check_clusters(self, clusters: Any) -> PyTree:
        """A vector of labels for each table, arranged as the data is."""
        return as_labels(clusters)

    def check_params(self, params: Any) -> PyTree:
        """`params` with every leaf a strongly typed float array."""
        params = jax.tree.map_with_path(_as_array, params)
        leaves = jax.tree.leaves(params)
        if not sum(leaf.size for leaf in leaves):
            raise ValueError("params holds no numbers to optimise.")
        floats = [leaf for leaf in leaves if leaf.dtype.kind == "f" and not leaf.weak_type]
        dtype = dtype_of(floats) if floats else jnp.result_type(float)
        return jax.tree.map(
            lambda a: a if a.dtype.kind == "f" and not a.weak_type else a.astype(dtype), params
        )

    def raise_for_data(self, params: PyTree, data: PyTree, with_grad: bool = True) -> None:
        """Raise an error that names the first fault in concrete data, if there is one."""
        require_usable_sources(data)
        for faults in _first_faults(*inputs_beside(self, params, data), data, with_grad):
            for message, row in faults.items():
                if row >= 0:
                    raise ValueError(message.format(row=int(row)))

    def _raise_for_start(self, params: PyTree, data: PyTree) -> NoReturn:
        """The data is valid and `params` are finite, but the objective or its gradient is not."""
        refuse_start(self._on_problem(_has_value, params, data))

    def _on_problem(self, function: Callable[..., T], params: PyTree, data: PyTree) -> T:
        objective, params = inputs_beside(self, params, data)
        return compiled_on_problem(function, objective, params, data, params)


def refuse_start(value_is_finite: Any) -> NoReturn:
    raise ValueError(_BAD_START + (NO_DERIVATIVE if value_is_finite else _NO_VALUE))


def _has_value(problem: Problem, params: PyTree) -> jax.Array:
    return jnp.isfinite(problem.sample(problem.penalty.project(flatten(params))).value)


def prepared_objective(objective: Objective, params: PyTree, data: PyTree) -> Objective:
    """The objective as an argument of a compiled program: arrays, and no user's function."""
    objective.penalty.warn_if_ambiguous(params)
    return cast_floats(objective, dtype_of(params))._closed(params, data)


def inputs_beside(objective: Objective, params: PyTree, data: PyTree) -> tuple[Objective, PyTree]:
    """The prepared objective and the params, on the devices of the rows."""
    return beside_rows(data, (prepared_objective(objective, params, data), params))


def on_problem(
    function: Callable[..., T], objective: Objective, params: PyTree, data: PyTree, *args: Any
) -> T:
    """`function(problem, *args)`, where each device's problem has that device's rows."""

    def local(data: PyTree, objective: Objective, params: PyTree, args: Any) -> T:
        return function(objective.bind(params, data), *args)

    return on_own_rows(local, data, objective, params, args)


compiled_on_problem = jit_arrays(on_problem)


def dtype_of(params: PyTree) -> np.dtype:
    return np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(params)))


def _as_array(path: Any, leaf: Any) -> jax.Array:
    name = "params" + jax.tree_util.keystr(path)
    try:
        array = jnp.asarray(
            in_native_order(np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf)
        )
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be an array of numbers, got {type(leaf).__name__}. Split a model into "
            "its arrays and the rest, as equinox.partition and nnx.split do."
        ) from None
    if is_key(array):
        raise TypeError(f"{name} is a random key, which cannot be optimised. Pass it as `key`.")
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} is complex. Optimise its real and imaginary parts as two arrays.")
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4:
        raise TypeError(f"{name} is {array.dtype}; line searches need float32 or float64.")
    return array


def _value(problem: Problem, params: PyTree) -> jax.Array:
    x = problem.penalty.project(flatten(params))
    value = problem.penalty.add_to(problem.sample(x).value, x)
    if not problem.penalty.smooth:
        value = jnp.where(jnp.any(jnp.abs(x - flatten(params)) > 0), jnp.inf, value)
    return value * nan_unless(problem.is_valid(), value)


@jit_arrays
def _first_faults(
    objective: Objective, params: PyTree, data: PyTree, with_grad: bool
) -> list[OrderedDict[str, jax.Array]]:
    """Those of the data alone, and then those that show at finite `params`."""

    def on_own(problem: Problem, params: PyTree) -> list[dict[str, PerRow]]:
        x = problem.penalty.project(flatten(params))
        at_x = OrderedDict(problem.faults_at(x, with_grad))  # JAX would sort a dict
        at_x = jax.tree.map(lambda flags: flags & all_finite(x), at_x)
        return jax.tree.map(
            lambda flags: PerRow(problem.row_numbers(first_true(jnp.ravel(flags))[None])),
            [problem.faults(), at_x],
        )

    faults = on_problem(on_own, objective, params, data, params)
    return [OrderedDict((text, jnp.max(a.values)) for text, a in each.items()) for each in faults]


def unsharded(data: PyTree) -> PyTree:
    return data.examples if isinstance(data, Sharded) else data
