"""Turning the real numbers that are written into a program into its arguments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.extend.core.primitives import cond_p, scan_p, while_p

from lsos_jax._core.programs import rebuilt


def hoisted(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """The program with a new first argument for each real literal, and those literals.

    That includes the literals in loops, branches and checkpoints. Those in a jitted function or in
    a derivative rule stay, and so do integers, which XLA needs to know as indices and lengths.
    """
    inputs: list[Var] = []
    literals: list[Literal] = []

    def named(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and _is_real(atom.aval)):
            return atom
        literals.append(atom)
        inputs.append(Var(atom.aval))
        return inputs[-1]

    eqns = [eqn.replace(invars=list(map(named, eqn.invars))) for eqn in map(_opened, jaxpr.eqns)]
    outputs = list(map(named, jaxpr.outvars))
    return rebuilt(jaxpr, [*inputs, *jaxpr.invars], eqns, outputs), literals


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _opened(eqn: Any) -> Any:
    """The operation, with the literals of its inner programs among its own operands."""
    options, operands = dict(eqn.params), list(eqn.invars)

    def open_(name: str, place: int) -> int:
        closed = isinstance(options[name], ClosedJaxpr)
        inner, literals = hoisted(options[name].jaxpr if closed else options[name])
        options[name] = ClosedJaxpr(inner, ()) if closed else inner
        operands[place:place] = literals
        return len(literals)

    if any(hasattr(effect, "input_index") for effect in eqn.effects):  # they count the operands
        return eqn
    if eqn.primitive is while_p:
        options["body_nconsts"] += open_("body_jaxpr", options["cond_nconsts"])
        options["cond_nconsts"] += open_("cond_jaxpr", 0)
    elif eqn.primitive is scan_p:
        count = open_("jaxpr", 0)
        options |= _with_more_constants(options, count)
    elif eqn.primitive is cond_p:
        branches, groups = zip(*(hoisted(each.jaxpr) for each in options["branches"]), strict=True)
        options["branches"] = tuple(_taking_all(b, groups, i) for i, b in enumerate(branches))
        operands[1:1] = [literal for group in groups for literal in group]
    elif isinstance(options.get("prevent_cse"), bool):  # a checkpoint
        open_("jaxpr", 0)
    return eqn.replace(params=options, invars=operands)


def _taking_all(branch: Jaxpr, groups: Any, own: int) -> ClosedJaxpr:
    """A branch that also takes, and ignores, the literals of the others."""
    inputs = [[Var(literal.aval) for literal in group] for group in groups]
    inputs[own], rest = branch.invars[: len(groups[own])], branch.invars[len(groups[own]) :]
    joined = [variable for group in (*inputs, rest) for variable in group]
    return ClosedJaxpr(rebuilt(branch, joined, branch.eqns, branch.outvars), ())


def _with_more_constants(options: dict[str, Any], count: int) -> dict[str, Any]:
    """The options that tell a scan's constants from its carry, in each of JAX's versions."""
    if "ft_in" in options:
        constants, *others = options["ft_in"].unpack()
        example = jax.make_jaxpr(lambda *a: lax.scan(lambda *_: (None, sum(a)), None, length=1))
        scan = example(*[0.0] * (count + len(constants))).jaxpr.eqns[0]
        return {"ft_in": type(options["ft_in"])(scan.params["ft_in"].unpack()[0], *others)}
    changed = {"num_consts": options["num_consts"] + count}
    return changed | (
        {"linear": (False,) * count + options["linear"]} if "linear" in options else {}
    )
