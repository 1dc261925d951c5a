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

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Tables to print, or to export as text, HTML, LaTeX, Markdown or CSV."""
        return summarize(self._spec, self._fit.judged_record(), alpha, title)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's estimate, standard error, z, p and limits, unrounded."""
        return parameter_frame(self._record, alpha)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastTest:
        """Test each restriction on its own, against the normal distribution.

        `r_matrix` takes the same forms as in `wald_test`.
        """
        return verdicts.t_test(self._fit.judged_record(), r_matrix, use_t)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ChiSquaredTest:
        """Test linear restrictions jointly. Those that follow from others are not counted.

        `r_matrix` is text with names as in `params` (`"cause1.age = cause2.age, long.year = 0"`),
        a list of texts, a dict of values by name, a matrix R for R θ = 0, or a tuple `(R, q)`.
        The result is always scalar; `scalar` is accepted for code written for statsmodels.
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

        `skip_single` leaves out terms of one column. `extra_constraints` adds pairs of a label
        and a hypothesis. Each text in `combine_terms` adds one test of all terms that contain it.
        """
        record = self._fit.judged_record()
        return verdicts.term_tests(record, skip_single, extra_constraints, combine_terms)

    def lr_test(self, smaller: JointResults) -> ChiSquaredTest:
        """Test this fit against that of a model nested in it, fitted to the same rows."""
        return verdicts.lr_test(_as_fit(self), _as_fit(smaller))

    def with_cov(self, cov_type: str, **cov_kwds: Any) -> JointResults:
        """Return the same fit with another covariance of the estimates.

        Parameters
        ----------
        cov_type
            `"observed"` (the observed information), `"opg"` (the outer product of the scores, as
            in FastJM), `"robust"` (the sandwich) or `"bootstrap"`.
        groups
            For `"robust"` and `"bootstrap"`: centres or families, as a column's name, a Series
            indexed by id, or a value for each row of the survival table.
        n_boot, seed, n_jobs, progress
            For `"bootstrap"`: the number of resamples (200), their seed, the processes that
            refit them (1), and whether to show a bar.
        """
        return JointResults(self._model, self._fit.with_cov(cov_type, cov_kwds))


def compare(*results: FittedModel, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Tabulate the log-likelihood, AIC and BIC of fits, nested or not, in the order given.

    Refuses likelihoods of different kinds, such as those of a parametric and an unspecified
    baseline. Warns when the rows differ, or the strata of an unspecified baseline.

    Posteriors get ArviZ's LOO and WAIC in their place, and each one's distance from the best.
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
