"""Fit a linear model to a LIBSVM file, or to a .npy file of any size."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import lsos_jax as lsos
from lsos_jax._core import options
from lsos_jax.cli import files
from lsos_jax.cli.objectives import OBJECTIVES, OWN_OPTIONS, Model
from lsos_jax.data.libsvm import MAX_FEATURES
from lsos_jax.data.sources import own_errors
from lsos_jax.experiments.environment import replacing, require_writable
from lsos_jax.experiments.plots import check_figure_path, plot_histories, save_figure
from lsos_jax.experiments.tuning import tune
from lsos_jax.running.monitor import Run
from lsos_jax.running.result import MAY_NEED_TUNING
from lsos_jax.running.timed import TimedRuns

_SOLVERS: dict[str, tuple[Callable[..., lsos.Solver], str | None]] = {
    "lsos_auto": (lsos.lsos_auto, None),
    "lsos_bfgs": (lsos.lsos_bfgs, "initial_step"),
    "lsos_newton": (lsos.lsos_newton, "initial_step"),
    "saga": (lsos.saga, "initial_step"),
    "sdlbfgs_vr": (lsos.baselines.sdlbfgs_vr, "step_size"),
    "mnj": (lsos.baselines.mnj, "step_size"),
    "ggr": (lsos.baselines.ggr, "step_size"),
    "iqn": (lsos.baselines.iqn, None),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def name(text: str) -> str:
        return text.replace("-", "_")

    def step(text: str) -> float | str:
        return text if text == "auto" else float(text)

    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="default: a data set from scikit-learn")
    add("--targets", type=Path, metavar="FILE", help="a .npy file, for features in a .npy FILE")
    add(
        "--objective",
        type=name,
        choices=OBJECTIVES,
        help="default: logistic, or softmax for more than two classes",
    )
    add("--l2", type=float, help="the penalty's strength (default: 1 / rows)")
    add("--l1", type=float, help="the strength of the absolute penalty, which makes weights zero")
    add("--delta", type=float, help="where huber turns from quadratic to linear (default: 1)")
    add("--power", type=float, help="tweedie's, from 1 (Poisson) to 2 (gamma) (default: 1.5)")
    add("--test", type=Path, metavar="FILE", help="print the accuracy or the error on these rows")
    add("--test-targets", type=Path, metavar="FILE", help="the targets of a .npy file in --test")
    add("--intercept", action="store_true", help="add an unpenalised intercept, the last weight")
    add("--solver", type=name, choices=_SOLVERS, default="lsos_auto", help="default: lsos_auto")
    add(
        "--step",
        type=step,
        help="the solver's initial_step or step_size; auto picks it from the paper's grid",
    )
    add("--seeds", type=int, default=1, help="run the seeds 0 to SEEDS - 1 at once (default: 1)")
    add("--epochs", type=int, default=100, help="the most epochs (default: 100)")
    add(
        "--tol",
        type=float,
        help="stop at this gradient norm (default: a test without units; 0 runs every epoch)",
    )
    add("--save", type=Path, metavar="PATH", help="write the best run's weights: .npy, else text")
    add("--plot", type=Path, metavar="PATH", help="write a convergence plot: .png, .pdf, .svg")
    add("--num-features", type=int, help="the data's width (default: from the largest index)")
    add("--max-features", type=int, default=MAX_FEATURES, help="default: %(default)s")
    add("--index-base", type=int, choices=(0, 1), help="default: 0 if that index occurs, else 1")


@own_errors()
def run(args: argparse.Namespace) -> int:
    options.integer("--seeds", args.seeds)
    options.integer("--epochs", args.epochs)
    factory, step_name = _SOLVERS[args.solver]
    if args.step is not None and step_name is None:
        raise ValueError(f"{args.solver} chooses its own steps: drop --step, or pass --solver.")
    _check_outputs(args)
    given = {key: getattr(args, key) for key in ("l1", *OWN_OPTIONS)}
    given = {key: value for key, value in given.items() if value is not None}
    for key, owner in OWN_OPTIONS.items():
        if key in given and args.objective != owner:
            raise ValueError(f"--{key} belongs to --objective {owner}.")
    name, (X, y), held_out = files.read(args)
    model = Model.of(args.objective, y)
    if doubt := model.doubt(named=args.objective is not None):
        print(f"lsos-jax: warning: {doubt}", file=sys.stderr, flush=True)
    if held_out:
        model.require_known(held_out[1])
    data = lsos.dataset(lsos.lazy_rows(X) if args.targets else X, model.targets)
    l2 = 1 / len(y) if args.l2 is None else args.l2
    objective = OBJECTIVES[model.name](l2, intercept=args.intercept, **given)

    def make(step: Any) -> lsos.Solver:
        return factory(objective, **({step_name: step} if step_name and step is not None else {}))

    solver = make(None if args.step == "auto" else args.step)
    classes = "".join(f", {count} classes" for count in model.outputs)
    if model.name == "logistic" and model.classes is None:
        classes = ", proportions as targets"
    settings = ", ".join(f"{key} = {value:.3g}" for key, value in {"l2": l2, **given}.items())
    print(f"{name}: {X.shape[0]} rows, {X.shape[1]} features{classes}")
    print(f"{model.name} with {settings}, by {args.solver}", flush=True)

    keys = jax.vmap(jax.random.key)(jnp.arange(args.seeds))
    params = jnp.zeros((X.shape[1] + args.intercept, *model.outputs))
    if args.step == "auto":
        step = tune(make, params, keys[0], data, max_epochs=args.epochs, progress=not args.quiet)
        print(f"step: {step:g}, the best of the paper's grid", flush=True)
        solver = make(step)
    started = time.perf_counter()
    runs = TimedRuns(lambda _: solver, None, keys, params, data, args.tol)
    compiled = time.perf_counter()
    history, last, interrupted = _follow(runs(None, keys, args.epochs), args)
    finished = time.perf_counter()

    answer = (last.best or last.last) if interrupted else jax.vmap(lambda run: run.answer)(last)
    weights = np.asarray(answer.x[np.argmin(answer.value)]).reshape(params.shape)
    if args.save:
        _save(weights, args.save)
    statuses = [lsos.Status(code) for code in last.status]
    for seed, status in enumerate(statuses):
        print(
            f"seed {seed}: objective {answer.value[seed]:.12g}, gradient norm "
            f"{answer.grad_norm[seed]:.2e}, status "
            f"{'INTERRUPTED' if interrupted and last.running[seed] else status.name}, "
            f"{last.epochs[seed]} epochs"
        )
    if args.l1 is not None:
        penalised = weights[: X.shape[1]]
        print(f"nonzeros: {np.count_nonzero(penalised)} of {penalised.size} weights")
    if held_out:
        print(f"test: {model.score(weights, *held_out)}")
    print(f"time: {finished - compiled:.3f} s, after {compiled - started:.1f} s of compilation")
    if args.plot:
        save_figure(plot_histories(history, f"{args.solver} on {name}"), args.plot)
    if interrupted:
        print("Interrupted: these are the best iterates so far.", file=sys.stderr)
        return 130
    for status in sorted(set(statuses) & _ADVICE.keys()):
        advice = _ADVICE[status]
        if status in MAY_NEED_TUNING and step_name:
            other = "another --step" if args.step == "auto" else "--step auto"
            advice += f" Try {other}, or --solver lsos_auto."
        if status == lsos.Status.STALLED and args.tol is not None:
            advice += " --tol may be below rounding: leave it out."
        print(f"{status.name}: {advice}", file=sys.stderr)
    return int(all(status == lsos.Status.DIVERGED for status in statuses))


_ADVICE = {
    lsos.Status.MAX_EPOCHS: "the epochs ran out first. Raise --epochs.",
    lsos.Status.STALLED: "progress has stopped short of the goal.",
    lsos.Status.DIVERGED: "the best iterate was kept.",
    lsos.Status.NO_MINIMUM: "the objective falls without end as the weights grow. Add --l2. "
    "It leaves the intercept free, which runs off if all labels agree or all counts are zero.",
}


def _check_outputs(args: argparse.Namespace) -> None:
    paths = [path.resolve() for path in (args.file, args.save, args.plot) if path]
    if len(set(paths)) < len(paths):
        raise ValueError("FILE, --save and --plot must be different files.")
    for flag in "--test", "--targets", "--test-targets":
        path = getattr(args, flag[2:].replace("-", "_"))
        if path and path.resolve() in [p.resolve() for p in (args.save, args.plot) if p]:
            raise ValueError(f"{flag}, --save and --plot must be different files.")
    if args.save:
        require_writable(args.save)
    if args.plot:
        check_figure_path(args.plot, "plot")


def _follow(snapshots: Any, args: argparse.Namespace) -> tuple[list[lsos.History], Run, bool]:
    """Each epoch's record, the runs at the end, and whether Ctrl-C ended them."""
    last = next(snapshots).run
    history = [last.record]
    try:
        bar = tqdm(total=args.epochs, unit="epoch", leave=False, disable=args.quiet)
        with bar, own_errors():  # Ctrl-C may arrive during a read
            for snapshot in snapshots:
                last = snapshot.run
                history.append(last.record)
                value, grad_norm = last.last.value.max(), last.last.grad_norm.max()
                bar.set_postfix_str(f"objective {value:.8g}, gradient {grad_norm:.1e}", False)
                bar.update()
    except KeyboardInterrupt:
        return history, last, True
    return history, last, False


def _save(weights: np.ndarray, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        (np.save if path.suffix == ".npy" else np.savetxt)(file, weights)
