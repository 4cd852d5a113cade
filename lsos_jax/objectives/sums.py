"""`sum_of`: objectives as the terms of another, and errors that name the term at fault."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import jax

from lsos_jax._core import options
from lsos_jax._core.trees import PyTree, Scalar, brief, pytree
from lsos_jax._core.vectors import all_finite
from lsos_jax.data.sharding import beside_rows, sharded_tables
from lsos_jax.objectives.base import Objective, refuse_start
from lsos_jax.objectives.penalty import Bounds, Penalty
from lsos_jax.objectives.problem import Problem, flatten
from lsos_jax.objectives.streaming import Streaming
from lsos_jax.objectives.sum_problem import SumProblem


def sum_of(
    terms: Mapping[str, Objective],
    l2: PyTree = 0.0,
    *,
    weights: Mapping[str, Scalar] | None = None,
    l1: PyTree = None,
    bounds: Bounds | None = None,
) -> "Sum":
    """A weighted sum of objectives that share their parameters.

        F(x) = sum_t weights[t] terms[t](x) + l2/2 |x|^2 + l1 |x|_1

    The data is a dict with an entry for each term that has rows. The sum is convex if all of its
    terms are.

    Args:
        terms: any objectives but `streaming`, by name. A term's weight multiplies its own `l2` too.
        l2: as in `finite_sum`. A single number leaves the intercept of a linear model free.
        weights: numbers of at least 0 by name, which may be traced. The default for each is 1.
        l1: as in `finite_sum`. Only the sum can have it, and not its terms.
        bounds: likewise.

    Returns:
        An `Objective`. Its method `term_values(params, data)` gives a dict of each term's value,
            before its weight.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> fit, prior = lsos.finite_sum(lambda x, row: (x - row) ** 2), lsos.function(jnp.square)
        >>> objective = lsos.sum_of({"fit": fit, "prior": prior}, weights={"prior": 0.5})
        >>> data = {"fit": jnp.array([0.0, 4.0])}
        >>> print(objective.value(1.0, data), objective.term_values(1.0, data)["prior"])
        5.5 1.0
    """
    if not (isinstance(terms, Mapping) and terms and all(isinstance(n, str) for n in terms)):
        raise TypeError(f"terms must be a dict from names to objectives, got {terms!r}.")
    weights = _by_term("weights", weights, terms)
    for name, term in terms.items():
        with _naming(name):
            _require_term(term)
            if name in weights:
                weights[name] = options.real("Its weight", weights[name], at_least=0)
    return Sum(Penalty.checked(l2, l1, bounds), dict(terms), weights)


@pytree
class Sum(Objective):
    penalty: Penalty
    terms: dict[str, Objective]
    weights: dict[str, Scalar]
    """Only those that were given."""

    def term_values(self, params: PyTree, data: PyTree = None) -> dict[str, jax.Array]:
        """Each term's value, with its own `l2` and before its weight."""
        params, data = self.check_params(params), self.check_data(data)
        return self._each(lambda term, rows: term.value(params, rows), data)

    @property
    def _num_tables(self) -> int:
        return sum(term._num_tables for term in self.terms.values())

    def _signature(self) -> tuple[str, dict[str, Any]]:
        return "sum_of", {"loss": self.terms, "weights": self.weights or None}

    def check_params(self, params: Any) -> PyTree:
        for term in self.terms.values():
            params = term.check_params(params)
        return params

    def check_data(self, data: Any) -> PyTree:
        def checked(term: Objective, rows: Any) -> PyTree:
            if rows is None and term._num_tables:
                raise ValueError("The data has no entry for it.")
            return term.check_data(rows)

        data = self._each(checked, _by_term("data", data, self.terms))
        layouts = {name: (t.mesh, t.axis) for name in data for t in sharded_tables(data[name])}
        if len(set(layouts.values())) > 1:
            raise ValueError(
                f"The rows of the terms {list(layouts)} are split over different devices. Give "
                "shard_rows the same ones for each."
            )
        return beside_rows(data, data)

    def _check_clusters(self, clusters: Any) -> PyTree:
        def checked(term: Objective, labels: Any) -> PyTree:
            if labels is not None and not term._num_tables:
                raise ValueError("It has no rows, and so takes no clusters.")
            return None if labels is None else term._check_clusters(labels)

        clusters = _by_term("clusters", clusters, self.terms)
        if left := [n for n, term in self.terms.items() if term._num_tables and n not in clusters]:
            raise ValueError(
                f"clusters has no labels for the term {left[0]!r}. If its rows are independent, "
                "say so with None."
            )
        return self._each(checked, clusters)

    def bind(self, params: PyTree, data: PyTree) -> Problem:
        problems = {name: term.bind(params, data[name]) for name, term in self.terms.items()}
        return SumProblem(params, self.penalty, problems, self.weights)

    def _closed(self, params: PyTree, data: PyTree) -> Objective:
        terms = self._each(lambda term, rows: term._closed(params, rows), data)
        return dataclasses.replace(self, terms=terms)

    def raise_for_data(self, params: PyTree, data: PyTree, with_grad: bool = True) -> None:
        inside = self._on_problem(_projected, params, data)
        self._each(lambda term, rows: term.raise_for_data(inside, rows, with_grad), data)
        super().raise_for_data(params, data, with_grad)

    def _raise_for_start(self, params: PyTree, data: PyTree) -> NoReturn:
        for name, (value, grad) in self._on_problem(_finite_terms, params, data).items():
            if not (value and grad):
                with _naming(name):
                    refuse_start(value)
        super()._raise_for_start(params, data)

    def _each(self, function: Any, data: PyTree) -> dict[str, Any]:
        """`function(term, its data)` for each term."""
        found = {}
        for name, term in self.terms.items():
            with _naming(name):
                found[name] = function(term, data.get(name))
        return found


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = (f"In the term {name!r}: {error}",)
        raise


def _by_term(subject: str, given: Any, terms: Mapping[str, Objective]) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"The {subject} of a sum must be a dict by the names of its terms, {list(terms)}, got "
            f"{type(given).__name__}."
        )
    if unknown := [name for name in given if name not in terms]:
        raise ValueError(
            f"{unknown[0]!r} in the {subject} is no term of the sum, which has {list(terms)}."
        )
    return dict(given)


def _require_term(term: Any) -> None:
    if not isinstance(term, Objective):
        raise TypeError(
            f"Expected an objective, got {brief(term)}. Wrap f(params) with lsos.function, and "
            "loss(params, example) with lsos.finite_sum."
        )
    if isinstance(term, Streaming):
        raise TypeError(
            "A streaming objective cannot be a term. Draw its examples first, for a finite_sum."
        )
    if not term.penalty.smooth:
        raise ValueError("A term cannot have l1 or bounds. Pass them to sum_of itself.")


def _projected(problem: Problem, params: PyTree) -> PyTree:
    return problem.unflatten(problem.penalty.project(flatten(params)))


def _finite_terms(problem: SumProblem, params: PyTree) -> dict[str, list[jax.Array]]:
    """Whether each term's value is, and its gradient."""
    x = problem.penalty.project(flatten(params))
    return {
        term.name: [all_finite(term.weigh(a)) for a in term.problem.sample(x).value_and_grad()]
        for term in problem.terms
    }
