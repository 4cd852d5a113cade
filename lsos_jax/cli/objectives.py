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
_ADVICE = (
    f"Pass --objective: {', '.join(REGRESSIONS)} for a regression, logistic for proportions or two "
    "classes, or softmax for more."
)
_FEW_CLASSES, _MANY_CLASSES, _RARE = 10, 100, 3
"""Up to the first number, whole targets pass for classes. Up to the second they do if they are
numbered from 0 or 1 without gaps, and each occurs at least as often as the third says."""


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
        fractional = np.any(classes % 1 != 0)
        is_logistic = name == "logistic" or (name is None and len(classes) <= 2)
        if is_logistic and fractional and classes[0] >= 0 and classes[-1] <= 1:
            return cls("logistic", labels, None)  # proportions
        if name != "softmax" and (name or len(classes) <= 2):
            signs = lsos.binary_labels(labels)
            if len(classes) == 1:  # one of -1, 0 and 1
                classes = np.array([min(classes[0], 0), 1])
            return cls(name or "logistic", signs, classes)
        if name is None and fractional:
            raise ValueError(
                f"The {len(classes)} different labels are not whole numbers, so they look like no "
                f"classes. {_ADVICE}"
            )
        if len(classes) < 2:
            raise ValueError("softmax needs at least two classes, but all labels are the same.")
        return cls("softmax", numbers, classes)

    def doubt(self, named: bool) -> str | None:
        """A warning, if the targets look like no classes. `named` is whether the user chose."""
        if self.classes is None or (named and self.name != "sigmoid_least_squares"):
            return None
        count, (low, high) = len(self.classes), self.classes[[0, -1]]
        rarest = np.unique(self.targets, return_counts=True)[1].min()
        numbered = low in (0, 1) and high - low == count - 1 and rarest >= _RARE
        many = count > (_MANY_CLASSES if numbered else _FEW_CLASSES)
        if not (many or count > max(len(self.targets) / 2, 2) or np.any(self.classes % 1 != 0)):
            return None
        return (
            f"the targets, from {low:g} to {high:g}, look like those of a regression, but are "
            f"fitted as {count} classes. {_ADVICE}"
        )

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
