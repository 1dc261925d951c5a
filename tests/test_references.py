"""Fits at the defaults against an independent fitter, FastJM, JSM and simulated truths.

fixtures/pbc_references.json holds, for models of the PBC data, the maximum found by an independent
fitter with 31 adaptive nodes a dimension. Its `baseline_hazard` rows are those of FastJM 1.7.0 run
to convergence, and its `jsm_bse_observed` those of JSM 1.0.2.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmstats as jm

PBC = json.loads((Path(__file__).parent / "fixtures" / "pbc_references.json").read_text())
BASELINE_COLUMNS = ["cause", "time", "events", "hazard", "cumulative"]
FOLLOWING = ["pbc_value", "pbc_deviation"]
ONE_MARKER = [name for name in PBC if "baseline_hazard" in PBC[name]] + ["readme"]
EXACT = [*ONE_MARKER, "mv_pbc", "mv_readme"]


@cache
def fit_reference(name, folder):
    """A fit at the defaults, and the reference in the form of the PBC fixture."""
    if folder is None:
        reference, (long, surv) = PBC[name], jm.datasets.load_pbc()
    else:
        file = json.loads((folder / "reference" / f"{name}.json").read_text())
        reference = {"model": file["model"], **file["peer_converged"], **file.get("exact", {})}
        long, surv = (pd.read_csv(folder / "data" / f"{t}.csv") for t in file["model"].pop("data"))
    model = jm.JointModel.from_formula(**reference["model"], data=long, surv_data=surv)
    return model.fit(cov_type="opg"), reference


@pytest.fixture
def case(request):
    name = request.param
    return fit_reference(name, None if name in PBC else request.getfixturevalue("shared"))


def cases(*names):
    return pytest.mark.parametrize("case", names, indirect=True)


def column(reference, key):
    return pd.Series(reference[key], index=list(reference["params"]))


def distance(res, params, bse):
    """The largest error of an estimate, in standard errors."""
    return ((res.params - params) / bse).abs().max(skipna=False)


@cases(*EXACT)
def test_the_exact_maximum(case):
    res, exact = case
    assert res.converged
    assert list(res.params.index) == list(exact["params"])
    assert distance(res, column(exact, "params"), column(exact, "bse")) < 0.01
    assert res.llf == pytest.approx(exact["llf"], abs=0.02)


@cases(*EXACT)
def test_standard_errors(case):
    res, exact = case
    assert_allclose(res.bse, column(exact, "bse"), rtol=0.01)
    assert_allclose(res.with_cov("observed").bse, column(exact, "bse_observed"), rtol=0.01)


@cases(*EXACT)
def test_random_effects(case):
    res, exact = case
    ids, means = zip(*exact["random_effects"].items(), strict=True)
    errors = res.random_effects.loc[list(map(int, ids))] - np.array(means)
    assert_allclose(errors / np.sqrt(np.diag(res.cov_re)), 0, atol=0.001)


@cases(*ONE_MARKER, "lsm_readme")
def test_baseline_hazard(case):
    res, reference = case
    theirs = pd.DataFrame(reference["baseline_hazard"], columns=BASELINE_COLUMNS)
    assert list(res.baseline_hazard.columns) == BASELINE_COLUMNS
    for cause, rows in theirs.groupby("cause"):
        ours = res.baseline_hazard.query(f"cause == {cause}")
        assert_allclose(ours.iloc[ours["time"].searchsorted(rows["time"] - 1e-7)], rows, rtol=0.005)


@cases("lsm_readme")
def test_subject_specific_variance(case):
    res, peer = case
    assert list(res.params.index) == list(peer["params"])
    assert distance(res, column(peer, "params"), column(peer, "bse")) < 0.02
    assert_allclose(res.bse, column(peer, "bse"), rtol=0.02)
    assert res.llf == pytest.approx(peer["llf"], abs=0.02)


@cases(*FOLLOWING)
def test_hazards_that_follow_the_trajectory(case):
    res, exact = case
    assert list(res.params.index) == list(exact["params"])
    assert distance(res, column(exact, "params"), res.bse) < 0.02
    assert res.llf == pytest.approx(exact["llf"], abs=0.02)
    jsm = pd.Series(exact["jsm_bse_observed"])
    assert_allclose(res.with_cov("observed").bse[jsm.index], jsm, rtol=0.05)


@cases("readme")
def test_six_pseudo_adaptive_points_suffice_on_the_readme_data(case):
    res, exact = case
    paper = res.model.fit(method="pseudo-adaptive", quadpoint=6, cov_type="opg")
    assert distance(paper, column(exact, "params"), column(exact, "bse")) < 0.01
    assert_allclose(paper.bse, column(exact, "bse"), rtol=0.01)


@pytest.mark.parametrize(
    ("case", "method", "points"),
    [
        ("readme", "standard", (10, 20, 40)),
        ("pbc_intercept", "standard", (10, 20, 60)),
        ("pbc_competing", "pseudo-adaptive", (6, 12, 25)),
    ],
    indirect=["case"],
)
@pytest.mark.filterwarnings("ignore:.*too coarse for these data")
def test_the_papers_rules_approach_the_maximum_as_points_are_added(case, method, points):
    res, exact = case
    fits = [res.model.fit(method=method, quadpoint=n) for n in points]
    errors = [distance(fit, column(exact, "params"), column(exact, "bse")) for fit in fits]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.1 * errors[0]


TRIALS = {
    "aids": ("CD4 ~ obstime * drug", "Surv(time, death) ~ drug", "~ obstime | id"),
    "liver": ("prothrombin ~ time * treatment", "Surv(survival, cens) ~ treatment", "~ time | id"),
    "heart_valve": ("log.grad ~ time + hs", "Surv(fuyrs, status) ~ hs", "~ time | num"),
    "epileptic": ("dose ~ time * treat", "Surv(with.time, with.status2) ~ treat", "~ time | id"),
}


def fits_from_other_starts(res):
    """Start the associations at strong effects of either sign."""
    for signs in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
        start, names = res.params, res.params.filter(like="assoc").index
        start[names] = np.resize(signs / np.sqrt(np.diag(res.cov_re)), len(names))
        yield res.model.fit(start_params=start)


@pytest.mark.parametrize("name", TRIALS)
def test_the_defaults_suffice_on_other_trials(shared, name):
    model = jm.JointModel.from_formula(*TRIALS[name], pd.read_csv(shared / "data" / f"{name}.csv"))
    res, fine = model.fit(), model.fit(quadpoint=41, tol=1e-5)
    assert distance(res, fine.params, fine.bse) < 0.01
    assert_allclose(res.bse, fine.bse, rtol=0.01)
    assert res.llf == pytest.approx(fine.llf, abs=0.02)

    for other in fits_from_other_starts(res):
        is_the_same = distance(other, fine.params, fine.bse) < 0.01
        assert is_the_same or (name == "epileptic" and other.llf < res.llf - 1)


@pytest.mark.parametrize("marker", ["dose ~ time", "dose ~ time + treat", "dose ~ time * treat"])
@pytest.mark.parametrize("covariates", ["1", "treat"])
def test_the_default_start_finds_the_higher_of_two_maxima(shared, marker, covariates):
    data = pd.read_csv(shared / "data" / "epileptic.csv")
    hazard = f"Surv(with.time, with.status2) ~ {covariates}"
    res = jm.JointModel.from_formula(marker, hazard, "~ time | id", data).fit(cov_type="observed")
    assert res.bse.notna().all()  # a saddle has no positive definite information
    assert res.llf > max(other.llf for other in fits_from_other_starts(res)) - 0.001


DESIGNS = {
    "paper": {},
    "three causes and effects": {"causes": 3, "random_effects": 3},
    "one cause and effect": {"causes": 1, "random_effects": 1},
    "no association": {"association": None},
    "three markers": {"markers": 3},
    "variance": {"variance_model": True},
    "delayed entry": {"max_entry": 5},
    "start-stop rows and strata": {"time_varying": True, "strata": 3},
    "value": {"association": "value"},
    "slope": {"association": "slope"},
    "deviation": {"association": "deviation"},
    "value and slope": {"association": ["value", "slope"]},
    "value, strata and entry": {"association": "value", "strata": 2, "max_entry": 2},
    "values of two markers": {"association": "value", "markers": 2, "random_effects": 1},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_simulation_recovers_the_truth(name):
    long, surv = sim = jm.simulate(4000, seed=2022, **DESIGNS[name])
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert res.converged
    assert distance(res, sim.params, res.bse) < 4
    # Two-sided, so that standard errors that are too large fail too.
    assert 0.0005 < res.wald_test(sim.params.to_dict()).pvalue < 0.9995
