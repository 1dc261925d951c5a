"""The summary names the standard errors that are too small, and a call that mends them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import jmstats as jm
from benchmarks.coverage import STRONG
from jmstats.inference import understated


def fit(n, cov_type="observed", seed=1, **design):
    long, surv = sim = jm.simulate(n, seed=seed, **design)
    model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
    return model.fit(cov_type=cov_type)


def advice(shown):
    """The factors by parameter, and the covariance to use, as a reader finds them."""
    text = " ".join(str(shown.summary()).split())
    note = re.search(r'too small to trust.* factors, for (.*)\. Use res.with_cov\("(\w+)"\)', text)
    if note is None:
        return {}, None
    return {name: float(f) for name, f in re.findall(r"(\S+) \(([\d.]+)\)", note[1])}, note[2]


@pytest.fixture(scope="module")
def heavy():
    return fit(1500, error_df=5)


@pytest.mark.parametrize("kind", ["observed", "opg"])
def test_heavy_tails_are_named_and_the_call_mends_them(heavy, kind):
    res = heavy.with_cov(kind)
    factors, instead = advice(res)
    assert instead == "robust" and "sigma2" in factors and "cause1.x1" not in factors
    mended = res.with_cov(instead)
    assert factors["sigma2"] == pytest.approx(mended.bse["sigma2"] / res.bse["sigma2"], abs=0.05)
    assert advice(mended) == ({}, None)


@pytest.mark.parametrize("kind", ["observed", "opg"])
def test_the_note_survives_saving_and_pickling(heavy, kind, tmp_path):
    heavy.with_cov(kind).save(tmp_path / "fit")
    for copy in (jm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(heavy.with_cov(kind)))):
        assert advice(copy) == advice(heavy.with_cov(kind)) != ({}, None)


def test_a_wald_test_has_the_note_for_its_own_parameters(heavy):
    assert list(advice(heavy.wald_test("sigma2 = 0.5"))[0]) == ["sigma2"]
    assert heavy.t_test("cause1.x1").notes == ()


def test_the_shortfall_of_eq_8_is_named_under_strong_associations():
    res = fit(1000, "opg", **STRONG)
    factors, instead = advice(res)
    assert instead == "observed" and factors["long.t"] >= 1.2
    assert advice(res.with_cov(instead)) == ({}, None)


def test_a_large_cohort_is_judged_on_a_subsample_and_only_when_shown(monkeypatch):
    sizes, judge = [], understated.understated

    def watched(found, *question):
        sizes.append(found.likelihood.n_subjects)
        return judge(found, *question)

    monkeypatch.setattr(understated, "understated", watched)
    res = fit(20_000, "opg", error_df=6)
    assert sizes == []
    assert list(advice(res)[0]) == ["sigma2"] and advice(res)[1] == "robust"
    assert sizes == [5000]


def test_right_models_seldom_have_the_note():
    fits = [fit(300, seed=seed, causes=1) for seed in range(20)]
    for kind in ("observed", "opg", "robust"):
        assert sum(advice(res.with_cov(kind))[1] is not None for res in fits) <= 1


def test_a_weakly_identified_association_is_no_sign_of_a_wrong_model():
    res = fit(300, seed=[77, 5], association=["value", "slope"])
    assert (res.with_cov("robust").bse / res.bse).max() > 1.5
    assert advice(res) == ({}, None)


def test_one_wild_measurement_is_enough():
    long, surv = sim = jm.simulate(300, causes=1, seed=2)
    long.loc[long.index[long.t == 1][0], "y"] += 6.3
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert 1.5 < advice(res)[0]["sigma2"] < 2.3


def test_a_sandwich_that_rests_on_one_subject_is_named():
    long, surv = jm.simulate(300, causes=1, seed=2)
    lone = surv.id[surv.status == 1].iloc[5]
    surv = surv.assign(lone=np.where(surv.id == lone, 1, 0))
    model = jm.JointModel.from_formula("y ~ t", "Surv(time, status) ~ lone", "~ 1 | id", long, surv)
    factors, instead = advice(model.fit(cov_type="robust"))
    assert (list(factors), instead) == (["cause1.lone"], "observed")


def test_the_renal_association(shared):
    long, surv = (pd.read_csv(shared / f"data/renal_{name}.csv") for name in ("long", "surv"))
    res = jm.jmcs(long, surv, "gfr ~ years", "~ years | id", "Surv(fuyears, failure) ~ age")
    for each in (res, res.with_cov("observed")):
        factors, instead = advice(each)
        assert instead == "robust" and factors["assoc1.years"] > 2.5
