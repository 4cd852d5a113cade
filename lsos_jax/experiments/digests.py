"""Digests of losses, solvers and data: equal in every process, and different after any change."""

import hashlib
import re
import secrets
from collections.abc import Iterator
from typing import Any

import jax

from lsos_jax._core.identity import Identity, contents
from lsos_jax._core.options import warn_once
from lsos_jax._core.trees import PyTree, is_array
from lsos_jax.data.lazy import is_lazy
from lsos_jax.objectives.base import Objective

_ADDRESS = re.compile(r" at 0x\w+")
_UNREADABLE = re.compile(r" at 0x|callback|ffi_call")


def digest_of_objective(prepared: Objective) -> str:
    """Of what its functions compute, with the values that they read. It is random if in doubt."""
    if not any(map(_UNREADABLE.search, _texts(jax.tree.leaves(prepared)))):
        return digest_of(prepared)
    warn_once(
        "A loss of this study has a callback or a derivative rule that cannot be read, so a "
        "change in it would go unseen. Its records are written, but never resumed from."
    )
    return secrets.token_hex(16)


def digest_of(tree: PyTree) -> str:
    """Of its structure, arrays and traced programs. Lazy rows are read once."""
    text = _ADDRESS.sub("", "\n".join(_texts(tree)))
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def _texts(tree: PyTree) -> Iterator[str]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_lazy)
    yield str(structure)
    for leaf in leaves:
        if is_lazy(leaf):
            yield repr((leaf, [contents(block) for _, block in leaf.on_host()]))
        elif isinstance(leaf, Identity):
            yield repr(_by_name(leaf.key))
        else:
            yield repr(contents(leaf) if is_array(leaf) else leaf)


def _by_name(node: Any) -> Any:
    """JAX's own functions, such as those of a random generator, are known by their names."""
    if isinstance(node, tuple):
        return tuple(map(_by_name, node))
    name = f"{getattr(node, '__module__', '')}.{getattr(node, '__qualname__', '<')}"
    return name if name.startswith("jax.") and "<" not in name else node
