"""Find the cause that may recur, and the rows of follow-up that end in it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.rows import is_first, is_last
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.formula.labels import spelling_hint
from jmstats.formula.values import spelt_as
from jmstats.tables.causes import MAX_CAUSES
from jmstats.tables.dropped import Log
from jmstats.tables.intervals import BadRows

_ONE_CLOCK = (
    "With recurrent=, each row starts where the one before it stops, and ends in one event at "
    "most. For gap times, stop is their running sum within the subject. If a recurrence has the "
    "time of a death or of another event, move it a little earlier, such as half a day, so that "
    "each has a row of some length."
)


class Pieces(NamedTuple):
    """Rows of follow-up after some were cut."""

    source: Ints  # the row that each was cut from
    entry: Floats
    exit: Floats
    recurs: Bools


def recurrent_cause(label: Any, causes: Mapping[int, Any], censor: Any) -> int | None:
    """Give the number of the cause whose status is `label`."""
    if label is None:
        return None
    known = f"The causes are {listed(causes.values(), MAX_CAUSES)}."
    if isinstance(label, str):
        label = spelt_as([label], [x for x in (*causes.values(), censor) if isinstance(x, str)])[0]
    # True equals 1, but was more likely meant as a switch.
    if (
        isinstance(label, bool)
        and not isinstance(censor, bool)
        and list(causes.values()) != [label]
    ):
        raise JointModelError(
            f"recurrent={label} does not say which cause recurs. Pass its status, or leave "
            f"recurrent out if none does. {known}"
        )
    for number, own in causes.items():
        if own == label:
            return number
    if isinstance(label, str) and label in map(str, causes.values()):
        raise JointModelError(
            f"recurrent={label!r} is text, but the status is not. Pass recurrent={label}."
        )
    problem = "means censored" if label == censor else "is not among the events in the data"
    raise JointModelError(
        f"recurrent={label!r} {problem}. Pass the status of the cause that may recur, as it is in "
        f"the data, and not a column's name. {known}{spelling_hint([label], list(causes.values()))}"
    )


@contextmanager
def advising(recurrent: Any) -> Iterator[None]:
    """Make a refusal of the rows' times say how recurrences are laid out."""
    try:
        yield
    except BadRows as error:
        raise JointModelError(f"{error} {_ONE_CLOCK}" if recurrent is not None else error) from None


def check_recurrences(recurs: Bools, subject: Ints | None, label: Any, log: Log) -> None:
    """Require that the rows (R,), sorted by subject and time, say something of a frailty."""
    if subject is None or not (recurs & ~is_last(subject)).any():
        raise JointModelError(
            f"recurrent={label!r} is given, but nobody is followed after such an event, so it "
            "cannot recur. Add the rows from each recurrence to the next event or the end of "
            "follow-up. For the time to the first event, leave recurrent out."
        )
    if np.bincount(subject[recurs]).max() < 2:
        log.warn(
            f"Nobody has the event {label!r} twice, so the data say little about the frailty. "
            "Check recurrent=. If that event can happen only once, end the follow-up there and "
            "leave recurrent out."
        )


def cut_at(subject: Ints, entry: Floats, exit_: Floats, whose: Ints, when: Floats) -> Pieces:
    """Cut gapless rows (R,), sorted by subject and time, so that each recurrence ends one.

    The recurrences, of the subjects `whose` and at the times `when`, may be in any order.
    """
    last = is_last(subject)
    inside = (when > entry[np.roll(last, 1)][whose]) & (when <= exit_[last][whose])
    owner, stop = np.append(whose[inside], subject), np.append(when[inside], exit_)
    order = np.lexsort((stop, owner))  # stable, so a recurrence precedes the row that it ends
    owner, stop, is_row = owner[order], stop[order], order >= np.count_nonzero(inside)
    source: Ints = np.cumsum(is_row) - is_row
    kept = np.append(True, (owner[1:] != owner[:-1]) | (stop[1:] != stop[:-1]))
    source, stop = source[kept], stop[kept]
    start = np.where(is_first(source), entry[source], np.roll(stop, 1))
    return Pieces(source, start, stop, ~is_row[kept])
