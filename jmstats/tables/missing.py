"""Find the rows that lack a value, and drop them. Infinite values are refused."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.rows import is_last
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted, examples
from jmstats.errors import JointModelError
from jmstats.tables.causes import Status
from jmstats.tables.dropped import Drop, Log
from jmstats.tables.frames import Table
from jmstats.tables.intervals import Distinct


class Lack(NamedTuple):
    """Rows that lack a value for one reason."""

    rows: Bools
    reason: str
    column: str | None = None  # the one that is missing; None if a formula makes nothing of a value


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
) -> Iterator[Lack]:
    """Split the `bad` rows by their first missing variable, then by their first NaN column."""
    for name in variables:
        if table.frame[name].dtype == np.float64:
            _refuse_infinite(bad, f"Column {name!r}", table.frame[name].to_numpy(), table)
    left = bad.copy()
    for name in variables:
        rows = left & table.frame[name].isna().to_numpy()
        if rows.any():
            left &= ~rows
            yield Lack(rows, f"{name} is missing", name)
    if not left.any():
        return
    for label, values in columns:
        _refuse_infinite(left, repr(label), values, table)
    for label, values in columns:
        rows = left & np.isnan(values)
        if rows.any():
            left &= ~rows
            yield Lack(rows, f"{label} is undefined")


def _refuse_infinite(among: Bools, title: str, values: Floats, table: Table) -> None:
    rows = among & np.isinf(values)
    if rows.any():
        hint = " The log of 0 is infinite: add a small constant." if "log" in title else ""
        raise JointModelError(
            f"{title} is infinite in {counted(int(rows.sum()), 'row')} ({table.rows(rows)}). "
            f"Correct these values, or replace them by NaN to drop them.{hint}"
        )


def drop_without_id(table: Table, subject: Ints, log: Log) -> None:
    """Drop the rows whose `subject` is -1. Blank rows are no loss."""
    rows, filled = np.flatnonzero(subject < 0), 0
    if len(rows):
        log.drop(Drop(table, rows, f"{table.id_name} is missing", column=table.id_name))
        filled = int(table.frame[list(table.used)].take(rows).notna().any(axis=1).sum())
    log.count(("row", filled, len(table) - len(rows) + filled))


def drop_incomplete(
    bad: Bools,
    lacks: Iterable[Lack],
    roles: Mapping[str, str],
    distinct: Distinct,
    table: Table,
    subject: Ints,
    ids: pd.Index,
    log: Log,
    is_new: bool,
) -> Bools:
    """Drop each `bad` distinct row alone, as coxph does, and mark the subjects (n,) who stay.

    A subject leaves with its last usable row. A new subject also leaves with its first, since its
    history would then begin at another time. `roles` has "time" or "status" for Surv()'s columns.
    """
    stays = np.zeros(len(ids) + 1, dtype=bool)
    stays[distinct.subject[~bad]] = True
    if is_new and distinct.entry is not None:
        first = np.full(len(ids), np.inf)
        np.fmin.at(first, distinct.subject, distinct.entry)
        stays[distinct.subject[bad & (distinct.entry == first[distinct.subject])]] = False
    waiting = ~stays
    for lack in lacks:
        alone = lack.rows & stays[distinct.subject]
        leaves = np.zeros(len(ids) + 1, dtype=bool)
        leaves[distinct.subject[lack.rows]] = True
        leaves &= waiting
        waiting &= ~leaves
        if leaves.any():
            refused = log.missing == "raise"
            rows = distinct.position[lack.rows] if refused else np.flatnonzero(leaves[subject])
            count, role = int(leaves.sum()), roles.get(lack.column or "", "")
            drop = Drop(table, rows, lack.reason, subjects=count, column=lack.column, role=role)
            log.drop(drop)
            if is_new and stays.any():
                log.warn(f"{drop} ({examples('id', ids[leaves[:-1]])}).")
        if alone.any():
            rows, role = distinct.position[alone], roles.get(lack.column or "", "changing")
            log.drop(drop := Drop(table, rows, lack.reason, column=lack.column, role=role))
            if is_new:
                where = table.ids_and_rows(rows)
                log.warn(f"{drop} ({where}). The covariates of the row before carry on.")
    return stays[:-1]


def lost_follow_up(
    distinct: Distinct, keep: Bools | None, status: Status, censor: Any
) -> list[tuple[str, int, int]]:
    """Count the events that are not kept, then any start-stop rows, each with their total."""
    lost = np.zeros(len(distinct.subject), dtype=bool) if keep is None else ~keep
    censored = 0 if censor is None else censor
    is_event = np.array([*(label != censored for label in status.labels), False])
    events = is_event[status.codes[distinct.status_row]]
    shares = [("event", int(np.count_nonzero(events & lost)), int(np.count_nonzero(events)))]
    if distinct.entry is not None and len(lost) > distinct.subject.max() + 1:
        shares.append(("start-stop row", int(lost.sum()), len(lost)))
    return shares


def whole_span(distinct: Distinct, owner: Ints, n: int) -> tuple[Floats, Floats]:
    """Give each subject's first entry and last exit (n,), dropped rows included.

    `owner` is each distinct row's subject, or -1. A time that is missing sets no bound.
    """
    assert distinct.entry is not None
    first, last = np.full(n + 1, np.inf), np.full(n + 1, -np.inf)
    np.minimum.at(first, owner, np.nan_to_num(distinct.entry, nan=0.0))
    np.maximum.at(last, owner, np.where(np.isnan(distinct.exit), np.inf, distinct.exit))
    return first[:-1], last[:-1]


def last_outcomes(distinct: Distinct, owner: Ints, status: Status) -> tuple[Floats, Ints]:
    """Give each subject's last known exit (n,) and the table's row with its status.

    A prediction is scored against that outcome, whatever covariate its row lacks.
    """
    known = (owner >= 0) & ~np.isnan(distinct.exit) & (status.codes[distinct.status_row] >= 0)
    rows = np.flatnonzero(known)
    rows = rows[np.lexsort((distinct.exit[rows], owner[rows]))]
    rows = rows[is_last(owner[rows])]
    return distinct.exit[rows], distinct.status_row[rows]
