"""Plan a study like the fitted one, from its own subjects' covariates, visits and censoring."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.ragged import Ragged
from jmstats.cohort.rows import is_first, is_last
from jmstats.cohort.times import is_after
from jmstats.common.arrays import Floats, Ints
from jmstats.common.limits import ROWS
from jmstats.prediction.periods import first_entry, row_entries, row_owners
from jmstats.simulation.plans import Plan, Visits, cut_at, long_columns, surv_columns
from jmstats.tables.frames import Table
from jmstats.tables.per_subject import Source, first_values
from jmstats.tables.study import Study
from jmstats.tables.subject_table import trajectory_columns

_TRIES = 30  # to find somebody who had entered already


def like_fitted(study: Study, first: Ints, rng: np.random.Generator) -> Plan:
    """Give n new subjects the covariates, entry, visits and censoring of the fitted ones `first`.

    An event hid the rest of that subject's plan, so it goes on as that of somebody still at risk.
    That draws the censoring time from the reverse Kaplan–Meier estimate.
    """
    spec, follow_up, (surv, owner) = study.spec, study.follow_up, study._survival
    exit = last_exit(follow_up) if follow_up.last_free is None else follow_up.last_free
    n = len(first)
    subject, donor, since = _successions(first, first_entry(follow_up), exit, follow_up.cause, rng)
    is_final = is_last(subject)
    end = last_exit(follow_up)[donor[is_final]]
    seen, in_table = _fitted_visits(study)
    by_donor = Ragged.from_counts(np.bincount(seen.subject, minlength=len(exit)))
    ROWS.check(n * len(seen.subject) / len(exit), "The simulation would have about", "Lower n.")

    def visits_of(subject: Ints, rows: Ints) -> Visits:
        sources = study._visits, study._survival
        frame = _borrowed(sources, long_columns(spec), len(exit), first[subject], in_table[rows])
        time = None if seen.time is None else seen.time[rows]
        return Visits(frame, subject, time, seen.measured[:, rows])

    def untimed_visits(until: Floats) -> Visits:
        """Those of somebody who was followed about as long, but no longer."""
        order = np.lexsort((rng.random(len(exit)), exit))
        runs, rows = by_donor.take(
            order[np.maximum(np.searchsorted(exit[order], until, "right") - 1, 0)]
        )
        return visits_of(runs.repeat(np.arange(n)), rows)

    cut: Callable[[Floats], Visits]
    if seen.time is None:
        visits, cut = untimed_visits(end), untimed_visits
    else:
        runs, rows = by_donor.take(donor)
        link, when = runs.repeat(np.arange(len(donor))), seen.time[rows]
        kept = is_after(when, since[link]) & ~is_after(when, exit[donor[link]])
        cut = cut_at(visits := visits_of(subject[link[kept]], rows[kept]))

    names = [name for name in spec.hazard_variables if name in surv.frame]
    runs, rows = Ragged.from_counts(np.bincount(row_owners(follow_up))).take(donor)
    link = runs.repeat(np.arange(len(donor)))
    start, stop = np.maximum(row_entries(follow_up)[rows], since[link]), follow_up.exit[rows]
    kept = stop > start
    if not any(len(first_values(surv.frame[name], owner, len(exit))[1]) for name in names):
        kept, stop = is_first(subject[link]), end[subject[link]]
    subject, position = subject[link[kept]], follow_up.position[rows[kept]]
    of_markers = [name for name in trajectory_columns(spec) if name not in names]
    own = [name for name in surv_columns(spec) if name not in of_markers]
    frame = _borrowed([study._survival], own, len(exit), first[subject], position)
    sources = study._visits, study._survival
    frame[of_markers] = _borrowed(sources, of_markers, len(exit), first[subject], None)
    table = Table(surv.name, frame, pd.RangeIndex(len(frame)), ())
    ended = follow_up.cause > 0
    exact_share = float(np.mean(exit[ended] == last_exit(follow_up)[ended])) if ended.any() else 0.0
    return Plan(table, subject, start[kept], stop[kept], visits, cut, exact_share)


def _successions(
    first: Ints, entry: Floats, exit: Floats, cause: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """Each new subject's donors in turn, and the time after which each takes over."""
    order = np.argsort(exit, kind="stable")
    links = [(np.arange(len(first)), first, np.full(len(first), -1e300))]
    while len(links[-1][0]):
        subject, donor, _ = links[-1]
        later = np.searchsorted(exit[order], exit[donor], "right")
        goes_on = (cause[donor] > 0) & (later < len(exit))
        subject, since, later = subject[goes_on], exit[donor[goes_on]], later[goes_on]
        donor, lacking = np.empty(len(subject), np.intp), np.arange(len(subject))
        for _ in range(_TRIES):
            donor[lacking] = order[rng.integers(later[lacking], len(exit))]
            if not len(lacking := lacking[entry[donor[lacking]] > since[lacking]]):
                break
        links.append((subject, donor, since))
    subject, donor, since = map(np.concatenate, zip(*links, strict=True))
    order = np.argsort(subject, kind="stable")
    return subject[order], donor[order], since[order]


def _fitted_visits(study: Study) -> tuple[Visits, Ints]:
    """Those at which a marker was measured, without any columns, and their rows in the table."""
    table, subject = study._visits
    measured, time = np.zeros((len(study.markers), len(table)), bool), np.zeros(len(table))
    for own, marker in zip(measured, study.markers, strict=True):
        own[marker.position] = True
        time[marker.position] = 0 if marker.time is None else marker.time
    rows = np.flatnonzero(measured.any(axis=0))
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    when = None if study.spec.time_name is None else time[rows]
    return Visits(pd.DataFrame(), subject[rows], when, measured[:, rows]), rows


def _borrowed(
    sources: Iterable[Source], names: list[str], n_fitted: int, donor: Ints, rows: Ints | None
) -> pd.DataFrame:
    """What never changes within a subject is the `donor`'s, from any table that has it.

    The rest is on the `rows` of the first table; without them, it too is the donor's first value.
    """
    columns = {}
    for name in names:
        holders = [
            (table.frame[name], subject) for table, subject in sources if name in table.frame
        ]
        if not holders:
            continue
        (column, subject), *others = holders
        own, changes = first_values(column, subject, n_fitted)
        if rows is not None and len(changes):
            columns[name] = column.array.take(rows)
            continue
        for other, subject in others if own.min() < 0 else ():
            theirs = first_values(other, subject, n_fitted)[0]
            own = np.where((own < 0) & (theirs >= 0), len(column) + theirs, own)
            column = pd.concat([column, other])
        own = own[donor] if rows is None else np.where(own[donor] < 0, rows, own[donor])
        columns[name] = column.array.take(own, allow_fill=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(donor)))


def fitted_covariates(study: Study) -> pd.DataFrame:
    """A row for each fitted subject, as at their entry."""
    spec, n, follow_up = study.spec, len(study.ids), study.follow_up
    everyone, first = np.arange(n), is_first(row_owners(follow_up))
    frame = _borrowed([study._visits, study._survival], long_columns(spec), n, everyone, None)
    own = [
        name for name in surv_columns(spec) if name not in frame or name in spec.hazard_variables
    ]
    rest = _borrowed([study._survival], own, n, everyone, follow_up.position[first])
    return frame.assign(**{name: rest[name] for name in rest.columns})
