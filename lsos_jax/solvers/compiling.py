"""Running a function of a solver's `Method` as a compiled program, on each device's rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lsos_jax._core.closures import close
from lsos_jax._core.compiled import Stages, as_compiled, jit_arrays
from lsos_jax._core.identity import Identity, identity
from lsos_jax._core.trees import PyTree, cast_floats, is_array, split_arrays
from lsos_jax.data.lazy import borrowed
from lsos_jax.data.placement import as_given
from lsos_jax.data.sharding import beside_rows, on_own_rows
from lsos_jax.objectives.base import dtype_of, prepared_objective
from lsos_jax.parts.directions import closed_transformation
from lsos_jax.parts.protocols import Part
from lsos_jax.solvers.method import AnyMethod

T = TypeVar("T")
_SMALL_WORK = 2**16
"""A pass of up to this many operations takes some microseconds, however well it is compiled."""


class Prepared(NamedTuple):
    solver: Any
    version: Identity | None
    """Tells apart solvers whose parts are the same objects, but now read other values."""


def prepared(solver: Any, params: PyTree, data: PyTree) -> Prepared:
    """The solver in the dtype of `params`, with all code of the user's as it is now."""
    objective = prepared_objective(solver.objective, params, data)
    rest = cast_floats(dataclasses.replace(solver, objective=None), dtype_of(params))
    rest = jax.tree.map(lambda node: _closed(node, params), rest, is_leaf=is_users)
    solver = dataclasses.replace(rest, objective=objective)
    if not any(map(is_users, jax.tree.leaves(rest, is_leaf=is_users))):
        return Prepared(solver, None)

    # A part of the user's works on the problem itself, so only a whole step shows what it does.
    def step(method: AnyMethod, params: PyTree) -> Any:
        return method.step(method.start(params), jax.random.key(0))[0]

    def traced(arrays: list[Any]) -> Any:
        solver, params, data = join(arrays)
        return as_compiled(_on_rows, step, Prepared(solver, None), params, data, (params,))

    arrays, join = split_arrays((solver, params, data))
    return Prepared(solver, identity(jax.make_jaxpr(traced)(arrays)))


def _closed(node: Any, params: PyTree) -> Any:
    """A schedule or an optax transformation as a `Closure`. Anything else stays as it is."""
    if isinstance(node, optax.GradientTransformation):
        return closed_transformation(node, params)
    if callable(node) and is_users(node) and not isinstance(node, Part):
        return close(lambda k: jnp.asarray(node(k), dtype_of(params)), np.int32(0))
    return node


def call(
    function: Callable[..., T], ready: Prepared, params: PyTree, data: PyTree, *args: Any
) -> T:
    """The compiled `function(method, *args)`."""
    return _compiled(function, *_placed(ready, params, data, args))


def stages_of(ready: Prepared, params: PyTree, data: PyTree, task: Any) -> Stages:
    """Compiled calls `stage(method, task, *args)`. The `args` must lie beside the rows.

    The caller must keep `data` until the last call has ended.
    """

    def is_small() -> bool:
        found = []
        jax.eval_shape(lambda: found.append(ready.solver.objective.bind(params, data).work))
        return found[0] + sum(leaf.size for leaf in jax.tree.leaves(params)) <= _SMALL_WORK

    return Stages(_stage_on_rows, is_small, *_placed(ready, params, borrowed(data), task))


def _placed(ready: Prepared, params: PyTree, data: PyTree, args: Any) -> tuple[Any, ...]:
    ready, params, args = beside_rows(data, (ready, params, args))
    return ready, params, data if ready.solver._works_on_shards else as_given(data), args


def _stage_on_rows(
    stage: Callable[..., T], ready: Prepared, params: PyTree, data: PyTree, task: Any, args: Any
) -> T:
    return _on_rows(stage, ready, params, data, (task, *args))


def _on_rows(
    function: Callable[..., T], ready: Prepared, params: PyTree, data: PyTree, args: Any
) -> T:
    def local(data: PyTree, solver: Any, params: PyTree, args: Any) -> T:
        return function(solver._method(solver.objective.bind(params, data)), *args)

    return on_own_rows(local, data, ready.solver, params, args)


_compiled = jit_arrays(_on_rows)


def is_users(node: Any) -> bool:
    """Whether `node` may hold code that is not the library's."""
    package = (getattr(node, "__module__", None) or type(node).__module__).partition(".")[0]
    plain = is_array(node) or (package == "builtins" and not callable(node))
    return not (plain or package == "lsos_jax")
