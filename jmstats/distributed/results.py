"""The results of a fit on Dask."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from operator import attrgetter, methodcaller
from typing import Any, NoReturn

import dask.dataframe as dd
import numpy as np
import pandas as pd

from jmstats.distributed import frames
from jmstats.distributed.fitting import covariance_at
from jmstats.distributed.parts import Local, Round, Spread, active_client, as_frame, framed
from jmstats.distributed.reading import SplitStudy, not_on_dask, shuffle_tables
from jmstats.distributed.shuffling import as_dask
from jmstats.errors import JointModelError
from jmstats.fitting.options import random_generator, read_covariance
from jmstats.inference.record import FitRecord
from jmstats.model import JointModel
from jmstats.results.joint_results import JointResults
from jmstats.results.predictions import Predictions
from jmstats.results.storage import Pieces, write_fit
from jmstats.tables.specification import Specification

_BY_LOADING = "Save the fit, and use jmstats.load(path) on pandas frames."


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


class DaskResults(JointResults):
    """`JointResults` whose outputs by subject, row or event time are Dask frames.

    They are in no particular order. The record's baselines hold no event times.
    """

    def __init__(self, model: JointModel, record: FitRecord, found: Any, split: SplitStudy) -> None:
        super().__init__(model, record)
        self._maximum, self._split = found, split

    def with_cov(self, cov_type: str, **cov_kwds: Any) -> DaskResults:
        """Return the same fit with the covariance `"observed"`, `"opg"` or `"robust"`."""
        check_covariance(cov_type, cov_kwds)
        split, optimum = self._on_workers("with_cov")
        record, at_limit = self._record, self._record.convergence.boundary
        estimate = covariance_at(optimum, cov_type, record.parameters, record.sample, at_limit)
        return DaskResults(self._model, replace(record, covariance=estimate), optimum, split)

    @property
    def random_effects(self) -> Any:
        """Each subject's posterior mean of the random effects, indexed by id."""
        return frames.by_subject(*self._on_workers("random_effects"), attrgetter("random_effects"))

    @property
    def random_effects_cov(self) -> Any:
        """Their posterior covariances, indexed by id. The column `effect` names each row."""
        return frames.by_subject(*self._on_workers("random_effects_cov"), _effect_covariances)

    @property
    def fittedvalues(self) -> Any:
        """Xβ + Z E[b] on the index of the rows used; a column for each of a list of markers."""
        return frames.by_row(*self._on_workers("fittedvalues"), attrgetter("fittedvalues"))

    @property
    def resid(self) -> Any:
        """The marker less `fittedvalues`."""
        return self.residuals()

    def residuals(self, kind: str = "subject", standardize: bool = False) -> Any:
        """Residuals of the markers or of the hazards, as in `JointResults.residuals`."""
        join = frames.by_row if kind in ("marginal", "subject") else frames.by_subject
        return join(*self._on_workers("residuals"), methodcaller("residuals", kind, standardize))

    @property
    def baseline_hazard(self) -> Any:
        """Each cause's Breslow hazard at covariates 0, by cause and then by time."""
        baselines = self._baselines("baseline_hazard")
        return dd.concat([frames.baseline_frame(baselines, k) for k in range(len(self.causes))])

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
    ) -> Any:
        """As `JointResults.predict_risk`, from Dask or pandas frames to a Dask frame.

        `landmark` is a number or a column's name. Each worker gets a copy of the whole baseline.
        """
        if not isinstance(landmark, Real | str):
            raise not_on_dask("A landmark for each subject", "Put it in a column, and name that.")
        if not isinstance(seed, int):  # every partition must make the same draws
            seed = int(random_generator(seed).integers(2**63))
        given = {"data": data, "surv_data": surv_data}
        tables = {name: as_dask(table, name) for name, table in given.items() if table is not None}
        spec, baselines = self._spec, self._baselines("predict_risk")
        for name, table in tables.items():
            if spec.id_name not in (*table.columns, table.index.name):
                raise JointModelError(f"{name} has no column {spec.id_name!r} (the id column).")
        if not tables:
            raise JointModelError("There are no subjects: give data, surv_data or both.")
        parts = shuffle_tables(
            spec.request(), tables, spec.id_name, [time, spec.time_name, landmark]
        )
        n_parts = len(next(iter(parts.values())).arguments[0])
        whole = baselines.joined(_whole_fit, spec, self._record)
        options = {"landmark": landmark, "times": times, "time": time, "alpha": alpha, "seed": seed}
        fits = Spread(whole.items[:1] * n_parts, whole.client)
        call = Local(_predict, fits, parts.get("data"), parts.get("surv_data"), options)
        made = Round(framed, call, held=1)
        made.repeat_warnings()
        return as_frame(made)

    def predict_marker(self, *arguments: Any, **options: Any) -> NoReturn:
        raise not_on_dask("predict_marker", _BY_LOADING)

    def predict_random_effects(self, *arguments: Any, **options: Any) -> NoReturn:
        raise not_on_dask("predict_random_effects", _BY_LOADING)

    def accuracy(self, *arguments: Any, **options: Any) -> NoReturn:
        raise not_on_dask("accuracy", _BY_LOADING)

    def plot_prediction(self, *arguments: Any, **options: Any) -> NoReturn:
        raise not_on_dask("plot_prediction", _BY_LOADING)

    def plot_calibration(self, *arguments: Any, **options: Any) -> NoReturn:
        raise not_on_dask("plot_calibration", _BY_LOADING)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit for `jmstats.load`, which needs no Dask. The baseline goes part by part."""
        parts, baselines = self._baselines("save"), []
        sizes = self._split.subjects.n_times.sum(axis=0).tolist()
        for k, (baseline, size) in enumerate(zip(self._record.baselines, sizes, strict=True)):
            columns: dict[str, Any] = {"trend": Pieces((0, size), np.float64, ())}
            for name in frames.BY_TIME:
                pieces = frames.baseline_column(parts, k, name).one_by_one()
                columns[name] = Pieces((size,), getattr(baseline, name).dtype, pieces)
            baselines.append(replace(baseline, **columns))
        write_fit(path, self._spec, replace(self._record, baselines=tuple(baselines)))

    @property
    def _predictor(self) -> NoReturn:
        raise not_on_dask("This method", _BY_LOADING)

    def _baselines(self, purpose: str) -> Spread:
        return frames.split_jumps(self._on_workers(purpose)[1])

    def _on_workers(self, purpose: str) -> tuple[SplitStudy, Any]:
        if self._split.subjects.cohorts.client is not active_client():
            raise JointModelError(
                f"{purpose} needs the Dask scheduler that made this fit, which is no longer the "
                "active one. Call model.fit(start_params=res.params) again."
            )
        return self._split, self._maximum


def _effect_covariances(part: JointResults) -> pd.DataFrame:
    return part.random_effects_cov.reset_index("effect")  # Dask has no MultiIndex


def _whole_fit(parts: list[Any], spec: Specification, record: FitRecord) -> Predictions:
    baselines = []
    for k, baseline in enumerate(record.baselines):
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part[k], name) for part in parts])
            for name in frames.BY_TIME
        }
        baselines.append(replace(baseline, trend=np.zeros((0, len(columns["time"]))), **columns))
    return Predictions(spec, replace(record, baselines=tuple(baselines)))


def _predict(fit: Predictions, data: Any, surv_data: Any, options: dict[str, Any]) -> pd.DataFrame:
    return fit.predict_risk(data, surv_data, **options)
