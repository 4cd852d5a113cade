"""Tracing the derivative rules of `custom_jvp` and `custom_vjp` functions.

A rule is a Python function, which a traced program still holds and may run much later. By then it
may read other values. JAX remembers a `custom_jvp` rule from its first run, which `remember_rules`
brings forward. It runs the backward rule of a `custom_vjp` anew each time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var
from jax.extend.core.primitives import custom_jvp_call_p

from lsos_jax._core.programs import equations, rebuilt

MOST_ORDERS = 4
"""Rules that go on calling new rules are given up after this many derivatives."""


def remember_rules(program: Jaxpr, orders: int = MOST_ORDERS) -> None:
    """Run the `custom_jvp` rules now, and those that they call."""
    for eqn in equations(program) if orders else ():
        if eqn.primitive is custom_jvp_call_p and (derivative := traced_rule(eqn)):
            remember_rules(derivative.jaxpr, orders - 1)


def traced_rule(eqn: Any) -> ClosedJaxpr | None:
    """The program that the derivative rule of an operation computes, if there is a single one."""
    if eqn.params["symbolic_zeros"]:  # it may do something else for each set of moving arguments
        return None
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
    except Exception:  # a rule that fails may never be needed
        return None
