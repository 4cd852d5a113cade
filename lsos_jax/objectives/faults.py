"""The rows that a user's function cannot use, as flags for each message."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from lsos_jax._core.control import branch
from lsos_jax._core.numerics import take
from lsos_jax._core.primitives import frozen
from lsos_jax._core.trees import PyTree
from lsos_jax._core.vectors import all_finite
from lsos_jax.data.examples import name_of
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.user_function import PARAMETER, UserFunction

if TYPE_CHECKING:
    from lsos_jax.objectives.general import GeneralProblem

Faults = dict[str, jax.Array]
_HARMFUL = (
    ", where the loss or its gradient is not finite at these params. If the infinity is meant, "
    "keep it out of the arithmetic, with a jnp.where on the input as well as on the result."
)
_RESIDUAL = (
    "The residual is NaN or infinite at these params, in row {row}. Start inside the model's "
    "domain, also where a bound moves the start."
)
_DERIVATIVE = "The {} is finite at these params, but its derivative is NaN or infinite{}. " + (
    "Typical causes are a square root, a norm or a power at exactly 0, and a jnp.where whose other "
    "branch is not finite. Start elsewhere, or mend the model: guard the input of that operation "
    "with a jnp.where as well as its result, and use stable functions such as jax.nn.sigmoid."
)
NO_DERIVATIVE = _DERIVATIVE.format("objective", "")
_NUDGE = 2.0**-10
"""Relative to a parameter. It is well above rounding, and too little to leave a loss's domain."""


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


def not_finite(problem: "GeneralProblem", x: jax.Array) -> Faults:
    """The rows whose residual is not, and those with a value but without a derivative."""
    subject = "residual" if problem.residuals_a_row else "loss"

    def in_block(rows: jax.Array) -> list[jax.Array]:
        examples, weights = problem.gather(rows)
        finite = jax.vmap(all_finite)(problem.outputs(x, examples, weights))
        smooth = jax.vmap(lambda row: all_finite(problem.row_grad(x, row)))(examples)
        return [~finite & (weights > 0), ~smooth & (weights > 0)]

    no_value, no_slope = jax.lax.map(in_block, problem.in_blocks(extra=problem.size))
    has_value = problem.sum_shards(jnp.sum(no_value, dtype=problem.dtype)) == 0
    found = {_DERIVATIVE.format(subject, " in row {row}"): no_slope & has_value}
    return found | ({_RESIDUAL: no_value} if problem.residuals_a_row else {})


def misread(problem: "GeneralProblem", function: UserFunction) -> Faults:
    """The rows in which an index is out of range, or an integer wraps round."""
    return _misread(problem, function, problem.gather, problem.arguments)


def misread_targets(problem: Any, function: Any) -> Faults:
    """The same for a linear model. Any margins serve, which spares reading the features."""

    def gather(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        targets = take(problem.examples.targets, jnp.maximum(rows, 0))
        return targets.astype(problem.dtype), problem.weights(rows)

    def arguments(x: jax.Array, target: jax.Array) -> tuple[PyTree, ...]:
        margins = _nudges(jnp.zeros(problem.num_outputs, x.dtype)).reshape(problem.outputs)
        return margins, target, *[problem.unflatten(x)] * (PARAMETER in function.roles)

    return _misread(problem, function, gather, arguments)


def _misread(
    problem: Problem,
    function: UserFunction,
    gather: Callable[[jax.Array], tuple[PyTree, jax.Array]],
    arguments: Callable[[jax.Array, PyTree], tuple[PyTree, ...]],
) -> Faults:
    one_row = jax.ShapeDtypeStruct((1,), jnp.int32)
    check = function.misreading(
        *jax.eval_shape(lambda rows: arguments(problem.start, gather(rows)[0]), one_row)
    )
    if not check.possible:
        return {}

    def in_block(rows: jax.Array) -> jax.Array:
        examples, weights = gather(rows)

        def marks(exact: bool) -> jax.Array:
            def of_row(example: PyTree) -> jax.Array:
                inputs = function.inputs(*arguments(_near_start(problem), example))
                return check(frozen(inputs), exact)

            return jnp.where(weights > 0, jax.vmap(of_row)(examples), 0)

        suspects = marks(exact=False)
        return branch(suspects.any(), lambda: marks(exact=True), suspects)

    blocks = problem.in_blocks()
    found = in_block(blocks[0]) if len(blocks) == 1 else jax.lax.map(in_block, blocks)
    found, where = found.ravel()[: problem.num_rows], " in row {row}" * problem.has_rows
    return {text.replace("{where}", where): found == mark for text, mark in check.messages.items()}


def _near_start(problem: Problem) -> jax.Array:
    """A start is often zero, or has equal entries. That would hide what those entries multiply."""
    project = problem.penalty.project
    x = project(problem.start)
    moved = project(x + _nudges(x))
    return jnp.where(moved == x, project(x - _nudges(x)), moved)


def _nudges(x: jax.Array) -> jax.Array:
    uneven = jnp.sin(jnp.arange(1, len(x) + 1, dtype=x.dtype))
    return _NUDGE * uneven * jnp.where(x == 0, _NUDGE, x)


def _rows_with(test: Callable[[jax.Array], jax.Array], examples: PyTree, ending: str) -> Faults:
    """For each real array, the rows in which an entry passes `test`."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(examples):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            name = name_of(path).replace("{", "{{").replace("}", "}}")
            message = name + ": NaN or infinity in row {row}" + ending
            found[message] = jnp.any(test(leaf), axis=range(1, leaf.ndim))
    return found
