"""Estimates with their tests and intervals, as frames and as tables to print."""

from __future__ import annotations

from collections.abc import Container, Sequence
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
from jmstats.report.cells import (
    Cell,
    Table,
    exponential,
    fixed,
    probability,
    rounded,
    shared_decimals,
)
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


def log_ratio_frame(record: FitRecord, alpha: float) -> pd.DataFrame:
    """The hazards' coefficients and their limits, under the names of their exponentials."""
    rows = [j for j, p in enumerate(record.parameters) if p.block.is_log_hazard_ratio]
    return pd.DataFrame(
        np.column_stack([record.estimates, parameter_intervals(record, alpha)])[rows],
        index=[record.parameters[j].name for j in rows],
        columns=["hazard_ratio", "lower", "upper"],
    )


def hazard_ratio_frame(spec: Specification, record: FitRecord, alpha: float) -> pd.DataFrame:
    """The exponentials of `log_ratio_frame`; NaN, with a warning, where no float holds one."""
    logs, words = log_ratio_frame(record, alpha), ratio_words(spec.structure.transformation)
    if words.model:
        warn(
            f"The model is {words.model}, so the column hazard_ratio holds {words.plural}, which "
            "are not hazard ratios. Report them as summary() does. For the same numbers without "
            "this warning, take np.exp of params and of conf_int()."
        )
    for note in extreme_ratio_notes(record, logs, words, "NaN here, but conf_int() has their logs"):
        warn(note)
    with np.errstate(over="ignore"):
        return pd.DataFrame(np.exp(logs)).mask(beyond_floats(logs.to_numpy()))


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
        f"limits pass the range of floating point. They are {shown}. Rescale the variable: for a "
        "slope, measure time in a longer unit, such as years for days.",
    )


def limit_headings(alpha: float) -> tuple[str, str]:
    return f"[{float(alpha) / 2:.10g}", f"{1 - float(alpha) / 2:.10g}]"


def coefficient_table(
    title: str,
    frame: pd.DataFrame,
    alpha: float,
    log_ratios: pd.DataFrame | None = None,
    *,
    ratio: str = "HR",
    untested: Container[str] = (),
) -> Table:
    """Round a `coefficient_frame`, with a `ratio` for the rows that `log_ratios` has too.

    The z and p of the `untested` rows are blank, since 0 is no value of interest for them.
    """
    limits = limit_headings(alpha)
    decimals = shared_decimals(frame[["coef", "std err"]].to_numpy().ravel())
    rows = []
    for i, (estimate, error, z, p, lower, upper) in enumerate(frame.to_numpy().tolist()):
        tested = (name := frame.index[i]) not in untested
        row: list[Cell] = [
            str(name),
            rounded(estimate, decimals, error),
            rounded(error, decimals),
            fixed(z, 2) if tested else "",
            probability(p) if tested else "",
            rounded(lower, decimals, error),
            rounded(upper, decimals, error),
        ]
        if log_ratios is not None and name in log_ratios.index:
            row += [exponential(log, error) for log in log_ratios.loc[name].tolist()]
        elif log_ratios is not None:
            row += ["", "", ""]
        rows.append(tuple(row))
    tests = ("", "") if all(name in untested for name in frame.index) else _COLUMNS[2:4]
    headings = (*_COLUMNS[:2], *tests, *limits, *(() if log_ratios is None else (ratio, *limits)))
    return Table(title, headings, tuple(rows))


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
