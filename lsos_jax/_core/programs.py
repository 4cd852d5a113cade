"""Looking inside traced programs."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr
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


def uses(jaxpr: Jaxpr, *prefixes: str) -> bool:
    """Whether the name of any of the program's primitives starts with one of `prefixes`."""
    return any(equation.primitive.name.startswith(prefixes) for equation in equations(jaxpr))


def used_inputs(jaxpr: Jaxpr) -> list[bool]:
    """For each argument, whether a result may depend on it."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def detached(traced: ClosedJaxpr) -> Jaxpr:
    """The program with its constants as first arguments, so that it keeps no tracer alive."""
    jaxpr = traced.jaxpr
    return rebuilt(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def rebuilt(
    jaxpr: Jaxpr, inputs: Sequence[Any], eqns: Sequence[Any], outputs: Sequence[Any]
) -> Jaxpr:
    """A program without constants, with the effects and the source of `jaxpr`."""
    info = jaxpr.debug_info._replace(
        arg_names=("",) * len(inputs), result_paths=("",) * len(outputs)
    )
    return Jaxpr([], inputs, outputs, eqns, jaxpr.effects, info)
