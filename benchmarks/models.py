"""Softmax, L1 and derivatives of the solution, against their peers. Needs LSOS_DATA_DIR."""

import functools
import warnings

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import peers
import scipy.sparse
import scipy.special
import skglm
from common import data_file, load, optimum, ratios, run_sections
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize
from their_models import offered, their_logistic
from timing import compile_timed, header, in_turns, row

import lsos_jax as lsos


class Softmax(peers.Task):
    def error(self, x):
        margins = self.X @ x
        losses = scipy.special.logsumexp(margins, axis=1) - margins[np.arange(len(self.y)), self.y]
        return losses.mean() + np.sum(x**2) / (2 * len(self.y)) - self.optimum

    def problem(self):
        return lsos.softmax(1 / len(self.y)), jnp.zeros((self.X.shape[1], self.y.max() + 1))


class Lasso(peers.Task):
    l1 = None

    def error(self, x):
        losses = np.logaddexp(0, -self.y * (self.X @ np.ravel(x)))
        return losses.mean() + self.l1 * np.abs(x).sum() - self.optimum

    def problem(self):
        return lsos.logistic(l1=self.l1), jnp.zeros(self.X.shape[1])


def report(tasks, competitors, specialists):
    entrants = {"lsos_auto": peers.lsos_auto} | competitors | specialists
    columns = [
        peers.timed_together({label: enter(task) for label, enter in entrants.items()})
        for task in tasks.values()
    ]
    times = {label: [column[label] for column in columns] for label in entrants}
    header("warm seconds", *tasks, "geometric mean")
    for label, values in times.items():
        row(label, *(f"{value:.3f}" if np.isfinite(value) else "-" for value in values), "")
    best = np.min([times[label] for label in competitors], axis=0)
    ratios("lsos_auto over the best library", times["lsos_auto"], best)
    for label in specialists:
        ratios(f"over {label}", times["lsos_auto"], times[label])


def softmax():
    """F* is scikit-learn's, at a tolerance of 1e-10."""
    tasks = {}
    for name in "digits", "dna.scale", "news20":
        X, y = (
            load_digits(return_X_y=True) if name == "digits" else lsos.load_libsvm(data_file(name))
        )
        X, y = normalize(X) if name == "news20" else X, np.unique(y, return_inverse=True)[1]
        best = their_logistic(1, solver="newton-cg", fit_intercept=False, tol=1e-10).fit(X, y)
        tasks[name] = Softmax(X, y, Softmax(X, y, 0, 0).error(best.coef_.T), limit=6)
    solvers = "newton-cg", "lbfgs", "newton-cholesky"
    theirs = {f"scikit-learn {s}": functools.partial(peers.scikit_learn, s) for s in solvers}
    report(tasks, theirs, {})


def l1():
    """F* is the lower of scikit-learn's and ours, at tight tolerances."""

    def scikit_learn(solver, task, tol):
        options = {"solver": solver, "fit_intercept": False, "max_iter": 100, "random_state": 0}
        return their_logistic(task.l1 * len(task.y), l1=True, tol=tol, **options)

    def their_newton(task, tol):
        return skglm.SparseLogisticRegression(task.l1, fit_intercept=False, tol=tol, max_iter=100)

    def competitor(make, layout):
        def compete(task):
            if "newton-cd-gram" in getattr(make, "args", ()) and task.X.shape[1] > 5000:
                return None  # its matrix would not fit in memory
            own = type(task)(layout(task.X), *task[1:])
            own.l1 = task.l1
            for X in own.layouts():  # skglm compiles on first use
                make(task, 1.0).fit(X(), task.y)
            return peers.fastest(peers.estimator(own, functools.partial(make, task)))

        return compete

    tasks, solvers = {}, offered("liblinear", "newton-cd", "newton-cd-gram")
    for name, share in {"a9a": 1e-2, "w8a": 1e-2, "rcv1-standin": 1e-2, "cod-rna": 1e-4}.items():
        X, y = load(name)
        X = scipy.sparse.csr_matrix(
            (X.data, X.indices.astype("i4"), X.indptr.astype("i4")), X.shape
        )
        task = Lasso(X, y, 0, 0)
        task.l1 = strength = share * np.abs(X.T @ y).max() / (2 * len(y))
        objective, start = task.problem()
        ours = lsos.solve(lsos.lsos_auto(objective), start, jax.random.key(0), lsos.dataset(X, y))
        answers = np.asarray(ours.params), scikit_learn(solvers[0], task, 1e-6).fit(X, y).coef_
        tasks[name] = Lasso(X, y, min(map(task.error, answers)), limit=2)
        tasks[name].l1 = strength
    competitors = {
        solver: competitor(functools.partial(scikit_learn, solver), lambda X: X)
        for solver in solvers
    }
    competitors["skglm"] = competitor(their_newton, lambda X: X.tocsc())
    specialists = {
        "Snap ML": lambda t: peers.snap_ml(t, penalty="l1", regularizer=t.l1 * len(t.y)),
        "liblinear-multicore": lambda t: peers.multicore_liblinear(t, 6, 1 / (t.l1 * len(t.y))),
    }
    report(tasks, competitors, specialists)


def derivatives():
    """The mean loss at the solution, and its gradient by l2. Optimistix has our products."""

    def loss(x, data):
        return jnp.mean(jax.nn.softplus(-data.targets * data.features.matvec(x)))

    def ours(l2, data):
        solver = lsos.lsos_auto(lsos.logistic(l2))
        return lsos.solve(solver, jnp.zeros(data.shape[1]), jax.random.key(0), data).params

    def theirs(l2, data):
        linear = lineax.CG(1e-7, 1e-12, max_steps=1000)
        return optimistix.minimise(
            lambda x, args: loss(x, args[1]) + args[0] * (x @ x) / 2,
            optimistix.LBFGS(1e-5, 1e-5),
            jnp.zeros(data.shape[1]),
            (l2, data),
            max_steps=2000,
            adjoint=optimistix.ImplicitAdjoint(linear),
            tags=frozenset({lineax.positive_semidefinite_tag}),
            throw=False,
        ).value

    header("data", "solver", "solve", "with the gradient", "ratio", "F - F*", "gradient")
    for name in "a9a", "rcv1-standin":
        X, y = load(name)
        inputs = 1 / len(y), lsos.dataset(X, y)
        for label, solve in {"lsos_auto": ours, "Optimistix": theirs}.items():
            outer = jax.value_and_grad(lambda l2, data, solve=solve: loss(solve(l2, data), data))
            alone, both = (compile_timed(function, *inputs)[0] for function in (solve, outer))
            times = in_turns(*(functools.partial(function, *inputs) for function in (alone, both)))
            error = peers.Task(X, y, optimum(name), 0).error(alone(*inputs))
            cells = f"{times[1] / times[0]:.2f}", f"{error:.0e}", f"{both(*inputs)[1]:.6g}"
            row(name, label, *(f"{time:.3f} s" for time in times), *cells)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*liblinear", FutureWarning)
    run_sections(__doc__, softmax, l1, derivatives)
