"""Lay each parametric baseline over its follow-up, with knots between which there are events."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.cohort.rows import FollowUp, is_last
from jmstats.cohort.structure import BaselineStructure, TimeAxis
from jmstats.cohort.times import inclusive
from jmstats.common.arrays import Bools, Floats
from jmstats.common.wording import counted
from jmstats.errors import JointModelError
from jmstats.tables.dropped import Log
from jmstats.tables.event_options import EventOptions, Knots
from jmstats.tables.sizes import check_baseline_size

WITHOUT_KNOTS = {"weibull": 2, "piecewise": 1, "spline": 4}  # parameters; each knot adds one
_DEFAULT_KNOTS = {"piecewise": 6, "spline": 5}  # as in JM
_EVENTS_PER_PARAMETER = 10
_MOST_NOTES = 4


@dataclass(frozen=True)
class _Events:
    """Those of one cause in one stratum. Each lies in (lower, upper], or at both."""

    lower: Floats
    upper: Floats
    stratum: str | None
    first: float
    last: float
    whose: str  # such as " of cause 2 in the stratum sex=f"

    @property
    def middles(self) -> Floats:
        return self.lower + (self.upper - self.lower) / 2

    @property
    def distinct(self) -> Floats:
        """The times at which the events tell something of the baseline, ascending."""
        return np.unique(np.append(self.upper, self.lower[self.lower > 0]))


def lay_baselines(
    options: EventOptions,
    follow_up: FollowUp,
    causes: Mapping[int, Any],
    recurrent: int | None,
    strata: Sequence[Sequence[str] | None],
    log: Log,
) -> tuple[BaselineStructure, ...]:
    """Describe each cause's baseline, given the labels of its `strata`; () if all are free."""
    chosen = options.by_cause(causes)
    if all(kind == "unspecified" for kind, _ in chosen):
        return ()
    pairs = zip(chosen, strata, strict=True)
    check_baseline_size(sum(len(s or "1") * WITHOUT_KNOTS.get(kind, 0) for (kind, _), s in pairs))
    baselines, notes, size = [], list[str](), 0
    for k, (kind, knots) in enumerate(chosen, 1):
        axes = []
        if kind != "unspecified":
            ends = follow_up.recurs if k == recurrent else _ends_in(follow_up, k)
            assert ends is not None
            whose = f" of cause {causes[k]!r}" if len(causes) > 1 else ""
            for events in _by_stratum(follow_up, ends, k, strata[k - 1], whose):
                axes.append(_axis(kind, knots, events, follow_up.rounding, notes))
                size += WITHOUT_KNOTS[kind] + len(axes[-1].knots)
        baselines.append(BaselineStructure(kind, tuple(axes)))
    check_baseline_size(size)
    if len(notes) > _MOST_NOTES:
        rest = len(notes) - _MOST_NOTES + 1
        notes[_MOST_NOTES - 1 :] = [f"Knots were left out of {rest:,} more baselines too."]
    if notes:
        log.remarks += notes
        log.warn(f"{' '.join(notes)} To avoid this, give fewer knots, or leave knots= out.")
    return tuple(baselines)


def _ends_in(follow_up: FollowUp, cause: int) -> Bools:
    """Mark the rows (R,) that end in a terminal cause."""
    if follow_up.subject is None:
        return np.asarray(follow_up.cause == cause)
    return np.asarray(is_last(follow_up.subject) & (follow_up.cause == cause)[follow_up.subject])


def _by_stratum(
    follow_up: FollowUp, ends: Bools, cause: int, labels: Sequence[str] | None, whose: str
) -> Iterator[_Events]:
    stratum, exit_, entry = follow_up.hazards[cause - 1].stratum, follow_up.exit, follow_up.entry
    lower = exit_ if follow_up.last_free is None else follow_up.last_free
    if stratum is None or labels is None:
        first = 0.0 if entry is None else float(entry.min())
        yield _Events(lower[ends], exit_[ends], None, first, float(exit_.max()), whose)
        return
    order = np.argsort(stratum, kind="stable")
    for label, rows in zip(labels, np.split(order, np.bincount(stratum).cumsum()), strict=False):
        first, own = 0.0 if entry is None else float(entry[rows].min()), rows[ends[rows]]
        where = f"{whose} in the stratum {label}"
        yield _Events(lower[own], exit_[own], label, first, float(exit_[rows].max()), where)


def _axis(kind: str, wanted: Knots, events: _Events, rounding: float, notes: list[str]) -> TimeAxis:
    """Add to the `notes` which of the knots that the user asked for are not used."""
    if not len(events.upper):
        raise JointModelError(
            f"There are no events{events.whose}, so its {kind} baseline has no finite estimate. "
            'Merge that stratum with another, or use baseline="unspecified".'
        )
    at_zero = int(np.count_nonzero(events.upper == 0))
    if at_zero and (kind == "weibull" or at_zero == len(events.upper)):
        reason = (
            "where a Weibull hazard is 0 or infinite" if kind == "weibull" else "and none later"
        )
        raise JointModelError(
            f"There {'is' if at_zero == 1 else 'are'} {counted(at_zero, 'event')}{events.whose} "
            f"at time 0, {reason}. Give them a time above 0, such as half of the unit in which "
            "times were recorded, or leave those subjects out."
        )
    distinct, middles = events.distinct, events.middles
    knots: list[float] = []
    if isinstance(wanted, tuple) and kind != "weibull":
        knots = _given_knots(kind, wanted, events, rounding, notes)
    elif kind != "weibull":
        # Left-censored events resolve the hazard only as the cube root of their number.
        n_open = int(np.count_nonzero((events.lower == 0) & (events.upper > 0)))
        resolved = (len(middles) - n_open) // _EVENTS_PER_PARAMETER + int(n_open ** (1 / 3) / 2.5)
        affordable = min(resolved, len(distinct)) - WITHOUT_KNOTS[kind]
        count = max(min(_DEFAULT_KNOTS[kind], affordable), 0) if wanted is None else wanted
        assert isinstance(count, int)
        knots = _quantile_knots(kind, count, events)
        if wanted is not None and len(knots) < count:
            notes.append(
                f"The {kind} baseline{events.whose} has {counted(len(knots), 'knot')} in place of "
                f"{count}, since the event times are too few or too tied for more."
            )
    if len(distinct) < (size := WITHOUT_KNOTS[kind] + len(knots)):
        remedy = "Give fewer knots" if knots else 'Use baseline="piecewise", which needs only one'
        raise JointModelError(
            f"The {kind} baseline{events.whose} has {size} parameters, but its events have only "
            f"{counted(len(distinct), 'distinct time')}. {remedy}"
            f"{', or merge strata' if events.stratum else ''}."
        )
    typical = float(np.median(middles[middles > 0]))
    return TimeAxis(events.stratum, events.first, events.last, typical, tuple(knots))


def _quantile_knots(kind: str, count: int, events: _Events) -> list[float]:
    distinct = events.distinct
    knots = np.quantile(events.middles, np.arange(1, count + 1) / (count + 1))
    if kind == "piecewise" and (events.lower < events.upper).any():
        # Visits on a grid cannot tell apart the hazards on the two sides of a knot between them.
        # So each moves up from an event's own middle: one between two could pass a whole interval.
        ranks = (np.arange(1, count + 1) * len(events.upper) - 1) // (count + 1)
        knots = distinct[np.searchsorted(distinct, np.sort(events.middles)[ranks])]
    knots[knots == distinct[-1]] = distinct[-2:][0]  # ties at the end make a piece of their own
    inside = np.unique(knots[(knots > events.first) & (knots < events.last)])
    return _with_events(inside.tolist(), events)


def _given_knots(
    kind: str, given: tuple[float, ...], events: _Events, rounding: float, notes: list[str]
) -> list[float]:
    knots = np.array(given)
    if kind == "piecewise":  # an event at a knot belongs to the piece before, however it is rounded
        distinct = np.append(0.0, events.distinct)
        reach = np.searchsorted(distinct, inclusive(knots, rounding), "right") - 1
        knots = np.maximum(knots, distinct[reach])
    is_inside = (knots > events.first) & (inclusive(knots, rounding) < events.last)
    kept = _with_events(knots[is_inside].tolist(), events)
    span = f"outside the follow-up, from {events.first:.6g} to {events.last:.6g}"
    reasons = [
        f"{_knots(lost)}, which {verb}"
        for lost, verb in (
            (knots[~is_inside], f"would lie {span}"),
            (knots[is_inside & ~np.isin(knots, kept)], "would leave a piece without events"),
        )
        if len(lost)
    ]
    if reasons:
        notes.append(f"The {kind} baseline{events.whose} leaves out {', and '.join(reasons)}.")
    return kept


def _knots(values: Floats) -> str:
    return f"the knot{'s' * (len(values) > 1)} at {', '.join(f'{value:.6g}' for value in values)}"


def _with_events(knots: list[float], events: _Events) -> list[float]:
    """Merge each piece without events into the next, and the last into the one before."""
    opens = np.where(events.lower < events.upper, events.lower, np.nextafter(events.upper, -1.0))
    begun = np.searchsorted(np.sort(opens), knots, "left").tolist()
    ended = np.searchsorted(np.sort(events.upper), knots, "right").tolist()
    kept, before = list[float](), 0
    for knot, n_begun, n_ended in zip(knots, begun, ended, strict=True):
        if n_begun > before and n_ended < len(opens) and knot not in kept:
            kept.append(knot)
            before = n_ended
    return kept
