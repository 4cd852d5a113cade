"""What a traced function costs, read off its operations."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, Literal

from lsos_jax._core.programs import inner_programs

PRODUCT_SPEEDUP = 16
"""A matrix product does this many multiplications while other operations write one entry."""
_ITERATIONS = 16
"""A guess for a loop of unknown length."""


class Cost(NamedTuple):
    entries: int = 0
    """The numbers that the operations write."""
    multiplications: int = 0
    """Those in matrix products and convolutions."""

    @property
    def work(self) -> int:
        return self.entries + self.multiplications // PRODUCT_SPEEDUP

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


def costs(jaxpr: Jaxpr, by_row: Sequence[bool], loops: bool = True) -> tuple[Cost, Cost]:
    """Under a `vmap` of the arguments that are `by_row`: the cost of each row, and the rest.

    Without `loops`, the body of each counts once, as it does for the memory of forward mode.
    """
    varying = {variable for variable, flag in zip(jaxpr.invars, by_row, strict=True) if flag}
    each, once = Cost(), Cost()
    for eqn in jaxpr.eqns:
        flags = [not isinstance(atom, Literal) and atom in varying for atom in eqn.invars]
        if any(flags):
            varying.update(eqn.outvars)
            each = each.plus(_own_cost(eqn))
        else:
            once = once.plus(_own_cost(eqn))
        repeats = eqn.params.get("length", _ITERATIONS if "body_jaxpr" in eqn.params else 1)
        for inner in inner_programs(eqn):
            plain_call = len(inner.invars) == len(flags) and repeats == 1
            found = costs(inner, flags if plain_call else [any(flags)] * len(inner.invars), loops)
            times = repeats if loops else 1
            each, once = each.plus(found[0], times), once.plus(found[1], times)
    return each, once


def _own_cost(eqn: Any) -> Cost:
    entries = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in eqn.outvars)
    if eqn.primitive.name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        return Cost(entries, entries * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed))
    if eqn.primitive.name == "conv_general_dilated":
        kernel, channels = eqn.invars[1].aval.shape, eqn.params["dimension_numbers"].rhs_spec[0]
        return Cost(entries, entries * math.prod(kernel) // max(kernel[channels], 1))
    return Cost(entries)
