"""A function that formulas lack gets its equivalent, which is right, and never a near spelling."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmstats as jm
from jmstats.formula import Design, Scope
from jmstats.formula.advice import EQUIVALENTS
from jmstats.formula.functions import TRANSFORMS
from jmstats.formula.syntax import parse

RNG = np.random.default_rng(2)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(0.5, 9, 120),
        "z": RNG.uniform(1, 2, 120),
        "p": RNG.uniform(size=120),
        "g": RNG.choice(list("abc"), 120),
        "h": RNG.choice(list("uv"), 120),
    }
)
X, Z, P = FRAME.x, FRAME.z, FRAME.p


def columns(rhs, frame=FRAME, context=None):
    return Design.fit(rhs, frame, Scope(context))[1]


def message(rhs):
    with pytest.raises(jm.JointModelError) as caught:
        columns(rhs)
    return str(caught.value)


def advised(name):
    """The first formula that the message for a function gives."""
    return re.findall("`(.*?)`", message(f"{name}(x)"))[1]


def restricted_cubic(knots):
    """Harrell's truncated power basis."""
    *inner, last_but_one, last = knots

    def cube(knot):
        return np.maximum(X - knot, 0) ** 3

    return [X] + [
        cube(k)
        + (cube(last) * (last_but_one - k) - cube(last_but_one) * (last - k))
        / (last - last_but_one)
        for k in inner
    ]


@pytest.mark.parametrize(
    ("name", "basis"),
    [
        ("rcs", restricted_cubic(np.quantile(X, [0.05, 0.35, 0.65, 0.95]))),
        ("Ns", restricted_cubic([1, 2, 4, 8])),
        ("lsp", [X, np.maximum(X - 2, 0), np.maximum(X - 4, 0)]),
        ("pol", [X, X**2]),
        ("ntile", [(X.rank() - 1) // 30 == k for k in (1, 2, 3)]),
        ("fct_collapse", [FRAME.g != "a"]),
        ("case_when", [X >= 2, X >= 4]),
    ],
)
def test_the_advised_term_gives_the_same_model(name, basis):
    ours = columns(advised(name))
    both = np.vstack([ours, np.array(basis, float)])
    assert len(ours) == len(basis) + 1 == np.linalg.matrix_rank(both)


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("findInterval", np.searchsorted([2, 4], X, "right")),
        ("logit", np.log(P / (1 - P))),
        ("invlogit", 1 / (1 + np.exp(-X))),
        ("ln", np.log(X)),
        ("exp10", 10**X),
        ("zscore", (X - X.mean()) / X.std()),
        ("mad", 1.4826 * (X - X.median()).abs().median()),
        ("weighted.mean", np.average(X, weights=Z)),
    ],
)
def test_the_advised_expression_gives_the_same_numbers(name, right):
    assert_allclose(columns(f"0 + I(0 * x + {advised(name)})")[0], right)


@pytest.mark.filterwarnings("ignore::jmstats.JointModelWarning")
def test_every_formula_in_the_advice_can_be_evaluated():
    assert not EQUIVALENTS.keys() & TRANSFORMS.keys()
    frame = FRAME.copy()
    frame.loc[0, ["x", "g"]] = np.nan
    texts = {text for advice in EQUIVALENTS.values() for text in re.findall("`(.*?)`", advice)}
    texts -= {"strata(x)", "c(1, 1, 2)", "1:5", "I(x %in% c(1, 2))", advised("mad")}
    texts = {text for text in texts if parse(text).args} - {advised("weighted.mean")}
    assert len(texts) > 30
    for text in texts:
        assert np.isfinite(columns(text, frame)[:, 1:]).all(), text


@pytest.mark.parametrize(
    "name",
    [
        "rcs",
        "cumsum",
        "cummax",
        "lag",
        "Lag",
        "mad",
        "cor",
        "cov",
        "col",
        "sort",
        "sub",
        "rank",
        "rbind",
        "dnorm",
        "dlogis",
        "rnorm",
        "pexp",
        "qexp",
        "plnorm",
        "qqnorm",
        "is.factor",
        "is.numeric",
        "is.nan",
        "polym",
        "tcut",
        "cut2",
        "Cs",
        "Gamma",
        "nsk",
        "s",
        "te",
        "strat",
        "as_factor",
        "rowMeans",
        "colMeans",
        "which.max",
        "trigamma",
        "digamma",
        "tanpi",
        "expit",
        "scale2",
        "rescale",
        "log3",
        "pmean",
    ],
)
def test_another_function_is_never_proposed(name):
    assert "Did you mean" not in message(f"{name}(x)")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Log", "log"),
        ("sqtr", "sqrt"),
        ("as_numeric", "as.numeric"),
        ("facter", "factor"),
        ("relevl", "relevel"),
        ("standardise", "standardize"),
        ("Strata", "strata"),
    ],
)
def test_a_slip_is_corrected(typed, meant):
    assert f"Did you mean {meant!r}?" in message(f"{typed}(x)")


@pytest.mark.parametrize(
    ("rhs", "words"),
    [("rms::rcs(x, 4)", "ns(x"), ("I(x %nin% 1:2)", "!(x %in%"), ("I(x %>% log)", "inside each")],
)
def test_another_packages_syntax_gets_its_equivalent(rhs, words):
    assert words in message(rhs)


def test_signif_and_its_kin_give_rs_values():
    frame = pd.DataFrame({"x": [0.15, 0.25, 0.35, 2.5, 45, -1234.5, 0, np.nan]})
    assert_array_equal(columns("signif(x, 1)", frame)[1], [0.2, 0.2, 0.4, 2, 40, -1000, 0, np.nan])
    frame = pd.DataFrame({"x": [1, 2, 4, 5, np.nan]})
    found = columns(
        "between(x, 2, 4) + dplyr::if_else(x > 2, 1, 0) + is.finite(x) + gamma(x)", frame
    )
    assert_array_equal(
        found[1:].T,
        [[0, 0, 1, 1], [1, 0, 1, 1], [1, 1, 1, 6], [0, 1, 1, 24], [np.nan, np.nan, 0, np.nan]],
    )


def test_a_vectorized_function_is_not_rounded_to_the_type_of_its_first_row():
    def hinge(x):
        return 0 if x < 2 else x - 2

    frame = pd.DataFrame({"x": [1, 2.5, 3.75]})
    with pytest.raises(jm.JointModelError, match="np.vectorize"):
        columns("hinge(x)", frame, {"hinge": hinge})
    for wrapped in (np.vectorize(hinge, otypes=[float]), np.vectorize(hinge)):
        assert_array_equal(columns("hinge(x)", frame, {"hinge": wrapped})[1], [0, 0.5, 1.75])


def test_an_unknown_function_is_named_before_its_arguments(pbc):
    with pytest.raises(jm.JointModelError, match="`value` is not known.*association='value'"):
        jm.JointModel.from_formula(
            "logbili ~ year", "Surv(years, death) ~ value(logbili)", "~ 1 | id", *pbc
        )
