"""Time and memory against other libraries, and how they scale. Needs LSOS_DATA_DIR."""

import jax
import numpy as np
import scaling
import scipy.stats
from common import SIX, header, load, optimum, peak_megabytes, row, run_sections, warm_seconds
from peers import COMPETITORS, ERRORS, LIBRARIES, Task
from tqdm import tqdm


def compete(names, limit):
    """Print the tables, and return the seconds by error and competitor."""
    times = {error: {label: [] for label in COMPETITORS} for error in ERRORS}
    costs = {label: [] for label in COMPETITORS}
    for name in names:
        task = Task(*load(name), optimum(name), limit)
        for label, competitor in tqdm(COMPETITORS.items(), name, leave=False, disable=None):
            fits = competitor(task)
            for error in ERRORS:
                times[error][label].append(fits[error].seconds if error in fits else np.inf)
            costs[label].append(other_costs(fits[min(fits)]) if fits else "-")
        jax.clear_caches()
    for error in ERRORS:
        header(f"seconds to {error:g}", *names)
        for label, values in times[error].items():
            row(label, *(f"{value:.3f}" if np.isfinite(value) else "-" for value in values))
    header("compile s / prepare s / peak MB", *names)
    for label, values in costs.items():
        row(label, *values)
    return times


def other_costs(fit):
    peak = peak_megabytes(lambda: fit.run(fit.prepare()))
    return f"{fit.compile_seconds:.1f} / {warm_seconds(fit.prepare, repeats=2):.2f} / {peak:.0f}"


def six():
    times = {label: np.array(t) for label, t in compete(SIX, limit=3)[1e-8].items()}
    rivals = {
        "optax.lbfgs": times["optax.lbfgs"],
        "optax.lbfgs, stock JAX": times["optax.lbfgs, stock JAX"],
        "the fastest of scikit-learn and Cyanure": np.min([times[n] for n in LIBRARIES], axis=0),
        "scikit-learn saga": times["scikit-learn saga"],
    }
    header("lsos_auto to 1e-8, over", *SIX, "geometric mean")
    for label, theirs in rivals.items():
        ratios = times["lsos_auto"] / theirs
        mean = scipy.stats.gmean(ratios[ratios > 0])
        row(label, *(f"{ratio:.2f}" if ratio > 0 else "-" for ratio in (*ratios, mean)))


def million():
    compete(["million"], limit=20)


if __name__ == "__main__":
    growth = scaling.step_cost, scaling.row_lengths, scaling.rows, scaling.memory, scaling.seeds
    run_sections(__doc__, six, million, *growth)
