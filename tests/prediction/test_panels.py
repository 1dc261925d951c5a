"""Merged event times against the sum over every one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmstats.prediction.panels import Panels, Sums, incidence


def baseline(kind, size, rng):
    """Jumps (K, size) as a shrinking risk set gives them."""
    at_risk = 1.05 * size - np.arange(size)
    if kind == "tied":
        return rng.poisson(2, (2, size)) / at_risk
    cause = {
        "three": rng.integers(0, 3, size),
        "rare": rng.random(size) < 0.1,
        "shifting": rng.random(size) < np.arange(size) / size,
        "apart": np.arange(size) > size / 3,
    }[kind]
    return (cause == np.arange(3 if kind == "three" else 2)[:, None]) / at_risk


@pytest.mark.parametrize("size", [1, 13, 170, 3000])
@pytest.mark.parametrize("kind", ["three", "rare", "shifting", "apart", "tied"])
def test_incidence_for_low_and_high_risks(kind, size):
    rng, n = np.random.default_rng(size), 40
    jumps = baseline(kind, size, rng)
    sums, panels = Sums.of(jumps[:, None]), Panels(jumps, 0.0)
    rates = np.exp(rng.uniform(-3, 5, n) + rng.normal(0, 0.5, (len(jumps), n)))
    own = panels.levels((rates * jumps.sum(axis=1)[:, None]).max(axis=0), np.array(1e-4))
    asked = np.unique(np.linspace(0, size, 200).astype(int))
    for start in (np.array([size // 3]), rng.integers(0, size + 1, n)):
        hazards = jumps[:, :, None] * rates[:, None] * (np.arange(size)[:, None] >= start)
        total = hazards.sum(axis=0)
        gains = np.exp(total - total.cumsum(axis=0)) * -np.expm1(-total) / (total + 1e-300)
        exact = np.pad((gains * hazards).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))[:, asked]
        for levels in (own, own.max(keepdims=True)):
            found = incidence(sums, panels, levels, rates, start, asked)
            assert_allclose(found, exact, atol=1e-4)
            assert_allclose(found.sum(axis=0), exact.sum(axis=0), atol=1e-11)
            assert np.diff(found, axis=1).min() > -1e-10


def test_the_panels_do_not_multiply_with_the_event_times():
    rng = np.random.default_rng(1)
    for size in (1000, 100_000):
        panels = Panels(baseline("shifting", size, rng), 0.0)
        assert len(panels.edges(int(panels.levels(np.array(2.0), np.array(1e-4))))) < 80
