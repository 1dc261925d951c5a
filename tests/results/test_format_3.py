"""Fits saved in format 3 open whole. The files are never written again."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jmstats as jm

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_3"
# What each fit gave before it was saved.
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
EXPECTED |= json.loads((FOLDER / "associations.json").read_text(encoding="utf-8"))
SAID = {
    "yes_or_no": "binomial, probit link",
    "counts": "negative binomial, log link",
    "grades": "0 < 0.5 < 1",
    "censored": "censored Student's t",
    "positive": "beta, logit link",
    "products": "area[window=2]:sex",
    "by_marker": "quasi-Monte Carlo",
}


@pytest.mark.parametrize("name", SAID)
def test_format_3_prints_and_predicts(name, pbc):
    res, expected = jm.load(FOLDER / f"{name}.jm"), EXPECTED[name]
    assert list(res.params.items()) == list(expected["params"].items())
    assert_allclose(res.bse, expected["bse"], rtol=1e-14)
    assert res.llf == expected["llf"] and SAID[name] in res.summary().as_csv()
    patient = [table[table.id == 2] for table in pbc]
    risk = res.predict_risk(*patient, landmark=5, times=8).cif1.item()
    assert risk == pytest.approx(expected["risk"], abs=1e-4)
    assert_allclose(res.predict_marker(*patient, landmark=5)["mean"], expected["means"], rtol=1e-3)
