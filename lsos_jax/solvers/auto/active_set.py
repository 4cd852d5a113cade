"""Steps under bounds and l1: which entries move, and within which box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot
from lsos_jax._core.trees import select
from lsos_jax.curvature.dense import Dense
from lsos_jax.curvature.preconditioner import Preconditioner, restricted
from lsos_jax.objectives.penalty import FlatPenalty
from lsos_jax.objectives.problem import Point

_GRADIENT_STEP = 0.25
"""Newton's step on a diagonal M is too long where entries are correlated."""
_MOST_STEPS, _LENGTHS = 100, 24
"""On the model: the steps, and the halvings that each tries."""
_SETTLED = 1e-6
"""They end with one that adds no more than this fraction to the decrease."""


class Face(NamedTuple):
    """The box around x in which the objective is smooth, and how to move in it."""

    lower: jax.Array
    upper: jax.Array
    free: jax.Array
    """The entries on which M acts."""
    steepest: jax.Array
    """The scaled gradient step, for the others."""

    @classmethod
    def at(
        cls,
        penalty: FlatPenalty,
        x: jax.Array,
        subgradient: jax.Array,
        diagonal: jax.Array,
        dense: bool,
        frees_all: jax.Array | bool = False,
    ) -> "Face":
        """An entry that a gradient step takes to the edge is not free (Bertsekas's two metrics).

        A dense M would move all the entries that it releases, although few stay released. So it
        releases only those steeper than all inactive ones (Dostal's proportioning). The stopping
        test needs all that can move, and asks for `frees_all`.
        """
        if dense:
            waits = _too_gentle(penalty.active(x), subgradient**2 / diagonal)
            subgradient = jnp.where(waits & ~jnp.asarray(frees_all), 0, subgradient)
        lower, upper = penalty.face(x, subgradient)
        steepest = -(1 if dense else _GRADIENT_STEP) * subgradient / diagonal
        inside = (lower < x + steepest) & (x + steepest < upper)
        return cls(lower, upper, (lower < upper) & (inside | frees_all), steepest)

    def widened(self, penalty: FlatPenalty, wanted: jax.Array) -> "Face":
        """With room for the entries that stay on a bound, if that is `wanted`."""
        widens = wanted & (penalty.l1 == 0)
        return self._replace(
            lower=jnp.where(widens, penalty.lower, self.lower),
            upper=jnp.where(widens, penalty.upper, self.upper),
        )

    def completed(self, direction: jax.Array) -> jax.Array:
        return jnp.where(self.free, direction, self.steepest)

    def project(self, x: jax.Array) -> jax.Array:
        return jnp.clip(x, self.lower, self.upper)


def proximal_step(
    penalty: FlatPenalty,
    point: Point,
    matrix: Preconditioner,
    damping: jax.Array | None,
    otherwise: tuple[jax.Array, Face],
    wanted: jax.Array,
) -> tuple[jax.Array, Face]:
    """Where a pass is dear, let M's model find the active set. If that is new, go there.

    Returns a direction and its box, which `otherwise` are the given ones.
    """
    assert isinstance(matrix, Dense) and damping is not None
    x, (_, face) = point.x, otherwise
    target = _minimise_model(penalty, point, matrix, damping, wanted)
    is_new = (penalty.active(target) != penalty.active(x)) | (face.project(target) != target)
    wide = face._replace(lower=jnp.minimum(x, target), upper=jnp.maximum(x, target))
    return select(is_new.any(), (target - x, wide), otherwise)


def _minimise_model(
    penalty: FlatPenalty, point: Point, matrix: Dense, damping: jax.Array, wanted: jax.Array
) -> jax.Array:
    """The proximal Newton point: the minimiser of M's quadratic model with the bounds and l1.

    Each projected step takes a factorisation, but no pass over the rows.
    """
    x, lengths = point.x, 0.5 ** jnp.arange(_LENGTHS, dtype=point.x.dtype)

    def times(v: jax.Array) -> jax.Array:
        return matrix.times(v) + damping * matrix.diagonal * v

    def step(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        grad = point.grad + times(z - x)
        subgradient = penalty.least_subgradient(z, grad)
        face = Face.at(penalty, z, subgradient, matrix.diagonal, dense=True)
        inverse = restricted(matrix.inverse(damping, face.free), face.free)
        direction = face.completed(-inverse(subgradient))

        def trial(t: jax.Array) -> tuple[jax.Array, jax.Array]:
            end = face.project(z + t * direction)
            return end, dot(subgradient + times(end - z) / 2, end - z)

        ends, rises = jax.vmap(trial)(lengths)
        best = jnp.argmin(rises)
        return jnp.where(rises[best] < 0, ends[best], z), -rises[best]

    def until_settled(carry: Any) -> tuple[Any, jax.Array]:
        z, total, count = carry
        z, decrease = step(z)
        again = (decrease > _SETTLED * total) & (count < _MOST_STEPS)
        return (z, total + decrease, count + 1), again

    return repeat(until_settled, (x, jnp.zeros_like(point.value), jnp.int32(1)), wanted)[0]


def _too_gentle(active: jax.Array, slopes: jax.Array) -> jax.Array:
    return active & (slopes < jnp.max(jnp.where(active, 0, slopes)))
