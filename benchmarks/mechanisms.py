"""What each mechanism of `lsos_auto` is worth: a family of problems, with it and without it.

Name mechanisms to run only those, or `families` for all families with every mechanism on.
"""

import functools
import sys
from unittest.mock import patch

import common  # noqa: F401  (it turns float64 on)
import jax
import numpy as np
import scipy.stats
from families import FAMILIES
from timing import header, row

import lsos_jax as lsos
from lsos_jax.objectives import (
    blocks,
    general_curvature,
    linear,
    linear_curvature,
    losses,
    problem,
    residual_curvature,
    sum_curvature,
)
from lsos_jax.parts.pairs import Pairs
from lsos_jax.running import rays, rules
from lsos_jax.solvers import newton
from lsos_jax.solvers.auto import active_set, damping, method
from lsos_jax.solvers.auto.method import Iteration
from lsos_jax.solvers.stopping import StoppingTest

NEVER = property(lambda _: False, lambda *_: None)


def unbounded(self, state, *_):
    return state._replace(radius=state.radius + np.inf)


def only_diagonal(model, _):
    return linear_curvature.HessianDiagonal(model)


def without_functions_matrix(whole, estimators):
    diagonals = (each.problem.estimator("diagonal") for each in estimators[1:])
    return sum_curvature.FormOfTable(whole, [estimators[0], *diagonals])


def as_convex(test, precondition, wanted):
    system = newton._System(test, precondition, wanted)
    return system.judged(system.solve())


def without_doubts(*arguments):
    return rays.outlook(*arguments[:-1])


SWITCHES = {
    "pairs": ("layers", Pairs, "store", lambda self, *_, **__: self),
    "dense": ("likelihoods", general_curvature, "MOST_DENSE", 0),
    "kronecker": (
        "layers",
        general_curvature,
        "KroneckerFactors",
        lambda model, _, real=general_curvature.KroneckerFactors: real(model, False),
    ),
    "equilibration": (
        "large_rows",
        general_curvature,
        "_equilibrated",
        lambda _, x, seed: 1 + 0 * x,
    ),
    "sampled-hessian": ("linear", linear, "estimator_for", only_diagonal),
    "low-rank": ("wide", linear_curvature, "HeaviestRows", linear_curvature.HessianDiagonal),
    "exact-hessian": ("likelihoods", general_curvature, "_SPANNED", np.inf),
    "dense-sum": ("additive", sum_curvature, "DenseSum", without_functions_matrix),
    "reserve": ("stiff", problem, "able_to_buy", lambda estimator: estimator),
    "normal-matrix": ("graphs", residual_curvature, "_LONGEST", 0),
    "jacobian-rows": ("interpolation", residual_curvature, "_LONGEST", 0),
    "geodesic": ("interpolation", residual_curvature, "FEW", np.inf),
    "free-curvature": ("odes", residual_curvature.NormalMatrix, "free", NEVER),
    "sample": ("many_rows", blocks, "_FEWEST_LEVELS", np.inf),
    "damping": ("regressions", method, "adapted", lambda old, *_: 0 * old),
    "scaling": ("regressions", method, "with_scaling", lambda state: state),
    "radius": ("regressions", Iteration, "_with_radius", unbounded),
    "proportioning": ("nonsmooth", active_set, "_too_gentle", lambda active, _: 0 * active > 0),
    "proximal": ("tall_nonsmooth", linear_curvature, "_FACTORISATIONS", np.inf),
    "probe": ("saddles", method, "newton", as_convex),
    "zero": ("zero_minimisers", StoppingTest, "nears_zero", lambda self: np.False_),
    "entries": ("two_units", StoppingTest, "excess", lambda self, grad, *_, **__: 0 * grad),
    "fixed-entries": ("two_curves", newton, "_LARGER_UNITS", np.inf),
    "diagonal-probes": ("groups", method, "_needs_probes", lambda _: np.False_),
    "waiting": ("plateaus", damping, "_UNSEEN", 0),
    "tails": ("no_minimum", rules, "outlook", without_doubts),
    "reweighting": ("absolute", losses.Huber, "model_curvature", losses.Loss.model_curvature),
}


def measure(family):
    """The runs that end CONVERGED at a solution, those that do so elsewhere, and the passes."""
    solved, false, passes = 0, 0, []
    for case in FAMILIES[family]():
        solver = lsos.lsos_auto(case.objective)
        result = lsos.solve(solver, case.start, jax.random.key(0), case.data)
        if result.status == lsos.Status.CONVERGED:
            right = bool(case.is_solution(jax.tree.map(np.asarray, result.params)))
            solved, false = solved + right, false + (not right)
        passes.append(result.history.data_passes[-1])
    jax.clear_caches()
    return f"{solved} of {len(passes)}", false, f"{scipy.stats.gmean(passes):.0f}"


with_all = functools.cache(measure)


def main(names):
    columns = "solved", "false", "passes"
    if names == ["families"]:
        header("family", *columns)
        for family in FAMILIES:
            row(family, *with_all(family))
        return
    header("mechanism", "family", *columns, *(f"{column} without" for column in columns))
    for name in names or SWITCHES:
        family, owner, attribute, value = SWITCHES[name]
        usual = with_all(family)
        with patch.object(owner, attribute, value):
            row(name, family, *usual, *measure(family))


if __name__ == "__main__":
    main(sys.argv[1:])
