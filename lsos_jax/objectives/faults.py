"""The rows of a `finite_sum`'s data that are at fault, as flags for each message."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch
from lsos_jax._core.trees import PyTree
from lsos_jax._core.vectors import all_finite
from lsos_jax.data.examples import name_of

if TYPE_CHECKING:
    from lsos_jax.objectives.general import GeneralProblem

Faults = dict[str, jax.Array]
_HARMFUL = (
    ", where the loss or its gradient is not finite at these params. If the infinity is meant, "
    "keep it out of the arithmetic, with a jnp.where on the input as well as on the result."
)
_AT_START = (
    " is NaN or infinite at these params, in row {row}. Start inside the model's domain, also "
    "where a bound moves the start."
)


def nans(examples: PyTree) -> Faults:
    return _rows_with(jnp.isnan, examples, ".")


def harmful_infinities(problem: "GeneralProblem", x: jax.Array, with_grad: bool) -> Faults:
    """An infinity is to blame if its row's loss is not finite, while those without one are."""

    def in_block(rows: jax.Array) -> tuple[Faults, jax.Array]:
        examples, weights = problem.gather(rows)
        infinite = _rows_with(jnp.isinf, examples, _HARMFUL)
        suspect = functools.reduce(jnp.logical_or, infinite.values(), jnp.zeros(len(rows), bool))
        sound = jnp.isfinite(problem.losses(x, examples, weights))
        if with_grad:
            grad_is_finite = jax.vmap(lambda row: all_finite(problem.row_grad(x, row)))
            sound &= branch(suspect.any(), lambda: grad_is_finite(examples), sound)
        spoilt = ~sound & (weights > 0)
        return {text: flags & spoilt for text, flags in infinite.items()}, spoilt & ~suspect

    found, others = jax.lax.map(in_block, problem.in_blocks(extra=problem.size * with_grad))
    alone = problem.sum_shards(jnp.sum(others, dtype=problem.dtype)) == 0
    return {text: flags & alone for text, flags in found.items()}


def residuals_not_finite(problem: "GeneralProblem", x: jax.Array) -> Faults:
    def in_block(rows: jax.Array) -> Faults:
        examples, weights = problem.gather(rows)
        finite = jax.vmap(all_finite)(problem.outputs(x, examples, weights))
        smooth = jax.vmap(lambda row: all_finite(problem.row_grad(x, row)))(examples)
        flags = {"The residual": ~finite, "The residual's derivative": finite & ~smooth}
        return {subject + _AT_START: own & (weights > 0) for subject, own in flags.items()}

    return jax.lax.map(in_block, problem.in_blocks(extra=problem.size))


def _rows_with(test: Callable[[jax.Array], jax.Array], examples: PyTree, ending: str) -> Faults:
    """For each real array, the rows in which an entry passes `test`."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(examples):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            name = name_of(path).replace("{", "{{").replace("}", "}}")
            message = name + ": NaN or infinity in row {row}" + ending
            found[message] = jnp.any(test(leaf), axis=range(1, leaf.ndim))
    return found
