"""First-order directions, and optax transformations as directions."""

import jax
import optax

from lsos_jax._core.trees import PyTree, pytree
from lsos_jax.objectives.problem import Problem, flatten
from lsos_jax.parts.protocols import Context, Direction


def steepest_descent() -> Direction:
    """d = -g."""
    return SteepestDescent()


@pytree
class SteepestDescent(Direction):
    def direction(self, state: None, context: Context) -> tuple[jax.Array, None]:
        return -context.grad, state


@pytree
class Gradient(Direction):
    """The input of an optimiser from optax, which flips the sign itself."""

    def direction(self, state: None, context: Context) -> tuple[jax.Array, None]:
        return context.grad, state


@pytree
class Transformed(Direction):
    """An optax transformation applied to another direction, in the shape of the parameters."""

    inner: Direction
    transform: optax.GradientTransformation

    def init(self, problem: Problem, x: jax.Array) -> PyTree:
        return self.inner.init(problem, x), self.transform.init(problem.unflatten(x))

    def direction(self, state: PyTree, context: Context) -> tuple[jax.Array, PyTree]:
        unflatten, sample = context.problem.unflatten, context.sample
        direction, inner = self.inner.direction(state[0], context)
        updates, outer = optax.with_extra_args_support(self.transform).update(
            unflatten(direction),
            state[1],
            unflatten(context.x),
            value=sample.value,
            grad=unflatten(context.grad),
            value_fn=lambda params: sample.at(flatten(params)).value,
        )
        return flatten(updates).astype(direction.dtype), (inner, outer)

    def update(
        self, state: PyTree, context: Context, x_next: jax.Array
    ) -> tuple[jax.Array | None, PyTree]:
        rows, inner = self.inner.update(state[0], context, x_next)
        return rows, (inner, state[1])
