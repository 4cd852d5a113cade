"""Digests of an objective and of data: equal in every process, and different after any change."""

import hashlib
import re
import secrets
from collections.abc import Iterator

import jax

from lsos_jax._core.closures import Program
from lsos_jax._core.identity import contents
from lsos_jax._core.options import warn_once
from lsos_jax._core.programs import uses
from lsos_jax._core.trees import PyTree, is_array
from lsos_jax.data.lazy import is_lazy
from lsos_jax.objectives.base import Objective, prepared_objective

_FOREIGN_CODE = "pure_callback", "io_callback", "buffer_callback", "ffi_call"
_ADDRESS = re.compile(r" at 0x\w+")


def digest_of_objective(objective: Objective, params: PyTree, data: PyTree) -> str:
    """Of what its functions compute, with the values that they read. It is random if in doubt."""
    prepared = prepared_objective(objective, params, data)
    texts = list(_texts(prepared))
    programs = (leaf for leaf in jax.tree.leaves(prepared) if isinstance(leaf, Program))
    if any(uses(each.jaxpr, *_FOREIGN_CODE) for each in programs) or any(
        map(_ADDRESS.search, texts)
    ):
        warn_once(
            "A loss of this study has a callback or a derivative rule that cannot be read, so a "
            "change in it would go unseen. Its records are written, but never resumed from."
        )
        texts.append(secrets.token_hex())
    return _digest(texts)


def digest_of_data(data: PyTree) -> str:
    """Lazy rows are read once."""
    return _digest(list(_texts(data)))


def _texts(tree: PyTree) -> Iterator[str]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_lazy)
    yield _ADDRESS.sub("", str(structure))  # what a static function does shows in the programs
    for leaf in leaves:
        if is_lazy(leaf):
            yield repr((leaf, [contents(block) for _, block in leaf.on_host()]))
        elif isinstance(leaf, Program):
            yield repr(leaf.key)
        else:
            yield repr(contents(leaf) if is_array(leaf) else leaf)


def _digest(texts: list[str]) -> str:
    return hashlib.blake2b("\n".join(texts).encode(), digest_size=16).hexdigest()
