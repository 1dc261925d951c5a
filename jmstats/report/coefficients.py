"""Estimates with their tests and intervals, as frames and as tables to print."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError, warn
from jmstats.inference import wald
from jmstats.inference.baselines import baseline_jumps
from jmstats.inference.hypotheses import position_of, read_hypothesis
from jmstats.inference.intervals import (
    beyond_floats,
    parameter_intervals,
    standard_errors,
    two_sided_pvalues,
)
from jmstats.inference.record import FitRecord
from jmstats.report.cells import Column, Precision, probability
from jmstats.report.contrasts import read_contrasts
from jmstats.report.ratios import RatioWords, ratio_words
from jmstats.tables.specification import Specification

_COLUMNS = ("coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp.")


def coefficient_frame(
    labels: Sequence[str], estimates: Floats, errors: Floats, z: Floats, limits: Floats
) -> pd.DataFrame:
    """A row for each estimate, with the columns of statsmodels' `summary_frame`."""
    values = np.column_stack([estimates, errors, z, two_sided_pvalues(z), limits])
    return pd.DataFrame(values, index=list(labels), columns=list(_COLUMNS))


def parameter_frame(record: FitRecord, alpha: float) -> pd.DataFrame:
    """`coefficient_frame` for every parameter."""
    errors = standard_errors(record.covariance.matrix)
    z, limits = record.estimates / errors, parameter_intervals(record, alpha)
    return coefficient_frame(record.names, record.estimates, errors, z, limits)


def log_ratio_frame(record: FitRecord, alpha: float, per: pd.Series) -> pd.DataFrame:
    """The hazards' coefficients and their limits, under the names of their exponentials.

    Those that `per` names are multiplied by it.
    """
    rows = [j for j, p in enumerate(record.parameters) if p.block.is_log_hazard_ratio]
    names = [record.parameters[j].name for j in rows]
    sizes = per.reindex(names, fill_value=1.0).to_numpy(float)[:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        logs = np.column_stack([record.estimates, parameter_intervals(record, alpha)])[rows] * sizes
    logs = np.where(sizes < 0, logs[:, [0, 2, 1]], logs)
    return pd.DataFrame(logs, index=names, columns=["hazard_ratio", "lower", "upper"])


def hazard_ratio_frame(
    spec: Specification, record: FitRecord, alpha: float, per: Any
) -> pd.DataFrame:
    """The exponentials of `log_ratio_frame`; NaN, with a warning, where no float holds one."""
    sizes, words = read_contrasts(spec, record, per), ratio_words(spec.structure.transformation)
    logs = log_ratio_frame(record, alpha, sizes)
    if words.model:
        warn(
            f"The model is {words.model}, so the column hazard_ratio holds {words.plural}, which "
            "are not hazard ratios. Report them as summary() does. For the same numbers without "
            "this warning, take np.exp of params and of conf_int()."
        )
    for note in extreme_ratio_notes(record, logs, words, "NaN here, but conf_int() has their logs"):
        warn(note)
    with np.errstate(over="ignore"):
        frame = pd.DataFrame(np.exp(logs)).mask(beyond_floats(logs.to_numpy()))
    if per is not None:
        frame.attrs["per"] = sizes.to_dict()
    return frame


def extreme_ratio_notes(
    record: FitRecord, logs: pd.DataFrame, words: RatioWords, shown: str
) -> tuple[str, ...]:
    """Explain the hazard ratios that no float holds, which are `shown` in some other way."""
    # No change of units helps a coefficient at a limit or without a standard error.
    sound = logs.drop(list(record.convergence.boundary), errors="ignore").dropna()
    names = sound.index[np.flatnonzero(beyond_floats(sound.to_numpy()).any(axis=1))]
    if names.empty:
        return ()
    return (
        f"One unit is so far outside the data for {', '.join(names)} that {words.plural} or their "
        f"limits exceed the range of floating point. They are {shown}. Rescale the variable, as by "
        'per="sd", or for a slope by a longer unit of time, such as years for days.',
    )


def limit_headings(alpha: float) -> tuple[str, str]:
    return f"[{float(alpha) / 2:.10g}", f"{1 - float(alpha) / 2:.10g}]"


def coefficient_columns(
    frame: pd.DataFrame, alpha: float, precision: Precision, digits: int | None = None
) -> list[Column]:
    """Round a `coefficient_frame`."""
    estimates, errors, z, p, lower, upper = frame.to_numpy().T
    cells = [
        *map(precision.numbers, (estimates, errors)),
        Precision(2).numbers(z),
        [probability(value, 4 if digits is None else max(digits, 3)) for value in p],
        *map(precision.numbers, (lower, upper)),
    ]
    return list(map(Column, (*_COLUMNS[:4], *limit_headings(alpha)), cells))


def covariance_frame(record: FitRecord, r_matrix: Any, column: Any) -> pd.DataFrame:
    matrix, labels = record.covariance.matrix, record.names
    if r_matrix is not None and column is not None:
        raise JointModelError("Give cov_params either r_matrix or column, not both.")
    if r_matrix is not None:
        restrictions = read_hypothesis(r_matrix, labels)
        matrix = wald.combination_covariance(restrictions.matrix, matrix)
        labels = [label.rpartition(" = ")[0] for label in restrictions.labels]
    elif column is not None:
        kept = [
            c if c in range(-len(labels), len(labels)) else position_of(c, labels)
            for c in np.array(column, dtype=object, ndmin=1)
        ]
        matrix, labels = matrix[np.ix_(kept, kept)], [labels[j] for j in kept]
    return pd.DataFrame(matrix, index=labels, columns=labels, copy=True)


def baseline_frame(spec: Specification, record: FitRecord) -> pd.DataFrame:
    frames = []
    for k, baseline in enumerate(record.baselines, 1):
        hazard = baseline_jumps(baseline, k)
        columns: dict[str, Any] = {"cause": k}
        if any(spec.strata_labels):
            labels = spec.strata_labels[k - 1] or ("all",)
            columns["stratum"] = np.array(labels, dtype=object)[baseline.stratum]
        columns |= {"time": baseline.time, "events": baseline.events, "hazard": hazard}
        columns["cumulative"] = pd.Series(hazard).groupby(baseline.stratum).cumsum()
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
