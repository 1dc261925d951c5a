"""Without an association, the survival half is a model that R's survival or a GLM fits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jmstats as jm

R = json.loads((Path(__file__).parent / "fixtures" / "survreg.json").read_text())


def apart(pbc, formula, **options):
    long, surv = pbc
    died, year = surv.death == 1, np.floor(surv.years)
    surv = surv.assign(left=year.where(died, surv.years), right=(year + 1).where(died))
    long = long[long.year <= long.id.map(surv.set_index("id").left)]
    arguments = "logbili ~ year", formula, "~ 1 | id", long, surv
    return jm.JointModel.from_formula(*arguments, time="year", association=None, **options).fit()


@pytest.mark.parametrize("times", ["", "_between"])
@pytest.mark.parametrize(("name", "rho"), [("weibull", 0), ("loglogistic", 1)])
def test_a_weibull_under_either_transformation_is_survreg(pbc, name, rho, times):
    ends = "left, right, type='interval2'" if times else "years, death"
    res = apart(pbc, f"Surv({ends}) ~ age", baseline="weibull", transformation=rho)
    theirs, names = R[name + times], ["baseline1.log_scale", "cause1.age", "baseline1.shape"]
    intercept, age, log_sd = theirs["estimates"]
    right = np.array([-intercept, -age, 1]) / np.exp(log_sd)
    slopes = np.column_stack([-right[2] * np.eye(3)[:, :2], -right])
    assert_allclose(res.params[names], right, rtol=1e-6)
    covariance = slopes @ theirs["covariance"] @ slopes.T
    assert_allclose(res.cov_params().loc[names, names], covariance, rtol=1e-3)
    # The marker's part of the likelihood is the same under any model of the events.
    weibull = apart(pbc, "Surv(years, death) ~ age", baseline="weibull")
    assert res.llf - weibull.llf == pytest.approx(theirs["llf"] - R["weibull"]["llf"], abs=1e-6)


def test_a_piecewise_hazard_is_a_poisson_regression(pbc):
    edges, surv = np.array([0, 2, 5, 9, 20]), pbc[1]
    res = apart(pbc, "Surv(years, death) ~ age", baseline="piecewise", knots=edges[1:-1])
    rows = surv.merge(pd.DataFrame({"low": edges[:-1], "high": edges[1:]}), how="cross")
    rows = rows[rows.years > rows.low]
    design = pd.concat([rows.age, pd.get_dummies(rows.low, dtype=float)], axis=1)
    events, exposure = rows.death * (rows.years <= rows.high), rows.years.clip(upper=rows.high)
    glm = sm.GLM(events, design, sm.families.Poisson(), exposure=exposure - rows.low).fit()
    assert_allclose(res.params.filter(regex="cause|baseline"), glm.params, rtol=1e-6)
    assert_allclose(res.bse.filter(regex="cause|baseline"), glm.bse, rtol=1e-4)


def test_the_errors_of_an_unspecified_baseline_are_survfits(pbc):
    curves = apart(pbc, "Surv(years, death) ~ age + strata(sex)").predict_baseline([2, 5, 10])
    assert list(curves.columns) == ["cause", "stratum", "time", "cumulative", "bse"]
    assert_allclose(curves.cumulative, R["cox"]["cumulative"], rtol=1e-6)
    assert_allclose(curves.bse, R["cox"]["bse"], rtol=1e-4)
