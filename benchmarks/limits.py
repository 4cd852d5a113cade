"""How the paper's method fails, on one seed. Needs LSOS_DATA_DIR."""

import jax
import jax.numpy as jnp
import numpy as np
from common import SIX, load, optimum, run_sections
from timing import header, row

import lsos_jax as lsos


def run(name, objective, step, **options):
    (X, y), solver = load(name), lsos.lsos_bfgs(objective, initial_step=step)
    start, data = jnp.zeros(X.shape[1]), lsos.dataset(X, y)
    return lsos.solve(solver, start, jax.random.key(0), data, **options)


def logistic(name):
    return lsos.logistic(1 / len(load(name)[1]))


def steps():
    """Epochs to F - F* <= 1e-8, out of 80."""

    def epochs(name, step):
        history = run(name, logistic(name), step, max_epochs=80).history
        reached = history.value <= optimum(name) + 1e-8
        return reached.argmax() + 1 if reached.any() else "-"

    header("initial_step", *SIX)
    for step in 1.0, 0.1, 0.01:
        row(step, *(epochs(name, step) for name in SIX))


def saturation():
    header("data", "last objective", "last gradient norm", "status")
    for name in SIX[:4]:
        result = run(name, lsos.sigmoid_least_squares(), 1.0, max_epochs=40)
        value, grad_norm = result.history.value[-1], result.history.grad_norm[-1]
        row(name, f"{value:.3f}", f"{grad_norm:.0e}", lsos.Status(int(result.status)).name)


def long_run():
    header("tol", "steps", "rejected", "predefined steps", "F - F* returned", "status")
    for tol in 1e-7, 1e-20, 0.0:
        result = run("phishing", logistic("phishing"), 0.1, max_epochs=2000, tol=tol)
        state, error = result.state, np.abs(result.value - optimum("phishing"))
        status = lsos.Status(int(result.status)).name
        row(tol, state.k, state.num_rejected, state.sa_phase, f"{error:.0e}", status)


if __name__ == "__main__":
    run_sections(__doc__, steps, saturation, long_run)
