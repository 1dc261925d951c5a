"""Notice times that are in another unit than the survival time, or than they were in the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.extent import VisitTimes
from jmstats.common.arrays import Floats, Ints

COHORT = 20  # subjects, from whom a pattern can be told


@dataclass(frozen=True)
class Spacing:
    """Of the m subjects who have visits at two times or more."""

    gap: Floats  # (m,) from the first visit to the second
    last: Floats  # (m,)
    subject: Ints  # (m,)

    @classmethod
    def of(cls, subject: Ints, time: Floats) -> Spacing:
        """Summarise visits (N,) in any order. Those of subject -1 or without a time are skipped."""
        known = (subject >= 0) & np.isfinite(time)
        subject, time = subject[known], time[known]
        n = subject.max(initial=0) + 1
        first, second, last = np.full(n, np.inf), np.full(n, np.inf), np.full(n, -np.inf)
        np.minimum.at(first, subject, time)
        np.maximum.at(last, subject, time)
        np.minimum.at(second, subject, np.where(time > first[subject], time, np.inf))
        own = np.flatnonzero(second < np.inf)
        return cls(second[own] - first[own], last[own], own)


def unit_ratio(last: Floats, exit: Floats) -> float | None:
    """Give the usual ratio of last visits to exits (m,), if it suggests that their units differ.

    Visits in a larger unit pass for early visits. But a marker that was really measured only early
    on stops at a time that does not grow with the length of follow-up.
    """
    known = (last > 0) & (exit > 0) & np.isfinite(exit)
    last, exit = last[known], exit[known]
    if not len(last):
        return None
    usual, high = np.quantile(last / exit, [0.5, 0.95])
    if usual > 2 and len(last) >= 5:
        return float(usual)
    if len(last) < COHORT or high > 0.3 or not np.ptp(last) or not np.ptp(exit):
        return None
    correlation = np.corrcoef(last / last.max(), exit / exit.max())[0, 1]
    return float(usual) if correlation > max(0.3, 2.5 / np.sqrt(len(last))) else None


def two_units(name: str, ratio: float, source: str = "") -> str:
    """Word the warning that goes with `unit_ratio`."""
    return (
        f"The visit time {name!r} seems to be in another unit than the time in Surv(){source}: a "
        f"subject's last visit is typically at {ratio:.2g} times their follow-up. Predictions then "
        "mistake which visits precede a landmark. Give both the same units, or name the right "
        "column of visit times in time=."
    )


def unlike_the_fit(
    name: str, subject: Ints, time: Floats, fitted: VisitTimes | None, end: float, landmark: float
) -> str | None:
    """Word a warning if new visits (N,) are not on the scale of a fit that follows up to `end`.

    The first gap is compared, since cutting visits off at a landmark or following subjects for
    longer leaves it as it is.
    """
    later = time[(subject >= 0) & np.isfinite(time) & (time > 0)]
    if not len(later):
        return None
    gaps, latest = Spacing.of(subject, time).gap, later.max()
    gap = np.median(gaps) if len(gaps) else np.nan
    if fitted is not None and fitted.unit_ratio is not None:
        return two_units(name, fitted.unit_ratio, ", in the fitted data")
    if fitted is not None and fitted.usual_gap and len(gaps):
        ratio = gap / fitted.usual_gap
        beyond = np.count_nonzero(later > fitted.latest)
        # One late visit among several is a slip, or a long follow-up.
        larger = ratio > 3 and (beyond > 1 or latest > 1.5 * fitted.latest)
        smaller = ratio < 0.25 and latest < 0.3 * fitted.latest
        if len(gaps) < COHORT:
            smaller &= ratio < 0.2 and gap < fitted.least_gap / 2
        elif ratio > 0.1:
            smaller &= latest < 0.3 * landmark or gap < fitted.least_gap / 2
        if larger or smaller:
            return (
                f"The visit time {name!r} seems to be in another unit than in the fit: the first "
                f"two visits are {gap:.3g} apart and the last is at {latest:.4g}, against "
                f"{fitted.usual_gap:.3g} and {fitted.latest:.4g} in the fitted data. Convert it to "
                "the units of the fit."
            )
    elif np.median(later) > 1.5 * max(end, fitted.latest if fitted else 0.0):
        return beyond_the_fit(name, later, end)
    if fitted is not None:
        latest = max(latest, fitted.latest)
    elif not len(gaps) or (len(gaps) < COHORT and latest > 0.02 * end):
        return None
    if latest < 0.1 * min(landmark, end):
        return (
            f"No visit is later than {name} = {latest:.4g}, but the landmark is {landmark:g} and "
            f"the fit's follow-up runs to {end:.4g}. Check that {name!r} and the time in Surv() "
            "have the same units. If another column has the visit times, name it in time=."
        )
    return None


def beyond_the_fit(name: str, times: Floats, end: float) -> str:
    """Word the warning for times that lie mostly far beyond the fit's follow-up."""
    return (
        f"{name!r} is typically {np.median(times):.4g}, but the fit's follow-up ends at {end:.4g}, "
        "so it seems to be in another unit. Convert it to the units of the fit."
    )
