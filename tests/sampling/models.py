"""Small models that between them have every kind of parameter, and of row."""

from functools import cache

import numpy as np

import jmstats as jm

ONE = {"random_effects": 1, "causes": 1}
DESIGNS = {
    "the paper's": {},
    "no association": {"association": None, "causes": 1},
    "uncorrelated": {"uncorrelated": True, "association": "value", "causes": 1},
    "markers": {"markers": 2, "random_effects": 1},
    "variance": {"variance_model": True, "visit_spacing": 0.5, **ONE},
    "weibull": {"baseline": "weibull", "association": "value", "causes": 1},
    "spline": {"baseline": "spline", "knots": 1, "strata": 2, **ONE},
    "products": {"association": "value + value:x2", "tt": "x1:log1p(t)", **ONE},
    "odds": {"transformation": 1, **ONE},
    "interval": {"interval_censored": True, "baseline": "piecewise", **ONE},
    "population": {"max_entry": 2, "truncation": "population", "time_varying": True, **ONE},
    "recurrent": {"recurrent": 1, "random_effects": 1},
    "binary": {"family": "binomial", "association": "value(scale='response')", **ONE},
    "counts": {"family": "negative-binomial", **ONE},
    "grades": {"family": "ordinal", **ONE},
    "student": {"family": "student", **ONE},
    "beta": {"family": "beta", **ONE},
    "censored": {"family": "gamma", "detection_limits": (0.5, None), **ONE},
    "points": {"markers": 4, "association": "value", "causes": 1},
}


@cache
def simulated(design, n=120):
    long, surv = sim = jm.simulate(n, seed=5, **DESIGNS[design])
    return jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv), sim


def of_pbc(pbc, marker="logbili ~ year", hazard="age", random="~ year | id", **options):
    survival = f"Surv(years, death) ~ {hazard}"
    return jm.JointModel.from_formula(marker, survival, random, *pbc, time="year", **options)


def differences(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.array([function(point + step) - function(point - step) for step in steps]) / 2e-6
