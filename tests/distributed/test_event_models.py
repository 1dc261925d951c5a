"""Parametric baselines, transformations and event data give on Dask what they give in memory."""

import dask
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from tests.distributed.splitting import assert_same_fit, split
from tests.likelihood.by_hand import MODELS


@pytest.mark.parametrize(
    "name",
    [
        "weibull, causes, strata",
        "odds, rows",
        "intervals, strata",
        "population, causes, rows",
        "recurrences, population",
        "recurrences, apart",
    ],
)
def test_the_fit_its_baselines_and_its_residuals(name, tmp_path):
    model = MODELS[name]()
    wanted = model.build().fit()
    with dask.config.set({"jmstats.partition-subjects": 50}, scheduler="sync"):
        res = model.build(split).fit()
        assert len(res._fit.split.cohort.parts) > 1
        assert_same_fit(res, wanted)
        ours, theirs = (fit.predict_baseline([1, 2]).select_dtypes(float) for fit in (res, wanted))
        assert_allclose(ours, theirs, rtol=2e-3)
        res.save(tmp_path / "fit.jm")
        assert jm.load(tmp_path / "fit.jm").predict_baseline(1).equals(res.predict_baseline(1))
        martingale = res.residuals("martingale").compute().sort_index()
        assert_allclose(martingale, wanted.residuals("martingale"), atol=1e-3)
        if "left" not in model.surv:
            by_event = res.residuals("schoenfeld").compute(), wanted.residuals("schoenfeld")
            assert_allclose(*(r.sort_values(["cause", "time"]) for r in by_event), atol=2e-3)
