"""Networks as strings."""

import jax
import numpy as np
import pytest
from problems import relaxed

import jfde

HZ = np.geomspace(1e5, 0.1, 49)
S = 2j * np.pi * HZ


@pytest.mark.slow
def test_a_circuit_and_a_mechanical_network():
    circuit = jfde.network("L0 - p(R_ct-W1, C1, CPE1)")
    assert circuit.names == ["L0", "R_ct", "W1", "C1", "CPE1", "CPE1_alpha"]
    values = dict(zip(circuit.names, [1e-6, 5.0, 3.0, 1e-4, 2e-3, 0.7], strict=True))
    right = 1e-6 * S + 1 / (1 / (5 + 3 * np.sqrt(2 / S)) + 1e-4 * S + 2e-3 * S**0.7)
    np.testing.assert_allclose(circuit(values)(S), right, 1e-12)

    def modulus(alpha):
        values = {"spring1": 1.0, "spring2": 4.0, "springpot1": 2.0, "springpot1_alpha": alpha}
        return jfde.network("p(spring1,springpot1-spring2)")(values).step(1.0)

    assert modulus(0.6) == pytest.approx(1 + 4 * relaxed(1.0, 0.6, -2.0))
    slope = 4 * (relaxed(1.0, 0.6001, -2.0) - relaxed(1.0, 0.5999, -2.0)) / 2e-4
    assert jax.grad(modulus)(0.6) == pytest.approx(slope, rel=1e-5)
    with pytest.raises(ValueError, match=r"lacks \['L0'"):
        circuit({})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R0-p(R1,CPE1", r"CPE1>><<.*ends in"),
        ("R0-Q1", r"character 4.*>>Q1<<.*CPE"),
        ("R0-p(R0,C1)", r"p\(>>R0<<.*taken"),
        ("R0-spring1", "cannot be mixed"),
        ("R0+C1", r">>\+<<.*Join"),
        ("p(R0)", "two or more"),
        ("", "An element belongs here"),
    ],
)
def test_a_mistake_is_pointed_at(text, message):
    with pytest.raises(ValueError, match=message):
        jfde.network(text)
