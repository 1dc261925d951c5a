"""Covariates after the landmark: supplied rows are followed, and periods are continued."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm
from jmstats.cohort.extent import Extent
from jmstats.results.storage import write_fit
from tests.prediction.brute_force import Subject, fitted

CUTS = [3.0, 6.0]
MARKER = {"long_formula": "log(bili) ~ year", "random": "~ year | id"}


@pytest.fixture(scope="module")
def rows(pbc):
    periods = pd.DataFrame({"period": list("abc"), "start": [0, *CUTS], "end": [*CUTS, 99]})
    rows = pbc[1].merge(periods, how="cross").query("start < years")
    rows = rows.assign(stop=rows[["end", "years"]].min(axis=1), late=rows.edema * (rows.start > 0))
    return rows.assign(event=rows.death * (rows.years <= rows.end))


def fit(terms, long, rows, association=None):
    return jm.JointModel.from_formula(
        **MARKER,
        surv_formula=f"Surv(start, stop, event) ~ {terms}",
        data=long,
        surv_data=rows,
        association=association,
    ).fit()


@pytest.mark.parametrize("name", ["rows and strata", "value, rows and strata"])
def test_a_schedule_of_covariates_and_strata_against_a_sum_over_every_event_time(name):
    res, long, surv = fitted(name)
    first = surv.groupby("id").head(1).query("entry < 0.5").head(2)
    plans = ([1.7, 2.6, 4.0], [1.0, 3.3])
    plan = pd.concat(
        first.iloc[[i] * (len(starts) + 1)].assign(entry=[first.entry.iloc[i], *starts])
        for i, starts in enumerate(plans)
    ).drop(columns=["time", "status"])
    plan = plan.assign(x1=[2, 0, 3, 1, 1, 2.5, 0], stratum=[1, 1, 2, 1, 2, 1, 1])
    long, times = long[long.id.isin(plan.id)], [1.5, 2.6, 3.0, 4.5]
    found = res.predict_risk(long, plan, landmark=1, times=times)
    for id_, own in plan.groupby("id"):
        expected = Subject(res, long[long.id == id_], own, 1).risks(times)
        assert_allclose(found[found.id == id_].iloc[:, 3:], expected, atol=1e-4)
        alone = res.predict_risk(long[long.id == id_], own, landmark=1, times=times)
        assert_allclose(alone, found[found.id == id_], atol=1e-10)
    if "value" not in name:
        limits = res.predict_risk(long, plan, landmark=1, times=4.5, alpha=0.05, seed=1)
        assert (limits.cif1_upper - limits.cif1_lower).between(0.01, 0.5).all()


@pytest.mark.parametrize("extra", ["", " + strata(period)"])
def test_periods_go_on_however_early_the_rows_end(pbc, rows, extra, tmp_path):
    res = fit(f"edema:period{extra}", pbc[0], rows)
    jumps = res.baseline_hazard.query("1 < time <= 8")
    effect = res.params.filter(like="cause1").to_numpy()[np.searchsorted(CUTS, jumps.time)]
    expected = np.exp(-np.sum(jumps.hazard * np.exp(effect)))
    res.save(tmp_path / "fit")
    new = pd.DataFrame({"id": 1, "edema": 1.0, "period": list("abc"), "start": [0, *CUTS]})
    for each in (res, jm.load(tmp_path / "fit")):
        for given in (new, new[:1], new[:1].drop(columns="start"), new[:2].assign(stop=[3, 4])):
            found = each.predict_risk(None, given, landmark=1, times=8).survival.item()
            assert found == pytest.approx(expected, abs=1e-10)


def test_accuracy_follows_the_periods_for_the_dead_too(pbc, rows):
    res = fit("edema:period", pbc[0], rows, "shared")
    alive = rows.query("years > 1 and start == 0")[["id", "edema"]]
    plan = alive.merge(pd.DataFrame({"period": list("abc"), "start": [0, *CUTS]}), how="cross")
    risk = res.predict_risk(pbc[0][pbc[0].id.isin(alive.id)], plan, landmark=1, times=8).cif1
    table = res.accuracy(landmark=1, times=8)
    assert table.query("measure == 'predicted'").estimate.iloc[0] == pytest.approx(risk.mean())
    spoilt = rows.assign(
        edema=rows.edema.where(rows.start == 0), period=rows.period.replace("c", "?")
    )
    assert_frame_equal(res.accuracy(landmark=1, times=8, data=pbc[0], surv_data=spoilt), table)
    pooled = res.accuracy(landmark=1, times=8, cv=2, seed=1).query("measure == 'predicted'")
    assert pooled.estimate.iloc[0] == pytest.approx(risk.mean(), abs=0.03)


def test_a_precomputed_effect_by_period_is_not_held_in_silence(pbc, rows):
    res = fit("edema + late", pbc[0], rows)
    own = rows[rows.id == 19]
    with pytest.warns(jm.JointModelWarning, match="'late' changes by the clock"):
        res.accuracy(landmark=1, times=8)
    with pytest.warns(jm.JointModelWarning, match=r"'late' changes by the clock.*\(id 19\)"):
        held = res.predict_risk(None, own[:1], landmark=1, times=8)
    assert_frame_equal(res.predict_risk(None, own[:1].assign(stop=8), landmark=1, times=8), held)
    inline = fit("edema + edema:I(1 * (start > 0))", pbc[0], rows)
    assert_allclose(
        res.predict_risk(None, own, landmark=1, times=8),
        inline.predict_risk(None, own[:1], landmark=1, times=8),
        atol=1e-5,
    )
    res.accuracy(landmark=4, times=8)


def test_a_precomputed_term_of_the_marker_is_not_held_in_silence(pbc, tmp_path):
    long = pbc[0].assign(root=np.sqrt(pbc[0].year))
    formulas = "log(bili) ~ root + year + age", "Surv(years, death) ~ 1", "~ year | id"
    jm.JointModel.from_formula(*formulas, long, pbc[1]).fit().save(tmp_path / "fit")
    res, visits = jm.load(tmp_path / "fit"), long[long.id == 2]
    for options in ({"landmark": 0}, {"level": "population"}):
        with pytest.warns(jm.JointModelWarning, match="'root' changes within subjects") as caught:
            res.predict_marker(visits if "landmark" in options else visits[:1], times=5, **options)
        assert len(caught) == 1
    target = pd.concat([visits[:1], visits[:1].assign(year=4.0, root=2.0, bili=np.nan)])
    assert res.predict_marker(target, landmark=0).time.tolist() == [0, 4]


@pytest.mark.parametrize("name", ["year2", "log_year", "sqrtyear", "YearSq"])
def test_a_fit_saved_without_its_extent_goes_by_the_name_of_a_term(pbc, name, tmp_path):
    long = pbc[0].assign(**{name: np.sqrt(pbc[0].year)}, yearly=pbc[0].age, year_born=-pbc[0].id)
    marker = f"log(bili) ~ {name} + yearly + year_born + year"
    res = jm.JointModel.from_formula(
        marker, "Surv(years, death) ~ 1", "~ 1 | id", long, time="year"
    )
    res = res.fit()
    write_fit(tmp_path / "fit", replace(res._spec, extent=Extent()), res._record)
    old, visits = jm.load(tmp_path / "fit"), long[long.id == 2]
    with pytest.warns(jm.JointModelWarning, match="may depend on year") as caught:
        old.predict_marker(visits[:1], times=5)
    assert [str(w.message).split("'")[1] for w in caught] == [name, "year_born"]
    # Several visits show for themselves that a column is constant.
    constant = visits.assign(**{name: 1.0})
    assert len(old.predict_marker(constant, times=5)) == 1


@pytest.mark.parametrize("term", ["age + start", "log(1 + start)"])
def test_a_function_of_time_on_rows_split_at_the_visits_is_noticed(pbc, term):
    long = pbc[0].assign(start=pbc[0].year)
    rows = long.assign(stop=long.groupby("id").year.shift(-1).fillna(long.years))
    rows = rows.assign(event=rows.death * (rows.stop == rows.years), clock=rows.eval(term))
    res = fit("albumin + sex:clock", long, rows.query("stop > start"))
    with pytest.warns(jm.JointModelWarning, match="'clock' changes by the clock") as caught:
        res.accuracy(landmark=1, times=8)
    assert len(caught) == 1
