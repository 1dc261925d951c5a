"""Wald and z tests, against statsmodels on the same estimates and covariance."""

import numpy as np
import pytest
from statsmodels.base.model import LikelihoodModelResults

from jmstats import ConvergenceWarning, JointModelError, JointModelWarning
from tests.made_up import altered, made_up


@pytest.fixture(scope="module")
def res(pbc):
    return made_up(pbc, "log(bili) ~ year * sex + C(edema)")


@pytest.fixture(scope="module")
def peer(res):
    import statsmodels.api as sm

    model = sm.OLS(np.zeros(50), np.eye(50, len(res.params)))
    found = LikelihoodModelResults(model, res.params.to_numpy(), res.cov_params().to_numpy())
    found.df_resid = np.inf
    return found


@pytest.mark.parametrize("rows", [1, 4])
def test_tests_equal_those_of_statsmodels(res, peer, rows):
    rng = np.random.default_rng(rows)
    hypothesis = rng.normal(size=(rows, len(res.params))), rng.normal(size=rows)
    ours, theirs = res.wald_test(hypothesis), peer.wald_test(hypothesis, use_f=False, scalar=True)
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-10)
    assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-8, abs=0)
    assert ours.df == theirs.df_denom == rows

    ours, theirs = res.t_test(hypothesis), peer.t_test(hypothesis, use_t=False)
    assert np.shape(ours.pvalue) == np.shape(theirs.pvalue)
    frame, expected = ours.summary_frame(alpha=0.1), theirs.summary_frame(alpha=0.1)
    assert list(frame) == list(expected)
    np.testing.assert_allclose(frame, expected, rtol=1e-9)


def test_redundant_restrictions_are_not_counted(res):
    plain = res.wald_test("cause1.age = 0.1, cause2.age = 0.2")
    test = res.wald_test(
        "cause1.age = 0.1, cause1.age / 3 + cause2.age / 3 = 0.1, cause2.age = 0.2, "
        "cause2.age - cause1.age = 0.1"
    )
    assert (test.df, test.statistic) == (2, pytest.approx(plain.statistic))
    assert "not counted (2)" in str(test)
    with pytest.raises(JointModelError, match="Restriction 3 .* contradicts"):
        res.wald_test("cause1.age = cause2.age = 0, cause1.age = 1e-20")


@pytest.mark.parametrize("density", [0.15, 1])
def test_rounding_error_adds_no_restriction(res, density):
    rng, size = np.random.default_rng(3), len(res.params)
    for rank in list(range(1, size)) * 3:
        basis = rng.normal(size=(rank, size)) * (rng.random((rank, size)) < density)
        basis[np.arange(rank), rng.permutation(size)[:rank]] = 1
        constants, mixing = rng.normal(size=rank), rng.normal(size=(rank + 4, rank))
        if density < 1:
            mixing = np.vstack([np.eye(rank), mixing * (rng.random(mixing.shape) < 0.3)])
            mixing = rng.permutation(mixing[mixing.any(axis=1)])
        test = res.wald_test((mixing @ basis, mixing @ constants))
        gap = basis @ res.params.to_numpy() - constants
        expected = gap @ np.linalg.solve(basis @ res.cov_params().to_numpy() @ basis.T, gap)
        assert (test.df, test.statistic) == (rank, pytest.approx(expected))


def test_units_do_not_matter(res):
    rng = np.random.default_rng(1)
    units = 10.0 ** rng.integers(-15, 15, len(res.params))
    scaled = altered(
        res,
        estimates=res.params.to_numpy() * units,
        covariance={"matrix": res.cov_params().to_numpy() * np.outer(units, units)},
    )
    matrix = rng.normal(size=(5, len(units)))
    matrix = np.vstack([matrix, matrix[0] - 0.3 * matrix[3]])
    test = scaled.wald_test(matrix / units * 10.0 ** rng.integers(-9, 9, (6, 1)))
    assert (test.df, test.statistic) == (5, pytest.approx(res.wald_test(matrix[:5]).statistic))

    # Differences from one huge parameter look alike, but are independent.
    names = scaled.bse.sort_values().index
    huge, a, b = names[-1], names[0], names[1]
    test = scaled.wald_test(f"{huge} = {a}, {huge} = {b}")
    expected = scaled.wald_test(f"{a} = {b}, {huge} = {b}").statistic
    assert (test.df, test.statistic) == (2, pytest.approx(expected))


def test_an_undetermined_parameter_spoils_only_its_own_tests(res):
    matrix, estimates = res.cov_params(), res.params
    matrix.loc["cause1.age"] = matrix["cause1.age"] = np.nan
    estimates["cause1.age"] = np.inf
    spoilt = altered(res, estimates=estimates.to_numpy(), covariance={"matrix": matrix.to_numpy()})
    assert spoilt.wald_test("cause2.age, sigma2") == res.wald_test("cause2.age, sigma2")
    with pytest.warns(JointModelWarning, match="no standard error for cause1.age"):
        z = spoilt.t_test("cause1.age, cause2.age").tvalue
    np.testing.assert_allclose(z, [np.nan, res.tvalues["cause2.age"]])
    with pytest.warns(JointModelWarning, match="no standard error for cause1.age"):
        table = spoilt.wald_test_terms().table
    assert list(table.index[table["pvalue"].isna()]) == ["cause1.age"]
    assert spoilt.cov_params("cause1.age, sigma2").isna().to_numpy().sum() == 3


def test_a_singular_covariance_gives_no_number(res):
    root = np.random.default_rng(2).normal(size=(len(res.params), 2))
    root[1] = 3 * root[0]
    few = altered(res, covariance={"matrix": root @ root.T, "description": "robust, 3 groups"})
    assert few.wald_test("cause1.age, cause2.age").statistic > 0
    with pytest.warns(JointModelWarning, match="robust, 3 groups.* singular"):
        assert np.isnan(few.wald_test("cause1.age, cause2.age, sigma2").pvalue)
    with pytest.warns(JointModelWarning, match="singular"):
        assert np.isnan(few.t_test("3 * long.Intercept = long.year").pvalue)


def test_terms_are_tested_as_wholes(res):
    tests = res.wald_test_terms(True, [("same age", "cause1.age = cause2.age")], ["sex"])
    expected = {
        "long.C(edema)": [name for name in res.params.index if "edema" in name],
        "assoc1": "assoc1.Intercept, assoc1.year",
        "assoc2": "assoc2.Intercept, assoc2.year",
        "sex": [name for name in res.params.index if "sex" in name],
        "same age": "cause1.age = cause2.age",
    }
    assert list(tests.table.index) == list(expected)
    for term, hypothesis in expected.items():
        test = res.wald_test(hypothesis)
        np.testing.assert_allclose(tests.table.loc[term], [test.statistic, test.pvalue, test.df])
    single = res.wald_test_terms().table.loc["long.year:sex", "pvalue"]
    assert single == pytest.approx(res.pvalues["long.year:sex[T.m]"])


def test_doubtful_fits_are_flagged(res):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        altered(res, convergence={"converged": False}).wald_test("long.year")
    limit = altered(res, convergence={"boundary": ("var(year)",)})
    assert "On the boundary" in str(limit.t_test("var(year)"))
    assert not limit.t_test("long.year").notes
    with pytest.raises(JointModelError, match="use_f=True"):
        res.wald_test("long.year", use_f=True)
