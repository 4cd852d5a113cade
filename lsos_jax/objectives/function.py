"""A function of the parameters alone, which is a finite sum of one row that it does not read."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from lsos_jax._core.trees import PyTree, pytree, static
from lsos_jax.objectives.base import Objective, dtype_of
from lsos_jax.objectives.general import GeneralProblem
from lsos_jax.objectives.penalty import Bounds, Penalty
from lsos_jax.objectives.problem import Problem, scalar_loss
from lsos_jax.objectives.user_function import Role, UserFunction


def function(
    f: Callable[[PyTree], jax.Array],
    l2: PyTree = 0.0,
    convex: bool = False,
    *,
    l1: PyTree = None,
    bounds: Bounds | None = None,
) -> Objective:
    """An objective without data.

        F(x) = f(x) + l2/2 |x|^2 + l1 |x|_1

    As a term of `sum_of` it is a prior or a penalty. Alone, it makes `solve` a plain minimiser.

    Args:
        f: a smooth function of the parameters that returns a scalar.
        l2: the strength of the quadratic penalty: a number, or a pytree like the parameters.
        convex: declare `f` convex, as in `finite_sum`.
        l1: the strength of the L1 penalty, like `l2`. Only `lsos_auto` takes it.
        bounds: `(lower, upper)`, each like `l2` or None. Only `lsos_auto` takes them.

    Returns:
        An `Objective`.

    Examples:
        >>> import jax, jax.numpy as jnp, lsos_jax as lsos
        >>> objective = lsos.function(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
        >>> result = lsos.solve(lsos.lsos_auto(objective), jnp.zeros(2), jax.random.key(0))
        >>> print(f"{result.params[0]:.3f} {result.params[1]:.3f}")
        1.000 1.000
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(params), got {f!r}.")
    return Function(Penalty.checked(l2, l1, bounds), f, convex)


@pytree
class Function(Objective):
    penalty: Penalty
    loss: Callable[[PyTree], jax.Array]
    convex: bool = static()

    @property
    def _num_tables(self) -> int:
        return 0

    def _signature(self) -> tuple[str, dict[str, Any]]:
        return "function", {"loss": self.loss, "convex": self.convex}

    def check_data(self, data: Any) -> None:
        if jax.tree.leaves(data):
            raise TypeError(
                "A function takes no data: leave that out, and let it close over what it needs. "
                "For a mean over rows, use lsos.finite_sum."
            )

    def bind(self, params: PyTree, data: PyTree) -> Problem:
        return _FunctionProblem(self, params, jnp.zeros(1, jnp.int32))

    def _closed(self, params: PyTree, data: PyTree) -> Objective:
        f, dtype = self.loss, dtype_of(params)
        # Without rows, it is the parameters' entries that may overflow one by one.
        roles = [Role(None, by_row=True)] * len(jax.tree.leaves(params))
        closure = UserFunction.of(
            lambda p: scalar_loss(f(p), dtype, has_rows=False), (params,), roles
        )
        return dataclasses.replace(self, loss=closure)


class _FunctionProblem(GeneralProblem):
    has_rows = False

    def arguments(self, x: jax.Array, example: PyTree) -> tuple[PyTree, ...]:
        return (self.unflatten(x),)
