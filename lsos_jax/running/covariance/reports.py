"""Errors and warnings about an estimate, outside `jit`."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

from lsos_jax.running.covariance.estimate import Estimate

_NAMED = 10
"""The most runs of consecutive entries that a warning lists."""
_ADVICE = {
    "row": (
        "If the loss is a negative log-likelihood or a squared error, pass robust=False. Otherwise "
        "merge rare groups, or split the data into more rows. The same happens with hardly more "
        "rows than parameters, and if few rows have curvature, as under huber with a tiny delta."
    ),
    "cluster": (
        "With an effect for each cluster, even under a prior, only the errors of what varies "
        "within clusters hold: for the rest, pass robust=False instead of clusters. For a "
        "treatment of one cluster, use a permutation test."
    ),
}


def raise_if_refused(found: Estimate) -> None:
    checks = found.checks
    if not checks.has_all_labels:
        raise ValueError(
            "Mismatched lengths: clusters needs a label for each row of the sharded data, in the "
            "order before sharding, and for the rows of all processes."
        )
    if not checks.has_several_clusters:
        raise ValueError(
            "clusters puts all rows that have weight into a single cluster, and the errors come "
            "from the spread between several."
        )
    if checks.valid and not checks.assumptions.is_likelihood:
        raise ValueError(
            "robust=False needs a sum that is a log-likelihood over one number K, so that each row "
            "of each term has the weight 1 / K. Give each term a weight in proportion to its rows "
            "(or to the sum of their weights), or pass robust=True. If all terms are squares and "
            'those weights are inverse variances, pass weight_type="variance".'
        )


def warn_if_doubtful(found: Estimate, unit: str, of_matrix: bool) -> None:
    """`unit` is "row" or "cluster"."""
    for message in *_doubts(found), *_withheld(found, unit, of_matrix):
        warnings.warn(message, stacklevel=5)


def _doubts(found: Estimate) -> Iterator[str]:
    checks = found.checks
    if checks.valid and not checks.has_hessian:
        yield (
            "The Hessian is not finite at these params, so their covariance is NaN. Look for a row "
            "whose loss has no second derivative there, as abs(r) ** 1.5 has none at zero."
        )
    elif not (checks.valid and checks.at_minimum):
        yield (
            "The params are far from a minimum of this objective on this data, so their "
            "covariance means little, or is NaN. Pass those of a run that has converged."
        )
    if not (checks.valid and checks.has_hessian):
        return
    if not checks.assumptions.weights_are_clear:
        yield (
            "robust=False takes the weights as counts of rows, but they are not whole numbers. If "
            'they are inverse variances, pass weight_type="variance"; if they do count rows, '
            'weight_type="frequency". For the weights of a survey, use robust=True.'
        )
    if not checks.assumptions.noise_is_one:
        yield (
            "With robust=False, a sum that has other terms than squares takes the variance of each "
            "residual as one, but these residuals are far larger, so the errors are too small. "
            "Divide them by their standard deviations, or pass robust=True."
        )


def _withheld(found: Estimate, unit: str, of_matrix: bool) -> Iterator[str]:
    """Why errors are NaN. Each entry is named for the first cause that applies."""
    small, named = found.too_small, np.zeros(len(found.coupled), bool)
    withheld = "so these errors would be too small, and are NaN"

    def new(flags: jax.Array) -> str:
        own = np.asarray(flags) & ~named
        named[own] = True
        return _names(found, own)

    if names := new(small.prior):
        yield (
            f"Only a prior or a penalty identifies {names}. The sandwich sees just the noise of "
            f"the {unit}s and holds random effects fixed, {withheld}. Pass robust=False, or "
            "cluster a model without those effects."
        )
    if names := new(small.leverage):
        yield (
            f"One {unit} alone determines a direction that involves {names}. The sandwich has no "
            f"spread to go by there, {withheld}. {_ADVICE[unit]}"
        )
    for term, flags in small.single.items():
        if names := new(flags):
            yield (
                f"{f'The term {term!r}' if term else 'The data'} has only one {unit} with weight, "
                f"on which {names} depend. The sandwich leaves out its noise, {withheld}. Split it "
                "into more, or pass robust=False. If it has no noise, make it a lsos.function."
            )
    if names := new(small.rounding):
        yield (
            f"In a direction that involves {names}, the {unit}s do not vary beyond rounding: the "
            f"fit is exact there, or they are too few, {withheld}. Use more {unit}s or float64, or "
            "a negative log-likelihood with a known variance and robust=False."
        )
    if names := new(found.coupled):
        yield (
            f"The precision of {found.matrix.dtype} cannot resolve a direction that is coupled to "
            f"{names}, {withheld}. Centre the columns whose errors are infinite, rescale data "
            "whose squares underflow, or use float64."
        )
    if of_matrix and (names := new(found.out_of_range)):
        yield (
            f"The variances of {names} underflow or overflow {found.matrix.dtype}, and are NaN. "
            "Use standard_errors, which needs no squares, or rescale the data."
        )


def _names(found: Estimate, flags: np.ndarray) -> str:
    names = [
        f"params{jax.tree_util.keystr(path)}{list(index) or ''}"
        for path, leaf in jax.tree.leaves_with_path(found.errors)
        for index in np.ndindex(leaf.shape)
    ]
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    runs = [names[a] if b == a + 1 else f"{names[a]} to {names[b - 1]}" for a, b in edges]
    return ", ".join(runs[:_NAMED]) + (", and more" if len(runs) > _NAMED else "")
