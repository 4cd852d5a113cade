"""Opening the states that any release has saved with Orbax."""

import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.extras import require
from lsos_jax._core.options import warn_once
from lsos_jax._core.trees import PyTree, is_key
from lsos_jax.running.migrations import Arrays, migrated, names
from lsos_jax.solvers.state import State
from lsos_jax.transforms.automatic.state import OptimizerState

_MOST_NAMED = 20
"""A warning lists up to this many leaves."""


def restore_state(path: str | os.PathLike[str], like: PyTree) -> PyTree:
    """Open an Orbax checkpoint of this or any earlier release. It needs the `checkpoints` extra.

    The iterate and the counters are kept exactly. So is the curvature that `lsos_auto` or
    `optimizer` has estimated, if it fits `like`; if not, they estimate it again. A checkpoint of
    other parameters is refused. Saved leaves that `like` lacks are named in a warning.

    Args:
        path: the folder that `orbax.checkpoint.StandardCheckpointer().save` wrote.
        like: `solver.init(params, data)`, or the pytree of states and other arrays that was saved.
            Its leaves may also be keys, Python numbers or `jax.ShapeDtypeStruct`s, or `...` to
            skip what was saved there.

    Returns:
        The saved values, with the structure, dtypes, devices and shardings of `like`.

    Examples:
        >>> import tempfile, jax.numpy as jnp, lsos_jax as lsos
        >>> from orbax.checkpoint import StandardCheckpointer
        >>> data = lsos.dataset([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
        >>> solver = lsos.lsos_bfgs(lsos.least_squares())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with StandardCheckpointer() as checkpointer:
        ...         checkpointer.save(f"{folder}/state", solver.init(jnp.ones(1), data))
        ...     state = lsos.restore_state(f"{folder}/state", solver.init(jnp.zeros(1), data))
        >>> print(state.params)
        [1.]
    """
    saved, states = _read(path), (State, OptimizerState)
    nodes = jax.tree.leaves_with_path(like, is_leaf=lambda node: isinstance(node, states))
    for place, node in nodes:
        if isinstance(node, states):
            saved = migrated(saved, names(place), node)

    def restore(place: Any, node: Any) -> Any:
        def leaf_like(inner: Any, like: Any) -> Any:
            return _like(saved, names(place + inner), like, isinstance(node, State))

        return jax.tree.map_with_path(leaf_like, node)

    found = jax.tree.map_with_path(restore, like, is_leaf=lambda node: isinstance(node, states))
    _warn_of_unused(saved, like)
    return found


def _warn_of_unused(saved: Arrays, like: PyTree) -> None:
    """A placeholder `...` in `like` stands for all that lies below it."""
    wanted = {names(place) for place, _ in jax.tree.leaves_with_path(like)}
    unused = [
        ".".join(name)
        for name, leaf in saved.items()
        if leaf is not None and not any(name[:n] in wanted for n in range(len(name) + 1))
    ]
    if unused:
        rest = f", and {len(unused) - _MOST_NAMED} more" if len(unused) > _MOST_NAMED else ""
        warnings.warn(
            "The checkpoint has leaves that like has no place for, so they are left out: "
            f"{', '.join(unused[:_MOST_NAMED])}{rest}. If you mean to skip them, put ... in their "
            "place.",
            stacklevel=3,
        )


def _read(path: str | os.PathLike[str]) -> Arrays:
    """Every leaf by its place in the tree, on the host, whichever devices it was saved from."""
    ocp = require("orbax.checkpoint", "checkpoints")
    folder = require("etils.epath", "checkpoints").Path(path).resolve()  # Orbax's paths take URLs
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no checkpoint at {folder}.")
    items = [each for each in folder.iterdir() if (each / "_METADATA").exists()]
    if len(items) == 1 or folder / "default" in items:  # a step of a CheckpointManager
        folder = items[0] if len(items) == 1 else folder / "default"

    def on_host(metadata: Any) -> Any:
        is_text = isinstance(metadata, ocp.metadata.StringMetadata)
        return ocp.RestoreArgs(restore_type=str if is_text else np.ndarray)

    try:
        with ocp.PyTreeCheckpointer() as checkpointer:
            layout = checkpointer.metadata(folder).item_metadata.tree
            tree = checkpointer.restore(folder, restore_args=jax.tree.map(on_host, layout))
    except Exception as error:  # Orbax raises the base class for a damaged array
        raise ValueError(f"{folder} is damaged or is no Orbax checkpoint: {error}") from error
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None)
    return {names(place): leaf for place, leaf in leaves}


def _like(saved: Arrays, name: tuple[str, ...], like: Any, in_state: bool) -> Any:
    """The saved leaf with the type of `like`. As in Orbax, a NumPy array may have any shape."""
    value, label = saved.get(name), ".".join(name)
    if like is ... or isinstance(value, str) or (value is None and name in saved and not in_state):
        return like if like is ... else value
    plain = jax.eval_shape(jax.random.key_data, like) if is_key(like) else like
    any_shape = isinstance(like, np.ndarray) and not in_state
    if value is None or not (any_shape or value.shape == np.shape(plain)):
        got = "is missing" if value is None else f"has shape {value.shape}"
        raise ValueError(
            f"The checkpoint does not fit: {label} {got}, and should have shape {np.shape(plain)}. "
            "It needs the solver, the data and the number of devices that it was made with."
        )
    if not hasattr(like, "dtype"):
        return type(like)(value.item())
    array = np.asarray(value).astype(plain.dtype)
    if not np.array_equal(array, value, equal_nan=value.dtype.kind == "f"):
        warn_once(f"A checkpoint's {value.dtype} values were rounded to the {array.dtype} of like.")
    if is_key(like):
        impl = jax.random.key_impl(jnp.zeros((), like.dtype))
        return _placed(jax.random.wrap_key_data(jnp.asarray(array), impl=impl), like)
    fits = array.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
    return _placed(array, like) if fits else array


def _placed(array: Any, like: Any) -> jax.Array:
    """On the devices of `like`, and free to move if that is."""
    sharding = getattr(like, "sharding", None)
    if sharding is None:
        return jax.device_put(array)
    if getattr(like, "committed", True):
        return jax.device_put(array, sharding)
    with jax.default_device(next(iter(sharding.device_set))):
        return jax.device_put(array)
