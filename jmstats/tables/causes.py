"""Turn the user's status codes or labels into 0 (censored) and the causes 1..K."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Ints
from jmstats.common.wording import listed, plain
from jmstats.errors import JointModelError
from jmstats.formula.labels import (
    alike,
    counterparts,
    difference,
    far_nines,
    missing_codes,
    recoded,
    spelling_hint,
)
from jmstats.formula.values import VALUE_LABELS, spelt_as
from jmstats.tables.columns import factor_codes, refuse_numeric_text
from jmstats.tables.dropped import Log
from jmstats.tables.frames import Table

MAX_CAUSES = 30
_CENSORED = re.compile(r"(0|(right.)?cens\w*|alive|living|none|no.event|event.free|ongoing)", re.I)


@dataclass(frozen=True)
class Status:
    """The status of each row of a table."""

    text: str
    table: Table
    codes: Ints  # places in `labels`; -1 where missing
    labels: tuple[Any, ...]  # in order

    def __str__(self) -> str:
        return f"The status {self.text!r}"

    def located(self, labels: list[Any], first: int = 0) -> str:
        """List these labels, with example rows that hold one of them from the `first` on."""
        rows = np.isin(self.codes, [self.labels.index(x) for x in labels[first : first + 3]])
        return f"{listed(labels)} ({self.table.rows(rows)})"


def read_status(values: pd.Series, text: str, table: Table) -> Status:
    """Check that a status holds codes or labels."""
    codes, labels = factor_codes(values)
    status = Status(text, table, codes, labels)
    if fractions := [label for label in labels if isinstance(label, float)]:
        raise JointModelError(
            f"{status} must hold whole-number codes or labels, but has "
            f"{status.located(fractions)}. The order of the arguments is Surv(time, status). For "
            "an event between two times, write Surv(left, right, type='interval2')."
        )
    return Status(text, table, *recoded(codes, labels, values.dtype != "category"))


def check_censor(censor: Any) -> Any:
    """Give the stated censoring code as a plain value."""
    censor = plain(censor)
    if censor is None or isinstance(censor, (str, int)):
        return censor
    if isinstance(censor, Real) and float(censor).is_integer():
        return int(float(censor))
    raise JointModelError(
        f"censor must be the one code or label that means censored, not {censor!r}. "
        "To treat several alike, recode the status."
    )


def find_causes(status: Status, rows: Ints, censor: Any, log: Log) -> tuple[dict[int, Any], Any]:
    """Number the causes that occur in `rows`; also give the censoring code."""
    if censor is None:
        censor = _default_censor(status)
    else:
        if isinstance(censor, str):
            censor = spelt_as([censor], [x for x in status.labels if isinstance(x, str)])[0]
        _check_stated_censor(status, censor, log)
    _check_causes(status, censor, log)
    counts = np.bincount(status.codes[rows], minlength=len(status.labels))
    causes = [x for x, count in zip(status.labels, counts, strict=True) if count and x != censor]
    if not causes:
        raise JointModelError(
            f"There are no events: the status {status.text!r} is {censor!r} (censored) for every "
            "subject in the fit. Check the status and censor=."
        )
    if len(causes) > MAX_CAUSES:
        raise JointModelError(
            f"{status} has {len(causes):,} causes ({listed(causes)}), and the "
            f"limit is {MAX_CAUSES}. Merge some; or is it a time? The order is Surv(time, status)."
        )
    return dict(enumerate(causes, 1)), censor


def _default_censor(status: Status) -> Any:
    labels = list(status.labels)
    if any(isinstance(label, str) for label in labels):
        if not isinstance(status.table.frame.dtypes.get(status.text), pd.CategoricalDtype):
            refuse_numeric_text(status.codes, status.labels, str(status), status.table)
        # An example is copied, so it must not name an event.
        likely = [label for label in labels if _CENSORED.fullmatch(str(label))]
        how = f"as in censor={likely[0]!r}" if len(likely) == 1 else "with censor="
        raise JointModelError(
            f"{status} holds the labels {listed(labels, 6)}. Say which one means censored, {how}."
        )
    if all(isinstance(label, bool) for label in labels):
        return False
    negative = [label for label in labels if label < 0]
    if negative:
        raise JointModelError(
            f"{status} has the negative code {status.located(negative)}. "
            "If it stands for a missing value, replace it by NaN; otherwise state censor=."
        )
    if 0 not in labels and labels != [1] and len(labels) <= MAX_CAUSES:
        raise JointModelError(
            f"{status} holds {listed(labels, 6)} but no 0, which is ambiguous. If {labels[0]} "
            f"means censored (R codes 1 for censored and 2 for an event), pass censor={labels[0]}. "
            "If every code is a cause and nobody is censored, pass censor=0."
        )
    return 0


def _check_stated_censor(status: Status, censor: Any, log: Log) -> None:
    labels = status.labels
    is_logical = all(isinstance(label, bool) for label in labels)
    # True equals 1, so a censor=1 left over from R's coding would swap events and censoring.
    if is_logical and censor != 0 and type(censor) is int:
        raise JointModelError(
            f"{status} is True or False, so censor={censor} does not apply. "
            "Leave censor out if True is the event, or pass censor=True if it means censored."
        )
    near = _spellings(censor, labels)
    if censor in labels:
        if near:
            raise JointModelError(
                f"{status} holds both {censor!r} and {status.located(near)}, which would count as "
                "an event. Spell them alike."
            )
        return
    message = f"censor={censor!r} is not among the values of {status.text!r}: {listed(labels, 6)}."
    if near:
        raise JointModelError(f"{message} Did you mean censor={near[0]!r}?")
    if isinstance(censor, str) != isinstance(labels[0], str):
        if isinstance(labels[0], str):
            refuse_numeric_text(status.codes, labels, str(status), status.table)
        raise JointModelError(f"{message} It is of another type; pass the value that is censored.")
    if isinstance(censor, str) or 0 in labels:
        log.warn(f"{message} Every label is taken as a cause, and nobody as censored.")


def _spellings(censor: Any, labels: tuple[Any, ...]) -> list[Any]:
    near = counterparts(list(map(str, labels)), [str(censor)])
    return [x for x in labels if x != censor and str(x) in near]


def _check_causes(status: Status, censor: Any, log: Log) -> None:
    """Keep a '.', an 'NA' or a second spelling from becoming a cause."""
    causes = {str(x): x for x in status.labels if x != censor}
    for group in alike(list(causes)):
        found = [causes[text] for text in group]
        message = (
            f"{status} holds {status.located(found, 1)}, which differ {difference(group)}, and "
            "count as different causes. Spell them alike, or give them distinct names."
        )
        # Codes such as 'I21' and 'I21.0' may be meant.
        if len({text.casefold() for text in group}) < len(group) or not re.search(r"\d", group[0]):
            raise JointModelError(message)
        log.warn(message)
    texts = list(map(str, status.labels))
    codes = [text for text in missing_codes(texts) if text in causes]
    certain = [text for text in codes if "missing" not in text.lower()]  # or an unknown cause
    # A negative number is a cause only if the user has stated censor= for that purpose.
    nines = [x for x in far_nines(texts) if x in causes and causes[x] != -abs(int(x))]
    if found := [causes[text] for text in (*codes, *nines, *{"None"} & causes.keys())]:
        message = (
            f"{status} holds {status.located(found)}, which counts as an event. If it "
            "stands for a missing value, replace it by NaN; otherwise give it another name."
        )
        if certain:
            raise JointModelError(message)
        log.warn(message)
    words = [x for x in causes.values() if isinstance(x, str)]
    if not found and 0 < len(words) < len(causes):
        log.warn(
            f"{status} holds both numbers and labels, and {status.located(words)} "
            f"counts as an event. {VALUE_LABELS} If each is a cause, label them all."
        )


def number_causes(status: Status, rows: Ints, causes: dict[int, Any], censor: Any) -> Ints:
    """Give the cause number of each of `rows`."""
    numbers = {censor: 0, **{label: k for k, label in causes.items()}}
    labels = spelt_as(status.labels, list(numbers))
    found = np.array([numbers.get(x, -1) for x in labels], dtype=int)[status.codes[rows]]
    if len(found) and found.min() < 0:
        unseen = [status.labels[code] for code in np.unique(status.codes[rows][found < 0])]
        raise JointModelError(
            f"{status} holds {status.located(unseen)}, which the model has not seen. Its causes "
            f"are {listed(causes.values(), MAX_CAUSES)}, and {censor!r} is censored."
            f"{spelling_hint(unseen, numbers)}"
        )
    return found
