"""The models beyond the paper's, in their combinations, against a likelihood written by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmstats.inference.baselines import user_baselines
from jmstats.inference.covariance import curvature_at
from tests.likelihood.by_hand import MODELS


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    model = MODELS[request.param]()
    res = model.build().fit(tol=1e-4)
    return model, res, model.by_subject(res.params, res.baseline_hazard)


def test_the_likelihood(case):
    _, res, found = case
    assert res.converged
    assert res.llf == pytest.approx(found[:, 0].sum(), abs=1e-3)


@pytest.mark.slow
def test_the_maximum_and_the_covariances(case):
    """Move a little in a random direction, with any jumps where the fit says they would follow."""
    model, res, found = case
    optimum, rng = res._fit.optimum, np.random.default_rng(0)
    layout, curvature = optimum.layout, curvature_at(optimum)
    step = np.linalg.cholesky(np.linalg.inv(curvature.information)) @ rng.normal(size=layout.size)
    step *= 0.05 / np.sqrt(step @ curvature.information @ step)
    sides = []
    for move in (step, -step):
        point = optimum.point + np.append(move, move @ curvature.response)
        moved = user_baselines(replace(optimum, state=replace(optimum.state, point=point)))
        jumps = res.baseline_hazard.assign(hazard=np.exp(np.hstack([b.log_hazard for b in moved])))
        sides.append(model.by_subject(0 * res.params + layout.to_user(point), jumps)[:, 0])
    scores, curvature = (sides[0] - sides[1]) / 0.1, (2 * found[:, 0] - sum(sides)).sum() / 0.05**2
    assert abs(scores.sum()) < 0.002  # standard errors from the maximum

    shift = layout.jacobian(optimum.point) @ step / 0.05
    pull = np.linalg.solve(res.cov_params(), shift)
    assert pull @ shift == pytest.approx(curvature, rel=0.01)
    robust, opg = (res.with_cov(kind).cov_params() for kind in ("robust", "opg"))
    assert pull @ robust @ pull == pytest.approx(scores @ scores, rel=0.01)
    # The outer product lets a free baseline respond in its own way, which can only lower it.
    ratio = shift @ np.linalg.solve(opg, shift) / (scores @ scores)
    assert 0.7 < ratio < 1.02 if curvature_at(optimum).response.size else abs(ratio - 1) < 0.01


def test_the_residuals(case):
    model, res, found = case
    assert_allclose(res.residuals("cox-snell"), found[:, 1:], atol=2e-4, rtol=2e-4)
    events = model.surv.groupby(["id", "status"]).size().unstack(fill_value=0).iloc[:, 1:]
    assert_allclose(res.residuals("martingale"), events - found[:, 1:], atol=1e-3)
    assert np.isfinite(res.residuals("deviance")).all(axis=None)
    if "left" not in model.surv:
        assert (
            len(res.residuals("schoenfeld", standardize=True).dropna(how="all"))
            == events.sum().sum()
        )


def test_a_refit_stays(case):
    _, res, _ = case
    again = res.model.fit(start_params=res.params, cov_type="opg")
    assert again.n_iter <= 15
    assert_allclose((again.params - res.params) / res.bse, 0, atol=0.005)
