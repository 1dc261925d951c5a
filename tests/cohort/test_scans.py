"""Each linear scan against the plain double loop, on tiny unsorted data with ties."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.cohort.risk_sets import index_risk_sets
from jmstats.cohort.scans import accrued, accumulate, leaving, remaining


def sum_over_risk_sets(values, sets, grid):
    return remaining(leaving(values, sets), grid)


@pytest.fixture(params=[(s, e, g) for s in range(4) for e in (0, 1) for g in (0, 1)], ids=str)
def tiny(request):
    """Risk sets of 14 rows, and whether each row is at risk at each event time by definition."""
    seed, delayed, stratified = request.param
    rng = np.random.default_rng(seed)
    exit_ = rng.integers(0, 5, 14).astype(float) + delayed
    entry = np.floor(rng.random(14) * exit_) if delayed else None
    stratum = rng.integers(0, 3, 14) if stratified else None
    failed = np.flatnonzero(rng.random(14) < 0.6)
    sets = index_risk_sets(entry, exit_, stratum, failed)
    group = np.zeros(14, int) if stratum is None else stratum
    at_risk = np.array(
        [
            [
                group[r] == s and exit_[r] >= t and (entry is None or entry[r] < t)
                for t, s in zip(sets.time, sets.stratum, strict=True)
            ]
            for r in range(14)
        ],
        float,
    )
    return sets, at_risk, [(group[i], exit_[i]) for i in failed], rng


def test_event_times_are_counted_with_their_ties(tiny):
    sets, _, events, _ = tiny
    listed = list(zip(sets.stratum, sets.time, strict=True))
    assert listed == sorted(set(events))
    assert_array_equal(sets.events, [events.count(key) for key in listed])
    assert [listed[j] for j in sets.failed_at] == events


def test_cumulative_hazards(tiny):
    sets, at_risk, _, rng = tiny
    jumps = rng.random(len(sets.time))
    assert_allclose(accrued(accumulate(jumps, None), sets)[0], at_risk @ jumps, atol=1e-14)


def test_risk_set_sums(tiny):
    sets, at_risk, _, rng = tiny
    values = rng.normal(size=(1, 14))
    assert_allclose(sum_over_risk_sets(values, sets, None), values[0] @ at_risk, atol=1e-14)


def test_scans_along_a_grid_of_times(tiny):
    sets, at_risk, _, rng = tiny
    grid, values = rng.normal(size=(3, len(sets.time))), rng.normal(size=(3, 14))
    jumps = rng.random(len(sets.time))
    assert_allclose(accrued(accumulate(jumps, grid), sets), (grid * jumps) @ at_risk.T, atol=1e-13)
    expected = ((values.T @ grid) * at_risk).sum(axis=0)
    assert_allclose(sum_over_risk_sets(values, sets, grid), expected, atol=1e-13)
