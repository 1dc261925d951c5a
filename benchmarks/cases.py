"""The data sets and models that are measured."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmstats.datasets import load_pbc
from jmstats.simulation import simulate

ROOT = Path(__file__).resolve().parents[1]
SEED = 1
# Options of `simulate` for each model whose growth is measured.
DESIGNS: dict[str, dict[str, Any]] = {
    "paper": {},
    "variance": {"variance_model": True},
    "value": {"association": "value"},
    "markers": {"markers": 2},
}
FASTJM_DESIGNS = tuple(DESIGNS)  # whose errors are those that FastJM gives
# Baselines, transformations and event data that FastJM lacks. Their coverage is measured too.
_LATE = {"max_entry": 5, "truncation": "population"}
# With the marker near 0, the baseline is no extrapolation whose error would hide its own.
_VALUE = {"association": "value", "params": {"long.Intercept": 0}}
EVENT_DESIGNS: dict[str, dict[str, Any]] = {
    "weibull": {"baseline": "weibull", "causes": 1, **_VALUE},
    "piecewise": {"baseline": "piecewise", "causes": 1},
    "spline": {"baseline": "spline", "knots": 2, "causes": 1, **_VALUE},
    "competing-weibull": {"baseline": "weibull"},
    "odds": {"transformation": 1, **_VALUE},
    "odds-weibull": {"transformation": 1, "baseline": "weibull"},
    "interval": {"interval_censored": True, "baseline": "weibull", **_VALUE},
    "truncated-weibull": {"baseline": "weibull", "causes": 1, **_LATE, **_VALUE},
    "truncated": {"causes": 1, **_LATE},
    "recurrent": {"recurrent": 1},
}
# About five visits a subject, since a yes or a no says little about a slope.
_OFTEN = {"association": "value", "visit_spacing": 0.5}
_CENTRED = {**_OFTEN, **_VALUE}
FAMILY_DESIGNS: dict[str, dict[str, Any]] = {
    "binary": {"family": "binomial", **_OFTEN},
    "probit": {"family": "binomial(link='probit')", **_OFTEN},
    "trials": {"family": "binomial", "trials": 8, **_OFTEN},
    "poisson": {"family": "poisson", **_OFTEN},
    "negative-binomial": {"family": "negative-binomial", **_OFTEN},
    "ordinal": {"family": "ordinal", **_OFTEN},
    "student": {"family": "student", **_CENTRED},
    "gamma": {"family": "gamma", **_OFTEN},
    "beta": {"family": "beta", **_OFTEN},
    "censored": {"detection_limits": (-0.5, None), **_CENTRED},
}
_NEAR_ZERO = {"params": {"long.Intercept": 0}, "visit_spacing": 0.5}
ASSOCIATION_DESIGNS: dict[str, dict[str, Any]] = {
    "lag-cumulative": {"association": "value(lag=1) + cumulative", **_NEAR_ZERO},
    "window-dose": {"association": "area(window=2)", "dose": True, **_NEAR_ZERO},
    "products": {"association": "value + value:x2 + value:t", "causes": 1, **_NEAR_ZERO},
    "probability": {
        "association": "value(scale='response')",
        "family": "binomial",
        "causes": 1,
        "visit_spacing": 0.5,
    },
    "tt": {"tt": "x2:log1p(t)"},
}
DESIGNS |= EVENT_DESIGNS | FAMILY_DESIGNS | ASSOCIATION_DESIGNS


@dataclass(frozen=True)
class Case:
    """Two tables, and the keyword arguments of `from_formula` that fit them."""

    long: pd.DataFrame
    surv: pd.DataFrame
    formulas: dict[str, Any]
    cov_type: str = "opg"  # as FastJM

    def with_association(self, association: str) -> Case:
        return replace(self, formulas={**self.formulas, "association": association})


def simulated(n: int, **design: Any) -> Case:
    long, surv = sim = simulate(n, seed=SEED, **design)
    return Case(long, surv, sim.formulas)


def pbc(association: str, **options: Any) -> Case:
    """Log bilirubin and death, with a hazard that follows the trajectory."""
    long, surv = load_pbc()
    formulas = {
        "long_formula": "logbili ~ year * trt",
        "surv_formula": "Surv(years, death) ~ age",
        "random": "~ year | id",
        "time": "year",
        "association": association,
        **options,
    }
    return Case(
        long[["id", "year", "logbili", "trt"]], surv[["id", "years", "death", "age"]], formulas
    )


def pbc_binary() -> Case:
    """An enlarged liver and death, with a hazard that follows the log odds."""
    long = load_pbc()[0][["id", "year", "hepato"]].dropna()
    case = pbc("value", long_formula="hepato ~ year", family="binomial")
    return replace(case, long=long, cov_type="observed")


def pbc_five() -> Case:
    """Two normal and three binary markers, with 10 random effects."""
    long, surv = load_pbc()
    normal, binary = long[["logbili", "albumin"]], ["hepato", "spiders", "ascites"]
    standard = (normal - normal.mean()) / normal.std()
    formulas = {
        "long_formula": [f"{marker} ~ t" for marker in (*normal, *binary)],
        "surv_formula": "Surv(exit, death) ~ age",
        "random": "~ t | id",
        "time": "t",
        "association": "value",
        "family": ["gaussian"] * 2 + ["binomial"] * 3,
        "baseline": "piecewise",
        "knots": [0.4, 0.8, 1.2, 1.8],
    }
    long = long[["id", *binary]].assign(t=long["year"] / 5, **standard)
    surv = surv[["id", "death"]].assign(exit=surv["years"] / 5, age=(surv["age"] - 50) / 10)
    return Case(long, surv, formulas, "observed")


def fastjm_markers(folder: Path) -> Case:
    """FastJM's own example for `mvjmcs`."""
    formulas = {
        "long_formula": ["Y1 ~ X11 + X12 + time", "Y2 ~ X11 + X12 + time"],
        "surv_formula": "Surv(survtime, cmprsk) ~ X21 + X22",
        "random": ["~ time | ID", "~ 1 | ID"],
    }
    return Case(pd.read_csv(folder / "mvydata.csv"), pd.read_csv(folder / "mvcdata.csv"), formulas)


def fastjm_variance(folder: Path) -> Case:
    """FastJM's own example for `JMMLSM`."""
    formulas = {
        "long_formula": "Y ~ Z1 + Z2 + Z3 + time",
        "surv_formula": "Surv(survtime, cmprsk) ~ var1 + var2 + var3",
        "random": "~ 1 | ID",
        "variance_formula": "~ Z1 + Z2 + Z3 + time",
    }
    return Case(pd.read_csv(folder / "ydatah.csv"), pd.read_csv(folder / "cdatah.csv"), formulas)


def biobank(n: int) -> Case:
    """Blood pressure and two uncommon events, with the model of the paper's eq. 28 and 29.

    The formulas and sizes are the paper's. The values and the yearly visits are made up.
    """
    params = {
        "long.Intercept": 132,
        "long.t": 0.5,
        "long.x2": 5,
        "sigma2": 150,
        "var(Intercept)": 200,
        "var(t)": 1,
        "cov(Intercept,t)": -4,
        "cause1.x1": 0.6,
        "cause1.x2": 0.5,
        "assoc1.Intercept": 0.02,
        "assoc1.t": 0.1,
        "cause2.x1": 0.15,
        "cause2.x2": 0.6,
        "assoc2.Intercept": 0.015,
        "assoc2.t": 0.1,
    }
    long, surv = simulate(
        n, params=params, baseline=[0.001, 0.004], follow_up=10, censor_mean=40, seed=SEED
    )
    surv = surv.assign(
        bmi=27 + 4.5 * (surv["x1"] - 2),
        male=surv["x2"],
        nonwhite=np.random.default_rng([SEED, 1]).binomial(1, 0.05, n),
    ).drop(columns=["x1", "x2"])
    long = long[["id", "t", "y"]].merge(surv.drop(columns=["time", "status"]), on="id")
    formulas = {
        "long_formula": "y ~ t + bmi + male + nonwhite",
        "surv_formula": "Surv(time, status) ~ bmi + male + nonwhite",
        "random": "~ t | id",
    }
    return Case(long, surv, formulas)
