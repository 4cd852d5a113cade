"""Counting the rows that parts draw, but do not report as one of a step's batches.

A part may draw inside a `cond`, from which no count could be passed out. So each draw leaves a mark
in the step's traced program, which shows the branch that it is in and the batch that it becomes.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Var
from jax.extend.core.primitives import cond_p

from lsos_jax._core.primitives import marker
from lsos_jax._core.programs import detached, equations, inner_programs, rebuilt

T = TypeVar("T")
_DRAWN = marker("drawn")


def drawn(rows: jax.Array, purpose: str) -> jax.Array:
    """`rows`, with the mark."""
    return _DRAWN.bind(rows, purpose=purpose)


def with_further_rows(step: Callable[[], tuple[list[jax.Array], T]]) -> tuple[T, Any]:
    """From `step() -> (batches, result)`: the result, and the count of other rows or None.

    Draws for one purpose are the same rows, and count once. One inside a `cond` counts if its
    branch is taken, and one inside a loop or a further `cond` counts whenever that is reached.
    """
    traced, shapes = jax.make_jaxpr(step, return_shape=True)()
    program = detached(traced)
    draws = [(eqn, *draw) for eqn in program.eqns for draw in _draws_in(eqn)]
    indices = [eqn.invars[0] for eqn, *_ in draws if eqn.primitive is cond_p]
    extended = rebuilt(program, program.invars, program.eqns, [*program.outvars, *indices])
    outputs, count = jax.core.eval_jaxpr(extended, (), *traced.consts), len(program.outvars)
    batches, result = jax.tree.unflatten(jax.tree.structure(shapes), outputs[:count])

    taken, sizes = iter(outputs[count:]), defaultdict(list)
    for eqn, branch, purpose, size in draws:
        own = jnp.where(next(taken) == branch, size, 0) if eqn.primitive is cond_p else size
        sizes[purpose].append(own)
    largest, further = {purpose: _largest(each) for purpose, each in sizes.items()}, []
    for batch, purposes in zip(batches, _origins(program), strict=False):
        beyond = sum(largest.pop(purpose, 0) for purpose in sorted(purposes)) - len(batch)
        further.append(_largest([beyond, 0]))
    total = sum([*further, *largest.values()])
    return result, None if isinstance(total, int) and not total else jnp.int32(total)


def _draws_in(eqn: Any) -> Iterator[tuple[int, str, int]]:
    """The branch, the purpose and the size of each."""
    for branch, inner in enumerate([[eqn]] if eqn.primitive is _DRAWN else _inner(eqn)):
        for own in inner:
            if own.primitive is _DRAWN:
                yield branch, own.params["purpose"], own.outvars[0].aval.size


def _inner(eqn: Any) -> list[Iterator[Any]]:
    return [equations(program) for program in inner_programs(eqn)]


def _origins(program: Jaxpr) -> list[set[str]]:
    """For each result, the purposes of the draws that reach it through vectors of integers."""
    found: dict[Any, set[str]] = defaultdict(set)

    def of(atom: Any) -> set[str]:
        return found[atom] if isinstance(atom, Var) else set()

    for eqn in program.eqns:
        purposes = {purpose for _, purpose, _ in _draws_in(eqn)}.union(*map(of, eqn.invars))
        for variable in eqn.outvars if purposes else ():
            kind: Any = variable.aval
            if getattr(kind, "ndim", 0) and jnp.issubdtype(kind.dtype, jnp.integer):
                found[variable] = purposes
    return list(map(of, program.outvars))


def _largest(counts: list[Any]) -> Any:
    """An int if all are, which then adds nothing to the program."""
    static = all(isinstance(count, int) for count in counts)
    return max(counts) if static else functools.reduce(jnp.maximum, counts)
