"""Split tables into Dask frames, and compare a fit to them with the fit in memory."""

import warnings

import dask.dataframe as dd
import numpy as np
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.distributed.survey import Surveyor, learning_scope
from jmstats.distributed.tasks import gather, given, keep
from jmstats.formula import Design, Scope
from jmstats.formula.terms import expand


def split(table, partitions=3, seed=0):
    """Shuffle the rows, unless `seed` is None."""
    if table is None:
        return None
    table = table if seed is None else table.sample(frac=1, random_state=seed)
    return dd.from_pandas(table, npartitions=partitions, sort=False)


def tied_cohort(n=500, **design):
    """Times are rounded up to halves, so that one run of ties is about as long as a part."""
    long, surv = sim = jm.simulate(n, seed=3, **design)
    return long, surv.assign(time=np.ceil(2 * surv.time) / 2), sim.formulas


def build(long, surv, formulas):
    return jm.JointModel.from_formula(**formulas, data=long, surv_data=surv)


def said_by(function, *arguments):
    """The result of a call, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, [str(w.message) for w in caught if w.category.__module__ == "jmstats.errors"]


def surveyed(rhs, frames, context=None):
    """Fit a right side to some partitions, as the markers' formulas are."""
    columns = tuple(frames[0].columns)
    surveyor = Surveyor(tuple(expand(rhs).variables), columns, "subject", Scope(context))
    partitions = given(frame.assign(subject=0) for frame in frames)
    witnesses, _ = gather(surveyor.survey(partitions))[0]
    scope, table = learning_scope(surveyor, witnesses, *keep(*surveyor.observed(partitions)))
    return Design.fit(rhs, table.frame, scope)[0]


def assert_same_fit(res, wanted):
    assert res.converged and list(res.params.index) == list(wanted.params.index)
    assert (abs(res.params - wanted.params) / wanted.bse).max() < 0.002
    assert_allclose(res.bse, wanted.bse, rtol=1e-3)
    assert_allclose(res.llf, wanted.llf, atol=1e-3, rtol=0)
    assert (res.nobs, res.n_subjects) == (wanted.nobs, wanted.n_subjects)
    assert res.n_events == wanted.n_events


def _simulated(change=None, **design):
    def make():
        long, surv = sim = jm.simulate(400, seed=6, **design)
        return long, surv, sim.formulas | (change or {})

    return make


# Between them, every unit of a model, and every kind of row of follow-up.
MODELS = {
    "no association": _simulated(association=None),
    "uncorrelated effects": _simulated({"random": "~ t || id"}, causes=1),
    "value": _simulated({"long_formula": "y ~ ns(t, 2) * x2"}, association="value", causes=1),
    "slope, strata": _simulated(association="slope", strata=3, causes=1),
    "deviation, entry": _simulated(association="deviation", max_entry=1.0, causes=1),
    "markers": _simulated(markers=2, random_effects=1),
    "markers' values, rows": _simulated(
        markers=2, random_effects=1, association="value", time_varying=True, causes=1
    ),
    "variance model": _simulated(
        variance_model=True, random_effects=1, causes=1, visit_spacing=0.5
    ),
    "strata, entry, rows": _simulated(strata=4, max_entry=1.5, time_varying=True),
}
