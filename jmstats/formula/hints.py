"""Pieces of error messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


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


def examples(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, quoted."""
    listed = list(values)
    return ", ".join(map(repr, listed[:most])) + (", ..." if len(listed) > most else "")
