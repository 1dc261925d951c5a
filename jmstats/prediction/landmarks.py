"""Who is under observation at a landmark, what is known of them by then, and their risks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import FollowUp, MarkerRows, taken
from jmstats.cohort.times import is_after
from jmstats.common.arrays import Bools, Floats
from jmstats.common.wording import suggest
from jmstats.errors import JointModelError
from jmstats.prediction.known import Known
from jmstats.prediction.periods import first_entry, has_begun, row_owners
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.reach import last_predictable
from jmstats.prediction.risk import RISK_ERROR, risk_curves
from jmstats.tables.columns import as_numbers
from jmstats.tables.frames import read_table
from jmstats.tables.new_data import check_durations, with_time
from jmstats.tables.study import Study


def with_visit_times(study: Study, name: str | None) -> Study:
    """Take the visit times from the column `name`, if the study does not have them from it."""
    if name is None or name == study.spec.time_name:
        return study
    data = study.data
    if not isinstance(name, str) or name not in data.columns:
        hint = suggest(str(name), [str(column) for column in data.columns])
        raise JointModelError(f"time must name a column of data, and {name!r} is none.{hint}")
    spec, title = with_time(study.spec, name), f"The visit time {name!r}"
    table = read_table(data, "data", [name], spec.id_name)
    check_durations(spec, table)
    time = as_numbers(table.frame[name], title, table, booleans=False)
    for rows in study.markers:
        if len(lacking := rows.position[~np.isfinite(time[rows.position])]):
            raise JointModelError(
                f"{title} is missing or infinite in {table.rows(lacking)}. Fill it in, or give "
                "time= to from_formula, which drops such visits."
            )
    markers = tuple(replace(rows, time=time[rows.position]) for rows in study.markers)
    return replace(study, spec=spec, markers=markers)


def at_risk(follow_up: FollowUp, landmark: float) -> Bools:
    """Mark the subjects (n,) who have entered by the landmark and are followed beyond it."""
    times = first_entry(follow_up), last_exit(follow_up)
    late, stays = (is_after(each, landmark, follow_up.rounding) for each in times)
    return ~late & stays


def known_at(study: Study, chosen: Bools, landmark: float, *, visits: bool = True) -> Study:
    """Keep the `chosen` (n,) subjects, without their outcomes or any later visit or interval.

    A subject's first interval always stays, and so do the recurrences so far. Without `visits`, no
    measurement does.
    """
    follow_up = study.follow_up
    renumber = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)
    owner, n = renumber[row_owners(follow_up)], int(chosen.sum())
    rows = np.flatnonzero((owner >= 0) & has_begun(follow_up, landmark))
    exit = np.where(np.diff(owner[rows], append=n) > 0, np.inf, follow_up.exit[rows])
    recurs = taken(follow_up.recurs, rows)
    if recurs is not None:
        recurs &= ~is_after(follow_up.exit[rows], landmark, follow_up.rounding)
        exit = np.where(recurs, follow_up.exit[rows], exit)
    subject = None if follow_up.subject is None else owner[rows]
    open_ended = follow_up.take(rows, subject, taken(follow_up.entry, rows), exit)
    open_ended = replace(open_ended, cause=np.zeros(n, int), last_free=None, recurs=recurs)
    markers = []
    for marker in study.markers:
        known = chosen[marker.subject] & visits
        if marker.time is not None:
            known &= ~is_after(marker.time, landmark)
        kept = np.flatnonzero(known)
        own = MarkerRows(**{name: taken(values, kept) for name, values in vars(marker).items()})
        markers.append(replace(own, subject=renumber[own.subject]))
    table = study.subject_table
    return replace(
        study,
        markers=tuple(markers),
        follow_up=open_ended,
        ids=study.ids[chosen],
        subject_table=None if table is None else table.known(chosen, landmark),
        _visits=(study._visits[0], renumber[study._visits[1]]),
        _survival=(study._survival[0], renumber[study._survival[1]]),
    )


def incidences(predictor: Predictor, known: Study, landmark: float, times: Floats) -> Floats:
    """Predict the terminal causes (K, T, n)."""
    return expected_events(predictor, known, landmark, times)[: len(predictor.terminal)]


def expected_events(
    predictor: Predictor, known: Study, landmark: float, times: Floats, error: float = RISK_ERROR
) -> Floats:
    """Those and then any recurrences; NaN at a time that is beyond the fit for any subject."""
    landmarks = np.full(len(known.ids), landmark)
    risks = np.full((len(known.spec.causes), len(times), len(landmarks)), np.nan)
    within = ~is_after(times, last_predictable(predictor, known, landmarks).min())
    if within.any():
        curves = risk_curves(predictor, Known(known, landmarks), times[within], error=error)
        risks[:, within] = curves[0, 1:].swapaxes(1, 2)
    return risks
