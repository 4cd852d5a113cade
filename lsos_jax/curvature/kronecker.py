"""A preconditioner M with one Kronecker product for each layer of the parameters.

It is made from sketches: vectors G for which the sum of G G' estimates the Hessian. Each layer is
read as a matrix, and the sums of G G' and of G'G over its sketches are its two factors, as in
Shampoo (Gupta et al. 2018). M is diagonal in their eigenvectors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from lsos_jax._core.control import map_stacks
from lsos_jax._core.numerics import dot, finite_or, ratio, sum_rows
from lsos_jax._core.trees import Scalar, pytree, static
from lsos_jax.curvature.basis import Basis, eigenvectors, factor_of
from lsos_jax.curvature.layers import Group, Layer
from lsos_jax.curvature.preconditioner import LinearMap, excess, geometric_mean, usable

_SHRINKAGE = 1e-3
"""The fraction of its diagonal that is added to M, for the directions that the sketches missed."""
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
        return self.basis.back(v / (self.values + shift)) / self.units


@pytree
class Kronecker:
    factors: tuple[Factors, ...]
    """For each group, those of its layers as a stack."""
    mean: jax.Array
    """The mean eigenvalue, in the layers' units."""
    groups: tuple[Group, ...] = static()

    @classmethod
    def of(
        cls,
        groups: tuple[Group, ...],
        sketches: jax.Array,
        squares: jax.Array,
        ridge: jax.Array,
        rescale: jax.Array | bool = True,
    ) -> "Kronecker":
        """`squares` is the sum of the sketches' squares.

        Without `rescale`, all entries keep their units, and damping restrains the flat ones.
        """
        known = squares + ridge > 0
        typical = geometric_mean(squares + ridge)
        base = jnp.where(known, ridge + _SHRINKAGE * squares, typical)
        sizes = jnp.where(rescale, (squares + base) / typical, 1)
        found = tuple(
            map_stacks(
                functools.partial(Factors.of, group.layer),
                *(_stack(group, a) for a in (sketches, squares, base, sizes)),
            )
            for group in groups
        )
        mean = sum(jnp.sum(factors.values) for factors in found) / len(squares)
        return cls(found, jnp.asarray(mean), groups)

    @classmethod
    def blank(cls, groups: tuple[Group, ...], dtype: DTypeLike) -> "Kronecker":
        def factors(group: Group) -> Factors:
            zeros = jnp.zeros(group.layer.shape, dtype)
            one = Factors(zeros, Basis.blank(group.layer, dtype), zeros)
            return jax.tree.map(lambda a: jnp.zeros((group.shape[0], *a.shape), dtype), one)

        return cls(tuple(map(factors, groups)), jnp.zeros((), dtype), groups)

    def inverse(self, damping: jax.Array | None, free: jax.Array | None) -> LinearMap:
        shift = 0.0 if damping is None else damping * self.mean

        def solve(v: jax.Array) -> jax.Array:
            pieces: dict[tuple[int, int], jax.Array] = {}
            for group, factors in zip(self.groups, self.factors, strict=True):
                solved = map_stacks(lambda a, v: a.solve(v, shift), factors, _stack(group, v))
                lengths = [stop - start for start, stop in group.spans]
                pieces |= zip(group.spans, lax.split(solved.ravel(), lengths), strict=True)
            return jnp.concatenate([pieces[span] for span in sorted(pieces)])

        return solve


def _rotated(sketches: jax.Array, base: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The eigenvectors of the last axis's factor; and in them, that factor and the diagonal."""
    factor = factor_of(sketches)
    vectors = eigenvectors(factor + jnp.diag(finite_or(sum_rows(base), 0)))
    values = jnp.maximum(sum_rows(vectors * dot(factor, vectors)), 0)
    return vectors, values, dot(base, vectors**2)


def _stack(group: Group, vectors: jax.Array) -> jax.Array:
    """The group's part of the last axis as matrices, with a first axis for its layers."""
    own = jnp.concatenate([vectors[..., start:stop] for start, stop in group.spans], axis=-1)
    return jnp.moveaxis(own.reshape(*vectors.shape[:-1], *group.shape), -3, 0)
