"""What a posterior offers."""

import pickle
import sys
import warnings
from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import jmstats as jm
from jmstats.inference.mixing import arviz
from jmstats.prediction.pooling import mean_and_limits
from jmstats.results.fits import SavedFit
from tests.sampling.models import of_pbc, simulated


def few_draws(model, draws=6, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        return model.sample(draws, **{"tune": 10, "chains": 2, "seed": 1, "n_jobs": 1} | options)


@cache
def short(design):
    return few_draws(simulated(design)[0])


@pytest.fixture(scope="module")
def both(pbc):
    """In so many patients, the posterior is close to the fit's normal law."""
    model = of_pbc(pbc, association="value")
    return model.sample(500, tune=60, seed=1, n_jobs=1), model.fit()


def test_the_estimates_are_those_of_the_draws(both):
    posterior, fit = both
    draws = posterior.draws
    assert isinstance(posterior, jm.JointPosterior) and draws.index.names == ["chain", "draw"]
    assert list(draws) == list(fit.params.index) and draws.index[-1] == (3, 499)
    assert_allclose(posterior.params, draws.mean())
    assert_allclose(posterior.bse, draws.std())
    assert_allclose(posterior.cov_params(), draws.cov())
    assert_allclose(posterior.conf_int(0.1), draws.quantile([0.05, 0.95]).T)
    assert_allclose(posterior.hazard_ratios().lower, np.exp(posterior.conf_int()[0].iloc[2:4]))
    assert_allclose(posterior.summary_frame().prob_positive, (draws > 0).mean())
    assert_allclose((posterior.params - fit.params) / fit.bse, 0, atol=0.5)
    draws.iloc[:] = 0.0
    assert posterior.draws.to_numpy().all()


def test_the_summary_has_arviz_s_diagnostics_and_the_priors(both):
    posterior = both[0]
    wanted = arviz("").summary(posterior.to_arviz(), round_to="none")
    names = ["ess_bulk", "ess_tail", "r_hat"]
    assert_allclose(posterior.summary_frame()[names], wanted.loc[posterior.params.index, names])
    summary = posterior.summary()
    text = " ".join(str(summary).split())
    assert "Converged: Yes: R-hat up to 1.00" in text and "gamma process" in text
    assert all(prior in text for prior in posterior.priors) and "P>|z|" not in text
    for export in (summary.as_html, summary.as_latex, summary.as_markdown, summary.as_csv):
        assert "cause1.age" in export()


def test_predictions_are_close_to_the_fit_s(both, pbc):
    tables = [table[table.id.isin([2, 7])] for table in pbc]
    asked = {"landmark": 5, "times": [7, 10], "alpha": 0.05}
    for method, allowed in (
        ("predict_risk", 0.04),
        ("predict_mean_survival", 0.1),
        ("predict_marker", 0.02),
    ):
        ours, theirs = (getattr(each, method)(*tables, **asked) for each in both)
        assert_frame_equal(ours, theirs, atol=allowed, rtol=0)
    ours, theirs = (each.predict_baseline([2, 8], 0.05) for each in both)
    assert_allclose(np.log(ours[["lower", "upper"]]), np.log(theirs[["lower", "upper"]]), atol=0.3)
    assert_allclose(*(each.random_effects for each in both), atol=0.03)
    assert_allclose(*(each.random_effects_cov for each in both), atol=0.015)
    assert_allclose(*(each.resid for each in both), atol=0.03)
    assert_allclose(*(each.residuals("martingale") for each in both), atol=0.15)


def at_each_draw(posterior):
    """A fit for each, whose predictions are tested elsewhere."""
    record, drawn = posterior._record, posterior._record.posterior
    for number, estimates in enumerate(drawn.pooled):
        pairs = zip(record.baselines, drawn.log_jumps, strict=True)
        baselines = tuple(replace(b, log_hazard=own[number]) if own.size else b for b, own in pairs)
        own = replace(record, estimates=estimates, baselines=baselines, posterior=None)
        yield jm.JointResults(None, SavedFit(posterior._spec, own))


@pytest.mark.parametrize(
    "design", ["the paper's", "weibull", "variance", "recurrent", "grades", "odds"]
)
def test_predictions_average_over_the_draws(design):
    posterior, fits = short(design), list(at_each_draw(short(design)))
    tables = [table[table.id <= 3] for table in simulated(design)[1]]
    asked = {"landmark": 1, "times": [2, 3]}
    found, each = (
        posterior.predict_risk(*tables, **asked, alpha=4 / 13),
        [fit.predict_risk(*tables, **asked) for fit in fits],
    )
    for name in each[0].columns[3:]:
        values = np.sort([own[name] for own in each], axis=0)
        wanted = values.mean(axis=0), values[1], values[-2]
        assert_allclose(
            found[[name, f"{name}_lower", f"{name}_upper"]].T, wanted, atol=5e-3, rtol=5e-3
        )

    means = [fit.predict_marker(*tables, **asked, alpha=None)["mean"] for fit in fits[::2]]
    assert_allclose(
        posterior.predict_marker(*tables, **asked)["mean"], np.mean(means, 0), atol=2e-3
    )
    means = [fit.predict_marker(*tables, level="population", alpha=None)["mean"] for fit in fits]
    assert_allclose(
        posterior.predict_marker(*tables, level="population")["mean"], np.mean(means, 0)
    )
    means = np.array([fit.predict_random_effects(*tables) for fit in fits])
    assert_allclose(posterior.predict_random_effects(*tables), means[::2].mean(axis=0), atol=2e-3)
    assert_allclose(posterior.random_effects[:3], means.mean(axis=0), atol=0.02)


def test_a_trajectory_s_variance_includes_that_between_the_draws():
    posterior, tables = short("weibull"), [t[t.id <= 3] for t in simulated("weibull")[1]]
    asked = {"landmark": 1, "times": [4], "alpha": 2 * stats.norm.sf(1)}
    exact = replace(posterior._record.covariance, matrix=1e-20 * np.eye(len(posterior.params)))
    each = [
        jm.JointResults(
            None, SavedFit(fit._spec, replace(fit._record, covariance=exact))
        ).predict_marker(*tables, **asked)
        for fit in list(at_each_draw(posterior))[::2]
    ]
    within = np.mean([(own.mean_upper - own["mean"]) ** 2 for own in each], axis=0)
    found = posterior.predict_marker(*tables, **asked)
    between = np.var([own["mean"] for own in each], axis=0)
    assert_allclose((found.mean_upper - found["mean"]) ** 2, within + between, rtol=1e-3)


@pytest.mark.parametrize("tail", [0.001, 0.025, 0.4999])
def test_limits_that_are_found_without_keeping_the_draws(tail):
    draws = np.random.default_rng(0).normal(size=(400, 5))
    wanted = [draws.mean(axis=0), *np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")]
    assert_allclose(mean_and_limits(iter(draws), 400, tail), wanted)


def test_a_subject_s_log_likelihood_is_marginal(pbc):
    long, surv = (table[table.id <= 40].sample(frac=1, random_state=1) for table in pbc)
    posterior = few_draws(of_pbc((long, surv), random="~ 1 | id", baseline="weibull"))
    found = posterior.to_arviz().log_likelihood["marginal"].sel(chain=1, draw=2)
    first, slope, on_age, strength, noise, variance, log_scale, shape = posterior.draws.loc[1, 2]
    b = np.linspace(-7, 7, 4001)
    for row in surv[:5].itertuples():
        own, level = long[long.id == row.id], log_scale + on_age * row.age + strength * b
        logs = (
            stats.norm(b[:, None], noise**0.5)
            .logpdf(own.logbili - first - slope * own.year)
            .sum(axis=1)
        )
        logs += row.death * (level + np.log(shape * row.years ** (shape - 1)))
        logs += stats.norm(0, variance**0.5).logpdf(b) - np.exp(level) * row.years**shape
        assert found.sel(subject=row.id) == pytest.approx(
            np.log(np.exp(logs).sum() * 14 / 4000), abs=0.01
        )


@pytest.mark.filterwarnings("ignore:.*(LOO of|posterior variance|shape parameter)")
def test_loo_is_near_the_aic_and_prefers_the_association(both, pbc):
    posterior, fit = both
    apart = of_pbc(pbc, association=None)
    table = jm.compare(
        posterior, few_draws(apart, 400, tune=40, chains=4), names=["joint", "apart"]
    )
    assert table.elpd_loo["joint"] == posterior.loo().elpd_loo and table.elpd_diff[
        "joint"
    ] == pytest.approx(0)
    assert table.elpd_diff["apart"] == pytest.approx(
        (fit.aic - apart.fit().aic) / 2, abs=table.se_diff["apart"] / 2
    )
    assert_allclose(table.elpd_waic, table.elpd_loo, atol=1)
    assert (posterior.loo().pareto_k > 0.7).sum() <= 2
    with pytest.raises(jm.JointModelError, match="fits or posteriors, but not both"):
        jm.compare(posterior, fit)


def test_a_large_cohort_keeps_evenly_spaced_draws_whole(monkeypatch):
    wanted = short("odds").to_arviz().log_likelihood
    monkeypatch.setattr("jmstats.sampling.sampler._KEPT_NUMBERS", 500)
    found = few_draws(simulated("odds")[0]).to_arviz().log_likelihood
    assert found.draw.values.tolist() == [0, 3]
    assert_array_equal(found.marginal, wanted.marginal.sel(draw=[0, 3]))


def test_poor_mixing_warns_and_shows():
    with pytest.warns(
        jm.ConvergenceWarning, match="mixed poorly.*effective sample size.*Raise draws"
    ):
        posterior = simulated("no association")[0].sample(10, tune=5, chains=1, seed=1)
    text = " ".join(str(posterior.summary()).split())
    assert "Do not rely" in text and "Converged: No" in text and "mixed poorly" in text
    assert "NOT CONVERGED" in repr(posterior)


def test_without_arviz_there_are_draws_and_no_verdict(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.warns(jm.ConvergenceWarning, match="not been checked.*bayes"):
        posterior = simulated("no association")[0].sample(10, tune=5, chains=1, seed=1)
    assert "Not checked" in str(posterior.summary()) and not posterior.converged
    with pytest.raises(jm.JointModelError, match="loo needs ArviZ"):
        posterior.loo()


@pytest.mark.parametrize("design", ["the paper's", "weibull", "grades"])
def test_it_is_saved_whole_without_the_patients(design, tmp_path):
    posterior, tables = short(design), [t[t.id <= 2] for t in simulated(design)[1]]
    posterior.save(tmp_path / "posterior.jm")
    for loaded in (pickle.loads(pickle.dumps(posterior)), jm.load(tmp_path / "posterior.jm")):
        assert_frame_equal(loaded.draws, posterior.draws, check_exact=True)
        assert str(loaded.summary()) == str(posterior.summary())
        asked = {"landmark": 1, "times": [3], "alpha": 0.1}
        assert_frame_equal(*(each.predict_risk(*tables, **asked) for each in (loaded, posterior)))
        assert_frame_equal(*(each.predict_baseline([0, 3], 0.1) for each in (loaded, posterior)))
    assert set(loaded.to_arviz().groups()) == {"posterior", "sample_stats"}
    with pytest.raises(jm.JointModelError, match="saved posterior does not hold"):
        loaded.loo()


def test_draws_that_do_not_match_the_model_are_refused(tmp_path):
    record = (posterior := short("weibull"))._record
    drawn = record.posterior
    for change in ({"chosen": drawn.chosen + 1}, {"draws": -drawn.draws}, {"log_jumps": ()}):
        fit = SavedFit(posterior._spec, replace(record, posterior=replace(drawn, **change)))
        with pytest.raises(jm.JointModelError, match="do not match its model"):
            jm.JointPosterior(None, fit).save(tmp_path / "edited.jm")


def test_labelled_traces_say_whose_each_coefficient_is():
    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure = short("markers").plot_trace(params=["y1.t", "y2.t"], labels={"t": "Years"})
    assert [panel.get_title() for panel in figure.axes[::2]] == ["y1: Years", "y2: Years"]
    pyplot.close("all")


def test_plots_and_accuracy():
    matplotlib.use("Agg")
    from matplotlib import pyplot

    posterior, tables = short("the paper's"), [t[t.id == 1] for t in simulated("the paper's")[1]]
    traces = posterior.plot_trace(params=["sigma2", "var(t)"])
    assert [panel.get_title() for panel in traces.axes[::2]] == ["sigma2", "var(t)"]
    assert_array_equal(traces.axes[1].lines[1].get_ydata(), posterior.draws.sigma2[1])
    asked = {"landmark": 1, "times": [3]}
    figures = [posterior.plot_forest(), posterior.plot_diagnostics(), posterior.plot_trajectories()]
    figures += [posterior.plot_prediction(*tables, **asked), posterior.plot_calibration(**asked)]
    assert all(figure.axes[0].has_data() for figure in figures)
    pyplot.close("all")
    scores = posterior.accuracy(**asked).query("measure == 'auc'").estimate
    assert len(scores) == 2 and (scores > 0.5).all()
    with pytest.raises(jm.JointModelError, match="Cross-validate the mode"):
        posterior.accuracy(**asked, cv=3)
    with pytest.raises(jm.JointModelError, match="'sigma', which this model lacks"):
        posterior.plot_trace(params="sigma")


@pytest.mark.parametrize("design", ["the paper's", "weibull"])
def test_what_goes_into_a_paper(design):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    posterior, (long, surv) = short(design), simulated(design)[1]
    text = str(posterior.summary(digits=2, per={"x1": 2}, labels={"x1": "Dose"}))
    assert "Dose" in text and max(map(len, text.splitlines())) <= 80
    assert len(posterior.simulate(40, seed=1)[1]) == 40
    assert posterior.ph_test().table.pvalue.between(0, 1).all()
    first = long[long.id < 4].groupby("id").head(2), surv[surv.id < 4]
    risks = posterior.predict_risk(*first, landmark="last", horizons=1, alpha=0.1)
    alone = posterior.predict_risk(*first, landmark="last", times=risks.time.max(), alpha=0.1)
    same = risks.time == alone.time
    assert_allclose(risks[same], alone[same], atol=2e-3)
    for name in ("baseline", "effects", "incidence", "schoenfeld", "random_effects"):
        assert getattr(posterior, f"plot_{name}")().axes[0].has_data()
    assert posterior.plot_predictive_check(n_sim=4, seed=1).axes[0].has_data()
    assert "credible" in posterior.plot_forest().axes[0].get_xlabel()
    pyplot.close("all")
