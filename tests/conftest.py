"""The suite runs in float64, under strict rank promotion, on three CPU devices."""

import os

import jax
import pytest
from hypothesis import settings

# Compilation is most of the suite's time, and these flags cut it to a third. Some tests that
# start a new process do without them, and so does everything if XLA_FLAGS is set.
# Without the third, the first two make a kernel's rounding depend on its neighbours in the program.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1",
)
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


@pytest.fixture(autouse=True, scope="module")
def few_compiled_programs():
    """Each compiled kernel takes memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()
