"""The host's side of lazy rows: finding a source by its token, and reading rows from it.

A compiled program holds no source. It gets a token as an argument, so one program serves all
sources of a shape, and no cache of programs keeps a file open.
"""

import contextlib
import multiprocessing.pool
import secrets
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from lsos_jax.data.checks import WRAPS, first_row, own_copy

_SOURCES: weakref.WeakValueDictionary[bytes, Any] = weakref.WeakValueDictionary()
_LISTENERS: dict[object, list[BaseException]] = {}
_ONE_AT_A_TIME = threading.RLock()
"""XLA may read from several threads, which a source with a position in a file cannot bear."""
_PATIENCE = 10.0
"""The seconds for which a read may wait while another thread holds h5py's lock."""
_LOCKED = (
    "These lazy rows cannot be read, because another thread keeps holding h5py's lock. h5py holds "
    "it throughout a loop over a group's items() or values(), and during visititems(). Loop over "
    "list(group.items()) instead."
)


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
    with _ONE_AT_A_TIME, np.errstate(over="ignore", invalid="ignore"):  # those get named
        rows = _without_deadlock(lambda: np.asanyarray(source[start : start + len(out)]))
        if rows.shape != out.shape:
            raise ValueError(
                f"Reading the rows {start} to {start + len(out) - 1} gave the shape {rows.shape}, "
                f"and not {out.shape}. Has the file been cut short or changed?"
            )
        if np.ma.is_masked(rows):
            row = start + (first_row(lambda flag: flag, np.ma.getmask(rows)) or 0)
            raise ValueError(f"A value is missing (masked) in row {row}, counted from 0.")
        out[...] = rows if out.dtype.kind == "c" else rows.real
        if out.dtype.kind in "biu" or rows.dtype.kind == "c":
            _require_unchanged(out, rows, start)


def _require_unchanged(out: np.ndarray, rows: np.ndarray, start: int) -> None:
    """Real numbers may be rounded, but no number may be truncated or wrapped round."""
    if np.can_cast(rows.dtype, out.dtype, "same_kind" if out.dtype.kind == "c" else "safe"):
        return
    if (row := first_row(lambda values: values != out, rows)) is None:
        return
    if rows.dtype.kind == out.dtype.kind and (rows.itemsize, out.itemsize) == (8, 4):
        raise ValueError(f"The source of these lazy rows {WRAPS}")
    raise ValueError(
        f"Row {start + row} of these lazy rows, counted from 0, has {rows.dtype} values that "
        f"{out.dtype} cannot hold. The source's dtype must be that of its slices. Open a packed "
        "netCDF variable, one with a scale_factor, through xarray."
    )


def _without_deadlock(read: Callable[[], np.ndarray]) -> np.ndarray:
    """`read()`. The thread that holds h5py's one lock may be waiting for this program to end."""
    lock = getattr(sys.modules.get("h5py._objects"), "phil", None)
    if lock is None:
        return read()
    if lock.acquire(blocking=False):
        lock.release()  # the source may read on threads of its own, as dask does
        return read()
    with multiprocessing.pool.ThreadPool(1) as pool:  # only a try shows whether it needs the lock
        try:
            return pool.apply_async(read).get(_PATIENCE)
        except multiprocessing.TimeoutError:
            raise RuntimeError(_LOCKED) from None
