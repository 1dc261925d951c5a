"""The results of a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.errors import JointModelError, warn
from jmstats.fitting.driver import Optimum
from jmstats.fitting.limits import unidentified
from jmstats.fitting.options import CovarianceOptions, one_of, random_generator, read_covariance
from jmstats.inference import covariance, residuals
from jmstats.inference.baselines import baseline_law, user_baselines
from jmstats.inference.bootstrap import Resampler, bootstrap_covariance
from jmstats.inference.record import Convergence, Covariance, FitRecord, Sample, Understated
from jmstats.inference.understated import understated, understated_in_subsample
from jmstats.model import JointModel
from jmstats.parallel.workers import Progress, count_workers, in_processes, serial_blas, threads
from jmstats.prediction.validation import validate
from jmstats.report import residual_frames
from jmstats.report.plots import calibration, diagnostics, forest, patient, trajectories
from jmstats.results.predictions import Predictions
from jmstats.results.storage import read_fit, write_fit
from jmstats.submodels.parameters import Parameter, random_effect_labels
from jmstats.tables.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESIDUALS = ("marginal", "subject", "martingale", "deviance", "cox-snell", "schoenfeld")


class JointResults(Predictions):
    """What `JointModel.fit` and `load` return."""

    def __init__(
        self, model: JointModel, record: FitRecord, optimum: Optimum | None = None
    ) -> None:
        super().__init__(model._spec, record)
        self._model, self._study, self._optimum = model, model._study, optimum

    @property
    def model(self) -> JointModel:
        """The model that was fitted. That of a loaded fit has no data."""
        return self._model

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
        study, optimum = self._fitted("with_cov")
        options, record = read_covariance(study, cov_type, cov_kwds), self._record
        with threads(min(count_workers(None), len(optimum.likelihood.blocks))) as mapper:
            estimate = _covariance(
                optimum.run_by(mapper), record.parameters, record.convergence, options
            )
        return JointResults(self._model, replace(record, covariance=estimate), optimum)

    @cached_property
    def _understated(self) -> Understated | None:
        """Eq. 8 is chosen for its speed, so it is judged only when the verdict is to be shown."""
        if self._optimum is None or self.cov_type != "opg":
            return self._record.covariance.understated
        parameters, at_limit = self._record.parameters, self._record.convergence.boundary
        with serial_blas:
            return understated_in_subsample(self._optimum, "opg", parameters, at_limit)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's posterior mean of the random effects, indexed by id."""
        study, optimum = self._fitted("random_effects")
        labels = list(random_effect_labels(self._spec.structure))
        return pd.DataFrame(
            residuals.effect_means(optimum).T, index=study.ids.copy(), columns=labels
        )

    @property
    def random_effects_cov(self) -> pd.DataFrame:
        """Their posterior covariances, indexed by id and effect: `.loc[id]` is one subject's."""
        study, optimum = self._fitted("random_effects_cov")
        labels = list(random_effect_labels(self._spec.structure))
        index = pd.MultiIndex.from_product([study.ids, labels], names=[study.ids.name, "effect"])
        stacked = np.moveaxis(residuals.effect_covariances(optimum), 2, 0).reshape(-1, len(labels))
        return pd.DataFrame(stacked, index=index, columns=labels)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """Xβ + Z E[b] on the index of the rows used; a column for each of a list of markers."""
        return residual_frames.fitted_values(*self._fitted("fittedvalues"))

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The marker less `fittedvalues`."""
        return residual_frames.marker_residuals(*self._fitted("resid"), own=True, standardize=False)

    def residuals(
        self, kind: str = "subject", standardize: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Residuals of the markers or of the hazards.

        Parameters
        ----------
        kind
            `"marginal"` and `"subject"` are the marker's, without and with the random effects,
            shaped like `resid`. `"martingale"`, `"deviance"` and `"cox-snell"` have a row for
            each id and a column for each cause. `"schoenfeld"` has a row for each event.
        standardize
            Divide the marker's by their model standard deviation, or scale Schoenfeld's as
            Grambsch and Therneau do.
        """
        one_of("kind", kind, _RESIDUALS)
        study, optimum = self._fitted("residuals")
        if kind in ("marginal", "subject"):
            own = kind == "subject"
            return residual_frames.marker_residuals(
                study, optimum, own=own, standardize=standardize
            )
        if kind == "schoenfeld":
            return residual_frames.schoenfeld_residuals(study, optimum, scaled=standardize)
        if standardize:
            raise JointModelError(
                f'{kind} residuals have no standardised form. Leave standardize out; "deviance" '
                "residuals are the ones on a roughly normal scale."
            )
        return residual_frames.hazard_residuals(study, optimum, kind)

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
        return validate(
            self._predictor,
            self._fitted,
            landmark,
            times,
            data,
            surv_data,
            cv,
            seed,
            time,
            n_groups,
        )

    def plot_diagnostics(self, *, marker: Any = None, ax: Any = None) -> Figure:
        """Residuals against fitted values, their Q-Q plot, and observed and fitted incidence.

        `marker` chooses one response or a list. In every plot, `ax` is an Axes for each panel, or
        one Axes whose place the panels share.
        """
        study, optimum = self._fitted("plot_diagnostics")
        return diagnostics.plot_diagnostics(study, optimum, self._predictor, marker, ax)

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
        study, optimum = self._fitted("plot_trajectories")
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
        rng = random_generator(seed)
        return patient.plot_subject(
            self._predictor, data, surv_data, landmark, times, time, alpha, rng, ax
        )

    def plot_forest(self, *, params: Any = None, alpha: float = 0.05, ax: Any = None) -> Figure:
        """`hazard_ratios` by cause: all of them, or those named in `params`."""
        return forest.plot_forest(self._spec, self._record, params, alpha, ax)

    def plot_calibration(
        self, *, landmark: float, times: Any, alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Figure:
        """Observed against predicted incidence by risk group. `options` are those of `accuracy`."""
        score = partial(self.accuracy, landmark=landmark, times=times, **options)
        return calibration.plot_calibration(self._spec, score, alpha, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any patient's rows, for `jmstats.load`."""
        write_fit(path, self._spec, self._judged_record)

    def _fitted(self, purpose: str) -> tuple[Study, Optimum]:
        study, _ = self._model._data(purpose)
        assert self._optimum is not None
        return study, self._optimum


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> JointResults:
    """Open a saved fit. Its formulas may call only the package's transforms and `context`."""
    spec, record = read_fit(path, context)
    return JointResults(JointModel(spec), record)


def results_at(
    model: JointModel, optimum: Optimum, convergence: Convergence, options: CovarianceOptions
) -> JointResults:
    """Describe a maximum in the user's terms."""
    study, cohort = model._data("fit")
    sample = Sample(
        cohort.n_subjects,
        tuple(len(marker.response) for marker in study.markers),
        tuple(len(sets.failed) for sets in cohort.risk_sets),
        study.dropped_notes,
        study.fingerprint(),
    )
    record = FitRecord(
        parameters=model._parameters,
        estimates=optimum.likelihood.layout.to_user(optimum.state.point),
        covariance=_covariance(optimum, model._parameters, convergence, options),
        llf=optimum.state.llf,
        baselines=user_baselines(optimum),
        baseline_law=baseline_law(optimum),
        sample=sample,
        convergence=convergence,
    )
    return JointResults(model, record, optimum.run_by(map))


def _covariance(
    optimum: Optimum,
    parameters: Sequence[Parameter],
    convergence: Convergence,
    options: CovarianceOptions,
) -> Covariance:
    names = [parameter.name for parameter in parameters]
    if options.kind == "opg":
        estimate = covariance.opg_covariance(optimum, names)
    elif options.kind == "bootstrap":
        estimate = _bootstrap(optimum.run_by(map), options)
    else:
        curvature = covariance.curvature_at(optimum)
        if options.kind == "observed":
            estimate = covariance.observed_covariance(optimum, curvature, names)
        else:
            estimate = covariance.robust_covariance(optimum, curvature, names, options.groups)
        doubts = understated(optimum, options.kind, parameters, convergence.boundary, curvature)
        estimate = replace(estimate, understated=doubts)
    for note in estimate.notes:
        warn(note)
    return estimate


def _bootstrap(optimum: Optimum, options: CovarianceOptions) -> Covariance:
    groups = options.groups
    subjects = np.arange(optimum.likelihood.cohort.n_subjects)
    entropy = random_generator(options.seed).integers(2**63, size=2).tolist()
    resampler = Resampler(
        optimum, subjects if groups is None else groups, entropy, unidentified(optimum)
    )
    workers = 1 if options.n_jobs is None else count_workers(options.n_jobs)
    replicates = []
    with Progress(options.progress, "Bootstrap", " refits", options.n_boot) as bar:
        for replicate in in_processes(resampler, range(options.n_boot), workers):
            replicates.append(replicate)
            bar.advance()
    estimate = bootstrap_covariance(replicates, None if groups is None else int(groups.max()) + 1)
    return replace(estimate, matrix=covariance.without_unidentified(optimum, estimate.matrix))
