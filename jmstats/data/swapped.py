"""Notice that the table of visits and the survival table were given in each other's place."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from jmstats.data.request import names_in, parse_request
from jmstats.errors import JointModelError

_FORMULAS = ("long_formula", "surv_formula", "random", "variance_formula", "association")


@contextmanager
def noticing_swap(tables: Mapping[str, Any], arguments: Mapping[str, Any]) -> Iterator[None]:
    """If the tables are refused within, name a swap as the cause, should there be one."""
    try:
        yield
    except JointModelError:
        refuse_swapped(tables, arguments)
        raise


def refuse_swapped(tables: Mapping[str, Any], arguments: Mapping[str, Any]) -> None:
    """Refuse `tables`, the visits and then the survival data by name, if they suit only reversed.

    `arguments` holds the other arguments of `JointModel.from_formula`.
    """
    (visits_name, visits), (survival_name, survival) = tables.items()
    in_visits, in_survival = _columns(visits), _columns(survival)
    if not in_visits or not in_survival:
        return
    try:
        request = parse_request(*map(arguments.get, _FORMULAS))
    except JointModelError:  # the caller reports it
        return
    long = names_in(request.long_texts())
    surv = names_in(request.outcome_texts() + request.hazard_texts())
    only_visits, only_survival = in_visits - in_survival, in_survival - in_visits
    # Whatever would be missing from the reversed tables rules a swap out.
    if only_visits.intersection(long) or only_survival.intersection(surv):
        return
    responses = names_in([marker.response for marker in request.markers])
    if in_survival.isdisjoint(responses) or in_visits.isdisjoint(names_in(request.outcome_texts())):
        return
    repeats = [_repeats_ids(table, request.id_name) for table in (visits, survival)]
    if repeats == [False, True] and request.survivals[0].entry is None:
        sign = f"{visits_name} has one row for each subject, and {survival_name} has several"
    elif repeats == [True, False]:
        return
    elif misplaced := only_survival.intersection(responses):
        sign = f"the marker {min(misplaced)!r} is in {survival_name}, and not in {visits_name}"
    else:
        return
    raise JointModelError(
        f"{visits_name} and {survival_name} seem to be swapped: {sign}. Give the table of visits "
        f"as {visits_name}= and the survival table as {survival_name}=."
    ) from None


def _frame(table: Any) -> Any:
    """A pandas or narwhals frame, or None for what only the readers can judge."""
    import narwhals.stable.v1 as narwhals

    if isinstance(table, pd.DataFrame):
        return table
    frame = narwhals.from_native(table, pass_through=True)
    return frame if isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame) else None


def _columns(table: Any) -> set[Any]:
    frame = _frame(table)
    if frame is None:
        return set(table) if isinstance(table, Mapping) else set()
    return set(frame.columns if frame is table else frame.collect_schema().names())


def _repeats_ids(table: Any, id_name: str) -> bool | None:
    """None if that cannot be told without computing the table."""
    frame = _frame(table)
    if not hasattr(frame, "shape") or list(frame.columns).count(id_name) != 1:
        return None
    return bool(pd.Series(frame[id_name].to_numpy()).astype(str).duplicated().any())
