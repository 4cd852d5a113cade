"""The paper's studies, and studies of your own: timed runs, grids, stored results and plots."""

from lsos_jax.experiments.cases import Case
from lsos_jax.experiments.datasets import load_dataset
from lsos_jax.experiments.plots import plot_results
from lsos_jax.experiments.records import Record, load_results
from lsos_jax.experiments.runner import run_study
from lsos_jax.experiments.studies import STUDIES, Method, Study
from lsos_jax.experiments.tables import summarise
from lsos_jax.experiments.tuning import tune

__all__ = [
    "STUDIES",
    "Case",
    "Method",
    "Record",
    "Study",
    "load_dataset",
    "load_results",
    "plot_results",
    "run_study",
    "summarise",
    "tune",
]
