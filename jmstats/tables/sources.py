"""Show any kind of table as a pandas frame, converting a column only when it is read."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from jmstats.common.arrays import Ints
from jmstats.errors import JointModelError

_READERS = {
    **dict.fromkeys(("xlsx", "xls", "ods"), "read_excel"),
    **dict.fromkeys(("sas7bdat", "xpt"), "read_sas"),
    "dta": "read_stata",
    "sav": "read_spss",
    "parquet": "read_parquet",
    "feather": "read_feather",
    "json": "read_json",
}


def as_pandas(source: Any, name: str, used: Iterable[str] = ()) -> pd.DataFrame:
    """Accept a pandas frame, a dict of columns, or any frame that narwhals reads.

    The columns of the last kind stay `Unread` until `load`. Naming the `used` ones spares a lazy
    frame one run of its query.
    """
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, Mapping) and not _holds_tables(source.values()):
        try:
            return pd.DataFrame(dict(source))
        except (ValueError, TypeError) as error:
            raise JointModelError(f"The columns of {name} do not form a table: {error}") from error
    import narwhals.stable.v1 as narwhals

    if hasattr(source, "__dask_graph__") and hasattr(source, "columns"):
        # narwhals is giving up Dask, whose frames compute to pandas by themselves.
        has_ids = source.index.name is not None and source.index.name not in source.columns
        frame = source.reset_index() if has_ids else source
    else:
        frame = narwhals.from_native(source, pass_through=True)
        if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
            if not hasattr(source, "__arrow_c_stream__") or hasattr(source, "dtype"):
                raise JointModelError(
                    f"{name} must be a pandas or polars data frame or an Arrow table, "
                    f"not {type(source).__name__}.{_how_to_make_a_table(source)}"
                )
            frame = narwhals.from_arrow(source, backend="pyarrow")
    origin = _Origin(frame, name, used)
    columns = {column: Unread(origin, column) for column in origin.names}
    return pd.DataFrame(columns, index=pd.RangeIndex(origin.size), copy=False)


def refuse_twins(columns: pd.Index, wanted: Sequence[str], name: str) -> None:
    """Raise if several columns of the table `name` bear one of the `wanted` names."""
    if not columns.is_unique and (
        twins := [c for c in columns[columns.duplicated()] if c in wanted]
    ):
        raise JointModelError(
            f"{name} has several columns named {twins[0]!r}. Drop or rename all but one."
        )


def _holds_tables(values: Iterable[Any]) -> bool:
    return any(isinstance(value, pd.DataFrame) for value in values)


def _how_to_make_a_table(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        path = str(source)
        if "~" in path[1:] and " " in path:
            return " That is a formula: check the order of the arguments."
        if "\n" in path:
            return " Read the text first, with pd.read_csv(io.StringIO(text))."
        ending = path.rpartition(".")[2].lower()
        if ending in ("rds", "rda", "rdata"):
            return " Save it from R with write.csv(), and read that file with pd.read_csv."
        options = r", sep='\t'" if ending == "tsv" else ""
        return f" Read the file first: pd.{_READERS.get(ending, 'read_csv')}({path!r}{options})."
    if isinstance(source, pd.Series):
        return " Select one row as frame.iloc[[i]]."
    if isinstance(source, Mapping):
        return f" It holds several tables ({', '.join(map(repr, source))}): pass one of them."
    if isinstance(source, list | tuple) and _holds_tables(source):
        return " Pass the one table in it that is meant, or join pieces of one with pd.concat."
    if hasattr(source, "get_chunk"):
        return " Join its chunks with pd.concat, or read the file without chunksize=."
    if hasattr(source, "readline"):
        return " Read the file first, with pd.read_csv."
    if isinstance(source, list | np.ndarray):
        return " Make one with pd.DataFrame, with a name for each column."
    return ""


class _Origin:
    """A frame of another library, and those of its columns that were fetched so far."""

    def __init__(self, frame: Any, title: str, used: Iterable[str]) -> None:
        import narwhals.stable.v1 as narwhals

        self.title = title
        self.is_lazy = isinstance(frame, narwhals.LazyFrame)
        self.is_dask = not self.is_lazy and not isinstance(frame, narwhals.DataFrame)
        self.is_query = self.is_lazy or self.is_dask or narwhals.get_level(frame) == "interchange"
        self.names: list[str] = list(frame.collect_schema() if self.is_lazy else frame.columns)
        refuse_twins(pd.Index(self.names), self.names, title)
        is_polars = not self.is_query and frame.implementation.is_polars()
        self.frame = frame.clone() if is_polars else frame  # safe from changes, and copies no rows
        self.columns: dict[str, pd.Series] = {}
        wanted = [name for name in used if name in self.names]
        if not self.is_query:
            self.size = len(frame)
        elif self.is_lazy and not wanted and self.names:
            self.size = int(frame.select(narwhals.len()).collect().item())
        else:
            self.fetch(wanted or self.names[:1])
            self.size = max(map(len, self.columns.values()), default=0)

    def fetch(self, names: Sequence[str]) -> None:
        """Convert these columns, in one run of a query."""
        new = [name for name in dict.fromkeys(names) if name not in self.columns]
        if not new:
            return
        if not self.is_query:
            self.columns |= {name: _converted(self.frame[name]) for name in new}
            return
        found = self._run([*self.columns, *new])
        if self.columns:
            found = found.take(self._matching_rows(found)).reset_index(drop=True)
        self.columns |= {name: found[name] for name in new}

    def _run(self, names: list[str]) -> pd.DataFrame:
        import narwhals.stable.v1 as narwhals

        try:
            if self.is_dask:
                return pd.DataFrame(self.frame[names].compute()).reset_index(drop=True)
            chosen = self.frame.select(*names)
            if self.is_lazy:
                chosen = chosen.collect()
            else:
                chosen = narwhals.from_arrow(chosen.to_arrow(), backend="pyarrow")  # maybe a stream
        except Exception as error:  # each engine has errors of its own
            raise JointModelError(
                f"The query behind {self.title} failed for the columns {names}: {error}"
            ) from error
        return pd.DataFrame({name: _converted(chosen[name]) for name in names})

    def _matching_rows(self, found: pd.DataFrame) -> Ints:
        """Undo another order of rows, which a join or a parallel scan may give on each run."""
        known = pd.DataFrame(self.columns)
        ours, theirs = (
            pd.util.hash_pandas_object(table[list(known)], index=False).to_numpy()
            for table in (known, found)
        )
        first, second = np.argsort(ours, kind="stable"), np.argsort(theirs, kind="stable")
        if not np.array_equal(ours[first], theirs[second]):
            raise JointModelError(
                f"The query behind {self.title} now gives other rows than when it was first read. "
                "Collect it into a data frame, and pass that."
            )
        return second[np.argsort(first)]


def _converted(column: Any) -> pd.Series:
    """Convert one narwhals column, also where pyarrow is not installed."""
    import narwhals.stable.v1 as narwhals

    dtype = column.dtype
    if dtype.is_integer() and "128" in str(dtype):  # NumPy has no such type
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():  # floats would round large ids
        numbers, absent = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(numbers, absent))
    ordered = dtype == narwhals.Categorical and not column.implementation.is_polars()
    if dtype == narwhals.Enum or ordered:
        levels = column.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(column.to_list(), categories=levels))
    if dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy())


class _UnreadType(ExtensionDtype):
    name, type = "unread", object

    @classmethod
    def construct_array_type(cls) -> Any:
        return Unread


class Unread(ExtensionArray):
    """Some rows of a column that is still in its own library's hands."""

    dtype = _UnreadType()

    def __init__(self, origin: _Origin, name: str, rows: Ints | None = None) -> None:
        self.origin, self.name, self.rows = origin, name, rows

    def read(self) -> Any:
        """Convert the column."""
        self.origin.fetch([self.name])
        column = self.origin.columns[self.name]
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        return values if self.rows is None else values[self.rows]

    def __len__(self) -> int:
        return self.origin.size if self.rows is None else len(self.rows)

    def __getitem__(self, key: Any) -> Any:
        if types.is_integer(key):
            return self.read()[key]
        if isinstance(key, slice) and key == slice(None):
            return self.copy()
        rows = np.arange(len(self)) if self.rows is None else self.rows
        return Unread(self.origin, self.name, rows[key])

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Any:
        if allow_fill and (np.asarray(indices) < 0).any():
            return pd.array(self.read()).take(indices, allow_fill=True)
        return self[np.asarray(indices, dtype=np.intp)]

    def copy(self) -> Unread:
        return Unread(self.origin, self.name, self.rows)

    def isna(self) -> Any:
        return np.asarray(pd.isna(self.read()))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.read(), dtype=dtype)

    def __reduce__(self) -> Any:
        """A copy holds the values, as a connection or a query may not travel."""
        self.origin.fetch(self.origin.names)
        return pd.array, (self.read(), self.origin.columns[self.name].dtype)


def load(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Give a shallow copy of `frame` in which none of these columns is `Unread`."""
    wanted, frame = set(names), frame.copy(deep=False)
    lazy = (name for name, dtype in frame.dtypes.items() if isinstance(dtype, _UnreadType))
    unread: dict[Any, Any] = {name: frame[name].array for name in lazy if name in wanted}
    for origin in {column.origin for column in unread.values()}:
        origin.fetch([column.name for column in unread.values() if column.origin is origin])
    for name, column in unread.items():
        frame[name] = pd.Series(column.read(), index=frame.index, copy=False)
    return frame
