"""Read what is known of new subjects when a prediction is made for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.times import is_after
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import warn
from jmstats.prediction.axes import Axis
from jmstats.prediction.doubts import check_units, name_extremes, some_subjects
from jmstats.prediction.histories import Histories
from jmstats.prediction.inputs import Asked, check_landmarks, check_order, read_landmarks
from jmstats.prediction.periods import first_entry
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.roster import Roster
from jmstats.prediction.schedule import with_periods
from jmstats.tables.specification import columns_read
from jmstats.tables.study import Study

_BY_LANDMARK = "telling the visits before the landmark from those after it"


@dataclass(frozen=True)
class Known:
    """New subjects, and what their posteriors are conditioned on."""

    study: Study
    until: Floats  # (n,) free of events before this
    all_visits: bool = False
    outcomes: bool = False
    visits: Any = None  # the rows of data that a trajectory may take its covariates from

    def histories(self, predictor: Predictor, axis: Axis) -> Iterator[Histories]:
        return predictor.histories(self.study, axis, self.until, self.all_visits, self.outcomes)


def read_known(
    predictor: Predictor,
    roster: Roster,
    landmark: Any,
    asked: Asked | None,
    *,
    marker: bool,
    frailty: bool = False,
) -> Known:
    """Read what is needed for the risks at the `asked` times, for the `marker`, or for both.

    The marker alone needs no landmark. It then uses the outcomes if given, or else the last visit.
    A `frailty` needs the events even if the markers are not associated with them.
    """
    associated, whole = predictor.associated, landmark is None and asked is None
    visits, hazards = associated or marker, associated or frailty or asked is not None
    outcomes = whole and hazards and _has_outcomes(roster)
    given = None if whole else read_landmarks(roster, landmark)
    latest = 0.0 if given is None else np.nan_to_num(given).max()
    check_units(predictor, roster, latest, visits=visits, scored=outcomes)
    end: Any = -np.inf if asked is None else asked.values.max() + latest * asked.are_horizons
    study, origin = roster.study(given, end, visits=visits, hazards=hazards, outcomes=outcomes)
    if given is not None:
        until = check_landmarks(study.ids, given[origin])
        if asked is not None and asked.are_horizons:
            end = until + asked.values.max()
        elif asked is not None:
            check_order(study.ids, until, asked.values)
        visit_times(study)
    elif outcomes:
        until = last_exit(study.follow_up)
    else:
        until = _last_visits(study) if hazards else np.zeros(len(study.ids))
    if asked is not None:  # a marker's are named once its rows to predict are found sound
        name_extremes(predictor, study)
    recurs = hazards and predictor.recurrent is not None
    if associated and not outcomes and (recurs or not predictor.from_zero):
        study = _with_entry(study, until)
    if recurs and study.follow_up.recurs is None:
        _name_unseen_recurrences(study, until)
    if hazards and not outcomes and study.spec.extent.periods:
        study = with_periods(study, until if asked is None else end, roster.exit[origin])
    return Known(study, until, whole, outcomes, roster.visits_by(given) if marker else None)


def visit_times(study: Study, purpose: str = _BY_LANDMARK) -> tuple[Ints, Floats]:
    """The subjects and times (N,) of all measurements. If there is any, they must be known."""
    subject = np.concatenate([marker.subject for marker in study.markers])
    if len(subject):
        study.spec.require_time(purpose)
    times = [marker.time for marker in study.markers if marker.time is not None]
    return subject, np.concatenate([np.empty(0), *times])


def _last_visits(study: Study) -> Floats:
    """The time (n,) of each subject's last measurement; -1 without any."""
    last = np.full(len(study.ids), -1.0)
    np.maximum.at(last, *visit_times(study, "conditioning on survival to the last visit"))
    return last


def _with_entry(study: Study, until: Floats) -> Study:
    """If the model has entry times and the subjects do not, let them enter at their first visit."""
    entry = study.spec.outcome.entry
    if entry is None or study.follow_up.entry is not None:
        return study
    warn(
        f"The model has entry times, but the subjects have none ({', '.join(entry.variables)}), so "
        "each is taken to enter at their first visit. Add that column to say when they entered."
    )
    first = until.copy()
    np.minimum.at(first, *visit_times(study, "finding the first visit"))
    return replace(study, follow_up=replace(study.follow_up, entry=first))


def _name_unseen_recurrences(study: Study, until: Floats) -> None:
    if (followed := is_after(until, first_entry(study.follow_up))).any():
        outcome = study.spec.outcome
        names = columns_read(part for part in (outcome.entry, *outcome.endings) if part)
        warn(
            "The rows do not say when events recurred, so no recurrence so far is assumed for "
            f"{some_subjects(study.ids, followed)}, which lowers the frailty. Give their "
            f"start-stop rows up to the landmark, with {', '.join(names)}."
        )


def _has_outcomes(roster: Roster) -> bool:
    table, outcome = roster.surv_frame, roster.spec.outcome
    names = columns_read(outcome.endings)
    if not all(name in table.columns for name in names):
        return False
    given = {name for name in names if table[name].notna().to_numpy().any()}
    if outcome.upper is None:
        return len(given) == len(names)
    # Either end of an interval may be open for all of the subjects.
    status = columns_read([outcome.status] if outcome.status else [])
    return bool(given) and given.issuperset(status)
