"""The curvature of a sum. Dense matrices add, and so do diagonals and estimates of one kind."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from lsos_jax._core.cost import PRODUCT_SPEEDUP
from lsos_jax._core.numerics import positive_or_one
from lsos_jax._core.random import mix
from lsos_jax._core.vectors import total
from lsos_jax.curvature.preconditioner import Preconditioner
from lsos_jax.objectives.curvature import (
    MOST_DENSE,
    NEVER_DENSE,
    DenseBlocks,
    Estimate,
    Estimator,
    Form,
    Request,
)
from lsos_jax.objectives.residual_curvature import JacobianRows, form_for

if TYPE_CHECKING:
    from lsos_jax.objectives.sum_problem import SumProblem, SumSample, Term

_LONGER = 2
"""A dense matrix may be this much longer than the one that the table would have alone."""
_SMALL = 64
"""Up to this length, it costs less than the rest of an iteration."""


def estimator_for(problem: "SumProblem", form: Form) -> Estimator:
    if problem.table.num_residuals and form == "best":
        form = form_for(problem)
    dear = problem.size**3 > max(PRODUCT_SPEEDUP * problem.work, _SMALL**3)
    if problem.table.looks_up and problem.has_function and dear and problem.size <= MOST_DENSE:
        form = "diagonal"  # it is nearly as good for such rows, and the Hessian is in reserve
    own = [term.problem.estimator(form) for term in problem.terms]
    joined = [own[0].joins(each) for each in own]
    affordable = problem.size <= max(MOST_DENSE, _LONGER * min(own[0].block_length, NEVER_DENSE))
    if affordable and form != "diagonal" and not all(joined):
        return DenseSum(problem, [term.problem.estimator("dense") for term in problem.terms])
    kept = zip(own, joined, strict=True)
    return FormOfTable(problem, [a if b else a.problem.estimator("diagonal") for a, b in kept])


class _OfTerms(Estimator):
    """With an estimator for each term. The table's decides how often estimates are worth making."""

    def __init__(self, problem: "SumProblem", estimators: list[Estimator]) -> None:
        self.problem, self._estimators, first = problem, estimators, estimators[0]
        self.passes = problem.per_row(each.passes for each in estimators)
        self.probe_passes = problem.per_row(each.probe_passes for each in estimators)
        if first.hessian_passes is not None:
            self.hessian_passes = problem.per_row(each.hessian_passes or 0 for each in estimators)
        by_work = sum(each.interval * each.problem.work for each in estimators) // problem.work
        self.interval, self.large_decrease = max(first.interval, by_work), first.large_decrease
        self.proximal = first.proximal and problem.convex
        self.gauss_newton, self.geodesic = first.gauss_newton, first.geodesic
        self.free = all(each.free for each in estimators)

    def curving(self, sample: Any, step: jax.Array) -> jax.Array:
        pairs = zip(self._estimators, sample.pairs, strict=True)
        return total([term.weigh(own.curving(part, step)) for own, (term, part) in pairs])

    def _estimates(self, sample: "SumSample", ridge: jax.Array, request: Request) -> list[Estimate]:
        """Each term's, times its weight."""

        def of(index: int, term: "Term") -> Estimate:
            unit = 1 if term.weight is None else positive_or_one(term.weight)
            seed = mix(request.seed, index) if index else request.seed
            own = request._replace(scale=request.scale / unit, seed=seed)
            found = self._estimators[index].measure(sample.parts[index], ridge / unit, own)
            weighted = jax.tree.map(term.weigh, found._replace(rows=None, uncoupled=None))
            rows = jax.tree.map(lambda a: term.weigh(a, 0.5), found.rows)
            return weighted._replace(rows=rows, uncoupled=found.uncoupled)

        return [of(index, term) for index, term in enumerate(sample.terms)]


class DenseSum(_OfTerms, DenseBlocks):
    def __init__(self, problem: "SumProblem", estimators: list[Estimator]) -> None:
        super().__init__(problem, estimators)
        self.block_length = problem.size

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        pairs = zip(self._estimators, self._estimates(sample, ridge, request), strict=True)
        return _added([found._replace(blocks=own.matrix(found)[None]) for own, found in pairs])


class FormOfTable(_OfTerms):
    """The table's form. Terms of another kind join the ridge, with their diagonals.

    The `blocks` of its estimate are the sum of the table's kind, and the diagonal of the others.
    """

    def __init__(self, problem: "SumProblem", estimators: list[Estimator]) -> None:
        super().__init__(problem, estimators)
        self.dense, self.block_length = estimators[0].dense, estimators[0].block_length

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        estimates, first = self._estimates(sample, ridge, request), self._estimators[0]
        pairs = list(zip(self._estimators, estimates, strict=True))
        alike = _added([found for own, found in pairs if first.joins(own)])
        others = [found.diagonal for own, found in pairs if not first.joins(own)]
        whole = _added([found._replace(blocks=None, rows=None) for found in estimates])
        return whole._replace(blocks=(alike, others))

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        alike, others = estimate.blocks
        return self._estimators[0].form(alike, sum(others, ridge), request)

    def blank(self, factorised: bool) -> Preconditioner:
        first = self._estimators[0]
        has_all_rows = isinstance(first, JacobianRows)
        return (JacobianRows(self.problem) if has_all_rows else first).blank(factorised)


def _added(estimates: list[Estimate]) -> Estimate:
    """Terms are like rows: at a minimum their gradients cancel, but their squares do not."""

    def add(a: Estimate, b: Estimate) -> Estimate:
        return Estimate(
            a.diagonal + b.diagonal,
            jnp.hypot(a.grad_sizes, b.grad_sizes),
            jax.tree.map(jnp.add, a.blocks, b.blocks),
            jax.tree.map(lambda *rows: jnp.concatenate(rows), a.rows, b.rows),
        )

    known = [each.uncoupled for each in estimates if each.uncoupled is not None]
    return functools.reduce(add, estimates)._replace(uncoupled=total(known) if known else None)
