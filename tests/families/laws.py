"""A small fit of each family, and its measurements' law as SciPy has it."""

from functools import cache

import numpy as np
from scipy import special, stats

import jmstats as jm

TRIALS, LOWER, UPPER = 6, 0.4, 5.0


class Graded:
    """The cumulative logit on the grades 1 to 4, in the manner of a frozen distribution."""

    def __init__(self, eta, params):
        self.eta, self.cuts = eta, np.r_[-np.inf, params.filter(like="cut"), np.inf]

    def cdf(self, y):
        return special.expit(self.cuts[np.asarray(y, int)] - self.eta)

    def logpmf(self, y):
        return np.log(np.maximum(self.cdf(y) - self.cdf(y - 1), 1e-300))

    def mean(self):
        return sum(grade * np.exp(self.logpmf(grade)) for grade in range(1, 5))


def _student(eta, p):
    return stats.t(p["df"], eta, p["sigma2"] ** 0.5)


def _gamma(eta, p):
    return stats.gamma(p["shape"], scale=np.exp(eta) / p["shape"])


_CENTRED = {"params": {"long.Intercept": 1.5}}
_LIMITS = {"detection_limits": (LOWER, UPPER)}
# Options of `simulate`, and the law at η and a fit's params.
FAMILIES = {
    "logit": ({"family": "binomial"}, lambda eta, p: stats.bernoulli(special.expit(eta))),
    "probit": (
        {"family": "binomial(link='probit')"},
        lambda eta, p: stats.bernoulli(special.ndtr(np.clip(eta, -8, 8))),
    ),
    "trials": (
        {"family": "binomial", "trials": TRIALS},
        lambda eta, p: stats.binom(TRIALS, special.expit(eta)),
    ),
    "poisson": ({"family": "poisson"}, lambda eta, p: stats.poisson(np.exp(eta))),
    "negative binomial": (
        {"family": "negative-binomial"},
        lambda eta, p: stats.nbinom(p["theta"], 1 / (1 + np.exp(eta) / p["theta"])),
    ),
    "ordinal": ({"family": "ordinal"}, Graded),
    "student": ({"family": "student", **_CENTRED}, _student),
    "gamma": ({"family": "gamma"}, _gamma),
    "beta": (
        {"family": "beta"},
        lambda eta, p: stats.beta(*(p["precision"] * special.expit(side) for side in (eta, -eta))),
    ),
    "censored": (_CENTRED | _LIMITS, lambda eta, p: stats.norm(eta, p["sigma2"] ** 0.5)),
    "censored student": ({"family": "student", **_CENTRED, **_LIMITS}, _student),
    "censored gamma": ({"family": "gamma", **_LIMITS}, _gamma),
}


def log_density(name, law, y):
    if hasattr(law, "logpmf"):
        return law.logpmf(y)
    if not name.startswith("censored"):
        return law.logpdf(y)
    tails = [law.logcdf(LOWER), law.logsf(UPPER)]
    return np.select([y <= LOWER, y >= UPPER], tails, law.logpdf(y))


def fit(sim, **changes):
    return jm.JointModel.from_formula(**sim.formulas | changes, data=sim[0], surv_data=sim[1]).fit()


@cache
def fitted(name):
    """The fit under the value link, and the cohort."""
    design = {"association": "value", "visit_spacing": 0.5, "causes": 1, "baseline": [0.15]}
    sim = jm.simulate(250, seed=4, **design, **FAMILIES[name][0])
    return fit(sim), sim
