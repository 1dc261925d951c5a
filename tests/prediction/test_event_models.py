"""Predictions under the other baselines, transformations, truncation, intervals and recurrences."""

from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.integrate import quad

import jmstats as jm
from jmstats.prediction import measures
from jmstats.prediction.censoring import aalen_johansen, mean_count, turnbull, weigh_outcomes
from tests.made_up import altered, from_record
from tests.prediction.brute_force import block
from tests.prediction.event_models import KNOTS, MODELS, ROWS, Subject, fit, fitted, only

HELD = pytest.mark.filterwarnings("ignore:.*held at its last value")
# What sets these apart shows in whole histories, and not after a landmark.
ONLY_FITTED = "interval", "interval odds", "interval variance", "recurrent slopes"
ASKED = {"landmark": 2, "times": [3, 4.5]}


def both(res, *tables, **options):
    """The risks, and beside them the mean survival if anything ends it."""
    found = res.predict_risk(*tables, **options)
    if "cif1" in found or "cif2" in found:
        found = found.join(res.predict_mean_survival(*tables, **options).iloc[:, 3:])
    return found.iloc[:, 3:]


def first(count, long, surv):
    return only(surv.id.unique()[:count], long, surv)


@HELD
@pytest.mark.parametrize("name", [name for name in MODELS if name not in ONLY_FITTED])
def test_quadrature_in_time_on_a_grid_of_effects(name):
    res, long, surv = fitted(name)
    times = [2.31, 3.0, 4.7] + [11.0] * all(block(res, f"baseline{k}.") for k in res.causes)
    # One with a low risk, and one with a high one and as many rows as anyone has by the landmark.
    counts = surv[surv.start < 1.2].groupby("id").agg(rows=("x", "size"), x=("x", "first"))
    ids = counts.sort_values(["rows", "x"]).index[[0, -1]]
    landmarks = pd.Series([1.2345, 2.3], ids).sort_index()
    tables = only(ids, long, surv)
    subjects = [Subject(name, *only([i], *tables), s) for i, s in landmarks.items()]
    wanted = pd.concat([subject.ahead(times) for subject in subjects], ignore_index=True)
    found = both(res, *tables, landmark=landmarks, times=times)
    for column in found:
        scale = 1.0 if column[:3] in ("sur", "cif") else np.maximum(wanted[column], 1.0)
        assert_allclose(found[column] / scale, wanted[column] / scale, 0, 1e-4, err_msg=column)
    effects = res.predict_random_effects(*tables, landmark=landmarks)
    assert_allclose(effects, [subject.mean for subject in subjects], atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_whole_histories_give_the_fitted_effects(name):
    res, long, surv = fitted(name)
    tables = first(60, long, surv)
    found = res.predict_random_effects(*tables)
    assert_frame_equal(found, res.random_effects.loc[found.index], atol=1e-4, rtol=0)
    means = res.predict_marker(*tables, alpha=None)["mean"]
    assert_allclose(means, res.fittedvalues.loc[tables[0].index].to_numpy().ravel("F"), atol=3e-4)


def test_an_open_end_for_everyone_is_still_an_outcome():
    res, long, surv = fitted("interval")
    for chosen in (surv.right.isna(), surv.left == 0):
        visits, rows = only(surv.id[chosen][:3], long, surv)
        found = res.predict_random_effects(visits, rows.assign(left=rows.left.replace(0, np.nan)))
        assert_allclose(found, res.random_effects.loc[found.index], atol=1e-4)


@pytest.mark.parametrize("rho", [0, 1, 2.5])
def test_a_weibull_model_without_association_has_a_closed_form(rho):
    _, long, surv = fitted("spline")
    res = fit("weibull", long, surv, association=None, transformation=rho)
    log_scale, shape, gamma = res.params[["baseline1.log_scale", "baseline1.shape", "cause1.x"]]

    def survival(t):
        hazard = np.exp(log_scale + 0.5 * gamma) * t**shape
        return (1 + rho * hazard) ** (-1 / rho) if rho else np.exp(-hazard)

    for start in (0, 0.001, 1.7, 8):
        times = start + np.array([0, 0.01, 2, 60])
        found = both(res, None, pd.DataFrame({"id": [1], "x": 0.5}), landmark=start, times=times)
        assert_allclose(found.survival, survival(times) / survival(start), atol=1e-6)
        areas = [quad(survival, start, time)[0] / survival(start) for time in times]
        assert_allclose(found.mean_survival, areas, 1e-4)


def test_the_mean_is_the_area_under_the_steps_of_an_unspecified_baseline():
    res, long, surv = fitted("unspecified")
    tables, steps = first(1, long, surv), np.unique(res.baseline_hazard.time)
    edges = np.r_[0.77, steps[steps > 0.77], 5.0]
    survival = res.predict_risk(*tables, landmark=0.77, times=edges[:-1]).survival
    with pytest.warns(jm.JointModelWarning, match="at time 6.0 are NaN"):
        found = res.predict_mean_survival(*tables, landmark=0.77, times=[6, *edges], alpha=0.05)
    assert found.iloc[0, 3:].isna().all()
    assert_allclose(found.mean_survival[1:], np.cumsum([0, *survival * np.diff(edges)]), 1e-4)
    # No time is lost before the first event, whatever the parameters.
    assert_allclose(found.iloc[2, 3:], edges[1] - 0.77, 1e-9)


@HELD
@pytest.mark.parametrize("name", ["recurrent population", "transformed weibull"])
def test_intervals_agree_with_the_delta_method(name):
    res, long, surv = fitted(name)
    tables, asked = first(1, long, surv), {"landmark": 2, "times": [3, 7]}
    found, centre = both(res, *tables, **asked, alpha=0.05, seed=1), both(res, *tables, **asked)

    def scaled(frame, side=""):
        lived = {"survival": 1, "mean_survival": np.array([1, 5])}
        columns = []
        for column in centre:
            own = frame[column + side]
            if column != "recurrences":
                own = -np.log(own / lived[column] if column in lived else 1 - own)
            columns.append(np.log(own))
        return np.array(columns)

    values, vectors = np.linalg.eigh(res.cov_params())
    moved = (
        altered(res, estimates=res.params.values + 1e-2 * d) for d in (vectors * values**0.5).T
    )
    variance = sum((scaled(both(m, *tables, **asked)) - scaled(centre)) ** 2 for m in moved) / 1e-4
    widths = np.abs(scaled(found, "_upper") - scaled(found, "_lower"))
    assert_allclose(widths, 2 * 1.96 * np.sqrt(variance), 0.12)


def test_a_draw_keeps_a_shape_positive_and_is_right_to_first_order():
    res, _, _ = fitted("recurrent population")
    predictor = res._fit.predictor()
    shift = 1e-5 * predictor.sampling_law().root.sum(axis=1)
    record = replace(res._record, estimates=res.params.to_numpy() + shift)
    moved, wanted = predictor.moved(shift), from_record(res._spec, record)._fit.predictor().values
    for name in ("baseline", "frailty", "association"):
        assert_allclose(getattr(moved, name), getattr(wanted, name), atol=1e-9)
    shapes = res.params.index.str.contains("shape")
    assert (np.array(predictor.moved(-9.0 * shapes).baseline)[:, 1::2] > 0).all()


@pytest.mark.parametrize("name", ["recurrent apart", "transformed weibull"])
def test_a_loaded_fit_predicts_the_same_and_nothing_happens_at_the_landmark(name, tmp_path):
    res, long, surv = fitted(name)
    res.save(tmp_path / "fit")
    asked = {"landmark": 2.01, "times": [2.01, 4], "alpha": 0.05, "seed": 2}
    tables = first(1, long, surv)
    found, loaded = (r.predict_risk(*tables, **asked) for r in (res, jm.load(tmp_path / "fit")))
    assert_frame_equal(found, loaded)
    assert_array_equal(found.iloc[0, 3:], found.columns[3:].str.startswith("survival"))


@HELD
@pytest.mark.parametrize("name", ["pieces, strata, entry", "recurrent"])
def test_units_of_time_and_cuts_in_rows_do_not_matter(name):
    res, long, surv = fitted(name)
    in_days = long.assign(t=long.t * 365), surv.assign(start=surv.start * 365, stop=surv.stop * 365)
    knots = {"knots": [365 * knot for knot in KNOTS]} if "knots" in MODELS[name][2] else {}
    wanted = both(res, *first(3, long, surv), **ASKED)
    found = both(
        fit(name, *in_days, **knots), *first(3, *in_days), landmark=730, times=[1095, 1642.5]
    )
    assert_allclose(found.assign(mean_survival=found.mean_survival / 365), wanted, 1e-3, 1e-4)
    visits, rows = first(3, long, surv)
    middle = (rows.start + rows.stop) / 2
    halves = pd.concat([rows.assign(stop=middle, status=0), rows.assign(start=middle)])
    assert_allclose(both(res, visits, halves, **ASKED), wanted, atol=1e-9)


def test_an_answer_does_not_depend_on_the_other_subjects_landmarks():
    res, long, surv = fitted("weibull")
    surv = surv.assign(now=np.linspace(0.1, 2.9, len(surv)))
    everyone = both(res, long, surv, landmark="now", times=4)
    alone = both(res, *only([100], long, surv), landmark="now", times=4)
    assert_allclose(everyone[(surv.id == 100).to_numpy()], alone, atol=1e-12)


def test_what_lies_beyond_the_data_is_named():
    res, long, surv = fitted("spline")
    with pytest.warns(jm.JointModelWarning, match="time 6.0 the cubic B-spline hazard is held"):
        res.predict_risk(*first(1, long, surv), landmark=2, times=[4, 6])
    with pytest.raises(jm.JointModelError, match="too far beyond.*up to 160"):
        res.predict_risk(*first(1, long, surv), landmark=2, times=161)
    res, long, surv = fitted("mixed")
    with pytest.warns(jm.JointModelWarning, match="at time 6.0 are NaN"):
        found = res.predict_risk(*first(1, long, surv), landmark=2, times=[4, 6])
    assert found.cif1.isna().tolist() == [False, True]
    _, long, surv = fitted("pieces, strata, entry")
    late = only(surv.id[surv.groupby("id").start.transform("min") >= 0.5], long, surv)
    with pytest.warns(jm.JointModelWarning, match="held at its first value"):
        rows = late[1][:1].assign(start=0)
        fit("pieces, strata, entry", *late).predict_risk(None, rows, landmark=0, times=1)


def test_a_steep_trajectory_far_ahead_does_not_spoil_the_near_future():
    res, _, surv = fitted("spline")
    steep = res.params.where(res.params.index != "assoc1.deviation", 12.0)
    res = altered(res, estimates=steep.to_numpy())
    tables = pd.DataFrame({"id": 0, "t": [0, 1, 2, 3], "y": [-7.5, -5, -2.5, 0]}), surv[:1]
    with pytest.warns(jm.JointModelWarning, match="held"):
        far = res.predict_risk(*tables, landmark=3, times=[4.5, 160])
    near = res.predict_risk(*tables, landmark=3, times=4.5)
    assert far.survival[0] == pytest.approx(near.survival[0], abs=1e-4)
    assert 0 < far.survival[1] < 0.1  # only with a falling marker


def test_the_populations_hazard_needs_no_entry_time():
    res, long, surv = fitted("population")
    visits, rows = only(surv.id[(surv.start > 1) & (surv.w == 0)][:1], long, surv)
    wanted = res.predict_risk(visits, rows[:1], **ASKED)
    assert_frame_equal(res.predict_risk(visits, rows[:1].drop(columns="start"), **ASKED), wanted)


@pytest.fixture
def history():
    """A subject with recurrences at 0.5, 1 and 3, who dies at 4."""
    times = {"start": [0, 0.5, 1, 3], "stop": [0.5, 1, 3, 4]}
    return pd.DataFrame({"id": 1, **times, "status": [1, 1, 1, 2], "x": 0.3, "w": 0})


@pytest.mark.parametrize("landmark", [1, 2])
def test_recurrences_count_up_to_and_including_the_landmark(history, landmark):
    res, asked = fitted("recurrent")[0], {"landmark": landmark, "times": 4.5}
    wanted = res.predict_risk(None, history, **asked)
    assert list(wanted) == ["id", "landmark", "time", "survival", "cif2", "recurrences"]
    later = (history.assign(status=[1, 1, code, code]) for code in (0, np.nan, 77))
    for rows in (history[:2], history[:3], history.drop(columns="stop"), history[::-1], *later):
        assert_allclose(res.predict_risk(None, rows, **asked), wanted, atol=1e-12)
    fewer = res.predict_risk(None, history.assign(status=[1, 0, 1, 2]), **asked)
    assert (fewer[["cif2", "recurrences"]] < wanted[["cif2", "recurrences"]] - 0.01).all(axis=None)


def test_recurrences_that_are_not_given_are_named(history):
    res = fitted("recurrent")[0]
    none = res.predict_risk(None, history.assign(status=0), **ASKED)
    with pytest.warns(jm.JointModelWarning, match="no recurrence so far.*start, stop, status"):
        assert_frame_equal(res.predict_risk(None, history.drop(columns="status"), **ASKED), none)
    with pytest.warns(jm.JointModelWarning, match="A recurrence has no time"):
        assert_frame_equal(res.predict_risk(None, history[:1].drop(columns="stop"), **ASKED), none)
    with pytest.warns(jm.JointModelWarning, match="taken to end without a recurrence"):
        res.predict_risk(None, history.assign(status=[np.nan, 1, 1, 2]), **ASKED)


def test_recurrences_with_labels_in_one_table_and_periods():
    _, long, surv = fitted("recurrent")
    early, late = surv[surv.start < 2.5], surv[surv.stop > 2.5]
    early = early.assign(stop=early.stop.clip(upper=2.5), status=early.status * (early.stop <= 2.5))
    rows = pd.concat([early.assign(w=0), late.assign(start=late.start.clip(2.5), w=1)])
    rows = rows.assign(status=rows.status.map({0: "well", 1: "again", 2: "dead"}))
    rows = rows.assign(
        t=rows.start, y=rows.id.map(long.groupby("id").y.first()) + np.sin(rows.start)
    )
    options = {"recurrent": "again", "censor": "well", "missing": "raise"}
    res = fit("recurrent", rows, None, **options, surv_formula=ROWS.replace("+ w", "+ x:w"))
    rows = rows[rows.id.isin(rows.id[rows.stop > 4.5][:8])]
    wanted = res.predict_risk(rows, **ASKED)
    assert_frame_equal(res.predict_risk(rows[rows.start <= 2], **ASKED), wanted)


@pytest.mark.parametrize("name", ["recurrent population", "population odds"])
def test_accuracy_scores_the_terminal_causes_risks(name):
    res, long, surv = fitted(name)
    table = res.accuracy(landmark=2, times=4)
    assert_frame_equal(res.accuracy(landmark=2, times=4, data=long, surv_data=surv), table)
    last = surv.groupby("id").last().query("stop > 2")
    visits, rows = only(last.index, long, surv[surv.start <= 2])
    risks = res.predict_risk(visits, rows, landmark=2, times=4).filter(like="cif")
    assert [f"cif{k}" for k in table.cause.unique()] == list(risks)
    status = last.status.where(last.status != MODELS[name][2].get("recurrent"), 0)
    outcomes = weigh_outcomes(last.stop.to_numpy(), status.to_numpy(), 4)
    for k, own in table[table.measure == "brier"].groupby("cause"):
        wanted = measures.brier(outcomes, k, risks[f"cif{k}"].to_numpy()).value
        assert own.estimate.item() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("name", ["recurrent apart", "transformed weibull"])
def test_cross_validation_is_a_fit_to_the_other_fold(name):
    res, long, surv = fitted(name)
    found = res.accuracy(landmark=2, times=4, cv=surv.groupby("id").id.first() % 2)
    risks = []
    for fold in (0, 1):
        others = only(surv.id[surv.id % 2 != fold], long, surv)
        own = only(surv.id[(surv.id % 2 == fold) & (surv.stop > 2)], long, surv[surv.start <= 2])
        risks.append(fit(name, *others).predict_risk(*own, landmark=2, times=4).survival)
    mean = found.query("measure == 'predicted' and group == 0").estimate.item()
    assert mean == pytest.approx(1 - pd.concat(risks).mean(), abs=2e-4)


def test_what_has_no_meaning_is_refused():
    res, long, surv = fitted("interval")
    with pytest.raises(jm.JointModelError, match="interval-censored.*midpoint"):
        res.accuracy(**ASKED)
    middle = surv[["left", "right"]].mean(axis=1)
    exact = surv.assign(left=middle, right=middle.where(surv.right.notna()))
    table = res.accuracy(**ASKED, data=long[long.t <= long.id.map(middle)], surv_data=exact)
    assert (table.query("measure == 'auc'").estimate > 0.6).all()
    res, long, surv = fitted("recurrent alone")
    with pytest.raises(jm.JointModelError, match="accuracy needs an event that ends"):
        res.accuracy(**ASKED)
    with pytest.raises(jm.JointModelError, match="predict_mean_survival needs an event that ends"):
        res.predict_mean_survival(long, surv, **ASKED)


def test_turnbulls_estimate():
    rng = np.random.default_rng(1)
    exit, ended = rng.integers(1, 30, 80) / 1.0, rng.random(80) < 0.6
    found, times = turnbull(exit, exit, ended), np.arange(30.0)
    assert_allclose(found(times), aalen_johansen(exit, 1 * ended, 1)(times), atol=1e-3)
    # One look at each subject, by when 1 of 4, 3 of 4 and 1 of 4 have failed: the last two pool.
    look, ended = np.repeat([1.0, 2, 3], 4), np.tile(np.arange(4), 3) < np.repeat([1, 3, 1], 4)
    found = turnbull(look * ~ended, look, ended)
    assert_allclose(found(np.array([1, 2, 3])), [[0.25, 0.5, 0.5]], atol=1e-3)


def test_the_mean_count_by_hand():
    entry, exit = np.zeros(4), np.array([1.0, 2, 4, 4])
    ending = aalen_johansen(exit, np.array([1, 0, 0, 0]), 1)
    found = mean_count(ending, entry, exit, np.array([0.5, 3, 1.5]))
    assert_allclose(found(np.array([1, 2, 3]))[0], np.cumsum([1 / 4, 0.75 / 3, 0.75 / 2]))


def test_on_dask_both_are_lazy():
    res, long, surv = fitted("recurrent apart")
    with dask.config.set(scheduler="sync"):
        tables = [dd.from_pandas(table, npartitions=2) for table in (long, surv)]
        split = fit("recurrent apart", *tables)
        for method in ("predict_risk", "predict_mean_survival"):
            found = getattr(split, method)(*tables, **ASKED)
            assert isinstance(found, dd.DataFrame)
            found = found.compute().sort_values(["id", "time"], ignore_index=True)
            assert_frame_equal(found, getattr(res, method)(long, surv, **ASKED), rtol=2e-3)


def test_a_barely_known_end_of_a_spline_widens_one_side_alone(pbc):
    long, surv = pbc
    formulas = "logbili ~ year", "Surv(years, status) ~ age", "~ year | id"
    res = jm.JointModel.from_formula(*formulas, long, surv, baseline="spline").fit()
    patient = long[long.id == 2], surv[surv.id == 2]
    risk = res.predict_risk(*patient, landmark=3, times=[10, 12, 14.3], alpha=0.05, seed=1)
    assert risk.survival_upper.is_monotonic_decreasing
    assert (risk.survival_upper + risk.cif1_lower + risk.cif2_lower <= 1).all()
