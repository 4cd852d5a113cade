"""The host's side of lazy rows: finding a source by its token, and reading rows from it.

A compiled program holds no source. It gets a token as an argument, so one program serves all
sources of a shape, and no cache of programs keeps a file open.
"""

import contextlib
import secrets
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lsos_jax.data.checks import WRAPS, first_row, own_copy, would_wrap

_SOURCES: weakref.WeakValueDictionary[bytes, Any] = weakref.WeakValueDictionary()
_LISTENERS: dict[object, list[BaseException]] = {}
_ONE_AT_A_TIME = threading.RLock()
"""XLA may read from several threads, which a source with a position in a file cannot bear."""


class _Box:
    """Stands in for a source that takes no weak reference."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __getitem__(self, rows: slice) -> Any:
        return self._array[rows]


def register(array: Any) -> jax.Array:
    """A token for `array`, which it keeps alive. It is random, so no other process knows it."""
    name = secrets.token_bytes(8)
    try:
        _SOURCES[name] = array
    except TypeError:
        _SOURCES[name] = array = _Box(array)
    memory = own_copy(np.frombuffer(name, np.uint32))
    with jax.ensure_compile_time_eval():
        token = jax.device_put(memory)
    # On a CPU the memory lives on in every array that shares it, as `device_put`'s results do.
    for holder in token, memory.base:
        weakref.finalize(holder, id, array)
    return token


def read_into(out: np.ndarray, token: Any, rows: Any) -> None:
    """`out[...] = source[rows]`, by one slice for each run of consecutive rows."""
    try:
        source, rows = _find(token), np.asarray(rows)
        if np.all(np.diff(rows) == 1):
            _copy_run(out, source, int(rows[0]))
            return
        distinct, places = np.unique(rows, return_inverse=True)
        found = np.empty((len(distinct), *out.shape[1:]), out.dtype)
        ends = (np.flatnonzero(np.diff(distinct) > 1) + 1).tolist()
        for start, end in zip([0, *ends], [*ends, len(distinct)], strict=True):
            _copy_run(found[start:end], source, int(distinct[start]))
        np.take(found, places, axis=0, out=out, mode="clip")
    except BaseException as error:
        for heard in list(_LISTENERS.values()):
            heard.append(error)
        raise


@contextlib.contextmanager
def own_errors() -> Iterator[None]:
    """Raise a failed read's own error. XLA stops its program, and passes on only the text."""
    heard = _LISTENERS[name := object()] = []
    try:
        yield
    except Exception as caught:
        text = str(caught)
        for error in heard:
            if type(error).__name__ in text and str(error) in text:
                raise error from error.__cause__
        raise
    finally:
        del _LISTENERS[name]
        heard.clear()


def _find(token: Any) -> Any:
    try:
        return _SOURCES[np.asarray(token).tobytes()]
    except KeyError:
        raise ValueError(
            "The array of these lazy rows has been released, or belongs to another process. Keep "
            "what lsos.lazy_rows returned for as long as you use copies of it."
        ) from None


def _copy_run(out: np.ndarray, source: Any, start: int) -> None:
    with _ONE_AT_A_TIME, np.errstate(over="ignore"):  # an overflow is named as an infinity
        rows = np.asanyarray(source[start : start + len(out)])
        if rows.shape != out.shape:
            raise ValueError(
                f"Reading the rows {start} to {start + len(out) - 1} gave the shape {rows.shape}, "
                f"and not {out.shape}. Has the file been cut short or changed?"
            )
        if np.ma.is_masked(rows):
            row = start + (first_row(lambda flag: flag, np.ma.getmask(rows)) or 0)
            raise ValueError(f"A value is missing (masked) in row {row}, counted from 0.")
        if out.dtype.kind in "iu" and out.itemsize < 8 and would_wrap(rows):
            raise ValueError(f"The source of these lazy rows {WRAPS}")
        out[...] = rows
