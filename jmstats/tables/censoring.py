"""Turn R's spellings of left and interval censoring into two bounds on each event time."""

from __future__ import annotations

import numpy as np

from jmstats.cohort import times
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted
from jmstats.errors import JointModelError
from jmstats.formula import SurvivalFormula
from jmstats.tables.causes import Status
from jmstats.tables.frames import Table

EVENT_TIMES = "Event times: "  # how the summary knows the sentence of `count_kinds`
_RIGHT, _EXACT, _LEFT, _INTERVAL = range(4)  # R's codes
_FAR = 5  # times the latest of the other times
_CODES = {
    "left": (
        {0: _LEFT, 1: _EXACT},
        "1 (or True) for an event at the time, and 0 for one before it",
    ),
    "interval": (
        {code: code for code in range(4)},
        "0 for right-censored, 1 for an event at the time, 2 for left-censored and 3 for an event "
        "between the two times",
    ),
}


def event_bounds(
    formula: SurvivalFormula, time: Floats, time2: Floats | None, status: Status | None
) -> tuple[Floats, Floats]:
    """Give each row's lower and upper bound (N,): 0 and inf if open, and both NaN if unknown."""
    if status is None:
        assert time2 is not None
        no_lower, no_upper = ~(time > -np.inf), ~(time2 < np.inf)
        lower, upper = np.where(no_lower, 0.0, time), np.where(no_upper, np.inf, time2)
        unknown = no_lower & no_upper
    else:
        codes, meaning = _CODES[formula.censoring]
        if wrong := [label for label in status.labels if label not in codes]:
            raise JointModelError(
                f"{status} holds {status.located(wrong)}. With type={formula.censoring!r} it must "
                f"be {meaning}. There can be only one cause."
            )
        code = np.array([*(codes[label] for label in status.labels), -1])[status.codes]
        is_open = (code == _LEFT) | ((code == _INTERVAL) & (time == -np.inf))
        lower, upper = np.where(is_open, 0.0, time), np.where(code == _RIGHT, np.inf, time)
        if time2 is not None:
            upper = np.where(code == _INTERVAL, time2, upper)
        unknown = (code < 0) | np.isnan(lower) | np.isnan(upper) | (is_open & (upper == np.inf))
    return np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper)


def settle_bounds(
    lower: Floats, upper: Floats, tolerance: float, formula: SurvivalFormula, table: Table
) -> tuple[Floats, Floats]:
    """Make bounds that differ by rounding error equal, and refuse those that hold no event."""
    lower, upper = np.split(times.merge_close(np.append(lower, upper), tolerance), 2)
    lower = np.where(np.isclose(lower, upper, max(tolerance, times.LOOSEST), 0), upper, lower)
    if (wrong := lower == np.inf).any():
        raise JointModelError(
            f"The time {formula.time!r} is infinite in {counted(int(wrong.sum()), 'row')} "
            f"({table.ids_and_rows(wrong)}). Give the last time at which the subject was known to "
            "be free of the event."
        )
    if (wrong := lower > upper).any():
        raise JointModelError(
            f"The left end {formula.time!r} is after the right end {formula.upper!r} in "
            f"{counted(int(wrong.sum()), 'row')} ({table.ids_and_rows(wrong)}), such as "
            f"({lower[wrong][0]:.10g}, {upper[wrong][0]:.10g}]. The order is Surv(left, right), "
            "and the right end is NaN or infinite for a subject who had no event."
        )
    if (wrong := upper == 0).any():
        raise JointModelError(
            f"The event is at or before time 0 in {counted(int(wrong.sum()), 'row')} "
            f"({table.ids_and_rows(wrong)}), so those subjects were never at risk. Leave them out, "
            "or count time from an origin at which everyone was free of the event."
        )
    return lower, upper


def doubt_codes(
    formula: SurvivalFormula, time: Floats, time2: Floats | None, status: Status | None
) -> str | None:
    """Under type='interval', a status of 0 and 1 makes every event exact, at the left end."""
    if status is None or time2 is None or _INTERVAL in status.labels or _EXACT not in status.labels:
        return None
    is_exact = status.codes == status.labels.index(_EXACT)
    if not (unread := int(np.count_nonzero(is_exact & (time2 > time) & (time2 < np.inf)))):
        return None
    return (
        f"With type='interval', the status 1 means an event exactly at {formula.time!r}, so the "
        f"later {formula.upper!r} is ignored in {counted(unread, 'row')}. For an event between the "
        "two, the status is 3; or write Surv(left, right, type='interval2')."
    )


def doubt_ends(formula: SurvivalFormula, lower: Floats, upper: Floats) -> str | None:
    """A right end such as 999 for "never" would count as an event, and stretch the baseline."""
    if (upper == np.inf).any() or np.isnan(upper).all():
        return None
    largest = np.nanmax(upper)
    rest = np.nanmax(np.where(upper == largest, lower, upper))
    if largest <= _FAR * rest or (count := int(np.count_nonzero(upper == largest))) < 2:
        return None
    return (
        f"Nobody is right-censored, but {formula.upper or formula.time!r} is {largest:.10g} in "
        f"{counted(count, 'row')}, far beyond all other times. These count as events. If it stands "
        "for no event, replace it by NaN."
    )


def doubt_counting(formula: SurvivalFormula, exit_: Floats, status: Status) -> str | None:
    """Surv(left, right, event) without a type reads an interval as late entry, as R does."""
    is_open = ~(exit_ < np.inf)
    codes = np.unique(status.codes[is_open])
    if len(codes) != 1 or is_open.sum() < 2 or is_open.all() or codes[0] in status.codes[~is_open]:
        return None
    if codes[0] < 0 or status.labels[codes[0]] != 0:
        return None
    return (
        f"{formula.time!r} has no value for any censored subject, and {formula.entry!r} is read as "
        "the time of entry. If the two are the ends of an interval that holds the event, write "
        f"Surv({formula.entry}, {formula.time}, type='interval2')."
    )


def count_kinds(last_free: Floats, exit_: Floats, cause: Ints) -> str:
    """Write the summary's sentence on how exactly the subjects' (n,) event times are known."""
    inexact = last_free < exit_
    kinds = {
        "exact": (cause > 0) & ~inexact,
        "interval-censored": inexact & (last_free > 0),
        "left-censored": inexact & (last_free == 0),
        "right-censored": cause == 0,
    }
    counts = (f"{np.count_nonzero(own):,} {kind}" for kind, own in kinds.items() if own.any())
    return f"{EVENT_TIMES}{', '.join(counts)}."
