"""One stage of a study: runs that are followed, epoch by epoch, to the end of their budget."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from lsos_jax.experiments.cases import Checked
from lsos_jax.experiments.records import CURVES, Record, current_versions
from lsos_jax.running.result import Status
from lsos_jax.running.timed import Snapshot, TimedRuns
from lsos_jax.solvers.base import Solver

_FLOOR, _LAST_DIGITS = 1e-12, 16


def floor_of(record: Record) -> float:
    """The error below which a run counts as solved.

    The paper's objectives are of the order of one. For any other, it is relative to the start.
    """
    if record.settings.get("objective", "") is not None:
        return _FLOOR
    limits = np.finfo(record.settings["dtype"])
    relative = max(_FLOOR, _LAST_DIGITS * float(limits.eps))
    return float(np.fmax.reduce(relative * record.error[:, 0], initial=np.finfo(float).tiny))


def measure(
    make: Callable[[Any], Solver],
    case: Checked,
    keys: jax.Array,
    settings: dict[str, Any],
    label: str | None,
) -> Record:
    """A run of `make(value)` for each key and each of the settings' `values`, if there are any.

    A `label` gives a progress bar.
    """
    values = settings["values"] and np.array(settings["values"], settings["dtype"])
    size, epochs = len(keys) if settings["batched"] else 1, settings["epochs"]
    groups = [
        jax.tree.map(lambda a, first=first: a[first : first + size], (values, keys))
        for first in range(0, len(keys), size)
    ]
    total = epochs and epochs * len(groups)
    with tqdm(desc=label, total=total, unit="epoch", disable=label is None) as bar:
        runs = TimedRuns(make, groups[0][0], groups[0][1], case.params, case.data, tol=0.0)
        blank = Record(settings, current_versions(), case.optimum, [], {})
        parts = [_follow(runs(group[0], group[1], epochs), blank, bar) for group in groups]
    statuses, tables = zip(*parts, strict=True)
    length = max(table.shape[-1] for table in tables)
    padded = [np.pad(t, ((0, 0), (0, 0), (0, length - t.shape[-1])), "edge") for t in tables]
    return _filled(blank, np.concatenate(statuses), np.concatenate(padded, axis=1))


def _follow(snapshots: Iterable[Snapshot], blank: Record, bar: tqdm) -> tuple[Any, np.ndarray]:
    """The statuses, and a table of shape (curves, runs, 1 + epochs)."""
    columns = []
    for epoch, (run, steps, seconds) in enumerate(snapshots):
        columns.append(np.array([*run.record, steps, np.full(len(steps), seconds)], float))
        ends = _filled(blank, run.status, np.stack([columns[0], columns[-1]], axis=-1))
        error = ends.error[:, -1]
        bar.set_postfix_str(f"least error {np.fmin.reduce(error):.1e}", refresh=False)
        bar.update(epoch > 0)
        spent = seconds >= (blank.settings["seconds"] or np.inf)
        if (spent and epoch > 0) or np.all((error <= floor_of(ends)) | ~run.running):
            break
    return run.status, np.stack(columns, axis=-1)


def _filled(blank: Record, codes: Any, table: np.ndarray) -> Record:
    curves = dict(zip(CURVES, np.where(np.isfinite(table), table, np.nan), strict=True))
    status = [Status(code).name for code in codes]
    return Record(blank.settings, blank.versions, blank.optimum, status, curves)
