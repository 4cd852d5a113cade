"""When two traced programs are known to compute the same.

An identity lists every operation with its operands and parameters, inner programs included. Arrays
count by their contents, and a derivative rule by the program that it traces to. An operation with
any other code from outside JAX counts as the object that it is. Each trace makes a new one, unless
JAX itself keeps the trace, as it does for a jitted function.
"""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from lsos_jax._core.rules import MOST_ORDERS, traced_rule
from lsos_jax._core.trees import is_array, is_key

_OWN = "jax", "lsos_jax"
_PLAIN = "builtins", "numpy", "jaxlib", *_OWN
Enclosing = tuple[Hashable, ...] | None
"""The derivative rules that are being read, outermost first. With None, none are read."""


@dataclasses.dataclass(frozen=True)
class Identity:
    key: Hashable
    tracers: tuple[Any, ...] = dataclasses.field(compare=False)
    """Those that the program reads without receiving them. With any, it equals no other."""
    rules: frozenset[str] = dataclasses.field(compare=False)
    """The names of its primitives that have a derivative rule of their own."""
    is_complete: bool = dataclasses.field(compare=False)
    """Whether every operation counts by what it computes."""


def identity(program: Jaxpr | ClosedJaxpr, with_rules: bool = True) -> Identity:
    """Rules may be left out for a program that is only run, and never transformed."""
    reader = _Reader()
    key = reader.describe(program, () if with_rules else None)
    return Identity(key, tuple(reader.tracers), frozenset(reader.rules), reader.is_complete)


class _Unknown(Exception):
    """An operation holds something that cannot be compared."""


class _Reader:
    def __init__(self) -> None:
        self.tracers: list[Any] = []
        self.rules: set[str] = set()
        self.is_complete = True

    def describe(self, value: Any, rules: Enclosing) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            steps = self._steps(value.jaxpr if isinstance(value, ClosedJaxpr) else value, rules)
            return steps, self.describe(tuple(getattr(value, "consts", ())), rules)
        if isinstance(value, tuple | list):
            return type(value), *(self.describe(each, rules) for each in value)
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
            return object()
        if is_array(value) or isinstance(value, float) or hasattr(type(value), "__array__"):
            return contents(value)
        if _is_data(value) or is_own(value):
            return type(value), value
        raise _Unknown

    def _steps(self, jaxpr: Jaxpr, rules: Enclosing) -> Hashable:
        numbers: dict[Any, int] = {}

        def names(atoms: Any) -> Hashable:
            return tuple(
                (self.describe(atom.val, rules), atom.aval)
                if isinstance(atom, Literal)
                else (numbers.setdefault(atom, len(numbers)), atom.aval)
                for atom in atoms
            )

        def step(eqn: Any) -> Hashable:
            operation = eqn.primitive, names(eqn.invars), names(eqn.outvars)
            try:
                return *operation, self._parameters(eqn, rules)
            except _Unknown:
                if rules:  # a rule's trace is always new, so its caller has to stand for it
                    raise
                self.is_complete = False
                return *operation, eqn

        inputs = names(jaxpr.constvars), names(jaxpr.invars)
        return inputs, tuple(map(step, jaxpr.eqns)), names(jaxpr.outvars)

    def _parameters(self, eqn: Any, rules: Enclosing) -> Hashable:
        name, params = eqn.primitive.name, eqn.params
        if not is_own(eqn.primitive):
            raise _Unknown
        if name in ("custom_jvp_call", "custom_vjp_call"):
            self.rules.add(name)
            function = self.describe(params["call_jaxpr"], rules)
            return function, None if rules is None else self._rule(eqn, rules)
        if name == "custom_vmap_call" and rules is None:
            return self.describe(params["call"], rules)
        if "callback" in params:  # it runs with the program, and reads the values of that time
            return params["callback"], self.describe(tuple((params | {"callback": 0}).items()), ())
        return eqn.ctx, self.describe(tuple(params.items()), rules)

    def _rule(self, eqn: Any, rules: tuple[Hashable, ...]) -> Hashable:
        """Most rules call their own function, so the reading ends at one that is being read."""
        if (derivative := traced_rule(eqn)) is None:
            raise _Unknown
        source = eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info
        outline = source, self.describe(derivative, None)
        if outline in rules:
            return rules.index(outline)
        if len(rules) == MOST_ORDERS:
            raise _Unknown
        return self.describe(derivative, (*rules, outline))


def _is_data(value: Any) -> bool:
    """Whether its `==` can be trusted. A mesh is callable only as a decorator."""
    is_code = callable(value) and not isinstance(value, jax.sharding.Mesh)
    package = type(value).__module__.partition(".")[0]
    return package in _PLAIN and isinstance(value, Hashable) and not is_code


def is_own(value: Any) -> bool:
    """Whether `value` is a global of JAX or of this library, and so holds no user's code."""
    return id(value) in _own_globals(len(sys.modules))


@functools.lru_cache(1)
def _own_globals(num_modules: int) -> dict[int, Any]:
    own = (m for name, m in sys.modules.copy().items() if name.partition(".")[0] in _OWN)
    return {id(value): value for module in own for value in vars(module).copy().values()}


def contents(value: Any) -> Hashable:
    """An array's dtype, shape and digest."""
    with jax.ensure_compile_time_eval():
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    dtype = value.dtype if is_key(value) else array.dtype
    return dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
