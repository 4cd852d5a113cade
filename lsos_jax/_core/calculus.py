"""Derivatives of a user's function, which may have a `custom_vjp` and so no forward mode."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import epsilon, positive_or_one
from lsos_jax._core.programs import uses
from lsos_jax._core.vectors import norm

Function = Callable[[jax.Array], jax.Array]


def value_and_slope(line: Function, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(line)(t)


def hessian_product(function: Function, x: jax.Array, many: bool = False) -> Function:
    """The function v -> H v, with H the Hessian of `function` at x.

    It uses forward mode if the gradient allows that, or else reverse mode. A gradient that cannot
    be differentiated at all, such as one from a callback, gets a difference quotient.
    For `many` products, the work that does not depend on v is done once, and its results are kept.
    """
    grad = jax.grad(function)

    def forward(v: jax.Array) -> jax.Array:
        return jax.jvp(grad, (x,), (v,))[1]

    def reverse(v: jax.Array) -> jax.Array:
        return jax.vjp(grad, x)[1](v)[0]

    def quotient(v: jax.Array) -> jax.Array:
        step = epsilon(x) ** 0.5 * positive_or_one(norm(x.ravel()))
        step /= positive_or_one(norm(v.ravel()))
        return (grad(x + step * v) - grad(x)) / step

    if not uses(jax.make_jaxpr(function)(x).jaxpr, "custom_vjp"):
        return jax.linearize(grad, x)[1] if many else forward
    for product in forward, reverse:
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            if not uses(jax.make_jaxpr(product)(jnp.zeros_like(x)).jaxpr, "custom_lin"):
                return product
    return quotient
