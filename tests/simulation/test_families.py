"""How `simulate` records each family's markers. tests/families has their laws and their fits."""

import pytest

import jmstats as jm


def test_trials_grades_and_limits():
    family, limits = ["binomial", "ordinal", "gamma"], (0.5, 3.0)
    long, _ = sim = jm.simulate(
        300, family=family, trials=5, grades=6, detection_limits=limits, seed=1
    )
    assert (set(long.y1), set(long.trials)) == (set(range(6)), {5})
    assert set(long.y2) == set(range(1, 7)) and "cut5.y2" in sim.params
    assert (long.y3.min(), long.y3.max()) == limits
    assert [text.partition("(")[0] for text in sim.formulas["long_formula"][::2]] == [
        "cbind",
        "censored",
    ]


def test_a_familys_parameters_can_be_set():
    still = {"var(Intercept)": 0, "long.t": 0, "long.x2": 0, "long.Intercept": 0, "theta": 0.25}
    y = jm.simulate(9000, family="negative-binomial", random_effects=1, params=still, seed=1)[0].y
    assert (y.mean(), y.var()) == pytest.approx((1, 1 + 1 / 0.25), rel=0.08)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": 3}, "trials bears on none"),
        ({"family": "poisson", "detection_limits": (1, None)}, "detection_limits bears on none"),
        ({"detection_limits": (2, 1)}, "detection_limits"),
        ({"family": "ordinal", "grades": 51}, "limit is 50"),
        ({"family": "ordinal", "params": {"cut1": 5}}, "cut"),
        ({"family": "gamma", "params": {"shape": 0}}, "positive"),
        ({"family": ["beta", "gamma"], "markers": 3}, "markers"),
        ({"family": "binomial", "variance_model": True}, "variance_model"),
        ({"family": "binomial", "error_df": 5}, "error_df"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(jm.JointModelError, match=words):
        jm.simulate(50, seed=1, **options)
