"""Several runs at once, with the time of their epochs apart from that of their reviews."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lsos_jax._core.trees import PyTree, select
from lsos_jax.objectives.base import dtype_of
from lsos_jax.running.monitor import Run
from lsos_jax.running.result import Status
from lsos_jax.running.rules import review
from lsos_jax.solvers.base import Solver, raise_for_input
from lsos_jax.solvers.compiling import call, prepared
from lsos_jax.solvers.method import AnyMethod, Goal


class Snapshot(NamedTuple):
    """Every array has one entry for each run."""

    run: Run
    steps: np.ndarray
    seconds: float
    """The method's own time so far, for all runs together: no compilation, no monitoring."""


class TimedRuns:
    """Runs of `make_solver(setting)` from `params`, one for each setting and key, in one `vmap`.

    The constructor compiles for the shape of its settings and keys. A call then yields the start
    and each epoch, for as long as any run goes on, up to `max_epochs`. Iterates and statuses are
    those of `solve`.
    """

    def __init__(
        self,
        make_solver: Callable[[Any], Solver],
        settings: np.ndarray | None,
        keys: jax.Array,
        params: PyTree,
        data: PyTree,
        tol: float | None,
    ) -> None:
        self._single = len(keys) == 1
        self._example = make_solver(None if settings is None else settings[0].item()), params, data
        self._data, batch = data, self._batch(settings, keys)
        goal = Goal.of(tol, dtype_of(params))

        def compiled(function: Callable[..., Any], *args: Any, donate: tuple[int, ...] = ()) -> Any:
            def one(element: tuple[Any, jax.Array], data: PyTree, *args: Any) -> Any:
                ready = prepared(make_solver(element[0]), params, data)
                return call(function, ready, params, data, _Inputs(params, element[1], goal), *args)

            every = one if self._single else jax.vmap(one, (0, None, *(0 for _ in args)))
            return jax.jit(every, donate_argnums=donate).lower(batch, data, *args).compile()

        self._start = compiled(_start)
        self._epoch = compiled(_epoch, *self._start.out_info, donate=(2,))
        self._review = compiled(_review, *self._start.out_info)

    def _batch(self, settings: np.ndarray | None, keys: jax.Array) -> Any:
        return jax.tree.map(lambda a: a[0] if self._single else a, (settings, keys))

    def __call__(
        self, settings: np.ndarray | None, keys: jax.Array, max_epochs: int | None
    ) -> Iterator[Snapshot]:
        inputs = self._batch(settings, keys), self._data
        (state, run), seconds = _timed(self._start, *inputs)
        for epoch in itertools.count():
            state, more = _timed(self._epoch, *inputs, state, run)
            initial_value, run = self._review(*inputs, state, run)
            state, seconds = state._replace(initial_value=initial_value), seconds + more
            if epoch == 0 and np.all(run.status == Status.INVALID_INPUT):
                raise_for_input(*self._example)
            on_host = jax.tree.map(lambda a: np.array(a, ndmin=a.ndim + self._single), run)
            yield Snapshot(on_host, np.array(state.k, ndmin=1), seconds)
            if epoch == max_epochs or not on_host.running.any():
                return


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    jax.block_until_ready(args)
    started = time.perf_counter()
    state = jax.block_until_ready(function(*args))
    return state, time.perf_counter() - started


class _Inputs(NamedTuple):
    params: PyTree
    key: jax.Array
    goal: Goal


def _start(method: AnyMethod, given: _Inputs) -> tuple[Any, Run]:
    return method.start(given.params), Run.before(method, given.goal.tol)


def _epoch(method: AnyMethod, given: _Inputs, state: Any, run: Run) -> Any:
    return method.epoch(state, given.key, given.goal, run.epochs < 0, run.running)


def _review(method: AnyMethod, given: _Inputs, state: Any, run: Run) -> tuple[jax.Array, Run]:
    state, new = review(method, run, state, given.goal)
    return state.initial_value, select(run.running | (run.epochs < 0), new, run)
