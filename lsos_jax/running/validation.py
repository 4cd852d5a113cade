"""Early stopping: keep the iterate with the best score, and end a run that finds no better one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsos_jax._core.closures import close
from lsos_jax._core.numerics import finite_or
from lsos_jax._core.rounding import rounding
from lsos_jax._core.trees import PyTree, brief, select
from lsos_jax._core.vectors import all_finite
from lsos_jax.objectives.problem import Point, Problem
from lsos_jax.running.monitor import Run
from lsos_jax.running.result import Status


class Best(NamedTuple):
    point: Point
    """The start, until an epoch has had a score."""
    score: jax.Array
    epoch: jax.Array

    @classmethod
    def before(cls, run: Run) -> "Best":
        return cls(run.last, jnp.full((), jnp.inf, float), jnp.int32(0))


class Validation(NamedTuple):
    score: Callable[[PyTree], jax.Array]
    patience: jax.Array

    @classmethod
    def of(
        cls, score: Callable[[PyTree], Any], patience: jax.Array, params: PyTree
    ) -> "Validation":
        return cls(close(lambda params: _as_score(score(params)), params), patience)

    def review(self, problem: Problem, run: Run, best: Best) -> tuple[Run, Best]:
        """After the stopping rules have reviewed the epoch, or the start."""
        point, first = run.last, run.epochs == 0
        score = jnp.where(first, jnp.inf, self.score(problem.unflatten(point.x)))
        converged = run.status == Status.CONVERGED
        # The last steps to a minimum change a score by no more than its rounding.
        margin = rounding(finite_or(best.score.astype(problem.dtype), 0))
        as_good = converged & (score <= best.score + margin)
        better = ((score < best.score) | as_good) & all_finite(point.value, point.x)
        best = select(first | better, Best(point, score, run.epochs), best)
        exhausted = run.running & (run.epochs - best.epoch >= self.patience)
        stops = exhausted | (converged & jnp.any(best.point.x != point.x))
        status = jnp.where(stops, jnp.int32(Status.STOPPED_EARLY), run.status)
        return run._replace(status=status), best


def _as_score(value: Any) -> jax.Array:
    if isinstance(value, tuple | list | dict | str | None) or jnp.ndim(value):
        raise ValueError(f"validation must return one number, but it returned {brief(value)}.")
    if jnp.iscomplexobj(value):
        raise TypeError("validation must return a real number, but it returned a complex one.")
    return jnp.asarray(value).astype(float)
