"""The four covariances of a joint fit, and switching between them."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jmstats as jm

FEW = {"n_boot": 12, "seed": 1}


def build(long, surv, covariates="x1 + x2"):
    hazard = f"Surv(time, status) ~ {covariates}"
    return jm.JointModel.from_formula("y ~ t", hazard, "~ 1 | id", long, surv)


@pytest.fixture(scope="module")
def tables():
    long, surv = jm.simulate(300, causes=1, random_effects=1, seed=3)
    return long, surv.assign(centre=surv["id"] % 40).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def res(tables):
    return build(*tables).fit()


@pytest.mark.parametrize(
    ("kind", "options"),
    [("opg", {}), ("observed", {}), ("robust", {"groups": "centre"}), ("bootstrap", FEW)],
)
def test_switching_equals_asking_at_the_fit_and_changes_nothing_else(res, kind, options):
    before = res.cov_params()
    switched, direct = res.with_cov(kind, **options), res.model.fit(cov_type=kind, cov_kwds=options)
    assert switched.cov_type == direct.cov_type == kind
    assert_allclose(switched.cov_params(), direct.cov_params(), rtol=1e-9)
    assert np.linalg.eigvalsh(switched.cov_params()).min() > 0
    assert_series_equal(switched.params, res.params, check_exact=True)
    assert switched.llf == res.llf
    assert switched.t_test("cause1.x1").sd == pytest.approx(switched.bse["cause1.x1"])
    assert_frame_equal(switched.with_cov("observed").cov_params(), before)
    assert_frame_equal(res.cov_params(), before, check_exact=True)


MODELS = {
    "shared": {},
    "markers": {"markers": 2, "random_effects": 1},
    "variance": {"variance_model": True, "random_effects": 1},
    "value": {"association": "value", "random_effects": 1},
    "entry and strata": {"max_entry": 2, "strata": 2, "time_varying": True, "random_effects": 1},
}


def fit_simulated(n, name, **more):
    long, surv = sim = jm.simulate(n, seed=5, **MODELS[name], **more)
    return jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()


@pytest.mark.parametrize("name", MODELS)
def test_the_three_formulas_agree_when_the_model_is_true(name):
    res = fit_simulated(5000, name)
    observed = res.bse
    assert_allclose(res.with_cov("robust").bse, observed, rtol=0.1)
    # The scores of eq. 8 omit the baseline's response through the E-step, so they need not agree
    # for an effect that the visits say little about. test_references.py checks those.
    weak = res.params.filter(regex=r"assoc\d\.scale").index
    assert_allclose(res.with_cov("opg").bse.drop(weak), observed.drop(weak), rtol=0.1)


@pytest.mark.parametrize("kind", ["observed", "robust"])
@pytest.mark.filterwarnings("ignore:.*too coarse for these data")
def test_the_error_of_six_fixed_nodes_stays_out_of_the_curvature(pbc, kind):
    formulas = "logbili ~ year", "Surv(years, status) ~ age", "~ year | id"
    model = jm.JointModel.from_formula(*formulas, *pbc)
    fixed = model.fit(method="pseudo-adaptive", cov_type=kind)
    assert_allclose(fixed.bse, model.fit(cov_type=kind).bse, rtol=0.05)


@pytest.mark.filterwarnings("ignore::jmstats.ConvergenceWarning")
def test_errors_that_are_lost_short_of_the_maximum_say_so(pbc):
    formulas = "logbili ~ year", "Surv(years, status) ~ age", "~ year | id"
    model = jm.JointModel.from_formula(*formulas, *pbc)
    with pytest.warns(jm.JointModelWarning, match='no standard error.*short of a maximum.*"opg"'):
        res = model.fit(maxiter=1)
    assert res.bse.isna().any() and res.with_cov("opg").bse.notna().all()


def test_the_seeds_of_the_bootstrap_are_those_of_the_first_release(pbc):
    formulas = "logbili ~ year", "Surv(years, death) ~ age", "~ 1 | id"
    res = jm.JointModel.from_formula(*formulas, *pbc).fit(cov_type="bootstrap", cov_kwds=FEW)
    assert_allclose(res.bse, [0.08736, 0.008566, 0.011289, 0.08760, 0.019084, 0.07075], rtol=0.01)


def test_only_the_sandwich_sees_heavy_tails():
    res = fit_simulated(5000, "shared", error_df=6)
    ratio = res.with_cov("robust").bse / res.with_cov("observed").bse
    assert ratio["sigma2"] > 1.25
    assert ratio["cause1.x1"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_the_bootstrap_is_close_to_the_sandwich(name):
    res = fit_simulated(400, name, causes=1)
    ratio = res.with_cov("bootstrap", n_boot=60, seed=0).bse / res.with_cov("robust").bse
    # With 60 resamples the log of a ratio has a standard deviation of 0.09.
    assert_allclose(np.log(ratio), 0, atol=0.35)
    assert np.log(ratio).mean() == pytest.approx(0, abs=0.12)


def test_the_sandwich_is_the_spread_of_leaving_one_group_out(tables):
    long, surv = tables
    res = build(long, surv).fit(cov_type="robust", cov_kwds={"groups": "centre"})
    left_out = [
        build(long[long["id"] % 40 != c], surv[surv["centre"] != c]).fit().params for c in range(40)
    ]
    assert_allclose(np.std(left_out, axis=0) * np.sqrt(39), res.bse, rtol=0.1)


def test_groups_may_be_a_name_a_series_by_id_or_a_value_for_each_row(res, tables):
    _, surv = tables
    named = res.with_cov("robust", groups="centre")
    assert "robust, 40 groups" in named.summary().as_text()
    by_id = surv.set_index("id")["centre"].sort_index(ascending=False)
    for groups in (by_id, by_id.map("site {}".format), surv["centre"], surv["centre"].to_numpy()):
        assert_allclose(res.with_cov("robust", groups=groups).bse, named.bse, rtol=1e-9)
    assert_allclose(res.with_cov("robust", groups="id").bse, res.with_cov("robust").bse, rtol=1e-9)


def test_twins_in_one_group_add_no_information(res, tables):
    twice = [
        pd.concat([t.assign(family=t["id"]), t.assign(family=t["id"], id=t["id"] + 1000)])
        for t in tables
    ]
    twins = build(*twice).fit()
    single = res.with_cov("robust").bse
    assert_allclose(twins.with_cov("robust", groups="family").bse, single, rtol=1e-3)
    resampled = twins.with_cov("bootstrap", groups="family", **FEW).bse
    assert_allclose(resampled, res.with_cov("bootstrap", **FEW).bse, rtol=0.01)


def test_the_seed_alone_decides_the_bootstrap(res, monkeypatch):
    def matrix(**options):
        return res.with_cov("bootstrap", **FEW | options).cov_params()

    first = matrix()
    assert not np.allclose(matrix(seed=2), first)
    assert_frame_equal(matrix(seed=np.random.default_rng(1)), first, check_exact=True)
    assert_allclose(matrix(n_jobs=2), first, rtol=1e-9)
    monkeypatch.setitem(sys.modules, "joblib", None)
    assert_frame_equal(matrix(n_jobs=2), first, check_exact=True)


def test_failed_refits_are_counted_and_reported(tables):
    long, surv = tables
    # A resample that lacks these two subjects cannot estimate their coefficient.
    events = surv[surv["status"] == 1].sort_values("time")
    rare = surv["id"].isin(events["id"].iloc[[30, 60]])
    res = build(long, surv.assign(rare=rare.astype(int)), "x1 + rare").fit()
    with pytest.warns(jm.JointModelWarning, match=r"\d+ of 40 bootstrap refits failed") as caught:
        resampled = res.with_cov("bootstrap", n_boot=40, seed=0)
    failed = int(str(caught[0].message).split()[0])
    assert 1 <= failed <= 15  # 40 exp(-2) = 5.4 are expected
    assert f"{40 - failed} refits ({failed} failed)" in resampled.summary().as_text()
    assert np.isfinite(resampled.bse).all()


def test_too_few_groups_or_refits_warn(res):
    with pytest.warns(jm.JointModelWarning, match="With 2 groups for 7 parameters"):
        res.with_cov("robust", groups="x2")
    with pytest.warns(jm.JointModelWarning, match="With 3 refits for 7 parameters"):
        res.with_cov("bootstrap", n_boot=3, seed=0)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("robuts", {}, "robust"),
        ("HC1", {}, "cov_type must be one of"),
        ("opg", {"groups": "centre"}, 'cov_type="robust"'),
        ("robust", {"n_boot": 10}, 'cov_type="bootstrap"'),
        ("robust", {"group": "centre"}, "groups"),
        ("robust", {"groups": "center"}, "centre"),
        ("robust", {"groups": "t"}, "subject"),
        ("robust", {"groups": [1, 2]}, "2 group labels for 300 subjects"),
        ("robust", {"groups": np.ones(300)}, "one group"),
        ("robust", {"groups": np.r_[np.nan, np.arange(299)]}, "missing|no group"),
        ("bootstrap", {"n_boot": 1}, "n_boot"),
        ("bootstrap", {"n_boot": 10.5}, "n_boot"),
        ("bootstrap", {"seed": "a"}, "seed"),
        ("bootstrap", {"n_jobs": 0}, "n_jobs"),
        ("bootstrap", {"progress": "yes"}, "progress"),
    ],
)
def test_bad_options_are_refused_by_name(res, kind, options, message):
    with pytest.raises(jm.JointModelError, match=message):
        res.with_cov(kind, **options)
    with pytest.raises(jm.JointModelError, match=message):
        res.model.fit(cov_type=kind, cov_kwds=options)
