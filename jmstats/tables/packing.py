"""Hold a large study's measurements without a second copy of what its table has already.

Once a cohort is built, only residuals and plots read those rows again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.tables.frames import Table

LARGE = 1_000_000  # rows
_GLANCE = 64


class _Column(NamedTuple):
    """A view of one of the table's."""

    name: str
    values: Floats
    total: float  # by which to see that the user has written into its memory since

    def read(self) -> Floats:
        if self.values.sum() != self.total:
            raise JointModelError(
                f"The array behind column {self.name!r} of data has changed since the model was "
                "built. Build the model again."
            )
        return self.values


class PackedMarkers(Sequence[MarkerRows]):
    """Each marker's rows are put together when they are asked for."""

    def __init__(self, markers: Sequence[MarkerRows], table: Table, subject: Ints) -> None:
        """`subject` is that of each of the table's rows."""
        self._subject = subject
        numeric = (name for name in table.used if table.frame[name].dtype in (np.float64, np.int64))
        columns = {name: table.frame[name].to_numpy() for name in numeric}
        self._markers: list[Any] = [
            _packed(rows, columns) if len(rows.position) == len(table) else rows for rows in markers
        ]

    def __len__(self) -> int:
        return len(self._markers)

    def __getitem__(self, m: Any) -> Any:
        if isinstance(packed := self._markers[m], MarkerRows):
            return packed
        size, subject, found = len(self._subject), self._subject.astype(np.intp), {}
        for name, (shape, rows) in packed.items():
            found[name] = np.empty((*shape, size))
            for row, own in zip(found[name].reshape(-1, size), rows, strict=True):
                row[:] = own.read() if isinstance(own, _Column) else own
        absent: Any = dict.fromkeys(field.name for field in fields(MarkerRows))
        return MarkerRows(**absent | found | {"subject": subject, "position": np.arange(size)})


def _packed(rows: MarkerRows, columns: dict[str, Floats]) -> dict[str, Any]:
    """Of a marker that has every row of the table."""
    parts = {}
    for name, values in vars(rows).items():
        if values is not None and name not in ("subject", "position"):
            by_row = values.reshape(-1, len(rows.subject))
            parts[name] = values.shape[:-1], [_shortest(row, columns) for row in by_row]
    return parts


def _shortest(row: Floats, columns: dict[str, Floats]) -> Any:
    if (row[:_GLANCE] == row[0]).all() and (row == row[0]).all():
        return row[0]
    for name, column in columns.items():
        if np.array_equal(row[:_GLANCE], column[:_GLANCE]) and np.array_equal(row, column):
            return _Column(name, column, column.sum())
    return row.copy()
