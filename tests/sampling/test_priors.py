"""The priors' densities, how they are asked for, and the posterior's mode."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmstats as jm
from jmstats.fitting.start import neutral_parameters
from jmstats.integration.rules import AdaptiveRule
from jmstats.likelihood.evaluation import Likelihood
from jmstats.priors.laws import Ridge
from jmstats.priors.reading import read_priors
from jmstats.submodels.layout import Layout
from tests.sampling.models import DESIGNS, differences, of_pbc, simulated


def prior_and_points(design, priors):
    cohort = simulated(design)[0]._data.cohort
    neutral = neutral_parameters(Likelihood(cohort, layout := Layout(cohort), AdaptiveRule(1e-4)))
    points = neutral + np.random.default_rng(0).normal(0, 0.1, (3, layout.size))
    return read_priors(layout, neutral, priors), points


@pytest.mark.parametrize("design", DESIGNS)
def test_given_laws_are_those_of_the_reported_parameters(design):
    law = stats.t(3, 0.5, 2)
    prior, points = prior_and_points(design, {"*": law})
    layout, gaps = prior.layout, []
    for point in points:
        wanted = law.logpdf(layout.to_user(point)).sum()
        wanted += np.linalg.slogdet(differences(layout.to_user, point))[1]
        gaps.append(prior.log_density(point)[0] - wanted)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("design", DESIGNS)
def test_the_defaults_are_those_of_their_quantities(design):
    prior, points = prior_and_points(design, None)
    layout, defaults, gaps = prior.layout, prior.defaults, []
    (rows, columns), q = layout.effects.pairs, layout.n_effects

    def quantities(point):
        found = defaults.quantities(point, layout.to_user(point))
        entries = found[layout.places.factor]
        entries[q:] /= entries[rows[q:]] * entries[columns[q:]]
        return found

    for point in points:
        values = quantities(point)
        each = stats.norm(defaults.centre, defaults.scale).logpdf(values)
        each = np.where(defaults.is_sd, stats.gamma(2, scale=defaults.scale).logpdf(values), each)
        correlations = layout.effects.covariance(np.r_[np.ones(q), values[defaults.is_covariance]])
        wanted = each[~defaults.is_covariance].sum() + np.linalg.slogdet(correlations)[1]
        log_jacobian = np.linalg.slogdet(differences(quantities, point))[1]
        gaps.append(
            [prior.penalty(point)[0] - wanted, prior.log_density(point)[0] - wanted - log_jacobian]
        )
    assert np.ptp(gaps, axis=0).max() < 1e-6


@pytest.mark.parametrize("kind", ["penalty", "log_density"])
def test_gradients_with_every_kind_of_law(kind):
    priors = {"assoc*": "ridge", "var(t)": stats.invgamma(2), "long.t": stats.uniform(-9, 20)}
    prior, (point, *_) = prior_and_points("the paper's", priors)
    function = getattr(prior, kind)
    assert_allclose(
        function(point)[1], differences(lambda x: function(x)[0], point), rtol=1e-5, atol=1e-7
    )


def test_the_ridge_is_a_multivariate_t():
    unit, values = np.array([1.0, 2.0, 0.5]), np.random.default_rng(0).normal(size=(4, 3))
    wanted = stats.multivariate_t(shape=np.diag(unit / 4) ** 2, df=3).logpdf(values)
    assert np.ptp([Ridge(np.arange(3), unit).terms(own)[0] for own in values] - wanted) < 1e-10


def test_a_name_comes_first_and_then_the_last_pattern(pbc):
    priors = {
        "cause1.sex[T.m]": stats.norm(0, 1),
        "cause*": stats.norm(0, 2),
        "*.age": stats.t(4, scale=3),
    }
    res = of_pbc(pbc, hazard="age + sex + trt").fit(priors=priors)
    assert res.priors.filter(like="cause").tolist() == [
        "cause1.age ~ t(4, scale=3)",
        "cause1.sex[T.m] ~ norm(0, 1)",
        "cause1.trt ~ norm(0, 2)",
    ]
    text = " ".join(str(res.summary()).split())
    assert "posterior mode, adaptive" in text and all(own in text for own in res.priors)


@pytest.mark.parametrize(
    "priors, message",
    [
        ("flat", 'must be "default", or a dict'),
        ({"cause1.agee": stats.norm()}, "matches no parameter.*cause1.age"),
        ({"cause1.age": stats.norm}, "lacks its numbers"),
        ({"cause1.age": stats.poisson(1)}, "frozen continuous"),
        ({"cause1.age": (0, 1)}, "frozen continuous"),
        ({"assoc*": "horseshoe"}, "laplace or cauchy"),
        ({"long*": stats.norm([0, 1])}, "several distributions"),
        ({"cause1.age": stats.norm(0, -1)}, "scale must be above 0"),
        ({"sigma2": stats.uniform(-2, 1)}, "sigma2 is positive"),
        ({"*": "ridge"}, "matches 'long.Intercept'"),
        ({"cov*": stats.uniform(50, 1)}, "correlations beyond"),
    ],
)
def test_refusals(pbc, priors, message):
    with pytest.raises(jm.JointModelError, match=message):
        of_pbc(pbc).fit(priors=priors)


@pytest.fixture(scope="module")
def by_likelihood(pbc):
    return of_pbc(pbc, association="value").fit()


def test_flat_priors_give_the_maximum(by_likelihood):
    res = by_likelihood.model.fit(priors={"*": stats.norm(0, 1e4)})
    assert_allclose((res.params - by_likelihood.params) / res.bse, 0, atol=0.003)
    assert_allclose(res.bse, by_likelihood.bse, rtol=1e-3)
    assert res.llf == pytest.approx(by_likelihood.llf, abs=1e-3)
    assert by_likelihood.priors is None


@pytest.mark.parametrize("cov_type", ["observed", "opg"])
def test_a_normal_prior_is_weighed_by_its_precision(by_likelihood, cov_type):
    plain, name = by_likelihood.with_cov(cov_type), "cause1.age"
    estimate, se = plain.params[name], plain.bse[name]
    priors = {"*": stats.norm(0, 1e4), name: stats.norm(estimate - se / 2, se)}
    res = plain.model.fit(priors=priors, cov_type=cov_type)
    assert res.bse[name] == pytest.approx(se / 2**0.5, rel=0.01)
    if cov_type == "observed":
        assert res.params[name] == pytest.approx(estimate - se / 4, abs=0.01 * se)


def test_a_tight_or_bounded_prior_far_from_the_data(by_likelihood):
    priors = {"assoc1.value": stats.norm(0.5, 1e-4), "cause1.age": stats.uniform(-1, 1)}
    res = by_likelihood.model.fit(priors=priors | {"var(year)": stats.uniform(0.1, 1)})
    assert res.converged and res.params["assoc1.value"] == pytest.approx(0.5, abs=1e-4)
    assert -0.01 < res.params["cause1.age"] < 0 and 0.1 < res.params["var(year)"] < 0.11


@pytest.mark.parametrize("options", [{}, {"association": "value", "baseline": "weibull"}])
def test_units_do_not_matter(pbc, options):
    long, surv = pbc
    other = (
        long.assign(logbili=50 * long.logbili + 7, year=365 * long.year),
        surv.assign(years=365 * surv.years, age=surv.age / 100 + 3),
    )
    ours, theirs = (of_pbc(tables, **options).fit(priors="default") for tables in (pbc, other))
    same = [
        name for name in ours.params.index if not name.endswith(("long.Intercept", "log_scale"))
    ]
    assert_allclose(ours.tvalues[same], theirs.tvalues[same], atol=0.003)


def test_the_remedy_for_separation(pbc):
    long, surv = pbc
    model = of_pbc(
        (long, surv.assign(spared=(surv.death == 0) & (surv.id % 9 == 0))), hazard="spared"
    )
    with pytest.warns(jm.ConvergenceWarning, match=r'infinite.*fit\(priors="default"\)'):
        model.fit()
    with pytest.warns(
        jm.JointModelWarning, match="say little about 'cause1.spared.*default prior"
    ) as said:
        res = model.fit(priors="default")
    assert len(said) == 1 and res.converged and res.bse.notna().all()
    assert -10 < res.params.filter(like="spared").item() < -2


def test_the_remedy_for_a_singular_covariance():
    params = {"var(Intercept)": 1, "var(t)": 0.04, "cov(Intercept,t)": 0.2}
    long, surv = sim = jm.simulate(150, params=params, association="value", causes=1, seed=1)
    model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
    with pytest.warns(jm.ConvergenceWarning, match=r'±1.*fit\(priors="default"\)'):
        model.fit()
    covariance = model.fit(priors="default").cov_re.to_numpy()
    assert 0.5 < covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) < 0.99


def test_a_mode_is_saved_resampled_and_kept_from_likelihood_tests(by_likelihood, tmp_path):
    res = by_likelihood.model.fit(priors={"assoc1.value": stats.norm(1, 0.01)})
    res.save(tmp_path / "mode.jm")
    pd.testing.assert_series_equal(jm.load(tmp_path / "mode.jm").priors, res.priors)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of so few refits
        assert res.with_cov("bootstrap", n_boot=3, seed=1).bse["assoc1.value"] < 0.01
    with pytest.raises(jm.JointModelError, match="needs maxima of the likelihood"):
        res.lr_test(by_likelihood)
    with pytest.warns(jm.JointModelWarning, match="model 2 has priors"):
        jm.compare(by_likelihood, res)


def test_on_dask_there_is_a_mode_and_no_sampling():
    model, sim = simulated("weibull")
    tables = {"data": dd.from_pandas(sim[0], 2), "surv_data": dd.from_pandas(sim[1], 2)}
    split = jm.JointModel.from_formula(**sim.formulas, **tables)
    res, wanted = (each.fit(priors="default", cov_type="opg") for each in (split, model))
    assert_allclose((res.params - wanted.params) / wanted.bse, 0, atol=0.02)
    with pytest.raises(jm.JointModelError, match="not available for Dask.*fit"):
        split.sample()


def test_a_mode_at_a_corner_has_no_standard_error_but_can_be_sampled(pbc):
    model = of_pbc(pbc, hazard="age + trt", random="~ 1 | id", association=None)
    priors = {"cause1.trt": stats.laplace(0, 0.02)}
    with pytest.warns(jm.JointModelWarning, match="'cause1.trt' is at a corner.*sample"):
        res = model.fit(priors=priors)
    assert res.converged and abs(res.params["cause1.trt"]) < 2e-4
    assert res.bse.isna().tolist() == [name == "cause1.trt" for name in res.params.index]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        posterior = model.sample(500, tune=60, chains=1, priors=priors, seed=1)
    assert posterior.bse["cause1.trt"] == pytest.approx(0.02 * 2**0.5, rel=0.25)
