"""The eigenvectors of a Kronecker product, as a change of basis for one layer's matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from lsos_jax._core.control import one_at_a_time
from lsos_jax._core.numerics import dot, finite_or, times
from lsos_jax.curvature.layers import Layer


class Basis(NamedTuple):
    """A side that is None keeps its axes."""

    left: jax.Array | None
    right: jax.Array | None

    @classmethod
    def blank(cls, layer: Layer, dtype: DTypeLike) -> "Basis":
        sides = zip(layer.shape, layer.rotates, strict=True)
        return cls(*(jnp.zeros((n, n), dtype) if dense else None for n, dense in sides))

    def into(self, matrix: jax.Array) -> jax.Array:
        matrix = matrix if self.left is None else times(self.left.T, matrix)
        return matrix if self.right is None else dot(matrix, self.right)

    def back(self, matrix: jax.Array) -> jax.Array:
        matrix = matrix if self.right is None else dot(matrix, self.right.T)
        return matrix if self.left is None else times(self.left, matrix)


def factor_of(sketches: jax.Array) -> jax.Array:
    """The sum of G'G over the matrices G in the last two axes."""
    rows = sketches.reshape(-1, sketches.shape[-1])
    return finite_or(dot(rows.T, rows), 0)


def eigenvectors(factor: jax.Array) -> jax.Array:
    return one_at_a_time(lambda: jnp.linalg.eigh(factor, symmetrize_input=False)[1])
