"""Fits saved in format 2 open whole. The files are never written again."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jmstats as jm

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2"
# What each fit gave before it was saved.
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
SAID = {
    "weibull": "Weibull, in each stratum",
    "piecewise": "knots at 2, 5.5",
    "mixed": "cubic B-spline, knot at 4",
    "odds": "proportional odds",
    "interval": "122 interval-censored",
    "population": "describe the population",
    "recurrent": "recurrent events",
}


@pytest.mark.parametrize("name", SAID)
def test_format_2_prints_and_gives_its_baselines(name):
    res, expected = jm.load(FOLDER / f"{name}.jm"), EXPECTED[name]
    assert list(res.params.items()) == list(expected["params"].items())
    assert_allclose(res.bse, expected["bse"], rtol=1e-14)
    assert (res.llf, list(res.n_events.values())) == (expected["llf"], expected["n_events"])
    assert res.baseline_hazard.hazard.sum() == pytest.approx(expected["hazard"], rel=1e-12)
    assert SAID[name] in res.summary().as_csv()
    curves = res.predict_baseline(expected["curves"]["times"])
    for column in ("cumulative", "bse"):
        assert_allclose(curves[column], expected["curves"][column], rtol=1e-6)
