"""Explain the rows whose values are not finite: missing ones are dropped, infinite ones refused."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.common.arrays import Bools, Floats
from jmstats.common.wording import counted
from jmstats.errors import JointModelError
from jmstats.parallel import pooling
from jmstats.tables.frames import Table


@dataclass(frozen=True)
class Gap:
    """Rows that lack a value for one reason."""

    rows: Bools
    reason: str
    recorded: bool  # the data have a value, but a formula makes nothing of it
    column: str | None = None  # the one that is missing


def unusable(parts: Sequence[Floats]) -> Bools | None:
    """Mark the rows in which an array (N,) or (p, N) is not finite; None if there are none."""
    bad: Bools | None = None
    for values in parts:
        finite = np.isfinite(values)
        if not finite.all():
            own = ~np.asarray(np.atleast_2d(finite).all(axis=0))
            bad = own if bad is None else bad | own
    return bad


def any_missing(frame: pd.DataFrame, variables: Sequence[str]) -> Bools:
    """Mark the rows that lack one of the `variables`."""
    missing = np.zeros(len(frame), dtype=bool)
    for name in variables:
        missing |= frame[name].isna().to_numpy()
    return missing


def explain(
    bad: Bools, table: Table, variables: Sequence[str], columns: Sequence[tuple[str, Floats]]
) -> Iterator[Gap]:
    """Split the `bad` rows by their first missing variable, then by their first NaN column."""
    for name in variables:
        if table.frame[name].dtype == np.float64:
            _refuse_infinite(bad, f"Column {name!r}", table.frame[name].to_numpy(), table)
    left = bad.copy()
    for name in variables:
        rows = left & table.frame[name].isna().to_numpy()
        if rows.any():
            left &= ~rows
            yield Gap(rows, f"{name} is missing", recorded=False, column=name)
    if not left.any():
        return
    for label, values in columns:
        _refuse_infinite(left, repr(label), values, table)
    for label, values in columns:
        rows = left & np.isnan(values)
        if rows.any():
            left &= ~rows
            yield Gap(rows, f"{label} is undefined", recorded=True)


def _refuse_infinite(among: Bools, title: str, values: Floats, table: Table) -> None:
    rows = among & np.isinf(values)
    if rows.any():
        hint = " The log of 0 is infinite: add a small constant." if "log" in title else ""
        raise JointModelError(
            f"{title} is infinite in {counted(int(rows.sum()), 'row')} ({table.rows(rows)}). "
            f"Correct these values, or replace them by NaN to drop them.{hint}"
        )


def why_missing(table: Table, name: str, role: str = "") -> str:
    """Write a sentence on how a file may have come to lack so many values of a column.

    Its `role` may be "status", or "changing" for a covariate of start-stop rows.
    """
    frame, id_name = table.frame, table.id_name
    if pooling.is_split() or id_name not in frame.columns:  # a part has lost the rows' neighbours
        return ""
    column, target = frame[name], f"{table.name}[{name!r}]"
    present = column.notna().to_numpy()
    if not present.any():
        return ""
    if name == id_name:
        if (
            present[0]
            and column[present].is_unique
            and (table.name == "data" or present.mean() < 0.6)
        ):
            return (
                " If the id is written only on each subject's first row, as in merged cells, fill "
                f"it down: {target} = {target}.ffill()."
            )
        return ""
    subject = pd.factorize(frame[id_name])[0]
    has_others = np.isin(subject[~present], subject[present]).mean() > 0.5
    fill = f"{target} = {table.name}.groupby({id_name!r})[{name!r}].ffill()."
    if has_others and not (present & pd.Series(subject).duplicated().to_numpy()).any():
        return (
            f" {name!r} is given only on each subject's first row. If it holds for the later ones, "
            f"fill it down: {fill}"
        )
    if types.infer_dtype(column) == "string":
        return (
            f" If 'NA' or 'None' is a true label of {name!r}, read_csv took it for missing: read "
            "the file with keep_default_na=False, na_values=['']."
        )
    if column.dtype.kind in "fb" and (column[present] == 1).all():
        no = False if column.dtype.kind == "b" else 0
        return f" If a blank means no, say so: {target} = {target}.fillna({no})."
    if role == "status" and column.dtype.kind == "f" and (column != 0).all():
        return f" If a blank means censored, say so: {target} = {target}.fillna(0)."
    if has_others and role == "changing":
        return f" If a subject's last value still holds, sort by time and carry it on: {fill}"
    return ""
