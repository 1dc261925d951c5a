"""Baselines, event data, families and associations, against an independent fitter.

fixtures/pbc_*_references.json hold its answers for the PBC data. It differentiates each likelihood
automatically, with 21 adaptive nodes a dimension, or up to 61 for a family.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmstats as jm

FIXTURES = Path(__file__).parent / "fixtures"
PBC = {
    name: reference
    for kind in ("event", "family", "association")
    for name, reference in json.loads(
        (FIXTURES / f"pbc_{kind}_references.json").read_text()
    ).items()
}


def pbc_tables():
    """A death is taken as known only to follow the last visit."""
    long, surv = jm.datasets.load_pbc()
    died, last_visit = surv.status == 2, surv.id.map(long.groupby("id").year.max())
    ends = {"left": last_visit.where(died, surv.years), "right": surv.years.where(died)}
    return long.assign(logbili=np.log(long.bili)), surv.assign(
        death=1 * died, male=1 * (surv.sex == "m"), **ends
    )


def fitted(reference, folder, **changes):
    model = reference["model"] | changes
    names = model.pop("data", None)
    long, surv = (
        [pd.read_csv(folder / "data" / f"{n}.csv") for n in names] if names else pbc_tables()
    )
    return jm.JointModel.from_formula(**model, data=long, surv_data=surv).fit()


def assert_matches(res, exact):
    params, bse = pd.Series(exact["params"]), pd.Series(exact["bse_observed"])
    assert res.converged and list(res.params.index[: len(params)]) == list(params.index)
    assert_allclose((res.params[params.index] - params) / bse, 0, atol=0.01)
    assert_allclose(res.bse[params.index], bse, rtol=0.01)
    assert res.llf == pytest.approx(exact["llf"], abs=0.02)


@pytest.fixture(scope="module", params=[*PBC, "truncated", "truncated_unspecified", "recurrent"])
def case(request):
    if request.param in PBC:
        return fitted(PBC[request.param], None), PBC[request.param]["exact"]
    folder = request.getfixturevalue("shared")
    reference = json.loads((folder / "reference" / f"{request.param}.json").read_text())
    return fitted(reference, folder), reference["exact"]


def test_the_maximum_and_its_errors(case):
    res, exact = case
    assert_matches(res, exact)
    shapes, errors = exact.get("shape", []), exact.get("shape_bse", [])
    assert_allclose((res.params.filter(like="shape") - shapes) / errors, 0, atol=0.01)
    assert_allclose(res.bse.filter(like="shape"), errors, rtol=0.01)


def test_the_cumulative_hazards(case):
    res, exact = case
    theirs = pd.DataFrame(exact["cumulative_hazard"])
    ours = res.predict_baseline(theirs.time.unique())
    assert_allclose(ours[["cause", "time"]], theirs[["cause", "time"]])
    assert_allclose((ours.cumulative - theirs.cumulative) / theirs.bse, 0, atol=0.01)
    assert_allclose(ours.bse, theirs.bse, rtol=0.01)


def test_by_default_late_entrants_stand_for_themselves(shared):
    reference = json.loads((shared / "reference" / "truncated.json").read_text())
    res, entrants = fitted(reference, shared, truncation="entrants"), reference["entrants"]
    params = pd.Series(entrants["params"])
    assert_allclose((res.params - params)[params.index] / res.bse[params.index], 0, atol=0.01)
    assert res.llf == pytest.approx(entrants["llf"], abs=0.02)
