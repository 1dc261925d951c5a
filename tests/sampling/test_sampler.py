"""The density that is sampled, and the draws against references and closed forms."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jmstats as jm
from jmstats.integration.rules import AdaptiveRule
from jmstats.sampling import accuracy
from jmstats.sampling.approximation import Approximation
from jmstats.sampling.coordinates import gamma_variates
from jmstats.sampling.hamiltonian import Hamiltonian
from jmstats.sampling.sampler import at_mode
from jmstats.sampling.target import Site
from tests.sampling.models import DESIGNS, differences, of_pbc, simulated
from tests.test_event_references import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::jmstats.errors.JointModelWarning")


def tuned_at_mode(design):
    optimum = simulated(design)[0].fit(priors="default", cov_type="opg", tol=0.02)._fit.optimum
    return at_mode(optimum)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_target_of_every_kind_of_model(design):
    sampler, rng = tuned_at_mode(design), np.random.default_rng(0)
    target, normal = sampler.target, sampler.approximation
    if design != "points":
        target = target.under(target.likelihood.with_rule(AdaptiveRule(1e-8)))
    standard, direction = rng.normal(size=(2, len(target.reference.point)))
    site = target.at(normal.position(standard / 2), with_subjects=True)

    up, down = (target.at(normal.position(standard / 2 + h * direction)) for h in (1e-5, -1e-5))
    slope = (up.log_density - down.log_density) / 2e-5
    assert slope == pytest.approx(
        normal.slopes(site.gradient) @ direction, abs=1 if design == "points" else 1e-3
    )
    assert target.at(site.position).log_density == site.log_density  # whatever came before
    assert_allclose(normal.standard(site.position), standard / 2, atol=1e-9)
    free = site.position[: len(target.response)]
    jacobian = differences(lambda x: target.free.to_working(x)[0], free)
    working, log_jacobian = target.free.to_working(free)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
    assert_allclose(target.free.from_working(working), free, atol=1e-12)
    if len(site.point) == target.likelihood.layout.size:
        assert site.subjects.llf.sum() == pytest.approx(target.evaluate(site.point).llf)
    moves = [replace(sampler, steps=6).move(site, rng, False) for _ in range(3)]
    assert max(move.acceptance for move in moves) > 0.5


def test_a_jump_s_score_is_its_normal_quantile():
    events, scores = (a.ravel() for a in np.meshgrid([1.0, 2.0, 70.0], [-7, -1, 0, 2, 7.0]))
    variates, log_slopes = gamma_variates(events, scores)
    assert_allclose(stats.gamma(events).logcdf(variates), stats.norm.logcdf(scores), rtol=1e-3)
    change = np.log(gamma_variates(events, scores + 1e-6)[0] / variates) / 1e-6
    assert_allclose(np.exp(log_slopes), change, rtol=1e-4)


def test_the_steps_are_exact_with_a_poor_approximation_and_a_wrong_gradient():
    def at(x, with_subjects=False):  # the logs of Gamma(2) and Gamma(5)
        return Site(x, [2, 5] @ x - np.exp(x).sum(), 0.8 * ([2, 5] - np.exp(x)) + 0.1, x)

    normal = Approximation(np.array([1.0, 1.0]), np.array([[0.6, 0], [0.2, 0.7]]), np.zeros((0, 0)))
    sampler, rng = Hamiltonian(SimpleNamespace(at=at), normal, 2.5), np.random.default_rng(1)
    sites = [at(np.zeros(2))]
    for _ in range(8000):
        sites.append(sampler.move(sites[-1], rng, False).site)
    draws = np.exp([site.position for site in sites[::8]])
    assert (
        min(stats.kstest(own, "gamma", [d]).pvalue for own, d in zip(draws.T, (2, 5), strict=True))
        > 0.01
    )


def test_tuning_finds_a_normal_law_from_draws_that_have_not_mixed():
    rng, covariance = np.random.default_rng(0), np.array([[4.0, 1.0], [1.0, 0.5]])
    positions = 3 * rng.normal(size=(20_000, 2)) + 5
    gradients = ([1, 2] - positions) @ np.linalg.inv(covariance)
    found = Approximation(np.zeros(2), np.eye(2), np.zeros((0, 0))).fitted_to(positions, gradients)
    assert_allclose(found.root @ found.root.T, covariance, rtol=0.01)
    assert_allclose(found.mean, [1, 2], atol=0.02)


def test_too_few_nodes_are_noticed_and_mended():
    sampler, rng = tuned_at_mode("grades"), np.random.default_rng(0)
    coarse = sampler.target.under(sampler.target.likelihood.with_rule(AdaptiveRule(0.5, least=1)))
    standard = 3 * rng.normal(size=(8, len(coarse.reference.point)))
    points = [coarse.at(sampler.approximation.position(own)).point for own in standard]
    exact = [coarse.likelihood.with_rule(AdaptiveRule(1e-9)).evaluate(x).llf for x in points]
    before, after = (
        np.std(np.subtract([target.evaluate(x).llf for x in points], exact))
        for target in (coarse, accuracy.accurate(coarse, None, points))
    )
    assert after < 0.06 < before


def test_the_weibull_reference(pbc):
    references = json.loads((FIXTURES / "pbc_event_references.json").read_text())
    exact = references["pbc_weibull"]["exact"]
    posterior = of_pbc(pbc, association="value", baseline="weibull").sample(
        500, tune=50, seed=1, n_jobs=1
    )
    params, bse = pd.Series(exact["params"]), pd.Series(exact["bse_observed"])
    assert_allclose((posterior.params[params.index] - params) / bse, 0, atol=0.5)
    assert_allclose(posterior.bse[bse.index], bse, rtol=0.15)
    assert posterior.converged and posterior.summary_frame().r_hat.max() < 1.01


def test_an_unspecified_baseline_gives_the_posterior_of_cox_s_partial_likelihood(pbc):
    long, surv = (table[table.id <= 25] for table in pbc)
    surv, law = (
        surv.assign(years=np.ceil(surv.years), male=1.0 * (surv.sex == "m")),
        stats.norm(0, 2),
    )
    model = of_pbc((long, surv), hazard="male", random="~ 1 | id", association=None)
    posterior = model.sample(1000, chains=2, priors={"cause1.male": law}, seed=1, n_jobs=1)

    grid, died = np.linspace(-7, 5, 2000), surv[surv.death == 1]
    sums = np.exp(np.outer(grid, surv.male)) @ np.greater_equal.outer(
        surv.years.values, died.years.values
    )
    weights = special.softmax(law.logpdf(grid) + grid * died.male.sum() - np.log(sums).sum(axis=1))
    draws = posterior.draws["cause1.male"][::4]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, weights.cumsum())).pvalue > 0.01
    # Given the coefficient, each jump is gamma about Breslow's.
    wanted = weights @ (1 / sums)[:, died.years <= 5].sum(axis=1)
    found = posterior.predict_baseline([5])
    assert found.cumulative.item() == pytest.approx(wanted, abs=0.2 * found.bse.item())


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_in_threads_or_processes():
    model = simulated("weibull")[0]
    one, two = (model.sample(8, tune=10, chains=3, seed=1, n_jobs=count) for count in (1, 2))
    assert_array_equal(one.draws, two.draws)
    assert not np.isin(model.sample(8, tune=10, chains=1, seed=2).draws, one.draws).any()
    model = simulated("markers", 60_000)[0]
    one, two = (model.sample(4, tune=0, chains=1, seed=1, n_jobs=count) for count in (1, 2))
    assert_array_equal(one.draws, two.draws)


@pytest.mark.parametrize("moves", [15, 100])
def test_an_interrupt_keeps_the_draws_so_far(moves, monkeypatch, capsys):
    model, options = (
        simulated("no association")[0],
        {"tune": 10, "chains": 2, "seed": 1, "n_jobs": 1},
    )
    whole, move, left = model.sample(60, **options), Hamiltonian.move, iter(range(moves))

    def interrupted(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return move(*arguments)

    monkeypatch.setattr(Hamiltonian, "move", interrupted)
    monkeypatch.setattr("jmstats.sampling.chains._SECONDS_AT_ONCE", (0, 0))
    if moves < 20:
        with pytest.raises(KeyboardInterrupt):
            model.sample(60, **options)
        return
    with pytest.warns(jm.ConvergenceWarning, match="interrupted after 40 of the 60"):
        part = model.sample(60, progress=True, **options)
    pd.testing.assert_frame_equal(part.draws, whole.draws.query("draw < 40"))
    assert "100/140" in capsys.readouterr().err
    assert np.isfinite(part.loo().elpd_loo)


@pytest.mark.slow
def test_bounds_are_kept_and_the_ridge_shrinks():
    model, options = simulated("markers")[0], {"tune": 40, "chains": 1, "seed": 1}
    plain = model.sample(150, **options)
    bound = plain.params["cause1.x1"]
    priors = {"assoc*": "ridge", "cause1.x1": stats.halfnorm(bound, 5)}
    shrunk = model.sample(150, priors=priors, **options)
    assert shrunk.draws["cause1.x1"].min() > bound
    assert (shrunk.draws.filter(like="assoc") ** 2).sum().sum() < 0.9 * (
        plain.draws.filter(like="assoc") ** 2
    ).sum().sum()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"draws": 0}, "draws must be a whole number of at least 4"),
        ({"tune": -1}, "tune must be"),
        ({"chains": 2.5}, "chains must be"),
        ({"draws": 10**9}, "draws, tune and chains ask for"),
        ({"seed": "one"}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"priors": {"x": stats.norm()}}, "matches no parameter"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jm.JointModelError, match=message):
        simulated("weibull")[0].sample(**options)
