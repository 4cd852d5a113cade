"""A sum joined with its data. Values, gradients and products are the sums of its terms'.

Rows are counted and drawn in one term, the `table`. All l2 penalties become one, the sum's.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from lsos_jax._core.numerics import dot, epsilon, nan_unless
from lsos_jax._core.primitives import frozen, is_constant
from lsos_jax._core.trees import PyTree
from lsos_jax._core.vectors import total
from lsos_jax.objectives.blocks import num_levels
from lsos_jax.objectives.curvature import Estimator, Form
from lsos_jax.objectives.penalty import Penalty
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sample import Line, LinearMap, Sample, Three
from lsos_jax.objectives.sum_curvature import estimator_for

T = TypeVar("T")


class Term(NamedTuple):
    name: str
    problem: Problem
    weight: jax.Array | None
    """None for one."""

    def weigh(self, value: jax.Array, power: float = 1) -> jax.Array:
        """`weight ** power * value`, and exactly zero for a term that is left out."""
        if self.weight is None:
            return value
        return jnp.where(self._left_out, 0, self.weight**power * value)

    def sample(self, x: jax.Array, rows: jax.Array | None) -> Sample:
        return self.problem.sample(self.shielded(x), rows)

    def shielded(self, x: jax.Array) -> jax.Array:
        """The NaNs of a term that is left out must not reach a derivative by x."""
        return x if self.weight is None else jnp.where(self._left_out, frozen(x), x)

    @property
    def _left_out(self) -> jax.Array:
        """As for a row: its weight is zero, and no derivative by that is taken."""
        assert self.weight is not None
        return (self.weight == 0) & is_constant(self.weight)


class SumProblem(Problem):
    """Its `terms` include those of inner sums, and have the sum's l1 and bounds but no l2.

    The first is the table, or if none has rows the dearest function.
    """

    def __init__(
        self,
        params: PyTree,
        penalty: Penalty,
        problems: dict[str, Problem],
        weights: dict[str, Any],
    ) -> None:
        self._given = [Term(name, each, weights.get(name)) for name, each in problems.items()]
        terms = sorted((inner for term in self._given for inner in _flattened(term)), key=_rank)
        table, own = terms[0].problem, [term.problem for term in terms]
        intercepts = sorted({span for each in own for span in each.intercepts}, key=min)
        convex = all(each.convex for each in own)
        super().__init__(params, table.shard or table.examples, penalty, convex, intercepts)
        self._own_penalty = self.penalty
        ridge = total([self.ridge, *(term.weigh(term.problem.ridge) for term in self._given)])
        self.penalty = dataclasses.replace(self.penalty, ridge=ridge)
        box = dataclasses.replace(self.penalty, ridge=jnp.zeros((), self.dtype))
        self.terms = [term._replace(problem=term.problem.with_penalty(box)) for term in terms]
        self.has_rows, self.num_outputs = table.has_rows, table.num_outputs
        self.has_dispersion = all(each.has_dispersion for each in own)
        self.has_reverse_mode = all(each.has_reverse_mode for each in own)
        self.is_iterative = any(each.is_iterative for each in own)
        self.lazy = any(each.lazy for each in own)
        self.shift_invariant = all(each.shift_invariant for each in own)

    @property
    def table(self) -> Problem:
        return self.terms[0].problem

    @property
    def has_function(self) -> bool:
        return not self.terms[-1].problem.has_rows

    @property
    def num_residuals(self) -> int:
        return sum(term.problem.num_residuals for term in self.terms)

    def require_hessian(self, x: jax.Array) -> None:
        for term in self.terms:
            term.problem.require_hessian(x)

    def information(self, part: Sample) -> LinearMap:
        """Squares keep their J'J, unless other terms make this a Laplace approximation."""
        return part.problem.information(part) if self.has_dispersion else part.loss_hessian()

    def sample(self, x: jax.Array, rows: jax.Array | None = None) -> "SumSample":
        return SumSample(self, x, rows)

    def estimator(self, form: Form = "best") -> Estimator:
        return estimator_for(self, form)

    def subsample(self, level: jax.Array) -> Self:
        """Each term is quartered as often as its rows allow."""

        def smaller(problem: Problem) -> Problem:
            most = num_levels(problem)
            return problem.subsample(jnp.minimum(level, most)) if most else problem

        other = super().subsample(level)
        other.terms = [term._replace(problem=smaller(term.problem)) for term in self.terms]
        return other

    def reduction(self, level: jax.Array) -> jax.Array:
        reductions = (
            term.problem.reduction(jnp.minimum(level, num_levels(term.problem)))
            for term in self.terms
        )
        return 1 / self.per_row(1 / each for each in reductions)

    def per_row(self, amounts: Iterable[Any]) -> Any:
        """The mean over all rows of an amount for each term. A pass visits them all."""
        counts = [t.problem.total_rows * (t.problem.has_rows == self.has_rows) for t in self.terms]
        return sum(n / sum(counts) * each for n, each in zip(counts, amounts, strict=True) if n)

    @property
    def work(self) -> int:
        return sum(term.problem.work for term in self.terms)

    @property
    def total_weight(self) -> jax.Array:
        """The K for which a row of weight one has 1 / K in each term, or NaN if there is none."""
        if not self.has_rows:
            return jnp.ones((), self.dtype)
        tables = (term for term in self.terms if term.problem.has_rows)
        each = jnp.stack([term.weigh(1 / term.problem.total_weight) for term in tables])
        alike = (each == 0) | (each >= (1 - epsilon(each) ** 0.5) * jnp.max(each))
        return nan_unless(jnp.all(alike) & jnp.any(each > 0), each) / jnp.max(each)

    def weights(self, rows: jax.Array | None) -> jax.Array:
        return self.table.weights(rows)

    @property
    def shard_index(self) -> jax.Array | int:
        return next((t.problem.shard_index for t in self.terms if t.problem.shard), 0)

    def faults(self) -> dict[str, jax.Array]:
        """Those of the sum itself."""
        message = "In the term {!r}: Its weight must be finite and at least 0."
        return self._own_penalty.faults() | {
            message.format(name).replace("{", "{{").replace("}", "}}"): ~(weight >= 0)
            for name, _, weight in self._given
            if weight is not None
        }

    def is_valid(self) -> jax.Array:
        own = (term.problem.is_valid() for term in self._given)
        return functools.reduce(jnp.logical_and, own, super().is_valid())


class SumSample(Sample):
    """`rows` are the table's. Every other term takes part as a whole."""

    problem: SumProblem

    def __init__(self, problem: SumProblem, x: jax.Array, rows: jax.Array | None) -> None:
        super().__init__(problem, x, rows)
        self._table, *others = self.terms = problem.terms
        self.parts = [self._table.sample(x, rows), *(term.sample(x, None) for term in others)]

    def at(self, x: jax.Array) -> Self:
        moved = copy.copy(self)
        moved.x, moved.parts = x, [part.at(term.shielded(x)) for term, part in self.pairs]
        return moved

    def total(self, of: Callable[[Any], T], add: Callable[..., jax.Array] = jnp.add) -> T:
        return self._sum((part.total(of, add) for part in self.parts), add)

    def grad_since(self, other: Self) -> jax.Array:
        changes = (a.grad_since(b) for a, b in zip(self.parts, other.parts, strict=True))
        return self._sum(changes) + self.problem.ridge * (self.x - other.x)

    def along(self, direction: jax.Array) -> Line:
        lines = [part.along(direction) for part in self.parts]
        return lambda t: self._sum(line(t) for line in lines) + self._l2(self.x + t * direction)

    def before_and_after(self, direction: jax.Array, t: jax.Array) -> Three:
        before, grad, after = self._sum(part.before_and_after(direction, t) for part in self.parts)
        x, pull = self.x, self.problem.ridge * self.x
        return before + self._l2(x), grad + pull, after + self._l2(x + t * direction)

    @property
    def penalty_grad(self) -> jax.Array:
        grads = (term.weigh(part.grad) for term, part in self._functions)
        return total([super().penalty_grad, *grads])

    def penalty_hessian(self) -> LinearMap:
        products = [(term, part.loss_hessian()) for term, part in self._functions]
        own = super().penalty_hessian()
        return lambda v: total([own(v), *(term.weigh(times(v)) for term, times in products)])

    def row_grads(self) -> jax.Array:
        return self._table.weigh(self.parts[0].row_grads())

    def row_slopes(self, row_grads: jax.Array, v: jax.Array) -> jax.Array:
        return self.parts[0].row_slopes(row_grads, v)

    def sum_row_grads(self, row_grads: jax.Array) -> jax.Array:
        return self.parts[0].sum_row_grads(row_grads)

    def grad_sizes(self) -> jax.Array:
        return self._sum((part.grad_sizes() for part in self.parts), jnp.hypot)

    def _mean(self, own_sum: jax.Array) -> jax.Array:
        """The sums below are of the terms' means already."""
        return own_sum

    def _loss_sum(self) -> jax.Array:
        return self._sum(part._mean(part._loss_sum()) for part in self.parts)

    def _grad_sum(self) -> jax.Array:
        return self._sum(part._mean(part._grad_sum()) for part in self.parts)

    def _loss_and_grad_sums(self) -> tuple[jax.Array, jax.Array]:
        return self._sum(jax.tree.map(p._mean, p._loss_and_grad_sums()) for p in self.parts)

    def _hessian_sum(self) -> LinearMap:
        products = [part.loss_hessian() for part in self.parts]
        return lambda v: self._sum(product(v) for product in products)

    def _sum(self, values: Iterable[T], add: Callable[..., jax.Array] = jnp.add) -> T:
        """Of a pytree for each term, with their weights."""
        weighted = (jax.tree.map(t.weigh, own) for t, own in zip(self.terms, values, strict=True))
        return jax.tree.map(lambda *each: functools.reduce(add, each), *weighted)

    def _l2(self, x: jax.Array) -> jax.Array:
        return dot(self.problem.ridge * x, x) / 2

    @property
    def pairs(self) -> list[tuple[Term, Sample]]:
        return list(zip(self.terms, self.parts, strict=True))

    @property
    def _functions(self) -> list[tuple[Term, Sample]]:
        return [(term, part) for term, part in self.pairs[1:] if not term.problem.has_rows]


def tables_of(problem: Problem) -> list[Term]:
    """The terms that have rows. Any problem but a sum is one term, without a name."""
    terms = problem.terms if isinstance(problem, SumProblem) else [Term("", problem, None)]
    return [term for term in terms if term.problem.has_rows]


def _flattened(term: Term) -> list[Term]:
    if not isinstance(term.problem, SumProblem):
        return [term]
    return [
        Term(f"{term.name}/{name}", problem, term.weight if own is None else term.weigh(own))
        for name, problem, own in term.problem.terms
    ]


def _rank(term: Term) -> tuple[bool, int]:
    return not term.problem.has_rows, -term.problem.work * term.problem.num_shards
