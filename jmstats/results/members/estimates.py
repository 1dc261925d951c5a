"""The estimates, their intervals and the size of the data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.inference import intervals
from jmstats.report import baseline_curves
from jmstats.report.coefficients import covariance_frame, hazard_ratio_frame
from jmstats.results.members.base import Members


class Estimates(Members):
    @property
    def params(self) -> pd.Series:
        """The estimates or posterior means: β, τ, γ, the associations, σ², Σ and any baseline's."""
        return self._by_name(self._record.estimates)

    @property
    def bse(self) -> pd.Series:
        """Standard errors or posterior SDs; NaN for a parameter that the data do not determine."""
        return self._by_name(intervals.standard_errors(self._record.covariance.matrix))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, or the credible intervals of a posterior.

        They are Wald's, formed on the log scale for variances and shapes. A posterior's are
        quantiles of its draws.

        Parameters
        ----------
        alpha
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the limits in the columns 0 and 1.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.conf_int().loc["cause2.age"].round(3).tolist())
        [0.048, 0.088]
        """
        limits = intervals.parameter_intervals(self._record, alpha)
        return pd.DataFrame(limits, index=self._record.names)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Parameters
        ----------
        r_matrix
            Linear combinations of the parameters, in any form that `wald_test` takes.
        column
            The names or positions of some parameters, in place of all.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.cov_params(column=["long.Intercept", "long.year"]).round(4))
                        long.Intercept  long.year
        long.Intercept          0.0035     0.0003
        long.year               0.0003     0.0002
        """
        return covariance_frame(self._record, r_matrix, column)

    @property
    def fe_params(self) -> pd.Series:
        """The markers' fixed effects β, named as in `params`."""
        return self.params.iloc[np.r_[self._spec.submodels.places.fixed]]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance Σ of the random effects."""
        model = self._spec.submodels
        entries, labels = self._record.estimates[model.places.factor], list(model.effects.labels)
        return pd.DataFrame(model.effects.covariance(entries), index=labels, columns=labels)

    def hazard_ratios(self, alpha: float = 0.05, *, per: Any = None) -> pd.DataFrame:
        """The hazard ratio of each covariate and association, with its interval.

        One beyond the range of floating point is NaN, with a warning. Under a `transformation` the
        same columns hold odds ratios or the like, and a warning says so.

        Parameters
        ----------
        alpha
            The intervals have the level 1 - alpha.
        per
            The difference that each ratio is for; by default one unit. `"sd"` is one standard
            deviation: the fitted one of a random effect or of a marker's feature, and the sample's
            of a covariate. Factors and indicators stay as they are. A dict such as `{"age": 10,
            "year": "sd"}` names covariates, associations or whole parameters.

        Returns
        -------
        pandas.DataFrame
            The columns `hazard_ratio`, `lower` and `upper`. With `per`, its `attrs["per"]` holds
            the differences.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.hazard_ratios(per={"age": 10, "Intercept": "sd", "year": "sd"}).round(1))
                          hazard_ratio  lower  upper
        cause1.age                 0.5    0.3    0.8
        cause2.age                 2.0    1.6    2.4
        assoc1.Intercept           2.5    1.5    4.1
        assoc1.year                4.1    2.0    8.6
        assoc2.Intercept           3.7    2.8    5.0
        assoc2.year                4.4    3.1    6.3
        """
        return hazard_ratio_frame(self._spec, self._record, alpha, per)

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
        """Whether a fit came within `tol` standard errors of the maximum, or the chains mixed."""
        return bool(self._record.convergence.converged)

    @property
    def priors(self) -> pd.Series | None:
        """Each parameter's prior in words; None under maximum likelihood."""
        return pd.Series(self._record.priors, self._record.names) if self._record.priors else None

    @property
    def baseline_hazard(self) -> pd.DataFrame:
        """Each cause's baseline hazard at covariates 0, with a row for each event time.

        The columns are `cause`, `stratum` (in a stratified model only), `time`, `events`,
        `hazard` (the jump) and `cumulative`. For a parametric baseline, the jump is the rise since
        the row before; `predict_baseline` gives its hazard rate.
        """
        return self._fit.baseline_hazard()

    def predict_baseline(self, times: Any, alpha: float | None = None) -> pd.DataFrame:
        """Each cause's cumulative baseline hazard, at covariates and associations of 0.

        Parameters
        ----------
        times
            Any times from 0, on the scale of `Surv()`.
        alpha
            Add the 1 - alpha limits `lower` and `upper` of `cumulative`.

        Returns
        -------
        pandas.DataFrame
            A row for each cause, stratum and time, with `cause`, `stratum` (in a stratified model
            only), `time`, `cumulative` and its standard error `bse`. A parametric baseline adds its
            `hazard`.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.predict_baseline([5, 10]).round(2))
           cause  time  cumulative   bse
        0      1   5.0        1.16  1.29
        1      1  10.0        6.00  6.33
        2      2   5.0        0.00  0.00
        3      2  10.0        0.04  0.02
        """
        asked = baseline_curves.read_request(self._spec, self._record, times, alpha)
        record = self._fit.record_with_baseline_errors()
        return baseline_curves.baseline_curves(self._spec, record, asked, alpha)

    def _by_name(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._record.names, copy=True)

    @property
    def model(self) -> Any:
        """The `JointModel` that was fitted. That of a loaded fit has no data."""
        return self._model
