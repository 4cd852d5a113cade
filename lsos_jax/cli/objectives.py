"""The objectives of `lsos-jax fit`: how each codes its labels, and scores held-out rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.special

import lsos_jax as lsos
from lsos_jax.data.matrix import BLOCK_ENTRIES

OBJECTIVES: dict[str, Callable[..., lsos.Objective]] = {
    "logistic": lsos.logistic,
    "sigmoid_least_squares": lsos.sigmoid_least_squares,
    "softmax": lsos.softmax,
    "least_squares": lsos.least_squares,
    "poisson": lsos.poisson,
    "tweedie": lsos.tweedie,
    "huber": lsos.huber,
}
REGRESSIONS = "least_squares", "poisson", "tweedie", "huber"
OWN_OPTIONS = {"delta": "huber", "power": "tweedie"}
_MEANS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "logistic": scipy.special.expit,
    "poisson": np.exp,
    "tweedie": np.exp,
}


@dataclasses.dataclass(frozen=True)
class Model:
    name: str
    targets: np.ndarray
    classes: np.ndarray | None
    """The file's label for each column of the weights, or for the signs - and +."""

    @classmethod
    def of(cls, name: str | None, labels: np.ndarray) -> Self:
        if name in REGRESSIONS:
            return cls(name, labels, None)
        classes, numbers = np.unique(labels, return_inverse=True)
        if name == "logistic" and len(classes) > 2 and classes[0] >= 0 and classes[-1] <= 1:
            return cls(name, labels, None)  # proportions
        if name != "softmax" and (name or len(classes) <= 2):
            signs = lsos.binary_labels(labels)
            if len(classes) == 1:  # one of -1, 0 and 1
                classes = np.array([min(classes[0], 0), 1])
            return cls(name or "logistic", signs, classes)
        if name is None and np.any(classes % 1 != 0):
            raise ValueError(
                f"The {len(classes)} different labels are not whole numbers, so they look like no "
                f"classes. Pass --objective with one of {', '.join(REGRESSIONS)}, or softmax."
            )
        if len(classes) < 2:
            raise ValueError("softmax needs at least two classes, but all labels are the same.")
        return cls("softmax", numbers, classes)

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.classes.shape if self.classes is not None and self.name == "softmax" else ()

    def require_known(self, labels: np.ndarray) -> None:
        """A class that training never saw counts as an error, unless the whole coding differs."""
        if self.classes is None or np.isin(labels, self.classes).all():
            return
        if not self.outputs or not np.isin(labels, self.classes).any():
            raise ValueError(
                f"--test has the label {np.setdiff1d(labels, self.classes)[0]:g}, but the training "
                f"labels are {', '.join(f'{label:g}' for label in self.classes[:10])}."
            )

    def score(self, weights: np.ndarray, X: Any, labels: np.ndarray) -> str:
        """`weights` may have a last row for an intercept."""
        width = X.shape[1]
        size = max(BLOCK_ENTRIES // width, 1) if isinstance(X, np.memmap) else len(labels)
        blocks = (X[start : start + size] for start in range(0, len(labels), size))
        margins = np.concatenate([rows @ weights[:width] for rows in blocks])
        margins += weights[width:].sum(axis=0)
        if self.classes is None:
            errors = _MEANS.get(self.name, np.asarray)(margins) - labels
            return (
                f"root mean squared error {np.sqrt(np.mean(errors**2)):.6g}, "
                f"mean absolute error {np.mean(np.abs(errors)):.6g}"
            )
        right = self.classes[margins.argmax(1) if self.outputs else 1 * (margins > 0)] == labels
        return f"accuracy {right.mean():.4f} ({right.sum()} of {len(right)} rows)"
