"""The parametric hazards and their integrals, against SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import BSpline

from jmstats.cohort.span_grid import SpanGrid
from jmstats.cohort.structure import TimeAxis
from jmstats.submodels.exposure import Integrals, Reached, cumulative, log_rises
from jmstats.submodels.hazard_forms import Piecewise, Spline, Weibull

AXIS, PLAIN = TimeAxis(None, 0.0, 10.0, 3.0, (1.0, 2.5, 7.0)), TimeAxis(None, 0.0, 10.0, 3.0)
TIMES = np.array([0, 1e-12, 1e-5, 0.3, 1, 2.5, 2.6, 9.99, 10, 25])
CASES = [
    *((Weibull(PLAIN), np.array([-2, shape])) for shape in (0.2, 1.0, 1.7, 9.0, 16.0)),
    (Piecewise(AXIS), np.array([-2, 0.5, -6, -1])),
    (Spline(AXIS), np.array([-2, 0.5, -3, -1, 0, -4, 1])),
]
forms = pytest.mark.parametrize(("form", "values"), CASES)


def integral(form, values, end, times=lambda t: 1.0):
    def integrand(u):  # t = u⁵ removes a Weibull's singularity
        return 5 * u**4 * times(u**5) * np.exp(form.log_hazard(values, np.array([u**5]))[0])

    cuts = np.unique(np.minimum([0, *AXIS.knots, 10, end], end)) ** 0.2
    return sum(quad(integrand, *ends, epsabs=0)[0] for ends in pairwise(cuts))


def test_the_definitions():
    (piecewise, rates), (spline, coefficients) = CASES[-2:]
    assert_allclose(piecewise.log_hazard(rates, TIMES), rates[[0, 0, 0, 0, 0, 1, 2, 3, 3, 3]])
    curve = BSpline([0] * 4 + list(AXIS.knots) + [10] * 4, coefficients, 3)
    assert_allclose(spline.log_hazard(coefficients, TIMES), curve(np.minimum(TIMES, 10)))
    assert_allclose(cumulative(*CASES[2], TIMES)[0], np.exp(-2) * TIMES**1.7, rtol=1e-8)


@forms
def test_the_cumulative_hazard_and_its_gradient(form, values):
    right = [integral(form, values, end) for end in TIMES]
    total, gradient = cumulative(form, values, TIMES)
    assert_allclose(total, right, rtol=1e-6, atol=1e-14 * right[3])
    assert_allclose(np.exp(log_rises(form, values, TIMES)), np.diff(right), rtol=1e-6)
    for step, slope in zip(1e-6 * np.eye(len(values)), gradient, strict=True):
        above, below = (cumulative(form, values + move, TIMES)[0] for move in (step, -step))
        assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5, atol=1e-9 * total.max())


@forms
def test_the_nodes_integrate_a_polynomial_against_the_hazard(form, values):
    grid, curve = SpanGrid((0.0, 2.0, 10.0), (2.0,)), np.polynomial.Polynomial([1, 2, 0, 0, 0, 0.1])
    exposure = Reached(Integrals(form, values, grid, 0.0, 10.0), TIMES[:-1]).exposure()
    right = [integral(form, values, end, curve) for end in TIMES[:-1]]
    assert_allclose(curve(grid.nodes) @ exposure, right, rtol=1e-6, atol=1e-7 * right[3])


@forms
def test_the_working_values_and_the_scale(form, values):
    assert_allclose(form.from_working(form.to_working(values)), values, atol=1e-12)
    scaled = form.log_hazard(form.scaled(values, 0.7), TIMES[1:])
    assert_allclose(scaled, form.log_hazard(values, TIMES[1:]) + 0.7, atol=1e-12)
    assert_allclose(form.log_hazard(form.constant(0.7), TIMES), 0.7)


def test_a_grid_finds_the_jumps_that_no_formula_tells():
    def curves(t):
        return np.array([np.floor(t), np.sin(t / 3), t > np.pi])

    grid = SpanGrid.choose((0.0, 5.5), np.array([1.5]), [], curves, 2)
    times = np.append(np.linspace(0.01, 5.5, 200), [1, 2, np.pi])
    assert len(grid.panels) < 10
    assert_allclose(curves(grid.nodes) @ grid.weights(times), curves(times), atol=1e-6)
