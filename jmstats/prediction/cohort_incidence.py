"""The fitted cohort's cumulative incidence, as observed and as the model has it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.times import inclusive
from jmstats.common.arrays import Bools, Floats
from jmstats.prediction.censoring import Incidence, aalen_johansen, mean_count, turnbull
from jmstats.prediction.landmarks import at_risk, expected_events, known_at
from jmstats.prediction.periods import first_entry, row_owners
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.reach import last_predictable
from jmstats.prediction.risk import RISK_ERROR
from jmstats.tables.study import Study

_STEPS = 24
_ERROR_IN_A_STEP = 3e-3  # of a high risk; a short step has a low one, and far less error
# Under delayed entry, chance events among the first few entrants would shift the whole curve.
_LEAST_AT_RISK, _LEAST_SHARE = 20, 0.1  # the share is of the largest risk set
_MOST_SUBJECTS = 16_000  # in one mean, or a quarter of that in a step; exact enough for the eye


@dataclass(frozen=True)
class CohortIncidence:
    """Both are given freedom from events at the first of T times."""

    time: Floats  # (T,)
    observed: Incidence
    fitted: Floats  # (K, T); for a cause that recurs, the mean number of events
    recurrences: Incidence | None = None  # that number, as observed


def cohort_incidence(
    study: Study, predictor: Predictor, among: Bools | None = None
) -> CohortIncidence:
    """Set the Aalen–Johansen estimate beside the mean prediction from the covariates alone.

    No visit is used, since a fit reproduces the observed hazards exactly given all of its data.
    Where subjects enter late, or change, or have strata that end early, each step of time has the
    mean prediction for those then at risk, and the steps are chained as a product-limit.
    Inexact event times leave it unknown who is at risk: they get Turnbull's estimate, and one step.
    `among` (n,) chooses a group of the subjects.
    """
    follow_up, n_causes = study.follow_up, len(study.spec.causes)
    entry, exit = first_entry(follow_up), last_exit(follow_up)
    among = np.ones(len(exit), bool) if among is None else among
    time = np.linspace(well_observed(entry[among], exit[among]), exit[among].max(), _STEPS + 1)
    # Both curves count a late entrant from the next step on, so that they describe the same people.
    joins = time.take(np.searchsorted(inclusive(time), entry), mode="clip")
    seen = among & (exit > inclusive(joins))
    chained = entry.any() or follow_up.subject is not None or any(study.spec.strata_labels)
    if follow_up.last_free is None:
        observed = aalen_johansen(exit[seen], follow_up.cause[seen], n_causes, joins[seen])
    else:
        some, chained = spread_evenly(seen, exit, _MOST_SUBJECTS), False
        observed = turnbull(follow_up.last_free[some], exit[some], follow_up.cause[some] > 0)
    recurrences = None
    if follow_up.recurs is not None:
        owner, when = row_owners(follow_up)[follow_up.recurs], follow_up.exit[follow_up.recurs]
        counted = when[among[owner] & (when > inclusive(joins[owner]))]
        recurrences = mean_count(observed, joins[seen], exit[seen], counted)

    terminal = list(predictor.terminal)
    causes = terminal + [k for k in range(n_causes) if k not in terminal]
    stride, most = (1, _MOST_SUBJECTS // 4) if chained else (_STEPS, _MOST_SUBJECTS)
    fitted = np.zeros((n_causes, len(time)))
    for j in range(0, _STEPS, stride):
        ahead = slice(j + 1, j + 1 + stride)
        fitted[:, ahead] = fitted[:, j, None]
        chosen = spread_evenly(among & at_risk(follow_up, time[j]), exit, most)
        known = known_at(study, chosen, time[j], visits=False)
        ends = last_predictable(predictor, known, np.full(len(known.ids), time[j]))
        followed = ends >= time[j + stride]
        if followed.any():
            known = known_at(known, followed, time[j])
            error = _ERROR_IN_A_STEP if chained else RISK_ERROR
            risks = expected_events(predictor, known, time[j], time[ahead], error)
            fitted[causes, ahead] += (1 - fitted[terminal, j].sum()) * risks.mean(axis=2)
    return CohortIncidence(time, observed, fitted, recurrences)


def well_observed(entry: Floats, exit: Floats) -> float:
    """The first time at which enough subjects are under observation."""
    entries = np.sort(entry)
    present = np.arange(1, len(entry) + 1) - np.searchsorted(np.sort(exit), entries, "right")
    least = min(max(_LEAST_AT_RISK, _LEAST_SHARE * present.max()), present.max())
    return float(entries[np.argmax(present >= least)])


def spread_evenly(chosen: Bools, exit: Floats, most: int) -> Bools:
    """Keep at most so many of the `chosen` (n,), evenly over their times of exit."""
    subjects = np.flatnonzero(chosen)
    subjects = subjects[np.argsort(exit[subjects], kind="stable")]
    picks = np.linspace(0, len(subjects) - 1, min(len(subjects), most)).round().astype(int)
    return np.bincount(subjects[picks], minlength=len(chosen)) > 0
