"""Derivatives of a loss where JAX's own are NaN although the loss is smooth. There are two causes.

An intermediate value overflows, and a later operation makes it finite again, as in
1 / (1 + exp(z)). The operations from the one to the other are replaced by those of `limits`.

An intermediate value sits on a pole whatever the parameters are, as in (dose / c) ** n for a dose
of zero. It is then a constant. To see that, the parameters are marked and tracked. Where they do
move a value off its pole, the derivative stays infinite or NaN.

A loss that has neither pattern is left as it is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from lsos_jax._core.flow import NOTHING, Facts, Flow, Step
from lsos_jax._core.limits import POLES, SLOPES, with_limits
from lsos_jax._core.primitives import frozen, is_constant
from lsos_jax._core.programs import uses
from lsos_jax._core.tracking import UNDERFLOWING, Tracked, Tracker, evaluate
from lsos_jax._core.trees import is_key, is_traced

# The facts. Besides, a value has the id of each operation whose infinity it may carry.
_MOVING = "depends on the parameters"
_BY_ROW = "depends on the data"
_VANISHES = "may be zero for all parameters"
_UNUSABLE = "is a NaN or an infinity, such as a density has outside its support"
_SHIFTED = "depends on a maximum, which is how softmax keeps exp from overflowing"

_OVERFLOWING = "cosh", "exp", "exp2", "expm1", "pow", "sinh"
_SAFE_POWER = 3
"""Up to this power, no number of an ordinary size overflows."""
_BOUNDED = "atan", "erf", "erfc", "exp", "exp2", "expm1", "logistic", "pow", "rsqrt", "tanh"
"""These are finite at one infinity or both."""
_CHOOSING = "clamp", "max", "min", "select_n"
_COMPARING = "ge", "gt", "le", "lt"


class Singularities(Tracker):
    """Those of `program`, whose inputs are `moving` with the parameters, or vary `by_row`."""

    loops = ("scan",)  # a `while_loop` is mostly a library's solver, which guards its own steps

    def __init__(self, program: Any, moving: list[bool], by_row: list[bool]) -> None:
        self._moving, self._absorbed = moving, set[Any]()
        inputs = [
            frozenset([_MOVING if moves else _VANISHES, *[_BY_ROW] * varies])
            for moves, varies in zip(moving, by_row, strict=True)
        ]
        self._flow: Flow = self.follow(program, inputs)
        steps = list(self._flow.walk())
        self._has_limits = any(map(self._is_on_the_way, steps))
        # Marks do not follow a value through a `Ref`.
        self.found = any(map(self.acts_on, steps)) and not uses(program, "new_ref")

    def __call__(self, *inputs: jax.Array) -> list[jax.Array]:
        """The program's results."""

        def marked(value: jax.Array, moves: bool) -> Tracked:
            if moves:
                return Tracked(value, np.int32(1))
            if not (value.size and jnp.issubdtype(value.dtype, jnp.inexact)):
                return Tracked(value)
            return Tracked(value, (~is_constant(value)).astype(jnp.int32))

        results = self.run(self._flow, list(map(marked, inputs, self._moving)))
        return [each.value for each in results]

    def of_constant(self, value: Any) -> Facts:
        if np.ndim(value) or is_traced(value) or is_key(value):
            return frozenset([_BY_ROW, _VANISHES])
        if not np.isfinite(number := np.asarray(value)):
            return frozenset([_UNUSABLE])
        return frozenset([_VANISHES]) if number == 0 else NOTHING

    def of_result(self, step: Step) -> Facts:
        name, facts = step.name, super().of_result(step)
        if name == "stop_gradient" or not _has_real_result(step):
            return facts & {_BY_ROW, _VANISHES, _SHIFTED}
        bounds = name in _BOUNDED or (name == "integer_pow" and step.equation.params["y"] < 0)
        ended = _infinities(step.facts[1] if name == "div" else facts if bounds else NOTHING)
        chooses = name in _CHOOSING and {_UNUSABLE} not in step.facts
        self._absorbed |= _infinities(facts) if chooses else ended
        facts -= ended - _infinities(step.facts[0]) if name == "div" else ended
        if name in ("add", "sub"):
            kinds = {each & {_MOVING, _VANISHES} for each in step.facts}
            if _MOVING in facts and kinds != {frozenset([_MOVING, _VANISHES])}:
                facts -= {_VANISHES}
        if name in UNDERFLOWING:
            facts = facts | {_VANISHES} if _is_unshifted(facts) else facts - {_VANISHES}
        if name == "reduce_max":
            facts |= {_SHIFTED}
        return facts | {id(step.equation)} if _may_not_be_finite(step) else facts

    def acts_on(self, step: Step) -> bool:
        return self._needs_limits(step) or self._may_sit_on_pole(step)

    def apply(self, step: Step, operands: list[Tracked]) -> list[Tracked]:
        values, pinned = [each.value for each in operands], None
        if self._may_sit_on_pole(step):
            value, mark, _ = operands[POLES[step.name]]
            pinned = (value == 0) & (mark is None or mark == 0)
            values = [_held(pinned, each) for each in values]
        if self._needs_limits(step):
            power = {"y": step.equation.params["y"]} if step.name == "integer_pow" else {}
            results = [with_limits(step.name, *values, **power)]
        else:
            results = evaluate(step, values)
        if pinned is not None:
            results = [_held(pinned, results[0])]
        found = self.marked(step, operands, results)
        if step.name in _COMPARING and found[0].mark is not None:  # only a tie can change
            return [Tracked(results[0], jnp.where(values[0] == values[1], found[0].mark, 0))]
        return found

    def _needs_limits(self, step: Step) -> bool:
        """So does every pole beside those operations, which would cancel its infinite slope."""
        is_pole = _has_pole(step) and _MOVING in step.facts[POLES[step.name]]
        return self._is_on_the_way(step) or (is_pole and self._has_limits)

    def _is_on_the_way(self, step: Step) -> bool:
        """From an infinity to the operation that absorbs it."""
        facts = NOTHING.union(*step.facts, [id(step.equation)])
        on_the_way = _MOVING in facts and not self._absorbed.isdisjoint(facts)
        return on_the_way and step.name in SLOPES and _is_real(step)

    def _may_sit_on_pole(self, step: Step) -> bool:
        """An infinite value matters only if the loss can be finite all the same."""
        if not (_has_pole(step) and {_MOVING, _VANISHES} <= step.facts[POLES[step.name]]):
            return False
        return step.name in ("pow", "sqrt") or id(step.equation) in self._absorbed


def _held(flags: jax.Array, value: Any) -> Any:
    return jnp.where(flags, frozen(value), value) if is_traced(value) else value


def _infinities(facts: Facts) -> Facts:
    return frozenset(fact for fact in facts if isinstance(fact, int))


def _is_unshifted(facts: Facts) -> bool:
    return _BY_ROW in facts and _SHIFTED not in facts


def _has_real_result(step: Step) -> bool:
    dtypes = (getattr(each.aval, "dtype", bool) for each in step.equation.outvars)
    return any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)


def _is_real(step: Step) -> bool:
    dtypes = {atom.aval.dtype for atom in (*step.equation.invars, *step.equation.outvars)}
    return dtypes in ({np.dtype("f4")}, {jnp.result_type(float)})


def _has_pole(step: Step) -> bool:
    """In one of the first two derivatives."""
    if step.name not in POLES or not _is_real(step):
        return False
    if step.name == "integer_pow":
        return step.equation.params["y"] < 0
    power = step.equation.invars[-1]
    return not (
        step.name == "pow" and isinstance(power, Literal) and np.all(np.asarray(power.val) >= 2)
    )


def _may_not_be_finite(step: Step) -> bool:
    """For some rows. What overflows for the parameters alone is a step that has gone too far."""
    facts = NOTHING.union(*step.facts)
    if _has_pole(step) and (_VANISHES in step.facts[POLES[step.name]] or step.name == "sqrt"):
        return _BY_ROW in facts
    steep = step.name == "integer_pow" and step.equation.params["y"] > _SAFE_POWER
    return (steep or step.name in _OVERFLOWING) and _is_unshifted(facts)
