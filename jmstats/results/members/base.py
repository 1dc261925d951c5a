"""What every topic's members know of the fit."""

from __future__ import annotations

from typing import Any

from jmstats.inference.record import FitRecord
from jmstats.report.labels import Labels
from jmstats.tables.specification import Specification


class Members:
    def __init__(self, model: Any, fit: Any) -> None:
        # `fit` has the members of a `SavedFit`, and knows where the patients' rows are.
        self._model, self._fit = model, fit
        self._spec: Specification = fit.spec
        self._record: FitRecord = fit.record

    def _labels(self, given: Any) -> Labels:
        study = self._fit.study
        return Labels(self._spec, given, () if study is None else study.columns)
