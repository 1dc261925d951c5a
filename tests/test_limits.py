"""Each size has a limit, which the docs state, and is refused before the work starts."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jmstats as jm
from jmstats.common import limits
from jmstats.formula.terms import expand

HUGE = range(10**12)


def names(count, between):
    return between.join(f"v{i}" for i in range(count))


def refused(words, call, *args, **kwargs):
    """The call must raise, and take little memory on the way."""
    tracemalloc.start()
    try:
        with pytest.raises(jm.JointModelError, match=words) as caught:
            call(*args, **kwargs)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()
    assert len(str(caught.value)) < 600


def build(tables, long="y ~ t", hazard="x1", random="~ 1 | id", **options):
    surv = f"Surv(time, status) ~ {hazard}"
    return jm.JointModel.from_formula(long, surv, random, *tables, time="t", **options)


@pytest.fixture(scope="module")
def tables():
    long, surv = jm.simulate(5000, seed=1, visit_spacing=0.5)
    return long.assign(day=long.index % 1500), surv.assign(centre=surv.id % 1900)


@pytest.fixture(scope="module")
def res():
    return build(jm.simulate(200, seed=1)).fit()


FORMULAS = {
    "long": (names(30_000, " + "), "characters, and the limit is 100,000"),
    "chain": (names(3000, "*"), "operands in a row"),
    "sum": (names(2001, "+"), "terms, and the limit is 2,000"),
    "star": (names(40, " * "), "terms, and the limit is 2,000"),
    "power": (f"({names(500, '+')})^500", "terms, and the limit is 2,000"),
    "colons": (names(1500, ":"), "operations"),
    "arithmetic": (f"I({'+'.join(['t'] * 1500)})", "operations"),
    "signs": ("-" * 5000 + "t", "nested more than 60"),
    "colon": ("I(t %in% 1:1e9)", "100,000 values"),
    "seq": ("I(t %in% seq(0, 1, length.out = 1e9))", "limit is 100,000"),
    "c": ("I(t %in% c(1:6e4, 1:6e4))", "limit is 100,000"),
    "range": ("I(t %in% HUGE)", "range `HUGE`"),
    "degree": ("poly(t, 1e9)", "at most 25"),
    "df": ("cr(t, 1e300)", r"over 10\^15 columns, and the limit is 200"),
    "knots": ("ns(t, knots = seq(1, 2, 0.001))", "limit is 200"),
    "splines": ("+".join(f"ns(t + {k}, 150)" for k in range(20)), "limit is 2,000"),
    "surface": ("bs(t, df = 200):cr(day, 200)", "limit is 2,000"),
    "cbind": (f"cbind({', '.join(['ns(t, 200)'] * 300)})", "limit is 2,000"),
    "cut": ("cut(t, 1e9)", "intervals"),
    "interaction": ("interaction(id, day)", "combinations"),
    "measurement": ("factor(y)", "2,000 columns.*`factor.y.` has"),
    "changing": ("factor(day)", "change within subjects.*`factor.day.` has 1,500 levels"),
}


@pytest.mark.parametrize(("rhs", "words"), FORMULAS.values(), ids=FORMULAS)
def test_a_formula(tables, rhs, words):
    refused(words, build, tables, f"y ~ {rhs}", context={"HUGE": HUGE})


def test_a_formula_that_would_take_time_but_no_memory(tables):
    with pytest.raises(jm.JointModelError, match="pairs of terms"):
        expand(":".join([f"({names(10, '+')})^10"] * 3))
    with pytest.raises(jm.JointModelError, match="knots and thresholds"):
        build(tables, "y ~ " + "abs(" * 40 + "t - 1" + ")" * 40)


def test_large_formulas_within_the_limits_are_read(tables):
    assert len(expand(names(2000, " + ")).terms) == 2000
    assert len(expand(f"({names(60, '+')})^2").terms) == 60 + 60 * 59 // 2
    assert len(expand(f"({names(10, '+')})^1e9").terms) == 2**10 - 1
    assert len(build(tables, f"y ~ I({'+'.join(['t'] * 200)})").exog_names) == 8


def test_a_text_id_is_refused_from_a_sample_unless_it_is_numbers(tables):
    long = tables[0].assign(row=tables[0].index.map("R{}".format))
    long["comma"] = long.index.map("{},5".format)
    refused(f"2,000 columns.*`row` has {len(long):,} levels", build, (long, tables[1]), "y ~ row")
    with pytest.raises(jm.JointModelError, match="`comma` holds"):
        build((long, tables[1]), "y ~ comma")


def test_the_parts_of_a_model(tables):
    refused("limit is 600.*`factor.centre.` has 1,900", build, tables, hazard="factor(centre)")
    refused("random effects for one marker", build, tables, random="~ factor(day) | id")
    markers = [f"I(y + {m} * day) ~ t" for m in range(51)]
    refused("51 formulas, and the limit is 50", build, tables, markers)
    few = tables[0].query("id <= 100"), tables[1][:100]
    refused("62 random effects", build, few, markers[:31], random="~ t | id")
    refused("99 columns for 100 subjects.*`factor.id.`", build, few, hazard="factor(id)")


def test_the_parameters_are_counted_as_they_are_named(monkeypatch):
    for design in ({"markers": 3}, {"variance_model": True}, {"association": ["value", "slope"]}):
        long, surv = sim = jm.simulate(100, seed=1, **design)
        monkeypatch.setattr(limits, "PARAMETERS", limits.Limit(5, "parameters"))
        with pytest.raises(jm.JointModelError, match=f"has {len(sim.params)} parameters"):
            jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)


def test_the_subjects_sums_must_fit_in_memory(tables, monkeypatch):
    monkeypatch.setattr(limits, "max_bytes", lambda: 20 * 2**20)
    refused("each of 5,000 subjects.*half of the memory", build, tables, "y ~ factor(day %% 40)")


def test_hundreds_of_centres_are_within_the_limits(tables):
    model = build(tables, "y ~ t + factor(id %% 320)", "factor(id %% 200)")
    assert len(model.exog_names) == 321 + 2 * 199 + 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"quadpoint": 10**5000}, "limits are 160"),
        ({"n_jobs": 10**9}, "limit is 1,024"),
        ({"start_params": HUGE}, "range"),
        ({"cov_type": "bootstrap", "cov_kwds": {"n_boot": 1e9}}, "limit is 100,000"),
        ({"cov_type": "bootstrap", "cov_kwds": {"n_jobs": 10**6}}, "limit is 1,024"),
        ({"cov_type": "robust", "cov_kwds": {"groups": HUGE}}, "range"),
    ],
)
def test_the_options_of_a_fit(res, options, words):
    refused(words, res.model.fit, **options)


def test_maxiter_needs_no_limit(res):
    assert res.model.fit(maxiter=1e300).n_iter == res.n_iter


def test_a_hypothesis(res):
    refused("levels of nesting", res.wald_test, "(" * 5000 + "cause1.x1" + ")" * 5000)
    refused("characters", res.wald_test, "cause1.x1 + " * 10**4 + "1")
    refused("restrictions", res.wald_test, ["cause1.x1 = 0"] * 10**5)
    refused("restrictions", res.t_test, np.broadcast_to(1.0, (10**9, len(res.params))))


@pytest.mark.parametrize(
    ("n", "options", "words"),
    [
        (10**400, {}, "half of the memory"),
        (10**6, {"visit_spacing": 1e-6}, "half of the memory"),
        (10, {"visit_spacing": 1e-300}, "half of the memory"),
        (10, {"markers": 10**6}, "limit is 50"),
        (10, {"causes": 10**9}, "limit is 30"),
        (10, {"strata": 10**12}, "limit is 100,000"),
        (10, {"baseline": HUGE}, "range"),
        (
            100,
            {"follow_up": 1e14, "censor_mean": None, "random_effects": 3, "association": "value"},
            "half of the memory",
        ),
    ],
    ids=range(8),
)
def test_a_simulation(n, options, words):
    refused(words, jm.simulate, n, seed=1, **options)


def test_a_large_cohort_that_nobody_would_enter():
    options = {"max_entry": 1e9, "normal_among": "population"}
    refused("Almost nobody", jm.simulate, 10**6, seed=1, **options)


def test_an_endless_follow_up_that_events_cut_short_is_simulated():
    assert len(jm.simulate(2000, follow_up=1e300, seed=1)[1]) == 2000


def test_the_docs_state_every_limit():
    page = (Path(__file__).resolve().parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = [limit for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
    assert len(stated) > 20
    assert [limit for limit in stated if f"| {limit.most:,} |" not in page] == []
