"""What `update` receives, as the vectors and functions that the parts work on."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from lsos_jax._core.compiled import as_compiled
from lsos_jax._core.numerics import products_at
from lsos_jax._core.trees import PyTree
from lsos_jax._core.varying import NOWHERE, Axes, retyped, varying_axes
from lsos_jax._core.vectors import Vector
from lsos_jax.objectives.sample import Line

Function = Callable[..., jax.Array]


def transformation(
    init: Callable[[PyTree], PyTree], update: Callable[..., tuple[PyTree, PyTree]]
) -> optax.GradientTransformationExtraArgs:
    """Join the two functions. `update` gets the keywords that it names, and no others.

    Those that are functions take only the parameters, and are bound to the keywords that they name.
    Neither is called for a tree without entries, such as an unused group of `multi_transform`.
    """
    named = list(inspect.signature(update).parameters)[3:]

    def checked_init(params: PyTree) -> PyTree:
        if not any(map(np.size, jax.tree.leaves(params))):
            return optax.EmptyState()
        # Each leaf gets a buffer of its own, so that the state can be donated.
        return as_compiled(lambda params: jax.tree.map(jnp.copy, init(params)), params)

    def checked_update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, PyTree]:
        if isinstance(state, optax.EmptyState):
            return updates, state
        given = {name: extra[name] for name in named if extra.get(name) is not None}
        arrays = {name: value for name, value in given.items() if not name.endswith("_fn")}
        axes = varying_axes((updates, state, params, arrays))
        functions = {name: _bound(name, extra, axes) for name in given if name not in arrays}

        def run(arrays: dict[str, Any], *args: PyTree) -> tuple[PyTree, PyTree]:
            return update(*args, **arrays, **functions)

        # The functions must round as they did in the caller's gradient, which is compared with
        # theirs. XLA then also computes only once what the two share.
        with products_at("default"):
            return as_compiled(run, arrays, updates, state, params)

    return optax.GradientTransformationExtraArgs(checked_init, checked_update)


def _bound(role: str, extra: dict[str, Any], axes: Axes) -> Function:
    """The function `extra[role]` of the parameters alone.

    It keeps what `functools.partial` has bound. The batch is for `value_fn`, so the other functions
    also keep the arrays that they have as defaults, where `value_fn` takes that keyword.
    """
    function, batch = extra[role], {}
    if role != "value_fn" and extra.get("value_fn") is not None:
        batch = _keywords(extra["value_fn"])
    wanted = {
        name: extra[name]
        for name, default in _keywords(function).items()
        if name in extra and not (name in batch and any(map(np.ndim, jax.tree.leaves(default))))
    }
    if not axes:
        return functools.partial(function, **wanted)
    return lambda params: retyped(function(retyped(params, axes), **wanted), NOWHERE)


def _keywords(function: Function) -> dict[str, Any]:
    """The defaults of the arguments after the first, without those that a `partial` has bound."""
    found = dict(list(inspect.signature(function).parameters.items())[1:])
    while isinstance(function := inspect.unwrap(function, stop=_is_partial), functools.partial):
        found = {name: each for name, each in found.items() if name not in function.keywords}
        function = function.func
    return {name: each.default for name, each in found.items()}


def _is_partial(function: Function) -> bool:
    return isinstance(function, functools.partial)


def on_vectors(name: str, params: PyTree, function: Function | None) -> tuple[jax.Array, Line]:
    """The parameters as a vector, and `function` as a function of such a vector."""
    loss, (x, unflatten) = _required(name, params, function), ravel_pytree(params)
    return x, lambda v: jnp.asarray(loss(unflatten(v)), x.dtype)


def on_leaves(name: str, params: PyTree, function: Function | None) -> tuple[Vector, Function]:
    """The same for a vector that stays in pieces."""
    loss, x = _required(name, params, function), as_vector(params)
    return x, lambda v: jnp.asarray(loss(as_tree(v, params)), x.leaves[0].dtype)


def _required(name: str, params: PyTree, function: Function | None) -> Function:
    if params is None or function is None:
        raise TypeError(f"{name} needs update(updates, state, params, value_fn=...).")
    return function


def as_vector(tree: PyTree, like: Vector | None = None) -> Vector:
    """The leaves that have entries, in the dtype of `like`, or else in one that holds them all."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree) if np.size(leaf)]
    dtype = jnp.result_type(*(leaf.dtype for leaf in (like.leaves if like else leaves)))
    return Vector(tuple(leaf.astype(dtype) for leaf in leaves))


def as_tree(vector: Vector, like: PyTree) -> PyTree:
    leaves = iter(vector.leaves)
    return jax.tree.map(
        lambda a: next(leaves).astype(jnp.result_type(a)) if np.size(a) else a, like
    )


def visible(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` without the leaves that `optax.masked` has hidden in `like`."""

    def hidden(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(lambda a, b: a if hidden(a) else b, like, tree, is_leaf=hidden)
