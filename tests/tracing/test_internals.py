"""Without JAX's private parts, jfde is slower and still right."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import run_python
from scipy.special import erfcx

import jfde
from jfde.tracing import internals

ROOT = Path(jfde.__file__).parent
PRIVATE = re.compile(
    r"\b_src\b|\bjaxlib[.]|import jaxlib|\bjax\.(core|interpreters|lib)\b"
    r"|from jax import .*\b(core|interpreters|lib)\b"
)
GUARDED = {"call_primitive", "discharger", "fusing_call", "host_call_lowering", "xla_options"}

NEWER_JAX = "import equinox, jax, optax; jax.__version_info__ = (99, 0, 0)\n"
FAILING_IMPORTS = """
import builtins

def refusing(name, scope=None, *rest, real=builtins.__import__, **options):
    is_ours = (scope or {}).get("__name__", "").startswith("jfde")
    if is_ours and name.startswith(("jax._src", "jax.interpreters.partial_eval")):
        raise ImportError(name)
    return real(name, scope, *rest, **options)

builtins.__import__ = refusing
"""
IN_USE = """
import jax, jfde, json
from jfde.tracing.internals import available
print(json.dumps([name for name in available if available[name]]))
"""
SOLVES = """
import json, jax, jax.numpy as jnp, numpy as np, scipy.sparse, jfde
from jfde.tracing.internals import available
jax.config.update("jax_enable_x64", True)

def final(problem, rtol=1e-8):
    return jfde.solve(problem, ts=[1.0], rtol=rtol, method=jfde.Radau()).ys[0]

def decay(rate):
    return final(jfde.Problem(0.5, 1.0, f=lambda t, y, rate: -rate * y, args=rate))

def heat(height, n=500, rtol=1e-8):
    lam = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2 / 10
    sine = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    return final(jfde.Problem(0.5, height * sine, lam), rtol)

def with_a_reference(t, y, args):
    total = jax.new_ref(0 * y)
    total[...] -= RATE[...] * y
    return total[...]

RATE = jax.new_ref(jnp.ones(()))
found = {
    "adaptive": decay(2.0),
    "gradient": jax.grad(decay)(2.0),
    "vmap": jax.vmap(decay)(np.array([0.5, 3.0, 200.0])),
    "sparse": heat(1.0),
    "sweep": [jfde.sweep(lambda y0: heat(y0, 20000, 1e-3), [1.0, -2.0]) for _ in range(2)][-1],
    "fixed": jfde.solve(jfde.Problem(0.5, 1.0, -1.0, lambda t, y, _: -y), 1.0, 1024).ys[-1],
    "reference": final(jfde.Problem(0.5, 1.0, f=with_a_reference)),
}
found = {name: np.asarray(value).tolist() for name, value in found.items()}
try:
    jax.grad(lambda y0: final(jfde.Problem(0.5, y0, f=with_a_reference)))(1.0)
except TypeError as error:
    found["refusal"] = str(error)
found["in use"] = [name for name in available if available[name]]
print(json.dumps(found))
"""


def printed(code):
    return json.loads(run_python(code).stdout)


def cooled_sine(n):
    """The exact result of `heat`, since a sine is an eigenvector of the stencil."""
    rate = 0.4 * (n + 1) ** 2 * np.sin(np.pi / (2 * n + 2)) ** 2
    return np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * erfcx(rate)


def test_no_other_module_mentions_them():
    mentions = [path for path in ROOT.rglob("*.py") if PRIVATE.search(path.read_text())]
    assert mentions == [ROOT / "tracing" / "internals.py"]


@pytest.mark.skipif(jax.__version_info__ >= internals.FIRST_UNTRIED, reason="they are not tried")
def test_they_are_in_use_where_they_were_tried():
    """The guards are silent, so a part that went missing would otherwise only cost time."""
    needs_marks = jax.__version_info__ < internals.FUSES_UNASKED
    assert internals.available == dict.fromkeys(GUARDED, True) | {"fusing_call": needs_marks}


def test_a_newer_jax_turns_them_all_off():
    assert printed(NEWER_JAX + IN_USE) == []


def test_a_failing_import_turns_off_those_that_need_it():
    assert set(printed(FAILING_IMPORTS + IN_USE)) <= {"xla_options"}


@pytest.mark.slow
def test_solves_without_them_match_closed_forms():
    """D^(1/2) y = -k y from 1 has y(1) = erfcx(k)."""
    found = printed(NEWER_JAX + FAILING_IMPORTS + SOLVES)
    assert found["in use"] == []
    assert found["adaptive"] == pytest.approx(erfcx(2), rel=1e-8)
    assert found["gradient"] == pytest.approx(4 * erfcx(2) - 2 / np.sqrt(np.pi), rel=1e-8)
    assert found["vmap"] == pytest.approx(erfcx([0.5, 3, 200]), rel=1e-8)
    np.testing.assert_allclose(found["sparse"], cooled_sine(500), rtol=1e-8)
    # Large arguments, on several threads at once, are what would deadlock a plain `pure_callback`.
    np.testing.assert_allclose(found["sweep"], np.outer([1, -2], cooled_sine(20000)), rtol=1e-3)
    assert found["fixed"] == pytest.approx(erfcx(2), abs=1e-5)
    assert found["reference"] == pytest.approx(erfcx(1), rel=1e-8)
    assert "jax.new_ref, which has no derivative" in found["refusal"]
