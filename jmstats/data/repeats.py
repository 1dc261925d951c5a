"""Find visits that are in the table more than once, and tell them from replicates that tie."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from jmstats import pooling
from jmstats.arrays import Floats, Ints
from jmstats.data.dropped import Log
from jmstats.data.request import Request
from jmstats.data.rows import MarkerRows
from jmstats.data.visits import Visits
from jmstats.data.wording import counted, examples

_Words = NDArray[np.uint64]


def note_repeats(request: Request, markers: Sequence[MarkerRows], visits: Visits, log: Log) -> None:
    """Warn once of measurements that repeat another exactly. They stay, as they may be real."""
    table, id_name = visits.evaluator.table, request.id_name
    is_said = False
    for formula, rows in zip(request.markers, markers, strict=True):
        copies = rows.position[_copies(rows)]
        count, whole = pooling.total(np.array([len(copies), len(rows.subject)])).tolist()
        if not count:
            continue
        log.remarks.append(
            f"Kept {counted(count, 'measurement')} of {formula.response} that "
            f"repeat{'s' * (count == 1)} another exactly."
        )
        if len(copies) and not is_said:
            names = visits.evaluator.variables(request.long_texts())
            names = list(dict.fromkeys([id_name, *filter(None, [visits.time_name]), *names]))
            # In a single table the copies may be all that there is of some start-stop rows.
            needs_rows = visits.evaluator.other is None and request.survivals[0].entry is not None
            log.warn(
                f"{count:,} of {counted(whole, 'measurement')} of {formula.response} "
                f"{'is an exact duplicate' if count == 1 else 'are exact duplicates'}: the same "
                "subject, time, covariates and value are repeated from an earlier row "
                f"({examples('id', table.frame[id_name].iloc[copies])}; {table.rows(copies)}). "
                "Each counts as a new measurement, which distorts the variances and standard "
                f"errors. If an append or a merge made them, pass data.drop_duplicates({names})"
                f"{' as data, and the whole table as surv_data' if needs_rows else ''}. True "
                "replicates can stay."
            )
        is_said = True


def _copies(rows: MarkerRows) -> Ints:
    """Give the measurements that equal an earlier one, unless chance accounts for them."""
    none, subject, response = np.empty(0, dtype=int), rows.subject, rows.response
    times = [] if rows.time is None else [rows.time]
    if not response.any() or _is_in_order(subject, times[0] if times else rows.fixed[-1]):
        return none
    keys = np.sort(_hashed(subject, [response, *times]))
    if (keys[1:] != keys[:-1]).all():
        return none
    scale = () if rows.scale is None else rows.scale
    visit = _hashed(subject, [*times, *rows.fixed, *rows.random, *scale])
    values, rank = np.unique(response, return_inverse=True)
    order = np.lexsort((rank, visit))
    together, step = visit[order][1:] == visit[order][:-1], np.diff(rank[order])
    tied = together & (step == 0)
    copies = np.sort(order[1:][tied])

    # Replicates of a rounded value tie about as often as they fall on neighbouring values.
    differing = np.count_nonzero(together) - len(copies)
    neighbours = np.count_nonzero(together & (step == 1))
    is_rounded = len(values) < 0.9 * (len(response) - len(copies)) or len(response) < 30
    all_twice = (np.append(tied, False) | np.append(False, tied)).all()
    if is_rounded and not all_twice:
        few_values = neighbours >= 10 and 2 * neighbours > differing
        if few_values or len(copies) <= 2 * neighbours + min(differing, 3):
            return none
    return copies


def _is_in_order(subject: Ints, time: Floats) -> bool:
    """Whether each subject's rows are together and in strictly rising time, as they usually are."""
    later, earlier = subject[1:], subject[:-1]
    return bool((later >= earlier).all() and ((later != earlier) | (time[1:] > time[:-1])).all())


def _hashed(subject: Ints, columns: Iterable[Floats]) -> _Words:
    words = subject.astype(np.uint64)
    for column in columns:
        words *= np.uint64(0x9E3779B97F4A7C15)
        words ^= words >> np.uint64(32)
        words += np.add(column, 0.0, dtype=np.float64).view(np.uint64)  # adding turns -0 into 0
    return words
