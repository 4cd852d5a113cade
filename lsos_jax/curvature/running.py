"""The Kronecker estimate as a running mean, for a method that sees one gradient at a time.

The sketches are differences of consecutive gradients, whose covariance stands for the Hessian. The
factors give the basis, and the sketches' mean squares in that basis give the eigenvalues, as in
SOAP (Vyas et al. 2024). It has a shape and no size: each sketch counts with length one.

The caller works in that basis, where the estimate is diagonal, and so changes basis twice a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import when
from lsos_jax._core.numerics import dot, positive_or_one
from lsos_jax._core.trees import PyTree
from lsos_jax._core.vectors import Vector, zero_of, zeros_like
from lsos_jax.curvature.basis import Basis, eigenvectors, factor_of
from lsos_jax.curvature.layers import Layer
from lsos_jax.curvature.layout import SHORTEST_INTERVAL, RunningLayers
from lsos_jax.parts.pairs import unit

_TIE = 1e-3
"""Few sketches leave equal eigenvalues, whose vectors rounding alone would choose. A ramp on the
diagonal, up to this fraction of the mean, chooses them instead."""
_RECENT, _MEMORY = 0.25, 100
"""The mean covers about this fraction of the steps so far, and at most this many."""
_KNEE, _LOW_KNEE, _FLOOR = 1.0, 0.1, 1e-6
"""In units of the mean eigenvalue. Above the knee an eigenvalue is inverted, as by Newton. Below it
only its root is, as by Adam, since a small estimate is often too small. The knee is low in a layer
whose axes all have factors."""


class RunningKronecker(NamedTuple):
    seen: jax.Array
    """The sketches so far."""
    bases: tuple[Basis, ...]
    factors: tuple[Basis, ...]
    """For each layer, the matrices whose eigenvectors turn its basis into the next."""
    squares: Vector

    @classmethod
    def empty(cls, x: Vector) -> "RunningKronecker":
        blank = tuple(Basis.blank(layer, zero_of(x).dtype) for layer in RunningLayers(x).layers)
        identities = jax.tree.map(lambda a: jnp.eye(len(a), dtype=a.dtype), blank)
        return cls(jnp.int32(0), identities, blank, zeros_like(x))

    def into(self, v: Vector) -> Vector:
        return _by_layer(Basis.into, self.bases, v)

    def back(self, v: Vector) -> Vector:
        return _by_layer(Basis.back, self.bases, v)

    def solve(self, v: Vector) -> Vector:
        """Within the basis."""
        layout, doubt = RunningLayers(v), _doubt(self.seen, zero_of(v))

        def solved(entries: jax.Array, squares: jax.Array, layer: Layer) -> jax.Array:
            whole = all(dense or n == 1 for n, dense in zip(*layer, strict=True))
            values, knee = layout.size * squares + doubt, _LOW_KNEE if whole else _KNEE
            return entries * lax.rsqrt((values + _FLOOR) * (values + knee))

        return Vector(tuple(map(solved, v.leaves, self.squares.leaves, layout.layer_of_leaf)))

    def observed(self, sketch: Vector, kept: PyTree) -> tuple["RunningKronecker", PyTree]:
        """Take in a sketch within the basis. Vectors and stacks in `kept` follow a new basis."""
        layout, (sketch, size), seen = RunningLayers(sketch), unit(sketch), self.seen + 1
        weight = 1 / jnp.minimum(1 + _RECENT * self.seen.astype(size.dtype), _MEMORY)

        def mean(old: jax.Array, new: jax.Array) -> jax.Array:
            return old + weight * (new - old)

        def with_sketch(old: Basis, matrix: jax.Array) -> Basis:
            sides = zip(old, (matrix.T, matrix), strict=True)
            return Basis(*(None if a is None else mean(a, factor_of(b)) for a, b in sides))

        factors = when(
            (seen % layout.stride == 0) | (seen < SHORTEST_INTERVAL),
            lambda old: tuple(map(with_sketch, old, layout.matrices(sketch))),
            self.factors,
        )
        new, (sketch, kept) = when(
            (seen % layout.interval == 0) | (seen & (seen - 1) == 0),  # and at powers of two
            lambda both: both[0]._turned(both[1]),
            (self._replace(seen=seen, factors=factors), (sketch, kept)),
        )
        return new._replace(squares=new.squares.map(mean, sketch * sketch)), kept

    def _turned(self, kept: PyTree) -> tuple["RunningKronecker", PyTree]:
        """To the factors' eigenvectors. Those come in order, so the squares keep their places."""

        def turn_of(factor: jax.Array) -> jax.Array:
            ramp = _TIE * jnp.arange(len(factor), dtype=factor.dtype) / len(factor) ** 2
            return eigenvectors(
                factor + jnp.diag(ramp * jnp.trace(factor) * _doubt(self.seen, factor))
            )

        def follow(v: Vector) -> Vector:
            is_stack = v.leaves[0].ndim > self.squares.leaves[0].ndim
            return jax.vmap(follow)(v) if is_stack else _by_layer(Basis.into, turns, v)

        turns = jax.tree.map(turn_of, self.factors)
        return self._replace(
            bases=jax.tree.map(dot, self.bases, turns),
            factors=jax.tree.map(lambda a, turn: dot(turn.T, dot(a, turn)), self.factors, turns),
        ), jax.tree.map(follow, kept, is_leaf=lambda node: isinstance(node, Vector))


def _by_layer(change: Callable[..., jax.Array], bases: tuple[Basis, ...], v: Vector) -> Vector:
    layout = RunningLayers(v)
    return layout.vector(list(map(change, bases, layout.matrices(v))))


def _doubt(seen: jax.Array, like: jax.Array) -> jax.Array:
    """The weight of the identity, beside an estimate from so few sketches."""
    return 1 / positive_or_one(seen.astype(like.dtype)) ** 2
