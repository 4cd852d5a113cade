"""Looking for negative curvature before a nonconvex problem passes the stopping test.

On a saddle, g may have no part along the way down. So the probe runs conjugate gradients from a
random vector. It includes the entries that lie on a bound without being pressed to it: a b in the
corner a = b = 0 has no slope, and falls only if both leave.
"""

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, epsilon, ratio
from lsos_jax._core.random import noise_like
from lsos_jax.curvature.preconditioner import LinearMap, usable
from lsos_jax.parts.conjugate_gradients import Iterate
from lsos_jax.solvers.stopping import StoppingTest

_DEPTH = 1e-3
"""The decrease for which a step off a saddle aims, beside the objective's scale."""


class Probe:
    """The search at one point.

    Attributes:
        start: the right side of its solve.
    """

    def __init__(self, test: StoppingTest) -> None:
        penalty, x = test.problem.penalty, test.point.x
        self._test, self._diagonal = test, usable(test.curvature.diagonal)
        self._inward: jax.Array | None = None
        noise = noise_like(jnp.uint32(1), x)
        signs = test.on_free(noise)
        if penalty.bounded and test.free is not None:
            unpressed = jnp.abs(test.point.grad) <= test.aim.offset * test.curvature.grad_sizes
            loose = unpressed & ~test.free & (penalty.l1 == 0) & (penalty.lower < penalty.upper)
            self._inward = jnp.where(loose, jnp.where(x <= penalty.lower, 1, -1), 0 * x)
            # D comes from just inside the bounds. Where it is that small, it says nothing of units.
            unknown = loose & (self._diagonal < jnp.finfo(x.dtype).tiny ** 0.5)
            self._diagonal = jnp.where(unknown, 1, self._diagonal)
            signs -= self._inward * jnp.abs(noise)
        self.start = signs * jnp.sqrt(epsilon(x) ** 0.5 * self._diagonal)

    def widened(
        self, moving: jax.Array, precondition: LinearMap, probing: jax.Array | bool
    ) -> tuple[jax.Array, LinearMap]:
        """The entries of a solve and its preconditioner. A probe includes those on bounds."""
        if self._inward is None:
            return moving, precondition
        more = probing & (self._inward != 0)
        return moving | more, lambda v: jnp.where(more, v / self._diagonal, precondition(v))

    def escape(self, end: Iterate) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Whether the point may be a saddle; whether it surely is; and a step off it.

        It may be a minimum after all if it has no curvature, only slight negative curvature, or
        negative curvature that leads out of the bounds. Only the line search can tell.
        """
        test, search = self._test, end.search
        none = jnp.maximum(jnp.abs(end.curvature), end.largest_curvature) < epsilon(search) ** 2
        is_saddle = none | (end.curvature < -test.aim.offset * end.largest_curvature)
        is_certain = end.curvature < -jnp.maximum(end.largest_curvature, 1)
        curvature = jnp.where(none, _DEPTH, jnp.abs(end.curvature)) * end.search_square
        length = jnp.sqrt(ratio(_DEPTH * test.point.scale, curvature))
        rise = dot(test.grad, search)
        if self._inward is not None:
            inward = dot(self._inward * jnp.sqrt(self._diagonal), search)
            rise = jnp.where(inward != 0, -inward, rise)
            is_certain &= inward == 0
        return (
            is_saddle,
            is_certain,
            jnp.where(is_saddle, jnp.where(rise > 0, -length, length) * search, 0),
        )
