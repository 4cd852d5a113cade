"""Derivatives of a user's function, in the modes that it has.

A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. A derivative that comes from
a callback has no derivative of its own, and neither has that of `gammaincc` by its shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from lsos_jax._core.control import blocks_of
from lsos_jax._core.differences import Box, hessian_by_differences
from lsos_jax._core.programs import detached, uses

Function = Callable[[jax.Array], jax.Array]

AT_ONCE = 32
"""The most tangents that one evaluation carries."""


class Modes:
    """The derivatives that `function(x, *rest)` has by x. Each is tried when it is first needed.

    The methods take any function that is built on that one.
    """

    def __init__(self, function: Callable[..., jax.Array], x: Any, *rest: Any) -> None:
        self._function = function
        self._shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (x, rest))

    @functools.cached_property
    def forward(self) -> bool:
        return self._traces(lambda f, x: jax.jvp(f, (x,), (x,)))

    @functools.cached_property
    def reverse(self) -> bool:
        """Without either mode, forward mode gets to raise its error."""
        return self._traces(lambda f, x: jax.grad(_squared(f))(x))

    @functools.cached_property
    def transposes(self) -> bool:
        """Whether the function u -> J'u has a transpose, which gives J v without forward mode."""
        return self._traces(lambda f, x: self._transposed(f, x)(x))

    @functools.cached_property
    def second(self) -> Callable[..., jax.Array] | None:
        """The way to differentiate the gradient: in forward mode, in reverse mode, or none."""

        def works(mode: Callable[..., jax.Array]) -> bool:
            return self._traces(lambda f, x: mode(functools.partial(self.grad, _squared(f)), x, x))

        return next(filter(works, (_jvp, _vjp)), None)

    @property
    def linearises(self) -> bool:
        """Whether the Hessian's products at one point can share the work that depends on it."""
        return self.reverse and self.second is _jvp

    def jvp(self, function: Function, x: jax.Array) -> Function:
        """The function v -> J v. It needs forward mode, or that reverse mode `transposes`."""
        if self.forward:
            return functools.partial(_jvp, function, x)
        return self._transposed(function, x)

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

    def hessian(
        self, function: Function, x: jax.Array, box: Box | None = None, many: bool = False
    ) -> Function:
        """The function v -> H v, with H the Hessian of `function` at x.

        A gradient that cannot be differentiated gets difference quotients, within the `box`. For
        `many` products, the work that does not depend on v is done once, and its results are kept.
        """
        grad = functools.partial(self.grad, function)
        if self.second is None:
            return hessian_by_differences(grad, x, *self.value_and_grad(function, x), box)
        if not (many and self.linearises):
            return functools.partial(self.second, grad, x)
        # For a constant gradient, JAX 0.8.1 keeps a traced zero outside the pytree's leaves.
        product = jax.make_jaxpr(jax.linearize(grad, x)[1])(x)
        jaxpr = detached(product)
        return Partial(lambda kept, v: jax.core.eval_jaxpr(jaxpr, (), *kept, v)[0], product.consts)

    def _transposed(self, function: Function, x: jax.Array) -> Function:
        value, backward = self.vjp(function, x)
        return functools.partial(_vjp, backward, value)

    def _traces(self, derivative: Callable[[Function, jax.Array], Any]) -> bool:
        """A `custom_vjp` in forward mode leaves an operation that fails only when compiled."""

        def attempt(x: jax.Array, rest: Any) -> Any:
            return derivative(lambda x: self._function(x, *rest), x)

        try:
            return not uses(jax.make_jaxpr(attempt)(*self._shapes).jaxpr, "custom_lin")
        except (TypeError, ValueError, RuntimeError):
            return False


def forward_jacobian(function: Function, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The value, and its derivatives by each entry of x along a first axis."""
    return on_unit_vectors(lambda v: jax.jvp(function, (x,), (v,)), x)


def on_unit_vectors(
    function: Callable[[jax.Array], tuple[Any, jax.Array]], like: jax.Array, most: int = AT_ONCE
) -> tuple[Any, jax.Array]:
    """A first result that all unit vectors share, and their second ones along a first axis."""
    count, size = blocks_of(len(like), most)

    def some(entries: jax.Array) -> tuple[Any, jax.Array]:
        vectors = jax.nn.one_hot(entries, len(like), dtype=like.dtype)
        return jax.vmap(function, out_axes=(None, 0))(vectors)

    groups = jnp.arange(count * size, dtype=jnp.int32).reshape(count, size)
    if count == 1:
        return some(groups[0])
    shared, images = lax.map(some, groups)
    return shared[0], images.reshape(-1, *images.shape[2:])[: len(like)]


def value_and_slope(line: Function, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(line)(t)


def hessian_product(function: Function, x: jax.Array, **options: Any) -> Function:
    """`Modes.hessian`, for a function whose modes are not known yet."""
    return Modes(function, x).hessian(function, x, **options)


def _jvp(function: Function, x: jax.Array, v: jax.Array) -> jax.Array:
    return jax.jvp(function, (x,), (v,))[1]


def _vjp(function: Function, x: jax.Array, u: jax.Array) -> jax.Array:
    return jax.vjp(function, x)[1](u)[0]


def _squared(function: Function) -> Function:
    return lambda x: jnp.sum(function(x) ** 2)
