"""Real fits, from the formulas to tests, tables and files."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import jmstats as jm


def fit(tables, marker="logbili ~ year + sex", survival="Surv(years, status) ~ age", **options):
    return jm.JointModel.from_formula(marker, survival, "~ year | id", *tables, **options).fit()


@pytest.fixture(scope="module")
def res(pbc):
    return fit(pbc)


def test_without_an_association_the_ratio_is_that_of_the_two_submodels(pbc):
    long, surv = pbc

    def llf(marker, covariates):
        mixed = smf.mixedlm(marker, long, groups="id", re_formula="~ year").fit(reml=False)
        cox = smf.phreg(f"years ~ {covariates}", surv, status="death", ties="breslow").fit()
        joint = fit(pbc, marker, f"Surv(years, death) ~ {covariates}", association=None)
        return joint, mixed.llf + cox.llf

    larger, high = llf("logbili ~ year * sex", "age + albumin")
    smaller, low = llf("logbili ~ year", "age")
    test = larger.lr_test(smaller)
    assert (test.df, test.statistic) == (3, pytest.approx(2 * (high - low), abs=1e-3))


def test_a_change_of_basis_changes_no_test_of_a_term(pbc, res):
    raw = fit(pbc, "logbili ~ year + I(year^2) + sex")
    orthogonal = fit(pbc, "logbili ~ poly(year, 2) + sex")
    expected = raw.wald_test("long.year, long.I(year^2)").statistic
    found = orthogonal.wald_test_terms().table.loc["long.poly(year, 2)", "statistic"]
    assert found == pytest.approx(expected, rel=1e-3)
    assert orthogonal.lr_test(res).statistic == pytest.approx(raw.lr_test(res).statistic, abs=1e-3)


def test_awkward_levels_reach_tests_tables_and_files(pbc, tmp_path):
    long, surv = pbc
    levels = {0.0: "0", 0.5: "<i> 5%&_, a|b", 1.0: "=1 + x"}
    groups = long["edema"].astype("category").cat.rename_categories(levels)
    res = fit((long.assign(g=groups), surv), "logbili ~ year + g")
    res.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    for level in list(levels.values())[1:]:
        name = f"long.g[T.{level}]"
        assert loaded.wald_test(f"{name} = 0").pvalue == pytest.approx(res.pvalues[name])
        assert name in str(loaded.summary())
    assert "<i>" not in loaded.summary().as_html()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"association": None, "survival": "Surv(years, status) ~ strata(sex)"},
        {"marker": ["log(bili) ~ ns(year, 2)", "albumin ~ year"]},
    ],
)
def test_a_loaded_fit_says_what_the_fit_said(pbc, tmp_path, options):
    res = fit(pbc, **options)
    res.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    assert loaded.summary().as_csv() == res.summary().as_csv()
    for member in ("baseline_hazard", "history", "cov_re"):
        pd.testing.assert_frame_equal(
            getattr(loaded, member), getattr(res, member), check_exact=True
        )
    np.testing.assert_array_equal(loaded.cov_params(), res.cov_params())


def test_summary_col_takes_fresh_and_loaded_fits(pbc, res, tmp_path):
    fit(pbc, association=None).save(tmp_path / "apart")
    apart = jm.load(tmp_path / "apart")
    table = summary_col([res, apart], stars=True).tables[0]
    assert list(table.loc["long.year"]) == [f"{r.params['long.year']:.4f}***" for r in (res, apart)]
    assert list(table.loc["assoc2.year"]) == [f"{res.params['assoc2.year']:.4f}***", ""]
