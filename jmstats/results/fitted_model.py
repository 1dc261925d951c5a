"""What a fit and a posterior have in common."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from jmstats.results.members.estimates import Estimates
from jmstats.results.members.plots import Plots
from jmstats.results.members.residuals import Residuals
from jmstats.results.storage import write_fit
from jmstats.simulation.from_fit import simulate_fit


class FittedModel(Estimates, Residuals, Plots):
    """Every member returns a copy, which is safe to edit."""

    def simulate(
        self,
        n: int | None = None,
        *,
        seed: Any = None,
        covariates: Any = None,
        visits: Any = None,
        follow_up: Any = None,
        params: Any = None,
        time: str | None = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw a new cohort from the fitted model, or from a posterior at its means.

        By default it is like the fitted study: each subject has a fitted one's covariates, visits
        and censoring, and new random effects, measurements and events. With any of `covariates`,
        `visits` and `follow_up` it is a planned study, in which every visit takes place and no
        covariate changes.

        Parameters
        ----------
        n
            The number of subjects. By default as many as were fitted, or as `covariates` has.
        seed
            Whatever `numpy.random.default_rng` takes.
        covariates
            A table with a row for each subject, and any entry times. Its rows are used equally
            often. A loaded fit needs it.
        visits
            The times of the visits, counted from entry. By default they are as far apart as the
            fitted subjects' first two usually were.
        follow_up
            The time from entry to censoring: one number, or one for each of the n subjects. By
            default censoring is at the end of the fitted follow-up.
        params
            Other values for some parameters, by name. The baseline hazards at covariates of 0 stay
            as they are.
        time
            The column of visit times, if the model does not know it.

        Returns
        -------
        long, surv : pandas.DataFrame
            The visits and the outcomes, with the columns that the formulas read.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> new_long, new_surv = res.simulate(2000, seed=1)
        >>> list(new_long.columns), list(new_surv.columns)
        (['id', 'year', 'bili', 'sex'], ['id', 'years', 'status', 'age'])
        >>> again = jm.JointModel.from_formula(*formulas, new_long, new_surv).fit()
        >>> bool((abs(again.params - res.params) < 4 * again.bse).all())
        True
        """
        request = n, seed, covariates, visits, follow_up, params, time
        return simulate_fit(self._fit.predictor("simulate"), self._fit.study, *request)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any patient's rows, for `jmstats.load`.

        Parameters
        ----------
        path
            The file, which gets no suffix added. A failure leaves an older one intact.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(pathlib.Path(folder, "pbc.jm"))
        ...     loaded = jm.load(pathlib.Path(folder, "pbc.jm"))
        >>> loaded.params.equals(res.params)
        True
        """
        write_fit(path, self._spec, self._fit.record_to_save())
