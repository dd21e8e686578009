"""The settings that users get. The rest of the suite overrides them with XLA_FLAGS."""

import json

import jax
import numpy as np
import pytest
from problems import run_python
from scipy.special import erfcx

from jfde.tracing import internals
from jfde.tracing.programs import compiled, cores

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.__version_info__ >= internals.FIRST_UNTRIED,
    reason="XLA's defaults apply",
)
LEVEL, SPLIT = "xla_backend_optimization_level", "xla_cpu_parallel_codegen_split_count"
PASSES = "xla_disable_hlo_passes"
ALWAYS = {SPLIT: 2 * cores()}
if jax.__version_info__ < (0, 11):
    ALWAYS["xla_cpu_use_fusion_emitters"] = False

FIRST_SOLVE = """
import json, jax, jfde
jax.config.update("jax_enable_x64", True)
jit, calls = jax.jit, []

def noting(function, **settings):
    program = jit(function, **settings)
    if not (options := settings.get("compiler_options")):
        return program
    return lambda *arrays: calls.append((options, program, arrays)) or program(*arrays)

jax.jit = noting
y = jfde.solve(jfde.Problem(0.5, 1.0, -2.0), ts=[1.0], rtol=1e-8, method=jfde.Radau()).ys[0]
((options, program, arrays),) = calls
is_fused = "xla_cpu_small_call" in program.lower(*arrays).compile().as_text()
print(json.dumps([float(y), options, is_fused]))
"""


def test_a_first_solve_compiles_with_the_quick_options_and_is_fused():
    y, options, is_fused = json.loads(run_python(FIRST_SOLVE, XLA_FLAGS="").stdout)
    assert y == pytest.approx(erfcx(2), rel=1e-8)
    assert options == ALWAYS | {LEVEL: 1, PASSES: "while-loop-invariant-code-motion"}
    assert is_fused


@pytest.fixture
def options_for(monkeypatch):
    """The options with which a new function is compiled and run, under some XLA_FLAGS."""
    jit, seen = jax.jit, []
    jax.devices()  # XLA reads the suite's flags when it starts

    def noting(function, **settings):
        seen.append(settings.get("compiler_options"))
        return jit(function, **settings)

    def options_for(size, flags="", transform=lambda function: function):
        monkeypatch.setenv("XLA_FLAGS", flags)
        monkeypatch.setattr(jax, "jit", noting)
        assert transform(compiled(lambda x: 2 * x))(np.ones(size)).sum() == 2 * size
        return seen[-1]

    return options_for


def test_only_a_small_program_skips_the_slower_passes(options_for):
    assert options_for(256) == ALWAYS | {LEVEL: 1}
    assert options_for(257) == ALWAYS


def test_xla_flags_have_the_last_word(options_for):
    assert options_for(3, f"--{LEVEL}=0") == ALWAYS


def test_options_are_passed_under_vmap_and_not_inside_jit(options_for):
    assert options_for(3, transform=jax.vmap) == ALWAYS | {LEVEL: 1}
    assert options_for(3, transform=jax.jit) is None
