"""Looking inside traced programs."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """Every equation, those of inner programs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def inner_programs(equation: Any) -> Iterator[Jaxpr]:
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner


def uses(jaxpr: Jaxpr, *names: str) -> bool:
    """Whether the program has a primitive with one of these names."""
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def used_inputs(jaxpr: Jaxpr) -> list[bool]:
    """For each argument, whether a result may depend on it."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def detached(traced: ClosedJaxpr) -> Jaxpr:
    """The program with its constants as first arguments, so that it keeps no tracer alive."""
    jaxpr = traced.jaxpr
    return rebuilt(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    """The program with each common subexpression computed once.

    XLA does that only after differentiation. A loss that spells `x @ w` twice would have a gradient
    that is a difference of two long sums, which takes twice the time and loses digits.
    """
    known: dict[Any, Any] = {}
    renamed: dict[Any, Any] = {}
    eqns = []
    read = {a for eqn in jaxpr.eqns for a in eqn.invars if not isinstance(a, Literal)}

    def current(atoms: Sequence[Any]) -> list[Any]:
        return [a if isinstance(a, Literal) else renamed.get(a, a) for a in atoms]

    for eqn in jaxpr.eqns:
        eqn = eqn.replace(invars=current(eqn.invars))
        operands = tuple(
            (np.asarray(a.val).tobytes(), a.aval) if isinstance(a, Literal) else a
            for a in eqn.invars
        )
        first = eqn
        if len(eqn.outvars) == 1 and not eqn.effects and eqn.outvars[0] in read:
            with contextlib.suppress(TypeError):  # a parameter without a hash
                key = eqn.primitive, operands, tuple(eqn.params.items()), eqn.ctx
                first = known.setdefault(key, eqn)
        if first is eqn:
            eqns.append(eqn)
        else:
            renamed[eqn.outvars[0]] = first.outvars[0]
    return rebuilt(jaxpr, jaxpr.invars, eqns, current(jaxpr.outvars))


def rebuilt(
    jaxpr: Jaxpr, inputs: Sequence[Any], eqns: Sequence[Any], outputs: Sequence[Any]
) -> Jaxpr:
    """A program without constants, with the effects and the source of `jaxpr`."""
    info = jaxpr.debug_info._replace(
        arg_names=("",) * len(inputs), result_paths=("",) * len(outputs)
    )
    return Jaxpr([], inputs, outputs, eqns, jaxpr.effects, info)
