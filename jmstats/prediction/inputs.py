"""Check the subjects, landmarks and times that a prediction is asked for."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.times import is_after
from jmstats.common.arrays import Floats, Ints
from jmstats.common.limits import TIMES, Limit
from jmstats.common.wording import counted, examples, suggest
from jmstats.errors import JointModelError
from jmstats.inference.intervals import normal_intervals
from jmstats.prediction.doubts import some_subjects
from jmstats.prediction.roster import Roster
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.intervals import comparable, sort_rows
from jmstats.tables.specification import Specification
from jmstats.tables.subjects import locate_ids

LAST = "last"  # as a landmark: each subject's last visit


def _length(values: Any) -> int:
    """Count without making an array, which a range does not have yet."""
    if isinstance(values, range):
        return max((values.stop - values.start) // values.step, 0)
    return len(values) if isinstance(values, Sized) and getattr(values, "shape", None) != () else 1


def read_times(values: Any, name: str, spec: Specification) -> Floats:
    """Turn a number or a flat sequence into floats, and durations into days."""
    try:
        nested = isinstance(values, list | tuple) and any(_length(v) > 1 for v in values[:1])
        flat = not nested and np.ndim(values) <= 1
    except ValueError:
        flat = False
    if flat:
        column = pd.Series([values] if np.ndim(values) == 0 else values).infer_objects()
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = pd.Series(column.to_numpy())
        if column.dtype.kind == "m":
            if not spec.durations:
                raise JointModelError(
                    f"{name} holds durations, but the model was fitted to plain numbers, whose "
                    "unit it cannot know. Convert it to that unit."
                )
            column = pd.Series(pd.TimedeltaIndex(column).to_numpy() / np.timedelta64(1, "D"))
        if column.dtype.kind in "fiu" or not len(column):
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
    raise JointModelError(
        f"{name} must be a number or a flat list of numbers on the model's time scale, "
        f"not {values!r:.60}."
    )


def read_asked_times(
    times: Any, spec: Specification, limit: Limit = TIMES, name: str = "times"
) -> Floats:
    """Check `times=`: at least one, not too many, and all finite."""
    limit.check(_length(times), f"{name} has", "Ask for fewer, or make several calls.")
    asked = read_times(times, name, spec)
    if not len(asked) or not np.isfinite(asked).all():
        raise JointModelError(f"{name} must hold at least one number, and no NaN or infinity.")
    return asked


class Asked(NamedTuple):
    """T times on the scale of Surv(), or T horizons that count from each subject's landmark."""

    values: Floats
    are_horizons: bool = False

    @classmethod
    def read(cls, times: Any, horizons: Any, spec: Specification) -> Asked:
        if (times is None) == (horizons is None):
            raise JointModelError(
                "Give either times=, on the scale of Surv(), or horizons=, which count from the "
                f"landmark{'' if times is None else ', but not both'}."
            )
        if horizons is None:
            return cls(read_asked_times(times, spec))
        if (values := read_asked_times(horizons, spec, name="horizons")).min() < 0:
            raise JointModelError(
                f"horizons count on from the landmark, so they cannot be {values.min():g}. For "
                "earlier times of the marker, give times=."
            )
        return cls(values, True)

    def after(self, landmarks: Floats) -> Floats:
        """The times (T,), or (n, T) where they differ between n subjects."""
        if not self.are_horizons:
            return self.values
        return self.values + (landmarks[:, None] if np.ptp(landmarks) else landmarks[0])


def supplying_rows(column: pd.Series, subject: Ints, ids: pd.Index, problem: str) -> Ints:
    """Give each subject's first row with a value, or -1. Its other rows must agree.

    `problem` is the message for those that do not, with a place for the ids.
    """
    values, known = comparable(column)
    runs = sort_rows(np.where(known, subject, -1), None)
    rows = np.full(len(ids), -1)
    if len(runs.rows):
        source, wrong = runs.settle(values, known)
        if len(wrong):
            raise JointModelError(problem.replace("{ids}", examples("id", ids[subject[wrong]])))
        rows[subject[source]] = source
    return rows


def read_landmark(landmark: Any, spec: Specification) -> float:
    """Check that `landmark` is one time, for all subjects."""
    if isinstance(landmark, str) and landmark == LAST:
        raise JointModelError(
            'landmark="last" cannot be used here: that a visit was the last one is known only '
            "afterwards, and tells of the outcome. Give one time for all subjects."
        )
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


def read_landmarks(roster: Roster, landmark: Any) -> Floats:
    """Give each subject's landmark (n,) from a number, a column's name, a Series or an array.

    `LAST` is the last visit, unless a column has that name.
    `check_landmarks` judges them, once it is known which subjects stay.
    """
    subject = _owners(roster, landmark) if isinstance(landmark, range) else None  # it may be huge
    if isinstance(landmark, dict):
        landmark = pd.Series(landmark).rename_axis(roster.spec.id_name)
    if isinstance(landmark, str):
        tables = roster._survival[0], roster._visits[0]
        if landmark == LAST and not any(LAST in table.frame.columns for table in tables):
            return _last_visits(roster)
        landmark, subject = _named(roster, landmark)
    values = read_times(landmark, "landmark", roster.spec)
    if np.ndim(landmark) == 0:
        return np.repeat(values, len(roster.ids))
    subject = _owners(roster, landmark) if subject is None else subject
    problem = "The landmark changes within a subject ({ids}). Give each subject one landmark."
    rows = supplying_rows(pd.Series(values), subject, roster.ids, problem)
    return np.append(values, np.nan)[rows]


def _last_visits(roster: Roster) -> Floats:
    """When (n,) a marker was last measured, or else when the subject entered."""
    (long, _), (_, owner) = roster._visits, roster._survival
    last = np.full(len(roster.ids) + 1, np.nan)
    if roster.entry is not None:
        np.fmin.at(last, owner, roster.entry)
    if roster.time is not None:
        np.fmax.at(last, roster.measured, roster.time)
    elif len(long):
        name = roster.spec.require_time('landmark="last"')
        Evaluator(long, roster.spec.scope).require_column(name, "the visit time")
    return np.fmax(last[:-1], 0.0)


def check_landmarks(ids: pd.Index, found: Floats) -> Floats:
    """Refuse landmarks (n,) that are no times."""
    if (wrong := ~np.isfinite(found) | is_after(0.0, found)).any():
        raise JointModelError(
            f"The landmark is missing, infinite or negative for {some_subjects(ids, wrong)}. "
            "Give every subject a time from 0 on the scale of Surv()."
        )
    return np.maximum(found, 0.0)


def check_order(ids: pd.Index, landmarks: Floats, asked: Floats) -> None:
    """Refuse a time before a landmark."""
    if (late := is_after(landmarks, asked.min())).any():
        whose = f" of {some_subjects(ids, late)}" if np.ptp(landmarks) else ""
        raise JointModelError(
            f"The time {asked.min():g} is before the landmark {landmarks.max():g}{whose}. times "
            "are on the scale of Surv(), not counted from the landmark: give times at or after it, "
            "or horizons= in their place."
        )


def _named(roster: Roster, name: str) -> tuple[pd.Series, Ints]:
    sources = roster._survival, roster._visits
    for table, subject in sources:
        if name in table.frame.columns:
            return table.column(name), subject
    labels = [str(label) for table, _ in sources for label in table.frame.columns]
    raise JointModelError(
        f"There is no column {name!r} to take the landmarks from.{suggest(name, [*labels, LAST])}"
    )


def _owners(roster: Roster, values: Any) -> Ints:
    """Whose each of some values is."""
    (surv, surv_subject), ids = roster._survival, roster.ids
    if isinstance(values, pd.Series):
        if values.index.name == ids.name:
            return locate_ids(ids, values.index)
        for table, subject in (roster._survival, roster._visits):
            if values.index.equals(table.index):
                return subject
    elif _length(values) == len(surv):
        return surv_subject
    elif _length(values) == len(ids):
        return np.arange(len(ids))
    raise JointModelError(
        f"The {counted(_length(values), 'landmark')} cannot be matched to the "
        f"{counted(len(ids), 'subject')}. Give one number, a column's name, a value for each row "
        f"of {surv.name}, or a Series whose index is named {ids.name!r}."
    )


def normal_quantile(alpha: Any) -> float:
    """The half-width, in standard deviations, of a 1 - alpha interval."""
    return float(normal_intervals(np.zeros(1), np.ones(1), alpha)[0, 1])
