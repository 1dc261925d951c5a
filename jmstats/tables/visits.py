"""Whose visit each row of the long table is, and when it took place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import MarkerRows, is_last
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted
from jmstats.errors import JointModelError
from jmstats.formula.scope import VECTORS
from jmstats.parallel import pooling
from jmstats.submodels.features import FEATURES
from jmstats.tables.columns import as_numbers
from jmstats.tables.dropped import ORPHANED, Drop, Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.missing import drop_without_id
from jmstats.tables.request import Request, names_in
from jmstats.tables.specification import Specification, missing_time
from jmstats.tables.subjects import match_subjects
from jmstats.tables.survival import Survival

_ROUNDING = 1e-6  # relative; a visit on the last day may have passed through float32


@dataclass(frozen=True)
class Visits:
    """What the markers share: the rows of the long table."""

    evaluator: Evaluator
    subject: Ints  # -1 where the row has no id or its subject was dropped
    time_name: str | None
    time: Floats | None  # may be a view of the table


def choose_time(request: Request, long: Evaluator, time: str | None) -> str | None:
    """Give the stated time column, or else the only variable of the random effects."""
    texts = [random.rhs for random in request.randoms]
    variables = long.variables(texts)
    if time is not None:
        long.require_column(time, "the column in time=")
    elif len(variables) == 1 and long.table.frame[variables[0]].dtype.kind in "if":
        time = variables[0]
    if request.follows_trajectory:
        association = f"association={request.associations[0]!r}"
        has_fixed_part = any(FEATURES[name].has_fixed_part for name in request.associations)
        if time is None and (has_fixed_part or names_in(texts)):
            raise missing_time(association)
        others = [n for n in names_in(texts) if n != time and (n in variables or _by_row(n, long))]
        if others:
            raise JointModelError(
                f"With {association}, the random effects may depend only on the time {time!r}, but "
                f"random also uses {others[0]!r}. If that is a function of time, write it in the "
                f"formula, as in I({time}^2)."
            )
    return time


def _by_row(name: str, long: Evaluator) -> bool:
    value = long.scope.variable(name)
    return isinstance(value, VECTORS) and len(value) == len(long.table)


def read_visits(
    long: Evaluator, surv: Table, survival: Survival, time_name: str | None, log: Log
) -> Visits:
    """Match each row to a subject, and read its time."""
    table = long.table
    if table is surv:
        subject = survival.row_subject
    else:
        subject = match_subjects(table, survival.all_ids, surv)
        has_id = subject >= 0
        drop_without_id(table, subject, log)
        if survival.renumber is not None:
            subject = survival.renumber[subject]
            orphans = np.flatnonzero(has_id & (subject < 0))
            if len(orphans):
                log.drop(Drop(table, orphans, ORPHANED))
    time = None
    if time_name is not None and len(table):
        long.require_column(time_name, "the visit time")
        title = f"The visit time {time_name!r}"
        time = as_numbers(table.frame[time_name], title, table, booleans=False)
    return Visits(long, subject, time_name, time)


def check_visit_times(
    visits: Visits, markers: Sequence[MarkerRows], survival: Survival, spec: Specification, log: Log
) -> None:
    """Warn of visits that suggest different units or origins of time in the two tables."""
    if visits.time is None or log.quiet:
        return
    follow_up, table = survival.follow_up, visits.evaluator.table

    def used(rows: Bools) -> Ints:
        measured = np.zeros(len(rows), dtype=bool)
        for marker in markers:
            measured[marker.position] = True
        return np.flatnonzero(rows & measured)

    end = last_exit(follow_up) if survival.span is None else survival.span[1]
    late = visits.time > np.append(end * (1 + _ROUNDING), np.inf).take(visits.subject)
    rows = used(late) if late.any() else np.empty(0, dtype=int)
    n_late, n_subjects = map(pooling.total, (len(rows), len(np.unique(visits.subject[rows]))))
    if len(rows):
        log.warn(
            f"{counted(n_late, 'visit')} of {counted(n_subjects, 'subject')} took place "
            f"after the end of follow-up ({table.ids_and_rows(rows)}). They stay "
            f"in the model. Check that {visits.time_name!r} and the time in Surv() have the same "
            "units and origin. If another column has the visit times, name it in time=."
        )
    # Visit times in a larger unit pass for early visits. That matters where the hazard reads
    # the trajectory, and is likely where only one of the two times was a timedelta.
    converted = {name in spec.durations for name in (spec.time_name, *spec.outcome.exit.variables)}
    if len(converted) > 1 or spec.structure.features:
        latest = pooling.greatest(np.max(visits.time, initial=0.0, where=~np.isnan(visits.time)))
        longest = pooling.greatest(end.max(initial=0.0))
        if pooling.total(len(end)) >= 20 and 0 < latest < 0.1 * longest < np.inf:
            log.warn(
                f"The last visit is at {visits.time_name} = {latest:.4g}, but follow-up runs to "
                f"{longest:.4g}. Check that {visits.time_name!r} and the time in Surv() have the "
                "same units; a timedelta counts in days."
            )
    if follow_up.entry is None:
        return
    entry = follow_up.entry
    if survival.span is not None:
        entry = survival.span[0]
    elif follow_up.subject is not None:
        entry = entry[np.roll(is_last(follow_up.subject), 1)]
    early = used(visits.time < (entry * (1 - _ROUNDING))[visits.subject])
    if len(early) > 0.9 * len(used(np.ones(len(table), dtype=bool))):
        log.warn(
            f"{counted(len(early), 'visit')}, nearly all, took place before the subject's entry "
            f"({table.rows(early)}). {visits.time_name!r} must be on the time scale of Surv(): "
            "with age as the time scale, give the age at each visit."
        )
