"""Families give on Dask what they give in memory, with whatever they read beside the marker."""

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from tests.distributed.splitting import assert_same_fit, build, said_by, split
from tests.families.laws import FAMILIES


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def fit(*study):
    """Subjects share their nodes within a part, so the two ways differ by about `tol`."""
    return build(*study).fit(tol=2e-4)


def cohort(**design):
    long, surv = sim = jm.simulate(
        300, random_effects=1, causes=1, visit_spacing=0.5, association="value", seed=1, **design
    )
    return long, surv, sim.formulas


@pytest.mark.parametrize("name", ["trials", "negative binomial", "student", "censored gamma"])
def test_the_fit_its_residuals_and_its_predictions(name):
    long, surv, formulas = cohort(**FAMILIES[name][0])
    wanted, res = fit(long, surv, formulas), fit(split(long), split(surv), formulas)
    assert len(res._fit.split.cohort.parts) > 1
    assert_same_fit(res, wanted)
    assert_allclose(*(np.sort(r) for r in (res.resid.compute(), wanted.resid)), atol=0.01)
    assert res.residuals("quantile", seed=1).std().compute() == pytest.approx(1, abs=0.05)
    asked = {"landmark": 0, "times": 3}
    risk = res.predict_risk(split(long), split(surv), **asked).compute().sort_values("id")
    assert_allclose(risk.cif1, wanted.predict_risk(long, surv, **asked).cif1, atol=1e-3)


def test_a_grade_or_an_outcome_that_one_partition_alone_has():
    long, surv, formulas = cohort(family=["ordinal", "binomial"])
    long.loc[long.index[:3], "y1"] = 5
    long = long.assign(y2=long.y2.map({0: "no", 1: "yes"})).sort_values(["y2", "y1"])
    res = fit(split(long, 5, seed=None), split(surv), formulas)
    assert_same_fit(res, fit(long, surv, formulas))


def test_an_offset_and_separation():
    long, surv, formulas = cohort(family="poisson")
    long = long.assign(rare=1 * (long.id % 20 == 0), weeks=1 + long.index % 3)
    long.loc[long.rare == 1, "y"] = 0
    formulas |= {"long_formula": "y ~ t + rare + offset(log(weeks))", "association": None}
    res, said = said_by(build(split(long), split(surv), formulas).fit)
    wanted, theirs = said_by(build(long, surv, formulas).fit)
    assert said == theirs and "separation" in said[0]
    assert_allclose(res.params.drop("long.rare"), wanted.params.drop("long.rare"), atol=1e-3)


def test_a_value_out_of_range_is_refused():
    long, surv, formulas = cohort(family="binomial")
    long.loc[7, "y"] = 2
    with pytest.raises(jm.JointModelError, match="must be 0 or 1"):
        build(split(long), split(surv), formulas)
