"""Bring a user's table to one form: a pandas frame whose used columns have plain dtypes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import examples
from jmstats.errors import JointModelError
from jmstats.formula.labels import without_sas_zero
from jmstats.tables.sources import as_pandas as as_pandas
from jmstats.tables.sources import load, refuse_twins

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_DAY = np.timedelta64(1, "D")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_DATES = ("date", "datetime", "datetime64", "period", "time")


@dataclass(frozen=True)
class Table:
    """A table with a RangeIndex. Read a column that no formula uses through `column`."""

    name: str  # the argument it came in by
    frame: pd.DataFrame
    index: pd.Index  # the user's own
    durations: tuple[str, ...]  # the columns that were timedeltas, and are now days
    used: tuple[str, ...] = ()  # the columns that were normalised
    id_name: str = ""
    is_part: bool = False  # of a larger table, whose order and other rows are unknown here
    ranges: dict[str, list[float]] = field(default_factory=dict, repr=False)  # as far as known

    def __len__(self) -> int:
        return len(self.index)

    @property
    def ids(self) -> pd.Series:
        return self.frame[self.id_name]

    def range(self, name: str) -> list[float]:
        """The least and greatest finite value of a column; empty if it holds no numbers."""
        if name not in self.ranges:
            column = self.frame[name]
            is_numeric = column.dtype in (np.float64, np.int64)
            self.ranges[name] = _finite_range(column.to_numpy()) if is_numeric else []
        return self.ranges[name]

    def require_rows(self) -> None:
        if not len(self):
            raise JointModelError(f"{self.name} is empty: it has no rows.")

    def rows(self, which: Bools | Ints) -> str:
        """Name some example rows by the user's labels."""
        return f"{examples('row', self.index[which])} of {self.name}"

    def ids_and_rows(self, which: Bools | Ints) -> str:
        """Name some example rows, and the subjects that they belong to."""
        return f"{examples('id', self.ids.iloc[which])}; {self.rows(which)}"

    def column(self, name: str) -> pd.Series:
        """Give a column that no formula may have used, as the user gave it."""
        refuse_twins(self.frame.columns, [name], self.name)
        return load(self.frame, [name])[name]

    def take(self, rows: Ints, columns: Mapping[str, Ints]) -> Table:
        """Select `rows`, keeping only the given `columns`, each from its own row numbers."""
        taken = {name: self.frame[name].array.take(own) for name, own in columns.items()}
        frame = pd.DataFrame(taken, index=pd.RangeIndex(len(rows)), copy=False)
        return Table(self.name, frame, self.index[rows], self.durations, tuple(columns))


def _finite_range(values: Floats) -> list[float]:
    if len(values) and not np.isfinite(ends := [values.min(), values.max()]).all():
        return _finite_range(values[np.isfinite(values)])
    return [float(end) for end in ends] if len(values) else []


def read_table(source: Any, name: str, used: Iterable[str], id_name: str) -> Table:
    """Normalise the `used` columns of a copy of `source`. Named index levels count as columns."""
    used = list(used)
    source = as_pandas(source, name, [id_name, *used])
    if source.columns.nlevels > 1:
        source = _with_one_header(source, name, [id_name, *used])
    frame = load(source, [id_name, *used])
    index = source.index.copy()
    frame.index = pd.RangeIndex(len(index))
    present = set(source.columns)
    for level, label in enumerate(index.names):
        if isinstance(label, str) and label not in present:
            frame[label] = index.get_level_values(level)
            present.add(label)

    used = [column for column in dict.fromkeys(used) if column in present]
    wanted = list(dict.fromkeys([*used, id_name])) if id_name in present else used
    refuse_twins(frame.columns, wanted, name)
    durations = []
    for column in wanted:
        values = normal = frame[column]
        # Floats could round an id, so ids are left to their own reader.
        if column != id_name:
            normal = _normalise(values, f"Column {column!r} of {name}")
            if normal.dtype.kind == "m":
                normal = pd.Series(normal.to_numpy() / _DAY)
                durations.append(column)
        normal = without_sas_zero(normal)
        if normal is not values:
            frame[column] = normal
        elif not _COPY_ON_WRITE:
            frame[column] = values.copy()
    return Table(name, frame, index, tuple(durations), tuple(wanted), id_name)


def _with_one_header(source: pd.DataFrame, name: str, wanted: list[str]) -> pd.DataFrame:
    """Take a heading with blanks below it for a name. Refuse names among other headings."""
    labels = [label if any(label[1:]) else label[0] for label in source.columns]
    for level in range(source.columns.nlevels):
        if set(wanted).difference(labels).intersection(source.columns.get_level_values(level)):
            raise JointModelError(
                f"{name} has {source.columns.nlevels} rows of column names. Keep one: "
                f"{name} = {name}.set_axis({name}.columns.get_level_values({level}), axis=1)."
            )
    return source.set_axis(pd.Index(labels, dtype=object, tupleize_cols=False), axis=1)


def _normalise(column: pd.Series, title: str) -> pd.Series:
    """Give float64, int64, bool, nullable boolean, timedelta64, a Categorical or text."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and (dtype in (np.float64, np.int64) or dtype.kind in "bm"):
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        return _tidy_categories(column)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return _tidy_categories(pd.Series(column.array.__arrow_array__().to_pandas()))
    if isinstance(dtype, pd.StringDtype):
        return _tidy_text(column)

    kind = {"b": "boolean", "i": "integer", "u": "integer", "f": "floating", "M": "date"}.get(
        dtype.kind, "timedelta" if dtype.kind == "m" else ""
    )
    if not kind:
        column = column.astype(object)
        kind = types.infer_dtype(column.dropna(), skipna=False)
    if kind in _DATES:
        raise JointModelError(
            f"{title} holds dates, such as {column.dropna().astype(str).head(1).tolist()}, where "
            "a number or a duration is needed. Subtract each subject's starting date, as in "
            "(frame['end'] - frame['start']).dt.days."
        )
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column) if dtype.kind == "O" else column.astype(dtype_of(column))
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    is_whole = kind == "integer" and len(column) and not column.hasnans
    if is_whole and int(column.min()) >= -(2**63) and int(column.max()) < 2**63:
        return column.astype(np.int64)
    if kind in _NUMBERS:
        if dtype.kind == "O":
            column = column.where(column.notna(), np.nan)
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if kind == "complex" or column.map(types.is_list_like).any():
        raise JointModelError(f"{title} must hold one real number or one label in each row.")
    if kind != "string":
        column = column.map(_as_text, na_action="ignore").astype(object)
    return _tidy_text(column)


def dtype_of(column: pd.Series) -> np.dtype[Any]:
    """Give the NumPy dtype behind a nullable or an Arrow one."""
    dtype: Any = column.dtype
    return np.dtype(getattr(dtype, "numpy_dtype", dtype))


def _as_text(value: Any) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _tidy_text(column: pd.Series) -> pd.Series:
    """Trim padding, so that 'f ' is no level of its own, and make blank cells missing."""
    texts = pd.Series(column.unique()).dropna()
    if ((texts.str.strip() == texts) & (texts != "")).all():
        return column
    column = column.str.strip()
    return column.mask(column.fillna("") == "")


def _tidy_categories(column: pd.Series) -> pd.Series:
    levels = column.cat.categories.tolist()
    trimmed = [(level.strip() or None) if isinstance(level, str) else level for level in levels]
    if trimmed == levels:
        return column
    recoded, kept = pd.factorize(np.array(trimmed, dtype=object))
    codes = np.append(recoded, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(kept), column.cat.ordered))
