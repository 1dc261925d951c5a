"""What the hypothesis tests return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.inference.intervals import normal_intervals, two_sided_pvalues
from jmstats.inference.wald import chi2_pvalue
from jmstats.report.cells import Report, Table, count, probability, rounded
from jmstats.report.coefficients import coefficient_frame, coefficient_table
from jmstats.report.summary import Summary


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
        """(m, 2) limits for `effect`, symmetric about it."""
        return normal_intervals(self.effect, self.sd, alpha)

    def summary_frame(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A row for each restriction, labelled by `xname` if given."""
        labels = self.c_names if xname is None else xname
        if not isinstance(labels, Sequence | pd.Index) or len(labels) != len(self.effect):
            raise JointModelError(f"xname must be a list of {len(self.effect)} labels.")
        return coefficient_frame(labels, self.effect, self.sd, self.statistic, self.conf_int(alpha))

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        """The tests as a table to print or export."""
        table = coefficient_table("", self.summary_frame(xname, alpha), alpha)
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
        return chi2_pvalue(self.statistic, self.df)

    @property
    def df_denom(self) -> int:
        """`df`, under the name that statsmodels gives it in a chi-squared test."""
        return self.df

    def summary(self) -> Summary:
        """The test as a table to print or export."""
        facts = (
            ("Hypothesis", self.hypothesis),
            ("chi2", rounded(self.statistic, 3)),
            ("df", count(self.df)),
            ("P>chi2", probability(self.pvalue)),
        )
        return Summary(Report(self.name, facts, notes=self.notes))


class TermTests(_Shown):
    """A Wald test of each term. `table` has the columns statistic, pvalue and df_constraint."""

    def __init__(self, tests: dict[str, tuple[float, int]], notes: tuple[str, ...]) -> None:
        self.table = pd.DataFrame(
            [(statistic, chi2_pvalue(statistic, df), df) for statistic, df in tests.values()],
            index=list(tests),
            columns=["statistic", "pvalue", "df_constraint"],
        )
        self.statistic = self.table["statistic"].to_numpy()
        self.pvalues = self.table["pvalue"].to_numpy()
        self.df_constraints = self.table["df_constraint"].to_numpy()
        self.notes = notes

    def summary_frame(self) -> pd.DataFrame:
        """`table` under the printed headings."""
        return self.table.set_axis(["chi2", "P>chi2", "df constraint"], axis=1).copy()

    def summary(self) -> Summary:
        """The tests as a table to print or export."""
        frame = self.summary_frame()
        rows = tuple(
            (term, rounded(statistic, 3), probability(pvalue), count(df))
            for term, statistic, pvalue, df in frame.itertuples()
        )
        table = Table("", tuple(frame.columns), rows)
        return Summary(Report("Wald Tests of Terms", tables=(table,), notes=self.notes))
