"""The Kronecker estimate as a running mean, for a method that sees one gradient at a time.

The sketches are differences of consecutive gradients, whose covariance stands for the Hessian. The
factors give the basis, and the sketches' mean squares in that basis give the eigenvalues, as in
SOAP (Vyas et al. 2024). It has a shape and no size: each sketch counts with length one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import when
from lsos_jax._core.numerics import positive_or_one
from lsos_jax._core.vectors import Vector, zero_of, zeros_like
from lsos_jax.curvature.basis import Basis, eigenvectors, factor_of
from lsos_jax.curvature.layout import SHORTEST_INTERVAL, Layout
from lsos_jax.parts.pairs import unit

_TIE = 1e-3
"""Few sketches leave equal eigenvalues, whose vectors rounding alone would choose. A ramp on the
diagonal, up to this share of the mean, chooses them instead."""
_RECENT, _MEMORY = 0.25, 100
"""The mean covers about this share of the steps so far, and at most this many."""
_KNEE, _LOW_KNEE, _FLOOR = 1.0, 0.01, 1e-5
"""In units of the mean eigenvalue. Above the knee an eigenvalue is inverted, as by Newton. Below it
only its root is, as by Adam, since a small estimate is often too small. The knee is low in a layer
whose axes all have factors."""


class RunningKronecker(NamedTuple):
    seen: jax.Array
    """The sketches so far."""
    factors: tuple[Basis, ...]
    """For each layer, the matrices whose eigenvectors become its basis."""
    bases: tuple[Basis, ...]
    squares: Vector

    @classmethod
    def empty(cls, x: Vector) -> "RunningKronecker":
        blank = tuple(Basis.blank(layer, zero_of(x).dtype) for layer in Layout(x).layers)
        return cls(jnp.int32(0), blank, blank, zeros_like(x))

    def observed(self, sketch: Vector) -> "RunningKronecker":
        layout, (sketch, size), seen = Layout(sketch), unit(sketch), self.seen + 1
        weight = 1 / jnp.minimum(1 + _RECENT * self.seen.astype(size.dtype), _MEMORY)

        def mean(old: jax.Array, new: jax.Array) -> jax.Array:
            return old + weight * (new - old)

        def with_sketch(old: Basis, matrix: jax.Array) -> Basis:
            sides = zip(old, (matrix.T, matrix), strict=True)
            return Basis(*(None if a is None else mean(a, factor_of(b)) for a, b in sides))

        def basis_of(factor: jax.Array) -> jax.Array:
            ramp = jnp.arange(len(factor), dtype=size.dtype) / len(factor) ** 2
            return eigenvectors(factor + jnp.diag(ramp) * jnp.trace(factor) * _TIE * _doubt(seen, size))

        matrices = layout.matrices(sketch)
        counts = (seen % layout.stride == 0) | (seen < SHORTEST_INTERVAL)
        factors = when(counts, lambda old: tuple(map(with_sketch, old, matrices)), self.factors)
        due = (seen % layout.interval == 0) | (seen & (seen - 1) == 0)  # and at powers of two
        bases = when(due, lambda _: jax.tree.map(basis_of, factors), self.bases)
        rotated = layout.vector(list(map(Basis.into, bases, matrices)))
        return RunningKronecker(seen, factors, bases, self.squares.map(mean, rotated * rotated))

    def solve(self, v: Vector) -> Vector:
        layout, doubt = Layout(v), _doubt(self.seen, zero_of(v))

        def solved(basis: Basis, squares: jax.Array, matrix: jax.Array) -> jax.Array:
            whole = all(a is not None or n == 1 for a, n in zip(basis, matrix.shape, strict=True))
            values, knee = layout.size * squares + doubt, _LOW_KNEE if whole else _KNEE
            return basis.back(basis.into(matrix) * lax.rsqrt((values + _FLOOR) * (values + knee)))

        pieces = self.bases, layout.matrices(self.squares), layout.matrices(v)
        return layout.vector(list(map(solved, *pieces)))


def _doubt(seen: jax.Array, like: jax.Array) -> jax.Array:
    """The weight of the identity, beside an estimate from so few sketches."""
    return 1 / positive_or_one(seen.astype(like.dtype)) ** 2
