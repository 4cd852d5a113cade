"""From a saved state of `lsos_auto` or `optimizer` to one that fits today's.

What they know of the curvature is a cache, whose shapes depend on the release and on the data. If
it does not fit, it is replaced by a blank, and learnt again. All else has to fit.
"""

import math
from typing import Any

import jax
import numpy as np

from lsos_jax.solvers.auto.state import AutoState
from lsos_jax.solvers.state import State
from lsos_jax.transforms.automatic.state import CACHE, OptimizerState

Place = tuple[str, ...]
Arrays = dict[Place, Any]
"""Leaves by their places in a tree."""


def names(place: Any) -> Place:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in place)


def migrated(saved: Arrays, where: Place, like: Any) -> Arrays:
    """`saved`, with the state at `where` in the layout of `like`."""
    inside = {name: leaf for name, leaf in saved.items() if name[: len(where)] == where}
    old = {name[len(where) :]: leaf for name, leaf in inside.items() if leaf is not None}
    if isinstance(like, OptimizerState):
        old = _in_leaves(old, like) if ("metric", "sizes") in old else old
        _require_parameters(old, like, "live", where)
        old = _zeros({"decays": like.decays}) | old  # 0.4 had none
        if not _fits(old, like, *CACHE):
            old = _only(old | _arrays(like.forgotten()), like)
    elif isinstance(like, State) and isinstance(like.direction, AutoState):
        _require_parameters(old, like, "params", where)
        if ("direction", "grad_scale") in old:  # 0.4, whose stopping test was milder
            fresh = _zeros({"direction": like.direction})
            added = {"verdict", "largest_x", "uncoupled"}
            old |= {name: zero for name, zero in fresh.items() if added.intersection(name)}
            del old["direction", "grad_scale"]
        if _is_of_lsos_auto(old) and not _fits(old, like, "direction"):
            old = _only(old | _arrays({"direction": like.direction.forgotten()}), like)
    outside = {name: leaf for name, leaf in saved.items() if name not in inside}
    return outside | {(*where, *name): leaf for name, leaf in old.items()}


def _only(old: Arrays, like: Any) -> Arrays:
    """Without what only the old layout had."""
    return {name: old[name] for name in _arrays(like) if name in old}


def _fits(old: Arrays, like: Any, *fields: str) -> bool:
    return _shapes(old, *fields) == _shapes(_arrays(like), *fields)


def _is_of_lsos_auto(old: Arrays) -> bool:
    """Before 0.3 it used the fields of the paper's parts. IQN uses only `direction`, as it does."""
    has_parts = _shapes(old, "sampler", "gradient", "step_rule")
    return ("step_rule", "strikes") in old or not (has_parts or ("direction", "matrices") in old)


def _require_parameters(old: Arrays, like: Any, field: str, where: Place) -> None:
    """A state without that field is refused later, by the name of what is missing."""

    def listed(arrays: Arrays) -> str:
        shapes = _shapes(arrays, field).items()
        return ", ".join(f"{'.'.join(name[1:])} {shape}".strip() for name, shape in shapes)

    if listed(old) and not _fits(old, like, field):
        raise ValueError(
            f"The checkpoint does not fit: {'.'.join(where) or 'the state'} was saved for other "
            f"parameters. Their shapes are {listed(old)}, and should be {listed(_arrays(like))}."
        )


def _in_leaves(old: Arrays, like: OptimizerState) -> Arrays:
    """A state of `optimizer` from 0.2, whose vectors were flat."""
    anchored, objective = old["anchored",], old["objective",]
    shapes = [leaf.shape[anchored.ndim :] for leaf in like.live.leaves]
    ends, size = np.cumsum(list(map(math.prod, shapes))), old["anchor", "x"].shape[-1]
    if size != ends[-1]:
        raise ValueError(f"The checkpoint does not fit: it has {size} parameters, not {ends[-1]}.")
    new = {name: zero for name, zero in _zeros(like).items() if name[0] not in CACHE} | old
    new |= {
        ("anchor", "objective"): objective,
        ("anchor", "known"): anchored,
        ("last_loss",): np.where(anchored, np.finfo(objective.dtype).max, objective),
        ("ceiling",): np.minimum(old["ceiling",], 1),
    }
    flat = {name: old[name] for name in [("anchor", "x"), ("anchor", "grad"), ("epoch", "shifts")]}
    for name, vector in (flat | {("live",): old["metric", "sizes"] > 0}).items():
        for i, piece in enumerate(np.split(vector, ends[:-1], axis=-1)):
            new[*name, "leaves", str(i)] = piece.reshape(anchored.shape + shapes[i])
    return new


def _arrays(tree: Any) -> Arrays:
    return {names(place): leaf for place, leaf in jax.tree.leaves_with_path(tree)}


def _zeros(tree: Any) -> Arrays:
    return {name: np.zeros(leaf.shape, leaf.dtype) for name, leaf in _arrays(tree).items()}


def _shapes(arrays: Arrays, *fields: str) -> dict[Place, tuple[int, ...]]:
    return {name: np.shape(leaf) for name, leaf in arrays.items() if name and name[0] in fields}
