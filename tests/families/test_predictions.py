"""Each family's predictions, against sums over a dense grid of the random effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jmstats as jm
from tests.families.laws import FAMILIES, TRIALS, fit, fitted, log_density
from tests.prediction.brute_force import Subject

LANDMARK, TIMES = 1.5, np.array([2.0, 4.0])
each_family = pytest.mark.parametrize("name", FAMILIES)


class Patient(Subject):
    def __init__(self, name, visits, rows, landmark=LANDMARK, points=None):
        self.name = name
        super().__init__(fitted(name)[0], visits, rows, landmark, points)

    def law(self, t):
        return FAMILIES[self.name][1](self.trajectory("y", t), self.res.params)

    def log_densities(self, marker, t):
        with np.errstate(all="ignore"):
            return log_density(self.name, self.law(t), self.visits[["y"]].to_numpy())

    def means(self, t):
        return self.law(t).mean() @ self.weight / (TRIALS if self.name == "trials" else 1)


def patients(name, count=2):
    long, surv = fitted(name)[1]
    return [(long[long.id == i], surv[surv.id == i]) for i in surv.id[surv.time > 2][:count]]


@each_family
def test_effects_risks_and_means(name):
    res = fitted(name)[0]
    for tables in patients(name):
        direct, asked = Patient(name, *tables), {"landmark": LANDMARK, "times": TIMES}
        effects = res.predict_random_effects(*tables, landmark=LANDMARK)
        assert_allclose(effects.iloc[0], direct.mean, atol=2e-4)
        risk = res.predict_risk(*tables, **asked)
        assert_allclose(risk[["survival", "cif1"]], direct.risks(TIMES), atol=2e-4)
        marker = res.predict_marker(*tables, **asked)
        assert_allclose(marker["mean"], direct.means(TIMES), rtol=1e-3)
        assert marker["mean"].between(marker.mean_lower, marker.mean_upper).all()
        linear = res.predict_marker(*tables, **asked, scale="link")
        assert_allclose(linear["mean"], direct.trajectory("y", TIMES) @ direct.weight, atol=1e-3)


@each_family
def test_the_population_is_the_mean_over_subjects(name):
    res, (visits, rows) = fitted(name)[0], patients(name)[0]
    direct = Patient(name, visits, rows, landmark=-1, points=101)
    found = res.predict_marker(visits, times=TIMES, level="population")
    assert_allclose(found["mean"], direct.means(TIMES), rtol=1e-3)


def test_each_grade_has_its_probability():
    res, tables = fitted("ordinal")[0], patients("ordinal")[0]
    direct = Patient("ordinal", *tables)
    found = res.predict_marker(*tables, landmark=LANDMARK, times=TIMES)
    for grade in range(1, 5):
        wanted = np.exp(direct.law(TIMES).logpmf(grade)) @ direct.weight
        assert_allclose(found[f"prob.{grade}"], wanted, atol=1e-4)


@pytest.mark.parametrize("name", ["poisson", "student", "gamma", "beta"])
def test_the_limits_of_a_new_measurement_hold_about_their_share(name):
    res, tables = fitted(name)[0], patients(name)[0]
    direct, found = Patient(name, *tables), res.predict_marker(*tables, landmark=LANDMARK, times=2)
    law = direct.law(TIMES[:1])
    below, inside = law.cdf(found.obs_lower[0] - 1e-9), law.cdf(found.obs_upper[0])
    assert 0.94 < ((inside - below) @ direct.weight)[0] < 0.995


def test_two_values_far_apart_give_two_modes_and_both_count():
    res, (visits, rows) = fitted("student")[0], patients("student")[0]
    visits = pd.concat([visits.iloc[[0]]] * 4).assign(t=[0, 0.1, 0.2, 0.3], y=[-2, 5, -2.1, 5.1])
    direct = Patient("student", visits, rows, 0.5, points=201)
    effects = res.predict_random_effects(visits, rows, landmark=0.5)
    assert_allclose(effects.iloc[0], direct.mean, atol=1e-3)
    risk = res.predict_risk(visits, rows, landmark=0.5, times=TIMES)
    assert_allclose(risk[["survival", "cif1"]], direct.risks(TIMES), atol=2e-4)


def test_an_offset_scales_the_predicted_count():
    sim = jm.simulate(150, family="poisson", random_effects=1, causes=1, seed=1)
    long, surv = sim
    plain = fit(sim)
    long["weeks"] = 4.0
    res = fit(sim, long_formula="y ~ t + x2 + offset(log(weeks))")
    assert res.llf == pytest.approx(plain.llf, abs=1e-4)
    later = long.head(1).assign(t=9.0, y=np.nan, weeks=8.0)
    visits = pd.concat([long[long.id == 1], later], ignore_index=True)
    ours, theirs = (each.predict_marker(visits, surv.head(1))["mean"] for each in (res, plain))
    assert_allclose(ours / theirs, visits.weeks / 4, rtol=1e-3)


def test_without_an_association_or_a_visit_a_subject_is_the_population():
    sim = jm.simulate(200, family="binomial", random_effects=1, association=None, seed=1)
    res, visits = fit(sim), sim[0].head(1).assign(y=np.nan)
    b, weights = np.polynomial.hermite_e.hermegauss(60)
    eta = res.params["long.Intercept"] + res.params["long.x2"] * visits.x2[0]
    wanted = special.expit(eta + res.cov_re.iloc[0, 0] ** 0.5 * b) @ weights / weights.sum()
    found = res.predict_marker(visits, sim[1].head(1), landmark=0, times=0)
    assert found["mean"][0] == pytest.approx(wanted, abs=1e-4)
