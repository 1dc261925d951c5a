"""Check a request for accuracy, and gather the predictions that it is to score."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import FollowUp
from jmstats.cohort.times import is_after
from jmstats.common import limits
from jmstats.common.arguments import random_generator, whole_number
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted, examples
from jmstats.errors import JointModelError, warn
from jmstats.fitting.driver import Optimum
from jmstats.parallel.progress import Progress
from jmstats.parallel.workers import serial_blas
from jmstats.prediction.accuracy import Scored
from jmstats.prediction.cross_validation import read_folds, refit_folds
from jmstats.prediction.doubts import check_units, check_visit_unit, name_extremes, name_lost
from jmstats.prediction.inputs import read_asked_times, read_landmark
from jmstats.prediction.known import visit_times
from jmstats.prediction.landmarks import (
    at_risk,
    expected_events,
    incidences,
    known_at,
    with_visit_times,
)
from jmstats.prediction.periods import first_entry
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.reach import last_predictable, name_held
from jmstats.prediction.roster import Roster
from jmstats.prediction.schedule import with_periods
from jmstats.tables.study import Study


def predictions_to_score(
    purpose: str,
    predictor: Predictor,
    fitted: Callable[[str], tuple[Study, Optimum]],
    landmark: Any,
    times: Any,
    data: Any,
    surv_data: Any,
    cv: Any,
    seed: Any,
    time: str | None,
    n_groups: int | None,
) -> Scored:
    """Read the arguments of `accuracy`. `fitted` gives the fit's own rows, or refuses."""
    spec, associated, rng = predictor.spec, predictor.associated, random_generator(seed)
    predictor.require_terminal(purpose)
    landmark = read_landmark(landmark, spec)
    asked = np.unique(read_asked_times(times, spec, limits.SCORED_TIMES))
    if not is_after(asked[0], landmark):
        raise JointModelError(
            f"The time {asked[0]:g} is not after the landmark {landmark:g}. times are on the scale "
            "of Surv(), not counted from the landmark: give later ones."
        )
    if n_groups is not None:
        n_groups = whole_number("n_groups", n_groups, 1)
        limits.GROUPS.check(n_groups, "n_groups asks for", "Ten are usual.")
    if cv is not None and (data is not None or surv_data is not None):
        raise JointModelError(
            "cv= splits the fitted data, so it cannot be combined with data= or surv_data=. New "
            "data need no cross-validation: leave cv out."
        )
    if cv is not None and predictor.record.posterior is not None:
        raise JointModelError(
            "cv= would have to sample the posterior once for each fold. Cross-validate the mode, "
            "by fit(priors=...).accuracy(cv=...), or compare models by loo()."
        )
    size = len(spec.causes) * len(asked) * (n_groups or 10)
    limits.SCORES.check(size, "The causes, times and n_groups give", "Ask for fewer.")

    scored: Ints
    if data is None and surv_data is None:
        study, optimum = fitted(f"{purpose} without data=" if cv is None else "cv=")
        study = with_visit_times(study, time)
        follow_up, chosen = study.follow_up, _at_risk(purpose, study.follow_up, landmark, asked)
        folds = None if cv is None else read_folds(study, cv, rng)
        if associated and len((seen := visit_times(study))[0]):
            check_visit_unit(study.spec, seen, last_exit(follow_up), predictor.last_time, landmark)
        known, scored = known_at(study, chosen, landmark), np.flatnonzero(chosen)
    else:
        roster = Roster.read(spec, data, surv_data, time)
        check_units(predictor, roster, landmark, visits=associated, scored=True)
        follow_up, origin = roster.outcomes()
        chosen, folds = _at_risk(purpose, follow_up, landmark, asked), None
        place = np.full(len(roster.ids), -1)  # in the follow-up, of those at risk
        place[origin[chosen]] = np.flatnonzero(chosen)
        landmarks = np.full(len(place), landmark)
        known, stay = roster.study(landmarks, chosen=place >= 0, visits=associated)
        scored = place[stay]
        visit_times(known)
        name_extremes(predictor, known)
        if associated and (data is None or len(roster.data)):
            _check_measured(roster, stay)
    # Later rows exist only for those who survive to them, so following them would leak outcomes.
    known = with_periods(known, asked.max())
    landmarks = np.full(len(scored), landmark)
    followed = ~is_after(asked, last_predictable(predictor, known, landmarks).min())
    name_held(predictor, known, landmarks, asked[followed])
    if folds is None:
        risks, kept = incidences(predictor, known, landmark, asked), np.ones(len(scored), bool)
    else:
        refits = refit_folds(study, optimum, predictor.record, folds, chosen)
        pairs = ((fold[chosen], Predictor(spec, record)) for fold, record in refits)
        risks, kept = _out_of_fold(pairs, len(np.unique(folds[chosen])), known, landmark, asked)
        risks = risks[: len(predictor.terminal)]
    # A time beyond the follow-up is NaN for everyone.
    lost = (np.isnan(risks) & ~np.isnan(risks).all(axis=2, keepdims=True)).any(axis=(0, 1)) & kept
    name_lost(known.ids, lost, "the measures leave them out")
    kept &= ~lost
    exit, causes = last_exit(follow_up)[scored[kept]], follow_up.cause[scored[kept]]
    by_cause = {k + 1: own[:, kept] for k, own in zip(predictor.terminal, risks, strict=True)}
    return Scored(landmark, exit, causes, by_cause, asked, n_groups, follow_up.rounding)


def _at_risk(purpose: str, follow_up: FollowUp, landmark: float, times: Floats) -> Bools:
    chosen = at_risk(follow_up, landmark)
    if not chosen.any():
        raise JointModelError(
            f"No subject is under observation and event-free at the landmark {landmark:g}. "
            f"Follow-up runs from {first_entry(follow_up).min():g} to {follow_up.exit.max():g}: "
            "choose a landmark in between."
        )
    if follow_up.last_free is not None:
        inexact = chosen & (follow_up.last_free < np.minimum(follow_up.exit, times.max()))
        if inexact.any():
            raise JointModelError(
                f"{purpose} needs exact or right-censored event times, but between the landmark "
                f"and time {times.max():g} those of {counted(int(inexact.sum()), 'subject')} are "
                "left- or interval-censored, and its measures need the order of the events. Give "
                "data= and surv_data= with exact times, as equal ends. Each interval's midpoint "
                "will do if the intervals are short beside the time from the landmark."
            )
    limits.check_rows(int(chosen.sum()), len(times), 5 * (1 + len(follow_up.hazards)))
    return chosen


def _check_measured(roster: Roster, subjects: Ints) -> None:
    """The fitted visits are never borrowed, since new subjects may have the same ids."""
    absent = subjects[~np.isin(subjects, roster._visits[1])]
    if len(absent) > 0.25 * len(subjects):
        warn(
            f"{len(absent):,} of the {counted(len(subjects), 'subject')} at risk have no visits in "
            f"data ({examples('id', roster.ids[absent])}), so they are scored on their covariates "
            "alone. Give their visits in data=, also if they are among the fitted subjects. To "
            "score the covariates alone, give an empty table."
        )


def _out_of_fold(
    folds: Iterable[tuple[Bools, Predictor]], n: int, known: Study, landmark: float, times: Floats
) -> tuple[Floats, Bools]:
    """Give `expected_events` from at most n refitted `folds`, and mark the subjects in those."""
    risks = np.full((len(known.spec.causes), len(times), len(known.ids)), np.nan)
    scored, beyond = np.zeros(len(known.ids), bool), np.zeros(len(times), bool)
    with serial_blas, Progress("auto", "Cross-validation", " folds", n) as bar:
        for own, refitted in folds:
            risks[:, :, own] = expected_events(
                refitted, known_at(known, own, np.inf), landmark, times
            )
            beyond |= np.isnan(risks[:, :, own]).all(axis=(0, 2))
            scored |= own
            bar.advance()
    risks[:, beyond] = np.nan
    return risks, scored
