"""benchmarks/gpu.py, in its small sizes."""

import dataclasses

import gpu
import jax
import numpy as np
import pytest
from helpers import ROOT, output_of, start_python

from lsos_jax import Status

ONLY_THE_CORE = """if True:
    import runpy, sys
    sys.modules.update(dict.fromkeys(["sklearn", "pandas", "tqdm", "matplotlib", "chex", "orbax"]))
    sys.argv = ["gpu.py", "--small"]
    runpy.run_module("gpu", run_name="__main__")
"""


@pytest.mark.slow
def test_all_cases_hold_with_only_jax_optax_and_scipy():
    process = start_python("-c", ONLY_THE_CORE, cwd=ROOT / "benchmarks", compile_quickly=True)
    assert output_of(process).count("| ok |") == 2 * len(gpu.CASES)


@pytest.mark.slow
def test_one_case_in_both_dtypes(capsys):
    assert gpu.main(["small_fits", "--small"]) == 0
    assert capsys.readouterr().out.count("| ok | CONVERGED |") == 2


def test_a_case_that_is_left_out_fails(capsys):
    assert gpu.main(["dense", "--minutes", "0"]) == 1
    assert capsys.readouterr().out.count("FAILS: out of time") == 2


def test_each_check_can_fail():
    case = gpu.CASES["network"](np.random.default_rng(0), small=True)
    start, value = jax.tree.map(lambda a: a[None], case.start), case.truth(case.start, 0)
    easy = dataclasses.replace(case, best=value)

    def faults(case, value, status):
        return gpu.faults(case, 1e-5, start, np.array([value]), np.array([status]))[0]

    assert faults(easy, value, Status.MAX_EPOCHS) == []
    assert faults(case, value, Status.MAX_EPOCHS) == ["answer in 1"]
    assert faults(easy, value, Status.STALLED) == ["status in 1"]
    assert faults(easy, 2 * value, Status.MAX_EPOCHS) == ["reported value in 1"]
    assert faults(easy, value, Status.CONVERGED) == ["false CONVERGED in 1"]
