"""The record of which rows were left out, and why."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jmstats.arrays import Ints
from jmstats.data.tables import Table
from jmstats.data.wording import counted
from jmstats.errors import JointModelError, warn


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

    def tally(self) -> tuple[int, tuple[str, str, str]]:
        """Give the number dropped, with their noun, their source and the reason."""
        if self.subjects:
            return self.subjects, ("subject", "", self.reason)
        if self.marker is not None:
            return len(self.rows), ("measurement", f" of {self.marker}", self.reason)
        return len(self.rows), ("row", f" of {self.table.name}", self.reason)


def drop_note(count: int, kind: tuple[str, str, str]) -> str:
    noun, source, reason = kind
    return f"Dropped {counted(count, noun)}{source}: {reason}."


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
