"""What a fit gives for each of its own subjects and visits."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from jmstats.common.arguments import one_of, random_generator
from jmstats.errors import JointModelError
from jmstats.inference.marker_residuals import effect_draws
from jmstats.report import residual_frames
from jmstats.report.verdicts import TermTests
from jmstats.results.members.base import Members
from jmstats.results.proportionality import ph_test

_RESIDUALS = (
    "marginal",
    "subject",
    "quantile",
    "martingale",
    "deviance",
    "cox-snell",
    "schoenfeld",
)


class Residuals(Members):
    @property
    def random_effects(self) -> pd.DataFrame:
        """The empirical Bayes estimates: each subject's posterior mean, indexed by id."""
        return self._fit.by_subject("random_effects", residual_frames.effect_means)

    @property
    def random_effects_cov(self) -> pd.DataFrame:
        """Their posterior covariances, indexed by id and effect: `.loc[id]` is one subject's."""
        return self._fit.by_subject("random_effects_cov", residual_frames.effect_covariances)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The mean at Xβ + Z E[b], on the index of the rows used; a column for each marker."""
        return self._fit.by_row("fittedvalues", residual_frames.fitted_values)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The marker less `fittedvalues`."""
        return self._fit.by_row("resid", residual_frames.marker_residuals, True, False)

    def residuals(
        self, kind: str = "subject", standardize: bool = False, *, seed: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals of the markers or of the hazards.

        Parameters
        ----------
        kind
            `"marginal"` and `"subject"` are the marker's, without and with the random effects,
            shaped like `resid`. So is `"quantile"`, which is standard normal under the model for
            every family. `"martingale"`, `"deviance"` and `"cox-snell"` have a row for each id
            and a column for each cause. `"schoenfeld"` has a row for each event.
        standardize
            Divide the marker's by their model standard deviation, or scale Schoenfeld's as
            Grambsch and Therneau do.
        seed
            For `"quantile"` residuals, which are randomised.

        Returns
        -------
        pandas.Series or pandas.DataFrame

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> print(res.residuals("martingale").head(2).round(2))
            cause1  cause2
        id
        1     0.00   -0.20
        2    -0.04   -1.78
        """
        one_of("kind", kind, _RESIDUALS)
        if kind == "quantile":
            entropy = int(random_generator(seed).integers(2**63))
            drawn = partial(effect_draws, entropy=entropy)
            return self._fit.by_row("residuals", residual_frames.quantiles, entropy, effects=drawn)
        if kind in ("marginal", "subject"):
            options = kind == "subject", standardize
            return self._fit.by_row("residuals", residual_frames.marker_residuals, *options)
        if kind == "schoenfeld":
            tabulate = residual_frames.schoenfeld_residuals
            return self._fit.by_subject("residuals", tabulate, standardize)
        if standardize:
            raise JointModelError(
                f'{kind} residuals have no standardised form. Leave standardize out; "deviance" '
                "residuals are the ones on a roughly normal scale."
            )
        return self._fit.by_subject("residuals", residual_frames.hazard_residuals, kind)

    def ph_test(self, transform: str = "km") -> TermTests:
        """Test proportional hazards from the Schoenfeld residuals, as R's `cox.zph` does.

        Each is a score test that a coefficient has no trend in time. Without an association it is
        that of `cox.zph`. With one, it allows for the random effects being unknown.

        Parameters
        ----------
        transform
            The scale of the trend: `"km"` (the Kaplan–Meier transform of time), `"rank"`,
            `"identity"` or `"log"`.

        Returns
        -------
        TermTests
            A test for each term and association of each cause, and a global one for each cause. Its
            `table` has the columns `statistic`, `pvalue` and `df_constraint`.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> bool(res.ph_test().table.pvalue["cause2 (global)"] < 0.05)
        False
        """
        return ph_test(self._fit, transform)
