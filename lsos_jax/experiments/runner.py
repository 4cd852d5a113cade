"""Running a study: a grid search and then the seeds, for each method on each data set."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from lsos_jax._core import options
from lsos_jax._core.identity import is_own
from lsos_jax.data.sources import own_errors
from lsos_jax.experiments import records
from lsos_jax.experiments.cases import Case, Checked, OfThePaper, Own
from lsos_jax.experiments.curves import measure
from lsos_jax.experiments.datasets import load_dataset
from lsos_jax.experiments.digests import digest_of
from lsos_jax.experiments.environment import require_writable
from lsos_jax.experiments.records import Record
from lsos_jax.experiments.studies import STUDIES, Method, Study
from lsos_jax.experiments.tuning import best_run
from lsos_jax.objectives.base import dtype_of

_DEFAULT_GENERATOR = ["threefry2x32", True, 0]


@own_errors()
def run_study(
    study: Study | str,
    datasets: Iterable[str] | Mapping[str, Case | tuple[Any, Any]] | None = None,
    *,
    seeds: int = 20,
    epochs: int | None = None,
    seconds: float | None = None,
    batched: bool = True,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> list[Record]:
    """Tune each method of a study on its grid, and then time it on several seeds.

    Args:
        study: a `Study`, or the name of one in `STUDIES`.
        datasets: names for `load_dataset`, or a mapping from labels to `(X, y)` or to a `Case`,
            which brings its own objective. Default: the study's own.
        seeds: the runs of each method.
        epochs: the budget of each run in epochs. With neither budget, 30.
        seconds: the budget in seconds of a single run, or of a whole `vmap`. The epoch in which it
            runs out is finished. With both budgets, the first to run out ends the run.
        batched: run the seeds as one `vmap`, or else one after the other. The grid is always one.
        folder: where to write each finished stage. Stages found there with the same settings are
            read instead of run, so calling again resumes. What has changed, or cannot be compared,
            is run anew.
        progress: show progress bars on standard error.

    Returns:
        A `Record` of the seeds for each data set and method.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> from lsos_jax.experiments import Case, Method, Study
        >>> data = lsos.dataset([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
        >>> cases = {"line": Case(lsos.least_squares(), jnp.zeros(1), data)}
        >>> study = Study("mine", None, (Method("saga", lsos.saga),))
        >>> (record,) = lsos.experiments.run_study(study, cases, seeds=2, epochs=3)
        >>> record.curves["value"].shape  # the seeds, by the start and the epochs
        (2, 4)

    References:
        di Serafino, Krejic, Krklec Jerinkic and Viola, *LSOS: Line-search Second-Order Stochastic
        optimization methods for nonconvex finite sums*, 2022, section 5.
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
    problems = _by_label(study, datasets)
    own = {name: Own(each) for name, each in problems.items() if isinstance(each, Case)}
    results = []
    for name, given in problems.items():
        case = own.get(name) or OfThePaper(str(study.objective), *given)
        trial = _Trial(study.name, str(name), case, budget, folder, progress)
        results += [trial.compete(method, seeds, batched) for method in study.methods]
    return results


def _by_label(study: Study, datasets: Any) -> Mapping[str, Any]:
    """All are loaded now, so that none is missed hours later."""
    if not isinstance(datasets, Mapping):
        names: Any = [datasets] if isinstance(datasets, str | Case) else datasets or study.datasets
        names = list(names)
        if any(isinstance(name, Case) for name in names):
            raise TypeError('Give each Case a label, as in {"label": case}.')
        datasets = {name: study.objective and load_dataset(name) for name in names}
    if not datasets:
        raise ValueError("The study has no data sets: pass some.")
    for name, given in datasets.items():
        if study.objective is None and not isinstance(given, Case):
            raise TypeError(
                f"The study has no objective, so {name!r} must be a Case(objective, params, data)."
            )
    return datasets


@dataclasses.dataclass
class _Trial:
    """A study on one case."""

    study: str
    name: str
    case: Checked
    budget: dict[str, Any]
    folder: str | os.PathLike[str] | None
    progress: bool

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
        make = functools.partial(method.build, self.case.objective)
        settings = {
            "study": self.study,
            "dataset": self.name,
            "method": method.name,
            "stage": stage,
            **self._solver_settings(method, values),
            **_generator_settings(),
            "dtype": str(dtype_of(self.case.params)),
            "tuned": method.tune,
            "values": values,
            "seeds": seeds,
            "batched": batched,
            **self.budget,
        }
        path = None if self.folder is None else records.path_of(Path(self.folder), settings)
        if path and path.exists():
            return records.load(path)
        keys = jax.vmap(jax.random.key)(jnp.array(seeds))
        label = f"{self.name} {method.name} {stage}" if self.progress else None
        record = measure(make, self.case, keys, settings, label)
        if path:
            records.save(record, path)
        return record

    def _solver_settings(self, method: Method, values: list[float] | None) -> dict[str, Any]:
        """A built-in factory's first solver implies the others. A user's may make any of each."""
        distinct: list[Any] = list(dict.fromkeys(values)) if values else [None]
        first, *others = (
            self.case.settings(method.build(self.case.objective, value))
            for value in (distinct[:1] if is_own(method.factory) else distinct)
        )
        return first | {"solver": f"{first['solver']} {digest_of(others)}"} if others else first


def _generator_settings() -> dict[str, Any]:
    """JAX's settings that decide what a seed draws. Records leave out the defaults."""
    names = "jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset"
    generator = [getattr(jax.config, name) for name in names]
    return {} if generator == _DEFAULT_GENERATOR else {"generator": generator}
