"""The record of which rows were left out, and why."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.cohort.cohort import added
from jmstats.common.arrays import Ints
from jmstats.common.wording import counted
from jmstats.errors import JointModelError, warn
from jmstats.tables.frames import Table

_MANY = 0.1  # the share of subjects, events or rows whose loss gets a warning
_FEWEST = 10
ORPHANED = "the subject was dropped"

Kind = tuple[str, str, str]  # of a drop: the noun, the source and the reason
Share = tuple[str, int, int]  # a noun, how many went, and how many there were


@dataclass(frozen=True)
class Drop:
    """Rows of one table left out for one reason."""

    table: Table
    rows: Ints  # row numbers
    reason: str
    marker: str | None = None
    subjects: int = 0  # how many whole subjects left with them
    column: str | None = None  # the one that is missing
    role: str = ""  # of that column, for `_why_missing`

    def __str__(self) -> str:
        return _note(*self.tally())

    def tally(self) -> tuple[int, Kind]:
        """Give the number dropped, with their noun, their source and the reason."""
        if self.subjects:
            return self.subjects, ("subject", "", self.reason)
        if self.marker is not None:
            return len(self.rows), ("measurement", f" of {self.marker}", self.reason)
        return len(self.rows), ("row", f" of {self.table.name}", self.reason)


def _note(count: int, kind: Kind) -> str:
    noun, source, reason = kind
    return f"Dropped {counted(count, noun)}{source}: {reason}"


def drop_notes(drops: Sequence[Drop]) -> tuple[str, ...]:
    """Write a sentence for each drop."""
    return tuple(f"{drop}." for drop in drops)


def joined_notes(parts: list[list[tuple[int, Kind]]]) -> tuple[str, ...]:
    """Likewise for the tallies of a table's parts, in the order of the checks that made them."""
    if len(parts) == 1:
        return tuple(f"{_note(*tally)}." for tally in parts[0])
    counts: Counter[Kind] = Counter()
    sorter: TopologicalSorter[Kind] = TopologicalSorter()
    for tallies in parts:
        for count, kind in tallies:
            counts[kind] += count
            sorter.add(kind)
        for (_, before), (_, after) in pairwise(tallies):
            sorter.add(after, before)
    try:
        order = list(sorter.static_order())
    except CycleError:
        order = list(counts)
    return tuple(f"{_note(counts[kind], kind)}." for kind in order)


@dataclass
class Log:
    """What happened to the tables on the way in."""

    missing: str  # "drop" or "raise"
    quiet: bool = False
    drops: list[Drop] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)  # each is a warning, or opens a refusal
    deferred: list[tuple[Callable[..., None], tuple[Any, ...]]] | None = None  # of a table's part
    _notes: tuple[str, ...] = ()  # on the drops so far, for the whole table
    _counted: int = 0  # the drops that `count` has seen

    def drop(self, drop: Drop) -> None:
        """Record rows with missing values, or refuse them if the user asked for that."""
        if self.missing == "raise":
            raise JointModelError(
                f"Missing values: {drop.reason} in {counted(len(drop.rows), 'row')} "
                f"({drop.table.rows(drop.rows)}). Fill them in, or pass missing='drop'."
            )
        self.drops.append(drop)

    def warn(self, message: str) -> None:
        """Warn, unless these rows were read before."""
        if not self.quiet:
            warn(message)

    def check(self, verdict: Callable[..., None], *tally: Any) -> None:
        """Call `verdict(log, *tally)` with the tally of the whole table.

        Its members are numbers, arrays or lists, which add up over the parts of a table.
        """
        if self.deferred is None:
            verdict(self, *tally)
        else:
            self.deferred.append((verdict, tally))

    def conclude(self, parts: Sequence[Any]) -> None:
        """Make the checks that the logs of a table's parts have `deferred`."""
        for checks in zip(*parts, strict=True):
            checks[0][0](self, *added([tally for _, tally in checks]))

    def without_rows(self) -> Log:
        return replace(self, drops=[], remarks=[*self.remarks], causes=[*self.causes], _counted=0)

    def count(self, *shares: Share, chosen: Callable[[list[Share]], list[Share]] = list) -> None:
        """Close one stage of reading, and warn if its drops took many of the `chosen` shares."""
        drops, self._counted = self.drops[self._counted :], len(self.drops)
        tallies = [drop.tally() for drop in drops if drop.reason != ORPHANED]
        explicable = [drop for drop in drops if drop.column and not drop.table.is_part]
        verdict = partial(Log._judge_drops, nouns=[noun for noun, *_ in shares], chosen=chosen)
        self.check(verdict, np.array([share[1:] for share in shares]), [tallies], explicable)

    def _judge_drops(
        self, totals: Ints, tallies: list[Any], drops: list[Drop], nouns: list[str], chosen: Any
    ) -> None:
        notes = joined_notes(tallies)
        self._notes += notes
        large = [
            f"{lost:,} of {counted(whole, noun)} ({lost / whole:.0%})"
            for noun, lost, whole in chosen(list(zip(nouns, *totals.T.tolist(), strict=True)))
            if _is_many(lost, whole)
        ]
        if large and notes:
            why = (_why_missing(drop.table, drop.column or "", drop.role) for drop in drops)
            remedies = "".join(dict.fromkeys(why))
            self.causes.append(f"{' and '.join(large)} are left out. {' '.join(notes)}{remedies}")

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Make a refusal say what was dropped before it, which may well be its cause."""
        try:
            yield
        except JointModelError as error:
            notes = [note for note in self._notes if not any(note in s for s in self.causes)]
            if not (notes or self.causes) or any(note in str(error) for note in self._notes):
                raise
            symptom = _without_removal(str(error)) if self.causes else str(error)
            parts = [*self.causes, "As it stands:"] if self.causes else []
            raise type(error)(" ".join([*parts, symptom, *notes])) from error.__cause__


def _is_many(lost: int, whole: int) -> bool:
    return lost > _MANY * whole and (lost >= _FEWEST or 2 * lost > whole > _FEWEST)


def _why_missing(table: Table, name: str, role: str = "") -> str:
    """Write a sentence on how a file may have come to lack so many values of a column.

    Its `role` may be "status", or "changing" for a covariate of start-stop rows.
    """
    frame, id_name = table.frame, table.id_name
    if id_name not in frame.columns:
        return ""
    column, target = frame[name], f"{table.name}[{name!r}]"
    present = column.notna().to_numpy()
    if not present.any():
        return ""
    if name == id_name:
        is_long = table.name == "data" or present.mean() < 0.6
        if is_long and present[0] and column[present].is_unique:
            return (
                " If the id is written only on each subject's first row, as in merged cells, fill "
                f"it down: {target} = {target}.ffill()."
            )
        return ""
    subject = pd.factorize(frame[id_name])[0]
    has_others = np.isin(subject[~present], subject[present]).mean() > 0.5
    fill = f"{target} = {table.name}.groupby({id_name!r})[{name!r}].ffill()."
    if has_others and not (present & pd.Series(subject).duplicated().to_numpy()).any():
        return (
            f" {name!r} is given only on each subject's first row. If it holds for the later ones, "
            f"fill it down: {fill}"
        )
    if types.infer_dtype(column) == "string":
        return (
            f" If 'NA' or 'None' is a true label of {name!r}, read_csv took it for missing: read "
            "the file with keep_default_na=False, na_values=['']."
        )
    if column.dtype.kind in "fb" and (column[present] == 1).all():
        no = False if column.dtype.kind == "b" else 0
        return f" If a blank means no, say so: {target} = {target}.fillna({no})."
    if role == "status" and column.dtype.kind == "f" and (column != 0).all():
        return f" If a blank means censored, say so: {target} = {target}.fillna(0)."
    if has_others and role == "changing":
        return f" If a subject's last value still holds, sort by time and carry it on: {fill}"
    return ""


def _without_removal(refusal: str) -> str:
    """A column that is constant only because rows were lost must not be removed for it."""
    return re.sub(r" Remove it[^.]*\.", "", refusal)


def after_many_missing(refusal: str, table: Table, whole: Table, name: str) -> str:
    """Open a refusal that comes before any row is dropped. `table` is a selection from `whole`."""
    lost = int(table.frame[name].isna().sum()) if name in table.frame.columns else 0
    if not _is_many(lost, len(table)):
        return refusal
    return (
        f"{name} is missing in {lost:,} of {counted(len(table), 'row')}, which are left out."
        f"{_why_missing(whole, name)} As it stands: {_without_removal(refusal)}"
    )


def drops_frame(drops: Sequence[Drop]) -> pd.DataFrame:
    """Tabulate the drops: one row for each table row and marker."""
    parts = [
        pd.DataFrame(
            {
                "table": drop.table.name,
                "row": np.asarray(drop.table.index[drop.rows].to_flat_index(), dtype=object),
                "id": drop.table.ids.iloc[drop.rows].to_numpy(dtype=object),
                "marker": pd.Series([drop.marker] * len(drop.rows), dtype=object),
                "reason": drop.reason,
            }
        )
        for drop in drops
    ]
    if not parts:
        return pd.DataFrame(columns=["table", "row", "id", "marker", "reason"])
    frame = pd.concat(parts, ignore_index=True)
    frame["row"] = frame["row"].infer_objects()
    if not frame["id"].hasnans:
        frame["id"] = frame["id"].infer_objects()
    return frame
