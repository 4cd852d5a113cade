"""The one place that chooses what `lsos_auto` does on a problem. Shapes alone decide."""

from typing import Any, NamedTuple

from lsos_jax._core.control import ceil_div
from lsos_jax.curvature import general, linear, scales
from lsos_jax.curvature.estimate import Estimator
from lsos_jax.curvature.layers import MOST_DENSE
from lsos_jax.objectives.general import GeneralProblem
from lsos_jax.objectives.linear import LinearProblem
from lsos_jax.objectives.problem import Problem
from lsos_jax.solvers.auto.newton import Newton
from lsos_jax.solvers.auto.openings import Opening
from lsos_jax.solvers.auto.quadratics import Exact, Truncated
from lsos_jax.solvers.auto.quasi_newton import QuasiNewton
from lsos_jax.solvers.auto.sweeps import Sweeps

_ALWAYS_DENSE, _NEVER_DENSE = 128, 1024
"""Between these numbers of features, the cost decides."""
_DENSE_SPEEDUP = 1000
"""A dense matrix product does this many multiplications in the time that an epoch needs for one
stored entry."""
_FEWEST_ROWS, _MOST_ROWS, _ROWS_A_FEATURE = 1024, 16384, 4
"""The sample for dense blocks. Its error falls with the root of the rows for each feature."""
_GRAM_PASSES = 16
"""Within those limits, the sample's product gets this many multiplications a stored entry."""
_LOW_RANK = 256
"""Near a separating plane, about this many rows hold nearly all the curvature."""
_FEWEST_SWEPT = 192
"""Fewer rows make under six batches, which gain less than one Newton step."""
_BATCHES_IF_DENSE, _BATCHES_IF_DIAGONAL = 16, 32
"""A good preconditioner needs few steps, and each step has a cost of its own."""
_SMALLEST_BATCH, _LARGEST_BATCH = 32, 4096
"""A smaller batch is all overhead, and a larger one leaves the cache."""


class Plan(NamedTuple):
    estimator: Estimator[Any] | None
    """None if each step forms the Hessian itself."""
    opening: Opening | None
    """None if all steps are Newton steps."""
    finish: Newton


def plan_for(problem: Problem) -> Plan:
    if isinstance(problem, LinearProblem):
        tiny, choose = problem.size <= scales.FEW_PARAMETERS, lambda: _for_linear_model(problem)
    else:
        assert isinstance(problem, GeneralProblem)
        tiny, choose = scales.is_tiny(problem), lambda: _for_any_loss(problem)
    if tiny and not problem.convex:
        return Plan(None, None, Newton(problem, Exact))
    estimator, opening = choose()
    return Plan(estimator, opening if problem.penalty.smooth else None, Newton(problem, Truncated))


def _for_any_loss(problem: GeneralProblem) -> tuple[Estimator[Any], Opening | None]:
    few_rows = scales.has_few_rows(problem)
    dense = problem.size <= MOST_DENSE and not problem.shard  # devices exchange only vectors
    estimator: Estimator[Any]
    if few_rows and dense:
        return general.ProbedDense(problem), None
    if few_rows:
        estimator = general.ProbedDiagonal(problem)
    elif problem.penalty.smooth:
        estimator = general.SketchedKronecker(problem)
    else:  # the free entries' part of an estimate must be cheap to invert
        estimator = general.SketchedDense(problem) if dense else general.SketchedDiagonal(problem)
    return estimator, QuasiNewton(problem, estimator.interval)


def _for_linear_model(problem: LinearProblem) -> tuple[Estimator[Any], Opening | None]:
    features, num_rows = problem.size // problem.num_outputs, problem.num_rows
    entries, total = problem.examples.features.num_stored, problem.total_rows
    tall = total >= _ROWS_A_FEATURE * problem.size

    def sweeps(usual: int, pay: bool) -> Sweeps | None:
        # With few rows a feature, noisy steps on a nonconvex loss strand rows on its flat tails.
        if not (pay and total >= _FEWEST_SWEPT and (tall or problem.convex)):
            return None
        count = max(min(usual, total // _SMALLEST_BATCH), ceil_div(total, _LARGEST_BATCH))
        return Sweeps(problem, min(count, num_rows))

    if problem.shard:  # devices exchange nothing larger than a vector
        return linear.LinearDiagonal(problem), sweeps(_BATCHES_IF_DIAGONAL, True)
    affordable = min(_MOST_ROWS, _GRAM_PASSES * entries // features**2)
    size = min(num_rows, max(_FEWEST_ROWS, _ROWS_A_FEATURE * features, affordable))
    cheap = features <= _NEVER_DENSE and size * features**2 <= _DENSE_SPEEDUP * entries
    if features <= _ALWAYS_DENSE or (cheap and features <= num_rows):
        return linear.LinearBlocks(problem, size), sweeps(_BATCHES_IF_DENSE, tall)
    rank = min(num_rows, _LOW_RANK)
    if not (tall or problem.outputs) and rank**2 * features <= _DENSE_SPEEDUP * entries:
        return linear.LinearLowRank(problem, rank), None
    # Each step touches all parameters, which with several outputs soon costs more than its batch.
    return linear.LinearDiagonal(problem), sweeps(_BATCHES_IF_DIAGONAL, tall or not problem.outputs)
