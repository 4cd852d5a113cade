"""What the benchmarks share. Importing this turns float64 on."""

import argparse
import ctypes
import functools
import gc
import os

import jax
import numpy as np
import scipy.stats
from timing import row

from lsos_jax.experiments import load_dataset
from lsos_jax.experiments.records import current_versions
from lsos_jax.experiments.reference import logistic_optimum

jax.config.update("jax_enable_x64", True)

SIX = "a9a", "w8a", "mushrooms", "phishing", "cod-rna", "rcv1-standin"


@functools.cache
def load(name):
    if name == "small-text":
        return tuple(array[:2000] for array in load("rcv1-standin"))
    return ill_conditioned(1_000_000) if name == "million" else load_dataset(name)


@functools.cache
def optimum(name):
    X, y = load(name)
    return logistic_optimum(X, y, 1 / len(y))


def data_file(name):
    return os.path.join(os.environ["LSOS_DATA_DIR"], f"{name}.bz2")


def ill_conditioned(num_rows, num_features=50, out=None):
    """Gaussian rows whose covariance has the condition number 1e4, along random axes."""
    rng = np.random.default_rng(0)
    axes = scipy.stats.ortho_group.rvs(num_features, random_state=rng)
    mixing = np.logspace(0, -2, num_features)[:, None] * axes
    truth = rng.normal(size=num_features) * 2 / num_features**0.5
    X, y = np.empty((num_rows, num_features)) if out is None else out, np.empty(num_rows)
    for rows in np.array_split(np.arange(num_rows), 100):
        white = rng.normal(size=(len(rows), num_features))
        X[rows] = white @ mixing
        y[rows] = np.where(white @ truth > rng.logistic(size=len(rows)), 1.0, -1.0)
    return X, y


def ratios(label, ours, theirs):
    """A row of ratios, and the geometric mean of those that exist."""
    values = np.divide(ours, theirs)
    mean = scipy.stats.gmean(values[values > 0])
    row(label, *(f"{value:.2f}" if value > 0 else "-" for value in (*values, mean)))


def run_sections(description, *sections):
    """Run the sections named on the command line, or all."""
    known = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(known)}")
    names = parser.parse_args().sections or known
    if unknown := set(names) - set(known):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    print(current_versions())
    for name in names:
        known[name]()


def peak_megabytes(function):
    """By how much the resident memory rises during the call. Linux with glibc only."""

    def read(field):
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1000

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    before = read("VmRSS")
    jax.block_until_ready(function())
    return read("VmHWM") - before
