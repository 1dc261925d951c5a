"""Which models are nested, and what the likelihood-ratio test and `compare` make of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jmstats import ConvergenceWarning, JointModelError, JointModelWarning, compare
from tests.made_up import altered, from_record, made_up

Y, S = "log(bili) ~ ", "Surv(years, status) ~ "
TWO = [Y + "year", "albumin ~ year"]
INTERCEPT = {"random": "~ 1 | id", "time": "year"}


def without_data(result):
    return from_record(result._spec, result._record)


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        ({}, {"marker": Y + "year"}, 1),
        ({}, {"marker": "logbili ~ I(2 * year + 1)"}, 1),
        ({"marker": Y + "poly(year, 2) + sex"}, {}, 1),
        ({"marker": Y + "ns(year, 3) + sex"}, {}, 2),
        ({"marker": Y + "C(edema)"}, {"marker": Y + "edema"}, 1),
        ({}, {"survival": S + "1"}, 4),
        ({}, {"survival": [S + "age + sex", S + "sex"]}, 1),
        ({"survival": S + "ns(age, 3) + sex"}, {}, 4),
        ({}, {"survival": S + "sex + offset(age / 20)"}, 2),
        ({"survival": S + "age + strata(sex)"}, {"survival": S + "strata(sex == 'f')"}, 2),
        ({}, {"association": None}, 4),
        ({"association": "value"}, {"association": None}, 2),
        ({"association": ["value", "slope"]}, {"association": "slope"}, 2),
        ({"association": "deviation"}, INTERCEPT, 2),
        ({}, {"random": "~ year || id"}, 1),
        ({}, INTERCEPT, 4),
        ({"random": "~ year || id"}, INTERCEPT, 3),
        ({"variance_formula": "~ 1"}, {}, 5),
        ({"variance_formula": "~ year"}, {"variance_formula": "~ 1"}, 1),
        ({"marker": TWO}, {"marker": TWO, "association": None}, 8),
    ],
)
def test_nested_models_are_accepted(pbc, larger, smaller, df):
    larger, smaller = made_up(pbc, **larger), made_up(pbc, **smaller)
    test = larger.lr_test(smaller)
    assert (test.df, test.statistic) == (df, 2 * df)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * df, df))
    assert ("boundary" in str(test)) == (len(larger.cov_re) > len(smaller.cov_re))
    with pytest.raises(JointModelError, match="other way round"):
        smaller.lr_test(larger)


@pytest.mark.parametrize("prepare", [lambda result: result, without_data])
@pytest.mark.parametrize(
    ("larger", "smaller", "message"),
    [
        ({}, {}, "same model"),
        ({}, {"marker": Y + "age"}, "lacks the fixed effect 'age'"),
        ({"marker": Y + "ns(year, 4)"}, {"marker": Y + "poly(year, 2)"}, "fixed effect"),
        ({}, {"survival": S + "albumin"}, "lacks the covariate 'albumin' of cause 1"),
        ({}, {"survival": S + "age + strata(sex)"}, "strata differ"),
        ({}, {"survival": S + "age + offset(albumin)"}, "offsets of cause 1 differ"),
        ({}, {"association": "value"}, "lacks the association 'value'"),
        ({"association": "value"}, INTERCEPT, "lacks the association 'shared'"),
        ({}, {"random": "~ 0 + year2 | id", "time": "year"}, "lacks the random effect 'year2'"),
        ({"random": "~ year + year2 || id"}, {}, "correlated"),
        ({"random": "~ year || id"}, {"random": "~ 0 + I(year + 1) | id"}, "random effect"),
        ({"marker": Y + "year * age"}, {"variance_formula": "~ 1"}, "has a variance_formula"),
        ({}, {"marker": "bili ~ year"}, "values of the marker"),
        ({}, {"marker": Y + "chol"}, "not to the same rows"),
        ({}, {"survival": "Surv(years, death) ~ age"}, "29 \\+ 140 events by cause against 140"),
        ({}, {"survival": "Surv(years / 1000, years, status) ~ age"}, "not to the same rows"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*are left out")  # one case has other rows by dropping some
def test_other_pairs_are_refused(pbc, prepare, larger, smaller, message):
    with pytest.raises(JointModelError, match=message):
        prepare(made_up(pbc, **larger)).lr_test(made_up(pbc, **smaller))


def test_row_order_and_split_follow_up_do_not_matter(pbc):
    long, surv = (table.sample(frac=1, random_state=0) for table in pbc)
    half = surv["years"] / 2
    split = pd.concat([surv.assign(start=0.0, years=half, status=0), surv.assign(start=half)])
    smaller = made_up((long, split), survival="Surv(start, years, status) ~ age")
    assert made_up(pbc, Y + "ns(year, 2) + sex", S + "poly(age, 2)").lr_test(smaller).df == 3


def test_a_name_does_not_vouch_for_a_changed_column(pbc):
    long, surv = pbc
    smaller = made_up((long, surv.assign(age=np.log(surv["age"]))), survival=S + "age")
    with pytest.raises(JointModelError, match="lacks the covariate 'age'"):
        made_up(pbc).lr_test(smaller)


def test_loaded_fits_are_judged_by_their_names(pbc):
    smaller = without_data(made_up(pbc))
    test = made_up(pbc, Y + "year * sex").lr_test(smaller)
    assert test.df == 1
    assert "names of the columns" in test.notes[0]
    with pytest.raises(JointModelError, match="going by names alone"):
        made_up(pbc, Y + "ns(year, 3) + sex").lr_test(smaller)


def test_fits_short_of_the_maximum_are_flagged(pbc):
    larger, smaller = made_up(pbc), made_up(pbc, association=None)
    with pytest.warns(ConvergenceWarning, match="smaller model did not converge"):
        larger.lr_test(altered(smaller, convergence={"converged": False}))
    with pytest.warns(ConvergenceWarning, match="lower log-likelihood"):
        test = altered(larger, llf=smaller.llf - 1).lr_test(smaller)
    assert (test.statistic, test.pvalue) == (-2, 1)
    assert altered(larger, llf=smaller.llf - 1e-7).lr_test(smaller).statistic == 0
    at_limit = altered(larger, convergence={"boundary": ("var(year)",)})
    assert "boundary" in at_limit.lr_test(smaller).notes[0]


def test_compare(pbc):
    first, second = made_up(pbc), made_up(pbc, association="value")
    table = compare(first, second, names=["shared", "value"])
    assert table.loc["value", "llf"] == second.llf
    np.testing.assert_allclose(table["aic"], -2 * table["llf"] + [30, 26])
    np.testing.assert_allclose(table["bic"], -2 * table["llf"] + np.log(312) * np.array([15, 13]))
    with pytest.warns(JointModelWarning, match="model 1 and model 2 .* same rows"):
        compare(first, made_up(pbc, "bili ~ year"))
    with pytest.warns(JointModelWarning, match="strata differ"):
        compare(first, made_up(pbc, survival=S + "age + strata(sex)"))
    with pytest.raises(JointModelError, match="not a list"):
        compare([first, second])
