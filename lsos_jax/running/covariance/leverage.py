"""The part of a variance that the sandwich cannot see, since a fit shrinks its own residuals.

Take a basis where H = I, let A_c be the Hessian of row or cluster c, and P that of the penalty. If
each score varies in proportion to its A_c, an entry with the unit direction e has the variance
sum_c e'A_c e, and on average the sandwich misses

    sum_c e'A_c (I + P) A_c e.

For least squares without a penalty, that weights each row's part with its leverage.

No matrix is formed for a single cluster. With random signs, M = sum_c +-A_c has
E[M X M] = sum_c A_c X A_c, so one Hessian of half the clusters gives an estimate. What a lone
cluster determines is missed in every such split, and what two share only in some. The bits of the
clusters' numbers give splits that separate every pair, and an entry is suspect until one of them
clears it. For most data the first clears all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import repeat
from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import dot, finite_or, ratio
from lsos_jax._core.random import mix
from lsos_jax._core.vectors import total
from lsos_jax.running.covariance.identified import MOST_HIDDEN, loss_hessian_times
from lsos_jax.running.covariance.sandwich import Sandwich, Table

_MOST_MISSED = 1 / 2
"""Beyond this fraction of the variance, an error is below 0.7 of the right one. Clusters get the
stricter `MOST_HIDDEN`, since a large one varies more than in proportion to its rows."""
_IMPOSSIBLE = 2
"""Convex rows miss at most all of the variance. Twice that comes from a curved parametrisation,
whose terms cancel only in the sum of all rows, and says nothing about leverage."""
_FEWEST_SPLITS = 12
"""In a small sample the estimates scatter widely. Random splits then follow those by bits."""


class Halves(NamedTuple):
    images: jax.Array
    """The Hessian of some rows, times the columns."""
    curvatures: jax.Array
    """For each table, those rows' curvature along each column."""


class Leverage:
    """How the rows share the curvature along `columns`, which are those of H^-1 with c'Hc = 1.

    Attributes:
        unread: the entries that no row's Hessian involves.
    """

    def __init__(self, sandwich: Sandwich, columns: jax.Array) -> None:
        self._sandwich = sandwich
        self._half = apart(lambda split: _half(sandwich, columns, split))
        self._all = self._half(jnp.int32(-1))
        self.unread = jnp.all(self._all.images == 0, axis=1)

    def is_high(self, suspects: jax.Array, factor: jax.Array, penalty: jax.Array) -> jax.Array:
        """The `suspects` whose variance is mostly missed. H^-1 = K K' and P = K'H_penalty K."""
        variances = jnp.sum(self._all.curvatures, axis=0)
        count = jnp.maximum(_numbers(self._sandwich)[1], _FEWEST_SPLITS)
        most = MOST_HIDDEN if self._sandwich.clustered else _MOST_MISSED

        def try_split(
            carry: tuple[jax.Array, jax.Array],
        ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            split, left = carry
            signed = dot(factor.T, 2 * self._half(split).images - self._all.images)
            missed = ratio(jnp.sum(signed * (signed + dot(penalty, signed)), axis=0), variances)
            left &= (missed > most) & (missed < _IMPOSSIBLE)
            return (split + 1, left), jnp.any(left) & (split + 1 < count)

        return repeat(try_split, (jnp.int32(0), suspects))[1]

    def shares_of_single_tables(self) -> dict[str, jax.Array]:
        """For each table, its part of each variance if it has one row or cluster, or else zero.

        That one cannot differ from the table's mean, so all of its noise is missed. A table's noise
        is taken as its curvature times the weight of one of its rows or clusters.
        """
        tables = self._sandwich.tables
        counts = jnp.stack([self._sandwich.count(table) for table in tables])
        weights = jnp.stack(
            [t.term.weigh(ratio(1, n)) for t, n in zip(tables, counts, strict=True)]
        )
        noises = ratio(weights, jnp.max(weights))[:, None] * jnp.abs(self._all.curvatures)
        shares = jnp.where(counts[:, None] == 1, ratio(noises, jnp.sum(noises, axis=0)[None]), 0)
        return {table.term.name: share for table, share in zip(tables, shares, strict=True)}


def _half(sandwich: Sandwich, columns: jax.Array, split: jax.Array) -> Halves:
    """The rows on one side of a split, or all if its number is negative."""
    numbers, bits = _numbers(sandwich)

    def images(table: Table, own: jax.Array) -> jax.Array:
        problem = table.term.problem
        sides = jnp.where(
            split < bits, own >> jnp.maximum(split, 0), mix(split, own).view(own.dtype)
        )
        factors = (sides & 1).astype(columns.dtype)
        if sandwich.counts_rows and table.clusters is None:  # several rows are on both sides
            factors = jnp.where(problem.given_weights > 1, 1 / 2, factors)
        half = problem.reweighted(jnp.where(split < 0, 1, factors))
        return table.term.weigh(finite_or(loss_hessian_times(half, False, sandwich.x, columns), 0))

    each = list(map(images, sandwich.tables, numbers))
    return Halves(total(each), jnp.stack([jnp.sum(columns * own, axis=0) for own in each]))


def _numbers(sandwich: Sandwich) -> tuple[list[jax.Array], jax.Array]:
    """For each table, the number of each row's cluster; and the bits that all of them need.

    An independent row is a cluster of its own.
    """
    labels = (jnp.max(table.clusters) for table in sandwich.tables if table.clusters is not None)
    numbers, count = [], 1 + jnp.max(jnp.array([-1, *labels], jnp.int32))
    for table in sandwich.tables:
        if table.clusters is None:
            numbers.append(count + table.row_numbers)
            count += table.term.problem.total_rows
        else:
            numbers.append(table.own_clusters)
    return numbers, 32 - lax.clz(count - 1)
