"""Small fits of each model of the events, made once for the tests that only read them."""

from functools import cache

import numpy as np
import pandas as pd

import jmstats as jm


@cache
def tables():
    """The PBC data, with late entries, intervals, and invented recurrences."""
    long, surv = jm.datasets.load_pbc()
    last_visit = surv.id.map(long.groupby("id").year.max())
    surv = surv.assign(
        entry=np.where(surv.id % 2, 0.02, 0.3 * surv.years),
        left=last_visit.where(surv.death == 1, surv.years),
        right=surv.years.where(surv.death == 1),
    )
    rng, rows = np.random.default_rng(1), []
    for row in surv.itertuples():
        count = rng.poisson(0.2 * row.years * np.exp(0.8 * rng.normal()))
        stops = [*np.sort(rng.uniform(0, row.years, count)), row.years]
        events = ["flare"] * count + ["death" if row.death else "none"]
        spans = zip([0, *stops], stops, events, strict=False)
        rows += [(row.id, row.age, *span) for span in spans]
    return long, surv, pd.DataFrame(rows, columns=["id", "age", "start", "stop", "event"])


DEATH, LATE = "Surv(years, death) ~ age", "Surv(entry, years, death) ~ age"
RECURRENT = {
    "surv_formula": "Surv(start, stop, event) ~ age",
    "recurrent": "flare",
    "censor": "none",
}
MODELS = {
    "weibull": {"surv_formula": DEATH + " + strata(sex)", "baseline": "weibull"},
    "piecewise": {"baseline": "piecewise", "knots": [2, 5.5], "association": "value"},
    "mixed": {
        "surv_formula": "Surv(years, status) ~ age",
        "baseline": ["unspecified", "spline"],
        "knots": [None, [4]],
    },
    "odds": {"transformation": 1},
    "interval": {
        "surv_formula": "Surv(left, right, type='interval2') ~ age",
        "baseline": "weibull",
        "transformation": 0.5,
    },
    "population": {"surv_formula": LATE, "truncation": "population"},
    "recurrent": RECURRENT | {"baseline": ["weibull", "unspecified"]},
}


def model(**options):
    long, surv, recurrences = tables()
    usual = {
        "long_formula": "log(bili) ~ year",
        "surv_formula": DEATH,
        "random": "~ 1 | id",
        "time": "year",
        "data": long,
        "surv_data": recurrences if "recurrent" in options else surv,
    }
    return jm.JointModel.from_formula(**usual | options)


@cache
def fitted(name):
    return model(**MODELS[name]).fit()
