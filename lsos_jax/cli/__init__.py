"""The `lsos-jax` command."""

import argparse
import sys
from collections.abc import Sequence

import jax

import lsos_jax
from lsos_jax.cli import compare, fit
from lsos_jax.experiments.environment import cache_folder, require_writable


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="lsos-jax", description=lsos_jax.__doc__)
    parser.add_argument("--version", action="version", version=lsos_jax.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in {"fit": fit, "compare": compare}.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    _configure_jax()
    try:
        return args.run(args)
    except (ImportError, MemoryError, OSError, ValueError, jax.errors.JaxRuntimeError) as error:
        print(f"lsos-jax: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nlsos-jax: interrupted.", file=sys.stderr)
        return 130


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
            require_writable(folder / "entry")
        except (OSError, RuntimeError):  # no home folder, or a read-only one: compile each time
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
