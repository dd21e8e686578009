"""The settings that shorten a first call. XLA takes them only from an outermost jit."""

import os
from typing import Any

import jax

_SMALL = 256  # numbers in an argument; up to here, no loop gains from LLVM's slower passes


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def quick_options(largest: int, hoisted: bool) -> dict[str, Any]:
    """For a program whose largest argument has so many numbers. XLA_FLAGS has the last word."""
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 13):
        return {}  # an option that XLA has dropped is an error
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2 * cores()}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older ones take half the time
    if largest <= _SMALL:
        options["xla_backend_optimization_level"] = 1
    if hoisted:
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
