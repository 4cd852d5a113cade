"""Labels that put rows into clusters, as numbers from zero that all tables share."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.trees import PyTree, is_traced
from lsos_jax.data.checks import require_present
from lsos_jax.data.meshes import made_whole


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
    if not is_traced(labels):
        require_present("clusters: A label", labels)
    return labels


def numbered(labels: PyTree) -> PyTree:
    """For a pytree of such vectors: each label's place among the distinct ones."""
    vectors, structure = jax.tree.flatten(labels)
    numbers = _traced_numbers(vectors) if is_traced(vectors) else _numbers(vectors)
    ends = itertools.pairwise([0, *itertools.accumulate(map(len, vectors))])
    return jax.tree.unflatten(structure, [numbers[a:b].astype(np.int32) for a, b in ends])


def _numbers(vectors: list[np.ndarray]) -> np.ndarray:
    kinds = {vector.dtype.kind for vector in vectors}
    if len(kinds) == 1 and kinds != {"O"}:
        return np.unique(np.concatenate(vectors), return_inverse=True)[1]
    seen: dict[Any, int] = {}
    labels = (a.item() if isinstance(a, jax.Array) else a for a in itertools.chain(*vectors))
    try:
        return np.array([seen.setdefault(label, len(seen)) for label in labels], int)
    except TypeError as error:
        raise TypeError(f"clusters: A label must be hashable ({error}).") from None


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
