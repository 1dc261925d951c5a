"""A large study holds its rows packed, which must change nothing."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import jmstats as jm
from jmstats.tables import packing


def fit(sim, long, **options):
    formulas = sim.formulas | options
    return jm.JointModel.from_formula(**formulas, data=long, surv_data=sim[1]).fit(cov_type="opg")


@pytest.mark.parametrize(
    "design, options",
    [
        ({}, {"long_formula": "y ~ ns(t, 2) + factor(x2) + offset(t / 2)"}),
        ({"variance_model": True}, {}),
        ({"markers": 2}, {}),
        ({"family": "binomial", "trials": 5, "random_effects": 1}, {}),
    ],
    ids=["transforms", "variance", "a marker with gaps", "trials"],
)
def test_the_rows_come_back_as_they_were(design, options, monkeypatch):
    sim = jm.simulate(300, seed=1, **design)
    long = sim[0].sample(frac=1, random_state=1)
    if "markers" in design:
        long.iloc[::7, long.columns.get_loc("y2")] = np.nan
    plain = fit(sim, long, **options)
    monkeypatch.setattr(packing, "LARGE", 0)
    packed = fit(sim, long, **options)
    assert isinstance(packed._fit.study.markers, packing.PackedMarkers)
    for res in (packed, pickle.loads(pickle.dumps(packed))):
        assert_series_equal(res.params, plain.params, check_exact=True)
        assert_frame_equal(pd.DataFrame(res.resid), pd.DataFrame(plain.resid))
        assert jm.compare(res, plain).llf.nunique() == 1


def test_later_changes_to_the_table_are_not_seen(monkeypatch):
    monkeypatch.setattr(packing, "LARGE", 0)
    sim = jm.simulate(300, seed=1)
    wanted, long = fit(sim, sim[0]).resid, sim[0].copy()
    res = fit(sim, long)
    long.loc[:, "y"] = 0.0
    long.iloc[0, long.columns.get_loc("t")] = 9.0
    assert_series_equal(res.resid, wanted)


@pytest.mark.skipif(pd.__version__ < "3", reason="before pandas 3, a model copies its columns")
def test_a_change_to_the_array_behind_it_is_noticed(monkeypatch):
    monkeypatch.setattr(packing, "LARGE", 0)
    sim = jm.simulate(300, seed=1)
    columns = {name: np.array(column) for name, column in sim[0].items()}
    res = fit(sim, pd.DataFrame(columns, copy=False))
    columns["y"] += 1
    with pytest.raises(jm.JointModelError, match="column 'y' of data has changed"):
        res.residuals("marginal")
