"""Elementwise operations whose derivatives survive an overflow.

In 1 / (1 + exp(z)) the chain rule multiplies inf by 0 once exp overflows, though the limit is 0.
These operations have the usual values, and derivatives of all orders with three differences:

- Zero times infinity is zero in the chain rule.
- A result that is not finite has no slope. The loss is then finite only if it ignores that result.
- At a pole, as of sqrt at 0, the slope is NaN, which no zero cancels. The limit there depends on
  rates: sqrt(x) * sqrt(x) has the slope 1.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lsos_jax._core.numerics import nan_unless

POLES = {"div": 1, "integer_pow": 0, "log": 0, "pow": 0, "rsqrt": 0, "sqrt": 0}
"""The operand at whose zero the slope may be infinite."""


def with_limits(name: str, *operands: Any, **options: Any) -> jax.Array:
    """The function of `lax` with this name, which must be in `SLOPES`."""
    dtype = jnp.result_type(*operands)
    alike = jnp.broadcast_arrays(*(jnp.asarray(each, dtype) for each in operands))
    return _WITH_LIMITS.bind(*alike, function=name, **options)


def _over(a: Any, b: Any) -> jax.Array:
    return with_limits("div", a, b)


def _product(a: Any, b: Any) -> jax.Array:
    return with_limits("mul", a, b)


def _bell(x: jax.Array) -> jax.Array:
    return 2 / math.sqrt(math.pi) * with_limits("exp", -_product(x, x))


def _share(result: jax.Array, own: jax.Array, other: jax.Array) -> jax.Array:
    return jnp.where(own == result, jnp.where(other == result, 0.5, 1), 0).astype(result.dtype)


def _power_slope(result: jax.Array, x: jax.Array, y: int) -> jax.Array:
    return y * (with_limits("integer_pow", x, y=y - 1) if y not in (0, 1) else jnp.ones_like(x))


_CHOSEN = _share, lambda f, a, b: _share(f, b, a)
SLOPES: dict[str, tuple[Callable[..., jax.Array], ...]] = {
    "atan": (lambda f, x: _over(1, 1 + _product(x, x)),),
    "cosh": (lambda f, x: with_limits("sinh", x),),
    "div": (lambda f, a, b: _over(1, b), lambda f, a, b: -_over(f, b)),
    "erf": (lambda f, x: _bell(x),),
    "erfc": (lambda f, x: -_bell(x),),
    "exp": (lambda f, x: f,),
    "exp2": (lambda f, x: math.log(2) * f,),
    "expm1": (lambda f, x: with_limits("exp", x),),
    "integer_pow": (_power_slope,),
    "log": (lambda f, x: _over(1, x),),
    "log1p": (lambda f, x: _over(1, 1 + x),),
    "logistic": (lambda f, x: f * (1 - f),),
    "max": _CHOSEN,
    "min": _CHOSEN,
    "mul": (lambda f, a, b: b, lambda f, a, b: a),
    "pow": (
        lambda f, a, b: _product(b, with_limits("pow", a, jnp.where(b == 0, 0, b - 1))),
        lambda f, a, b: _product(f, with_limits("log", jnp.where(a == 0, 1, a))),
    ),
    "rsqrt": (lambda f, x: -0.5 * _over(f, x),),
    "sinh": (lambda f, x: with_limits("cosh", x),),
    "sqrt": (lambda f, x: _over(0.5, f),),
    "square": (lambda f, x: 2 * x,),
    "tanh": (lambda f, x: (1 + f) * (1 - f),),
}
"""The partial derivatives, as functions of the result f and the operands."""


def _differentiate(operands: Any, tangents: Any, *, function: str, **options: Any) -> Any:
    result = _WITH_LIMITS.bind(*operands, function=function, **options)
    finite = jnp.isfinite(result)
    if function in ("pow", "atan", "erf", "erfc"):  # their slopes' formulas fail at infinity
        for operand in operands:
            finite &= jnp.isfinite(operand)
    terms = []
    for position, (tangent, formula) in enumerate(zip(tangents, SLOPES[function], strict=True)):
        if not isinstance(tangent, ad.Zero):
            slope = formula(result, *operands, **options)
            kept = jnp.where(finite, slope, 0)
            if POLES.get(function) == position:
                kept = _at_extremes(operands[position], slope, kept)
            terms.append(_TIMES.bind(tangent, kept))
    return result, sum(terms[1:], terms[0])


def _at_extremes(operand: jax.Array, slope: jax.Array, kept: jax.Array) -> jax.Array:
    """`kept`, but NaN at the pole, and constant so far from it that the slope underflows."""
    far = (slope == 0) & (jnp.abs(operand) > jnp.finfo(slope.dtype).max ** 0.5)
    return jnp.where(far, 0, kept) * nan_unless((operand != 0) | jnp.isfinite(slope), slope)


def _times(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(a * b) & (a == a) & (b == b), 0, a * b)


def _transposed_times(cotangent: Any, a: Any, b: Any) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    if ad.is_undefined_primal(a):
        return [_TIMES.bind(cotangent, b), None]
    return [None, _TIMES.bind(a, cotangent)]


def _elementwise(name: str, compute: Callable[..., jax.Array]) -> Primitive:
    """A primitive on arrays of one type."""

    def batched(operands: Any, axes: Any, **options: Any) -> tuple[jax.Array, int]:
        pairs = zip(operands, axes, strict=True)
        moved = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        return primitive.bind(*jnp.broadcast_arrays(*moved), **options), 0

    primitive = Primitive(name)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(lambda first, *_, **__: first.update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    return primitive


_WITH_LIMITS = _elementwise(
    "with_limits", lambda *a, function, **k: getattr(lax, function)(*a, **k)
)
ad.primitive_jvps[_WITH_LIMITS] = _differentiate

_TIMES = _elementwise("times_in_chain_rule", _times)
ad.defjvp(_TIMES, lambda t, _, b: _TIMES.bind(t, b), lambda t, a, _: _TIMES.bind(a, t))
ad.primitive_transposes[_TIMES] = _transposed_times
