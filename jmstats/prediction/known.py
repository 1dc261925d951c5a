"""Read what is known of new subjects when a prediction is made for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import warn
from jmstats.prediction.doubts import check_units, name_extremes
from jmstats.prediction.histories import Histories
from jmstats.prediction.inputs import check_landmarks, check_order, read_landmarks
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.roster import Roster
from jmstats.prediction.schedule import with_periods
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

    def histories(self, predictor: Predictor) -> Iterator[Histories]:
        return predictor.histories(self.study, self.until, self.all_visits, self.outcomes)


def read_known(
    predictor: Predictor, roster: Roster, landmark: Any, asked: Floats | None, *, marker: bool
) -> Known:
    """Read what is needed for the risks at the `asked` times, for the `marker`, or for both.

    The marker alone needs no landmark. It then uses the outcomes if given, or else the last visit.
    """
    associated, whole = predictor.associated, landmark is None and asked is None
    visits, hazards = associated or marker, associated or asked is not None
    outcomes = whole and associated and _has_outcomes(roster)
    given = None if whole else read_landmarks(roster, landmark)
    latest = 0.0 if given is None else np.nan_to_num(given).max()
    check_units(predictor, roster, latest, visits=visits, scored=outcomes)
    end = -np.inf if asked is None else asked.max()
    study, origin = roster.study(given, end, visits=visits, hazards=hazards, outcomes=outcomes)
    if given is not None:
        until = check_landmarks(study.ids, given[origin])
        if asked is not None:
            check_order(study.ids, until, asked)
        visit_times(study)
    elif outcomes:
        until = last_exit(study.follow_up)
    else:
        until = _last_visits(study) if associated else np.zeros(len(study.ids))
    if asked is not None:  # a marker's are named once its rows to predict are found sound
        name_extremes(predictor, study)
    if associated and not outcomes:
        study = _with_entry(study, until)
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


def _has_outcomes(roster: Roster) -> bool:
    table, parts = roster.surv_frame, (roster.spec.outcome.exit, roster.spec.outcome.status)
    names = [name for part in parts for name in (*part.variables, *part.memory.vectors)]
    return all(name in table.columns and table[name].notna().to_numpy().any() for name in names)
