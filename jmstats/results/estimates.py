"""What a fit can tell without its data: estimates, tests and tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.errors import ConvergenceWarning, JointModelError, warn
from jmstats.inference import intervals, wald
from jmstats.inference.baselines import baseline_jumps
from jmstats.inference.hypotheses import position_of, read_hypothesis
from jmstats.inference.likelihood import information_criteria, likelihood_ratio
from jmstats.inference.nesting import Fit, different_rows, same_strata
from jmstats.inference.record import FitRecord, Understated
from jmstats.report.coefficients import hazard_ratio_frame, parameter_frame
from jmstats.report.summary import Summary, summarize, understated_notes
from jmstats.report.verdicts import ChiSquaredTest, ContrastTest, TermTests
from jmstats.submodels.parameters import random_effect_labels

if TYPE_CHECKING:
    from jmstats.tables.specification import Specification


class Estimates:
    """The estimates of a joint model. Every member returns a copy, which is safe to edit."""

    def __init__(self, spec: Specification, record: FitRecord) -> None:
        self._spec = spec
        self._record = record

    def __repr__(self) -> str:
        markers = ", ".join(marker.response for marker in self._spec.structure.markers)
        return (
            f"<{type(self).__name__} of {markers}: {self.n_subjects} subjects, {self.nobs} "
            f"measurements, events {self.n_events}, llf {self.llf:.3f}"
            f"{'' if self.converged else ', NOT CONVERGED'}; see .summary()>"
        )

    @property
    def params(self) -> pd.Series:
        """The estimates: β, τ, γ, the associations, σ², then variances and covariances."""
        return self._by_name(self._record.estimates)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that the data do not determine."""
        return self._by_name(intervals.standard_errors(self._record.covariance.matrix))

    @property
    def tvalues(self) -> pd.Series:
        """z statistics: `params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal distribution."""
        return self._by_name(intervals.two_sided_pvalues(self.tvalues.to_numpy()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits in columns 0 and 1. Those of variances are formed on the log scale."""
        return pd.DataFrame(intervals.parameter_intervals(self._record, alpha), index=self._names)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> pd.DataFrame:
        """The covariance of `params`, of the combinations `r_matrix`, or of some `column`s."""
        matrix, labels = self._record.covariance.matrix, self._names
        if r_matrix is not None and column is not None:
            raise JointModelError("Give cov_params either r_matrix or column, not both.")
        if r_matrix is not None:
            restrictions = read_hypothesis(r_matrix, labels)
            matrix = wald.combination_covariance(restrictions.matrix, matrix)
            labels = [label.rpartition(" = ")[0] for label in restrictions.labels]
        elif column is not None:
            kept = [
                c if c in range(-len(labels), len(labels)) else position_of(c, labels)
                for c in np.array(column, dtype=object, ndmin=1)
            ]
            matrix, labels = matrix[np.ix_(kept, kept)], [labels[j] for j in kept]
        return pd.DataFrame(matrix, index=labels, columns=labels, copy=True)

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: "opg", "observed", "robust" or "bootstrap"."""
        return self._record.covariance.kind

    @property
    def fe_params(self) -> pd.Series:
        """The markers' fixed effects β, named as in `params`."""
        return self._by_name(self._record.estimates).iloc[self._positions("fixed")]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance Σ of the random effects."""
        labels = list(random_effect_labels(self._spec.structure))
        matrix = np.diag(self._record.estimates[self._positions("variance")])
        if pairs := self._positions("covariance"):
            rows, columns = np.tril_indices(len(labels), -1)
            matrix[rows, columns] = matrix[columns, rows] = self._record.estimates[pairs]
        return pd.DataFrame(matrix, index=labels, columns=labels)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """`hazard_ratio`, `lower` and `upper` for one unit of each covariate and association.

        One beyond the range of floating point is NaN, with a warning.
        """
        return hazard_ratio_frame(self._record, alpha)

    @property
    def llf(self) -> float:
        """The full log-likelihood, with the jumps of the baseline hazards."""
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
    def nobs(self) -> int:
        """The number of measurements used, over all markers."""
        return int(sum(self._record.sample.n_measurements))

    @property
    def n_subjects(self) -> int:
        """The number of subjects used."""
        return int(self._record.sample.n_subjects)

    @property
    def n_events(self) -> dict[int, int]:
        """The number of events of each cause 1..K."""
        return {k: int(n) for k, n in enumerate(self._record.sample.n_events, 1)}

    @property
    def causes(self) -> dict[int, Any]:
        """The status code or level behind each cause 1..K."""
        return dict(self._spec.causes)

    @property
    def converged(self) -> bool:
        """Whether the fit came within `tol` standard errors of the maximum."""
        return bool(self._record.convergence.converged)

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return int(self._record.convergence.n_iter)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration."""
        return pd.DataFrame(self._record.convergence.history)

    @property
    def baseline_hazard(self) -> pd.DataFrame:
        """Each cause's Breslow hazard at covariates 0, with a row for each event time.

        The columns are `cause`, `stratum` (in a stratified model only), `time`, `events`,
        `hazard` (the jump) and `cumulative`.
        """
        frames = []
        for k, baseline in enumerate(self._record.baselines, 1):
            hazard = baseline_jumps(baseline, k)
            columns: dict[str, Any] = {"cause": k}
            if any(self._spec.strata_labels):
                labels = self._spec.strata_labels[k - 1] or ("all",)
                columns["stratum"] = np.array(labels, dtype=object)[baseline.stratum]
            columns |= {"time": baseline.time, "events": baseline.events, "hazard": hazard}
            columns["cumulative"] = pd.Series(hazard).groupby(baseline.stratum).cumsum()
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Tables to print, or to export as text, HTML, LaTeX, Markdown or CSV."""
        return summarize(self._spec, self._judged_record, alpha, title)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's estimate, standard error, z, p and limits, unrounded."""
        return parameter_frame(self._record, alpha)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastTest:
        """Test each restriction on its own, against the normal distribution.

        `r_matrix` takes the same forms as in `wald_test`.
        """
        _refuse_small_sample("use_t", use_t)
        restrictions = read_hypothesis(r_matrix, self._names)
        effect, sd = wald.contrasts(restrictions, self._record)
        z = (effect - restrictions.constants) / sd
        return ContrastTest(
            effect, sd, z, restrictions.labels, self._test_notes(restrictions.matrix)
        )

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ChiSquaredTest:
        """Test linear restrictions jointly. Those that follow from others are not counted.

        `r_matrix` is text with names as in `params` (`"cause1.age = cause2.age, long.year = 0"`),
        a list of texts, a dict of values by name, a matrix R for R θ = 0, or a tuple `(R, q)`.
        The result is always scalar; `scalar` is accepted for code written for statsmodels.
        """
        _refuse_small_sample("use_f", use_f)
        restrictions = read_hypothesis(r_matrix, self._names)
        statistic, df = wald.wald_statistic(restrictions, self._record)
        notes = self._test_notes(restrictions.matrix)
        if redundant := len(restrictions.labels) - df:
            notes += (f"Restrictions that follow from the others are not counted ({redundant}).",)
        return ChiSquaredTest("Wald Test", ", ".join(restrictions.labels), statistic, df, notes)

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
        terms, names = wald.term_positions(self._record), self._names
        groups = {term: js for term, js in terms.items() if len(js) > 1 or not skip_single}
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            label = f"{text} (combined)" if text in terms else text
            groups[label] = [j for term, js in terms.items() if text in term for j in js]
            if not groups[label]:
                raise JointModelError(f"No term contains {text!r}. The terms are {list(terms)}.")
        hypotheses = {term: np.eye(len(names))[js] for term, js in groups.items()}
        hypotheses.update(extra_constraints or ())
        read = {term: read_hypothesis(hypothesis, names) for term, hypothesis in hypotheses.items()}
        tests = {term: wald.wald_statistic(rows, self._record) for term, rows in read.items()}
        involved = np.vstack([np.zeros(len(names)), *(rows.matrix for rows in read.values())])
        return TermTests(tests, self._test_notes(involved))

    def lr_test(self, smaller: Estimates) -> ChiSquaredTest:
        """Test this fit against that of a model nested in it, fitted to the same rows."""
        statistic, df, notes = likelihood_ratio(_as_fit(self), _as_fit(smaller))
        hypothesis = (
            f"the smaller model holds (log-likelihood {smaller.llf:.3f} against {self.llf:.3f})"
        )
        return ChiSquaredTest("Likelihood-Ratio Test", hypothesis, statistic, df, notes)

    @property
    def _names(self) -> list[str]:
        return [parameter.name for parameter in self._record.parameters]

    @property
    def _understated(self) -> Understated | None:
        return self._record.covariance.understated

    @property
    def _judged_record(self) -> FitRecord:
        covariance = replace(self._record.covariance, understated=self._understated)
        return replace(self._record, covariance=covariance)

    def _by_name(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    def _positions(self, kind: str) -> list[int]:
        return [j for j, parameter in enumerate(self._record.parameters) if parameter.kind == kind]

    def _test_notes(self, matrix: Floats) -> tuple[str, ...]:
        """Why a Wald test of the rows of `matrix` may mislead."""
        notes = []
        if not self.converged:
            notes.append("The fit did not converge, so the test is not valid.")
            advice = "The notes of summary() say why, and whether a larger maxiter would help."
            warn(f"{notes[0]} {advice}", ConvergenceWarning)
        involved = {self._record.parameters[j].name for j in np.nonzero(matrix)[1]}
        if limits := [name for name in self._record.convergence.boundary if name in involved]:
            notes.append(
                "At a limit of the parameter space, where a Wald test does not hold: "
                f"{', '.join(limits)}."
            )
        return (*notes, *understated_notes(self._understated, involved))


def compare(*results: Estimates, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Tabulate the log-likelihood, AIC and BIC of fits, nested or not, in the order given.

    Warns when the likelihoods cannot be compared: the rows or the strata differ.
    """
    if not results:
        raise JointModelError("Give compare the fits to compare: compare(res1, res2).")
    fits = [_as_fit(result) for result in results]
    labels = [f"model {i}" for i in range(1, len(fits) + 1)] if names is None else list(names)
    if isinstance(names, str) or len(labels) != len(fits):
        raise JointModelError(f"names must be a list of {len(fits)} labels, one for each fit.")
    for label, fit in zip(labels, fits, strict=True):
        pair = f"The likelihoods of {labels[0]} and {label} cannot be compared, nor AIC or BIC"
        if difference := different_rows(fits[0], fit):
            warn(f"{pair}: they are not fitted to the same rows ({difference}).")
        elif not same_strata(fits[0], fit):
            warn(f"{pair}: their strata differ, and the baseline hazards are not counted.")
        if not fit.record.convergence.converged:
            warn(f"The fit of {label} did not converge, so its llf is too low.", ConvergenceWarning)
    return pd.DataFrame(
        [(len(r.params), r.llf, r.aic, r.bic, r.converged) for r in results],
        index=labels,
        columns=["n_params", "llf", "aic", "bic", "converged"],
    )


def _as_fit(result: Estimates) -> Fit:
    if not isinstance(result, Estimates):
        raise JointModelError(
            f"Expected the results of a fit, not a {type(result).__name__}. "
            "Pass what model.fit() returns, each fit as an argument of its own."
        )
    return Fit(result._spec, result._record, getattr(result, "_study", None))


def _refuse_small_sample(option: str, value: bool | None) -> None:
    if value:
        raise JointModelError(
            f"{option}=True needs residual degrees of freedom, which a joint model does not have. "
            "Leave it out, for the large-sample test."
        )
