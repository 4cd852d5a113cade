"""One of two processes that each hold their own rows: `two_processes.py ADDRESS INDEX`."""

import json
import sys

import jax
import numpy as np
import pytest
from helpers import KEY, SOLVERS, classification

import lsos_jax as lsos

address, index = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)

values = {}
for sparse in False, True:
    X, y = classification(203, 40, sparse=sparse)
    own = slice(90) if index == 0 else slice(90, None)
    data = lsos.shard_rows(lsos.dataset(X[own], y[own]))
    for name in "lsos_bfgs", "lsos_auto":
        result = lsos.solve(SOLVERS[name](lsos.logistic(0.1)), np.zeros(40), KEY, data)
        values[f"{name} {sparse}"] = float(result.value), int(result.status)

with pytest.raises(ValueError, match="Only some processes have offsets"):
    lsos.shard_rows(lsos.dataset(X[own], y[own], offsets=y[own] if index else None))
ones, offsets = np.ones((203, 1)), np.arange(203) % 3
data = lsos.shard_rows(lsos.dataset(ones[own], y[own], 2 * ones[own], offsets=offsets[own]))
error = lsos.standard_errors(lsos.least_squares(), np.mean(y - offsets), data, robust=False)
assert float(error) == pytest.approx(np.std(y - offsets) / 405**0.5)
ids = np.arange(203) % 7
error = lsos.standard_errors(lsos.least_squares(), np.mean(y - offsets), data, clusters=ids)
sums = np.bincount(ids, y - offsets - np.mean(y - offsets))
assert float(error) == pytest.approx(np.sqrt(7 / 6 * sums @ sums) / 203)
print("\n" + json.dumps(values))
