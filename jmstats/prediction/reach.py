"""How far the fitted data bear on a prediction, and warnings where it goes beyond them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jmstats.cohort.rows import is_first, is_last
from jmstats.cohort.times import TIGHTEST, inclusive, is_after, lowered
from jmstats.common.arrays import Bools, Floats
from jmstats.common.wording import listed
from jmstats.errors import warn
from jmstats.prediction.doubts import some_subjects
from jmstats.prediction.periods import first_entry, has_begun, row_owners, row_strata
from jmstats.prediction.predictor import Predictor
from jmstats.tables.study import Study


def last_predictable(predictor: Predictor, study: Study, landmarks: Floats) -> Floats:
    """The time (n,) until which the free baselines are known, in the strata of each subject."""
    pairs = enumerate(zip(predictor.model.baselines, predictor.record.baselines, strict=True))
    ends = {k: recorded.last_time for k, (baseline, recorded) in pairs if baseline.is_free}
    return _followed_until(predictor, study, landmarks, ends)


def beyond_the_fit(
    predictor: Predictor, study: Study, landmarks: Floats, asked: Floats, what: str
) -> Bools:
    """Mark the times (n, T) for which `what` must be NaN, and say so."""
    last_time = last_predictable(predictor, study, landmarks)
    beyond = is_after(asked, last_time[:, None])
    if beyond.any():
        warn(
            f"The {what} at time {listed(_marked(asked, beyond))} are NaN: the fitted data end "
            f"at {last_time[beyond.any(axis=1)].min():.6g}{_in_a_stratum(predictor)}, and say "
            "nothing of the hazard after that. Ask for earlier times, or fit a parametric baseline "
            "for every cause, which can be extrapolated."
        )
    name_held(predictor, study, landmarks, _marked(asked, ~beyond))
    return beyond


def _marked(asked: Floats, marks: Bools) -> Floats:
    """Those of the times, (T,) or (n, T), that have one of the `marks` (n, T)."""
    return asked[marks if asked.ndim == 2 else marks.any(axis=0)]


def name_held(predictor: Predictor, study: Study, landmarks: Floats, asked: Floats) -> None:
    """Warn of the times at which a baseline hazard has stopped changing for want of data."""
    held = {
        k: baseline.forms
        for k, baseline in enumerate(predictor.model.baselines)
        if any(form.is_held for form in baseline.forms)
    }
    ends = {k: np.array([form.axis.last for form in forms]) for k, forms in held.items()}
    last = _followed_until(predictor, study, landmarks, ends).min()
    if (beyond := is_after(asked, last)).any():
        kinds = " or ".join(dict.fromkeys(forms[0].description for forms in held.values()))
        warn(
            f"The fitted data end at {last:.6g}{_in_a_stratum(predictor)}, so up to time "
            f"{listed(asked[beyond])} the {kinds} hazard is held at its last value. That is an "
            'assumption: compare it with baseline="weibull", or ask for earlier times.'
        )


def check_entry(study: Study, landmarks: Floats) -> None:
    """With age as the time scale, "5 years in" is easily given as a landmark of 5."""
    early = is_after(first_entry(study.follow_up), landmarks, study.follow_up.rounding)
    if early.any():
        warn(
            f"The landmark is before the entry of {some_subjects(study.ids, early)}, whose risks "
            "count from the landmark as if they had entered then. It is on the scale of Surv(), "
            "not counted from entry: give a later one, or a column with one for each subject."
        )


def check_start(predictor: Predictor, study: Study, landmarks: Floats) -> None:
    """Warn of landmarks before a baseline is known, in the strata that the subjects are then in."""
    follow_up, owner = study.follow_up, row_owners(study.follow_up)
    begun = np.flatnonzero(has_begun(follow_up, landmarks[owner]))
    strata = row_strata(follow_up)[:, begun[is_last(owner[begun])]]
    unknown: Floats = np.zeros(len(landmarks))
    held = unknown
    by_cause = zip(predictor.model.baselines, predictor.record.baselines, strata, strict=True)
    for baseline, recorded, stratum in by_cause:
        if baseline.is_free:
            unknown = np.maximum(unknown, recorded.first_time[stratum])
        else:
            held = np.maximum(
                held, np.array([f.start * f.is_held for f in baseline.forms])[stratum]
            )
    for first_time, taken in (
        (unknown, "taken as 0, so their risks are too low"),
        (held, "held at its first value"),
    ):
        first_time = lowered(first_time, predictor.spec.extent.rounding)
        if (early := first_time > inclusive(landmarks)).any():
            warn(
                f"The landmark of {some_subjects(study.ids, early)} is before "
                f"{first_time[early].min():.6g}, when the first fitted subject like them entered. "
                f"The hazard until then is unknown and {taken}. Give a later landmark."
            )


def _in_a_stratum(predictor: Predictor) -> str:
    return " in a stratum" * any(len(each.last_time) > 1 for each in predictor.record.baselines)


def _followed_until(
    predictor: Predictor, study: Study, landmarks: Floats, last_times: Mapping[int, Floats]
) -> Floats:
    """When (n,) each subject outlasts their stratum, given its end for some of the causes."""
    if not last_times:
        return np.full(len(landmarks), np.inf)
    follow_up, rounding = study.follow_up, predictor.spec.extent.rounding
    strata = row_strata(follow_up)
    ends = np.min([last_time[strata[k]] for k, last_time in last_times.items()], axis=0)
    if follow_up.subject is not None and follow_up.entry is not None:
        opens = is_first(follow_up.subject)
        stop = np.where(np.roll(opens, -1), np.inf, np.roll(follow_up.entry, -1))
        outlasts = is_after(stop, np.maximum(ends, landmarks[follow_up.subject]), rounding)
        ends = np.where(outlasts, np.where(opens, ends, np.maximum(ends, follow_up.entry)), np.inf)
        ends = np.minimum.reduceat(ends, np.flatnonzero(opens))
    return inclusive(ends, rounding) if rounding > TIGHTEST else np.asarray(ends)
