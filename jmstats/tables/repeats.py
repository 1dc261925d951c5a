"""Find visits that are in the table more than once, and tell them from replicates that tie."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jmstats.cohort.rows import MarkerRows
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted
from jmstats.tables.dropped import Log
from jmstats.tables.frames import Table
from jmstats.tables.request import Request
from jmstats.tables.visits import Visits

_Words = NDArray[np.uint64]


def note_repeats(
    request: Request,
    markers: Sequence[MarkerRows],
    visits: Visits,
    log: Log,
    all_differ: bool = False,
) -> None:
    """Warn once of measurements that repeat another exactly. They stay, as they may be real."""
    table, counts, examples = visits.evaluator.table, [], []
    for m, rows in enumerate(markers):
        found, others = (rows.subject[:0], []) if all_differ else _copies(rows, table)
        counts.append((len(found), len(rows.subject)))
        if len(found):
            names = visits.evaluator.variables(request.long_texts())
            names = [request.id_name, *filter(None, [visits.time_name]), *names, *others]
            examples.append((m, table.ids_and_rows(rows.position[found]), [*dict.fromkeys(names)]))
    # In a single table the copies may be all that there is of some start-stop rows.
    needs_rows = visits.evaluator.other is None and request.survivals[0].entry is not None
    responses = [formula.response for formula in request.markers]
    log.check(partial(_say, responses=responses, needs_rows=needs_rows), np.array(counts), examples)


def _say(
    log: Log, counts: Ints, examples: list[Any], responses: list[str], needs_rows: bool
) -> None:
    for response, (count, _) in zip(responses, counts.tolist(), strict=True):
        if count:
            log.remarks.append(
                f"Kept {counted(count, 'measurement')} of {response} that "
                f"repeat{'s' * (count == 1)} another exactly."
            )
    if examples:
        m, where, names = min(examples, key=lambda example: example[0])
        count, whole = counts[m].tolist()
        log.warn(
            f"{count:,} of {counted(whole, 'measurement')} of {responses[m]} "
            f"{'is an exact duplicate' if count == 1 else 'are exact duplicates'}: the same "
            "subject, time, covariates and value are repeated from an earlier row "
            f"({where}). Each counts as a new measurement, which distorts "
            "the variances and standard errors. If an append or a merge made them, pass "
            f"data.drop_duplicates({names})"
            f"{' as data, and the whole table as surv_data' if needs_rows else ''}. True "
            "replicates can stay."
        )


def measurement_keys(rows: MarkerRows, subject: Any, some: Any = slice(None)) -> _Words:
    """A word that each of `some` measurements shares with its copies, given its `subject`."""
    return _hashed(subject, (c[some] for c in (rows.response, rows.time) if c is not None))


def _copies(rows: MarkerRows, table: Table) -> tuple[Ints, list[Any]]:
    """Give the measurements that equal an earlier one, unless chance accounts for them.

    Also name the unused columns that it took to tell the visits apart.
    """
    none, subject, response = np.empty(0, dtype=int), rows.subject, rows.response
    times = [] if rows.time is None else [rows.time]
    clock = [*times, *rows.fixed[-1:], *rows.random[-1:]][0]
    if not response.any() or _is_in_order(subject, clock):
        return none, []
    keys = np.sort(measurement_keys(rows, subject))
    if (keys[1:] != keys[:-1]).all():
        return none, []
    visit = _hashed(subject, [*times, *(column for part in rows.designs for column in part)])
    others: dict[Any, pd.Series] = {}
    is_blind = False
    if not times and _is_crowded(visit, rows):
        # The model has no time, so only the table's other numbers and dates tell its visits apart.
        columns = [(name, c) for name, c in table.frame.items() if name not in table.used]
        others = {name: column for name, column in columns if column.dtype.kind in "fiumM"}
        is_blind = not others
        codes = (pd.factorize(column)[0][rows.position] for column in others.values())
        visit = _hashed(visit, codes)
    values, rank = np.unique(response, return_inverse=True)
    order = np.lexsort((rank, visit))
    together, step = visit[order][1:] == visit[order][:-1], np.diff(rank[order])
    tied = together & (step == 0)
    copies = np.sort(order[1:][tied])

    # Replicates of a rounded value tie about as often as they fall on neighbouring values.
    differing = int(np.count_nonzero(together)) - len(copies)
    neighbours = int(np.count_nonzero(together & (step == 1)))
    is_rounded = len(values) < 0.9 * (len(response) - len(copies)) or len(response) < 30
    few_values = neighbours >= 10 and 2 * neighbours > differing
    by_chance = is_rounded and (
        few_values or len(copies) <= 2 * neighbours + min(differing + bool(others), 3)
    )
    all_twice = (np.append(tied, False) | np.append(False, tied)).all()
    return none if (by_chance or is_blind) and not all_twice else copies, list(others)


def _is_crowded(visit: _Words, rows: MarkerRows) -> bool:
    """Whether the covariates leave many of a subject's different measurements alike."""
    visits, values = (len(pd.unique(v)) for v in (visit, _hashed(visit, [rows.response])))
    return visits < 0.9 * values or visits == len(pd.unique(rows.subject))


def _is_in_order(subject: Ints, time: Floats) -> bool:
    """Whether each subject's rows are together and in strictly rising time, as they usually are."""
    later, earlier = subject[1:], subject[:-1]
    return bool((later >= earlier).all() and ((later != earlier) | (time[1:] > time[:-1])).all())


def _hashed(subject: Ints | _Words, columns: Iterable[Floats | Ints]) -> _Words:
    words = subject.astype(np.uint64)
    for column in columns:
        words *= np.uint64(0x9E3779B97F4A7C15)
        words ^= words >> np.uint64(32)
        words += np.add(column, 0.0, dtype=np.float64).view(np.uint64)  # adding turns -0 into 0
    return words
