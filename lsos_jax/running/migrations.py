"""From the states that earlier releases saved to those of today."""

import math
from typing import Any

import jax
import numpy as np

from lsos_jax.solvers.auto.state import STRIKES, AutoState
from lsos_jax.solvers.state import State
from lsos_jax.transforms.automatic.state import OptimizerState

Arrays = dict[tuple[str, ...], Any]
"""Leaves by their places in a tree."""


def names(place: Any) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in place)


def migrated(saved: Arrays, where: tuple[str, ...], like: Any) -> Arrays:
    """The leaves that the state saved at `where` lacks, or holds in another form than `like`."""
    if isinstance(like, OptimizerState):
        migrate: Any = _optimizer
    elif isinstance(like, State) and isinstance(like.direction, AutoState):
        migrate = _auto
    else:
        return {}
    old = {name[len(where) :]: leaf for name, leaf in saved.items() if name[: len(where)] == where}
    return {(*where, *name): leaf for name, leaf in migrate(old, like).items()}


def _auto(old: Arrays, like: State) -> Arrays:
    """A state of `lsos_auto` from 0.1 or 0.2, which kept it in the slots of the paper's parts.

    Its estimate of the Hessian is only a cache, and is made again. So is a sweep under way.
    """
    if ("step_rule", "strikes") not in old:  # today's layout, or another solver's
        return {}
    control = {name[1]: leaf for name, leaf in old.items() if name[0] == "step_rule"}
    strikes, gain = control["strikes"], control["last_gain"]
    known = {
        ("anchor", "x"): old["gradient", "x"],
        ("anchor", "value"): control["value"],
        ("anchor", "grad"): old["gradient", "grad"],
        ("anchor", "grad_norm"): np.linalg.norm(old["gradient", "grad"], axis=-1),
        ("last_gain",): np.where(gain < np.finfo(gain.dtype).max, gain, 0),
        ("stale",): True,
        ("strikes",): strikes if like.direction.opening else STRIKES,
        ("opening", "ceiling"): control["ceiling"],
        ("opening", "damping"): 1,
        ("opening", "pairs", "scale"): 1,
        ("region", "radius"): control.get("radius", 0),
        ("region", "shift"): control.get("damping", 0),
        ("region", "steps"): control.get("newton_steps", 0),
    }
    return {("direction", *name): leaf for name, leaf in _filled(like.direction, known).items()}


def _optimizer(old: Arrays, like: OptimizerState) -> Arrays:
    """A state of `optimizer` from 0.2, whose vectors were flat. Its curvature is learnt anew."""
    if ("metric", "sizes") not in old:
        return {}
    anchored, objective = old["anchored",], old["objective",]
    shapes = [leaf.shape[anchored.ndim :] for leaf in like.live.leaves]
    ends, size = np.cumsum(list(map(math.prod, shapes))), old["anchor", "x"].shape[-1]
    if size != ends[-1]:
        raise ValueError(f"The checkpoint does not fit: it has {size} parameters, not {ends[-1]}.")
    known = old | {
        ("anchor", "objective"): objective,
        ("anchor", "known"): anchored,
        ("last_loss",): np.where(anchored, np.finfo(objective.dtype).max, objective),
        ("ceiling",): np.minimum(old["ceiling",], 1),
    }
    flat = {name: old[name] for name in [("anchor", "x"), ("anchor", "grad"), ("epoch", "shifts")]}
    for name, vector in (flat | {("live",): old["metric", "sizes"] > 0}).items():
        for i, piece in enumerate(np.split(vector, ends[:-1], axis=-1)):
            known[*name, "leaves", str(i)] = piece.reshape(anchored.shape + shapes[i])
    for place, leaf in jax.tree.leaves_with_path(like.curvature.bases):
        known["curvature", "bases", *names(place)] = np.broadcast_to(
            np.eye(leaf.shape[-1]), leaf.shape
        )
    return _filled(like, known)


def _filled(like: Any, known: Arrays) -> Arrays:
    """A value for each leaf of `like`: the known one, or zero."""

    def filled(name: tuple[str, ...], like: Any) -> np.ndarray:
        value = np.asarray(known.get(name, 0))
        return value if value.ndim else np.full(like.shape, value, like.dtype)

    leaves = ((names(place), leaf) for place, leaf in jax.tree.leaves_with_path(like))
    return {name: filled(name, leaf) for name, leaf in leaves}
