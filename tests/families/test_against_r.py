"""Without an association the marker's part is a mixed model: see fixtures/mixed_models.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import jmstats as jm

THEIRS = json.loads((Path(__file__).parent / "fixtures" / "mixed_models.json").read_text())
MODELS = {
    "logit": ("hepato ~ year + age", "1", "binomial"),
    "probit": ("spiders ~ year", "1", "binomial(link='probit')"),
    "trials": ("cbind(signs, 3 - signs) ~ year", "1", "binomial"),
    "poisson": ("round(bili) ~ year + offset(log(albumin))", "1", "poisson"),
    "slopes": ("hepato ~ year", "year", "binomial()"),
    "counts": ("platelet ~ year", "1", "negative.binomial()"),
    "gamma": ("bili ~ year", "year", "Gamma.fam()"),
    "beta": ("I(albumin / 10) ~ year", "1", "beta.fam()"),
    "censored": ("censored(log(bili), lower=log(0.65)) ~ year", "1", "gaussian"),
    "ordinal": ("ordered(stage) ~ year", "1", "ordinal"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_markers_part(name, pbc):
    (long, surv), (formula, random, family), theirs = pbc, MODELS[name], THEIRS[name]
    long = long.assign(signs=long.ascites + long.hepato + long.spiders)
    res = jm.JointModel.from_formula(
        formula,
        "Surv(years, death) ~ age",
        f"~ {random} | id",
        long,
        surv,
        family=family,
        association=None,
    ).fit()
    params, bse = res.params.drop("cause1.age"), res.bse.drop("cause1.age")
    assert_allclose((params - theirs["params"]) / bse, 0, atol=0.01)
    assert_allclose(bse[: len(theirs["bse"])], theirs["bse"], rtol=0.01)
    if "llf" in theirs:
        ties = surv.years[surv.death == 1].value_counts()
        cox = PHReg(surv.years, surv[["age"]], surv.death).fit().llf
        of_events = cox + (ties * np.log(ties) - ties).sum()
        assert res.llf - of_events == pytest.approx(theirs["llf"][0], abs=0.02)
