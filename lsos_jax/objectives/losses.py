"""Losses of a row's margins. Each is written for one row, and answers for its own curvature."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from lsos_jax._core.calculus import hessian_product
from lsos_jax._core.closures import close
from lsos_jax._core.numerics import dot
from lsos_jax._core.trees import Scalar, pytree, static
from lsos_jax.objectives.problem import LinearMap, scalar_loss

Shape = tuple[int, ...]


class Loss(abc.ABC):
    """`margin` is one number, or a vector with one for each output."""

    model: ClassVar[str]
    """The function that makes an objective of it."""
    convex: bool = True
    shift_invariant: ClassVar[bool] = False
    """Whether adding one number to all of a row's margins changes nothing."""

    @abc.abstractmethod
    def __call__(self, margin: jax.Array, target: jax.Array) -> jax.Array: ...

    def hessians(self, margins: jax.Array, targets: jax.Array) -> LinearMap:
        """Multiplies each row of an array like `margins` by that row's Hessian."""
        return hessian_product(lambda m: jnp.sum(jax.vmap(self)(m, targets)), margins)

    def curvature(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        """The diagonal of the Hessian."""
        hessian = hessian_product(lambda m: self(m, target), margin)
        if not self.couples(margin.shape):
            return hessian(jnp.ones_like(margin))
        return jnp.diagonal(jax.vmap(hessian)(jnp.eye(len(margin), dtype=margin.dtype)))

    def couples(self, outputs: Shape) -> bool:
        """Whether the Hessian is more than its diagonal."""
        return bool(outputs)

    def check(self, outputs: Shape, target: Shape) -> None:  # noqa: B027
        """Refuse shapes of one row's margins and target that do not belong together."""

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        """For each message, the targets that it applies to."""
        return {}

    def closed(self, margin: Any, target: Any) -> "Loss":
        """The loss with any function of the user's replaced by its `Closure`."""
        return self


@pytree
class Custom(Loss):
    model = "linear_model"
    function: Callable[[jax.Array, jax.Array], jax.Array]
    convex: bool = static()

    def __call__(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return scalar_loss(self.function(margin, target), margin.dtype)

    def closed(self, margin: Any, target: Any) -> "Custom":
        return Custom(close(self, margin, target), self.convex)


class Elementwise(Loss):
    """A sum over the outputs, each of which has a target of its own."""

    @abc.abstractmethod
    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array: ...

    def __call__(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.sum(self.each(margin, target.reshape(margin.shape)))

    def couples(self, outputs: Shape) -> bool:
        return False

    def check(self, outputs: Shape, target: Shape) -> None:
        if outputs != target and (outputs, target) != ((1,), ()):
            wanted = f"(N, {outputs[0]})" if outputs else "(N,)"
            raise ValueError(
                f"Labels or targets must have shape {wanted} for these params, got {('N', *target)}"
                ". For several outputs, params have one column for each column of the targets."
            )


@pytree
class SquaredError(Elementwise):
    model = "least_squares"

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return (margin - target) ** 2 / 2


@pytree
class Huber(Elementwise):
    model = "huber"
    delta: Scalar

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        error = margin - target
        inside = jnp.abs(error) <= self.delta
        square = jnp.where(inside, error, 0) ** 2 / 2
        return jnp.where(inside, square, self.delta * (jnp.abs(error) - self.delta / 2))

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        return {"delta must be finite and above 0.": jnp.isnan(self.delta)[None]}


@pytree
class Poisson(Elementwise):
    model = "poisson"

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        # Far beyond any count, the exponential goes on as its tangent, so that sums stay finite.
        limit = 0.75 * math.log(jnp.finfo(margin.dtype).max)
        capped = jnp.where(margin < limit, margin, limit)
        return (
            jnp.exp(capped) * (1 + jnp.where(margin < limit, 0, margin - limit)) - target * margin
        )

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        return {"Counts must not be negative, but row {row} has a negative count.": targets < 0}


class _Binary(Elementwise):
    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        negative = jnp.where(jnp.any(targets == -1), -1, 0)
        message = (
            "A classifier needs labels 0/1 or -1/+1, but row {row} has another. "
            "Convert them with lsos.binary_labels."
        )
        return {message: (targets != 1) & (targets != negative)}


@pytree
class Logistic(_Binary):
    model = "logistic"

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return _softplus(_against(target, margin))


@pytree
class SigmoidError(_Binary):
    model = "sigmoid_least_squares"
    convex = False

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(_against(target, margin)) ** 2 / 2


@pytree
class Softmax(Loss):
    """The label's own term is kept out of every sum, or it would swamp a confident row's rest."""

    model = "softmax"
    shift_invariant = True

    def __call__(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return _cross_entropy(margin, _is_label(margin, target))

    def hessians(self, margins: jax.Array, targets: jax.Array) -> LinearMap:
        shares, ones = jax.nn.softmax(margins), jnp.ones(margins.shape[1], margins.dtype)
        return lambda v: shares * (v - dot(shares * v, ones)[:, None])

    def curvature(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        shares, own = jax.nn.softmax(margin), _is_label(margin, target)
        return shares * jnp.where(own, jnp.sum(jnp.where(own, 0, shares)), 1 - shares)

    def check(self, outputs: Shape, target: Shape) -> None:
        if not outputs or outputs[0] < 2:
            raise ValueError(
                "softmax needs params of shape (features, classes), with one more row for an "
                "intercept and at least two classes."
            )
        if target:
            raise ValueError(
                f"Labels must have shape (N,), got {('N', *target)}. Pass each row's class number."
            )

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        message = (
            f"softmax with {outputs[0]} columns of params needs the labels 0 to {outputs[0] - 1}, "
            "but the label of row {row} is out of that range or no whole number."
        )
        return {message: (targets < 0) | (targets >= outputs[0]) | (targets != jnp.floor(targets))}


def _against(target: jax.Array, margin: jax.Array) -> jax.Array:
    """How far the margin is on the wrong side. As a product, its derivative is fused."""
    return jnp.where(target > 0, -1, 1).astype(margin.dtype) * margin


def _is_label(margin: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.arange(len(margin), dtype=target.dtype) == target


@jax.custom_jvp
def _cross_entropy(margin: jax.Array, own: jax.Array) -> jax.Array:
    top = jnp.max(margin)
    others = jnp.sum(jnp.where(own, 0, jnp.exp(margin - top)))
    lag = top - jnp.sum(jnp.where(own, margin, 0))
    return lag + jnp.log1p(others + jnp.expm1(-lag))


@_cross_entropy.defjvp
def _cross_entropy_jvp(inputs: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    margin, own = inputs
    others = jnp.where(own, 0, jax.nn.softmax(margin))
    slopes = jnp.where(own, -jnp.sum(others), others)
    return _cross_entropy(margin, own), jnp.sum(slopes * tangents[0])


def _smaller_odds(z: jax.Array) -> jax.Array:
    """exp(-|z|), with the derivatives of one side at zero."""
    return jnp.exp(jnp.where(z > 0, -z, z))


@jax.custom_jvp
@jax.jit
def _softplus(z: jax.Array) -> jax.Array:
    """`jax.nn.softplus` at a quarter of the cost: XLA does not vectorise its `log1p` on a CPU."""
    small = _smaller_odds(z)
    # log(1 + u) = 2 artanh(s) with s = u / (2 + u) <= 1/3, so each term gains three bits.
    s, series = small / (2 + small), 0 * small
    for k in reversed(range(jnp.finfo(z.dtype).nmant // 3)):
        series = series * s**2 + 2 / (2 * k + 1)
    # Unlike a maximum, this keeps XLA from moving all of the above into its slow summing kernel.
    return jnp.where(z > 0, z + s * series, s * series)


@jax.custom_jvp
def _sigmoid(z: jax.Array) -> jax.Array:
    """From the same exponential as `_softplus`, which a pass then computes once."""
    return jnp.where(z > 0, 1, _smaller_odds(z)) / (1 + _smaller_odds(z))


_softplus.defjvps(lambda tangent, _, z: tangent * _sigmoid(z))
_sigmoid.defjvps(lambda tangent, _, z: tangent * (_smaller_odds(z) / (1 + _smaller_odds(z)) ** 2))
