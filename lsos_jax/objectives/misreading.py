"""Data that JAX would silently misread: an index out of range, and integers that wrap round.

The misread entries are marked and tracked through the loss. They are a fault only if they reach its
result, and not if a `where` or a factor of zero discards them. Each mark stands for one message.

An integer also carries its excess, the exact value less the wrapped one. Sums and products may
bring that back to zero. It does no harm to a hash or a seed, and becomes a mark in any other use.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core import lookups
from lsos_jax._core.flow import NOTHING, Facts, Step, shape_of
from lsos_jax._core.tracking import MOVED, Tracked, Tracker, evaluate, is_integer, largest, moved
from lsos_jax.data.checks import WRAPS

CLOSED_OVER = "an array that the function closes over"
_INDEX = (
    "{source}: an index is out of range{{where}}, for an axis of length {length}. JAX would read "
    "another entry, or NaN, in its place. {advice}"
)
_FROM_ONE = "Is it counted from one? Indices start at 0."
_RANGE = "Correct it, or say what it means with array.at[index].get(mode=...)."
_WRAPPED = (
    "{source}: integer arithmetic overflows{{where}}, and {dtype} would wrap round. Convert to "
    "floats first, as with .astype(float)."
)
_TOO_WIDE = "{source} " + WRAPS + " One is used as a number{{where}}."

# The facts, besides a `_Source` for each array that a value depends on.
_MOVING = "depends on the parameters"
_BUCKET = "is a remainder of integers beyond 32 bits, which serves as a hash but not as a number"

_SUMS_AND_PRODUCTS = "dot_general", "reduce_sum", "reduce_prod", "cumsum", "cumprod"
_ARITHMETIC = "add", "sub", "mul", "neg", "square", "integer_pow", *_SUMS_AND_PRODUCTS
_HASHING = "and", "or", "xor", "not", "rem", "eq", "ne", "bitcast_convert_type", "population_count"
_HASHING_PREFIXES = "shift_", "random_", "threefry"
_LARGEST_EXCESS = 2.0**100
"""So that a long hash leaves it finite in float32."""


class _Source(NamedTuple):
    name: str
    wide: bool = False


class Misreading(Tracker):
    """That of `program`. An input has the name of its array, or None if it moves with the params.

    `wide` marks the inputs that have been wrapped to 32 bits already.
    """

    calls = (*Tracker.calls, "custom_jvp_call", "custom_vjp_call")

    def __init__(self, program: Any, names: list[str | None], wide: list[bool]) -> None:
        pairs = zip(names, wide, strict=True)
        inputs = [frozenset([_MOVING if a is None else _Source(a, b)]) for a, b in pairs]
        self._flow, self._exact = self.follow(program, inputs), True
        self.possible = any(wide) or any(map(self.acts_on, self._flow.walk()))
        self.messages: dict[str, int] = {}
        """The mark of each, once the program has run. They have a field `where`."""

    def __call__(self, inputs: list[Tracked], exact: bool = True) -> jax.Array:
        """The mark of the results. If not `exact`, that of any misreading on the way to them,
        which spares computing what depends on the parameters."""
        tracker = copy.copy(self)
        tracker._exact = exact
        marks = (each.mark for each in tracker.run(self._flow, inputs) if each.mark is not None)
        return largest(jnp.int32(0), *(jnp.max(mark, initial=0) for mark in marks))

    def of_constant(self, value: Any) -> Facts:
        return frozenset([_Source(CLOSED_OVER)]) if np.ndim(value) else NOTHING

    def of_result(self, step: Step) -> Facts:
        facts = super().of_result(step)
        is_bucket = step.name == "rem" and any(each.wide for each in _sources(step.facts[0]))
        return facts | {_BUCKET} if is_bucket else facts

    def acts_on(self, step: Step) -> bool:
        return _may_wrap(step) or any(_is_checked(step, i) for i in range(1, len(step.facts)))

    def needs_care(self, step: Step, operands: list[Tracked]) -> bool:
        """A loop that the parameters end is a solver. It mixes entries, and compiles slowly."""
        is_solver = step.name == "while" and _MOVING in step.inner[0].results[0]
        marked = any(each.mark is not None for each in operands)
        pairs = zip(operands, step.facts, strict=True)
        wrapped = any(a.excess is not None and facts and _MOVING not in facts for a, facts in pairs)
        return (marked and self._exact and not is_solver) or wrapped

    def marked(self, step: Step, operands: list[Tracked], values: list[Any]) -> list[Tracked]:
        if self._exact:
            return super().marked(step, operands, values)
        marks = (jnp.max(each.mark, initial=0) for each in operands if each.mark is not None)
        mark = largest(*marks)
        return [Tracked(value, mark) for value in values]

    def apply(self, step: Step, operands: list[Tracked]) -> list[Tracked]:
        values = evaluate(step, [each.value for each in operands])
        invars = step.equation.invars
        if step.name == "is_finite" or (step.name == "ne" and invars[0] is invars[1]):
            return [Tracked(values[0])]  # the test for the NaN that `jnp.take` has filled in
        excesses = _excesses(step, operands, values)
        carried = range(len(operands))[MOVED.get(step.name, slice(None))] if excesses else ()
        operands = [
            each if i in carried else self._used(step, i, each) for i, each in enumerate(operands)
        ]
        results = self.marked(step, operands, values)
        if step.name in lookups.NAMES:
            mark = largest(results[0].mark, *self._out_of_range(step, operands))
            results = [Tracked(values[0], mark)]
        return list(map(Tracked, values, (each.mark for each in results), excesses)) or results

    def _used(self, step: Step, position: int, operand: Tracked) -> Tracked:
        """The operand, with a mark where the step would misread its wrapped value."""
        facts, name = step.facts[position], step.name
        hashes = name in _HASHING or name.startswith(_HASHING_PREFIXES)
        hashes |= _BUCKET in facts and name not in ("convert_element_type", "div")
        if operand.excess is None or hashes:
            return operand
        if wide := [each for each in _sources(facts) if each.wide]:
            mark = self._mark(_TOO_WIDE, wide)
        else:
            mark = self._mark(_WRAPPED, _sources(facts), dtype=operand.value.dtype)
        return operand._replace(mark=largest(operand.mark, (operand.excess != 0) * mark))

    def _out_of_range(self, step: Step, operands: list[Tracked]) -> list[Any]:
        """Marks for the result of a look-up, which also gets those of its indices."""
        eqn, found = step.equation, []
        for operand, starts, length, last in lookups.indices(eqn, [a.value for a in operands]):
            mark = operands[operand].mark
            mark = jnp.max(mark, -1) if np.ndim(mark) else mark
            if _is_checked(step, operand):
                sources, most = _sources(step.facts[operand]), jnp.iinfo(starts.dtype).max
                beyond, at_end = (
                    self._mark(_INDEX, sources, length=length, advice=advice)
                    for advice in (_RANGE, _FROM_ONE)
                )
                outside = (starts < 0) | (starts > min(last, most))
                own = jnp.where(starts == min(length, most), at_end, beyond)
                mark = jnp.where(outside & (mark is None or mark == 0), own, largest(mark, 0))
            if mark is not None:
                found.append(
                    lookups.on_result(eqn, mark) if self._exact else jnp.max(mark, initial=0)
                )
        return found

    def _mark(self, template: str, sources: list[_Source], **fields: Any) -> np.int32:
        names = " and ".join(each.name for each in sources) or "the function"
        source = names.replace("{", "{{").replace("}", "}}")
        message = template.format(source=source, **fields)
        return np.int32(self.messages.setdefault(message, len(self.messages) + 1))


def _sources(facts: Facts) -> list[_Source]:
    return sorted(fact for fact in facts if isinstance(fact, _Source))


def _is_checked(step: Step, operand: int) -> bool:
    """An index that the parameters affect may come into range later. One that is written in the
    code is checked only on the parameters, which spares the loops of libraries."""
    if step.name not in lookups.NAMES or _MOVING in step.facts[operand]:
        return False
    wanted = step.facts[operand] or step.facts[0] == {_MOVING}
    return bool(wanted) and not lookups.has_explicit_mode(step.equation)


def _may_wrap(step: Step) -> bool:
    """Whether the step is integer arithmetic on the data. Widening is a use like any other."""
    facts = NOTHING.union(*step.facts)
    if step.name not in (*_ARITHMETIC, "convert_element_type") or _MOVING in facts or not facts:
        return False
    given, made = step.equation.invars[0].aval.dtype, step.equation.outvars[0].aval.dtype
    return is_integer(given) and is_integer(made) and made.itemsize <= given.itemsize


def _excesses(step: Step, operands: list[Tracked], values: list[Any]) -> list[Any]:
    """Those of the results, or none if the step does not pass any on."""
    given = [each.excess for each in operands]
    if _may_wrap(step):
        return [_excess(step, operands, values[0])]
    if step.name in MOVED and any(each is not None for each in given[MOVED[step.name]]):
        return moved(step, operands, given, np.float32)
    if step.name == "rem" and given[0] is not None and any(a.wide for a in _sources(step.facts[0])):
        divisor = operands[1].value  # a power of two divides the excess
        return [jnp.where(divisor & (divisor - 1) == 0, 0, given[0])]
    return []


def _excess(step: Step, operands: list[Tracked], result: jax.Array) -> jax.Array:
    """The step is repeated in floats, whose rounding is far less than one turn of the integers."""
    eqn, turn = step.equation, 2.0 ** jnp.iinfo(result.dtype).bits
    exact = [jnp.float32(a.value) + (0 if a.excess is None else a.excess) for a in operands]
    untyped = {key: None for key in ("preferred_element_type", "out_dtype") if key in eqn.params}
    if step.name != "convert_element_type":
        exact = [eqn.primitive.bind(*exact, **eqn.params | untyped)]
    excess = jnp.round((exact[0] - jnp.float32(result)) / turn) * turn
    if step.name in ("add", "mul") and result.dtype.kind == "u" and result.dtype.itemsize >= 4:
        # An odd constant makes it a step of a multiplicative hash, or of a random generator.
        for operand, facts in zip(operands, step.facts, strict=True):
            if facts <= {_Source(CLOSED_OVER)}:
                excess = jnp.where(operand.value & 1 == 1, 0, excess)
    excess = jnp.clip(excess, -_LARGEST_EXCESS, _LARGEST_EXCESS)
    return jnp.broadcast_to(excess, shape_of(eqn.outvars[0]))
