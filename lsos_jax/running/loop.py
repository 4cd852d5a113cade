"""A whole run: as one compiled loop, or outside `jit` as a loop of compiled stages."""

import functools
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm import tqdm

from lsos_jax._core.compiled import Stages
from lsos_jax._core.control import keep_idle_lanes, lane_by_lane, lane_max, when
from lsos_jax._core.trees import PyTree
from lsos_jax.running.monitor import Run
from lsos_jax.running.result import Result, Status
from lsos_jax.running.rules import Goal, review
from lsos_jax.solvers.method import AnyMethod
from lsos_jax.solvers.state import State


class Task(NamedTuple):
    """What a run is given, besides its solver, its data and its start."""

    key: jax.Array
    goal: Goal
    metrics: Callable[[PyTree], PyTree] | None = None


def run_as_loop(
    method: AnyMethod, task: Task, start: PyTree, max_epochs: int, progress: bool
) -> tuple[Result, PyTree]:
    """The result, and what the metrics saw."""
    Carry = tuple[jax.Array, Any, Run, PyTree]

    def unfinished(now: Carry) -> jax.Array:
        epoch, _, run, _ = now
        return (epoch == 0) | ((epoch <= max_epochs) & lane_max(run.running))

    def trip(now: Carry) -> Carry:
        """The first only reviews the start."""
        epoch, state, old, records = now
        state = when(old.running & (epoch > 0), lambda s: method.epoch(s, task.key), state)
        run = keep_idle_lanes(
            old.running | (epoch == 0), review(method, old, state, task.goal), old
        )
        record = _record(method, task, run)
        records = jax.tree.map(lambda all, one: all.at[epoch].set(one), records, record)
        after = epoch + 1, state, run, records
        if progress:
            worst, device = map(lane_max, run.record[:2]), method.problem.shard_index
            jax.debug.callback(_show, device, epoch, max_epochs, *worst, ~unfinished(after))
        return after

    def whole_run() -> tuple[Result, PyTree]:
        state, run = _begin(method, task, start)
        # A fresh state holds constants. Hiding them makes a continued run round as a fresh one.
        state = lax.optimization_barrier(state)
        records = jax.tree.map(
            lambda one: jnp.zeros((1 + max_epochs, *one.shape), one.dtype),
            jax.eval_shape(functools.partial(_record, method, task), run),
        )
        _, state, run, records = lax.while_loop(
            unfinished, trip, (np.int32(0), state, run, records)
        )
        entries = jnp.minimum(jnp.arange(1, 1 + max_epochs), run.epochs)
        history, seen = jax.tree.map(lambda all: all[entries], records)
        return Result(*_summary(method, run), method.exported(state), history), seen

    return lane_by_lane(whole_run) if method.takes_turns else whole_run()


def run_in_stages(
    stages: Stages, start: PyTree, max_epochs: int, progress: bool
) -> tuple[Result, PyTree]:
    """The same, with Python between the epochs. So Ctrl-C works, and stages compile side by side."""
    state, run = stages(begin_stage)(start)
    epoch, look = stages(epoch_stage, consumes=True), stages(review_stage)
    with ThreadPoolExecutor(1) as background:
        if stages.is_new:
            background.submit(epoch.func.lower(*epoch.args, state).compile)
        run, summary, record = look(state, run)
    records = [record]
    while True:
        ends = len(records) > max_epochs or int(run.status) != Status.MAX_EPOCHS
        if progress:
            _show(0, len(records) - 1, max_epochs, *run.record[:2], ends)
        if ends:
            break
        state = epoch(state)
        run, summary, record = look(state, run)
        records.append(record)
    entries = np.minimum(np.arange(1, 1 + max_epochs), len(records) - 1)
    history, seen = jax.device_put(jax.tree.map(lambda *all: np.array(all)[entries], *records))
    return Result(*summary, state, history), seen


def begin_stage(method: AnyMethod, task: Task, start: PyTree) -> tuple[State, Run]:
    state, run = _begin(method, task, start)
    return method.exported(state), run


def epoch_stage(method: AnyMethod, task: Task, state: State) -> State:
    return method.exported(method.epoch(method.imported(state), task.key))


def review_stage(method: AnyMethod, task: Task, state: State, old: Run) -> tuple[Run, Any, PyTree]:
    run = review(method, old, method.imported(state), task.goal)
    return run, _summary(method, run), _record(method, task, run)


def _begin(method: AnyMethod, task: Task, start: PyTree) -> tuple[Any, Run]:
    resumes = isinstance(start, State)
    state = method.resume(start) if resumes else method.with_initial_value(method.start(start))
    return state, Run.before(method, state, task.goal.tol)


def _record(method: AnyMethod, task: Task, run: Run) -> PyTree:
    """An entry of the history and of the metrics."""
    return run.record, task.metrics and task.metrics(method.problem.unflatten(run.last.x))


def _summary(method: AnyMethod, run: Run) -> tuple[PyTree, jax.Array, jax.Array, jax.Array, Any]:
    """The first fields of a `Result`."""
    x, value, _, grad_norm = run.answer
    return method.problem.unflatten(x), value, grad_norm, run.status, run.epochs


def _show(device: Any, epoch: Any, total: Any, value: Any, grad_norm: Any, last: Any) -> None:
    """Draw the bar. It keeps no state, so compiled runs can be repeated."""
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
