"""Accuracy measures against R, plain loops, numerical derivatives and closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.errors import JointModelError
from jmstats.prediction.censoring import aalen_johansen, weigh_outcomes
from jmstats.prediction.measures import (
    absolute_error,
    auc,
    brier,
    calibration,
    concordance,
    null_brier,
)

R = json.loads((Path(__file__).parent / "fixtures" / "accuracy.json").read_text())["cases"]
R_CAUSES = [(name, k + 1) for name, case in R.items() for k in range(len(case["measures"]))]
SCORED = (auc, brier, absolute_error, concordance)
HORIZON = 4.0


def from_r(name, cause):
    case, answers = R[name], R[name]["measures"][cause - 1]
    return np.array(case["exit"]), np.array(case["cause"]), np.array(answers["risk"]), answers


def draw(seed, n, tied, n_causes=3):
    rng = np.random.default_rng(seed)
    risk = rng.uniform(size=n)
    exit = rng.exponential(7 - 5 * risk)
    causes = rng.integers(0, n_causes + 1, n)
    return (np.ceil(exit), causes, risk.round(1)) if tied else (exit, causes, risk)


def measure_all(exit, causes, cause, risk):
    outcomes = weigh_outcomes(exit, causes, HORIZON)
    found = {f.__name__: f(outcomes, cause, risk) for f in SCORED}
    return found | {"null_brier": null_brier(outcomes, cause)}


def by_loops(exit, causes, cause, risk, frequency):
    """The definitions, with subject i counted frequency[i] times."""

    def uncensored(times):
        product = 1.0
        for s in np.unique(times):
            lost = frequency[(exit == s) & (causes == 0)].sum()
            product *= 1 - lost / (lost + frequency[exit > s].sum())
        return product

    subjects = range(len(exit))
    before = np.array([uncensored(exit[exit < min(t, HORIZON + 1e-9)]) for t in exit])
    weight = frequency * ((exit > HORIZON) | (causes > 0)) / before
    case = (exit <= HORIZON) & (causes == cause)
    area, agreement = np.zeros((2, 2), dtype=frequency.dtype)
    for i in np.flatnonzero(case):
        for j in subjects:
            pair = np.array([(risk[i] > risk[j]) + (risk[i] == risk[j]) / 2, 1])
            if not case[j]:
                area += weight[i] * weight[j] * pair
            if exit[j] > exit[i] or (exit[j] == exit[i] and causes[j] == 0):
                agreement += weight[i] * frequency[j] / before[i] * pair
            elif causes[j] not in (0, cause):
                agreement += weight[i] * weight[j] * pair
    share = weight / frequency.sum()
    return {
        "auc": area[0] / area[1],
        "brier": share @ (case - risk) ** 2,
        "null_brier": share @ (case - share @ case) ** 2,
        "absolute_error": share @ np.abs(case - risk),
        "concordance": agreement[0] / agreement[1],
    }


@pytest.mark.parametrize(("name", "cause"), R_CAUSES)
def test_auc_and_brier_match_score(name, cause):
    exit, causes, risk, answers = from_r(name, cause)
    found = measure_all(exit, causes, cause, risk)
    for measure in ("auc", "brier", "null_brier"):
        assert found[measure].value == pytest.approx(answers[measure][0], abs=1e-12)
    # Score's influence function is the continuous-time one: near ours unless times are tied.
    if name.endswith(("none", "risks")):
        assert found["auc"].se == pytest.approx(answers["auc"][1], abs=1e-6)
        for measure in ("brier", "null_brier"):
            assert found[measure].se == pytest.approx(answers[measure][1], rel=1e-3)


@pytest.mark.parametrize(("name", "cause"), R_CAUSES)
def test_null_brier_follows_from_survfit(name, cause):
    exit, causes, _, _ = from_r(name, cause)
    column = R[name]["times"].index(HORIZON)
    incidence, se = (R[name]["incidence"][key][cause - 1][column] for key in ("value", "se"))
    found = null_brier(weigh_outcomes(exit, causes, HORIZON), cause)
    assert_allclose(found.value, incidence * (1 - incidence))
    assert_allclose(found.se, abs(1 - 2 * incidence) * se * np.sqrt(exit.size / (exit.size - 1)))


@pytest.mark.parametrize(("name", "cause"), [c for c in R_CAUSES if c[0][2:] in ("none", "risks")])
def test_concordance_matches_pec_without_tied_times(name, cause):
    exit, causes, risk, answers = from_r(name, cause)
    found = concordance(weigh_outcomes(exit, causes, HORIZON), cause, risk)
    assert found.value == pytest.approx(answers["pec_concordance"], abs=1e-12)


@pytest.mark.parametrize("name", [name for name in R if name.startswith("1")])
def test_concordance_matches_survival_for_one_cause(name):
    exit, causes, risk, answers = from_r(name, 1)
    found = concordance(weigh_outcomes(exit, causes, HORIZON), 1, risk)
    assert found.value == pytest.approx(answers["survival_concordance"], abs=1e-12)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("cause", [1, 2, 3])
def test_values_match_double_loops(cause, tied):
    exit, causes, risk = draw(cause, 70, tied)
    found = measure_all(exit, causes, cause, risk)
    for name, value in by_loops(exit, causes, cause, risk, np.ones(70)).items():
        assert found[name].value == pytest.approx(value, abs=1e-12), name


@pytest.mark.parametrize("tied", [False, True])
def test_standard_errors_match_numerical_influence(tied):
    n = 32
    exit, causes, risk = draw(4, n, tied, n_causes=2)
    found = measure_all(exit, causes, 2, risk)
    # A complex step in a frequency gives the derivative to rounding error.
    moved = [by_loops(exit, causes, 2, risk, 1 + 1e-20j * unit) for unit in np.eye(n)]
    for name in ("auc", "brier", "null_brier", "absolute_error"):
        influence = n * np.array([values[name].imag for values in moved]) / 1e-20
        assert found[name].se == pytest.approx(influence.std(ddof=1) / np.sqrt(n), rel=1e-10)


def test_order_of_subjects_and_numbering_of_causes_do_not_matter():
    exit, causes, risk = draw(5, 300, tied=True)
    order = np.random.default_rng(0).permutation(300)
    moved = measure_all(exit[order], np.array([0, 3, 1, 2])[causes[order]], 3, risk[order])
    for name, found in measure_all(exit, causes, 1, risk).items():
        assert_allclose([moved[name].value, moved[name].se], [found.value, found.se])


def test_constant_and_perfect_predictions():
    exit, causes, _ = draw(6, 100, tied=True)
    incidence = aalen_johansen(exit, causes, 3)(HORIZON)[0]
    constant = measure_all(exit, causes, 1, np.full(100, incidence))
    assert_allclose([constant["auc"].value, constant["concordance"].value], 0.5)
    assert_allclose(constant["brier"].value, constant["null_brier"].value)
    perfect = measure_all(exit, causes, 1, (causes == 1) / exit)
    assert_allclose([perfect["auc"].value, perfect["concordance"].value], 1)


@pytest.mark.parametrize(
    ("exit", "causes", "risk", "undefined", "reason"),
    [
        ([1, 2, 5], [2, 0, 1], [0, 0, 1], "auc concordance", "no subject has an event"),
        ([1, 2, 3], [1, 0, 1], [0, 0, 1], "auc", "every subject"),
        ([1, 2, 3], [1, 2, 0], [0, 0, 1], "all", "beyond time 3"),
        ([1, 2, 4], [1, 2, 0], [0, 0, 1], "auc brier null_brier absolute_error", "beyond time 4"),
        ([1, 5], [1, 0], [np.nan, 0], "auc brier absolute_error concordance", "missing"),
        ([1, 1], [1, 1], [0, 1], "auc concordance", "this cause"),
        ([], [], [], "all", "at risk"),
    ],
)
def test_undefined_measures_are_nan_and_say_why(exit, causes, risk, undefined, reason):
    for name, found in measure_all(np.array(exit), np.array(causes), 1, np.array(risk)).items():
        if undefined == "all" or name in undefined.split():
            assert np.isnan([found.value, found.se]).all()
            assert reason in found.undefined
        else:
            assert np.isfinite(found.value)
            assert found.undefined is None


def test_auc_of_one_case_has_no_standard_error():
    outcomes = weigh_outcomes(np.array([1, 5, 6]), np.array([1, 0, 0]), HORIZON)
    found = auc(outcomes, 1, np.array([0.5, 0.2, 0.7]))
    assert found.value == 0.5
    assert np.isnan(found.se)


@pytest.mark.parametrize("name", R)
def test_aalen_johansen_matches_survfit(name):
    exit, causes, entry, times = (np.array(R[name][k]) for k in ("exit", "cause", "entry", "times"))
    n_causes = causes.max()
    assert_allclose(aalen_johansen(exit, causes, n_causes)(times), R[name]["incidence"]["value"])
    delayed = aalen_johansen(exit, causes, n_causes, entry)
    assert_allclose(delayed(times), R[name]["delayed_incidence"])
    assert_allclose(delayed.survival + delayed.incidence.sum(axis=0), 1)

    middle = (entry + exit) / 2
    split = aalen_johansen(
        np.r_[middle, exit], np.r_[0 * causes, causes], n_causes, np.r_[entry, middle]
    )
    assert_allclose(split.incidence, delayed.incidence)


def test_incidence_is_unknown_after_follow_up_unless_no_one_is_left():
    exit, times = np.array([2.0, 0.0]), np.array([-1, 0, 2, 3])
    assert_array_equal(aalen_johansen(exit, np.array([0, 1]), 1)(times), [[0, 0.5, 0.5, np.nan]])
    assert_array_equal(aalen_johansen(exit, np.array([1, 1]), 1)(times), [[0, 0.5, 1, 1]])
    assert_array_equal(aalen_johansen(exit, np.array([0, 0]), 1)(times), [[0, 0, 0, np.nan]])


@pytest.mark.parametrize(("name", "cause"), R_CAUSES)
def test_calibration_of_one_group_matches_survfit(name, cause):
    exit, causes, risk, _ = from_r(name, cause)
    found = calibration(exit, causes, HORIZON, cause, risk, n_groups=1)
    column = R[name]["times"].index(HORIZON)
    assert_allclose(found.observed, R[name]["incidence"]["value"][cause - 1][column])
    assert_allclose(found.se, R[name]["incidence"]["se"][cause - 1][column])


def test_calibration_groups_are_quantiles():
    exit, causes, risk = draw(7, 400, tied=False)
    found = calibration(exit, causes, HORIZON, 2, risk, n_groups=4)
    assert_array_equal(found.size, [100] * 4)
    assert found.undefined is None
    for g, members in enumerate(np.argsort(risk).reshape(4, 100)):
        incidence = aalen_johansen(exit[members], causes[members], 3)(HORIZON)
        assert_allclose(found.predicted[g], risk[members].mean())
        assert_allclose(found.observed[g], incidence[1])


@pytest.mark.parametrize(
    ("counts", "n_groups", "sizes"),
    [([10], 5, [10]), ([1, 8, 1], 3, [1, 8, 1]), ([3, 3, 4], 2, [6, 4]), ([1, 1], 10, [1, 1])],
)
def test_calibration_never_splits_tied_predictions(counts, n_groups, sizes):
    risk = np.repeat(np.linspace(0.1, 0.9, len(counts)), counts)[::-1]
    found = calibration(np.full(risk.size, 9), np.ones(risk.size), HORIZON, 1, risk, n_groups)
    assert_array_equal(found.size, sizes)


def test_calibration_needs_follow_up_to_the_horizon_in_each_group():
    exit, causes = np.array([1, 4, 1, 3, 1, 2]), np.array([1, 0, 1, 0, 1, 1])
    found = calibration(exit, causes, HORIZON, 1, np.arange(6) / 6, n_groups=3)
    assert_allclose(found.observed, [0.5, np.nan, 1])
    assert_allclose(found.se, [np.sqrt(0.125), np.nan, 0], atol=1e-15)
    assert "1 of 3" in found.undefined
    assert "missing" in calibration(exit + 9, causes, HORIZON, 1, np.full(6, np.nan)).undefined
    assert "at risk" in calibration(exit[:0], causes[:0], HORIZON, 1, np.zeros(0)).undefined


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weigh_outcomes([1, 2], [1], 3), "one of each"),
        (lambda: weigh_outcomes([1, np.nan], [1, 0], 3), "missing or infinite"),
        (lambda: weigh_outcomes([1, 2], [1, -1], 3), "Code the causes"),
        (lambda: weigh_outcomes([1, 2], [1, 0], np.nan), "horizon is NaN"),
        (lambda: brier(weigh_outcomes([1, 2], [1, 0], 1), 1, np.zeros((2, 1))), "shape"),
        (lambda: calibration([1], [1], 3, 1, np.zeros(1), n_groups=0), "risk groups"),
        (lambda: aalen_johansen([1, 2], [1, 2], 1), "n_causes is 1"),
        (lambda: aalen_johansen([1, 2], [1, 0], 1, entry=np.array([1, 0])), "earlier"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JointModelError, match=message):
        call()
