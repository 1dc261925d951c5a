import numpy as np
import pytest
from scipy import integrate, stats

from jmstats.simulation.events import event_times, first_event

N = 40_000


def repeated(values):
    return np.repeat(np.asarray(values, dtype=float)[..., None], N, axis=-1)


@pytest.mark.parametrize(
    "coefficients",
    [
        (-1, 0, 0),
        (-3, 0.8, 0),
        (0, -0.9, 0),
        (-1, 1e-300, 1e-300),
        (-3, 0, 0.2),
        (1, -3, 0.65),
        (-9, 6, -1),
        (-60, 40, -6.6),
    ],
)
def test_event_times_follow_the_integrated_hazard(coefficients):
    times = event_times(repeated(coefficients), repeated(1), repeated(5), np.random.default_rng(0))
    grid = np.linspace(1, 5, 4001)
    hazard = np.exp(np.polynomial.polynomial.polyval(grid, coefficients))
    expected = -np.expm1(-integrate.cumulative_trapezoid(hazard, grid, initial=0))
    found = np.searchsorted(np.sort(times), grid) / N
    assert np.abs(found - expected).max() < stats.kstwo.isf(0.001, N)
    assert np.all(np.isinf(times) | ((times > 1) & (times < 5)))


def test_extreme_hazards_act_at_once_or_never():
    rng = np.random.default_rng(0)
    at_once = event_times(repeated((900, 1, 1)), repeated(1), repeated(5), rng)
    assert np.all(at_once == np.nextafter(1, 2))
    assert np.all(np.isinf(event_times(repeated((-900, 1, 1)), repeated(1), repeated(5), rng)))


def test_constant_hazards_share_the_events_in_proportion():
    hazards = repeated([(np.log(rate), 0, 0) for rate in (0.1, 0.2, 0.3)])
    time, cause = first_event(hazards, repeated(0), repeated(2), np.random.default_rng(0))
    free = np.exp(-1.2)
    expected = np.r_[free, (1 - free) * np.array([1, 2, 3]) / 6]
    assert stats.chisquare(np.bincount(cause), N * expected).pvalue > 0.001
    assert np.all((time == 2) == (cause == 0))
