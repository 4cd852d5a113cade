"""Running a traced program while tracking which entries of its values depend on marked ones.

A mark is a positive integer, and a result gets the largest of those that it depends on. It does not
depend on what a `where` discards, on what is multiplied by an unmarked zero, and so on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from lsos_jax._core.flow import Analysis, Flow, Step, loop_operands, opened, shape_of
from lsos_jax._core.programs import rebuilt
from lsos_jax._core.varying import NOWHERE, axes_of, retyped

UNMARKED = np.int32(0)
_REARRANGING = """broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack tile
    transpose unstack"""
MOVED = dict.fromkeys(_REARRANGING.split(), slice(None)) | {
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
"""The primitives that only move entries, and the operands that they take them from."""
_ENTRY_BY_ENTRY = """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e
    bessel_i1e cbrt ceil clamp complex conj convert_element_type cos cosh digamma div eq erf erf_inv
    erfc exp exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p
    logistic lt max min mul ne neg not or polygamma pow pvary real regularized_incomplete_beta rem
    round rsqrt shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh xor"""
_ELEMENTWISE = frozenset(_ENTRY_BY_ENTRY.split())
UNDERFLOWING = "exp", "exp2", "logistic", "erfc"
"""Where one of these gives exactly zero, it does so nearby too."""


class Tracked(NamedTuple):
    value: Any
    mark: Any = None
    """For each entry, or one for all. None stands for zero."""
    excess: Any = None
    """For integers: how far the exact result lies above the value, which has wrapped round."""


class Tracker(Analysis):
    """Runs a `Flow`. A subclass sets the marks, or acts on them, in `apply`."""

    def acts_on(self, step: Step) -> bool:
        """Inner programs without such a step are run as they are, unless they need care."""
        return True

    def apply(self, step: Step, operands: list[Tracked]) -> list[Tracked]:
        """The results of a step without inner programs."""
        return self.marked(step, operands, evaluate(step, [each.value for each in operands]))

    def marked(self, step: Step, operands: list[Tracked], values: list[Any]) -> list[Tracked]:
        if all(each.mark is None for each in operands):
            return list(map(Tracked, values))
        return list(map(Tracked, values, _marks(step, operands, values)))

    def run(self, flow: Flow, inputs: Sequence[Tracked]) -> list[Tracked]:
        jaxpr, constants = opened(flow.program)
        given = *map(_constant, constants), *inputs
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

        def read(atoms: Any) -> list[Tracked]:
            return [_constant(a.val) if isinstance(a, Literal) else known[a] for a in atoms]

        for step in flow.steps:
            results = self._enter(step, read(step.equation.invars))
            known.update(zip(step.equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _enter(self, step: Step, operands: list[Tracked]) -> list[Tracked]:
        if not step.inner:
            return self.apply(step, operands)
        if not (any(map(self.acts_on, step.walk())) or self.needs_care(step, operands)):
            return Tracker.apply(self, step, operands)
        options = step.equation.params
        body: Callable[[Any], list[Tracked]] = functools.partial(self.run, step.inner[-1])
        if "prevent_cse" in options:
            return jax.checkpoint(body, prevent_cse=False, policy=options["policy"])(operands)
        if step.name in self.calls:
            return body(operands)
        if step.name == "cond":
            branches = [_completing(functools.partial(self.run, flow)) for flow in step.inner]
            results = lax.switch(operands[0].value, branches, operands[1:])
            return [each._replace(mark=largest(each.mark, operands[0].mark)) for each in results]
        first, carry, last = loop_operands(step.equation, operands)
        body, carry = _completing(body), list(map(_complete, carry))
        if step.name == "while":
            test = functools.partial(self.run, step.inner[0])
            return lax.while_loop(
                lambda now: test([*last, *now])[0].value, lambda now: body([*first, *now]), carry
            )

        def iterate(now: list[Tracked], own: list[Tracked]) -> tuple[list[Tracked], list[Tracked]]:
            results = body([*first, *now, *own])
            return results[: len(now)], results[len(now) :]

        kept = {name: options[name] for name in ("length", "reverse", "unroll")}
        end, stacked = lax.scan(iterate, carry, list(map(_complete, last)), **kept)
        return [*end, *stacked]

    def needs_care(self, step: Step, operands: list[Tracked]) -> bool:
        """Whether these operands must be tracked entry by entry through the inner programs."""
        return step.name in self.calls


def evaluate(step: Step, values: list[Any]) -> list[Any]:
    """The step as it was traced. Inside `shard_map`, no value varies between steps."""
    eqn = step.equation
    inputs = [Var(atom.aval) for atom in eqn.invars]
    alone = rebuilt(step.jaxpr, inputs, [eqn.replace(invars=inputs)], eqn.outvars)
    alone = alone.replace(effects=eqn.effects)
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.core.eval_jaxpr(alone, (), *values)
    values = [retyped(a, axes_of(v.aval)) for a, v in zip(values, inputs, strict=True)]
    return retyped(jax.core.eval_jaxpr(alone, (), *values), NOWHERE)


def moved(step: Step, operands: list[Tracked], sides: list[Any], dtype: Any) -> list[jax.Array]:
    """`sides`, which belong to the operands, moved as the step moves the operands' entries."""
    eqn, inputs, which = step.equation, [each.value for each in operands], MOVED[step.name]
    inputs[which] = (
        jnp.broadcast_to(dtype(0) if side is None else side, shape_of(atom))
        for side, atom in zip(sides[which], eqn.invars[which], strict=True)
    )
    options = eqn.params | ({"fill_value": 0} if step.name == "gather" else {})
    found = eqn.primitive.bind(*inputs, **options)
    return found if eqn.primitive.multiple_results else [found]


def largest(*marks: Any) -> Any:
    given = [mark for mark in marks if mark is not None]
    return functools.reduce(jnp.maximum, given) if given else None


def is_integer(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.integer)


def _constant(value: Any) -> Tracked:
    """JAX's own type for NumPy's arrays lacks some of their operators."""
    is_plain = isinstance(value, jax.Array | int | float | complex)
    return Tracked(value if is_plain else np.asarray(value))


def _complete(each: Tracked) -> Tracked:
    """With all of its arrays, as the results of all branches and iterations must be alike."""
    value, shape = each.value, jnp.shape(each.value)
    mark = jnp.broadcast_to(UNMARKED if each.mark is None else each.mark, shape)
    if not is_integer(jax.typeof(value).dtype):
        return Tracked(value, mark)
    return Tracked(value, mark, jnp.zeros(shape, "f4") if each.excess is None else each.excess)


def _completing(run: Callable[[Any], list[Tracked]]) -> Callable[[Any], list[Tracked]]:
    return lambda operands: list(map(_complete, run(operands)))


def _marks(step: Step, operands: list[Tracked], values: list[Any]) -> list[Any]:
    """Those of the results. Of an unknown primitive, each depends on all operands."""
    name, options = step.name, step.equation.params
    marks = [each.mark for each in operands]
    if name == "select_n":
        return [largest(marks[0], *moved(step, operands, marks, np.int32))]
    if name == "dot_general":
        return [_product_marks(step, *operands)]
    if name in MOVED and (len(marks[MOVED[name]]) > 1 or np.ndim(marks[0])):
        return moved(step, operands, marks, np.int32)
    if name.startswith("scatter"):  # one that combines the updates with the entries
        base, _, updates = (_complete(each).mark for each in operands)
        numbers, mode = options["dimension_numbers"], options["mode"]
        return [lax.scatter_max(base, operands[1].value, updates, numbers, mode=mode)]
    if name in MOVED:
        return [marks[0]] * len(values)
    if name.startswith(("reduce_", "arg")) and "axes" in options and np.ndim(marks[0]):
        return [_reduction_marks(step, operands[0], values[0])]
    if name.startswith("cum") and np.ndim(marks[0]):
        return [lax.cummax(marks[0], options["axis"], options["reverse"])]
    if name in _ELEMENTWISE:
        return [_elementwise_marks(name, operands, values[0])]
    return [largest(*(jnp.max(m, initial=0) for m in marks if m is not None))] * len(values)


def _elementwise_marks(name: str, operands: list[Tracked], result: jax.Array) -> jax.Array:
    mark = largest(*(each.mark for each in operands))
    if name in UNDERFLOWING:
        mark = jnp.where(result == 0, 0, mark)
    for position, (value, own, _) in enumerate(operands):
        if (decides := _decides(name, position, value, result, operands)) is not None:
            own = UNMARKED if own is None else own
            mark = jnp.where(decides & (own == 0), 0, mark)
    return jnp.broadcast_to(mark, jnp.shape(result)) if np.ndim(mark) else mark


def _decides(name: str, position: int, value: Any, result: jax.Array, operands: Any) -> Any:
    """Where this operand alone determines the result, if it can."""
    if name in ("mul", "div") or (name == "pow" and position == 0):
        return (value == 0) | jnp.isinf(value)
    if name in ("add", "sub"):
        return jnp.isinf(value)
    if name in ("max", "min"):
        other = operands[1 - position].value
        return value > other if name == "max" else value < other
    if name in ("and", "or") and result.dtype == bool:
        return value == (name == "or")
    return None


def _reduction_marks(step: Step, operand: Tracked, result: jax.Array) -> jax.Array:
    axes, mark = step.equation.params["axes"], operand.mark
    if step.name in ("reduce_max", "reduce_min"):
        chosen = (operand.value == jnp.expand_dims(result, axes)) | jnp.isnan(operand.value)
        mark = jnp.where(chosen, mark, 0)
    return jnp.max(mark, axes, initial=0)


def _product_marks(step: Step, *operands: Tracked) -> jax.Array:
    """An entry is marked if one of its terms has a marked factor, and no unmarked zero."""
    left, right = map(_complete, operands)
    numbers = step.equation.params["dimension_numbers"]

    def any_term(a: jax.Array, b: jax.Array) -> jax.Array:
        return lax.dot_general(a.astype("f4"), b.astype("f4"), numbers) > 0

    found = []
    if operands[0].mark is not None:
        reached = any_term(left.mark > 0, (right.value != 0) | (right.mark > 0))
        found.append(reached * jnp.max(left.mark, initial=0))
    if operands[1].mark is not None:
        reached = any_term(left.value != 0, right.mark > 0)
        found.append(reached * jnp.max(right.mark, initial=0))
    return largest(*found)
