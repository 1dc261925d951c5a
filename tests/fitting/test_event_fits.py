"""Invariances, limits and refusals of the models beyond the paper's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from tests.distributed.splitting import said_by
from tests.likelihood.by_hand import MODELS, Model, cohort


def build(long, surv, formula="Surv(years, death) ~ age", marker="logbili ~ year", **options):
    return jm.JointModel.from_formula(marker, formula, "~ year | id", long, surv, **options)


def distance(res, other, names=slice(None)):
    return ((res.params - other.params) / other.bse)[names].abs().max(skipna=False)


@pytest.mark.parametrize("baseline", ["weibull", "piecewise", "spline"])
def test_the_units_the_origin_of_the_marker_and_the_rows_do_not_matter(pbc, baseline):
    long, surv = pbc
    options, seconds = {"baseline": baseline, "association": "value"}, 3e7
    res = build(long, surv, **options).fit(cov_type="opg")
    long, cut = long.assign(year=long.year * seconds, logbili=long.logbili + 100), surv.years / 3
    rows = [surv.assign(start=0, stop=cut, death=0), surv.assign(start=cut, stop=surv.years)]
    surv = (
        pd.concat(rows)
        .eval("start = start * 3e7\nstop = stop * 3e7")
        .sample(frac=1, random_state=1)
    )
    other = build(long, surv, "Surv(start, stop, death) ~ age", **options).fit(cov_type="opg")
    assert distance(other, res, ["cause1.age", "assoc1.value", "sigma2"]) < 0.002
    assert other.llf + 140 * np.log(seconds) == pytest.approx(res.llf, abs=1e-3)
    moved = other.predict_baseline(5 * seconds).cumulative * np.exp(
        100 * other.params["assoc1.value"]
    )
    assert_allclose(moved, res.predict_baseline(5).cumulative, rtol=2e-3)


def test_each_option_has_the_plain_model_as_its_limit(pbc):
    long, surv = pbc
    surv = surv.assign(start=0.0, left=surv.years - 1e-4 * surv.death)
    surv["right"] = surv.years.where(surv.death == 1)
    plain = build(long, surv, baseline="weibull").fit(cov_type="opg")
    for formula, options in {
        "Surv(years, death) ~ age": {"transformation": 1e-9},
        "Surv(start, years, death) ~ age": {"truncation": "population"},
        "Surv(left, right, type='interval2') ~ age": {},
    }.items():
        res = build(long, surv, formula, baseline="weibull", **options).fit(cov_type="opg")
        assert distance(res, plain) < 0.002
        assert_allclose(res.bse, plain.bse, rtol=1e-3)
    assert res.llf - 140 * np.log(1e-4) == pytest.approx(plain.llf, abs=5e-3)


def test_a_marker_with_steps_in_time_is_followed_exactly(pbc):
    """The second formula tells where its steps are, and the first does not."""
    steps = " + ".join(f"(year >= {k})" for k in (5, 10))
    options = {"baseline": "weibull", "association": "value"}
    found, told = (
        build(*pbc, marker=f"logbili ~ year + I({term})", **options).fit(cov_type="opg")
        for term in ("floor(year / 5)", steps)
    )
    assert found.converged and found.llf == pytest.approx(told.llf, abs=1e-3)


def test_a_large_cohort_starts_from_a_subsample_and_recovers_the_truth():
    sim = jm.simulate(6000, baseline="piecewise", max_entry=2, truncation="population", seed=1)
    res = jm.JointModel.from_formula(**sim.formulas, data=sim[0], surv_data=sim[1]).fit()
    assert res.n_iter < 10 and ((res.params - sim.params) / res.bse).abs().max() < 3.5


@pytest.mark.parametrize("name", ["intervals, strata", "recurrences, population"])
def test_the_bootstrap_keeps_a_subjects_rows_together(name):
    res = MODELS[name]().build().fit()
    boot, _ = said_by(lambda: res.with_cov("bootstrap", n_boot=30, seed=1))
    assert abs(np.log(boot.bse / res.with_cov("robust").bse).median()) < 0.2


@pytest.mark.parametrize("options", [{"baseline": "weibull"}, {"transformation": 1}])
def test_a_level_without_events_is_named(pbc, options):
    long, surv = pbc
    surv = surv.assign(z=1 * ((surv.death == 0) & (surv.id % 3 == 0)))
    with pytest.warns(jm.ConvergenceWarning, match="The estimate is infinite: cause1.z\\. A level"):
        res = build(long, surv, "Surv(years, death) ~ age + z", **options).fit()
    assert list(res.bse[res.bse.isna()].index) == ["cause1.z"]
    assert np.isfinite(res.predict_baseline(5).bse).all()


def test_a_baseline_that_rests_on_such_a_level_has_no_error(pbc):
    long, surv = pbc
    surv = surv.assign(z=1 - ((surv.death == 0) & (surv.id % 3 == 0)))
    res, _ = said_by(build(long, surv, "Surv(years, death) ~ age + z").fit)
    assert res.predict_baseline(5).bse.isna().all()


def test_a_covariate_that_repeats_the_pieces_is_named(pbc):
    long, surv = pbc
    early = surv.assign(
        start=0, stop=surv.years.clip(upper=4), death=surv.death * (surv.years <= 4)
    )
    late = surv[surv.years > 4].assign(start=4, stop=surv.years)
    arguments = long, pd.concat([early, late]), "Surv(start, stop, death) ~ age + I(start > 0)"
    with pytest.warns(jm.ConvergenceWarning, match="never differ.*piece3\\. Drop the term"):
        res = build(*arguments, baseline="piecewise", knots=[2, 4]).fit()
    assert res.bse.isna().sum() == 2
    assert build(*arguments, baseline="weibull").fit().bse.notna().all()


def test_a_spline_over_a_long_stretch_without_events_says_so(pbc):
    long, surv = pbc
    surv = surv.assign(death=surv.death * surv.years.between(9, 10))
    _, said = said_by(build(long, surv, baseline="spline", association=None).fit)
    assert "The estimate is infinite: baseline1.spline" in " ".join(said)
    assert "a stretch of time with no events" in " ".join(said)


def test_recurrences_as_regular_as_a_clock_show_no_frailty():
    long, surv = cohort(120, 1)
    rows = surv.merge(pd.DataFrame({"tick": np.arange(8)}), how="cross")
    due = (rows.tick + 1 - rows.id / 120) * 0.6
    ends = {"stop": np.minimum(due, rows.stop), "status": 1 * (due < rows.stop)}
    rows = rows.assign(start=due.shift().where(rows.tick > 0, 0), **ends).query("start < stop")
    model = Model(long, rows, options={"recurrent": 1})
    with pytest.warns(jm.ConvergenceWarning, match=r"zero: var\(frailty\).*show no frailty"):
        model.build().fit()


def test_the_papers_rules_serve_a_transformed_weibull(pbc):
    model = build(*pbc, baseline="weibull", transformation=1)
    paper = model.fit(method="pseudo-adaptive", quadpoint=15, cov_type="opg")
    assert distance(paper, model.fit(cov_type="opg")) < 0.01


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("recurrences, apart", {"method": "standard"}, "cannot be combined with recurrent"),
        ("population, causes, rows", {"method": "pseudo-adaptive"}, "with truncation="),
        ("weibull, causes, strata", {"method": "weibull-PH-aGH"}, "Pass baseline="),
        ("intervals, odds", {"start_params": {"baseline1.shape": 0}}, "must be above 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused(name, options, message):
    with pytest.raises(jm.JointModelError, match=message):
        MODELS[name]().build().fit(**options)


def test_a_huge_transformation_needs_no_association(pbc):
    with pytest.raises(jm.JointModelError, match="transformation=50 is too large"):
        build(*pbc, transformation=50)
    assert build(*pbc, transformation=50, association=None).fit().converged


def test_intervals_have_no_schoenfeld_residuals():
    res = replace(MODELS["intervals, strata"](), association=None).build().fit()
    with pytest.raises(jm.JointModelError, match="no meaning under interval censoring"):
        res.residuals("schoenfeld")


@pytest.mark.parametrize("name", ["recurrences, shared", "odds, rows"])
def test_schoenfeld_residuals_of_the_covariates_are_the_scores(name):
    residuals = MODELS[name]().build().fit(tol=1e-5).residuals("schoenfeld")
    assert_allclose(residuals.groupby("cause").w.sum(), 0, atol=1e-3)


def test_left_censored_events_alone_are_refused(pbc):
    long, surv = pbc
    with pytest.raises(jm.JointModelError, match="Every event is left-censored"):
        build(long, surv, "Surv(0 * years, years, type='interval2') ~ age", baseline="weibull")


def test_knots_finer_than_the_visits_are_named(pbc):
    long, surv = pbc
    left = np.floor(surv.years / 2) * 2
    surv = surv.assign(left=left, right=(left + 2).where(surv.death == 1))
    long = long[long.year <= long.id.map(surv.set_index("id").left)]
    formula = "Surv(left, right, type='interval2') ~ age"
    _, said = said_by(build(long, surv, formula, baseline="piecewise", knots=[1, 2, 4]).fit)
    assert "piece1, baseline1.piece2. Use fewer knots" in " ".join(said)


def test_the_colorectal_trial(shared):
    """Under a Weibull, a sum over a fine grid of frailties rises for ever, towards -1810.7."""
    long, rows = (
        pd.read_csv(shared / "data" / f"colorectal_{n}.csv") for n in ("long", "startstop")
    )
    rows["status"] = rows["new.lesions"].mask(rows.state == 1, 2)
    arguments = long, rows, "Surv(time0, time1, status) ~ treatment", "size ~ year * treatment"

    def fitted(**options):
        return said_by(lambda: build(*arguments, recurrent=1, **options).fit())

    res, _ = fitted(association="value")
    assert res.converged and 2 < res.tvalues["var(frailty)"] < res.tvalues["assoc2.frailty"]
    res, said = fitted(association=None, baseline="weibull")
    assert "is infinite: assoc2.frailty. The likelihood rises until" in " ".join(said)
    assert "association=None" not in " ".join(said)
    assert not res.converged and res.n_iter < 100 and -1811 < res.llf < -1810.5


def test_a_spline_is_held_before_a_late_first_entry():
    """Without an association, the time before entry cancels, wherever the origin is."""
    long, surv = cohort(200, 3, entry=True)
    late = surv.assign(start=surv.start + 60, stop=surv.stop + 60)

    def fitted(table, **options):
        formulas = "y ~ t", "Surv(start, stop, status) ~ w", "~ 1 | id"
        options |= {"association": None, "baseline": "spline"}
        return jm.JointModel.from_formula(*formulas, long, table, **options).fit()

    res = fitted(late, truncation="population")
    assert res.llf == pytest.approx(fitted(surv).llf, abs=1e-6)
    with pytest.warns(jm.JointModelWarning, match="Nobody was observed before time 60"):
        assert res.predict_baseline([1, 60]).hazard.nunique() == 1


@pytest.mark.parametrize("baseline", ["piecewise", "spline"])
@pytest.mark.parametrize("seed", range(3))
def test_one_inspection_each_gets_few_enough_knots(baseline, seed):
    rng = np.random.default_rng(seed)
    time, seen = 3 * rng.weibull(1.5, 1000), rng.uniform(0.5, 7, 1000)
    ends = {"left": np.where(time < seen, 0, seen), "right": np.where(time < seen, seen, np.nan)}
    surv = pd.DataFrame({"id": range(1000), **ends})
    long = pd.DataFrame({"id": surv.id.repeat(2), "y": rng.normal(size=2000) + time.repeat(2)})
    formulas = "y ~ 1", "Surv(left, right, type='interval2') ~ 1", "~ 1 | id"
    model = jm.JointModel.from_formula(*formulas, long, surv, association=None, baseline=baseline)
    curve = model.fit().predict_baseline(3).iloc[0]
    assert abs(curve.cumulative - 1) < 3 * curve.bse < 0.4
