"""Bring each subject's rows of both tables into one partition, in the order of the table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.distributed.parts import Local, Spread
from jmstats.formula.labels import loose_forms
from jmstats.tables.frames import read_table
from jmstats.tables.sources import as_pandas, load
from jmstats.tables.subjects import number_subjects

PART = "__part"
_ORDER, _LABEL = "__order", "__label"
_SLOTS = 2**16  # ids are hashed to slots, and a partition takes a run of slots
_ROWS = 500_000


def as_table(source: Any, name: str) -> Any:
    """Give a Dask or a pandas frame. Another library's columns stay unread until `_select`."""
    return source if isinstance(source, dd.DataFrame) else as_pandas(source, name).copy()


def to_parts(frame: Any, n_parts: int) -> Spread:
    """Send each row to the partition that its column `PART` names, by Dask's own shuffle."""
    if n_parts == 1:
        return Spread.of_frame(frame.repartition(npartitions=1))
    return Spread.of_frame(frame.set_index(PART, divisions=list(range(n_parts + 1))))


def by_subject(
    tables: dict[str, Any], used: dict[str, list[str]], id_name: str
) -> dict[str, Local]:
    """Partition the tables alike, keeping the id and the `used` columns. None is left empty."""
    counts = dask.compute(
        *(
            _select(frame, [id_name])
            .map_partitions(_slots, name, id_name, meta=(None, np.int64))
            .value_counts(sort=False, split_out=1)
            for name, frame in tables.items()
        )
    )
    starts = _first_slots([count.reindex(range(_SLOTS), fill_value=0) for count in counts])
    shuffled = {}
    for name, frame in tables.items():
        frame = _select(frame, [id_name, *used[name]])
        if unknown := [c for c in frame if frame[c].dtype == "category" and not frame[c].cat.known]:
            frame = _known(frame, unknown)
        meta = _addressed(frame._meta, name, id_name, starts, {"number": 0})
        addressed = frame.map_partitions(_addressed, name, id_name, starts, meta=meta)
        parts = to_parts(addressed.clear_divisions(), len(starts))
        shuffled[name] = Local(_restored, parts, frame._meta.index.name)
    return shuffled


def _select(frame: Any, names: list[str]) -> Any:
    frame = frame[[name for name in dict.fromkeys(names) if name in frame.columns]]
    if isinstance(frame, dd.DataFrame):
        return frame
    return dd.from_pandas(load(frame, names), npartitions=1, sort=False)


def _known(frame: Any, names: list[str]) -> Any:
    """Fix each categorical's levels, in the partitions' own order."""
    levels = dask.compute(
        *(
            frame[name].map_partitions(_levels, meta=(None, object)).drop_duplicates(split_out=1)
            for name in names
        )
    )
    for name, own in zip(names, levels, strict=True):
        frame = frame.assign(**{name: frame[name].cat.set_categories(pd.Index(own.tolist()))})
    return frame


def _levels(column: pd.Series) -> pd.Series:
    return pd.Series(column.cat.categories.tolist(), dtype=object)


def _slots(frame: pd.DataFrame, name: str, id_name: str) -> pd.Series:
    """Hash the ids as the readers see them, whatever their storage type; -1 without an id."""
    subject, ids = number_subjects(read_table(frame, name, [], id_name), id_name, quiet=True)
    is_number = types.infer_dtype(ids) in ("integer", "floating", "mixed-integer-float")
    if is_number:
        keys = ids.to_numpy(dtype=float) + 0.0
    else:  # two spellings of an id must meet in one partition
        keys = np.array(loose_forms(ids.astype(str).tolist(), ids=True), dtype=object)
    slots = (pd.util.hash_array(keys, categorize=False) % _SLOTS).astype(np.int64)
    return pd.Series(np.append(slots, -1)[subject])


def _first_slots(counts: Sequence[pd.Series]) -> tuple[int, ...]:
    """Cut the slots into runs of about equal numbers of rows, each with rows of every table."""
    before = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0)))
    rows = before.sum(axis=0)
    n_parts = -(-rows[-1] // dask.config.get("jmstats.partition-rows", _ROWS))
    starts = [0]
    for slot in np.searchsorted(rows, np.arange(1, n_parts) * rows[-1] / n_parts).tolist():
        if (before[:, starts[-1]] < before[:, slot]).all() and (
            before[:, slot] < before[:, -1]
        ).all():
            starts.append(slot)
    return tuple(starts)


def _addressed(
    frame: pd.DataFrame, name: str, id_name: str, starts: Sequence[int], partition_info: Any = None
) -> pd.DataFrame:
    slots = _slots(frame, name, id_name).to_numpy()
    columns = {
        PART: np.searchsorted(np.array(starts[1:]), slots, side="right"),
        _ORDER: np.arange(len(frame)) + (partition_info["number"] << 36),
        _LABEL: frame.index.array,
    }
    return frame.reset_index(drop=True).assign(**columns)


def _restored(frame: pd.DataFrame, index_name: Any) -> pd.DataFrame:
    """Undo the shuffle's order, which differs from run to run, and give back the user's index."""
    frame = frame.take(np.argsort(frame[_ORDER].to_numpy(), kind="stable"))
    index = pd.Index(frame[_LABEL].array, name=index_name)
    return frame.drop(columns=[_ORDER, _LABEL, PART], errors="ignore").set_axis(index)
