import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# The suite spends its time compiling, so it asks XLA for a quick job. Set XLA_FLAGS, even to
# nothing, to test fully optimised programs, as the docs and notebooks do.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
gc.set_threshold(100_000)  # JAX's caches hold millions of objects for the collector to search

_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: "backend_compile" in event and _COMPILED.append(seconds)
)


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles."""
    _COMPILED.clear()
    return _COMPILED
