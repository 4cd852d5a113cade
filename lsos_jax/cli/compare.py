"""Rerun one of the paper's comparisons. Run the same command again to resume it."""

import argparse
import dataclasses
from pathlib import Path

from lsos_jax import experiments
from lsos_jax.experiments.plots import check_figure_path, save_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", choices=experiments.STUDIES)
    add("--data", nargs="+", metavar="NAME", help="data sets or files (default: the paper's)")
    add("--methods", nargs="+", metavar="NAME", help="some of the study's methods (default: all)")
    add("--seeds", type=int, default=20, help="default: 20")
    add("--epochs", type=int, help="the budget in epochs (default without --seconds: 30)")
    add("--seconds", type=float, help="the budget in seconds, of one run or one vmap")
    add("--single", action="store_true", help="time the seeds one by one, not as one vmap")
    add("--out", type=Path, default=Path("results"), help="the results' folder (default: results)")


def run(args: argparse.Namespace) -> int:
    study = experiments.STUDIES[args.study]
    if args.methods:
        known = {method.name: method for method in study.methods}
        if unknown := [name for name in args.methods if name not in known]:
            raise ValueError(f"This study has no {unknown[0]}: choose from {', '.join(known)}.")
        study = dataclasses.replace(study, methods=tuple(known[name] for name in args.methods))
    args.out.mkdir(parents=True, exist_ok=True)
    figure = args.out / f"{study.name}.png"
    check_figure_path(figure, "experiments")
    records = experiments.run_study(
        study,
        args.data,
        seeds=args.seeds,
        epochs=args.epochs,
        seconds=args.seconds,
        batched=not args.single,
        folder=args.out,
        progress=not args.quiet,
    )
    print(experiments.summarise(records))
    save_figure(experiments.plot_results(records), figure)
    print(f"The runs are in {args.out}, and the plot is {figure}.")
    return 0
