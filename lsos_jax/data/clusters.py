"""Labels that put rows into clusters, as numbers from zero that all tables share."""

import datetime
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.trees import PyTree, is_traced
from lsos_jax.data.checks import require_present
from lsos_jax.data.meshes import made_whole

_COMPOUND: Any = tuple | np.void
"""The second is a row of a structured array."""


def as_labels(labels: Any) -> Any:
    """One label for each row, as a vector."""
    if is_traced(labels):
        labels = made_whole(jnp.asarray(labels))
    elif isinstance(labels, list | tuple):  # NumPy would make a word of NaN, and rows of tuples
        labels = np.fromiter(labels, object, len(labels))
    else:
        labels = np.asanyarray(labels)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1:
        raise ValueError(
            f"clusters must have one label for each row, got the shape {labels.shape}. A dict is "
            "for the terms of a sum."
        )
    if is_traced(labels):
        return labels
    if labels.dtype.kind not in "OTV" or np.ma.is_masked(labels):
        require_present("clusters: A label", labels)
        return labels
    parts = itertools.zip_longest(*map(_parts, labels), fillvalue=0)
    columns = [np.fromiter(part, object, len(labels)) for part in parts]
    require_present("clusters: A label", np.array(columns, object).T)
    return labels


def numbered(labels: PyTree) -> PyTree:
    """For a pytree of such vectors: each label's place among the distinct ones."""
    vectors, structure = jax.tree.flatten(labels)
    numbers = _traced_numbers(vectors) if is_traced(vectors) else _numbers(vectors)
    ends = itertools.pairwise([0, *itertools.accumulate(map(len, vectors))])
    return jax.tree.unflatten(structure, [numbers[a:b].astype(np.int32) for a, b in ends])


def _parts(label: Any) -> Iterator[Any]:
    """The label itself, or those of which it is made."""
    if isinstance(label, _COMPOUND | frozenset):
        for part in label:
            yield from _parts(part)
    else:
        yield label


def _numbers(vectors: list[np.ndarray]) -> np.ndarray:
    kinds = {vector.dtype.kind for vector in vectors}
    if len(kinds) == 1 and kinds.isdisjoint("OTV"):
        return np.unique(np.concatenate(vectors), return_inverse=True)[1]
    seen: dict[Any, int] = {}
    keys = map(_key, itertools.chain(*vectors))
    try:
        return np.array([seen.setdefault(key, len(seen)) for key in keys], int)
    except TypeError as error:
        raise TypeError(f"clusters: A label must be hashable ({error}).") from None


def _key(label: Any) -> Any:
    """The same for labels that mean the same, whatever their types."""
    if isinstance(label, _COMPOUND):
        return tuple(map(_key, label))
    if isinstance(label, bytes):
        return label.decode(errors="surrogateescape")
    if isinstance(label, datetime.date | datetime.timedelta):
        label = _numpy_time(label)
    if isinstance(label, np.datetime64 | np.timedelta64):
        # In two parts, as nanoseconds span only 584 years.
        seconds = label.astype(f"{label.dtype.kind}8[s]")
        rest = (label - seconds).astype("m8[ns]")
        return type(label), int(seconds.astype(np.int64)), int(rest.astype(np.int64))
    return label.item() if isinstance(label, jax.Array | np.ndarray) and not label.ndim else label


def _numpy_time(label: Any) -> Any:
    if hasattr(label, "to_numpy"):  # pandas' have nanoseconds
        return label.to_numpy()
    if getattr(label, "tzinfo", None):
        label = label.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.timedelta64(label) if isinstance(label, datetime.timedelta) else np.datetime64(label)


def _traced_numbers(vectors: list[Any]) -> jax.Array:
    vectors = [each if is_traced(each) else np.array(each.tolist()) for each in vectors]
    if others := [each.dtype for each in vectors if each.dtype.kind not in "biu"]:
        raise TypeError(
            f"clusters: Traced labels must be integers, and so must those beside them, got "
            f"{others[0]}. Number them first, with np.unique(labels, return_inverse=True)[1]."
        )
    with jax.numpy_dtype_promotion("standard"):
        joined = jnp.concatenate(vectors)
    return jnp.unique(joined, return_inverse=True, size=len(joined))[1]
