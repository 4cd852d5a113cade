"""The data of `lsos-jax fit`: a LIBSVM file, a .npy file that stays on disk, or a bundled set."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import lsos_jax as lsos
from lsos_jax.cli.objectives import REGRESSIONS
from lsos_jax.data.checks import as_numbers, require_finite

Rows = tuple[Any, np.ndarray]
_NPY = np.lib.format.MAGIC_PREFIX


def read(args: argparse.Namespace) -> tuple[str, Rows, Rows | None]:
    """The data's name, its rows, and the held-out rows."""
    if not args.file:
        if args.test or args.targets or args.test_targets:
            raise ValueError("--test and --targets need a FILE to train on.")
        return *_bundled(args.objective), None
    if args.targets or args.test_targets or _is_npy(args.file):
        return args.file.name, *_arrays(args)
    (X, y), *held_out = lsos.load_libsvm(
        [path for path in (args.file, args.test) if path],
        num_features=args.num_features,
        zero_based=None if args.index_base is None else args.index_base == 0,
        max_features=args.max_features,
    )
    if not held_out:
        return args.file.name, (X, y), None
    width = args.num_features or X.indices.max(initial=0) + 1  # as it is without --test
    return args.file.name, (X[:, :width], y), (held_out[0][0][:, :width], held_out[0][1])


def _bundled(objective: str | None) -> tuple[str, Rows]:
    from sklearn import datasets, preprocessing

    name = "wine" if objective == "softmax" else "breast_cancer"
    name = "diabetes" if objective in REGRESSIONS else name
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return f"{name} (scikit-learn, standardised)", (preprocessing.scale(X), y)


def _arrays(args: argparse.Namespace) -> tuple[Rows, Rows | None]:
    if not args.targets:
        raise ValueError("Features in a .npy file need --targets, and LIBSVM files hold their own.")
    if args.num_features is not None or args.index_base is not None:
        raise ValueError("--num-features and --index-base belong to LIBSVM files.")
    if bool(args.test) != bool(args.test_targets):
        raise ValueError("With .npy files, --test and --test-targets go together.")
    X, y = _pair(args.file, args.targets)
    if not args.test:
        return (X, y), None
    held_out, labels = _pair(args.test, args.test_targets)
    if held_out.shape[1] != X.shape[1]:
        raise ValueError(
            f"{args.file} has {X.shape[1]} features, but {args.test} has {held_out.shape[1]}."
        )
    lsos.lazy_rows(held_out).require_finite(str(args.test))
    return (X, y), (held_out, labels)


def _pair(features: Path, targets: Path) -> Rows:
    X, y = _mapped(features), _mapped(targets)
    if X.ndim != 2 or y.shape not in (X.shape[:1], (len(X), 1)):
        raise ValueError(
            f"{features} must have the shape (rows, features) and {targets} (rows,), but they "
            f"have {X.shape} and {y.shape}."
        )
    labels = np.array(as_numbers(str(targets), y), float).ravel()
    require_finite(str(targets), labels)
    return X, labels


def _mapped(path: Path) -> np.memmap:
    if not _is_npy(path):
        raise ValueError(f"{path} is no .npy file. Write it with numpy.save, uncompressed.")
    try:
        return np.load(path, mmap_mode="r")
    except Exception as error:  # NumPy's parser of headers raises several kinds
        raise ValueError(f"{path} is damaged, or holds no plain numbers: {error}") from error


def _is_npy(path: Path) -> bool:
    if path.exists() and not path.is_file():  # a look into a pipe would use up its start
        return False
    with path.open("rb") as file:
        return file.read(len(_NPY)) == _NPY
