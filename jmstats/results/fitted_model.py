"""What a fit and a posterior have in common."""

from __future__ import annotations

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.common.arguments import one_of, random_generator
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.inference import intervals
from jmstats.inference.marker_residuals import effect_draws
from jmstats.inference.record import FitRecord
from jmstats.prediction import requests
from jmstats.prediction.validation import validate
from jmstats.report import baseline_curves, residual_frames
from jmstats.report.coefficients import covariance_frame, hazard_ratio_frame
from jmstats.report.plots import calibration, diagnostics, forest, patient, trajectories
from jmstats.results.storage import write_fit
from jmstats.tables.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESIDUALS = (
    "marginal",
    "subject",
    "quantile",
    "martingale",
    "deviance",
    "cox-snell",
    "schoenfeld",
)


class FittedModel:
    """Every member returns a copy, which is safe to edit."""

    def __init__(self, model: Any, fit: Any) -> None:
        """`fit` has the members of a `SavedFit`, and knows where the patients' rows are."""
        self._model, self._fit = model, fit
        self._spec: Specification = fit.spec
        self._record: FitRecord = fit.record

    @property
    def params(self) -> pd.Series:
        """The estimates or posterior means: β, τ, γ, the associations, σ², Σ and any baseline's."""
        return self._by_name(self._record.estimates)

    @property
    def bse(self) -> pd.Series:
        """Standard errors or posterior SDs; NaN for a parameter that the data do not determine."""
        return self._by_name(intervals.standard_errors(self._record.covariance.matrix))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits in columns 0 and 1: a posterior's quantiles, or else Wald's.

        Wald's limits of variances and shapes are formed in logs.
        """
        limits = intervals.parameter_intervals(self._record, alpha)
        return pd.DataFrame(limits, index=self._record.names)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> pd.DataFrame:
        """The covariance of `params`, of the combinations `r_matrix`, or of some `column`s."""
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

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """`hazard_ratio`, `lower` and `upper` for one unit of each covariate and association.

        One beyond the range of floating point is NaN, with a warning. Under a `transformation`
        the same columns hold odds ratios or the like, and a warning says so.
        """
        return hazard_ratio_frame(self._spec, self._record, alpha)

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
        """Each cause's cumulative baseline hazard at any `times`, at covariates and associations 0.

        Returns
        -------
        A row for each cause, stratum and time, with `cause`, `stratum` (in a stratified model
        only), `time`, `cumulative` and its standard error `bse`. A parametric baseline adds its
        `hazard`, and `alpha` adds the 1 - alpha limits `lower` and `upper` of `cumulative`.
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

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's posterior mean of the random effects, indexed by id."""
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

    def predict_risk(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        landmark: Any,
        times: Any,
        time: str | None = None,
        alpha: float | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Survival and each cause's cumulative incidence, for subjects event-free at a landmark.

        Nothing after the landmark is used: no visit and no outcome. The exception is start-stop
        rows that begin later, which are followed as a schedule of the covariates. Leave them out
        to hold the covariates at their values at the landmark.

        Parameters
        ----------
        data, surv_data
            The subjects' visits and covariates, as for the fit. They need no outcome columns. A
            subject without visits needs only a row in `surv_data`; `data` may then be None.
        landmark
            A number, or one for each subject: a column's name, a Series or an array.
        times
            Times from the landmark on, on the scale of `Surv()`. Those beyond the fit's last
            follow-up give NaN, unless every baseline is parametric.
        time
            The column of visit times, if the model does not know it.
        alpha
            Add 1 - alpha intervals, which carry the uncertainty of the parameters and baselines.
        seed
            For the draws behind the intervals.

        Returns
        -------
        A row for each subject and time, with the id, `landmark`, `time`, `survival` and `cif1` to
        `cifK`; with `alpha` also `survival_lower`, `survival_upper`, `cif1_lower` and so on.
        A cause that recurs has no `cif`. Its events up to the landmark are used, and `recurrences`
        is the number expected after it, while the subject is alive.
        """
        return self._fit.predict_risk(data, surv_data, landmark, times, time, alpha, seed)

    def predict_mean_survival(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        landmark: Any,
        times: Any,
        time: str | None = None,
        alpha: float | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """The restricted mean time free of events, from a landmark to each of `times`.

        That is the area under the `survival` of `predict_risk`, whose arguments these are.

        Returns
        -------
        A row for each subject and time, with the id, `landmark`, `time` and `mean_survival`; with
        `alpha` also `mean_survival_lower` and `mean_survival_upper`.
        """
        return self._fit.predict_risk(data, surv_data, landmark, times, time, alpha, seed, True)

    def predict_marker(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        times: Any = None,
        level: str = "subject",
        landmark: Any = None,
        time: str | None = None,
        alpha: float | None = 0.05,
        scale: str = "response",
        feature: str = "value",
    ) -> pd.DataFrame:
        """The markers' trajectories, on the scale of each formula's response.

        Parameters
        ----------
        data, surv_data, landmark, time
            As in `predict_random_effects`. The population's trajectory needs only the variables
            on the right of the markers' formulas; without an id column each row is a subject.
        times
            Predict every subject at these times. By default, at the rows of `data`, including
            those where the marker is missing.
        level
            `"subject"` averages over the subject's posterior, and `"population"` over all subjects
            with those covariates. For a normal marker that gives x'β + z'E[b], and x'β.
        alpha
            For 1 - alpha intervals; None leaves them out.
        scale
            `"link"` gives the linear predictor, such as the log odds, and no new measurement.
        feature
            Any that an association can have, such as `"slope"` or `"area(window=2)"`, whether or
            not this model does. As there, it is of the linear predictor, without any offset.

        Returns
        -------
        The columns are the id, `marker` (for a list of markers, one after another), `time`,
        `mean`, `mean_lower` and `mean_upper` for the true mean, and `obs_lower` and `obs_upper`
        for a new measurement. An ordinal marker adds `prob.<grade>` for each grade.
        """
        request = data, surv_data, times, level, landmark, time, alpha, scale, feature
        return requests.predict_marker(self._fit.predictor("predict_marker"), *request)

    def predict_random_effects(
        self, data: Any, surv_data: Any = None, *, landmark: Any = None, time: str | None = None
    ) -> pd.DataFrame:
        """Each subject's posterior mean of the random effects, indexed by id.

        With a `landmark`, it is given the visits up to and including it, and survival to it.
        Without one, it is given all that the tables hold: every visit, and the outcome if the
        columns of `Surv()` are there, or else survival to the last visit. So the fitted data give
        `random_effects`, with any `frailty`. The arguments are those of `predict_risk`.
        """
        predictor = self._fit.predictor("predict_random_effects")
        return requests.predict_effects(predictor, data, surv_data, landmark, time)

    def accuracy(
        self,
        *,
        landmark: float,
        times: Any,
        data: Any = None,
        surv_data: Any = None,
        cv: Any = None,
        seed: Any = None,
        time: str | None = None,
        n_groups: int | None = None,
    ) -> pd.DataFrame:
        """Score `predict_risk` on the subjects under observation and event-free at a landmark.

        Parameters
        ----------
        landmark, times, time
            As in `predict_risk`, with one landmark for all and times after it.
        data, surv_data
            New subjects, with their outcomes. By default the fitted ones, which flatters the model.
        cv, seed
            Cross-validate: a number of folds, drawn with `seed`, or each subject's fold, as a
            column's name or a Series indexed by id.
        n_groups
            The risk groups for calibration. By default one for every 40 subjects, from 2 to 10.

        Returns
        -------
        The columns `landmark`, `cause`, `time`, `measure`, `group`, `n`, `estimate` and `se`. Group
        0 is everyone, with the measures auc, brier, null_brier, concordance, mae, predicted and
        observed. The risk groups 1, 2, ... have the last two.
        """
        request = landmark, times, data, surv_data, cv, seed, time, n_groups
        return validate(self._fit.predictor("accuracy"), self._fit.rows, *request)

    def plot_diagnostics(self, *, marker: Any = None, ax: Any = None) -> Figure:
        """Residuals against fitted values, their Q-Q plot, and observed and fitted incidence.

        `marker` chooses one response or a list. In every plot, `ax` is an Axes for each panel, or
        one Axes whose place the panels share.
        """
        study, optimum = self._fit.rows("plot_diagnostics")
        return diagnostics.plot_diagnostics(study, optimum, self._fit.predictor(), marker, ax)

    def plot_trajectories(
        self,
        *,
        marker: Any = None,
        from_exit: bool = False,
        time: str | None = None,
        ax: Any = None,
    ) -> Figure:
        """Some subjects' measurements, and the observed and fitted means of all, by outcome.

        `from_exit` counts time back from the end of each subject's follow-up.
        """
        study, optimum = self._fit.rows("plot_trajectories")
        return trajectories.plot_trajectories(study, optimum, marker, from_exit, time, ax)

    def plot_prediction(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        landmark: Any,
        times: Any = None,
        time: str | None = None,
        alpha: float | None = 0.05,
        seed: Any = None,
        ax: Any = None,
    ) -> Figure:
        """One subject's visits and trajectory up to the landmark, and their risks after it.

        The arguments are those of `predict_risk`. The curves run to the last of `times`, by
        default to the end of the fitted follow-up.
        """
        request = data, surv_data, landmark, times, time, alpha, seed, ax
        return patient.plot_subject(self._fit.predictor("plot_prediction"), *request)

    def plot_forest(self, *, params: Any = None, alpha: float = 0.05, ax: Any = None) -> Figure:
        """`hazard_ratios` by cause: all of them, or those named in `params`."""
        return forest.plot_forest(self._spec, self._record, params, alpha, ax)

    def plot_calibration(
        self, *, landmark: float, times: Any, alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Figure:
        """Observed against predicted incidence by risk group. `options` are those of `accuracy`."""
        self._fit.predictor("plot_calibration")  # refuses a fit that cannot predict here
        score = partial(self.accuracy, landmark=landmark, times=times, **options)
        return calibration.plot_calibration(self._spec, score, alpha, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any patient's rows, for `jmstats.load`."""
        write_fit(path, self._spec, self._fit.record_to_save())
