"""Check answers and statuses on the default device, and time them against optax.lbfgs.

It needs only JAX, optax, SciPy and this project on the path. It exits with 1 if any check fails.

An answer is right if NumPy finds it within a small share of the whole decrease from SciPy's
minimum. Our time is that of a whole run, with its stopping test. The peer is told the value to
reach, and stops there; a time after ">" means that it did not get there.
"""

import argparse
import sys
import time
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import optax
from gpu_cases import CASES
from timing import compile_timed, header, in_turns, keys, row

import lsos_jax as lsos

SHARE = {"float32": 1e-5, "float64": 1e-9}
PEER_STEPS = 2000
MINUTES = 7
"""No case begins after this many, so that the whole ends within about one more."""


def in_lanes(case, function):
    """`function(own, data)`, where each lane has its own first argument."""
    if case.lanes is None:
        return lambda own, data: jax.tree.map(lambda a: a[None], function(own[0], data))
    return jax.vmap(function, (0, 0 if case.own_rows else None))


def with_lsos(case, start, data):
    def run(key, data):
        result = lsos.solve(case.solver, start, key, data, max_epochs=case.epochs)
        return result.params, result.value, result.status

    inputs = keys(case.lanes or 1), data
    compiled, seconds = compile_timed(in_lanes(case, run), *inputs)
    return lambda: compiled(*inputs), seconds


def with_optax(case, start, arrays, goals):
    """Its call says whether each lane has reached its goal."""
    optimiser = optax.lbfgs()

    def run(goal, arrays):
        def value(params):
            return case.value(params, *arrays)

        def step(carry):
            params, state = carry
            now, grad = optax.value_and_grad_from_state(value)(params, state=state)
            change, state = optimiser.update(
                grad, state, params, value=now, grad=grad, value_fn=value
            )
            return optax.apply_updates(params, change), state

        def reached(state):
            return optax.tree.get(state, "value") <= goal

        def unfinished(carry):
            return (optax.tree.get(carry[1], "count") < PEER_STEPS) & ~reached(carry[1])

        return reached(jax.lax.while_loop(unfinished, step, (start, optimiser.init(start)))[1])

    for precision in "default", "highest":  # the faster one, unless it is too coarse
        with jax.default_matmul_precision(precision):
            compiled, seconds = compile_timed(in_lanes(case, run), goals, arrays)
        if compiled(goals, arrays).all() or goals.dtype == "float64":
            break
    return lambda: compiled(goals, arrays), seconds


def faults(case, share, params, values, statuses):
    """What is wrong with each lane's result; and its true value, and how far off that may be."""
    lanes = range(len(values))
    ends = [jax.tree.map(lambda a, i=i: np.asarray(a[i], float), params) for i in lanes]
    found = np.array([case.truth(ends[lane], lane) for lane in lanes])
    room = share * (np.array([case.truth(case.start, lane) for lane in lanes]) - case.best)
    converged = statuses == lsos.Status.CONVERGED
    may_run_out = case.minimum_near is not None
    wrong = {
        "status": ~(converged | (may_run_out & (statuses == lsos.Status.MAX_EPOCHS))),
        "answer": ~(found <= case.best + room),
        "reported value": ~(np.abs(values - found) <= room),
    }
    if may_run_out:
        near = [case.minimum_near(ends[i]) if converged[i] else found[i] for i in lanes]
        wrong["false CONVERGED"] = ~(found <= near + room)
    return [f"{name} in {flags.sum()}" for name, flags in wrong.items() if flags.any()], found, room


def measure(case, dtype):
    """The faults, and the cells of the table."""

    def placed(array):
        return jnp.asarray(array, dtype if array.dtype.kind == "f" else None)

    start, arrays = jax.tree.map(placed, (case.start, case.arrays))
    ours, our_compiling = with_lsos(case, start, case.data(*arrays))
    params, values, statuses = jax.device_get(ours())
    wrong, found, room = faults(case, SHARE[dtype], params, values, statuses)
    goals = (case.best if case.minimum_near is None else found) + room
    peer, compiling = with_optax(case, start, arrays, placed(goals))
    arrived = bool(peer().all())  # which waits for it, so that it overlaps no timing
    seconds = in_turns(ours, peer, rounds=3, most=2)
    return wrong, (
        ", ".join(lsos.Status(status).name for status in np.unique(statuses)),
        f"{seconds[0]:.3f}",
        f"{'' if arrived else '> '}{seconds[1]:.3f}",
        f"{'' if arrived else '< '}{seconds[0] / seconds[1]:.2f}",
        f"{our_compiling:.1f}",
        f"{compiling:.1f}",
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--small", action="store_true", help="sizes for a quick check on a CPU")
    parser.add_argument("--minutes", type=float, default=MINUTES, help="begin no case after these")
    args, began, failed = parser.parse_args(arguments), time.monotonic(), 0
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, optax {optax.__version__}")
    times = "seconds", "optax.lbfgs", "ratio", "compiling", "optax.lbfgs"
    header("case", "dtype", "check", "status", *times)
    names = args.cases or list(CASES)
    for name in names:
        case = None
        for dtype in SHARE:
            wrong, cells = ["out of time"], [""] * (1 + len(times))
            if time.monotonic() - began < 60 * args.minutes:
                try:
                    case = case or CASES[name](np.random.default_rng(0), args.small)
                    with jax.enable_x64(dtype == "float64"):
                        wrong, cells = measure(case, dtype)
                except Exception as error:  # the other cases are still worth having
                    traceback.print_exc()
                    wrong = [type(error).__name__]
            failed += bool(wrong)
            row(name, dtype, f"FAILS: {', '.join(wrong)}" if wrong else "ok", *cells)
    total = len(SHARE) * len(names)
    print(f"\n{total - failed} of {total} hold, in {time.monotonic() - began:.0f} s")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
