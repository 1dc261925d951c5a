"""Drop rows without an id, and the rows of follow-up that lack a value."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.rows import is_last
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import examples
from jmstats.tables.causes import Status
from jmstats.tables.dropped import Drop, Log
from jmstats.tables.frames import Table
from jmstats.tables.intervals import Distinct
from jmstats.tables.missing import Gap


def drop_without_id(table: Table, subject: Ints, log: Log) -> None:
    """Drop the rows whose `subject` is -1. Blank rows are no loss."""
    rows, filled = np.flatnonzero(subject < 0), 0
    if len(rows):
        log.drop(Drop(table, rows, f"{table.id_name} is missing", column=table.id_name))
        filled = int(table.frame[list(table.used)].take(rows).notna().any(axis=1).sum())
    log.count(("row", filled, len(table) - len(rows) + filled))


def drop_incomplete(
    bad: Bools,
    gaps: Iterable[Gap],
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
    for gap in gaps:
        alone = gap.rows & stays[distinct.subject]
        leaves = np.zeros(len(ids) + 1, dtype=bool)
        leaves[distinct.subject[gap.rows]] = True
        leaves &= waiting
        waiting &= ~leaves
        if leaves.any():
            rows = (
                distinct.position[gap.rows]
                if log.missing == "raise"
                else leaves[subject].nonzero()[0]
            )
            count, role = int(leaves.sum()), roles.get(gap.column or "", "")
            drop = Drop(table, rows, gap.reason, subjects=count, column=gap.column, role=role)
            log.drop(drop)
            if is_new and stays.any():
                log.warn(f"{drop.note()[:-1]} ({examples('id', ids[leaves[:-1]])}).")
        if alone.any():
            role = roles.get(gap.column or "", "changing")
            drop = Drop(table, distinct.position[alone], gap.reason, column=gap.column, role=role)
            log.drop(drop)
            if is_new:
                log.warn(
                    f"{drop.note()[:-1]} ({examples('id', ids[distinct.subject[alone]])}; "
                    f"{table.rows(drop.rows)}). The covariates of the row before carry on."
                )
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
    exit_ = (
        np.inf
        if distinct.exit is None
        else np.where(np.isnan(distinct.exit), np.inf, distinct.exit)
    )
    np.maximum.at(last, owner, exit_)
    return first[:-1], last[:-1]


def last_outcomes(distinct: Distinct, owner: Ints, status: Status) -> tuple[Floats, Ints]:
    """Give each subject's last known exit (n,) and the table's row with its status.

    A prediction is scored against that outcome, whatever covariate its row lacks.
    """
    assert distinct.exit is not None
    known = (owner >= 0) & ~np.isnan(distinct.exit) & (status.codes[distinct.status_row] >= 0)
    rows = np.flatnonzero(known)
    rows = rows[np.lexsort((distinct.exit[rows], owner[rows]))]
    rows = rows[is_last(owner[rows])]
    return distinct.exit[rows], distinct.status_row[rows]
