"""Directions that one row or cluster alone determines: those in which its leverage is one.

A fit sets that cluster's score to zero there, so the sandwich sees none of its noise.

Split the clusters in two, with the Hessians A and B in a basis where A + B = I. In such a direction
one half has all of the curvature, so that (A - B)^2 leaves it unchanged. The bits of the clusters'
numbers give splits that part every pair, and only such a direction passes them all. For most data
the first split leaves none, and no matrix is ever formed for a single cluster.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.numerics import dot
from lsos_jax._core.trees import PyTree
from lsos_jax._core.vectors import total
from lsos_jax.objectives.problem import Problem
from lsos_jax.running.covariance.identified import loss_hessian_times
from lsos_jax.running.covariance.sandwich import Table

_OTHERS = 0.01
"""A cluster is alone if the others have less than this part of its curvature: the sandwich is then
ten times too small. A penalty counts by this factor, and so must outweigh the cluster."""


def half_hessian(
    problem: Problem,
    x: jax.Array,
    basis: jax.Array,
    clusters: PyTree,
    counts_rows: bool,
    bits: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """T'HT of the clusters whose numbers have none of these `bits`; and the count of all.

    If a weight `counts_rows`, a row that stands for several has half of them in each half.
    """
    count = 1 + jnp.max(jnp.array([-1, *map(jnp.max, jax.tree.leaves(clusters))], jnp.int32))
    images = []
    for table in Table.all_of(problem, clusters):
        term = table.term
        if table.clusters is None:
            numbers, count = count + table.row_numbers, count + term.problem.total_rows
        else:
            numbers = table.own_clusters
        several = (term.problem.given_weights > 1) & (counts_rows and table.clusters is None)
        factors = jnp.where(several & (bits > 0), 1 / 2, numbers & bits == 0).astype(x.dtype)
        half = term.problem.reweighted(factors)
        images.append(term.weigh(loss_hessian_times(half, False, x, basis)))
    return dot(total(images).T, basis), count


def lone_directions(half: Callable[[np.int32], tuple[jax.Array, jax.Array]]) -> np.ndarray:
    """As columns, in the basis of `half(bits)`. The whole Hessian is the identity there."""

    def symmetric(matrix: jax.Array) -> np.ndarray:
        own = np.nan_to_num(np.asarray(matrix, float), posinf=0, neginf=0)
        return (own + own.T) / 2

    everything, count = half(np.int32(0))
    values, vectors = np.linalg.eigh(rows := symmetric(everything))
    basis = vectors / np.sqrt(np.abs(values) + _OTHERS * np.abs(1 - values))
    num_splits, identity = max(int(count) - 1, 1).bit_length(), np.eye(len(rows))
    changes, limit = np.zeros_like(rows), num_splits * (2 * _OTHERS) ** 2
    for bit in range(num_splits):
        difference = basis.T @ (2 * symmetric(half(np.int32(1 << bit))[0]) - rows) @ basis
        changes += np.linalg.matrix_power(identity - difference @ difference, 2)
        if np.linalg.eigvalsh(changes)[0] > limit:
            return basis[:, :0]
    values, vectors = np.linalg.eigh(changes)
    return basis @ vectors[:, values <= limit]
