"""B, the covariance of the mean gradient over samples, from the spread of rows or of clusters.

It is formed in a basis T, from the scores T' w_i (g_i - mean) / W, a block of rows at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div, sum_over
from lsos_jax._core.numerics import dot, positive_or_one, ratio, sum_rows, take
from lsos_jax._core.trees import PyTree
from lsos_jax._core.vectors import total
from lsos_jax.objectives.problem import PASS_ENTRIES, Problem
from lsos_jax.objectives.sample import Sample
from lsos_jax.objectives.sum_problem import Term, tables_of

T = TypeVar("T")


class Table(NamedTuple):
    """A term with rows. Each is a sample of its own, and a function does not vary."""

    term: Term
    clusters: jax.Array | None
    """For each row of the undivided data. None if the rows are independent."""

    @classmethod
    def all_of(cls, problem: Problem, clusters: PyTree) -> list["Table"]:
        """`clusters` has the numbers of the clusters, by term as the data has its rows."""
        leaves = jax.tree.leaves_with_path(clusters)
        by_name = {"/".join(part.key for part in path): numbers for path, numbers in leaves}
        tables = [cls(term, by_name.get(term.name)) for term in tables_of(problem)]
        for (name, own, _), numbers in tables:
            if numbers is not None and not own.shard and len(numbers) != own.num_rows:
                raise ValueError(
                    f"Mismatched lengths: {f'the term {name!r}' if name else 'the data'} has "
                    f"{own.num_rows} rows, but clusters has {len(numbers)} labels."
                )
        return tables

    @property
    def row_numbers(self) -> jax.Array:
        problem = self.term.problem
        return problem.row_numbers(jnp.arange(problem.num_rows, dtype=jnp.int32))

    @property
    def have_weight(self) -> jax.Array:
        return self.term.weigh(self.term.problem.weights(None)) > 0

    @property
    def own_clusters(self) -> jax.Array:
        """For each row of this device. Padding joins any cluster, as it has no weight."""
        assert self.clusters is not None
        return self.clusters.at[self.row_numbers].get(mode="clip")

    def has_all_labels(self) -> jax.Array:
        """How many sharded rows are padding shows only in the program."""
        assert self.clusters is not None
        return self.term.problem.sum_shards(jnp.sum(self.row_numbers >= 0)) == len(self.clusters)


class Scatter(NamedTuple):
    """A covariance matrix, in a form without squares that could underflow or overflow."""

    sizes: jax.Array
    """The roots of its diagonal."""
    correlation: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array, units: jax.Array) -> "Scatter":
        """That of `matrix * outer(units, units)`."""
        roots = jnp.sqrt(jnp.maximum(jnp.diagonal(matrix), 0))
        return cls(units * roots, ratio(ratio(matrix, roots[None]), roots[:, None]))

    def in_one_unit(self) -> tuple[jax.Array, jax.Array]:
        """The largest size, and the matrix over its square."""
        unit = positive_or_one(jnp.max(self.sizes))
        return unit, self.correlation * jnp.outer(self.sizes / unit, self.sizes / unit)


class Spread(NamedTuple):
    scatter: Scatter
    """T'BT."""
    drift: jax.Array
    """The sizes that it would have if the gradients were only their changes under a shift."""
    counts: jax.Array
    """The effective number of rows or clusters behind each size, (sum s^2)^2 / sum s^4."""


Scores = Callable[[Table, Problem, jax.Array], jax.Array]
"""Those of some rows of a table, or of a block of it."""


class Sandwich:
    """The rows' gradients at x.

    Attributes:
        counts_rows: whether a weight is a number of equal rows.
        grad_sizes: the root mean square of the rows' gradients, entry by entry.
        num_clusters: those that have any weight.
    """

    def __init__(self, everything: Sample, clusters: PyTree, counts_rows: bool) -> None:
        problem, x = everything.problem, everything.x
        self.x, self.counts_rows, self.grad_sizes = x, counts_rows, everything.grad_sizes()
        self.tables, self._num_rows = Table.all_of(problem, clusters), problem.total_rows
        self.clustered = [table for table in self.tables if table.clusters is not None]
        samples = {term.name: term.problem.sample(x) for term, _ in self.tables}
        self._means = {name: rows.grad - rows.penalty_grad for name, rows in samples.items()}
        self._num_labels = sum(map(len, jax.tree.leaves(clusters)))
        self._cluster_sizes = {table.term.name: self._rows_in(table) for table in self.clustered}
        self._present = sum(self._cluster_sizes.values(), jnp.zeros(self._num_labels)) > 0
        self.num_clusters = jnp.sum(self._present, dtype=x.dtype)

    def count(self, table: Table) -> jax.Array:
        """The table's clusters that have weight, or its rows if they are independent."""
        if table.clusters is None:
            return table.term.problem.sum_shards(jnp.sum(table.have_weight, dtype=self.x.dtype))
        return jnp.sum(self._cluster_sizes[table.term.name] > 0, dtype=self.x.dtype)

    def of_rows(self, basis: jax.Array) -> Scatter:
        """T'BT as if all rows were independent, and their weights those of a survey."""
        units = self._units(basis)

        def scores(table: Table, problem: Problem, rows: jax.Array) -> jax.Array:
            return self._scores(table, problem, rows, basis)[0] / units[None]

        own = (self._over_rows(table, scores, _gram, len(basis)) for table in self.tables)
        return Scatter.of(sum(own, jnp.zeros_like(basis)), units)

    def spread(self, basis: jax.Array, shifted: jax.Array) -> Spread:
        units = self._units(basis)

        def scores(table: Table, problem: Problem, rows: jax.Array) -> jax.Array:
            parts = self._scores(table, problem, rows, basis, shifted)
            both = jnp.concatenate([part / units[None] for part in parts], axis=1)
            if not self.counts_rows or table.clusters is not None:
                return both
            whole = table.term.problem
            counts = problem.weights(rows) * (whole.total_weight / whole.total_rows)
            return ratio(both, jnp.sqrt(counts)[:, None])

        def moments(both: jax.Array) -> tuple[jax.Array, ...]:
            own, changes = jnp.split(both, 2, axis=1)
            return _gram(own), sum_rows(changes**2), sum_rows(own**4)

        width, independent = 2 * basis.shape[1], (t for t in self.tables if t.clusters is None)
        parts = [self._over_rows(table, scores, moments, width) for table in independent]
        if self.clustered:
            factor = ratio(self.num_clusters, self.num_clusters - 1)
            sums = self._over_clusters(scores, moments, width)
            parts.append(jax.tree.map(lambda each: factor * each, sums))
        scatter, drift, fourths = jax.tree.map(lambda *each: total(each), *parts)
        counts = ratio(jnp.diagonal(scatter) ** 2, fourths)
        return Spread(Scatter.of(scatter, units), units * jnp.sqrt(drift), counts)

    def _units(self, basis: jax.Array) -> jax.Array:
        """For each column, about the size that its sum of scores has if no entries cancel."""
        return positive_or_one(dot(self.grad_sizes, jnp.abs(basis)) / self._num_rows**0.5)

    def _scores(
        self, table: Table, problem: Problem, rows: jax.Array, basis: jax.Array, *shifted: jax.Array
    ) -> list[jax.Array]:
        """Also their changes from x to any other point."""
        batch, term = problem.sample(self.x, rows), table.term
        grads, slopes = batch.row_grads(), jax.vmap(batch.row_slopes, (None, 1), 1)
        centres = jnp.outer(problem.weights(rows), dot(self._means[term.name], basis))
        changes = (slopes(batch.at(other).row_grads() - grads, basis) for other in shifted)
        found = slopes(grads, basis) - centres, *changes
        return [term.weigh(each / term.problem.total_rows) for each in found]

    def _over_rows(
        self, table: Table, scores: Scores, moments: Callable[[jax.Array], T], width: int
    ) -> T:
        def of(part: Sample) -> T:
            def of_rows(rows: jax.Array) -> T:
                return moments(scores(table, part.problem, rows))

            blocks = part.problem.in_blocks(extra=width)
            return sum_over(of_rows, blocks, jax.eval_shape(of_rows, blocks[0]))

        problem = table.term.problem
        return jax.tree.map(problem.sum_shards, problem.sample(self.x).total(of))

    def _over_clusters(self, scores: Scores, moments: Callable[[jax.Array], T], width: int) -> T:
        """As many clusters at a time as fit in a block, since there may be as many as rows."""
        size = min(self._num_labels, max(PASS_ENTRIES // width, 1))
        zeros = jnp.zeros((size, width), self.x.dtype)
        sums = [_cluster_sums(table, scores, zeros) for table in self.clustered]

        def add(group: jax.Array, found: T) -> T:
            return jax.tree.map(jnp.add, found, moments(total([each(group) for each in sums])))

        last = jnp.max(jnp.where(self._present, jnp.arange(self._num_labels, dtype=jnp.int32), 0))
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, zeros))
        return lax.fori_loop(jnp.int32(0), last // size + 1, add, nothing)

    def _rows_in(self, table: Table) -> jax.Array:
        """For each cluster, the rows that have weight."""
        problem, counted = table.term.problem, table.have_weight.astype(float)
        return problem.sum_shards(jnp.zeros(self._num_labels).at[table.own_clusters].add(counted))


def _cluster_sums(table: Table, scores: Scores, zeros: jax.Array) -> Callable[[Any], jax.Array]:
    """The function from a group of consecutive clusters to the sum of the scores in each."""
    problem, clusters, (size, width) = table.term.problem, table.own_clusters, zeros.shape
    # Within a group the rows keep their order, in which lazy ones are read fastest.
    numbers = jnp.arange(problem.num_rows, dtype=jnp.int32)
    groups, order = lax.sort_key_val(clusters // size, numbers, is_stable=True)
    block = numbers[: min(problem.block_size(width), size)]

    def of_group(group: jax.Array) -> jax.Array:
        start, stop = jnp.searchsorted(groups, jnp.stack([group, group + 1]))

        def add(index: jax.Array, sums: jax.Array) -> jax.Array:
            places = start + index * len(block) + block
            rows = take(order, jnp.minimum(places, stop - 1))
            own = scores(table, problem, jnp.where(places < stop, rows, -1))
            return sums.at[take(clusters, rows) % size].add(own)

        count = ceil_div(stop - start, len(block))
        return problem.sum_shards(lax.fori_loop(jnp.int32(0), count, add, zeros))

    return of_group


def _gram(scores: jax.Array) -> jax.Array:
    return dot(scores.T, scores)
