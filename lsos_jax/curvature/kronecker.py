"""An estimate M of the Hessian with one Kronecker product for each layer of the parameters.

It is made from sketches: vectors G for which the sum of G G' estimates the Hessian. Each layer is
read as a matrix, and the sums of G G' and of G'G over its sketches are its two factors, as in
Shampoo (Gupta et al. 2018). M is diagonal in their eigenvectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lsos_jax._core.numerics import dot, finite_or, ratio, sum_rows
from lsos_jax._core.trees import Scalar
from lsos_jax.curvature.basis import Basis, eigenvectors, factor_of
from lsos_jax.curvature.estimate import Damping, excess, geometric_mean, usable
from lsos_jax.curvature.layers import Layer

_SHRINKAGE = 1e-3
"""The share of its diagonal that is added to M, for the directions that the sketches missed."""
_LEAST, _MOST = 1e-6, 1e3
"""A row or column whose curvature is outside these multiples of the typical one is put in other
units. The others keep theirs, in which the penalty is a multiple of I in any basis."""


class Factors(NamedTuple):
    """M for one layer."""

    units: jax.Array
    basis: Basis
    values: jax.Array

    @classmethod
    def of(
        cls,
        layer: Layer,
        sketches: jax.Array,
        squares: jax.Array,
        base: jax.Array,
        sizes: jax.Array,
    ) -> "Factors":
        """From sketches, the sum of their squares, and a diagonal `base` that is added to them.

        `sizes` is M's diagonal over its typical entry.
        """
        by_row = excess(jnp.mean(sizes, axis=1, keepdims=True), _LEAST, _MOST)
        if min(layer.shape) > 1:
            by_row *= excess(sum_rows(sizes / by_row)[None] / len(sizes), _LEAST, _MOST)
        units = jnp.broadcast_to(jnp.sqrt(by_row), layer.shape)
        sketches, squares, base = sketches / units[None], squares / by_row, base / by_row
        left, right = None, None
        row_sums, column_sums = jnp.sum(squares, axis=1), sum_rows(squares)
        if layer.rotates[0]:
            left, row_sums, base = _rotated(sketches.mT, base.T)
            base = base.T
        if layer.rotates[1]:
            right, column_sums, base = _rotated(sketches, base)
        if any(layer.rotates):
            squares = jnp.outer(row_sums, ratio(column_sums, jnp.sum(column_sums)))
        return cls(units, Basis(left, right), usable(squares + base))

    def solve(self, v: jax.Array, shift: Scalar) -> jax.Array:
        v = self.basis.into(v / self.units)
        return (self.basis.back(v / (self.values + shift)) / self.units).ravel()


class Kronecker(NamedTuple):
    diagonal: jax.Array
    layers: tuple[Factors, ...]
    mean: jax.Array
    """The mean eigenvalue, in the layers' units."""

    @classmethod
    def of(
        cls,
        layers: tuple[Layer, ...],
        sketches: jax.Array,
        ridge: jax.Array,
        rescale: jax.Array | bool = True,
    ) -> "Kronecker":
        """Without `rescale`, all entries keep their units, and damping restrains the flat ones."""
        squares = finite_or(sum_rows(sketches**2), 0)
        known = squares + ridge > 0
        typical = geometric_mean(squares + ridge)
        base = jnp.where(known, ridge + _SHRINKAGE * squares, typical)
        sizes = jnp.where(rescale, (squares + base) / typical, 1)
        pieces = (_split(layers, a) for a in (sketches, squares, base, sizes))
        found = tuple(map(Factors.of, layers, *pieces))
        mean = sum(jnp.sum(factors.values) for factors in found) / len(squares)
        return cls(usable(squares + base), found, jnp.asarray(mean))

    @classmethod
    def blank(cls, layers: tuple[Layer, ...], dtype: DTypeLike) -> "Kronecker":
        def factors(layer: Layer) -> Factors:
            ones = jnp.ones(layer.shape, dtype)
            return Factors(ones, Basis.blank(layer, dtype), ones)

        diagonal = jnp.zeros(sum(layer.size for layer in layers), dtype)
        return cls(diagonal, tuple(map(factors, layers)), jnp.zeros((), dtype))

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "Kronecker":
        return self

    def solve(self, v: jax.Array, damping: Damping = None) -> jax.Array:
        pieces = zip(self.layers, _split([a.units for a in self.layers], v), strict=True)
        shift = 0.0 if damping is None else damping * self.mean
        return jnp.concatenate([factors.solve(piece, shift) for factors, piece in pieces])


def _rotated(sketches: jax.Array, base: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The eigenvectors of the last axis's factor; and in them, that factor and the diagonal."""
    factor = factor_of(sketches)
    vectors = eigenvectors(factor + jnp.diag(finite_or(sum_rows(base), 0)))
    values = jnp.maximum(sum_rows(vectors * dot(factor, vectors)), 0)
    return vectors, values, dot(base, vectors**2)


def _split(layers: Sequence[Layer | jax.Array], vectors: jax.Array) -> list[jax.Array]:
    """The last axis as one matrix for each layer."""
    ends = np.cumsum([layer.size for layer in layers])[:-1]
    pieces = zip(layers, jnp.split(vectors, ends, axis=-1), strict=True)
    return [piece.reshape(*vectors.shape[:-1], *layer.shape) for layer, piece in pieces]
