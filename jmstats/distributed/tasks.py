"""Values that stay on the workers, one for each part, and the Dask tasks that compute with them.

Only Dask's collections are used, so Dask chooses the scheduler, moves and spills the values, and
makes them again when a worker is lost.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from operator import getitem
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.base import get_scheduler
from dask.sizeof import sizeof

from jmstats.errors import JointModelError, holding_warnings
from jmstats.parallel.workers import serial_blas

_FAN_IN = 8
_AS_THEY_ARE = {"dataframe.convert-string": False}


def active_client() -> Any:
    """The running `distributed.Client` that Dask would compute with, or None."""
    with suppress(RuntimeError, ValueError):  # the one that is configured has been closed
        client = getattr(get_scheduler(), "__self__", None)
        return client if getattr(client, "status", None) == "running" else None
    return None


def _large_graphs() -> Any:
    """A task may hold a baseline, of whose size Dask would warn at every pass."""
    key = "distributed.admin.large-graph-warning-threshold"
    return dask.config.set({key: "1TB"} if active_client() else {})


class Spread:
    """`function(*arguments)` for each part, computed inside whichever task needs it.

    An argument may be a `Spread` or a list of them. One with a single value serves every part.
    """

    __iter__ = None

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def __getitem__(self, key: Any) -> Spread:
        return Spread(getitem, self, key)

    def staged(self) -> Staged:
        """Make a task for each part, which runs when it is needed."""
        inputs: list[Staged] = []
        call, name = _Box(_with_inputs(self, inputs)), _name(self) or "part"
        count = max(map(len, inputs))
        columns = [own.tasks * (count if len(own) == 1 else 1) for own in inputs]
        return Staged(_tasks(name, _run, [(call, *row) for row in zip(*columns, strict=True)]))


class Staged(Spread):
    """The results of some tasks."""

    def __init__(self, tasks: Iterable[Any]) -> None:
        self.tasks = list(tasks)

    def __len__(self) -> int:
        return len(self.tasks)

    def staged(self) -> Staged:
        return self


def given(values: Iterable[Any]) -> Staged:
    """Values of the client's. They travel in tasks, as scattered data would die with a worker."""
    return Staged(_tasks("given", _run, [(_Box(value),) for value in values]))


def keep(*spreads: Spread) -> list[Staged]:
    """Start computing some values together, and hold them on the workers."""
    stages = [spread.staged() for spread in spreads]
    with _large_graphs():
        kept = iter(dask.persist(*(t for s in stages for t in s.tasks), optimize_graph=False))
    return [Staged(next(kept) for _ in stage.tasks) for stage in stages]


def gather(spread: Spread) -> list[Any]:
    """Fetch each part's value, or raise the first part's refusal."""
    with _large_graphs():
        return _opened(_listed(*dask.compute(*spread.staged().tasks, optimize_graph=False)))


def together(spread: Spread, groups: Iterable[Sequence[int]] | None = None) -> Staged:
    """The list of all the parts' values, or a list for each group of parts."""
    tasks = spread.staged().tasks
    chosen = [tasks] if groups is None else [[tasks[i] for i in group] for group in groups]
    return Staged(_tasks("together", _listed, chosen))


def folded(function: Callable[..., Any], spread: Spread, *arguments: Any) -> Staged:
    """Reduce lists of the values by a tree, to one."""
    level = spread.staged()
    while True:
        groups = [range(len(level))[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]
        level = Spread(function, together(level, groups), *arguments).staged()
        if len(level) == 1:
            return level


def shuffled(outgoing: Spread, n_parts: int) -> Spread:
    """Deliver each part's {destination: value} by Dask's shuffle, in the senders' order."""
    sent = outgoing.staged().tasks
    parcels = _tasks("parcels", _parcels, [(*each, n_parts) for each in enumerate(sent)])
    with dask.config.set(_AS_THEY_ARE):
        frame = dd.from_delayed(parcels, meta=_parcels(0, _Box({}), 0), verify_meta=False)
        if n_parts == 1:
            frame = frame.repartition(npartitions=1)
        else:
            frame = frame.set_index("to", divisions=[*range(n_parts + 1)], shuffle_method="tasks")
        return Spread(_unpacked, Staged(frame.to_delayed()))


def as_frame(spread: Spread, meta: Any) -> Any:
    """A lazy Dask frame or series of pandas objects like the empty `meta`. None stands for that."""
    tasks = _tasks("frame", _typed, [(task, _Box(meta)) for task in spread.staged().tasks])
    with dask.config.set(_AS_THEY_ARE):
        return dd.from_delayed(tasks, meta=meta, verify_meta=False)


class _Box:
    """A value that Dask does not look into, but whose size it knows, so that it can spill it."""

    def __init__(self, value: Any) -> None:
        self.value, self.size = value, 0

    def __sizeof__(self) -> int:
        self.size = self.size or size_of(self.value, set())
        return self.size


def size_of(value: Any, seen: set[int]) -> int:
    """The bytes of the arrays and frames within a value."""
    if id(value) in seen or callable(value):
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series | pd.Index):
        return int(sizeof(value))
    if hasattr(value, "__dataclass_fields__"):
        value = vars(value)
    items = value.values() if isinstance(value, dict) else value
    is_nested = isinstance(value, dict | list | tuple)
    return 64 + (sum(size_of(item, seen) for item in items) if is_nested else 0)


class _Input(int):
    """The place of a value among a task's inputs."""


def _with_inputs(argument: Any, inputs: list[Staged]) -> Any:
    if isinstance(argument, Staged):
        inputs += [argument] * (argument not in inputs)
        return _Input(inputs.index(argument))
    if isinstance(argument, Spread):
        return Spread(argument.function, *_with_inputs([*argument.arguments], inputs))
    return [_with_inputs(a, inputs) for a in argument] if type(argument) is list else argument


def _evaluated(argument: Any, inputs: Sequence[Any]) -> Any:
    if isinstance(argument, _Input):
        return _opened(inputs[argument])
    if isinstance(argument, Spread):
        return argument.function(*_evaluated([*argument.arguments], inputs))
    return [_evaluated(a, inputs) for a in argument] if type(argument) is list else argument


def _name(spread: Any) -> str:
    """Dask learns how long a task takes by its name, and shows that name on its dashboard."""
    if type(spread) is not Spread:
        return ""
    own = getattr(spread.function, "__name__", "").strip("_<>")
    return own if own not in ("lambda", "getitem") else max(map(_name, spread.arguments), key=len)


def _tasks(name: str, function: Callable[..., Any], rows: Sequence[Sequence[Any]]) -> list[Any]:
    task, key = dask.delayed(function, pure=False), f"jmstats_{name}-{uuid.uuid4().hex}"
    return [task(*row, dask_key_name=(key, number)) for number, row in enumerate(rows)]


def _run(call: _Box, *inputs: Any) -> _Box:
    """A refusal is passed on as a value, so that it is not logged as a failure of the worker."""
    try:
        with serial_blas, np.errstate(all="ignore"), holding_warnings():
            return _Box(_evaluated(call.value, inputs))
    except JointModelError as error:
        return _Box(error.with_traceback(None))


def _opened(item: Any) -> Any:
    value = item.value if isinstance(item, _Box) else item
    if isinstance(value, JointModelError):
        raise value
    return value


def _listed(*items: Any) -> _Box:
    values = [item.value if isinstance(item, _Box) else item for item in items]
    refusals = [value for value in values if isinstance(value, JointModelError)]
    if len(set(map(str, refusals))) > 1 and "partitions at fault" not in str(refusals[0]):
        aside = "(Counts and examples are from one of several partitions at fault.)"
        return _Box(JointModelError(f"{refusals[0]} {aside}"))
    return _Box(refusals[0] if refusals else values)


def _parcels(sender: int, outgoing: _Box, n_parts: int) -> pd.DataFrame:
    values = outgoing.value
    if isinstance(values, JointModelError):
        values = dict.fromkeys(range(n_parts), values)
    parcels = pd.Series([_Box(value) for value in values.values()], dtype=object)
    return pd.DataFrame({"to": np.array([*values], np.int64), "from": sender, "parcel": parcels})


def _unpacked(parcels: pd.DataFrame) -> list[Any]:
    return [_opened(parcel) for parcel in parcels.sort_values("from")["parcel"]]


def _typed(item: _Box, meta: _Box) -> Any:
    frame = _opened(item)
    return meta.value if frame is None or not len(frame) else frame
