"""Predicted markers and random effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.made_up import from_record
from tests.prediction.brute_force import MODELS, Subject, fitted

Z = 1.959963984540054
LIMITS = ["mean_lower", "mean_upper", "obs_lower", "obs_upper"]


def variance(frame, kind):
    return ((frame[f"{kind}_upper"] - frame[f"{kind}_lower"]) / (2 * Z)) ** 2


@pytest.mark.parametrize("name", MODELS)
def test_the_fitted_data_give_the_fits_own_values(name):
    res, long, surv = fitted(name)
    assert_frame_equal(res.predict_random_effects(long, surv), res.random_effects, atol=2e-4)
    found = res.predict_marker(long, surv, alpha=None)
    assert_allclose(found["mean"], np.ravel(res.fittedvalues, order="F"), atol=5e-4)


def test_without_outcomes_subjects_survive_to_their_last_visit():
    res, long, surv = fitted("shared")
    found = res.predict_random_effects(long[long.id > 1], surv[["id", "x1", "x2"]])
    last = long.groupby("id").t.max()
    assert_allclose(found[1:], res.predict_random_effects(long, surv, landmark=last)[1:], atol=1e-8)
    assert_allclose(found.loc[1], 0, atol=1e-12)


def test_the_population_in_closed_form():
    res, _, _ = fitted("shared")
    found = res.predict_marker(pd.DataFrame({"x2": [0, 1]}), times=[0, 3], level="population")
    assert list(found.columns) == ["id", "time", "mean", *LIMITS]
    assert_array_equal(found[["id", "time"]], [[0, 0], [0, 3], [1, 0], [1, 3]])
    x = np.array([[1, 0, 0], [1, 3, 0], [1, 0, 1], [1, 3, 1]])
    of_mean = np.diag(x @ res.cov_params().to_numpy()[:3, :3] @ x.T)
    between = np.diag(x[:, :2] @ res.cov_re.to_numpy() @ x[:, :2].T)
    assert_allclose(found["mean"], x @ res.fe_params)
    assert_allclose(variance(found, "mean"), of_mean)
    assert_allclose(variance(found, "obs"), of_mean + between + res.params["sigma2"])
    rows = res.predict_marker(pd.DataFrame({"t": x[:, 1], "x2": x[:, 2]}), level="population")
    assert_allclose(rows.iloc[:, 1:], found.iloc[:, 1:])


@pytest.mark.parametrize("name", ["shared", "variance", "value", "two markers"])
def test_a_subject_against_a_dense_grid(name):
    res, long, surv = fitted(name)
    tables, times = (long[long.id == 3], surv[surv.id == 3]), np.array([0.5, 4.0])
    certain = replace(res._record.covariance, matrix=np.zeros((len(res.params),) * 2))
    known = from_record(res._spec, replace(res._record, covariance=certain))
    found = known.predict_marker(*tables, landmark=1, times=times)
    subject = Subject(res, *tables, 1)
    paths = np.vstack([subject.trajectory(marker, times) for marker in subject.markers])
    assert_allclose(found["mean"], paths @ subject.weight, atol=1e-5)
    spread = np.diag(np.cov(paths, aweights=subject.weight, ddof=0))
    assert_allclose(variance(found, "mean"), spread, 1e-4)
    if name == "variance":
        tau = res.params.filter(like="scale.").to_numpy()
        level = tau[0] + tau[1] * times + tau[2] * tables[1].x2.item()
        noise = np.exp(level) * (np.exp(subject.b[-1]) @ subject.weight)
    else:
        noise = np.repeat(res.params.filter(like="sigma2"), 2)
    assert_allclose(variance(found, "obs") - spread, noise, 0.01)


def test_the_estimates_uncertainty_by_the_delta_method():
    res, long, surv = fitted("no association")
    tables, options = (long[long.id == 3], surv[surv.id == 3]), {"landmark": 1, "times": [0, 4]}

    def at(estimates, matrix):
        covariance = replace(res._record.covariance, matrix=matrix)
        record = replace(res._record, estimates=estimates, covariance=covariance)
        return from_record(res._spec, record).predict_marker(*tables, **options)

    estimates, matrix = res.params.to_numpy(), res.cov_params().to_numpy()
    known = at(estimates, 0 * matrix)
    steps = 1e-6 * np.eye(len(estimates))
    slopes = np.array([at(estimates + h, 0 * matrix)["mean"] - known["mean"] for h in steps]) / 1e-6
    added = variance(at(estimates, matrix), "mean") - variance(known, "mean")
    assert_allclose(added, np.diag(slopes.T @ matrix @ slopes), 1e-3)


def test_rows_without_a_measurement_and_subjects_without_visits():
    res, long, surv = fitted("two markers")
    long, surv = long[long.id == 3], surv[surv.id.isin([3, 4])]
    at_times = res.predict_marker(long, surv, landmark=0, times=[7])
    assert (list(at_times.id), list(at_times.marker)) == ([3, 4, 3, 4], ["y1", "y1", "y2", "y2"])
    asked = pd.concat([long, surv[["id", "x2"]].assign(t=7.0)])
    at_rows = res.predict_marker(asked, surv, landmark=0).query("time == 7")
    assert_frame_equal(at_rows.reset_index(drop=True), at_times)
    alone = res.predict_marker(None, surv[1:], landmark=0, times=[7])
    assert_allclose(alone[["mean", *LIMITS]], at_times.query("id == 4")[["mean", *LIMITS]], 1e-7)


def test_factors_and_splines_keep_their_fit(pbc):
    long, surv = pbc
    res = jm.JointModel.from_formula(
        "logbili ~ ns(year, 3) * sex", "Surv(years, death) ~ age", "~ year | id", long, surv
    ).fit()
    own = long[long.id == 2]
    found = res.predict_marker(own, surv[surv.id == 2], times=own.year, alpha=None)
    assert_allclose(found["mean"], res.fittedvalues[own.index], atol=1e-4)


def test_a_missing_covariate_gives_nan_with_a_warning():
    res, _, _ = fitted("shared")
    with pytest.warns(jm.JointModelWarning, match="NaN in 1 row"):
        found = res.predict_marker(pd.DataFrame({"x2": [0, np.nan]}), times=1, level="population")
    assert_array_equal(found["mean"].isna(), [False, True])


def test_refusals():
    res, long, surv = fitted("shared")
    for tables, options, message in [
        ((long, surv), {"level": "cohort"}, "population"),
        ((long, surv), {"level": "population", "landmark": 1}, "no landmark"),
        ((long, surv), {"alpha": 0}, "alpha must"),
        ((long.assign(x2=long.t), surv), {"times": 1}, "'x2' changes within a subject"),
        ((long[["id", "t"]],), {"level": "population"}, "no column 'x2'"),
        ((None, surv), {}, "no rows to predict at"),
    ]:
        with pytest.raises(jm.JointModelError, match=message):
            res.predict_marker(*tables, **options)
