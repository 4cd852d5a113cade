"""Expectations over an endless supply of examples."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from lsos_jax._core import options
from lsos_jax._core.closures import close
from lsos_jax._core.trees import PyTree, pytree, static
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.general import FiniteSum, GeneralProblem, RowLoss
from lsos_jax.objectives.penalty import Bounds, Penalty
from lsos_jax.objectives.problem import Problem


def streaming(
    loss: RowLoss,
    sample: Callable[[jax.Array], PyTree],
    l2: PyTree = 0.0,
    *,
    convex: bool = False,
    epoch_size: int = 10_000,
    l1: PyTree = None,
    bounds: Bounds | None = None,
) -> Objective:
    """An expected loss, over examples that a function draws. It takes no data.

        F(x) = E[loss(x, sample(key))] + l2/2 |x|^2 + l1 |x|_1

    Example i is `sample(fold_in(key(0), i))`. The paper's solvers draw i at random below 2**31.
    `value`, the history and the stopping test refer to a fixed sample, the examples 0 to
    `epoch_size - 1`, and `lsos_auto` minimises the mean over that sample.

    Args:
        loss: a function `loss(params, example)`, as in `finite_sum`.
        sample: a function from a JAX key to one example.
        l2: the strength of the quadratic penalty: a number, or a pytree like the parameters.
        convex: declare the loss convex, as in `finite_sum`.
        epoch_size: the number of examples in an epoch, and in the fixed sample.
        l1: the strength of the L1 penalty, like `l2`. Only `lsos_auto` takes it.
        bounds: `(lower, upper)`, each like `l2` or None. Only `lsos_auto` takes them.

    Returns:
        An `Objective`.

    Examples:
        >>> import jax, lsos_jax as lsos
        >>> objective = lsos.streaming(lambda x, noise: (x - noise) ** 2, jax.random.normal)
        >>> print(f"{objective.value(1.0):.0f}")  # 1 + the variance
        2
    """
    if not (callable(loss) and callable(sample)):
        raise TypeError("streaming needs the functions loss(params, example) and sample(key).")
    penalty = Penalty.checked(l2, l1, bounds)
    return Streaming(penalty, loss, convex, sample, options.integer("epoch_size", epoch_size))


@pytree
class Streaming(FiniteSum):
    draw: Callable[[jax.Array], PyTree]
    epoch_size: int = static()

    def _signature(self) -> tuple[str, dict[str, Any]]:
        return "streaming", super()._signature()[1] | {"epoch_size": self.epoch_size}

    def check_data(self, data: Any) -> None:
        if jax.tree.leaves(data):
            raise TypeError("A streaming objective draws its own examples: pass None as the data.")

    def bind(self, params: PyTree, data: PyTree) -> Problem:
        return _StreamingProblem(self, params)

    def _closed(self, params: PyTree, data: PyTree) -> Objective:
        key = jax.eval_shape(lambda: jax.random.key(0))  # new, as the default generator may be
        draw = close(self.draw, key)
        example = jax.eval_shape(lambda key: draw(key), key)
        return dataclasses.replace(self._closed_for(params, example), draw=draw)


class _StreamingProblem(GeneralProblem):
    endless = True

    def __init__(self, objective: Streaming, params: PyTree) -> None:
        super().__init__(objective, params, None)
        self._objective = objective

    @property
    def num_rows(self) -> int:
        return self._objective.epoch_size

    def fetch(self, rows: jax.Array) -> PyTree:
        return jax.vmap(lambda i: self._objective.draw(jax.random.fold_in(jax.random.key(0), i)))(
            rows
        )
