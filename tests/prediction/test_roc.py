"""The ROC curves have the areas of `accuracy`, and without censoring are plain proportions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

import jmstats as jm


def assert_areas(res, **asked):
    curves = res.roc(**asked)
    assert list(curves) == ["cause", "time", "threshold", "sensitivity", "specificity"]
    areas = res.accuracy(**asked).query("measure == 'auc'").set_index(["cause", "time"]).estimate
    assert curves.groupby(["cause", "time"]).ngroups == len(areas)
    for key, own in curves.groupby(["cause", "time"]):
        assert_allclose(trapezoid(own.sensitivity, 1 - own.specificity), areas[key], atol=1e-12)
        assert own.threshold.is_monotonic_decreasing and own.sensitivity.is_monotonic_increasing
        assert_allclose(own.iloc[[0, -1], 3:], [[0, 1], [1, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("hazard", "association", "options"),
    [
        ("Surv(years, status) ~ age", "shared", {}),
        ("Surv(years, status) ~ age", "value", {"cv": 3, "seed": 1}),
        ("Surv(yearc, status) ~ edema", None, {}),  # tied times, and tied risks
    ],
)
def test_the_area_is_the_auc(pbc, hazard, association, options):
    model = jm.JointModel.from_formula(
        "logbili ~ year", hazard, "~ year | id", *pbc, association=association
    )
    assert_areas(model.fit(), landmark=2, times=[8, 5], **options)


def test_without_censoring_the_points_are_proportions():
    long, surv = sim = jm.simulate(300, censor_mean=None, seed=1)
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    surv = surv[surv.time > 1]
    risks = res.predict_risk(long[long.id.isin(surv.id)], surv, landmark=1, times=3).cif2.to_numpy()
    is_case = ((surv.time <= 3) & (surv.status == 2)).to_numpy()
    curve = res.roc(landmark=1, times=3).query("cause == 2")
    positive = risks >= curve.threshold.to_numpy()[:, None] - 1e-9
    assert_allclose(curve.sensitivity, positive[:, is_case].mean(axis=1), atol=1e-9)
    assert_allclose(curve.specificity, 1 - positive[:, ~is_case].mean(axis=1), atol=1e-9)
    assert len(curve) == len(np.unique(risks)) + 1
