"""What is not identified is named, has no standard error, and gets a remedy that works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jmstats as jm

LONG, SURV = jm.datasets.load_pbc()
DEATH = "Surv(years, death) ~ age"


def fit(marker="log(bili) ~ year", survival=DEATH, random="~ 1 | id", tables=(LONG, SURV), **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = jm.JointModel.from_formula(marker, survival, random, *tables, **more).fit(n_jobs=1)
    return res, " ".join(str(warning.message) for warning in caught)


def without_errors(res):
    return set(res.bse.index[res.bse.isna()])


def named(said):
    lists = re.findall(r"without a standard error: (.*?)\. [A-Z]", said)
    return {name for names in lists for name in names.split(", ")}


def by_period():
    """Start-stop rows that all change at year 3, so that `late` is a function of time."""
    early = SURV.assign(start=0.0, stop=SURV.years.clip(upper=3), late=0)
    early["death"] *= SURV.years <= 3
    late = SURV[SURV.years > 3].assign(start=3.0, stop=SURV.years, late=1)
    return LONG, pd.concat([early, late])


def two_visits():
    long, surv = jm.simulate(300, seed=3)
    return long[long.t.isin(np.unique(long.t)[:2])], surv


def flat_slopes():
    return jm.simulate(300, params={"var(t)": 0}, seed=1)


SIMULATED = {"marker": "y ~ t + x2", "survival": "Surv(time, status > 0) ~ x1"}
CASES = {
    "strata of one": (
        lambda: fit(survival="Surv(years, death) ~ strata(id)"),
        {"assoc1.Intercept"},
    ),
    "a function of time": (
        lambda: fit(survival="Surv(start, stop, death) ~ age + late", tables=by_period()),
        {"cause1.late"},
    ),
    "one visit": (
        lambda: fit("log(bili) ~ sex", tables=(LONG[LONG.year == 0], SURV)),
        {"sigma2", "var(Intercept)", "assoc1.Intercept"},
    ),
    "two times": (
        lambda: fit(**SIMULATED, random="~ t | id", tables=two_visits(), association=None),
        {"sigma2", "var(Intercept)", "var(t)", "cov(Intercept,t)"},
    ),
    "no random slope": (
        lambda: fit(**SIMULATED, random="~ t || id", tables=flat_slopes()),
        {"assoc1.t"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_no_covariance_gives_them_a_standard_error(case, tmp_path):
    make, expected = CASES[case]
    res, said = make()
    assert named(said) == without_errors(res) == expected
    res.save(tmp_path / "fit")
    assert without_errors(jm.load(tmp_path / "fit")) == expected
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        assert without_errors(res.with_cov("opg")) == expected
        assert without_errors(res.with_cov("robust")) == expected
        assert without_errors(res.with_cov("bootstrap", n_boot=3, seed=1)) == expected


def test_the_other_estimates_are_those_of_the_model_without_the_term():
    res, _ = CASES["a function of time"][0]()
    plain, said = fit()
    assert not said
    assert ((res.params - plain.params) / plain.bse).abs().max() < 0.002
    assert (res.bse / plain.bse - 1).abs().max() < 0.002


def test_markers_that_no_subject_has_both_of():
    odd = LONG.id % 2 == 1
    long = LONG.assign(bili=LONG.bili.where(odd), albumin=LONG.albumin.where(~odd))
    res, said = fit(["log(bili) ~ year", "albumin ~ year"], tables=(long, SURV), association=None)
    assert named(said) == {"cov(log(bili).Intercept,albumin.Intercept)"} <= without_errors(res)
    assert "fit apart any markers" in said.lower()


def test_the_slope_of_a_marker_whose_slopes_do_not_vary():
    given = SIMULATED | {"tables": flat_slopes()}
    res, said = fit(**given, random="~ t || id", association=["value", "slope"])
    assert named(said) == {"assoc1.slope"} <= without_errors(res) and "is infinite" not in said
    assert 'give time= and association="value"' in said
    assert not fit(**given, time="t", association="value")[1]


def test_uncorrelated_effects_are_advised_only_where_they_are_accepted():
    tables = jm.simulate(300, params={"cov(Intercept,t)": 0.35355}, seed=1)
    res, said = fit(**SIMULATED, random="~ t | id", tables=tables)
    assert "write ||" in said and without_errors(res) == {"assoc1.Intercept", "assoc1.t"}
    assert not fit(**SIMULATED, random="~ t || id", tables=tables)[1]

    long = tables[0].assign(z=lambda rows: rows.y + np.random.default_rng(1).normal(size=len(rows)))
    given = SIMULATED | {"marker": ["y ~ t + x2", "z ~ t + x2"], "tables": (long, tables[1])}
    said = fit(**given, association=None)[1]
    assert "±1" in said and "||" not in said and "Leave one marker out" in said
