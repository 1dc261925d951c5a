import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jmstats as jm
from jmstats.errors import JointModelError
from jmstats.simulation import simulate

DESIGNS = {
    "paper": {},
    "apart": {"association": None, "random_effects": 1, "causes": 1},
    "three": {"causes": 3, "random_effects": 3},
    "markers": {"markers": 3},
    "variance": {"variance_model": True},
    "survival": {"max_entry": 4, "strata": 3, "time_varying": True},
    "value": {"association": ["value", "slope"], "max_entry": 2, "time_varying": True},
    "curved": {"association": ["slope", "deviation", "value"], "random_effects": 3, "markers": 2},
}


def curve(sim, rows, t, response, association="value"):
    """Evaluate a marker's true trajectory from nothing but the public names."""
    mean, prefix = ("long.", "") if response == "y" else (f"{response}.",) * 2
    effects = sim.random_effects.loc[rows["id"]].reset_index(drop=True)
    basis = {"Intercept": 1, "t": t, "I(t^2)": t**2, "x2": rows["x2"].to_numpy()}
    if association == "slope":
        basis = {"t": 1, "I(t^2)": 2 * t}
    total = np.zeros_like(t)
    for label, value in basis.items():
        total += np.asarray(effects.get(prefix + label, 0)) * value
        if association != "deviation":
            total += sim.params.get(mean + label, 0) * value
    return total


def hazard(sim, t, cause):
    surv = sim[1]
    log = np.zeros_like(t)
    for name, value in sim.params.items():
        block, _, label = name.partition(".")
        response, _, association = label.rpartition(".")
        if block == f"cause{cause}":
            log += value * surv[label].to_numpy()
        elif block == f"assoc{cause}" and label in sim.random_effects:
            log += value * sim.random_effects.loc[surv["id"], label].to_numpy()
        elif block == f"assoc{cause}":
            log += value * curve(sim, surv, t, response or "y", association)
    return np.asarray(sim.baseline[cause].loc[surv.get("stratum", 1)]) * np.exp(log)


def test_the_default_is_the_papers_design():
    long, surv = sim = simulate(50_000, seed=1)
    assert list(long) == ["id", "t", "y", "x2"]
    assert list(surv) == ["id", "time", "status", "x1", "x2"]
    assert list(sim.params.items()) == [
        *{"long.Intercept": 10, "long.t": 1, "long.x2": -1.5}.items(),
        *{"cause1.x1": 0.8, "cause1.x2": -1, "cause2.x1": 0.5, "cause2.x2": -1.5}.items(),
        *{"assoc1.Intercept": 1, "assoc1.t": 0.5, "assoc2.Intercept": 0.7}.items(),
        *{"assoc2.t": 0.25, "sigma2": 0.5, "var(Intercept)": 0.5, "var(t)": 0.25}.items(),
        ("cov(Intercept,t)", 0),
    ]
    assert sim.baseline.to_numpy().tolist() == [[0.05, 0.1]]
    assert (surv["status"] == 0).mean() == pytest.approx(0.35, abs=0.01)
    assert len(long) / len(surv) == pytest.approx(3, abs=0.05)
    assert stats.kstest(surv["x1"], stats.norm(2, 1).cdf).pvalue > 0.001
    assert stats.binomtest(surv["x2"].sum(), len(surv)).pvalue > 0.001


@pytest.mark.parametrize("name", DESIGNS)
def test_events_less_the_true_cumulative_hazard_are_martingales(name):
    _, surv = sim = simulate(20_000, seed=2, **DESIGNS[name])
    start, stop = np.asarray(surv.get("entry", 0)), surv["time"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(20)
    t = start + (stop - start) * (nodes[:, None] + 1) / 2
    effects = sim.random_effects.loc[surv["id"]].to_numpy().T
    covariates = surv.filter(regex="x|stratum").to_numpy().T
    for cause in sim.baseline:
        exposure = hazard(sim, t, cause) * weights[:, None] * (stop - start) / 2
        event = (surv["status"] == cause).to_numpy()
        weightings = [(x, x) for x in (1, *covariates, *effects)] + [(stop, t)]
        for at_event, over_time in weightings:
            score = np.sum(event * at_event) - np.sum(exposure * over_time)
            assert abs(score) < 4 * np.sqrt(np.sum(exposure * over_time**2))


@pytest.mark.parametrize("name", DESIGNS)
def test_errors_and_random_effects_have_the_stated_distributions(name):
    long, _ = sim = simulate(20_000, seed=3, **DESIGNS[name])
    true, t = sim.params, long["t"].to_numpy()
    for response in long.filter(like="y"):
        if "scale" in sim.random_effects:
            omega = sim.random_effects.loc[long["id"], "scale"].to_numpy()
            linear = true["scale.Intercept"] + true["scale.t"] * t + true["scale.x2"] * long["x2"]
            variance = np.exp(linear + omega)
        else:
            variance = true["sigma2" if response == "y" else f"sigma2.{response}"]
        errors = (long[response] - curve(sim, long, t, response)) / np.sqrt(variance)
        assert stats.kstest(errors, "norm").pvalue > 1e-4
    found = sim.random_effects.cov()
    for i, a in enumerate(found):
        for b in found.columns[i:]:
            expected = true[f"var({a})" if a == b else f"cov({a},{b})"]
            error = np.sqrt((true[f"var({a})"] * true[f"var({b})"] + expected**2) / 20_000)
            assert abs(found.loc[a, b] - expected) < 4 * error


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "curved"])
def test_the_formulas_recover_the_params_under_their_names(name):
    long, surv = sim = simulate(1500, seed=11, **DESIGNS[name])
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert list(res.params.index) == list(sim.params.index)
    assert ((res.params - sim.params).abs() < 4 * res.bse).all()


def test_heavy_tailed_errors_keep_their_variance():
    long, _ = sim = simulate(50_000, error_df=8, params={"sigma2": 2}, seed=4)
    errors = long["y"] - curve(sim, long, long["t"].to_numpy(), "y")
    assert stats.kstest(errors, stats.t(8, scale=np.sqrt(2 * 6 / 8)).cdf).pvalue > 0.001


def test_censoring_is_exponential_up_to_the_end_of_follow_up():
    _, surv = simulate(20_000, baseline=[1e-30, 1e-30], follow_up=3, censor_mean=2, seed=5)
    early = surv.loc[surv["time"] != 3, "time"]
    assert stats.binomtest(len(early), len(surv), -np.expm1(-1.5)).pvalue > 0.001
    assert stats.kstest(early, stats.truncexpon(1.5, scale=2).cdf).pvalue > 0.001


def test_visits_keep_their_schedule_from_entry_to_exit():
    long, surv = simulate(500, max_entry=60, visit_spacing=0.1, censor_mean=None, seed=6)
    visits, surv = long.groupby("id")["t"], surv.set_index("id")
    assert visits.first().equals(surv["entry"])
    assert (surv["time"] - visits.last()).between(0, 0.1).all()
    np.testing.assert_allclose(visits.diff().dropna(), 0.1)
    assert set(visits.size()[surv["status"] == 0]) == {51}


def test_selection_before_entry_thins_out_the_frail():
    params = {"cause1.x1": 0, "cause1.x2": 0}
    options = {"causes": 1, "random_effects": 1, "baseline": [0.3], "max_entry": 10, "seed": 7}
    sim = simulate(30_000, normal_among="population", params=params, **options)

    def density(b):
        cumulative = 3 * np.exp(b)
        return np.exp(-(b**2)) * -np.expm1(-cumulative) / cumulative

    mean = integrate.quad(lambda b: b * density(b), -8, 8)[0] / integrate.quad(density, -8, 8)[0]
    assert len(sim[1]) == 30_000
    assert stats.ttest_1samp(sim.random_effects["Intercept"], mean).pvalue > 0.001
    assert mean < -0.3


def test_start_stop_rows_join_up_and_end_in_the_only_event():
    _, surv = simulate(2000, time_varying=True, strata=2, seed=8)
    later = surv[surv["id"].duplicated()]
    earlier = surv.loc[later.index - 1]
    assert len(later) > 500
    assert (surv["entry"] < surv["time"]).all()
    assert surv["x3"].tolist() == surv["id"].duplicated().astype(int).tolist()
    assert (earlier["status"] == 0).all()
    np.testing.assert_array_equal(earlier[["time", "stratum"]], later[["entry", "stratum"]])


def test_a_changed_variance_keeps_the_default_correlation_and_may_be_zero():
    sim = simulate(5, markers=2, params={"var(y1.t)": 4, "var(y2.Intercept)": 0}, seed=0)
    assert sim.params["cov(y1.t,y2.t)"] == pytest.approx(0.3 * 2 * 0.5)
    np.testing.assert_allclose(sim.random_effects["y2.Intercept"], 0, atol=1e-7)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_seed_and_the_stated_truth_reproduce_the_draw(name):
    first = pickle.loads(pickle.dumps(simulate(50, seed=9, **DESIGNS[name])))
    again = simulate(50, params=first.params, baseline=first.baseline, seed=9, **DESIGNS[name])
    for one, other in zip(first, again, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert not first[0].equals(simulate(50, seed=10, **DESIGNS[name])[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"n": 10.5}, "n must be"),
        ({"causes": True}, "causes must be"),
        ({"random_effects": 4}, "1, 2 or 3"),
        ({"params": {"beta": 1}}, "long.Intercept"),
        ({"params": [1, 2]}, "must map names"),
        ({"params": {"long.t": np.nan}}, "finite"),
        ({"params": {"sigma2": 0}}, "positive"),
        ({"params": {"cov(Intercept,t)": 1}}, "covariance matrix"),
        ({"params": {"long.Intercept": 1e4}, "association": "value"}, "too large"),
        ({"baseline": [0.1]}, "each of the 2 causes"),
        ({"baseline": [0.1, -1]}, "positive rate"),
        ({"association": ["shared", "value"]}, "cannot be combined"),
        ({"association": []}, "association must be"),
        ({"variance_model": "yes"}, "True or False"),
        ({"error_df": 2}, "error_df"),
        ({"visit_spacing": 0}, "visit_spacing"),
        ({"follow_up": np.inf}, "follow_up"),
        ({"max_entry": -1}, "max_entry"),
        ({"normal_among": "all"}, "normal_among"),
        ({"normal_among": "population", "max_entry": 9, "baseline": [1e12, 1]}, "Almost nobody"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(JointModelError, match=message):
        simulate(**{"n": 10, "seed": 0, **options})
