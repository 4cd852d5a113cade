"""Draw the README's figure from the table of logistic regression in docs/speed.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
SHOWN = {
    "lsos_auto": ("`lsos_auto`",),
    "the fastest of scikit-learn, Cyanure and glum": ("scikit-learn", "Cyanure", "glum"),
    "optax.lbfgs on JAX's own arrays": ("optax.lbfgs, stock",),
}

text = (DOCS / "speed.md").read_text(encoding="utf-8")
table = text[text.index("| Seconds | a9a") :].split("\n\n")[0].replace("*", "")
(_, *names), _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
figure, axes = plt.subplots(figsize=(8, 2.4), layout="constrained")
for offset, (label, starts) in enumerate(SHOWN.items(), -1):
    cells = [row[1:7] for row in rows if row[0].startswith(starts)]
    times = np.min([[np.inf if cell == "-" else float(cell) for cell in row] for row in cells], 0)
    colour = ("C0", "0.55", "0.8")[offset + 1]
    axes.bar_label(
        axes.bar(np.arange(6) + offset / 3.5, 1e3 * times, 0.27, label=label, color=colour),
        fmt="%.0f",
        size=8,
    )
axes.set(xticks=range(6), xticklabels=names[:6], ylabel="ms to F - F* = 1e-8")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False, loc="upper center", fontsize=9)
figure.savefig(DOCS / "figures/speed.png", dpi=130)
