"""Random effects, fitted values and residuals, on the user's index or ids."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.fitting.driver import Optimum
from jmstats.inference import residuals
from jmstats.tables.study import Study


def effect_means(study: Study, optimum: Optimum) -> pd.DataFrame:
    labels = list(study.spec.submodels.effects.labels)
    return pd.DataFrame(residuals.effect_means(optimum).T, index=study.ids.copy(), columns=labels)


def effect_covariances(study: Study, optimum: Optimum) -> pd.DataFrame:
    labels = list(study.spec.submodels.effects.labels)
    index = pd.MultiIndex.from_product([study.ids, labels], names=[study.ids.name, "effect"])
    stacked = np.moveaxis(residuals.effect_covariances(optimum), 2, 0).reshape(-1, len(labels))
    return pd.DataFrame(stacked, index=index, columns=labels)


def fitted_values(study: Study, optimum: Optimum) -> pd.Series | pd.DataFrame:
    fit = partial(residuals.marker_fit, optimum, own=True)
    return _by_row(study, [fit(m, rows)[0] for m, rows in enumerate(study.markers)])


def marker_residuals(
    study: Study, optimum: Optimum, own: bool, standardize: bool
) -> pd.Series | pd.DataFrame:
    columns = []
    for m, rows in enumerate(study.markers):
        fitted, variance = residuals.marker_fit(optimum, m, rows, own=own)
        columns.append((rows.response - fitted) / (np.sqrt(variance) if standardize else 1.0))
    return _by_row(study, columns)


def _by_row(study: Study, columns: Sequence[Floats]) -> pd.Series | pd.DataFrame:
    """Keep the rows where some marker was used, in the user's order."""
    names = [marker.response for marker in study.spec.structure.markers]
    if not study.spec.structure.marker_list:
        return pd.Series(columns[0], index=study.index[study.markers[0].position], name=names[0])
    table = np.full((len(study.index), len(columns)), np.nan)
    for m, (rows, column) in enumerate(zip(study.markers, columns, strict=True)):
        table[rows.position, m] = column
    used = ~np.isnan(table).all(axis=1)
    return pd.DataFrame(table[used], index=study.index[used], columns=names)


def hazard_residuals(study: Study, optimum: Optimum, kind: str) -> pd.DataFrame:
    columns = [f"cause{k}" for k in study.spec.causes]
    values = residuals.hazard_residuals(optimum, kind)
    return pd.DataFrame(values.T, index=study.ids.copy(), columns=columns)


def schoenfeld_residuals(study: Study, optimum: Optimum, scaled: bool) -> pd.DataFrame:
    """A covariate that a cause lacks is NaN in its rows."""
    structure, frames = study.spec.structure, []
    associations = [f"assoc.{label}" for label in study.spec.submodels.association_labels]
    for k, columns in enumerate(structure.hazards):
        part = residuals.schoenfeld(optimum, k, scaled=scaled)
        labels = [f"covariate.{c}" if c in ("cause", "time") else c for c in columns.labels]
        values = dict(zip(labels + associations, part.values, strict=True))
        index = study.ids[part.subjects]
        frames.append(pd.DataFrame({"cause": k + 1, "time": part.time, **values}, index=index))
    joined = pd.concat(frames)
    return joined[[name for name in joined.columns if name not in associations] + associations]
