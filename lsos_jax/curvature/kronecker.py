"""An estimate M of the Hessian with one Kronecker product for each leaf of the parameters.

It is made from sketches: vectors G for which the sum of G G' estimates the Hessian. Each leaf is
read as a matrix. The sums of G G' and of G'G over its sketches are its two factors. In their
eigenvectors M is diagonal, with the summed squares of the rotated sketches as its entries (EKFAC,
George et al. 2018).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lsos_jax._core.control import lane_by_lane
from lsos_jax._core.numerics import dot, finite_or, positive_or_one, sum_rows, times
from lsos_jax._core.trees import Scalar
from lsos_jax.curvature.estimate import Damping, usable
from lsos_jax.curvature.layers import Layer

_SHRINKAGE = 1e-3
"""The share of its diagonal that is added to M, for the directions that the sketches missed."""
_LEAST, _MOST = 1e-6, 1e3
"""A row or column whose curvature is outside these multiples of the typical one is put in other
units. The others keep theirs, in which the penalty is a multiple of I in any basis."""


class Factors(NamedTuple):
    """M for one leaf. A side without eigenvectors stays diagonal."""

    units: jax.Array
    left: jax.Array | None
    right: jax.Array | None
    values: jax.Array

    @classmethod
    def of(cls, layer: Layer, sketches: jax.Array, base: jax.Array, sizes: jax.Array) -> "Factors":
        """From sketches and a diagonal `base`. `sizes` is M's diagonal over its typical entry."""
        by_row = _excess(jnp.mean(sizes, axis=1, keepdims=True))
        units = jnp.sqrt(by_row)
        if min(layer.shape) > 1:
            units *= jnp.sqrt(_excess(sum_rows(sizes / by_row)[None] / len(sizes)))
        units = jnp.broadcast_to(units, layer.shape)
        sketches, base, left, right = sketches / units[None], base / units / units, None, None
        if layer.rotates[0]:
            left, sketches, base = _rotated(sketches.mT, base.T)
            sketches, base = sketches.mT, base.T
        if layer.rotates[1]:
            right, sketches, base = _rotated(sketches, base)
        return cls(units, left, right, usable(sum_rows(sketches**2) + base))

    def solve(self, v: jax.Array, shift: Scalar) -> jax.Array:
        v = v.reshape(self.units.shape) / self.units
        v = v if self.left is None else times(self.left.T, v)
        v = v if self.right is None else dot(v, self.right)
        v = v / (self.values + shift)
        v = v if self.right is None else dot(v, self.right.T)
        v = v if self.left is None else times(self.left, v)
        return (v / self.units).ravel()


class Kronecker(NamedTuple):
    diagonal: jax.Array
    leaves: tuple[Factors, ...]
    mean: jax.Array
    """The mean eigenvalue, in the leaves' units."""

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
        typical = _geometric_mean(squares + ridge)
        base = jnp.where(known, ridge + _SHRINKAGE * squares, typical)
        sizes = jnp.where(rescale, (squares + base) / typical, 1)
        pieces = (_split(layers, a) for a in (sketches, base, sizes))
        leaves = tuple(map(Factors.of, layers, *pieces))
        mean = sum(jnp.sum(leaf.values) for leaf in leaves) / len(squares)
        return cls(usable(squares + base), leaves, jnp.asarray(mean))

    @classmethod
    def blank(cls, layers: tuple[Layer, ...], dtype: DTypeLike) -> "Kronecker":
        def leaf(layer: Layer) -> Factors:
            sides = zip(layer.shape, layer.rotates, strict=True)
            left, right = (jnp.zeros((n, n), dtype) if dense else None for n, dense in sides)
            return Factors(jnp.ones(layer.shape, dtype), left, right, jnp.ones(layer.shape, dtype))

        diagonal = jnp.zeros(sum(layer.size for layer in layers), dtype)
        return cls(diagonal, tuple(map(leaf, layers)), jnp.zeros((), dtype))

    def factorised(self, free: jax.Array | None = None, shift: Scalar = 0) -> "Kronecker":
        return self

    def solve(self, v: jax.Array, damping: Damping = None) -> jax.Array:
        ends = np.cumsum([leaf.units.size for leaf in self.leaves])[:-1]
        pieces = zip(self.leaves, jnp.split(v, ends), strict=True)
        shift = 0.0 if damping is None else damping * self.mean
        return jnp.concatenate([leaf.solve(piece, shift) for leaf, piece in pieces])


def _rotated(sketches: jax.Array, base: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The eigenvectors of the last axis's factor; and in them, the sketches and the diagonal."""
    rows = sketches.reshape(-1, sketches.shape[-1])
    factor = finite_or(dot(rows.T, rows) + jnp.diag(sum_rows(base)), 0)
    vectors = lane_by_lane(lambda: jnp.linalg.eigh(factor, symmetrize_input=False)[1])
    return vectors, dot(rows, vectors).reshape(sketches.shape), dot(base, vectors**2)


def _split(layers: tuple[Layer, ...], vectors: jax.Array) -> list[jax.Array]:
    """The last axis as one matrix for each leaf."""
    ends = np.cumsum([layer.size for layer in layers])[:-1]
    pieces = zip(layers, jnp.split(vectors, ends, axis=-1), strict=True)
    return [piece.reshape(*vectors.shape[:-1], *layer.shape) for layer, piece in pieces]


def _excess(sizes: jax.Array) -> jax.Array:
    return usable(sizes / jnp.clip(sizes, _LEAST, _MOST))


def _geometric_mean(values: jax.Array) -> jax.Array:
    """That of the positive ones, or one."""
    count = jnp.sum(values > 0, dtype=values.dtype)
    return jnp.exp(jnp.sum(jnp.log(positive_or_one(values))) / positive_or_one(count))
