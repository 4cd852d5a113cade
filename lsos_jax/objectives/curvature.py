"""What an objective tells a solver about its curvature."""

import abc
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax.curvature.dense import Cholesky, Dense
from lsos_jax.curvature.low_rank import LowRank
from lsos_jax.curvature.preconditioner import Preconditioner, usable

LEAST_CURVATURE = 1e-3
"""Where a loss is straight, as a robust loss is far out, it counts as curved by this fraction of
the parabola that has its slope and would use up the objective's scale."""
MOST_DENSE, NEVER_DENSE = 256, 1024
"""A dense matrix costs one Hessian product, or several sketches, for each parameter. Between these
sizes it has to be cheap beside the passes. Beyond them its factorisation is too dear."""
Form = Literal["diagonal", "best", "dense", "rows", "sketched"]
"""The preconditioner that is asked of an objective. The last two are those of residuals."""


class Curvature(NamedTuple):
    preconditioner: Preconditioner
    diagonal: jax.Array
    """D, about the size of the Hessian's diagonal. It is zero where nothing is known."""
    grad_sizes: jax.Array
    """The root mean square of the gradients of the rows' losses, entry by entry."""
    uncoupled: Any = None
    """After `Request.probes`, the fraction of the entries that H couples to no others."""


class Estimate(NamedTuple):
    """What has been measured of the curvature of the losses, without l2."""

    diagonal: jax.Array
    grad_sizes: jax.Array
    blocks: Any = None
    """Dense blocks of the matrix, one for each output, if the estimator forms them."""
    rows: Any = None
    """Or an R for which the matrix is about R'R."""
    uncoupled: Any = None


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
    probes: jax.Array | None = None
    """Whether to check a sketched diagonal by Hessian products."""

    def sizes(self, squares: jax.Array) -> jax.Array:
        """The roots of `squares`, which were divided by the scale to keep them in range."""
        return jnp.sqrt(squares) * jnp.sqrt(self.scale)


class Estimator(abc.ABC):
    """One problem's way to estimate its curvature.

    Attributes:
        passes: the data passes that an estimate takes.
        probe_passes: the further ones for `Request.probes`.
        hessian_passes: the further ones for the Hessian itself, if that can be had and is dear.
            They are zero if every estimate is that Hessian.
        interval: the fewest iterations between two estimates for which their time is well spent.
        large_decrease: the fraction of the objective after which the Hessian has changed much. For
            a Gauss-Newton matrix that is Fletcher and Xu's fifth.
        dense: whether the preconditioner couples all entries.
        block_length: that of its dense blocks, if it has any.
        proximal: whether, under bounds or l1, it is worth many factorisations to save a pass.
        gauss_newton: whether M is J'J for the Jacobian J of residuals, and no estimate of that.
        geodesic: whether it pays to bend the steps, by `curving`.
        free: whether an estimate needs no pass on the sample that has given the gradient.
    """

    passes: float = 1
    probe_passes: float = 0
    hessian_passes: float | None = None
    interval, block_length = 20, 0
    large_decrease = 0.2
    dense = proximal = gauss_newton = geodesic = free = False

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def __call__(self, sample: Any, request: Request) -> Curvature:
        """The curvature of the rows of a sample, at its point."""
        ridge = self.problem.ridge
        estimate = self.measure(sample, ridge, request)
        form = self.form(estimate, ridge, request)
        if self.once:
            form = jax.tree.map(_factorised, form, is_leaf=_has_factors)
        return Curvature(form, estimate.diagonal + ridge, estimate.grad_sizes, estimate.uncoupled)

    @abc.abstractmethod
    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        """The `ridge` is no part of it, but tells which of its errors matter."""

    @abc.abstractmethod
    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        """M for the estimate plus the diagonal `ridge`."""

    @abc.abstractmethod
    def blank(self, factorised: bool) -> Preconditioner:
        """Zeros, in the shape of M."""

    def curving(self, sample: Any, step: jax.Array) -> jax.Array:
        """J' times the residuals' second derivative along the step."""
        return jnp.zeros_like(step)

    def matrix(self, estimate: Estimate) -> jax.Array:
        """As one dense matrix."""
        return jnp.diag(estimate.diagonal)

    def joins(self, other: "Estimator") -> bool:
        """Whether `form` also takes the sum of its own estimate and the other's."""
        return type(other) is type(self)

    def zeros(self, *shape: int) -> jax.Array:
        return jnp.zeros(shape, self.problem.dtype)

    def dense_blank(self, factorised: bool) -> Dense | Cholesky:
        size, length = self.problem.size, self.block_length or self.problem.size
        blocks = self.zeros(size // length, length, length)
        return Cholesky(blocks) if factorised else Dense(self.zeros(size), blocks)

    @property
    def first_damping(self) -> float:
        """Without much, the first steps over a rough preconditioner saturate a network's units."""
        if self.gauss_newton:
            return 0.01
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


class DenseBlocks(Estimator):
    """Its form is dense, with a block for each output."""

    dense = True
    sampled = True
    """Whether the blocks may come from fewer rows than the diagonal."""

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        return Dense.of(estimate.blocks, usable(estimate.diagonal + ridge), ridge, self.sampled)

    def blank(self, factorised: bool) -> Preconditioner:
        return self.dense_blank(factorised)

    def matrix(self, estimate: Estimate) -> jax.Array:
        outputs = jnp.eye(len(estimate.blocks), dtype=self.problem.dtype)
        spread = estimate.blocks.transpose(1, 0, 2)[..., None] * outputs[None, :, None, :]
        return spread.reshape(self.problem.size, -1)


def _has_factors(node: Any) -> bool:
    return isinstance(node, Dense | LowRank)


def _factorised(node: Any) -> Any:
    return node.factorised() if _has_factors(node) else node
