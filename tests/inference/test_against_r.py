"""With association=None the submodels are R's coxph(ties="breslow") and lme(method="ML")."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm

R = json.loads((Path(__file__).parent / "fixtures" / "separate.json").read_text())
each_cox_model = pytest.mark.parametrize("name", R["coxph"])
each_mixed_model = pytest.mark.parametrize("name", R["lme"])


@cache
def tables():
    """The tables of separate.R."""
    long, surv = jm.datasets.load_pbc()
    entry = surv["years"] * (surv["id"] % 5) / 8
    surv = surv.assign(centre=surv["id"] % 23, entry=entry, entryc=np.floor(entry))
    stop = long.groupby("id")["year"].shift(-1)
    rows = long.assign(
        centre=long["id"] % 23,
        status=long["status"].where(stop.isna(), 0),
        stop=stop.fillna(long["years"]),
    )
    return {"long": long, "surv": surv, "rows": rows}


@cache
def fit(cox="plain", mixed="slope"):
    hazards, marker = R["coxph"][cox], R["lme"][mixed]
    model = jm.JointModel.from_formula(
        marker["long_formula"],
        hazards["surv_formula"],
        marker["random"],
        tables()["long"],
        tables()[hazards["table"]],
        association=None,
    )
    return model.fit(tol=1e-6, cov_type="observed")


def causes(name):
    return enumerate(R["coxph"][name]["causes"], 1)


@each_cox_model
def test_hazard_estimates_and_standard_errors(name):
    res = fit(name)
    errors = {
        "observed": res.bse,
        "robust": res.with_cov("robust").bse,
        "clustered": res.with_cov("robust", groups="centre").bse,
    }
    for k, cox in causes(name):
        assert_allclose(res.params.filter(like=f"cause{k}."), cox["params"], rtol=1e-5, atol=1e-7)
        for kind, bse in errors.items():
            assert_allclose(bse.filter(like=f"cause{k}."), cox[kind], rtol=1e-4, err_msg=kind)


@each_cox_model
def test_baseline_hazard(name):
    baseline = fit(name).baseline_hazard
    for k, cox in causes(name):
        ours = baseline[baseline["cause"] == k]
        assert len(ours) == cox["baseline_rows"][-1] + 1
        for column, values in cox["baseline"].items():
            assert_allclose(ours[column].iloc[cox["baseline_rows"]], values, rtol=1e-5)


@each_cox_model
@pytest.mark.parametrize("kind", ["martingale", "deviance", "cox-snell"])
def test_residuals_by_subject(name, kind):
    residuals = fit(name).residuals(kind).loc[R["ids"]]
    for k, cox in causes(name):
        assert_allclose(residuals[f"cause{k}"], cox[kind.replace("-", "_")], atol=1e-5)


@each_cox_model
@pytest.mark.parametrize("key", ["schoenfeld", "scaled_schoenfeld"])
def test_schoenfeld_residuals(name, key):
    res = fit(name)
    residuals = res.residuals("schoenfeld", standardize=key != "schoenfeld")
    for k, cox in causes(name):
        labels = res.params.filter(like=f"cause{k}.").index.str.removeprefix(f"cause{k}.")
        ours = residuals[residuals["cause"] == k].loc[cox["event_ids"], labels]
        assert_allclose(ours, cox[key], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("cox", "mixed"),
    [(name, "slope") for name in R["coxph"]] + [("plain", name) for name in R["lme"]],
)
def test_the_likelihood_is_the_sum_of_the_two(cox, mixed):
    res = fit(cox, mixed)
    # Profiling out Breslow's jumps leaves the partial likelihood and d log d - d at each time.
    events = res.baseline_hazard["events"]
    partial = sum(cause["partial_llf"] for _, cause in causes(cox))
    expected = R["lme"][mixed]["llf"] + partial + (events * np.log(events) - events).sum()
    assert res.llf == pytest.approx(expected, abs=2e-4)


@each_mixed_model
def test_mixed_model_estimates(name):
    res, lme = fit(mixed=name), R["lme"][name]
    assert_allclose(res.fe_params, lme["beta"], rtol=1e-4, atol=1e-6)
    assert_allclose(res.params["sigma2"], lme["sigma2"], rtol=1e-4)
    assert_allclose(res.cov_re, lme["cov_re"], rtol=1e-4)
    assert_allclose(res.random_effects.loc[R["ids"]], lme["random_effects"], atol=1e-4)


@each_mixed_model
def test_mixed_model_fitted_values_and_residuals(name):
    res, lme = fit(mixed=name), R["lme"][name]
    ours = {
        "fitted": res.fittedvalues,
        "subject": res.resid,
        "marginal": res.residuals("marginal"),
        "pearson": res.residuals("subject", standardize=True),
    }
    for kind, values in ours.items():
        assert_allclose(values.loc[lme["rows"]], lme[kind], atol=1e-4, err_msg=kind)
