"""What `solve` returns."""

import enum
import textwrap
from typing import NamedTuple

import jax
import numpy as np

from lsos_jax._core.trees import PyTree, brief, is_array, is_traced
from lsos_jax.solvers.state import State


class Status(enum.IntEnum):
    """Why a run ended. Its `message` says what to do next.

    Attributes:
        CONVERGED: the stopping test holds.
        MAX_EPOCHS: the epochs ran out first.
        STALLED: neither the objective nor the gradient falls any more, but the test does not hold.
        DIVERGED: the run overflowed, or on a nonconvex loss came to rest above its start. Or the
            way down leads to where the loss is finite, and its gradient is not.
        INVALID_INPUT: the data, an option or the start is invalid. Outside `jit` that is an error.
        NO_MINIMUM: the objective falls without end as the parameters grow.
        STOPPED_EARLY: the `validation` score has stopped improving.

    Examples:
        >>> import lsos_jax as lsos
        >>> status = lsos.Status(1)  # or lsos.Status(int(result.status))
        >>> print(status.name, status.message.split(".")[0], sep=": ")
        MAX_EPOCHS: The epochs ran out first
    """

    CONVERGED = 0
    MAX_EPOCHS = 1
    STALLED = 2
    DIVERGED = 3
    INVALID_INPUT = 4
    NO_MINIMUM = 5
    STOPPED_EARLY = 6

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: (
        "No decrease worth having is left, or the gradient met tol. Use result.params."
    ),
    Status.MAX_EPOCHS: (
        "The epochs ran out first. Raise max_epochs, or pass result.state to solve to continue."
    ),
    Status.STALLED: (
        "Neither the objective nor its gradient is falling, short of the goal. If you passed tol, "
        "it may be below rounding: leave it out. If the solver has a step size, try others. "
        "Otherwise the precision may be too low for this fit: centre columns and targets that lie "
        "far from zero, or use float64. Huge params mark a valley without a minimum. Or look for a "
        "kink, a plateau or a saddle of the loss here, and try another start."
    ),
    Status.DIVERGED: (
        "The run overflowed, came to rest above its starting objective, or met a derivative that "
        "is NaN where the loss is finite; the best iterate is returned. If the solver has a step "
        "size, lower it. Check that the objective is bounded below. Guard the argument of a sqrt, "
        "log or power with jnp.where, and use jax.nn.sigmoid or logaddexp in place of a large exp."
    ),
    Status.NO_MINIMUM: (
        "The objective falls without end as parameters run off, as on separable classes, or in a "
        "group whose labels all agree or whose counts are all 0. "
        "result.params is a point on the way. Give those that run off l2 or bounds. One number "
        "for l2 leaves an intercept free."
    ),
    Status.INVALID_INPUT: (
        "The data, the starting params or an option is invalid, or the objective is not finite at "
        "the start. Call solve outside jit and vmap for an error that names the cause."
    ),
    Status.STOPPED_EARLY: (
        "The validation score stopped improving. result.params has the best score, and is no "
        "minimum of the objective. If every score was NaN, it is the start."
    ),
}
MAY_NEED_TUNING = {Status.MAX_EPOCHS, Status.STALLED, Status.DIVERGED}
_TUNE = (
    "This solver depends on its step size. Find a good one with lsos.experiments.tune(make, "
    "params, key, data), where make(step) returns the solver; or use lsos_auto, which has none."
)


class History(NamedTuple):
    """The progress of a run, as arrays of length `max_epochs`.

    Entry e describes the end of epoch e + 1. Entries past the last epoch repeat the last.

    Attributes:
        value: the full objective.
        grad_norm: the norm of the full gradient.
        data_passes: the rows visited so far, over the number of rows.
        num_rejected: the steps rejected so far.

    Examples:
        >>> import jax, jax.numpy as jnp, lsos_jax as lsos
        >>> data = lsos.dataset([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
        >>> solver = lsos.lsos_auto(lsos.least_squares())
        >>> result = lsos.solve(solver, jnp.zeros(1), jax.random.key(0), data)
        >>> print(result.history.value.shape, result.history.value[-1] == result.value)
        (100,) True
    """

    value: jax.Array
    grad_norm: jax.Array
    data_passes: jax.Array
    num_rejected: jax.Array


class Result(NamedTuple):
    """What `solve` returns. Printing it gives a summary and, if the run failed, advice.

    Attributes:
        params: the last iterate; or the best one seen at the end of an epoch, if the run stalled,
            diverged or fell back to predefined steps. With `validation`, the one with the best
            score. Finite if the start was.
        value: the full objective at `params`.
        grad_norm: the Euclidean norm of the full gradient at `params`; with `l1` or bounds, of
            the subgradient of least norm.
        status: a `Status`, as an integer array.
        epochs: the epochs that this call ran.
        state: the solver's last `State`, from which `solve` can continue.
        history: a `History`.

    Examples:
        >>> import jax, jax.numpy as jnp, lsos_jax as lsos
        >>> data = lsos.dataset([[1.0], [1.0], [1.0], [1.0]], [1.0, 1.0, 3.0, 3.0])
        >>> solver = lsos.lsos_auto(lsos.least_squares())
        >>> result = lsos.solve(solver, jnp.zeros(1), jax.random.key(0), data)
        >>> print(f"{result.params[0]:.2f} {result.value:.2f}")
        2.00 0.50
    """

    params: PyTree
    value: jax.Array
    grad_norm: jax.Array
    status: jax.Array
    epochs: jax.Array
    state: State
    history: History

    def __repr__(self) -> str:
        shown = self.value, self.grad_norm, self.status, self.epochs, self.history.data_passes
        if is_traced(shown) or not all(map(is_array, shown)) or not self.status.size:
            return f"Result(params={brief(self.params)}, ...)"
        codes, counts = np.unique(self.status, return_counts=True)
        if not set(codes) <= set(Status):  # such as the mean of several results
            return f"Result(params={brief(self.params)}, ...)"
        ends = {Status(code): count for code, count in zip(codes, counts, strict=True)}
        title = f"Result: {next(iter(ends)).name}"
        if self.status.ndim:
            tally = ", ".join(f"{count} {status.name}" for status, count in ends.items())
            title = f"Result of {self.status.size} runs: {tally}"
        lines = {
            "value": _span(self.value, ".10g"),
            "gradient norm": _span(self.grad_norm, ".2e"),
            "epochs": _span(self.epochs, ".0f"),
            "data passes": _span(np.asarray(self.history.data_passes)[..., -1], ".1f"),
            "params": brief(self.params),
        }
        advice = [f"{s.name}: {s.message}" for s in ends if s != Status.CONVERGED]
        draws_batches = getattr(self.state, "sampler", None) is not None
        if draws_batches and MAY_NEED_TUNING & ends.keys():
            advice.append(_TUNE)
        rows = (f"  {name:<14} {value}" for name, value in lines.items())
        return "\n".join([title, *rows, *(textwrap.fill(each, 88) for each in advice)])


def _span(values: jax.Array | np.ndarray, form: str) -> str:
    """One number, or the least and the largest of several."""
    numbers = np.ravel(values)
    low, high = (format(extreme.reduce(numbers), form) for extreme in (np.fmin, np.fmax))
    return low if low == high else f"{low} to {high}"
