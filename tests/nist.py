"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, which are public domain.

`nist.json` has their data, their two starts, and their certified values.
"""

import json
from pathlib import Path

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(b, x):
    waves = (b[1], b[2], 12), (b[4], b[5], b[3]), (b[7], b[8], b[6])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for c, s, t in waves)


def gauss(b, x):
    peaks = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def rational(b, x):
    degree = len(b) // 2
    top = sum(b[i] * x**i for i in range(degree + 1))
    return top / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


def lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}
RECORDS = json.loads(Path(__file__).with_suffix(".json").read_text())


def regression(name):
    """The residual of one row, the data, and the record."""
    record = {key: np.array(value) for key, value in RECORDS[name].items()}
    targets = np.log(record["y"]) if name == "Nelson" else record["y"]
    return lambda b, row: MODELS[name](b, *row[1:]) - row[0], (targets, *record["x"]), record
