"""Answer the calls of `jmstats.parallel.pooling` without making one task wait for another.

A task notes what its part offers at each call, and goes on with the answer of the round before or
else with its own value. The client combines the offers, and the function is run again until no
answer changes. Each round settles at least the first call that was still wrong. A task thus
depends only on its part and on a few numbers, so Dask can repeat it when a worker dies.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jmstats.errors import JointModelError

FORWARDS, BACKWARDS = "forwards", "backwards"

Call = tuple[Any, int, tuple[int, ...]]  # how to combine, the number among such calls, the shape
Answers = dict[Call, Any]


@dataclass
class Report:
    """One part's side of one round. While the function runs, it is that part's `pooling.Pool`."""

    is_first: bool
    answers: Answers
    offers: Answers = field(default_factory=dict)
    warnings: list[tuple[str, Any]] = field(default_factory=list)
    result: Any = None
    error: Exception | None = None
    _counts: Counter[Any] = field(default_factory=Counter)

    def combined(self, value: Any, combine: Callable[[list[Any]], Any]) -> Any:
        return self._answer(value, combine, value)

    def carried(self, value: Any, backwards: bool) -> Any:
        return self._answer(value, BACKWARDS if backwards else FORWARDS, 0.0)

    def warn(self, message: str, category: type[Warning]) -> None:
        self.warnings.append((message, category))

    def _answer(self, value: Any, kind: Any, otherwise: Any) -> Any:
        call = (kind, self._counts[kind], getattr(value, "shape", ()))
        self._counts[kind] += 1
        self.offers[call] = copy(value)
        return copy(self.answers[call]) if call in self.answers else otherwise


def answer(reports: Sequence[Report]) -> list[Answers]:
    """Combine the offers of one round into each part's answers for the next."""
    answers: list[Answers] = [{} for _ in reports]
    for call in dict.fromkeys(call for report in reports for call in report.offers):
        kind = call[0]
        offers = {
            i: report.offers[call] for i, report in enumerate(reports) if call in report.offers
        }
        if kind in (FORWARDS, BACKWARDS):
            running = np.zeros(call[2])
            for i in sorted(offers, reverse=kind == BACKWARDS):
                answers[i][call], running = running, running + offers[i]
        else:
            with np.errstate(all="ignore"):
                whole = kind(list(offers.values()))
            for i in offers:
                answers[i][call] = whole
    return answers


def is_settled(reports: Sequence[Report], given: list[Answers], found: list[Answers]) -> bool:
    """Whether the parts had the right answers. If so, raise the first error that they met."""
    failed = [i for i, report in enumerate(reports) if report.error is not None]
    if not failed:
        settled = all(map(_same_answers, given, found))
        if settled and any(own.keys() != found[0].keys() for own in found):
            raise JointModelError(
                "The partitions do not read alike: a column has different types in different "
                "partitions. Give each column one type, with astype()."
            )
        return settled
    # A part that lacks the rows at fault may stumble while it looks for examples of them.
    first = min(failed, key=lambda i: (len(found[i]), not _is_refusal(reports[i].error)))
    if not _same_answers(given[first], found[first]):
        return False
    raise _located(reports[first].error, [reports[i].error for i in failed], len(reports))


def _is_refusal(error: Exception | None) -> bool:
    return isinstance(error, JointModelError)


def _located(error: Any, errors: list[Any], n_parts: int) -> Exception:
    """Say so if a refusal's counts and examples leave out those of other parts."""
    messages = [str(other) for other in errors if _is_refusal(other)]
    is_whole = len(messages) == 1 or messages == [str(error)] * n_parts
    if not _is_refusal(error) or is_whole:
        return error
    return JointModelError(
        f"{error} (Counts and examples are from one of {len(messages)} partitions at fault.)"
    )


def _same_answers(given: Answers, found: Answers) -> bool:
    return all(call in given and _same(given[call], value) for call, value in found.items())


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list):
        return bool(first == second)
    if np.array_equal(first, second, equal_nan=True):
        return True
    # Workers of different makes may round differently.
    with np.errstate(all="ignore"):
        is_float = np.asarray(first).dtype.kind == "f"
        return is_float and bool(
            np.abs(first - second).max() < 1e-14 * np.abs(first).max() < np.inf
        )
