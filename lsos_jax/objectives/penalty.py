"""What an objective adds to the mean of its losses: l2/2 |x|^2 + l1 |x|_1, and bounds on x."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.numerics import dot, epsilon
from lsos_jax._core.options import warn_once
from lsos_jax._core.trees import PyTree, is_traced, pytree, static

Bounds = Sequence[PyTree]
_CROSSED = "The bounds leave no room: lower must not be above upper, or be +inf, or upper -inf."


@pytree
class Penalty:
    """Each field is one number or has the parameters' shape. None stands for a term not used."""

    l2: PyTree
    l1: PyTree = None
    bounds: Bounds | None = None

    @classmethod
    def checked(cls, l2: PyTree, l1: PyTree, bounds: Bounds | None) -> "Penalty":
        l2 = _numbers("l2", l2)
        l1 = None if isinstance(l1, int | float) and l1 == 0 else _numbers("l1", l1)
        if l2 is None:
            raise TypeError("l2 must be real numbers, got None. For no penalty, pass 0.")
        if bounds is None:
            return cls(l2, l1)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"bounds must be a pair (lower, upper), got {bounds!r}.")
        sides = lower, upper = tuple(_numbers("bounds", side) for side in bounds)
        if isinstance(lower, float) and isinstance(upper, float) and not _room(lower, upper):
            raise ValueError(f"{_CROSSED} Got {sides}.")
        return cls(l2, l1, list(sides) if isinstance(bounds, list) else sides)

    @property
    def smooth(self) -> bool:
        return self.l1 is None and self.bounds is None

    def warn_if_ambiguous(self, params: PyTree) -> None:
        """SciPy's `minimize` takes one pair for each parameter, which for two looks like ours."""
        pairs = [isinstance(side, list | tuple) and len(side) == 2 for side in self.bounds or [0]]
        if all(pairs) and getattr(params, "shape", None) == (2,):
            assert self.bounds is not None
            if isinstance(self.bounds, list) or isinstance(self.bounds[0], tuple):
                warn_once(
                    "bounds is read as (lower, upper), and not as SciPy's pair for each parameter. "
                    "To say so, pass each side as an array."
                )

    def on(self, params: PyTree, x: jax.Array, intercepts: Collection[range]) -> "FlatPenalty":
        """For `params`, flattened to x. A single number leaves the `intercepts` free."""

        def flat(name: str, given: PyTree, neutral: float) -> jax.Array:
            if given is not None and not _is_number(given):
                return _spread(name, given, params, neutral, x.dtype)
            values = jnp.asarray(neutral if given is None else given, x.dtype)
            for span in intercepts:
                index = jnp.arange(x.size)
                values = jnp.where((index < span.start) | (index >= span.stop), values, neutral)
            return values

        lower, upper = self.bounds or (None, None)
        return FlatPenalty(
            flat("l2", self.l2, 0),
            flat("l1", self.l1, 0),
            flat("The lower bound", lower, -math.inf),
            flat("The upper bound", upper, math.inf),
            self.smooth,
            self.bounds is not None,
        )


@pytree
class FlatPenalty:
    """A penalty on the vector x. The l2 term is smooth, and samples count it as part of f."""

    ridge: jax.Array
    l1: jax.Array
    lower: jax.Array
    upper: jax.Array
    smooth: bool = static()
    bounded: bool = static()

    def faults(self) -> dict[str, jax.Array]:
        """For each message, whether it applies."""
        strengths = {"l2": self.ridge} | ({} if self.smooth else {"l1": self.l1})
        faults = {
            f"{name} must be finite and at least 0.": ~jnp.all((value >= 0) & (value < jnp.inf))
            for name, value in strengths.items()
        }
        return faults | ({} if self.smooth else {_CROSSED: ~jnp.all(_room(self.lower, self.upper))})

    def add_to(self, value: jax.Array, x: jax.Array) -> jax.Array:
        """The objective, given its smooth part."""
        return value if self.smooth else value + jnp.sum(self.l1 * (jnp.sign(x) * x))

    def rise(self, x: jax.Array, to: jax.Array) -> jax.Array | float:
        """How much the l1 term grows, without the rounding error of its two values."""
        return 0.0 if self.smooth else jnp.sum(self.l1 * (jnp.abs(to) - jnp.abs(x)))

    @property
    def spares_some(self) -> jax.Array:
        """Whether some entry has no l2, and so could run off. XLA folds this for a constant l2."""
        return jnp.any(self.ridge == 0)

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest point of the box."""
        if self.smooth:
            return x
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def least_subgradient(self, x: jax.Array, grad: jax.Array) -> jax.Array:
        """The shortest subgradient, given the smooth part's gradient. It is zero at a minimum."""
        if self.smooth:
            return grad
        upward = jnp.where(x < self.upper, grad + jnp.where(x >= 0, self.l1, -self.l1), 0)
        downward = jnp.where(x > self.lower, grad + jnp.where(x > 0, self.l1, -self.l1), 0)
        return jnp.minimum(upward, 0) + jnp.maximum(downward, 0)

    def on_bound(self, x: jax.Array) -> jax.Array:
        return (x <= self.lower) | (x >= self.upper)

    def on_l1_zero(self, x: jax.Array) -> jax.Array:
        return (x == 0) & (self.l1 > 0)

    def just_inside(self, x: jax.Array) -> jax.Array:
        """x, moved off its bounds by about one unit of rounding.

        Off a bound of zero it moves so little that 1 / x^2 is only just finite.
        """
        hair = jnp.maximum(epsilon(x) * jnp.abs(x), jnp.finfo(x.dtype).tiny ** 0.4)
        inward = (x <= self.lower).astype(x.dtype) - (x >= self.upper)
        return self.project(x + inward * hair)

    def active(self, x: jax.Array) -> jax.Array:
        """Which entries lie on a bound or on the zero of the l1 term."""
        return self.on_bound(x) | self.on_l1_zero(x)

    def free(self, x: jax.Array, grad: jax.Array) -> jax.Array:
        """Which entries are inactive, or are pulled away from their bound or zero."""
        return ~(self.active(x) & (self.least_subgradient(x, grad) == 0))

    def face(self, x: jax.Array, subgradient: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The box around x, within the downhill orthant, in which the objective is smooth.

        It has no width in the entries that should stay where they are.
        """
        sign = jnp.where(self.l1 > 0, jnp.sign(jnp.where(x == 0, -subgradient, x)), 0)
        lower = jnp.maximum(self.lower, jnp.where(sign > 0, 0, -jnp.inf))
        upper = jnp.minimum(self.upper, jnp.where(sign < 0, 0, jnp.inf))
        stays = self.active(x) & (subgradient == 0)
        return jnp.where(stays, x, lower), jnp.where(stays, x, upper)

    def slope(self, x: jax.Array, direction: jax.Array) -> jax.Array | float:
        """The slope of the l1 term just after leaving x."""
        if self.smooth:
            return 0.0
        return dot(self.l1 * jnp.sign(jnp.where(x == 0, direction, x)), direction)


def _room(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < math.inf) & (upper > -math.inf)


def _is_number(tree: PyTree) -> bool:
    return isinstance(tree, float) or getattr(tree, "shape", None) == ()


def _numbers(name: str, tree: PyTree) -> PyTree:
    """`tree` with real leaves. Values that are traced are checked later, by `faults`."""

    def convert(leaf: Any) -> Any:
        array = leaf if is_traced(leaf) else np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be real numbers, got {leaf!r}.")
        if is_traced(leaf):
            return leaf * 1.0
        if name == "bounds" and np.isnan(array).any():
            raise ValueError("bounds must not be NaN. For no bound, pass an infinity or None.")
        if name != "bounds" and not (valid := (array >= 0) & (array < np.inf)).all():
            raise ValueError(f"{name} must be finite and at least 0, got {array[~valid][0]}.")
        return array.astype(float) if array.ndim else float(array)

    return jax.tree.map(convert, tree)


def _spread(name: str, given: PyTree, params: PyTree, neutral: float, dtype: Any) -> jax.Array:
    """`given` as a vector like x. It may stop short of the leaves, and its own leaves broadcast."""
    if isinstance(params, jax.Array) and isinstance(given, list | tuple):
        given = jnp.asarray(given)

    def fill(values: Any, subtree: PyTree) -> list[jax.Array]:
        values = jnp.asarray(neutral if values is None else values, dtype)
        return [jnp.broadcast_to(values, leaf.shape).ravel() for leaf in jax.tree.leaves(subtree)]

    try:
        pieces = jax.tree.map(fill, given, params, is_leaf=lambda node: node is None)
    except (TypeError, ValueError):
        got, wanted = (jax.tree.map(np.shape, tree) for tree in (given, params))
        raise ValueError(
            f"{name} must be one number, or a pytree like params whose leaves broadcast to theirs. "
            f"It has shape {got}, and params have {wanted}."
        ) from None
    return jnp.concatenate(jax.tree.leaves(pieces))
