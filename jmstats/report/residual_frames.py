"""Random effects, fitted values and residuals, on the user's index or ids.

Those by subject give a frame for each part of the cohort, from its `ids` in the study's order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.rows import MarkerRows
from jmstats.common.arrays import Floats, Held
from jmstats.fitting.driver import Optimum
from jmstats.inference import residuals
from jmstats.inference.marker_residuals import marker_fit, mean_effects, quantile_residuals
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values


def effect_means(optimum: Optimum, ids: Held) -> Held:
    return optimum.cohort.map(_by_id, mean_effects(optimum), ids, optimum.layout.effects.labels)


def effect_covariances(optimum: Optimum, ids: Held) -> Held:
    labels = list(optimum.layout.effects.labels)

    def stacked(_: object, covariances: Floats, ids: pd.Index) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([ids, labels], names=[ids.name, "effect"])
        rows = np.moveaxis(covariances, 2, 0).reshape(-1, len(labels))
        return pd.DataFrame(rows, index=index, columns=labels)

    covariances = optimum.likelihood.map(residuals.effect_covariances, optimum.state)
    return optimum.cohort.map(stacked, covariances, ids)


def hazard_residuals(optimum: Optimum, ids: Held, kind: str) -> Held:
    columns = [f"cause{k + 1}" for k in range(optimum.layout.n_causes)]
    return optimum.cohort.map(_by_id, residuals.hazard_residuals(optimum, kind), ids, columns)


def _by_id(_: object, values: Floats, ids: pd.Index, columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(values.T, index=ids.copy(), columns=list(columns))


def schoenfeld_residuals(optimum: Optimum, ids: Held, scaled: bool) -> Held:
    """A covariate that a cause lacks is NaN in its rows."""
    structure = optimum.layout.structure
    hazards = structure.hazards
    associations = [f"assoc.{label}" for label in optimum.layout.association_labels]

    def joined(_: object, causes: list[residuals.Schoenfeld], ids: pd.Index) -> pd.DataFrame:
        frames = []
        for k, (columns, own) in enumerate(zip(hazards, causes, strict=True), 1):
            labels = [f"covariate.{c}" if c in ("cause", "time") else c for c in columns.labels]
            labels += structure.timed_columns(k - 1).labels
            values = dict(zip(labels + associations, own.values, strict=True))
            frames.append(pd.DataFrame({"cause": k, "time": own.time, **values}, ids[own.subjects]))
        frame = pd.concat(frames)
        return frame[[name for name in frame.columns if name not in associations] + associations]

    causes = [residuals.schoenfeld(optimum, k, scaled=scaled) for k in range(len(hazards))]
    return optimum.cohort.map(joined, causes, ids)


class FittedRows(NamedTuple):
    """Some rows of the long table under a fit."""

    model: Submodels
    values: Values
    labels: pd.Index  # of the rows
    markers: Sequence[MarkerRows]
    effects: Floats  # (q, n) of their subjects: E[b], or a draw


def fitted_values(fit: FittedRows) -> pd.Series | pd.DataFrame:
    return _by_row(fit, [fitted for fitted, _ in _laws(fit, fit.effects)])


def marker_residuals(fit: FittedRows, own: bool, standardize: bool) -> pd.Series | pd.DataFrame:
    columns, laws = [], _laws(fit, fit.effects if own else None)
    for rows, (fitted, variance) in zip(fit.markers, laws, strict=True):
        columns.append((rows.response - fitted) / (np.sqrt(variance) if standardize else 1.0))
    return _by_row(fit, columns)


def quantiles(fit: FittedRows, entropy: int) -> pd.Series | pd.DataFrame:
    columns = [
        quantile_residuals(fit.model, fit.values, m, rows, fit.effects, entropy)
        for m, rows in enumerate(fit.markers)
    ]
    return _by_row(fit, columns)


def _laws(fit: FittedRows, effects: Floats | None) -> list[tuple[Floats, Floats]]:
    markers = enumerate(fit.markers)
    return [marker_fit(fit.model, fit.values, m, rows, effects) for m, rows in markers]


def _by_row(fit: FittedRows, columns: Sequence[Floats]) -> pd.Series | pd.DataFrame:
    """Keep the rows where some marker was used, in the user's order."""
    names = [marker.response for marker in fit.model.structure.markers]
    if not fit.model.structure.marker_list:
        return pd.Series(columns[0], index=fit.labels[fit.markers[0].position], name=names[0])
    table = np.full((len(fit.labels), len(columns)), np.nan)
    for m, (rows, column) in enumerate(zip(fit.markers, columns, strict=True)):
        table[rows.position, m] = column
    used = ~np.isnan(table).all(axis=1)
    return pd.DataFrame(table[used], index=fit.labels[used], columns=names)
