"""Estimates from censored follow-up alone: cumulative incidence, and weights that undo censoring.

Causes are 0 (censored) or 1..K. At a tied time, events come before censoring.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.errors import JointModelError

_TURNBULL_STEPS, _TURNBULL_GAP = 5000, 1e-4


@dataclass(frozen=True)
class Incidence:
    """Right-continuous step functions with jumps at E increasing event times."""

    time: Floats  # (E,)
    survival: Floats  # (E,) free of every cause; 1 before the first time
    incidence: Floats  # (K, E); 0 before the first time
    known_until: float  # the last exit, or infinity if survival has reached 0

    def __call__(self, times: Floats | float) -> Floats:
        """Read each cause's incidence, shape (K, *times.shape); NaN after `known_until`."""
        steps = np.pad(self.incidence, ((0, 0), (1, 0)))
        values = steps[:, np.searchsorted(self.time, times, side="right")]
        return np.where(np.asarray(times) <= self.known_until, values, np.nan)


def aalen_johansen(
    exit: Floats, cause: Ints, n_causes: int, entry: Floats | None = None
) -> Incidence:
    """Estimate F_k(t) = Σ_{s ≤ t} S(s−) d_k(s) / Y(s) from (n,) rows in any order.

    A row is at risk on (entry, exit], or from the start if `entry` is None. Start–stop rows may
    be passed as they are, with cause 0 on all but a subject's last.
    """
    exit, cause = _checked(exit, cause)
    if np.any(cause > n_causes):
        raise JointModelError(f"Found cause {cause.max()}, but n_causes is {n_causes}. Raise it.")
    ended = cause > 0
    time, step = np.unique(exit[ended], return_inverse=True)
    at_risk = exit.size - np.searchsorted(np.sort(exit), time)
    if entry is not None:
        if np.shape(entry) != exit.shape or not np.all(entry < exit):
            raise JointModelError("Give one entry time for each exit time, and earlier than it.")
        at_risk -= exit.size - np.searchsorted(np.sort(entry), time)
    events = np.bincount((cause[ended] - 1) * time.size + step, minlength=n_causes * time.size)
    events = events.reshape(n_causes, time.size)
    survival = np.cumprod(np.r_[1.0, 1 - events.sum(axis=0) / at_risk], dtype=float)
    incidence = np.cumsum(survival[:-1] * events / at_risk, axis=1)
    known_until = np.inf if survival[-1] == 0 else exit.max(initial=-np.inf)
    return Incidence(time, survival[1:], incidence, float(known_until))


def turnbull(last_free: Floats, exit: Floats, ended: Bools) -> Incidence:
    """Estimate the incidence of one cause by nonparametric maximum likelihood (Turnbull 1976).

    Those of the (n,) subjects who `ended` did so in (last_free, exit], or at `exit` if the two are
    equal. The data do not say where within an interval its share lies; it is put at the right end.
    """
    upper = np.where(ended, exit, np.inf)
    lower = np.where(last_free < upper, last_free, np.nextafter(upper, -np.inf))
    # Only a right end that directly follows a left end can have a share.
    time = np.unique(upper)
    time = time[np.unique(np.searchsorted(time, lower, "right"))]
    first, stop = np.searchsorted(time, lower, "right"), np.searchsorted(time, upper, "right")
    share, size = np.full(len(time), 1 / len(time)), len(time) + 1
    for _ in range(_TURNBULL_STEPS):
        running = np.append(0.0, np.cumsum(share))
        weight = 1 / (running[stop] - running[first]) / len(exit)
        gain = np.cumsum(np.bincount(first, weight, size) - np.bincount(stop, weight, size))[:-1]
        share *= gain
        if gain.max() < 1 + _TURNBULL_GAP:  # it bounds the mean log-likelihood still to be won
            break
    incidence = np.cumsum(share)[time < np.inf]
    return Incidence(time[time < np.inf], 1 - incidence, incidence[None], float(exit.max()))


def mean_count(ending: Incidence, entry: Floats, exit: Floats, times: Floats) -> Incidence:
    """Estimate the mean number of recurrences, Σ S(s−) d(s) / Y(s) (Ghosh and Lin 2000).

    They came at `times`, among (n,) subjects whose terminal events have the incidence `ending`.
    """
    time, events = np.unique(times, return_counts=True)
    at_risk = np.searchsorted(np.sort(entry), time) - np.searchsorted(np.sort(exit), time)
    survival = np.append(1.0, ending.survival)
    before = survival[np.searchsorted(ending.time, time, "left")]
    after = survival[np.searchsorted(ending.time, time, "right")]
    return Incidence(time, after, np.cumsum(before * events / at_risk)[None], ending.known_until)


@dataclass(frozen=True)
class Outcomes:
    """What had become of n subjects by a horizon, in the caller's order, with their weights.

    With G the Kaplan–Meier probability of remaining uncensored, the weight is 1 / G(T−) after an
    event, 1 / G(horizon) for a subject followed beyond the horizon, and 0 for the others.
    """

    status: Ints  # (n,) the cause of an event at or before the horizon, else 0
    weight: Floats  # (n,); sums to n unless `undefined`
    undefined: str | None  # why the weights do not stand for the whole cohort
    identified: bool  # the incidence at the horizon is known, as it may be even if `undefined`
    step: Ints  # (n,) which of the U distinct exit times up to the horizon; U if later
    censored: Bools  # (n,) at or before the horizon
    hazard: Floats  # (U,) of censoring
    remaining: Ints  # (U,) the number followed beyond each time

    def influence(self, terms: Floats) -> Floats:
        """Find what estimating G adds to each subject's influence on a weighted statistic.

        `terms` (n,) holds the statistic's derivatives in the log weights. The result (n,) is the
        exact derivative, through G, in subject i's frequency, with or without ties:

            Σ_{s ≤ horizon} (dN_i(s) − Y_i(s) dΛ(s)) · mean of terms_j over T_j > s

        where N, Y and Λ are the count, risk indicator and hazard of censoring.
        """
        by_step = np.bincount(self.step, terms, minlength=self.hazard.size + 1)
        later = np.cumsum(by_step[:0:-1])[::-1] / np.maximum(self.remaining, 1)
        expected = np.r_[0.0, np.cumsum(later * self.hazard)]
        # A subject with an event is not at risk of censoring at that very time.
        return self.censored * np.r_[later, 0.0][self.step] - expected[self.step + self.censored]


def weigh_outcomes(exit: Floats, cause: Ints, horizon: float) -> Outcomes:
    """Weigh (n,) subjects, all at risk at a common landmark, by the inverse of G.

    The result serves every cause and every prediction at this horizon.
    """
    exit, cause = _checked(exit, cause)
    if np.isnan(horizon):
        raise JointModelError("The horizon is NaN. Give a time after the landmark.")
    left = exit <= horizon
    censored = left & (cause == 0)
    time, position = np.unique(exit[left], return_inverse=True)
    step = np.full(exit.size, time.size)
    step[left] = position
    remaining = exit.size - np.cumsum(np.bincount(position, minlength=time.size))
    lost = np.bincount(step[censored], minlength=time.size)
    hazard = lost / np.maximum(remaining + lost, 1)
    uncensored = np.cumprod(np.r_[1.0, 1 - hazard])  # G just before each time, then G(horizon)

    undefined, identified = None, True
    if exit.size == 0:
        undefined, identified = "no subject is at risk at the landmark", False
    elif uncensored[-1] == 0:
        undefined = f"no subject is followed beyond time {time[-1]:g}"
        identified = bool(time[-1] == horizon)
    return Outcomes(
        status=np.where(left, cause, 0),
        weight=~censored / uncensored[step],
        undefined=undefined,
        identified=identified,
        step=step,
        censored=censored,
        hazard=hazard,
        remaining=remaining,
    )


def _checked(exit: Floats, cause: Ints) -> tuple[Floats, Ints]:
    exit, cause = np.asarray(exit, dtype=float), np.asarray(cause)
    if exit.ndim != 1 or cause.shape != exit.shape:
        raise JointModelError(
            f"Exit times have shape {exit.shape} and causes {cause.shape}. "
            "Give one of each for every subject."
        )
    if not np.isfinite(exit).all():
        raise JointModelError("Some exit times are missing or infinite. Leave those subjects out.")
    if not np.all((cause >= 0) & (cause == np.floor(cause))):
        raise JointModelError("Code the causes as 0 for censored and 1, 2, ... for the events.")
    return exit, cause.astype(np.intp)
