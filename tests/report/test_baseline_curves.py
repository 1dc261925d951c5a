"""predict_baseline."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.fitting.curvature import hessian_products
from jmstats.inference.baselines import user_baselines


@pytest.fixture(scope="module")
def mixed(pbc):
    formulas = "logbili ~ year", "Surv(years, status) ~ age", "~ year | id"
    return jm.JointModel.from_formula(*formulas, *pbc, baseline=["weibull", "unspecified"]).fit()


def test_the_table(mixed):
    times, p = [5, 0, 2], mixed.params
    table = mixed.predict_baseline(times, alpha=0.1)
    assert list(table) == ["cause", "time", "cumulative", "bse", "hazard", "lower", "upper"]
    assert table.time.tolist() == times * 2 and table.cause.tolist() == [1, 1, 1, 2, 2, 2]
    scale, shape, t = np.exp(p["baseline1.log_scale"]), p["baseline1.shape"], np.array(times)
    assert_allclose(table.cumulative[:3], scale * t**shape)
    assert_allclose(table.hazard, [*(scale * shape * t ** (shape - 1)), *[np.nan] * 3])
    assert (table.loc[[1, 4], ["cumulative", "bse", "lower", "upper"]] == 0).all(axis=None)
    later = table[table.time > 0]
    assert_allclose(
        np.log(later.upper / later.cumulative), 1.64485 * later.bse / later.cumulative, 1e-5
    )


def test_at_the_event_times_it_is_baseline_hazard(mixed):
    for cause, rows in mixed.baseline_hazard.groupby("cause"):
        curve = mixed.predict_baseline(rows.time).query(f"cause == {cause}")
        assert_allclose(curve.cumulative, rows.cumulative, rtol=1e-7)


def test_beyond_the_follow_up(mixed, pbc):
    with pytest.warns(jm.JointModelWarning, match="end at 14.3.*time 20.*unspecified.*NaN"):
        assert mixed.predict_baseline(20).cumulative.isna().tolist() == [False, True]
    formulas = "logbili ~ year", "Surv(years, death) ~ age", "~ 1 | id"
    res = jm.JointModel.from_formula(*formulas, *pbc, baseline="spline").fit()
    with pytest.warns(jm.JointModelWarning, match="held at its last value"):
        table = res.predict_baseline([pbc[1].years.max(), 20, 30])
    assert_allclose(np.diff(table.cumulative) / np.diff(table.time), table.hazard[0])


@pytest.mark.parametrize(
    ("times", "alpha", "message"),
    [(-1, None, "starts at time 0"), ([], None, "at least one"), (1, 95, "alpha must")],
)
def test_bad_requests(mixed, times, alpha, message):
    with pytest.raises(jm.JointModelError, match=message):
        mixed.predict_baseline(times, alpha)


def test_the_errors_are_those_of_the_whole_hessian_where_a_risk_set_is_small():
    sim = jm.simulate(500, seed=[500, 56], causes=1, max_entry=5, truncation="population")
    res = jm.JointModel.from_formula(**sim.formulas, data=sim[0], surv_data=sim[1]).fit()
    optimum, rows = res._fit.optimum, [0, 3, 40, -1]

    def log_cumulative(move):
        moved = replace(optimum, state=replace(optimum.state, point=optimum.point + move))
        return np.logaddexp.accumulate(user_baselines(moved)[0].log_hazard)[rows]

    axes = np.eye(len(optimum.point))
    slopes = np.array([log_cumulative(1e-6 * axis) - log_cumulative(0) for axis in axes]) / 1e-6
    variances = np.diag(slopes.T @ np.linalg.solve(hessian_products(optimum)(axes), slopes))
    table = res.predict_baseline(res.baseline_hazard.time.iloc[rows])
    assert_allclose(table.bse / table.cumulative, np.sqrt(variances), rtol=0.003)


def test_a_file_of_the_first_format_says_that_its_errors_are_rough():
    res = jm.load(Path(__file__).parents[1] / "fixtures" / "format_1" / "value.jm")
    last = res.baseline_hazard.groupby("cause").last()
    with pytest.warns(jm.JointModelWarning, match="rough account"):
        table = res.predict_baseline(last.time.max())
    assert_allclose(table.cumulative, last.cumulative)
    assert (table.bse > 0).all()
