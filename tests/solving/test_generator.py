"""A sample of the random problems of `generator.py`: every success is right, and most succeed."""

import nonlinear
import pytest
from generator import hunt
from linear import Family

QUICK = [
    Family(("mode", "mode"), "eager", doses=True, switches="loop", signal="joined", high=True),
]
SLOW = [
    Family(("mode", "lag", "relay"), "vmap", doses=True, switches="cond"),
    Family(("mode",), "jvp", switches="where", signal="held"),
    Family(("mode", "lag"), "eager", doses=True, mass="singular", pieces=True),
    Family(("mode",), "adjoint", switches="where", signal="joined", pieces=True),
    Family(("mode",), "eager", mass="regular", ring="f"),
    Family(("mode", "lag"), "grad", doses=True, switches="loop"),
    Family(("mode", "relay"), "vmap of grad", signal="joined", high=True),
    Family(("mode", "mode"), "adjoint", doses=True, switches="where", signal="held"),
]


@pytest.mark.parametrize(
    "family",
    [*QUICK, *(pytest.param(family, marks=pytest.mark.slow) for family in SLOW)],
    ids=lambda family: family.transform,
)
def test_property_right_or_refused(family):
    counts, others = hunt(family, seed=1, count=20)
    assert not counts["wrong"] and counts["right"] >= 18, others


NONLINEAR = [
    nonlinear.Family("michaelis", "radau"),
    nonlinear.Family("bistable", "jit", dose=True),
    nonlinear.Family("cubic", "grad"),
    nonlinear.Family("toggle", "no method", mixed=True),
    nonlinear.Family("goldbeter", "steps"),
    nonlinear.Family("hill", "pieces", dose=True),
    nonlinear.Family("bistable", "famm"),
    nonlinear.Family("cubic", "jit", outputs=1, high=True),
    nonlinear.Family("goldbeter", "jit", outputs=40, single=True),
    nonlinear.Family("robertson", "jvp", outputs=1),
    nonlinear.Family("blow-up", "no method"),
]


@pytest.mark.parametrize(
    "family",
    [NONLINEAR[0], *(pytest.param(family, marks=pytest.mark.slow) for family in NONLINEAR[1:])],
    ids=lambda family: f"{family.model}, {family.call}",
)
def test_property_nonlinear_problems_are_all_right(family):
    counts, others = hunt(family, seed=2, count=16)
    # The oracle can give up on a velocity that starts from rest, and then judges nothing.
    assert counts["right"] == 16 - counts["unjudged"] >= (14 if family.high else 16), others
    assert counts["(slow derivatives)"] <= 1, others
