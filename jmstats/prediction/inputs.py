"""Check the subjects, landmarks and times that a prediction is asked for."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.cohort.rows import FollowUp
from jmstats.cohort.times import is_after
from jmstats.common.arrays import Floats, Ints
from jmstats.common.limits import Limit
from jmstats.common.wording import counted, examples, suggest
from jmstats.errors import JointModelError, warn
from jmstats.prediction.limits import TIMES
from jmstats.tables.intervals import comparable, sort_rows
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study
from jmstats.tables.subjects import locate_ids

if TYPE_CHECKING:
    from jmstats.prediction.roster import Roster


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


def read_asked_times(times: Any, spec: Specification, limit: Limit = TIMES) -> Floats:
    """Check `times=`: at least one, not too many, and all finite."""
    limit.check(_length(times), "times has", "Ask for fewer, or make several calls.")
    asked = read_times(times, "times", spec)
    if not len(asked) or not np.isfinite(asked).all():
        raise JointModelError("times must hold at least one number, and no NaN or infinity.")
    return asked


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


def read_landmarks(study: Study | Roster, landmark: Any) -> Floats:
    """Give each subject's landmark (n,) from a number, a column's name, a Series or an array.

    `check_landmarks` judges them, once it is known which subjects stay.
    """
    n, spec = len(study.ids), study.spec
    if isinstance(landmark, range):
        _owners(study, landmark)
    if isinstance(landmark, dict):
        landmark = pd.Series(landmark).rename_axis(spec.id_name)
    if isinstance(landmark, str):
        landmark, subject = _named(study, landmark)
    else:
        subject = None
    values = read_times(landmark, "landmark", spec)
    if np.ndim(landmark) == 0:
        found = np.repeat(values, n)
    else:
        subject = _owners(study, landmark) if subject is None else subject
        problem = "The landmark changes within a subject ({ids}). Give each subject one landmark."
        rows = supplying_rows(pd.Series(values), subject, study.ids, problem)
        found = np.append(values, np.nan)[rows]
    return found


def check_landmarks(study: Study | Roster, found: Floats) -> Floats:
    """Refuse landmarks (n,) that are no times."""
    wrong = ~(np.isfinite(found) & ~is_after(0.0, found))
    if wrong.any():
        raise JointModelError(
            f"The landmark is missing, infinite or negative for "
            f"{counted(int(wrong.sum()), 'subject')} ({examples('id', study.ids[wrong])}). "
            "Give every subject a time from 0 on the scale of Surv()."
        )
    return np.maximum(found, 0.0)


def _named(study: Study | Roster, name: str) -> tuple[pd.Series, Ints]:
    sources = study._survival, study._visits
    for table, subject in sources:
        if name in table.frame.columns:
            return table.column(name), subject
    labels = [str(label) for table, _ in sources for label in table.frame.columns]
    raise JointModelError(
        f"There is no column {name!r} to take the landmarks from.{suggest(name, labels)}"
    )


def _owners(study: Study | Roster, values: Any) -> Ints:
    """Whose each of some values is."""
    (surv, surv_subject), ids = study._survival, study.ids
    if isinstance(values, pd.Series):
        if values.index.name == ids.name:
            return locate_ids(ids, values.index)
        for table, subject in (study._survival, study._visits):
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


def visit_times(study: Study, purpose: str) -> list[tuple[Ints, Floats]]:
    """The subject and time of each marker's measurements; a marker with none is left out."""
    found = []
    for marker in study.markers:
        if len(marker.subject):
            study.spec.require_time(purpose)
            assert marker.time is not None
            found.append((marker.subject, marker.time))
    return found


def last_visits(study: Study) -> Floats:
    """The time (n,) of each subject's last measurement; -inf without any."""
    last = np.full(len(study.ids), -np.inf)
    for subject, time in visit_times(study, "conditioning on survival to the last visit"):
        np.maximum.at(last, subject, time)
    return last


def first_entry(follow_up: FollowUp) -> Floats:
    """The start (n,) of each subject's follow-up."""
    if follow_up.entry is None:
        return np.zeros(len(follow_up.cause))
    if follow_up.subject is None:
        return follow_up.entry
    return follow_up.entry[np.diff(follow_up.subject, prepend=-1) > 0]


def with_entry(study: Study, until: Floats) -> Study:
    """If the model has entry times and the subjects do not, let them enter at their first visit."""
    entry = study.spec.outcome.entry
    if entry is None or study.follow_up.entry is not None or not study.spec.structure.associations:
        return study
    warn(
        f"The model has entry times, but the subjects have none ({', '.join(entry.variables)}), so "
        "each is taken to enter at their first visit. Add that column to say when they entered."
    )
    first = until.copy()
    for subject, time in visit_times(study, "finding the first visit"):
        np.minimum.at(first, subject, time)
    return replace(study, follow_up=replace(study.follow_up, entry=first))


def normal_quantile(alpha: Any) -> float:
    """The half-width, in standard deviations, of a 1 - alpha interval."""
    from scipy.special import ndtri

    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise JointModelError(
            f"alpha must lie between 0 and 1, not {alpha!r}. For 95% intervals use alpha=0.05."
        )
    return float(-ndtri(float(alpha) / 2))
