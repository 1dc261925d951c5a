"""Split tables into Dask frames, and compare a fit to them with the fit in memory."""

import dask.dataframe as dd
import numpy as np
from numpy.testing import assert_allclose

import jmstats as jm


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


def assert_same_fit(res, wanted):
    assert res.converged and list(res.params.index) == list(wanted.params.index)
    assert (abs(res.params - wanted.params) / wanted.bse).max() < 0.01
    assert_allclose(res.bse, wanted.bse, rtol=1e-3)
    assert_allclose(res.llf, wanted.llf, atol=1e-3, rtol=0)
    assert (res.nobs, res.n_subjects) == (wanted.nobs, wanted.n_subjects)
    assert list(res.n_events) == list(wanted.n_events)
