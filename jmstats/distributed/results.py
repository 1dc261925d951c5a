"""The results of a fit on Dask."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NoReturn

import dask.dataframe as dd
import numpy as np

from jmstats.common.archive import Pieces
from jmstats.common.arguments import random_generator
from jmstats.distributed import frames
from jmstats.distributed.fitting import covariance_at
from jmstats.distributed.parts import Local, Round, Spread, active_client, as_frame, framed
from jmstats.distributed.reading import SplitStudy, not_on_dask, shuffle_tables
from jmstats.distributed.shuffling import as_table
from jmstats.errors import JointModelError
from jmstats.fitting.options import read_covariance
from jmstats.inference.record import FitRecord
from jmstats.prediction import requests
from jmstats.prediction.predictor import Predictor
from jmstats.tables.specification import Specification


def check_covariance(cov_type: str, keywords: Any) -> None:
    if cov_type == "bootstrap":
        raise not_on_dask('cov_type="bootstrap"', 'Use "robust".')
    if (
        cov_type == "robust"
        and isinstance(keywords, Mapping)
        and keywords.get("groups") is not None
    ):
        raise not_on_dask("groups")
    no_study: Any = None  # only `groups` reads it
    read_covariance(no_study, cov_type, keywords)


class SplitFit:
    """Has the members of a `SavedFit`. Its frames are Dask's, in no particular order.

    The record's baselines hold no event times.
    """

    study = None

    def __init__(self, split: SplitStudy, record: FitRecord, optimum: Any) -> None:
        self.split, self.spec, self.record, self.optimum = split, split.spec, record, optimum

    def rows(self, purpose: str) -> NoReturn:
        raise not_on_dask(purpose, "Use a fit to pandas frames, such as a sample of the subjects.")

    def predictor(self, purpose: str) -> NoReturn:
        raise not_on_dask(purpose, "Save the fit, and use jmstats.load(path) on pandas frames.")

    def by_subject(self, purpose: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return frames.by_subject(self.split, self._on_workers(purpose), function, arguments)

    def by_row(self, purpose: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return frames.by_row(self.split, self._on_workers(purpose), function, arguments)

    def with_cov(self, kind: str, keywords: Mapping[str, Any]) -> SplitFit:
        check_covariance(kind, keywords)
        optimum, record = self._on_workers("with_cov"), self.record
        estimate = covariance_at(optimum, kind, record.sample, record.convergence.boundary)
        return SplitFit(self.split, replace(record, covariance=estimate), optimum)

    def judged_record(self) -> FitRecord:
        return self.record

    def baseline_hazard(self) -> Any:
        baselines = self._baselines("baseline_hazard")
        return dd.concat([frames.baseline_frame(baselines, k - 1) for k in self.spec.causes])

    def predict_risk(
        self, data: Any, surv_data: Any, landmark: Any, times: Any, time: Any, alpha: Any, seed: Any
    ) -> Any:
        """`landmark` is a number or a column's name. Each worker gets the whole baseline."""
        if not isinstance(landmark, Real | str):
            raise not_on_dask("A landmark for each subject", "Put it in a column, and name that.")
        if not isinstance(seed, int):  # every partition must make the same draws
            seed = int(random_generator(seed).integers(2**63))
        given = {"data": data, "surv_data": surv_data}
        tables = {name: as_table(table, name) for name, table in given.items() if table is not None}
        spec, baselines = self.spec, self._baselines("predict_risk")
        for name, table in tables.items():
            if spec.id_name not in (*table.columns, table.index.name):
                raise JointModelError(f"{name} has no column {spec.id_name!r} (the id column).")
        if not tables:
            raise JointModelError("There are no subjects: give data, surv_data or both.")
        parts = shuffle_tables(
            spec.request(), tables, spec.id_name, [time, spec.time_name, landmark]
        )
        n_parts = len(next(iter(parts.values())).arguments[0])
        whole = baselines.joined(_whole_fit, spec, self.record)
        fits = Spread(whole.items[:1] * n_parts, whole.client)
        call = Local(
            requests.predict_risk, fits, *map(parts.get, given), landmark, times, time, alpha, seed
        )
        made = Round(framed, call, held=1)
        made.repeat_warnings()
        return as_frame(made)

    def whole_record(self) -> FitRecord:
        """The record to save, whose baselines arrive part by part."""
        parts, baselines = self._baselines("save"), []
        sizes = self.split.subjects.n_times.sum(axis=0).tolist()
        for k, (baseline, size) in enumerate(zip(self.record.baselines, sizes, strict=True)):
            columns: dict[str, Any] = {"trend": Pieces((0, size), np.float64, ())}
            for name in frames.BY_TIME:
                pieces = frames.baseline_column(parts, k, name).one_by_one()
                columns[name] = Pieces((size,), getattr(baseline, name).dtype, pieces)
            baselines.append(replace(baseline, **columns))
        return replace(self.record, baselines=tuple(baselines))

    def _baselines(self, purpose: str) -> Spread:
        return frames.split_baselines(self._on_workers(purpose))

    def _on_workers(self, purpose: str) -> Any:
        if self.split.subjects.cohorts.client is not active_client():
            raise JointModelError(
                f"{purpose} needs the Dask scheduler that made this fit, which is no longer the "
                "active one. Call model.fit(start_params=res.params) again."
            )
        return self.optimum


def _whole_fit(parts: list[Any], spec: Specification, record: FitRecord) -> Predictor:
    baselines = []
    for k, baseline in enumerate(record.baselines):
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part[k], name) for part in parts])
            for name in frames.BY_TIME
        }
        baselines.append(replace(baseline, trend=np.zeros((0, len(columns["time"]))), **columns))
    return Predictor(spec, replace(record, baselines=tuple(baselines)))
