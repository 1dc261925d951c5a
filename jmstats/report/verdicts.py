"""The hypothesis tests and comparisons that a fit offers, and what they return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.errors import ConvergenceWarning, JointModelError, warn
from jmstats.inference import wald
from jmstats.inference.comparable import Fit, different_kinds, different_rows
from jmstats.inference.hypotheses import Restrictions, read_hypothesis
from jmstats.inference.intervals import normal_intervals, two_sided_pvalues
from jmstats.inference.likelihood import information_criteria, likelihood_ratio
from jmstats.inference.nesting import same_strata
from jmstats.inference.record import FitRecord
from jmstats.report.cells import Precision, Report, Table, count, fixed, probability
from jmstats.report.coefficients import coefficient_columns, coefficient_frame
from jmstats.report.summary import Summary, understated_notes


class _Shown:
    """Shows its summary in a terminal or a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True, repr=False, eq=False)
class ContrastTest(_Shown):
    """A z test of each of m restrictions R θ = q on its own."""

    effect: Floats  # (m,) R θ
    sd: Floats  # (m,) its standard errors
    statistic: Floats  # (m,) (R θ - q) / sd
    c_names: tuple[str, ...]  # the restrictions, written out
    notes: tuple[str, ...]

    @property
    def tvalue(self) -> Floats:
        """The z statistics, under statsmodels' name."""
        return self.statistic

    @property
    def pvalue(self) -> Floats:
        """Two-sided p-values. As in statsmodels, one restriction gives a scalar."""
        return two_sided_pvalues(self.statistic).squeeze()[()]

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Confidence limits for `effect`, symmetric about it.

        Parameters
        ----------
        alpha
            The intervals have the level 1 - alpha.

        Returns
        -------
        numpy.ndarray
            Of shape (m, 2).

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> test = res.t_test("cause2.age - cause1.age")
        >>> print(test.conf_int().round(1))
        [[0.1 0.2]]
        """
        return normal_intervals(self.effect, self.sd, alpha)

    def summary_frame(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A row for each restriction.

        Parameters
        ----------
        xname
            A label for each restriction, in place of its text.
        alpha
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> test = res.t_test("cause2.age - cause1.age")
        >>> list(test.summary_frame(["difference"]).index)
        ['difference']
        """
        labels = self.c_names if xname is None else xname
        if not isinstance(labels, Sequence | pd.Index) or len(labels) != len(self.effect):
            raise JointModelError(f"xname must be a list of {len(self.effect)} labels.")
        return coefficient_frame(labels, self.effect, self.sd, self.statistic, self.conf_int(alpha))

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        """The tests as a table to print or export.

        Parameters
        ----------
        xname
            A label for each restriction, in place of its text.
        alpha
            The intervals have the level 1 - alpha.
        title
            In place of the usual one.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> test = res.t_test("cause2.age - cause1.age")
        >>> "difference" in test.summary(["difference"]).as_latex()
        True
        """
        frame = self.summary_frame(xname, alpha)
        precision = Precision.of(self.effect, self.sd, 4, None)
        table = Table.of(
            "", list(map(str, frame.index)), coefficient_columns(frame, alpha, precision)
        )
        return Summary(Report(title or "Test for Constraints", tables=(table,), notes=self.notes))


@dataclass(frozen=True, repr=False)
class ChiSquaredTest(_Shown):
    """A Wald or likelihood-ratio test."""

    name: str
    hypothesis: str
    statistic: float
    df: int
    notes: tuple[str, ...]

    @property
    def pvalue(self) -> float:
        """The upper tail of the chi-squared distribution on `df` degrees of freedom."""
        return wald.chi2_pvalue(self.statistic, self.df)

    @property
    def df_denom(self) -> int:
        """`df`, under the name that statsmodels gives it in a chi-squared test."""
        return self.df

    def summary(self) -> Summary:
        """The test as a table to print or export.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> "Wald Test" in res.wald_test("cause1.age = cause2.age").summary().as_text()
        True
        """
        facts = (
            ("Hypothesis", self.hypothesis),
            ("chi2", fixed(self.statistic, 3)),
            ("df", count(self.df)),
            ("P>chi2", probability(self.pvalue)),
        )
        return Summary(Report(self.name, facts, notes=self.notes))


class TermTests(_Shown):
    """A test of each term. `table` has the columns statistic, pvalue and df_constraint."""

    def __init__(
        self,
        tests: dict[str, tuple[float, int]],
        notes: tuple[str, ...],
        title: str = "Wald Tests of Terms",
    ) -> None:
        self.table = pd.DataFrame(
            [(statistic, wald.chi2_pvalue(statistic, df), df) for statistic, df in tests.values()],
            index=list(tests),
            columns=["statistic", "pvalue", "df_constraint"],
        )
        self.statistic = self.table["statistic"].to_numpy()
        self.pvalues = self.table["pvalue"].to_numpy()
        self.df_constraints = self.table["df_constraint"].to_numpy()
        self.notes, self._title = notes, title

    def summary_frame(self) -> pd.DataFrame:
        """`table` under the printed headings.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> list(res.wald_test_terms().summary_frame().columns)
        ['chi2', 'P>chi2', 'df constraint']
        """
        return self.table.set_axis(["chi2", "P>chi2", "df constraint"], axis=1).copy()

    def summary(self) -> Summary:
        """The tests as a table to print or export.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> "assoc2" in res.wald_test_terms().summary().as_markdown()
        True
        """
        frame = self.summary_frame()
        rows = tuple(
            (term, fixed(statistic, 3), probability(pvalue), count(df))
            for term, statistic, pvalue, df in frame.itertuples()
        )
        table = Table("", tuple(frame.columns), rows)
        return Summary(Report(self._title, tables=(table,), notes=self.notes))


def t_test(record: FitRecord, r_matrix: Any, use_t: bool | None) -> ContrastTest:
    _refuse_small_sample("use_t", use_t)
    restrictions = read_hypothesis(r_matrix, record.names)
    effect, sd = wald.contrasts(restrictions, record)
    z = (effect - restrictions.constants) / sd
    notes = _notes(record, restrictions.matrix) + _impossible(record, restrictions)
    return ContrastTest(effect, sd, z, restrictions.labels, notes)


def wald_test(record: FitRecord, r_matrix: Any, use_f: bool | None) -> ChiSquaredTest:
    _refuse_small_sample("use_f", use_f)
    restrictions = read_hypothesis(r_matrix, record.names)
    statistic, df = wald.wald_statistic(restrictions, record)
    notes = _notes(record, restrictions.matrix) + _impossible(record, restrictions)
    if redundant := len(restrictions.labels) - df:
        notes += (f"Restrictions that follow from the others are not counted ({redundant}).",)
    return ChiSquaredTest("Wald Test", ", ".join(restrictions.labels), statistic, df, notes)


def term_tests(
    record: FitRecord, skip_single: bool, extra_constraints: Any, combine_terms: Any
) -> TermTests:
    terms, names = wald.term_positions(record), record.names
    groups = {term: js for term, js in terms.items() if len(js) > 1 or not skip_single}
    for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        label = f"{text} (combined)" if text in terms else text
        groups[label] = [j for term, js in terms.items() if text in term for j in js]
        if not groups[label]:
            raise JointModelError(f"No term contains {text!r}. The terms are {list(terms)}.")
    hypotheses = {term: np.eye(len(names))[js] for term, js in groups.items()}
    hypotheses.update(extra_constraints or ())
    read = {term: read_hypothesis(hypothesis, names) for term, hypothesis in hypotheses.items()}
    tests = {term: wald.wald_statistic(rows, record) for term, rows in read.items()}
    involved = np.vstack([np.zeros(len(names)), *(rows.matrix for rows in read.values())])
    return TermTests(tests, _notes(record, involved))


def lr_test(larger: Fit, smaller: Fit) -> ChiSquaredTest:
    statistic, df, notes = likelihood_ratio(larger, smaller)
    llfs = f"log-likelihood {smaller.record.llf:.3f} against {larger.record.llf:.3f}"
    hypothesis = f"the smaller model holds ({llfs})"
    return ChiSquaredTest("Likelihood-Ratio Test", hypothesis, statistic, df, notes)


def comparable_labels(fits: Sequence[Fit], names: Sequence[str] | None, criteria: str) -> list[str]:
    """Name some fits, and refuse or warn where their `criteria` cannot be set side by side."""
    if not fits:
        raise JointModelError("Give compare the fits to compare: compare(res1, res2).")
    labels = [f"model {i}" for i in range(1, len(fits) + 1)] if names is None else list(names)
    if isinstance(names, str) or len(labels) != len(fits):
        raise JointModelError(f"names must be a list of {len(fits)} labels, one for each fit.")
    pairs = [
        f"The likelihoods of {labels[0]} and {label} cannot be compared, nor {criteria}"
        for label in labels
    ]
    for pair, fit in zip(pairs, fits, strict=True):
        if reason := different_kinds(fits[0], fit):
            raise JointModelError(f"{pair}: {reason}")
    for pair, fit in zip(pairs, fits, strict=True):
        if difference := different_rows(fits[0], fit):
            warn(f"{pair}: they are not fitted to the same rows ({difference}).")
        elif not same_strata(fits[0], fit):
            warn(f"{pair}: their strata differ, and the baseline hazards are not counted.")
    return labels


def comparison(fits: Sequence[Fit], names: Sequence[str] | None) -> pd.DataFrame:
    labels = comparable_labels(fits, names, "AIC or BIC")
    for label, fit in zip(labels, fits, strict=True):
        if not fit.record.convergence.converged:
            warn(f"The fit of {label} did not converge, so its llf is too low.", ConvergenceWarning)
        if fit.record.priors:
            warn(
                f"The fit of {label} has priors, so its llf is below the maximum that AIC and BIC "
                "assume. Fit without them, or compare the posteriors of sample()."
            )
    rows = [
        (len(r.parameters), r.llf, *information_criteria(r), r.convergence.converged)
        for r in (fit.record for fit in fits)
    ]
    return pd.DataFrame(rows, index=labels, columns=["n_params", "llf", "aic", "bic", "converged"])


def _notes(record: FitRecord, matrix: Floats) -> tuple[str, ...]:
    """Why a Wald test of the rows of `matrix` may mislead."""
    notes = []
    if not record.convergence.converged:
        notes.append("The fit did not converge, so the test is not valid.")
        advice = "The notes of summary() say why, and whether a larger maxiter would help."
        warn(f"{notes[0]} {advice}", ConvergenceWarning)
    involved = {record.parameters[j].name for j in np.nonzero(matrix)[1]}
    if limits := [name for name in record.convergence.boundary if name in involved]:
        notes.append(
            "On the boundary of the parameter space, where a Wald test does not hold: "
            f"{', '.join(limits)}."
        )
    return (*notes, *understated_notes(record.covariance.understated, involved))


def _impossible(record: FitRecord, restrictions: Restrictions) -> tuple[str, ...]:
    """A name alone means "= 0", which is an easy slip for a parameter that cannot be 0."""
    notes = []
    for row, constant in zip(restrictions.matrix, restrictions.constants, strict=True):
        j, *others = np.flatnonzero(row)
        name, is_shape = record.parameters[j].name, record.parameters[j].kind == "shape"
        if not others and (is_shape or record.parameters[j].above_zero) and constant / row[j] <= 0:
            instead = f'For a constant hazard, test "{name} = 1".'
            if is_shape:
                instead = "To choose between families, use lr_test or compare."
            notes.append(
                f"{name} is above 0 in every model, so this test has no meaning. {instead}"
            )
    return tuple(dict.fromkeys(notes))


def _refuse_small_sample(option: str, value: bool | None) -> None:
    if value:
        raise JointModelError(
            f"{option}=True needs residual degrees of freedom, which a joint model does not have. "
            "Leave it out, for the large-sample test."
        )
