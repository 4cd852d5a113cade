"""Digests of losses, solvers and data: equal in every process, and different after any change."""

import hashlib
import re
import secrets
from typing import Any

import jax

from lsos_jax._core.identity import Identity, contents
from lsos_jax._core.options import warn_once
from lsos_jax._core.trees import PyTree, is_array
from lsos_jax.data.lazy import is_lazy

_ADDRESS = re.compile(r" at 0x\w+")
_OUTSIDE = re.compile(r" at 0x|callback|ffi_call")
"""Objects and calls that only one process can compare."""


def digest_of(tree: PyTree) -> str:
    """Of its structure, arrays and traced programs. Lazy rows are read once.

    It is random if a program cannot be compared with that of another process.
    """
    programs = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Identity))
    if any(not each.is_complete or _OUTSIDE.search(_text(each)) for each in programs):
        warn_once(
            "A loss or a solver of this study has code that cannot be inspected, such as a "
            "callback or a primitive from outside JAX, so a change in it would go unseen. Its "
            "records are written, but never resumed from."
        )
        return secrets.token_hex(16)
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_lazy)
    text = _ADDRESS.sub("", "\n".join([str(structure), *map(_text, leaves)]))
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def _text(leaf: Any) -> str:
    if is_lazy(leaf):
        return repr((leaf, [contents(block) for _, block in leaf.on_host()]))
    if isinstance(leaf, Identity):
        return repr(_by_name(leaf.key))
    return repr(contents(leaf) if is_array(leaf) else leaf)


def _by_name(node: Any) -> Any:
    """JAX's own functions, such as those of a random generator, are known by their names."""
    if isinstance(node, tuple):
        return tuple(map(_by_name, node))
    name = f"{getattr(node, '__module__', '')}.{getattr(node, '__qualname__', '<')}"
    return name if name.startswith("jax.") and "<" not in name else node
