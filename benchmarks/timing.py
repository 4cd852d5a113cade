"""Timing calls, and printing tables."""

import time

import jax
import numpy as np


def seconds(function, *args):
    started = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - started


def warm_seconds(function, *args, repeats=5):
    """The least time of several calls, or of fewer if they are slow."""
    times = [seconds(function, *args)]
    while len(times) < repeats and sum(times) < 1.5:
        times.append(seconds(function, *args))
    return min(times)


def in_turns(*functions, rounds=7, most=3):
    """The least time of each. They take turns, so that the machine's slow spells hit them alike.

    A turn is two calls, since the first finds the caches and threads as another library left them.
    A function sits out once it has had `most` seconds.
    """
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, own in zip(functions, times, strict=True):
            own.extend(seconds(function) for _ in range(2) if sum(own) < most)
    return [min(own) for own in times]


def compile_timed(function, *args):
    """The compiled function, and the seconds for tracing, lowering and compiling it."""
    started = time.perf_counter()
    compiled = jax.jit(lambda *a: function(*a)).lower(*args).compile()  # new, so never cached
    return compiled, time.perf_counter() - started


def keys(count):
    return jax.vmap(jax.random.key)(np.arange(count))


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
