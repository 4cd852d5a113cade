"""When two traced programs may share one compiled program.

An identity lists every operation with all its operands and options. Inner programs are listed in
the same way, arrays count by their contents, and anything else counts as the object that it is. So
whatever cannot be looked into, such as a callback that each trace makes anew, makes the identities
differ, and the program is compiled again.

A derivative rule is a Python function, which a traced program still holds and may run much later.
By then it may read other values. JAX remembers a `custom_jvp` rule from its first run, which
`remember_rules` brings forward. It runs the backward rule of a `custom_vjp` anew each time.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var
from jax.extend.core.primitives import custom_jvp_call_p, custom_vjp_call_p

from lsos_jax._core.programs import equations, rebuilt
from lsos_jax._core.trees import is_array, is_key

_MOST_ORDERS = 4
"""Rules that go on calling new rules are given up after this many derivatives."""


@dataclasses.dataclass(frozen=True)
class Identity:
    key: Hashable
    tracers: tuple[Any, ...] = dataclasses.field(compare=False)
    """Those that the program reads without receiving them. With any, it equals no other."""
    rules: frozenset[Primitive] = dataclasses.field(compare=False)
    """The kinds of derivative rule that it has."""


def identity(program: Jaxpr | ClosedJaxpr) -> Identity:
    reader = _Reader()
    return Identity(reader.describe(program, ()), tuple(reader.tracers), frozenset(reader.rules))


def remember_rules(program: Jaxpr, orders: int = _MOST_ORDERS) -> None:
    """Run the `custom_jvp` rules now, also those that `identity` has taken for repetitions."""
    for eqn in equations(program) if orders else ():
        if eqn.primitive is custom_jvp_call_p:
            with contextlib.suppress(_InDoubt):
                remember_rules(_derivative(eqn).jaxpr, orders - 1)


class _InDoubt(Exception):
    """A derivative rule cannot be read in full."""


Enclosing = tuple[Hashable, ...] | None
"""The derivative rules that are being read, outermost first. With None, none are read."""


class _Reader:
    def __init__(self) -> None:
        self.tracers: list[Any] = []
        self.rules: set[Primitive] = set()

    def describe(self, value: Any, rules: Enclosing) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            constants = tuple(getattr(value, "consts", ()))
            steps = self._steps(value.jaxpr if isinstance(value, ClosedJaxpr) else value, rules)
            return steps, self.describe(constants, rules)
        if isinstance(value, tuple | list):
            return type(value), *(self.describe(each, rules) for each in value)
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
            return object()
        if is_array(value) or isinstance(value, float) or hasattr(value, "__array__"):
            return contents(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value

    def _steps(self, jaxpr: Jaxpr, rules: Enclosing) -> Hashable:
        numbers: dict[Any, int] = {}

        def names(atoms: Any) -> Hashable:
            return tuple(
                (self.describe(atom.val, rules), atom.aval)
                if isinstance(atom, Literal)
                else (numbers.setdefault(atom, len(numbers)), atom.aval)
                for atom in atoms
            )

        inputs = names(jaxpr.constvars), names(jaxpr.invars)
        steps = tuple(
            (eqn.primitive, names(eqn.invars), names(eqn.outvars), self._options(eqn, rules))
            for eqn in jaxpr.eqns
        )
        return inputs, steps, names(jaxpr.outvars)

    def _options(self, eqn: Any, rules: Enclosing) -> Hashable:
        if eqn.primitive in (custom_jvp_call_p, custom_vjp_call_p):
            self.rules.add(eqn.primitive)
            try:
                function = self.describe(eqn.params["call_jaxpr"], rules)
                return function, None if rules is None else self._rule(eqn, rules)
            except _InDoubt:
                if rules:
                    raise
        return eqn.ctx, self.describe(tuple(eqn.params.items()), rules)

    def _rule(self, eqn: Any, rules: tuple[Hashable, ...]) -> Hashable:
        """A rule is a Python function, which may read anything. It counts by what it computes.

        Most rules call their own function, so the reading ends at one that is already being read.
        """
        derivative = _derivative(eqn)
        source = eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info
        outline = source, self.describe(derivative, None)
        if outline in rules:
            return rules.index(outline)
        if len(rules) == _MOST_ORDERS:
            raise _InDoubt
        return self.describe(derivative, (*rules, outline))


def _derivative(eqn: Any) -> ClosedJaxpr:
    """The program that the derivative rule of an operation computes."""
    if eqn.params["symbolic_zeros"]:  # it may do something else for each set of moving arguments
        raise _InDoubt
    inputs, skipped = [Var(atom.aval) for atom in eqn.invars], eqn.params["num_consts"]
    alone = rebuilt(
        eqn.params["call_jaxpr"].jaxpr, inputs, [eqn.replace(invars=inputs)], eqn.outvars
    )

    def differentiate(*operands: jax.Array) -> Any:
        real = (jnp.issubdtype(operand.dtype, jnp.inexact) for operand in operands)
        moving = {i: operands[i] for i, flag in enumerate(real) if flag and i >= skipped}

        def function(moving: dict[int, jax.Array]) -> list[jax.Array]:
            merged = (moving.get(i, operand) for i, operand in enumerate(operands))
            outputs = jax.core.eval_jaxpr(alone, (), *merged)
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        # The barrier stands for any tangent, and keeps it apart from the operands.
        if eqn.primitive is custom_jvp_call_p:
            return jax.jvp(function, (moving,), (lax.optimization_barrier(moving),))
        outputs, backward = jax.vjp(function, moving)
        return outputs, backward(lax.optimization_barrier(outputs))

    try:
        return jax.make_jaxpr(differentiate)(*(atom.aval for atom in inputs))
    except Exception as error:  # a rule that fails may never be needed
        raise _InDoubt from error


def contents(value: Any) -> Hashable:
    """An array's dtype, shape and digest."""
    with jax.ensure_compile_time_eval():
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    dtype = value.dtype if is_key(value) else array.dtype
    return dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
