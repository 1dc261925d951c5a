"""What a fit offers works for every family."""

import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jmstats as jm
from tests.families.laws import FAMILIES, fit, fitted
from tests.test_combinations import is_drawn

each_family = pytest.mark.parametrize("name", FAMILIES)
ASKED = {"landmark": 1.0, "times": 3.0}
RATIOS = {"logit": "OR", "trials": "OR", "ordinal": "OR", "beta": "OR", "poisson": "RR"}
RATIOS |= {"negative binomial": "RR", "gamma": "MR", "censored gamma": "MR"}


def patient(sim):
    chosen = sim[1].id[sim[1].time > 2].iloc[0]
    return [table[table.id == chosen] for table in sim]


@each_family
def test_the_fit_finds_the_truth_and_the_covariances_agree(name):
    res, sim = fitted(name)
    assert res.converged and list(res.params.index) == list(sim.params.index)
    assert ((res.params - sim.params) / res.bse).abs().max() < 3.5
    for kind in ("opg", "robust"):
        assert 0 < np.abs(np.log(res.with_cov(kind).bse / res.bse)).median() < 0.15


@each_family
def test_the_summary_gives_the_ratio_that_has_a_meaning(name):
    res = fitted(name)[0]
    summary = res.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_markdown()):
        assert not re.search(r"\bnan\b", text, re.IGNORECASE)
    text = summary.as_text()
    assert set(re.findall(r"\b[ORM]R\b", text)) == {RATIOS.get(name)} - {None}
    row = next(line.split() for line in text.splitlines() if line.startswith("long.x2"))
    assert len(row) == (8 if name in RATIOS else 7)
    if name in RATIOS:
        assert float(row[5]) == pytest.approx(np.exp(res.params["long.x2"]), abs=1e-3)


@each_family
def test_a_saved_fit_reports_and_predicts_the_same(name, tmp_path):
    res, sim = fitted(name)
    res.save(tmp_path / "fit.jm")
    loaded = jm.load(tmp_path / "fit.jm")
    assert loaded.summary().as_csv() == res.summary().as_csv()
    for method in ("predict_risk", "predict_marker"):
        assert_frame_equal(*(getattr(r, method)(*patient(sim), **ASKED) for r in (loaded, res)))


@each_family
def test_quantile_residuals_are_standard_normal(name):
    res = fitted(name)[0]
    residuals = res.residuals("quantile", seed=1)
    assert residuals.index.equals(res.resid.index)
    assert stats.kstest(residuals, "norm").pvalue > 0.01 / len(FAMILIES)
    assert residuals.equals(res.residuals("quantile", seed=1))
    assert not residuals.equals(res.residuals("quantile", seed=2))


@pytest.mark.parametrize("design", [{}, {"variance_model": True}, {"markers": 2}], ids=str)
def test_quantile_residuals_of_normal_markers(design):
    residuals = fit(jm.simulate(400, seed=1, **design)).residuals("quantile", seed=1)
    assert stats.kstest(residuals.to_numpy().ravel(), "norm").pvalue > 0.01


def test_quantile_residuals_show_overdispersion():
    res = fit(fitted("negative binomial")[1], family="poisson")
    assert res.residuals("quantile", seed=1).std() > 1.1


@each_family
def test_accuracy_and_plots(name):
    res, sim = fitted(name)
    scores = res.accuracy(**ASKED).query("group == 0").set_index("measure").estimate
    assert scores.auc > 0.6 and scores.predicted == pytest.approx(scores.observed, abs=0.06)
    matplotlib.use("Agg")
    risk = res.predict_risk(*patient(sim), **ASKED).cif1
    assert is_drawn(res.plot_prediction(*patient(sim), **ASKED, alpha=None), risk)
    assert any("uantile" in ax.get_ylabel() for ax in res.plot_diagnostics().axes)
    assert len(res.plot_trajectories().axes) == 2
    plt.close("all")


@pytest.mark.filterwarnings("ignore:With 10 refits")
@pytest.mark.parametrize("name", ["trials", "ordinal", "censored"])
def test_whatever_refits(name):
    res, sim = fitted(name)
    risk = res.predict_risk(*patient(sim), **ASKED, alpha=0.05, seed=1)
    assert 0 < risk.cif1_lower[0] < risk.cif1[0] < risk.cif1_upper[0] < 1
    held_out = res.accuracy(**ASKED, cv=2, seed=1).query("measure == 'auc'").estimate
    assert held_out.item() > 0.6
    resampled = res.with_cov("bootstrap", n_boot=10, seed=1)
    assert np.abs(np.log(resampled.bse / res.bse)).median() < 0.4
    assert_allclose(res.model.fit(start_params=res.params).params, res.params, atol=0.01)


def test_wald_and_likelihood_ratio_tests_agree():
    res, sim = fitted("ordinal")
    value = res.params["long.x2"] - 0.2
    ratio = res.lr_test(fit(sim, long_formula=f"y ~ t + offset({value} * x2)"))
    assert ratio.df == 1
    assert_allclose(ratio.statistic, res.wald_test(f"long.x2 = {value}").statistic, rtol=0.03)


def test_families_of_one_kind_are_compared_and_others_are_not():
    res, sim = fitted("negative binomial")
    poisson = fit(sim, family="poisson")
    assert jm.compare(res, poisson).aic.tolist() == [res.aic, poisson.aic]
    ratio = res.lr_test(poisson)
    assert ratio.df == 1 and "halve it" in " ".join(str(ratio).split())
    with pytest.raises(jm.JointModelError, match="densit"):
        jm.compare(res, fit(sim, family="gaussian"))


def test_a_value_at_a_limit_is_not_the_same_observation_as_an_exact_one():
    res, sim = fitted("censored")
    with pytest.raises(jm.JointModelError, match="same"):
        fit(sim, long_formula="y ~ t * x2").lr_test(res)
    with pytest.warns(jm.JointModelWarning, match="differ"):
        jm.compare(res, fit(sim, long_formula="y ~ t + x2"))
