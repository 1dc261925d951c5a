"""Hazards that follow a trajectory: slopes of rough terms, and features that say nothing new."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.cohort.pieces import Stretches
from jmstats.tables import following

LONG, SURV = jm.simulate(100, markers=2, strata=2, visit_spacing=0.5, seed=1)
LONG = LONG.assign(y=LONG.y1, own=1.0 + LONG.id % 3)
SURV = SURV.assign(time=np.ceil(SURV.time))  # so that events fall on the jumps and kinks


def model(mean, association, hazard="x1", random="t", responses=("y",)):
    return jm.JointModel.from_formula(
        [f"{response} ~ {mean}" for response in responses],
        f"Surv(time, status) ~ {hazard}",
        f"~ {random} | id",
        LONG,
        SURV,
        time="t",
        association=association,
    )


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("floor(t)", lambda t, own: 0),
        ("I(1 * (t > own))", lambda t, own: 0),
        ("I(1 * (t >= own))", lambda t, own: 0),
        ("sign(t - own)", lambda t, own: 0),
        ("pmax(t - own, 0)", lambda t, own: t > own),
        ("pmax(t - 1, 0)", lambda t, own: t > 1),  # a knot at the first event time
        ("I(t^2 * (t > own))", lambda t, own: 2 * t * (t > own)),
        ("I((t - own)^2)", lambda t, own: 2 * (t - own)),
        ("sqrt(t)", lambda t, own: 0.5 / np.sqrt(t)),
    ],
)
def test_a_slope_is_that_from_the_left_at_any_jump_or_kink(term, slope):
    followed = model(f"t + {term}", "slope")._data.followed
    trajectories = replace(followed.examples, subject_table=followed.tables)
    times, subjects = np.array([0.01, 1, 1.5, 2, 2.001, 3]), np.arange(6)
    expected = slope(times[:, None], 1.0 + (subjects + 1) % 3) + np.zeros((6, 6))
    found = trajectories.fixed(
        *trajectories.formulas.terms, Stretches(subjects, times, None), times
    )
    assert_allclose(found[-1], expected, 1e-5, 1e-8)


def test_two_spellings_of_a_step_give_one_fit():
    told, untold = (
        model(f"t + x2 + x2:{step}", ["value", "slope"]).fit()
        for step in ("I(1 * (t >= 3))", "floor(t / 3)")
    )
    assert_allclose(untold.params, told.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("t + x2", ["value", "deviation"], "x2"), "deviation of y .* value of y and the covar"),
        (("t", ["value", "deviation"]), "deviation of y is determined by the value of y, so"),
        (("t * x2", "slope", "x2", "1"), "slope of y is determined by the covariates"),
        (("t * x2", "slope", "strata(x2)", "1"), "slope of y is determined by the baseline"),
        (("t * x2", "slope", "x1", "1", ("y1", "y2")), "slope of y2 .* by the slope of y1, so"),
    ],
)
def test_a_link_that_the_other_terms_determine_is_refused(arguments, words):
    with pytest.raises(jm.JointModelError, match=words):
        model(*arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        ("t + x2", ["value", "deviation"], "x1"),
        ("t * x2", ["value", "deviation"], "x2"),  # alike at any one time, but not over time
        ("t * x2", "slope", "x1", "1"),
    ],
)
def test_a_link_that_only_the_fixed_effects_tell_apart_is_accepted(arguments):
    assert any(name.startswith("assoc2.") for name in model(*arguments).exog_names)


def test_a_first_grid_beyond_the_limit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(following, "_MOST_NUMBERS", 400)
    with pytest.raises(jm.JointModelError, match="5 times for each of 100 rows"):
        model("t", "value")


def test_the_outer_product_allows_for_the_baseline_as_the_observed_information_does():
    """Eq. 8 alone gives the marker's trend a standard error that is 17% too small."""
    long, surv = sim = jm.simulate(3000, association=["value", "slope"], seed=1)
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert res.with_cov("opg").bse["long.t"] == pytest.approx(res.bse["long.t"], rel=0.04)
