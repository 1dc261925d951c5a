"""Who is under observation at a landmark, what is known of them by then, and their risks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import FollowUp, HazardRows, MarkerRows
from jmstats.cohort.times import is_after
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import suggest
from jmstats.errors import JointModelError
from jmstats.parallel.workers import count_workers, threads
from jmstats.prediction.inputs import first_entry, read_times
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.risk import last_predictable, risk_curves
from jmstats.tables.columns import as_numbers
from jmstats.tables.frames import read_table
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study


def read_landmark(landmark: Any, spec: Specification) -> float:
    """Check that `landmark` is one time, for all subjects."""
    if (np.iterable(landmark) and not isinstance(landmark, np.ndarray)) or np.ndim(landmark):
        raise JointModelError(
            f"landmark must be a single number here, not {landmark!r:.60}. Make one call for each."
        )
    (value,) = read_times(landmark, "landmark", spec)
    if not 0 <= value < np.inf:
        raise JointModelError(
            f"landmark must be a time from 0 on the scale of Surv(), not {value}."
        )
    return float(value)


def with_visit_times(study: Study, name: str | None) -> Study:
    """Take the visit times from the column `name`, if the study does not have them from it."""
    spec, data = study.spec, study.data
    if name is None or name == spec.time_name:
        return study
    if study.subject_table is not None and spec.time_name is not None:
        raise JointModelError(
            f"This model's hazards follow the trajectory in {spec.time_name!r}, so time= cannot "
            f"be {name!r}. Leave it out."
        )
    if not isinstance(name, str) or name not in data.columns:
        hint = suggest(str(name), [str(column) for column in data.columns])
        raise JointModelError(f"time must name a column of data, and {name!r} is none.{hint}")
    table, title = read_table(data, "data", [name], spec.id_name), f"The visit time {name!r}"
    if table.durations and not spec.durations:
        raise JointModelError(
            f"{title} holds durations, but the model was fitted to plain numbers, whose unit it "
            "cannot know. Convert it to that unit."
        )
    time = as_numbers(table.frame[name], title, table, booleans=False)
    for rows in study.markers:
        if len(lacking := rows.position[~np.isfinite(time[rows.position])]):
            raise JointModelError(
                f"{title} is missing or infinite in {table.rows(lacking)}. Fill it in, or give "
                "time= to from_formula, which drops such visits."
            )
    markers = tuple(replace(rows, time=time[rows.position]) for rows in study.markers)
    return replace(study, spec=replace(spec, time_name=name), markers=markers)


def at_risk(follow_up: FollowUp, landmark: float) -> Bools:
    """Mark the subjects (n,) who have entered by the landmark and are followed beyond it."""
    times = first_entry(follow_up), last_exit(follow_up)
    late, stays = (is_after(each, landmark, follow_up.rounding) for each in times)
    return ~late & stays


def known_at(study: Study, chosen: Bools, landmark: float, *, visits: bool = True) -> Study:
    """Keep the `chosen` (n,) subjects, without their outcomes or any later visit or interval.

    A subject's first interval always stays. Without `visits`, no measurement does.
    """
    follow_up = study.follow_up
    renumber = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)
    rows, owner, n = np.flatnonzero(chosen), None, int(chosen.sum())
    exit = np.full(n, np.inf)
    if follow_up.subject is not None and follow_up.entry is not None:
        begun = ~is_after(follow_up.entry, landmark, follow_up.rounding)
        begun |= np.diff(follow_up.subject, prepend=-1) > 0
        rows = np.flatnonzero(chosen[follow_up.subject] & begun)
        owner = renumber[follow_up.subject[rows]]
        exit = np.where(np.diff(owner, append=n) > 0, np.inf, follow_up.exit[rows])
    hazards = tuple(
        HazardRows(h.covariates[:, rows], _take(h.offset, rows), _take(h.stratum, rows))
        for h in follow_up.hazards
    )
    entry, position = _take(follow_up.entry, rows), follow_up.position[rows]
    markers = []
    for marker in study.markers:
        known = chosen[marker.subject] & visits
        if marker.time is not None:
            known &= ~is_after(marker.time, landmark)
        kept = np.flatnonzero(known)
        taken = MarkerRows(**{name: _take(values, kept) for name, values in vars(marker).items()})
        markers.append(replace(taken, subject=renumber[taken.subject]))
    table = study.subject_table
    return replace(
        study,
        markers=tuple(markers),
        follow_up=FollowUp(
            owner, entry, exit, np.zeros(n, int), hazards, position, follow_up.rounding
        ),
        ids=study.ids[chosen],
        subject_table=None if table is None else table[chosen].reset_index(drop=True),
        _visits=(study._visits[0], renumber[study._visits[1]]),
        _survival=(study._survival[0], renumber[study._survival[1]]),
    )


def _take(values: Any, rows: Ints) -> Any:
    return None if values is None else values.take(rows, axis=-1)


def incidences(predictor: Predictor, known: Study, landmark: float, times: Floats) -> Floats:
    """Predict (K, T, n); NaN at a time that is beyond the fit's follow-up for any subject."""
    n = len(known.ids)
    risks, landmarks = (
        np.full((len(known.spec.causes), len(times), n), np.nan),
        np.full(n, landmark),
    )
    within = ~is_after(times, last_predictable(predictor, known, landmarks).min())
    if within.any():
        with threads(count_workers(None)) as mapper:
            curves = risk_curves(predictor, known, landmarks, times[within], None, 0, mapper)
        risks[:, within] = curves[0, 1:].swapaxes(1, 2)
    return risks
