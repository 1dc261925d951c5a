"""A fit with the patients' rows in memory, and one that has none. `distributed` has a third."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import pandas as pd

from jmstats.errors import ConvergenceWarning, JointModelError, warn
from jmstats.fitting.climbing import Log
from jmstats.fitting.driver import Optimum
from jmstats.fitting.options import (
    FitRequest,
    check_dimension,
    read_covariance,
    read_options,
    read_start,
)
from jmstats.fitting.search import fit
from jmstats.inference.baselines import baseline_law, user_baselines
from jmstats.inference.diagnosis import diagnose
from jmstats.inference.estimators import estimate_covariance
from jmstats.inference.record import FitRecord, Sample
from jmstats.inference.understated import understated_in_subsample
from jmstats.integration.rules import AdaptiveRule
from jmstats.likelihood.evaluation import Likelihood
from jmstats.parallel.progress import Progress
from jmstats.parallel.workers import count_workers, serial_blas, threads
from jmstats.prediction import requests
from jmstats.prediction.predictor import Predictor
from jmstats.report.coefficients import baseline_frame
from jmstats.submodels.layout import Layout
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study
from jmstats.tables.trajectory import follow_trajectories, on_finer_grid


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
        """Tabulate `function(study, optimum, *arguments)`."""
        return function(*self.rows(purpose), *arguments)

    by_row = by_subject

    def with_cov(self, kind: str, keywords: Mapping[str, Any]) -> SavedFit:
        raise without_rows("with_cov")

    def judged_record(self) -> FitRecord:
        """The record, with the verdict on its standard errors."""
        return self.record

    def whole_record(self) -> FitRecord:
        """The record to save."""
        return self.judged_record()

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
    study: Study

    def __init__(self, study: Study, record: FitRecord, optimum: Optimum) -> None:
        super().__init__(study.spec, record)
        self.study, self.optimum = study, optimum

    def rows(self, purpose: str) -> tuple[Study, Optimum]:
        return self.study, self.optimum

    def with_cov(self, kind: str, keywords: Mapping[str, Any]) -> SavedFit:
        options, record = read_covariance(self.study, kind, keywords), self.record
        with threads(min(count_workers(None), len(self.optimum.likelihood.blocks))) as mapper:
            optimum = self.optimum.run_by(mapper)
            estimate = estimate_covariance(optimum, record.convergence, options)
        return FitInMemory(self.study, replace(record, covariance=estimate), self.optimum)

    def judged_record(self) -> FitRecord:
        """Eq. 8 is chosen for its speed, so it is judged only when the verdict is to be shown."""
        return self._judged if self.record.covariance.kind == "opg" else self.record

    @cached_property
    def _judged(self) -> FitRecord:
        record, at_limit = self.record, self.record.convergence.boundary
        with serial_blas:
            verdict = understated_in_subsample(self.optimum, "opg", at_limit)
        return replace(record, covariance=replace(record.covariance, understated=verdict))


class DataInMemory:
    """A study and its cohort, ready to fit."""

    def __init__(self, study: Study) -> None:
        self.study, self.spec, self.trajectories = study, study.spec, None
        with serial_blas, study.explaining():
            self.cohort = study.cohort()
            if (table := study.subject_table) is not None:
                self.cohort, self.trajectories = follow_trajectories(self.cohort, self.spec, table)
        check_dimension(self.cohort, self.spec.submodels)

    def dropped(self) -> pd.DataFrame:
        return self.study.dropped.copy()

    def fit(self, request: FitRequest) -> FitInMemory:
        if request.checkpoint is not None:
            raise JointModelError(
                "checkpoint is for fits to Dask frames. To go on from a fit in memory, pass "
                "start_params=res.params."
            )
        study, cohort, parameters = self.study, self.cohort, self.spec.submodels.parameters
        options = read_options(cohort, request)
        running: dict[str, Any] = {"progress": request.progress, "n_jobs": request.n_jobs}
        errors = read_covariance(study, request.cov_type, request.cov_kwds, **running)
        rule = AdaptiveRule.within(options.tol, cohort.n_subjects)
        likelihood = Likelihood(cohort, Layout(cohort), rule)
        start = refine = None
        if request.start_params is not None:
            start = read_start(likelihood, request.start_params)
        if self.trajectories is not None:
            refine = lru_cache(1)(partial(on_finer_grid, trajectories=self.trajectories))

        workers = min(count_workers(request.n_jobs), len(likelihood.blocks))
        with threads(workers) as mapper, study.explaining():
            with Progress(request.progress, "Fitting", " passes") as bar:
                log = Log(options.maxiter, lambda step: bar.advance(str(step)))
                optimum = fit(replace(likelihood, mapper=mapper), options, log, start, refine)
            convergence = diagnose(optimum, options, log.steps)
            for note in convergence.notes:
                warn(note, ConvergenceWarning)
            n_rows = tuple(len(marker.response) for marker in study.markers)
            n_events = tuple(len(sets.failed) for sets in cohort.risk_sets)
            counts = cohort.n_subjects, n_rows, n_events
            record = FitRecord(
                parameters=parameters,
                estimates=likelihood.layout.to_user(optimum.state.point),
                covariance=estimate_covariance(optimum, convergence, errors),
                llf=optimum.state.llf,
                baselines=user_baselines(optimum),
                baseline_law=baseline_law(optimum),
                sample=Sample(*counts, study.dropped_notes, study.fingerprint()),
                convergence=convergence,
            )
        return FitInMemory(study, record, optimum.run_by(map))
