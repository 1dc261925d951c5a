"""Run a function on every part, on the active Dask client or else on Dask's local scheduler."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from jmstats.distributed.replay import Answers, Report, answer, is_settled
from jmstats.errors import warn
from jmstats.parallel import pooling
from jmstats.parallel.workers import serial_blas

_MOST_ROUNDS = 500
_EXAMPLES = re.compile(r" \((for example|ids?|rows?) .*")


def active_client() -> Any:
    """The default `distributed.Client`, or None. One cannot exist before its module is loaded."""
    module = sys.modules.get("distributed")
    try:
        client = None if module is None else module.default_client()
    except ValueError:
        return None
    return client if client is not None and client.status == "running" else None


class Held:
    """A value that Dask does not look into, but whose size it knows, so that it can spill it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return _size(self.value, set())


def _size(value: Any, seen: set[int]) -> int:
    if id(value) in seen or callable(value):
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return int(np.sum(value.memory_usage()))
    if isinstance(value, list | tuple):
        return sum(_size(item, seen) for item in value)
    fields = vars(value).values() if hasattr(value, "__dataclass_fields__") else ()
    return 64 + sum(_size(item, seen) for item in fields)


class Spread:
    """One value for each part: futures on a client, and with none the values themselves."""

    def __init__(self, items: Sequence[Any], client: Any) -> None:
        self.items, self.client = list(items), client

    def __len__(self) -> int:
        return len(self.items)

    @classmethod
    def of_frame(cls, frame: Any) -> Spread:
        """Start computing the partitions of a Dask frame."""
        client, partitions = active_client(), frame.to_delayed()
        return cls(client.compute(partitions) if client else dask.compute(*partitions), client)

    def like(self, values: Sequence[Any]) -> Spread:
        """Give each part one of the client's own small values."""
        return Spread([Held(value) for value in values], self.client)

    def to_frame(self, meta: Any) -> Any:
        """Join pandas objects like the empty `meta` into a Dask one."""
        partitions = [dask.delayed(_typed)(item, Held(meta)) for item in self.items]
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed(partitions, meta=meta)

    def one_by_one(self) -> Iterator[Any]:
        """Bring the values to the client, which holds only one at a time."""
        for item in self.items:
            yield _opened(item if self.client is None or isinstance(item, Held) else item.result())

    def joined(self, function: Callable[..., Any], *constants: Any) -> Spread:
        """Call a function once, on a worker, with the list of values, for every part to use."""
        columns = [[Held((function, constants))], *([item] for item in self.items)]
        return Spread(_map(self.client, _join, columns, function.__name__) * len(self), self.client)

    def first(self) -> Spread:
        return Spread(self.items[:1], self.client)


class Local:
    """An argument that each task makes for itself, as `function(*arguments)` on its part."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments


class _Input(int):
    """The place of a `Spread` among a task's inputs."""


class Round:
    """One run of a function on every part.

    An argument may be a `Spread`, a `Local`, an object whose `local()` gives one of them, or a
    constant. With `held`, the function returns a small result for the client and then that many
    values which stay on the worker.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        held: int = 0,
        answers: list[Answers] | None = None,
        provisional: bool = False,
    ) -> None:
        spreads: list[Spread] = []
        call = _with_inputs(Local(function, *arguments), spreads)
        self.client, self.n_held = spreads[0].client, held
        self.answers = answers or [{} for _ in spreads[0].items]
        jobs = [Held((call, i == 0, own, held, provisional)) for i, own in enumerate(self.answers)]
        self.name = function.__name__
        self.tasks = _map(self.client, _run, [jobs, *(s.items for s in spreads)], self.name)
        self._reports: list[Report] | None = None

    @property
    def reports(self) -> list[Report]:
        if self._reports is None:
            items = self._pick(0).items if self.n_held else self.tasks
            gathered = self.client.gather(items) if self.client else items
            self._reports = [item.value for item in gathered]
        return self._reports

    @property
    def results(self) -> list[Any]:
        return [report.result for report in self.reports]

    @property
    def result(self) -> Any:
        """What every part returns alike."""
        return self.reports[0].result

    def held(self) -> list[Spread]:
        return [self._pick(place) for place in range(1, self.n_held + 1)]

    def repeat_warnings(self) -> None:
        """Issue the parts' warnings, once for those that differ only in their examples."""
        distinct: dict[str, tuple[str, Any]] = {}
        for report in self.reports:
            for message, category in report.warnings:
                distinct.setdefault(_EXAMPLES.sub("", message), (message, category))
        for message, category in distinct.values():
            warn(message, category)

    def _pick(self, place: int) -> Spread:
        if self.client is None:
            return Spread([_pick(task, place) for task in self.tasks], None)
        columns = [self.tasks, [place] * len(self.tasks)]
        return Spread(_map(self.client, _pick, columns, f"{self.name}_{place}"), self.client)


def together(function: Callable[..., Any], *arguments: Any, held: int = 0) -> Round:
    """Run a function that calls `jmstats.parallel.pooling`, as if the parts were one."""
    answers = None
    for _ in range(_MOST_ROUNDS):
        made = Round(function, *arguments, held=held, answers=answers, provisional=True)
        answers = answer(made.reports)
        if is_settled(made.reports, made.answers, answers):
            return made
        del made  # frees the workers' memory before the next round
    raise RuntimeError(f"{function.__name__} gives different numbers each time that it is run.")


def framed(frame: Any) -> tuple[Any, Any]:
    """Hold a part's pandas object for `as_frame`, and tell the client its size and types."""
    return (len(frame), frame.iloc[:0].copy()), frame


def as_frame(made: Round) -> Any:
    """Join what a round of `framed` holds into a Dask frame or series."""
    _, meta = max(made.results, key=lambda result: result[0])
    return made.held()[0].to_frame(meta)


def _typed(item: Any, meta: Held) -> Any:
    frame = _opened(item)
    return frame if len(frame) else meta.value


def _map(client: Any, function: Any, columns: list[list[Any]], name: str) -> list[Any]:
    if client is None:
        task = dask.delayed(function, pure=False)
        return list(
            dask.compute(*map(task, *columns), scheduler=dask.config.get("scheduler", None))
        )
    return list(client.map(function, *columns, key=f"jmstats_{name.lstrip('_')}", pure=False))


def _with_inputs(argument: Any, spreads: list[Spread]) -> Any:
    if hasattr(argument, "local"):
        argument = argument.local()
    if isinstance(argument, Spread):
        if argument not in spreads:
            spreads.append(argument)
        return _Input(spreads.index(argument))
    if isinstance(argument, Local):
        return Local(argument.function, *(_with_inputs(a, spreads) for a in argument.arguments))
    return argument


def _evaluated(argument: Any, inputs: Sequence[Any]) -> Any:
    if isinstance(argument, Local):
        return argument.function(*(_evaluated(inner, inputs) for inner in argument.arguments))
    return _opened(inputs[argument]) if isinstance(argument, _Input) else argument


def _opened(item: Any) -> Any:
    return item.value if isinstance(item, Held) else item


def _run(job: Held, *inputs: Any) -> Held:
    call, is_first, answers, held, provisional = job.value
    report, kept = Report(is_first, answers), ()
    try:
        with pooling.within(report), serial_blas, np.errstate(all="ignore"):
            report.result = _evaluated(call, inputs)
        if held:
            report.result, *kept = report.result
    except Exception as error:
        if not provisional or isinstance(error, MemoryError):
            raise
        report.error = error.with_traceback(None)  # it may come of an answer that is still wrong
    report.answers = {}
    return Held((report, *kept) if held else report)


def _pick(task: Held, place: int) -> Held:
    return Held(task.value[place])


def _join(job: Held, *inputs: Any) -> Held:
    function, constants = job.value
    with serial_blas:
        return Held(function([_opened(item) for item in inputs], *constants))
