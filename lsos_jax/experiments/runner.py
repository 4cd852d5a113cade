"""Running a study: a grid search and then the seeds, for each method on each data set."""

import dataclasses
import functools
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from tqdm import tqdm

from lsos_jax._core import options
from lsos_jax.data.dataset import binary_labels, dataset
from lsos_jax.experiments import records
from lsos_jax.experiments.datasets import load_dataset
from lsos_jax.experiments.environment import require_writable
from lsos_jax.experiments.records import Record
from lsos_jax.experiments.reference import logistic_optimum
from lsos_jax.experiments.studies import STUDIES, Method, Study
from lsos_jax.objectives.models import logistic, sigmoid_least_squares
from lsos_jax.running.result import Status
from lsos_jax.running.timed import TimedRuns

FLOOR = 1e-12
"""A method stops early once the error of every run is below this."""


def run_study(
    study: Study | str,
    datasets: Iterable[str] | Mapping[str, tuple[Any, Any]] | None = None,
    *,
    seeds: int = 20,
    epochs: int | None = None,
    seconds: float | None = None,
    batched: bool = True,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> list[Record]:
    """Run a study, and return one record of the seeds for each data set and method.

    Args:
        study: a `Study`, or the name of one in `STUDIES`.
        datasets: names for `load_dataset`, or a mapping from labels to `(X, y)`. Default: the
            study's own.
        seeds: the runs of each method.
        epochs: the budget of each run in epochs. With neither budget, 30.
        seconds: the budget in seconds of a single run, or of a whole `vmap`. The epoch in which it
            runs out is finished. With both budgets, the first to run out ends the run.
        batched: run the seeds as one `vmap`, or else one after the other. The grid is always one.
        folder: where to write each finished stage. Stages found there with the same settings are
            read instead of run, so calling again resumes.
        progress: show progress bars on standard error.
    """
    if isinstance(study, str) and study not in STUDIES:
        raise ValueError(f"Unknown study {study!r}: choose from {', '.join(STUDIES)}.")
    study = STUDIES[study] if isinstance(study, str) else study
    seeds = options.integer("seeds", seeds)
    budget = {
        "epochs": options.optional_integer("epochs", 30 if epochs is seconds is None else epochs),
        "seconds": None if seconds is None else options.real("seconds", seconds, above=0),
    }
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        require_writable(Path(folder, "record.json"))
    if not isinstance(datasets, Mapping):  # all of them now, so that none is missed hours later
        names = [datasets] if isinstance(datasets, str) else datasets or study.datasets
        datasets = {name: load_dataset(name) for name in names}
    if not datasets:
        raise ValueError("The study has no data sets: pass some.")
    results = []
    for name, (X, y) in datasets.items():
        trial = _Trial(study, name, X, binary_labels(y).ravel(), budget, folder, progress)
        results += [trial.compete(method, seeds, batched) for method in study.methods]
    return results


@dataclasses.dataclass
class _Trial:
    """A study on one data set."""

    study: Study
    name: str
    X: Any
    y: np.ndarray
    budget: dict[str, Any]
    folder: str | os.PathLike[str] | None
    progress: bool

    def __post_init__(self) -> None:
        self.data = dataset(self.X, self.y)
        self.params = jnp.zeros(self.data.shape[1])
        self.convex = self.study.objective == "logistic"
        self.objective = logistic(1 / len(self.y)) if self.convex else sigmoid_least_squares()
        csr = scipy.sparse.csr_array(self.X, dtype=float)
        arrays = csr.data, csr.indices.astype(np.int64), csr.indptr.astype(np.int64), self.y
        self.checksum = zlib.crc32(b"".join(array.tobytes() for array in arrays))

    @functools.cached_property
    def optimum(self) -> float | None:
        return logistic_optimum(self.X, self.y, 1 / len(self.y)) if self.convex else None

    def compete(self, method: Method, seeds: int, batched: bool) -> Record:
        seeds, best = 1 if method.deterministic else seeds, None
        if method.tune:
            grid = [float(value) for value in method.grid]
            best = [
                grid[best_run(self._stage(method, "grid", grid, [0] * len(grid), True))]
            ] * seeds
        return self._stage(method, "seeds", best, list(range(seeds)), batched and seeds > 1)

    def _stage(
        self,
        method: Method,
        stage: str,
        values: list[float] | None,
        seeds: list[int],
        batched: bool,
    ) -> Record:
        solver = method.build(self.objective, values and values[0])
        settings = {
            "study": self.study.name,
            "dataset": self.name,
            "method": method.name,
            "stage": stage,
            "objective": self.study.objective,
            "shape": list(self.data.shape),
            "checksum": self.checksum,
            "dtype": str(self.params.dtype),
            "solver": records.describe(solver),
            "tuned": method.tune,
            "values": values,
            "seeds": seeds,
            "batched": batched,
            **self.budget,
        }
        path = None if self.folder is None else records.path_of(Path(self.folder), settings)
        if path and path.exists():
            return records.load(path)
        record = self._run(method, settings)
        if path:
            records.save(record, path)
        return record

    def _run(self, method: Method, settings: dict[str, Any]) -> Record:
        keys = jax.vmap(jax.random.key)(jnp.array(settings["seeds"]))
        values = settings["values"] and np.array(settings["values"], self.params.dtype)
        indices = (
            [slice(None)] if settings["batched"] else [slice(i, i + 1) for i in range(len(keys))]
        )
        groups = [
            jax.tree.map(lambda a, index=index: a[index], (values, keys)) for index in indices
        ]
        label = "{dataset} {method} {stage}".format(**settings)
        total = self.budget["epochs"] and self.budget["epochs"] * len(groups)
        with tqdm(desc=label, total=total, unit="epoch", disable=not self.progress) as bar:
            make = functools.partial(method.build, self.objective)
            runs = TimedRuns(make, groups[0][0], groups[0][1], self.params, self.data, tol=0.0)
            statuses, tables = zip(
                *(self._follow(runs(g[0], g[1], self.budget["epochs"]), bar) for g in groups),
                strict=True,
            )
        length = max(table.shape[-1] for table in tables)
        padded = [np.pad(t, ((0, 0), (0, 0), (0, length - t.shape[-1])), "edge") for t in tables]
        curves = dict(zip(records.CURVES, np.concatenate(padded, axis=1), strict=True))
        status = [Status(code).name for code in np.concatenate(statuses)]
        return Record(settings, records.current_versions(), self.optimum, status, curves)

    def _follow(self, snapshots: Iterable[Any], bar: tqdm) -> tuple[np.ndarray, np.ndarray]:
        """The statuses, and a table of shape (curves, runs, 1 + epochs)."""
        columns = []
        for epoch, (run, steps, seconds) in enumerate(snapshots):
            columns.append([*run.record, steps, np.full(len(steps), seconds)])
            error = run.last.value - self.optimum if self.convex else run.last.grad_norm
            bar.set_postfix_str(f"least error {np.fmin.reduce(error):.1e}", refresh=False)
            bar.update(epoch > 0)
            spent = seconds >= (self.budget["seconds"] or np.inf)
            if (spent and epoch > 0) or np.all((error <= FLOOR) | ~run.running):
                break
        table = np.moveaxis(np.array(columns, float), 0, -1)
        return run.status, np.where(np.isfinite(table), table, np.nan)


def best_run(record: Record) -> int:
    """The run with the least final error and, of those at the floor, the one that fell fastest.

    A run loses if it ends above its start, however small its gradient.
    """
    logs = np.log(np.maximum(np.nan_to_num(record.error, nan=np.inf), FLOOR))
    value = record.curves["value"]
    return int(np.lexsort((logs.mean(axis=1), logs[:, -1], ~(value[:, -1] <= value[:, 0])))[0])
