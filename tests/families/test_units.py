"""Each family's formulas, against SciPy's distributions and their own differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jmstats.submodels import families
from tests.families.laws import FAMILIES, LOWER, TRIALS, UPPER, fitted, log_density

each_family = pytest.mark.parametrize("name", FAMILIES)


class Unit:
    """A fit's family at n random values of η, with a measurement drawn at each."""

    def __init__(self, name, n=200):
        res, rng = fitted(name)[0], np.random.default_rng(1)
        self.family = family = res._fit.optimum.layout.families[0]
        own = res.params[[parameter.name for parameter in family.parameters("")]].to_numpy()
        self.own = own if name == "ordinal" else np.log(own)
        known = [TRIALS] if name == "trials" else [LOWER, UPPER] if "censored" in name else None
        self.known = known and np.outer(known, np.ones(n))
        self.eta, self.extra = rng.normal(0.5, 1.5, n), family.extra(self.own, self.known)
        self.y = family.draw(self.eta, self.extra, rng)
        self.scale = TRIALS if name == "trials" else 1  # its response is the share
        self.recorded = np.round(self.y * TRIALS) if name == "trials" else self.y
        self.law = FAMILIES[name][1](self.eta, res.params)

    def log_density(self, eta=0.0, own=0.0):
        extra = self.family.extra(self.own + own, self.known)
        return next(self.family.terms(self.y, self.eta + eta, extra))


def test_every_family_of_the_table_is_tested_here():
    tested = {fitted(name)[0]._fit.optimum.layout.structure.markers[0].family for name in FAMILIES}
    assert tested == set(families.FAMILIES)


@each_family
def test_the_density_with_its_constants_and_the_mean(name):
    unit = Unit(name)
    assert_allclose(unit.log_density(), log_density(name, unit.law, unit.recorded), atol=1e-9)
    assert_allclose(unit.scale * unit.family.mean(unit.eta, unit.extra), unit.law.mean())


@each_family
def test_the_derivatives(name):
    unit, h = Unit(name), 1e-5
    _, slope, *by_extra = unit.family.terms(unit.y, unit.eta, unit.extra)
    assert_allclose(slope, (unit.log_density(h) - unit.log_density(-h)) / (2 * h), atol=1e-6)
    rows = type("Rows", (), {"response": unit.y})
    scores = unit.family.own_scores(rows, np.array(by_extra))
    for step, score in zip(h * np.eye(len(unit.own)), scores, strict=True):
        change = unit.log_density(own=step) - unit.log_density(own=-step)
        assert_allclose(score, change / (2 * h), atol=1e-6)


@each_family
def test_the_tails_and_the_draws(name):
    unit = Unit(name, 20_000)
    at = unit.y, unit.eta, unit.extra
    below, above, atom = (*(unit.family.tail(*at, up) for up in (0, 1)), unit.family.atom(*at))
    assert_allclose(below + atom + above, 1)
    inside = unit.recorded < UPPER if "censored" in name else slice(None)
    assert_allclose((1 - above)[inside], unit.law.cdf(unit.recorded)[inside], atol=1e-12)
    uniform = below + atom * np.random.default_rng(2).uniform(size=len(atom))
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


@each_family
def test_a_far_node_gives_no_nan(name):
    unit = Unit(name)
    for eta in (-250.0, -40.0, 40.0, 250.0):
        with np.errstate(all="ignore"):
            terms = list(unit.family.terms(unit.y, eta + 0 * unit.eta, unit.extra))
        assert not np.isnan(terms).any()
