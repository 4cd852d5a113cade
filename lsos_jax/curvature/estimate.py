"""An estimate M of the Hessian: what all its forms offer, and the simplest of them."""

import abc
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import positive_or_one
from lsos_jax._core.trees import Scalar
from lsos_jax.objectives.problem import Problem, Sample

P = TypeVar("P", bound=Problem)
Count = jax.Array | int
Damping = jax.Array | None
_STRAIGHT = 1e-3


class Estimate(Protocol):
    @property
    def diagonal(self) -> jax.Array:
        """D, the diagonal of M. It is zero for as long as nothing has been estimated."""

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "Factorised":
        """M + shift D, with the `free` entries uncoupled from the others.

        A form that can solve as it is returns itself, since a preconditioner need not be exact.
        """


class Factorised(Estimate, Protocol):
    def solve(self, v: jax.Array, damping: Damping = None) -> jax.Array:
        """M^-1 v. Forms that know their eigenvalues add `damping` times the mean to each."""


class Request(NamedTuple):
    """What an estimate depends on, besides the point."""

    scale: jax.Array
    """A positive amount by which the objective might fall."""
    seed: jax.Array
    trusted: jax.Array | bool = True
    """Whether tiny or huge curvature may be put down to a parameter's units."""
    coupled: jax.Array | None = None
    """If given and false, only the diagonal will be read."""


class Estimator(abc.ABC, Generic[P]):
    """A way to estimate one problem's Hessian."""

    passes = 1
    """The data passes that an estimate takes, besides the rows that it draws."""
    interval = 20
    """The fewest passes between two estimates for which their time is well spent."""
    early_interval: int | None = None
    """The same while the steps gain much, if the estimate is good enough to show the change."""
    couples = False
    """Whether it measures how the parameters act together, so that older pairs add nothing."""

    def __init__(self, problem: P) -> None:
        self.problem = problem

    @abc.abstractmethod
    def __call__(self, everything: Sample, request: Request) -> tuple[Estimate, Count | None]:
        """The estimate at the point of a sample of all rows, and how many it has drawn."""

    def blank(self) -> Estimate:
        """Zeros, in the shape of the estimates."""
        return Diagonal(self.zeros(self.problem.size))

    def zeros(self, *shape: int) -> jax.Array:
        return jnp.zeros(shape, self.problem.dtype)


class Diagonal(NamedTuple):
    diagonal: jax.Array

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "Diagonal":
        return self

    def solve(self, v: jax.Array, damping: Damping = None) -> jax.Array:
        shift = 0 if damping is None else damping * jnp.mean(self.diagonal)
        return v / (self.diagonal + shift)


def usable(diagonal: jax.Array) -> jax.Array:
    """An entry without finite curvature gets one, which leaves its scale to the line search."""
    limits = jnp.finfo(diagonal.dtype)
    return jnp.where((diagonal > limits.tiny) & (diagonal < limits.max), diagonal, 1)


def least_curvature(squared_slope: jax.Array) -> jax.Array:
    """What counts as the curvature where a loss is straight, as a robust loss is far out.

    It is a small share of that of a parabola which would use up the objective's `scale`. The slope
    is measured in the root of that.
    """
    return _STRAIGHT * squared_slope


def excess(sizes: jax.Array, least: float, most: float) -> jax.Array:
    """The factors by which `sizes` lie outside these limits, and one within them."""
    return usable(sizes / jnp.clip(sizes, least, most))


def geometric_mean(values: jax.Array) -> jax.Array:
    """That of the positive ones, or one."""
    count = jnp.sum(values > 0, dtype=values.dtype)
    return jnp.exp(jnp.sum(jnp.log(positive_or_one(values))) / positive_or_one(count))
