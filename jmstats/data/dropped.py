"""The record of which rows were left out, and why."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
import pandas as pd

from jmstats import pooling
from jmstats.arrays import Ints
from jmstats.data.tables import Table
from jmstats.data.wording import counted
from jmstats.errors import JointModelError, warn

Kind = tuple[str, str, str]  # of a drop: the noun, the source and the reason


@dataclass(frozen=True)
class Drop:
    """Rows of one table left out for one reason."""

    table: Table
    rows: Ints  # row numbers
    reason: str
    marker: str | None = None
    subjects: int = 0  # how many whole subjects left with them

    def note(self) -> str:
        """Write a sentence for the summary."""
        return drop_note(*self.tally())

    def tally(self) -> tuple[int, Kind]:
        """Give the number dropped, with their noun, their source and the reason."""
        if self.subjects:
            return self.subjects, ("subject", "", self.reason)
        if self.marker is not None:
            return len(self.rows), ("measurement", f" of {self.marker}", self.reason)
        return len(self.rows), ("row", f" of {self.table.name}", self.reason)


def drop_note(count: int, kind: Kind) -> str:
    noun, source, reason = kind
    return f"Dropped {counted(count, noun)}{source}: {reason}."


def drop_notes(drops: Sequence[Drop]) -> tuple[str, ...]:
    """Write a sentence for each kind of drop, with the counts of the whole table."""
    tallies = pooling.pooled([drop.tally() for drop in drops], _add_tallies)
    return tuple(drop_note(*tally) for tally in tallies)


def _add_tallies(parts: list[list[tuple[int, Kind]]]) -> list[tuple[int, Kind]]:
    """Add up the parts' drops, in the order of the checks that made them."""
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
    return [(counts[kind], kind) for kind in order]


@dataclass
class Log:
    """What happened to the tables on the way in."""

    missing: str  # "drop" or "raise"
    quiet: bool = False
    drops: list[Drop] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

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


def drops_frame(drops: Sequence[Drop], id_name: str) -> pd.DataFrame:
    """Tabulate the drops: one row for each table row and marker."""
    parts = [
        pd.DataFrame(
            {
                "table": drop.table.name,
                "row": np.asarray(drop.table.index[drop.rows].to_flat_index(), dtype=object),
                "id": drop.table.frame[id_name].iloc[drop.rows].to_numpy(dtype=object),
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
