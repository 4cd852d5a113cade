"""The optimum of logistic regression by SciPy, with no code in common with the solvers."""

import functools
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import expit


def logistic_optimum(X: Any, y: np.ndarray, l2: float, weights: np.ndarray | None = None) -> float:
    """F*, by a deterministic trust-region Newton method in float64. The labels are -1 and +1."""
    if X.shape[0] < min(X.shape[1], 1000):  # the optimum lies in the span of the few rows
        gram = X.astype(float) @ X.T
        squares, axes = np.linalg.eigh(gram.toarray() if scipy.sparse.issparse(gram) else gram)
        X = axes * np.sqrt(np.maximum(squares, 0))
    X = scipy.sparse.csr_array(X, dtype=float)
    shares = np.full(len(y), 1 / len(y)) if weights is None else weights / np.sum(weights)
    scale = (X.power(2).T @ shares / 4 + l2) ** -0.5  # a change of variables, for conditioning
    A = scipy.sparse.diags_array(y, dtype=float) @ X @ scipy.sparse.diags_array(scale)
    A = A.toarray() if A.nnz > A.shape[0] * A.shape[1] / 4 else A.tocsr()
    ridge = l2 * scale**2

    def value_and_grad(z: np.ndarray) -> tuple[float, np.ndarray]:
        margins = A @ z
        value = shares @ np.logaddexp(0, -margins) + ridge @ z**2 / 2
        return value, ridge * z - A.T @ (shares * expit(-margins))

    @functools.lru_cache(maxsize=1)
    def curvatures(point: bytes) -> np.ndarray:
        margins = A @ np.frombuffer(point)
        return shares * expit(margins) * expit(-margins)

    result = scipy.optimize.minimize(
        value_and_grad,
        np.zeros(X.shape[1]),
        jac=True,
        hessp=lambda z, v: ridge * v + A.T @ (curvatures(z.tobytes()) * (A @ v)),
        method="trust-ncg",
        options={"gtol": 1e-11, "maxiter": 1000, "max_trust_radius": 1e9},
    )
    return float(result.fun)
