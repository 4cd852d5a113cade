"""A whole run: as one compiled loop, or outside `jit` as a loop of compiled stages."""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsos_jax._core.compiled import Stages
from lsos_jax._core.control import batch_max, one_at_a_time, unless_idle
from lsos_jax._core.fusion import loop
from lsos_jax._core.trees import PyTree
from lsos_jax.running.monitor import Run
from lsos_jax.running.result import Result
from lsos_jax.running.rules import review
from lsos_jax.running.validation import Best, Validation
from lsos_jax.solvers.method import AnyMethod, Goal
from lsos_jax.solvers.state import State

_STAGE_SECONDS = 0.1
"""About as long as a stage should keep Ctrl-C waiting, unless one epoch takes longer."""


class Task(NamedTuple):
    """What a run is given, besides its solver, its data and its start."""

    key: jax.Array
    goal: Goal
    max_epochs: int
    progress: bool
    metrics: Callable[[PyTree], PyTree] | None
    validation: Validation | None


class _Carry(NamedTuple):
    epoch: jax.Array
    """The iterations of the loop so far. The first only reviews the start."""
    state: Any
    run: Run
    best: Best | None
    records: PyTree
    """The history and the metrics, with a first entry for the start."""


def run_at_once(method: AnyMethod, task: Task, start: PyTree) -> tuple[Result, PyTree]:
    """The result, and what the metrics saw."""

    def run() -> tuple[Result, PyTree]:
        # A fresh state holds constants. Hiding them makes a continued run round as a fresh one,
        # and lets the first pass share the kernels of the others.
        now = _begin(method, task, lax.optimization_barrier(start))
        now = now._replace(state=lax.optimization_barrier(now.state))
        return _finish(method, task, _advance(method, task, now)[0])

    return one_at_a_time(run) if method.takes_turns else run()


def run_in_stages(stages: Stages, start: PyTree) -> tuple[Result, PyTree]:
    """The same, with a return to Python every so often. The clock decides only when that is."""
    now, passes, unfinished = stages.run(_begin, start), 0.0, True
    while unfinished:
        began = time.perf_counter()
        now, report = stages.consume(_advance, now, np.float32(passes))
        unfinished, made = np.asarray(report)
        if jax.process_count() == 1:  # several must make the same calls, and their clocks differ
            passes = made * _STAGE_SECONDS / (time.perf_counter() - began)
    return stages.consume(_finish, now)


def _begin(method: AnyMethod, task: Task, start: PyTree) -> _Carry:
    resumes = isinstance(start, State)
    state = method.resume(start) if resumes else method.start(start)
    run = Run.before(method, task.goal.tol)
    records = jax.tree.map(
        lambda one: jnp.zeros((1 + task.max_epochs, *one.shape), one.dtype),
        jax.eval_shape(functools.partial(_record, method, task), run),
    )
    return _Carry(jnp.int32(0), state, run, task.validation and Best.before(run), records)


def _advance(
    method: AnyMethod, task: Task, first: _Carry, passes: jax.Array | None = None
) -> tuple[_Carry, jax.Array]:
    """Epochs to the end, or until they have made more than `passes`.

    Also returns whether the run is unfinished, and the passes made.
    """

    def unfinished(now: _Carry) -> jax.Array:
        return (now.epoch == 0) | ((now.epoch <= task.max_epochs) & batch_max(now.run.running))

    def made(now: _Carry) -> jax.Array:
        return now.state.passes.total(method.problem) - first.state.passes.total(method.problem)

    def body(now: _Carry) -> _Carry:
        epoch, active = now.epoch, now.run.running
        state = method.epoch(now.state, task.key, task.goal, epoch == 0, active | (epoch == 0))
        state, run = review(method, now.run, state, task.goal)
        best = now.best
        if task.validation and best:
            run, best = task.validation.review(method.problem, run, best)
        run, best = unless_idle(active | (epoch == 0), (run, best), (now.run, now.best))
        record = _record(method, task, run)
        records = jax.tree.map(lambda all, one: all.at[epoch].set(one), now.records, record)
        after = _Carry(epoch + 1, state, run, best, records)
        if task.progress:
            device, worst = method.problem.shard_index, map(batch_max, run.record[:2])
            jax.debug.callback(_show, device, epoch, task.max_epochs, *worst, ~unfinished(after))
        return after

    end = loop(lambda now: unfinished(now) & (passes is None or made(now) <= passes), body, first)
    return end, jnp.stack([unfinished(end), made(end)])


def _finish(method: AnyMethod, task: Task, end: _Carry) -> tuple[Result, PyTree]:
    run, (x, value, _, grad_norm) = end.run, end.best.point if end.best else end.run.answer
    entries = jnp.minimum(jnp.arange(1, 1 + task.max_epochs), run.epochs)
    history, seen = jax.tree.map(lambda all: all[entries], end.records)
    params, state = method.problem.unflatten(x), method.exported(end.state)
    return Result(params, value, grad_norm, run.status, run.epochs, state, history), seen


def _record(method: AnyMethod, task: Task, run: Run) -> PyTree:
    return run.record, task.metrics and task.metrics(method.problem.unflatten(run.last.x))


def _show(device: Any, epoch: Any, total: Any, value: Any, grad_norm: Any, last: Any) -> None:
    """Draw the bar. It keeps no state, so compiled runs can be repeated."""
    from tqdm import tqdm

    if device == 0:
        bar = tqdm.format_meter(
            int(epoch),
            int(total),
            0,
            ascii=True,
            bar_format="epoch {n}/{total} |{bar:20}|{postfix}",
            postfix=f"objective {float(value):.8g}, gradient {float(grad_norm):.2e}",
        )
        print(f"\r{bar:<90}", end="\n" if last else "", file=sys.stderr, flush=True)
