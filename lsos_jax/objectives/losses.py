"""Losses of a row's margins. Each is written for one row, and answers for its own curvature."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from lsos_jax._core.calculus import Modes
from lsos_jax._core.numerics import dot, positive_or_one
from lsos_jax._core.trees import Scalar, pytree, static
from lsos_jax.objectives.problem import scalar_loss
from lsos_jax.objectives.sample import LinearMap
from lsos_jax.objectives.special import capped_exp, cross_entropy, integral_of_exp, softplus
from lsos_jax.objectives.user_function import MARGIN, Role, UserFunction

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
        modes = Modes(self, margins[0], targets[0])

        def product(margin: jax.Array, target: jax.Array, v: jax.Array) -> jax.Array:
            return modes.hessian(lambda m: self(m, target), margin)(v)

        return lambda v: jax.vmap(product)(margins, targets, v)

    def curvature(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        """The diagonal of the Hessian."""
        hessian = Modes(self, margin, target).hessian(lambda m: self(m, target), margin)
        if not self.couples(margin.shape):
            return hessian(jnp.ones_like(margin))
        return jnp.diagonal(jax.vmap(hessian)(jnp.eye(len(margin), dtype=margin.dtype)))

    def model_curvature(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        """That of the parabola which stands for the loss in a preconditioner."""
        return self.curvature(margin, target)

    def couples(self, outputs: Shape) -> bool:
        """Whether the Hessian is more than its diagonal."""
        return bool(outputs)

    def check(self, outputs: Shape, target: Shape) -> None:  # noqa: B027
        """Refuse shapes of one row's margins and target that do not belong together."""

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        """For each message, the targets that it applies to."""
        return {}

    def closed(self, margin: Any, target: Any) -> "Loss":
        """The loss with any function of the user's closed."""
        return self


@pytree
class Custom(Loss):
    model = "linear_model"
    function: Callable[[jax.Array, jax.Array], jax.Array]
    convex: bool = static()

    def __call__(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return scalar_loss(self.function(margin, target), margin.dtype)

    def closed(self, margin: Any, target: Any) -> "Custom":
        return Custom(
            UserFunction.of(self, (margin, target), [MARGIN, Role("targets")]), self.convex
        )


class Elementwise(Loss):
    """A sum over the outputs, each of which has a target of its own."""

    @abc.abstractmethod
    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array: ...

    def __call__(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.sum(self.each(margin, target.reshape(margin.shape)))

    def couples(self, outputs: Shape) -> bool:
        return False

    def check(self, outputs: Shape, target: Shape) -> None:
        require_column_for_each_output("Labels or targets", outputs, target)


def require_column_for_each_output(name: str, outputs: Shape, row: Shape) -> None:
    if outputs != row and (outputs, row) != ((1,), ()):
        wanted = f"(N, {outputs[0]})" if outputs else "(N,)"
        raise ValueError(
            f"{name} must have shape {wanted} for these params, got {('N', *row)}. For several "
            "outputs, they and the params have one column for each."
        )


class Dispersed(Elementwise):
    """A negative log-likelihood times a dispersion, which the fit does not need to know."""

    @abc.abstractmethod
    def pearson(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        """The residual over its standard deviation at a dispersion of one."""


@pytree
class SquaredError(Dispersed):
    model = "least_squares"

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return (margin - target) ** 2 / 2

    def pearson(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return target - margin


@pytree
class Huber(Elementwise):
    model = "huber"
    delta: Scalar

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        error = margin - target
        inside = jnp.abs(error) <= self.delta
        square = jnp.where(inside, error, 0) ** 2 / 2
        return jnp.where(inside, square, self.delta * (jnp.abs(error) - self.delta / 2))

    def model_curvature(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        """The weight of iteratively reweighted least squares. Unlike the Hessian, it sees the
        rows that are about to reach the bend."""
        return self.delta / jnp.maximum(jnp.abs(margin - target.reshape(margin.shape)), self.delta)

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        return {"delta must be finite and above 0.": jnp.isnan(self.delta)[None]}


@pytree
class Poisson(Elementwise):
    model = "poisson"

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return capped_exp(margin) - target * margin

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        return {"Counts must not be negative, but row {row} has a negative count.": targets < 0}


@pytree
class Tweedie(Dispersed):
    """Half the deviance: the integral of (mu - b) / mu^power over mu, from b to exp(margin).

    Without its constant it would jump at the powers 1 and 2, and lose all digits close to them.
    """

    model = "tweedie"
    power: Scalar

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        start, rate = jnp.log(positive_or_one(target)), 2 - jnp.asarray(self.power, margin.dtype)
        from_zero = capped_exp(rate * margin) / positive_or_one(rate)
        first = jnp.where(target > 0, integral_of_exp(rate, start, margin), from_zero)
        return first - target * integral_of_exp(rate - 1, start, margin)

    def pearson(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return (target - jnp.exp(margin)) * jnp.exp(-self.power / 2 * margin)

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        zeros = (targets == 0) & (self.power == 2)
        return {
            "power must be from 1 to 2.": jnp.isnan(self.power)[None],
            "tweedie takes no negative target, but row {row} has one.": targets < 0,
            "With power=2 the targets must be above 0, but row {row} has 0.": zeros,
        }


_NO_LABEL = (
    "A classifier needs labels 0/1 or -1/+1, but row {row} has another. "
    "Convert them with lsos.binary_labels."
)


@pytree
class Logistic(Elementwise):
    model = "logistic"

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return _logistic(margin, target)

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        proportions = (targets >= 0) & (targets <= 1)
        valid = jnp.where(jnp.any(targets == -1), jnp.abs(targets) == 1, proportions)
        return {_NO_LABEL + " Proportions in [0, 1] serve too, but not beside a -1.": ~valid}


@pytree
class SigmoidError(Elementwise):
    model = "sigmoid_least_squares"
    convex = False

    def each(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(_against(target, margin)) ** 2 / 2

    def faults(self, targets: jax.Array, outputs: Shape) -> dict[str, jax.Array]:
        negative = jnp.where(jnp.any(targets == -1), -1, 0)
        return {_NO_LABEL: (targets != 1) & (targets != negative)}


@pytree
class Softmax(Loss):
    """The label's own term is kept out of every sum, or it would swamp a confident row's rest."""

    model = "softmax"
    shift_invariant = True

    def __call__(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        return cross_entropy(margin, _is_label(margin, target))

    def hessians(self, margins: jax.Array, targets: jax.Array) -> LinearMap:
        probabilities, ones = jax.nn.softmax(margins), jnp.ones(margins.shape[1], margins.dtype)
        return lambda v: probabilities * (v - dot(probabilities * v, ones)[:, None])

    def curvature(self, margin: jax.Array, target: jax.Array) -> jax.Array:
        probabilities, own = jax.nn.softmax(margin), _is_label(margin, target)
        return probabilities * jnp.where(
            own, jnp.sum(jnp.where(own, 0, probabilities)), 1 - probabilities
        )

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
    return jnp.where(target > 0.5, -1, 1).astype(margin.dtype) * margin


@jax.jit
def _logistic(margin: jax.Array, target: jax.Array) -> jax.Array:
    """The loss of the nearer label, and what a proportion adds to that."""
    to_label = jnp.where(target < 0, 0, (target > 0.5).astype(target.dtype) - target)
    return softplus(_against(target, margin)) + to_label * margin


def _is_label(margin: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.arange(len(margin), dtype=target.dtype) == target
