"""The one place that chooses what `lsos_auto` does on a problem. It reads none of the data."""

from typing import Any, NamedTuple

from lsos_jax._core.control import ceil_div
from lsos_jax.curvature import general, linear, scales
from lsos_jax.curvature.estimate import Estimator
from lsos_jax.curvature.layers import MOST_DENSE
from lsos_jax.objectives.general import GeneralProblem
from lsos_jax.objectives.linear import LinearProblem
from lsos_jax.objectives.problem import Problem
from lsos_jax.solvers.auto.newton import Finish
from lsos_jax.solvers.auto.openings import Opening
from lsos_jax.solvers.auto.quadratics import Estimated, Exact, Truncated
from lsos_jax.solvers.auto.quasi_newton import Projected, QuasiNewton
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
_FEWEST_OPENED = 192
"""On fewer rows, a pass costs less than the rest of a step, and Newton steps are the fewest."""
_FEWEST_SWEPT = 2**17
"""On a convex loss, sweeps beat L-BFGS only with large batches and a dense estimate."""
_BATCHES_IF_DENSE, _BATCHES_IF_DIAGONAL = 16, 32
"""A good preconditioner needs few steps, and each step has a cost of its own."""
_SMALLEST_BATCH, _LARGEST_BATCH = 32, 4096
"""A smaller batch is all overhead, and a larger one leaves the cache."""


class Plan(NamedTuple):
    estimator: Estimator[Any] | None
    """None if each step forms the Hessian itself."""
    opening: Opening | None
    """None if all steps are Newton steps."""
    finish: Finish


def plan_for(problem: Problem) -> Plan:
    if isinstance(problem, LinearProblem):
        tiny, choose = problem.size <= scales.FEW_PARAMETERS, lambda: _for_linear_model(problem)
    else:
        assert isinstance(problem, GeneralProblem)
        tiny, choose = scales.is_tiny(problem), lambda: _for_any_loss(problem)
    if tiny and not problem.convex:
        return Plan(None, None, Finish(problem, Exact))
    estimator, opening = choose()
    # Finding the entries that bounds and kinks hold takes many products, which this spares.
    whole = isinstance(estimator, linear.LinearBlocks) and problem.num_outputs == 1
    estimated = whole and problem.convex and not problem.penalty.smooth
    return Plan(estimator, opening, Finish(problem, Estimated if estimated else Truncated))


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
    return estimator, QuasiNewton(estimator) if problem.penalty.smooth else None


def _for_linear_model(problem: LinearProblem) -> tuple[Estimator[Any], Opening | None]:
    estimator = _linear_estimator(problem)
    return estimator, _linear_opening(problem, estimator)


def _linear_estimator(problem: LinearProblem) -> Estimator[Any]:
    if problem.shard:  # devices exchange nothing larger than a vector
        return linear.LinearDiagonal(problem)
    features, num_rows = problem.size // problem.num_outputs, problem.num_rows
    entries = problem.examples.features.num_stored
    affordable = min(_MOST_ROWS, _GRAM_PASSES * entries // features**2)
    fewest = max(_FEWEST_ROWS, _ROWS_A_FEATURE * features)
    size = min(num_rows, max(fewest, affordable))
    cheap = features <= _NEVER_DENSE and size * features**2 <= _DENSE_SPEEDUP * entries
    if features <= _ALWAYS_DENSE or (cheap and features <= num_rows):
        return linear.LinearBlocks(problem, size, fewest)
    rank = min(num_rows, _LOW_RANK)
    wide = not (_is_tall(problem) or problem.outputs)
    if wide and not problem.lazy and rank**2 * features <= _DENSE_SPEEDUP * entries:
        return linear.LinearLowRank(problem, rank)
    return linear.LinearDiagonal(problem)


def _linear_opening(problem: LinearProblem, estimator: Estimator[Any]) -> Opening | None:
    total, tall = problem.total_rows, _is_tall(problem)
    dense = isinstance(estimator, linear.LinearBlocks)
    if total < _FEWEST_OPENED:
        return None
    if problem.outputs and not (tall or dense):  # the vectors of the pairs outweigh the rows
        return None
    if not problem.penalty.smooth:
        factorising_is_cheap = dense and problem.size <= _ALWAYS_DENSE * problem.num_outputs
        return Projected(estimator) if problem.convex and not factorising_is_cheap else None
    # Lazy rows give no random batches. With few rows a feature, noisy steps strand some rows on a
    # loss's flat tails.
    sweepable = tall and not problem.lazy
    if problem.convex and not (dense and sweepable and total >= _FEWEST_SWEPT):
        return QuasiNewton(estimator)
    if not sweepable:
        return None
    usual = _BATCHES_IF_DENSE if dense else _BATCHES_IF_DIAGONAL
    count = max(min(usual, total // _SMALLEST_BATCH), ceil_div(total, _LARGEST_BATCH))
    return Sweeps(problem, min(count, problem.num_rows))


def _is_tall(problem: Problem) -> bool:
    return problem.total_rows >= _ROWS_A_FEATURE * problem.size
