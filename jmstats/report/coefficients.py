"""Estimates with their tests and intervals, as frames and as tables to print."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmstats.arrays import Floats
from jmstats.inference.intervals import parameter_intervals, standard_errors, two_sided_pvalues
from jmstats.inference.record import FitRecord
from jmstats.report.cells import Cell, Table, fixed, probability, rounded, shared_decimals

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
    return coefficient_frame(
        [p.name for p in record.parameters],
        record.estimates,
        errors,
        record.estimates / errors,
        parameter_intervals(record, alpha),
    )


def hazard_ratio_frame(record: FitRecord, alpha: float) -> pd.DataFrame:
    """The exponentials of the hazards' coefficients and of their limits."""
    rows = [j for j, p in enumerate(record.parameters) if p.cause is not None]
    logs = np.column_stack([record.estimates, parameter_intervals(record, alpha)])[rows]
    with np.errstate(over="ignore"):
        return pd.DataFrame(
            np.exp(logs),
            index=[record.parameters[j].name for j in rows],
            columns=["hazard_ratio", "lower", "upper"],
        )


def coefficient_table(
    title: str, frame: pd.DataFrame, alpha: float, ratios: pd.DataFrame | None = None
) -> Table:
    """Round a `coefficient_frame`, with the hazard ratios of its rows if given."""
    limits = (f"[{float(alpha) / 2:.10g}", f"{1 - float(alpha) / 2:.10g}]")
    decimals = shared_decimals(frame[["coef", "std err"]].to_numpy().ravel())
    rows = []
    for i, (estimate, error, z, p, lower, upper) in enumerate(frame.to_numpy().tolist()):
        row: list[Cell] = [
            str(frame.index[i]),
            rounded(estimate, decimals, error),
            rounded(error, decimals),
            fixed(z, 2),
            probability(p),
            rounded(lower, decimals, error),
            rounded(upper, decimals, error),
        ]
        if ratios is not None:
            row += [rounded(ratio, 3, ratio * error) for ratio in ratios.iloc[i].tolist()]
        rows.append(tuple(row))
    headings = (*_COLUMNS[:4], *limits, *(() if ratios is None else ("HR", *limits)))
    return Table(title, headings, tuple(rows))
