"""Counts and examples as they appear in messages."""

from __future__ import annotations

import difflib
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


def suggest(name: str, candidates: Iterable[Any]) -> str:
    """A " Did you mean ...?" hint naming the nearest candidate, or "" if none is near."""
    folded = {_folded(c): c for c in candidates if isinstance(c, str) and c != name}
    nearest = difflib.get_close_matches(_folded(str(name)), folded, n=1, cutoff=0.65)
    if not nearest:
        return ""
    match = folded[nearest[0]]
    if match != match.strip().strip("\ufeff"):
        return f" Did you mean {match!r}? That name has stray spaces or hidden characters."
    return f" Did you mean {match!r}?"


def _folded(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold())) or name


def brief(value: Any) -> str:
    """Show a wrong argument, or only its type if that would be long."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"
