"""A fit with the patients' rows in memory, and one that has none. `distributed` has a third."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import pandas as pd

from jmstats import compiled
from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats, Held
from jmstats.errors import ConvergenceWarning, JointModelError, warn
from jmstats.fitting.climbing import Log
from jmstats.fitting.driver import Optimum, Step
from jmstats.fitting.options import (
    CovarianceOptions,
    FitRequest,
    check_dimension,
    read_covariance,
    read_options,
    read_start,
)
from jmstats.fitting.search import fit
from jmstats.fitting.start import neutral_parameters
from jmstats.inference.baseline_errors import LAW_SUFFICES, with_baseline_errors
from jmstats.inference.baselines import baseline_law, user_baselines
from jmstats.inference.diagnosis import diagnose
from jmstats.inference.estimators import estimate_covariance
from jmstats.inference.marker_residuals import mean_effects
from jmstats.inference.record import FitRecord, Sample
from jmstats.inference.spreads import covariate_sds
from jmstats.inference.understated import understated_in_subsample
from jmstats.integration.rules import AdaptiveRule
from jmstats.likelihood.evaluation import Likelihood
from jmstats.likelihood.part import numbers_a_subject, subject_blocks
from jmstats.parallel.progress import Progress
from jmstats.parallel.workers import count_workers, serial_blas, threads
from jmstats.prediction import requests
from jmstats.prediction.predictor import Predictor
from jmstats.priors.reading import read_priors
from jmstats.report.coefficients import baseline_frame
from jmstats.report.residual_frames import FittedRows
from jmstats.results.checkpoints import Checkpoint
from jmstats.submodels.layout import Layout
from jmstats.tables.following import Followed, follow_trajectories
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study

COMPILING = "compiling the kernels, which is done only once"
_WORTH_A_THREAD = 100_000  # measurements, while the model is built
_AT_VISITS, _BY_POINTS = 4, 20  # times the work of a pass with normal markers


def without_rows(purpose: str) -> JointModelError:
    return JointModelError(
        f"{purpose} needs the patients' rows, which a saved fit does not hold. Build the "
        "model from the data again, and fit it with start_params=res.params."
    )


class SavedFit:
    """All that `JointResults` asks of a fit, where that depends on where its rows are."""

    study: Study | None = None

    def __init__(self, spec: Specification, record: FitRecord) -> None:
        self.spec, self.record = spec, record

    def rows(self, purpose: str) -> tuple[Study, Optimum]:
        raise without_rows(purpose)

    def by_subject(self, purpose: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Tabulate by a function of `report.residual_frames`."""
        study, optimum = self.rows(purpose)
        return function(optimum, study.ids, *arguments)

    def by_row(
        self,
        purpose: str,
        function: Callable[..., Any],
        *arguments: Any,
        effects: Callable[[Optimum], Held] = mean_effects,
    ) -> Any:
        """Likewise, at some `effects` of each subject."""
        study, optimum = self.rows(purpose)
        layout, values = optimum.layout, optimum.layout.user_values(optimum.point)
        fit = FittedRows(layout, values, study.index, study.markers, effects(optimum))
        return function(fit, *arguments)

    def with_cov(self, kind: str, keywords: Mapping[str, Any]) -> SavedFit:
        raise without_rows("with_cov")

    def judged_record(self) -> FitRecord:
        """The record, with the verdict on its standard errors."""
        return self.record

    def record_with_baseline_errors(self) -> FitRecord:
        """Those take passes over the subjects, so they too wait until they are needed."""
        return self.record

    def record_to_save(self) -> FitRecord:
        if self.record.sample.n_subjects > LAW_SUFFICES:
            return self.judged_record()
        return replace(self.judged_record(), baselines=self.record_with_baseline_errors().baselines)

    def baseline_hazard(self) -> pd.DataFrame:
        return baseline_frame(self.spec, self.record)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.spec, self.record)

    def predictor(self, purpose: str = "") -> Predictor:
        return self._predictor

    def predict_risk(self, *request: Any) -> pd.DataFrame:
        return requests.predict_risk(self._predictor, *request)


class FitInMemory(SavedFit):
    def __init__(self, study: Study, record: FitRecord, optimum: Optimum) -> None:
        super().__init__(study.spec, record)
        self.study: Study = study
        self.optimum = optimum

    def rows(self, purpose: str) -> tuple[Study, Optimum]:
        return self.study, self.optimum

    def with_cov(self, kind: str, keywords: Mapping[str, Any]) -> SavedFit:
        options = read_covariance(self.study, kind, keywords)
        record = self.record
        optimum = self.optimum
        with threads(_count_threads(optimum.cohort, optimum.layout, None)) as mapper:
            estimate = estimate_covariance(optimum.run_by(mapper), record.convergence, options)
        return FitInMemory(self.study, replace(record, covariance=estimate), optimum)

    def judged_record(self) -> FitRecord:
        """Eq. 8 is chosen for its speed, so it is judged only when the verdict is to be shown."""
        return self._judged

    @cached_property
    def _judged(self) -> FitRecord:
        return judged(self.record, self.optimum)

    def record_with_baseline_errors(self) -> FitRecord:
        return self._with_baseline_errors

    @cached_property
    def _with_baseline_errors(self) -> FitRecord:
        with threads(_count_threads(self.optimum.cohort, self.optimum.layout, None)) as mapper:
            return with_baseline_errors(self.record, self.optimum.run_by(mapper))


def judged(record: FitRecord, optimum: Optimum) -> FitRecord:
    """Add the verdict on the standard errors of eq. 8. The others come with theirs."""
    if record.covariance.kind != "opg":
        return record
    with serial_blas:
        verdict = understated_in_subsample(optimum, "opg", record.convergence.boundary)
    return replace(record, covariance=replace(record.covariance, understated=verdict))


def _count_threads(cohort: Cohort, layout: Layout, n_jobs: int | None) -> int:
    return min(count_workers(n_jobs), len(subject_blocks(cohort, layout)))


def work_of_fit(cohort: Cohort, layout: Layout, by_points: bool) -> int:
    """Roughly. It comes from the model's sizes, so that no result depends on a clock."""
    nodes = _BY_POINTS if by_points else _AT_VISITS if layout.markers_with_nodes else 1
    return cohort.n_subjects * numbers_a_subject(cohort, layout) * nodes


class DataInMemory:
    """A study and its cohort, ready to fit."""

    def __init__(self, study: Study) -> None:
        self.spec, self.followed = study.spec, None
        self.n_rows = tuple(len(rows.response) for rows in study.markers)
        workers = min(count_workers(None), 2) if sum(self.n_rows) > _WORTH_A_THREAD else 1
        with threads(workers) as mapper, study.explaining():
            hashing = mapper(Study.fingerprint, [study])
            self.cohort, (self.fingerprint,) = study.cohort(mapper), hashing
            if (table := study.subject_table) is not None:
                self.cohort, self.followed = follow_trajectories(self.cohort, self.spec, table)
        check_dimension(self.cohort, self.spec.submodels)
        self.study = study.packed()

    def dropped(self) -> pd.DataFrame:
        return self.study.dropped.copy()

    def fit(self, request: FitRequest) -> FitInMemory:
        if request.checkpoint is not None:
            raise JointModelError(
                "checkpoint is for fits to Dask frames. To go on from a fit in memory, pass "
                "start_params=res.params."
            )
        study, cohort = self.study, self.cohort
        running: dict[str, Any] = {"progress": request.progress, "n_jobs": request.n_jobs}
        errors = read_covariance(study, request.cov_type, request.cov_kwds, **running)
        n_events = tuple(sets.n_events for sets in cohort.risk_sets)
        sample = Sample(
            cohort.n_subjects, self.n_rows, n_events, study.dropped_notes, self.fingerprint
        )
        with study.explaining():
            return FitInMemory(
                study, *fit_cohort(cohort, self.followed, self.spec, sample, request, errors)
            )


def fit_cohort(
    cohort: Cohort,
    followed: Followed | None,
    spec: Specification,
    sample: Sample,
    request: FitRequest,
    errors: CovarianceOptions,
) -> tuple[FitRecord, Optimum]:
    """Find the maximum and describe it, wherever the cohort's subjects are."""
    layout = Layout(cohort)
    options = read_options(cohort, layout, request)
    likelihood = Likelihood(cohort, layout, AdaptiveRule.within(options.tol, cohort.n_subjects))
    if request.priors is not None:
        neutral = neutral_parameters(likelihood)
        likelihood = replace(likelihood, prior=read_priors(layout, neutral, request.priors))
    path = request.checkpoint
    checkpoint = None if path is None else Checkpoint(path, cohort, sample.fingerprint)
    start = None if checkpoint is None else checkpoint.read()
    if start is None and request.start_params is not None:
        start = read_start(likelihood, request.start_params)
    refine = None if followed is None else lru_cache(1)(followed.on_finer_grid)

    def report(step: Step, point: Floats | None) -> None:
        bar.advance(str(step))
        if checkpoint is not None and point is not None:
            checkpoint.write(point, step.llf, if_due=True)

    with threads(_count_threads(cohort, layout, request.n_jobs)) as mapper:
        with Progress(request.progress, "Fitting", " iterations") as bar:
            notice = partial(bar.announce, COMPILING)
            compiled.choose(work_of_fit(cohort, layout, options.by_points), notice)
            log = Log(options.maxiter, report)
            optimum = fit(replace(likelihood, mapper=mapper), options, log, start, refine)
        if checkpoint is not None:
            checkpoint.write(optimum.point, optimum.state.llf)
        convergence = diagnose(optimum, options, log.steps)
        for note in convergence.notes:
            warn(note, ConvergenceWarning)
        prior = likelihood.prior
        multipliers = [label for own in spec.modifiers_of(timed=False) for label in own.labels]
        record = FitRecord(
            parameters=layout.parameters,
            estimates=layout.to_user(optimum.point),
            covariance=estimate_covariance(optimum, convergence, errors),
            llf=optimum.state.llf - (0.0 if prior is None else prior.penalty(optimum.point)[0]),
            baselines=user_baselines(optimum),
            baseline_law=baseline_law(optimum),
            sample=replace(sample, covariate_sds=covariate_sds(cohort, multipliers)),
            convergence=convergence,
            priors=() if prior is None else prior.describe(),
        )
    return record, optimum.run_by(map)
