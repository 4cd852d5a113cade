"""What an objective tells a solver about its curvature."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax.curvature.dense import Dense
from lsos_jax.curvature.low_rank import LowRank
from lsos_jax.curvature.preconditioner import Preconditioner

LEAST_CURVATURE = 1e-3
"""Where a loss is straight, as a robust loss is far out, it counts as curved by this fraction of
the parabola that has its slope and would use up the objective's scale."""


class Curvature(NamedTuple):
    preconditioner: Preconditioner
    diagonal: jax.Array
    """D, about the size of the Hessian's diagonal. It is zero where nothing is known."""
    grad_sizes: jax.Array
    """The root mean square of the gradients of the rows' losses, entry by entry."""


class Request(NamedTuple):
    """What an estimate depends on, besides the point."""

    scale: jax.Array
    """A positive amount by which the objective might fall."""
    seed: jax.Array
    settled: jax.Array | bool = True
    """Whether tiny or huge curvature may be put down to a parameter's units. Early in the fit of a
    network, it belongs to units that have not yet begun to learn."""
    exact: jax.Array | bool = False
    """Whether to form the Hessian itself, if the estimator has `hessian_passes`."""


class Estimator(abc.ABC):
    """One problem's way to estimate its curvature.

    Attributes:
        passes: the data passes that an estimate takes.
        hessian_passes: the further ones for the Hessian itself, if that can be had and is dear.
            They are zero if every estimate is that Hessian.
        interval: the fewest iterations between two estimates for which their time is well spent.
        large_decrease: the fraction of the objective after which the Hessian has changed much. For
            a Gauss-Newton matrix that is Fletcher and Xu's fifth.
        dense: whether the preconditioner couples all entries.
        proximal: whether, under bounds or l1, it is worth many factorisations to save a pass.
    """

    passes: float = 1
    hessian_passes: int | None = None
    interval = 20
    large_decrease = 0.2
    dense = proximal = False

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    @abc.abstractmethod
    def __call__(self, sample: Any, request: Request) -> Curvature:
        """The estimate from the rows of a sample, at its point."""

    @abc.abstractmethod
    def blank(self) -> Preconditioner:
        """Zeros, in the shape of the preconditioners."""

    def zeros(self, *shape: int) -> jax.Array:
        return jnp.zeros(shape, self.problem.dtype)

    @property
    def first_damping(self) -> float:
        """Without much, the first steps over a rough preconditioner saturate a network's units."""
        return 1e-4 if self.proximal else 0.03 if self.dense else 1.0

    @property
    def less_damping(self) -> float:
        """Its factor after a good step."""
        return 0.1 if self.proximal else 0.5 if self.dense else 0.8

    @property
    def follows_active_set(self) -> bool:
        """Whether M is factorised again on the free entries, at every iteration."""
        return self.dense and not self.problem.penalty.smooth

    @property
    def once(self) -> bool:
        """Without damping or an active set, one factorisation serves every iteration."""
        return self.problem.convex and self.problem.penalty.smooth

    def kept(self, matrix: Dense | LowRank) -> Preconditioner:
        return matrix.factorised() if self.once else matrix
