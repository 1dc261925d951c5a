"""Splitting formulas into their parts, and refusing what is not supported."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmstats.common.wording import suggest
from jmstats.errors import JointModelError
from jmstats.formula import names_used, parse_marker, parse_random, parse_survival, parse_variance


def test_marker_and_variance():
    formula = parse_marker(" log(bili + 1) ~ year *\n sex  # a comment")
    assert (formula.response, formula.rhs) == ("log(bili + 1)", "year *\n sex")
    assert parse_marker("`a ~ b` ~ I(x == '~')").response == "`a ~ b`"
    assert parse_variance("~ year + sex") == parse_variance("year + sex") == "year + sex"


@pytest.mark.parametrize(
    ("text", "rhs", "group", "diagonal"),
    [
        ("~ 1 | id", "1", "id", False),
        ("~0+t|id", "0+t", "id", False),
        ("(t | id)", "t", "id", False),
        ("~ (1 + t || id)", "1 + t", "id", True),
        ("~ ns(t, 2) | `patient no`", "ns(t, 2)", "patient no", False),
        ("~ I(a | b) | factor(pat.id)", "I(a | b)", "pat.id", False),
    ],
)
def test_random(text, rhs, group, diagonal):
    formula = parse_random(text)
    assert (formula.rhs, formula.group, formula.diagonal) == (rhs, group, diagonal)


@pytest.mark.parametrize(
    ("surv", "parts"),
    [
        ("Surv(t, d)", (None, "t", "d")),
        ("survival::Surv(days / 365.25, status == 2)", (None, "days / 365.25", "status == 2")),
        ("Surv(event = d, time = t)", (None, "t", "d")),
        ("Surv(event = d, t)", (None, "t", "d")),
        ("Surv(t, d %in% c(1, 2), type = 'right')", (None, "t", "d %in% c(1, 2)")),
        ("Surv(a, b, d)", ("a", "b", "d")),
        ("Surv(time2 = b, a, d, type = 'counting')", ("a", "b", "d")),
    ],
)
def test_surv_arguments(surv, parts):
    formula = parse_survival(f"{surv} ~ 1")
    assert (formula.entry, formula.time, formula.status, formula.rhs) == (*parts, "1")


@pytest.mark.parametrize(
    ("right", "rhs", "strata", "offsets"),
    [
        ("strata(a)", "1", ("a",), ()),
        ("strata(a, b > 1) + x*z + offset(log(n))", "x*z", ("a", "b > 1"), ("log(n)",)),
        ("x + (z - x + strata(a)) + strata(a)", "x + (z - x)", ("a",), ()),
        ("offset(u) - 1 + x + offset( u ) + offset(v)", "- 1 + x", (), ("u", "v")),
        ("strata + offset", "strata + offset", (), ()),
    ],
)
def test_strata_and_offsets(right, rhs, strata, offsets):
    formula = parse_survival(f"Surv(t, d) ~ {right}")
    assert (formula.rhs, formula.strata, formula.offsets) == (rhs, strata, offsets)


@pytest.mark.parametrize(
    ("parser", "text", "message"),
    [
        (parse_marker, "~ t", "no response"),
        (parse_marker, "y ~", "ends too early"),
        (parse_marker, "y ~ log(t", "closing bracket"),
        (parse_marker, "y ~ t ~ x", "only one `~`"),
        (parse_marker, "y ~ visit time", "backticks"),
        (parse_marker, "y ~ t + (1 | id)", "random="),
        (parse_marker, "y ~ t + strata(x)", "belongs in the survival formula"),
        (parse_marker, "y ~ .", "list them"),
        (parse_marker, "y ~ t / 12", "inside I"),
        (parse_marker, "y ~ 1 / t", "inside I"),
        (parse_marker, "y ~ t^0.5", "For a power"),
        (parse_marker, "y ~ 't'", "backticks"),
        (parse_marker, "y ~ d$t", "column alone"),
        (parse_marker, "y ~ I(t > k[1])", "Indexing"),
        (parse_marker, "y ~ I(t<-1)", "assigns"),
        (parse_marker, "y ~ I(1 < t < 2)", "chained"),
        (parse_marker, "y ~ I(g == 'a)", "not closed"),
        (parse_marker, "y ~ rms::rcs(t)", "Other R packages"),
        (parse_marker, "y ~ " + "(" * 500 + "t" + ")" * 500, "nested more than"),
        (parse_marker, "cbind(a, b, c) ~ t", "list of formulas"),
        (parse_marker, "Surv(t, d) ~ x", "swapped"),
        (parse_marker, None, "must be a string"),
        (parse_variance, "y ~ t", "nothing left"),
        (parse_random, "~ t", "a bar"),
        (parse_random, "y ~ t | id", "a bar"),
        (parse_random, "~ t + (1 | id)", "a bar"),
        (parse_random, "~ 1 | centre/id", "nested"),
        (parse_random, "~ 1 | centre:id", "nested"),
        (parse_random, "~ 1 | centre + id", "crossed"),
        (parse_random, "(1 | centre) + (t | id)", "crossed"),
        (parse_random, "~ 0 | id", "no random effect"),
        (parse_random, "~ 1 | log(id)", "id column"),
        (parse_survival, "t ~ x", "must start with Surv"),
        (parse_survival, "Surv(t) ~ x", "a time and a status"),
        (parse_survival, "Surv(t, status = d) ~ x", "`status`"),
        (parse_survival, "Surv(a, b, c, type = 'interval2') ~ x", "without entry times"),
        (parse_survival, "Surv(a, b, type = 'interval') ~ x", "type='interval2'"),
        (parse_survival, "Surv(a, b, type = 'int') ~ x", "must be one of"),
        (parse_survival, "Surv(a, b, type = interval2) ~ x", "in quotes"),
        (parse_survival, "Surv(a, b, 'interval2') ~ x", "name the type"),
        (parse_survival, "Surv(a, t = b) ~ x", "unknown or repeated"),
        (parse_survival, "Surv(s, t, d, type = 'left') ~ x", "does not fit"),
        (parse_survival, "Surv(t, d, type = 'counting') ~ x", "does not fit"),
        (parse_survival, "Surv(t, d, origin = 5) ~ x", "origin"),
        (parse_survival, "Surv(t, d) ~ x + cluster(id)", "cluster.*robust"),
        (parse_survival, "Surv(t, d) ~ frailty(id)", "Frailty"),
        (parse_survival, "Surv(t, d) ~ tt(x):t", "whole product inside"),
        (parse_survival, "Surv(t, d) ~ pspline(x)", "pspline"),
        (parse_survival, "Surv(t, d) ~ x * strata(g)", "not in an interaction"),
        (parse_survival, "Surv(t, d) ~ x - offset(z)", "added as a term"),
        (parse_survival, "Surv(t, d) ~ strata(g, na.group = TRUE)", "na.group"),
    ],
)
def test_refusals(parser, text, message):
    with pytest.raises(JointModelError, match=message):
        parser(text)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([*"xg10~+-*:/^|(),=!'`[{ ", "%in%", "Surv(", "strata("]), max_size=9)
)
def test_any_text_is_parsed_or_refused(pieces):
    text = "".join(pieces)
    for parser, prefix in (
        (parse_marker, "y ~"),
        (parse_random, ""),
        (parse_survival, "Surv(t,d)~"),
    ):
        try:
            assert parser(prefix + text).rhs
        except JointModelError as error:
            assert str(error)


def test_names_used():
    text = "np.log(a.b) + ns(`c d`, knots = k) + C(g, contr.sum) + I(g == 'x' & TRUE) + Q('e f')"
    assert names_used(text) == ("a.b", "c d", "k", "g", "e f")
    assert names_used("I(x - z.mean())") == ("x", "z")


def test_suggest():
    assert suggest("yaer", ["id", "year", 3]) == " Did you mean 'year'?"
    assert suggest("AGE", ["stage", "age"]) == " Did you mean 'age'?"
    assert "stray spaces" in suggest("age", ["stage", " age "])
    assert suggest("bili", ["year", "sex"]) == ""
