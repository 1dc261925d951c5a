"""Counts and examples as they appear in messages."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

EXAMPLES = 3


def plain(value: Any) -> Any:
    """Turn a NumPy scalar into Python's own, which prints cleanly and fits in JSON."""
    if isinstance(value, tuple):
        return tuple(plain(part) for part in value)
    return value.item() if isinstance(value, np.generic) else value


def counted(count: int, noun: str) -> str:
    """Write '1 visit' or '1,200 visits'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(values: Iterable[Any], limit: int = EXAMPLES) -> str:
    """List the first few distinct values, and say so if there are more."""
    shown: dict[str, None] = {}
    for value in values:
        shown[repr(plain(value))] = None
        if len(shown) > limit:
            return ", ".join([*list(shown)[:limit], "..."])
    return ", ".join(shown)


def examples(noun: str, values: Iterable[Any]) -> str:
    """Write 'row 4' or 'rows 4, 7, 9, ...'."""
    iterator = iter(values)
    first = next(iterator)
    shown = listed(value for part in ([first], iterator) for value in part)
    return f"{noun}{'' if shown == repr(plain(first)) else 's'} {shown}"
