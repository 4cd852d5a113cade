"""The suite runs in float64, under strict rank promotion, on three CPU devices."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401  (it loads the BLAS that JAX uses)
import threadpoolctl
from hypothesis import settings

# Compilation is most of the suite's time, and these flags cut it to a third. Some tests that
# start a new process do without them, and so does everything if XLA_FLAGS is set.
# Without the third, the first two make a kernel's rounding depend on its neighbours in the program.
QUICK_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
]


def is_known(flags):
    """XLA ends the process at a flag that it does not know, so another process tries."""
    program = "import jax; jax.numpy.ones(2).sum().block_until_ready()"
    environment = os.environ | {"XLA_FLAGS": flags}
    ended = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    return ended.returncode == 0


if "XLA_FLAGS" not in os.environ:
    flags = " ".join(QUICK_FLAGS)
    os.environ["XLA_FLAGS"] = flags if is_known(flags) else " ".join(filter(is_known, QUICK_FLAGS))
gc.set_threshold(50_000)  # tracing makes millions of objects
threadpoolctl.threadpool_limits(1)  # BLAS's idle threads spin, on the core of another worker
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    """No test touches the user's cache, or the network."""
    monkeypatch.setenv("LSOS_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.delenv("LSOS_DATA_URL", raising=False)


@pytest.fixture
def quick_collections():
    """For a test that collects garbage often: it need not visit what earlier tests left."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True)
def few_compiled_programs():
    """Each compiled kernel takes memory mappings, of which Linux allows a process 65,530."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
