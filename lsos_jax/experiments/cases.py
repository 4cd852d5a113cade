"""What a study runs on, and the settings by which its records are told apart."""

import abc
import dataclasses
import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from lsos_jax._core import options
from lsos_jax._core.identity import is_own
from lsos_jax._core.trees import PyTree
from lsos_jax.data.dataset import binary_labels, dataset
from lsos_jax.experiments.digests import digest_of
from lsos_jax.experiments.records import describe
from lsos_jax.experiments.reference import logistic_optimum
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.models import logistic, sigmoid_least_squares
from lsos_jax.solvers.base import Solver, require_objective
from lsos_jax.solvers.compiling import is_users, prepared


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem of your own, for `run_study`.

    Attributes:
        objective: any objective that the study's methods take.
        params: the start of every run.
        data: the objective's data.
        optimum: F*, the least value of the objective. Without it, the error of a run is the norm
            of its gradient.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> data = lsos.dataset([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
        >>> case = lsos.experiments.Case(lsos.least_squares(), jnp.zeros(1), data, optimum=0.0)
        >>> print(case.objective.value(case.params, case.data) - case.optimum)  # the first error
        15.0
    """

    objective: Objective
    params: PyTree
    data: PyTree = None
    optimum: float | None = None

    def __post_init__(self) -> None:
        require_objective(self.objective, smooth=False)
        if self.optimum is not None:
            object.__setattr__(self, "optimum", options.real("optimum", self.optimum))


class Checked(abc.ABC):
    """A case that is ready to run."""

    objective: Objective
    params: PyTree
    data: PyTree

    @property
    @abc.abstractmethod
    def optimum(self) -> float | None: ...

    @abc.abstractmethod
    def settings(self, solver: Solver) -> dict[str, Any]:
        """A record's `objective`, `shape`, `checksum` and `solver`."""


class Own(Checked):
    def __init__(self, case: Case) -> None:
        self.objective, self._optimum = case.objective, case.optimum
        self.params = case.objective.check_params(case.params)
        self.data = case.objective.check_data(case.data)

    @property
    def optimum(self) -> float | None:
        return self._optimum

    def settings(self, solver: Any) -> dict[str, Any]:
        ready = prepared(solver, self.params, self.data)
        named = dataclasses.replace(solver, objective=repr(solver.objective))
        return {
            "objective": None,
            "shape": None,
            "checksum": f"{digest_of(ready.solver.objective)}-{self._digest}",
            "solver": f"{describe(named)} {digest_of(ready)}",
        }

    @functools.cached_property
    def _digest(self) -> str:
        return digest_of((self.params, self.data, self.optimum))


class OfThePaper(Checked):
    """A solver of built-in parts has the same settings in every release, so old records resume."""

    def __init__(self, name: str, X: Any, y: Any) -> None:
        self._name, self._X, self._y = name, X, binary_labels(y).ravel()
        self._l2 = 1 / len(self._y)
        self.objective = logistic(self._l2) if name == "logistic" else sigmoid_least_squares()
        self.data = dataset(X, self._y)
        self.params = jnp.zeros(self.data.shape[1])
        csr = scipy.sparse.csr_array(X, dtype=float)
        arrays = csr.data, csr.indices.astype(np.int64), csr.indptr.astype(np.int64), self._y
        self._checksum = zlib.crc32(b"".join(array.tobytes() for array in arrays))

    @functools.cached_property
    def optimum(self) -> float | None:
        return logistic_optimum(self._X, self._y, self._l2) if self._name == "logistic" else None

    def settings(self, solver: Solver) -> dict[str, Any]:
        text, leaves = describe(solver), jax.tree.leaves(solver, is_leaf=is_users)
        spelt_out = all(np.isscalar(leaf) or is_own(leaf) for leaf in leaves)
        if not (spelt_out and solver.objective is self.objective):
            text += f" {digest_of(prepared(solver, self.params, self.data))}"
        return {
            "objective": self._name,
            "shape": list(self.data.shape),
            "checksum": self._checksum,
            "solver": text,
        }
