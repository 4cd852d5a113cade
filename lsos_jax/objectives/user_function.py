"""A user's loss, residual or function, closed, and with the meaning of each of its arguments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.interpreters.partial_eval import dce_jaxpr

from lsos_jax._core import lookups
from lsos_jax._core.closures import Closure, Program, close
from lsos_jax._core.programs import detached, equations
from lsos_jax._core.tracking import Tracked
from lsos_jax._core.trees import PyTree, pytree, static
from lsos_jax.data.examples import Wide, is_wide, narrowed
from lsos_jax.objectives.misreading import CLOSED_OVER, Misreading
from lsos_jax.objectives.singularities import Singularities


class Role(NamedTuple):
    """That of an array among the arguments."""

    name: str | None
    """None if it moves with the parameters."""
    by_row: bool = True


PARAMETER, MARGIN = Role(None, by_row=False), Role(None)


@pytree
class UserFunction:
    closure: Closure
    roles: tuple[Role, ...] = static()
    explicit_modes: tuple[bool, ...] = static()
    """Those of its look-ups. Equal programs can differ in them, and must then not be shared."""

    @classmethod
    def of(cls, function: Callable[..., PyTree], args: Any, roles: list[Role]) -> "UserFunction":
        closure = close(function, *narrowed(args))
        found = (a for a in equations(closure.program.jaxpr) if a.primitive.name in lookups.NAMES)
        roles = [Role(CLOSED_OVER)] * len(closure.constants) + roles
        return cls(closure, tuple(roles), tuple(map(lookups.has_explicit_mode, found)))

    @property
    def program(self) -> Program:
        return self.closure.program

    @property
    def constants(self) -> list[Any]:
        return self.closure.constants

    def __call__(self, *args: PyTree) -> PyTree:
        if self._mended is None:
            return self.closure(*narrowed(args))
        leaves = self._mended(*self.constants, *jax.tree.leaves(narrowed(args)))
        return jax.tree.unflatten(self.program.outputs, leaves)

    def misreading(self, *args: PyTree) -> Misreading:
        """The check for arguments of this structure. It takes them as `inputs`."""
        wide = [each.excess is not None for each in self.inputs(*args)]
        return Misreading(self.program.jaxpr, [role.name for role in self.roles], wide)

    def inputs(self, *args: PyTree) -> list[Tracked]:
        return [
            Tracked(leaf.low, excess=leaf.excess) if isinstance(leaf, Wide) else Tracked(leaf)
            for leaf in jax.tree.leaves((self.constants, args), is_wide)
        ]

    @functools.cached_property
    def _mended(self) -> Callable[..., list[jax.Array]] | None:
        """The program with finite derivatives at its singularities, or None if it has none."""
        jaxpr, roles = self.program.jaxpr, self.roles
        mended = Singularities(jaxpr, [a.name is None for a in roles], [a.by_row for a in roles])
        if not mended.found:
            return None
        types: list[Any] = [each.aval for each in jaxpr.invars]
        shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types)
        traced = jax.make_jaxpr(mended)(*shapes)
        needed, _ = dce_jaxpr(detached(traced), [True] * len(jaxpr.outvars), instantiate=True)
        return functools.partial(jax.core.eval_jaxpr, needed, (), *traced.consts)
