"""Draw the README's figure from the tables in docs/speed.md."""

import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
COLOURS = {
    "lsos_auto": "C0",
    "optax.lbfgs": "0.75",
    "the fastest of scikit-learn, Cyanure, glum": "0.4",
}


def table(start):
    """The cells of the table that begins so, with its header as the first row."""
    text = (DOCS / "speed.md").read_text(encoding="utf-8")
    header, _, *lines = text[text.index(start) :].split("\n\n")[0].splitlines()
    return [[cell.strip("* ") for cell in line.split("|")[1:-1]] for line in (header, *lines)]


def seconds(cell):
    return np.inf if cell == "-" else float(re.match(r"[\d.]+", cell)[0])


def own_losses(start):
    header, *rows, _ = table(start)
    columns = header.index("`lsos_auto`"), header.index("optax.lbfgs")
    return [row[0].strip("`") for row in rows], [[seconds(r[j]) for r in rows] for j in columns]


def logistic(start):
    header, *rows = table(start)
    groups = "`lsos_auto`", "optax.lbfgs, stock", ("scikit-learn", "Cyanure", "glum")
    times = ([list(map(seconds, r[1:])) for r in rows if r[0].startswith(g)] for g in groups)
    return header[1:], [np.min(each, axis=0) for each in times]


def draw(axes, title, names, series):
    width = 0.8 / len(series)
    for offset, (times, (label, colour)) in enumerate(zip(series, COLOURS.items(), strict=False)):
        places = np.arange(len(names)) + (offset + 0.5) * width - 0.4
        bars = axes.bar(places, times, width, label=label, color=colour)
        axes.bar_label(bars, fmt="%.2g", size=6.5)
    labels = [textwrap.fill(re.sub("[_-]", " ", n) if len(n) > 10 else n, 10) for n in names]
    axes.set_xticks(range(len(names)), labels, size=8)
    axes.set_title(title, size=10)
    axes.spines[["top", "right"]].set_visible(False)


figure, (warm, first) = plt.subplots(2, 2, figsize=(11, 4.6), layout="constrained")
draw(warm[0], "A loss of your own, warm", *own_losses("| Loss | What"))
draw(warm[1], "Logistic regression, warm", *logistic("| Seconds | a9a"))
draw(first[0], "A loss of your own, the first call", *own_losses("| First call |"))
draw(first[1], "Logistic regression, the first call", *logistic("| Solver | a9a"))
for axes in warm:
    axes.set_yscale("log")
for axes in warm[0], first[0]:
    axes.set_ylabel("seconds")
figure.legend(
    *warm[1].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
)
figure.savefig(DOCS / "figures/speed.png", dpi=110)
