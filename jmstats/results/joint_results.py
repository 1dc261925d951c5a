"""The results of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jmstats.errors import JointModelError
from jmstats.inference import intervals
from jmstats.inference.likelihood import information_criteria
from jmstats.inference.nesting import Fit
from jmstats.report import verdicts
from jmstats.report.blocks import Choices
from jmstats.report.coefficients import parameter_frame
from jmstats.report.summary import Summary, summarize
from jmstats.report.verdicts import ChiSquaredTest, ContrastTest, TermTests
from jmstats.results.fitted_model import FittedModel
from jmstats.results.joint_posterior import JointPosterior, compare_posteriors


class JointResults(FittedModel):
    """What `JointModel.fit` and `load` return. Every member returns a copy, which is safe to edit.

    From a fit on Dask, what has a row for each subject, visit or event time is a Dask frame.
    """

    def __repr__(self) -> str:
        markers = ", ".join(marker.response for marker in self._spec.structure.markers)
        options = self._spec.events.as_typed()
        return (
            f"<{type(self).__name__} of {markers}: {self.n_subjects} subjects, {self.nobs} "
            f"measurements, events {self.n_events}, llf {self.llf:.3f}"
            f"{'' if self.converged else ', NOT CONVERGED'}"
            f"{options and '; '}{options}; see .summary()>"
        )

    @property
    def tvalues(self) -> pd.Series:
        """z statistics: `params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal distribution."""
        return self._by_name(intervals.two_sided_pvalues(self.tvalues.to_numpy()))

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: "opg", "observed", "robust" or "bootstrap"."""
        return self._record.covariance.kind

    @property
    def llf(self) -> float:
        """The full log-likelihood, with the jumps of any unspecified baseline hazard."""
        return float(self._record.llf)

    @property
    def aic(self) -> float:
        """`-2 llf + 2 len(params)`."""
        return information_criteria(self._record)[0]

    @property
    def bic(self) -> float:
        """`-2 llf + log(n_subjects) len(params)`."""
        return information_criteria(self._record)[1]

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return int(self._record.convergence.n_iter)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration."""
        return pd.DataFrame(self._record.convergence.history)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        digits: int | None = None,
        blocks: Any = None,
        labels: Any = None,
        per: Any = None,
    ) -> Summary:
        """Tables to print, or to export as text, HTML, LaTeX, Markdown or CSV.

        Parameters
        ----------
        alpha
            The intervals have the level 1 - alpha.
        title
            In place of the usual one.
        digits
            The decimals of the estimates, limits and ratios. By default each table has as many as
            its smallest standard error needs.
        blocks
            Some of `"model"`, `"data"`, `"fit"`, `"markers"`, `"hazards"`, `"variances"`,
            `"baselines"` and `"notes"`. Warnings are always shown.
        labels
            Names to show, as in `{"age": "Age (years)", 2: "Death", "sex=m": "Men"}`. A key is a
            variable, a marker, a whole parameter, a status or a level.
        per
            The differences that the hazard ratios are for, as in `hazard_ratios`. An association
            with a random effect is per SD unless this names it.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> table = res.summary(blocks="hazards", digits=2, labels={1: "Transplant", 2: "Death"})
        >>> "Hazard: Death" in table.as_text()
        True
        """
        choices = Choices.read(
            self._labels(labels), self._record, alpha, title, digits, blocks, per
        )
        return summarize(self._spec, self._fit.judged_record(), choices)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's estimate, standard error, z, p and confidence limits, unrounded.

        Parameters
        ----------
        alpha
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            With the columns of statsmodels' method of this name.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.summary_frame().loc["cause2.age", ["coef", "std err"]].round(2).tolist())
        [0.07, 0.01]
        """
        return parameter_frame(self._record, alpha)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastTest:
        """Test each linear restriction on its own, against the normal distribution.

        Parameters
        ----------
        r_matrix
            Text with names as in `params` (`"cause1.age = cause2.age, long.year = 0"`), a list of
            texts, a dict of values by name, a matrix R for R θ = 0, or a tuple `(R, q)`.
        use_t
            Accepted for code written for statsmodels. It cannot be True.

        Returns
        -------
        ContrastTest

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.t_test("cause2.age - cause1.age").effect.round(2))
        [0.14]
        """
        return verdicts.t_test(self._fit.judged_record(), r_matrix, use_t)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ChiSquaredTest:
        """Test linear restrictions jointly. Those that follow from others are not counted.

        Parameters
        ----------
        r_matrix
            Text with names as in `params` (`"cause1.age = cause2.age, long.year = 0"`), a list of
            texts, a dict of values by name, a matrix R for R θ = 0, or a tuple `(R, q)`.
        use_f, scalar
            Accepted for code written for statsmodels. The test is always chi-squared, and scalar.

        Returns
        -------
        ChiSquaredTest

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> test = res.wald_test("assoc1.Intercept = assoc2.Intercept, assoc1.year = assoc2.year")
        >>> print(test.df, round(test.pvalue, 1))
        2 0.3
        """
        return verdicts.wald_test(self._fit.judged_record(), r_matrix, use_f)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> TermTests:
        """Test each formula term as a whole, and each cause's association.

        Parameters
        ----------
        skip_single
            Leave out the terms of one column.
        extra_constraints
            Further tests, as pairs of a label and a hypothesis.
        combine_terms
            Each text adds one test of all the terms that contain it.
        scalar
            Accepted for code written for statsmodels.

        Returns
        -------
        TermTests

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> res.wald_test_terms(skip_single=True).table.df_constraint.to_dict()
        {'assoc1': 2, 'assoc2': 2}
        """
        record = self._fit.judged_record()
        return verdicts.term_tests(record, skip_single, extra_constraints, combine_terms)

    def lr_test(self, smaller: JointResults) -> ChiSquaredTest:
        """The likelihood-ratio test of this fit against a nested one.

        Parameters
        ----------
        smaller
            The fit of a model that is nested in this one, to the same rows.

        Returns
        -------
        ChiSquaredTest

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> apart = jm.JointModel.from_formula(*formulas, long, surv, association=None).fit()
        >>> test = res.lr_test(apart)
        >>> print(test.df, round(test.statistic))
        4 307
        """
        return verdicts.lr_test(_as_fit(self), _as_fit(smaller))

    def with_cov(self, cov_type: str, **cov_kwds: Any) -> JointResults:
        """The same fit with other standard errors.

        Parameters
        ----------
        cov_type
            `"observed"` (the observed information), `"opg"` (the outer product of the scores, as in
            FastJM), `"robust"` (the sandwich) or `"bootstrap"`.
        **cov_kwds
            For `"robust"` and `"bootstrap"`, `groups` are centres or families: a column's name, a
            Series indexed by id, or a value for each row of the survival table. For `"bootstrap"`,
            `n_boot` is the number of resamples (200), `seed` their seed, `n_jobs` the processes
            that refit them (1), and `progress` whether to show a bar.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.bse["sigma2"].round(3), res.with_cov("robust").bse["sigma2"].round(3))
        0.005 0.01
        """
        return JointResults(self._model, self._fit.with_cov(cov_type, cov_kwds))


def compare(*results: FittedModel, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Tabulate the log-likelihood, AIC and BIC of fits, nested or not.

    It refuses likelihoods of different kinds, such as those of a parametric and an unspecified
    baseline. It warns when the rows differ, or the strata of an unspecified baseline.

    Parameters
    ----------
    *results
        Fits, or else posteriors, which get ArviZ's LOO and WAIC and each one's distance from the
        best.
    names
        A label for each.

    Returns
    -------
    pandas.DataFrame
        A row for each, in the order given.

    Examples
    --------
    >>> import jmstats as jm
    >>> long, surv = jm.datasets.load_pbc()
    >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
    >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
    >>> apart = jm.JointModel.from_formula(*formulas, long, surv, association=None).fit()
    >>> print(jm.compare(res, apart, names=["joint", "apart"]).round())
           n_params     llf     aic     bic  converged
    joint        13 -2391.0  4808.0  4856.0       True
    apart         9 -2544.0  5107.0  5141.0       True
    """
    if any(isinstance(result, JointPosterior) for result in results):
        return compare_posteriors(results, names)
    return verdicts.comparison([_as_fit(result) for result in results], names)


def _as_fit(result: FittedModel) -> Fit:
    if not isinstance(result, JointResults):
        raise JointModelError(
            f"Expected the results of a fit, not a {type(result).__name__}. "
            "Pass what model.fit() returns, each fit as an argument of its own."
        )
    return Fit(result._spec, result._record, result._fit.study)
