"""Figures show the numbers that they are given."""

import numpy as np

from jfde.support import drawing


def test_a_convergence_plot_has_the_errors_and_the_expected_slope():
    steps, errors = np.array([10, 100, 1000]), np.array([1e-2, 3e-4, 2e-6])
    (axes,) = drawing.convergence(steps, errors, 2, None).axes
    measured, guide = axes.lines
    np.testing.assert_array_equal(measured.get_data(), [steps, errors])
    np.testing.assert_allclose(np.diff(np.log10(guide.get_ydata())), -2)
    assert axes.get_xscale() == axes.get_yscale() == "log"


def test_a_spectrum_is_drawn_with_the_usual_signs():
    points = (np.array([1.0, 10]), np.array([3 - 4j, 1 - 1j]))
    nyquist, modulus, phase = drawing.spectra(
        [drawing.Curve("z", points, points, None)], "", None
    ).axes
    np.testing.assert_array_equal(nyquist.lines[0].get_data(), [[3, 1], [4, 1]])
    np.testing.assert_allclose(modulus.lines[0].get_ydata(), [5, 2**0.5])
    np.testing.assert_allclose(phase.lines[0].get_ydata(), [np.degrees(np.arctan(4 / 3)), 45])
