"""Whose visit each row of the long table is, and when it took place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted
from jmstats.errors import JointModelError
from jmstats.formula.scope import VECTORS
from jmstats.formula.syntax import parse
from jmstats.formula.transform import Transform
from jmstats.submodels.features import has_fixed_part
from jmstats.tables.carrying import fill_forward
from jmstats.tables.columns import as_numbers
from jmstats.tables.dropped import ORPHANED, Drop, Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.missing import drop_without_id
from jmstats.tables.request import Request, names_in
from jmstats.tables.specification import Specification, missing_time
from jmstats.tables.subjects import match_subjects
from jmstats.tables.survival import Spans, Survival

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
        features = request.association.features
        if time is None and (any(map(has_fixed_part, features)) or names_in(texts)):
            raise missing_time(association)
        others = [n for n in names_in(texts) if n != time and (n in variables or _by_row(n, long))]
        if others:
            raise JointModelError(
                f"With {association}, the random effects may depend only on the time {time!r}, but "
                f"random also uses {others[0]!r}. If that is a function of time, write it in the "
                f"formula, as in I({time}^2). A covariate, even in locf(), can have only a fixed "
                "effect."
            )
    if time in names_in(request.association.texts(timed=False)):
        raise missing_time(f"telling {time!r} from a covariate in association or tt()")
    calls = [n for m in request.markers for n in parse(m.rhs).walk() if n.is_call("locf")]
    if calls and isinstance(long.scope.function("locf"), Transform):  # and not the caller's own
        if time is None:
            raise missing_time("locf()")
        if any(time in call.values("name") for call in calls):
            raise JointModelError(
                f"locf() cannot hold the time {time!r}, which does not wait for the next visit. "
                f"Put the covariate alone inside, as in locf(dose):{time}."
            )
    return time


def _by_row(name: str, long: Evaluator) -> bool:
    value = long.scope.variable(name)
    return isinstance(value, VECTORS) and len(value) == len(long.table)


def read_visits(
    request: Request,
    long: Evaluator,
    surv: Table,
    survival: Survival,
    time_name: str | None,
    log: Log,
) -> Visits:
    """Match each row to a subject, read its time, and carry forward what locf() marks."""
    subject = survival.row_subject
    if long.table is not surv:
        places = match_subjects(long.table, survival.all_ids, surv)
        subject = kept_subjects(long.table, places, survival.renumber, log)
    visits = timed_visits(long, subject, time_name)
    if visits.time is not None:
        fill_forward(long.table, request.carried, subject, visits.time)
    return visits


def kept_subjects(table: Table, places: Ints, renumber: Ints | None, log: Log) -> Ints:
    """`renumber` each row's place among all the ids, and drop those left without a subject."""
    drop_without_id(table, places, log)
    if renumber is None:
        return places
    subject = renumber[places]
    if len(orphans := np.flatnonzero((places >= 0) & (subject < 0))):
        log.drop(Drop(table, orphans, ORPHANED))
    return subject


def timed_visits(long: Evaluator, subject: Ints, time_name: str | None) -> Visits:
    table, time = long.table, None
    if time_name is not None and len(table):
        long.require_column(time_name, "the visit time")
        title = f"The visit time {time_name!r}"
        time = as_numbers(table.frame[time_name], title, table, booleans=False)
    return Visits(long, subject, time_name, time)


def check_visit_times(
    visits: Visits, markers: Sequence[MarkerRows], spans: Spans, spec: Specification, log: Log
) -> None:
    """Warn of visits that suggest different units or origins of time in the two tables."""
    if visits.time is None or log.quiet:
        return
    table, name = visits.evaluator.table, visits.time_name or ""

    def used(rows: Bools) -> Ints:
        measured = np.zeros(len(rows), dtype=bool)
        for marker in markers:
            measured[marker.position] = True
        return np.flatnonzero(rows & measured)

    late = visits.time > np.append(spans.end * (1 + _ROUNDING), np.inf).take(visits.subject)
    rows = used(late) if late.any() else np.empty(0, np.intp)
    ids, where = (
        ([], [])
        if not len(rows)
        else (table.ids.iloc[rows].unique().tolist(), [table.ids_and_rows(rows)])
    )
    log.check(partial(_warn_of_late, name=name), len(rows), ids, where)
    # Visit times in a larger unit pass for early visits. That matters where the hazard reads
    # the trajectory, and is likely where only one of the two times was a timedelta.
    converted = {name in spec.durations for name in (spec.time_name, *spec.outcome.exit.variables)}
    if (len(converted) > 1 or spec.structure.features) and spans.n_subjects >= 20:
        latest = np.max(visits.time, initial=0.0, where=~np.isnan(visits.time))
        log.check(partial(_warn_of_short, name=name, longest=spans.longest), [latest])
    if spans.entry is not None:
        early = used(visits.time < np.append(spans.entry * (1 - _ROUNDING), 0.0)[visits.subject])
        n_used = len(used(np.ones(len(table), dtype=bool)))
        where = [table.rows(early)] if len(early) else []
        log.check(partial(_warn_of_early, name=name), len(early), n_used, where)


def _warn_of_late(log: Log, count: int, ids: list[Any], where: list[str], name: str) -> None:
    if count:
        log.warn(
            f"{counted(count, 'visit')} of {counted(len(set(ids)), 'subject')} took place "
            f"after the end of follow-up ({where[0]}). They stay "
            f"in the model. Check that {name!r} and the time in Surv() have the same "
            "units and origin. If another column has the visit times, name it in time=."
        )


def _warn_of_short(log: Log, latest: list[float], name: str, longest: float) -> None:
    if 0 < max(latest) < 0.1 * longest < np.inf:
        log.warn(
            f"The last visit is at {name} = {max(latest):.4g}, but follow-up runs to "
            f"{longest:.4g}. Check that {name!r} and the time in Surv() have the "
            "same units; a timedelta counts in days."
        )


def _warn_of_early(log: Log, count: int, n_used: int, where: list[str], name: str) -> None:
    if count > 0.9 * n_used:
        log.warn(
            f"{counted(count, 'visit')}, nearly all, took place before the subject's entry "
            f"({where[0]}). {name!r} must be on the time scale of Surv(): "
            "with age as the time scale, give the age at each visit."
        )
