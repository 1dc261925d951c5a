"""A model of Dask frames, and its fit, whose outputs by subject or by row are Dask frames too."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats, Held
from jmstats.distributed import frames, prediction
from jmstats.distributed.mapping import SplitStudy
from jmstats.distributed.outcomes import Outcomes, Roster
from jmstats.distributed.reading import Reading, not_on_dask
from jmstats.distributed.tasks import (
    Spread,
    Staged,
    active_client,
    as_frame,
    gather,
    given,
    keep,
    together,
)
from jmstats.distributed.visits import VisitReader
from jmstats.errors import JointModelError, holding_warnings
from jmstats.fitting.driver import Optimum
from jmstats.fitting.options import CovarianceOptions, FitRequest, read_covariance
from jmstats.inference.baseline_errors import with_baseline_errors
from jmstats.inference.estimators import estimate_covariance
from jmstats.inference.marker_residuals import mean_effects
from jmstats.inference.record import FitRecord
from jmstats.parallel.workers import serial_blas
from jmstats.report.residual_frames import FittedRows
from jmstats.results.fits import SavedFit, fit_cohort, judged
from jmstats.tables.dropped import Drop, drops_frame
from jmstats.tables.markers import no_measurements

_OF_TEXT = re.compile(r"stored as text|'False', 'True'|different types: text")


def _read_covariance(cov_type: str, keywords: Any) -> CovarianceOptions:
    if cov_type == "bootstrap":
        raise not_on_dask('cov_type="bootstrap"', 'Use "robust".')
    if (
        cov_type == "robust"
        and isinstance(keywords, Mapping)
        and keywords.get("groups") is not None
    ):
        raise not_on_dask("groups")
    return read_covariance(None, cov_type, keywords)  # only `groups` needs the study


class SplitData:
    """Has the members of `DataInMemory`."""

    def __init__(self, data: Any, surv_data: Any, arguments: dict[str, Any]) -> None:
        self.reading = Reading(data, surv_data, arguments)
        try:
            self.split = self.reading.read()
        except JointModelError as error:
            if (
                not _OF_TEXT.search(str(error))
                or dask.config.get("dataframe.convert-string") is False
            ):
                raise
            hint = (
                "Dask turns an object column into text: give it its own dtype before Dask sees it."
            )
            raise JointModelError(f"{error} {hint}") from error.__cause__
        self.spec = self.split.spec

    def _on_workers(self) -> SplitStudy:
        """The study, which is read again if Dask now computes elsewhere."""
        if self.split.client is not active_client():
            with holding_warnings():
                self.split = self.reading.read()
        return self.split

    def dropped(self) -> Any:
        """The rows left out, as a Dask frame. Its `row` and `id` are text."""
        split = self._on_workers()
        found = Spread(Outcomes.dropped, split.outcomes).staged()
        visits = Spread(_dropped_visits, split.reader, split.partitions, split.roster, found[1])
        both = Staged([*found[0].staged().tasks, *visits.staged().tasks])
        return as_frame(Spread(_as_text, both), _as_text(drops_frame([])))

    def fit(self, request: FitRequest) -> SplitFit:
        """Fit wherever Dask computes: on a `distributed.Client`, or on its local scheduler."""
        if request.method in ("pseudo-adaptive", "standard"):
            raise not_on_dask(f'method="{request.method}"')
        if request.n_jobs is not None:
            raise not_on_dask("n_jobs", "Leave it out: the Dask client sets the number of workers.")
        errors, split = _read_covariance(request.cov_type, request.cov_kwds), self._on_workers()
        found = fit_cohort(
            split.cohort,
            split.followed,
            split.spec,
            split.sample,
            request._replace(n_jobs=1),
            errors,
        )
        return SplitFit(split, frames.without_rows(self.reading.data).index, *found)

    def __reduce__(self) -> NoReturn:
        raise not_on_dask("Pickling or copying", "Its data are on the workers; use a fit's save().")


def _as_text(dropped: pd.DataFrame) -> pd.DataFrame:
    return dropped.astype("string")


def _dropped_visits(
    reader: VisitReader, frame: pd.DataFrame, roster: Roster, reasons: pd.Series
) -> pd.DataFrame:
    """`reasons` are those of the subjects who were dropped from a single table, by id."""
    if not len(frame):
        return drops_frame([])
    rows = reader.read(frame, roster)
    table = rows.visits.evaluator.table
    why = table.ids.astype(object).map(reasons)
    whole = [Drop(table, np.flatnonzero(why == reason), reason) for reason in why.dropna().unique()]
    return drops_frame([*whole, *rows.log.drops])


class SplitFit(SavedFit):
    """Its errors are judged at once, so that its summary does not need the workers."""

    def __init__(self, split: SplitStudy, index: pd.Index, record: FitRecord, optimum: Optimum):
        super().__init__(split.spec, judged(record, optimum))
        self.split, self.index, self.optimum = split, index, optimum

    def rows(self, purpose: str) -> NoReturn:
        raise not_on_dask(purpose, "Use a fit to pandas frames, such as a sample of the subjects.")

    def by_subject(self, purpose: str, function: Callable[..., Any], *arguments: Any) -> Any:
        made = function(self._on_workers(purpose), self.split.ids, *arguments)
        (made,) = keep(Spread(_by_id, made))
        metas = gather(Spread(lambda frame: (len(frame), frame.iloc[:0].copy()), made))
        return as_frame(made, max(metas, key=lambda pair: pair[0])[1])

    def by_row(
        self,
        purpose: str,
        function: Callable[..., Any],
        *arguments: Any,
        effects: Callable[[Optimum], Held] = mean_effects,
    ) -> Any:
        """Each of the user's partitions is read again, and finds its subjects by their ids."""
        optimum, split = self._on_workers(purpose), self.split
        layout, reader = optimum.layout, split.reader
        nothing = [no_measurements(designs, timed=False) for designs in self.spec.markers]
        empty = FittedRows(
            layout,
            layout.user_values(optimum.point),
            self.index,
            nothing,
            np.empty((layout.n_effects, 0)),
        )

        def tabulated(frame: pd.DataFrame, roster: Roster, effects: Floats) -> Any:
            if not len(frame):
                return None
            _, markers, numbers, _ = reader.read(frame, roster)
            fit = empty._replace(labels=frame.index, markers=markers, effects=effects[:, numbers])
            return function(fit, *arguments)

        (of_all,) = keep(Spread(np.hstack, together(effects(optimum))))
        return as_frame(
            Spread(tabulated, split.partitions, split.roster, of_all), function(empty, *arguments)
        )

    def with_cov(self, kind: str, keywords: Mapping[str, Any]) -> SplitFit:
        options, optimum = _read_covariance(kind, keywords), self._on_workers("with_cov")
        with serial_blas:
            estimate = estimate_covariance(optimum, self.record.convergence, options)
        return SplitFit(self.split, self.index, replace(self.record, covariance=estimate), optimum)

    def record_with_baseline_errors(self) -> FitRecord:
        return self._with_baseline_errors if self.split.client is active_client() else self.record

    @cached_property
    def _with_baseline_errors(self) -> FitRecord:
        with serial_blas:
            return with_baseline_errors(self.record, self.optimum)

    def baseline_hazard(self) -> Any:
        return _on_dask(super().baseline_hazard())

    def predict_risk(self, *request: Any) -> Any:
        if any(isinstance(table, dd.DataFrame) for table in request[:2]):
            return prediction.predict_risk(self._predictor, *request)
        return _on_dask(super().predict_risk(*request))

    def _on_workers(self, purpose: str) -> Optimum:
        if self.split.client is not active_client():
            raise JointModelError(
                f"{purpose} needs the Dask scheduler that made this fit, which is no longer the "
                "active one. Call model.fit(start_params=res.params) again."
            )
        return self.optimum


def _on_dask(frame: pd.DataFrame) -> Any:
    return as_frame(given([frame]), frame.iloc[:0])


def _by_id(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(1) if frame.index.nlevels > 1 else frame  # Dask has no MultiIndex
