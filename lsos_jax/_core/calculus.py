"""Derivatives of a user's function, in the modes that it has.

A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a derivative that comes from
a callback no derivative of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr
from jax.tree_util import Partial

from lsos_jax._core.control import blocks_of
from lsos_jax._core.numerics import epsilon, positive_or_one
from lsos_jax._core.programs import detached, uses
from lsos_jax._core.vectors import norm

Function = Callable[[jax.Array], jax.Array]

AT_ONCE = 32
"""The most tangents that one evaluation carries."""
_FOREIGN = "custom_vjp", "pure_callback", "ffi_call"
"""Without one of these, a function has derivatives of any order in forward mode."""


class Modes(NamedTuple):
    """Those of a function of a vector. The methods take any function that is built on it."""

    forward: bool = True
    reverse: bool = True

    @classmethod
    def of(cls, program: Jaxpr, function: Callable[..., jax.Array], x: Any, *rest: Any) -> "Modes":
        """Those of `function(x, *rest)` by x. Without any, forward mode gets to raise its error."""

        def forward(x: jax.Array, *rest: Any) -> jax.Array:
            return jax.jvp(lambda x: function(x, *rest), (x,), (x,))[1]

        if uses(program, "while", *_FOREIGN) and not _traces(jax.grad(function), x, *rest):
            return cls(reverse=False)
        return cls(forward=not is_foreign(program) or _traces(forward, x, *rest))

    def vjp(self, function: Function, x: jax.Array) -> tuple[jax.Array, Function]:
        """The value, and the function u -> J'u."""
        if self.reverse:
            value, backward = jax.vjp(function, x)
            return value, lambda u: backward(u)[0]
        return function(x), lambda u: self.grad(lambda x: jnp.sum(u * function(x)), x)

    def value_and_grad(self, function: Function, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(function)(x) if self.reverse else forward_jacobian(function, x)

    def grad(self, function: Function, x: jax.Array) -> jax.Array:
        return self.value_and_grad(function, x)[1]


_BOTH = Modes()


def forward_jacobian(function: Function, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The value, and its derivatives by each entry of x along a first axis."""
    count, size = blocks_of(len(x), AT_ONCE)

    def some(entries: jax.Array) -> tuple[jax.Array, jax.Array]:
        tangents = jax.nn.one_hot(entries, len(x), dtype=x.dtype)
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(tangents)

    groups = jnp.arange(count * size, dtype=jnp.int32).reshape(count, size)
    if count == 1:
        return some(groups[0])
    values, columns = lax.map(some, groups)
    return values[0], columns.reshape(-1, *values.shape[1:])[: len(x)]


def value_and_slope(line: Function, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(line)(t)


def hessian_product(
    function: Function, x: jax.Array, many: bool = False, modes: Modes = _BOTH
) -> Function:
    """The function v -> H v, with H the Hessian of `function` at x.

    A gradient that cannot be differentiated gets a difference quotient. For `many` products, the
    work that does not depend on v is done once, and its results are kept.
    """
    grad = functools.partial(modes.grad, function)

    def quotient(v: jax.Array) -> jax.Array:
        step = epsilon(x) ** 0.5 * positive_or_one(norm(x.ravel()))
        step /= positive_or_one(norm(v.ravel()))
        return (grad(x + step * v) - grad(x)) / step

    if many and modes.reverse and not is_foreign(jax.make_jaxpr(function)(x).jaxpr):
        # For a constant gradient, JAX 0.8.1 keeps a traced zero outside the pytree's leaves.
        product = jax.make_jaxpr(jax.linearize(grad, x)[1])(x)
        jaxpr = detached(product)
        return Partial(lambda kept, v: jax.core.eval_jaxpr(jaxpr, (), *kept, v)[0], product.consts)
    return exact_hessian_product(function, x, modes) or quotient


def exact_hessian_product(function: Function, x: jax.Array, modes: Modes) -> Function | None:
    """In forward mode if the gradient allows that, or else in reverse mode."""
    grad = functools.partial(modes.grad, function)

    def forward(v: jax.Array) -> jax.Array:
        return jax.jvp(grad, (x,), (v,))[1]

    def reverse(v: jax.Array) -> jax.Array:
        return jax.vjp(grad, x)[1](v)[0]

    if not is_foreign(jax.make_jaxpr(function)(x).jaxpr):
        return forward
    return next((product for product in (forward, reverse) if _traces(product, x)), None)


def is_foreign(program: Jaxpr) -> bool:
    return uses(program, *_FOREIGN)


def _traces(derivative: Callable[..., Any], *args: Any) -> bool:
    """A `custom_vjp` in forward mode leaves an operation that fails only when it is compiled."""
    try:
        return not uses(jax.make_jaxpr(derivative)(*args).jaxpr, "custom_lin")
    except (TypeError, ValueError, RuntimeError):
        return False
