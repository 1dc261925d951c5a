"""What a summary says of baselines, transformations, late entry, intervals and recurrences."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmstats import JointModelWarning
from tests.event_fits import DEATH, LATE, MODELS, fitted, model, tables
from tests.made_up import altered, from_record, made_up

FORMATS = "as_text", "as_html", "as_latex", "as_markdown", "as_csv"


def rows(res):
    """The summary's rows by their first cell. Notes and facts with one label are joined."""
    found = {}
    for label, *cells in csv.reader(res.summary().as_csv().splitlines()):
        found.setdefault(label, []).extend(filter(None, cells))
    return found


def notes(res):
    return " ".join(rows(res)["Note"])


@pytest.mark.parametrize("name", MODELS)
def test_every_format_has_every_parameter(name):
    res = fitted(name)
    assert list(res.summary_frame().index) == list(res.params.index)
    for method in FORMATS:
        text = re.sub(r"\\allowbreak|[\\{}]", "", getattr(res.summary(), method)())
        assert all(label in text for label in res.params.index), method
        assert "nan" not in text.split()


def test_baselines_are_named_with_their_knots():
    assert rows(fitted("weibull"))["Baseline"] == ["Weibull, in each stratum"]
    assert rows(fitted("piecewise"))["Baseline"] == ["piecewise constant, knots at 2, 5.5"]
    mixed, last = rows(fitted("mixed")), tables()[1].years.max()
    assert mixed["Baseline 1"] == ["unspecified"]
    assert mixed["Baseline 2"] == [f"cubic B-spline, knot at 4; boundary knots at 0 and {last:.6g}"]
    assert "Baseline" not in rows(fitted("odds"))
    assert "baseline='piecewise'" in repr(fitted("piecewise"))
    assert "transformation=1.0" in repr(fitted("odds").model)


def test_each_stratum_has_its_knots_and_its_label_stays_text():
    long, surv, _ = tables()
    surv = surv.assign(arm=surv.sex.map({"f": "<b>&_", "m": "m"}))
    options = {"baseline": "piecewise", "knots": 1}
    res = made_up((long, surv), survival=DEATH + " + strata(arm)", **options)
    medians = surv[surv.death == 1].groupby("arm", observed=True).years.median()
    assert set(rows(res)["Baseline"]) == {
        f"arm={arm}: piecewise constant, knot at {knot:.6g}" for arm, knot in medians.items()
    }
    assert "<b>" not in res.summary().as_html() + res.summary().as_markdown()
    assert "&_" not in res.summary().as_latex()


def test_a_shape_has_a_positive_interval_and_no_test_against_0():
    res, name = fitted("interval"), "baseline1.shape"
    shape, error = res.params[name], res.bse[name]
    limits = shape * np.exp(np.array([-1, 1]) * 1.959963984540054 * error / shape)
    assert_allclose([float(cell) for cell in rows(res)[name]], [shape, error, *limits])
    assert_allclose(res.conf_int().loc[name], limits)


def test_odds_are_never_called_hazards():
    res = fitted("odds")
    huge = altered(res, estimates=np.where(res.params.index == "cause1.age", 900, res.params))
    spline = made_up(tables()[:2], survival=DEATH, transformation=1, baseline="spline")
    for each in (res, huge, spline):
        text = each.summary().as_csv()
        assert ",OR," in text and "odds ratio" in text
        assert "hazard" not in text.lower() and "HR" not in text
    with pytest.warns(JointModelWarning, match="holds odds ratios"):
        ratios = res.hazard_ratios()
    assert list(ratios) == ["hazard_ratio", "lower", "upper"]
    assert_allclose(ratios[["lower", "upper"]], np.exp(res.conf_int()).loc[ratios.index])


def test_other_transformations_give_neither_ratio():
    res = fitted("interval")
    text = res.summary().as_csv()
    assert ",exp(coef)," in text and "(S^(-0.5) - 1) / 0.5" in text
    assert not any(word in text for word in ("HR", "OR", "hazard ratio", "odds ratio"))
    with pytest.warns(JointModelWarning, match="rho = 0.5.* not hazard ratios"):
        res.hazard_ratios()


def test_inexact_times_are_counted():
    surv, found = tables()[1], rows(fitted("interval"))
    left = ((surv.left == 0) & (surv.death == 1)).sum()
    assert found["Event times"] == [
        f"{140 - left} interval-censored, {left} left-censored, 172 right-censored"
    ]
    assert found["Cause 1"] == ["140 events (44.9%)"] and "Data" not in found


def test_recurrences_end_nobodys_follow_up():
    found, flares = rows(fitted("recurrent")), (tables()[2].event == "flare").sum()
    assert found["Cause 2"] == [
        f"{flares} recurrent events ({flares / 312:.3g} per subject), status flare"
    ]
    assert found["Censored"] == ["172 subjects (55.1%), status none"]
    assert "cause 2" in found["Frailty"][0]
    assert "entr" not in notes(fitted("recurrent")) and "Left truncation" not in found


def test_late_entry_says_whom_the_estimates_describe():
    entrants = model(surv_formula=LATE).fit()
    assert "describe the entrants" in notes(entrants)
    assert 'pass truncation="population"' in notes(entrants)
    assert rows(entrants)["Left truncation"][0].startswith("312 subjects (100.0%)")
    population = notes(fitted("population"))
    assert "describe the population" in population and "describe the entrants" not in population
    assert "alive at the first entry, at time 0.02." in population
    # A file of format 1 has no count of them.
    spec, (baseline,) = replace(entrants._spec, late_entries=None), entrants._record.baselines
    assert "Subjects entered late" in notes(from_record(spec, entrants._record))
    from_0 = replace(entrants._record, baselines=(replace(baseline, first_time=np.zeros(1)),))
    assert "If any subjects entered late" in notes(from_record(spec, from_0))


@pytest.mark.parametrize(("shift", "is_far"), [(0, False), (40, True)])
def test_a_hazard_that_is_extrapolated_far_back_is_pointed_out(shift, is_far):
    formula = f"Surv(entry + {shift}, years + {shift}, death) ~ age"
    options = {"baseline": "piecewise", "knots": 0, "truncation": "population"}
    long, surv, _ = tables()
    said = notes(made_up((long.assign(year=long.year + shift), surv), survival=formula, **options))
    assert ("at time 40.02, so the baseline of cause 1 is extrapolated" in said) == is_far
    assert ("extrapolated" in said) == is_far and "alive at time 0" in said
