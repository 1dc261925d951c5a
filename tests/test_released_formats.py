"""Fits saved by earlier releases open whole. The files are never written again."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jmstats as jm

FOLDER = Path(__file__).parent / "fixtures" / "format_1"
# What each fit to the PBC data gave before it was saved.
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_format_1_prints_tests_and_predicts(name, pbc):
    res, expected = jm.load(FOLDER / f"{name}.jm"), EXPECTED[name]
    assert list(res.params.items()) == list(expected["params"].items())
    assert_allclose(res.bse, expected["bse"], rtol=1e-14)
    assert (res.llf, res.n_iter) == (expected["llf"], expected["n_iter"])
    assert (res.n_subjects, list(res.n_events.values())) == (312, expected["n_events"])
    assert res.baseline_hazard.hazard.sum() == pytest.approx(expected["hazard"], rel=1e-12)
    assert "observed information" in res.summary().as_text()
    first = res.params.index[0]
    assert res.wald_test(first).statistic == pytest.approx(res.tvalues[first] ** 2)

    patient = [table[table.id == 2] for table in pbc]
    risks = res.predict_risk(*patient, landmark=5, times=[8], alpha=0.05, seed=1).iloc[0]
    for column, value in expected["risks"].items():
        is_drawn = column.endswith(("_lower", "_upper"))
        assert risks[column] == pytest.approx(value, abs=0.02 if is_drawn else 1e-4), column


def test_a_posterior_of_format_3(pbc):
    folder = FOLDER.with_name("format_3")
    posterior = jm.load(folder / "posterior.jm")
    expected = json.loads((folder / "posterior.json").read_text(encoding="utf-8"))
    assert posterior.draws.loc[1, 9].to_dict() == expected["last draw"]
    assert posterior.priors.tolist() == expected["priors"]
    assert posterior.summary_frame().r_hat.tolist() == expected["r_hat"]
    patient = [table[table.id == 2] for table in pbc]
    risks = posterior.predict_risk(*patient, landmark=5, times=8, alpha=0.2).iloc[0]
    assert risks.to_dict() == pytest.approx(expected["risks"], abs=3e-3)
